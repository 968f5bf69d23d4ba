"""The state that the uplink filters track, and how it moves from symbol to symbol.

Each receive antenna is a problem of its own. There, a source is the transmit antennas that arrive
with one offset: a user, in the paper. Its state is the real form of (taps, offset), where the taps
run over (tx, path) and hold the oscillator's phase at the symbol's start:

    taps' = memory exp(j phase_step offset) taps + noise,    offset' = drift_memory offset + noise

The offset's imaginary part has no variance. It stays zero, and only keeps the algebra regular.
"""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel, Response
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.filtering.real_form import (
    block_diagonal,
    complex_vector,
    diagonal_blocks,
    real_matrix,
    real_vector,
    sandwich,
)
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.inference.pilots import band_power, symbol_mean

TAPS, OFFSET = slice(0, -2), -2  # within a source's state
DEFAULT_CFO_RANGE = 0.5


def dimensions(model: Model) -> tuple[int, int]:
    """The sources at a receive antenna, and the complex taps of each."""
    waveform = model.waveform
    sources = offsets_per_antenna(model) or waveform.users
    return sources, waveform.tx // sources * model.profile.paths


class UplinkModel:
    """A belief about each source has the axes (trial, rx, source, state).

    A joint belief has (trial, rx, source * state).
    """

    def __init__(
        self,
        model: Model,
        cfo_range: float | None = None,
        drift_variance: float | None = None,
        *,
        as_published: bool = False,
    ) -> None:
        """The paper's filters take the accumulated phase as exact, and allow for no model error."""
        self.as_published = as_published
        waveform, oscillator = model.waveform, model.oscillator
        samples, fading = waveform.subcarriers, symbol_mean(model)
        self.model, self.signatures, self.basis = model, model.signatures, np.ones((1, samples))
        self.sources, self.taps = dimensions(model)
        self.tap_powers = model.path_powers.reshape(self.sources, self.taps)
        # The taps are means over a symbol; what the gains do within it counts as noise.
        missed = 0.0 if as_published else fading.residual
        self.noise_variance = model.noise_variance + missed * band_power(model)
        band = self.signatures[:, waveform.band]
        overlaps = band.conj() @ band.T / band.shape[1]
        self._overlaps = real_matrix(np.kron(np.eye(waveform.tx // self.sources), overlaps))
        self.cfo_range = self.drift_variance = 0.0
        if oscillator.sharing != "none":
            self.cfo_range = cfo_range or oscillator.max or DEFAULT_CFO_RANGE
            self.drift_variance = drift_variance or oscillator.drift_variance
        self.drift_memory = oscillator.drift_memory
        self._memory = fading.dynamics.transition.item()
        self._phase_step = oscillator.phase_step(waveform)
        innovation = max(0.0, fading.dynamics.noise.item()) * self.tap_powers
        self.process_covariance = _covariance(innovation, self.drift_variance)

    def true_prior(self, trials: int) -> Gaussian:
        """The delay profile's powers, and the variance of a uniform offset."""
        return self._zero_mean(trials, _covariance(self.tap_powers, self.cfo_range**2 / 3))

    def plain_prior(self, trials: int) -> Gaussian:
        """The paper's P = I, in units of each user's power."""
        powers = np.repeat(self.model.tx_powers, self.model.profile.paths)
        variances = 2 * powers.reshape(self.tap_powers.shape)
        return self._zero_mean(trials, _covariance(variances, float(self.cfo_range > 0)))

    def advance(self, mean: RealArray, step: int = 1) -> RealArray:
        """One symbol on, or back, for states (..., state)."""
        state = complex_vector(mean)
        return real_vector(state * self._factors(state, step))

    def transition(self, mean: RealArray, step: int = 1) -> RealArray:
        """The Jacobian of `advance`: (..., state, state)."""
        state = complex_vector(mean)
        factors = self._factors(state, step)
        jacobian = factors[..., None] * np.eye(self.taps + 1)
        if not self.as_published:
            jacobian[..., :-1, -1] = 1j * step * self._phase_step * (factors * state)[..., :-1]
        return real_matrix(jacobian)

    def predict_joint(self, belief: Gaussian, step: int = 1) -> Gaussian:
        mean = self.by_source(belief.mean)
        covariance = sandwich(self.transition(mean, step), belief.covariance)
        covariance = covariance + block_diagonal(self.process_covariance)
        return Gaussian(self.advance(mean, step).reshape(belief.mean.shape), covariance)

    def by_source(self, joint_mean: RealArray) -> RealArray:
        return joint_mean.reshape(*joint_mean.shape[:-1], self.sources, -1)

    def marginals(self, joint: Gaussian) -> Gaussian:
        return Gaussian(self.by_source(joint.mean), diagonal_blocks(joint.covariance, self.sources))

    def gains(self, mean: RealArray) -> ComplexArray:
        """(trial, rx, tx, path, term)"""
        taps = complex_vector(mean[..., TAPS])
        return taps.reshape(*mean.shape[:2], -1, self.model.profile.paths, 1)

    def of_links(self, of_sources: RealArray) -> RealArray:
        """(trial, rx, source) gives (trial, rx, tx)."""
        return np.repeat(of_sources, self.model.waveform.tx // self.sources, axis=-1)

    def response(self, mean: RealArray) -> Response:
        cfo = self.of_links(mean[..., OFFSET])
        return Channel(self.gains(mean), self.basis, cfo, self.signatures).response()

    def link_variances(self, belief: Gaussian) -> RealArray:
        """The variance of each link's frequency response, at most its power: (trial, rx, tx)."""
        # Errors in paths that lie close together are large, but cancel in the response.
        variances = (belief.covariance[..., TAPS, TAPS] * self._overlaps).sum(axis=-1)
        summed = variances.reshape(*variances.shape[:2], self.model.waveform.tx, -1).sum(axis=-1)
        return np.asarray(np.clip(summed, 0, self.model.tx_powers))

    def _factors(self, state: ComplexArray, step: int) -> ComplexArray:
        factors = np.empty_like(state)
        turn = np.exp(1j * step * self._phase_step * state[..., -1:].real)
        factors[..., :-1] = turn * (self._memory if step > 0 else np.conj(self._memory))
        factors[..., -1] = self.drift_memory
        return factors

    def _zero_mean(self, trials: int, covariance: RealArray) -> Gaussian:
        tiled = np.tile(covariance, (trials, self.model.rx, 1, 1, 1))
        return Gaussian(np.zeros(tiled.shape[:-1]), tiled)


def independent(belief: Gaussian) -> Gaussian:
    """The joint belief of uncorrelated sources."""
    mean = belief.mean.reshape(*belief.mean.shape[:-2], -1)
    return Gaussian(mean, block_diagonal(belief.covariance))


def _covariance(tap_variances: RealArray, offset_variance: float) -> RealArray:
    diagonal = np.pad(np.repeat(tap_variances / 2, 2, axis=-1), ((0, 0), (0, 2)))
    diagonal[:, OFFSET] = offset_variance
    return np.asarray(diagonal[..., None] * np.eye(diagonal.shape[-1]))
