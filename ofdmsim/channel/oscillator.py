"""Carrier frequency offsets and phase noise, and the `cfo` section that describes them.

Offsets are in subcarrier spacings. Each is constant over a symbol; what varies within one is the
oscillator's `wander`.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import scipy
from numpy.random import Generator
from pydantic import Field, field_validator, model_validator

from ofdmsim.channel.fading import Stretch
from ofdmsim.errors import SettingError, under
from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.numerics.streams import Streams, complex_normal
from ofdmsim.options import Options

MAX_OFFSET = 100
_MOST_JITTER = 2 * np.pi  # in rad^2, as from a linewidth of one subcarrier spacing
_FRAMES_A_PERIOD = 4  # slower phase noise only rotates the whole frame

PhaseMode = Literal["continuous", "per_symbol"]
Sharing = Literal["none", "shared", "per_user", "per_link"]
Corners = tuple[tuple[float, float], ...]  # each a frequency in Hz and an exponent
Offset = Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)]
Positive = Annotated[float, Field(ge=1e-3, le=1e12)]
Exponent = Annotated[float, Field(gt=0, le=8)]


@dataclass(frozen=True)
class Mask:
    """Phase noise with a given spectrum on each side of the carrier (docs/cell.md):

    S(f) = level prod(1 + (f / zero)^a) / prod(1 + (f / pole)^b)
    """

    level_dbc_hz: float
    zeros: Corners
    poles: Corners

    def density(self, frequencies_hz: RealArray) -> RealArray:
        """In rad^2 / Hz."""
        density = np.full(np.shape(frequencies_hz), 10 ** (self.level_dbc_hz / 10))
        for corners, sign in ((self.zeros, 1), (self.poles, -1)):
            for corner_hz, exponent in corners:
                density *= (1 + (abs(frequencies_hz) / corner_hz) ** exponent) ** sign
        return density

    def draw(
        self, generator: Generator, oscillators: tuple[int, ...], waveform: Waveform, symbols: int
    ) -> RealArray:
        """Phases (symbol, *oscillators, sample) of whole symbols, each with its prefix first."""
        _, powers = self._lines(waveform, symbols)
        lines = np.sqrt(powers) * complex_normal(generator, (*oscillators, len(powers)))
        phases = scipy.fft.irfft(lines, norm="forward")[..., : symbols * waveform.symbol_samples]
        return np.asarray(np.moveaxis(phases.reshape(*oscillators, symbols, -1), -2, 0))

    def structure(self, waveform: Waveform) -> RealArray:
        """The structure function E[(phase[q + lag] - phase[q])^2] within a symbol: (lag,)."""
        covariance = scipy.fft.irfft(self._lines(waveform)[1], norm="forward")
        return np.asarray(2 * (covariance[0] - covariance[: waveform.subcarriers]))

    def cpe_step_variance(self, waveform: Waveform) -> float:
        """The variance of the change in the common phase error, from one symbol to the next."""
        cycles, powers = self._lines(waveform)
        change = 2 * np.sin(np.pi * cycles * waveform.symbol_samples)
        return float(2 * powers @ (np.sinc(cycles * waveform.subcarriers) * change) ** 2)

    def _lines(self, waveform: Waveform, symbols: int = 0) -> tuple[RealArray, RealArray]:
        """The process is periodic: its lines' frequencies, in cycles a sample, and their powers."""
        least = _FRAMES_A_PERIOD * max(waveform.symbols + 1, symbols) * waveform.symbol_samples
        period, rate = 2 * scipy.fft.next_fast_len(least // 2, True), waveform.sample_rate_hz
        cycles = np.fft.rfftfreq(period)
        return cycles, self.density(cycles * rate) * rate / period * (cycles > 0)


def tr38803(carrier_hz: float) -> Mask:
    """TR 38.803's model at 29.55 GHz, scaled to the carrier as a frequency multiplier would."""
    return Mask(
        32 + 20 * float(np.log10(carrier_hz / 29.55e9)),
        zeros=((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)),
        poles=((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)),
    )


@dataclass(frozen=True)
class Oscillator:
    """How the offsets behave, without their values.

    There is no offset (`none`), one for all links (`shared`), one for each user at each receive
    antenna (`per_user`), or one for each link. Drift is nu[k] = memory nu[k-1] + noise.
    """

    sharing: Sharing = "none"
    phase: PhaseMode = "continuous"
    max: float | None = None
    drift_memory: float = 1.0
    drift_variance: float = 0.0
    ramp: float = 0.0  # by how much every offset rises in a symbol; part of the truth
    phase_variance: float = 0.0  # of the Wiener phase noise's step from one sample to the next
    mask: Mask | None = None  # the spectrum of phase noise that adds to the Wiener process
    rx_mask: Mask | None = None  # likewise, of the receiver's one oscillator, for all its users

    @property
    def masks(self) -> list[Mask]:
        return [mask for mask in (self.mask, self.rx_mask) if mask]

    def structure(self, waveform: Waveform) -> RealArray:
        """The structure function E[(phase[q + lag] - phase[q])^2] within a symbol: (lag,)."""
        wiener = self.phase_variance * np.arange(waveform.subcarriers)
        return wiener + sum(mask.structure(waveform) for mask in self.masks)

    def cpe_step_variance(self, waveform: Waveform) -> float:
        """The variance of the change in the common phase error, from one symbol to the next."""
        wiener = self.phase_variance * waveform.symbol_samples
        return wiener + sum(mask.cpe_step_variance(waveform) for mask in self.masks)

    def offset_of_tx(self, waveform: Waveform) -> IntArray:
        """Which of a receive antenna's offsets each transmit antenna arrives with."""
        if self.sharing == "per_link":
            return np.arange(waveform.tx)
        return waveform.user_of_tx if self.sharing == "per_user" else np.zeros(waveform.tx, int)

    def membership(self, waveform: Waveform) -> RealArray:
        """The same as a 0/1 matrix (tx, offset), which has no columns without an offset."""
        index = self.offset_of_tx(waveform)
        count = 0 if self.sharing == "none" else index.max() + 1
        return np.asarray(index[:, None] == np.arange(count), float)

    def phase_step(self, waveform: Waveform) -> float:
        """Radians by which a unit offset advances the phase from one symbol's start to the next."""
        if self.phase == "per_symbol":
            return 0.0
        return 2 * np.pi * waveform.symbol_samples / waveform.subcarriers

    def start_phases(self, cfo: RealArray, waveform: Waveform) -> RealArray:
        """The phase reached at each symbol's start, from offsets (trial, symbol, ...)."""
        return np.asarray(self.phase_step(waveform) * (np.cumsum(cfo, axis=1) - cfo))

    def draw(
        self, value: RealArray | None, waveform: Waveform, rx: int, symbols: int, streams: Streams
    ) -> RealArray:
        """Offsets (trial, symbol, rx, tx) that start at `value`, or uniformly within `max`."""
        cfo = self._walk(value, self.max, (symbols, *self._distinct(waveform, rx)), streams)
        return self._on_links(self._ramped(cfo, 0), waveform, rx)

    def course(
        self,
        value: RealArray | None,
        waveform: Waveform,
        rx: int,
        stretch: Stretch,
        streams: Streams,
    ) -> tuple[RealArray, RealArray]:
        """The offsets (trial, symbol, rx, tx) of a stretch, and each symbol's first phase."""
        if self.sharing == "none":
            zeros = self.draw(value, waveform, rx, stretch.symbols, streams)
            return zeros, zeros
        if not stretch.is_long:
            cfo = self.draw(value, waveform, rx, stretch.stop, streams)
            return cfo[:, stretch.start :], self.start_phases(cfo, waveform)[:, stretch.start :]
        shape = (stretch.period + 1, *self._distinct(waveform, rx))

        def step(before: RealArray | None, index: int, own: Streams) -> RealArray:
            """(without the ramp, with it, or the phase; trial, symbol, *distinct)"""
            first, most = (value, self.max) if before is None else (before[0, 0, -1], None)
            cfo = self._ramped(walk := self._walk(first, most, shape, own), index * stretch.period)
            reached = 0.0 if before is None else before[2, 0, -1]
            return np.array([walk, cfo, reached + self.start_phases(cfo, waveform)])

        name = (self, value if value is None else value.tobytes(), shape, self.phase_step(waveform))
        each = streams.chain(name, stretch.start // stretch.period, step)
        _, cfo, phases = self._on_links(np.hstack(each)[:, :, : stretch.symbols], waveform, rx)
        return cfo, phases

    def _walk(
        self, value: RealArray | None, most: float | None, shape: tuple[int, ...], streams: Streams
    ) -> RealArray:
        cfo = np.zeros((len(streams.trials), *shape))
        if self.drift_variance:
            steps = streams.draw("cfo drift", lambda g: g.standard_normal(shape))
            cfo += np.sqrt(self.drift_variance) * steps
        if most is None:
            cfo[:, 0] = 0.0 if value is None else value
        else:
            cfo[:, 0] = most * streams.draw("cfo", lambda g: g.uniform(-1, 1, shape[1:]))
        if self.drift_memory == 1:
            return np.cumsum(cfo, axis=1)
        for symbol in range(1, shape[0]):
            cfo[:, symbol] += self.drift_memory * cfo[:, symbol - 1]
        return cfo

    def _ramped(self, cfo: RealArray, start: int) -> RealArray:
        """Each symbol takes the ramp's mean over it, so that the phases sum correctly."""
        if not self.ramp:
            return cfo
        return np.asarray(cfo + self.ramp * (start + np.arange(cfo.shape[1]) + 0.5)[:, None, None])

    def _on_links(self, distinct: RealArray, waveform: Waveform, rx: int) -> RealArray:
        by_tx = distinct[..., self.offset_of_tx(waveform)]
        return np.broadcast_to(by_tx, (*distinct.shape[:-2], rx, waveform.tx))

    def wander(
        self, waveform: Waveform, rx: int, stretch: Stretch, streams: Streams
    ) -> ComplexArray | None:
        """The rotation beyond each symbol's constant CFO: phase noise, and a ramp's curvature.

        It is (trial, symbol, rx or 1, offset, sample), or None if there is neither.
        """
        if not (self.ramp or self.phase_variance or self.masks):
            return None
        whole, distinct = waveform.symbol_samples, self._distinct(waveform, rx)
        time = stretch.within(np.arange(stretch.samples))
        phases = np.pi * self.ramp * whole / waveform.subcarriers * time * (time - 1)
        if self.phase_variance:
            # One Wiener step for each symbol, and a Brownian bridge within the drawn symbols.
            before, steps = _wiener_steps(distinct, stretch, streams)
            fine = (stretch.symbols, *distinct, whole)
            walk = streams.draw(stretch.fresh("phase jitter"), lambda g: g.standard_normal(fine))
            walk += (steps - walk.sum(axis=-1, keepdims=True)) / whole
            walk = before + np.cumsum(walk, axis=-1)[..., -stretch.samples :]
            phases = phases + np.sqrt(self.phase_variance) * walk
        at_receiver = (self.rx_mask, (1, 1), replace(streams, scope="receiver/"))
        for mask, count, own in ((self.mask, distinct, streams), at_receiver):
            if mask:
                drawn = _masked_phases(mask, count, waveform, stretch, own)
                phases = phases + drawn[..., -stretch.samples :]
        lead = (len(streams.trials), stretch.symbols, *distinct)
        return np.broadcast_to(np.exp(1j * phases), (*lead, stretch.samples))

    def _distinct(self, waveform: Waveform, rx: int) -> tuple[int, int]:
        """How many oscillators there are along the receive antennas, and at each."""
        return 1 if self.sharing == "shared" else rx, int(self.offset_of_tx(waveform).max()) + 1


def _wiener_steps(
    distinct: tuple[int, int], stretch: Stretch, streams: Streams
) -> tuple[RealArray, RealArray]:
    """A walk with unit steps from sample to sample: its value before each symbol, and its step."""

    def draw(symbols: int, own: Streams) -> RealArray:
        unit = own.draw("phase noise", lambda g: g.standard_normal((symbols, *distinct, 1)))
        return np.asarray(np.sqrt(stretch.symbol_samples) * unit)

    def step(before: RealArray | None, _: int, own: Streams) -> RealArray:
        steps, reached = draw(stretch.period, own), 0 if before is None else before[:, 0, -1].sum(0)
        return np.array([reached + np.cumsum(steps, axis=1) - steps, steps])

    if not stretch.is_long:
        steps = draw(stretch.stop, streams)
        return (np.cumsum(steps, axis=1) - steps)[:, stretch.start :], steps[:, stretch.start :]
    name = ("wiener", distinct, stretch.period, stretch.symbol_samples)
    each = streams.chain(name, stretch.start // stretch.period, step)
    before, steps = np.hstack(each)[:, :, : stretch.symbols]
    return before, steps


def _masked_phases(
    mask: Mask, distinct: tuple[int, int], waveform: Waveform, stretch: Stretch, streams: Streams
) -> RealArray:
    """A few transmissions lie so far apart that their draws are independent.

    In a long run, each draw lasts two periods and fades into the next.
    """

    def draw(purpose: str, symbols: int) -> RealArray:
        return streams.draw(purpose, lambda g: mask.draw(g, distinct, waveform, symbols))

    if not stretch.is_long:
        return draw(stretch.fresh("phase mask"), stretch.symbols)
    period, whole = stretch.period, stretch.symbol_samples
    index, kept = stretch.start // period, slice(stretch.symbols)
    angles = np.pi / 2 * np.arange(period * whole).reshape(period, 1, 1, whole) / (period * whole)
    old, new = (draw(f"phase mask {at}", 2 * period) for at in (index, index + 1))
    mixed = np.cos(angles) * old[:, period:] + np.sin(angles) * new[:, :period]
    return np.asarray(mixed[:, kept])


class DriftSection(Options):
    memory: float = Field(1.0, ge=0, le=1)
    """nu[k] = memory nu[k-1] + noise."""
    variance: float = Field(ge=0, le=1)
    """The variance of that noise."""


class MaskSection(Options):
    level_dbc_hz: float = Field(ge=-250, le=100)
    """The spectrum's value below every pole and zero."""
    poles_hz: list[Positive] = Field(min_length=1, max_length=16)
    """The spectrum falls above each of these frequencies."""
    zeros_hz: list[Positive] = Field(default_factory=list, max_length=16)
    """The spectrum rises above each of these frequencies."""
    pole_exponents: list[Exponent] | None = None
    """Each pole's exponent; 2, which is 20 dB a decade, if absent."""
    zero_exponents: list[Exponent] | None = None
    """Each zero's exponent; 2 if absent."""

    def build(self) -> Mask:
        return Mask(self.level_dbc_hz, self._corners("zero"), self._corners("pole"))

    def _corners(self, kind: str) -> Corners:
        corners, exponents = getattr(self, f"{kind}s_hz"), getattr(self, key := f"{kind}_exponents")
        if exponents is not None and len(exponents) != len(corners):
            raise SettingError(f"has {len(exponents)} value(s) for {len(corners)} {kind}(s)", key)
        return tuple(zip(corners, exponents or [2.0] * len(corners), strict=True))


class EndsSection(Options):
    tx: Literal["tr38803"] | MaskSection | None = None
    """The phase noise of each transmitter."""
    rx: Literal["tr38803"] | MaskSection | None = None
    """That of the receiver, which all its users share."""


class CfoSection(Options):
    value: Offset | list[list[Offset]] | None = None
    """One offset for all links, or a table with a row for each rx and a column for each tx."""
    value_hz: float | list[list[float]] | None = None
    """Or the same in Hz."""
    max: float | None = Field(None, gt=0, le=MAX_OFFSET)
    """Or drawn uniformly within plus or minus this, for each user and receive antenna."""
    drift: DriftSection | None = None
    """How the offsets drift from symbol to symbol."""
    phase: PhaseMode = "continuous"
    """`continuous` is a real oscillator; `per_symbol` restarts the phase with each symbol."""
    ramp_hz_per_s: float | None = None
    """How fast every offset rises, as under a low satellite."""
    linewidth_hz: float | None = Field(None, ge=0)
    """Of Wiener phase noise: the full width of the oscillator's line at half its power."""
    phase_noise: Literal["tr38803"] | MaskSection | EndsSection | None = None
    """Phase noise by TR 38.803's model at ofdm.carrier_hz, by poles and zeros, or for each end."""

    @field_validator("phase_noise", mode="before")
    @classmethod
    def _of_its_kind(cls, given: object) -> object:
        """So that an error names a key of the kind that was meant."""
        if not isinstance(given, dict):
            return given
        return (EndsSection if given.keys() & {"tx", "rx"} else MaskSection).parse(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("value", "max", "value_hz")
        if self.ramp_hz_per_s is None and self.linewidth_hz is None and not self.phase_noise:
            self.exactly_one("value", "max", "value_hz")
        return self

    def build(
        self, rx: int, waveform: Waveform, carrier_hz: float | None
    ) -> tuple[Oscillator, RealArray | None]:
        """How the offsets behave, and their value if it is fixed."""
        value = self._value(rx, waveform)
        sharing: Sharing = "per_user" if value is None else "per_link" if value.ndim else "shared"
        drift = self.drift or DriftSection(variance=0.0)
        rate, spacing_hz = waveform.sample_rate_hz, waveform.sample_rate_hz / waveform.subcarriers
        ramp = (self.ramp_hz_per_s or 0.0) / spacing_hz * waveform.symbol_samples / rate
        if abs(ramp) > 1:
            raise SettingError(
                f"moves the offset by {ramp:.3g} subcarrier spacings in one symbol; the most is 1",
                "ramp_hz_per_s",
            )
        if (self.linewidth_hz or 0.0) > spacing_hz:
            raise SettingError(
                f"is wider than the subcarrier spacing of {spacing_hz:g} Hz", "linewidth_hz"
            )
        phase_variance = 2 * np.pi * (self.linewidth_hz or 0.0) / rate
        with under("phase_noise"):
            given = self.phase_noise
            ends = (given.tx, given.rx) if isinstance(given, EndsSection) else (given, None)
            mask, rx_mask = (self._mask(end, waveform, carrier_hz) for end in ends)
        oscillator = Oscillator(
            sharing,
            self.phase,
            self.max,
            drift.memory,
            drift.variance,
            ramp,
            phase_variance,
            mask,
            rx_mask,
        )
        return oscillator, value

    @staticmethod
    def _mask(given: object, waveform: Waveform, carrier_hz: float | None) -> Mask | None:
        if given is None:
            return None
        if isinstance(given, MaskSection):
            mask = given.build()
        elif carrier_hz is None:
            raise SettingError("needs ofdm.carrier_hz, with which this phase noise grows")
        else:
            mask = tr38803(carrier_hz)
        if not (within := mask.structure(waveform).max()) <= _MOST_JITTER:
            raise SettingError(
                f"moves the phase by {within**0.5:.3g} rad RMS within one symbol, which leaves no "
                "subcarriers; lower the level, which is in dBc/Hz"
            )
        return mask

    def _value(self, rx: int, waveform: Waveform) -> RealArray | None:
        if self.max is not None:
            return None
        key = "value" if self.value_hz is None else "value_hz"
        given, tx = getattr(self, key), waveform.tx
        if isinstance(given, list) and [len(row) for row in given] != [tx] * rx:
            raise SettingError(f"the table needs {rx} row(s) (rx) of {tx} (tx)", key)
        value = np.array(given or 0.0, float)
        if key == "value_hz":
            value *= waveform.subcarriers / waveform.sample_rate_hz
        if (largest := np.abs(value).max()) > MAX_OFFSET:
            raise SettingError(f"is {largest:.4g} subcarrier spacings, above {MAX_OFFSET}", key)
        return value


def build_oscillator(
    section: CfoSection | None, rx: int, waveform: Waveform, carrier_hz: float | None
) -> tuple[Oscillator, RealArray | None]:
    """Like `CfoSection.build`; without a section, the oscillator is ideal."""
    return section.build(rx, waveform, carrier_hz) if section else (Oscillator(), None)
