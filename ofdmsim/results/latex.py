"""Exports for a paper: a LaTeX table, and figures for pgfplots. Users' text stays text."""

import re
from collections.abc import Sequence

import numpy as np

from ofdmsim.results.outputs import TEX_SIGNATURE
from ofdmsim.results.panels import Curve, Panel, axis_label
from ofdmsim.results.tables import Columns

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would begin an argument
    "*": "{*}",
    "±": r"$\pm$",
    "²": r"$^2$",
    "\n": " ",
}


def escaped(text: str) -> str:
    return "".join(_SPECIAL.get(character, character) for character in text)


def table(columns: Columns, note: str) -> bytes:
    """A `tabular` that needs no package."""
    rows = [" & ".join(map(escaped, row)) + r" \\" for row in zip(*columns.values(), strict=True)]
    heading = " & ".join(map(escaped, columns)) + r" \\"
    lines = [
        TEX_SIGNATURE,
        *[f"% {escaped(note)}"] * bool(note),
        rf"\begin{{tabular}}{{{'l' * len(columns)}}}",
    ]
    return _text([*lines, r"\hline", heading, r"\hline", *rows, r"\hline", r"\end{tabular}"])


def pgfplots(panels: Sequence[Panel], math: bool) -> bytes:
    """A `tikzpicture` for each panel, after a table that has a column for each curve.

    Beside column `y1` lie its 95% limits, `low1` and `high1`.
    """
    lines = [f"{TEX_SIGNATURE}. It needs \\usepackage{{pgfplots}}."]
    for panel in (panel for panel in panels if panel.curves):
        places = list(dict.fromkeys(x for curve in panel.curves for x in curve.x.tolist()))
        are_names = isinstance(places[0], str)
        places = places if are_names else sorted(places)
        numbers = range(1, len(panel.curves) + 1)
        lines += [r"\pgfplotstableread[row sep=\\]{"]
        lines += [" ".join(["x", *(f"y{n} low{n} high{n}" for n in numbers), r"\\"])]
        for index, x in enumerate(places):
            cells = (cell for curve in panel.curves for cell in _cells(curve, x, panel.logarithmic))
            lines.append(" ".join([f"{index if are_names else x:.10g}", *cells, r"\\"]))
        options = _axis_options(panel, math) + _ticks(places) * are_names
        lines += [
            r"}\ofdmsimdata",
            r"\begin{tikzpicture}",
            rf"\begin{{axis}}[{', '.join(options)}]",
        ]
        several = len({curve.receiver for curve in panel.curves}) > 1
        for number, curve in zip(numbers, panel.curves, strict=True):
            name = escaped(curve.receiver or "true") if several or not curve.variant else ""
            name = _unescaped_math(curve.receiver) if math and name and curve.receiver else name
            label = ", ".join(filter(None, [name, _label(curve.variant, math)]))
            marks = "+[only marks]" * are_names
            lines.append(rf"\addplot{marks} table[x=x, y=y{number}] {{\ofdmsimdata}};")
            lines.append(rf"\addlegendentry{{{label}}}")
        lines += [r"\end{axis}", r"\end{tikzpicture}"]
    return _text(lines)


def _cells(curve: Curve, x: object, logarithmic: bool) -> list[str]:
    """A logarithmic axis has no place for 0."""
    rows = np.flatnonzero(curve.x == x)
    values = [part[rows[0]] if len(rows) else np.nan for part in (curve.y, curve.low, curve.high)]
    return ["nan" if not np.isfinite(v) or (logarithmic and v <= 0) else f"{v:.8g}" for v in values]


def _axis_options(panel: Panel, math: bool) -> list[str]:
    plot = panel.plot
    own = _unescaped_math if math else escaped
    x_label = own(plot.x_label) if plot.x_label else _label(axis_label(panel.x_axis), math)
    y_label = own(plot.y_label) if plot.y_label else _label(panel.y_label, math)
    options = [f"xlabel={{{x_label}}}", f"ylabel={{{y_label}}}", "grid=major"]
    options += ["unbounded coords=discard", "legend cell align=left", "legend pos=outer north east"]
    options += ["ymode=log"] * panel.logarithmic + ["xmode=log"] * (plot.x_scale == "log")
    options += [f"title={{{own(plot.title)}}}"] if plot.title else []
    return options + (
        [f"ymin={plot.y_limits[0]}, ymax={plot.y_limits[1]}"] if plot.y_limits else []
    )


def _ticks(names: list[str]) -> list[str]:
    labels = ",".join(f"{{{escaped(str(name))}}}" for name in names)
    return [f"xtick={{{','.join(map(str, range(len(names))))}}}", f"xticklabels={{{labels}}}"]


def _label(drawn: str, math: bool) -> str:
    """A label as Matplotlib gets it: ours may hold mathematics; a user's dollars are escaped."""
    if math:
        return _unescaped_math(drawn.replace(r"\$", "$"))
    parts = re.split(r"(?<!\\)\$", drawn)
    return "$".join(p if i % 2 else escaped(p.replace(r"\$", "$")) for i, p in enumerate(parts))


def _unescaped_math(text: str) -> str:
    """What lies between two dollars stays as it is."""
    parts = text.split("$") if text.count("$") % 2 == 0 else [text]
    return "$".join(part if index % 2 else escaped(part) for index, part in enumerate(parts))


def _text(lines: list[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
