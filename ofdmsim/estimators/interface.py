"""What an estimator must do, and what it may declare."""

from typing import ClassVar

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.inference.shared_slot import SharedSlot
from ofdmsim.options import Options
from ofdmsim.records import Estimate, Observation, Secret


class Estimator(Options):
    """Subclass this, declare options as fields, and write `estimate`."""

    revision: ClassVar[int] = 1  # raised when its results change, which makes stored ones stale
    default_detector: ClassVar[str] = "ml"  # a built-in one's holds only without a code
    ignores_cfo: ClassVar[bool] = False  # if so, the conventional correction goes ahead of it
    traces: ClassVar[tuple[str, ...]] = ()  # the names it can put in `Estimate.traces`
    handles_spreading: ClassVar[bool] = False  # if not, it gets no detector under spreading
    handles_interference: ClassVar[bool] = False  # if not, it is told the interferers' power

    # These, `idle_options` and `fills_traces` serve the warnings of options that have no effect.
    # They are read of built-in estimators only.
    estimated_parts: ClassVar[tuple[str, ...]] = (
        "gains",
        "predicted_gains",
        "cfo",
        "predicted_cfo",
    )
    feeds_back_decisions: ClassVar[bool] = True  # it calls the detector, and without priors
    reads_of_detector: ClassVar[tuple[str, ...]] = ()  # the detector's options that it looks at
    one_gain_per_symbol: ClassVar[bool] = False  # implied by `ignores_cfo`
    reads_comb: ClassVar[bool] = False  # its method depends on how the pilots are described
    reads_grid_pilots: ClassVar[bool] = True  # so an embedded pilot is of no use to it

    def secrets(self) -> frozenset[Secret]:
        """The parts of the truth that a genie needs in `observation.revealed`."""
        return frozenset()

    def needs_statistics(self) -> bool:
        """Whether it trusts the model's noise, profile and fading, and so the samples' scale."""
        return True

    def measures_noise(self) -> bool:
        """Whether it finds the noise's covariance itself, so that a CFO correction may too."""
        return False

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if this estimator cannot serve the scenario."""

    def idle_options(self, usage: Usage) -> Idle:
        """The options and beliefs that have no effect in this use, with the reason."""
        yield from ()

    def fills_traces(self) -> bool:
        """Whether, with these options, it gives the `traces` that it names."""
        return True

    def cfo_reach(self, model: Model) -> float | None:
        """The largest offset that it looks for, if it searches; a larger one is warned of."""
        return None

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        """A rough cost for `ofdmsim check`, given that of one detection."""
        return 5e-5 + detection

    def bytes_per_trial(self, model: Model) -> int:
        """Working memory beyond the pipeline's own records; it sets the batch size."""
        return 0

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        """Estimate the channel of every symbol. No trial's result may depend on another's.

        An estimator that learns from decisions calls `detector` and returns the symbols too.
        Otherwise it leaves them out, and detection follows on its channel. The detector is None
        when there is nothing to detect.
        """
        raise SettingError(f"{type(self).__name__} must define estimate(observation, detector)")


class ServesSharedSlots(Estimator):
    """A built-in estimator that learns from the data of users on the same resource blocks."""

    def receive_together(self, slot: SharedSlot, detector: Detector) -> list[Estimate]:
        """Each user's channel, decisions and block."""
        raise NotImplementedError
