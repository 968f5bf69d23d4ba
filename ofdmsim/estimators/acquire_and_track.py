"""What `em` and `map` share: acquire from the training, then track with the offset removed."""

from dataclasses import replace
from typing import ClassVar

from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, Idle, Usage
from ofdmsim.estimators.idle_basis import idle_in_basis
from ofdmsim.estimators.published import FromPaper
from ofdmsim.inference.bem.acquisition import Acquisition, training_bytes
from ofdmsim.inference.bem.filter import BemFilter
from ofdmsim.inference.bem.offset_likelihood import DEFAULT_RANGE
from ofdmsim.inference.bem.tracking import BemTracker, tracking_cost
from ofdmsim.inference.bem.training import training_length
from ofdmsim.inference.expansion import BasisName, Expansion, symbol_expansion
from ofdmsim.records import Estimate, Observation


class AcquireAndTrack(FromPaper):
    default_detector: ClassVar[str] = "qr"

    bem: BasisName = "poly"
    """The basis."""
    bem_size: int = Field(3, ge=1, le=12)
    """Coefficients per path."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offset is sought within plus or minus this: cfo.max, or else 3."""

    def idle_options(self, usage: Usage) -> Idle:
        if not usage.has_cfo and not usage.traces.intersection(self.traces):
            yield ("cfo_range",), NO_CFO
        yield from idle_in_basis(self.bem, self.bem_size, usage.model)

    def bytes_per_trial(self, model: Model) -> int:
        _, tracking = tracking_cost(model, self.bem_size, self._refines_cfo(model))
        return training_bytes(model, self.bem_size) + tracking

    def _seconds_per_symbol(self, model: Model, acquisition: float, detection: float) -> float:
        step = tracking_cost(model, self.bem_size, self._refines_cfo(model))[0] + 2 * detection
        symbols = model.waveform.symbols
        return (acquisition + (symbols - training_length(model)) * step) / symbols

    def _expansion(self, model: Model) -> Expansion:
        expansion = symbol_expansion(model, self.bem, self.bem_size)
        return replace(expansion, residual=0.0) if self.as_published else expansion

    def cfo_reach(self, model: Model) -> float:
        return self.cfo_range or model.oscillator.max or DEFAULT_RANGE

    def _track(
        self, observation: Observation, detector: Detector | None, acquired: Acquisition
    ) -> Estimate:
        model = observation.model
        ekf = BemFilter(
            model,
            self._expansion(model),
            tracks_cfo=self._refines_cfo(model),
            cfo_noise=2 * _drift_power(model),  # half of it goes to the imaginary part
        )
        tracker = BemTracker(ekf, lock_guard=not self.as_published)
        return tracker.track(observation, detector, acquired)

    def _refines_cfo(self, model: Model) -> bool:
        """The paper keeps the acquired offset. But under a real oscillator its error adds up."""
        moves = model.oscillator.phase == "continuous" or _drift_power(model) > 0
        return moves and not self.as_published


def _drift_power(model: Model) -> float:
    """The mean square of the change in an offset of about one subcarrier, over a symbol."""
    return model.oscillator.drift_variance + (1 - model.oscillator.drift_memory) ** 2
