"""How a command ends: the table of results, their figure, and the names of the files written."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ofdmsim.cli.tables import print_results
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.storage.outputs import is_standard_output, is_stream, require_replaceable

if TYPE_CHECKING:
    from ofdmsim.storage.averages import Averages

FIGURE_SUFFIXES = (".pdf", ".png")  # the PNG last: make takes it as the sign that a figure is done


class Pictures(NamedTuple):
    """What decides whether the figure may be drawn beside a result."""

    force: bool
    inputs: Sequence[Path]


def print_written(paths: Iterable[Path]) -> None:
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)


def report(results: "Averages", path: Path, pictures: Pictures | None = None) -> None:
    """Print the results that were saved in `path`, and draw their figure beside it."""
    try:
        with redirect_stdout(sys.stderr if is_standard_output(path) else sys.stdout):
            print_results(results)
    finally:  # a closed pipe, as after `head`, must not cost the figure
        written = [path, *(_draw_beside(results, path, pictures) if pictures else ())]
    print_written(written)


def report_partial(error: ReceiverError, path: Path, pictures: Pictures | None = None) -> None:
    """Report the receivers that did not fail, if they have any trials."""
    if error.results is not None and error.results["trials"].any():
        report(error.results, path, pictures)


def _draw_beside(results: "Averages", path: Path, pictures: Pictures) -> list[Path]:
    """Draw the scenario's figure next to its file. The results stand even if that fails."""
    from ofdmsim.plotting.drawing import draw, save_figure
    from ofdmsim.plotting.panels import stored_plots
    from ofdmsim.storage.kinds import PLOT

    if is_stream(path):
        return []
    try:
        figure = draw([results], stored_plots(results))
    except InputError as error:
        print(f"No plot: {error}", file=sys.stderr)
        return []
    stem, free = path.name if path.suffix in FIGURE_SUFFIXES else path.stem, []
    inputs, digests = [path, *pictures.inputs], results._manifest.digests
    for picture in (path.with_name(stem + suffix) for suffix in FIGURE_SUFFIXES):
        try:
            require_replaceable(picture, PLOT, pictures.force, inputs, digests)
            free.append(picture)
        except InputError as error:  # `run --force` would be bad advice: it discards the trials
            print(f"No plot, until you use `ofdmsim plot`: {error}", file=sys.stderr)
    for picture in free:
        save_figure(figure, picture, PLOT)
    return free
