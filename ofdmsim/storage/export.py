"""Averages for other tools: CSV, JSON and MATLAB files, all at full precision."""

import csv
import io
import json
import math
import re
from typing import Any

import numpy as np
import scipy

from ofdmsim.arrays import Array
from ofdmsim.storage.averages import Averages

FORMATS = ("csv", "json", "mat")
Rows = list[dict[str, Any]]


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


def _to_mat(variables: dict[str, Any]) -> bytes:
    buffer, named = io.BytesIO(), {_identifier(name): v for name, v in variables.items()}
    scipy.io.savemat(buffer, named, long_field_names=True, oned_as="column")
    return buffer.getvalue()


def _column(values: list[Any]) -> Array:
    if any(isinstance(value, str) for value in values):
        return np.array([value or "" for value in values], object)
    return np.array(values, float)


def _if_finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def not_formula(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)[:63]
