"""`ofdmsim plot`"""

from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Force, open_scenario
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
    force: Force = False,
) -> None:
    """Draw one result, or several on the same axes."""
    from ofdmsim.plotting.drawing import draw, save_figure
    from ofdmsim.plotting.panels import stored_plots
    from ofdmsim.scenario.plot_section import PlotSection
    from ofdmsim.storage.kinds import PLOT
    from ofdmsim.storage.makers import inputs_of
    from ofdmsim.storage.outputs import require_replaceable
    from ofdmsim.storage.result_file import read_results

    runs = [read_results(path) for path in results]
    plots = [PlotSection(y=[name]) for name in metric or ()]
    inputs, digests = list(results), {d for run in runs for d in run._manifest.digests}
    if scenario:
        loaded = open_scenario(scenario, None)
        plots += loaded.points[0].settings.plots
        inputs += inputs_of(loaded)
    figure = draw(runs, plots or stored_plots(runs[0]))
    stem = results[0].stem + ("-compared" if len(runs) > 1 else "")
    paths = output or [results[0].with_name(stem + suffix) for suffix in FIGURE_SUFFIXES]
    for path in paths:
        require_replaceable(path, PLOT, force, inputs, digests)
    for path in paths:
        save_figure(figure, path, PLOT)
    print_written(paths)
