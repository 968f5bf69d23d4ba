"""A `Model` learnt from the pilots of past slots, as a base station learns it (docs/drive.md).

The delay profile comes from sparse Bayesian learning on a grid, with MacKay's two sums averaged
over the slots. The noise is what that fit leaves. The Doppler is the one whose Jakes correlation
the fitted gains show between two pilot symbols, once the CFO is removed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ofdmsim.channel.fading import Correlation, Jakes, Profile
from ofdmsim.channel.model import Model
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import derotate, fixed_signatures, to_subcarriers
from ofdmsim.numerics.arrays import RealArray, hermitian, power
from ofdmsim.receiver.pilots import ici_power, pilot_regressors
from ofdmsim.receiver.records import Observation

_DELAYS = (-0.25, 1.25)  # in prefixes
_TAPS_PER_RESOLUTION = 1.5
_FIRST_STEPS = 4  # on the first slot, which has no past
_SETTLED, _THINNING = 16, 4  # after so many slots, it learns from one in so many
_WEAKEST = 1e-5  # of the total: no delay's power and no noise falls below it
_SLOWEST = 0.002  # fdT


class Past(NamedTuple):
    """Running means. Powers are summed over the layers, so that their number may change."""

    slots: int
    powers: RealArray  # (delay,): the profile that the next slot is fitted under
    found: RealArray  # (delay,): the fitted gains' energy
    freedom: RealArray  # (delay,): their degrees of freedom
    noise: float  # with the ICI
    lagged: RealArray  # the gains' mean product across the gap, and their mean power


def untold(model: Model) -> Model:
    """Without the fading's statistics. A common Doppler shift may be there, and counts as a CFO."""
    _pair(model.waveform)
    told = model.oscillator
    return replace(
        model,
        fading=Jakes(_SLOWEST),
        oscillator=Oscillator("shared" if told.sharing == "none" else told.sharing, told.phase),
        correlation=Correlation(),
        rx_covariance=None,
        tx_covariance=None,
        true_paths=False,
    )


def recall(one: Observation) -> tuple[Observation, Past]:
    """One trial with the learnt model in place of the true one, and the past that gave it."""
    one = replace(one, model=untold(one.model))
    model, waveform, delays = one.model, one.model.waveform, _grid(one.model.waveform)
    if (past := one.memory[0] if one.memory else None) is None:
        heard = float(power(one.spectrum[..., waveform.span]).mean())
        flat = np.full(len(delays), heard / len(delays))
        past = Past(0, flat, flat, flat, heard / 10, np.ones(2))
        for _ in range(_FIRST_STEPS):
            past = learn(past, one, np.zeros(model.rx))._replace(slots=0)
    first, second = _pair(waveform)
    seen = Jakes.with_correlation(past.lagged[0] / past.lagged[1], second - first)
    doppler, total = max(round(seen.doppler, 3), _SLOWEST), float(past.powers.sum())
    model = replace(
        model,
        profile=Profile(delays, past.powers / total),
        fading=Jakes(doppler),
        user_powers=np.array([total / waveform.tx]),
    )
    noise = max(past.noise - ici_power(model), past.noise / 10)  # the filter adds the ICI itself
    return replace(one, model=replace(model, noise_variance=noise)), past


def learn(past: Past, one: Observation, cfo: RealArray) -> Past:
    """After one more slot, whose offsets (rx,) have been estimated."""
    if past.slots >= _SETTLED and past.slots % _THINNING:
        return past._replace(slots=past.slots + 1)
    one = one.pilots_alone()
    waveform, rx = one.model.waveform, one.model.rx
    symbols, places = list(_pair(waveform)), np.flatnonzero(one.symbols[0].any(axis=(0, 1)))
    turns = np.exp(-1j * one.model.oscillator.phase_step(waveform) * np.outer(symbols, cfo))
    received = to_subcarriers(derotate(one.received[0, symbols], cfo[None]) * turns[..., None])
    shapes = fixed_signatures(tuple(_grid(waveform).tolist()), waveform.subcarriers)[:, places]
    columns = pilot_regressors(one.symbols[0, symbols][..., places], shapes)
    amplitudes = np.tile(np.sqrt(past.powers / waveform.tx), waveform.tx)
    columns = columns * amplitudes[:, None]  # so that each unknown has unit variance
    gram = columns.conj() @ columns.mT / past.noise
    covariance = np.linalg.inv(np.eye(len(amplitudes)) + gram)
    means = received[..., places] @ hermitian(columns) @ covariance.mT / past.noise
    freedom = 1 - np.linalg.diagonal(covariance).real.mean(axis=0)
    residual = power(received[..., places] - means @ columns).sum(axis=-1).mean()
    # Of the means' energy, tr(P J P) is noise.
    noisy = np.einsum("kij,kji->", covariance @ gram, covariance).real * rx / 2
    lagged = np.vdot(*means).real, max(power(means).sum() / 2 - noisy, _WEAKEST)
    now = (
        (power(means).mean(axis=(0, 1)) * amplitudes**2).reshape(waveform.tx, -1).sum(axis=0),
        freedom.reshape(waveform.tx, -1).mean(axis=0),
        residual / max(len(places) - freedom.sum(), 1),
        np.array(lagged),
    )
    share = 1 / min(past.slots + 1, _SETTLED)
    each = zip(past[2:], now, strict=True)
    found, fitted, noise, products = (old + share * (new - old) for old, new in each)
    powers = found / np.maximum(fitted, 1e-12)
    least = _WEAKEST * powers.sum()
    return Past(past.slots + 1, powers + least, found, fitted, max(float(noise), least), products)


def _grid(waveform: Waveform) -> RealArray:
    step = waveform.subcarriers / waveform.user_subcarriers / _TAPS_PER_RESOLUTION
    first, last = np.multiply(_DELAYS, waveform.cyclic_prefix / step)
    return np.asarray(step * np.arange(np.floor(first), np.ceil(last) + 1))


def _pair(waveform: Waveform) -> tuple[int, int]:
    """The first symbol with pilots, and the next that is not its neighbour."""
    first, *others = np.flatnonzero(waveform.without_tracking.pilots_alone.pilot_counts).tolist()
    if (second := next((k for k in others if k > first + 1), None)) is None:
        raise SettingError("the Doppler is learnt between two DM-RS; add one")
    return first, second
