"""What a bound must do. It appears beside the receivers, under its own name."""

from typing import ClassVar

from ofdmsim.channel.model import Model
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError
from ofdmsim.metrics.errors import Errors
from ofdmsim.receivers.registry import Registry
from ofdmsim.records import Observation, Truth


class Bound:
    revision: ClassVar[int] = 1  # raised when its results change, which makes stored ones stale

    def check_source(self, source: Source) -> None:
        """Raise `SettingError` if the signal suffers what the bound leaves out."""
        if source.impairments:
            raise SettingError(
                f"this bound is not defined with {source.impairments[0]}; remove that or the bound"
            )

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if the bound is not defined for the scenario."""

    def seconds_per_symbol(self, model: Model) -> float:
        """A rough cost, for `ofdmsim check`."""
        return 1e-4

    def bytes_per_trial(self, model: Model) -> int:
        """Working memory beyond the pipeline's own records; it sets the batch size."""
        return 0

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        """The least error of each metric that it bounds, for each trial, symbol and user."""
        raise TypeError(f"{type(self).__name__} must define evaluate(observation, truth)")


BOUNDS = Registry("bound", "ofdmsim.bounds", Bound)
