"""Batch MAP acquisition of the offset and the gains, then tracking (docs/methods/em.md)."""

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.estimators.acquire_and_track import AcquireAndTrack
from ofdmsim.inference.bem.acquisition import (
    acquire,
    batch_cost,
    batch_posterior,
    require_acquirable,
    require_batch_fits,
    search_seconds,
)
from ofdmsim.inference.bem.training import Training
from ofdmsim.inference.expansion import require_terms_fit
from ofdmsim.records import Estimate, Observation


class BatchMap(AcquireAndTrack):
    """All training symbols solved at once, with a direct CFO search; then Kalman tracking."""

    def check(self, model: Model) -> None:
        require_acquirable("map", model)
        require_terms_fit(self.bem_size, model.waveform.subcarriers)
        require_batch_fits(model, self.bem_size)

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        solving, _ = batch_cost(model, self.bem_size)
        searching = search_seconds(model, self.bem_size, self.cfo_range)
        return self._seconds_per_symbol(model, solving + searching, detection)

    def bytes_per_trial(self, model: Model) -> int:
        return super().bytes_per_trial(model) + batch_cost(model, self.bem_size)[1]

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        training = Training(observation, self._expansion(model))
        posterior = batch_posterior(training, self.bem, model.waveform.subcarriers)
        return self._track(observation, detector, acquire(training, posterior, self.cfo_range))


ESTIMATOR = BatchMap
