"""An extended Kalman filter that keeps the offsets apart from the gains.

The offsets nu are real and Gaussian. Given them, an antenna's coefficients are Gaussian too:

    c | nu  ~  CN(mean + slope (nu - cfo), covariance)

This is the joint filter in other coordinates. It keeps the antennas separate even when they share
an offset, and where each has a single constant offset they also share one covariance. Coefficients
are in the order (tx, mode, term), and term 0 is a gain's mean over the symbol.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel, Response
from ofdmsim.filtering.hermitian import gram, invert, mirror
from ofdmsim.filtering.kalman import Gaussian, Information, condition, predict
from ofdmsim.inference.expansion import Expansion
from ofdmsim.inference.measurement import regressors
from ofdmsim.inference.modes import Modes
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers


@dataclass(frozen=True)
class Belief:
    """An axis marked ? has length 1 when the antennas share it."""

    mean: ComplexArray  # (trial, rx, coefficient)
    slope: ComplexArray  # (trial, rx, coefficient, offset)
    covariance: ComplexArray  # (trial, rx?, coefficient, coefficient)
    precision: ComplexArray  # its inverse; only the upper triangle is kept up
    cfo: RealArray  # (trial, rx?, offset)
    cfo_covariance: RealArray  # (trial, rx?, offset, offset)

    def __getitem__(self, trials: Array | slice) -> "Belief":
        return Belief(*(part[trials] for part in vars(self).values()))

    def __setitem__(self, trials: Array | slice, other: "Belief") -> None:
        for name, part in vars(self).items():
            part[trials] = getattr(other, name)


class SoftFilter:
    def __init__(self, model: Model, expansion: Expansion, modes: Modes) -> None:
        waveform, dynamics = model.waveform, expansion.dynamics
        self.model, self.basis, self.signatures = model, expansion.basis, modes.signatures
        missed = expansion.residual + modes.residual
        self.noise_variance = model.noise_variance + missed * model.signal_power
        self.ici = max(0.0, 1 - dynamics.stationary[0, 0]) * model.signal_power
        self._shape = (model.rx, waveform.tx, len(modes.powers), len(self.basis))
        self._membership = model.oscillator.membership(waveform)
        self._members = np.repeat(self._membership, len(modes.powers) * len(self.basis), axis=0)
        self._one_offset = self._membership.shape[1] <= 1
        self._phase_step = model.oscillator.phase_step(waveform)
        self._phase_slope = 2j * np.pi * np.arange(waveform.subcarriers) / waveform.subcarriers
        powers = np.diag(np.outer(model.tx_powers, modes.powers).ravel())
        self._stationary = np.kron(powers, dynamics.stationary).astype(complex)
        self._process = np.kron(powers, dynamics.noise)
        self._transition = np.kron(np.eye(len(powers)), dynamics.transition).astype(complex)

    def start(self, cfo: RealArray, cfo_variance: float) -> Belief:
        (trials, _, offsets), rx, size = cfo.shape, self.model.rx, len(self._stationary)
        shared = self._one_offset and not self.model.oscillator.drift_variance
        return Belief(
            np.zeros((trials, rx, size), complex),
            np.zeros((trials, rx, size, offsets), complex),
            np.tile(self._stationary, (trials, 1 if shared else rx, 1, 1)),
            np.tile(invert(self._stationary), (trials, 1 if shared else rx, 1, 1)),
            cfo,
            np.tile(cfo_variance * np.eye(offsets), (*cfo.shape[:2], 1, 1)),
        )

    def coefficients(self, belief: Belief) -> ComplexArray:
        """(trial, rx, tx, mode, term)"""
        return belief.mean.reshape(-1, *self._shape)

    def link_cfo(self, belief: Belief) -> RealArray:
        """(trial, rx, tx)"""
        return np.asarray(belief.cfo @ self._membership.T + np.zeros(self._shape[:2]))

    def response(self, belief: Belief) -> Response:
        coefficients, cfo = self.coefficients(belief), self.link_cfo(belief)
        return Channel(coefficients, self.basis, cfo, self.signatures).response()

    def uncertainty(self, belief: Belief) -> RealArray:
        """The power that the gains' errors add to an occupied subcarrier, for each trial."""
        total = np.einsum("trii->t", belief.covariance).real / belief.covariance.shape[1]
        return np.asarray(total / self.model.waveform.users)

    def predict(self, belief: Belief) -> Belief:
        stepped = predict(Gaussian(belief.mean, belief.covariance), self._transition, self._process)
        mean, covariance, slope = stepped.mean, stepped.covariance, self._transition @ belief.slope
        if self._phase_step and self._members.size:
            turn = np.exp(1j * self._phase_step * belief.cfo @ self._members.T)[..., None]
            mean = mean * turn[..., 0]
            slope = turn * slope + 1j * self._phase_step * mean[..., None] * self._members
            if not self._one_offset:
                covariance = turn * covariance * hermitian(turn)
        memory, drift = self.model.oscillator.drift_memory, self.model.oscillator.drift_variance
        before = belief.cfo_covariance
        after = memory**2 * before + drift * np.eye(before.shape[-1])
        if drift:  # the slope now refers to the new offsets, which leave the old ones in doubt
            back = memory * before @ np.linalg.inv(after)
            covariance = covariance + slope @ (before - memory * back @ before) @ hermitian(slope)
            slope = slope @ back
        elif memory:
            slope = slope / memory
        return Belief(mean, slope, covariance, invert(covariance), memory * belief.cfo, after)

    def glance(self, prior: Belief, observation: Observation, k: int) -> tuple[Belief, RealArray]:
        """What symbol k's pilots alone say, with ICI as noise: new means, and their uncertainty.

        Pilots see only term 0, so the solve is small. The covariance is left as it was.
        """
        waveform, (rx, _, _, terms) = self.model.waveform, self._shape
        trials, size = len(prior.mean), waveform.subcarriers
        pilots = observation.symbols[:, k] * ~observation.data[:, k].any(axis=1, keepdims=True)
        places = np.flatnonzero(pilots.any(axis=(0, 1)))
        columns = pilots[:, None, :, None, places] * self.signatures[:, places]
        cfo, noise = self.link_cfo(prior), np.full((trials, 1, 1), self.noise_variance + self.ici)
        of_user = cfo.reshape(trials, rx, waveform.users, -1).mean(axis=-1)
        spectra = to_subcarriers(observation.received[:, k, :, None] * cfo_ramp(-of_user, size))
        users = np.maximum(observation.owner[:, places], 0)
        seen = np.swapaxes(spectra[np.arange(trials)[:, None], :, users, places], 1, 2)
        if not self._one_offset:
            leftover = cfo_ramp(cfo - of_user[..., waveform.user_of_tx], size).mean(axis=-1)
            columns = columns * leftover[..., None, None]
            apart = np.sinc(cfo[..., None] - cfo[..., None, :])
            noise = noise + self.model.signal_power * (1 - apart**2).mean(axis=(2, 3))[..., None]
        columns = columns.reshape(*columns.shape[:2], len(self._stationary) // terms, len(places))

        adjoint = columns.conj() / noise[..., None]
        matrix = adjoint @ np.swapaxes(columns, -1, -2)
        innovation = transform(adjoint, seen) - transform(matrix, prior.mean[..., ::terms])
        across = prior.covariance[..., ::terms, :]
        system = np.eye(matrix.shape[-1]) + across[..., ::terms] @ matrix
        gain = hermitian(np.linalg.solve(system, across))
        learnt = np.einsum("trij,trji->t", gain @ matrix, across).real / gain.shape[1]
        uncertainty = np.maximum(self.uncertainty(prior) - learnt / waveform.users, 0)
        return replace(prior, mean=prior.mean + transform(gain, innovation)), uncertainty

    def update(
        self,
        prior: Belief,
        about: Belief,
        received: ComplexArray,
        sent: ComplexArray,
        noise: RealArray,
    ) -> tuple[Belief, RealArray]:
        """Condition on a symbol's samples, linearised at `about`; also the residual's power."""
        trials, rx, size = received.shape
        columns = regressors(sent, self.signatures, self.basis)[:, None]
        if self._members.size:
            cfo = self.link_cfo(about)
            received = received * cfo_ramp(-cfo[..., 0], size)
            if not self._one_offset:
                columns = columns * cfo_ramp(cfo - cfo[..., :1], size)[..., None, :]
        columns = columns.reshape(*columns.shape[:2], -1, size)

        # Row 0 becomes the innovation, and the others the signal's total derivatives in nu.
        offsets = self._members.shape[1]
        own = about.mean[:, :, None] * self._members.T
        stack = [prior.mean[:, :, None], np.swapaxes(prior.slope, 2, 3), own]
        signals = np.concatenate(stack, axis=2) @ columns
        rows = signals[:, :, : 1 + offsets]
        direct = signals[:, :, 1 + offsets :] * self._phase_slope
        shift = ((prior.cfo - about.cfo)[..., None] * direct).sum(axis=2)
        rows[:, :, 0] = received - rows[:, :, 0] - shift
        rows[:, :, 1:] += direct

        weight = 1 / noise[:, None, None, None]
        precision = prior.precision + gram(columns) * weight
        covariance = mirror(invert(precision))
        explained = covariance @ ((columns @ hermitian(rows)).conj() * weight)
        left = rows - np.swapaxes(explained, 2, 3) @ columns  # what no gains could account for
        mean, slope = prior.mean + explained[..., 0], prior.slope - explained[..., 1:]
        residual, nu = left[:, :, 0], Gaussian(prior.cfo, prior.cfo_covariance)
        if offsets:
            products = 2 * weight * (rows[:, :, 1:].conj() @ np.swapaxes(left, 2, 3)).real
            if prior.cfo.shape[1] < rx:
                products = products.sum(axis=1, keepdims=True)
            nu = condition(nu, Information(products[..., 1:], products[..., 0]))
            step = nu.mean - prior.cfo
            mean = mean + transform(slope, step)
            residual = residual - (step[..., None] * left[:, :, 1:]).sum(axis=2)
        belief = Belief(mean, slope, covariance, precision, nu.mean.copy(), nu.covariance.copy())
        return belief, power(residual).reshape(trials, -1).mean(axis=1)
