"""Successive cancellation over the whole symbol, which leaves no ICI."""

import numpy as np
import scipy

from ofdmsim.arrays import COMPLEX_BYTES, RealArray, split_parts
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot, require_separable
from ofdmsim.errors import SettingError
from ofdmsim.waveform.ofdm import cfo_ramp

MAX_COLUMNS = 4096


class SuccessiveCancellation(Detector):
    """QR decomposition of the full channel matrix, then back-substitution with slicing.

    R is found as the Cholesky factor of H^H H, whose entries follow from the factored response
    without forming H.
    """

    def check(self, model: Model) -> None:
        require_separable("qr", model)
        if (columns := _columns(model)) > MAX_COLUMNS:
            raise SettingError(
                f"detector 'qr' would factor a {columns} x {columns} matrix "
                f"({COMPLEX_BYTES * columns**2 / 1e6:.0f} MB) for every symbol, and its limit is "
                f"{MAX_COLUMNS}; use fewer subcarriers or another detector"
            )

    def uses_noise(self, model: Model) -> bool:
        return False

    def seconds_per_symbol(self, model: Model) -> float:
        columns = _columns(model)
        return 5e-5 + 7e-9 * model.rx * columns**2 + 3e-11 * columns**3

    def detect(self, snapshot: Snapshot) -> Decisions:
        from ofdmsim.detectors.qr_kernels import cancel, fill_gram

        response = snapshot.response
        matched = response.match(snapshot.received - response.apply(snapshot.symbols))
        spectra = split_parts(response.spectra)
        differences = response.cfo[..., None, :] - response.cfo[..., None]  # (batch, rx, tx, tx)
        common = None if differences.any() else _leakage(response.basis, np.zeros((1, 1, 1)))
        mixed, row = np.empty(spectra[0, :, 0].shape), np.empty(spectra[0, 0, :, 0].shape)
        symbols = snapshot.symbols.copy()
        for item, data in enumerate(snapshot.data):
            tx, subcarrier = map(np.ascontiguousarray, np.nonzero(data))
            if not len(tx):
                continue
            leakage = _leakage(response.basis, differences[item]) if common is None else common
            gram = np.empty((len(tx), len(tx)), complex)
            fill_gram(gram, spectra[item], leakage, tx, subcarrier, mixed, row)
            # LAPACK sees the transpose, and so leaves R in the upper triangle of `gram`.
            scipy.linalg.lapack.zpotrf(gram.T, lower=True, clean=False, overwrite_a=True)
            values = matched[item][data]
            cancel(gram, values, snapshot.waveform.constellation.points)
            symbols[item][data] = values
        return Decisions(symbols)


def _columns(model: Model) -> int:
    return model.waveform.tx * model.waveform.data_subcarriers


def _leakage(basis: RealArray, differences: RealArray) -> RealArray:
    """mean_q b[d,q] b[e,q] exp(j 2 pi (difference + shift) q / N) for shift = -N..N-1.

    Axes: (rx, tx, tx, term, term, real or imaginary, shift).
    """
    ramps = cfo_ramp(differences, basis.shape[1])[..., None, None, :]
    table = np.tile(scipy.fft.ifft(ramps * (basis[:, None] * basis)), 2)
    return split_parts(table)


DETECTOR = SuccessiveCancellation
