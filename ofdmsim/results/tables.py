"""Results as tables: text for a terminal or a notebook, and exports at full precision."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import yaml

from ofdmsim.errors import InputError, SettingError
from ofdmsim.numerics.arrays import Array
from ofdmsim.receiver.scoring import (
    EFFECTIVE_SINR,
    EFFICIENCY,
    FLOORS,
    LATENCY,
    MBPS,
    NMSE,
    RECEIVER_MS,
    SCREENED,
    TRANSMIT_METRICS,
    metric_of,
)
from ofdmsim.results.answers import Answer, Sheet, crossings, means
from ofdmsim.results.intervals import Limited
from ofdmsim.results.provenance import Maker, Manifest
from ofdmsim.results.stopping import FLOOR, FOUND, NOT_NEEDED, STAYS_ABOVE, STAYS_BELOW, STEP
from ofdmsim.results.trials import Averages
from ofdmsim.scenario.receivers import NO_DETECTOR
from ofdmsim.scenario.schema import FigureSection, PlotSection

Columns = dict[str, list[str]]  # by heading
Rows = list[dict[str, Any]]
FORMATS = ("csv", "json", "mat", "latex", "pgfplots")

_NO_CROSSING = {
    STAYS_ABOVE: "does not cross: stays above",
    STAYS_BELOW: "does not cross: stays below",
    FLOOR: "does not cross: has a floor",
}
_NOTES = {FOUND: "", STEP: "the SNR steps are too coarse", "max": "trials ran out"}
_DECIMALS = {"throughput": 3, EFFICIENCY: 3} | dict.fromkeys(
    [*TRANSMIT_METRICS, EFFECTIVE_SINR, NMSE, RECEIVER_MS, MBPS, LATENCY], 2
)
_SCREENED = (
    "Screened trials can miss errors that do not depend on the channel, at a rate of up to "
    "floor_high."
)
_LOPSIDED = 0.8  # the shorter side of an interval over the longer one, below which ± would mislead


def headline(results: Averages) -> Sheet | None:
    """The answer that the scenario asks for, if it asks for more than the grid."""
    manifest, first = results._manifest, next((p for p in own_plots(results) if p.best_of), None)
    keys = [manifest.axis_of(key) for key in first.best_of] if first else manifest.raced
    if manifest.find:
        sheet = crossings(results) if manifest.find.metric in results.metrics else None
    else:
        name = first.y[0] if first else manifest.race_metric if keys else ""
        sheet = means(results, name) if name in results else None
    return sheet.best_of(keys, first.max_bler if first else None) if sheet and keys else sheet


def own_plots(results: Averages) -> list[PlotSection]:
    return [PlotSection.parse(plot) for plot in yaml.safe_load(results.scenario).get("plots") or ()]


def own_figure(results: Averages, **changes: Any) -> FigureSection:
    """The scenario's, with those changes that are not None."""
    given = yaml.safe_load(results.scenario).get("figure") or {}
    try:
        return FigureSection.parse(given | {k: v for k, v in changes.items() if v is not None})
    except SettingError as error:
        raise InputError(f"figure.{error}") from None


def grid_columns(results: Averages, metrics: Sequence[str]) -> tuple[Columns, Columns]:
    """The labels and the figures of every cell, but for those that a search left out."""
    keys = [*results.dims("trials"), "trials", *[SCREENED] * (SCREENED in results)]
    keys += ["stop_reason"] if (results["stop_reason"] != "trials").any() else []
    rows = [row for row in results.rows() if row["trials"] or row["stop_reason"] != NOT_NEEDED]
    figures = {}
    for m in metrics:
        figures[m] = [_mean(m, Limited(row[m], row[f"{m}_low"], row[f"{m}_high"])) for row in rows]
        if FLOORS.get(m, "") in results:
            figures[FLOORS[m]] = [_floor(row[FLOORS[m]]) for row in rows]
    return {key: [_label(row[key]) for row in rows] for key in keys}, figures


def shown_columns(results: Averages) -> Columns:
    """The answer that the scenario asks for, or else the whole grid."""
    if sheet := headline(results):
        return sheet_columns(sheet)
    labels, figures = grid_columns(results, results.metrics)
    return labels | figures


def sheet_columns(sheet: Sheet) -> Columns:
    labels, answers = [label for label, _ in sheet.labelled()], [a for _, a in sheet.labelled()]
    columns = {axis: [_label(label[axis]) for label in labels] for axis in sheet.axes}
    if metric_of(sheet.name):
        columns[sheet.title] = [_mean(sheet.name, a.figure) or a.outcome for a in answers]
    else:
        form = ".2f" if sheet.name.endswith("_db") else ".4g"
        columns[sheet.title] = [_crossing(answer, form) for answer in answers]
        columns["95% interval"] = [_limits(answer.figure, form) for answer in answers]
    if sheet.floor:
        columns[sheet.floor] = [_floor(answer.floor_high) for answer in answers]
    if sheet.rival:
        columns[f"gain_db over {sheet.rival}"] = [_gain(answer.gain) for answer in answers]
    if sheet.has_net_gains:
        saved = (answer.backoff_saved_db for answer in answers)
        columns["backoff_saved_db"] = [f"{db:.2f}" if abs(db) > 0 else "" for db in saved]
        columns["net_gain_db"] = [_gain(answer.net_gain) for answer in answers]
    if sheet.has_blers:
        columns["bler"] = [_mean("bler", answer.bler) for answer in answers]
    for key in sheet.chosen:
        columns[f"best {key.rpartition('.')[2]}"] = [_label(a.choice.get(key, "")) for a in answers]
    if any(notes := [_NOTES.get(a.outcome, a.outcome) if a.measured else "" for a in answers]):
        columns["note"] = notes
    return columns


def _label(value: object) -> str:
    return f"{value:g}" if type(value) is float else str(value)


def _mean(metric: str, figure: Limited) -> str:
    """With half its 95% interval (for an error, as a share of the value), or both limits if they
    are lopsided."""
    value, low, high = figure
    if math.isnan(value):
        return ""
    if metric_of(metric) is None:  # a plug-in's own, of any sign and size
        return f"{value:.4g}" + f" ±{(high - low) / 2:.2g}" * (high > low)
    decimals = _DECIMALS.get(metric_of(metric) or "")
    if value == 0 and not decimals and math.isfinite(high):
        return f"0 (<{high:.1e})"
    form = f".{decimals}f" if decimals else ".2e"
    shorter, longer = sorted([value - low, high - value])
    if math.isnan(low) or (metric_of(metric) in TRANSMIT_METRICS and high - low < 0.01):
        return f"{value:{form}}"
    if shorter < _LOPSIDED * longer and longer > 1e-9 * value:
        coarse = not decimals and high - low > value / 2
        return f"{value:{form}} ({_limits(figure, '.1e' if coarse else form)})"
    half = (high - low) / 2
    return f"{value:{form}} ±" + (f"{half:{form}}" if decimals else f"{half / value:.0%}")


def _floor(high: float) -> str:
    return "" if math.isnan(high) else f"{high:.1e}"


def _gain(gain: Limited) -> str:
    return f"{gain.value:.2f} ({_limits(gain, '.2f')})" if gain.high > gain.low else ""


def _crossing(answer: Answer, form: str) -> str:
    if answer.measured:
        return f"{answer.figure.value:{form}}"
    return _NO_CROSSING.get(answer.outcome, answer.outcome)


def _limits(figure: Limited, form: str) -> str:
    value, low, high = figure
    if math.isnan(value):
        return ""
    if math.isfinite(low):
        return f"{low:{form}} to {high:{form}}" if math.isfinite(high) else f"{low:{form}} or more"
    return f"{high:{form}} or less" if math.isfinite(high) else "too few trials"


def footnote(results: Averages) -> str:
    """For under a table: what screening may miss, and where receivers are on unequal terms."""
    terms = "; ".join(f"{key}: {text}" for key, text in unequal_terms(results._manifest).items())
    notes = [terms and f"Receivers differ in {terms}.", _SCREENED * (SCREENED in results)]
    return " ".join(filter(None, notes))


def unequal_terms(manifest: Manifest) -> dict[str, str]:
    """The detector, decoder rounds and CFO correction, where receivers differ in them at a point.

    Each is given as `VALUE (RECEIVER, ...), ...`.
    """
    points = [
        {name: _terms(own, makers[name]) for name, own in settings["receivers"].items()}
        for settings, makers in zip(manifest.points, manifest.makers, strict=True)
    ]
    found = {}
    for key in ("detector", "decoder_rounds", "cfo_correction"):
        values = [{name: own[key] for name, own in p.items() if key in own} for p in points]
        if any(len(set(point.values())) > 1 for point in values):
            groups: dict[str, list[str]] = {}
            for name in manifest.receivers:
                if taken := dict.fromkeys(point[name] for point in values if name in point):
                    groups.setdefault(" or ".join(taken), []).append(name)
            found[key] = ", ".join(f"{v} ({', '.join(names)})" for v, names in groups.items())
    return found


def _terms(settings: dict[str, Any], maker: Maker) -> dict[str, str]:
    keys = () if settings["detector"] == NO_DETECTOR else ("detector", "decoder_rounds")
    terms = {key: str(settings[key]) for key in keys if key in settings}
    # A genie that is told the offset needs no correction, and release 0.1 recorded no maker.
    if maker and settings["estimator"] != "perfect" and not settings.get("known_cfo"):
        terms["cfo_correction"] = "on" if "cfo_correction" in maker else "off"
    return terms


# ---- Exports: CSV, JSON and MATLAB files


def export_grid(results: Averages, kind: str) -> bytes:
    """One row for each point and receiver; or for MATLAB every array and axis as a variable."""
    if kind != "mat":
        return export_rows(results.rows(), kind)
    dims = np.array([_identifier(axis) for axis in results.dims("trials")], object)
    variables = {name: results[name] for name in results} | results.axes
    return _to_mat(variables | {"dims": dims, "scenario": results.scenario})


def export_rows(rows: Rows, kind: str) -> bytes:
    """NaN and infinity are empty in CSV and null in JSON. In MATLAB each column is a variable."""
    columns = list(rows[0]) if rows else []
    if kind == "mat":
        return _to_mat({key: _column([row[key] for row in rows]) for key in columns})
    records = [{key: _if_finite(value) for key, value in row.items()} for row in rows]
    if kind == "json":
        return (json.dumps(records, indent=1, ensure_ascii=False) + "\n").encode()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(not_formula, columns))
    writer.writerows(map(not_formula, record.values()) for record in records)
    return text.getvalue().encode()


def not_formula(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _if_finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _to_mat(variables: dict[str, Any]) -> bytes:
    buffer, named = io.BytesIO(), {_identifier(name): v for name, v in variables.items()}
    scipy.io.savemat(buffer, named, long_field_names=True, oned_as="column")
    return buffer.getvalue()


def _column(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        return np.array([value or "" for value in values], object)
    return np.array(values, float)


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)[:63]
