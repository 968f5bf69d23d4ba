"""Receivers put through requirements. Each pair has a result file, from which it resumes."""

import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ofdmsim.campaign.running import run
from ofdmsim.campaign.workers import spread
from ofdmsim.conformance.requirements import Requirement
from ofdmsim.conformance.search import Figure, Finding, Plan, find_margin
from ofdmsim.errors import InputError
from ofdmsim.scenario.loading import load_scenario

# Without fading, throughput falls within a fraction of a dB, and trials differ little. It takes 40
# blocks without an error to show 70%, because a lost block would cost four transmissions.
_STEADY = Plan(step_db=0.5, trials=(4, 12, 40))
_FADING = Plan(step_db=1.5, trials=(16, 40, 96))
_SET_BY_SEARCH = ("snr_db", "ebn0_db", "trials", "sweep")


@dataclass(frozen=True)
class Outcome:
    requirement: Requirement
    receiver: str
    finding: Finding


@dataclass(frozen=True)
class Case:
    """One receiver on one row."""

    requirement: Requirement
    receiver: str
    scenario: dict[str, Any]
    plan: Plan
    path: Path
    force: bool

    def examine(self) -> Outcome:
        force = self.force

        def measure(margin_db: float, trials: int) -> Figure:
            nonlocal force
            sweep = {"snr_db": [round(self.requirement.snr_db - margin_db, 6)]}
            scenario = load_scenario(self.scenario | {"trials": trials, "sweep": sweep})
            results, force = run(scenario, self.path, jobs=1, force=force), False
            return Figure(*(results[f"throughput{end}"].item() for end in ("", "_low", "_high")))

        finding = find_margin(measure, self.requirement.percent / 100, self.plan)
        return Outcome(self.requirement, self.receiver, finding)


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
            (point,) = load_scenario(given, changes).points
        except InputError as error:
            raise InputError(f"row {row.name}: {str(error).removeprefix('scenario: ')}") from None
        plan = _with_most(_STEADY if row.speed_kmh else _FADING, most_trials)
        resolved = point.resolved()
        for label, section in resolved["receivers"].items():
            if point.receivers[label].detector is None:
                raise InputError(f"receiver '{label}' has no detector, and so no throughput")
            path = folder / _folder_name(label) / f"{row.name}{suffix}.h5"
            scenario = resolved | {"receivers": {label: section}, "bounds": []}
            cases.append(Case(row, label, scenario, plan, path, force))
    return cases


def examine(cases: Sequence[Case], jobs: int | None) -> Iterator[Outcome]:
    """As they finish. Each worker takes whole cases, the largest first."""
    by_size = sorted(cases, key=lambda c: -c.requirement.sizes["coded_bits"] * c.requirement.rx)
    yield from spread(Case.examine, by_size, jobs)


def _with_most(plan: Plan, most: int | None) -> Plan:
    if most is None:
        return plan
    trials = list(plan.trials)
    while trials[-1] < most:
        trials.append(2 * trials[-1])
    return replace(plan, trials=(*(count for count in trials if count < most), most))


def _folder_name(label: str) -> str:
    """Fit for any file system, and different for different labels."""
    plain = re.sub(r"[^a-z0-9_+]", "_", label.lower())
    return plain if plain == label else f"{plain}_{zlib.crc32(label.encode()):08x}"
