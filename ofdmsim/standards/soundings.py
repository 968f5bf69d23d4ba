"""Estimates of the sample clock offset, residual CFO and Doppler spread from repeated pilots."""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power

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
