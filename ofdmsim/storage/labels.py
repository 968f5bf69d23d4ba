"""Sweep values as the labels of an axis."""

import math
from typing import Any

import numpy as np
import yaml

from ofdmsim.arrays import Array


def sweep_labels(values: list[Any]) -> Array:
    """A sweep's values as labels: numbers if all are, else text.

    Of sections swept as a whole, the labels show the keys that differ.
    """
    if all(type(value) in (int, float) and abs(value) < 2**63 for value in values):
        return np.array(values)
    if len(values) > 1 and all(isinstance(value, dict) for value in values):
        same = [k for k, v in values[0].items() if all(other.get(k) == v for other in values)]
        values = [{k: v for k, v in value.items() if k not in same} for value in values]
    return np.array([_text(value) for value in values], object)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=math.inf)
    return text.strip()[1:-1].removeprefix("{").removesuffix("}")
