"""The extended Kalman filter of `soft_ekf`, which keeps the offsets apart from the gains.

The offsets nu are real and Gaussian. Given them, an antenna's coefficients are Gaussian too:

    c | nu  ~  CN(mean + jacobian (nu - cfo), covariance)

This is the joint filter in other coordinates. It keeps the antennas separate even when they share
an offset, and where each has a single constant offset they also share one covariance. Coefficients
are in the order (tx, mode, term), and term 0 is a gain's mean over the symbol. In shapes, an axis
marked ? has length 1 when the antennas share it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ofdmsim.channel.model import Channel, Model
from ofdmsim.link.ofdm import cfo_ramp, derotate, sum_tones, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.filtering import Gaussian, Information, condition, predict
from ofdmsim.numerics.linear_algebra import gram, invert, mirror
from ofdmsim.receiver.bem import Expansion, band_power, regressors
from ofdmsim.receiver.detectors.soft_output import user_tuning
from ofdmsim.receiver.pilots import Modes, pilot_information, pilot_regressors, symbol_mean
from ofdmsim.receiver.records import Observation

_TINY = 1e-200
_LINEAR_PHASE = 0.5  # radians
_VARIANCE_SHARE = 0.05  # of the gains' variance, which stands in for their size in a fade
_ALARM = 5.0  # the lock detector's threshold, in nats


@dataclass(frozen=True)
class Belief:
    mean: ComplexArray  # (trial, rx, coefficient)
    jacobian: ComplexArray  # (trial, rx, coefficient, offset): d mean / d cfo
    covariance: ComplexArray  # (trial, rx?, coefficient, coefficient)
    precision: ComplexArray  # its inverse; only the upper triangle is valid
    cfo: RealArray  # (trial, rx?, offset)
    cfo_covariance: RealArray  # (trial, rx?, offset, offset)

    def __getitem__(self, trials: Array | slice) -> "Belief":
        return Belief(*(part[trials] for part in vars(self).values()))

    def __setitem__(self, trials: Array | slice, other: "Belief") -> None:
        for name, part in vars(self).items():
            part[trials] = getattr(other, name)


@dataclass(frozen=True)
class WeightedMeasurement:
    """A symbol's gradient and Fisher information, for regressors G from `sent` and residual e.

    gradient = G^H (weight e) - correction,    information = G^H diag(precision) G
    """

    received: ComplexArray  # (trial, rx, sample)
    owner: IntArray  # (trial, subcarrier)
    sent: ComplexArray  # (trial, tx, subcarrier): the pilots, and the soft symbols m
    precision: RealArray  # (trial, subcarrier): the share of a pilot's information, over s
    weight: RealArray  # (trial, subcarrier): the gradient's scale, over s
    correction: ComplexArray | None = None  # (trial, rx, tx, subcarrier): weight H V, on term 0
    phase_weight: RealArray | None = None  # more weight for the phase error in e


@dataclass(frozen=True)
class Uncertainty:
    """The power that the errors of the gains and offsets add to each subcarrier."""

    total: RealArray  # (trial, subcarrier)
    leaked: RealArray  # (trial,): the part of it that comes from other subcarriers
    mean: RealArray  # (trial,): over the occupied subcarriers

    def __getitem__(self, trials: Array) -> "Uncertainty":
        return Uncertainty(self.total[trials], self.leaked[trials], self.mean[trials])


class Update(NamedTuple):
    belief: Belief
    residual: RealArray  # (trial, subcarrier): its power, after the update
    freedom: RealArray  # (trial,): the degrees of freedom that the fit has taken


class SoftFilter:
    """The model's matrices, and the filter's steps on a `Belief`."""

    def __init__(
        self, model: Model, expansion: Expansion, modes: Modes, reads_ici: bool = True
    ) -> None:
        waveform, dynamics, self._reads_ici = model.waveform, expansion.dynamics, reads_ici
        self.model, self.basis, self.signatures = model, expansion.basis, modes.signatures
        missed = expansion.residual + modes.residual
        self.noise_variance = model.noise_variance + missed * band_power(model)
        self.ici = max(0.0, 1 - dynamics.stationary[0, 0].real) * band_power(model)
        self.powers = np.outer(model.tx_powers, modes.powers).ravel()
        self.user_gains = waveform.user_tx * len(modes.powers)
        self._shape = (model.rx, waveform.tx, len(modes.powers), len(self.basis))
        self._membership = model.oscillator.membership(waveform)
        self._members = np.repeat(self._membership, len(modes.powers) * len(self.basis), axis=0)
        self.one_offset = self._membership.shape[1] <= 1
        self._phase_step = model.oscillator.phase_step(waveform)
        powers, links = np.diag(self.powers), np.eye(len(self.powers))
        self._stationary = np.kron(powers, dynamics.stationary).astype(complex)
        self._given_means = np.kron(links, dynamics.stationary[:, :1] / dynamics.stationary[0, 0])
        onwards = (np.kron(links, dynamics.transition) + 0j, np.kron(powers, dynamics.noise))
        # Reversing time conjugates the fading's correlation, and flips the odd polynomials.
        flips = np.tile((-1.0) ** np.arange(len(self.basis)), len(links))
        self._dynamics = {1: onwards, -1: tuple(np.outer(flips, flips) * m.conj() for m in onwards)}
        self._twice = 2 - np.eye(len(self._stationary), dtype=complex)
        # Each pair of modes' product, in real parts, and where each tx's pairs lie in a covariance.
        pairs = self.signatures[:, None].conj() * self.signatures
        self._pairs = np.stack([pairs.real, pairs.imag], axis=2).reshape(-1, waveform.subcarriers)
        self._gains_of_tx = np.arange(len(self.powers)).reshape(waveform.tx, -1)

    def start(self, cfo: RealArray, cfo_variance: RealArray) -> Belief:
        """The gains' prior, with offsets and their variances (trial, rx or 1, offset)."""
        (trials, _, offsets), rx, size = cfo.shape, self.model.rx, len(self._stationary)
        shared = self.one_offset and not self.model.oscillator.drift_variance
        return Belief(
            np.zeros((trials, rx, size), complex),
            np.zeros((trials, rx, size, offsets), complex),
            np.tile(self._stationary, (trials, 1 if shared else rx, 1, 1)),
            np.tile(invert(self._stationary), (trials, 1 if shared else rx, 1, 1)),
            cfo,
            cfo_variance[..., None] * np.eye(offsets),
        )

    def restart(self, belief: Belief, means: Gaussian) -> Belief:
        """Keep the offsets, and restart the gains from a Gaussian over their term 0."""
        given_means, terms = self._given_means, len(self.basis)
        learnt = self._stationary[::terms, ::terms] - means.covariance
        covariance = self._stationary - given_means @ learnt @ hermitian(given_means)
        return replace(
            belief,
            mean=transform(given_means, means.mean),
            jacobian=np.zeros_like(belief.jacobian),
            covariance=covariance,
            precision=invert(covariance),
        )

    def link_cfo(self, belief: Belief) -> RealArray:
        """(trial, rx, tx)"""
        return np.asarray(belief.cfo @ self._membership.T + np.zeros(self._shape[:2]))

    def channel(self, belief: Belief) -> Channel:
        coefficients = belief.mean.reshape(-1, *self._shape)
        return Channel(coefficients, self.basis, self.link_cfo(belief), self.signatures)

    def uncertainty(self, belief: Belief, owner: IntArray) -> Uncertainty:
        terms, trace = len(self.basis), belief.covariance.trace(axis1=2, axis2=3).real
        return self._uncertainty(belief, belief.covariance[..., ::terms, ::terms], trace, owner)

    def _uncertainty(
        self, belief: Belief, of_means: ComplexArray, trace: RealArray, owner: IntArray
    ) -> Uncertainty:
        """`of_means` is the covariance of term 0, and `trace` (trial, rx?) that of all terms.

        It varies over the band: far from its pilots, a user's channel is known less well.
        """
        (trials, copies), users, own = trace.shape, self.model.waveform.users, self._gains_of_tx
        blocks = np.ascontiguousarray(of_means[..., own[:, :, None], own[:, None]]).view(float)
        blocks = blocks.reshape(trials, copies, users, -1, len(self._pairs)).sum(axis=(1, 3))
        direct = blocks.reshape(trials * users, -1) @ self._pairs
        if users > 1:
            direct = direct.reshape(trials, users, -1)
            direct = np.take_along_axis(direct, np.maximum(owner, 0)[:, None], 1)[:, 0]
        leaked = (trace - of_means.trace(axis1=2, axis2=3).real).sum(axis=1) / copies
        if belief.cfo.size:
            gains = belief.mean.reshape(trials, -1)
            variance = belief.cfo_covariance.trace(axis1=2, axis2=3).sum(axis=1)
            share = np.pi**2 / (3 * belief.cfo[0].size * belief.mean.shape[1])
            leaked += share * variance * np.vecdot(gains, gains).real
        leaked = np.maximum(leaked, 0) / users
        total = np.maximum(direct, 0) / copies + leaked[:, None]
        mean = np.vecdot(total, owner >= 0) / (users * self.model.waveform.user_subcarriers)
        return Uncertainty(total, leaked, mean)

    def turn(self, belief: Belief, direction: int) -> ComplexArray:
        """The rotation that the offsets give each coefficient over one symbol, on or back."""
        return np.asarray(np.exp(1j * direction * self._phase_step * belief.cfo @ self._members.T))

    def predict(self, belief: Belief, direction: int = 1) -> Belief:
        """One symbol on, or with a `direction` of -1, one back."""
        transition, process = self._dynamics[direction]
        stepped = predict(Gaussian(belief.mean, belief.covariance), transition, process)
        mean, covariance = stepped.mean, stepped.covariance
        jacobian, before = transition @ belief.jacobian, belief.cfo_covariance
        if self._phase_step and self._members.size:
            turn, step = self.turn(belief, direction)[..., None], direction * self._phase_step
            mean = mean * turn[..., 0]
            jacobian = turn * jacobian + 1j * step * mean[..., None] * self._members
            if not self.one_offset:
                covariance = turn * covariance * hermitian(turn)
            mean, jacobian, covariance = self._bounded(mean, jacobian, covariance, before)
        memory, drift = self.model.oscillator.drift_memory, self.model.oscillator.drift_variance
        memory = memory if direction > 0 else 1.0  # undoing a decay would magnify errors
        after = memory**2 * before + drift * np.eye(before.shape[-1])
        if drift:  # condition on the new offsets; the old ones' variance moves to the gains
            back = memory * before @ np.linalg.inv(after)
            forgotten = before - memory * back @ before
            covariance = covariance + jacobian @ forgotten @ hermitian(jacobian)
            jacobian = jacobian @ back
        elif memory:
            jacobian = jacobian / memory
        return Belief(mean, jacobian, covariance, invert(covariance), memory * belief.cfo, after)

    def _bounded(
        self, mean: ComplexArray, jacobian: ComplexArray, covariance: ComplexArray, of_cfo: Array
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The Jacobian holds only for small phase errors. Any further variance counts as fading."""
        phase_variance = np.vecdot(jacobian, jacobian @ of_cfo).real.sum(axis=(1, 2))
        variance = covariance.trace(axis1=2, axis2=3).real.sum(axis=1) / covariance.shape[1]
        size = np.vecdot(mean, mean).real.sum(axis=1) + _VARIANCE_SHARE * self.model.rx * variance
        excess = np.maximum(phase_variance / (_LINEAR_PHASE**2 * size), 1)[:, None, None, None]
        if excess.max() == 1:
            return mean, jacobian, covariance
        kept = np.exp(-(excess - 1) * _LINEAR_PHASE**2 / 2)
        covariance = kept**2 * covariance + (1 - kept**2) * self._stationary
        return kept[..., 0] * mean, kept / np.sqrt(excess) * jacobian, covariance

    def read_pilots(
        self, belief: Belief, observation: Observation, k: int, noise: RealArray
    ) -> Information | None:
        """The information of symbol k's pilots, if any, on the gains' means; ICI is noise."""
        waveform, received = self.model.waveform, observation.received[:, k]
        trials, _, size = received.shape
        pilots = observation.symbols[:, k] * ~observation.data[:, k].any(axis=1, keepdims=True)
        places = np.flatnonzero(pilots.any(axis=(0, 1)))
        if not len(places):
            return None
        sent = pilots[:, None][..., places]
        noise = (noise + self.ici)[:, None, None]
        if self.one_offset:
            seen = to_subcarriers(derotate(received, belief.cfo.sum(axis=-1)))[..., places]
        else:
            tuning = user_tuning(cfo := self.link_cfo(belief), waveform)
            spectra = to_subcarriers(received[:, :, None] * cfo_ramp(-tuning, size))
            users = np.maximum(observation.owner[:, places], 0)
            seen = np.swapaxes(spectra[np.arange(trials)[:, None], :, users, places], 1, 2)
            leftover = cfo_ramp(cfo - tuning[..., waveform.user_of_tx], size).mean(axis=-1)
            sent = sent * leftover[..., None]
            overlap = np.sinc(cfo[..., None] - cfo[..., None, :])
            noise = noise + band_power(self.model) * (1 - overlap**2).mean(axis=(2, 3))[..., None]
        columns = pilot_regressors(sent, self.signatures[:, places])
        return pilot_information(columns, seen, noise[..., None])

    def pilot_update(
        self, prior: Belief, pilots: Information, owner: IntArray
    ) -> tuple[Belief, Uncertainty]:
        """New means, and their uncertainty, from pilots that see only term 0.

        The solve is small, and the covariance is left as it was.
        """
        terms = len(self.basis)
        innovation = pilots.about(prior.mean[..., ::terms]).vector
        across = prior.covariance[..., ::terms, :]
        system = np.eye(len(self.powers)) + across[..., ::terms] @ pilots.matrix
        gain = hermitian(np.linalg.solve(system, across))
        learnt = np.vecdot(hermitian(across), gain @ pilots.matrix).sum(axis=-1)
        trace = (prior.covariance.trace(axis1=2, axis2=3) - learnt).real
        updated = replace(prior, mean=prior.mean + transform(gain, innovation))
        return updated, self._uncertainty(updated, gain[..., ::terms, :], trace, owner)

    def update(self, prior: Belief, about: Belief, measurement: WeightedMeasurement) -> Update:
        """Condition on a symbol's gradient and Fisher information, both taken at `about`."""
        trials, rx, _ = measurement.received.shape
        offsets, terms = self._members.shape[1], len(self.basis)
        received, columns, direct = self._linearise(about, measurement)
        stack = [about.mean[:, :, None], (about.mean - prior.mean)[:, :, None]]
        stack.append(np.swapaxes(prior.jacobian, 2, 3))
        signals = _times(np.concatenate(stack, axis=2), columns)
        error = received - signals[:, :, 0]
        # Row 0 is the innovation of a linear measurement with that gradient and information. The
        # others are the signal's total derivatives in nu.
        rows = signals[:, :, 1:]
        scaled_error = _working_residual(measurement, signals[:, :, 0], error)
        rows[:, :, 0] += scaled_error
        rows[:, :, 0] += ((about.cfo - prior.cfo)[..., None] * direct).sum(axis=2)
        rows[:, :, 1:] += direct

        # The gains, given the offsets: an update in information form.
        weights = measurement.precision[:, None, None].astype(complex)  # mixed products are slow
        information = gram(columns * np.sqrt(weights.real).astype(complex))
        precision = prior.precision + information
        covariance = mirror(invert(precision))
        weighted = (rows * weights).conj()
        matched = _times(weighted, np.swapaxes(columns, 2, 3)).conj()
        correction = np.zeros((trials, rx, len(self.powers)), complex)
        if measurement.correction is not None:
            by_link = measurement.correction.reshape(trials, -1, rows.shape[-1])
            correction = (by_link @ hermitian(self.signatures)).reshape(trials, rx, -1)
            matched[:, :, 0, ::terms] -= correction
        explained = _times(matched, np.swapaxes(covariance, 2, 3))
        unexplained = rows - _times(explained, columns)  # by any gains
        mean = prior.mean + explained[:, :, 0]
        jacobian = prior.jacobian - np.swapaxes(explained[:, :, 1:], 2, 3)
        residual = unexplained[:, :, 0] - scaled_error + error

        # The offsets, from what the gains cannot explain. The gains then follow their step.
        nu = Gaussian(prior.cfo, prior.cfo_covariance)
        if offsets:
            products = 2 * (weighted[:, :, 1:] @ np.swapaxes(unexplained, 2, 3)).real
            of_means = hermitian(prior.jacobian[:, :, ::terms])
            products[..., 0] -= 2 * transform(of_means, correction).real
            if prior.cfo.shape[1] < rx:
                products = products.sum(axis=1, keepdims=True)
            nu = condition(nu, Information(products[..., 1:], products[..., 0]))
            step = nu.mean - prior.cfo
            mean = mean + transform(jacobian, step)
            residual = residual - (step[..., None] * unexplained[:, :, 1:]).sum(axis=2)
        # The fit's degrees of freedom, tr(P J), from J's upper triangle.
        absorbed = np.vecdot(covariance * self._twice, information).real.sum(axis=(1, 2))
        belief = Belief(mean, jacobian, covariance, precision, nu.mean.copy(), nu.covariance.copy())
        return Update(belief, power(residual).sum(axis=1) / rx, absorbed / covariance.shape[1])

    def _linearise(
        self, about: Belief, measurement: WeightedMeasurement
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The received subcarriers, and their derivatives in the coefficients and in the offsets.

        These are (trial, rx, subcarrier), (trial, rx?, coefficient, subcarrier) and (trial, rx,
        offset, subcarrier). Subcarriers differ in weight, so the time domain does not serve. Each
        is demodulated with its owner's offset undone.
        """
        received, sent, waveform = measurement.received, measurement.sent, self.model.waveform
        (trials, rx, size), gains, cfo = received.shape, about.mean, self.link_cfo(about)
        offsets, ramp = self._membership.shape[1], 2j * np.pi * np.arange(size) / size
        if self.one_offset:
            columns = _common_columns(sent, self.signatures, self.basis)
            if not self._reads_ici:
                columns[:, np.arange(columns.shape[1]) % len(self.basis) > 0] = 0
                ramp = np.full(size, ramp.mean())
            in_offsets = np.empty((trials, rx, 0, size), complex)
            if offsets:
                in_offsets = to_subcarriers(to_samples(gains @ columns) * ramp)[:, :, None]
            return to_subcarriers(derotate(received, cfo[..., 0])), columns[:, None], in_offsets

        columns = regressors(sent, self.signatures, self.basis)[:, None]
        columns = columns * cfo_ramp(cfo, size)[..., None, :]
        signals = (gains.reshape(trials, rx, waveform.tx, 1, -1) @ columns)[..., 0, :]
        parts = [received[:, :, None], (self._membership.T @ signals) * ramp]
        samples = np.concatenate([*parts, columns.reshape(trials, rx, -1, size)], axis=2)
        spectra, undo = np.empty_like(samples), cfo_ramp(-user_tuning(cfo, waveform), size)
        for user in range(waveform.users):
            own = (np.maximum(measurement.owner, 0) == user)[:, None, None]
            np.copyto(spectra, to_subcarriers(samples * undo[:, :, user, None]), where=own)
        return spectra[:, :, 0], spectra[:, :, 1 + offsets :], spectra[:, :, 1 : 1 + offsets]


def _common_columns(sent: ComplexArray, signatures: ComplexArray, basis: RealArray) -> ComplexArray:
    """(trial, coefficient, subcarrier) for links with one offset. Term 0 needs no transform."""
    (trials, tx, size), terms = sent.shape, len(basis)
    columns = np.empty((trials, tx, len(signatures), terms, size), complex)
    columns[..., 0, :] = delayed = sent[:, :, None] * signatures
    if terms > 1:
        varying = (sum_tones(delayed)[..., None, :] * (basis[1:] / size + 0j)).reshape(-1, size)
        columns[..., 1:, :] = np.fft.fft(varying, out=varying).reshape(*delayed.shape[:3], -1, size)
    return columns.reshape(trials, -1, size)


def _working_residual(
    measurement: WeightedMeasurement, signal: ComplexArray, error: ComplexArray
) -> ComplexArray:
    """Each element's gradient over its Fisher information, as in reweighted least squares."""
    scale = (measurement.weight / np.maximum(measurement.precision, _TINY))[:, None]
    scaled: ComplexArray = scale * error
    if measurement.phase_weight is not None:
        phase = (signal.conj() * error).imag.sum(axis=1) * measurement.phase_weight
        phase /= np.maximum(power(signal).sum(axis=1) * measurement.precision, _TINY)
        scaled += 1j * phase[:, None] * signal
    return scaled


def _times(rows: ComplexArray, matrices: ComplexArray) -> ComplexArray:
    """(trial, rx, row, n) times (trial, rx?, n, m), as one product where antennas share it."""
    products = rows.reshape(*matrices.shape[:2], -1, rows.shape[-1]) @ matrices
    return products.reshape(*rows.shape[:3], -1)


@dataclass(frozen=True)
class LockDetector:
    """A second, small filter on the pilots alone, which detects cycle slips.

    QAM data fit a channel that is rotated by 90 degrees as well as the true one, and they outnumber
    the pilots. So a tracker that slips a cycle in a fade would stay there. The pilot filter cannot
    slip. Both predict each symbol's pilots, and a CUSUM test on their log-likelihood ratio restarts
    the tracker from the pilot filter.
    """

    gains: Gaussian  # (trial, rx, tx * mode): the means over a symbol
    cusum: RealArray  # (trial, user): of its log-likelihood less the tracker's

    @classmethod
    def start(cls, ekf: SoftFilter, trials: int) -> "LockDetector":
        mean = np.zeros((trials, ekf.model.rx, len(ekf.powers)), complex)
        stationary = np.diag(ekf.powers) * symbol_mean(ekf.model).dynamics.stationary.item()
        covariance = np.tile(stationary.astype(complex), (trials, 1, 1, 1))
        return cls(Gaussian(mean, covariance), np.zeros((trials, ekf.model.waveform.users)))

    def predict(self, ekf: SoftFilter, belief: Belief, direction: int) -> "LockDetector":
        """One symbol on or back, turned by the tracker's offsets."""
        dynamics, turn = symbol_mean(ekf.model).dynamics, ekf.turn(belief, direction)
        memory = dynamics.transition.item()
        memory = memory if direction > 0 else memory.conjugate()
        turn = memory * turn[..., :: len(ekf.basis)]
        both = abs(memory) ** 2 if ekf.one_offset else turn[..., None] * hermitian(turn[..., None])
        covariance = both * self.gains.covariance
        covariance = covariance + np.diag(ekf.powers) * dynamics.noise.item()
        return LockDetector(Gaussian(self.gains.mean * turn, covariance), self.cusum)

    def test(self, tracked: ComplexArray, pilots: Information) -> tuple["LockDetector", BoolArray]:
        """Compare predictions, then learn from the pilots. Also gives the trials that are lost."""
        residual, gap = pilots.about(self.gains.mean), tracked - self.gains.mean
        # The ratio allows for the pilot filter's own uncertainty, so its usual errors do not count.
        gains = condition(self.gains, residual)
        weighted = transform(pilots.matrix, gap)
        unusual = gap - transform(gains.covariance, weighted)
        worse = unusual.conj() * (weighted - 2 * residual.vector)
        by_user = worse.real.reshape(*gap.shape[:2], self.cusum.shape[1], -1).sum(axis=(1, 3))
        cusum = np.maximum(self.cusum + by_user, 0)
        lost = (cusum > _ALARM).any(axis=1)
        return LockDetector(gains, cusum * ~lost[:, None]), lost
