"""The numbers behind one `y` of a panel: a metric, a trace, or an answer worked out from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import yaml

from ofdmsim.answers.crossings import crossings, target_of
from ofdmsim.answers.means import means
from ofdmsim.arrays import Array, RealArray
from ofdmsim.errors import InputError, suggestion
from ofdmsim.metrics.names import REQUIRED_SNR
from ofdmsim.plotting import labels
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.spelling import same_value
from ofdmsim.storage.averages import INTERVAL_SUFFIXES, Averages


@dataclass(frozen=True)
class Quantity:
    source: str  # the name of the results
    name: str
    label: str
    axes: Mapping[str, Array]
    arrays: list[RealArray]  # the values, and their lower and upper limits
    sparse: bool = False  # a search left gaps, which a curve bridges
    choices: Array | None = None  # of text: the best settings


def quantity_of(plot: PlotSection, name: str, results: Averages) -> Quantity:
    if name == REQUIRED_SNR or plot.best_of:
        return _answer(plot, name, results)
    require_axes(results.name, name, [*plot.where, *plot.average], results.dims(name))
    kept = {a: results.axes[a][places_of(results.axes[a], plot.where.get(a))] for a in plot.average}
    present = all(map(len, kept.values()))
    if kept and present:
        results = results._averaged(name, kept)
    if plot.trial is None:
        arrays = [results[name + end] for end in INTERVAL_SUFFIXES]
    else:
        arrays = [results.trial(name, plot.trial)] * 3
    arrays = arrays if present else [np.full_like(arrays[0], np.nan)] * 3
    axes = {axis: results.axes[axis] for axis in results.dims(name)}
    label = labels.quantity_label(name)
    return Quantity(results.name, name, label, axes, arrays, bool(results._manifest.find))


def _answer(plot: PlotSection, name: str, results: Averages) -> Quantity:
    if name == REQUIRED_SNR:
        sheet = crossings(results)
        label = labels.required_label(sheet.name, *target_of(results))
    else:
        sheet, label = means(results, name), labels.quantity_label(name)
    require_axes(results.name, name, plot.where, sheet.axes)
    if not plot.best_of:
        return Quantity(results.name, name, label, sheet.axes, sheet.arrays())
    sheet = sheet.within({a: places_of(sheet.axes[a], given) for a, given in plot.where.items()})
    sheet = sheet.best_of([results._manifest.axis_of(key) for key in plot.best_of], plot.max_bler)
    choices = np.full([len(values) for values in sheet.axes.values()], "", object)
    blers = sheet.has_blers
    for places, answer in sheet.answers.items():
        bler = f"\nBLER {answer.bler.value:.2g}" if blers and answer.measured else ""
        choices[places] = labels.choice_label(answer.choice.values()) + bler
    return Quantity(results.name, name, label, sheet.axes, sheet.arrays(), choices=choices)


def require_axes(source: str, name: str, wanted: Iterable[str], axes: Iterable[str]) -> None:
    for axis in wanted:
        if axis not in axes:
            raise InputError(f"{source}: '{name}' has no axis '{axis}'; {suggestion(axis, axes)}")


def places_of(axis: Array, wanted: object) -> list[int]:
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
        return same_value(label, wanted)
    try:
        return bool(wanted.items() <= yaml.safe_load(f"{{{label}}}").items())
    except yaml.YAMLError:
        return False
