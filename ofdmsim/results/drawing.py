"""Drawing with Matplotlib: the panels of results, and the picture of a scenario's channels.

Figures are made for print, so curves differ in marker and dash as well as in colour.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ofdmsim.channel.scene import Scattering, first_response, measure_scattering
from ofdmsim.channel.source import Source
from ofdmsim.errors import InputError
from ofdmsim.link.ofdm import subcarrier_frequencies
from ofdmsim.numerics.arrays import RealArray, power
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.scoring import FLOORS
from ofdmsim.results.outputs import (
    CHANNEL_PICTURE,
    PLOT,
    Kind,
    is_stream,
    picture_metadata,
    replacing,
)
from ofdmsim.results.panels import (
    Curve,
    Panel,
    axis_label,
    build_panel,
    choice_label,
    choices_heading,
    literal,
)
from ofdmsim.results.tables import own_figure
from ofdmsim.results.trials import Averages
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import transmitters
from ofdmsim.scenario.schema import FigureSection, PlotSection

# Okabe and Ito's palette for colour blindness, with a wine red in place of its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", "#882255")
MARKERS = ("o", "s", "^", "D", "x", "P", "*", "<", ">")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_DENSE = 25  # points, beyond which intervals become a band and markers are thinned
_MOST_IN_LEGEND = 16  # curves, beyond which each is named at its end
_FLOOR = "highest floor that screening could miss"
_NOTE_CHARACTERS, _CHARACTERS_AN_INCH = 70, 16.5  # in a line under a panel
_PANEL_INCHES = (4.3, 3.3)
_ROW_INCHES = 0.17  # of the table of best settings
_MOST_CURVES, _MOST_CHARACTERS = 12, 100  # a larger table is left to `show --best-of`
_SCREEN = {"font.size": 9, "legend.fontsize": 8, "axes.titlesize": 9.5, "pdf.fonttype": 42}
_PRINT = _SCREEN | {"font.size": 8, "legend.fontsize": 7.5, "axes.titlesize": 8}
_NARROWEST = 2.3  # inches, of a panel in print
_LINES = {
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "grid.color": "0.85",
    "grid.linewidth": 0.6,
}

Style = tuple[int, int]  # indices: of the colour and marker, and of the dash
Styles = dict[tuple[str, str], Style]  # by receiver and variant


def _style(ours: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Our settings, but for those that the user has changed from Matplotlib's own."""
    wanted: Any = {"axes.prop_cycle": cycler(color=COLOURS)} | _LINES | dict(ours)
    now, default = matplotlib.rcParams, matplotlib.rcParamsDefault
    if now["font.size"] != default["font.size"]:  # the other sizes follow it
        wanted = {
            key: value for key, value in wanted.items() if "size" not in key or "lines" in key
        }
    return matplotlib.rc_context({k: v for k, v in wanted.items() if now[k] == default[k]})


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        """With fonts that journals accept."""
        with _style({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure, even if pyplot was never imported."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def _panels(runs: Sequence[Averages], plots: Sequence[PlotSection]) -> tuple[list[Panel], Styles]:
    names = [results.name for results in runs]
    if len(set(names)) < len(names):
        names = [f"{name} #{index}" for index, name in enumerate(names, start=1)]
    prefixes = [f"{name}: " for name in names] if len(runs) > 1 else [""]
    panels = [build_panel(plot, dict(zip(prefixes, runs, strict=True))) for plot in plots]
    if not any(panel.curves for panel in panels):
        raise InputError(f"{runs[0].name}: nothing to plot; no receiver has the chosen metrics")
    return panels, _styles([curve for panel in panels for curve in panel.curves])


def draw(
    runs: Sequence[Averages], plots: Sequence[PlotSection], look: FigureSection | None = None
) -> Figure:
    """One panel for each plot. The same curve looks the same in all, and one legend serves."""
    (panels, styles), look = _panels(runs, plots), look or own_figure(runs[0])
    columns, tables = (
        2 if len(panels) == 4 else min(3, len(panels)),
        list(map(_table_inches, panels)),
    )
    if width := look.inches:
        columns = 1 if any(tables) else max(1, min(columns, int(width / _NARROWEST)))
        rows = math.ceil(len(panels) / columns)
        height = min(0.72 * width / columns, 2.7) * rows
    else:
        rows = math.ceil(len(panels) / columns)
        height = (3.8 if columns == 1 else _PANEL_INCHES[1] if rows < 3 else 2.0) * rows
        width = max(5.4, (6.4 if any(tables) else _PANEL_INCHES[0]) * columns)

    with _style(_PRINT if look.inches else _SCREEN):
        figure = _Figure(layout="constrained")
        legend: dict[str, Line2D] = {}
        grid: Any = figure.add_gridspec(rows, columns)
        for place, panel, inches in zip(grid, panels, tables, strict=False):
            if inches:
                place, below = place.subgridspec(2, 1, height_ratios=[height / rows, inches])
                _draw_choices(figure.add_subplot(below), panel, styles)
            legend |= _draw_panel(figure.add_subplot(place), panel, styles, width / columns)
        if _FLOOR in legend:  # after the curves
            legend[_FLOOR] = legend.pop(_FLOOR)
        points = FontProperties(size=matplotlib.rcParams["legend.fontsize"]).get_size_in_points()
        entry_inches = points * (0.07 + 0.0078 * max(map(len, legend), default=1))
        legend_rows = math.ceil(len(legend) / max(1, int(width / entry_inches)))
        if legend:
            figure.legend(
                legend.values(),
                legend.keys(),
                loc="outside lower center",
                ncols=math.ceil(len(legend) / legend_rows),
                frameon=False,
                handlelength=3.2,
                columnspacing=1,
            )
        figure.set_size_inches(width, height + rows * max(tables) + points / 45 * legend_rows)
        if look.math:
            _read_as_math(figure)
    return figure


def draw_on(
    given: Axes | Sequence[Axes],
    results: Averages,
    plots: Sequence[PlotSection],
    look: FigureSection,
) -> Figure:
    """On the user's axes, whose figure, size and fonts stay as they are."""
    each: list[Axes] = list(np.ravel(np.array(given, object)))
    if len(each) != len(plots):
        raise InputError(f"ax has {len(each)} axes for {len(plots)} panel(s); name as many panels")
    panels, styles = _panels([results], plots)
    with _style({}):
        for axes, panel in zip(each, panels, strict=True):
            before, inches = axes.get_legend_handles_labels(), axes.bbox.width / axes.figure.dpi
            legend = _draw_panel(axes, panel, styles, inches)
            for label, line in legend.items():
                line.set_label(label)
            axes.legend([*before[0], *legend.values()], [*before[1], *legend])
            if look.math:
                _read_as_math(axes)
    return cast(Figure, each[0].figure)


def _read_as_math(artist: Artist) -> None:
    """Undo `literal` in all its text."""
    for text in (text for text in artist.findobj(Text) if r"\$" in text.get_text()):
        text.set_text(label := text.get_text().replace(r"\$", "$"))
        try:
            text.get_window_extent()
        except ValueError:
            raise InputError(f"figure.math: the label '{label}' is not valid mathematics") from None


def save_figure(figure: Figure, path: Path, kind: Kind = PLOT) -> None:
    form = path.suffix.lstrip(".").lower() or "png" * is_stream(path)
    if form not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: not a picture format; end the name in .png, .pdf or .svg")
    drawn = io.BytesIO()  # on a full disk, Matplotlib's own writing ends in other errors
    dpi = max(130, round(700 / figure.get_figwidth()))
    try:
        figure.savefig(drawn, format=form, dpi=dpi, metadata=picture_metadata(kind, form))
    except RuntimeError as error:  # such as a format that needs TeX
        raise InputError(f"{path}: cannot be drawn: {error}") from None
    with replacing(path) as temporary:
        temporary.write_bytes(drawn.getvalue())


def _styles(curves: list[Curve]) -> Styles:
    """With few variants, each receiver has a colour and each variant a dash pattern."""
    pairs = list(dict.fromkeys((c.receiver, c.variant) for c in curves if c.receiver))
    receivers, variants = (list(dict.fromkeys(pair[part] for pair in pairs)) for part in (0, 1))
    if len(receivers) > 1 and 1 < len(variants) <= 3:
        return {pair: (receivers.index(pair[0]), variants.index(pair[1])) for pair in pairs}
    return {pair: (index, index) for index, pair in enumerate(pairs)}


def _draw_panel(axes: Axes, panel: Panel, styles: Styles, inches: float) -> dict[str, Line2D]:
    legend: dict[str, Line2D] = {}
    crowd: list[tuple[float, str, Line2D]] = []
    drawn: list[tuple[Curve, str, Line2D]] = []
    several = len({receiver for receiver, _ in styles}) > 1
    for curve in panel.curves:
        if not curve.receiver:
            legend["true"] = axes.plot(curve.x, curve.y, color="0.6", linewidth=2.2, zorder=1)[0]
            continue
        line = _draw_curve(axes, curve, styles[curve.receiver, curve.variant], panel)
        name = literal(curve.receiver) if several or not curve.variant else ""
        label = ", ".join(filter(None, [name, curve.variant]))
        drawn.append((curve, label, line))
        if len(panel.curves) > _MOST_IN_LEGEND and len(curve.x) > _DENSE and not several:
            crowd.append((float(curve.y[-1]), label, line))
        else:
            legend[label] = line
    notes = []
    floors = [(curve, line) for curve, _, line in drawn if curve.floor_high is not None]
    if floors and panel.plot.y[0] in FLOORS:
        for curve, line in floors:
            legend |= _draw_floor(axes, curve, line)
    elif highs := [
        high for curve, _ in floors for high in np.asarray(curve.floor_high).flat if high > 0
    ]:
        span = " to ".join(dict.fromkeys(f"{high:.0e}" for high in (min(highs), max(highs))))
        notes.append(f"Screened: error floors below {span} could have been missed")
    _style_axes(axes, panel)
    axes.set_ylim(*(panel.plot.y_limits or axes.get_ylim()))
    for curve, _, line in drawn if panel.plot.intervals else ():
        _draw_limits(axes, curve, line)
    if panel.logarithmic:
        notes += _no_errors([(curve, label) for curve, label, _ in drawn])
    if notes:
        under: Any = {"xycoords": axes.xaxis.label, "textcoords": "offset points", "size": 7}
        characters = min(_NOTE_CHARACTERS, int(inches * _CHARACTERS_AN_INCH))
        text = "\n".join(textwrap.fill(note, characters) for note in notes)
        axes.annotate(text, (0.5, 0), (0, -3), ha="center", va="top", color="0.3", **under)
    if crowd:
        _name_at_ends(axes, crowd)
    return legend


def _draw_curve(axes: Axes, curve: Curve, style: Style, panel: Panel) -> Line2D:
    look, dash = style
    colour, x, dense = _colour(look), _positions(curve), len(curve.x) > _DENSE
    y = np.where(curve.y > 0, curve.y, np.nan) if panel.logarithmic else curve.y
    (line,) = axes.plot(
        x,
        y,
        color=colour,
        linestyle="none" if curve.x.dtype == object else _DASHES[dash % len(_DASHES)],
        marker=MARKERS[look % len(MARKERS)],
        # Coinciding curves show through the larger, hollow markers.
        markersize=matplotlib.rcParams["lines.markersize"] * (1.5 if dash % 2 else 1),
        markerfacecolor="none" if dash % 2 else colour,
        markevery=(look % 4 * len(x) // 40, len(x) // 8) if dense else None,
    )
    # A far limit may leave the axes, but it must not stretch them.
    limits = np.array([curve.low, curve.high] if panel.plot.intervals else [y, y])
    limits = np.clip(limits, y / 10, y * 10) if panel.logarithmic else limits
    axes.update_datalim([(0, limit) for limit in limits[np.isfinite(limits)]], updatex=False)
    axes.update_datalim([(place, 0) for place in np.asarray(line.get_xdata(False))], updatey=False)
    return line


def _colour(index: int) -> Any:
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", COLOURS)
    return colours[index % len(colours)]


def _draw_floor(axes: Axes, curve: Curve, line: Line2D) -> dict[str, Line2D]:
    """The floor that screened trials could have missed, where it lies above the curve."""
    floor = np.asarray(curve.floor_high)
    if not (above := floor > curve.y).any():
        return {}
    look: Any = {"marker": 11, "markersize": 4, "linestyle": "none", "alpha": 0.55}
    axes.plot(_positions(curve), np.where(above, floor, np.nan), color=line.get_color(), **look)
    return {_FLOOR: Line2D([], [], color="0.2", **look)}


def _draw_limits(axes: Axes, curve: Curve, line: Line2D) -> None:
    """A limit that is open, or beyond the axes, runs to their edge."""
    x, colour = _positions(curve), line.get_color()
    limits = np.clip([curve.low, curve.high], *axes.get_ylim())
    low, high = np.where(np.isnan(line.get_ydata()), np.nan, limits)
    if len(x) > _DENSE:
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    else:
        axes.vlines(x, low, high, color=colour, linewidth=0.8)


def _positions(curve: Curve) -> np.ndarray:
    return np.array([literal(label) for label in curve.x]) if curve.x.dtype == object else curve.x


def _style_axes(axes: Axes, panel: Panel) -> None:
    x_label = literal(panel.plot.x_label) if panel.plot.x_label else axis_label(panel.x_axis)
    axes.set(xlabel=x_label, ylabel=literal(panel.plot.y_label or "") or panel.y_label)
    for level in np.ravel([] if panel.plot.level is None else panel.plot.level):
        axes.axhline(level, color="0.35", linewidth=0.7, zorder=1)
    title = literal(panel.plot.title or "")
    if not title and panel.plot.best_of and not _table_inches(panel):  # else the table says it
        title = choices_heading(panel.plot.best_of)
    axes.set_title(title or axes.get_title())
    if panel.logarithmic and any((curve.y > 0).any() for curve in panel.curves):
        axes.set_yscale("log")
    elif panel.logarithmic:
        axes.set_yticks([])
    kinds = {curve.x.dtype.kind for curve in panel.curves}
    if "O" in kinds:
        axes.tick_params(axis="x", labelrotation=20)
        axes.margins(x=0.15)
    elif panel.plot.x_scale == "log":
        axes.set_xscale("log")
    elif kinds == {"i"}:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(True, which="major")
    axes.grid(True, which="minor", axis="y", alpha=0.4, linewidth=0.4)
    axes.set_axisbelow(True)


def _no_errors(curves: list[tuple[Curve, str]]) -> list[str]:
    """A logarithmic scale has no place for 0, and any mark on it would read as a value."""
    entries = []
    for curve, label in curves:
        if len(places := curve.x[curve.y == 0].tolist()):
            listed = ", ".join(choice_label([place]) for place in places)
            listed = listed if len(places) <= 4 else f"{len(places)} points"
            are_names = curve.x.dtype == object
            entries.append(f"{listed} ({label})" if are_names else f"{label} at {listed}")
    if not entries:
        return []
    note = f"No errors, so not drawn: {'; '.join(entries)}"
    return [note if len(note) <= 3 * _NOTE_CHARACTERS else "Points without errors are not drawn"]


def _name_at_ends(axes: Axes, crowd: list[tuple[float, str, Line2D]]) -> None:
    """Evenly spaced names in a right margin, in the order in which the curves end."""
    left, right = axes.get_xlim()
    axes.set_xlim(left, right + 0.16 * (right - left))
    for rank, (y, label, line) in enumerate(sorted(crowd, key=lambda entry: entry[0])):
        end, place = (np.asarray(line.get_xdata())[-1], y), (0.89, (rank + 1) / (len(crowd) + 1))
        leader = {"arrowstyle": "-", "color": line.get_color(), "lw": 0.4, "relpos": (0, 0.5)}
        axes.annotate(label, end, place, "data", "axes fraction", leader, va="center", size=6)


def _draw_choices(axes: Axes, panel: Panel, styles: Styles) -> None:
    """The table under a `best_of` panel, which names each curve's settings at each x."""
    columns, size = _columns(panel), 7
    for row, curve in enumerate(panel.curves):
        colour = _colour(styles[curve.receiver, curve.variant][0])
        for place, choice in zip(map(columns.index, curve.x.tolist()), curve.choices, strict=True):
            axes.text(place, row, choice, color=colour, size=size, ha="center", va="center")
    names = [", ".join(filter(None, [literal(c.receiver), c.variant])) for c in panel.curves]
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(names) - 0.5, -0.5), frame_on=False)
    axes.set_xticks(range(len(columns)), [choice_label([x]) for x in columns], size=size)
    axes.set_yticks(range(len(names)), names, size=size)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set_title(choices_heading(panel.plot.best_of), size=size + 1)


def _table_inches(panel: Panel) -> float:
    """The height of that table; 0 if there are no choices to list, or too many to fit."""
    choices = [choice for curve in panel.curves for choice in curve.choices]
    if not choices or len(panel.curves) > _MOST_CURVES:
        return 0.0
    lines = [choice.split("\n") for choice in choices]
    longest = max(len(line) for own in lines for line in own)
    crowded = (longest + 1) * len(_columns(panel)) > _MOST_CHARACTERS
    return 0.0 if crowded else _ROW_INCHES * (len(panel.curves) * max(map(len, lines)) + 2)


def _columns(panel: Panel) -> list[object]:
    return list(dict.fromkeys(x for curve in panel.curves for x in curve.x.tolist()))


# ---- What `check --plot` draws: a row of three panels for each transmitter's channel


_RANGE_DB = 40
_MOST_ROWS, _INSTANTS = 6, 200
_BLUE, _RED = COLOURS[:2]


def draw_channels(point: Point, title: str, path: Path) -> None:
    """The multipath alone, at unit power: no offset, radio or noise."""
    every = list(transmitters(point.scene))
    shown, streams = every[:_MOST_ROWS], Streams(point.seed, [0])
    scopes = point.scene.streams_of(streams)
    scopes += [streams.within(f"interferer {key[1]}") for key, _ in every[len(scopes) :]]
    with matplotlib.rc_context({"font.size": 9, "axes.titlesize": 9.5}):
        figure = _Figure((13, 0.4 + 3.4 * len(shown)), layout="constrained")
        rows = figure.subplots(len(shown), 3, squeeze=False)
        for row, (key, source), own in zip(rows, shown, scopes, strict=False):
            label = literal(f"{key[-2]}: ") if len(key) > 1 else ""
            scattering = measure_scattering(source, own)
            _draw_profile(row[0], scattering, source, label)
            _draw_scattering(row[1], scattering, source)
            row[1].set_xlim(row[0].get_xlim())
            _draw_response(row[2], source, own)
        rest = f" (the first {len(shown)} of {len(every)} transmitters)" * (len(every) > len(shown))
        figure.suptitle(literal(title + rest))
    save_figure(figure, path, CHANNEL_PICTURE)


def _draw_profile(axes: Axes, scattering: Scattering, source: Source, label: str) -> None:
    to_ns, powers = 1e9 / source.waveform.sample_rate_hz, scattering.powers.sum(axis=1)
    levels = _decibels(powers)
    floor, seen = levels.max() - _RANGE_DB, levels > levels.max() - _RANGE_DB
    axes.vlines(to_ns * scattering.delays[seen], floor, levels[seen], color=_BLUE)
    axes.plot(to_ns * scattering.delays[seen], levels[seen], ".", color=_BLUE)
    if (prefix := source.waveform.cyclic_prefix) < 1.5 * scattering.delays[seen].max(initial=0):
        axes.axvline(to_ns * prefix, color=_RED, linestyle="--", label="End of the cyclic prefix")
        axes.legend(loc="lower right")
    spread = to_ns * source.prior.profile.rms_spread
    title = f"{label}Delay profile of {scattering.trials} trials (RMS spread {spread:.0f} ns)"
    axes.set(title=title, xlabel="Delay (ns)")
    axes.update_datalim([(0, floor), (to_ns, floor)])  # at least one sample, from 0
    axes.autoscale_view()
    axes.set(ylabel="Power (dB)", ylim=(floor, levels.max() + 3))
    axes.grid(alpha=0.3)


def _draw_scattering(axes: Axes, scattering: Scattering, source: Source) -> None:
    waveform = source.waveform
    delays = 1e9 * scattering.delays / waveform.sample_rate_hz
    to_hz = waveform.sample_rate_hz / waveform.symbol_samples
    levels = _decibels(scattering.powers)
    levels -= levels.max()
    shifts = to_hz * scattering.shifts
    _image(axes, delays, shifts, levels.T, (-_RANGE_DB, 0), "Power (dB of the peak)")
    reach = 1.2 * np.abs(shifts[levels.max(axis=0) > -_RANGE_DB]).max()
    reach = float(np.clip(reach, 10 * (shifts[1] - shifts[0]), shifts[-1]))
    resolution = f"resolution {2 * to_hz / scattering.symbols:,.0f} Hz"
    axes.set(title=f"Scattering function ({resolution})", ylim=(-reach, reach))
    axes.set(xlabel="Delay (ns)", ylabel="Doppler shift (Hz)")


def _draw_response(axes: Axes, source: Source, streams: Streams) -> None:
    waveform = source.waveform
    per_symbol = -(-_INSTANTS // waveform.symbols)
    levels = _decibels(power(first_response(source, streams, per_symbol)))
    step_ms = 1e3 * waveform.symbol_samples / waveform.sample_rate_hz / per_symbol
    cycles = subcarrier_frequencies(waveform.subcarriers)[waveform.span]
    times, top = step_ms * (np.arange(len(levels)) + 0.5), float(np.ceil(levels.max()))
    frequencies = cycles * waveform.sample_rate_hz / 1e6
    _image(axes, times, frequencies, levels.T, (top - 30, top), "Gain (dB)")
    axes.set(title="The first link in the first trial", xlabel="Time (ms)")
    axes.set(ylabel="Frequency (MHz)")


def _image(
    axes: Axes, x: RealArray, y: RealArray, db: RealArray, limits: tuple[float, float], label: str
) -> None:
    mesh = axes.pcolormesh(x, y, db, vmin=limits[0], vmax=limits[1], rasterized=True)
    axes.set_facecolor(mesh.cmap(0.0))
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.01)


def _decibels(powers: RealArray) -> RealArray:
    return np.asarray(10 * np.log10(np.maximum(powers, 1e-30)))
