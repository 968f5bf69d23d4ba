"""Bit ratios and posterior moments, for all detectors (docs/methods/soft_detection.md)."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.subcarriers import Subcarriers
from ofdmsim.waveform.constellation import Constellation

STRONGEST_PRIOR = 15.0  # leaves single precision room to tell a bit's extrinsic ratio from it
_LEAST_NOISE = 1e-5  # of the signal: single precision cannot solve a system that is any cleaner
_STEP = 0.8  # of the way to the moments just found: a whole step can oscillate


@dataclass(frozen=True)
class Banded:
    """Some symbols as y = H x + noise, on the subcarriers from the band's first to its last.

    Subcarrier n arrives on the rows n to n + shifts - 1. Known cells have zero columns.
    """

    channel: ComplexArray  # (batch, subcarrier, shift, rx, stream)
    residual: ComplexArray  # (batch, row, rx): y less the signal of `mean`
    noise: RealArray  # (batch, row)
    mean: ComplexArray  # (batch, subcarrier, stream)

    @classmethod
    def of(cls, view: Subcarriers, snapshot: Snapshot) -> "Banded":
        """Each subcarrier alone."""
        span = snapshot.waveform.span
        channel, received = view.matrix[:, span, None], view.received[:, span]
        noise = np.broadcast_to(view.noise_variance[:, None], received.shape[:2])
        return cls(channel, received, noise, np.zeros(channel[:, :, 0, 0].shape, np.complex64))


@dataclass(frozen=True)
class Posterior:
    """On the same subcarriers."""

    mean: ComplexArray  # (batch, subcarrier, stream)
    covariance: ComplexArray  # (batch, subcarrier, stream, stream)
    ratios: RealArray  # (batch, subcarrier, stream, bit), extrinsic

    def decisions(self, snapshot: Snapshot) -> Decisions:
        """The hard decisions leave out each bit's own prior, so a BER shows no decoding."""
        waveform, data = snapshot.waveform, snapshot.data
        ratios = by_antenna(self.ratios, snapshot)
        variance = np.einsum("bntt->bnt", self.covariance).real
        streams = by_stream(data, snapshot)
        covariance = np.zeros((len(data), *self.covariance.shape[2:], data.shape[-1]), np.complex64)
        masked = self.covariance * (streams[..., None] & streams[..., None, :])
        covariance[..., waveform.span] = np.moveaxis(masked, 1, -1)
        return Decisions(
            snapshot.fill(waveform.constellation.points[waveform.constellation.pack(ratios < 0)]),
            snapshot.fill(by_antenna(self.mean, snapshot)),
            by_antenna(variance, snapshot),
            ratios,
            covariance,
        )


def posterior(
    system: Banded, priors: RealArray, constellation: Constellation, jointly: bool, sweeps: int = 1
) -> Posterior:
    """`jointly` enumerates a subcarrier's streams; otherwise a linear filter parts them."""
    from ofdmsim.detectors.cell_kernels import new_cell
    from ofdmsim.detectors.lane_kernels import LANES
    from ofdmsim.detectors.propagation_kernels import Room, System, propagate

    batch, size, shifts, rx, streams = system.channel.shape
    signal = power(system.channel[:, :, shifts // 2]).sum(axis=(1, 2, 3)) / (size * rx)
    weights = 1 / (system.noise + _LEAST_NOISE * signal[:, None])
    found = Posterior(
        np.empty(system.mean.shape, np.complex64),
        np.empty((*system.mean.shape, streams), np.complex64),
        np.empty(priors.shape, np.float32),
    )
    cell, unknowns = new_cell(streams, constellation), size * streams
    room = Room(
        *np.empty((3, unknowns, shifts * streams, LANES), np.complex64),
        *np.empty((3, unknowns, LANES), np.complex64),
        *np.empty((2, unknowns, LANES), np.float32),
    )
    outputs = [np.empty((*a.shape[1:], LANES), a.dtype) for a in (found.covariance, found.ratios)]
    for start in range(0, batch, LANES):
        part = slice(start, start + LANES)
        given = (system.channel, system.residual, weights, priors, system.mean)
        lanes = System(*[_to_lanes(values[part], LANES) for values in given], *outputs)
        propagate(lanes, room, cell, jointly, sweeps, _STEP)
        for name, values in vars(found).items():
            _from_lanes(getattr(lanes, name), values[part])
    return found


def detect_subcarriers(view: Subcarriers, snapshot: Snapshot, jointly: bool) -> Decisions:
    system, constellation = Banded.of(view, snapshot), snapshot.waveform.constellation
    return posterior(system, priors_of(snapshot), constellation, jointly).decisions(snapshot)


def moments(ratios: RealArray, constellation: Constellation) -> tuple[ComplexArray, RealArray]:
    """The mean and variance of symbols, from ratios (batch, subcarrier, stream, bit)."""
    from ofdmsim.detectors.cell_kernels import new_cell
    from ofdmsim.detectors.lane_kernels import LANES
    from ofdmsim.detectors.propagation_kernels import soft_symbols

    results = np.zeros(ratios.shape[:3], np.complex64), np.ones(ratios.shape[:3], np.float32)
    if not ratios.any():
        return results
    lanes: list[Array] = [np.empty((*ratios.shape[1:3], LANES), result.dtype) for result in results]
    cell = new_cell(ratios.shape[2], constellation)
    for start in range(0, len(ratios), LANES):
        soft_symbols(cell, _to_lanes(ratios[start : start + LANES], LANES), *lanes)
        for values, result in zip(lanes, results, strict=True):
            _from_lanes(values, result[start : start + LANES])
    return results


def priors_of(snapshot: Snapshot) -> RealArray:
    assert snapshot.priors is not None
    return np.clip(by_stream(snapshot.priors, snapshot), -STRONGEST_PRIOR, STRONGEST_PRIOR)


def by_stream(values: Array, snapshot: Snapshot) -> Array:
    """(batch, tx, subcarrier, ...) gives the owner's (batch, subcarrier, stream, ...)."""
    waveform, span = snapshot.waveform, snapshot.waveform.span
    if waveform.users == 1:
        return values[:, :, span].swapaxes(1, 2)
    by_user = values.reshape(len(values), waveform.users, waveform.user_tx, *values.shape[2:])
    owner = np.maximum(snapshot.owner[:, span], 0)
    return by_user[np.arange(len(values))[:, None], owner, :, np.arange(span.start, span.stop)]


def by_antenna(values: Array, snapshot: Snapshot) -> Array:
    """The inverse of `by_stream` in the data cells, with 0 elsewhere."""
    waveform, data = snapshot.waveform, snapshot.data
    whole = np.zeros((*data.shape, *values.shape[3:]), values.dtype)
    for user in range(waveform.users):
        antennas = slice(user * waveform.user_tx, (user + 1) * waveform.user_tx)
        whole[:, antennas, waveform.span] = values.swapaxes(1, 2)
    if not data[:, :, waveform.span].all():
        whole[~data] = 0
    return whole


def _to_lanes(values: Array, lanes: int) -> Array:
    """The batch axis goes last. Unused lanes are 0, which is a symbol with no signal."""
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    packed = np.zeros((*values.shape[1:], lanes), kind)
    packed[..., : len(values)] = values.transpose(*range(1, values.ndim), 0)
    return packed


def _from_lanes(packed: Array, values: Array) -> None:
    values[...] = packed[..., : len(values)].transpose(-1, *range(values.ndim - 1))
