"""One answer for each combination of some axes, and the comparisons between them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ofdmsim.arrays import Array, RealArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.metrics.paired import Limited, Measured, best, difference
from ofdmsim.spelling import as_number, same_value

NOTHING = Limited(math.nan, math.nan, math.nan)
NONE_ALLOWED = "all above max_bler"
Places = tuple[int, ...]  # an index on each axis


@dataclass(frozen=True)
class Answer:
    measured: Measured | None = None
    outcome: str = ""  # why a search stopped, or why there is no figure
    standing: int = 0  # among alternatives, a higher one wins whatever the figures
    choice: Mapping[str, Any] = field(default_factory=dict)  # the best settings, by sweep key
    bler: Limited = NOTHING  # of first transmissions, at these settings
    gain: Limited = NOTHING  # in dB, over another receiver or setting
    backoff_db: float = math.nan  # of the amplifier's output
    backoff_saved_db: float = math.nan  # over that rival

    @property
    def net_gain(self) -> Limited:
        """The SNR gain plus the back-off saved: the gain at equal saturated amplifier power."""
        return Limited(*(value + self.backoff_saved_db for value in self.gain))

    @property
    def figure(self) -> Limited:
        return self.measured.figure if self.measured else NOTHING


@dataclass(frozen=True)
class Sheet:
    name: str  # of the figures: a metric, or the sweep key along which curves cross
    title: str
    sign: int  # 1 if more is better, and -1 if less is
    axes: Mapping[str, Array]
    answers: Mapping[Places, Answer]  # none where the metric does not apply
    chosen: tuple[str, ...] = ()  # the keys of each answer's `choice`
    rival: str | None = None  # over which the gains are taken
    max_bler: float | None = None  # of the settings that may be chosen, unless `best_of` is told

    @property
    def has_blers(self) -> bool:
        """Whether settings were chosen, and their BLER is not the figure itself."""
        known = any(not math.isnan(answer.bler.value) for answer in self.answers.values())
        return known and bool(self.chosen) and self.name != "bler"

    @property
    def has_net_gains(self) -> bool:
        """Whether any back-off differs from its rival's."""
        return any(abs(answer.backoff_saved_db) > 1e-9 for answer in self.answers.values())

    def labelled(self) -> Iterator[tuple[dict[str, Any], Answer]]:
        for places, answer in sorted(self.answers.items(), key=lambda item: item[0]):
            labels = (values.item(i) for values, i in zip(self.axes.values(), places, strict=True))
            yield dict(zip(self.axes, labels, strict=True)), answer

    def arrays(self) -> list[RealArray]:
        """The values, the lower limits and the upper ones, with NaN where there is none."""
        whole = np.full((*map(len, self.axes.values()), 3), np.nan)
        for places, answer in self.answers.items():
            whole[places] = answer.figure
        return list(np.moveaxis(whole, -1, 0))

    def rows(self) -> list[dict[str, Any]]:
        """Flat records. An open end of an interval is infinite."""
        rows, net, blers = [], self.has_net_gains, self.has_blers
        for labels, answer in self.labelled():
            row = labels | _columns(self.name, answer.figure)
            row |= _columns("gain_db", answer.gain) if self.rival else {}
            if net:
                row["backoff_saved_db"] = answer.backoff_saved_db
                row |= _columns("net_gain_db", answer.net_gain)
            row |= {key: answer.choice.get(key) for key in self.chosen}
            row["outcome"] = answer.outcome
            rows.append(row | _columns("bler", answer.bler) if blers else row)
        return rows

    def within(self, kept: Mapping[str, Sequence[int]]) -> "Sheet":
        """Keep only the answers at the given indices of these axes."""
        allowed = [kept.get(axis, range(len(values))) for axis, values in self.axes.items()]
        answers = {
            places: answer
            for places, answer in self.answers.items()
            if all(place in own for place, own in zip(places, allowed, strict=True))
        }
        return replace(self, answers=answers)

    def best_of(self, keys: Sequence[str], max_bler: float | None = None) -> "Sheet":
        """Each receiver at its best values of these sweep keys, which cease to be axes."""
        offered = [axis for axis in self.axes if axis != "receiver"]
        for key in keys:
            if key not in offered:
                raise InputError(f"best of '{key}': no such sweep key; {suggestion(key, offered)}")
        if max_bler is not None:
            self._check_bound(max_bler)
        rest = [index for index, axis in enumerate(self.axes) if axis not in keys]
        groups: dict[Places, list[Answer]] = {}
        for places, (labels, answer) in zip(sorted(self.answers), self.labelled(), strict=True):
            named = replace(answer, choice={key: labels[key] for key in keys})
            groups.setdefault(tuple(places[index] for index in rest), []).append(named)
        axes = {axis: values for axis, values in self.axes.items() if axis not in keys}
        bound = max_bler or self.max_bler or math.inf
        answers = {places: self._best(group, bound) for places, group in groups.items()}
        return replace(self, axes=axes, answers=answers, chosen=tuple(dict.fromkeys(keys)))

    def against(self, rival: str) -> "Sheet":
        """With the SNR saved over a receiver or over `KEY=VALUE`, all else being equal."""
        axis, place = self._locate(rival)
        if not self.name.endswith("_db"):
            raise InputError(f"against '{rival}': a gain in dB needs a sweep of the SNR")
        answers = {}
        for places, answer in self.answers.items():
            other = self.answers.get((*places[:axis], place, *places[axis + 1 :]), Answer())
            if answer.measured and other.measured:
                gain = difference(other.measured, answer.measured)
                gain = Limited(0.0, 0.0, 0.0) if other is answer else gain
                saved = other.backoff_db - answer.backoff_db
                answer = replace(answer, gain=gain, backoff_saved_db=saved)
            answers[places] = answer
        return replace(self, answers=answers, rival=rival)

    def _locate(self, rival: str) -> tuple[int, int]:
        """The index of the rival's axis, and the rival's index on that axis."""
        key, _, value = (part.strip() for part in rival.partition("="))
        if "=" not in rival or rival in self.axes["receiver"]:
            key, value = "receiver", rival
        if key not in self.axes:
            raise InputError(f"against '{rival}': no such sweep key; {suggestion(key, self.axes)}")
        labels = self.axes[key].tolist()
        for place, label in enumerate(labels):
            if label == value or (key != "receiver" and same_value(label, as_number(value))):
                return list(self.axes).index(key), place
        kind = "receiver" if key == "receiver" else "value"
        remedy = suggestion(value, map(str, labels))
        raise InputError(f"against '{rival}': no such {kind}; {remedy}")

    def _check_bound(self, max_bler: float) -> None:
        if not 0 < max_bler <= 1:
            raise InputError(f"max_bler {max_bler:g}: expected a number above 0 and up to 1")
        if (measured := [a for a in self.answers.values() if a.measured]) and all(
            math.isnan(answer.bler.value) for answer in measured
        ):
            raise InputError(f"max_bler {max_bler:g}: needs a code, and another target than bler")

    def _best(self, group: list[Answer], max_bler: float) -> Answer:
        if not (allowed := [answer for answer in group if not answer.bler.value > max_bler]):
            return Answer(outcome=NONE_ALLOWED, bler=min(answer.bler for answer in group))
        group = allowed
        top = max(answer.standing for answer in group)
        group = [answer for answer in group if answer.standing == top]
        if not (measured := [(a, a.measured) for a in group if a.measured]):
            return group[0] if top > 0 else replace(group[0], choice={})
        favourite, attained = best([figure for _, figure in measured], self.sign)
        return replace(measured[favourite][0], measured=attained)


def _columns(name: str, figure: Limited) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), figure, strict=True))
