"""A delay profile from one trial's training symbols, by MDL and ESPRIT (docs/assume.md).

Received over sent subcarriers would be the frequency response, but for the offset, the ICI and the
other antennas. So those are first fitted and cancelled, with paths all over the prefix. That fit
also absorbs some noise, so the work is done again with the few paths found.
"""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.channel.fading import Jakes
from ofdmsim.channel.model import Model
from ofdmsim.channel.profiles import Profile
from ofdmsim.errors import SettingError
from ofdmsim.filtering.subspace import tone_frequencies
from ofdmsim.inference.bem.acquisition import search_seconds, training_bytes
from ofdmsim.inference.bem.offset_likelihood import candidate_offsets, search
from ofdmsim.inference.bem.training import Training
from ofdmsim.inference.expansion import symbol_expansion
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.records import Observation
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures, to_subcarriers

_TERMS = 3
_GRID_SPACING = 0.8  # in samples; close enough to span any delay in between
_LONGEST_WINDOW = 512
_FEWEST_SUBCARRIERS = 8
_EVEN_SHARE = 0.1  # of the power, spread over all paths: one may have faded during the training
_OFFSET_SPREAD = 0.1  # between the links of an antenna, unless cfo.max is given


def estimate_profile(observation: Observation, paths: int | None = None) -> Profile:
    """From the first trial. MDL counts the paths, unless `paths` is given."""
    observation = observation[:1]
    model, waveform = _one_offset(observation.model), observation.model.waveform
    profile, cfo = _whole_prefix(waveform), None
    for _ in range(2):
        believed = replace(observation, model=replace(model, profile=profile))
        training = _training(believed)
        if cfo is None:
            cfo = _offset(training)
        profile = _fit_profile(_responses(believed, training, cfo), model, paths)
    return profile


def most_paths(waveform: Waveform) -> int:
    """As many as the prefix has samples, if there are subcarriers enough."""
    return min(waveform.cyclic_prefix + 1, min(waveform.user_subcarriers, _LONGEST_WINDOW) // 4)


def require_estimable(waveform: Waveform) -> None:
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


def estimation_cost(model: Model) -> tuple[float, int]:
    """Roughly the seconds and bytes of `estimate_profile`."""
    wide = replace(model, profile=_whole_prefix(model.waveform))
    return 5e-3 + search_seconds(wide, _TERMS, None), training_bytes(wide, _TERMS)


def _one_offset(model: Model) -> Model:
    """Where an antenna sees several offsets, their differences are fitted as more Doppler."""
    if offsets_per_antenna(model) <= 1:
        return model
    spread = model.oscillator.max or _OFFSET_SPREAD
    return replace(model, fading=Jakes(model.fading.doppler + spread))


def _whole_prefix(waveform: Waveform) -> Profile:
    count = int(np.ceil(waveform.cyclic_prefix / _GRID_SPACING)) + 3
    return Profile(_GRID_SPACING * (np.arange(count) - 1), np.full(count, 1 / count))


def _training(observation: Observation) -> Training:
    model = observation.model
    terms = _TERMS if model.fading.doppler else 1
    return Training(observation, symbol_expansion(model, "poly", terms))


def _offset(training: Training) -> RealArray:
    if training.model.oscillator.sharing == "none":
        return np.zeros((1, training.oscillators))
    return np.asarray(
        search(training, training.smoother, candidate_offsets(training.model, None))[-1]
    )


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
    cycles = tone_frequencies(responses, _window(*responses.shape), most_paths(waveform), paths)
    period, middle = waveform.subcarriers / stride, waveform.cyclic_prefix / 2
    delays = (-cycles * period - middle + period / 2) % period - period / 2 + middle
    delays = np.sort(np.clip(delays, -1, waveform.cyclic_prefix + 1))

    # Close delays would have huge least-squares gains that cancel, so the fit is regularised.
    shapes = delay_signatures(delays, waveform.subcarriers)[:, ::stride][:, : responses.shape[1]].T
    loading = max(model.noise_variance, 1e-9) * len(delays) * np.eye(len(delays))
    gains = np.linalg.solve(hermitian(shapes) @ shapes + loading, hermitian(shapes) @ responses.T)
    powers = power(gains).mean(axis=1) + 1e-300
    return Profile(delays, (1 - _EVEN_SHARE) * powers / powers.sum() + _EVEN_SHARE / len(delays))


def _stride(waveform: Waveform) -> int:
    interleaved = waveform.assignment == "interleaved"
    return len(waveform.band) // waveform.user_subcarriers if interleaved else 1


def _window(records: int, length: int) -> int:
    """ESPRIT's subarray length. Longer resolves better, but it needs 1.5 snapshots per row."""
    return min(_LONGEST_WINDOW, int(length * min(7 / 8, 2 * records / (2 * records + 1.5))))
