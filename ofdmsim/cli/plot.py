"""`ofdmsim plot`"""

from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import open_scenario, require_distinct
from ofdmsim.cli.reporting import FIGURE_SUFFIXES, print_written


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
    paths = output or [results[0].with_name(stem + suffix) for suffix in FIGURE_SUFFIXES]
    for path in paths:
        require_distinct(path, *results)
        save_figure(figure, path)
    print_written(paths)
