"""The unitary transforms between a user's QAM symbols and its resource elements.

Each acts on an array (OFDM symbol, position) of one antenna (docs/waveforms.md). To add a
waveform, write another such class and list it in `SPREADINGS`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import scipy

from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray


class Spreading(Protocol):
    across_symbols: ClassVar[bool]  # if not, each OFDM symbol is transformed alone

    def spread(self, symbols: ComplexArray) -> ComplexArray: ...

    def despread(self, elements: ComplexArray) -> ComplexArray: ...


@dataclass(frozen=True)
class Dft:
    """DFT-s-OFDM."""

    across_symbols: ClassVar[bool] = False

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        return np.asarray(scipy.fft.fft(symbols, norm="ortho"))

    def despread(self, elements: ComplexArray) -> ComplexArray:
        return np.asarray(scipy.fft.ifft(elements, norm="ortho"))


@dataclass(frozen=True)
class RotatedDft:
    """DFT-s-OFDM of pi/2-BPSK: real symbols are rotated alternately by 45 and 135 degrees."""

    across_symbols: ClassVar[bool] = False

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        return Dft().spread(symbols * self._rotations(symbols))

    def despread(self, elements: ComplexArray) -> ComplexArray:
        return np.asarray(Dft().despread(elements) * self._rotations(elements).conj())

    def _rotations(self, like: ComplexArray) -> ComplexArray:
        return np.resize(np.array([1 + 1j, -1 + 1j], like.dtype), like.shape[-1]) / 2**0.5


@dataclass(frozen=True)
class Otfs:
    """OTFS with a prefix on each symbol. The QAM symbols' axes are (Doppler bin, delay bin)."""

    across_symbols: ClassVar[bool] = True

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        return np.asarray(scipy.fft.ifft(Dft().spread(symbols), axis=0, norm="ortho"))

    def despread(self, elements: ComplexArray) -> ComplexArray:
        return Dft().despread(scipy.fft.fft(elements, axis=0, norm="ortho"))


@dataclass(frozen=True)
class Afdm:
    """F L(c1)^H F^H L(c2)^H, with L(c) = diag(exp(-j 2 pi c n^2))."""

    c1: float | None = None  # 3 / (2 M), which guards a Doppler shift of under one subcarrier
    c2: float | None = None  # sqrt(2) / M^2
    across_symbols: ClassVar[bool] = False

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        first, second = self._chirps(symbols)
        return Dft().spread(first * Dft().despread(second * symbols))

    def despread(self, elements: ComplexArray) -> ComplexArray:
        first, second = self._chirps(elements)
        return np.asarray(second.conj() * Dft().spread(first.conj() * Dft().despread(elements)))

    def _chirps(self, like: ComplexArray) -> ComplexArray:
        size = like.shape[-1]
        c1 = 1.5 / size if self.c1 is None else self.c1
        c2 = 2**0.5 / size**2 if self.c2 is None else self.c2
        cycles = np.outer([c1, c2], np.arange(size) ** 2)
        chirps: ComplexArray = np.exp(2j * np.pi * cycles)
        return chirps.astype(like.dtype)


SPREADINGS: dict[str, type[Spreading]] = {"dft": Dft, "otfs": Otfs, "afdm": Afdm}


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
