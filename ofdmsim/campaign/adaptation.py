"""Link adaptation: a receiver's reports, and the transmitter's choice from them (docs/drive.md).

Nothing here sees the truth. A report is made from an `Estimate`, and is read only after its delay.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ofdmsim.channel.effective_sinr import mmse_sinrs
from ofdmsim.link.grid import Waveform
from ofdmsim.link.information import equivocation, loss_curve, mean_loss
from ofdmsim.link.nr.drive import AdaptSection
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.receiver.records import Estimate
from ofdmsim.scenario.drives import Scheme

_SYMBOL_STEP, _SUBCARRIER_STEP = 3, 6  # between the elements that a report looks at
_FIRST_MARGIN_DB = 1.0  # about the gap between an LDPC code and capacity, at a BLER of 0.1


class Menu:
    """The schemes, and the effective SINR at which each one's rate is the mutual information."""

    def __init__(self, schemes: Sequence[Scheme]) -> None:
        sources = [scheme.scene.first for scheme in schemes]
        curves = [loss_curve(source.waveform.constellation, equivocation) for source in sources]
        self.bits = np.array([scheme.payload_bits for scheme in schemes])
        self.layers = np.array([scheme.layers for scheme in schemes])
        self._orders = np.array([source.waveform.constellation.bits for source in sources])
        self._curves = dict(zip(self._orders.tolist(), curves, strict=True))
        each = zip(curves, sources, strict=True)
        self._needed_db = np.array([curve.needed_db(s.chain) for curve, s in each if s.chain])

    def report(self, estimate: Estimate, waveform: Waveform) -> RealArray:
        """By how many dB each scheme's need is exceeded (trial, scheme); NaN for more layers."""
        whitened = _whitened(estimate, waveform)
        surplus = np.full((whitened.shape[2], len(self.bits)), np.nan)
        for layers in range(self.layers.min(), len(whitened) + 1):
            # Fewer layers share the same power.
            sinrs = mmse_sinrs([whitened[:layers]], np.array(layers / len(whitened)))
            sinrs = sinrs.swapaxes(0, 1).reshape(len(surplus), -1)
            shares = np.full(sinrs.shape[1], 1 / sinrs.shape[1], np.float32)
            for order, curve in self._curves.items():
                own = (self.layers == layers) & (self._orders == order)
                effective_db = curve.sinr_db(mean_loss(curve.exponents(sinrs), shares))
                surplus[:, own] = effective_db[:, None] - self._needed_db[own]
        return surplus


def _whitened(estimate: Estimate, waveform: Waveform) -> ComplexArray:
    """The estimated channel over its noise and its own error: (layer, rx, trial, symbol, cell)."""
    span, symbols = waveform.span, slice(None, None, _SYMBOL_STEP)
    cells = slice(span.start + _SUBCARRIER_STEP // 2, span.stop, _SUBCARRIER_STEP)
    response = estimate.channel[:, symbols].response(cells)
    channel = np.moveaxis(response.spectra.mT @ response.basis.mean(axis=1), -1, 2)

    def on_cells(given: RealArray | float | None) -> RealArray:
        values = np.asarray(given)
        if values.ndim == 2:
            return np.asarray(values[:, symbols, None, None, None])
        return np.asarray(values[:, symbols, cells, None, None] if values.ndim else values)

    errors = on_cells(estimate.error_variance)
    if (covariance := estimate.noise_covariance) is None:
        channel = channel / np.sqrt(on_cells(estimate.noise_variance) + errors)
    else:
        whole = covariance[:, symbols, cells] + errors * np.eye(channel.shape[3])
        channel = np.linalg.solve(np.linalg.cholesky(whole), channel)
    return np.asarray(channel.transpose(4, 3, 0, 1, 2))


class _Feedback(NamedTuple):
    due: int  # the first slot that it can affect
    surplus_db: RealArray  # (scheme,)
    step_db: float  # of the outer loop


class Adapter:
    """One link's choice. The outer loop moves a margin that the reports must exceed."""

    def __init__(self, menu: Menu, section: AdaptSection) -> None:
        self._menu, self._section = menu, section
        self._surplus_db: RealArray | None = None
        self._margin_db = _FIRST_MARGIN_DB
        self._waiting: deque[_Feedback] = deque()
        self._sounded = 0  # the last slot with all layers
        self._may_move = (False, False)  # down or up, after the last choice

    def choose(self, slot: int, least_bits: int, most_bits: float) -> int:
        """The largest scheme that the reports allow, or a smaller one that holds `most_bits`."""
        while self._waiting and self._waiting[0].due <= slot:
            _, new, step_db = self._waiting.popleft()
            old = new if self._surplus_db is None else self._surplus_db
            self._surplus_db = np.where(np.isnan(new), old, new)
            self._margin_db += step_db
        bits, layers = self._menu.bits, self._menu.layers
        allowed = bits >= least_bits
        if self._surplus_db is None:
            self._may_move = (False, False)
            full = np.flatnonzero(allowed & (layers == layers.max()))
            return 0 if allowed[0] else int(full[0])
        if slot - self._sounded >= self._section.sounding_slots:
            allowed &= layers == layers.max()
        surplus = np.where(allowed, self._surplus_db, -np.inf)
        safe = surplus >= self._margin_db
        enough = safe & (bits >= most_bits)
        if enough.any() or not safe.any():
            chosen = int(np.where(enough | ~safe.any(), surplus, -np.inf).argmax())
        else:
            chosen = int(np.where(safe, bits, 0).argmax())
        self._sounded = slot if layers[chosen] == layers.max() else self._sounded
        # A margin that could not change the choice must not wind up.
        self._may_move = (not enough.any() and bits[chosen] < bits.max(), bool(safe.any()))
        return chosen

    def hear(self, slot: int, surplus_db: RealArray, passed: bool | None) -> None:
        """`passed` is None after a retransmission, which the outer loop does not count."""
        section, step_db = self._section, 0.0
        if passed is not None and self._may_move[not passed]:
            step_db = section.step_db * (-section.bler / (1 - section.bler) if passed else 1)
        self._waiting.append(_Feedback(slot + section.delay_slots, surplus_db, step_db))
