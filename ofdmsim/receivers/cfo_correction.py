"""The conventional CFO correction, ahead of an estimator that ignores the offset."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, transform
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.kalman import shrink
from ofdmsim.inference.known_offsets import MOST_SYMBOLS, offsets_from_known, pilots_by_symbol
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.noise_covariance import measure_noise, noise_floor
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.inference.pilots import ici_power, read_pilots
from ofdmsim.receivers.outputs import check_estimate
from ofdmsim.records import Estimate, Observation, Secret
from ofdmsim.waveform.ofdm import cfo_ramp

_LEAST_CORRELATION = 0.1
DEFAULT_CFO_RANGE = 0.5  # in subcarrier spacings, when the model gives no maximum
_LIKELIHOOD_REVISION = 2  # of the maximum-likelihood search
_TOLD_REVISION = 3  # of skipping the correction for a genie


def obstacle(model: Model) -> str | None:
    """Why the pilots cannot give the offset in this scenario, if they cannot."""
    oscillator, waveform = model.oscillator, model.waveform
    if oscillator.sharing == "none":
        return "there is no offset to correct"
    if waveform.embedded_pilot:
        return "it needs pilots on the grid, and frame.embedded_pilot leaves none"
    if offsets_per_antenna(model) > 1:
        return "one derotation cannot undo several offsets at a receive antenna"
    if _comb_shows_cfo(model):
        return None
    gains = waveform.user_tx * len(leading_modes(model).powers)
    bare_comb = waveform.has_plain_comb and not waveform.training_symbols
    if waveform.pilot_counts.max() > gains and not bare_comb:
        return None  # one symbol shows the offset by its ICI
    if oscillator.phase == "per_symbol":
        return (
            "with cfo.phase per_symbol the offset does not rotate the pilots between symbols, "
            "and there is no training"
        )
    gaps = np.diff(np.flatnonzero(waveform.pilot_counts))
    if not len(gaps):
        return "it needs a training symbol, or pilots in two symbols"
    if abs(symbol_covariance(model.fading, gaps.max() + 1)[0, gaps]).max() < _LEAST_CORRELATION:
        return (
            "the fading leaves too little correlation between the pilots, and there is no training"
        )
    return None


def uncorrected_offset(estimator: Estimator, asked: bool | None, model: Model) -> str | None:
    """A warning if the estimator ignores an offset that stays in; `asked` is `cfo_correction`."""
    if not estimator.ignores_cfo or asked is not None or model.oscillator.sharing == "none":
        return None
    reason = obstacle(model)
    return reason and f"cannot correct the offset: {reason}; cfo_correction: false accepts that"


def _comb_shows_cfo(model: Model) -> bool:
    """Whether a fixed pilot comb's phase advances with the CFO from symbol to symbol."""
    waveform = model.waveform
    return bool(
        waveform.has_plain_comb
        and model.oscillator.phase == "continuous"
        and np.count_nonzero(waveform.pilot_counts) >= 2
        and symbol_covariance(model.fading, 2)[0, 1].real >= _LEAST_CORRELATION
    )


def _increments_suffice(model: Model) -> bool:
    """Whether that advance also tells apart all the offsets that the receiver is told to expect."""
    oscillator = model.oscillator
    largest_turn = (oscillator.max or 0) * oscillator.phase_step(model.waveform)
    return _comb_shows_cfo(model) and largest_turn <= np.pi


def pilot_phase_cfo(observation: Observation) -> RealArray:
    """The CFO (trial, rx) from the mean phase advance of the pilots between symbols."""
    model = observation.model
    powers = model.path_powers.reshape(model.waveform.users, -1)
    prior = powers[..., None] * np.eye(powers.shape[1])
    correlation, last = np.zeros(observation.received.shape[::2], complex), None
    for pilots in read_pilots(observation):
        evidence = pilots.information(model.profile.delays)
        if last is not None:  # the last symbol's channel, matched to this one's pilots
            correlation += (last.conj() * evidence.vector).sum(axis=(2, 3))
        last = transform(shrink(prior, evidence.matrix), evidence.vector)
    if model.oscillator.sharing == "shared":
        correlation[:] = correlation.sum(axis=1, keepdims=True)
    return np.asarray(np.angle(correlation) / model.oscillator.phase_step(model.waveform))


class CfoCorrected(Estimator):
    """Derotates the samples, runs `inner` as if there were no offset, and re-rotates its result."""

    name: str
    inner: Estimator

    @property
    def traces(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.traces

    def revision_for(self, model: Model) -> int:
        """The two ways of finding the offset have a revision each."""
        if "cfo" in self.secrets():
            return _TOLD_REVISION
        return self.revision if _increments_suffice(model) else _LIKELIHOOD_REVISION

    def secrets(self) -> frozenset[Secret]:
        return self.inner.secrets()

    def needs_statistics(self) -> bool:
        return self.inner.needs_statistics()

    def measures_noise(self) -> bool:
        return self.inner.measures_noise()

    def check(self, model: Model) -> None:
        self.inner.check(_without_cfo(model))

    def idle_options(self, usage: Usage) -> Idle:
        """The correction itself reads the beliefs and the known data."""
        if "cfo" in self.secrets():
            yield ("cfo_correction",), "the estimator is told the offset"
            yield from self.inner.idle_options(usage)
            return
        read = ("assume.", "data_aided", "known_cfo")
        derotated = replace(usage, model=_without_cfo(usage.model))
        for keys, reason in self.inner.idle_options(derotated):
            after = " after cfo_correction" if reason == NO_CFO else ""
            yield tuple(key for key in keys if not key.startswith(read)), reason + after

    def cfo_reach(self, model: Model) -> float:
        if not _increments_suffice(model):
            return model.oscillator.max or DEFAULT_CFO_RANGE
        return np.pi / model.oscillator.phase_step(model.waveform)

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        return 5e-5 + self.inner.seconds_per_symbol(_without_cfo(model), detection)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        samples = waveform.symbols * model.rx * waveform.subcarriers
        return COMPLEX_BYTES * samples + self.inner.bytes_per_trial(_without_cfo(model))

    def _offsets(self, observation: Observation) -> RealArray:
        """(trial, rx). It is the maximum-likelihood offset, unless the phase increments suffice."""
        if not self.measures_noise():
            return self._search(observation)
        return np.concatenate([self._search(one) for one in _whitened(observation)])

    def _search(self, observation: Observation) -> RealArray:
        if _increments_suffice(observation.model):
            return pilot_phase_cfo(observation)
        symbols = np.flatnonzero(pilots_by_symbol(observation))[:MOST_SYMBOLS]
        found = offsets_from_known(observation, symbols, self.cfo_reach(observation.model))
        return np.broadcast_to(found.cfo[..., 0], observation.received.shape[::2])

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        if "cfo" in self.secrets():  # it removes the true offset itself
            return self.inner.estimate(observation, detector)
        model, waveform = observation.model, observation.model.waveform
        cfo = np.repeat(self._offsets(observation)[:, None], waveform.symbols, axis=1)
        rotations = np.exp(1j * model.oscillator.start_phases(cfo, waveform))
        received = observation.received * cfo_ramp(-cfo[:, :1], waveform.subcarriers)
        received *= rotations.conj()[..., None]
        derotated = replace(observation, received=received, model=_without_cfo(model))
        estimate = self.inner.estimate(derotated, detector)
        check_estimate(estimate, derotated, self.name)

        def rotated(gains: ComplexArray | None) -> ComplexArray | None:
            return None if gains is None else gains * rotations[..., None, None, None]

        if self.measures_noise() and np.ptp(cfo, axis=-1).any():
            # An interferer keeps its direction only while all antennas are derotated alike.
            apart = cfo - cfo.mean(axis=-1, keepdims=True)
            back = np.exp(1j * model.oscillator.start_phases(apart, waveform))[..., None]
            noise = measure_noise(derotated, back * cfo_ramp(apart, waveform.subcarriers))
            estimate = replace(estimate, noise_covariance=noise.covariance[:, None])
        links = estimate.channel.cfo + cfo[..., None]
        coefficients = estimate.channel.coefficients * rotations[..., None, None, None]
        return replace(
            estimate,
            channel=replace(estimate.channel, coefficients=coefficients, cfo=links),
            gains=rotated(estimate.gains),
            predicted_gains=rotated(estimate.predicted_gains),
            cfo=links,
        )


def _whitened(observation: Observation) -> Iterator[Observation]:
    """Each trial for the CFO search, with the level of the noise that whitening leaves.

    Antennas with offsets of their own are not mixed.
    """
    model = observation.model
    covariances = measure_noise(observation).over(model.waveform.band)
    if model.oscillator.sharing != "shared":
        covariances = covariances * np.eye(model.rx)
    unmeasured = np.ones(observation.received[:1, :, 0].shape)  # beside the band, it may be any
    unmeasured[..., model.waveform.span] = 0
    for trial, floor in enumerate(noise_floor(covariances[:, None])):
        one = observation[trial : trial + 1]
        whitener = np.sqrt(floor) * np.linalg.inv(np.linalg.cholesky(covariances[trial]))
        noise = max(floor - ici_power(model), min(floor, model.noise_variance))
        heard = replace(model, noise_variance=noise)
        yield replace(one, received=whitener @ one.received, model=heard, crosstalk=unmeasured)


def _without_cfo(model: Model) -> Model:
    return replace(model, oscillator=Oscillator())
