"""Every receiver's margin on every requirement, in one picture."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmsim.conformance.requirements import Requirement
from ofdmsim.conformance.testing import CaseResult
from ofdmsim.plotting.drawing import COLOURS, MARKERS
from ofdmsim.plotting.labels import literal

_LOWEST_DB = -6.0  # a margin below this is drawn at the edge


def draw_margins(outcomes: Sequence[CaseResult]) -> Figure:
    """A panel for the fading rows and one for the trains, each grouped by channel."""
    receivers = list(dict.fromkeys(outcome.receiver for outcome in outcomes))
    panels = [
        [outcome for outcome in outcomes if bool(outcome.requirement.speed_kmh) == trains]
        for trains in (False, True)
    ]
    panels = [panel for panel in panels if panel]
    figure = Figure((9, 0.4 + 3 * len(panels)), layout="constrained")
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(len(panels), 1, index)
        _draw_panel(axes, panel, receivers)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(4, len(receivers)),
        frameon=False,
    )
    return figure


def _group(row: Requirement) -> str:
    motion = f"{row.speed_kmh:g} km/h" if row.speed_kmh else f"{row.doppler_hz:g} Hz"
    return f"{row.channel}\n{motion}\n{row.modulation}"


def _draw_panel(axes: Axes, outcomes: list[CaseResult], receivers: list[str]) -> None:
    rows = sorted(
        {outcome.requirement for outcome in outcomes},
        key=lambda row: (_group(row), row.sizes["layers"], row.rx, row.name),
    )
    place: dict[Requirement, float] = {}
    ticks, edge = {}, 0.0
    for group, members in groupby(rows, _group):
        listed = list(members)
        width = max(len(listed) + 1, len(rows) / 10)  # room for the group's name
        place |= {row: edge + width * (i + 1) / (len(listed) + 1) for i, row in enumerate(listed)}
        ticks[edge + width / 2] = group
        edge += width
        axes.axvline(edge, color="0.8", linewidth=0.6)

    margins = np.array([outcome.finding.margin_db for outcome in outcomes])
    finite = margins[np.isfinite(margins)]
    bottom = _LOWEST_DB if margins.min() < _LOWEST_DB else min(0.0, margins.min()) - 0.5
    top = finite.max(initial=3.0) + 0.5
    for index, receiver in enumerate(receivers):
        own = [i for i, outcome in enumerate(outcomes) if outcome.receiver == receiver]
        shift = 0.5 * ((index + 0.5) / len(receivers) - 0.5)
        x = np.array([place[outcomes[i].requirement] for i in own]) + shift
        value, low, high = np.clip(margins[own], bottom, top).T
        colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
        inside = value == margins[own, 0]
        axes.vlines(x, low, high, color=colour, linewidth=0.8)
        axes.plot(x[inside], value[inside], marker, color=colour, ms=3.5, label=literal(receiver))
        for limit, arrow in ((bottom, "v"), (top, "^")):
            if (beyond := ~inside & (value == limit)).any():
                axes.plot(x[beyond], value[beyond], arrow, color=colour, mfc="none", clip_on=False)
    axes.axhline(0, color="black", linewidth=0.9)
    axes.set(xlim=(0, edge), ylim=(bottom, top), ylabel="Margin to the required SNR (dB)")
    axes.set_xticks(list(ticks), list(ticks.values()), size=8)
    axes.tick_params(axis="x", length=0)
    axes.grid(axis="y", color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
