"""Samples in a table of text, whose columns are chosen by their headings or by the user."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError, suggestion
from ofdmsim.recordings.array_reader import stream_of
from ofdmsim.recordings.encoding import note
from ofdmsim.recordings.stream import Stream
from ofdmsim.scenario.text_file import decoded

MOST_BYTES = 256_000_000
_GLANCE, _GLANCED_CHARACTERS = 200, 4096  # the lines that show the layout, and how much of each
_DELIMITERS = ";\t|, "
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\xa0\u202f", "--  ", "()[]")
_REAL = r"(?:(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:e[-+]?\d+)?)"
_NUMBER = re.compile(rf"[-+]?{_REAL}(?:[ij]| ?(?:[-+]|\+ ?-) ?{_REAL}[ij])?", re.I)
_MISSING = re.compile(r"|#?n/?a|nan|null|none|[-+]?inf|#.*[!?]", re.I)
_I = re.compile(r"(?<![a-z])(?:i|re|real|in.?phase)(?![a-z])", re.I)
_Q = re.compile(r"(?<![a-z])(?:q|im|imag|imaginary|quadrature)(?![a-z])", re.I)
_TIME = re.compile(r"(?:t|time|timestamp|index|idx)(?![a-z])", re.I)

Row = tuple[int, list[str]]  # its line's number, and its cells


@dataclass(frozen=True)
class _Layout:
    first: int  # the index of the first row of samples
    width: int
    numeric: list[int]  # the columns that hold numbers, but for `counting`
    headings: list[str]  # of each column, or none
    counting: list[int]  # the columns that count rows or time


def read_text(path: Path, variable: str | None) -> Stream:
    """`variable` lists columns, by heading or number. A very wide table has time along its rows."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path}: is {size / 1e6:.0f} MB of text, and the limit is {MOST_BYTES / 1e6:.0f}; "
            "save the samples as .npy, WAV or SigMF"
        )
    text = decoded(path.read_bytes(), path)
    # Brackets around one real number are a spreadsheet's minus sign; around more, they only group.
    marks = ".," if re.search(r"\)[;\t]|[;\t]\(", text) else "."
    text = re.sub(rf"\((\d+(?:[{marks}]\d+)?)\)", r"-\1", text).translate(_PLAIN)
    rows = _rows(path, text, _delimiter(text))
    glance = list(islice(rows, _GLANCE))
    layout = _layout(path, [cells for _, cells in glance])
    columns = _named(path, layout, variable) if variable else _chosen(path, layout)
    numbers = _numbers(path, chain(glance[layout.first :], rows), columns, layout.width)
    values: Array = np.fromiter(numbers, np.complex64).reshape(-1, len(columns))
    values = values if values.imag.any() else values.real
    _refuse_thousands(path, values)
    if np.isrealobj(values) and 1 in values.shape and values.size > 2:
        if layout.counting or variable:
            raise InputError(f"{path}: one real column is not I and Q; name both with --variable")
        if len(columns) == 1:
            note(f"{path}: its one column is read as I and Q in turn")
        values = values.ravel()[: values.size // 2 * 2].reshape(-1, 2)
    if stream := stream_of(values):
        return stream
    raise InputError(
        f"{path}: has {len(columns)} column(s) of numbers; name those of I and Q, by their "
        "headings or numbers, as in --variable 2,3"
    )


def _lines(text: str) -> Iterator[str]:
    return (line[1].strip(" ") for line in re.finditer(r"([^\r\n]*)(?:\r\n?|\n|$)", text))


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """That which makes most of the text numbers. `csv.Sniffer` would split at decimal commas."""
    lines = [line[:_GLANCED_CHARACTERS] for line in islice(_lines(text), _GLANCE) if line]
    lines = lines[len(lines) // 2 :]
    # Two integers do not look like -0,5 or 1,05, so there the comma is a decimal mark.
    is_decimal = all(line.count(",") < 2 and "." not in line for line in lines) and any(
        re.search(r"-0,|,0\d", line) for line in lines
    )

    def merit(delimiter: str) -> tuple[int, int]:
        cells = (cell.strip() for line in lines for cell in next(_cells([line], delimiter)))
        numbers = list(filter(_is_number, cells))
        return len("".join(numbers).replace(",", "")), len(numbers)

    return max(_DELIMITERS.replace(",", "" if is_decimal else ","), key=merit)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Without blank lines. A row of empty cells between others may have been a sample."""
    line, empty, begun = 0, 0, False
    try:
        for line, cells in enumerate(_cells(_lines(text), delimiter), 1):
            if not "".join(cells).strip():
                empty = empty or (line if begun and len(cells) > 1 else 0)
                continue
            if empty > 0:
                note(f"{path}:{empty}: rows without any value are skipped, and this is the first")
                empty = -1
            begun = begun or _is_number(cells[0])
            yield line, cells
    except csv.Error:
        raise InputError(f"{path}:{line + 1}: is not a row of a table") from None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _layout(path: Path, rows: list[list[str]]) -> _Layout:
    """The later rows show the columns. Titles, headings and units may precede the samples."""
    later = [row for row in rows[len(rows) // 2 :] if any(map(_is_number, row))]
    if not later:
        raise InputError(f"{path}: is text without samples; name the recording of I and Q")
    width = Counter(map(len, later)).most_common(1)[0][0]
    later = [row for row in later if len(row) == width]
    numeric = [c for c in range(width) if 2 * sum(_is_number(r[c]) for r in later) >= len(later)]
    has_fractions = any(re.search("[.,ij]", row[c]) for row in later for c in numeric)

    def holds_samples(row: list[str]) -> bool:
        """Even with a fault, which is reported later."""
        labels = [cell for cell in row if cell]
        if labels == [str(n) for n in range(len(labels))] and (has_fractions or not row[0]):
            return False  # the headings that pandas makes up
        cells = [row[column].strip() for column in numeric if column < len(row)]
        fits = all(_is_number(cell) or _MISSING.fullmatch(cell) for cell in cells)
        return len(cells) == len(numeric) and any(cells) and (fits or _is_number(row[0]))

    first = next((index for index, row in enumerate(rows) if holds_samples(row)), 0)
    above = [(i, _as_headings(row, width)) for i, row in enumerate(rows[:first])]
    above = [(i, row) for i, row in above if row]
    naming = [(i, row) for i, row in above if any(map(_I.search, row)) and any(map(_Q.search, row))]
    at, headings = (naming or above or [(first, [])])[-1]
    if naming:  # below the headings, any row with a number is one of samples
        first = next((i for i in range(at + 1, first) if any(map(_is_number, rows[i]))), first)

    def counts(column: int) -> bool:
        cells = [row[column] for row in later if _is_number(row[column])]
        rises = len(cells) > 8 and all(a.real < b.real for a, b in pairwise(map(_number, cells)))
        return rises or bool(headings and _TIME.match(headings[column]))

    kept = [column for column in numeric if not counts(column)]
    return _Layout(first, width, kept, headings, sorted({*numeric} - {*kept}))


def _as_headings(row: list[str], width: int) -> list[str]:
    """None if they do not fit the columns."""
    cells = [cell.strip("#% ") for cell in row[row[0] in ("#", "%") :]]
    return cells + [""] * (width - len(cells)) if len(cells) in (width, width - 1) else []


def _named(path: Path, layout: _Layout, variable: str) -> list[int]:
    numbers = {str(column + 1): column for column in range(layout.width)}
    known = numbers | {heading: column for column, heading in enumerate(layout.headings) if heading}
    names = [name.translate(_PLAIN).strip() for name in variable.split(",")]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{path}: has no column '{unknown[0]}'; {suggestion(unknown[0], known)}")
    return [known[name] for name in names]


def _chosen(path: Path, layout: _Layout) -> list[int]:
    """Each antenna's I and Q if the headings name them; otherwise all the samples' columns."""
    headings, columns = layout.headings, layout.numeric
    named = [(c, heading) for c, heading in enumerate(headings) if c not in layout.counting]
    real, imaginary = (
        [column for column, heading in named if own.search(heading) and not other.search(heading)]
        for own, other in ((_I, _Q), (_Q, _I))
    )
    if len(real) != len(imaginary) or not (real or columns):
        raise InputError(
            f"{path}: has {len(real)} column(s) headed as I, and {len(imaginary)} as Q; name the "
            "samples' columns, as in --variable 2,3"
        )
    if real:
        return [column for pair in zip(real, imaginary, strict=True) for column in pair]
    if len(columns) > 1 and headings and not all(headings[c].isdigit() for c in columns):
        listed = ", ".join(f"'{headings[column]}'" for column in columns)
        note(f"{path}: no headings name I and Q, so it takes {listed}; or choose with --variable")
    return columns


def _numbers(path: Path, rows: Iterator[Row], columns: list[int], width: int) -> Iterator[complex]:
    needed = max(columns) + 1
    for line, cells in rows:
        if cells[0].startswith(("# ", "%")):
            continue
        if len(cells) < needed and next(rows, None) is None:
            note(f"{path}:{line}: the last row is incomplete, and is left out")
            return
        if len(cells) < needed or any(cells[width:]):
            raise InputError(f"{path}:{line}: has {len(cells)} value(s), and other rows {width}")
        for column in columns:
            if not abs(value := _number(cells[column])) < 1e38:
                cell = cells[column].strip()
                fault = f"'{cell[:30]}' is not a number" if cell else "a value is missing"
                raise InputError(f"{path}:{line}: {fault} in column {column + 1}; write 0 if lost")
            yield value


def _number(cell: str) -> complex:
    """NaN if it is none."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        plain = cell.lower().replace(",", ".").replace(" ", "").replace("+-", "-").replace("i", "j")
        return complex(plain) if _is_number(cell) else math.nan


def _refuse_thousands(path: Path, values: Array) -> None:
    """Integers with a mark at each thousand read as fractions, of which none is below 1."""
    sizes = abs(values.real)
    fractions = sizes[sizes % 1 != 0]
    if 0 < fractions.size < 0.9 * sizes.size and fractions.min() > 1 and 99 < sizes.max() < 1000:
        raise InputError(
            f"{path}: {fractions[0]:.3f} among whole numbers may be {1000 * fractions[0]:.0f}; "
            "save it without thousands separators"
        )
