"""What is kept of each trial: one number for each metric, and the traces that were asked for."""

from collections.abc import Mapping, Sequence

import numpy as np

from ofdmsim.arrays import Array, RealArray
from ofdmsim.metrics.errors import Errors
from ofdmsim.metrics.names import BY_SYMBOL, BY_USER, COUNTS, TRUE
from ofdmsim.records import Estimate, Trace, Truth

Scores = dict[str, Trace]  # a plain figure is a trace with no further axes


def reduce_errors(errors: Errors, warmup: int, wanted: frozenset[str]) -> Scores:
    """Average over the symbols after warm-up; counts are summed, and the BER is their ratio."""
    if not errors:
        return {}
    _, symbols, users = next(iter(errors.values())).shape
    settled = {name: values[:, warmup:] for name, values in errors.items()}
    scores = {name: Trace(values, {}) for name, values in _reduce(settled, (1, 2)).items()}
    for name, values in _reduce(errors, (2,)).items():
        if name + BY_SYMBOL in wanted:
            scores[name + BY_SYMBOL] = Trace(values, {"symbol": np.arange(symbols)})
    if any(name.endswith(BY_SYMBOL + BY_USER) for name in wanted):
        axes = {"symbol": np.arange(symbols), "user": np.arange(users)}
        for name, values in _reduce(errors, ()).items():
            if name + BY_SYMBOL + BY_USER in wanted:
                scores[name + BY_SYMBOL + BY_USER] = Trace(values, axes)
    for name, values in _reduce(settled, (1,)).items():
        if users > 1 and name not in COUNTS:
            scores[name + BY_USER] = Trace(values, {"user": np.arange(users)})
    return scores


def trajectories(estimate: Estimate, truth: Truth) -> Scores:
    """The first link's offset, and its gains in the middle of each symbol, beside the true ones."""
    symbol = {"symbol": np.arange(estimate.channel.cfo.shape[1])}
    gains = {"": (estimate.gains, estimate.channel.basis)}
    if truth.gains is not None:
        gains[TRUE] = (truth.gains.coefficients, truth.gains.basis)
    scores = {}
    for prefix, (coefficients, basis) in gains.items():
        if coefficients is not None:
            middle = coefficients[:, :, 0, 0] @ basis[:, basis.shape[1] // 2]
            axes = {**symbol, "path": np.arange(middle.shape[-1])}
            scores[f"{prefix}gain_real"] = Trace(middle.real, axes)
            scores[f"{prefix}gain_imag"] = Trace(middle.imag, axes)
    for prefix, cfo in (("", estimate.cfo), (TRUE, truth.cfo)):
        if cfo is not None:
            scores[f"{prefix}cfo"] = Trace(cfo[:, :, 0, 0].copy(), symbol)
    return scores


def for_each_user(parts: Sequence[Scores], trials: int) -> Scores:
    """Several NR users' traces, each as `<name>_by_user`. A lone source's keep their names."""
    if len(parts) == 1:
        return parts[0]
    scores, users = {}, {"user": np.arange(len(parts))}
    for name, trace in concatenate(parts, [trials] * len(parts)).items():
        values = np.stack(np.split(trace.values, len(parts)), axis=-1)
        scores[name + BY_USER] = Trace(values, {**trace.axes, **users})
    return scores


def mean_over_users(parts: Sequence[Scores]) -> Scores:
    """Of traces that all users have, on the same axes."""
    return {
        name: Trace(np.mean([part[name].values for part in parts], axis=0), trace.axes)
        for name, trace in parts[0].items()
    }


def concatenate(parts: Sequence[Scores], lengths: Sequence[int]) -> Scores:
    """Join scores along the trial axis. NaN stands where a part lacks a name or an axis label."""
    ends = np.cumsum(lengths)
    names = dict.fromkeys(name for part in parts for name in part)
    axes = common_axes(parts)
    joined = {}
    for name in names:
        own = {axis: axes[axis] for axis in next(p[name] for p in parts if name in p).axes}
        values = np.full((ends[-1], *map(len, own.values())), np.nan)
        for part, end, length in zip(parts, ends, lengths, strict=True):
            if trace := part.get(name):
                places = (np.searchsorted(own[axis], trace.axes[axis]) for axis in own)
                values[np.ix_(np.arange(end - length, end), *places)] = trace.values
        joined[name] = Trace(values, own)
    return joined


def common_axes(parts: Sequence[Mapping[str, Trace]]) -> dict[str, Array]:
    """For each axis name, every label that any trace has on it."""
    labels: dict[str, list[Array]] = {}
    for part in parts:
        for trace in part.values():
            for axis, values in trace.axes.items():
                labels.setdefault(axis, []).append(values)
    return {axis: np.unique(np.concatenate(values)) for axis, values in labels.items()}


def _reduce(errors: Errors, axes: tuple[int, ...]) -> dict[str, RealArray]:
    reduced = {name: np.nansum(values, axis=axes) for name, values in errors.items()}
    for name in errors.keys() - COUNTS:  # NaN marks a symbol to which the metric does not apply
        count = np.isfinite(errors[name]).sum(axis=axes)
        reduced[name] /= np.where(count > 0, count, np.nan)
    if "bits" in reduced:
        bits = reduced["bits"]
        reduced["ber"] = reduced["bit_errors"] / np.where(bits > 0, bits, np.nan)
    return reduced
