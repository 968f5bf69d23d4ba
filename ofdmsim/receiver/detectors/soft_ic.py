"""The detector `soft_ic`, which cancels ICI with soft symbols.

For LLRs, expectation propagation collects the near ICI (docs/methods/soft_detection.md). For hard
decisions, faded stretches of subcarriers are searched jointly (docs/methods/soft_ekf.md).
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.channel.model import WHOLE
from ofdmsim.link.ofdm import derotate, to_subcarriers
from ofdmsim.numerics.arrays import RealArray, split_parts
from ofdmsim.receiver.detectors.equalisers import despread_iteratively
from ofdmsim.receiver.detectors.propagation import BandedSystem, moments, posterior
from ofdmsim.receiver.detectors.soft_output import (
    BandedChannel,
    by_stream,
    detect_softly,
    priors_of,
    split_subcarriers,
    tuned,
)
from ofdmsim.receiver.records import Decisions, Detector, Snapshot

_WORTH_CANCELLING = 0.05  # ICI over the noise, from which a linear pass first finds soft symbols
_MOST_JOINT_VECTORS = 64  # of all streams but one; beyond, expectation propagation separates them
_SWEEPS, _SWEEPS_APART = 2, 4


class SoftCancellation(Detector):
    """Cancels ICI with soft symbols, and collects it again where subcarriers have faded."""

    handles_spreading: ClassVar[bool] = True
    reads_band: ClassVar[bool] = True

    survivors: int = Field(16, ge=1, le=4096)
    """Candidates that the tree search keeps."""

    def detect(self, snapshot: Snapshot) -> Decisions:
        if snapshot.waveform.spreading:
            return despread_iteratively(snapshot)
        if snapshot.priors is None:
            return search_stretches(snapshot, self.survivors)
        return propagate_expectations(snapshot)


def propagate_expectations(snapshot: Snapshot) -> Decisions:
    waveform, earlier = snapshot.waveform, snapshot.earlier
    constellation, priors = waveform.constellation, priors_of(snapshot)
    jointly = len(constellation.points) ** (waveform.user_tx - 1) <= _MOST_JOINT_VECTORS
    sweeps, snapshot = _SWEEPS if jointly else _SWEEPS_APART, tuned(snapshot)
    if snapshot.response.is_steady:
        return detect_softly(
            split_subcarriers(snapshot).system(snapshot), snapshot, jointly, sweeps
        )
    channel = BandedChannel.of(snapshot)

    def without_far_ici(llrs: RealArray | None) -> BandedSystem:
        return channel.system(*moments(priors, constellation, llrs))

    llrs = None
    if earlier is not None and earlier.ratios is not None:
        llrs = by_stream(earlier.ratios, snapshot)
    elif (cancels := channel.ici > _WORTH_CANCELLING).any() and not snapshot.provisional:
        llrs = posterior(
            without_far_ici(None), priors, constellation, False, with_moments=False
        ).llrs
        llrs[~cancels] = 0
    return detect_softly(without_far_ici(llrs), snapshot, jointly, sweeps)


def search_stretches(snapshot: Snapshot, survivors: int) -> Decisions:
    from ofdmsim.receiver.detectors.ici_search_kernels import WINDOW

    found = _search_once(snapshot, survivors, snapshot.earlier)
    if snapshot.waveform.subcarriers <= WINDOW or snapshot.earlier or snapshot.provisional:
        return found
    return _search_once(snapshot, survivors, found)  # now the ICI beyond the window is cancelled


def _search_once(snapshot: Snapshot, survivors: int, start: Decisions | None) -> Decisions:
    """Undo each antenna's mean offset, cancel the starting symbols, and search."""
    from ofdmsim.receiver.detectors import ici_search_kernels as kernels

    response, waveform, streams = (
        snapshot.response.on(WHOLE),
        snapshot.waveform,
        snapshot.waveform.user_tx,
    )
    batch, rx, size = snapshot.received.shape
    if start is None or start.mean is None or start.variance is None:
        mean, variance = snapshot.symbols, snapshot.data.astype(float)
    else:
        mean, variance = start.mean, start.variance
    offsets = response.cfo - response.cfo[..., :1]
    if offsets.any():
        offsets = offsets - offsets.mean(axis=-1, keepdims=True)
        tables = kernels.tabulate(response.basis, offsets, waveform.users)
    else:
        basis = np.asarray(response.basis, float).tobytes()
        tables = kernels.tabulate_without_offsets(basis, size, waveform.users)
    received = derotate(snapshot.received, response.cfo[..., 0] - offsets[..., 0])
    residual = received - replace(response, cfo=offsets).apply(mean)
    found = kernels.SymbolBatch(  # always of these types, as each other mix would be compiled anew
        spectra=np.ascontiguousarray(response.spectra, complex),
        data=np.ascontiguousarray(snapshot.data),
        owner=np.ascontiguousarray(snapshot.owner, np.int64),
        noise=np.ascontiguousarray(snapshot.noise_variance, float),
        residual=split_parts(to_subcarriers(residual)),
        mean=np.array(mean, complex, order="C"),
        variance=np.array(variance, float, order="C"),
        covariance=np.zeros((batch, streams, streams, size), complex),
        best=np.array(snapshot.symbols, complex, order="C"),
        **tables,
    )
    work, tree = kernels.new_scratch(rx, size, streams, survivors, waveform.constellation)
    kernels.detect(found, work, tree, snapshot.provisional)
    return Decisions(
        found.best.astype(snapshot.symbols.dtype, copy=False),
        found.mean.astype(mean.dtype, copy=False),
        found.variance.astype(variance.dtype, copy=False),
        covariance=found.covariance,
    )


class WithMoments(Detector):
    """Another detector's decisions. If it lacks any posterior moment, all come from here."""

    reads_band: ClassVar[bool] = True

    inner: Detector

    def detect(self, snapshot: Snapshot) -> Decisions:
        found = self.inner.detect(snapshot.as_read_by(self.inner))
        if all(moment is not None for moment in (found.mean, found.variance, found.covariance)):
            return found
        if snapshot.waveform.spreading:
            ours = despread_iteratively(snapshot)
        else:
            ours = propagate_expectations(replace(snapshot, earlier=None))
        return replace(ours, symbols=found.symbols, ratios=found.ratios)
