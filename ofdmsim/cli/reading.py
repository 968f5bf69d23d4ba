"""The commands that read results: `show`, `export` and `plot`.

Each imports what it needs when it runs, which keeps `--help` quick.
"""

import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ofdmsim.cli.printing import (
    FIGURE_SUFFIXES,
    Force,
    ResultFile,
    open_scenario,
    print_footnote,
    print_results,
    print_sheet,
    print_written,
)
from ofdmsim.errors import InputError, InputWarning, suggestion

if TYPE_CHECKING:
    from ofdmsim.results.answers import Sheet
    from ofdmsim.results.trials import Averages

_PLAIN_TEXT = ("txt", "dat")

# With these, `show` and `export` give an answer in place of the grid.
At = Annotated[
    str | None,
    typer.Option(
        metavar="METRIC=VALUE", help="Give the SNR at which each curve has a value, or A,B,C."
    ),
]
Against = Annotated[
    str | None,
    typer.Option(metavar="LABEL", help="Add the SNR saved over this receiver, or over KEY=VALUE."),
]
BestOf = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY", help="Take each receiver's best value of it; may be repeated."),
]
MaxBler = Annotated[
    float | None,
    typer.Option(metavar="BLER", help="With --best-of: choose only settings with at most this."),
]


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
    from ofdmsim.results.result_file import read_results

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
        print_sheet(_answer(results, at, against, best_of or [], own, max_bler))
    print_footnote(results)


def export(
    result: ResultFile,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="csv, json, mat, latex or pgfplots. Default: by the output, else csv.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Default: stdout; for mat, beside the result."),
    ] = None,
    at: At = None,
    against: Against = None,
    best_of: BestOf = None,
    max_bler: MaxBler = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Write every point, not the SNRs of several targets.")
    ] = False,
    force: Force = False,
) -> None:
    """Write a result as CSV, JSON, a MATLAB file or LaTeX."""
    from ofdmsim.results import latex
    from ofdmsim.results.outputs import EXPORT, replacing, require_replaceable
    from ofdmsim.results.panels import build_panel, stored_plots
    from ofdmsim.results.result_file import read_results
    from ofdmsim.results.tables import (
        FORMATS,
        export_grid,
        export_rows,
        footnote,
        grid_columns,
        own_figure,
        sheet_columns,
        shown_columns,
    )

    suffix = output.suffix.lstrip(".").lower() if output else ""
    if suffix in ("tex", "tikz"):
        suffix = "pgfplots" if suffix == "tikz" or (kind or "").lower() == "pgfplots" else "latex"
    chosen = (kind or (suffix if suffix in FORMATS else "csv")).lower()
    if chosen not in FORMATS:
        raise InputError(f"--format {chosen}: unknown format; {suggestion(chosen, FORMATS)}")
    if suffix not in ("", chosen) and (not kind or suffix not in _PLAIN_TEXT):
        said = f"{output}: written as {chosen.upper()}, whatever its ending; the formats are "
        warnings.warn(said + ", ".join(FORMATS), InputWarning, stacklevel=1)
    results = read_results(result)
    asked = at is not None or against is not None or best_of or max_bler is not None
    if asked and everything:
        raise InputError("--all writes every point, not an answer; remove it, or the other options")
    if chosen == "pgfplots":
        if asked or everything:
            raise InputError("pgfplots draws the scenario's `plots`; remove the other options")
        panels = [build_panel(plot, {"": results}) for plot in stored_plots(results)]
        content = latex.pgfplots(panels, own_figure(results).math)
    elif chosen == "latex":
        labels, figures = grid_columns(results, results.metrics)
        columns = labels | figures if everything else shown_columns(results)
        if asked:
            columns = sheet_columns(_answer(results, at, against, best_of or [], None, max_bler))
        content = latex.table(columns, footnote(results))
    elif everything or not (asked or ((find := results._manifest.find) and len(find.levels) > 1)):
        content = export_grid(results, chosen)
    else:
        sheet = _answer(results, at, against, best_of or [], None, max_bler)
        content = export_rows(sheet.rows(), chosen)
    if output is None and chosen != "mat":
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    output = output or result.with_suffix(".mat")
    require_replaceable(output, EXPORT, force, [result], results._manifest.digests)
    with replacing(output) as temporary:
        temporary.write_bytes(content)
    print_written([output])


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
    width: Annotated[
        str | None, typer.Option(metavar="WIDTH", help="For print: column, page, or inches.")
    ] = None,
    math: Annotated[
        bool, typer.Option("--math", help="Read $...$ in labels as mathematics.")
    ] = False,
    force: Force = False,
) -> None:
    """Draw one result, or several on the same axes."""
    from ofdmsim.results.drawing import draw, save_figure
    from ofdmsim.results.outputs import PLOT, require_replaceable
    from ofdmsim.results.panels import stored_plots
    from ofdmsim.results.provenance import inputs_of
    from ofdmsim.results.result_file import read_results
    from ofdmsim.results.tables import own_figure
    from ofdmsim.scenario.schema import PlotSection

    runs = [read_results(path) for path in results]
    plots = [PlotSection(y=[name]) for name in metric or ()]
    inputs, digests = list(results), {d for run in runs for d in run._manifest.digests}
    look = {}
    if scenario:
        loaded = open_scenario(scenario, None)
        if given := loaded.points[0].settings.figure:
            look = given.model_dump(exclude_defaults=True)
        plots += loaded.points[0].settings.plots
        inputs += inputs_of(loaded)
    look |= {key: value for key, value in {"width": width, "math": math}.items() if value}
    figure = draw(runs, plots or stored_plots(runs[0]), own_figure(runs[0], **look))
    stem = results[0].stem + ("-compared" if len(runs) > 1 else "")
    paths = output or [results[0].with_name(stem + suffix) for suffix in FIGURE_SUFFIXES]
    for path in paths:
        require_replaceable(path, PLOT, force, inputs, digests)
    for path in paths:
        save_figure(figure, path, PLOT)
    print_written(paths)


def _answer(
    results: "Averages",
    at: str | None,
    against: str | None,
    best_of: list[str],
    metric: str | None,
    max_bler: float | None,
) -> "Sheet":
    """Crossings if there is a target, here or in `find`; otherwise the best means of a metric."""
    from ofdmsim.results.answers import crossings, means
    from ofdmsim.results.panels import main_metrics

    keys = [results._manifest.axis_of(key.strip()) for given in best_of for key in given.split(",")]
    if max_bler is not None and not keys:
        raise InputError("--max-bler limits the choice of --best-of; add that, or remove this")
    if at is not None:
        target = _read_target(at)
        try:
            sheet = crossings(results, target)
        except InputError as error:
            raise InputError(f"--at {at}: {error}") from None
    elif results._manifest.find and not metric:
        sheet = crossings(results)
    elif against is not None:
        raise InputError(f"--against {against}: needs a target, such as --at bler=0.1")
    elif not results.metrics:
        raise InputError(f"{results.name} has no metric to compare yet; run or merge its trials")
    else:
        sheet = means(results, metric or main_metrics(results)[0])
    sheet = sheet.best_of(keys, max_bler) if keys else sheet
    return sheet if against is None else sheet.against(against)


def _read_target(request: str) -> tuple[str, list[float]]:
    name, _, text = (part.strip() for part in request.partition("="))
    try:
        levels = [float(part) for part in text.strip("[]").split(",")]
    except ValueError:
        levels = [math.nan]
    if not all(0 < level < math.inf for level in levels):
        raise InputError(f"--at {request}: expected METRIC=VALUE above 0, such as bler=0.1")
    return name, levels
