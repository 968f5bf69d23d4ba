"""TODO"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Channel, Model, Response
from ofdmsim.errors import SettingError, under
from ofdmsim.link.ofdm import cfo_ramp, to_subcarriers
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    RealArray,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.bases import project
from ofdmsim.numerics.filtering import Autoregression, Gaussian, Information, condition
from ofdmsim.receiver.bem import (
    DEFAULT_RANGE,
    LOCK_THRESHOLD,
    Acquisition,
    BasisName,
    Expansion,
    Training,
    acquire,
    band_power,
    batch_cost,
    batch_posterior,
    expand,
    linearise,
    link_signals,
    regressors,
    require_acquirable,
    require_batch_fits,
    require_terms_fit,
    training_bytes,
)
from ofdmsim.receiver.interface import FromPaper
from ofdmsim.receiver.pilots import Modes, ici_power, leading_modes, require_known_symbols
from ofdmsim.receiver.records import (
    Detector,
    Estimate,
    Observation,
    Secret,
    Snapshot,
    Truth,
)
from ofdmsim.receiver.tracking import History, Reading, first_known_symbol, walk

# ---- The extended Kalman filter over basis coefficients and offsets, one step at a time.
#
# Receive antennas couple only through a shared offset. So a trial has one filter for all antennas
# in that case, and one filter for each antenna otherwise. A filter's state is its coefficients in
# the order (rx, tx, path, term), then its offsets. As in the papers the offsets are carried as
# complex numbers; their imaginary part is dropped after each update.


class BemFilter:
    """States are Gaussians with the leading axes (trial, filter).

    Methods take `given_cfo` (trial, rx, tx), the part of the offsets that is not in the state:
    zero, a genie's value, or what acquisition found.
    """

    def __init__(
        self,
        model: Model,
        expansion: Expansion,
        *,
        tracks_cfo: bool,
        cfo_memory: float = 1.0,
        cfo_noise: float = 0.0,
        modes: Modes | None = None,
    ) -> None:
        """With `modes`, those are tracked in place of the paths."""
        self.model, self.basis, self.modes = model, expansion.basis, modes
        self.signatures = modes.signatures if modes else model.signatures
        link_powers = modes.powers if modes else model.profile.powers
        missed = expansion.residual + (modes.residual if modes else 0.0)
        self.noise_variance = model.noise_variance + missed * band_power(model)
        membership = model.oscillator.membership(model.waveform)
        self.membership = membership if tracks_cfo else membership[:, :0]
        self.offsets = self.membership.shape[1]
        coupled = self.offsets and model.oscillator.sharing == "shared"
        self.filters, self.antennas = (1, model.rx) if coupled else (model.rx, 1)
        self._shape = (model.rx, model.waveform.tx, len(link_powers), len(self.basis))
        self._phase_step = model.oscillator.phase_step(model.waveform)

        powers = np.diag(np.tile(np.outer(model.tx_powers, link_powers).ravel(), self.antennas))
        dynamics, identity = expansion.dynamics, np.eye(self.offsets)
        self.gain_states = len(powers) * len(self.basis)
        self._stationary = np.kron(powers, dynamics.stationary)
        self._dynamics = {  # the transition and its noise, by the direction in time
            step: (
                scipy.linalg.block_diag(
                    np.kron(np.eye(len(powers)), path.transition), cfo_memory * identity
                ),
                scipy.linalg.block_diag(np.kron(powers, path.noise), cfo_noise * identity),
            )
            for step, path in ((1, dynamics), (-1, reverse(dynamics)))
        }
        links = np.tile(self.membership, (self.antennas, 1))
        self._offset_of_state = np.repeat(links, self.gain_states // len(links), axis=0)

    def start(self, trials: int, cfo_variance: float) -> Gaussian:
        """The belief about the first symbol before it is seen."""
        covariance = scipy.linalg.block_diag(self._stationary, cfo_variance * np.eye(self.offsets))
        mean = np.zeros((trials, self.filters, len(covariance)), complex)
        return Gaussian(mean, np.tile(covariance.astype(complex), (trials, self.filters, 1, 1)))

    def resume(self, acquired: Acquisition) -> Gaussian:
        """The belief about the last training symbol, with the acquired offset as `given_cfo`.

        A tracked offset starts as uncertain as acquisition left it, and the gains' errors move
        with its error.
        """
        trials, gains = len(acquired.cfo), self.gain_states
        size = gains + self.offsets
        mean = np.zeros((trials, self.filters, size), complex)
        mean[..., :gains] = acquired.gains[:, -1].reshape(trials, self.filters, gains)
        covariance = np.zeros((*mean.shape, size), complex)
        own = np.kron(np.eye(self.antennas), acquired.last_covariance)
        covariance[..., :gains, :gains] = own[:, None]
        if self.offsets:
            derivative = np.ones_like(mean)
            derivative[..., :gains] = acquired.last_derivative.reshape(trials, self.filters, gains)
            variance = 2 * acquired.cfo_variance[:, : self.filters]  # half is the imaginary part's
            scaled = variance[..., None] * derivative
            covariance += scaled[..., None] * derivative[..., None, :].conj()
        return Gaussian(mean, covariance)

    def coefficients(self, mean: ComplexArray) -> ComplexArray:
        """(trial, rx, tx, path, term)"""
        return mean[..., : self.gain_states].reshape(len(mean), *self._shape)

    def cfo(self, mean: ComplexArray, given_cfo: RealArray) -> RealArray:
        """(trial, rx, tx)"""
        return np.asarray(given_cfo + mean[..., self.gain_states :].real @ self.membership.T)

    def response(self, mean: ComplexArray, given_cfo: RealArray) -> Response:
        cfo = self.cfo(mean, given_cfo)
        return Channel(self.coefficients(mean), self.basis, cfo, self.signatures).response()

    def predict(self, state: Gaussian, given_cfo: RealArray, step: int = 1) -> Gaussian:
        """One symbol on, or back. With continuous phase, the offset also rotates the gains."""
        gains, (transition, noise) = self.gain_states, self._dynamics[step]
        mean = state.mean @ transition.T
        if phase_step := step * self._phase_step:
            turn = np.exp(1j * phase_step * self.cfo(state.mean, given_cfo))
            turns = np.ones_like(mean)
            per_link = self._shape[2] * self._shape[3]
            turns[..., :gains] = np.repeat(turn.reshape(*mean.shape[:2], -1), per_link, axis=-1)
            mean, transition = mean * turns, turns[..., None] * transition
            derivative = 1j * phase_step * mean[..., :gains, None]
            transition[..., :gains, gains:] = derivative * self._offset_of_state
        return Gaussian(mean, transition @ state.covariance @ hermitian(transition) + noise)

    def pin_gains(self, state: Gaussian, coefficients: ComplexArray) -> Gaussian:
        """Make the coefficients certain, at the values that a genie gives."""
        gains = self.gain_states
        mean, covariance = state.mean.copy(), np.zeros_like(state.covariance)
        mean[..., :gains] = coefficients.reshape(len(mean), self.filters, gains)
        covariance[..., gains:, gains:] = state.covariance[..., gains:, gains:]
        return Gaussian(mean, covariance)

    def update(
        self,
        prior: Gaussian,
        received: ComplexArray,
        symbols: ComplexArray,
        given_cfo: RealArray,
        *,
        linearisations: int = 1,
        lock_guard: bool = True,
    ) -> Gaussian:
        """Condition on one symbol's samples (trial, rx, sample), taking `symbols` as certain.

        Each further linearisation is about the last result, and starts again from the prior. The
        lock guard repeats an update whose residual is too strong, with that power as the noise.
        """
        columns = regressors(symbols, self.signatures, self.basis)
        state = prior
        for _ in range(linearisations if self.offsets else 1):
            evidence = self._evidence(prior.mean, state.mean, columns, received, given_cfo)
            state = self._condition(prior, *evidence, self.noise_variance)
            if not lock_guard:
                continue
            signal = link_signals(columns, *self._links(state.mean, given_cfo)).sum(axis=2)
            residual = power(received - signal).mean(axis=(1, 2))
            lost = residual > LOCK_THRESHOLD * self.noise_variance
            if lost.any():
                matrix, vector = (part[lost] for part in evidence)
                inflated = self._condition(prior[lost], matrix, vector, residual[lost, None, None])
                state.mean[lost], state.covariance[lost] = inflated.mean, inflated.covariance
        return state

    def pilot_update(
        self,
        prior: Gaussian,
        received: ComplexArray,
        symbols: ComplexArray,
        data: BoolArray,
        given_cfo: RealArray,
    ) -> Gaussian:
        """Condition the gains on the subcarriers without data, whose ICI counts as noise.

        Each antenna's mean offset is undone first. The offsets are left as they were.
        """
        columns = regressors(symbols, self.signatures, self.basis)
        coefficients, cfo = self._links(prior.mean, given_cfo)
        common, samples = cfo.mean(axis=-1, keepdims=True), received.shape[-1]
        model = linearise(columns, coefficients, cfo - common, 0 * self.membership)
        without_data = ~data[:, None].any(axis=2, keepdims=True)
        residual = to_subcarriers(received * cfo_ramp(-common[..., 0], samples) - model.signal)
        jacobian = to_subcarriers(model.jacobian) * without_data
        matrix, vector = self._normal_equations(jacobian, residual)
        variances = np.diagonal(prior.covariance, axis1=-2, axis2=-1).real
        cfo_variance = variances[..., self.gain_states :]
        spread = power(cfo - common).mean(axis=(1, 2)) + cfo_variance.max(axis=(1, 2), initial=0)
        ici = ici_power(self.model) + band_power(self.model) * np.pi**2 / 3 * spread
        noise = self.model.noise_variance + ici
        state = self._condition(prior, matrix, vector, noise[:, None, None])
        state.mean[..., self.gain_states :] = prior.mean[..., self.gain_states :]
        return state

    def error_variance(self, state: Gaussian) -> RealArray:
        """The noise that the model's and the gains' errors add to a subcarrier: (trial,)."""
        waveform, gains = self.model.waveform, self.gain_states
        band = self.signatures[:, waveform.band]
        overlaps = np.kron(band @ hermitian(band), self.basis @ hermitian(self.basis))
        links, size = self.antennas * waveform.tx, len(overlaps)
        blocks = state.covariance[..., :gains, :gains].reshape(-1, links, size, links, size)
        errors = np.einsum("flilj,ij->fl", blocks, overlaps).real
        errors = errors / band[0].size / waveform.subcarriers
        of_gains = errors.reshape(len(state.mean), -1).mean(axis=1) * waveform.user_tx
        return np.asarray(of_gains + self.noise_variance - self.model.noise_variance)

    def _links(self, mean: ComplexArray, given_cfo: RealArray) -> tuple[ComplexArray, RealArray]:
        return self.coefficients(mean).reshape(*given_cfo.shape, -1), self.cfo(mean, given_cfo)

    def _evidence(
        self,
        prior_mean: ComplexArray,
        about: ComplexArray,
        columns: ComplexArray,
        received: ComplexArray,
        given_cfo: RealArray,
    ) -> tuple[ComplexArray, ComplexArray]:
        """G^H G and G^H e for the model linearised at `about`, with e taken at the prior mean."""
        model = linearise(columns, *self._links(about, given_cfo), self.membership)
        matrix, vector = self._normal_equations(model.jacobian, received - model.signal)
        return matrix, vector + transform(matrix, about - prior_mean)

    def _normal_equations(
        self, jacobian: ComplexArray, residual: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """G^H G and G^H e of each filter, from each antenna's G and e."""
        adjoint = jacobian.conj()
        matrix, vector = adjoint @ np.swapaxes(jacobian, -1, -2), transform(adjoint, residual)
        return _join_antennas(matrix, vector) if self.antennas > 1 else (matrix, vector)

    def _condition(
        self, prior: Gaussian, matrix: ComplexArray, vector: ComplexArray, noise: Array | float
    ) -> Gaussian:
        weight = 1 / np.asarray(noise)
        state = condition(prior, Information(matrix * weight[..., None], vector * weight))
        state.mean[..., self.gain_states :].imag = 0
        return state


def reverse(dynamics: Autoregression) -> Autoregression:
    """The same stationary process with time running backwards: R[1] becomes R[1]^H."""
    lag = dynamics.transition @ dynamics.stationary
    transition = hermitian(np.linalg.solve(dynamics.stationary, lag))
    noise = dynamics.stationary - transition @ lag
    return Autoregression(transition, 0.5 * (noise + hermitian(noise)), dynamics.stationary)


def _join_antennas(matrix: ComplexArray, vector: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Add up the antennas' information, whose last entry is the one offset that they share."""
    trials, rx, size = vector.shape
    own = size - 1
    joint_matrix = np.zeros((trials, 1, rx * own + 1, rx * own + 1), complex)
    joint_vector = np.zeros((trials, 1, rx * own + 1), complex)
    for antenna in range(rx):
        block = slice(antenna * own, (antenna + 1) * own)
        joint_matrix[:, 0, block, block] = matrix[:, antenna, :own, :own]
        joint_matrix[:, 0, block, -1] = matrix[:, antenna, :own, -1]
        joint_matrix[:, 0, -1, block] = matrix[:, antenna, -1, :own]
        joint_vector[:, 0, block] = vector[:, antenna, :own]
    joint_matrix[:, 0, -1, -1] = matrix[:, :, -1, -1].sum(axis=1)
    joint_vector[:, 0, -1] = vector[:, :, -1].sum(axis=1)
    return joint_matrix, joint_vector


# ---- Decision-directed tracking: predict, detect, update, one symbol after another.


START_SYMBOLS = 3


@dataclass(frozen=True)
class BemTracker:
    ekf: BemFilter
    iterations: int = 1
    final_detection: bool = True
    linearisations: int = 1  # in the first START_SYMBOLS symbols
    lock_guard: bool = True
    pilots_first: bool = False

    def track(
        self, observation: Observation, detector: Detector | None, start: Gaussian | Acquisition
    ) -> Estimate:
        """Go both ways from a prior on the first symbol with pilots, or on from the training."""
        ekf, model, revealed = self.ekf, observation.model, observation.revealed
        trials, symbols, rx, _ = observation.received.shape
        links = (trials, symbols, rx, model.waveform.tx)
        given_cfo = np.zeros(links) if revealed.cfo is None else revealed.cfo
        history = History(links, ekf.basis, ekf.signatures)
        decided, error_variance = observation.symbols.astype(np.complex64), np.zeros(links[:2])
        first = first_known_symbol(observation)

        def predict(state: Gaussian, source: int, target: int) -> Gaussian:
            carried = ekf.predict(state, given_cfo[:, min(source, target)], target - source)
            return self._pinned(carried, revealed, target)

        def update(prior: Gaussian, k: int) -> Gaussian:
            age = abs(k - first)
            state, decided[:, k] = self._step(prior, observation, k, age, given_cfo[:, k], detector)
            if model.chain:  # a decoder weighs the symbols by it
                error_variance[:, k] = ekf.error_variance(state)
            return state

        def read(state: Gaussian, k: int) -> Reading:
            return ekf.coefficients(state.mean), ekf.cfo(state.mean, given_cfo[:, k])

        if isinstance(start, Acquisition):
            trained = start.gains.shape[1]
            history.cfo[:] = given_cfo = np.broadcast_to(start.cfo[:, None, :, None], links)
            for stage, acquired in enumerate((start.predicted_gains, start.gains)):
                early = history.gains[stage, :, :trained]
                early[:] = acquired.reshape(early.shape)
            prior = predict(ekf.resume(start), trained - 1, trained)
        else:
            trained, prior = 0, self._pinned(start, revealed, first)
        steps = walk(prior, predict, update, range(trained, symbols), max(first, trained))
        history.record(steps, read)
        estimate = history.estimate(decided, ekf.modes.to_paths if ekf.modes else None)
        return replace(estimate, error_variance=error_variance)

    def _pinned(self, prior: Gaussian, revealed: Truth, k: int) -> Gaussian:
        if revealed.gains is None:
            return prior
        return self.ekf.pin_gains(prior, self._told_gains(revealed.gains[:, k]))

    def _step(
        self,
        prior: Gaussian,
        observation: Observation,
        k: int,
        age: int,
        given_cfo: RealArray,
        detector: Detector | None,
    ) -> tuple[Gaussian, ComplexArray]:
        """Detect and update in turn. Every update starts from `prior`, so samples count once.

        `age` is the distance from the symbol at which the walk began.
        """
        ekf = self.ekf
        if not observation.data[:, k].any():
            detector = None

        def detect(belief: Gaussian) -> ComplexArray:
            if detector is None:
                return observation.symbols[:, k]
            response = ekf.response(belief.mean, given_cfo)
            return detector.detect(
                Snapshot.of(observation, k, response, ekf.noise_variance)
            ).symbols

        state, unpredicted = prior, age == 0 and observation.revealed.gains is None
        if self.pilots_first and detector and observation.known[:, k].any():
            pilots = (observation.received[:, k], observation.symbols[:, k], observation.data[:, k])
            state, unpredicted = ekf.pilot_update(prior, *pilots, given_cfo), False
        for iteration in range(self.iterations if detector else 1):
            blind = unpredicted and iteration == 0
            symbols = observation.symbols[:, k] if blind else detect(state)
            state = ekf.update(
                prior,
                observation.received[:, k],
                symbols,
                given_cfo,
                linearisations=self.linearisations if age < START_SYMBOLS else 1,
                lock_guard=self.lock_guard,
            )
        return state, detect(state) if self.final_detection or blind else symbols

    def _told_gains(self, true: Channel) -> ComplexArray:
        """One symbol's true gains, projected on the basis, and on the believed paths if need be."""
        believed, gains = self.ekf.signatures, true.coefficients
        if true.signatures is None or not np.array_equal(true.signatures, believed):
            gains = np.swapaxes(true.response().spectra @ np.linalg.pinv(believed), -1, -2)
        return np.asarray(gains @ project(true.basis, self.ekf.basis))


def tracking_cost(
    model: Model, terms: int, tracks_cfo: bool, modes: Modes | None = None
) -> tuple[float, int]:
    """Roughly the seconds of one prediction and update of a trial's filters, and their bytes."""
    shapes = len(modes.powers) if modes else model.profile.paths
    filters, states = model.rx, model.waveform.tx * shapes * terms
    if tracks_cfo and model.oscillator.sharing == "shared":
        filters, states = 1, filters * states
    size = COMPLEX_BYTES * filters * states * (12 * states + 4 * model.waveform.subcarriers)
    return 1e-4 + 1.2e-9 * filters * states**3, size


# ---- Joint tracking of gains and offsets with an extended Kalman filter (docs/methods/ekf.md).


PAPER_CFO_VARIANCE = 0.01


class BemEkf(FromPaper):
    """Basis expansion of each path, tracked with the CFO by a decision-directed EKF."""

    default_detector: ClassVar[str] = "qr"
    published: ClassVar[Mapping[str, Any]] = {
        "linearisations": 1,
        "lock_guard": False,
        "pilots_first": None,
        "modes": None,
    }

    bem: BasisName = "gce"
    """The basis."""
    bem_size: int = Field(3, ge=1, le=12)
    """Coefficients per path; 1 gives the classical filter, blind to variation within a symbol."""
    iterations: int = Field(1, ge=1, le=100)
    """Rounds of detection and update on each symbol."""
    final_detection: bool = True
    """Detect once more after the last update."""
    cfo_memory: float | None = Field(None, gt=0, le=1)
    """The offset's AR(1) coefficient in the filter: 0.99, or 0.9999 with continuous phase."""
    cfo_variance: float | None = Field(None, gt=0)
    """The offset's stationary variance in the filter: 0.01, or cfo.max^2 / 3 if not acquired."""
    linearisations: int = Field(4, ge=1, le=100)
    """Linearisations in each update of the first three symbols."""
    lock_guard: bool = True
    """Distrust a symbol whose residual is far above the noise."""
    pilots_first: bool | None = None
    """Detect a symbol's data first by what its own pilots add to the prediction."""
    modes: bool | None = None
    """Track the profile's leading delay modes, not its paths; on if the band has guards."""
    acquisition: Literal["none", "em", "map"] = "none"
    """Start from what this estimator finds in the training symbols."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """Acquisition seeks the offset within plus or minus this: cfo.max, or else 3."""
    known_cfo: bool = False
    """Genie: use the true offsets."""
    known_gains: bool = False
    """Genie: use the true gains, projected on the basis."""

    def secrets(self) -> frozenset[Secret]:
        wanted: dict[Secret, bool] = {"cfo": self.known_cfo, "gains": self.known_gains}
        return frozenset(secret for secret, given in wanted.items() if given)

    def check(self, model: Model) -> None:
        if not self.known_gains:
            require_known_symbols("bem_ekf", model)
        require_terms_fit(self.bem_size, model.waveform.subcarriers)
        if self.acquisition == "none":
            if self.cfo_range is not None:
                raise SettingError("applies only with acquisition 'em' or 'map'", "cfo_range")
            return
        with under("acquisition"):
            if self.secrets():
                raise SettingError("cannot be combined with known_cfo or known_gains; remove one")
            if self.modes:
                raise SettingError("finds the gains of paths, not of modes; remove it or modes")
            require_acquirable(self.acquisition, model)
            if self.acquisition == "map":
                require_batch_fits(model, self.bem_size)

    def cfo_reach(self, model: Model) -> float | None:
        searches = self.acquisition != "none"
        return (self.cfo_range or model.oscillator.max or DEFAULT_RANGE) if searches else None

    def bytes_per_trial(self, model: Model) -> int:
        _, tracking = tracking_cost(model, self.bem_size, not self.known_cfo, self._modes(model))
        return tracking + self._acquisition_cost(model)[1]

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        ekf, cfo_start = self._filter(observation.model)
        tracker = BemTracker(
            ekf,
            self.iterations,
            self.final_detection,
            self.linearisations,
            self.lock_guard,
            bool(self.pilots_first),
        )
        if self.acquisition != "none":
            return tracker.track(observation, detector, self._acquire(observation))
        return tracker.track(observation, detector, ekf.start(len(observation.received), cfo_start))

    def _acquire(self, observation: Observation) -> Acquisition:
        training = Training(observation, self._expansion(observation.model))
        if self.acquisition == "em":
            return acquire(training, training.smoother, self.cfo_range)
        window = observation.model.waveform.symbol_samples
        return acquire(training, batch_posterior(training, self.bem, window), self.cfo_range)

    def _acquisition_cost(self, model: Model) -> tuple[float, int]:
        """Seconds and bytes for each trial."""
        if self.acquisition == "none":
            return 0.0, 0
        seconds, size = batch_cost(model, self.bem_size) if self.acquisition == "map" else (0, 0)
        return seconds, size + training_bytes(model, self.bem_size)

    def _expansion(self, model: Model) -> Expansion:
        """Unlike that of `em` and `map`, this basis is fitted over the prefix too."""
        samples, whole = model.waveform.subcarriers, model.waveform.symbol_samples
        expansion = expand(model.fading, self.bem, self.bem_size, samples, whole, whole)
        return replace(expansion, residual=0.0) if self.as_published else expansion

    def _modes(self, model: Model) -> Modes | None:
        """Between guards, a long profile has far more paths than the band can tell apart."""
        wanted = self.modes
        if wanted is None and not self.as_published and self.acquisition == "none":
            wanted = any(model.waveform.guard)
        return leading_modes(model) if wanted else None

    def _filter(self, model: Model) -> tuple[BemFilter, float]:
        """The filter, and the variance at which its offsets start."""
        if self.as_published:  # the papers know of no range, and of no phase across symbols
            model = replace(
                model, oscillator=replace(model.oscillator, phase="per_symbol", max=None)
            )
        # After acquisition the state is only what is left of the offset, however large that was.
        limit = model.oscillator.max if self.acquisition == "none" else None
        variance = self.cfo_variance or (PAPER_CFO_VARIANCE if limit is None else limit**2 / 3)
        # With a real oscillator, a wandering offset also turns the prediction.
        restarts = model.oscillator.phase == "per_symbol"
        memory = self.cfo_memory or (0.99 if restarts else 0.9999)
        noise = (1 - memory**2) * variance
        ekf = BemFilter(
            model,
            self._expansion(model),
            tracks_cfo=not self.known_cfo,
            cfo_memory=memory,
            cfo_noise=noise,
            modes=self._modes(model),
        )
        narrow = noise and limit is None and restarts  # the papers' start; otherwise too slow
        return ekf, noise if narrow else variance
