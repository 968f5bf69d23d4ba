"""`soft_ekf`: a Kalman tracker of the channel and the CFOs, fed by soft decisions.

The order, the steps' numbers and the symbols are those of docs/methods/soft_ekf.md: m and V are a
symbol's posterior mean and covariance, H its channel, and s the variance of noise and residual ICI.
The filter's algebra is in filter.py.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Channel, Model
from ofdmsim.link.ofdm import Constellation, cfo_ramp, derotate
from ofdmsim.methods.soft_ekf.filter import (
    Belief,
    LockDetector,
    SoftFilter,
    Uncertainty,
    WeightedMeasurement,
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
from ofdmsim.receiver.pilots import (
    Modes,
    ici_power,
    leading_modes,
    require_known_symbols,
    residual_power,
)
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot
from ofdmsim.receiver.tracking import track

_MAX_TERMS = 16


class SoftEkf(Estimator):
    """Acquires the CFO, then tracks it with the channel's leading modes from soft decisions."""

    revision: ClassVar[int] = 4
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
        terms, modes = len(_expansion(model, self.bem_size).basis), len(_modes(model).powers)
        size = model.waveform.tx * modes * terms
        covariances = model.rx if offsets_per_antenna(model) > 1 else 1
        return COMPLEX_BYTES * covariances * size * (8 * size + 4 * model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, modes = observation.model, _modes(observation.model)
        # Users on the same subcarriers get no decisions. Their pilots are alike, so the others' ICI
        # would pass for this one's.
        is_alone = bool(detector) or observation.crosstalk is None or not observation.data.any()
        ekf = SoftFilter(model, _expansion(model, self.bem_size), modes, reads_ici=is_alone)
        acquired = _acquire(ekf, observation, self.cfo_reach(model))
        noise = _noise_among_others(ekf, observation, acquired)
        tracker = _Tracker(ekf, observation, detector, self.iterations, noise)

        def from_symbol(first: int, start: Belief) -> Estimate:
            prior = _State(start, LockDetector.start(ekf, len(noise)), np.zeros((len(noise), 2)))
            return track(tracker, prior, observation, first, to_paths=modes.to_paths)

        led_in = _lead_in(ekf, observation, acquired, noise)
        forwards = from_symbol(model.waveform.first_pilot_symbol, led_in)
        if is_alone:
            return forwards
        last = int(np.flatnonzero(model.waveform.pilot_counts)[-1])
        return _surer(forwards, from_symbol(last, acquired))


def _surer(one: Estimate, other: Estimate) -> Estimate:
    """In each symbol, the channel with the smaller predicted error."""
    stays = np.less_equal(one.error_variance, other.error_variance)

    def chosen(owners: tuple[Any, Any], name: str) -> Array:
        a, b = (getattr(owner, name) for owner in owners)
        return np.asarray(np.where(np.expand_dims(stays, tuple(range(2, a.ndim))), a, b))

    of_channel = {
        name: chosen((one.channel, other.channel), name) for name in ("coefficients", "cfo")
    }
    rest = {name: chosen((one, other), name) for name in ("gains", "cfo", "error_variance")}
    return replace(one, channel=replace(one.channel, **of_channel), **rest)  # type: ignore[arg-type]


# ---- Steps 1 to 4, once per frame

_MODE_MARGIN = 5.0  # a mode is left out if the pilots would learn under a tenth of it
_LONGEST_MEMORY = 256  # symbols
_MISSED_SHARE = 0.02  # of the noise: the basis may leave out this much, under 0.1 dB
_ENOUGH_ENERGY = 3000.0  # of the pilots, over the noise; it leaves room for a deep fade
_PILOTS_PER_GAIN = 4
_FEWEST_SYMBOLS, _LONGEST_LEAD_IN = 4, 16
_STEADY, _STEADY_SYMBOLS = 0.9, 24  # a correlation, and the most symbols searched for its sake
_VARIANCE_MARGIN = 2.0  # on the search's variance: the filter meets the same pilots again
_MULTIUSER_ERROR = 0.03  # the least error of an offset that was sought among others
_TOLERABLE_DRIFT = 1e-4  # in variance, over the symbols searched


def _modes(model: Model) -> Modes:
    """Step 1: the modes above the noise in one symbol, and weaker ones that slow fading reveals."""
    waveform, counts = model.waveform, model.waveform.pilot_counts[:_LONGEST_MEMORY]
    remembered = power(symbol_covariance(model.fading, len(counts))[0]).sum()
    pilots = max(1, counts.max(), remembered * counts.mean())
    gathered = _MODE_MARGIN * pilots / len(waveform.band)
    noise = min(model.noise_variance, (model.noise_variance + ici_power(model)) / gathered)
    return leading_modes(replace(model, noise_variance=noise))


def _expansion(model: Model, bem_size: int | None) -> Expansion:
    """Step 2: the fewest polynomials that follow the fading, unless their number is given."""
    most = min(model.waveform.subcarriers, _MAX_TERMS)
    # A slope that is too small to cause ICI still predicts the next symbol's channel.
    least = min(2 if model.fading.doppler else 1, most)
    for terms in [bem_size] if bem_size else range(least, most + 1):
        expansion = symbol_expansion(model, "poly", terms)
        if expansion.residual * band_power(model) < _MISSED_SHARE * model.noise_variance:
            break
    return expansion


def _acquire(ekf: SoftFilter, observation: Observation, limit: float) -> Belief:
    """Step 3: the gains' prior, with the likeliest offsets within the limit."""
    model, oscillator = ekf.model, ekf.model.oscillator
    if oscillator.sharing == "none":
        nothing = np.zeros((len(observation.owner), 1, 0))
        return ekf.start(nothing, nothing)
    symbols = _symbols_to_search(ekf, observation)
    cfo, variance = offsets_from_known(observation, symbols, limit)
    # Over a few symbols, the Doppler shifts of a few modes do not average to zero.
    variance = _VARIANCE_MARGIN * variance + model.fading.doppler**2 / (4 * ekf.user_gains)
    variance += _MULTIUSER_ERROR**2 * (cfo.shape[-1] > 1)
    span = np.ptp(symbols) + 1
    variance += oscillator.drift_variance * span
    variance += ((1 - oscillator.drift_memory**span) * cfo) ** 2
    return ekf.start(cfo, np.minimum(variance, limit**2 / 3))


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


def _noise_among_others(ekf: SoftFilter, observation: Observation, belief: Belief) -> RealArray:
    """The stated noise (trial,), or what the pilots' residuals show where other senders leak in.

    Those hold the user's own ICI too, so this is an upper limit, which `_bounded_noise` lowers.
    """
    stated = np.full(len(belief.mean), ekf.noise_variance)
    if observation.crosstalk is None or not ekf.one_offset:
        return stated
    tuned = derotate(observation.received, belief.cfo.sum(axis=-1)[:, None])
    return np.asarray(np.maximum(stated, residual_power(replace(observation, received=tuned))))


def _lead_in(ekf: SoftFilter, observation: Observation, belief: Belief, noise: RealArray) -> Belief:
    """Step 4: if the first symbol's pilots are too few, filter back to it over the next ones'."""
    first = ekf.model.waveform.first_pilot_symbol
    counts = pilots_by_symbol(observation)[first:][: _LONGEST_LEAD_IN + 1]
    coherent = np.cumprod(abs(symbol_covariance(ekf.model.fading, len(counts))[0]) > 0.5)
    gathered = np.minimum(np.cumsum(counts * coherent), _PILOTS_PER_GAIN * ekf.user_gains)
    for k in range(first + int(gathered.argmax()), first, -1):
        if pilots := ekf.read_pilots(belief, observation, k, noise):
            about, uncertainty = ekf.pilot_update(belief, pilots, observation.owner)
            snapshot = Snapshot.of(observation, k, ekf.channel(about).response(), noise)
            symbol = _SoftSymbol.of(ekf, snapshot, Decisions(snapshot.symbols), uncertainty)
            belief = ekf.update(belief, about, symbol.pilots_alone(noise)).belief
        belief = ekf.predict(belief, -1)
    return belief


# ---- Steps 5 to 7, for each symbol

_START_SYMBOLS, _START_LINEARISATIONS = 3, 3
_SETTLED = 0.5  # of the noise: a round that moves the soft symbols less than this is the last
_WORTH_A_ROUND = 0.04  # of the noise: the channel's error that better decisions might remove
_NOISE_SIGNIFICANCE = 1e-4  # the chance that the noise is above the bound that the residuals give
_LEAST_NOISE = 1e-4  # of the stated noise


class _State(NamedTuple):
    belief: Belief
    lock: LockDetector
    residuals: RealArray  # (trial, 2): the reliable ones' energy so far, and degrees of freedom


@dataclass(frozen=True)
class _Tracker:
    """A `tracking.Filter`."""

    ekf: SoftFilter
    observation: Observation
    detector: Detector | None
    rounds: int
    noise: RealArray  # (trial,): the most that it may be

    def channel(self, state: _State, symbol: int) -> Channel:
        return self.ekf.channel(state.belief)

    def predict(self, state: _State, source: int, target: int) -> _State:
        lock = state.lock.predict(self.ekf, state.belief, target - source)
        return _State(self.ekf.predict(state.belief, target - source), lock, state.residuals)

    def update(self, state: _State, k: int, /) -> tuple[_State, ComplexArray, RealArray]:
        """Step 5: refine the prediction on the pilots. The result is only linearised `about`."""
        ekf, observation, prior, lock = self.ekf, self.observation, state.belief, state.lock
        noise = _bounded_noise(self.noise, state.residuals)
        if pilots := ekf.read_pilots(prior, observation, k, noise):
            lock, lost = lock.test(prior.mean[..., :: len(ekf.basis)], pilots)
            if lost.any() and self.detector:  # only decisions can slip a cycle
                prior = prior[np.arange(len(lost))]  # a copy
                prior[lost] = ekf.restart(prior[lost], state.lock.gains[lost])
            about, uncertainty = ekf.pilot_update(prior, pilots, observation.owner)
        else:
            about, uncertainty = prior, ekf.uncertainty(prior, observation.owner)

        if observation.data[:, k].any() and self.detector:
            about, residuals, decided, error = self._decide(prior, about, uncertainty, noise, k)
        else:
            starting = abs(k - ekf.model.waveform.first_pilot_symbol) < _START_SYMBOLS
            for _ in range(_START_LINEARISATIONS if starting and prior.cfo.size else 1):
                snapshot = Snapshot.of(observation, k, ekf.channel(about).response(), noise)
                symbol = _SoftSymbol.of(ekf, snapshot, Decisions(snapshot.symbols), uncertainty)
                about, residuals, _ = self._learn(prior, about, symbol, noise)
                uncertainty = ekf.uncertainty(about, observation.owner)
            decided, error = observation.symbols[:, k], uncertainty.mean
        unmodelled = ekf.noise_variance - ekf.model.noise_variance
        return _State(about, lock, state.residuals + residuals), decided, error + unmodelled

    def _decide(
        self, prior: Belief, about: Belief, uncertainty: Uncertainty, noise: RealArray, k: int
    ) -> tuple[Belief, RealArray, ComplexArray, RealArray]:
        """Steps 6 and 7: update and detect in turn, each trial until its soft symbols settle.

        Gives the belief, the reliable residuals, the decisions, and the channel's error power.
        """
        ekf, detector, trials = self.ekf, self.detector, np.arange(len(noise))
        assert detector is not None
        residuals, errors = np.empty((len(noise), 2)), np.empty(len(noise))
        decided = np.empty(self.observation.symbols[:, k].shape, complex)
        response = ekf.channel(about).response()
        snapshot = Snapshot.of(self.observation, k, response, noise + uncertainty.mean)
        decisions = detector.detect(replace(snapshot, provisional=True))
        for done in range(self.rounds):
            symbol = _SoftSymbol.of(ekf, snapshot, decisions, uncertainty)
            about, residuals[trials], lost_share = self._learn(prior, about, symbol, noise)
            if not done:
                belief = about
            else:
                belief[trials] = about
            uncertainty = ekf.uncertainty(about, snapshot.owner)
            response, error, used = ekf.channel(about).response(), uncertainty.mean, decisions
            snapshot = replace(
                snapshot, response=response, noise_variance=noise + error, earlier=used
            )
            decisions = detector.detect(snapshot)
            decided[trials], errors[trials] = _likeliest_bits(snapshot, decisions), error
            active = lost_share * error > _WORTH_A_ROUND * noise
            if active.any():
                active &= _moving(snapshot, used, decisions)
            if not active.any():
                break
            trials, noise = trials[active], noise[active]
            prior, about, uncertainty = prior[active], about[active], uncertainty[active]
            snapshot, decisions = snapshot[active], decisions[active]
        return belief, residuals, decided, errors

    def _learn(
        self, prior: Belief, about: Belief, symbol: "_SoftSymbol", noise: RealArray
    ) -> tuple[Belief, RealArray, RealArray]:
        """The new belief, its reliable residuals, and the share of a pilot's information lost.

        A residual far above what is expected shows wrong decisions, and counts as noise.
        """
        candidates = getattr(self.detector, "survivors", np.inf)
        measurement, share, reliability = symbol.weigh(noise, 0.0, candidates)
        belief, residual, taken = self.ekf.update(prior, about, measurement)
        misfit = np.vecdot(measurement.precision, residual) / np.maximum(share.sum(axis=1), 1)
        if (wrong := misfit > LOCK_THRESHOLD).any():
            excess = (misfit - 1) * (noise + symbol.residual_ici)
            inflated, *_ = symbol[wrong].weigh(noise[wrong], excess[wrong], candidates)
            belief[wrong] = self.ekf.update(prior[wrong], about[wrong], inflated).belief
        occupied = measurement.owner >= 0
        reliability = reliability * occupied
        freedom = np.maximum(reliability.sum(axis=1) - taken, 0)
        residuals = np.array([np.vecdot(reliability, residual), freedom]).T * self.ekf.model.rx
        kept = np.vecdot(measurement.precision, occupied) / occupied[0].sum() * noise
        return belief, residuals, 1 - kept / np.maximum(misfit, 1)


def _bounded_noise(stated: RealArray, residuals: RealArray) -> RealArray:
    """The stated noise, unless the residuals so far prove that there is less: (trial,)."""
    energy, freedom = residuals.T
    bound = energy / scipy.special.gammaincinv(np.maximum(freedom, 1), _NOISE_SIGNIFICANCE)
    return np.where(freedom >= 1, np.minimum(bound + _LEAST_NOISE * stated, stated), stated)


def _likeliest_bits(snapshot: Snapshot, decisions: Decisions) -> ComplexArray:
    """With one bit on an axis, the mean's sign errs less often than the likeliest vector does."""
    constellation = snapshot.waveform.constellation
    if decisions.mean is None or constellation.bits > 2 or snapshot.waveform.user_tx == 1:
        return decisions.symbols
    signs = np.copysign(constellation.levels[0][-1], decisions.mean.real).astype(complex)
    signs.imag = np.copysign(constellation.levels[1][-1], decisions.mean.imag)
    # A mean too faint to matter may have been left at 0.
    return np.where(snapshot.data & (decisions.mean != 0), signs, decisions.symbols)


def _moving(snapshot: Snapshot, old: Decisions, new: Decisions) -> BoolArray:
    """Whether another round would see soft symbols that differ enough to matter: (trial,)."""
    _, rx, _, _, size = snapshot.response.spectra.shape
    strengths = power(snapshot.response.spectra[:, :, :, 0]).sum(axis=1) / (rx * size)
    noise = snapshot.noise_variance
    if old.mean is None or new.mean is None or old.variance is None or new.variance is None:
        moved = power(new.symbols - old.symbols)
    else:
        moved = power(new.mean - old.mean) + old.variance - new.variance
        noise = noise + (new.variance * strengths).sum(axis=(1, 2))
    return np.asarray((moved * strengths).sum(axis=(1, 2)) > _SETTLED * noise)


# ---- Updating on soft decisions, by the gradient g = (e m^H - H V) / s

_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -15.0, 45.0, 0.2
_TOLERABLE_ERRORS = 0.05  # from this symbol error rate on, hard decisions count for nothing
_SPARE_BITS = (0.5, 2.0)  # log2 of a list's length less the posterior's entropy: too few, enough
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class _SoftSymbol:
    """A detected OFDM symbol. Powers are means over the receive antennas."""

    snapshot: Snapshot
    data: BoolArray  # (trial, subcarrier)
    mean: ComplexArray  # (trial, tx, subcarrier): m
    gram: ComplexArray  # (trial, stream, stream, subcarrier): H^H H of the data
    correction: ComplexArray | None  # (trial, rx, tx, subcarrier): H V, if V is known
    channel_error: RealArray  # (trial, subcarrier): the power that the channel's error adds
    symbol_error: RealArray  # (trial, subcarrier): the power that V adds
    residual_ici: RealArray  # (trial,): the ICI that soft cancellation leaves
    worst_ici: RealArray  # (trial,): the same, if nothing were known of the data

    def __getitem__(self, trials: Array) -> "_SoftSymbol":
        return replace(self, **{k: v[trials] for k, v in vars(self).items() if v is not None})

    @classmethod
    def of(
        cls, ekf: SoftFilter, snapshot: Snapshot, decisions: Decisions, uncertainty: Uncertainty
    ) -> "_SoftSymbol":
        """`snapshot` is what the decisions were made from, and `uncertainty` its channel's."""
        waveform, response, data = snapshot.waveform, snapshot.response, snapshot.data
        trials, rx, _, _, size = response.spectra.shape
        direct = response.spectra[:, :, :, 0] * data[:, None]
        leaking = power(response.spectra[:, :, :, 1:]).sum(axis=(1, 3)) / rx
        leaking = leaking + uncertainty.leaked[:, None, None] / waveform.user_tx
        leftover: ComplexArray | None = None  # the gain that a link's own offset leaves
        if not ekf.one_offset:
            tuning = user_tuning(response.cfo, waveform)
            lost = 1 - np.sinc(response.cfo[..., None] - tuning[:, :, None]) ** 2
            leaking = leaking + (power(direct) * lost.mean(axis=-1, keepdims=True)).mean(axis=1)
            leftover = cfo_ramp(response.cfo - tuning[..., waveform.user_of_tx], size)
            leftover = leftover.mean(axis=-1, keepdims=True)
            direct = direct * leftover
        if waveform.users > 1:  # a subcarrier has one user, so their streams share an axis
            direct = direct.reshape(trials, rx, waveform.users, -1, size).sum(axis=2)

        variance = np.zeros(data.shape) if decisions.variance is None else decisions.variance
        covariance: Array | None = decisions.covariance
        if covariance is None and decisions.variance is not None and waveform.user_tx == 1:
            covariance = variance.sum(axis=1)[:, None, None]
        correction: ComplexArray | None = None
        symbol_error: RealArray = np.zeros((trials, size))
        if covariance is not None and decisions.mean is not None:
            from ofdmsim.receiver.gradient_kernels import soft_correction

            correction, symbol_error = soft_correction(direct, covariance)
            if waveform.users > 1:
                correction = np.tile(correction, (1, 1, waveform.users, 1)) * data[:, None]
            correction = correction if leftover is None else correction * leftover.conj()
        return cls(
            snapshot,
            np.asarray(data.any(axis=1)),
            decisions.symbols if decisions.mean is None else decisions.mean,
            (direct.conj()[:, :, :, None] * direct[:, :, None]).sum(axis=1),
            correction,
            uncertainty.total,
            symbol_error,
            (leaking * variance).sum(axis=(1, 2)) / size,
            (leaking * data).sum(axis=(1, 2)) / size,
        )

    def weigh(
        self, noise: RealArray, excess: RealArray | float, candidates: float
    ) -> tuple[WeightedMeasurement, RealArray, RealArray]:
        """The measurement, with each subcarrier's information share and its reliability.

        The reliability is 1 if no decision error is in the residual. `excess` (trial,) is noise
        that wrong decisions have been seen to add, and `candidates` is as in `shares_at`.

        The detector took the channel's error variance v for noise. An element that holds the share
        a of a pilot's information then measures the channel as if its noise s were (s + v) / a - v:
        a certain symbol is a pilot, and an unknown one drops out. The shares follow from the
        channel alone. Were they to follow from the sample too, they would favour the samples that
        agree with the estimate, and so bias it.
        """
        snapshot, waveform, data = self.snapshot, self.snapshot.waveform, self.data
        s = (noise + self.residual_ici + excess)[:, None]
        total = s + self.channel_error
        snr = _effective_snr(self.gram, total)
        shares = shares_at(waveform.constellation, snr, waveform.user_tx, candidates)
        share = score = reliability = np.where(data, shares.hard, 1.0)
        if self.correction is not None:
            share, score = np.where(data, [shares.information, shares.score], 1.0)
        # However wrong the decisions are, a pilot is as good as if they had been left as noise.
        ceiling = np.where(data.any(axis=1), noise + self.worst_ici, np.inf)[:, None]
        variance = s + self.channel_error * (1 - share + self.symbol_error / total)
        variance = np.where(data, variance, np.minimum(s, ceiling)) + self._crosstalk
        weight, correction, phase = score / variance, None, None
        if self.correction is not None:
            correction = self.correction * weight[:, None, None]
            if waveform.user_tx == 1:  # only the amplitude's gradient is scaled down
                phase = (share > 0) * (1 - score) / variance
        measurement = WeightedMeasurement(
            snapshot.received,
            snapshot.owner,
            self.mean,
            share / variance,
            weight,
            correction,
            phase,
        )
        return measurement, share, reliability

    def pilots_alone(self, noise: RealArray) -> WeightedMeasurement:
        """The known subcarriers, with the data left as noise."""
        weight = ~self.data / ((noise + self.worst_ici)[:, None] + self._crosstalk)
        seen = self.snapshot
        return WeightedMeasurement(seen.received, seen.owner, seen.symbols, weight, weight)

    @property
    def _crosstalk(self) -> RealArray | float:
        """An empty subcarrier measures the ICI beside it, unless another user sends there."""
        return 0.0 if self.snapshot.crosstalk is None else self.snapshot.crosstalk


def _effective_snr(gram: ComplexArray, noise: RealArray) -> RealArray:
    """The SNR at which a lone symbol would be as easy to detect: (trial, subcarrier).

    It has a stream's share of the capacity, but no more than the weakest stream has by itself.
    """
    trials, streams, _, size = gram.shape
    alone = gram.reshape(trials, -1, size)[:, :: streams + 1].real
    if streams == 1:
        return np.asarray(alone[:, 0] / noise)
    sent = alone > 0
    weakest = np.where(sent, alone, alone.max(axis=1, keepdims=True)).min(axis=1) / noise
    left, pivot = gram, alone[:, 0] + noise
    volume = pivot / noise
    for _ in range(1, streams):  # det(I + gram / noise), by elimination
        left = left[:, 1:, 1:] - left[:, 1:, :1] * (left[:, :1, 1:] * (1 / pivot)[:, None, None])
        pivot = np.maximum(left[:, 0, 0].real, 0) + noise
        volume *= pivot / noise
    return np.asarray(np.minimum(volume ** (1 / np.maximum(sent.sum(axis=1), 1)) - 1, weakest))


class Shares(NamedTuple):
    """Each is 1 for a pilot, and 0 for a symbol that holds no information."""

    information: RealArray  # about the phase, over |m|^2 / s
    score: RealArray  # the gradient's weight, which keeps a step consistent with that information
    hard: RealArray  # the weight of a hard decision, which is biased unless errors are rare


def shares_at(
    constellation: Constellation, snr: RealArray, streams: int = 1, candidates: float = np.inf
) -> Shares:
    """The Fisher information that a data symbol holds on its channel, as a share of a pilot's.

    That is the mean square of g. An uncertain symbol still measures |H|, through its power, but not
    the phase. The filter's covariance is circular, so it may claim only the lesser of the two.
    `candidates` is how many vectors of `streams` symbols the detector's moments rest on.
    """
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
