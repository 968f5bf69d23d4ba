"""`bem_ekf`: gains and offsets tracked jointly by a decision-directed extended Kalman filter.

Simon et al., IEEE Trans. Veh. Technol. 2011 and ICC 2010; docs/methods/ekf.md. The basis expansion
and the measurement's Jacobian are in `receiver/bem.py`. Here follow the filter (`BemFilter`), its
turns with the detector on each symbol (`BemTracker`), and the estimator's options (`BemEkf`).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError, under
from ofdmsim.link.ofdm import cfo_ramp, to_subcarriers
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    BoolArray,
    ComplexArray,
    RealArray,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.bases import project
from ofdmsim.numerics.filtering import Autoregression, Conditioning, Gaussian, Information
from ofdmsim.receiver.bem import (
    LOCK_THRESHOLD,
    Acquisition,
    BasisName,
    Expansion,
    Training,
    acquire,
    band_power,
    batch_bytes,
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
from ofdmsim.receiver.offset_search import CfoRange, cfo_limit
from ofdmsim.receiver.pilots import Modes, ici_power, leading_modes, require_known_symbols
from ofdmsim.receiver.records import Detector, Estimate, Observation, Secret, Snapshot
from ofdmsim.receiver.tracking import first_known_symbol, track

START_SYMBOLS = 3  # that are relinearised
PAPER_CFO_VARIANCE = 0.01


class BemFilter:
    """The EKF over coefficients and offsets: c_k = A c_(k-1) + u_k, nu_k = a nu_(k-1) + v_k.

    Receive antennas couple only through a shared offset. So a trial has one filter for all antennas
    in that case, and one for each antenna otherwise. States are Gaussians with the leading axes
    (trial, filter): the coefficients in the order (rx, tx, path, term), then the offsets. As in the
    papers the offsets are carried as complex; their imaginary part is dropped after each update.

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
        self.shape = (model.rx, model.waveform.tx, len(link_powers), len(self.basis))
        self._phase_step = model.oscillator.phase_step(model.waveform)

        powers = np.diag(np.tile(np.outer(model.tx_powers, link_powers).ravel(), self.antennas))
        dynamics, identity = expansion.dynamics, np.eye(self.offsets)
        self.gain_states = len(powers) * len(self.basis)
        self._stationary = np.kron(powers, dynamics.stationary)
        self._cfo_memory = cfo_memory
        self._dynamics = {  # one path's transition and the state's noise, by the direction in time
            step: (
                path.transition.astype(complex),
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

    def channel(self, mean: ComplexArray, given_cfo: RealArray) -> Channel:
        """Its leading axes are (trial, rx, tx)."""
        coefficients = mean[..., : self.gain_states].reshape(len(mean), *self.shape)
        cfo = given_cfo + mean[..., self.gain_states :].real @ self.membership.T
        return Channel(coefficients, self.basis, cfo, self.signatures)

    def predict(self, state: Gaussian, given_cfo: RealArray, step: int = 1) -> Gaussian:
        """One symbol on, or back. With continuous phase, the offset also rotates the gains."""
        gains, (transition, noise) = self.gain_states, self._dynamics[step]

        def moved(rows: ComplexArray) -> ComplexArray:
            """F rows, for rows (trial, filter, state, column). F has a block for each path."""
            by_path = rows[:, :, :gains].reshape(-1, len(transition), rows.shape[-1])
            of_gains = (transition @ by_path).reshape(*rows.shape[:2], gains, -1)
            return np.concatenate([of_gains, self._cfo_memory * rows[:, :, gains:]], axis=2)

        mean, phase_step = moved(state.mean[..., None]), step * self._phase_step
        if not phase_step:
            return Gaussian(mean[..., 0], moved(hermitian(moved(state.covariance))) + noise)
        turn = np.exp(1j * phase_step * self.channel(state.mean, given_cfo).cfo)
        turns = np.repeat(turn.reshape(*mean.shape[:2], -1, 1), math.prod(self.shape[2:]), axis=2)
        mean[:, :, :gains] *= turns
        derivative = 1j * phase_step * mean[:, :, :gains] * self._offset_of_state

        def turned(rows: ComplexArray) -> ComplexArray:
            result = moved(rows)
            result[:, :, :gains] = turns * result[:, :, :gains] + derivative @ rows[:, :, gains:]
            return result

        return Gaussian(mean[..., 0], turned(hermitian(turned(state.covariance))) + noise)

    def update(
        self,
        prior: Gaussian,
        received: ComplexArray,
        symbols: ComplexArray,
        given_cfo: RealArray,
        linearisations: int,
        lock_guard: bool,
    ) -> Gaussian:
        """Condition on one symbol's samples (trial, rx, sample), taking `symbols` as certain.

            P' = (I + P G^H G / noise)^-1 P,    mean' = mean + P' G^H e / noise

        Each further linearisation is about the last result, and starts again from the prior. The
        lock guard tries the update first. If its residual is too strong, that power is the noise.
        """
        columns = regressors(symbols, self.signatures, self.basis)
        state = prior
        for _ in range(linearisations if self.offsets else 1):
            model = linearise(columns, *self._links(state.mean, given_cfo), self.membership)
            matrix, vector = self._normal_equations(model.jacobian, received - model.signal)
            vector = vector + transform(matrix, state.mean - prior.mean)  # e at the prior mean
            step = Conditioning(prior, Information(matrix, vector))
            noise = np.full((len(received), 1), self.noise_variance)
            if lock_guard:
                links = self._links(step.mean(1 / noise), given_cfo)
                signal = link_signals(columns, *links).sum(axis=2)
                residual = power(received - signal).mean(axis=(1, 2))[:, None]
                noise = np.where(residual > LOCK_THRESHOLD * noise, residual, noise)
            state = step.posterior(1 / noise)
            state.mean[..., self.gain_states :].imag = 0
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
        state = Conditioning(prior, Information(matrix, vector)).posterior(1 / noise[:, None])
        state.mean[..., self.gain_states :] = prior.mean[..., self.gain_states :]
        return state

    def pin_gains(self, state: Gaussian, true: Channel) -> Gaussian:
        """Make the gains certain: a genie's, projected on the basis and on the believed paths."""
        gains, told = self.gain_states, true.coefficients
        if true.signatures is None or not np.array_equal(true.signatures, self.signatures):
            told = (true.response().spectra @ np.linalg.pinv(self.signatures)).mT
        told = told @ project(true.basis, self.basis)
        mean, covariance = state.mean.copy(), np.zeros_like(state.covariance)
        mean[..., :gains] = told.reshape(len(mean), self.filters, gains)
        covariance[..., gains:, gains:] = state.covariance[..., gains:, gains:]
        return Gaussian(mean, covariance)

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
        channel = self.channel(mean, given_cfo)
        return channel.coefficients.reshape(*given_cfo.shape, -1), channel.cfo

    def _normal_equations(
        self, jacobian: ComplexArray, residual: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """G^H G and G^H e of each filter, from each antenna's G and e."""
        adjoint = jacobian.conj()
        matrix, vector = adjoint @ jacobian.mT, transform(adjoint, residual)
        return _join_antennas(matrix, vector) if self.antennas > 1 else (matrix, vector)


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


@dataclass
class BemTracker:
    """The `Filter` of one batch of frames: predict, detect, update on the decisions, detect."""

    ekf: BemFilter
    observation: Observation
    detector: Detector | None
    iterations: int = 1
    final_detection: bool = True
    linearisations: int = 1  # in the first START_SYMBOLS symbols
    lock_guard: bool = True
    pilots_first: bool = False

    def __post_init__(self) -> None:
        observation, told = self.observation, self.observation.revealed.cfo
        links = (*observation.received.shape[:3], observation.model.waveform.tx)
        self.given_cfo = np.zeros(links) if told is None else told
        self.first = first_known_symbol(observation)

    def from_prior(self, cfo_variance: float) -> Estimate:
        """Go both ways from the first symbol with pilots."""
        prior = self._told(self.ekf.start(len(self.given_cfo), cfo_variance), self.first)
        to_paths = self.ekf.modes.to_paths if self.ekf.modes else None
        return track(self, prior, self.observation, self.first, to_paths=to_paths)

    def from_training(self, acquired: Acquisition) -> Estimate:
        """Go on from the last training symbol."""
        ekf, (trials, count) = self.ekf, acquired.gains.shape[:2]
        self.given_cfo = np.broadcast_to(acquired.cfo[:, None, :, None], self.given_cfo.shape)
        cfo = self.given_cfo[:, :count]
        before, after = (
            Channel(gains.reshape(trials, count, *ekf.shape), ekf.basis, cfo, ekf.signatures)
            for gains in (acquired.predicted_gains, acquired.gains)
        )
        trained = [(before[:, k], after[:, k]) for k in range(count)]
        prior = self.predict(ekf.resume(acquired), count - 1, count)
        return track(self, prior, self.observation, count, trained=trained)

    def predict(self, state: Gaussian, source: int, target: int) -> Gaussian:
        given_cfo = self.given_cfo[:, min(source, target)]
        return self._told(self.ekf.predict(state, given_cfo, target - source), target)

    def update(self, prior: Gaussian, k: int) -> tuple[Gaussian, ComplexArray, RealArray | float]:
        """Detect and update in turn. Every update starts from `prior`, so samples count once."""
        ekf, observation, given_cfo = self.ekf, self.observation, self.given_cfo[:, k]
        received, known = observation.received[:, k], observation.symbols[:, k]
        detector = self.detector if observation.data[:, k].any() else None

        def detect(belief: Gaussian) -> ComplexArray:
            if detector is None:
                return known
            response = self.channel(belief, k).response()
            snapshot = Snapshot.of(observation, k, response, ekf.noise_variance)
            return detector.detect(snapshot).symbols

        # The first symbol has no prediction to detect by.
        state, unpredicted = prior, k == self.first and observation.revealed.gains is None
        if self.pilots_first and detector and observation.known[:, k].any():
            state = ekf.pilot_update(prior, received, known, observation.data[:, k], given_cfo)
            unpredicted = False
        linearisations = self.linearisations if abs(k - self.first) < START_SYMBOLS else 1
        for iteration in range(self.iterations if detector else 1):
            blind = unpredicted and iteration == 0
            symbols = known if blind else detect(state)
            state = ekf.update(prior, received, symbols, given_cfo, linearisations, self.lock_guard)
        if self.final_detection or blind:
            symbols = detect(state)
        # Only a decoder needs the error, to weigh the symbols by.
        return state, symbols, ekf.error_variance(state) if observation.model.chain else 0.0

    def channel(self, state: Gaussian, k: int) -> Channel:
        return self.ekf.channel(state.mean, self.given_cfo[:, k])

    def _told(self, prior: Gaussian, k: int) -> Gaussian:
        true = self.observation.revealed.gains
        return prior if true is None else self.ekf.pin_gains(prior, true[:, k])


def filter_bytes(model: Model, terms: int, tracks_cfo: bool, modes: Modes | None = None) -> int:
    """Of one trial's filters."""
    shapes = len(modes.powers) if modes else model.profile.paths
    filters, states = model.rx, model.waveform.tx * shapes * terms
    if tracks_cfo and model.oscillator.sharing == "shared":
        filters, states = 1, filters * states
    return COMPLEX_BYTES * filters * states * (12 * states + 4 * model.waveform.subcarriers)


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
    cfo_range: CfoRange = None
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
        return cfo_limit("training", model, self.cfo_range) if searches else None

    def bytes_per_trial(self, model: Model) -> int:
        size = filter_bytes(model, self.bem_size, not self.known_cfo, self._modes(model))
        if self.acquisition != "none":
            size += training_bytes(model, self.bem_size)
        return size + (batch_bytes(model, self.bem_size) if self.acquisition == "map" else 0)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        ekf, cfo_variance = self._filter(model)
        tracker = BemTracker(
            ekf,
            observation,
            detector,
            self.iterations,
            self.final_detection,
            self.linearisations,
            self.lock_guard,
            bool(self.pilots_first),
        )
        if self.acquisition == "none":
            return tracker.from_prior(cfo_variance)
        training = Training(observation, self._expansion(model))
        if self.acquisition == "em":
            return tracker.from_training(acquire(training, training.smoother, self.cfo_range))
        posterior = training.batch_posterior(self.bem, model.waveform.symbol_samples)
        return tracker.from_training(acquire(training, posterior, self.cfo_range))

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
