"""Taps that appear and vanish: their prior, and the filters that need no particles.

Angelosante, Biglieri and Lops, IEEE Trans. Signal Process. 2009; docs/methods/random_set.md. A tap
is born with probability p_b and dies with p_d. While it lives, its gain follows

    alpha_k = rho alpha_(k-1) + sqrt(1 - rho^2) u_k

Given the live taps, the pilots (`receiver/pilots.py`) are a linear Gaussian model of the gains. So
one Kalman filter serves `kalman`, `genie_kalman` and the bound `pcrlb`. Without them the posterior
is a mixture: exact in `per_tap`, and a `Cloud` of particles in `rbpf.py`. Arrays lead with
(trial, rx, user).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from typing import ClassVar, Literal, Self

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.block_fading import BirthDeath, GaussMarkov
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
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
    select,
)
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
from ofdmsim.receiver.scoring import Errors
from ofdmsim.receiver.tracking import first_known_symbol, walk

_CERTAINTY = 1e-12  # keeps the logarithms of probabilities finite
_GRID_POINTS_PER_SAMPLE = 3  # of the taps that stand for drifting delays
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True)
class TapPrior:
    """A newborn tap is CN(0, variance); a survivor is memory times its past, plus innovation."""

    variance: RealArray  # (user, tap), or (user, 1, tap) to suit particles
    memory: float  # rho
    birth: float = 0.0  # p_b
    death: float = 0.0  # p_d
    live_share: float = 1.0  # p_b / (p_b + p_d)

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

    def for_particles(self) -> Self:
        return replace(self, variance=self.variance[:, None])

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
        added: RealArray = np.where(before, self.innovation, self.variance) * after
        return rescale(state, self.memory * (before & after), added)


def rescale(state: Gaussian, scale: Array, added: RealArray) -> Gaussian:
    """A prediction whose transition, `scale`, and noise, `added`, are both diagonal."""
    covariance = state.covariance * (scale[..., :, None] * scale[..., None, :])
    return Gaussian(state.mean * scale, covariance + diagonal_matrices(added))


def diagonal_matrices(diagonals: Array) -> Array:
    return np.asarray(diagonals[..., None] * np.eye(diagonals.shape[-1]))


def require_birth_death(name: str, model: Model) -> None:
    """Refuse a scenario in which the live taps cannot be filtered."""
    if not isinstance(model.fading, BirthDeath):
        raise SettingError(
            f"estimator '{name}' needs channel.fading 'birth_death'; for paths that are always "
            "live, use estimator 'kalman'"
        )
    require_trackable(name, model)
    if first := model.waveform.first_pilot_symbol:
        raise SettingError(
            f"estimator '{name}' only filters forwards, and the first pilots are in symbol "
            f"{first}; put pilots in symbol 0, or use estimator 'kalman'"
        )


# ---- The Kalman filter of the gains, given the live taps.


def filter_gains(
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


def true_taps(observation: Observation, truth: Truth) -> tuple[TapPrior, BoolArray, RealArray]:
    """The arguments of `filter_gains` that a genie would give."""
    model, waveform = observation.model, observation.model.waveform
    trials, rx, users, size = tap_shape(observation)
    leading = (trials, waveform.symbols, rx, users)
    live = np.ones((*leading, size), bool) if truth.live is None else truth.live
    delays = model.profile.delays
    if truth.delays is not None:
        delays = truth.delays.reshape(*leading, waveform.user_tx, -1)
    return TapPrior.of(model), live.reshape(*leading, size), delays


def _estimate(
    observation: Observation, prior: TapPrior, live: BoolArray, delays: RealArray, are_paths: bool
) -> Estimate:
    model, fixed = observation.model, delays.ndim == 1
    signatures = delay_signatures(delays, model.waveform.subcarriers)
    predicted, gains, variances = [], [], []
    for k, (before, after) in enumerate(filter_gains(observation, prior, live, delays)):
        if not (fixed and k):
            overlaps = own_overlaps(observation, signatures if fixed else signatures[:, k])
        predicted.append(before.mean)
        gains.append(after.mean)
        variances.append(response_variance(after.covariance, overlaps))
    if not fixed:  # (user, stream) becomes tx
        signatures = signatures.reshape(*delays.shape[:3], -1, *signatures.shape[-2:])
    estimate = tap_estimate(model, gains, variances, signatures, are_paths=are_paths)
    if not are_paths:
        return estimate
    return replace(estimate, predicted_gains=by_link(predicted, model)[..., None])


def _filter_bytes(size: int, model: Model) -> int:
    return COMPLEX_BYTES * size * (10 * size + 4 * model.waveform.subcarriers)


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
        taps = model.waveform.user_tx * len(self._taps(model)[0])
        return model.waveform.users * _filter_bytes(taps, model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        delays, prior = self._taps(model)
        shape = (len(observation.owner), model.waveform.symbols, 1, *prior.variance.shape)
        return _estimate(observation, prior, np.ones(shape, bool), delays, not model.delays_drift)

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
        return filters * (_filter_bytes(size, model) + model.delays_drift * signatures)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        return _estimate(observation, *true_taps(observation, observation.revealed), are_paths=True)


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
        waveform = observation.model.waveform
        prior, live, delays = true_taps(observation, truth)
        errors: dict[str, list[RealArray]] = defaultdict(list)  # each (trial, rx, user, any)
        for k, (before, after) in enumerate(filter_gains(observation, prior, live, delays)):
            now = delays if delays.ndim == 1 else delays[:, k]
            band = delay_signatures(now, waveform.subcarriers)[..., waveform.band]
            overlaps = band @ hermitian(band) / band.shape[-1]
            errors["mse_gain_predicted"].append(np.linalg.diagonal(before.covariance).real.copy())
            errors["mse_gain"].append(np.linalg.diagonal(after.covariance).real.copy())
            errors["mse_channel"].append(response_variance(after.covariance, overlaps))
        return {name: np.stack(parts, axis=1).mean(axis=(2, 4)) for name, parts in errors.items()}


# ---- The exact filter for orthogonal pilots.
#
# They measure each tap alone, and death erases its past. So its posterior is an atom at zero and
# one Gaussian for each symbol in which it may have been born.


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

    components: int = Field(16, ge=1, le=100_000)
    """Gaussians for each tap; older ones are merged. As many as there are symbols is exact."""
    readout: Literal["mean", "gmap3"] = "mean"
    """The posterior mean, or the mean given the most probable set of live paths."""

    def check(self, model: Model) -> None:
        require_birth_death("per_tap", model)
        if model.delays_drift or not taps_are_orthogonal(model):
            raise SettingError(
                "estimator 'per_tap' needs each tap measured alone: fixed whole-sample delays, and "
                "enough evenly spaced pilots with frame.pilot_sequence 'orthogonal' (data are not "
                "orthogonal); otherwise use estimator 'rbpf'"
            )

    def bytes_per_trial(self, model: Model) -> int:
        components = min(self.components, model.waveform.symbols)
        return 10 * COMPLEX_BYTES * model.rx * model.path_powers.size * components

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, (*tap_shape(observation), 1)
        prior = TapPrior.of(model)
        idle = np.full(shape, 1 - prior.live_share)
        zero, fresh = np.zeros(shape, complex), np.broadcast_to(prior.variance[..., None], shape)
        mixture = Mixture(1 - idle, zero, fresh)
        gains, variances, live = [], [], []
        for k, pilots in enumerate(read_pilots(observation)):
            if k:
                weight, mean = mixture.weight * (1 - prior.death), prior.memory * mixture.mean
                variance = prior.memory**2 * mixture.variance + prior.innovation[..., None]
                dying = prior.death * mixture.weight.sum(axis=-1, keepdims=True)
                mixture = Mixture(weight, mean, variance) + Mixture(idle * prior.birth, zero, fresh)
                idle = idle * (1 - prior.birth) + dying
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


def _update(
    idle: RealArray, mixture: Mixture, measured: ComplexArray, noise: float
) -> tuple[RealArray, Mixture]:
    """The idle atom is a Gaussian of zero mean and variance, and is weighed as one."""
    whole = Mixture(idle, np.zeros(idle.shape, complex), np.zeros(idle.shape)) + mixture
    fit = log_density(measured[..., None] - whole.mean, whole.variance + noise)
    weight = normalise(np.log(np.maximum(whole.weight, _LEAST_WEIGHT)) + fit)
    mean, variance = condition_scalars(whole.mean, whole.variance, measured[..., None], noise)
    return weight[..., :1], Mixture(np.maximum(weight, _LEAST_WEIGHT), mean, variance)[1:]


# ---- The posterior as particles, each a set of live taps with a Kalman filter of their gains.


@dataclass(frozen=True)
class Cloud:
    """Arrays lead with (trial, rx, user, particle). An idle tap has mean and variance 0."""

    weights: RealArray
    live: BoolArray  # (..., tap)
    mean: ComplexArray  # (..., tap)
    variance: RealArray  # (..., tap)
    delays: RealArray | None = None  # (..., tap), if they drift

    def average(self, values: Array) -> Array:
        return np.asarray(self.weights[..., None, :] @ values)[..., 0, :]

    def error_variance(self, gains: ComplexArray) -> RealArray:
        """Each tap's expected squared distance from `gains`."""
        return self.average(self.variance + power(self.mean - gains[..., None, :]))


def uniforms(observation: Observation, *shape: int) -> RealArray:
    """(trial, rx, user, *shape) draws, each trial's from its own generator."""
    filters = (observation.model.rx, observation.model.waveform.users)
    return np.stack([generator.random((*filters, *shape)) for generator in observation.random])


def set_keys(members: BoolArray, labels: IntArray) -> Array:
    """A 64-bit hash of the `labels` (..., tap) of the members, whatever their order."""
    mixed = labels.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(30)
    return np.asarray((mixed * members).sum(axis=-1))


def select_gaussians(state: Gaussian, indices: IntArray) -> Gaussian:
    return Gaussian(select(state.mean, indices), select(state.covariance, indices))
