"""A channel's statistics, as powers on dictionaries of atoms: delays, and courses in time.

The response is a sum over (mode, course) pairs with independent Gaussian weights. The modes are
the eigenvectors of the delay spectrum's covariance, and the courses those of the Doppler one's.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.channel.fading import Fading
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.tiles import MOST_TERMS, Shape, tile_width
from ofdmsim.waveform.grid import Waveform

_FASTEST = 0.75  # cycles per symbol
SHIFTS_PER_LOBE, DELAYS_PER_LOBE = 4, 2
_EARLIEST, _LATEST, _SKIRT = -0.5, 1.25, 2  # prefixes, and lobes beyond: a window may be mistimed
_LATEST_ECHO = 2.25  # prefixes, where the pilots are dense enough to tell such a delay
_FAINT = 0.02  # of the least power that matters: atoms below it are left out of the modes


@dataclass(frozen=True, eq=False)
class Courses:
    """Ways in which a gain of unit power can change over a window."""

    atoms: ComplexArray  # (atom, symbol, term)
    shifts: RealArray  # of the first atoms, which are Doppler shifts, in cycles per symbol


@dataclass(frozen=True)
class Statistics:
    delays: RealArray  # (delay,), in samples
    delay_powers: RealArray  # of a link
    courses: Courses
    course_powers: RealArray  # (atom,); they sum to 1
    sharp: bool = False  # whether the delays with power have left their grid, to sit on paths

    @property
    def shift(self) -> float:
        """The centre of the Doppler spectrum, in cycles per symbol."""
        shifts = self.courses.shifts
        return float(self.course_powers[: len(shifts)] @ shifts)

    @property
    def term_powers(self) -> RealArray:
        return np.asarray(self.course_powers @ power(self.courses.atoms).mean(axis=1))


@dataclass(frozen=True)
class Factor:
    """The eigenvectors of a covariance, strongest first, each scaled to its own power."""

    shapes: ComplexArray  # (component, ...)
    powers: RealArray  # (component,): mean squares over the subcarriers or symbols
    atoms: ComplexArray  # (atom, component): each atom as a sum of the shapes, if it is one


@dataclass(frozen=True)
class Modes(Factor):
    extended: ComplexArray  # (mode, target): the shapes on all that a tile estimates


def delay_modes(shape: Shape, statistics: Statistics, least: float) -> Modes:
    """The modes (mode, column) with more than the power `least`, and at least one."""
    powers, overlaps = statistics.delay_powers, shape.overlaps(statistics.delays)
    used = np.flatnonzero(powers >= min(_FAINT * least, powers.max()))
    roots = np.sqrt(powers[used])
    values, mixes = _leading(roots[:, None] * overlaps[used][:, used] * roots, least)
    mixes *= roots[:, None]
    shapes = mixes.T @ shape.atoms(statistics.delays)[used]
    whole = len(shape.targets) == len(shape.places)
    extended = shapes if whole else mixes.T @ shape.target_atoms(statistics.delays)[used]
    return Modes(shapes, values, (hermitian(mixes) @ overlaps[used]).T / values, extended)


def time_courses(statistics: Statistics, terms: int, least: float) -> Factor:
    """The courses (course, symbol, term) with more than the share `least` of the power."""
    count, symbols, _ = statistics.courses.atoms.shape
    atoms = statistics.courses.atoms[..., :terms].reshape(count, -1) / np.sqrt(symbols)
    values, vectors = _leading((atoms.T * statistics.course_powers) @ atoms.conj(), least)
    shapes = (vectors * np.sqrt(values * symbols)).T.reshape(-1, symbols, terms)
    return Factor(shapes, values, atoms @ vectors.conj() / np.sqrt(values))


def delay_grid(waveform: Waveform) -> RealArray:
    """A lobe is the delay that one tile can just resolve."""
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
    lobe = waveform.subcarriers / max(2, tile_width(int(span))[1])
    unambiguous = waveform.pilot_counts.max() / waveform.user_tx * lobe
    sees_echoes = unambiguous >= (_LATEST_ECHO - _EARLIEST) * waveform.cyclic_prefix
    ends = np.array(
        [_EARLIEST, _LATEST_ECHO if sees_echoes else _LATEST]
    ) * waveform.cyclic_prefix / lobe + [-_SKIRT, _SKIRT]
    first, last = np.rint(ends * DELAYS_PER_LOBE)
    period = np.floor(waveform.subcarriers / lobe * DELAYS_PER_LOBE)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * lobe / DELAYS_PER_LOBE)


@lru_cache(maxsize=8)
def doppler_courses(symbols: int, size: int, symbol_samples: int) -> Courses:
    """Doppler shifts; then gains that jump between symbols, as block fading and phase noise do."""
    lobes = max(symbols, 8)
    count = round(_FASTEST * lobes * SHIFTS_PER_LOBE)
    shifts = np.arange(-count, count + 1) / (lobes * SHIFTS_PER_LOBE)
    jumps = np.arange(-lobes, lobes) / (2 * lobes)
    basis = polynomials(min(MOST_TERMS, size), size)
    time = (np.arange(size) - (size - 1) / 2) / symbol_samples
    within = np.exp(2j * np.pi * np.outer(shifts, time)) @ basis.T / size
    within = np.vstack([within, np.eye(1, len(basis)).repeat(len(jumps), axis=0)])
    across = np.exp(2j * np.pi * np.outer(np.append(shifts, jumps), np.arange(symbols)))
    return Courses(across[:, :, None] * within[:, None], shifts)


def told_courses(
    fading: Fading, symbols: int, waveform: Waveform, doubt: float, continuous: bool
) -> tuple[Courses, RealArray]:
    """The courses of a known fading, behind an offset whose error has the deviation `doubt`."""
    size, whole = waveform.subcarriers, waveform.symbol_samples
    basis = polynomials(min(MOST_TERMS, size), size)
    nodes = np.linspace(0, size - 1, len(basis)).astype(int)
    lags = nodes[:, None] - nodes
    later = np.arange(symbols)[:, None, None] * whole * continuous + lags
    blurred = _correlations(fading, symbols, tuple(lags.ravel() / whole)).reshape(later.shape)
    blurred = blurred * np.exp(-2 * (np.pi * doubt * later / size) ** 2)
    to_terms = np.linalg.inv(basis[:, nodes].T)
    blocks = to_terms @ blurred @ to_terms.T
    apart = np.subtract.outer(range(symbols), range(symbols))
    covariance = np.concatenate([blocks, hermitian(blocks[:0:-1])])[apart].swapaxes(1, 2)
    values, vectors = _leading(covariance.reshape(symbols * len(basis), -1) / symbols, 1e-12)
    atoms = vectors.T.reshape(-1, symbols, len(basis)) * np.sqrt(symbols)
    return Courses(atoms.astype(complex), np.zeros(0)), values


@lru_cache(maxsize=8)
def _correlations(fading: Fading, symbols: int, lags: tuple[float, ...]) -> RealArray:
    return np.array([fading.correlation(lag, np.array(lags)) for lag in range(symbols)])


def _leading(covariance: ComplexArray, least: float) -> tuple[RealArray, ComplexArray]:
    values, vectors = np.linalg.eigh(covariance)
    count = max(1, int(np.sum(values > max(least, 1e-13 * values[-1]))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()
