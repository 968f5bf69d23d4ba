"""`ofdmsim show`"""

from typing import Annotated

import typer

from ofdmsim.cli.arguments import ResultFile
from ofdmsim.cli.crossings import print_crossings
from ofdmsim.cli.tables import print_results


def show(
    result: ResultFile,
    at: Annotated[
        str | None,
        typer.Option(metavar="METRIC=VALUE", help="Give the SNR at which each curve has a value."),
    ] = None,
) -> None:
    """Print a result as a table, with 95% intervals."""
    from ofdmsim.storage.result_file import load_results

    results = load_results(result)
    if at is None:
        print_results(results)
    else:
        print_crossings(results, at)
