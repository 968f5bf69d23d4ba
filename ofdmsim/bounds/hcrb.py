"""The hybrid Cramér-Rao bound, for random gains and a fixed offset (docs/methods/em.md)."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.bounds.known_frame import (
    LEAST_INFORMATION,
    KnownFrameBound,
    exact_prior,
    weighted_grams,
)
from ofdmsim.channel.model import Model
from ofdmsim.inference.bem.training import unit_phases
from ofdmsim.waveform.ofdm import to_samples


class HybridCrb(KnownFrameBound):
    """The hybrid Cramér-Rao bound on the gains and the CFO, with every symbol known."""

    def at_antenna(
        self, model: Model, symbols: ComplexArray, cfo: RealArray
    ) -> dict[str, RealArray]:
        # The gains have zero mean, so the information has no terms between them and an offset.
        bounds = {"mse_gain": _gain_bound(model, symbols, cfo)}
        if model.oscillator.sharing != "none":
            bounds["mse_cfo"] = _offset_bound(model, symbols)[:, None]
        return bounds


def _gain_bound(model: Model, symbols: ComplexArray, cfo: RealArray) -> RealArray:
    """power tr(T C T^T) for each symbol, with C a path's block of (I + V^H V / noise)^-1."""
    trials, count, tx, samples = symbols.shape
    prior = exact_prior(model)
    (information,) = weighted_grams(model, symbols, cfo, [np.ones((count, samples))])
    covariance = np.linalg.inv(information + np.eye(information.shape[-1])).real
    blocks = (len(prior.powers), prior.factor.shape[-1])
    own = np.einsum("tlilj->tlij", covariance.reshape(trials, *blocks, *blocks))
    shapes = np.swapaxes(prior.factor, 1, 2) @ prior.factor
    errors = np.einsum("kij,tlij->tkl", shapes, own, optimize=True) * prior.powers
    return np.asarray(errors.reshape(trials, count, tx, -1).mean(axis=-1))


def _offset_bound(model: Model, symbols: ComplexArray) -> RealArray:
    """noise / (2 sum phase^2 E|signal|^2), over the links that share the offset: (trial, tx)."""
    delayed = power(to_samples(symbols[..., None, :] * model.signatures))
    squares = unit_phases(model, symbols.shape[1]) ** 2
    of_tx = (np.einsum("tkalq,kq->tal", delayed, squares) * model.path_powers).sum(axis=-1)
    membership = model.oscillator.membership(model.waveform)
    information = 2 * of_tx @ membership @ membership.T / model.noise_variance
    return np.asarray(1 / (information + LEAST_INFORMATION))


BOUND = HybridCrb
