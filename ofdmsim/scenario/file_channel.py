"""From `channel.file` to the paths that it replays, and to what receivers are told of them."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from ofdmsim.channel.files.channel_file import ChannelFile, blaming, open_channel
from ofdmsim.channel.files.doppler import band_edge
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.files.survey import Scales, Survey, survey
from ofdmsim.channel.multipath import MAX_DOPPLER, Multipath, Statistics
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.spectrum import MeanSpectrum
from ofdmsim.errors import SettingError
from ofdmsim.waveform.grid import Waveform

Normalise = Literal["file", "trial", "none"]
_STEPS_PER_SYMBOL = 4 * MAX_DOPPLER  # no more are needed
_TAPS_PER_RESOLUTION = 4  # a path half way between two is then missed by -33 dB
_HIGHEST = 0.4  # in cycles per time step: power above this counts as aliased
_ALIASED = 0.005  # the share of the power that may lie there
_PRIOR_TAIL = 1e-3  # the share of the power beyond the maximum Doppler that receivers are given
_SIMULATED_TAIL = 1e-5  # and beyond the maximum Doppler that is simulated


def replay_file(
    path: Path,
    rate_hz: float | None,
    normalise: Normalise,
    waveform: Waveform,
    antennas: tuple[int, int | None],
) -> Multipath:
    """`antennas` are (rx, tx), as `open_channel` takes them."""
    with blaming(path):
        if not path.is_file():
            raise SettingError("is not a file; a relative path starts at the scenario's folder")
        file = open_channel(path, *antennas)
        scales = _scales(file, rate_hz, normalise == "trial", waveform)
        found = survey(file, scales)
        spectrum, doppler = _spectrum(file, found, scales)
    paths, to_samples = np.flatnonzero(found.path_powers), waveform.sample_rate_hz
    if found.delays_s is None:
        taps = np.flatnonzero(found.tap_powers)
        told = Profile(taps * scales.tap_s * to_samples, found.tap_powers[taps])
        delays = np.full(len(paths), told.powers @ told.delays)
        profile = Profile(delays, found.path_powers[paths])
    else:
        told = profile = Profile(found.delays_s[paths] * to_samples, found.path_powers[paths])
    covariances = (found.rx_covariance, found.tx_covariance)
    return Multipath(
        profile,
        Replay(doppler, file, found, scales, waveform, paths, profile.powers),
        Statistics.of_means(told, spectrum, *covariances, true_paths=told is profile),
        delays_vary=told is not profile,
        gain=found.mean_power * file.band_gain if normalise == "none" else 1.0,
    )


def _scales(file: ChannelFile, rate_hz: float | None, levelled: bool, waveform: Waveform) -> Scales:
    symbol_s = waveform.symbol_samples / waveform.sample_rate_hz
    width_hz = (np.ptp(waveform.band) + 1) * waveform.sample_rate_hz / waveform.subcarriers
    stride, step_s = 1, symbol_s / _STEPS_PER_SYMBOL
    if rate_hz and (file.rate_hz or file.steps == 1):
        reason = f"states its rate, {file.rate_hz:g} Hz" if file.rate_hz else "has no time axis"
        raise SettingError(f"{reason}; remove this key", "file_rate_hz")
    if file.steps > 1:
        if not (rate_hz := rate_hz or file.rate_hz):
            raise SettingError(
                f"has {file.steps} time steps, but no 'rate_hz'; give their rate as file_rate_hz"
            )
        stride = max(1, min(int(rate_hz * step_s), file.steps - 1))
        step_s = stride / rate_hz
    return Scales(stride, step_s, float(1 / width_hz / _TAPS_PER_RESOLUTION), symbol_s, levelled)


def _spectrum(file: ChannelFile, found: Survey, scales: Scales) -> tuple[MeanSpectrum, float]:
    """The Doppler spectrum for receivers, and the fdT up to which the gains are simulated."""
    frequencies, powers = found.lines
    shifts = frequencies * scales.symbol_s / scales.step_s
    told = band_edge(shifts, powers, _PRIOR_TAIL)
    if told > MAX_DOPPLER:
        raise SettingError(f"its gains change as fast as fdT {told:.3g}, above {MAX_DOPPLER:g}")
    # The ends of a very small file add power at all frequencies.
    allowed = _ALIASED + 2 / (file.realisations * math.prod(file.shape) * file.steps)
    if (aliased := powers[frequencies > _HIGHEST].sum()) > allowed:
        raise SettingError(
            f"its rate of {1 / scales.step_s:.6g} Hz is too low for its Doppler: {aliased:.1%} of "
            f"the power lies above {_HIGHEST} of the rate; sample the gains faster"
        )
    kept = shifts <= told
    simulated = band_edge(shifts, powers, _SIMULATED_TAIL)
    return MeanSpectrum.of(told, shifts[kept], powers[kept]), simulated
