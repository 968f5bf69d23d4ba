"""Joint tracking of gains and offsets with an extended Kalman filter (docs/methods/ekf.md)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, NO_DECISIONS, Idle, Usage
from ofdmsim.errors import SettingError, under
from ofdmsim.estimators.idle_basis import idle_in_basis
from ofdmsim.estimators.published import FromPaper
from ofdmsim.inference.bem.acquisition import (
    Acquisition,
    acquire,
    batch_cost,
    batch_posterior,
    require_acquirable,
    require_batch_fits,
    search_seconds,
    training_bytes,
)
from ofdmsim.inference.bem.filter import BemFilter
from ofdmsim.inference.bem.offset_likelihood import DEFAULT_RANGE
from ofdmsim.inference.bem.tracking import START_SYMBOLS, BemTracker, tracking_cost
from ofdmsim.inference.bem.training import Training, training_length
from ofdmsim.inference.expansion import BasisName, Expansion, expand, require_terms_fit
from ofdmsim.inference.modes import Modes, leading_modes
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.records import Estimate, Observation, Secret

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

    def idle_options(self, usage: Usage) -> Idle:
        model, waveform = usage.model, usage.model.waveform
        of_cfo = ("cfo_memory", "cfo_variance", "linearisations")
        of_decisions = ("iterations", "final_detection", "pilots_first")
        if not usage.has_cfo:
            yield (*of_cfo, "cfo_range", "known_cfo"), NO_CFO
        if self.known_cfo:
            yield of_cfo, "known_cfo leaves no offset to track"
        if not usage.decides:
            yield of_decisions, NO_DECISIONS
        if not waveform.pilot_counts[waveform.training_symbols :].any():
            yield ("pilots_first",), "no symbol with data carries pilots"
        if self.acquisition != "none" and training_length(model) == waveform.symbols:
            yield (*of_cfo, "lock_guard"), "acquisition leaves no symbol to track"
        if self.acquisition != "none" and training_length(model) >= START_SYMBOLS:
            yield ("linearisations",), f"acquisition covers the first {START_SYMBOLS} symbols"
        modes = leading_modes(model) if self.modes is not None and usage.fixed_delays else None
        if modes and len(modes.powers) == model.profile.paths:
            yield ("modes",), "no mode is weak enough to be left out, so modes and paths agree"
        if not self.known_gains:
            yield from idle_in_basis(self.bem, self.bem_size, model)
        elif self.known_cfo or not usage.has_cfo:
            yield (*of_decisions, "lock_guard"), "known_gains leaves nothing to estimate"
        else:
            yield ("pilots_first",), "known_gains leaves the pilots nothing to add"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        step, _ = tracking_cost(model, self.bem_size, not self.known_cfo, self._modes(model))
        tracking = self.iterations * (step + detection) + self.final_detection * detection
        return tracking + self._acquisition_cost(model)[0] / model.waveform.symbols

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
        seconds += search_seconds(model, self.bem_size, self.cfo_range)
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


ESTIMATOR = BemEkf
