"""`em` and `map`, which acquire the offset and the gains from training, and their bounds.

Simon, Ros, Hijazi and Ghogho, IEEE Trans. Signal Process. 2012; docs/methods/em.md. At one receive
antenna the training is y = Omega(nu) G c + noise, which is `Training` in `receiver/bem.py`. Data
that follow are tracked by the filter of `bem_ekf.py`. Numbers in brackets are the paper's.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.channel.block_fading import GaussMarkov
from ofdmsim.channel.fading import Jakes, fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import to_samples
from ofdmsim.methods.bem_ekf import BemFilter, BemTracker, filter_bytes
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, RealArray, chunks, power
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.filtering import LowRankPrior
from ofdmsim.receiver.bem import (
    MAX_UNKNOWNS,
    Acquisition,
    BasisName,
    Expansion,
    Training,
    acquire,
    acquire_at,
    batch_bytes,
    batch_unknowns,
    candidate_offsets,
    joint_factor,
    regressors,
    require_acquirable,
    require_batch_fits,
    require_terms_fit,
    search,
    symbol_expansion,
    training_bytes,
    unit_phases,
)
from ofdmsim.receiver.interface import Bound, FromPaper
from ofdmsim.receiver.offset_search import (
    NEWTON_STEPS,
    CfoRange,
    cfo_limit,
    newton_step,
    offsets_per_antenna,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation, Trace, Truth
from ofdmsim.receiver.scoring import Errors, by_user

PLAIN_ITERATIONS = 100
_Q_CANDIDATES = 201  # in the trace `q_function`
# Added to an offset's information, which pilots that are one impulse in time leave at zero.
LEAST_INFORMATION = 1e-6


def expect(training: Training, samples: ComplexArray) -> ComplexArray:
    """The E-step (22)-(24): G c, smoothed from derotated samples (trial, symbol, rx, sample)."""
    return training.signal(training.smoother.means(training.project(samples)))


def maximise(training: Training, products: ComplexArray) -> RealArray:
    """The M-step (20): the change d near 0 that maximises Re sum(products exp(j d phase)).

    With `products` = conj(derotated samples) G c, that sum is the part of Q that depends on d.
    It takes two Newton steps. Where those would lower the sum, it steps by the gradient over the
    largest second derivative that the sum can have, which cannot.
    """
    weights = training.phases[..., None] ** np.arange(3)

    def moments(values: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
        """The sum, its gradient, and minus its second derivative."""
        sums = (values @ weights).sum(axis=1)
        pool = training.pool
        return pool(sums[..., 0].real), pool(-sums[..., 1].imag), pool(sums[..., 2].real)

    before, gradient, information = moments(products)
    change = newton_step(gradient, information)
    change = change + newton_step(*moments(products * training.rotation(change))[1:])
    worse = moments(products * training.rotation(change))[0] < before - 1e-12 * np.abs(before)
    if worse.any():
        change = np.where(worse, newton_step(gradient, moments(np.abs(products) + 0j)[2]), change)
    return change


def q_function(training: Training, cfo: RealArray, candidates: RealArray) -> RealArray:
    """-|y - exp(j candidate phase) G c|^2 / noise, with c smoothed at `cfo`.

    This is Q (21) but for a term that depends on neither offset: (trial, oscillator, candidate).
    """
    signal = expect(training, training.derotated(cfo))
    energy = (power(training.received) + power(signal)).sum(axis=(1, 3))
    rotations = np.exp(1j * training.phases[..., None] * candidates)
    overlap = ((training.received.conj() * signal) @ rotations).real.sum(axis=1)
    return training.pool(2 * overlap - energy[..., None]) / training.noise_variance


class AcquireAndTrack(FromPaper):
    """What `em` and `map` share: acquire from the training, then track with the offset removed."""

    default_detector: ClassVar[str] = "qr"

    bem: BasisName = "poly"
    """The basis."""
    bem_size: int = Field(3, ge=1, le=12)
    """Coefficients per path."""
    cfo_range: CfoRange = None
    """The offset is sought within plus or minus this: cfo.max, or else 3."""

    def bytes_per_trial(self, model: Model) -> int:
        tracking = filter_bytes(model, self.bem_size, self._refines_cfo(model))
        return training_bytes(model, self.bem_size) + tracking

    def _expansion(self, model: Model) -> Expansion:
        expansion = symbol_expansion(model, self.bem, self.bem_size)
        return replace(expansion, residual=0.0) if self.as_published else expansion

    def cfo_reach(self, model: Model) -> float:
        return cfo_limit("training", model, self.cfo_range)

    def _track(
        self, observation: Observation, detector: Detector | None, acquired: Acquisition
    ) -> Estimate:
        model = observation.model
        ekf = BemFilter(
            model,
            self._expansion(model),
            tracks_cfo=self._refines_cfo(model),
            cfo_noise=2 * _drift_power(model),  # half of it goes to the imaginary part
        )
        tracker = BemTracker(ekf, observation, detector, lock_guard=not self.as_published)
        return tracker.from_training(acquired)

    def _refines_cfo(self, model: Model) -> bool:
        """The paper keeps the acquired offset. But under a real oscillator its error adds up."""
        moves = model.oscillator.phase == "continuous" or _drift_power(model) > 0
        return moves and not self.as_published


def _drift_power(model: Model) -> float:
    """The mean square of the change in an offset of about one subcarrier, over a symbol."""
    return model.oscillator.drift_variance + (1 - model.oscillator.drift_memory) ** 2


class Em(AcquireAndTrack):
    """EM on the training symbols, with a Kalman smoother as its E-step; then Kalman tracking."""

    traces: ClassVar[tuple[str, ...]] = ("cfo_by_iteration", "q_function")
    published: ClassVar[Mapping[str, Any]] = {"accelerated": False}

    accelerated: bool = True
    """Start from a coarse search and take Newton steps; false is the paper's iteration from 0."""
    iterations: int | None = Field(None, ge=1, le=100_000)
    """EM iterations: 5, or 100 when not accelerated."""
    smoothing: bool = True
    """False reports the forward pass's gains for the training symbols."""

    def check(self, model: Model) -> None:
        require_acquirable("em", model)
        require_terms_fit(self.bem_size, model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        training = Training(observation, self._expansion(observation.model))
        candidates = candidate_offsets(observation.model, self.cfo_range)
        path = self._iterate(training, candidates)
        acquired = acquire_at(training, training.smoother, path[-1])
        if not self.smoothing:
            acquired = replace(acquired, gains=acquired.filtered_gains)

        iterations = {"iteration": np.arange(len(path))}
        traces = {"cfo_by_iteration": Trace(path[..., 0].T, iterations)}
        if "q_function" in observation.wanted_traces:
            grid = np.round(np.linspace(candidates[0], candidates[-1], _Q_CANDIDATES), 12)
            values = np.stack([q_function(training, cfo, grid)[:, 0] for cfo in path], axis=1)
            traces["q_function"] = Trace(values, iterations | {"candidate_cfo": grid})
        return replace(self._track(observation, detector, acquired), traces=traces)

    def _iterate(self, training: Training, candidates: RealArray) -> RealArray:
        """The offsets at the start and after each iteration: (iteration, trial, oscillator).

        Only the plain iteration calls `expect` and `maximise`; the accelerated one climbs `fit`.
        """
        path = [np.zeros((len(training.received), training.oscillators))]
        if training.model.oscillator.sharing == "none":
            return np.array(path)
        if self.accelerated:
            return search(training, training.smoother, candidates, self.iterations or NEWTON_STEPS)
        for _ in range(self.iterations or PLAIN_ITERATIONS):
            samples = training.derotated(path[-1])
            path.append(path[-1] + maximise(training, samples.conj() * expect(training, samples)))
        return np.array(path)


class BatchMap(AcquireAndTrack):
    """All training symbols solved at once, with a direct CFO search; then Kalman tracking."""

    def check(self, model: Model) -> None:
        require_acquirable("map", model)
        require_terms_fit(self.bem_size, model.waveform.subcarriers)
        require_batch_fits(model, self.bem_size)

    def bytes_per_trial(self, model: Model) -> int:
        return super().bytes_per_trial(model) + batch_bytes(model, self.bem_size)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        training = Training(observation, self._expansion(model))
        posterior = training.batch_posterior(self.bem, model.waveform.subcarriers)
        return self._track(observation, detector, acquire(training, posterior, self.cfo_range))


# ---- The bounds, for a frame whose symbols are all known, as y = V g + noise.
#
# The unknowns g are white. V holds the symbols, the delays and a low-rank factor of the fading's
# covariance, on a basis that is exact to rounding error. Only small products V^H D V are formed.


class KnownFrameBound(Bound):
    """It holds for any receiver, because knowing the data can only help."""

    @abstractmethod
    def at_antenna(
        self, model: Model, symbols: ComplexArray, cfo: RealArray
    ) -> dict[str, RealArray]:
        """Bounds on one receive antenna's links, (trial, symbol or 1, tx), by metric.

        `symbols` is (trial, symbol, tx, subcarrier) and `cfo` is (trial, tx).
        """

    def check(self, model: Model) -> None:
        if type(model.fading) not in (Jakes, GaussMarkov):
            raise SettingError(
                "this bound is defined only for Gaussian gains of zero mean; set channel.fading "
                "to 'jakes' or 'gauss_markov', with no direct ray, CDL profile, Doppler spectra "
                "or file, or remove the bound"
            )
        if model.oscillator.drift_variance or model.oscillator.drift_memory != 1:
            raise SettingError(
                "this bound is defined only for a constant offset; remove cfo.drift or the bound"
            )
        if (unknowns := _unknowns(model)) > MAX_UNKNOWNS:
            raise SettingError(
                f"this bound would solve for about {unknowns} unknowns at once, and its limit is "
                f"{MAX_UNKNOWNS}; lower frame.symbols"
            )

    def bytes_per_trial(self, model: Model) -> int:
        grams = 3 * model.waveform.symbols * _states(model) ** 2
        return COMPLEX_BYTES * (grams + 12 * _unknowns(model) ** 2)

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        model, waveform = observation.model, observation.model.waveform
        trials, several = len(observation.symbols), offsets_per_antenna(model) > 1
        antennas = model.rx if several else 1  # those whose bounds differ
        if observation.data.any():
            if truth.labels is None:
                return {}
            observation = observation.told(truth.labels)
        if truth.cfo is None and several:
            return {}
        # A rotation of all an antenna's samples changes nothing; only differences matter.
        cfo = np.zeros((trials, 1, 1, waveform.tx)) if truth.cfo is None else truth.cfo
        cfo = cfo[:, 0] - cfo[:, 0, :, :1]

        bounds: dict[str, RealArray] = {}
        shape = (trials, waveform.symbols, antennas, waveform.tx)
        for part in chunks(trials, COMPLEX_BYTES * waveform.symbols * _states(model) ** 2):
            for antenna in range(antennas):
                found = self.at_antenna(model, observation.symbols[part], cfo[part, antenna])
                for name, values in found.items():
                    bounds.setdefault(name, np.empty(shape))[part, :, antenna] = values
        if model.oscillator.sharing == "shared":  # every antenna brings as much information
            bounds["mse_cfo"] /= model.rx
        return {name: by_user(values, waveform.users) for name, values in bounds.items()}


def exact_prior(model: Model) -> LowRankPrior:
    """The paper's R_alpha (45), as a low-rank factor."""
    waveform, terms = model.waveform, fading_terms(model.fading, model.waveform)
    factor = joint_factor(
        model.fading, "poly", terms, waveform.symbols, waveform.symbol_samples, waveform.subcarriers
    )
    return LowRankPrior(factor, model.path_powers.ravel())


def weighted_grams(
    model: Model, symbols: ComplexArray, cfo: RealArray, weights: Sequence[RealArray]
) -> list[ComplexArray]:
    """V^H diag(weight) V / noise, (trial, unknown, unknown), for each weight (symbol, sample)."""
    prior, states = exact_prior(model), _states(model)
    trials, count, _, samples = symbols.shape
    basis, phases = polynomials(prior.factor.shape[1], samples), unit_phases(model, count)
    grams = np.empty((len(weights), trials, count, states, states), complex)
    for part in chunks(count, COMPLEX_BYTES * trials * states * samples):
        columns = regressors(symbols[:, part], model.signatures, basis)
        if cfo.any():
            columns *= np.exp(1j * cfo[:, None, :, None, None] * phases[part, None, None])
        columns = columns.reshape(trials, -1, states, samples)
        adjoint, transposed = columns.conj(), columns.mT
        for gram, weight in zip(grams, weights, strict=True):
            gram[:, part] = (adjoint * weight[part, None]) @ transposed
    return [prior.reduce(gram) / model.noise_variance for gram in grams]


def _states(model: Model) -> int:
    return model.path_powers.size * fading_terms(model.fading, model.waveform)


def _unknowns(model: Model) -> int:
    return batch_unknowns(model, fading_terms(model.fading, model.waveform), model.waveform.symbols)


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
    """(28), (29) for each symbol: power tr(T C T^T), with T its rows of the prior's factor.

    C is a path's block of (I + V^H V / noise)^-1.
    """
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


class MarginalCrb(KnownFrameBound):
    """The Cramér-Rao bound on the CFO, with every symbol known; tighter than `hcrb`."""

    def check(self, model: Model) -> None:
        if model.oscillator.sharing == "none":
            raise SettingError(
                "'crb' bounds the error in an offset, and there is none; add a cfo section or "
                "remove the bound"
            )
        super().check(model)

    def at_antenna(
        self, model: Model, symbols: ComplexArray, cfo: RealArray
    ) -> dict[str, RealArray]:
        """The samples have the covariance C = V V^H + noise I, and D = diag(phase). Then

            Fisher[a, b] = 2 Re tr(A0[a, b] A2[b, a] - A1[a, b] A1[b, a])
            A0 = V^H C^-1 V,    A1 = V^H C^-1 D V,    A2 = V^H D C^-1 D V

        where [a, b] picks the unknowns of the links with the offsets a and b.
        """
        phases = unit_phases(model, symbols.shape[1])
        centred = phases - phases.mean()  # the same bound, with less cancellation
        plain, first, second = weighted_grams(model, symbols, cfo, [centred**n for n in range(3)])
        system = plain + np.eye(plain.shape[-1])
        a0, a1 = np.split(np.linalg.solve(system, np.concatenate([plain, first], axis=-1)), 2, -1)
        a2 = second - first @ a1
        terms = 2 * (a0 * np.swapaxes(a2, 1, 2) - a1 * np.swapaxes(a1, 1, 2)).real
        membership = model.oscillator.membership(model.waveform)
        of_unknown = np.repeat(membership, plain.shape[-1] // len(membership), axis=0)
        fisher = of_unknown.T @ terms @ of_unknown
        covariance = np.linalg.inv(fisher + LEAST_INFORMATION * np.eye(fisher.shape[-1]))
        return {"mse_cfo": (np.diagonal(covariance, axis1=1, axis2=2) @ membership.T)[:, None]}
