"""`ofdmsim show`"""

from typing import Annotated

import typer

from ofdmsim.cli.arguments import ResultFile
from ofdmsim.cli.crossings import print_crossings
from ofdmsim.cli.tables import print_results
from ofdmsim.errors import InputError, suggestion


def show(
    result: ResultFile,
    at: Annotated[
        str | None,
        typer.Option(metavar="METRIC=VALUE", help="Give the SNR at which each curve has a value."),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Show only this metric; may be repeated."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Show every metric, however wide the table.")
    ] = False,
) -> None:
    """Print a result as a table, with 95% intervals."""
    from ofdmsim.storage.result_file import load_results

    results = load_results(result)
    for name in metric or ():
        if name not in results.metrics:
            remedy = suggestion(name, results.metrics)
            raise InputError(f"--metric {name}: {results.name} has no such metric; {remedy}")
    if at is None:
        print_results(results, metric or (results.metrics if everything else None))
    else:
        print_crossings(results, at)
