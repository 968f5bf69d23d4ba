"""A first separation of the pilots of users on the same resource blocks.

Each user's pilots are fitted in turn, symbol by symbol, with the others' fits taken out. An offset
makes one user's comb leak into another's, so each fit includes its offset, by Gauss-Newton steps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian
from ofdmsim.channel.model import Model
from ofdmsim.channel.profiles import Profile
from ofdmsim.inference.residuals import PilotFit
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, to_samples, to_subcarriers

_SWEEPS = 6  # a neighbouring comb explains half of an offset's leakage, so each halves the error
_LATENESS = np.linspace(-0.5, 0.5, 9)  # in prefixes: where a mistimed user is looked for


def separate_pilots(users: Sequence[Observation]) -> list[ComplexArray]:
    """Each user's share (1, symbol, rx, sample) of one trial's samples; 0 in its data symbols."""
    fits = [PilotFit.of(replace(user, model=_with_any_timing(user.model))) for user in users]
    residual, size = users[0].received[0].astype(complex), users[0].received.shape[-1]
    shares = [np.zeros_like(residual) for _ in users]
    offsets = [np.zeros(residual.shape[1]) for _ in users]
    for _ in range(_SWEEPS):
        for user, fit, share, offset in zip(users, fits, shares, offsets, strict=True):
            own, ramp = residual[fit.symbols] + share[fit.symbols], cfo_ramp(offset, size)
            fitted = to_samples(fit.fitted(to_subcarriers(own * ramp.conj()))) * ramp
            share[fit.symbols], residual[fit.symbols] = fitted, own - fitted
            if user.model.oscillator.sharing != "none":
                offset += _offset_step(fitted, residual[fit.symbols], user.model)
    return [share[None] for share in shares]


def _offset_step(fitted: ComplexArray, residual: ComplexArray, model: Model) -> RealArray:
    """For the offset at each antenna. A shared one is weighed against the residual's covariance."""
    size = residual.shape[-1]
    derivative = weighted = 2j * np.pi * (np.arange(size) / size - 0.5) * fitted
    if shared := model.oscillator.sharing == "shared":
        covariance = (residual @ hermitian(residual)).mean(axis=0) / size
        weighted = np.linalg.inv(covariance + model.noise_variance * np.eye(model.rx)) @ derivative
    axes = (0, 1) if shared else 0
    gradient, information = (
        np.vecdot(weighted, a).real.sum(axis=axes) for a in (residual, derivative)
    )
    return np.asarray(
        np.clip(gradient / np.maximum(information, np.finfo(float).tiny), -0.25, 0.25)
    )


def _with_any_timing(model: Model) -> Model:
    """A mistimed user's profile is repeated at every timing offset that it may have."""
    if not model.mistimed:
        return model
    profile = model.profile
    delays = np.add.outer(_LATENESS * model.waveform.cyclic_prefix, profile.delays).ravel()
    return replace(
        model, profile=Profile(delays, np.tile(profile.powers, len(_LATENESS)) / len(_LATENESS))
    )
