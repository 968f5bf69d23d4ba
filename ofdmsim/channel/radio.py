"""What the hardware does to the signal, and the `radio` section that describes it (docs/cell.md).

A transmitter has an I/Q imbalance, then an amplifier. The receiver has an I/Q imbalance, a DC
offset, its antennas' gains and a converter, in that order, and a sample clock that may be fast.
An imbalance turns x into x + image conj(x).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from ofdmsim.errors import SettingError, under
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import oversample, subcarrier_frequencies, to_samples, to_subcarriers
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, RealArray, power
from ofdmsim.numerics.streams import Streams
from ofdmsim.options import Options

OVERSAMPLING = 4  # within an amplifier
LEAST_BACKOFF_DB, MOST_BACKOFF_DB = -10.0, 60.0
_ORDERS = 60  # of the intermodulation products that are summed
_POWERS = np.linspace(0, 6.5, 4001)[1:] ** 2  # the quadrature grid of the input power
_SAMPLES = 2**16  # of the test signal, before oversampling
_FILLED = 0.9  # the occupied bandwidth over the channel spacing
_MOST_SLIP = 1.0  # of the clock, in samples in one symbol

LevelDb = Annotated[float, Field(ge=-60, le=60)]

# ---- The transmitter.


@dataclass(frozen=True)
class Amplifier:
    """Rapp's solid-state power amplifier: y = x / (1 + |x / saturation|^(2 p))^(1 / (2 p)).

    The output is the input times a gain, plus distortion that is uncorrelated with it (Bussgang).
    That gain is divided out, so an SNR is that of the linear part. An OFDM signal is nearly
    Gaussian, which gives both in closed form. For a spread one they are measured.
    """

    backoff_db: float  # from the input's mean power up to saturation
    smoothness: float
    measured: tuple[float, float] | None = None  # the linear gain and the distortion

    @property
    def linear_gain(self) -> float:
        return self.measured[0] if self.measured else float(_products(self)[0])

    @property
    def output_backoff_db(self) -> float:
        """From the power of the output's linear part up to saturation."""
        return self.backoff_db - 20 * float(np.log10(self.linear_gain))

    def amplify(self, samples: ComplexArray, mean_power: float) -> ComplexArray:
        """One period (..., sample), of even length. What spreads beyond the rate is filtered."""
        size = samples.shape[-1]
        margin = (OVERSAMPLING - 1) * size // 2
        fine = oversample(to_subcarriers(samples), OVERSAMPLING)
        fine *= self.gain(OVERSAMPLING * power(fine) / mean_power) / self.linear_gain
        return to_samples(to_subcarriers(fine)[..., margin : margin + size])

    def distortion(self, occupied: BoolArray) -> float:
        """The in-band distortion power over the linear part's; `occupied` is (subcarrier,)."""
        if self.measured:
            return self.measured[1]
        products = _products(self)
        return float(products[1:] ** 2 @ _in_band(occupied.tobytes()) / products[0] ** 2)

    def gain(self, powers: RealArray) -> RealArray:
        """The AM/AM gain, at input powers relative to the mean."""
        drive = np.log(np.maximum(powers, 1e-30)) - self.backoff_db * np.log(10) / 10
        return np.asarray(np.exp(-np.logaddexp(0, self.smoothness * drive) / (2 * self.smoothness)))


@lru_cache(maxsize=64)
def _products(amplifier: Amplifier) -> RealArray:
    """Each odd intermodulation order's amplitude: the gain's Laguerre expansion."""
    orders = np.arange(_ORDERS)[:, None]
    shapes = scipy.special.eval_genlaguerre(orders, 1, _POWERS) / np.sqrt(orders + 1)
    weighted = shapes * amplifier.gain(_POWERS) * _POWERS * np.exp(-_POWERS)
    return np.asarray(np.trapezoid(weighted, _POWERS))


@lru_cache(maxsize=64)
def _in_band(occupied: bytes) -> RealArray:
    """The share of the orders 3, 5 and so on that falls on the occupied subcarriers.

    The product of order 2 k + 1 has the autocorrelation r |r|^(2 k), if r is the input's.
    """
    mask = np.frombuffer(occupied, bool)
    overlap = power(np.fft.fft(mask, OVERSAMPLING * len(mask)) / mask.sum())
    return np.array([np.mean(overlap ** (k + 1)) / np.mean(overlap) for k in range(1, _ORDERS)])


@lru_cache(maxsize=64)
def under_waveform(amplifier: Amplifier, waveform: Waveform) -> Amplifier:
    """The amplifier, with its gain and distortion measured on a spread waveform's data."""
    if waveform.spreading is None or not waveform.data_cells:
        return amplifier
    signal = _TestSignal.of(waveform)
    margin = (OVERSAMPLING - 1) * waveform.subcarriers // 2
    sent, output = signal.elements[signal.data], signal.through(amplifier)[..., margin:-margin]
    gain = float(np.vdot(sent, output[signal.data]).real / power(sent).sum())
    distortion = float(power(output[signal.data] / gain - sent).sum() / power(sent).sum())
    return replace(amplifier, measured=(gain, distortion))


@lru_cache(maxsize=64)
def backoff_for(aclr_db: float, smoothness: float, waveform: Waveform) -> float:
    """The least input back-off that meets this ACLR in both adjacent channels."""
    signal = _TestSignal.of(waveform)
    used = np.flatnonzero(signal.elements.any(axis=(0, 1)))
    own = np.arange(used[0], used[-1] + 1) + (OVERSAMPLING - 1) * waveform.subcarriers // 2
    spacing = round(len(own) / _FILLED)

    def margin_db(backoff_db: float) -> float:
        spectrum = power(signal.through(Amplifier(backoff_db, smoothness))).sum(axis=(0, 1))
        leaked = max(spectrum[own - spacing].sum(), spectrum[own + spacing].sum())
        return float(10 * np.log10(spectrum[own].sum() / max(leaked, 1e-300)) - aclr_db)

    if margin_db(LEAST_BACKOFF_DB) >= 0:
        return LEAST_BACKOFF_DB
    if margin_db(MOST_BACKOFF_DB) < 0:
        raise SettingError(f"no back-off up to {MOST_BACKOFF_DB:g} dB reaches it", "aclr_db")
    return float(scipy.optimize.brentq(margin_db, LEAST_BACKOFF_DB, MOST_BACKOFF_DB, xtol=1e-3))


@dataclass(frozen=True)
class _TestSignal:
    """The first antenna's frames. They do not depend on the scenario's seed."""

    elements: ComplexArray  # (trial, symbol, subcarrier)
    data: BoolArray  # which of those carry data
    mean_power: float

    @classmethod
    def of(cls, waveform: Waveform) -> "_TestSignal":
        trials = -(-_SAMPLES // (waveform.symbols * waveform.subcarriers))
        frames = transmit(waveform, Streams(0, range(trials)))
        data = (frames.owner[:, None] == 0) & ~frames.known[:, :, 0]
        return cls(frames.elements(waveform)[:, :, 0], data, waveform.sample_power)

    def through(self, amplifier: Amplifier) -> ComplexArray:
        """The output's subcarriers, with those beyond the sample rate."""
        fine = oversample(self.elements, OVERSAMPLING)
        return to_subcarriers(fine * amplifier.gain(OVERSAMPLING * power(fine) / self.mean_power))


@dataclass(frozen=True)
class TransmitChain:
    image: complex = 0j
    amplifier: Amplifier | None = None

    def __bool__(self) -> bool:
        return bool(self.image or self.amplifier)

    def send(self, samples: ComplexArray, mean_power: float) -> ComplexArray:
        """One period (..., sample), of even length."""
        samples = samples + self.image * samples.conj()
        return self.amplifier.amplify(samples, mean_power) if self.amplifier else samples

    def send_symbols(self, symbols: ComplexArray, mean_power: float) -> ComplexArray:
        """(..., subcarrier). Both impairments are memoryless, so the prefix stays cyclic."""
        return to_subcarriers(self.send(to_samples(symbols), mean_power)) if self else symbols


# ---- The receiver. A clock that is fast by the fraction `error` delays every path.


class Converter(Options):
    """Behind a gain control. I and Q each have 2^bits evenly spaced levels, none at zero."""

    bits: int = Field(ge=1, le=24)
    """For each of I and Q."""
    headroom_db: float = Field(12.0, ge=0, le=60)
    """From the RMS of I or Q, which a gain control holds, up to full scale."""

    def convert(self, samples: ComplexArray) -> ComplexArray:
        """(trial, symbol, rx, sample). Each antenna's gain is set once in a trial."""
        rms = np.sqrt(power(samples).mean(axis=(1, 3), keepdims=True) / 2)
        step, top = self._step * np.maximum(rms, 1e-150, dtype=float), 2 ** (self.bits - 1)
        parts = np.floor(np.ascontiguousarray(samples, complex).view(float) / step)
        return np.asarray((np.clip(parts, -top, top - 1) + 0.5) * step).view(complex)

    @property
    def distortion(self) -> float:
        """The power of quantisation and clipping noise, over that of a Gaussian input."""
        edge = self._step * (2 ** (self.bits - 1) - 1)  # the outermost decision threshold
        level, beyond = edge + self._step / 2, scipy.special.ndtr(-edge)
        density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
        clipping = 2 * ((1 + level**2) * beyond + (edge - 2 * level) * density)
        return float((1 - 2 * beyond) * self._step**2 / 12 + clipping)

    @property
    def _step(self) -> float:
        return float(10 ** (self.headroom_db / 20) / 2 ** (self.bits - 1))


@dataclass(frozen=True)
class ReceiveChain:
    noise_gains: RealArray  # (rx,): of the noise's amplitude alone
    gains: RealArray  # (rx,): of the amplitude of all that follows
    image: complex = 0j
    dc: float = 0.0  # its amplitude, ahead of the gains
    converter: Converter | None = None

    @property
    def has_equal_antennas(self) -> bool:
        return bool((self.gains == 1).all() and (self.noise_gains == 1).all())

    def receive(self, samples: ComplexArray, dc: ComplexArray | float) -> ComplexArray:
        """(trial, symbol, rx, sample), with the noise already in it."""
        if self.image:
            samples = samples + self.image * samples.conj()
        if self.dc or not self.has_equal_antennas:
            samples = (samples + dc) * self.gains[:, None]
        return self.converter.convert(samples) if self.converter else samples


def clock_delays(error: float, waveform: Waveform) -> RealArray:
    """The delay in the middle of each symbol's window, in samples. It is 0 at the first sample."""
    middle = (waveform.subcarriers - 1) / 2
    return error * (waveform.symbol_samples * np.arange(waveform.symbols) + middle)


def clock_terms(
    error: float, waveform: Waveform, tolerance: float
) -> Iterator[tuple[ComplexArray, RealArray]]:
    """The drift within a window, as a Taylor series about its middle.

    Each term from the first order on is `in_time` (sample,) times the channel's output for the
    symbols scaled by `weights` (subcarrier,). Yields (weights, in_time) until they are negligible.
    """
    size, order = waveform.subcarriers, 1
    slopes = -2j * np.pi * subcarrier_frequencies(size)
    delays = error * (np.arange(size) - (size - 1) / 2)
    weights, in_time = slopes, delays
    while abs(weights).max() * abs(in_time).max() > tolerance:
        yield weights, in_time
        order += 1
        weights, in_time = weights * slopes, in_time * delays / order


def clock_interference(error: float, waveform: Waveform) -> float:
    """The mean ICI over the signal: subcarrier n is shifted by `error` n spacings."""
    offsets = error * (waveform.band - waveform.subcarriers // 2)
    return float(np.mean(1 - power(np.sinc(offsets))))


# ---- The `radio` section.


class AmplifierSection(Options):
    backoff_db: float | None = Field(None, ge=LEAST_BACKOFF_DB, le=MOST_BACKOFF_DB)
    """From the input's mean power up to saturation."""
    aclr_db: float | None = Field(None, ge=10, le=100)
    """Or the least back-off that gives this adjacent-channel leakage ratio."""
    smoothness: float = Field(2.0, ge=0.5, le=100)
    """Rapp's p; a large one is a hard limiter."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("backoff_db", "aclr_db")
        return self

    def build(self, waveform: Waveform) -> Amplifier:
        backoff_db = self.backoff_db or 0.0
        if self.aclr_db is not None:
            backoff_db = backoff_for(self.aclr_db, self.smoothness, waveform)
        return under_waveform(Amplifier(backoff_db, self.smoothness), waveform)


class IqSection(Options):
    gain_db: float = Field(0.0, ge=-6, le=6)
    """Of the Q branch over the I branch."""
    phase_deg: float = Field(0.0, ge=-45, le=45)
    """By which the branches miss a right angle."""

    @property
    def image(self) -> complex:
        q = 10 ** (self.gain_db / 20) * np.exp(1j * np.radians(self.phase_deg))
        return complex((1 - q) / (1 + q))


class TxSection(Options):
    amplifier: AmplifierSection | None = None
    """Rapp's model, on each antenna."""
    iq: IqSection | None = None
    """The modulator's imbalance, ahead of the amplifier."""

    def build(self, waveform: Waveform) -> TransmitChain:
        with under("amplifier"):
            amplifier = self.amplifier.build(waveform) if self.amplifier else None
        return TransmitChain(self.iq.image if self.iq else 0j, amplifier)


class RxSection(Options):
    gains_db: list[LevelDb] | None = None
    """For each antenna: of signal and noise alike."""
    noise_db: list[LevelDb] | None = None
    """For each antenna: of the noise alone."""
    dc_db: LevelDb | None = None
    """A DC offset's power over that of the whole wanted signal."""
    iq: IqSection | None = None
    """The demodulator's imbalance."""
    adc: Converter | None = None
    """The converter, which comes last."""

    def build(self, rx: int, signal_power: float) -> ReceiveChain:
        return ReceiveChain(
            noise_gains=self._amplitudes("noise_db", rx),
            gains=self._amplitudes("gains_db", rx),
            image=self.iq.image if self.iq else 0j,
            dc=0.0 if self.dc_db is None else (signal_power * 10 ** (self.dc_db / 10)) ** 0.5,
            converter=self.adc,
        )

    def _amplitudes(self, key: str, rx: int) -> RealArray:
        given = getattr(self, key)
        if given is not None and len(given) != rx:
            raise SettingError(f"has {len(given)} value(s) for {rx} receive antenna(s)", key)
        return np.asarray(10 ** (np.array(given or [0.0] * rx) / 20))


class RadioSection(Options):
    tx: TxSection | None = None
    """Of every user."""
    rx: RxSection | None = None
    """Of the receiver."""
    clock_ppm: float | None = Field(None, ge=-1000, le=1000)
    """By how much the receiver's sample clock is fast."""

    def clock_error(self, waveform: Waveform) -> float:
        error = (self.clock_ppm or 0.0) * 1e-6
        slip = abs(error) * waveform.symbol_samples
        if slip > _MOST_SLIP or slip * waveform.symbols > waveform.subcarriers / 2:
            raise SettingError(
                f"slips {slip:.3g} samples in a symbol and {slip * waveform.symbols:.3g} in the "
                "frame; the limits are one sample, and half a symbol",
                "clock_ppm",
            )
        return error
