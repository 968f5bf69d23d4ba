"""`ofdmsim show`"""

import warnings
from typing import Annotated

import typer

from ofdmsim.cli.arguments import ResultFile
from ofdmsim.cli.questions import Against, At, BestOf, MaxBler, answer
from ofdmsim.cli.tables import print_results, print_sheet, print_unequal_terms
from ofdmsim.errors import InputError, InputWarning, suggestion


def show(
    result: ResultFile,
    at: At = None,
    against: Against = None,
    best_of: BestOf = None,
    max_bler: MaxBler = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Show only this metric; may be repeated."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Show every point and metric, however wide the table.")
    ] = False,
) -> None:
    """Print a result as a table, with 95% intervals."""
    from ofdmsim.storage.result_file import read_results

    results = read_results(result)
    for name in metric or ():
        if name not in results.metrics:
            remedy = suggestion(name, results.metrics)
            raise InputError(f"--metric {name}: {results.name} has no such metric; {remedy}")
    metrics = metric or (results.metrics if everything else [])
    if at is None and against is None and not best_of and max_bler is None:
        print_results(results, metrics or None)
        return
    if metrics and (at is not None or against is not None):
        flag, metrics = "--metric" if metric else "--all", []
        said = f"{flag} has no effect here: the table is of the target's metric alone"
        warnings.warn(said, InputWarning, stacklevel=1)
    for own in metrics or [None]:  # type: ignore[list-item]
        print_sheet(answer(results, at, against, best_of or [], own, max_bler))
    print_unequal_terms(results)
