"""Receivers put through requirements. Each pair has a result file, from which it resumes."""

import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ofdmsim.answers.crossings import crossings
from ofdmsim.campaign.running import run
from ofdmsim.campaign.workers import in_parallel
from ofdmsim.conformance.margin import REACH_DB, Finding, margin_of, verdict_of, within_verdict
from ofdmsim.conformance.requirements import Requirement
from ofdmsim.errors import InputError
from ofdmsim.metrics.paired import Limited
from ofdmsim.results import Results
from ofdmsim.scenario.loading import load_scenario
from ofdmsim.storage.makers import inputs_of

_SET_BY_SEARCH = ("snr_db", "ebn0_db", "trials", "sweep", "find")
# The verdict is first tried after so many trials. It takes 40 blocks without an error to show 70%,
# because a lost block would cost four transmissions.
_EARLY_LOOKS = (16, 40)
_WIDE_PRBS = 106


@dataclass(frozen=True)
class Plan:
    step_db: float
    within_db: float
    verdict_trials: int  # the most at the required SNR
    margin_trials: int  # the most at each SNR of the search


# Without fading, throughput falls within a fraction of a dB, and trials differ little.
_STEADY = Plan(step_db=0.5, within_db=0.25, verdict_trials=40, margin_trials=40)
_FADING = Plan(step_db=1.5, within_db=0.25, verdict_trials=96, margin_trials=96)


@dataclass(frozen=True)
class CaseResult:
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
    inputs: Sequence[Path]

    def examine(self) -> CaseResult:
        """The verdict at the required SNR first, and then `find` around it."""
        row, plan = self.requirement, self.plan
        level, force = row.percent / 100, self.force
        early = [trials for trials in _EARLY_LOOKS if trials < plan.verdict_trials]
        for trials in (*early, plan.verdict_trials):
            results, force = self._run({"trials": trials}, [0], force), False
            figure = Limited(*(results[f"throughput{e}"].item() for e in ("", "_low", "_high")))
            if verdict_of(figure, level) != "unclear":
                break
        find, reach = {"throughput": level, "within_db": plan.within_db}, REACH_DB / plan.step_db
        steps = range(-round(reach), round(reach) + 1)
        results = self._run({"trials": plan.margin_trials, "find": find}, steps, False)
        (needed,) = crossings(results).answers.values()
        verdict = verdict_of(figure, level)
        finding = Finding(figure, verdict, within_verdict(margin_of(needed, row.snr_db), verdict))
        return CaseResult(row, self.receiver, finding)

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


def examine(cases: Sequence[Case], jobs: int | None) -> Iterator[CaseResult]:
    """As they finish. Each worker takes whole cases, the largest first."""
    by_size = sorted(cases, key=lambda c: -c.requirement.sizes["coded_bits"] * c.requirement.rx)
    yield from in_parallel(Case.examine, by_size, jobs)


def _plan_for(row: Requirement) -> Plan:
    """Most of the time goes on the search, where blocks fail. So the further rows get less."""
    if row.speed_kmh:
        return _STEADY
    if row.is_default:
        return _FADING
    return replace(_FADING, margin_trials=16 if row.sizes["prbs"] >= _WIDE_PRBS else 40)


def _folder_name(label: str) -> str:
    """Fit for any file system, and different for different labels."""
    plain = re.sub(r"[^a-z0-9_+]", "_", label.lower())
    return plain if plain == label else f"{plain}_{zlib.crc32(label.encode()):08x}"
