"""Soft interference cancellation with a joint search in fades (docs/methods/soft_ekf.md)."""

from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field
from scipy import fft

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.propagation import Model
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers

if TYPE_CHECKING:
    from ofdmsim.detectors.leakage_kernels import Symbols

_WINDOW = 128  # subcarriers over which a change is passed on; beyond, an FFT catches up
_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS = 32, 12  # a joint search holds the larger of the two


class SoftCancellation(Detector):
    """Cancels ICI with soft symbols, and collects it again where subcarriers have faded."""

    survivors: int = Field(16, ge=1, le=4096)
    """Candidates that the tree search keeps."""

    def seconds_per_symbol(self, model: Model) -> float:
        waveform = model.waveform
        work = waveform.user_tx * waveform.tx * waveform.constellation.bits
        return 1.2e-7 * waveform.user_subcarriers * work

    def detect(self, snapshot: Snapshot) -> Decisions:
        from ofdmsim.detectors import soft_ic_kernels as kernels
        from ofdmsim.detectors.leakage_kernels import Work
        from ofdmsim.detectors.tree_kernels import new_tree

        _, rx, size = snapshot.received.shape
        streams = snapshot.waveform.user_tx
        unknowns = max(_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS * streams)
        rows = rx * min(size, unknowns * kernels.GAP + 2 * kernels.MARGIN)
        tree = new_tree(unknowns, self.survivors, snapshot.waveform.constellation)
        work = Work(
            diagonal=np.empty((size, rx, streams), complex),
            direct=np.empty((size, streams)),
            leaked=np.empty((size, streams)),
            doubt=np.empty((2, size)),
            state=np.empty(size, np.int64),
            steps=np.empty(streams, complex),
            cells=np.empty((2, unknowns), np.int64),
            columns=np.empty((unknowns, rows), complex),
            target=np.empty(rows, complex),
        )
        decisions = snapshot.earlier
        for _ in range(2 if decisions is None and size > _WINDOW else 1):
            symbols = _lay_out(snapshot, decisions)
            kernels.detect(symbols, work, tree)
            decisions = Decisions(symbols.best, symbols.mean, symbols.variance)
        assert decisions is not None
        return decisions


def _lay_out(snapshot: Snapshot, start: Decisions | None) -> "Symbols":
    """Undo each antenna's mean offset, cancel the starting symbols, and tabulate the leakage."""
    from ofdmsim.detectors.leakage_kernels import NEIGHBOURS, Symbols

    response, waveform = snapshot.response, snapshot.waveform
    basis, size = response.basis, waveform.subcarriers
    if start is None or start.mean is None or start.variance is None:
        mean, variance = snapshot.symbols.copy(), snapshot.data.astype(float)
    else:
        mean, variance = start.mean.copy(), start.variance.copy()
    residual = snapshot.received - response.apply(mean)
    offsets = response.cfo - response.cfo[..., :1]
    if offsets.any():
        offsets = offsets - offsets.mean(axis=-1, keepdims=True)
    if response.cfo.any():
        residual *= cfo_ramp(offsets[..., 0] - response.cfo[..., 0], size)
    residual = to_subcarriers(residual)

    probes: ComplexArray
    window, users = min(size, _WINDOW), waveform.users
    probes, overlap = (
        np.ones((1, 1, 1, 1), complex),
        np.zeros((1, users, users, 2 * NEIGHBOURS + 1)),
    )
    within_user = offsets = offsets if offsets.any() else np.zeros((1, 1, 1))
    if users > 1 and offsets.any():
        of_user = offsets.reshape(*offsets.shape[:2], users, -1).mean(axis=-1)
        within_user = offsets - of_user[..., waveform.user_of_tx]
        probes = _spread(cfo_ramp(of_user, size), window)
        apart = of_user[..., None, :] - of_user[..., None]
        shifts = np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        overlap = power(np.sinc(apart[..., None] + shifts)).mean(axis=1)
    leakage = _spread(cfo_ramp(offsets, size)[..., None, :] * basis, window)
    return Symbols(
        spectra=np.ascontiguousarray(response.spectra, complex),
        leakage=_parts(leakage),
        probes=probes,
        probed=cfo_ramp(within_user, size) @ basis.T / size,
        overlap=overlap,
        term_gram=basis @ basis.T / size,
        data=np.ascontiguousarray(snapshot.data),
        owner=np.ascontiguousarray(snapshot.owner, np.int64),
        noise=np.ascontiguousarray(snapshot.noise_variance, float),
        residual=_parts(residual),
        mean=mean,
        variance=variance,
        best=snapshot.symbols.copy(),
    )


def _spread(envelopes: ComplexArray, window: int) -> ComplexArray:
    """How a tone with this envelope over the samples falls on the subcarriers around its own."""
    shifts = np.arange(window) - window // 2
    return np.ascontiguousarray(fft.fft(envelopes, norm="forward")[..., shifts])


def _parts(values: ComplexArray) -> RealArray:
    """Real and imaginary parts in separate rows, so that the compiled loops vectorise."""
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis=-2))


DETECTOR = SoftCancellation
