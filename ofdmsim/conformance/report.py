"""The margins as a table for reading, and as CSV for programs."""

import csv
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ofdmsim.conformance.margin import REACH_DB, Finding
from ofdmsim.conformance.requirements import Requirement
from ofdmsim.conformance.testing import CaseResult
from ofdmsim.storage.outputs import replacing


def margin_table(
    outcomes: Sequence[CaseResult], limits: bool = True
) -> tuple[list[str], list[list[str]]]:
    """A header, and a line for each requirement with a column for each receiver."""
    receivers = list(dict.fromkeys(outcome.receiver for outcome in outcomes))
    lines: dict[Requirement, list[str]] = {}
    for outcome in outcomes:
        row = outcome.requirement
        lines.setdefault(row, _describe(row)).append(_margin(outcome.finding, limits))
    return ["Table", "FRC", "Rx", "Channel", "SNR (dB)", *receivers], list(lines.values())


def summaries(outcomes: Sequence[CaseResult]) -> list[str]:
    """A sentence for each receiver."""
    sentences = []
    for receiver in dict.fromkeys(outcome.receiver for outcome in outcomes):
        findings = [outcome.finding for outcome in outcomes if outcome.receiver == receiver]
        counts = Counter(finding.verdict for finding in findings)
        margins = [finding.margin_db.value for finding in findings]
        ends = dict.fromkeys(_decibels(value) for value in (min(margins), max(margins)))
        sentences.append(
            f"{receiver}: {counts['pass']} of {len(findings)} pass, {counts['fail']} fail, "
            f"{counts['unclear']} unclear; margin {' to '.join(ends)} dB"
        )
    return sentences


def write_markdown(outcomes: Sequence[CaseResult], path: Path) -> None:
    header, lines = margin_table(outcomes)
    rows = [f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *lines)]
    with replacing(path) as temporary:
        temporary.write_text("".join(rows), encoding="utf-8")


def write_csv(outcomes: Sequence[CaseResult], path: Path) -> None:
    records = []
    for outcome in outcomes:
        record = vars(outcome.requirement) | {"receiver": outcome.receiver}
        record["verdict"] = outcome.finding.verdict
        for name in ("throughput", "margin_db"):
            values = (round(value, 4) for value in getattr(outcome.finding, name))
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
