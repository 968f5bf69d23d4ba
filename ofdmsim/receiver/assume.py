"""What a receiver believes in place of the true model (docs/assume.md).

`Assume` is the scenario's section. Its delays may be the profile's, sample-spaced taps, or found
in the training symbols by MDL and ESPRIT; and they may all be shifted by an estimate of the timing.
"""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from ofdmsim.channel.fading import Fading, Jakes, Jittered, Profile
from ofdmsim.channel.model import Model
from ofdmsim.channel.multipath import SPECTRUM_KEYS, ProfileName, ProfileTable, build_profile
from ofdmsim.errors import SettingError, under
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import delay_signatures, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.numerics.linear_algebra import tone_frequencies
from ofdmsim.options import Options
from ofdmsim.receiver.bem import (
    Training,
    candidate_offsets,
    search,
    symbol_expansion,
    training_bytes,
)
from ofdmsim.receiver.offset_search import cfo_limit, offsets_per_antenna
from ofdmsim.receiver.pilots import pilot_regressors
from ofdmsim.receiver.records import Observation

_EMPTY_TAP = 1e-12


class Assume(Options):
    noise_offset_db: float = Field(0.0, ge=-100, le=100)
    """How much stronger the receiver takes the noise to be."""
    fdT: float | None = Field(None, ge=0, le=4)
    """The Doppler that it believes."""
    fdT_std: float = Field(0.0, ge=0, le=1)
    """The standard deviation of a Gaussian error in its fdT, drawn for each trial."""
    profile: ProfileName | ProfileTable | None = None
    """The delay profile that it believes, given like channel.profile."""
    delay_spread_ns: float | None = Field(None, gt=0)
    """Of that profile, if it is a TDL one."""
    delays: Literal["known", "taps", "estimated"] = "known"
    """The profile's paths; sample-spaced taps; or what MDL and ESPRIT find in the training."""
    paths: int | None = Field(None, ge=1, le=1024)
    """How many paths or taps it models."""
    delay_std_samples: float = Field(0.0, ge=0, le=1000)
    """The standard deviation of a Gaussian error in each known delay, drawn for each trial."""
    timing: Literal["estimated", "ignored"] | None = None
    """Whether it shifts its profile by an estimate of the timing offset; it does if one is set."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.delay_spread_ns is not None and self.profile is None:
            raise SettingError("needs a TDL profile beside it", "delay_spread_ns")
        for key in SPECTRUM_KEYS:
            if getattr(self.profile, key, None):
                raise SettingError("only delays and powers are believed; remove it", "profile", key)
        if self.delays == "estimated" and self.profile is not None:
            raise SettingError("is not used when delays are estimated; remove it", "profile")
        if self.delays != "known" and self.delay_std_samples:
            raise SettingError("applies only to known delays; remove it", "delay_std_samples")
        return self

    @property
    def _varies_by_trial(self) -> bool:
        """Whether these beliefs differ from trial to trial in any scenario."""
        return bool(self.fdT_std or self.delay_std_samples or self.delays == "estimated")

    def per_trial(self, model: Model) -> bool:
        """Whether each trial gets a model of its own, and so must be received alone."""
        return self._varies_by_trial or self._estimates_timing(model)

    def estimates_delays(self, model: Model) -> bool:
        """Whether the believed delays come from the samples, wholly or by a common shift."""
        return self.delays == "estimated" or self._estimates_timing(model)

    def _estimates_timing(self, model: Model) -> bool:
        return self.timing == "estimated" or (self.timing is None and model.mistimed)

    @property
    def keeps_paths(self) -> bool:
        """Whether believed paths and true paths correspond, so that gains can be compared."""
        return self.delays == "known" and self.profile is None and self.paths is None

    def bytes_per_trial(self, model: Model) -> int:
        """Roughly the memory that `believe` takes."""
        if self.delays != "estimated":
            return 0
        return training_bytes(replace(model, profile=_whole_prefix(model.waveform)), _TERMS)

    def nominal(self, model: Model) -> Model:
        """The believed model before the run. Raises `SettingError` if it cannot be formed.

        What varies by trial is left as it truly is, which gives the right sizes.
        """
        waveform, profile, fading = model.waveform, model.profile, model.fading
        noise_variance = model.noise_variance * 10 ** (self.noise_offset_db / 10)
        if self.fdT is not None:
            fading = _with_doppler(fading, self.fdT)
        if self.profile is not None:
            profile = build_profile(self.profile, self.delay_spread_ns, waveform)
        if self.delays == "estimated":
            with under("delays"):
                _require_estimable(waveform)
                if model.mistimed:
                    raise SettingError(
                        "ESPRIT looks for paths within the prefix only; remove "
                        "channel.timing_offset_samples, or let the delays be known"
                    )
            if (self.paths or 0) > (most := _most_paths(waveform)):
                raise SettingError(f"ESPRIT can find at most {most} paths here", "paths")
        if self.delays == "taps":
            count = self.paths or waveform.cyclic_prefix + 1
            profile, missed = _sample_spaced(profile, count, waveform)
            noise_variance += missed * model.signal_power
        elif self.paths is not None:
            profile = _with_path_count(profile, self.paths, waveform.cyclic_prefix)
        return replace(
            model,
            noise_variance=noise_variance,
            profile=profile,
            fading=fading,
            true_paths=model.true_paths and self.keeps_paths,
        )

    def believe(self, observation: Observation) -> Model:
        """The believed model for these trials: for the only one, if it varies by trial."""
        model = self.nominal(observation.model)
        if self._estimates_timing(model):
            assert len(observation.received) == 1
            offset = estimate_timing(replace(observation, model=model))
            profile = replace(model.profile, delays=model.profile.delays - offset)
            model = replace(model, profile=profile)
        if not self._varies_by_trial:
            return model
        # Child streams leave the estimator's own draws, and each other's, as they were.
        (generator,) = observation.random
        for_doppler, for_delays = generator.spawn(2)
        if self.fdT_std:
            doppler = abs(_doppler(model.fading) + self.fdT_std * for_doppler.standard_normal())
            model = replace(model, fading=_with_doppler(model.fading, doppler))
        if self.delays == "estimated":
            profile = _estimate_profile(replace(observation, model=model), self.paths)
        else:
            errors = self.delay_std_samples * for_delays.standard_normal(model.profile.paths)
            profile = replace(model.profile, delays=model.profile.delays + errors)
        return replace(model, profile=profile)


def _doppler(fading: Fading) -> float:
    """fdT; for block fading, the least one whose Jakes correlation is the fading's memory."""
    if not hasattr(fading, "memory"):
        return fading.doppler
    return Jakes.with_correlation(fading.memory, 1).doppler


def _with_doppler(fading: Fading, doppler: float) -> Fading:
    """Block fading stays block fading; any other is taken to be Jakes's."""
    if isinstance(fading, Jittered):
        return replace(fading, fading=Jakes(doppler))
    if not hasattr(fading, "memory"):
        return Jakes(doppler)
    block: Any = fading
    changed: Fading = replace(block, memory=float(scipy.special.j0(2 * np.pi * doppler)))
    return changed


def _with_path_count(profile: Profile, count: int, cyclic_prefix: int) -> Profile:
    """Drop the weakest paths, or add ones as weak as the weakest, each in the widest gap."""
    kept = np.sort(np.argsort(-profile.powers, kind="stable")[:count])
    delays, powers = profile.delays[kept], profile.powers[kept]
    while len(delays) < count:
        edges = np.sort([0, *delays, cyclic_prefix])
        widest = np.argmax(np.diff(edges))
        delays = np.append(delays, edges[widest : widest + 2].mean())
        powers = np.append(powers, powers.min())
    return Profile(delays, powers / powers.sum())


def _sample_spaced(profile: Profile, count: int, waveform: Waveform) -> tuple[Profile, float]:
    """The strongest taps of the same channel, and the share of its power that they miss.

    A delay between samples leaks into every tap, also into those before the first path.
    """
    size = waveform.subcarriers
    powers = profile.powers @ power(to_samples(delay_signatures(profile.delays, size))) / size
    strongest = np.argsort(-powers, kind="stable")[:count]
    taps = strongest[powers[strongest] > _EMPTY_TAP]
    earliest = min(0, (waveform.cyclic_prefix + 1 - size) // 2)
    delays = np.sort((taps - earliest) % size + earliest)
    kept = powers[delays % size]
    return Profile(delays.astype(float), kept / kept.sum()), max(0.0, 1 - float(kept.sum()))


# ---- The timing offset, from the known symbols and the delay profile (docs/channels.md)

_MOST_SYMBOLS = 16
_STEPS = 32  # of the search, in a sample
_TIE = 1e-5  # peaks within this share of each other are aliases of one
_NEGLIGIBLE = 1e-3


def estimate_timing(observation: Observation) -> float:
    """The most probable offset in one trial, in samples, if symbols fade independently.

    With y = A g + noise on a symbol's known subcarriers and white g, an offset only turns y across
    the band. So the likelihood is the energy of the turned y along A's singular vectors, each
    weighted by its Wiener gain. The prior, Laplacian and a prefix wide, decides between aliases.
    """
    model, waveform = observation.model, observation.model.waveform
    size, sent = waveform.subcarriers, observation.symbols[0]
    usable = sent.any(axis=1) & ~observation.data[0].any(axis=1)  # (symbol, subcarrier)
    symbols = np.flatnonzero(usable.any(axis=1))
    if not len(symbols):
        return 0.0
    ici = model.signal_power * min(1.0, (np.pi * model.fading.doppler) ** 2 / 6)
    noise = model.noise_variance + ici
    paths = np.sqrt(model.path_powers)[..., None] * model.signatures  # (tx, path, subcarrier)
    oscillator = model.oscillator
    reach = 0 if oscillator.sharing == "none" else round(cfo_limit("training", model))
    energy = np.zeros((2 * reach + 1, 2 * size))  # by whole subcarriers of CFO, and by offset
    for symbol in symbols[:: -(-len(symbols) // _MOST_SYMBOLS)]:
        known = usable[symbol]
        columns = pilot_regressors(sent[symbol], paths)[:, known]
        _, singular, shapes = np.linalg.svd(columns, full_matrices=False)
        gains = singular**2 / (singular**2 + noise)
        kept = gains >= _NEGLIGIBLE * gains[0]
        filters = np.sqrt(gains[kept, None]) * shapes[kept].conj()
        received = to_subcarriers(observation.received[0, symbol])
        products = np.zeros((model.rx, len(filters), size), complex)
        for index, shift in enumerate(range(-reach, reach + 1)):
            products[..., known] = np.roll(received, -shift, axis=-1)[:, None, known] * filters
            energy[index] += power(scipy.fft.fft(products, 2 * size)).sum(axis=(0, 1))
    best = energy[energy.max(axis=1).argmax()]
    offsets, heights = _peaks(np.fft.irfft(np.fft.rfft(best), _STEPS * size) * _STEPS / 2)
    offsets = (offsets / _STEPS + size / 2) % size - size / 2
    penalty = (noise + _TIE * best.max()) * np.abs(offsets) / max(1, waveform.cyclic_prefix)
    return float(offsets[np.argmax(heights - penalty)]) if len(offsets) else 0.0


def _peaks(values: RealArray) -> tuple[RealArray, RealArray]:
    """The places and heights of a periodic curve's local maxima, each from a parabola."""
    before, after = np.roll(values, 1), np.roll(values, -1)
    at = np.flatnonzero((values > before) & (values >= after))
    slope = (after - before)[at] / 2
    step = slope / ((values - before) + (values - after))[at]
    return at + step, values[at] + slope * step / 2


# ---- A delay profile from the training symbols, by MDL and ESPRIT

_TERMS = 3
_GRID_SPACING = 0.8  # in samples; close enough to span any delay in between
_LONGEST_WINDOW = 512
_FEWEST_SUBCARRIERS = 8
_EVEN_SHARE = 0.1  # of the power, spread over all paths: one may have faded during the training
_OFFSET_SPREAD = 0.1  # between the links of an antenna, unless cfo.max is given


def _estimate_profile(one: Observation, paths: int | None) -> Profile:
    """From a single trial. MDL counts the paths, unless `paths` is given.

    Received over sent subcarriers would be the frequency response, but for the offset, the ICI and
    the other antennas. So those are first fitted and cancelled, with paths all over the prefix.
    That fit also absorbs some noise, so the work is done again with the few paths found.
    """
    model = one.model
    if offsets_per_antenna(model) > 1:  # their differences are fitted as more Doppler
        spread = model.oscillator.max or _OFFSET_SPREAD
        model = replace(model, fading=Jakes(model.fading.doppler + spread))
    profile, cfo = _whole_prefix(model.waveform), None
    expansion = symbol_expansion(model, "poly", _TERMS if model.fading.doppler else 1)
    for _ in range(2):
        believed = replace(one, model=replace(model, profile=profile))
        training = Training(believed, expansion)
        if model.oscillator.sharing == "none":
            cfo = np.zeros((1, training.oscillators))
        elif cfo is None:
            cfo = search(training, training.smoother, candidate_offsets(model, None))[-1]
        profile = _fit_profile(_responses(believed, training, cfo), model, paths)
    return profile


def _most_paths(waveform: Waveform) -> int:
    """As many as the prefix has samples, if there are subcarriers enough."""
    return min(waveform.cyclic_prefix + 1, min(waveform.user_subcarriers, _LONGEST_WINDOW) // 4)


def _require_estimable(waveform: Waveform) -> None:
    if not waveform.training_symbols:
        raise SettingError(
            "delays are estimated from training symbols, and the frame has none; set "
            "frame.training_symbols to 10 or more"
        )
    if waveform.user_subcarriers < _FEWEST_SUBCARRIERS:
        raise SettingError(f"ESPRIT needs at least {_FEWEST_SUBCARRIERS} subcarriers for each user")
    if waveform.null_dc:
        raise SettingError("ESPRIT needs evenly spaced subcarriers, and the null DC leaves a gap")
    if waveform.pattern and waveform.pattern.symbols is not None:
        training = waveform.pattern.symbols[:, : waveform.training_symbols]
        if not np.allclose(power(training), 1):
            raise SettingError("ESPRIT needs training symbols of equal power on every subcarrier")
    whole = waveform.user_subcarriers == len(waveform.band)
    combs = len(waveform.band) % waveform.user_subcarriers == 0
    if not (whole or {"contiguous": True, "interleaved": combs}.get(waveform.assignment)):
        raise SettingError(
            "ESPRIT needs evenly spaced subcarriers; set users.assignment to 'contiguous', or to "
            "'interleaved' with users.subcarriers dividing the usable band"
        )
    if (period := waveform.subcarriers / _stride(waveform)) <= waveform.cyclic_prefix:
        raise SettingError(
            f"a user's subcarriers cannot tell apart delays that differ by {period:g} samples, "
            "which the prefix allows; shorten ofdm.cyclic_prefix or use contiguous subcarriers"
        )


def _whole_prefix(waveform: Waveform) -> Profile:
    count = int(np.ceil(waveform.cyclic_prefix / _GRID_SPACING)) + 3
    return Profile(_GRID_SPACING * (np.arange(count) - 1), np.full(count, 1 / count))


def _responses(observation: Observation, training: Training, cfo: RealArray) -> ComplexArray:
    """Each link's mean response in each symbol, on its own subcarriers: (record, subcarrier).

    It is the fitted response plus all that the fit left over, so no path can be lost.
    """
    model, samples = observation.model, training.derotated(cfo)
    means = training.smoother.means(training.project(samples))
    residual = to_subcarriers(samples - training.signal(means))[0]  # (symbol, rx, subcarrier)
    shape = (*residual.shape[:2], *model.path_powers.shape, -1)
    fitted = np.swapaxes(means[0], 1, 2).reshape(shape)[..., 0] @ model.signatures
    responses = fitted + residual[:, :, None] * observation.symbols[0, : len(residual), None].conj()
    own = model.waveform.occupied(observation.owner[0])
    return np.asarray(responses[:, :, own].reshape(-1, model.waveform.user_subcarriers))


def _fit_profile(responses: ComplexArray, model: Model, paths: int | None) -> Profile:
    waveform, stride = model.waveform, _stride(model.waveform)
    # A longer subarray resolves better, but it needs 1.5 snapshots per row.
    records, length = responses.shape
    window = min(_LONGEST_WINDOW, int(length * min(7 / 8, 2 * records / (2 * records + 1.5))))
    cycles = tone_frequencies(responses, window, _most_paths(waveform), paths)
    period, middle = waveform.subcarriers / stride, waveform.cyclic_prefix / 2
    delays = (-cycles * period - middle + period / 2) % period - period / 2 + middle
    delays = np.sort(np.clip(delays, -1, waveform.cyclic_prefix + 1))

    # Close delays would have huge least-squares gains that cancel, so the fit is regularised.
    shapes = delay_signatures(delays, waveform.subcarriers)[:, ::stride][:, :length].T
    loading = max(model.noise_variance, 1e-9) * len(delays) * np.eye(len(delays))
    gains = np.linalg.solve(hermitian(shapes) @ shapes + loading, hermitian(shapes) @ responses.T)
    powers = power(gains).mean(axis=1, dtype=float) + 1e-300
    return Profile(delays, (1 - _EVEN_SHARE) * powers / powers.sum() + _EVEN_SHARE / len(delays))


def _stride(waveform: Waveform) -> int:
    interleaved = waveform.assignment == "interleaved"
    return len(waveform.band) // waveform.user_subcarriers if interleaved else 1
