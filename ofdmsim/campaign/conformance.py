"""Receivers put through 3GPP's PUSCH requirements (docs/conformance.md).

Each row of requirements.csv stands for a scenario. A case is one receiver on one row: it gets a
verdict at the required SNR, and a margin from `find`. Each case resumes from its own result file.
"""

import csv
import math
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmsim.campaign.running import run
from ofdmsim.campaign.workers import in_parallel
from ofdmsim.errors import InputError, suggestion
from ofdmsim.link.nr.shared_channel import reference_channels
from ofdmsim.results.answers import Answer, crossings
from ofdmsim.results.api import Results
from ofdmsim.results.drawing import COLOURS, MARKERS
from ofdmsim.results.intervals import Limited
from ofdmsim.results.outputs import replacing
from ofdmsim.results.panels import literal
from ofdmsim.results.provenance import inputs_of
from ofdmsim.scenario.loading import load_scenario

_NARROW_PRBS = 25
_TRAIN_SECTION = "8.2.4"
_TRANSMISSIONS = 4
# Annex A has a section of reference channels for each modulation and code rate.
_MODULATIONS = {"A3": "qpsk", "A4": "16qam", "A5": "64qam", "A9": "256qam"}
Verdict = Literal["pass", "fail", "unclear"]
REACH_DB = 12.0  # the search goes this far to either side of the required SNR
_SET_BY_SEARCH = ("snr_db", "ebn0_db", "trials", "sweep", "find")
# The verdict is first tried after so many trials. It takes 40 blocks without an error to show 70%,
# because a lost block would cost four transmissions.
_EARLY_LOOKS = (16, 40)
_WIDE_PRBS = 106
_WITHIN_DB = 0.25
_LOWEST_DB = -6.0  # a margin below this is drawn at the edge


@dataclass(frozen=True)
class Requirement:
    table: str
    mapping: str
    frc: str
    rx: int
    channel: str  # a profile, or a track
    speed_kmh: float | None  # of a train
    doppler_hz: float
    percent: int  # of the maximum throughput
    snr_db: float

    @property
    def name(self) -> str:
        return f"{self.table}_{self.frc}_{self.rx}rx_{self.channel}"

    @property
    def modulation(self) -> str:
        return _MODULATIONS[self.frc.split("-")[2]]

    @property
    def propagation(self) -> str:
        if self.speed_kmh is None:
            return f"{self.channel} {self.doppler_hz:g} Hz"
        return f"{self.channel} {self.speed_kmh:g} km/h"

    @property
    def sizes(self) -> dict[str, int]:
        """Those of its reference channel: `spacing_khz`, `prbs`, `layers` and more."""
        return reference_channels()[self.frc]

    @property
    def is_default(self) -> bool:
        narrow = self.mapping == "a" and self.sizes["prbs"] <= _NARROW_PRBS
        return narrow or self.table.startswith(_TRAIN_SECTION)

    @property
    def words(self) -> set[str]:
        """By which a user can choose it."""
        sizes = self.sizes
        words = {self.table, self.frc.lower(), self.channel, self.modulation, f"{self.rx}rx"}
        words |= {f"{sizes['layers']}tx", f"{sizes['prbs']}prbs", f"{sizes['spacing_khz']}khz"}
        words |= {f"mapping_{self.mapping}", f"{self.percent}%"}
        return words | ({"train", f"{self.speed_kmh:g}kmh"} if self.speed_kmh else {"fading"})

    def scenario(self, doppler_factor: float = 1.0) -> dict[str, Any]:
        """At the required SNR, without receivers. A train gets its higher Doppler from speed."""
        channel: dict[str, Any] = {"doppler_hz": self.doppler_hz * doppler_factor}
        if self.speed_kmh is None:
            channel |= {"profile": self.channel}
        else:
            speed_kmh = self.speed_kmh * doppler_factor
            channel |= {"fading": "train", "track": self.channel, "speed_kmh": speed_kmh}
        return {
            "snr_db": self.snr_db,
            "nr": {"frc": self.frc, "mapping": self.mapping, "transmissions": _TRANSMISSIONS},
            "antennas": {"rx": self.rx},
            "channel": channel,
        }


@cache
def requirements() -> tuple[Requirement, ...]:
    text = resources.files(__package__).joinpath("requirements.csv").read_text(encoding="utf-8")
    return tuple(
        Requirement(
            *(row["table"], row["mapping"], row["frc"], int(row["rx"]), row["channel"]),
            speed_kmh=float(row["speed_kmh"]) if row["speed_kmh"] else None,
            doppler_hz=float(row["doppler_hz"]),
            percent=int(row["percent"]),
            snr_db=float(row["snr_db"]),
        )
        for row in csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
    )


def choose(filters: Sequence[str], everything: bool) -> list[Requirement]:
    """The rows that have all the words of any filter, among the default ones or among all."""
    wanted = [set(text.lower().replace(",", " ").split()) for text in filters] or [set()]
    vocabulary = {word for row in requirements() for word in row.words}
    for word in sorted(set().union(*wanted) - vocabulary):
        raise InputError(f"--rows: no row has '{word}'; {suggestion(word, sorted(vocabulary))}")
    found = [row for row in requirements() if any(words <= row.words for words in wanted)]
    if chosen := [row for row in found if everything or row.is_default]:
        return chosen
    reason = "those rows are not in the default set; add --all" if found else "no row has all of it"
    raise InputError(f"--rows {'; '.join(filters)}: {reason}")


# ---- Cases, and what is found of them.


@dataclass(frozen=True)
class Plan:
    """How hard a row is searched."""

    step_db: float
    verdict_trials: int  # the most at the required SNR
    margin_trials: int  # the most at each SNR of the search


@dataclass(frozen=True)
class Finding:
    requirement: Requirement
    receiver: str
    throughput: Limited  # at the required SNR
    verdict: Verdict
    margin_db: Limited  # infinite if the curve does not cross within reach


@dataclass(frozen=True)
class Case:
    """One receiver on one row."""

    requirement: Requirement
    receiver: str
    scenario: dict[str, Any]
    plan: Plan
    path: Path
    force: bool
    inputs: Sequence[Path]

    def examine(self) -> Finding:
        """The verdict at the required SNR first, and then `find` around it."""
        row, plan = self.requirement, self.plan
        level, force = row.percent / 100, self.force
        early = [trials for trials in _EARLY_LOOKS if trials < plan.verdict_trials]
        for trials in (*early, plan.verdict_trials):
            results, force = self._run({"trials": trials}, [0], force), False
            figure = Limited(*(results[f"throughput{e}"].item() for e in ("", "_low", "_high")))
            passes, fails = figure.low >= level, figure.high <= level
            verdict: Verdict = "pass" if passes else "fail" if fails else "unclear"
            if verdict != "unclear":
                break
        find, reach = {"throughput": level, "within_db": _WITHIN_DB}, REACH_DB / plan.step_db
        steps = range(-round(reach), round(reach) + 1)
        results = self._run({"trials": plan.margin_trials, "find": find}, steps, False)
        (needed,) = crossings(results).answers.values()
        margin_db = within_verdict(_margin_of(needed, row.snr_db), verdict)
        return Finding(row, self.receiver, figure, verdict, margin_db)

    def _run(self, keys: dict[str, Any], steps: Sequence[int], force: bool) -> Results:
        snrs = [round(self.requirement.snr_db + step * self.plan.step_db, 6) for step in steps]
        scenario = load_scenario(self.scenario | keys | {"sweep": {"snr_db": snrs}})
        return run(scenario, self.path, jobs=1, force=force)


def prepare(
    rows: Sequence[Requirement],
    receivers: Sequence[str],
    folder: Path,
    *,
    changes: Mapping[str, Any],
    doppler_factor: float = 1.0,
    most_trials: int | None = None,
    force: bool = False,
) -> list[Case]:
    """Receivers are `estimator` or `estimator+detector`. Every case is validated here."""
    for key in changes:
        if key.split(".")[0] in _SET_BY_SEARCH:
            raise InputError(f"--set {key}: the search sets the SNR and the trials itself")
    sections = {
        label: dict(zip(("estimator", "detector"), label.split("+", 1), strict=False))
        for label in (re.sub(r"\s", "", given) for given in receivers)
    }
    for label, section in sections.items():
        if not all(section.values()):
            raise InputError(f"receiver '{label}': expected ESTIMATOR or ESTIMATOR+DETECTOR")
    suffix = "" if doppler_factor == 1 else f"_x{doppler_factor:g}"
    cases = []
    for row in rows:
        try:
            given = row.scenario(doppler_factor) | {"receivers": sections}
            loaded = load_scenario(given, changes)
        except InputError as error:
            raise InputError(f"row {row.name}: {str(error).removeprefix('scenario: ')}") from None
        (point,), inputs = loaded.points, inputs_of(loaded)
        if "throughput" not in point.metrics:
            raise InputError("--set metrics: the requirements are on throughput; add it")
        plan = _plan_for(row)
        if most_trials:
            plan = replace(plan, verdict_trials=most_trials, margin_trials=most_trials)
        resolved = point.resolved()
        for label, section in resolved["receivers"].items():
            if point.receivers[label].detector is None:
                raise InputError(f"receiver '{label}' has no detector, and so no throughput")
            path = folder / _folder_name(label) / f"{row.name}{suffix}.h5"
            scenario = resolved | {"receivers": {label: section}, "bounds": []}
            cases.append(Case(row, label, scenario, plan, path, force, inputs))
    return cases


def examine(cases: Sequence[Case], jobs: int | None) -> Iterator[Finding]:
    """As they finish. Each worker takes whole cases, the largest first."""
    by_size = sorted(cases, key=lambda c: -c.requirement.sizes["coded_bits"] * c.requirement.rx)
    yield from in_parallel(Case.examine, by_size, jobs)


def _plan_for(row: Requirement) -> Plan:
    """Most of the time goes on the search, where blocks fail. So the further rows get less."""
    if row.speed_kmh:  # throughput falls within a fraction of a dB, and trials differ little
        return Plan(step_db=0.5, verdict_trials=40, margin_trials=40)
    trials = 96 if row.is_default else 16 if row.sizes["prbs"] >= _WIDE_PRBS else 40
    return Plan(step_db=1.5, verdict_trials=96, margin_trials=trials)


def _folder_name(label: str) -> str:
    """Fit for any file system, and different for different labels."""
    plain = re.sub(r"[^a-z0-9_+]", "_", label.lower())
    return plain if plain == label else f"{plain}_{zlib.crc32(label.encode()):08x}"


def _margin_of(needed: Answer, required_db: float) -> Limited:
    """From the SNR that the receiver needs."""
    if needed.measured:
        value, low, high = needed.figure
        return Limited(required_db - value, required_db - high, required_db - low)
    beyond = math.copysign(math.inf, needed.standing)
    return Limited(beyond, *sorted((math.copysign(REACH_DB, beyond), beyond)))


def within_verdict(margin_db: Limited, verdict: Verdict) -> Limited:
    """A pass shows that the margin is positive, though the search may have too few trials to."""
    value, low, high = margin_db
    if verdict == "pass":
        low = max(low, min(value, 0.0))
    elif verdict == "fail":
        high = min(high, max(value, 0.0))
    return Limited(value, low, high)


# ---- The margins as tables, and in one picture.


def margin_table(
    findings: Sequence[Finding], limits: bool = True
) -> tuple[list[str], list[list[str]]]:
    """A header, and a line for each requirement with a column for each receiver."""
    receivers = list(dict.fromkeys(finding.receiver for finding in findings))
    lines: dict[Requirement, list[str]] = {}
    for finding in findings:
        row = finding.requirement
        lines.setdefault(row, _describe(row)).append(_margin(finding, limits))
    return ["Table", "FRC", "Rx", "Channel", "SNR (dB)", *receivers], list(lines.values())


def summaries(findings: Sequence[Finding]) -> list[str]:
    """A sentence for each receiver."""
    sentences = []
    for receiver in dict.fromkeys(finding.receiver for finding in findings):
        own = [finding for finding in findings if finding.receiver == receiver]
        counts = Counter(finding.verdict for finding in own)
        margins = [finding.margin_db.value for finding in own]
        ends = dict.fromkeys(_decibels(value) for value in (min(margins), max(margins)))
        sentences.append(
            f"{receiver}: {counts['pass']} of {len(own)} pass, {counts['fail']} fail, "
            f"{counts['unclear']} unclear; margin {' to '.join(ends)} dB"
        )
    return sentences


def write_markdown(findings: Sequence[Finding], path: Path) -> None:
    header, lines = margin_table(findings)
    rows = [f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *lines)]
    with replacing(path) as temporary:
        temporary.write_text("".join(rows), encoding="utf-8")


def write_csv(findings: Sequence[Finding], path: Path) -> None:
    records = []
    for finding in findings:
        record = vars(finding.requirement) | {"receiver": finding.receiver}
        record["verdict"] = finding.verdict
        for name in ("throughput", "margin_db"):
            values = (round(value, 4) for value in getattr(finding, name))
            record |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
        records.append(record)
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)


def _describe(row: Requirement) -> list[str]:
    share = "" if row.percent == 70 else f" ({row.percent}%)"
    frc = row.frc.removeprefix("G-FR1-")
    return [row.table, frc, str(row.rx), row.propagation, f"{row.snr_db:.1f}{share}"]


def _margin(finding: Finding, limits: bool) -> str:
    value, low, high = finding.margin_db
    span = f" ({_decibels(low)}, {_decibels(high)})" if limits and math.isfinite(value) else ""
    return _decibels(value) + span + ("" if finding.verdict == "pass" else f" {finding.verdict}")


def _decibels(value: float) -> str:
    if math.isfinite(value):
        return f"{round(value, 1) + 0.0:.1f}"
    return f"over {REACH_DB:g}" if value > 0 else f"under -{REACH_DB:g}"


def draw_margins(findings: Sequence[Finding]) -> Figure:
    """A panel for the fading rows and one for the trains, each grouped by channel."""
    receivers = list(dict.fromkeys(finding.receiver for finding in findings))
    fading = [finding for finding in findings if not finding.requirement.speed_kmh]
    trains = [finding for finding in findings if finding.requirement.speed_kmh]
    panels = [panel for panel in (fading, trains) if panel]
    figure = Figure((9, 0.4 + 3 * len(panels)), layout="constrained")
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(len(panels), 1, index)
        _draw_panel(axes, panel, receivers)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(4, len(receivers)),
        frameon=False,
    )
    return figure


def _draw_panel(axes: Axes, findings: list[Finding], receivers: list[str]) -> None:
    rows = sorted(
        {finding.requirement for finding in findings},
        key=lambda row: (_group(row), row.sizes["layers"], row.rx, row.name),
    )
    place: dict[Requirement, float] = {}
    ticks, edge = {}, 0.0
    for group, members in groupby(rows, _group):
        listed = list(members)
        width = max(len(listed) + 1, len(rows) / 10)  # room for the group's name
        place |= {row: edge + width * (i + 1) / (len(listed) + 1) for i, row in enumerate(listed)}
        ticks[edge + width / 2] = group
        edge += width
        axes.axvline(edge, color="0.8", linewidth=0.6)

    margins = np.array([finding.margin_db for finding in findings])
    finite = margins[np.isfinite(margins)]
    bottom = _LOWEST_DB if margins.min() < _LOWEST_DB else min(0.0, margins.min()) - 0.5
    top = finite.max(initial=3.0) + 0.5
    for index, receiver in enumerate(receivers):
        own = [i for i, finding in enumerate(findings) if finding.receiver == receiver]
        shift = 0.5 * ((index + 0.5) / len(receivers) - 0.5)
        x = np.array([place[findings[i].requirement] for i in own]) + shift
        value, low, high = np.clip(margins[own], bottom, top).T
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        inside = value == margins[own, 0]
        axes.vlines(x, low, high, color=colour, linewidth=0.8)
        axes.plot(x[inside], value[inside], marker, color=colour, ms=3.5, label=literal(receiver))
        for limit, arrow in ((bottom, "v"), (top, "^")):
            if (beyond := ~inside & (value == limit)).any():
                axes.plot(x[beyond], value[beyond], arrow, color=colour, mfc="none", clip_on=False)
    axes.axhline(0, color="black", linewidth=0.9)
    axes.set(xlim=(0, edge), ylim=(bottom, top), ylabel="Margin to the required SNR (dB)")
    axes.set_xticks(list(ticks), list(ticks.values()), size=8)
    axes.tick_params(axis="x", length=0)
    axes.grid(axis="y", color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)


def _group(row: Requirement) -> str:
    motion = f"{row.speed_kmh:g} km/h" if row.speed_kmh else f"{row.doppler_hz:g} Hz"
    return f"{row.channel}\n{motion}\n{row.modulation}"
