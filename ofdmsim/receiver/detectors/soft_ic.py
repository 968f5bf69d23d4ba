"""TODO"""

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.link.ofdm import Constellation, cfo_ramp, derotate, to_subcarriers
from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray, power, split_parts
from ofdmsim.receiver.detectors.equalisers import despread_iteratively
from ofdmsim.receiver.detectors.soft_output import (
    BandedChannel,
    SymbolPosterior,
    by_stream,
    moments,
    posterior,
    priors_of,
)
from ofdmsim.receiver.records import Decisions, Detector, Snapshot

# ---- LLRs under ICI: expectation propagation collects near ICI, and soft symbols cancel the rest.
#
# The method is in docs/methods/soft_detection.md.


_WORTH_CANCELLING = 0.05  # ICI over the noise, from which a linear pass first finds soft symbols
_MOST_JOINT_VECTORS = 64  # of all streams but one; beyond, expectation propagation separates them
_SWEEPS, _SWEEPS_APART = 2, 4


def propagate_expectations(snapshot: Snapshot) -> Decisions:
    waveform, earlier = snapshot.waveform, snapshot.earlier
    constellation, priors = waveform.constellation, priors_of(snapshot)
    jointly = len(constellation.points) ** (waveform.user_tx - 1) <= _MOST_JOINT_VECTORS
    channel = BandedChannel.of(snapshot)

    def detect(llrs: RealArray, rough: bool = False) -> SymbolPosterior:
        system = channel.system(*moments(llrs, constellation))
        if rough:
            return posterior(system, priors, constellation, jointly=False)
        sweeps = _SWEEPS if jointly else _SWEEPS_APART
        return posterior(system, priors, constellation, jointly, sweeps)

    llrs = priors
    if earlier is not None and earlier.ratios is not None:
        llrs = priors + by_stream(earlier.ratios, snapshot)
    elif (cancels := channel.ici > _WORTH_CANCELLING).any() and not snapshot.provisional:
        llrs = priors + detect(priors, rough=True).llrs * cancels[:, None, None, None]
    return detect(llrs).decisions(channel.snapshot)


class WithMoments(Detector):
    """Another detector's decisions. If it lacks any posterior moment, all come from here."""

    inner: Detector

    def detect(self, snapshot: Snapshot) -> Decisions:
        found = self.inner.detect(snapshot)
        if all(moment is not None for moment in (found.mean, found.variance, found.covariance)):
            return found
        if snapshot.waveform.spreading:
            ours = despread_iteratively(snapshot)
        else:
            ours = propagate_expectations(replace(snapshot, earlier=None))
        return replace(ours, symbols=found.symbols, ratios=found.ratios)


# ---- Hard decisions under ICI: soft cancellation, then a joint search of faded stretches.
#
# The method is in docs/methods/soft_ekf.md.


if TYPE_CHECKING:
    from ofdmsim.receiver.detectors.ici_search_kernels import SearchScratch, SymbolBatch
    from ofdmsim.receiver.detectors.tree_kernels import Tree

_WINDOW = 128  # subcarriers over which a symbol's ICI is cancelled at once; an FFT does the rest
_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS = 32, 12  # a joint search holds the larger of the two


def search_stretches(snapshot: Snapshot, survivors: int) -> Decisions:
    from ofdmsim.receiver.detectors import ici_search_kernels as kernels

    (_, rx, size), waveform = snapshot.received.shape, snapshot.waveform
    work, tree = _scratch(rx, size, waveform.user_tx, survivors, waveform.constellation)
    decisions = snapshot.earlier
    for _ in range(2 if size > _WINDOW and not (decisions or snapshot.provisional) else 1):
        symbols = _lay_out(snapshot, decisions)
        kernels.detect(symbols, work, tree, snapshot.provisional)
        decisions = Decisions(
            symbols.best, symbols.mean, symbols.variance, covariance=symbols.covariance
        )
    assert decisions is not None
    return decisions


@lru_cache(maxsize=4)
def _scratch(
    rx: int, size: int, streams: int, survivors: int, constellation: Constellation
) -> tuple["SearchScratch", "Tree"]:
    """Scratch arrays. They hold nothing between calls, and a call keeps the interpreter lock."""
    from ofdmsim.receiver.detectors import ici_search_kernels as kernels
    from ofdmsim.receiver.detectors.ici_search_kernels import SearchScratch
    from ofdmsim.receiver.detectors.tree_kernels import new_tree

    unknowns = max(_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS * streams)
    rows = rx * min(size, unknowns * kernels.GAP + 2 * kernels.MARGIN)
    tree = new_tree(unknowns, survivors, constellation, streams)
    work = SearchScratch(
        diagonal=np.empty((size, rx, streams), complex),
        direct=np.empty((size, streams)),
        leaked=np.empty((size, streams)),
        uncertain=np.empty((2, size)),
        residual_ici=np.empty(size),
        worst_ici=np.empty(size),
        state=np.empty(size, np.int64),
        steps=np.empty(streams, complex),
        unknowns=np.empty((2, unknowns), np.int64),
        columns=np.empty((unknowns, rows), complex),
        target=np.empty(rows, complex),
    )
    return work, tree


def _lay_out(snapshot: Snapshot, start: Decisions | None) -> "SymbolBatch":
    """Undo each antenna's mean offset, and cancel the starting symbols."""
    from ofdmsim.receiver.detectors.ici_search_kernels import SymbolBatch

    response, waveform, streams = snapshot.response, snapshot.waveform, snapshot.waveform.user_tx
    if start is None or start.mean is None or start.variance is None:
        mean, variance = snapshot.symbols.copy(), snapshot.data.astype(float)
    else:
        mean, variance = start.mean.copy(), start.variance.copy()
    offsets = response.cfo - response.cfo[..., :1]
    if offsets.any():
        offsets = offsets - offsets.mean(axis=-1, keepdims=True)
        tables = _tabulate(response.basis, offsets, waveform.users)
    else:
        tables = _common_tables(
            np.asarray(response.basis, float).tobytes(), waveform.subcarriers, waveform.users
        )
    received = derotate(snapshot.received, response.cfo[..., 0] - offsets[..., 0])
    residual = received - replace(response, cfo=offsets).apply(mean)
    return SymbolBatch(
        spectra=np.ascontiguousarray(response.spectra, complex),
        data=np.ascontiguousarray(snapshot.data),
        owner=np.ascontiguousarray(snapshot.owner, np.int64),
        noise=np.ascontiguousarray(snapshot.noise_variance, float),
        residual=split_parts(to_subcarriers(residual)),
        mean=mean,
        variance=variance,
        covariance=np.zeros((len(mean), streams, streams, waveform.subcarriers), complex),
        best=snapshot.symbols.copy(),
        **tables,
    )


@lru_cache(maxsize=8)
def _common_tables(basis: bytes, size: int, users: int) -> dict[str, Array]:
    return _tabulate(np.frombuffer(basis).reshape(-1, size), np.zeros((1, 1, 1)), users)


def _tabulate(basis: RealArray, offsets: RealArray, users: int) -> dict[str, Array]:
    """The fields of `SymbolBatch` that describe the ICI of links with these offsets."""
    from ofdmsim.receiver.detectors.ici_search_kernels import NEIGHBOURS

    size = basis.shape[1]
    window, within_user = min(size, _WINDOW), offsets
    probes: ComplexArray = np.ones((1, 1, 1, 1), complex)
    overlap = np.zeros((1, users, users, 2 * NEIGHBOURS + 1))
    if users > 1 and offsets.any():
        by_user = offsets.reshape(*offsets.shape[:2], users, -1)
        of_user = by_user.mean(axis=-1)
        within_user = (by_user - of_user[..., None]).reshape(offsets.shape)
        probes = _ici_pattern(cfo_ramp(of_user, size), window)
        apart = of_user[..., None, :] - of_user[..., None]
        overlap = power(np.sinc(apart[..., None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 1))).mean(1)
    leakage = _ici_pattern(cfo_ramp(offsets, size)[..., None, :] * basis, window)
    return {
        "leakage": split_parts(leakage),
        "tails": 2 * (power(leakage) * (np.arange(window) - window // 2) ** 2).max(axis=-1),
        "probes": probes,
        "probed": cfo_ramp(within_user, size) @ basis.T / size,
        "overlap": overlap,
        "term_powers": (basis**2).mean(axis=1),
    }


def _ici_pattern(envelopes: ComplexArray, window: int) -> ComplexArray:
    """How a tone with this envelope over the samples falls on the subcarriers around its own."""
    shifts = np.arange(window) - window // 2
    return np.ascontiguousarray(np.fft.fft(envelopes, norm="forward")[..., shifts])


# ---- The detector `soft_ic`: the name under which the iterative algorithms are offered.


class SoftCancellation(Detector):
    """Cancels ICI with soft symbols, and collects it again where subcarriers have faded."""

    handles_spreading: ClassVar[bool] = True

    survivors: int = Field(16, ge=1, le=4096)
    """Candidates that the tree search keeps."""

    def detect(self, snapshot: Snapshot) -> Decisions:
        if snapshot.waveform.spreading:
            return despread_iteratively(snapshot)
        if snapshot.priors is None:
            return search_stretches(snapshot, self.survivors)
        return propagate_expectations(snapshot)
