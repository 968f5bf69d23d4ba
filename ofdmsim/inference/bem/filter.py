"""The extended Kalman filter over basis coefficients and offsets, one step at a time.

Receive antennas couple only through a shared offset. So a trial has one filter for all antennas
in that case, and one filter for each antenna otherwise. A filter's state is its coefficients in
the order (rx, tx, path, term), then its offsets. As in the papers the offsets are carried as
complex numbers; their imaginary part is dropped after each update.
"""

import numpy as np
import scipy

from ofdmsim.arrays import Array, BoolArray, ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel, Response
from ofdmsim.filtering.autoregression import Autoregression
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.bem.acquisition import Acquisition
from ofdmsim.inference.expansion import Expansion
from ofdmsim.inference.measurement import LOCK_THRESHOLD, linearise, link_signals, regressors
from ofdmsim.inference.modes import Modes
from ofdmsim.inference.pilots import band_power, ici_power
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers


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
