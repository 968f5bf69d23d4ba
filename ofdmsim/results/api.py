"""`ofdmsim.Results`: what a run returns, and what a result file is read into (docs/results.md)."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ofdmsim.errors import InputError
from ofdmsim.results.answers import crossings
from ofdmsim.results.result_file import read_results
from ofdmsim.results.tables import (
    footnote,
    own_figure,
    shown_columns,
)
from ofdmsim.results.trials import Averages
from ofdmsim.scenario.schema import PlotSection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NOTEBOOK_ROWS = 200


class Results(Averages):
    """`results["ber"]` is an array with one axis for each sweep key, then `receiver`.

    A trace's own axes follow those. `results.dims(name)` names the axes of an array, and
    `results.axes` holds their labels.
    """

    @classmethod
    def of(cls, stored: Averages) -> Self:
        return cls(*(getattr(stored, field.name) for field in fields(stored)))

    def crossing(
        self,
        *,
        against: str | None = None,
        best_of: str | Sequence[str] = (),
        max_bler: float | None = None,
        **target: float | Sequence[float],
    ) -> list[dict[str, Any]]:
        """A record for each curve, with the SNR at which it has the target, as in `bler=0.1`.

        Without a target it is that of the scenario's `find`. A list gives a record for each, with
        its `target`. `against` adds the gain over that receiver or `KEY=VALUE`, and `best_of` takes
        each at its best values of those sweep keys, among those whose BLER is at most `max_bler`.
        """
        if len(target) > 1:
            raise InputError(f"crossing takes one target, not {' and '.join(target)}")
        sheet = crossings(self, next(iter(target.items()), None))
        if max_bler is not None and not best_of:
            raise InputError("max_bler limits the choice of best_of; add that, or remove this")
        if best_of:
            sheet = sheet.best_of([best_of] if isinstance(best_of, str) else best_of, max_bler)
        return (sheet if against is None else sheet.against(against)).rows()

    def plot(
        self,
        *panels: str | Mapping[str, Any],
        ax: "Axes | Sequence[Axes] | None" = None,
        width: str | float | None = None,
        math: bool | None = None,
    ) -> "Figure":
        """The scenario's figure; or a panel for each metric, or each entry as in `plots`.

        `width` and `math` are as in `figure`. With `ax`, one for each panel, it draws on your axes.
        """
        from ofdmsim.results.drawing import draw, draw_on
        from ofdmsim.results.panels import stored_plots

        plots = [PlotSection.parse({"y": p} if isinstance(p, str) else p) for p in panels]
        plots, look = plots or stored_plots(self), own_figure(self, width=width, math=math)
        return draw([self], plots, look) if ax is None else draw_on(ax, self, plots, look)

    def to_xarray(self) -> Any:
        """Every array, as an `xarray.Dataset` with labelled axes."""
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs the package xarray; install it") from None
        arrays = {name: (self.dims(name), self[name]) for name in self}
        return xarray.Dataset(arrays, self.axes, {"name": self.name, "scenario": self.scenario})

    def _repr_html_(self) -> str:
        columns = shown_columns(self)
        rows = list(zip(*columns.values(), strict=True))
        caption = self.name
        if len(rows) > _MOST_NOTEBOOK_ROWS:
            caption += f": the first {_MOST_NOTEBOOK_ROWS} of {len(rows)} rows"
        if note := footnote(self):
            caption += f". {note}"
        lines = [_html_row("th", list(columns))]
        lines += [_html_row("td", row) for row in rows[:_MOST_NOTEBOOK_ROWS]]
        return f"<table><caption>{html.escape(caption)}</caption>{''.join(lines)}</table>"


def load_results(path: str | Path) -> Results:
    """Read a result file. This never imports or runs anything that the file names."""
    return Results.of(read_results(path))


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"
