"""Results for other tools: CSV, JSON and MATLAB files, all at full precision."""

import csv
import io
import json
import math
import re
from typing import Any

import numpy as np
import scipy

from ofdmsim.storage.results import Results


def to_csv(results: Results) -> bytes:
    """One row for each point and receiver; a metric that does not apply is empty."""
    rows = _records(results)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, rows[0]))
    writer.writerows(map(_inert, row.values()) for row in rows)
    return text.getvalue().encode()


def to_json(results: Results) -> bytes:
    """The same rows, as a list of objects; a metric that does not apply is null."""
    return (json.dumps(_records(results), indent=1, ensure_ascii=False) + "\n").encode()


def to_mat(results: Results) -> bytes:
    """Every array and axis as a variable; `dims` names the axes of the metrics, in order."""
    variables = {name: results[name] for name in results} | results.axes
    named: dict[str, Any] = {_identifier(name): values for name, values in variables.items()}
    named["dims"] = np.array([_identifier(axis) for axis in results.dims("trials")], object)
    named["scenario"] = results.scenario
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, named, long_field_names=True, oned_as="column")
    return buffer.getvalue()


EXPORTERS = {"csv": to_csv, "json": to_json, "mat": to_mat}


def _records(results: Results) -> list[dict[str, Any]]:
    return [
        {key: None if isinstance(v, float) and math.isnan(v) else v for key, v in row.items()}
        for row in results.rows()
    ]


def _inert(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)[:63]
