"""What `em` and `map` share: acquire from the training, then track with the offset removed."""

from dataclasses import replace
from typing import ClassVar

from pydantic import Field

from ofdmsim.channel.propagation import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.estimators.acquisition import Acquisition, training_bytes
from ofdmsim.estimators.bem_filter import BemFilter
from ofdmsim.estimators.expansion import BasisName, Expansion, expand
from ofdmsim.estimators.interface import Estimator
from ofdmsim.estimators.tracking import Tracker, step_seconds, tracking_bytes
from ofdmsim.estimators.training import training_length
from ofdmsim.records import Estimate, Observation


class AcquireAndTrack(Estimator):
    default_detector: ClassVar[str] = "qr"

    bem: BasisName = "poly"
    """The basis."""
    bem_size: int = Field(3, ge=1, le=12)
    """Coefficients per path."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offset is sought within plus or minus this: cfo.max, or else 3."""

    def bytes_per_trial(self, model: Model) -> int:
        tracking = tracking_bytes(model, model.rx, model.path_powers.size * self.bem_size)
        return training_bytes(model, self.bem_size) + tracking

    def _seconds_per_symbol(self, model: Model, acquisition: float, detection: float) -> float:
        step = step_seconds(model.rx, model.path_powers.size * self.bem_size) + 2 * detection
        symbols = model.waveform.symbols
        return (acquisition + (symbols - training_length(model)) * step) / symbols

    def _expansion(self, model: Model) -> Expansion:
        samples, whole = model.waveform.subcarriers, model.waveform.symbol_samples
        return expand(model.fading, self.bem, self.bem_size, samples, whole, samples)

    def _track(
        self, observation: Observation, detector: Detector | None, acquired: Acquisition
    ) -> Estimate:
        ekf = BemFilter(observation.model, self._expansion(observation.model), tracks_cfo=False)
        return replace(Tracker(ekf).track(observation, detector, acquired), predicted_cfo=None)
