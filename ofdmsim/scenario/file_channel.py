"""From `channel.file` to the paths that it replays, and to what receivers are told of them."""

import math
from pathlib import Path

import numpy as np

from ofdmsim.channel.files.channel_file import ChannelFile, Request, blaming, open_channel
from ofdmsim.channel.files.doppler import band_edge
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.files.response import Band
from ofdmsim.channel.files.survey import Scales, Survey, steps_in, survey
from ofdmsim.channel.multipath import MAX_DOPPLER, Multipath, Statistics
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.spectrum import MeanSpectrum
from ofdmsim.errors import SettingError
from ofdmsim.scenario.channel_section import ArraysSection, ChannelSection
from ofdmsim.waveform.grid import Waveform

_LONGEST_WINDOW = 256  # in steps; a shorter frame is one window
_STEPS_PER_SYMBOL = 4 * MAX_DOPPLER  # no more are needed
_TAPS_PER_RESOLUTION = 4  # a path half way between two is then missed by -33 dB
_HIGHEST = 0.4  # in cycles per time step: power above this counts as aliased
_ALIASED = 0.005  # the share of the power that may lie there
_PRIOR_TAIL = 1e-3  # the share of the power beyond the maximum Doppler that receivers are given
_SIMULATED_TAIL = 1e-5  # and beyond the maximum Doppler that is simulated


def replay_file(
    path: Path, keys: ChannelSection, waveform: Waveform, antennas: tuple[int, int | None]
) -> Multipath:
    """`antennas` are (rx, tx), as a `Request` has them."""
    names = (keys.file_arrays or ArraysSection()).model_dump(exclude_none=True)
    ignored, axes = tuple(names.pop("ignore", ())), tuple(keys.file_axes or ()) or None
    band = Band(
        tuple((waveform.band - waveform.subcarriers // 2).tolist()),
        waveform.sample_rate_hz / waveform.subcarriers,
        waveform.cyclic_prefix / waveform.sample_rate_hz,
    )
    request = Request(
        *antennas,
        band,
        tuple(names.items()),
        ignored,
        axes,
        keys.file_rate_hz,
        keys.file_spacing_hz,
    )
    with blaming(path):
        if not path.is_file():
            raise SettingError("is not a file; a relative path starts at the scenario's folder")
        file = open_channel(path, request)
        scales = _scales(file, band, keys.normalise == "trial", waveform)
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
    true_paths = told is profile and not file.is_response
    covariances = (found.rx_covariance, found.tx_covariance)
    return Multipath(
        profile,
        Replay(doppler, file, found, scales, waveform, paths, profile.powers),
        Statistics.of_means(told, spectrum, *covariances, true_paths=true_paths),
        delays_vary=told is not profile,
        gain=found.mean_power if keys.normalise == "none" else 1.0,
        peak=1.0 if found.levels is None else float(found.levels.max()),
    )


def _scales(file: ChannelFile, band: Band, levelled: bool, waveform: Waveform) -> Scales:
    symbol_s = waveform.symbol_samples / waveform.sample_rate_hz
    stride, step_s, window = 1, symbol_s / _STEPS_PER_SYMBOL, 1
    if file.steps > 1:
        rate_hz = file.rate_hz or 1 / symbol_s
        stride = max(1, min(int(rate_hz * step_s), file.steps - 1))
        step_s = stride / rate_hz
        window = min(steps_in(waveform.symbols * symbol_s / step_s), _LONGEST_WINDOW)
    tap_s = 1 / band.width_hz / _TAPS_PER_RESOLUTION
    return Scales(stride, step_s, window, tap_s, symbol_s, band, levelled)


def _spectrum(file: ChannelFile, found: Survey, scales: Scales) -> tuple[MeanSpectrum, float]:
    """The Doppler spectrum for receivers, and the fdT up to which the gains are simulated."""
    frequencies, powers = found.lines
    shifts = frequencies * scales.symbol_s / scales.step_s
    told = band_edge(shifts, powers, _PRIOR_TAIL)
    if told > MAX_DOPPLER:
        raise SettingError(f"its gains change as fast as fdT {told:.3g}, above {MAX_DOPPLER:g}")
    # The ends of a very small file add power at all frequencies.
    links = math.prod(file.shape[:2] if file.is_response else file.shape)
    allowed = _ALIASED + 2 / (file.realisations * links * file.steps)
    if (aliased := powers[frequencies > _HIGHEST].sum()) > allowed:
        raise SettingError(
            f"its rate of {1 / scales.step_s:.6g} Hz is too low for its Doppler: {aliased:.1%} of "
            f"the power lies above {_HIGHEST} of the rate; sample the gains faster or, if the "
            "steps are independent draws, call their axis 'realisation' in file_axes"
        )
    kept = shifts <= told
    simulated = band_edge(shifts, powers, _SIMULATED_TAIL)
    return MeanSpectrum.of(told, shifts[kept], powers[kept]), simulated
