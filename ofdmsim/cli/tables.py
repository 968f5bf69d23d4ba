"""Tables on standard output."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ofdmsim.answers.sheet import Sheet
    from ofdmsim.answers.tables import Columns
    from ofdmsim.storage.averages import Averages


_GAP = 2  # characters between two columns


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Never wrapped or cut, so that no digit is lost in a narrow terminal or a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(
        *map(printable, header),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in rows:
        table.add_row(*map(printable, row))
    # Without a height too, a terminal of unknown type would be taken for 80 columns.
    Console(width=10_000, height=10_000, markup=False, emoji=False, highlight=False).print(table)


def terminal_width() -> int | None:
    """None for a pipe, which takes lines of any length."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def fits(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    width = terminal_width()
    columns = {title: [row[i] for row in rows] for i, title in enumerate(header)}
    return width is None or _width(columns) <= width


def print_entry(name: str, text: str, column: int) -> None:
    """`text` starts at `column`, and on a terminal is wrapped to stay there."""
    head, width = f"{name}  ".ljust(column), terminal_width()
    if width is None or not text:
        print(printable(head + text).rstrip())
    else:
        text, width = printable(text), max(width, column + 20)
        print(textwrap.fill(text, width, initial_indent=head, subsequent_indent=" " * column))


def printable(value: object) -> str:
    """As text that the console can take, whatever its encoding."""
    text, encoding = str(value), getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_results(results: "Averages", metrics: Sequence[str] | None = None) -> None:
    """The answer that the scenario asks for, or else its grid.

    Unless `metrics` chooses, a pipe gets them all, and a terminal the main ones that fit.
    """
    from ofdmsim.answers.tables import grid_columns, headline

    if metrics is None and (sheet := headline(results)):
        print_sheet(sheet)
    else:
        labels, figures = grid_columns(results, metrics or results.metrics)
        if metrics is None and (width := terminal_width()):
            _print_what_fits(results, labels, figures, width)
        else:
            print_table([*labels, *figures], zip(*labels.values(), *figures.values(), strict=True))
    print_unequal_terms(results)


def print_unequal_terms(results: "Averages") -> None:
    from ofdmsim.answers.tables import unequal_note

    if note := printable(unequal_note(results._manifest)):
        print(textwrap.fill(note, width) if (width := terminal_width()) else note)


def print_sheet(sheet: "Sheet") -> None:
    from ofdmsim.answers.tables import sheet_columns

    columns = sheet_columns(sheet)
    print_table(list(columns), zip(*columns.values(), strict=True))


def _print_what_fits(
    results: "Averages", labels: "Columns", figures: "Columns", width: int
) -> None:
    from ofdmsim.plotting.panels import main_metrics

    main, notes, shown = main_metrics(results), [], {}
    endings = [key.rpartition(".")[2] for key in labels]
    for (key, cells), ending in zip(labels.items(), endings, strict=True):
        if len(set(cells)) == 1 and key != "receiver":
            notes.append(f"{key}: {cells[0]}.")
        else:
            shown[ending if endings.count(ending) == 1 else key] = cells
    while main and _width(shown | {main[0]: figures[main[0]]}) > width:
        # Long labels give way to numbers, which a note explains.
        key = max(shown, key=lambda key: _width({key: shown[key]}))
        numbers = {label: f"#{n}" for n, label in enumerate(dict.fromkeys(shown[key]), start=1)}
        short = [numbers[label] for label in shown[key]]
        if _width({key: short}) >= _width({key: shown[key]}):
            break
        notes.append(f"{key}: {'; '.join(f'{n} is {label}' for label, n in numbers.items())}.")
        shown[key] = short
    for metric in main:
        if metric == main[0] or _width(shown | {metric: figures[metric]}) <= width:
            shown[metric] = figures[metric]
    print_table(list(shown), zip(*shown.values(), strict=True))
    if rest := [metric for metric in figures if metric not in shown]:
        notes.append(f"`ofdmsim show RESULT --all` adds {', '.join(rest)}.")
    if notes:
        print(textwrap.fill(printable(" ".join(notes)), width))


def _width(columns: "Columns") -> int:
    from rich.cells import cell_len

    widths = (max(cell_len(printable(c)) for c in (key, *cells)) for key, cells in columns.items())
    return sum(widths) + _GAP * (len(columns) - 1)
