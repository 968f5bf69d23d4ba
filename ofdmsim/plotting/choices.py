"""The table under a `best_of` panel, which names each curve's settings at each x."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from ofdmsim.plotting.labels import choice_label, choices_heading, literal
from ofdmsim.plotting.panels import Panel

_ROW_INCHES = 0.17
_MOST_CURVES, _MOST_CHARACTERS = 12, 100  # a larger table is left to `show --best-of`
_SIZE = 7


def table_inches(panel: Panel) -> float:
    """The table's height; 0 if there are no choices to list, or too many to fit."""
    choices = [choice for curve in panel.curves for choice in curve.choices]
    if not choices or len(panel.curves) > _MOST_CURVES:
        return 0.0
    lines = [choice.split("\n") for choice in choices]
    longest = max(len(line) for own in lines for line in own)
    crowded = (longest + 1) * len(_columns(panel)) > _MOST_CHARACTERS
    return 0.0 if crowded else _ROW_INCHES * (len(panel.curves) * max(map(len, lines)) + 2)


def draw_choices(axes: Axes, panel: Panel, colours: Sequence[str]) -> None:
    columns = _columns(panel)
    for row, (curve, colour) in enumerate(zip(panel.curves, colours, strict=True)):
        for x, choice in zip(curve.x.tolist(), curve.choices, strict=True):
            axes.text(
                columns.index(x), row, choice, color=colour, size=_SIZE, ha="center", va="center"
            )
    names = [", ".join(filter(None, [literal(c.receiver), c.variant])) for c in panel.curves]
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(names) - 0.5, -0.5), frame_on=False)
    axes.set_xticks(range(len(columns)), [choice_label([x]) for x in columns], size=_SIZE)
    axes.set_yticks(range(len(names)), names, size=_SIZE)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_title(choices_heading(panel.plot.best_of), size=_SIZE + 1)


def _columns(panel: Panel) -> list[object]:
    return list(dict.fromkeys(x for curve in panel.curves for x in curve.x.tolist()))
