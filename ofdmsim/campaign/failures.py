"""The report on a receiver that fails during a run. The other receivers go on."""

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.metrics.names import METRICS
from ofdmsim.metrics.scores import Scores
from ofdmsim.receivers.divergence import DivergenceError, require_bounded
from ofdmsim.receivers.plug_ins.sources import is_installed
from ofdmsim.storage.averages import Averages

_PACKAGE = Path(__file__).parents[1]
_LARGEST_ERROR = 1e30


@dataclass(frozen=True)
class Failure:
    receiver: str
    point: int
    trials: Sequence[int]
    cause: str
    remedy: str
    traceback: str = ""
    misuse: bool = False  # the plug-in does not keep to its interface
    deadly: bool = False  # it killed its worker

    @classmethod
    def of(
        cls, error: BaseException, receiver: str, point: int, trials: Sequence[int]
    ) -> "Failure":
        where = (receiver, point, trials)
        if isinstance(error, DivergenceError):
            return cls(*where, str(error), "mend it or change its options, or leave out the point")
        remedy = "mend it, or remove the receiver"
        if isinstance(error, InputError):
            return cls(*where, str(error), remedy, misuse=True)
        if isinstance(error, MemoryError):
            remedy = "use fewer jobs, or a smaller frame"
        cause = traceback.format_exception_only(error)[-1].strip()
        return cls(*where, f"it raised {cause}", remedy, _traceback(error))

    @classmethod
    def of_death(cls, receiver: str, point: int, trials: Sequence[int]) -> "Failure":
        cause = "it killed its worker, again when run alone, and was then left out"
        remedy = "look for a crash or a lack of memory: `ofdmsim check` estimates a worker's"
        return cls(receiver, point, trials, cause, remedy, deadly=True)


def require_sane(scores: Scores, has_channel: bool) -> None:
    """Refuse diverged scores. NaN means "does not apply", except in a receiver's `mse_channel`."""
    for name in (name for name in METRICS if name in scores):
        values = scores[name].values
        applies = values if has_channel and name == "mse_channel" else values[~np.isnan(values)]
        require_bounded("it", name, applies, _LARGEST_ERROR)


def summary(failures: Sequence[Failure], results: Averages, ending: str) -> ReceiverError:
    """One line for each receiver, about its first failure, after that failure's traceback."""
    text = ""
    for name in results.receivers:
        own = sorted((f for f in failures if f.receiver == name), key=_order)
        if own:
            first, others = own[0], len({failure.point for failure in own}) - 1
            also = f" (and at {others} more point{'s' * (others > 1)})" if others else ""
            place = ", ".join([*_settings(results.sweep, first.point), _trials(first.trials)])
            text += first.traceback
            text += f"receiver '{name}' failed at {place}{also}: {first.cause}; {first.remedy}.\n"
    misuse = all(failure.misuse for failure in failures)
    return ReceiverError(f"{text}{ending}".strip(), misuse, results)


def _order(failure: Failure) -> tuple[bool, int, int]:
    return not failure.deadly, failure.point, failure.trials[0]


def _settings(sweep: Mapping[str, np.ndarray], point: int) -> list[str]:
    places = np.unravel_index(point, [len(values) for values in sweep.values()]) if sweep else ()
    return [f"{key} = {sweep[key][place]}" for key, place in zip(sweep, places, strict=True)]


def _trials(trials: Sequence[int]) -> str:
    return f"trial {trials[0]}" if len(trials) == 1 else f"trials {trials[0]} to {trials[-1]}"


def _traceback(error: BaseException) -> str:
    """The traceback from where a plug-in's own code begins; without one, its last few calls."""
    frames = traceback.extract_tb(error.__traceback__)
    files = enumerate(Path(frame.filename) for frame in frames)
    foreign = [i for i, file in files if not (file.is_relative_to(_PACKAGE) or is_installed(file))]
    shown = frames[foreign[0] :] if foreign else frames[-4:]
    return "Traceback (most recent call last):\n" + "".join(traceback.format_list(shown))
