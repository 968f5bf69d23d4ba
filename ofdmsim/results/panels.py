"""What a figure shows: the curves of each panel, and their labels. Nothing here draws."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import yaml

from ofdmsim.errors import InputError, same_value, suggestion
from ofdmsim.numerics.arrays import Array, RealArray
from ofdmsim.receiver.scoring import (
    BY_USER,
    EFFECTIVE_SINR,
    FLOORS,
    MBPS,
    METRICS,
    PACKET_METRICS,
    PAPR_CCDF,
    REQUIRED_SNR,
    SAMPLING,
    TARGET,
    TRAJECTORIES,
    TRUE,
    is_error,
    metric_of,
)
from ofdmsim.results.answers import crossings, means, targets_of
from ofdmsim.results.metrics import concatenate
from ofdmsim.results.tables import own_plots
from ofdmsim.results.trials import INTERVAL_SUFFIXES, Averages, TrialTable
from ofdmsim.scenario.schema import SNR_KEYS, PlotSection

_BIN_WIDTHS_DB = (0.25, 0.5, 1.0)
_TRIALS_A_BIN = 25  # on average, which the width is chosen for


@dataclass(frozen=True)
class Curve:
    receiver: str  # empty for the truth
    variant: str  # what else tells it apart: the quantity, and the values of other axes
    x: Array
    y: RealArray
    low: RealArray
    high: RealArray
    choices: tuple[str, ...] = ()  # under `best_of`, the settings at each x
    floor_high: RealArray | None = None  # of the errors that screened trials could have missed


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
            PlotSection(y=[manifest.find.metric], level=manifest.find.levels),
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
    if MBPS in results.metrics:
        errors = [MBPS, *PACKET_METRICS, *(name for name in errors if name != "throughput")]
    metrics = (*errors, "mse_gain" if bounded else "mse_channel", "mse_cfo")
    return [metric for metric in metrics if metric in results.metrics] or results.metrics


def build_panel(plot: PlotSection, runs: dict[str, Averages]) -> Panel:
    """`runs` maps a prefix for the legend, empty when there is one run, to its results."""
    offered = [name for results in runs.values() for name in _offered(results)]
    if missing := [name for name in plot.y if name not in offered]:
        raise InputError(f"no '{missing[0]}' to plot; {suggestion(missing[0], offered)}")
    quantities = [
        (prefix, _quantity_of(plot, name, results))
        for prefix, results in runs.items()
        for name in plot.y
        if name in _offered(results)
    ]
    first = next(quantity for _, quantity in quantities if quantity.name == plot.y[0])
    x_axis = plot.x or _default_x(first, plot)
    curves = [c for prefix, quantity in quantities for c in _curves(plot, quantity, x_axis, prefix)]
    scale = plot.scale or (
        "log" if is_error(plot.y[0]) or plot.y[0].endswith("_ccdf") else "linear"
    )
    if scale == "log" and plot.y_limits and plot.y_limits[0] <= 0:
        raise InputError("y_limits: a logarithmic axis needs limits above 0; or set scale: linear")
    if x_axis == TARGET and np.ptp(np.log10(first.axes[TARGET])) >= 1:  # error rates, as a rule
        plot = plot.model_copy(update={"x_scale": "log"})
    return Panel(curves, x_axis, first.label, scale == "log", plot)


def _offered(results: Averages) -> list[str]:
    names = [name for name in results if f"{name}_low" in results]
    return [*names, REQUIRED_SNR] if results._manifest.find else names


@dataclass(frozen=True)
class _Quantity:
    """The numbers behind one `y` of a panel: a metric, a trace, or an answer."""

    source: str  # the name of the results
    name: str
    label: str
    axes: Mapping[str, Array]
    arrays: list[RealArray]  # the values, and their lower and upper limits
    sparse: bool = False  # a search left gaps, which a curve bridges
    choices: Array | None = None  # of text: the best settings
    floors: RealArray | None = None  # of screened trials


def _quantity_of(plot: PlotSection, name: str, results: Averages) -> _Quantity:
    if plot.x == EFFECTIVE_SINR:
        return _binned(plot, name, results)
    if name == REQUIRED_SNR or plot.best_of:
        return _answer(plot, name, results)
    _require_axes(results.name, name, [*plot.where, *plot.average], results.dims(name))
    axes = results.axes
    kept = {a: axes[a][_places_of(axes[a], plot.where.get(a))] for a in plot.average}
    present = all(map(len, kept.values()))
    if kept and present:
        results = results._averaged(name, kept)
    if plot.trial is None:
        arrays = [results[name + end] for end in INTERVAL_SUFFIXES]
    else:
        arrays = [results.trial(name, plot.trial)] * 3
    arrays = arrays if present else [np.full_like(arrays[0], np.nan)] * 3
    axes = {axis: results.axes[axis] for axis in results.dims(name)}
    label = _quantity_label(name)
    has_floors = FLOORS.get(name, "") in results and plot.trial is None
    floors = results[FLOORS[name]] if has_floors else None
    sparse = bool(results._manifest.find)
    return _Quantity(results.name, name, label, axes, arrays, sparse, floors=floors)


def _answer(plot: PlotSection, name: str, results: Averages) -> _Quantity:
    if name == REQUIRED_SNR:
        sheet = crossings(results)
        label = _required_label(sheet.name, *targets_of(results))
    else:
        sheet, label = means(results, name), _quantity_label(name)
    _require_axes(results.name, name, plot.where, sheet.axes)
    if not plot.best_of:
        return _Quantity(
            results.name, name, label, sheet.axes, sheet.arrays(), floors=sheet.floors()
        )
    sheet = sheet.within({a: _places_of(sheet.axes[a], given) for a, given in plot.where.items()})
    sheet = sheet.best_of([results._manifest.axis_of(key) for key in plot.best_of], plot.max_bler)
    choices = np.full([len(values) for values in sheet.axes.values()], "", object)
    blers = sheet.has_blers
    for places, answer in sheet.answers.items():
        bler = f"\nBLER {answer.bler.value:.2g}" if blers and answer.measured else ""
        choices[places] = choice_label(answer.choice.values()) + bler
    return _Quantity(
        results.name, name, label, sheet.axes, sheet.arrays(), False, choices, sheet.floors()
    )


def _binned(plot: PlotSection, name: str, results: Averages) -> _Quantity:
    """A metric's means in bins of the trials' effective SINR, with those of all SNRs together."""
    if EFFECTIVE_SINR not in results.metrics:
        raise InputError(f"{results.name} has no {EFFECTIVE_SINR}; list it in `metrics`, and rerun")
    if name.removesuffix(BY_USER) not in METRICS:
        raise InputError(f"'{name}' is not a metric, which {EFFECTIVE_SINR} as x needs")
    _require_axes(results.name, name, plot.where, results.dims(name))
    pools, by_user = _pools(plot, results), name.endswith(BY_USER)
    samples = {}  # by the places on the other axes: the trials, a user's column, and their SINRs
    for places, rows in pools.items():
        if name in rows.scores and (sinrs := rows.scores.get(EFFECTIVE_SINR + BY_USER * by_user)):
            for own in np.ndindex(sinrs.values.shape[1:]):
                user = np.searchsorted(results.axes["user"], sinrs.axes["user"][own]) if own else ()
                samples[(*places, *np.ravel(user))] = rows, own, sinrs.values[(slice(None), *own)]
    spacings = [float(np.ptp(s)) / len(s) for _, _, s in samples.values()]
    wanted = _TRIALS_A_BIN * np.median(spacings or [0])
    width = next((w for w in _BIN_WIDTHS_DB if w >= wanted), _BIN_WIDTHS_DB[-1])
    bins = np.unique(np.concatenate([[], *(np.rint(s / width) for _, _, s in samples.values())]))
    axes = {axis: results.axes[axis] for axis in results.dims(name) if axis not in SNR_KEYS}
    figures = np.full((*map(len, axes.values()), len(bins), 3), np.nan)
    for places, (rows, own, sinrs_db) in samples.items():
        for index, centre in enumerate(bins):
            inside = np.flatnonzero(np.rint(sinrs_db / width) == centre)
            # At nearby SNRs a trial has the same draws, and so counts only once.
            once = inside[np.unique(rows.trial[inside], return_index=True)[1]]
            figures[(*places, index)] = rows[once].figure(name, own)
    axes[EFFECTIVE_SINR], arrays = bins * width, list(np.moveaxis(figures, -1, 0))
    return _Quantity(results.name, name, _quantity_label(name), axes, arrays, sparse=True)


def _pools(plot: PlotSection, results: Averages) -> dict[tuple[int, ...], TrialTable]:
    """The trials at all SNRs that `where` allows, for each place on the other axes."""
    dims, parts = results.dims("trials"), defaultdict(list)
    allowed = {a: _places_of(results.axes[a], plot.where.get(a)) for a in dims if a in SNR_KEYS}
    for cell, rows in zip(np.ndindex(results["trials"].shape), results._cells, strict=True):
        at = dict(zip(dims, cell, strict=True))
        if len(rows) and all(at[axis] in places for axis, places in allowed.items()):
            # Screening picks trials by their effective SINR, so those of one bin need no weights.
            plain = TrialTable(
                rows.trial, {n: s for n, s in rows.scores.items() if n not in SAMPLING}
            )
            parts[tuple(at[axis] for axis in dims if axis not in allowed)].append(plain)
    return {
        places: TrialTable(
            np.concatenate([rows.trial for rows in own]),
            concatenate([rows.scores for rows in own], list(map(len, own))),
        )
        for places, own in parts.items()
    }


def _default_x(quantity: _Quantity, plot: PlotSection) -> str:
    dims = list(quantity.axes)
    swept, own = dims[: dims.index("receiver")], dims[dims.index("receiver") + 1 :]
    if own := [axis for axis in own if axis not in plot.average]:
        return own[0]
    free = [axis for axis in swept if isinstance(plot.where.get(axis, []), list)]

    def rank(axis: str) -> tuple[bool, ...]:
        """Names get a curve each, unless nothing else varies."""
        varies, is_numeric = len(quantity.axes[axis]) > 1, quantity.axes[axis].dtype != object
        return axis in SNR_KEYS and varies, is_numeric and varies, axis != TARGET and varies

    return max(free, key=lambda axis: (*rank(axis), len(quantity.axes[axis])), default="receiver")


def _curves(plot: PlotSection, quantity: _Quantity, x_axis: str, prefix: str) -> Iterator[Curve]:
    name, axes = quantity.name, quantity.axes
    _require_axes(quantity.source, name, [x_axis], axes)
    where = {k: v for k, v in plot.where.items() if k not in plot.average}
    where |= {"receiver": plot.receivers} if plot.receivers else {}
    chosen = {axis: _places_of(values, where.get(axis)) for axis, values in axes.items()}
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
        named = f"{prefix}{label}".strip(": ") or quantity.source
        receiver = "" if name.startswith(TRUE) else named
        parts = [
            _setting_label(axis, axes[axis][place])
            for axis, place in at.items()
            if axis != "receiver" and len(chosen[axis]) > 1 and _concerns(axis, label)
        ]
        variant = ", ".join(filter(None, [_variant_label(name, plot.y), *parts]))
        if (receiver, variant) not in drawn and not np.isnan(y).all():
            drawn.add((receiver, variant))
            choices = () if quantity.choices is None else tuple(quantity.choices[index][kept])
            floors = None if quantity.floors is None else quantity.floors[index][kept]
            yield Curve(receiver, variant, axes[x_axis][kept], y, low, high, choices, floors)


def _concerns(axis: str, receiver: str) -> bool:
    return not axis.startswith("receivers.") or f"{axis}.".startswith(f"receivers.{receiver}.")


def _require_axes(source: str, name: str, wanted: Iterable[str], axes: Iterable[str]) -> None:
    for axis in wanted:
        if axis not in axes:
            raise InputError(f"{source}: '{name}' has no axis '{axis}'; {suggestion(axis, axes)}")


def _places_of(axis: Array, wanted: object) -> list[int]:
    """The indices on `axis` of the value or values that `where` gives. None selects all."""
    present = axis.tolist()
    if wanted is None:
        return list(range(len(present)))
    values = wanted if isinstance(wanted, list) else [wanted]
    if all(value in present for value in values):
        return [present.index(value) for value in values]
    return [i for value in values for i, label in enumerate(present) if _matches(label, value)]


def _matches(label: object, wanted: object) -> bool:
    """A section that is swept as a whole is chosen by any of the keys that differ."""
    if not isinstance(wanted, dict):
        return same_value(label, "null" if wanted is None else wanted)
    try:
        return bool(wanted.items() <= yaml.safe_load(f"{{{label}}}").items())
    except yaml.YAMLError:
        return False


# ---- Words and units for axes and legends


# Name and unit.
_AXES = {
    "ebn0_db": ("$E_b/N_0$", "dB"),
    "snr_db": ("SNR", "dB"),
    EFFECTIVE_SINR: ("Effective SINR", "dB"),
    "channel.fdT": ("$f_d T$", ""),
    "channel.speed_kmh": ("Speed", "km/h"),
    "channel.delay_spread_ns": ("Delay spread", "ns"),
    "cfo.value": ("CFO", "subcarrier spacings"),
    "cfo.max": ("Largest CFO", "subcarrier spacings"),
    "frame.symbols": ("Symbols", ""),
    "frame.training_symbols": ("Training symbols", ""),
    "frame.pilots": ("Pilots", ""),
    "frame.pilot_spacing": ("Pilot spacing", "subcarriers"),
    "users.count": ("Users", ""),
    "symbol": ("OFDM symbol", ""),
    "slot": ("Slot", ""),
    "position_m": ("Position", "m"),
    "delay_ms": ("Latency", "ms"),
    "iteration": ("Iteration", ""),
    "candidate_cfo": ("Candidate CFO", "subcarrier spacings"),
    "user": ("User", ""),
    TARGET: ("Target", ""),
    "nr.mcs": ("MCS", ""),
    "receiver": ("Receiver", ""),
    "bem_size": ("Coefficients", "per path"),
    "cfo_memory": ("CFO memory", ""),
    "assume.delay_std_samples": ("Delay error", "samples"),
    "assume.fdT_std": ("Error in $f_d T$", ""),
    "assume.paths": ("Assumed paths", ""),
    "papr_level_db": ("PAPR", "dB"),
    "frame.pilot_boost_db": ("Pilot boost", "dB"),
    "frame.superimposed": ("Pilots' share of the power", ""),
    "code.rate": ("Code rate", ""),
    "particles": ("Particles", ""),
}
_CHOSEN = {
    "nr.mcs": "MCS",
    "nr.spacing_khz": "spacing (kHz)",
    "nr.dmrs.additional_position": "additional DM-RS",
}
_QUANTITIES = METRICS | TRAJECTORIES | {"q_function": "Q function", PAPR_CCDF: "CCDF of the PAPR"}
_QUANTITIES |= {"mcs": "MCS", "layers": "Layers", "snr_db": "SNR (dB)"}
_QUANTITIES |= {"latency_ccdf": "Share of packets that take longer"}


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(axis: str) -> str:
    name, unit = _AXES.get(_option(axis), (literal(axis), ""))
    return f"{name} ({unit})" if unit else name


def _setting_label(axis: str, value: object) -> str:
    """One value of an axis, as a legend shows it."""
    key = axis.rpartition(".")[2]
    if isinstance(value, str):
        return literal(f"{key} {value}" if value in ("true", "false") else value)
    name, unit = _AXES.get(_option(axis), (literal(key), ""))
    name = name[0].lower() + name[1:] if name[1:2].islower() else name
    return f"{name} {value:g} {unit if len(unit) <= 7 else ''}".strip()


def _option(axis: str) -> str:
    """A receiver's option is the same thing whatever the receiver is called."""
    return axis.split(".", 2)[-1] if axis.startswith("receivers.") else axis


def _quantity_label(name: str) -> str:
    stem = name.removeprefix(TRUE).partition("_by_")[0]
    return _QUANTITIES.get(stem, literal(stem.replace("_", " ")))


def _required_label(axis: str, metric: str, levels: list[float]) -> str:
    name = metric.replace("_", " ").replace("bler", "BLER").replace("ber", "BER")
    target = f"a {name} of {levels[0]:g}" if len(levels) == 1 else f"the target {name}"
    return f"{_AXES[axis][0]} for {target} (dB)"


def choice_label(values: Iterable[object]) -> str:
    return literal(" / ".join(f"{v:g}" if type(v) is float else str(v) for v in values))


def choices_heading(keys: Iterable[str]) -> str:
    return "Best " + " / ".join(_CHOSEN.get(key, literal(key.rpartition(".")[2])) for key in keys)


def _variant_label(name: str, among: list[str]) -> str:
    """What tells a quantity apart from the others in its panel."""
    if len(among) == 1 or name.startswith(TRUE):
        return ""
    stems = {other.removeprefix(TRUE).replace("_predicted", "") for other in among}
    if len(stems) == 1:
        return "predicted" if "_predicted" in name else ""
    return metric_of(name) or literal(name)
