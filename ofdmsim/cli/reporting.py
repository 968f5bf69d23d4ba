"""How a command ends: the table of results, their figure, and the names of the files written."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ofdmsim.cli.tables import print_results
from ofdmsim.errors import InputError, ReceiverError

if TYPE_CHECKING:
    from ofdmsim.storage.averages import Averages

FIGURE_SUFFIXES = (".pdf", ".png")  # the PNG last: make takes it as the sign that a figure is done


def print_written(paths: Iterable[Path]) -> None:
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)


def report(results: "Averages", path: Path, plots: bool = True) -> None:
    """Print the results that were saved in `path`, and draw their figure beside it."""
    try:
        print_results(results)
    finally:  # a closed pipe, as after `head`, must not cost the figure
        written = [path, *(_draw_beside(results, path) if plots else ())]
    print_written(written)


def report_partial(error: ReceiverError, path: Path, plots: bool) -> None:
    """Report the receivers that did not fail, if they have any trials."""
    if error.results is not None and error.results["trials"].any():
        report(error.results, path, plots)


def _draw_beside(results: "Averages", path: Path) -> list[Path]:
    """Draw the scenario's figure next to its file. The results stand even if that fails."""
    from ofdmsim.plotting.drawing import draw, save_figure
    from ofdmsim.plotting.panels import stored_plots

    try:
        figure = draw([results], stored_plots(results))
    except InputError as error:
        print(f"No plot: {error}", file=sys.stderr)
        return []
    stem = path.name if path.suffix in FIGURE_SUFFIXES else path.stem
    paths = [path.with_name(stem + suffix) for suffix in FIGURE_SUFFIXES]
    for picture in paths:
        save_figure(figure, picture)
    return paths
