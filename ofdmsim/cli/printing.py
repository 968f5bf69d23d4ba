"""What commands share: their common arguments, tables on standard output, and how they end.

Heavy modules are imported inside functions, so that `--help` starts quickly.
"""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from ofdmsim.errors import InputError, ReceiverError

if TYPE_CHECKING:
    from ofdmsim.results.answers import Sheet
    from ofdmsim.results.tables import Columns
    from ofdmsim.results.trials import Averages
    from ofdmsim.scenario.loading import Scenario

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A YAML file.")]
ResultFile = Annotated[Path, typer.Argument(metavar="RESULT", help="An HDF5 result file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted key; null removes it."),
]
Jobs = Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Default: all cores.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace any file but an input, and discard stored trials.")
]
UNNAMED = "*"  # the value of a bare `--plot`
# Includes unsupported formats, so that they are refused as pictures and not as stray arguments.
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".gif", ".tif", ".tiff", ".webp")
_GAP = 2  # characters between two columns
FIGURE_SUFFIXES = (".pdf", ".png")  # the PNG last: make takes it as the sign that a figure is done


class PlottingCommand(TyperCommand):
    """Typer has no option whose value may be left out, so a bare `--plot` is given one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        filled = [
            f"--plot={UNNAMED}"
            if word == "--plot" and not following.lower().endswith(_PICTURES)
            else word
            for word, following in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, filled)


def open_scenario(path: Path, changes: list[str] | None) -> "Scenario":
    from ofdmsim.scenario.loading import load_scenario

    return load_scenario(path, read_changes(changes))


def open_signal(path: Path, changes: list[str] | None) -> "Scenario":
    """Load a scenario for `generate` or `receive`: without `find`, `best_of` and their plots."""
    from ofdmsim.scenario.loading import load_scenario, open_document

    overrides = read_changes(changes)
    data = open_document(path, overrides)[2].data
    trials = data.get("trials")
    if data.get("find") or (isinstance(trials, dict) and trials.get("best_of")):
        overrides |= dict.fromkeys(("find", "plots"))
        overrides |= {"trials.best_of": None} if isinstance(trials, dict) else {}
    return load_scenario(path, overrides)


def read_changes(changes: list[str] | None) -> dict[str, Any]:
    from ofdmsim.scenario.documents import parse_yaml

    overrides = {}
    for change in changes or ():
        key, equals, value = (part.strip() for part in change.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set {change}: expected KEY=VALUE, such as channel.fdT=0.2")
        overrides[key] = parse_yaml(value, f"--set {key}").data
    return overrides


# ---- Tables.


def print_results(results: "Averages", metrics: Sequence[str] | None = None) -> None:
    """The answer that the scenario asks for, or else its grid.

    Unless `metrics` chooses, a pipe gets them all, and a terminal the main ones that fit.
    """
    from ofdmsim.results.tables import grid_columns, headline

    if metrics is None and (sheet := headline(results)):
        print_sheet(sheet)
    else:
        labels, figures = grid_columns(results, metrics or results.metrics)
        if metrics is None and (width := _terminal_width()):
            _print_what_fits(results, labels, figures, width)
        else:
            print_table([*labels, *figures], zip(*labels.values(), *figures.values(), strict=True))
    print_footnote(results)


def print_sheet(sheet: "Sheet") -> None:
    from ofdmsim.results.tables import sheet_columns

    columns = sheet_columns(sheet)
    print_table(list(columns), zip(*columns.values(), strict=True))


def print_footnote(results: "Averages") -> None:
    from ofdmsim.results.tables import footnote

    if note := _printable(footnote(results)):
        print(textwrap.fill(note, width) if (width := _terminal_width()) else note)


def _print_what_fits(
    results: "Averages", labels: "Columns", figures: "Columns", width: int
) -> None:
    from ofdmsim.receiver.scoring import FLOORS
    from ofdmsim.results.panels import main_metrics

    def columns(metric: str) -> "Columns":
        return {key: figures[key] for key in (metric, FLOORS.get(metric, "")) if key in figures}

    main, notes, shown = main_metrics(results), [], {}
    endings = [key.rpartition(".")[2] for key in labels]
    for (key, cells), ending in zip(labels.items(), endings, strict=True):
        if len(set(cells)) == 1 and key != "receiver":
            notes.append(f"{key}: {cells[0]}.")
        else:
            shown[ending if endings.count(ending) == 1 else key] = cells
    while main and _width(shown | columns(main[0])) > width:
        # Long labels give way to numbers, which a note explains.
        key = max(shown, key=lambda key: _width({key: shown[key]}))
        numbers = {label: f"#{n}" for n, label in enumerate(dict.fromkeys(shown[key]), start=1)}
        short = [numbers[label] for label in shown[key]]
        if _width({key: short}) >= _width({key: shown[key]}):
            break
        notes.append(f"{key}: {'; '.join(f'{n} is {label}' for label, n in numbers.items())}.")
        shown[key] = short
    for metric in main:
        if metric == main[0] or _width(shown | columns(metric)) <= width:
            shown |= columns(metric)
    print_table(list(shown), zip(*shown.values(), strict=True))
    if rest := [metric for metric in figures if metric not in (*shown, *FLOORS.values())]:
        notes.append(f"`ofdmsim show RESULT --all` adds {', '.join(rest)}.")
    if notes:
        print(textwrap.fill(_printable(" ".join(notes)), width))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never wrapped or cut, so that no digit is lost in a narrow terminal or a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(
        *map(_printable, header),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in rows:
        table.add_row(*map(_printable, row))
    # Without a height too, a terminal of unknown type would be taken for 80 columns.
    Console(width=10_000, height=10_000, markup=False, emoji=False, highlight=False).print(table)


def print_entry(name: str, text: str, column: int) -> None:
    """`text` starts at `column`, and on a terminal is wrapped to stay there."""
    head, width = f"{name}  ".ljust(column), _terminal_width()
    if width is None or not text:
        print(_printable(head + text).rstrip())
    else:
        text, width = _printable(text), max(width, column + 20)
        print(textwrap.fill(text, width, initial_indent=head, subsequent_indent=" " * column))


def fits(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    width = _terminal_width()
    columns = {title: [row[i] for row in rows] for i, title in enumerate(header)}
    return width is None or _width(columns) <= width


def _width(columns: "Columns") -> int:
    from rich.cells import cell_len

    widths = (max(cell_len(_printable(c)) for c in (key, *cells)) for key, cells in columns.items())
    return sum(widths) + _GAP * (len(columns) - 1)


def _terminal_width() -> int | None:
    """None for a pipe, which takes lines of any length."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def _printable(value: object) -> str:
    """As text that the console can take, whatever its encoding."""
    text, encoding = str(value), getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


# ---- How a command ends: the table of results, their figure, and the files written.


class Pictures(NamedTuple):
    """What decides whether the figure may be drawn beside a result."""

    force: bool
    inputs: Sequence[Path]


def report(results: "Averages", path: Path, pictures: Pictures | None = None) -> None:
    """Print the results that were saved in `path`, and draw their figure beside it."""
    from ofdmsim.results.outputs import is_standard_output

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


def print_written(paths: Iterable[Path]) -> None:
    print("Wrote", ", ".join(map(str, paths)), file=sys.stderr)


def _draw_beside(results: "Averages", path: Path, pictures: Pictures) -> list[Path]:
    """Draw the scenario's figure next to its file. The results stand even if that fails."""
    from ofdmsim.results.drawing import draw, save_figure
    from ofdmsim.results.outputs import PLOT, is_stream, require_replaceable
    from ofdmsim.results.panels import stored_plots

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
