"""`ofdmsim plot`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from ofdmsim.cli.arguments import open_scenario, require_distinct
from ofdmsim.cli.tables import print_results
from ofdmsim.errors import InputError, ReceiverError

if TYPE_CHECKING:
    from ofdmsim.storage.averages import Averages

_SUFFIXES = (".pdf", ".png")  # the PNG last: make takes it as the sign that a figure is done


def plot(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT...", help="Result files.")],
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Default: PNG and PDF beside the first result."
        ),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Draw this metric or trace; may be repeated."),
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option("--plots", help="Draw the `plots` of this scenario file.")
    ] = None,
) -> None:
    """Draw one result, or several on the same axes."""
    from ofdmsim.plotting.drawing import draw, save_figure
    from ofdmsim.plotting.panels import stored_plots
    from ofdmsim.scenario.plot_section import PlotSection
    from ofdmsim.storage.result_file import read_results

    runs = [read_results(path) for path in results]
    plots = [PlotSection(y=[name]) for name in metric or ()]
    if scenario:
        plots += open_scenario(scenario, None).points[0].settings.plots
    figure = draw(runs, plots or stored_plots(runs[0]))
    stem = results[0].stem + ("-compared" if len(runs) > 1 else "")
    paths = output or [results[0].with_name(stem + suffix) for suffix in _SUFFIXES]
    for path in paths:
        require_distinct(path, *results)
        save_figure(figure, path)
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)


def report(results: "Averages", path: Path, plots: bool = True) -> None:
    """How a command that wrote `path` ends: a table, the figure, and the names of the files."""
    try:
        print_results(results)
    finally:  # a reader that has gone, such as `head`, must not cost the figure
        written = [path, *(_draw_beside(results, path) if plots else ())]
    print("Wrote", ", ".join(map(str, written)), file=sys.stderr)


def report_failure(error: ReceiverError, path: Path, plots: bool) -> NoReturn:
    """What the other receivers gave, and then what went wrong."""
    if error.results is not None and error.results["trials"].any():
        report(error.results, path, plots)
    print(error, file=sys.stderr)
    raise typer.Exit(2 if error.misuse else 1)


def _draw_beside(results: "Averages", path: Path) -> list[Path]:
    """Draw the scenario's figure next to its file. The results stand even if that fails."""
    from ofdmsim.plotting.drawing import draw, save_figure
    from ofdmsim.plotting.panels import stored_plots

    try:
        figure = draw([results], stored_plots(results))
    except InputError as error:
        print(f"No plot: {error}", file=sys.stderr)
        return []
    stem = path.name if path.suffix in _SUFFIXES else path.stem
    paths = [path.with_name(stem + suffix) for suffix in _SUFFIXES]
    for picture in paths:
        save_figure(figure, picture)
    return paths
