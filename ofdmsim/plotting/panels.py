"""Which curves a panel holds: the choice of data, apart from any drawing."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ofdmsim.answers.tables import own_plots
from ofdmsim.arrays import Array, RealArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.metrics.names import PAPR_CCDF, REQUIRED_SNR, TRUE, is_error
from ofdmsim.plotting import labels
from ofdmsim.plotting.quantities import Quantity, places_of, quantity_of, require_axes
from ofdmsim.scenario.find_section import SNR_KEYS
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.storage.averages import Averages


@dataclass(frozen=True)
class Curve:
    receiver: str  # empty for the truth
    variant: str  # what else tells it apart: the quantity, and the values of other axes
    x: Array
    y: RealArray
    low: RealArray
    high: RealArray
    choices: tuple[str, ...] = ()  # under `best_of`, the settings at each x


@dataclass(frozen=True)
class Panel:
    curves: list[Curve]
    x_axis: str
    y_label: str
    logarithmic: bool
    plot: PlotSection


def stored_plots(results: Averages) -> list[PlotSection]:
    """The scenario's own plots, or else what it asks for: an SNR, best settings, or the metrics."""
    manifest = results._manifest
    if plots := own_plots(results):
        return plots
    if manifest.find:
        return [
            PlotSection(y=[REQUIRED_SNR]),
            PlotSection(y=[manifest.find.metric], level=manifest.find.level),
        ]
    if manifest.raced:
        return [PlotSection(y=[manifest.race_metric], best_of=manifest.raced)]
    return [PlotSection(y=[metric]) for metric in _usual_metrics(results)]


def main_metrics(results: Averages) -> list[str]:
    """Metrics in order of importance: those that the scenario plots, then the usual ones."""
    plotted = (name for plot in stored_plots(results) for name in plot.y if name in results.metrics)
    return list(dict.fromkeys([*plotted, *_usual_metrics(results)]))


def _usual_metrics(results: Averages) -> list[str]:
    bounded = (np.isfinite(results["mse_gain"]) & np.isnan(results["mse_channel"])).any()
    errors = ["bler", "throughput"] if "bler" in results.metrics else ["ber"]
    if (results["transmissions"] > results["blocks"]).any():
        errors.append("residual_bler")
    metrics = (*errors, "mse_gain" if bounded else "mse_channel", "mse_cfo")
    return [metric for metric in metrics if metric in results.metrics] or results.metrics


def build_panel(plot: PlotSection, runs: dict[str, Averages]) -> Panel:
    """`runs` maps a prefix for the legend, empty when there is one run, to its results."""
    offered = [name for results in runs.values() for name in _offered(results)]
    if missing := [name for name in plot.y if name not in offered]:
        raise InputError(f"no '{missing[0]}' to plot; {suggestion(missing[0], offered)}")
    quantities = [
        (prefix, quantity_of(plot, name, results))
        for prefix, results in runs.items()
        for name in plot.y
        if name in _offered(results)
    ]
    first = next(quantity for _, quantity in quantities if quantity.name == plot.y[0])
    x_axis = plot.x or _default_x(first, plot)
    curves = [c for prefix, quantity in quantities for c in _curves(plot, quantity, x_axis, prefix)]
    scale = plot.scale or ("log" if is_error(plot.y[0]) or plot.y[0] == PAPR_CCDF else "linear")
    return Panel(curves, x_axis, first.label, scale == "log", plot)


def _offered(results: Averages) -> list[str]:
    names = [name for name in results if f"{name}_low" in results]
    return [*names, REQUIRED_SNR] if results._manifest.find else names


def _default_x(quantity: Quantity, plot: PlotSection) -> str:
    dims = list(quantity.axes)
    swept, own = dims[: dims.index("receiver")], dims[dims.index("receiver") + 1 :]
    if own := [axis for axis in own if axis not in plot.average]:
        return own[0]
    free = [axis for axis in swept if isinstance(plot.where.get(axis, []), list)]

    def rank(axis: str) -> tuple[bool, int]:
        count = len(quantity.axes[axis])
        return axis in SNR_KEYS and count > 1, count

    return max(free, key=rank, default="receiver")


def _curves(plot: PlotSection, quantity: Quantity, x_axis: str, prefix: str) -> Iterator[Curve]:
    name, axes = quantity.name, quantity.axes
    require_axes(quantity.source, name, [x_axis], axes)
    where = {k: v for k, v in plot.where.items() if k not in plot.average}
    where |= {"receiver": plot.receivers} if plot.receivers else {}
    chosen = {axis: places_of(values, where.get(axis)) for axis, values in axes.items()}
    others = sorted((axis for axis in axes if axis != x_axis), key=lambda axis: axis != "receiver")
    along = np.array(chosen[x_axis], int)
    along = along if axes[x_axis].dtype == object else along[np.argsort(axes[x_axis][along])]

    drawn = set()  # another receiver's option would repeat a curve for each of its values
    for places in itertools.product(*(chosen[axis] for axis in others)):
        at = dict(zip(others, places, strict=True))
        index = tuple(at.get(axis, slice(None)) for axis in axes)
        kept = along[~np.isnan(quantity.arrays[0][index][along])] if quantity.sparse else along
        y, low, high = (values[index][kept] for values in quantity.arrays)
        label = axes["receiver"][at["receiver"]] if "receiver" in at else ""
        receiver = (
            "" if name.startswith(TRUE) else f"{prefix}{label}".strip(": ") or quantity.source
        )
        parts = [
            labels.setting_label(axis, axes[axis][place])
            for axis, place in at.items()
            if axis != "receiver" and len(chosen[axis]) > 1 and _concerns(axis, label)
        ]
        variant = ", ".join(filter(None, [labels.variant_label(name, plot.y), *parts]))
        if (receiver, variant) not in drawn and not np.isnan(y).all():
            drawn.add((receiver, variant))
            choices = () if quantity.choices is None else tuple(quantity.choices[index][kept])
            yield Curve(receiver, variant, axes[x_axis][kept], y, low, high, choices)


def _concerns(axis: str, receiver: str) -> bool:
    return not axis.startswith("receivers.") or f"{axis}.".startswith(f"receivers.{receiver}.")
