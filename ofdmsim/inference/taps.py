"""What the estimators of block-fading taps share: the taps' prior, and the finished estimate.

Arrays lead with (trial, rx, user), as in `pilots`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, RealArray, hermitian
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.errors import SettingError
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.inference.pilots import ici_power, symbol_mean
from ofdmsim.records import Estimate, Observation

_CERTAINTY = 1e-12  # keeps the logarithms of probabilities finite


@dataclass(frozen=True)
class TapPrior:
    """A newborn tap is CN(0, variance); a survivor is memory times its past, plus innovation."""

    variance: RealArray  # (user, tap), or (user, 1, tap) to suit particles
    memory: float
    birth: float = 0.0
    death: float = 0.0
    live_share: float = 1.0

    @classmethod
    def of(cls, model: Model) -> Self:
        """The true prior of birth-death fading; any other has taps that are always live."""
        fading = model.fading
        if not isinstance(fading, BirthDeath):
            return cls.matched(model, model.profile.powers)
        powers = np.outer(model.tx_powers, model.profile.powers).reshape(model.waveform.users, -1)
        share = fading.live_share
        return cls(powers / share, fading.memory, fading.birth, fading.death, share)

    @classmethod
    def matched(cls, model: Model, path_powers: RealArray) -> Self:
        """Taps that are always live, with the fading's power and its correlation at one symbol."""
        dynamics = symbol_mean(model).dynamics
        powers = np.outer(model.tx_powers, path_powers).reshape(model.waveform.users, -1)
        return cls(powers * dynamics.stationary.item(), dynamics.transition.item())

    @property
    def innovation(self) -> RealArray:
        return (1 - self.memory**2) * self.variance

    def live_probability(self, before: BoolArray, symbol: int) -> RealArray:
        """The probability that each tap is live in a symbol, given the one before."""
        later = np.where(before, 1 - self.death, self.birth)
        p_live = later if symbol else np.full(before.shape, self.live_share)
        return np.clip(p_live, _CERTAINTY, 1 - _CERTAINTY)

    def predict(self, state: Gaussian, before: BoolArray, after: BoolArray) -> Gaussian:
        """One symbol on, given the live taps then and now. Idle ones are exactly zero."""
        kept = self.memory * (before & after)
        covariance = state.covariance * (kept[..., :, None] * kept[..., None, :])
        added = after * np.where(before, self.innovation, self.variance)
        return Gaussian(state.mean * kept, covariance + diagonal_matrices(added))


def diagonal_matrices(diagonals: Array) -> Array:
    return np.asarray(diagonals[..., None] * np.eye(diagonals.shape[-1]))


def diagonals(matrices: Array) -> RealArray:
    return np.asarray(np.diagonal(matrices, axis1=-2, axis2=-1).real)


def tap_shape(observation: Observation) -> tuple[int, int, int, int]:
    """(trial, rx, user, tap)"""
    model, waveform = observation.model, observation.model.waveform
    return len(observation.owner), model.rx, waveform.users, waveform.user_tx * model.profile.paths


def require_birth_death(name: str, model: Model) -> None:
    if not isinstance(model.fading, BirthDeath):
        raise SettingError(
            f"estimator '{name}' needs channel.fading 'birth_death'; for paths that are always "
            "live, use estimator 'kalman'"
        )


def require_pilots_from_the_start(name: str, model: Model) -> None:
    if first := model.waveform.first_pilot_symbol:
        raise SettingError(
            f"estimator '{name}' only filters forwards, and the first pilots are in symbol "
            f"{first}; put pilots in symbol 0, or use estimator 'kalman'"
        )


def response_variance(covariance: ComplexArray, overlaps: ComplexArray) -> RealArray:
    """The mean squared error of each link's response (..., stream) that tap errors cause.

    `overlaps` (..., stream, path, path) is the mean of S S^H, for the paths' signatures S.
    """
    paths = overlaps.shape[-1]
    streams = covariance.shape[-1] // paths
    blocks = covariance.reshape(*covariance.shape[:-2], streams, paths, streams, paths)
    return np.asarray((np.einsum("...slsm->...slm", blocks) * overlaps).real.sum(axis=(-2, -1)))


def own_overlaps(observation: Observation, signatures: ComplexArray) -> ComplexArray:
    """`overlaps` on each user's own subcarriers, of signatures that may vary by link."""
    waveform = observation.model.waveform
    own = observation.owner[:, None, :] == np.arange(waveform.users)[:, None]
    weighted = signatures * own[:, None, :, None, None] / waveform.user_subcarriers
    return np.asarray(weighted @ hermitian(signatures))


def by_link(symbols: Sequence[Array], model: Model) -> Array:
    """Each symbol's (trial, rx, user, tap) gives (trial, symbol, rx, tx, mode)."""
    stacked = np.stack(symbols, axis=1)
    return stacked.reshape(*stacked.shape[:3], model.waveform.tx, -1)


def tap_estimate(
    model: Model,
    gains: Sequence[ComplexArray],
    variances: Sequence[RealArray],
    signatures: ComplexArray | None,
    *,
    are_paths: bool,
) -> Estimate:
    """From each symbol's gains, and error variances (trial, rx, user, any) that sum to a user's.

    `are_paths` says whether the gains are those of the true paths, and can be compared with them.
    """
    coefficients = by_link(gains, model)[..., None]
    basis = np.ones((1, model.waveform.subcarriers))
    channel = Channel(coefficients, basis, np.zeros(coefficients.shape[:4]), signatures)
    error = np.stack([np.maximum(v, 0).sum(axis=-1).mean(axis=(1, 2)) for v in variances], axis=1)
    return Estimate(
        channel, gains=coefficients if are_paths else None, error_variance=error + ici_power(model)
    )
