"""LLRs and posterior moments, for all detectors (docs/methods/soft_detection.md).

Arrays here cover the subcarriers from the band's first to its last. A stream is one antenna of the
user who owns the subcarrier.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.subcarriers import Subcarriers
from ofdmsim.waveform.constellation import Constellation

STRONGEST_PRIOR = 15.0  # leaves single precision room to tell a bit's extrinsic LLR from it
LEAST_NOISE = 1e-5  # of the signal: single precision cannot solve a system that is any cleaner
_DAMPING = 0.8  # of the way to the moments just found: a whole step can oscillate


@dataclass(frozen=True)
class BandedSystem:
    """Some OFDM symbols as y = H x + noise, with a banded H.

    Subcarrier n arrives on the received subcarriers n to n + shifts - 1. Known symbols have zero
    columns.
    """

    channel: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    residual: ComplexArray  # (batch, rx, received subcarrier): y less the signal of `mean`
    noise: RealArray  # (batch, received subcarrier)
    mean: ComplexArray  # (batch, stream, subcarrier)

    @classmethod
    def of(cls, view: Subcarriers, snapshot: Snapshot) -> "BandedSystem":
        """Each subcarrier alone."""
        span = snapshot.waveform.span
        channel = view.matrix[:, span].transpose(0, 2, 3, 1)[:, :, :, None]
        noise = np.broadcast_to(view.noise_variance[:, None], channel[:, 0, 0, 0].shape)
        if snapshot.crosstalk is not None:
            noise = noise + snapshot.crosstalk[:, span]
        mean = np.zeros(channel[:, 0, :, 0].shape, np.complex64)
        return cls(channel, view.received[:, span].swapaxes(1, 2), noise, mean)

    @property
    def least_noise(self) -> RealArray:
        """What single precision can resolve: (batch, 1)."""
        _, rx, _, shifts, size = self.channel.shape
        signal = power(self.channel[:, :, :, shifts // 2]).sum(axis=(1, 2, 3)) / (size * rx)
        return np.asarray(LEAST_NOISE * signal[:, None])

    @property
    def weights(self) -> RealArray:
        return np.asarray(1 / (self.noise + self.least_noise))


@dataclass(frozen=True)
class SymbolPosterior:
    mean: ComplexArray  # (batch, stream, subcarrier)
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)
    llrs: RealArray  # (batch, stream, subcarrier, bit), extrinsic

    def decisions(self, snapshot: Snapshot) -> Decisions:
        """The hard decisions are the signs of the extrinsic LLRs."""
        waveform, data = snapshot.waveform, by_stream(snapshot.data, snapshot)
        points = waveform.constellation.points[waveform.constellation.pack(self.llrs < 0)]
        shape = (*self.covariance.shape[:3], waveform.subcarriers)
        covariance = np.zeros(shape, np.complex64)
        covariance[..., waveform.span] = self.covariance
        if not data.all():
            covariance[..., waveform.span] *= data[:, None] & data[:, :, None]
        return Decisions(
            with_known(points, snapshot),
            with_known(self.mean, snapshot),
            by_antenna(np.einsum("bttn->btn", self.covariance).real, snapshot),
            by_antenna(self.llrs, snapshot),
            covariance,
        )


def posterior(
    system: BandedSystem,
    priors: RealArray,
    constellation: Constellation,
    jointly: bool,
    sweeps: int = 1,
) -> SymbolPosterior:
    """`jointly` enumerates a subcarrier's streams; otherwise an LMMSE filter separates them."""
    from ofdmsim.detectors.demapper_kernels import new_demapper
    from ofdmsim.detectors.lane_kernels import LANES
    from ofdmsim.detectors.propagation_kernels import LaneSystem, new_scratch, propagate

    (batch, _, streams, _, size), weights = system.channel.shape, system.weights
    found = SymbolPosterior(
        np.empty(system.mean.shape, np.complex64),
        np.empty((batch, streams, streams, size), np.complex64),
        np.empty(priors.shape, np.float32),
    )
    demapper, scratch = new_demapper(streams, constellation), new_scratch(system.channel.shape)
    outputs = [np.empty((*a.shape[1:], LANES), a.dtype) for a in (found.covariance, found.llrs)]
    for start in range(0, batch, LANES):
        part = slice(start, start + LANES)
        given = (system.channel, system.residual, weights, priors, system.mean)
        inputs = [to_lanes(values[part], LANES) for values in given]
        lanes = LaneSystem._make([*inputs, *outputs, bool(priors[part].any())])
        propagate(lanes, scratch, demapper, jointly, sweeps, _DAMPING)
        for name, values in vars(found).items():
            from_lanes(getattr(lanes, name), values[part])
    return found


def detect_subcarriers(view: Subcarriers, snapshot: Snapshot, jointly: bool) -> Decisions:
    system, constellation = BandedSystem.of(view, snapshot), snapshot.waveform.constellation
    return posterior(system, priors_of(snapshot), constellation, jointly).decisions(snapshot)


def moments(llrs: RealArray, constellation: Constellation) -> tuple[ComplexArray, RealArray]:
    """The mean and variance of symbols, from LLRs (batch, stream, subcarrier, bit)."""
    from ofdmsim.detectors.demapper_kernels import new_demapper
    from ofdmsim.detectors.lane_kernels import LANES
    from ofdmsim.detectors.propagation_kernels import soft_symbols

    results = np.zeros(llrs.shape[:3], np.complex64), np.ones(llrs.shape[:3], np.float32)
    if not llrs.any():
        return results
    lanes: list[Array] = [np.empty((*llrs.shape[1:3], LANES), result.dtype) for result in results]
    demapper = new_demapper(llrs.shape[1], constellation)
    for start in range(0, len(llrs), LANES):
        soft_symbols(demapper, to_lanes(llrs[start : start + LANES], LANES), *lanes)
        for values, result in zip(lanes, results, strict=True):
            from_lanes(values, result[start : start + LANES])
    return results


def priors_of(snapshot: Snapshot) -> RealArray:
    assert snapshot.priors is not None
    return np.clip(by_stream(snapshot.priors, snapshot), -STRONGEST_PRIOR, STRONGEST_PRIOR)


def by_stream(values: Array, snapshot: Snapshot) -> Array:
    """(batch, tx, subcarrier, ...) gives the owner's (batch, stream, subcarrier, ...)."""
    waveform, span = snapshot.waveform, snapshot.waveform.span
    if waveform.users == 1:
        return values[:, :, span]
    by_user = values.reshape(len(values), waveform.users, waveform.user_tx, *values.shape[2:])
    owner = np.maximum(snapshot.owner[:, span], 0)
    chosen = by_user[np.arange(len(values))[:, None], owner, :, np.arange(span.start, span.stop)]
    return np.asarray(chosen.swapaxes(1, 2))


def by_antenna(values: Array, snapshot: Snapshot) -> Array:
    """The inverse of `by_stream` where there are data, with 0 elsewhere."""
    waveform, data = snapshot.waveform, snapshot.data
    whole = np.zeros((*data.shape, *values.shape[3:]), values.dtype)
    for user in range(waveform.users):
        whole[:, user * waveform.user_tx : (user + 1) * waveform.user_tx, waveform.span] = values
    if not data[:, :, waveform.span].all():
        whole[~data] = 0
    return whole


def with_known(values: ComplexArray, snapshot: Snapshot) -> ComplexArray:
    """Whole symbols (batch, tx, subcarrier), from the data symbols by stream."""
    return np.asarray(by_antenna(values, snapshot) + snapshot.symbols)


def to_lanes(values: Array, lanes: int) -> Array:
    """The batch axis goes last. Unused lanes are 0, which is a symbol with no signal."""
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    packed = np.zeros((*values.shape[1:], lanes), kind)
    packed[..., : len(values)] = values.transpose(*range(1, values.ndim), 0)
    return packed


def from_lanes(packed: Array, values: Array) -> None:
    values[...] = packed[..., : len(values)].transpose(-1, *range(values.ndim - 1))
