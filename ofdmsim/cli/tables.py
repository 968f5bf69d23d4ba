"""Tables on standard output."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ofdmsim.storage.results import Results


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never wrapped or cut, so that no digit is lost in a narrow terminal or a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(
        *header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=10_000, markup=False, emoji=False, highlight=False).print(table)


def print_results(results: "Results") -> None:
    """Each metric with the mean half-width of its 95% interval, as a share of the value."""
    keys = [*results.dims("trials"), "trials"]
    keys += ["stop_reason"] if (results["stop_reason"] != "trials").any() else []
    shown = results.metrics
    rows = [
        [*(f"{row[key]:g}" if type(row[key]) is float else row[key] for key in keys)]
        + [_figure(row, metric) for metric in shown]
        for row in results.rows()
    ]
    print_table([*keys, *shown], rows)


def _figure(row: dict[str, Any], metric: str) -> str:
    value, low, high = row[metric], row[f"{metric}_low"], row[f"{metric}_high"]
    if math.isnan(value):
        return ""
    if metric == "throughput":
        return f"{value:.3f} ±{(high - low) / 2:.3f}"
    if value == 0:
        return f"<{high:.1e}" if high > 0 else "0"
    return f"{value:.2e}" + ("" if math.isnan(low) else f" ±{(high - low) / 2 / value:.0%}")
