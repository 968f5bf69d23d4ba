"""A source's subcarriers, cut into overlapping tiles that are each estimated on their own.

The cost of a tile does not grow with the band, so that of a slot is linear in it. A tile has a
short FFT of its own, and three sets of subcarriers:

    bins:     those of that FFT, which are the tile's subcarriers and a margin for their ICI
    places:   the bins on which the source sends
    targets:  those on which its channel is estimated, which may be other users' too
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray, as_slice
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo import constants

_MARGIN = 6  # bins on each side


@dataclass(frozen=True)
class DelayAtoms:
    """The frequency responses of single paths."""

    shapes: ComplexArray  # (delay, place)
    overlaps: Array  # (delay, delay): their mean products; real if the places are symmetric
    extended: ComplexArray  # (delay, target)

    @cached_property
    def matched(self) -> ComplexArray:
        """The matched filters (place, delay), in single precision."""
        return np.ascontiguousarray(self.shapes.conj().T, np.complex64)


@dataclass(frozen=True, eq=False)
class TileShape:
    """A tile's layout, counted from its first bin. Tiles with the same one share their bases."""

    size: int  # of the symbol's transform
    bins: int  # of the tile's own
    places: IntArray
    targets: IntArray

    def atoms(self, delays: RealArray) -> DelayAtoms:
        return _atoms(self, delays.tobytes())

    def spread(self, values: ComplexArray) -> ComplexArray:
        """Multiply (..., term, place) by each term's polynomial in time: (..., term, bin)."""
        placed = np.zeros((*values.shape[:-1], self.bins), values.dtype)
        placed[..., self._places] = values
        if (terms := values.shape[-2]) > 1:
            shaped = scipy.fft.ifft(placed[..., 1:, :])
            shaped *= self._envelopes[1:terms].astype(values.dtype)
            placed[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)
        return placed

    def collect(self, received: ComplexArray, terms: int) -> ComplexArray:
        """The adjoint of `spread`, summed over its terms: (..., bin) gives (..., term, place)."""
        collected = np.empty((*received.shape[:-1], terms, len(self.places)), received.dtype)
        collected[..., 0, :] = received[..., self._places]
        if terms > 1:
            envelopes = self._envelopes[1:terms].conj().astype(received.dtype)
            shaped = scipy.fft.ifft(received)[..., None, :] * envelopes
            collected[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)[..., self._places]
        return collected

    def regressors(self, symbols: ComplexArray, modes: ComplexArray, terms: int) -> ComplexArray:
        """What each coefficient puts on the bins: (symbol, stream * term * mode, bin).

        `symbols` is (symbol, stream, place), and `modes` (mode, place).
        """
        regressors = np.empty((*symbols.shape[:2], terms, len(modes), self.bins), symbols.dtype)
        regressors[:, :, 0] = 0
        regressors[:, :, 0][..., self._places] = symbols[:, :, None] * modes.astype(symbols.dtype)
        if terms > 1:
            envelopes = self._envelopes[1:terms, None].astype(symbols.dtype)
            shaped = scipy.fft.ifft(regressors[:, :, :1]) * envelopes
            regressors[:, :, 1:] = scipy.fft.fft(shaped, overwrite_x=True)
        return regressors.reshape(len(symbols), -1, self.bins)

    @cached_property
    def _places(self) -> IntArray | slice:
        return as_slice(self.places)

    @cached_property
    def _envelopes(self) -> ComplexArray:
        """The polynomials (term, sample), as the tile's shorter transform sees them."""
        basis = polynomials(min(constants.MOST_TERMS, self.size), self.size)
        shifts = np.rint(np.fft.fftfreq(self.bins) * self.bins).astype(int)
        return np.asarray(np.fft.ifft(np.fft.fft(basis)[:, shifts]) * (self.bins / self.size))


@dataclass(frozen=True)
class Tile:
    """Its properties give the subcarriers of its bins, places and targets."""

    shape: TileShape
    first: int  # the subcarrier of its first bin; the others may wrap around the band
    shares: RealArray  # (target,): its cross-fade weights, which are below 1 where tiles overlap

    @cached_property
    def bins(self) -> IntArray | slice:
        return as_slice((self.first + np.arange(self.shape.bins)) % self.shape.size)

    @cached_property
    def places(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.places) % self.shape.size)

    @cached_property
    def targets(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.targets) % self.shape.size)


def tile_width(span: int) -> tuple[int, int]:
    """How many tiles cover a span of subcarriers, and their width."""
    overlap = constants.TILE_OVERLAP
    count = max(1, -(-(span - overlap) // (constants.TILE_SUBCARRIERS - overlap)))
    return count, -(-(span - overlap) // count) + overlap


def cut_tiles(own: IntArray, band: IntArray, size: int) -> list[Tile]:
    """Of equal width, for a source that sends on the ascending subcarriers `own` of the band."""
    count, width = tile_width(int(own[-1] - own[0]) + 1)
    bins = min(size, scipy.fft.next_fast_len(width + 2 * _MARGIN, real=True))
    starts = np.linspace(own[0], own[-1] + 1 - width, count).astype(int)
    starts = np.array([start for start in starts if ((own >= start) & (own < start + width)).any()])
    depths = np.minimum(band - starts[:, None] + 1, starts[:, None] + width - band)
    shares = np.maximum(depths, 0) ** 2.0 + 1e-9 * (depths == depths.max(axis=0))
    tiles = []
    for start, share in zip(starts, shares / shares.sum(axis=0), strict=True):
        first, inside = start - (bins - width) // 2, own[(own >= start) & (own < start + width)]
        shape = _shape(size, bins, (inside - first).tobytes(), (band[share > 0] - first).tobytes())
        tiles.append(Tile(shape, int(first), share[share > 0]))
    return tiles


@lru_cache(maxsize=16)
def _shape(size: int, bins: int, places: bytes, targets: bytes) -> TileShape:
    return TileShape(size, bins, np.frombuffer(places, int), np.frombuffer(targets, int))


@lru_cache(maxsize=16)
def _atoms(shape: TileShape, delays: bytes) -> DelayAtoms:
    rates, centre = -2j * np.pi / shape.size * np.frombuffer(delays)[:, None], shape.places.mean()
    shapes = np.exp(rates * (shape.places - centre))
    overlaps = np.real_if_close(shapes.conj() @ shapes.T / len(shape.places), tol=1e4)
    return DelayAtoms(shapes, overlaps, np.exp(rates * (shape.targets - centre)))
