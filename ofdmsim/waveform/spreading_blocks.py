"""Which resource elements of a frame are spread together."""

from collections.abc import Callable

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.waveform.spreading import Spreading


class SpreadingBlocks:
    """Spreads one trial's arrays (symbol, antenna, subcarrier), leaving the rest unchanged.

    A block holds one antenna's data in the symbols where its user has the same number of them.
    Without a spreading there are no blocks.
    """

    def __init__(self, spreading: Spreading | None, members: BoolArray, owner: IntArray) -> None:
        """`owner` is (symbol, subcarrier), or (subcarrier,)."""
        self._spreading, self._blocks = spreading, list[IntArray]()
        if spreading is None:
            return
        places = np.arange(members.size).reshape(members.shape)
        for antenna, mask in enumerate(members.swapaxes(0, 1)):
            for user in np.flatnonzero(np.bincount(np.broadcast_to(owner, mask.shape)[mask])):
                own = mask & (owner == user)
                counts = own.sum(axis=1)
                for count in np.unique(counts[counts > 0]):
                    alike = own & (counts == count)[:, None]
                    self._blocks.append(places[:, antenna][alike].reshape(-1, count))

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        return self._each(self._spreading.spread, symbols) if self._spreading else symbols

    def despread(self, elements: ComplexArray) -> ComplexArray:
        return self._each(self._spreading.despread, elements) if self._spreading else elements

    def pool(self, variances: RealArray) -> RealArray:
        """The variances on the transform's other side: the mean of all that it mixes."""
        if self._spreading is None:
            return variances
        axis, pooled = None if self._spreading.across_symbols else 1, variances.flatten()
        for places in self._blocks:
            pooled[places] = pooled[places].mean(axis=axis, keepdims=True)
        return np.asarray(pooled.reshape(variances.shape))

    def _each(
        self, transform: Callable[[ComplexArray], ComplexArray], values: ComplexArray
    ) -> ComplexArray:
        flat = np.array(values, np.result_type(values, np.complex64), order="C").ravel()
        for places in self._blocks:
            flat[places] = transform(flat[places])
        return flat.reshape(values.shape)
