"""A frequency response, as the tapped delay line that gives it on its subcarriers.

Taps make a response a channel like any other: it has ICI, a first path, and ISI if it outlasts the
prefix. They lie closer than the band resolves, so many sets of gains fit. Sparse Bayesian learning
over the whole file picks the set whose power lies where the paths are, without sidelobes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.channel.files.containers import PATH, REALISATION, SUBCARRIER, Labelled, Stored, blocks
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    hermitian,
    power,
)

MOST_TAPS = 2048
_TAPS_PER_RESOLUTION, _TAPS_PER_PREFIX = 2, 32  # at least
_KAISER = 10  # sidelobes under -74 dB, and a main lobe of 3.3 resolutions to each side
_FLOOR = 1e-6  # the error of the fit, over the power, that is asked for if there is no noise
_FALSE_ALARM = 1e-4  # that noise alone marks a delay as having a path
_LEADING_EDGE = 1e-2  # of a realisation's peak
_MARGIN = 32  # subcarriers that are fitted beyond the link's band and an eighth of its width
_ROUNDS = 30
_MOST_MISFIT = 0.1


@dataclass(frozen=True)
class Band:
    """The subcarriers of a link."""

    indices: tuple[int, ...]  # ascending, from the carrier
    spacing_hz: float
    prefix_s: float

    @classmethod
    def of(cls, waveform: Waveform) -> "Band":
        size, rate = waveform.subcarriers, waveform.sample_rate_hz
        indices = tuple((waveform.band - size // 2).tolist())
        return cls(indices, rate / size, waveform.cyclic_prefix / rate)

    @property
    def centre_hz(self) -> float:
        return (self.indices[0] + self.indices[-1]) / 2 * self.spacing_hz

    @property
    def width_hz(self) -> float:
        return (self.indices[-1] - self.indices[0] + 1) * self.spacing_hz

    def frequencies(self, count: int, spacing_hz: float | None) -> IntArray | None:
        """Where a response's subcarriers lie, in its spacings; None if they leave part bare.

        They are the link's own if their number and spacing agree, and else centred on the carrier.
        """
        ratio = (spacing_hz or self.spacing_hz) / self.spacing_hz
        if count == len(self.indices) and np.isclose(ratio, 1):
            return np.array(self.indices)
        own = np.arange(count) - count // 2
        low, high = (own[0] - 1) * ratio, (own[-1] + 1) * ratio
        covers = low <= self.indices[0] and self.indices[-1] <= high
        return own if covers and count > 1 else None

    def describe(self, spacing_hz: float | None) -> str:
        spacing_khz = (spacing_hz or self.spacing_hz) / 1e3
        width_mhz = self.width_hz / 1e6
        return f"the link's {width_mhz:.3g} MHz, at a file_spacing_hz of {spacing_khz:g}e3"


@dataclass(frozen=True, eq=False)
class Taps(Labelled):
    """A stored response that reads as path gains."""

    hertz: RealArray  # (subcarrier,)
    advances_s: RealArray  # (realisation,): the common delay that is taken out of each
    fit: ComplexArray  # (tap, subcarrier)
    misfit: float  # the share of the power that the taps leave out

    def length(self, name: str) -> int:
        return len(self.fit) if name == PATH else super().length(name)

    def read(self, first: int, count: int, tx: int, steps: slice = slice(None)) -> Array:
        values = np.moveaxis(super().read(first, count, tx, steps), 3, -1)
        rows = _advanced(values, self.advances_s[first : first + count], self.hertz)
        return np.moveaxis((rows @ self.fit.T).reshape(*values.shape[:-1], -1), -1, 3)


def as_taps(
    response: Labelled, tx: int, band: Band, spacing_hz: float | None
) -> tuple[Taps, Labelled]:
    """The taps' gains, and their delays in seconds."""
    indices = band.frequencies(response.length(SUBCARRIER), spacing_hz)
    assert indices is not None
    spacing_hz = spacing_hz or band.spacing_hz
    response, indices = _near_band(response, indices, band, spacing_hz)
    # Each realisation has the same weight, whatever its path loss.
    scales, measured = _levels(response, tx)
    _require_band(response.name, spacing_hz * indices[measured], spacing_hz, band)
    width = int(np.ptp(indices[measured])) + 1
    size = max(_TAPS_PER_RESOLUTION * width, _TAPS_PER_PREFIX / (spacing_hz * band.prefix_s or 1))
    grid = _Grid(indices, measured, spacing_hz, scipy.fft.next_fast_len(int(min(size, 64 * width))))
    advances_s = _common_delays(response, tx, grid, band.prefix_s)

    def rows() -> Iterator[ComplexArray]:
        for first, values in _parts(response, tx):
            own = slice(first, first + len(values))
            scaled = values * scales[own, None, None, None, None]
            if len(part := _advanced(scaled, advances_s[own], grid.hertz)):
                yield part[part.any(axis=1)]

    taps, noise = _support(response.name, rows(), grid)
    fit, kept, misfit = _learn(rows(), grid, taps, max(noise, _FLOOR))
    if misfit > _MOST_MISFIT:
        raise _no_response(response.name)
    gains = Taps(response.name, response.stored, response.axes, grid.hertz, advances_s, fit, misfit)
    return gains, Labelled(response.name, grid.tap_s * kept, (PATH,))


def _near_band(
    response: Labelled, indices: IntArray, band: Band, spacing_hz: float
) -> tuple[Labelled, IntArray]:
    """The subcarriers that bear on the link's. A wider band would only need more taps."""
    reach_hz = 0.625 * band.width_hz + _MARGIN * spacing_hz
    (near,) = np.nonzero(abs(spacing_hz * indices - band.centre_hz) <= reach_hz)
    shape = response.stored.shape
    axis = next(i for i, name in enumerate(response.axes) if name == SUBCARRIER and shape[i] > 1)
    cropped = _Cropped(response.stored, axis, range(near[0], near[-1] + 1))
    return Labelled(response.name, cropped, response.axes), indices[near]


@dataclass(frozen=True)
class _Cropped:
    whole: Stored
    axis: int
    kept: range

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.whole.shape
        return (*shape[: self.axis], len(self.kept), *shape[self.axis + 1 :])

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        own = self.kept[index[self.axis]]
        own_slice = slice(own.start, own.stop, own.step)
        return self.whole[(*index[: self.axis], own_slice, *index[self.axis + 1 :])]


@dataclass(frozen=True)
class _Grid:
    """A response's subcarriers, and `size` taps over the one period of delay that they resolve."""

    indices: IntArray  # (subcarrier,), from the carrier
    measured: BoolArray  # (subcarrier,): not the guard bands and the DC, which are saved as 0
    spacing_hz: float
    size: int

    @property
    def hertz(self) -> RealArray:
        return self.spacing_hz * self.indices

    @property
    def tap_s(self) -> float:
        return 1 / (self.spacing_hz * self.size)

    def periodogram(self, rows: ComplexArray) -> RealArray:
        """(row, tap), on the scale of white noise. Gaps are bridged, or they would leak."""
        known = self.indices[self.measured]
        whole, rows = np.arange(known[0], known[-1] + 1), rows[:, self.measured]
        if len(whole) > len(known):
            degree = min(5, len(known) - 1)
            rows = scipy.interpolate.make_interp_spline(known, rows, degree, axis=1)(whole)
        taper = np.kaiser(len(whole), _KAISER)
        return power(scipy.fft.ifft(rows * taper, self.size, norm="forward")) / (taper @ taper)

    def around(self, peaks: Array) -> IntArray:
        """One period of taps (..., tap). More paths follow the strongest than precede it."""
        return np.asarray(peaks[..., None] + np.arange(self.size) - self.size // 3)


def _parts(response: Labelled, tx: int) -> Iterator[tuple[int, ComplexArray]]:
    """The first realisation, and (realisation, rx, tx, time, subcarrier)."""
    for first, count, steps in blocks(response):
        yield first, np.moveaxis(response.finite(first, count, tx, steps), 3, -1).astype(complex)


def _advanced(values: Array, advances_s: RealArray, hertz: RealArray) -> ComplexArray:
    """(realisation, ..., subcarrier) gives (row, subcarrier)."""
    rows = values.reshape(len(values), -1, len(hertz))
    if advances_s.any():
        rows = rows * np.exp(2j * np.pi * advances_s[:, None, None] * hertz)
    return rows.reshape(-1, len(hertz))


def _levels(response: Labelled, tx: int) -> tuple[RealArray, BoolArray]:
    """What scales each realisation to one energy, and the subcarriers that are ever not 0."""
    energies = np.zeros(response.length(REALISATION))
    measured = np.zeros(response.length(SUBCARRIER), bool)
    for first, values in _parts(response, tx):
        energies[first : first + len(values)] += power(values).sum(axis=(1, 2, 3, 4))
        measured |= values.any(axis=(0, 1, 2, 3))
    if not measured.any():
        raise SettingError(f"every value of '{response.name}' is 0")
    return 1 / np.sqrt(np.where(energies > 0, energies, 1)), measured


def _require_band(name: str, hertz: RealArray, spacing_hz: float, band: Band) -> None:
    low, high = (band.spacing_hz * band.indices[end] for end in (0, -1))
    if len(hertz) < 2 or max(hertz[0] - low, high - hertz[-1]) > 1.01 * spacing_hz:
        raise SettingError(
            f"'{name}' is 0 outside {hertz[0] / 1e6:.3g} to {hertz[-1] / 1e6:.3g} MHz from the "
            f"carrier, but the link takes {low / 1e6:.3g} to {high / 1e6:.3g}"
        )


def _common_delays(response: Labelled, tx: int, grid: _Grid, prefix_s: float) -> RealArray:
    """Each realisation's leading edge, if those lie too far apart to share one timing; else 0."""
    edges = np.full(response.length(REALISATION), np.nan)
    for first, values in _parts(response, tx):
        own = edges[first : first + len(values)]
        if np.isfinite(own).all():  # a long realisation is judged by its beginning
            continue
        spectra = grid.periodogram(values.reshape(-1, values.shape[-1]))
        spectra = spectra.reshape(len(values), -1, grid.size).sum(axis=1)
        taps = grid.around(spectra.argmax(axis=1))
        spectra = np.take_along_axis(spectra, taps % grid.size, axis=1)
        above_noise = _noise(spectra, values[0, ..., 0].size)[1]
        risen = spectra > np.maximum(_LEADING_EDGE * spectra.max(axis=1), above_noise)[:, None]
        own[:] = np.where(risen.any(axis=1), taps[:, 0] + risen.argmax(axis=1), np.nan)
    turns = np.exp(2j * np.pi * edges / grid.size)
    angles = np.nan_to_num(np.angle(turns / (np.nansum(turns) or 1)))
    apart_s = angles / (2 * np.pi * grid.spacing_hz)
    # Fading alone moves an edge by about the band's resolution.
    allowed_s = prefix_s / 2 + 2 / float(np.ptp(grid.hertz[grid.measured]))
    return apart_s if np.ptp(apart_s) > allowed_s else np.zeros(len(edges))


def _noise(spectra: RealArray, rows: int) -> tuple[RealArray, RealArray]:
    """The noise in sums (..., tap) of so many periodograms, and a level that it does not reach.

    At most delays there is only noise, and its sum has a gamma law.
    """
    quartile, rare = scipy.special.gammaincinv(rows, [0.25, 1 - _FALSE_ALARM]) / rows
    noise = np.quantile(spectra, 0.25, axis=-1) / quartile
    return noise, 2 * rare * noise  # the quartile is itself uncertain


def _support(name: str, parts: Iterator[ComplexArray], grid: _Grid) -> tuple[IntArray, float]:
    """The taps near which there is power, and the share of the power that is white noise."""
    spectrum, count = np.zeros(grid.size), 0
    for rows in parts:
        spectrum, count = spectrum + grid.periodogram(rows).sum(axis=0), count + len(rows)
    noise, above_noise = _noise(spectrum, count)
    taps = grid.around(np.array(spectrum.argmax()))
    taps = taps[spectrum[taps % grid.size] > max(above_noise, _FLOOR * spectrum.max())]
    if not len(taps):
        raise _no_response(name)
    if len(taps) > MOST_TAPS:
        raise SettingError(
            f"'{name}' has power at {len(taps):,} delays, and the limit is {MOST_TAPS:,}; narrow "
            "the link's band"
        )
    return taps, float(noise / spectrum.mean())


def _learn(
    parts: Iterator[ComplexArray], grid: _Grid, taps: IntArray, noise: float
) -> tuple[ComplexArray, IntArray, float]:
    """The estimator (tap, subcarrier) of the taps that are needed, those taps, and the misfit.

    With the taps' responses S and powers P, the gains of a response h have the posterior

        C = (S^H S / noise + P^-1)^-1,    g = C S^H h / noise

    and MacKay's update of each power is mean |g|^2 / (1 - C / P).
    """
    shapes = np.exp(-2j * np.pi * np.outer(grid.indices, taps) / grid.size) * grid.measured[:, None]
    # Moments of S^H h would lose to rounding what tells close taps apart; those on a basis keep it.
    basis, shapes = np.linalg.qr(shapes)
    moments, energy = np.zeros((len(shapes), len(shapes)), complex), 0.0
    for rows in parts:
        within = rows @ basis.conj()
        moments, energy = moments + within.T @ within.conj(), energy + float(power(rows).sum())
    subcarriers = int(grid.measured.sum())
    moments *= subcarriers / energy  # now those of a mean row, of power 1 on each subcarrier

    def estimator(shapes: ComplexArray, powers: RealArray) -> ComplexArray:
        information = hermitian(shapes) @ shapes + np.diag(noise / powers)
        return np.asarray(np.linalg.solve(information, hermitian(shapes)))

    powers = np.full(len(taps), 1 / len(taps))
    for _ in range(_ROUNDS):
        fit = estimator(shapes, powers)
        determined = (fit * shapes.T).sum(axis=1).real  # 1 - C / P
        powers = np.vecdot(fit, fit @ moments).real / np.maximum(determined, _FLOOR)
        # A tap goes when it has a tenth of the power that noise alone would give it.
        kept = powers >= min(0.1 * noise / subcarriers, powers.max())
        taps, powers, shapes = taps[kept], powers[kept], shapes[:, kept]
    fit = estimator(shapes, powers)
    left = np.eye(len(shapes)) - shapes @ fit
    explained = np.trace(moments).real - np.vdot(left, left @ moments).real
    return fit @ hermitian(basis), taps, float(1 - explained / subcarriers)


def _no_response(name: str) -> SettingError:
    return SettingError(
        f"'{name}' changes from one subcarrier to the next as noise does, so it is no frequency "
        "response on these axes; check file_axes, and that the frequencies ascend"
    )
