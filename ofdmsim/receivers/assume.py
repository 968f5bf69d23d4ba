"""What a receiver believes in place of the true model."""

from dataclasses import replace

from pydantic import Field

from ofdmsim.channel.propagation import Model
from ofdmsim.options import Options
from ofdmsim.records import Observation


class Assume(Options):
    noise_offset_db: float = Field(0.0, ge=-100, le=100)
    """How much stronger the receiver takes the noise to be."""

    @property
    def varies_by_trial(self) -> bool:
        """If so, trials are received one at a time, and each gets its own model."""
        return False

    @property
    def keeps_paths(self) -> bool:
        """Whether believed paths and true paths correspond, so that gains can be compared."""
        return True

    def nominal(self, model: Model) -> Model:
        """The believed model before the run. Raises `SettingError` if it cannot be formed."""
        noise_variance = model.noise_variance * 10 ** (self.noise_offset_db / 10)
        return replace(model, noise_variance=noise_variance)

    def believe(self, observation: Observation) -> Model:
        """The believed model for these trials."""
        return self.nominal(observation.model)
