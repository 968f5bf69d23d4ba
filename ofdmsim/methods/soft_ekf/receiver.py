"""TODO"""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.link.ofdm import Constellation, cfo_ramp
from ofdmsim.methods.soft_ekf.filter import (
    Belief,
    LockDetector,
    SoftFilter,
    Uncertainty,
    UpdateResult,
    WeightedMeasurement,
    read_symbol_pilots,
)
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
)
from ofdmsim.receiver.bem import (
    LOCK_THRESHOLD,
    Expansion,
    band_power,
    require_terms_fit,
    symbol_expansion,
)
from ofdmsim.receiver.cfo_correction import MOST_SYMBOLS, offsets_from_known, pilots_by_symbol
from ofdmsim.receiver.detectors.soft_output import user_tuning
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.offset_search import CfoRange, cfo_limit, offsets_per_antenna
from ofdmsim.receiver.pilots import Modes, ici_power, leading_modes, require_known_symbols
from ofdmsim.receiver.records import (
    Decisions,
    Detector,
    Estimate,
    Observation,
    Snapshot,
)
from ofdmsim.receiver.tracking import History, walk

# ---- The Fisher information that a data symbol holds on its channel, as a share of a pilot's.
#
# With m = E[x | y] and noise s, the gradient of a resource element's log-likelihood is g = (y m* - h
# E|x|^2) / s. Its mean square is the information. An uncertain symbol still measures |h|, through its
# power, but not the phase. The filter's covariance is circular, so it may claim only the lesser of
# the two.


_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -15.0, 45.0, 0.2
_TOLERABLE_ERRORS = 0.05  # from this symbol error rate on, hard decisions count for nothing
_SPARE_BITS = (0.5, 2.0)  # log2 of a list's length less the posterior's entropy: too few, enough
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Shares:
    """Each is 1 for a pilot, and 0 for a symbol that holds no information."""

    information: RealArray  # about the phase, over |m|^2 / s
    score: RealArray  # the gradient's weight, which keeps a step consistent with that information
    hard: RealArray  # the weight of a hard decision, which is biased unless errors are rare


def shares_at(
    constellation: Constellation, snr: RealArray, streams: int = 1, candidates: float = np.inf
) -> Shares:
    """`candidates` is how many vectors of `streams` symbols the detector's moments rest on."""
    if constellation.bits == 1 and streams > 1:  # other streams fill the axis that BPSK leaves free
        constellation, snr, candidates = Constellation(2), 2 * snr, candidates**2
    table = _table(constellation, streams, candidates)
    place = (10 * np.log10(snr + 1e-30) - _LOWEST_DB) / _STEP_DB + 0.5
    return Shares(*table.take(place.astype(int), axis=1, mode="clip"))


@cache
def _table(constellation: Constellation, streams: int, candidates: float) -> RealArray:
    """The fields of `Shares` along the SNR. The constellation's two axes are independent."""
    noise = 10 ** (-np.arange(_LOWEST_DB, _HIGHEST_DB, _STEP_DB) / 10)
    a, b = (_Axis(levels, noise) for levels in constellation.levels)
    pilot = 2 * (a.mean_square + b.mean_square) / noise
    # The mean square of 2 Im(y m*) / s, in which E[y m] has been expanded for each axis.
    phase = a.mean_square * b.y_square + b.mean_square * a.y_square - 2 * a.cross * b.cross
    phase = 4 * phase / noise**2
    gain = a.gain_information + b.gain_information
    least = np.minimum(phase, gain)
    information, score = np.minimum(least / pilot, 1), 2 * least / (phase + gain)
    hard = np.maximum(1 - (a.errors + b.errors) / _TOLERABLE_ERRORS, 0)
    # The quadrature is not exact, and a share just below 1 would matter at a high SNR.
    soft = np.where(a.errors < 1e-9, 1.0, np.array([information, score]) * (score > _NEGLIGIBLE))
    if candidates < len(constellation.points) ** streams:
        # A posterior that is cut short leans towards a hard decision, and inherits its bias.
        spare = np.log2(candidates) - streams * (a.entropy + b.entropy)
        soft *= np.maximum(np.interp(spare, _SPARE_BITS, (0, 1)), hard)
    return np.vstack([soft, hard])


class _Axis:
    """Expectations on one axis, y = level + noise, for each of several complex noise powers."""

    def __init__(self, levels: RealArray, noise: RealArray) -> None:
        nodes = np.linspace(-6, 6, 49)
        weights = scipy.special.softmax(-(nodes**2) / 2)
        s = noise[:, None, None]
        received = levels[:, None] + np.sqrt(s / 2) * nodes  # (noise, level sent, node)
        probabilities = scipy.special.softmax(
            -power(received[..., None] - levels) / s[..., None], axis=-1
        )
        mean, square = probabilities @ levels, probabilities @ levels**2

        def expected(values: RealArray) -> RealArray:
            return np.asarray((values @ weights).mean(axis=1))

        self.mean_square, self.y_square = expected(mean**2), expected(received**2)
        self.cross = expected(received * mean)
        self.gain_information = expected((2 * (received * mean - square) / s) ** 2)
        self.entropy = expected(scipy.special.entr(probabilities).sum(axis=-1)) / np.log(2)
        half_gap = np.ptp(levels[:2]) / 2
        self.errors = (1 - 1 / len(levels)) * scipy.special.erfc(half_gap / np.sqrt(noise))


# ---- The weight of each detected resource element as a measurement of the channel.
#
# The detector took the channel's error variance v for noise. An element that holds the share a of a
# pilot's Fisher information (`symbol_information`) then measures the channel as if its noise s were
# (s + v) / a - v: a certain symbol is a pilot, and an unknown one drops out. The shares follow from
# the channel alone. Were they to follow from the sample too, they would favour the samples that agree
# with the estimate, and so bias it.


@dataclass(frozen=True)
class DetectedSymbol:
    """Powers are means over the receive antennas."""

    snapshot: Snapshot
    data: BoolArray  # (trial, subcarrier)
    mean: ComplexArray  # (trial, tx, subcarrier)
    gram: ComplexArray  # (trial, stream, stream, subcarrier): H^H H of the data
    correction: ComplexArray | None  # (trial, rx, tx, subcarrier): H Cov(x), if that is known
    channel_error: RealArray  # (trial, subcarrier): the power that the channel's error adds
    symbol_error: RealArray  # (trial, subcarrier): the power that the symbols' variance adds
    residual_ici: RealArray  # (trial,): the ICI that soft cancellation leaves
    worst_ici: RealArray  # (trial,): the same, if nothing were known of the data

    def __getitem__(self, trials: Array) -> "DetectedSymbol":
        return replace(self, **{k: v[trials] for k, v in vars(self).items() if v is not None})


def detected_symbol(
    snapshot: Snapshot, decisions: Decisions, uncertainty: Uncertainty, one_offset: bool
) -> DetectedSymbol:
    """`snapshot` is what the decisions were made from, and `uncertainty` that of its channel."""
    waveform, response, data = snapshot.waveform, snapshot.response, snapshot.data
    trials, rx, _, _, size = response.spectra.shape
    by_user = (trials, rx, waveform.users, waveform.user_tx, size)
    direct = response.spectra[:, :, :, 0] * data[:, None]
    leaking = power(response.spectra[:, :, :, 1:]).sum(axis=(1, 3)) / rx
    leaking = leaking + uncertainty.leaked[:, None, None] / waveform.user_tx
    leftover: ComplexArray | None = None
    if not one_offset:
        tuning = user_tuning(response.cfo, waveform)
        crosstalk = 1 - np.sinc(response.cfo[..., None] - tuning[:, :, None]) ** 2
        leaking = leaking + (power(direct) * crosstalk.mean(axis=-1, keepdims=True)).mean(axis=1)
        leftover = cfo_ramp(response.cfo - tuning[..., waveform.user_of_tx], size)
        leftover = leftover.mean(axis=-1, keepdims=True)
        direct = direct * leftover
    own = direct.reshape(by_user).sum(axis=2) if waveform.users > 1 else direct
    gram = (own.conj()[:, :, :, None] * own[:, :, None]).sum(axis=1)

    variance = np.zeros(data.shape) if decisions.variance is None else decisions.variance
    covariance: Array | None = decisions.covariance
    if covariance is None and decisions.variance is not None and waveform.user_tx == 1:
        covariance = variance.sum(axis=1)[:, None, None]
    correction, symbol_error = None, np.zeros((trials, size))
    if covariance is not None and decisions.mean is not None:
        from ofdmsim.receiver.gradient_kernels import soft_correction

        correction, symbol_error = soft_correction(own, covariance)
        if waveform.users > 1:
            correction = np.tile(correction, (1, 1, waveform.users, 1)) * data[:, None]
        correction = correction if leftover is None else correction * leftover.conj()
    return DetectedSymbol(
        snapshot,
        np.asarray(data.any(axis=1)),
        decisions.symbols if decisions.mean is None else decisions.mean,
        gram,
        correction,
        uncertainty.total,
        symbol_error,
        (leaking * variance).sum(axis=(1, 2)) / size,
        (leaking * data).sum(axis=(1, 2)) / size,
    )


@dataclass(frozen=True)
class Weighting:
    """A measurement, with what is needed to judge its residuals."""

    measurement: WeightedMeasurement
    share: RealArray  # (trial, subcarrier): of a pilot's information
    reliability: RealArray  # (trial, subcarrier): 1 if no decision error is in the residual


def weigh(
    detected: DetectedSymbol, noise: RealArray, excess: RealArray, candidates: float
) -> Weighting:
    """`excess` (trial,) is noise that wrong decisions have been seen to add.

    `candidates` is the length of the list from which the detector took its moments.
    """
    snapshot, data, correction = detected.snapshot, detected.data, detected.correction
    base = (noise + detected.residual_ici + excess)[:, None]
    total = base + detected.channel_error
    waveform, snr = snapshot.waveform, _effective_snr(detected, total)
    shares = shares_at(waveform.constellation, snr, waveform.user_tx, candidates)
    share = score = reliability = np.where(data, shares.hard, 1.0)
    phase = None
    if correction is not None:
        share, score = np.where(data, [shares.information, shares.score], 1.0)
        if waveform.user_tx == 1:  # only the amplitude's gradient is scaled down
            phase = (share > 0) * (1 - score)
    # However wrong the decisions are, a pilot is as good as if they had been left as noise.
    ceiling = np.where(data.any(axis=1), noise + detected.worst_ici, np.inf)[:, None]
    variance = base + detected.channel_error * (1 - share + detected.symbol_error / total)
    variance = np.where(data, variance, np.minimum(base, ceiling)) + _crosstalk(snapshot)
    weight = score / variance
    correction = None if correction is None else correction * weight[:, None, None]
    phase_weight = None if phase is None else phase / variance
    measurement = WeightedMeasurement(
        snapshot.received,
        snapshot.owner,
        detected.mean,
        share / variance,
        weight,
        correction,
        phase_weight,
    )
    return Weighting(measurement, share, reliability)


def pilots_alone(detected: DetectedSymbol, noise: RealArray) -> WeightedMeasurement:
    """The known subcarriers, with the data left as noise."""
    snapshot = detected.snapshot
    weight = ~detected.data / ((noise + detected.worst_ici)[:, None] + _crosstalk(snapshot))
    return WeightedMeasurement(snapshot.received, snapshot.owner, snapshot.symbols, weight, weight)


def _crosstalk(snapshot: Snapshot) -> RealArray | float:
    """An empty subcarrier measures the ICI beside it, unless another user sends there."""
    return 0.0 if snapshot.crosstalk is None else snapshot.crosstalk


def _effective_snr(detected: DetectedSymbol, noise: RealArray) -> RealArray:
    """The SNR at which a lone symbol would be as easy to detect: (trial, subcarrier).

    It has a stream's share of the capacity, but no more than the weakest stream has by itself.
    """
    trials, streams, _, size = detected.gram.shape
    alone = detected.gram.reshape(trials, -1, size)[:, :: streams + 1].real
    if streams == 1:
        return np.asarray(alone[:, 0] / noise)
    sent = alone > 0
    weakest = np.where(sent, alone, alone.max(axis=1, keepdims=True)).min(axis=1) / noise
    left, pivot = detected.gram, alone[:, 0] + noise
    volume = pivot / noise
    for _ in range(1, streams):  # det(I + gram / noise), by elimination
        left = left[:, 1:, 1:] - left[:, 1:, :1] * (left[:, :1, 1:] * (1 / pivot)[:, None, None])
        pivot = np.maximum(left[:, 0, 0].real, 0) + noise
        volume *= pivot / noise
    return np.asarray(np.minimum(volume ** (1 / np.maximum(sent.sum(axis=1), 1)) - 1, weakest))


# ---- What precedes tracking: CFO acquisition, and a lead-in over the next symbols' pilots.


_ENOUGH_ENERGY = 3000.0  # of the pilots, over the noise; it leaves room for a deep fade
_PILOTS_PER_GAIN = 4
_FEWEST_SYMBOLS, _LONGEST_LEAD_IN = 4, 16
_STEADY, _STEADY_SYMBOLS = 0.9, 24  # a correlation, and the most symbols searched for its sake
_VARIANCE_MARGIN = 2.0  # on the search's variance: the filter meets the same pilots again
_MULTIUSER_ERROR = 0.03  # the least error of an offset that was sought among others
_TOLERABLE_DRIFT = 1e-4  # in variance, over the symbols searched


def acquire(ekf: SoftFilter, observation: Observation, limit: float) -> Belief:
    """The belief before any symbol: the gains' prior, and offsets sought within the limit."""
    model, oscillator = ekf.model, ekf.model.oscillator
    if oscillator.sharing == "none":
        nothing = np.zeros((len(observation.owner), 1, 0))
        return ekf.start(nothing, nothing)
    symbols = _symbols_to_search(ekf, observation)
    found = offsets_from_known(observation, symbols, limit)
    # Over a few symbols, the Doppler shifts of a few modes do not average to zero.
    variance = _VARIANCE_MARGIN * found.variance + model.fading.doppler**2 / (4 * ekf.user_gains)
    variance += _MULTIUSER_ERROR**2 * (found.cfo.shape[-1] > 1)
    span = np.ptp(symbols) + 1
    variance += oscillator.drift_variance * span
    variance += ((1 - oscillator.drift_memory**span) * found.cfo) ** 2
    return ekf.start(found.cfo, np.minimum(variance, limit**2 / 3))


def lead_in(ekf: SoftFilter, observation: Observation) -> range:
    """The symbols whose pilots must help those of the first one, which are too few alone."""
    first = ekf.model.waveform.first_pilot_symbol
    pilots = pilots_by_symbol(observation)[first:][: _LONGEST_LEAD_IN + 1]
    coherent = np.cumprod(abs(symbol_covariance(ekf.model.fading, len(pilots))[0]) > 0.5)
    gathered = np.minimum(np.cumsum(pilots * coherent), _PILOTS_PER_GAIN * ekf.user_gains)
    return range(first + 1, first + 1 + int(gathered.argmax()))


def _symbols_to_search(ekf: SoftFilter, observation: Observation) -> IntArray:
    model, oscillator = ekf.model, ekf.model.oscillator
    pilots = pilots_by_symbol(observation)
    symbols = np.flatnonzero(pilots)[:MOST_SYMBOLS]
    several = offsets_per_antenna(model) > 1
    noise = ekf.noise_variance + ekf.ici + several * model.signal_power
    snr = model.tx_powers.min() * model.waveform.user_tx / noise
    needed = max(_ENOUGH_ENERGY / snr, _PILOTS_PER_GAIN * ekf.user_gains)
    count = np.searchsorted(np.cumsum(pilots[symbols]), needed) + 1
    # Within the coherence time the offset's error dominates, so all those symbols are searched.
    coherent = abs(symbol_covariance(model.fading, _STEADY_SYMBOLS)[0]) > _STEADY
    count = max(count, np.sum(symbols - symbols[0] < np.cumprod(coherent).sum()))
    wander = oscillator.drift_variance + (1 - oscillator.drift_memory) ** 2
    count = min(count, np.sum(wander * (symbols - symbols[0]) <= _TOLERABLE_DRIFT))
    return symbols[: max(count, 2 if model.waveform.training_symbols >= 2 else _FEWEST_SYMBOLS)]


# ---- The loop of `soft_ekf`: predict, update on the pilots, then detect and update in turn.


_START_SYMBOLS, _START_LINEARISATIONS = 3, 3
_SETTLED = 0.5  # of the noise: a round that moves the soft symbols less than this is the last
_WORTH_A_ROUND = 0.04  # of the noise: the channel's error that better decisions might remove
_NOISE_SIGNIFICANCE = 1e-4  # the chance that the noise is above the bound that the residuals give
_LEAST_NOISE = 1e-4  # of the stated noise


@dataclass(frozen=True)
class TrackerState:
    belief: Belief
    lock: LockDetector
    residuals: RealArray  # (trial, 2): their energy so far, and their degrees of freedom


class SoftTracker:
    def __init__(
        self, ekf: SoftFilter, observation: Observation, detector: Detector | None, rounds: int
    ) -> None:
        self.ekf, self.observation, self.detector, self.rounds = ekf, observation, detector, rounds
        self.candidates: float = getattr(detector, "survivors", np.inf)
        self.first = ekf.model.waveform.first_pilot_symbol
        self.decided = observation.symbols.astype(np.complex64)
        self.error_variance = np.empty(observation.received.shape[:2])

    def track(self, start: Belief, to_paths: ComplexArray) -> Estimate:
        """Go from the first pilots to the frame's end, and from them back to its start."""
        ekf, (trials, symbols, rx, _) = self.ekf, self.observation.received.shape
        history = History((trials, symbols, rx, ekf.model.waveform.tx), ekf.basis, ekf.signatures)
        prior = TrackerState(
            self._after_lead_in(start), LockDetector.start(ekf, trials), np.zeros((trials, 2))
        )
        history.record(
            walk(prior, self._predict, self._update, range(symbols), self.first),
            lambda state, _: (ekf.coefficients(state.belief), ekf.link_cfo(state.belief)),
        )
        return replace(history.estimate(self.decided, to_paths), error_variance=self.error_variance)

    def _after_lead_in(self, belief: Belief) -> Belief:
        """Filter backwards over the next symbols' pilots, so that the first does not start cold."""
        ekf, symbols = self.ekf, lead_in(self.ekf, self.observation)
        noise = np.full(len(belief.mean), ekf.noise_variance)

        def update(prior: Belief, k: int) -> Belief:
            pilots = read_symbol_pilots(ekf, prior, self.observation, k, noise)
            if pilots is None:
                return prior
            about, uncertainty = ekf.pilot_update(prior, pilots, self.observation.owner)
            detected = self._undetected(k, about, uncertainty, noise)
            return ekf.update(prior, about, pilots_alone(detected, noise)).belief

        if not symbols:
            return belief
        steps = walk(belief, lambda b, *_: ekf.predict(b, -1), update, symbols, symbols[-1])
        *_, (_, _, nearest) = steps
        return ekf.predict(nearest, -1)

    def _predict(self, state: TrackerState, source: int, target: int) -> TrackerState:
        lock = state.lock.predict(self.ekf, state.belief, target - source)
        return TrackerState(self.ekf.predict(state.belief, target - source), lock, state.residuals)

    def _update(self, state: TrackerState, k: int) -> TrackerState:
        ekf, observation, prior, lock = self.ekf, self.observation, state.belief, state.lock
        noise = self._noise(state.residuals)
        pilots = read_symbol_pilots(ekf, prior, observation, k, noise)
        if pilots is None:
            about, uncertainty = prior, ekf.uncertainty(prior, observation.owner)
        else:
            lock, lost = lock.test(prior.mean[..., :: len(ekf.basis)], pilots)
            if lost.any():
                prior = prior[np.arange(len(lost))]  # a copy
                prior[lost] = ekf.restart(prior[lost], state.lock.gains[lost])
            about, uncertainty = ekf.pilot_update(prior, pilots, observation.owner)

        if observation.data[:, k].any() and self.detector:
            belief, residuals = self._decide(prior, about, uncertainty, noise, k, self.detector)
        else:
            starting = abs(k - self.first) < _START_SYMBOLS and prior.cfo.size
            for _ in range(_START_LINEARISATIONS if starting else 1):
                detected = self._undetected(k, about, uncertainty, noise)
                about, residuals, _ = self._learn(prior, about, detected, noise)
                uncertainty = ekf.uncertainty(about, observation.owner)
            belief = about
            self.error_variance[:, k] = uncertainty.mean
        self.error_variance[:, k] += ekf.noise_variance - ekf.model.noise_variance
        return TrackerState(belief, lock, state.residuals + residuals)

    def _decide(
        self,
        prior: Belief,
        about: Belief,
        uncertainty: Uncertainty,
        noise: RealArray,
        k: int,
        detector: Detector,
    ) -> tuple[Belief, RealArray]:
        """Update and detect in turn, each trial until its own soft symbols settle."""
        ekf, trials = self.ekf, np.arange(len(noise))
        error = uncertainty.mean
        snapshot = Snapshot.of(self.observation, k, ekf.response(about), noise + error)
        decisions = detector.detect(replace(snapshot, provisional=True))
        belief, residuals = None, np.empty((len(noise), 2))
        for _ in range(self.rounds):
            detected = detected_symbol(snapshot, decisions, uncertainty, ekf.one_offset)
            about, residuals[trials], lost_share = self._learn(prior, about, detected, noise)
            uncertainty = ekf.uncertainty(about, snapshot.owner)
            error, used = uncertainty.mean, decisions
            snapshot = replace(
                snapshot, response=ekf.response(about), noise_variance=noise + error, earlier=used
            )
            decisions = detector.detect(snapshot)
            self.decided[trials, k] = _likeliest_bits(snapshot, decisions)
            self.error_variance[trials, k] = error
            if belief is None:
                belief = about
            else:
                belief[trials] = about
            active = lost_share * error > _WORTH_A_ROUND * noise
            if active.any():
                active &= _moving(snapshot, used, decisions)
            if not active.any():
                break
            trials, noise = trials[active], noise[active]
            prior, about, uncertainty = prior[active], about[active], uncertainty[active]
            snapshot, decisions = snapshot[active], decisions[active]
        assert belief is not None
        return belief, residuals

    def _learn(
        self, prior: Belief, about: Belief, detected: DetectedSymbol, noise: RealArray
    ) -> tuple[Belief, RealArray, RealArray]:
        """The new belief, its reliable residuals, and the share of a pilot's information lost.

        A residual far above what is expected shows wrong decisions, and counts as noise.
        """
        weighting = weigh(detected, noise, np.zeros(len(noise)), self.candidates)
        fit = self.ekf.update(prior, about, weighting.measurement)
        misfit = np.vecdot(weighting.measurement.precision, fit.residual)
        misfit /= np.maximum(weighting.share.sum(axis=1), 1)
        if (wrong := misfit > LOCK_THRESHOLD).any():
            excess = (misfit - 1) * (noise + detected.residual_ici)
            inflated = weigh(
                detected[wrong], noise[wrong], excess[wrong], self.candidates
            ).measurement
            fit.belief[wrong] = self.ekf.update(prior[wrong], about[wrong], inflated).belief
        occupied = detected.snapshot.owner >= 0
        kept = np.vecdot(weighting.measurement.precision, occupied) / occupied[0].sum() * noise
        residuals = _reliable_residuals(weighting, fit) * self.ekf.model.rx
        return fit.belief, residuals, 1 - kept / np.maximum(misfit, 1)

    def _undetected(
        self, k: int, about: Belief, uncertainty: Uncertainty, noise: RealArray
    ) -> DetectedSymbol:
        """Symbol k with its pilots alone, before any data are decided."""
        snapshot = Snapshot.of(self.observation, k, self.ekf.response(about), noise)
        return detected_symbol(
            snapshot, Decisions(snapshot.symbols), uncertainty, self.ekf.one_offset
        )

    def _noise(self, residuals: RealArray) -> RealArray:
        """The stated noise, unless the residuals so far prove that there is less: (trial,)."""
        energy, freedom = residuals.T
        bound = energy / scipy.special.gammaincinv(np.maximum(freedom, 1), _NOISE_SIGNIFICANCE)
        stated = self.ekf.noise_variance
        return np.where(freedom >= 1, np.minimum(bound + _LEAST_NOISE * stated, stated), stated)


def _reliable_residuals(weighting: Weighting, fit: UpdateResult) -> RealArray:
    """At an average antenna, their energy and their degrees of freedom: (trial, 2)."""
    reliability = weighting.reliability * (weighting.measurement.owner >= 0)
    freedom = np.maximum(reliability.sum(axis=1) - fit.freedom, 0)
    return np.array([np.vecdot(reliability, fit.residual), freedom]).T


def _likeliest_bits(snapshot: Snapshot, decisions: Decisions) -> ComplexArray:
    """With one bit on an axis, the mean's sign errs less often than the likeliest vector does."""
    constellation = snapshot.waveform.constellation
    if decisions.mean is None or constellation.bits > 2 or snapshot.waveform.user_tx == 1:
        return decisions.symbols
    signs = np.copysign(constellation.levels[0][-1], decisions.mean.real).astype(complex)
    signs.imag = np.copysign(constellation.levels[1][-1], decisions.mean.imag)
    # A mean too faint to matter may have been left at 0.
    return np.where(snapshot.data & (decisions.mean != 0), signs, decisions.symbols)


def _moving(snapshot: Snapshot, before: Decisions, after: Decisions) -> BoolArray:
    """Whether another round would see soft symbols that differ enough to matter: (trial,)."""
    _, rx, _, _, size = snapshot.response.spectra.shape
    strengths = power(snapshot.response.spectra[:, :, :, 0]).sum(axis=1) / (rx * size)
    if (
        before.mean is None
        or after.mean is None
        or before.variance is None
        or after.variance is None
    ):
        moved, variance = power(after.symbols - before.symbols), 0.0
    else:
        moved = power(after.mean - before.mean) + before.variance - after.variance
        variance = (after.variance * strengths).sum(axis=(1, 2))
    return np.asarray(
        (moved * strengths).sum(axis=(1, 2)) > _SETTLED * (snapshot.noise_variance + variance)
    )


# ---- The project's own receiver: a Kalman tracker fed by soft decisions (docs/methods/soft_ekf.md).


_MAX_TERMS = 16
_MISSED_SHARE = 0.02  # of the noise: the basis may leave out this much, under 0.1 dB
_MODE_MARGIN = 5.0  # a mode is left out if the pilots would learn under a tenth of it
_LONGEST_MEMORY = 256  # symbols


class SoftEkf(Estimator):
    """Acquires the CFO, then tracks it with the channel's leading modes from soft decisions."""

    revision: ClassVar[int] = 3
    default_detector: ClassVar[str] = "soft_ic"

    bem_size: int | None = Field(None, ge=1, le=_MAX_TERMS)
    """Polynomial terms per mode; chosen from the Doppler and the noise if absent."""
    iterations: int = Field(8, ge=1, le=100)
    """The most rounds of update and detection on a symbol; one or two are usual."""
    cfo_range: CfoRange = None
    """The offsets are sought within plus or minus this: cfo.max if known, else 1."""

    def check(self, model: Model) -> None:
        require_known_symbols("soft_ekf", model)
        require_terms_fit(self.bem_size or 1, model.waveform.subcarriers)

    def cfo_reach(self, model: Model) -> float:
        return cfo_limit("soft_ekf", model, self.cfo_range)

    def bytes_per_trial(self, model: Model) -> int:
        size, filters = self._dimensions(model)
        return COMPLEX_BYTES * filters * size * (8 * size + 4 * model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, modes = observation.model, _modes(observation.model)
        ekf = SoftFilter(model, self._expansion(model), modes)
        start = acquire(ekf, observation, self.cfo_reach(model))
        return SoftTracker(ekf, observation, detector, self.iterations).track(start, modes.to_paths)

    def _expansion(self, model: Model) -> Expansion:
        most = min(model.waveform.subcarriers, _MAX_TERMS)
        # A slope that is too small to cause ICI still predicts the next symbol's channel.
        least = min(2 if model.fading.doppler else 1, most)
        for terms in [self.bem_size] if self.bem_size else range(least, most + 1):
            expansion = symbol_expansion(model, "poly", terms)
            if expansion.residual * band_power(model) < _MISSED_SHARE * model.noise_variance:
                break
        return expansion

    def _dimensions(self, model: Model) -> tuple[int, int]:
        """The coefficients of one antenna, and how many covariances a trial has."""
        terms, modes = len(self._expansion(model).basis), len(_modes(model).powers)
        several = offsets_per_antenna(model) > 1
        return model.waveform.tx * modes * terms, model.rx if several else 1


def _modes(model: Model) -> Modes:
    """The modes above the noise in one symbol, and weaker ones that slow fading reveals."""
    waveform, counts = model.waveform, model.waveform.pilot_counts[:_LONGEST_MEMORY]
    remembered = power(symbol_covariance(model.fading, len(counts))[0]).sum()
    pilots = max(1, counts.max(), remembered * counts.mean())
    gathered = _MODE_MARGIN * pilots / len(waveform.band)
    noise = min(model.noise_variance, (model.noise_variance + ici_power(model)) / gathered)
    return leading_modes(replace(model, noise_variance=noise))
