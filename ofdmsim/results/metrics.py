"""TODO"""

from collections.abc import Mapping, Sequence

import numpy as np

from ofdmsim.channel.radio import OVERSAMPLING, Amplifier
from ofdmsim.link.ofdm import oversample
from ofdmsim.numerics.arrays import Array, BoolArray, IntArray, RealArray, chunks, power
from ofdmsim.receiver.errors import (
    BACKOFF,
    BY_SYMBOL,
    BY_USER,
    COUNTS,
    EFFICIENCY,
    PAPR,
    PAPR_CCDF,
    TRUE,
    Errors,
)
from ofdmsim.receiver.records import Estimate, Observation, Trace, Truth

# ---- What is kept of each trial: one number for each metric, and the traces that were asked for.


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


# ---- BLER, throughput and spectral efficiency. A trial has one transport block for each user.


def block_scores(
    first: BoolArray, delivered: BoolArray, transmissions: IntArray, limit: int = 1
) -> Scores:
    """The block metrics, and the counts behind them. Every array is (trial, user).

    `first` and `delivered` tell whether a block was correct after its first and its last
    transmission. `limit` is the most transmissions that a block may take: the throughput's
    interval allows for a block that costs as much, even if none has been seen.
    """
    trials, users = first.shape
    spent = transmissions.sum(axis=1)
    whole: dict[str, Array] = {
        "bler": (~first).mean(axis=1),
        "residual_bler": (~delivered).mean(axis=1),
        "throughput": delivered.sum(axis=1) / spent,
        "block_errors": (~first).sum(axis=1),
        "blocks": np.full(trials, users),
        "transmissions": spent,
        "transmission_limit": np.full(trials, limit),
    }
    scores = {name: Trace(values.astype(float), {}) for name, values in whole.items()}
    if users > 1:
        each: dict[str, Array] = {
            "bler": ~first,
            "residual_bler": ~delivered,
            "throughput": delivered / transmissions,
            "transmissions": transmissions,
        }
        axes = {"user": np.arange(users)}
        scores |= {name + BY_USER: Trace(v.astype(float), axes) for name, v in each.items()}
    return scores


def efficiency_scores(blocks: Scores, peaks: RealArray, band_shares: RealArray) -> Scores:
    """The spectral efficiency, from the block scores.

    `peaks` (user,) is each user's on its own allocation when no block is lost, and `band_shares`
    that allocation's share of the band that the users fill together.
    """
    throughput = blocks["throughput" + BY_USER * (len(peaks) > 1)].values
    each, ones = throughput.reshape(-1, len(peaks)) * peaks, np.ones((len(throughput), 1))
    whole = {EFFICIENCY: each, "peak_efficiency": ones * peaks}
    scores = {name: Trace(values @ band_shares, {}) for name, values in whole.items()}
    if len(peaks) > 1:
        axes, by_user = {"user": np.arange(len(peaks))}, whole | {"band_share": ones * band_shares}
        scores |= {name + BY_USER: Trace(values, axes) for name, values in by_user.items()}
    return scores


# ---- PAPR and output back-off. These figures are the same for every receiver.


_LEVELS_DB = np.arange(161) / 10


def transmit_figures(observation: Observation, truth: Truth, amplifier: Amplifier | None) -> Errors:
    shape, figures = (*observation.data.shape[:2], observation.model.waveform.users), {}
    if observation.wants(PAPR) and (papr_db := _papr_db(observation, truth)) is not None:
        by_user = papr_db.reshape(*shape, -1)
        counts = np.isfinite(by_user).sum(axis=-1)
        figures[PAPR] = np.nansum(by_user, axis=-1) / np.where(counts, counts, np.nan)
    if amplifier and observation.wants(BACKOFF):
        figures[BACKOFF] = np.full(shape, amplifier.output_backoff_db)
    return figures


def peak_distribution(observation: Observation, truth: Truth) -> Scores:
    """The PAPR's CCDF: the share of the antennas' symbols above each level."""
    if (papr_db := _papr_db(observation, truth)) is None:
        return {}
    counts = (papr_db[..., None] > _LEVELS_DB).sum(axis=(1, 2))
    shares = counts / np.isfinite(papr_db).sum(axis=(1, 2))[:, None]
    return {PAPR_CCDF: Trace(shares, {"papr_level_db": _LEVELS_DB})}


def _papr_db(observation: Observation, truth: Truth) -> RealArray | None:
    """Each symbol's peak over the waveform's mean power (trial, symbol, tx); NaN without data."""
    if truth.labels is None or not observation.data.any():
        return None
    elements = observation.told(truth.labels).symbols
    peaks = np.empty(elements.shape[:3])
    for part in chunks(elements.shape[1], OVERSAMPLING * elements[:, 0].nbytes):
        peaks[:, part] = power(oversample(elements[:, part], OVERSAMPLING)).max(axis=-1)
    peaks[~observation.data.any(axis=-1)] = np.nan
    papr = OVERSAMPLING * peaks / observation.model.waveform.sample_power
    return np.asarray(10 * np.log10(np.maximum(papr, 1)))
