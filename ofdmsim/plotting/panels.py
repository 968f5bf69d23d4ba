"""Which curves a panel holds: the choice of data, apart from any drawing."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import yaml

from ofdmsim.arrays import Array, RealArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.metrics.names import TRUE, is_error
from ofdmsim.plotting import labels
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.spelling import same_value
from ofdmsim.storage.results import LIMITS, Results


@dataclass(frozen=True)
class Curve:
    receiver: str  # empty for the truth
    variant: str  # what else tells it apart: the quantity, and the values of other axes
    x: Array
    y: RealArray
    low: RealArray
    high: RealArray


@dataclass(frozen=True)
class Panel:
    curves: list[Curve]
    x_axis: str
    y_label: str
    logarithmic: bool
    plot: PlotSection


def stored_plots(results: Results) -> list[PlotSection]:
    """The scenario's own plots, or else its main metrics."""
    if plots := yaml.safe_load(results.scenario).get("plots"):
        return [PlotSection.parse(plot) for plot in plots]
    return [PlotSection(y=[metric]) for metric in _usual_metrics(results)]


def main_metrics(results: Results) -> list[str]:
    """Those that matter most, in order: the ones that the scenario plots, then the usual ones."""
    plotted = (name for plot in stored_plots(results) for name in plot.y if name in results.metrics)
    return list(dict.fromkeys([*plotted, *_usual_metrics(results)])) or results.metrics


def _usual_metrics(results: Results) -> list[str]:
    bounded = (np.isfinite(results["mse_gain"]) & np.isnan(results["mse_channel"])).any()
    errors = ["bler", "throughput"] if "bler" in results.metrics else ["ber"]
    if (results["transmissions"] > results["blocks"]).any():
        errors.append("residual_bler")
    metrics = (*errors, "mse_gain" if bounded else "mse_channel", "mse_cfo")
    return [metric for metric in metrics if metric in results.metrics]


def build_panel(plot: PlotSection, runs: dict[str, Results]) -> Panel:
    """`runs` maps a prefix for the legend, empty when there is one run, to its results."""
    offered = [name for results in runs.values() for name in results if f"{name}_low" in results]
    if missing := [name for name in plot.y if name not in offered]:
        raise InputError(f"no '{missing[0]}' to plot; {suggestion(missing[0], offered)}")
    x_axis = plot.x or _default_x(next(r for r in runs.values() if plot.y[0] in r), plot)
    curves = [
        curve
        for prefix, results in runs.items()
        for name in plot.y
        if name in results
        for curve in _curves(plot, name, x_axis, results, prefix)
    ]
    scale = plot.scale or ("log" if is_error(plot.y[0]) else "linear")
    return Panel(curves, x_axis, labels.quantity_label(plot.y[0]), scale == "log", plot)


def _default_x(results: Results, plot: PlotSection) -> str:
    dims = results.dims(plot.y[0])
    if own := [axis for axis in dims[dims.index("receiver") + 1 :] if axis not in plot.average]:
        return own[0]
    free = [axis for axis in results.sweep if isinstance(plot.where.get(axis, []), list)]

    def rank(axis: str) -> tuple[bool, int]:
        count = len(results.axes[axis])
        return axis in ("ebn0_db", "snr_db") and count > 1, count

    return max(free, key=rank, default="receiver")


def _curves(
    plot: PlotSection, name: str, x_axis: str, results: Results, prefix: str
) -> Iterator[Curve]:
    dims = results.dims(name)
    for axis in (x_axis, *plot.where, *plot.average):
        if axis not in dims:
            raise InputError(
                f"{results.name}: '{name}' has no axis '{axis}'; {suggestion(axis, dims)}"
            )
    where = {k: v for k, v in plot.where.items() if k not in plot.average}
    where |= {"receiver": plot.receivers} if plot.receivers else {}
    if plot.average:
        kept = {a: results.axes[a][_places(results, a, plot.where.get(a))] for a in plot.average}
        if not all(map(len, kept.values())):
            return
        results = results._averaged(name, kept)
    if plot.trial is None:
        arrays = [results[name + end] for end in ("", *LIMITS)]
    else:
        arrays = [results.trial(name, plot.trial)] * 3
    chosen = {axis: _places(results, axis, where.get(axis)) for axis in dims}
    others = sorted((axis for axis in dims if axis != x_axis), key=lambda axis: axis != "receiver")
    x = results.axes[x_axis][chosen[x_axis]]
    order = np.arange(len(x)) if x.dtype == object else np.argsort(x)

    drawn = set()  # another receiver's option would repeat a curve for each of its values
    for places in itertools.product(*(chosen[axis] for axis in others)):
        at = dict(zip(others, places, strict=True))
        index = tuple(at.get(axis, slice(None)) for axis in dims)
        y, low, high = (values[index][chosen[x_axis]][order] for values in arrays)
        label = results.receivers[at["receiver"]] if "receiver" in at else ""
        receiver = "" if name.startswith(TRUE) else f"{prefix}{label}".strip(": ") or results.name
        parts = [
            labels.setting_label(axis, results.axes[axis][place])
            for axis, place in at.items()
            if axis != "receiver" and len(chosen[axis]) > 1 and _concerns(axis, label)
        ]
        variant = ", ".join(filter(None, [labels.variant_label(name, plot.y), *parts]))
        if (receiver, variant) not in drawn and not np.isnan(y).all():
            drawn.add((receiver, variant))
            yield Curve(receiver, variant, x[order], y, low, high)


def _concerns(axis: str, receiver: str) -> bool:
    return not axis.startswith("receivers.") or f"{axis}.".startswith(f"receivers.{receiver}.")


def _places(results: Results, axis: str, wanted: object) -> list[int]:
    present = results.axes[axis].tolist()
    if wanted is None:
        return list(range(len(present)))
    values = wanted if isinstance(wanted, list) else [wanted]
    if all(value in present for value in values):
        return [present.index(value) for value in values]
    return [i for value in values for i, label in enumerate(present) if _matches(label, value)]


def _matches(label: object, wanted: object) -> bool:
    """A section that is swept as a whole is chosen by any of the keys that differ."""
    if not isinstance(wanted, dict):
        return same_value(label, wanted)
    try:
        return bool(wanted.items() <= yaml.safe_load(f"{{{label}}}").items())
    except yaml.YAMLError:
        return False
