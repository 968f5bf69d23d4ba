"""The table of `ofdmsim show --at`."""

import math
from typing import TYPE_CHECKING

from ofdmsim.cli.tables import print_table
from ofdmsim.errors import InputError, suggestion

if TYPE_CHECKING:
    from ofdmsim.metrics.crossing import Crossing
    from ofdmsim.storage.results import Results


def print_crossings(results: "Results", request: str) -> None:
    """One row for each curve: over the SNR, or else over the longest sweep of numbers."""
    import numpy as np

    from ofdmsim.metrics.crossing import find_crossing
    from ofdmsim.metrics.intervals import Interval
    from ofdmsim.metrics.names import is_error
    from ofdmsim.storage.results import LIMITS

    name, level = _read_request(results, request)
    swept = {a: len(v) for a, v in results.sweep.items() if len(v) > 1 and v.dtype != object}
    if not swept:
        raise InputError(f"--at {request}: {results.name} sweeps no number, and so has no curve")
    along = max(swept, key=lambda axis: (axis in ("snr_db", "ebn0_db"), swept[axis]))
    dims = results.dims(name)
    x, others = results.axes[along], [axis for axis in dims if axis != along]
    arrays = [np.moveaxis(results[name + end], dims.index(along), -1) for end in ("", *LIMITS)]
    rows, form = [], ".2f" if along.endswith("_db") else ".4g"
    for places in np.ndindex(arrays[0].shape[:-1]):
        curve = Interval(*(values[places] for values in arrays))
        if np.isnan(curve.mean).all():
            continue
        labels = [results.axes[axis].item(i) for axis, i in zip(others, places, strict=True)]
        if crossing := find_crossing(x, curve, level, is_error(name)):
            rows.append([*labels, f"{crossing.at:{form}}", _limits(crossing, form)])
        else:
            side = "above" if np.nanmin(curve.mean) > level else "below"
            rows.append([*labels, f"does not cross: stays {side}", ""])
    print_table([*others, f"{along} at {name} {level:g}", "95% interval"], rows)


def _read_request(results: "Results", request: str) -> tuple[str, float]:
    from ofdmsim.metrics.names import BY_USER

    name, _, text = (part.strip() for part in request.partition("="))
    try:
        level = float(text)
    except ValueError:
        level = math.nan
    if not 0 < level < math.inf:
        raise InputError(f"--at {request}: expected METRIC=VALUE above 0, such as bler=0.1")
    offered = results.metrics + [m + BY_USER for m in results.metrics if m + BY_USER in results]
    if name not in offered:
        raise InputError(
            f"--at {request}: {results.name} has no '{name}'; {suggestion(name, offered)}"
        )
    return name, level


def _limits(crossing: "Crossing", form: str) -> str:
    low, high = crossing.low, crossing.high
    if math.isfinite(low):
        return f"{low:{form}} to {high:{form}}" if math.isfinite(high) else f"{low:{form}} or more"
    return f"{high:{form}} or less" if math.isfinite(high) else "too few trials"
