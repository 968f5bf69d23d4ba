"""Run every benchmark, or the named ones, on one core, and print one table."""

import importlib
import math
import pkgutil
import sys

import benchmarks
from benchmarks.measuring import Row
from ofdmsim.campaign.workers import one_thread
from ofdmsim.cli.printing import print_table


def cells(group: str, row: Row) -> list[str]:
    target = verdict = ""
    if row.at_least is not None:
        target, verdict = f">= {row.at_least:g}", "met" if row.value >= row.at_least else "MISSED"
    if row.at_most is not None:
        target, verdict = f"<= {row.at_most:g}", "met" if row.value <= row.at_most else "MISSED"
    ber = "" if row.ber is None or math.isnan(row.ber) else f"{row.ber:.1e}"
    return [group, row.what, row.shown, ber, target, verdict]


def main() -> None:
    files = [file.name for file in pkgutil.iter_modules(benchmarks.__path__)]
    groups = [name.removeprefix("bench_") for name in files if name.startswith("bench_")]
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(groups)}")
    table = []
    for group in sys.argv[1:] or groups:
        print(f"Measuring {group}", file=sys.stderr)
        module = importlib.import_module(f"benchmarks.bench_{group}")
        with one_thread():
            table += [cells(group, row) for row in module.measure()]
    print_table(["group", "what", "measured", "BER", "target", ""], table)


main()
