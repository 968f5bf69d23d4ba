"""A standard on the air, and the steps of synchronisation that all standards share.

An `Air` lays its frames out in time, and finds them again. Its search cleans the samples
(`Cleaned`, `Whitened`), places the FFT windows (`place_window`), cuts the symbols out (`Tuned`),
and measures the clock offset, the CFO and the Doppler spread at the pilots (`Soundings`).

Times are in samples at the standard's own rate, and the centre of the band is its carrier.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Protocol

import numpy as np
import scipy

from ofdmsim.capture.recording import interpolate
from ofdmsim.channel.fading import Profile
from ofdmsim.link.ofdm import phase_ramp
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import BitArray, ComplexArray, IntArray, RealArray, hermitian, power

CUT_OFF = "cut off by an end of the recording"


class Samples(Protocol):
    @property
    def count(self) -> int: ...

    def read(self, start: int, count: int) -> ComplexArray:
        """(channel, sample), with zeros for any that lie outside. It may not be written to."""


class Search(Protocol):
    def find(self, span: range) -> Iterator["Found | Skipped"]:
        """The frames that begin about within `span`, in order. Spans must follow one another."""


class Air(Protocol):
    idle_samples: ClassVar[int]  # the least silence between two frames

    @property
    def sample_rate_hz(self) -> float: ...

    @property
    def edge_hz(self) -> float:
        """How far from the carrier the signal reaches."""

    def format(self, index: int) -> Format:
        """That of a transmitter's frame `index`."""

    def modulate(self, symbols: ComplexArray, index: int) -> ComplexArray:
        """That frame's grid (symbol, tx, subcarrier) as it is sent: (tx, sample)."""

    def to_bytes(self, payload: BitArray, sent: Format) -> bytes:
        """A block as the standard's users write it."""

    def search(self, samples: Samples) -> Search: ...


@dataclass(frozen=True)
class Found:
    """A frame, cut into symbols, with its CFO, sample clock offset and DC offset removed."""

    start: int  # of its first path
    length: int
    format: Format
    received: ComplexArray  # (symbol, rx, sample), at the recording's scale
    signal_power: float  # that a receive antenna gets on a data subcarrier
    noise_variance: float
    cfo_hz: float
    clock: "Clock"  # the offset that was removed
    doppler: float  # a rough fdT
    resolves_doppler: bool  # if not, it is only what a receiver had best assume
    lead: float  # the first path's delay from the FFT windows, in samples
    profile: Profile  # a rough one, with some power everywhere in the prefix
    details: Mapping[str, int]  # what else was found out, such as the slot's number
    residual_cfos: tuple[float, ...] = (0.0,)  # in subcarriers; tried until the CRC passes
    is_certain: bool = True  # if not, it may be noise, and only a passing CRC makes it a frame
    user: str | None = None  # its label, if the scenario has several
    sharing: tuple["Found", ...] = ()  # further users on its resource blocks, in the same samples


@dataclass(frozen=True)
class Skipped:
    start: int
    reason: str  # completes a message such as "3 skipped: ..."


# ---- Tone cancellation and impulse blanking. A piece is one FFT length of the standard.

_TONE_SEGMENT = 2**18  # samples that are cleaned together
_PIECES = 128  # over which a tone's gain is averaged: its notch is about 1/128 subcarrier wide
_LONGEST_FFT = 2**15
_FEWEST_PIECES, _MOST_TONES = 16, 6
_TONE = 30.0  # a bin's power over its neighbours' median; noise exceeds it once in 10^9
_NEIGHBOURS = 64  # bins that share one estimate of the noise floor
# A periodic signal has many spectral lines. So of more than 24, only those count as tones that
# have 4 times the power of the 25th.
_LINES, _ABOVE_LINES = 24, 4.0
_IMPULSE = 20.0  # a sample's power over the mean of the pieces beside it


class Cleaned:
    """`Samples` without tones and impulses. They do not depend on the order of reading."""

    def __init__(self, samples: Samples, piece: int) -> None:
        self._samples, self._piece, self.count = samples, piece, samples.count
        self._span = piece * min(_PIECES, _TONE_SEGMENT // 2 // piece, self.count // piece)
        self._length = _TONE_SEGMENT // piece * piece
        self._segment = lru_cache(maxsize=3)(self._clean)

    def read(self, start: int, count: int) -> ComplexArray:
        first, stop = max(start, 0), min(start + count, self.count)
        if first >= stop or self._span < _FEWEST_PIECES * self._piece:
            return self._samples.read(start, count)
        parts = [
            self._segment(origin)[:, max(0, first - origin) : stop - origin]
            for origin in range(first - first % self._length, stop, self._length)
        ]
        whole = parts[0] if len(parts) == 1 else np.hstack(parts)
        if stop - first == count:
            return whole
        return np.pad(whole, [(0, 0), (first - start, start + count - stop)])

    def _clean(self, origin: int) -> ComplexArray:
        piece, span = self._piece, self._span
        first = max(0, min(origin - span // 2, self.count - span))
        stop = min(self.count, origin + self._length + span // 2)
        samples = self._samples.read(first, stop - first)
        if not (scale := float(np.abs(samples.view(np.float32)[:, ::61]).max())):
            return samples[:, origin - first :][:, : self._length]
        seen = min(span, _LONGEST_FFT)
        for frequency in _find_tones(
            samples[:, (samples.shape[1] - seen) // 2 :][:, :seen] / scale
        ):
            samples = samples - scale * _tone(samples / scale, frequency, piece, span // piece)
        _blank_impulses(samples, piece, scale)
        samples.flags.writeable = False
        return samples[:, origin - first :][:, : self._length]


def _find_tones(samples: ComplexArray) -> list[float]:
    """Their frequencies in cycles per sample, strongest first. DC is left to the search."""
    size = samples.shape[1]
    taper = np.sin(np.float32(np.pi / size) * np.arange(size, dtype=np.float32)) ** 2
    centred = samples - (samples * taper).sum(axis=1, keepdims=True) / taper.sum()
    spectra = power(scipy.fft.fft(centred * taper, overwrite_x=True))
    padded = np.pad(spectra, [(0, 0), (0, -size % _NEIGHBOURS)], "wrap")
    groups = padded.reshape(len(samples), -1, _NEIGHBOURS)
    floors = np.sort(groups)[..., _NEIGHBOURS // 2] + 1e-10 * spectra.max() + 1e-30
    floors = scipy.ndimage.maximum_filter1d(floors, 3, mode="wrap")  # at the edge of a band
    spectrum = (spectra / floors.repeat(_NEIGHBOURS, axis=1)[:, :size]).max(axis=0)
    peaks = np.flatnonzero(spectrum > _TONE)
    own = spectrum[peaks]
    peaks = peaks[(own >= spectrum[peaks - 1]) & (own > spectrum[(peaks + 1) % size])]
    levels = spectra.sum(axis=0)
    peaks = peaks[np.argsort(-levels[peaks])]
    if len(peaks) > _LINES:
        peaks = peaks[levels[peaks] > _ABOVE_LINES * levels[peaks[_LINES]]]
    # Interpolate each peak between bins, by the formula for a Hann window.
    below, at, above = np.sqrt(levels[np.add.outer([-1, 0, 1], peaks[:_MOST_TONES]) % size])
    places = peaks[:_MOST_TONES] + 2 * (above - below) / (below + 2 * at + above)
    return [float(place) / size for place in places]


def _tone(samples: ComplexArray, frequency: float, piece: int, pieces: int) -> ComplexArray:
    """Estimate a tone. Its gain is a moving average, weighted towards the quiet pieces."""
    count = samples.shape[1]
    carrier = phase_ramp(frequency, count).astype(np.complex64)
    mixed = (samples * carrier.conj())[:, : count // piece * piece].reshape(len(samples), -1, piece)
    means = mixed.mean(axis=-1, dtype=complex)
    spreads = power(mixed - means[..., None].astype(np.complex64)).mean(axis=-1, dtype=float)
    weights = 1 / (spreads + 1e-2 * np.median(spreads) + 1e-30)
    window = np.hanning(pieces | 1)

    def averaged(values: ComplexArray | RealArray) -> ComplexArray:
        return np.asarray(scipy.ndimage.convolve1d(values, window, mode="constant"))

    gains = (averaged(weights * means) / averaged(weights)).astype(np.complex64)
    gains = np.pad(gains, [(0, 0), (0, 1)], mode="edge").repeat(piece, axis=1)
    return np.asarray(gains[:, :count] * carrier)


def _blank_impulses(samples: ComplexArray, piece: int, scale: float) -> None:
    """In place. A sample that is hit takes the mean of the piece before, which holds any DC."""
    whole = samples[:, : samples.shape[1] // piece * piece].reshape(len(samples), -1, piece)
    parts = whole.view(np.float32)
    parts = parts if 1e-15 < scale < 1e15 else parts / np.float32(scale)
    levels = np.einsum("rpn,rpn->rp", parts, parts) / piece
    around = np.pad(levels, [(0, 0), (1, 1)], mode="reflect")
    limits = _IMPULSE * np.maximum(around[:, :-2], around[:, 2:])
    # Only a piece that is louder than a neighbour by an impulse's energy is searched.
    rx, loud = np.nonzero(piece * (levels - np.minimum(around[:, :-2], around[:, 2:])) > limits)
    hit, place = np.nonzero(power(parts[rx, loud].view(np.complex64)) > limits[rx, loud, None])
    rx, loud = rx[hit], loud[hit]
    samples[rx, loud * piece + place] = whole[rx, abs(loud - 1)].mean(axis=-1)


# ---- Whitening, and the offsets of DC, carrier and clock

_SEGMENT = 64  # samples
_WIDEST_SPREAD = 4.0  # the eigenvalue spread that whitening leaves: 6 dB
_SIGNIFICANT = 4.0  # a squared estimate over its variance


def dc_offset(samples: ComplexArray) -> ComplexArray:
    """The converter's offset (channel, 1), or 0 where the signal could explain the mean.

    Segments are weighted by their inverse variance, so a strong frame does not spoil a weak one.
    """
    whole = samples[:, : samples.shape[1] // _SEGMENT * _SEGMENT].astype(complex)
    segments = whole.reshape(len(samples), -1, _SEGMENT)
    means = segments.mean(axis=-1)
    spreads = power(segments - means[..., None]).mean(axis=-1)
    recorded = (segments[..., 0] != 0) & (segments[..., -1] != 0)  # not the zeros beyond an end
    weights = recorded / (spreads + 1e-9 * spreads.max(initial=0) + 1e-200)
    weights /= weights.sum(axis=-1, keepdims=True) + 1e-200
    mean = (weights * means).sum(axis=-1, keepdims=True)
    variance = (weights**2 * power(means - mean)).sum(axis=-1, keepdims=True)
    return np.where(power(mean) > _SIGNIFICANT * variance, mean, 0)


def whitening_combiners(covariance: ComplexArray) -> ComplexArray | None:
    """Partial spatial whitening (..., output, rx), or None if the covariance needs none.

    Each row is an eigenvector, attenuated to at most `_WIDEST_SPREAD` times the weakest one's
    power. So neither a noisy antenna nor an interferer's direction drowns the rest in a search.
    """
    powers, directions = np.linalg.eigh(covariance)
    live = powers >= 1e-6 * powers[..., -1:]  # anything weaker is a dead antenna, in float32
    limit = _WIDEST_SPREAD * powers.min(axis=-1, where=live, initial=np.inf, keepdims=True)
    if (powers <= limit).all():
        return None
    gains = np.sqrt((limit + 1e-200) / (np.maximum(powers, limit) + 1e-200))
    return np.asarray(hermitian(directions) * gains[..., None], np.complex64)


@dataclass(frozen=True)
class Whitened:
    """`Samples` after partial spatial whitening."""

    samples: Samples
    combiners: ComplexArray  # (output, channel)

    @classmethod
    def of(cls, samples: Samples, seen: ComplexArray) -> Samples:
        """Whiten by the covariance of `seen`. Returns `samples` if there is no need to."""
        if len(seen) == 1 or seen.shape[1] < _SEGMENT * len(seen):
            return samples
        combiners = whitening_combiners(np.cov(seen))
        return samples if combiners is None else cls(samples, combiners)

    @property
    def count(self) -> int:
        return self.samples.count

    def read(self, start: int, count: int) -> ComplexArray:
        return self.combiners @ self.samples.read(start, count)


@dataclass(frozen=True)
class Tuned:
    """Samples without a DC offset and a carrier offset, counted from `origin`."""

    samples: Samples
    origin: int
    dc: ComplexArray  # (channel, 1)
    frequency: float = 0.0  # the CFO, in cycles per sample

    def read(self, start: int, count: int) -> ComplexArray:
        samples = self._without_dc(start, count, np.complex128)
        if self.frequency:
            first_phasor = np.exp(-2j * np.pi * self.frequency * start)
            samples *= first_phasor * phase_ramp(-self.frequency, count)
        return samples

    def read_roughly(self, start: int, count: int) -> ComplexArray:
        """In single precision, scaled to a peak of 1, and with the CFO left in."""
        samples = self._without_dc(start, count, np.complex64)
        parts = samples.view(np.float32)
        parts /= max(parts.max(), -parts.min()) or 1
        return samples

    def symbols(
        self, starts: IntArray, size: int, clock: float = 0.0, edge: float = 0.5
    ) -> ComplexArray:
        """FFT windows (symbol, channel, sample), resampled to the transmitter's clock.

        The recording's clock is fast by the fraction `clock`. The signal's band ends at `edge`
        cycles per sample.
        """
        first, count = int(starts[0]), int(starts[-1] - starts[0]) + size
        stream = interpolate(self.read, first * (1 + clock), 1 + clock, count, edge)
        windows = stream[:, starts[:, None] - first + np.arange(size)]
        return np.ascontiguousarray(windows.swapaxes(0, 1))

    def _without_dc(self, start: int, count: int, dtype: type[np.generic]) -> ComplexArray:
        """The zeros beyond the recording's ends stay zero."""
        first = self.origin + start
        samples = self.samples.read(first, count) - np.asarray(self.dc, dtype)
        samples[:, : max(0, -first)] = samples[:, max(0, self.samples.count - first) :] = 0
        return np.asarray(samples)


# ---- Symbol timing from the power delay profile

_BEST_DELAY = 0.35  # of the prefix: echoes need more room than a filter's precursors
_CENTRING = 1e-3  # the weight of the distance from that delay, against interference
_FLOOR = 0.02  # the share of the power that is believed to lie anywhere in the prefix


@dataclass(frozen=True)
class Timing:
    powers: RealArray  # (delay,): one for each sample, 0 where nothing stands out of the noise
    start: int  # the index of delay 0, where the FFT window is placed

    @property
    def lead(self) -> int:
        """The delay of the earliest peak within 6 dB of the strongest."""
        falling = self.powers >= np.append(self.powers[1:], 0)
        return int(np.argmax(falling & (self.powers >= self.powers.max() / 4))) - self.start

    def shares(self, delays: RealArray) -> RealArray:
        """The powers at these delays, scaled to sum to 1."""
        own = np.arange(len(self.powers)) - self.start
        powers = np.interp(delays, own, self.powers, left=0, right=0)
        return np.asarray(powers / (powers.sum() + 1e-200))

    def profile(self, prefix: int, spacing: float) -> Profile:
        """Paths across the prefix, at most `spacing` samples apart."""
        delays = np.linspace(0, prefix, int(np.ceil(prefix / spacing)) + 1)
        powers = self.shares(delays) + _FLOOR / len(delays)
        return Profile(delays, powers / powers.sum())


def place_window(powers: RealArray, prefix: int) -> Timing:
    """The FFT timing with the least ISI: each path's power times its distance outside the prefix.

    Among timings without ISI, a small quadratic penalty leaves a margin on both sides.
    """
    paths = np.flatnonzero(powers)
    starts = np.arange(paths[0] - prefix, paths[-1] + 1)
    delays = (paths - starts[:, None]) / prefix
    outside = np.clip(np.maximum(-delays, delays - 1), 0, 1)
    costs = (outside + _CENTRING * (delays - _BEST_DELAY) ** 2) @ powers[paths]
    return Timing(powers, int(starts[costs.argmin()]))


# ---- Clock offset, residual CFO and Doppler spread from repeated pilots

CLOCK_SPREAD = 40e-6  # the standard deviation that is expected of two crystals' difference
_CLOCK_REACH = 100e-6  # the largest clock offset that is searched for
_GRID_RADIANS = 0.5  # the most that a pilot's phase changes in one step of that search
_BLOCKS = 4  # in time and in frequency, over which residuals are summed for the variance
_DECORRELATED = 0.7  # Doppler is measured at a lag where the correlation has fallen to this
_DEVIATIONS = 4.0  # standard deviations by which an offset may be wrong
_BY_CHANCE = 1e-4  # that noise on a static channel passes for fading
_TRENDS = 3  # polynomials in time, beside the constant, in which fading is sought
_FEWEST_FOR_NOISE = 52  # resource elements that show the noise: those of an 802.11 symbol


@dataclass(frozen=True)
class Clock:
    """Measurements of the sample clock offset, in information form, so that they add."""

    precision: float = 0.0
    weighted: float = 0.0  # the estimate times its precision

    def __add__(self, other: "Clock") -> "Clock":
        return Clock(self.precision + other.precision, self.weighted + other.weighted)

    @property
    def offset(self) -> float:
        """The posterior mean of the fraction by which the recording's clock is fast."""
        return self.weighted / (self.precision + CLOCK_SPREAD**-2)

    @property
    def is_resolved(self) -> bool:
        """Whether its standard error is small beside the offsets that crystals have."""
        return self.precision > (_DEVIATIONS / CLOCK_SPREAD) ** 2


@dataclass(frozen=True)
class Soundings:
    """Least-squares channel estimates at pilots, on the same subcarriers in several symbols."""

    gains: ComplexArray  # (symbol, rx, pilot)
    times: IntArray  # (symbol,): in samples
    frequencies: RealArray  # (pilot,): in cycles a sample

    def clock(self, noise_variance: float) -> Clock:
        """Fit gain[k, n] = a[k] h[n] exp(-j 2 pi f[n] t[k] offset), with any a and h.

        The fit maximises the largest eigenvalue of the derotated gains' Gram matrix. Fading leaves
        a residual that is correlated between neighbours. So the variance comes from the residuals
        of whole blocks of symbols and pilots, and grows with the share that noise does not explain.
        """
        if len(self.times) < 2 or not self.gains.any():
            return Clock()
        times, frequencies = (axis - axis.mean() for axis in (self.times, self.frequencies))
        slopes = 2 * np.pi * times[:, None, None] * frequencies
        level = power(self.gains).mean()
        gains = self.gains / np.sqrt(level)

        def derotated(offsets: RealArray) -> ComplexArray:
            elements = gains * np.exp(1j * np.multiply.outer(offsets, slopes))
            return np.asarray(elements).reshape(len(offsets), len(times), -1)

        def fitted_energy(offsets: RealArray) -> RealArray:
            elements = derotated(offsets)
            tall = elements.shape[1] > elements.shape[2]
            gram = hermitian(elements) @ elements if tall else elements @ hermitian(elements)
            return np.asarray(np.linalg.eigvalsh(gram)[:, -1])

        step = min(_GRID_RADIANS / slopes.max(), _CLOCK_REACH)
        grid = np.arange(-(_CLOCK_REACH // step), _CLOCK_REACH // step + 1) * step
        offset = grid[fitted_energy(grid).argmax()]
        before, at, after = fitted_energy(offset + step * np.array([-0.5, 0, 0.5]))
        curvature = (2 * at - before - after) / (step / 2) ** 2
        if curvature <= 0:
            return Clock()
        offset += (after - before) / step / curvature
        if abs(offset) > _CLOCK_REACH:  # one path has faded, and another has taken its place
            return Clock()

        (elements,) = derotated(np.array([offset]))
        left, singular, right = np.linalg.svd(elements, full_matrices=False)
        fitted = singular[0] * np.outer(left[:, 0], right[0])
        scores = (((elements - fitted) * fitted.conj()).reshape(gains.shape) * slopes).sum(axis=1)
        for axis, length in enumerate(scores.shape):
            edges = np.unique(np.arange(_BLOCKS) * length // _BLOCKS)
            scores = np.add.reduceat(scores, edges, axis=axis)
        faded = max(0.0, power(elements - fitted).mean() - noise_variance / level)
        variance = 4 * power(scores).sum() / curvature**2 + (2 * CLOCK_SPREAD * faded) ** 2 + 1e-16
        return Clock(float(1 / variance), float(offset / variance))

    def residual_cfos(self, noise_variance: float, size: int) -> tuple[float, ...]:
        """Hypotheses of the CFO that is left, in subcarriers, the likeliest first.

        The phase change between two symbols is precise, but has aliases. The coarse estimate
        from within the symbols has already been removed; at a low SNR it cannot tell them apart.
        """
        if len(self.times) < 2:
            return (0.0,)
        energy = max(float(power(self.gains).sum()) / noise_variance - self.gains.size, 1.0)
        deviation = np.sqrt(1.5 / energy) / np.pi
        first = int(np.diff(self.times).argmin())
        alias_spacing = size / (self.times[first + 1] - self.times[first])
        if _DEVIATIONS * deviation < alias_spacing / 2:
            return (0.0,)
        phase_cycles = np.angle(np.vdot(self.gains[first], self.gains[first + 1])) / (2 * np.pi)
        aliases = alias_spacing * (phase_cycles + np.arange(-1, 2))
        nearest, *others = sorted(aliases.tolist(), key=abs)
        return (nearest, *(other for other in others if abs(other) < _DEVIATIONS * deviation))

    def doppler(self, noise_variance: float, clock: float) -> float:
        """The maximum Doppler shift, in cycles per sample, from a Jakes fit to the correlation.

        A loss of correlation within two standard deviations of the noise does not count.
        """
        count = len(self.times)
        derotation = np.exp(2j * np.pi * clock * self.times[:, None, None] * self.frequencies)
        gains = self.gains * derotation

        def correlation(lag: int) -> float:
            return float(abs(np.mean(gains[lag:] * gains[: count - lag].conj())))

        # Neighbouring symbols show the power without the noise.
        many = count > _BLOCKS
        full = correlation(1) if many else correlation(0) - noise_variance
        if count < 2 or full <= 0:
            return 0.0
        lag = 2 if many else 1
        while 4 * lag <= count and correlation(lag) > _DECORRELATED * full:
            lag *= 2
        share = noise_variance / full
        deviation = np.sqrt((2 * share * lag / count + share**2) / gains[lag:].size)
        loss = max(0.0, 1 - correlation(lag) / full - 2 * deviation)
        # J0(2 pi x) is about (1 - (pi x)^2 / 2)^2, down to 0.2.
        cycles = np.sqrt(2 * (1 - np.sqrt(1 - loss))) / np.pi
        span = np.mean(self.times[lag:] - self.times[:-lag]) * np.sqrt(1 - many / lag**2)
        return float(cycles / span)

    def fades(self, noise_variance: float, clock: float) -> bool:
        """Whether the gains change by more than noise and the oscillators can explain.

        CFO and phase noise turn all of a symbol's gains alike, and a clock offset turns them in
        proportion to time and frequency. Without these, a static channel's trends in time are
        noise, whose energy is tested against the noise's.
        """
        times, trends = self.times - self.times.mean(), min(_TRENDS, len(self.times) - 1)
        slopes = 2 * np.pi * times[:, None, None] * (self.frequencies - self.frequencies.mean())
        gains = self.gains * np.exp(1j * clock * slopes)
        static = gains[0]
        for _ in range(3):  # each pass refines the phases, the clock offset and the static channel
            phases = np.angle((gains * static.conj()).sum(axis=(1, 2)))
            gains = gains * np.exp(-1j * phases)[:, None, None]
            static = gains.mean(axis=0)
            drift = slopes * static
            gains *= np.exp(-1j * slopes * np.vdot(drift, gains).imag / (power(drift).sum() or 1))
        basis = np.linalg.qr(np.vander(times / times.max(), trends + 1, increasing=True))[0]
        changes = basis[:, 1:].T @ gains.reshape(len(times), -1)
        # The noise variance has itself been estimated, from about one symbol's subcarriers.
        freedom = 2 * changes.size, 2 * max(self.gains[0].size, _FEWEST_FOR_NOISE)
        limit = scipy.special.fdtri(*freedom, 1 - _BY_CHANCE)
        return bool(power(changes).mean() > limit * noise_variance)
