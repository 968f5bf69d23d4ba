"""Joint tracking of gains and offsets with an extended Kalman filter (docs/methods/ekf.md)."""

from typing import ClassVar, Literal

from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError, under
from ofdmsim.estimators.interface import Estimator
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
from ofdmsim.inference.bem.tracking import Tracker, tracking_cost
from ofdmsim.inference.bem.training import Training
from ofdmsim.inference.expansion import BasisName, Expansion, expand, require_terms_fit
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.records import Estimate, Observation, Secret

PAPER_CFO_VARIANCE = 0.01


class BemEkf(Estimator):
    """Basis expansion of each path, tracked with the CFO by a decision-directed EKF."""

    default_detector: ClassVar[str] = "qr"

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
            require_acquirable(self.acquisition, model)
            if self.acquisition == "map":
                require_batch_fits(model, self.bem_size)

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        step, _ = tracking_cost(model, self.bem_size, not self.known_cfo)
        tracking = self.iterations * (step + detection) + self.final_detection * detection
        return tracking + self._acquisition_cost(model)[0] / model.waveform.symbols

    def bytes_per_trial(self, model: Model) -> int:
        _, tracking = tracking_cost(model, self.bem_size, not self.known_cfo)
        return tracking + self._acquisition_cost(model)[1]

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        ekf, cfo_start = self._filter(observation.model)
        tracker = Tracker(
            ekf, self.iterations, self.final_detection, self.linearisations, self.lock_guard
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
        samples, whole = model.waveform.subcarriers, model.waveform.symbol_samples
        return expand(model.fading, self.bem, self.bem_size, samples, whole, whole)

    def _filter(self, model: Model) -> tuple[BemFilter, float]:
        """The filter, and the variance at which its offsets start."""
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
        )
        narrow = noise and limit is None and restarts  # the papers' start; otherwise too slow
        return ekf, noise if narrow else variance


ESTIMATOR = BemEkf
