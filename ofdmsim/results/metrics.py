"""What is kept of each trial, its scores: a number for each metric, and the traces asked for.

Every score has the trial as its first axis. NaN marks where it does not apply.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ofdmsim.channel.radio import OVERSAMPLING, Amplifier
from ofdmsim.link.ofdm import oversample
from ofdmsim.numerics.arrays import Array, BoolArray, IntArray, RealArray, chunks, power
from ofdmsim.receiver.records import Estimate, Observation, Trace, Truth
from ofdmsim.receiver.scoring import (
    BACKOFF,
    BY_SYMBOL,
    BY_USER,
    CHANNEL_ERROR,
    CHANNEL_POWER,
    COUNTS,
    EFFICIENCY,
    NMSE,
    PAPR,
    PAPR_CCDF,
    TRUE,
    Errors,
)

Scores = dict[str, Trace]  # a plain figure is a trace with no further axes

_LEAST_NMSE = 1e-30
_LEVELS_DB = np.arange(161) / 10  # of the PAPR's CCDF


def reduce_errors(errors: Errors, warmup: int, wanted: frozenset[str]) -> Scores:
    """Average over the symbols after warm-up; counts are summed, and the BER is their ratio."""
    if not errors:
        return {}
    _, symbols, users = next(iter(errors.values())).shape
    settled = {name: values[:, warmup:] for name, values in errors.items()}
    symbol, user = {"symbol": np.arange(symbols)}, {"user": np.arange(users)}
    scores = {name: Trace(values, {}) for name, values in _reduce(settled, (1, 2)).items()}
    for ending, over, axes in (BY_SYMBOL, (2,), symbol), (BY_SYMBOL + BY_USER, (), symbol | user):
        if any(name.endswith(ending) for name in wanted):
            traces = {name + ending: Trace(v, axes) for name, v in _reduce(errors, over).items()}
            scores |= {name: trace for name, trace in traces.items() if name in wanted}
    if users > 1:
        each = _reduce(settled, (1,))
        scores |= {name + BY_USER: Trace(each[name], user) for name in each if name not in COUNTS}
    return scores


def _reduce(errors: Errors, axes: tuple[int, ...]) -> dict[str, RealArray]:
    reduced = {
        name: np.nansum(values, axes) if name in COUNTS else mean_of(values, axes)
        for name, values in errors.items()
    }
    if "bits" in reduced:
        reduced["ber"] = ratio(reduced["bit_errors"], reduced["bits"])
    if CHANNEL_ERROR in reduced:
        normalised = ratio(reduced.pop(CHANNEL_ERROR), reduced[CHANNEL_POWER])
        reduced[NMSE] = 10 * np.log10(np.maximum(normalised, _LEAST_NMSE))
    return reduced


def mean_of(values: RealArray, axes: tuple[int, ...]) -> RealArray:
    """Skips NaN, which marks where a metric does not apply."""
    return ratio(np.nansum(values, axes), np.isfinite(values).sum(axes))


def ratio(sums: Array, counts: Array) -> RealArray:
    """NaN where nothing was counted."""
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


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


def block_scores(
    first: BoolArray, delivered: BoolArray, transmissions: IntArray, limit: int = 1
) -> Scores:
    """The block metrics, and the counts behind them. Each array is (trial, user): one block each.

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


def transmit_figures(observation: Observation, truth: Truth, amplifier: Amplifier | None) -> Errors:
    """PAPR and output back-off, which are the same for every receiver."""
    shape, figures = (*observation.data.shape[:2], observation.model.waveform.users), {}
    if observation.wants(PAPR) and (papr_db := _papr_db(observation, truth)) is not None:
        figures[PAPR] = mean_of(papr_db.reshape(*shape, -1), (-1,))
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


# ---- Joining the scores of several users or batches


def for_each_user(parts: Sequence[Scores], trials: int) -> Scores:
    """Several NR users' traces, each as `<name>_by_user`. A lone source's keep their names."""
    if len(parts) == 1:
        return parts[0]
    scores, users = {}, {"user": np.arange(len(parts))}
    for name, trace in concatenate(parts, [trials] * len(parts)).items():
        values = np.stack(np.split(trace.values, len(parts)), axis=-1)
        scores[name + BY_USER] = Trace(values, {**trace.axes, **users})
    return scores


def over_slots(slots: Sequence[Scores]) -> Scores:
    """One trial's scores, from those of its slots. Counts add, and ratios are those of sums."""
    if not slots:
        return {}
    joined = concatenate(slots, [1] * len(slots))
    errors = {name: score.values for name, score in joined.items() if name != "ber"}
    if NMSE in errors:
        errors[CHANNEL_ERROR] = 10 ** (errors.pop(NMSE) / 10) * errors[CHANNEL_POWER]
    means = _reduce(errors, (0,))
    return {name: Trace(np.asarray(means[name])[None], joined[name].axes) for name in joined}


def mean_over_users(parts: Sequence[Scores]) -> Scores:
    """Of traces that all users have, on the same axes."""
    return {
        name: Trace(np.mean([part[name].values for part in parts], axis=0), trace.axes)
        for name, trace in parts[0].items()
    }


def concatenate(parts: Sequence[Scores], lengths: Sequence[int]) -> Scores:
    """Join scores along the trial axis. NaN stands where a part lacks a name or an axis label."""
    starts, axes, joined = np.cumsum([0, *lengths]), common_axes(parts), {}
    for name in dict.fromkeys(name for part in parts for name in part):
        own = [(slice(*starts[i : i + 2]), p[name]) for i, p in enumerate(parts) if name in p]
        joined[name] = gather(starts[-1], own, {axis: axes[axis] for axis in own[0][1].axes})
    return joined


def gather(
    length: int,
    parts: Sequence[tuple[IntArray | slice, Trace]],
    axes: Mapping[str, Array] | None = None,
) -> Trace:
    """One column from parts and their rows. NaN stands where no part has a row or a label."""
    axes = common_axes([{"": score} for _, score in parts]) if axes is None else axes
    values = np.full((length, *map(len, axes.values())), np.nan)
    for rows, score in parts:
        if score.values.shape[1:] == values.shape[1:]:
            values[rows] = score.values
        else:
            labels = (np.searchsorted(axes[axis], score.axes[axis]) for axis in axes)
            values[np.ix_(np.arange(length)[rows], *labels)] = score.values
    return Trace(values, axes)


def common_axes(parts: Sequence[Mapping[str, Trace]]) -> dict[str, Array]:
    """For each axis name, every label that any trace has on it."""
    labels: dict[str, list[Array]] = {}
    for part in parts:
        for trace in part.values():
            for axis, values in trace.axes.items():
                labels.setdefault(axis, []).append(values)
    return {axis: np.unique(np.concatenate(values)) for axis, values in labels.items()}
