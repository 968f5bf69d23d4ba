"""A channel's prior: a delay spectrum, a Doppler spectrum, and the antennas' covariance.

Each spectrum is a set of powers on a dictionary of atoms. A delay atom is one path's frequency
response, and a Doppler atom one way in which a gain can change over the window.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, hermitian, power
from ofdmsim.channel.fading import Fading
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.tiles import tile_width
from ofdmsim.waveform.grid import Waveform

_SKIRT = 2  # lobes beyond the plausible delays


@dataclass(frozen=True, eq=False)
class DopplerAtoms:
    """Ways in which a gain of unit power can change over a window."""

    shapes: ComplexArray  # (atom, symbol, term)
    shifts: RealArray  # of the first atoms, which are Doppler shifts, in cycles per symbol


@dataclass(frozen=True)
class ChannelPrior:
    delays: RealArray  # (delay,), in samples
    delay_powers: RealArray  # of a link
    doppler_atoms: DopplerAtoms
    doppler_powers: RealArray  # (atom,); they sum to 1
    antennas: Array | None = None  # (rx, rx), with a mean diagonal of 1; None if independent
    exact_delays: bool = False  # whether the delays are fitted paths, and not the grid

    @property
    def mean_doppler(self) -> float:
        """The centre of the Doppler spectrum, in cycles per symbol."""
        shifts = self.doppler_atoms.shifts
        return float(self.doppler_powers[: len(shifts)] @ shifts)

    @property
    def term_powers(self) -> RealArray:
        return np.asarray(self.doppler_powers @ _term_powers(self.doppler_atoms))


def delay_grid(waveform: Waveform) -> RealArray:
    """The delays of the dictionary, in samples. A lobe is the delay resolution of one tile.

    The FFT window may be mistimed, so the grid starts at negative delays. It includes echoes well
    beyond the prefix if the pilots are dense enough to tell them from their aliases.
    """
    lobe, prefix = _lobe(waveform), waveform.cyclic_prefix
    sees_echoes = not has_aliases(waveform, constants.LATEST_ECHO - constants.EARLIEST_DELAY)
    latest = constants.LATEST_ECHO if sees_echoes else constants.LATEST_DELAY
    ends = np.array([constants.EARLIEST_DELAY, latest]) * prefix / lobe + [-_SKIRT, _SKIRT]
    step = lobe / constants.DELAYS_PER_LOBE
    first, last = np.rint(ends * constants.DELAYS_PER_LOBE)
    period = np.floor(waveform.subcarriers / lobe * constants.DELAYS_PER_LOBE)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * step)


def has_aliases(waveform: Waveform, prefixes: float) -> bool:
    """Whether the pilots are too sparse to tell apart all delays in a span of so many prefixes."""
    unambiguous = waveform.pilot_counts.max() / waveform.user_tx * _lobe(waveform)
    return bool(unambiguous < prefixes * waveform.cyclic_prefix)


def _lobe(waveform: Waveform) -> float:
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
    return waveform.subcarriers / max(2, tile_width(int(span))[1])


@lru_cache(maxsize=8)
def doppler_atoms(symbols: int, size: int, symbol_samples: int) -> DopplerAtoms:
    """Doppler shifts; then gains that jump between symbols, as block fading and phase noise do."""
    lobes = max(symbols, 8)
    count = round(constants.FASTEST_DOPPLER * lobes * constants.SHIFTS_PER_LOBE)
    shifts = np.arange(-count, count + 1) / (lobes * constants.SHIFTS_PER_LOBE)
    jumps = np.arange(-lobes, lobes) / (2 * lobes)
    basis = polynomials(min(constants.MOST_TERMS, size), size)
    time = (np.arange(size) - (size - 1) / 2) / symbol_samples
    within = np.exp(2j * np.pi * np.outer(shifts, time)) @ basis.T / size
    within = np.vstack([within, np.eye(1, len(basis)).repeat(len(jumps), axis=0)])
    across = np.exp(2j * np.pi * np.outer(np.append(shifts, jumps), np.arange(symbols)))
    return DopplerAtoms(across[:, :, None] * within[:, None], shifts)


def known_atoms(
    fading: Fading, symbols: int, waveform: Waveform, deviation: float, continuous: bool
) -> tuple[DopplerAtoms, RealArray]:
    """The atoms and powers of a known fading, widened by a CFO error of this `deviation`."""
    size, whole = waveform.subcarriers, waveform.symbol_samples
    basis = polynomials(min(constants.MOST_TERMS, size), size)
    nodes = np.linspace(0, size - 1, len(basis)).astype(int)
    lags = nodes[:, None] - nodes
    later = np.arange(symbols)[:, None, None] * whole * continuous + lags
    blurred = _correlations(fading, symbols, tuple(lags.ravel() / whole)).reshape(later.shape)
    blurred = blurred * np.exp(-2 * (np.pi * deviation * later / size) ** 2)
    to_terms = np.linalg.inv(basis[:, nodes].T)
    blocks = to_terms @ blurred @ to_terms.T
    apart = np.subtract.outer(range(symbols), range(symbols))
    covariance = np.concatenate([blocks, hermitian(blocks[:0:-1])])[apart].swapaxes(1, 2)
    values, vectors = leading_eigenpairs(
        covariance.reshape(symbols * len(basis), -1) / symbols, 1e-12
    )
    shapes = vectors.T.reshape(-1, symbols, len(basis)) * np.sqrt(symbols)
    return DopplerAtoms(shapes.astype(complex), np.zeros(0)), values


def leading_eigenpairs(covariance: Array, least: float) -> tuple[RealArray, Array]:
    """The eigenvalues above `least`, and at least one, falling; and their eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    count = max(1, int(np.sum(values > max(least, 1e-13 * values[-1]))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


@lru_cache(maxsize=8)
def _correlations(fading: Fading, symbols: int, lags: tuple[float, ...]) -> RealArray:
    return np.array([fading.correlation(lag, np.array(lags)) for lag in range(symbols)])


@lru_cache(maxsize=8)
def _term_powers(atoms: DopplerAtoms) -> RealArray:
    return np.asarray(power(atoms.shapes).mean(axis=1))
