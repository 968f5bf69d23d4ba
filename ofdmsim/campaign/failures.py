"""What is told of a receiver that fails. The others go on."""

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
    frames: str = ""  # of the traceback
    misuse: bool = False  # the plug-in does not keep to its interface
    deadly: bool = False

    @classmethod
    def of(
        cls, error: BaseException, receiver: str, point: int, trials: Sequence[int]
    ) -> "Failure":
        where = (receiver, point, trials)
        if isinstance(error, DivergenceError):
            return cls(*where, str(error), "mend it or change its options, or leave out the point")
        if isinstance(error, InputError):
            return cls(*where, str(error), "mend it, or remove the receiver", misuse=True)
        remedy = "mend it, or remove the receiver"
        if isinstance(error, MemoryError):
            remedy = "use fewer jobs, or a smaller frame"
        cause = traceback.format_exception_only(error)[-1].strip()
        return cls(*where, f"it raised {cause}", remedy, _frames(error))

    @classmethod
    def of_death(cls, receiver: str, point: int, trials: Sequence[int]) -> "Failure":
        cause = "it killed its worker, again when run alone, and was then left out"
        remedy = "look for a crash or a lack of memory: `ofdmsim check` estimates a worker's"
        return cls(receiver, point, trials, cause, remedy, deadly=True)


def require_sane(scores: Scores, has_channel: bool) -> None:
    """NaN marks a metric that does not apply, but every receiver's channel has an error."""
    for name in (name for name in METRICS if name in scores):
        values = scores[name].values
        applies = values if has_channel and name == "mse_channel" else values[~np.isnan(values)]
        require_bounded("it", name, applies, _LARGEST_ERROR)


def summary(failures: Sequence[Failure], results: Averages, ending: str) -> ReceiverError:
    """One line for each receiver, about its first failure, and the frames that led there."""
    lines, frames = [], []
    for name in results.receivers:
        own = sorted((f for f in failures if f.receiver == name), key=_order)
        if own:
            first, others = own[0], len({failure.point for failure in own}) - 1
            also = f" (and at {others} more point{'s' * (others > 1)})" if others else ""
            place = ", ".join([*_settings(results.sweep, first.point), _trials(first.trials)])
            lines.append(
                f"receiver '{name}' failed at {place}{also}: {first.cause}; {first.remedy}"
            )
            frames.append(first.frames)
    text = "".join(f"{shown}{line}.\n" for shown, line in zip(frames, lines, strict=True))
    misuse = all(failure.misuse for failure in failures)
    return ReceiverError(f"{text}{ending}".strip(), misuse, results)


def _order(failure: Failure) -> tuple[bool, int, int]:
    return not failure.deadly, failure.point, failure.trials[0]


def _settings(sweep: Mapping[str, np.ndarray], point: int) -> list[str]:
    places = np.unravel_index(point, [len(values) for values in sweep.values()]) if sweep else ()
    return [f"{key} = {sweep[key][place]}" for key, place in zip(sweep, places, strict=True)]


def _trials(trials: Sequence[int]) -> str:
    return f"trial {trials[0]}" if len(trials) == 1 else f"trials {trials[0]} to {trials[-1]}"


def _frames(error: BaseException) -> str:
    """From the first frame outside this package on: a plug-in's own. Else the last few."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [Path(frame.filename).is_relative_to(_PACKAGE) for frame in frames]
    foreign = [
        i
        for i, frame in enumerate(frames)
        if not ours[i] and not is_installed(Path(frame.filename))
    ]
    shown = frames[foreign[0] :] if foreign else frames[-4:]
    return "Traceback (most recent call last):\n" + "".join(traceback.format_list(shown))
