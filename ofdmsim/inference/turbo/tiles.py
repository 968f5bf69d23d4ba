"""A source's subcarriers, cut into overlapping tiles that are each estimated on their own.

A source is the antennas of one user that share an oscillator. The cost of a tile does not grow
with the band, so that of a slot is linear in it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.filtering.bases import polynomials

MOST_TERMS = 8
_WIDEST, _OVERLAP = 384, 32  # subcarriers
_MARGIN = 6  # rows on each side, which hold what a tile's outer subcarriers leak


@dataclass(frozen=True, eq=False)
class Shape:
    """What tiles have in common if they differ only in their place."""

    size: int  # of the symbol's transform
    rows: int  # of the tile's own
    places: IntArray  # (column,): the source's subcarriers, counted from the first row
    targets: IntArray  # likewise those that it estimates, which may be other users' too

    @cached_property
    def envelopes(self) -> ComplexArray:
        """The polynomial terms (term, sample), as the tile's shorter transform sees them."""
        basis = polynomials(min(MOST_TERMS, self.size), self.size)
        shifts = np.rint(np.fft.fftfreq(self.rows) * self.rows).astype(int)
        return np.asarray(np.fft.ifft(np.fft.fft(basis)[:, shifts]) * (self.rows / self.size))

    def atoms(self, delays: RealArray) -> ComplexArray:
        """The shapes (delay, column) of single paths."""
        return _atoms(self, delays.tobytes())[0]

    def overlaps(self, delays: RealArray) -> ComplexArray:
        """The mean products of those shapes: (delay, delay)."""
        return _atoms(self, delays.tobytes())[1]

    def target_atoms(self, delays: RealArray) -> ComplexArray:
        return _atoms(self, delays.tobytes())[2]

    def columns(self, symbols: ComplexArray, modes: ComplexArray, terms: int) -> ComplexArray:
        """What each coefficient puts on the rows: (symbol, term * stream * mode, row).

        `symbols` is (symbol, stream, column), and `modes` (mode, column).
        """
        count, streams, _ = symbols.shape
        spread = np.zeros((len(modes), self.rows), symbols.dtype)
        placed = np.zeros((count, streams, 1, self.rows), symbols.dtype)
        spread[:, self.places], placed[:, :, 0, self.places] = modes, symbols
        columns = np.empty((count, terms, streams * len(modes), self.rows), symbols.dtype)
        columns[:, 0] = (placed * spread).reshape(count, -1, self.rows)
        if terms > 1:
            envelopes = self.envelopes[1:terms, None].astype(symbols.dtype)
            shaped = scipy.fft.ifft(columns[:, :1]) * envelopes
            columns[:, 1:] = scipy.fft.fft(shaped, overwrite_x=True)
        return columns.reshape(count, -1, self.rows)


@dataclass(frozen=True)
class Tile:
    shape: Shape
    rows: IntArray  # subcarriers, in a run that may wrap around the band
    shares: RealArray  # (target,): its part in the estimate, which is below 1 where tiles overlap

    @cached_property
    def subcarriers(self) -> IntArray | slice:
        return _as_slice(self.rows[self.shape.places])

    @cached_property
    def targets(self) -> IntArray | slice:
        return _as_slice((self.rows[0] + self.shape.targets) % self.shape.size)


def _as_slice(indices: IntArray) -> IntArray | slice:
    """A run of indices as a slice, which is much quicker to index with."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def tile_width(span: int) -> tuple[int, int]:
    """How many tiles cover a span of subcarriers, and their width."""
    count = max(1, -(-(span - _OVERLAP) // (_WIDEST - _OVERLAP)))
    return count, -(-(span - _OVERLAP) // count) + _OVERLAP


def cut_tiles(own: IntArray, band: IntArray, size: int) -> list[Tile]:
    """Of equal width, for a source that sends on the ascending subcarriers `own` of the band."""
    count, width = tile_width(int(own[-1] - own[0]) + 1)
    rows = min(size, scipy.fft.next_fast_len(width + 2 * _MARGIN, real=True))
    starts = np.linspace(own[0], own[-1] + 1 - width, count).astype(int)
    starts = np.array([start for start in starts if ((own >= start) & (own < start + width)).any()])
    depths = np.minimum(band - starts[:, None] + 1, starts[:, None] + width - band)
    shares = np.maximum(depths, 0) ** 2.0 + 1e-9 * (depths == depths.max(axis=0))
    tiles = []
    for start, share in zip(starts, shares / shares.sum(axis=0), strict=True):
        first, inside = start - (rows - width) // 2, own[(own >= start) & (own < start + width)]
        shape = _shape(size, rows, (inside - first).tobytes(), (band[share > 0] - first).tobytes())
        tiles.append(Tile(shape, np.arange(first, first + rows) % size, share[share > 0]))
    return tiles


@lru_cache(maxsize=16)
def _shape(size: int, rows: int, places: bytes, targets: bytes) -> Shape:
    return Shape(size, rows, np.frombuffer(places, int), np.frombuffer(targets, int))


@lru_cache(maxsize=16)
def _atoms(shape: Shape, delays: bytes) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    rates = -2j * np.pi / shape.size * np.frombuffer(delays)[:, None]
    atoms = np.exp(rates * shape.places)
    return atoms, atoms.conj() @ atoms.T / len(shape.places), np.exp(rates * shape.targets)
