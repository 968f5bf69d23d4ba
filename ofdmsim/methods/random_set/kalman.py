"""TODO"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from typing import ClassVar, Literal, Self

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.fading import BirthDeath, GaussMarkov
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    RealArray,
    hermitian,
    power,
)
from ofdmsim.numerics.filtering import (
    Gaussian,
    condition,
    condition_scalars,
    log_density,
    normalise,
)
from ofdmsim.receiver.errors import Errors
from ofdmsim.receiver.interface import Bound, Estimator
from ofdmsim.receiver.pilots import (
    by_link,
    own_overlaps,
    read_pilots,
    require_trackable,
    response_variance,
    symbol_mean,
    tap_estimate,
    tap_shape,
    taps_are_orthogonal,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation, Secret, Truth
from ofdmsim.receiver.tracking import first_known_symbol, walk

# ---- What the estimators of block-fading taps share: the taps' prior, and the finished estimate.
#
# Arrays lead with (trial, rx, user), as in `pilots`.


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


# ---- A Kalman filter on the pilots, with one gain for each path (docs/methods/random_set.md).


_GRID_POINTS_PER_SAMPLE = 3


class Kalman(Estimator):
    """AR(1) Kalman filter of the path gains, on the pilots; no CFO, and ICI left as noise."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "predicted_gains")
    feeds_back_decisions: ClassVar[bool] = False
    naive: bool = False
    """Under `birth_death`, model every path as a survivor, not by the fading's correlation."""

    def check(self, model: Model) -> None:
        require_trackable("kalman", model)

    def bytes_per_trial(self, model: Model) -> int:
        return model.waveform.users * update_bytes(self._size(model), model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        delays, prior = self._taps(model)
        signatures = delay_signatures(delays, model.waveform.subcarriers)
        overlaps = own_overlaps(observation, signatures)
        live = np.ones(
            (len(observation.owner), model.waveform.symbols, 1, *prior.variance.shape), bool
        )
        predicted, gains, variances = [], [], []
        for before, after in track(observation, prior, live, delays):
            predicted.append(before.mean)
            gains.append(after.mean)
            variances.append(response_variance(after.covariance, overlaps))
        on_grid = model.delays_drift
        estimate = tap_estimate(model, gains, variances, signatures, are_paths=not on_grid)
        if on_grid:
            return estimate
        return replace(estimate, predicted_gains=by_link(predicted, model)[..., None])

    def _taps(self, model: Model) -> tuple[RealArray, TapPrior]:
        """Drifting delays are uniform: taps at quadrature nodes give the response's covariance."""
        delays, powers = model.profile.delays, model.profile.powers
        if self.naive:
            return delays, TapPrior.of(model)
        if model.delays_drift:
            count = int(np.ceil(_GRID_POINTS_PER_SAMPLE * np.ptp(delays))) + 1
            nodes, weights = scipy.special.roots_sh_legendre(count)
            delays, powers = delays.min() + np.ptp(delays) * nodes, weights
        return delays, TapPrior.matched(model, powers)

    def _size(self, model: Model) -> int:
        return model.waveform.user_tx * len(self._taps(model)[0])


def track(
    observation: Observation, prior: TapPrior, live: BoolArray, delays: RealArray
) -> Iterator[tuple[Gaussian, Gaussian]]:
    """The taps before and after each symbol's update, given which of them are live.

    `live` is (trial, symbol, rx or 1, user, tap), and `delays` is (path,) or
    (trial, symbol, rx, user, stream, path).
    """
    trials, _, _, users, size = live.shape
    mean = np.zeros((trials, observation.model.rx, users, size), complex)
    nothing = Gaussian(mean, np.zeros((size, size), complex))
    pilots = list(read_pilots(observation))

    def predict(state: Gaussian, source: int, target: int) -> Gaussian:
        return prior.predict(state, live[:, source], live[:, target])

    def update(predicted: Gaussian, k: int) -> Gaussian:
        evidence = pilots[k].information(delays if delays.ndim == 1 else delays[:, k])
        return condition(predicted, evidence.about(predicted.mean))

    first = first_known_symbol(observation)
    start = prior.predict(nothing, np.zeros_like(live[:, first]), live[:, first])
    steps = walk(start, predict, update, range(len(pilots)), first)
    early = sorted(islice(steps, len(pilots) if first else 0), key=itemgetter(0))
    for _, predicted, state in chain(early, steps):  # in the symbols' order
        yield predicted, state


def update_seconds(size: int) -> float:
    """Of one update of `size` taps."""
    return 2e-6 + 1e-7 * size**2 + 1e-9 * size**3


def update_bytes(size: int, model: Model) -> int:
    return COMPLEX_BYTES * size * (10 * size + 4 * model.waveform.subcarriers)


# ---- The Kalman filter that is told which paths are live, and where (docs/methods/random_set.md).


class GenieKalman(Estimator):
    """Genie: a Kalman filter on the pilots that knows the live paths and their delays."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "predicted_gains")
    feeds_back_decisions: ClassVar[bool] = False

    def secrets(self) -> frozenset[Secret]:
        return frozenset({"live", "delays"})

    def check(self, model: Model) -> None:
        require_trackable("genie_kalman", model)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        size, filters = waveform.user_tx * model.profile.paths, model.rx * waveform.users
        signatures = 2 * COMPLEX_BYTES * size * waveform.subcarriers * waveform.symbols
        return filters * (update_bytes(size, model) + model.delays_drift * signatures)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, truth = observation.model, observation.revealed
        predicted, gains, variances = [], [], []
        for before, after, signatures in track_true_paths(observation, truth):
            predicted.append(before.mean)
            gains.append(after.mean)
            overlaps = own_overlaps(observation, signatures)
            variances.append(response_variance(after.covariance, overlaps))
        delays = model.profile.delays if truth.delays is None else truth.delays
        signatures = delay_signatures(delays, model.waveform.subcarriers)
        estimate = tap_estimate(model, gains, variances, signatures, are_paths=True)
        return replace(estimate, predicted_gains=by_link(predicted, model)[..., None])


def track_true_paths(
    observation: Observation, truth: Truth
) -> Iterator[tuple[Gaussian, Gaussian, ComplexArray]]:
    """For each symbol: the taps before and after its update, and their signatures."""
    model, waveform = observation.model, observation.model.waveform
    trials, rx, users, size = tap_shape(observation)
    leading = (trials, waveform.symbols, rx, users)
    live = np.ones((*leading, size), bool) if truth.live is None else truth.live
    delays = model.profile.delays
    if truth.delays is not None:
        delays = truth.delays.reshape(*leading, waveform.user_tx, -1)
    steps = track(observation, TapPrior.of(model), live.reshape(*leading, size), delays)
    for k, (before, after) in enumerate(steps):
        now = delays if truth.delays is None else delays[:, k]
        yield before, after, delay_signatures(now, waveform.subcarriers)


# ---- The exact filter of taps that appear and vanish (docs/methods/random_set.md).
#
# Orthogonal pilots measure each tap alone, and death erases its past. So its posterior is an atom at
# zero and one Gaussian for each symbol in which it may have been born.


_LEAST_WEIGHT = 1e-300
_COMPONENTS = 16


@dataclass(frozen=True)
class Mixture:
    """Gaussians (..., component), from the oldest to the youngest."""

    weight: RealArray
    mean: ComplexArray
    variance: RealArray

    def __getitem__(self, components: slice) -> "Mixture":
        return Mixture(*(values[..., components] for values in vars(self).values()))

    def __add__(self, younger: "Mixture") -> "Mixture":
        pairs = zip(vars(self).values(), vars(younger).values(), strict=True)
        return Mixture(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def merged(self) -> "Mixture":
        """One Gaussian with the same weight, mean and variance."""
        weight = self.weight.sum(axis=-1, keepdims=True)
        share = self.weight / weight
        mean = (share * self.mean).sum(axis=-1, keepdims=True)
        spread = share * (self.variance + power(self.mean - mean))
        return Mixture(weight, mean, spread.sum(axis=-1, keepdims=True))


class PerTap(Estimator):
    """Exact Bayesian filter of each tap under `birth_death`; needs orthogonal pilots."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "live")
    feeds_back_decisions: ClassVar[bool] = False
    components: int = Field(_COMPONENTS, ge=1, le=100_000)
    """Gaussians for each tap; older ones are merged. As many as there are symbols is exact."""
    readout: Literal["mean", "gmap3"] = "mean"
    """The posterior mean, or the mean given the most probable set of live paths."""

    def check(self, model: Model) -> None:
        require_birth_death("per_tap", model)
        require_trackable("per_tap", model)
        require_pilots_from_the_start("per_tap", model)
        if model.delays_drift or not taps_are_orthogonal(model):
            raise SettingError(
                "estimator 'per_tap' needs each tap measured alone: fixed whole-sample delays, and "
                "enough evenly spaced pilots with frame.pilot_sequence 'orthogonal' (data are not "
                "orthogonal); otherwise use estimator 'rbpf'"
            )

    def bytes_per_trial(self, model: Model) -> int:
        return 10 * COMPLEX_BYTES * self._gaussians(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, (*tap_shape(observation), 1)
        prior = TapPrior.of(model)
        idle = np.full(shape, 1 - prior.live_share)
        zero, fresh = np.zeros(shape, complex), np.broadcast_to(prior.variance[..., None], shape)
        mixture = Mixture(1 - idle, zero, fresh)
        gains, variances, live = [], [], []
        for k, pilots in enumerate(read_pilots(observation)):
            if k:
                newborn = Mixture(idle * prior.birth, zero, fresh)
                dying = prior.death * mixture.weight.sum(axis=-1, keepdims=True)
                idle, mixture = idle * (1 - prior.birth) + dying, _age(mixture, prior) + newborn
            idle, mixture = _update(idle, mixture, *pilots.separate(model.profile.delays))
            if mixture.weight.shape[-1] > self.components:
                mixture = mixture[:2].merged() + mixture[2:]

            p_live, mean, variance = (values[..., 0] for values in vars(mixture.merged()).values())
            live.append(p_live > 0.5)
            gains.append(mean * (p_live if self.readout == "mean" else live[-1]))
            if_live = variance + power(mean - gains[-1])
            variances.append(p_live * if_live + idle[..., 0] * power(gains[-1]))
        estimate = tap_estimate(model, gains, variances, model.signatures, are_paths=True)
        return replace(estimate, live=by_link(live, model))

    def _gaussians(self, model: Model) -> int:
        return model.rx * model.path_powers.size * min(self.components, model.waveform.symbols)


def _age(mixture: Mixture, prior: TapPrior) -> Mixture:
    variance = prior.memory**2 * mixture.variance + prior.innovation[..., None]
    return Mixture(mixture.weight * (1 - prior.death), prior.memory * mixture.mean, variance)


def _update(
    idle: RealArray, mixture: Mixture, measured: ComplexArray, noise: float
) -> tuple[RealArray, Mixture]:
    """The idle atom is a Gaussian of zero mean and variance, and is weighed as one."""
    whole = Mixture(idle, np.zeros(idle.shape, complex), np.zeros(idle.shape)) + mixture
    fit = log_density(measured[..., None] - whole.mean, whole.variance + noise)
    weight = normalise(np.log(np.maximum(whole.weight, _LEAST_WEIGHT)) + fit)
    mean, variance = condition_scalars(whole.mean, whole.variance, measured[..., None], noise)
    return weight[..., :1], Mixture(np.maximum(weight, _LEAST_WEIGHT), mean, variance)[1:]


# ---- The posterior Cramér-Rao bound, given the paths' lives and delays (docs/methods/random_set.md).
#
# Given those, the pilots are a linear Gaussian model of the gains, and the bound is the covariance
# of the Kalman filter that knows them.


class Pcrlb(Bound):
    """The least error of a causal estimator that uses the known symbols, given the live paths."""

    def check(self, model: Model) -> None:
        if not isinstance(model.fading, BirthDeath | GaussMarkov):
            raise SettingError(
                "'pcrlb' holds for Markov block fading; set channel.fading to 'birth_death' or "
                "'gauss_markov', or remove the bound"
            )
        if model.oscillator.sharing != "none":
            raise SettingError("'pcrlb' holds without an offset; remove it or the cfo section")
        require_trackable("pcrlb", model)

    def bytes_per_trial(self, model: Model) -> int:
        return GenieKalman().bytes_per_trial(model)

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        errors: dict[str, list[RealArray]] = defaultdict(list)  # each (trial, rx, user, any)
        for before, after, signatures in track_true_paths(observation, truth):
            band = signatures[..., observation.model.waveform.band]
            overlaps = band @ hermitian(band) / band.shape[-1]
            errors["mse_gain_predicted"].append(diagonals(before.covariance).copy())
            errors["mse_gain"].append(diagonals(after.covariance).copy())
            errors["mse_channel"].append(response_variance(after.covariance, overlaps))
        return {name: np.stack(parts, axis=1).mean(axis=(2, 4)) for name, parts in errors.items()}
