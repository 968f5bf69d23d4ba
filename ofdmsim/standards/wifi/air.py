"""802.11 packets on the air."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import BitArray, ComplexArray, IntArray, power
from ofdmsim.standards.air import CUT_OFF, Found, Samples, Skipped
from ofdmsim.standards.alignment import Tuned, Whitened, dc_offset
from ofdmsim.standards.cleaning import Cleaned
from ofdmsim.standards.interface import Format
from ofdmsim.standards.soundings import Soundings
from ofdmsim.standards.wifi import grid
from ofdmsim.standards.wifi.chain import PacketChain
from ofdmsim.standards.wifi.grid import BAND, IS_PILOT, PREFIX, SHORT_SAMPLES, SIZE, SYMBOL, TONES
from ofdmsim.standards.wifi.header import read_header, training_noise, window_starts
from ofdmsim.standards.wifi.long_training import Synchronised, confirm
from ofdmsim.standards.wifi.section import WifiSection
from ofdmsim.standards.wifi.short_training import candidates
from ofdmsim.standards.wifi.signal_field import Signal
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers

LATER_STANDARD = "802.11n, ac or ax"
_EDGE = (TONES[-1] + 0.5) / SIZE
_SIFS = 320  # samples
_GLANCE = 2**13  # samples from which the antennas are whitened
_CERTAIN_SHARE = 0.35  # of the long training; noise that passes for a packet stays below
# The pilots' correlation from symbol to symbol, in standard deviations of that of noise.
_PILOTS_PRESENT, _PILOTS_CERTAIN = 3.0, 3.5
_PILOTS_EXPECTED = 10.0  # if the training's SNR predicts more, they must be present
_SIGNIFICANT = 6.0  # a squared estimate over its variance


@dataclass(frozen=True)
class WifiAir:
    section: WifiSection

    @property
    def sample_rate_hz(self) -> float:
        return self.section.sample_rate_hz

    @property
    def edge_hz(self) -> float:
        return float(_EDGE * self.sample_rate_hz)

    @property
    def idle_samples(self) -> int:
        return _SIFS

    def format(self, index: int) -> Format:
        return self.section.build(None)

    def modulate(self, symbols: ComplexArray, index: int) -> ComplexArray:
        short = np.resize(to_samples(grid.on_band(grid.SHORT)), SHORT_SAMPLES)
        return np.append(short, to_samples(symbols[:, 0])[:, np.arange(-PREFIX, SIZE)])[None]

    def to_bytes(self, payload: BitArray, sent: Format) -> bytes:
        assert isinstance(sent.chain, PacketChain)
        return sent.chain.psdu(payload)

    def search(self, samples: Samples) -> "PacketSearch":
        return PacketSearch(Cleaned(samples, SIZE), self.sample_rate_hz)


@dataclass(frozen=True)
class PacketSearch:
    """It goes on looking during a packet, since a wrong length must not hide the next ones."""

    samples: Samples
    sample_rate_hz: float

    def find(self, span: range) -> Iterator[Found | Skipped]:
        for preamble in self._preambles(range(span.start or -SHORT_SAMPLES, span.stop)):
            if not (header := read_header(preamble)):
                continue
            origin, sent = preamble.tuned.origin, self._format(header.signal)
            stop = origin + SHORT_SAMPLES + SYMBOL * sent.waveform.symbols
            if not header.is_legacy:
                yield Skipped(origin + preamble.timing.lead, LATER_STANDARD)
            elif stop > self.samples.count + SYMBOL // 2:
                yield Skipped(origin + preamble.timing.lead, CUT_OFF)
            elif found := self._cut(preamble, header.signal, sent):
                yield found

    def _preambles(self, span: range) -> list[Synchronised]:
        """Of several that overlap, only the clearest."""
        wider = range(span.start - 2 * SHORT_SAMPLES, span.stop + 2 * SHORT_SAMPLES)
        kept: list[Synchronised] = []
        samples = Whitened.of(self.samples, self.samples.read(max(0, span.start), _GLANCE))
        for candidate in candidates(samples, wider):
            if not (found := confirm(samples, *candidate)):
                continue
            if not kept or found.tuned.origin - kept[-1].tuned.origin > SHORT_SAMPLES:
                kept.append(found)
            elif found.share > kept[-1].share:
                kept[-1] = found
        return [preamble for preamble in kept if preamble.tuned.origin in span]

    def _format(self, signal: Signal) -> Format:
        """The payload is the whole PSDU, so that a wrong FCS is reported as it arrived."""
        return grid.packet_format(signal, signal.psdu_bytes, self.sample_rate_hz)

    def _cut(self, preamble: Synchronised, signal: Signal, sent: Format) -> Found | None:
        """None if no pilots follow the header, so that no receiver spends its time on noise."""
        starts, origin = window_starts(sent.waveform.symbols), preamble.tuned.origin
        length = int(starts[-1]) + SIZE
        tuned = _without_dc(preamble.tuned, length, len(starts))
        elements, soundings = _demodulate(tuned, starts)
        expected, seen = _pilot_correlation(soundings.gains, training_noise(elements))
        if expected > _PILOTS_EXPECTED and seen < _PILOTS_PRESENT:
            return None
        if tuned.samples is not self.samples:  # receivers get the antennas as they are
            tuned = _without_dc(replace(tuned, samples=self.samples), length, len(starts))
            elements, soundings = _demodulate(tuned, starts)
        noise = training_noise(elements)
        clock = soundings.clock(noise)
        doppler = soundings.doppler(noise, clock.offset)
        if (with_distortion := _pilot_noise(soundings.gains[2:])) > 2 * noise:
            noise = with_distortion
        received = tuned.symbols(starts, SIZE, clock.offset, _EDGE)
        received -= received.mean(axis=(0, 2), keepdims=True)  # the transmitter's carrier leaks
        return Found(
            start=origin + preamble.timing.lead,
            length=length,
            format=sent,
            received=received,
            signal_power=max(float(power(elements[:3]).mean()) - noise, noise / 10),
            noise_variance=noise,
            cfo_hz=tuned.frequency * self.sample_rate_hz,
            clock=clock,
            doppler=SYMBOL * doppler,
            resolves_doppler=soundings.fades(noise, clock.offset),
            lead=preamble.timing.lead,
            profile=preamble.timing.profile(PREFIX, spacing=1.0),
            details={"mcs": signal.mcs},
            is_certain=preamble.share > _CERTAIN_SHARE or seen > _PILOTS_CERTAIN,
        )


def _without_dc(tuned: Tuned, length: int, symbols: int) -> Tuned:
    dc = dc_offset(tuned.samples.read(tuned.origin - _SIFS, length + 2 * _SIFS))
    return replace(tuned, dc=dc + _residual_dc(replace(tuned, dc=dc), symbols))


def _demodulate(tuned: Tuned, starts: IntArray) -> tuple[ComplexArray, Soundings]:
    """The resource elements (symbol, rx, position), and the channel at the pilots."""
    elements = to_subcarriers(tuned.symbols(starts, SIZE))[..., BAND]
    pilots = np.vstack([grid.TRAINING[:, IS_PILOT], grid.pilots(len(starts) - 2)])
    gains = elements[..., IS_PILOT] * pilots.conj()[:, None]
    return elements, Soundings(gains, starts, TONES[IS_PILOT] / SIZE)


def _pilot_correlation(gains: ComplexArray, noise: float) -> tuple[float, float]:
    """Between neighbouring data symbols: as the training's SNR predicts it, and as measured."""
    products = gains[4:] * gains[3:-1].conj()
    signal = max(float(power(gains[:2]).mean()) - noise, 0.0)
    expected = np.sqrt(products.size) * signal / (signal + noise + 1e-200)
    seen = abs(products.sum()) / (np.linalg.norm(products.ravel()) + 1e-200)
    return float(expected), float(seen)


def _pilot_noise(gains: ComplexArray) -> float:
    """The variance of noise and distortion, from the pilots' second differences in time.

    The two training symbols are distorted alike, so their difference shows only the noise.
    """
    if len(gains) < 6:
        return 0.0
    steps = np.angle((gains[1:] * gains[:-1].conj()).sum(axis=(1, 2)))
    steady = gains * np.exp(-1j * np.cumsum([0, *steps]))[:, None, None]
    return float(power(np.diff(steady, 2, axis=0)).mean() / (6 - 3 / gains[0].size))


def _residual_dc(tuned: Tuned, symbols: int) -> ComplexArray:
    """The DC offset (rx, 1) that is left at the packet's AGC gain, from the null subcarrier.

    After CFO correction the receiver's DC offset rotates from symbol to symbol, which tells it
    from the transmitter's constant carrier leakage.
    """
    starts = window_starts(symbols)
    windows = tuned.symbols(starts, SIZE)
    seen = windows.mean(axis=-1)
    shape = np.exp(-2j * np.pi * tuned.frequency * (starts[:, None] + np.arange(SIZE))).mean(axis=1)
    seen, shape = seen - seen.mean(axis=0), shape - shape.mean()
    energy = power(shape).sum() + 1e-12
    fitted = shape.conj() @ seen / energy
    misfit = power(seen - np.outer(shape, fitted)).sum(axis=0) / (symbols - 2)
    noise = np.maximum(misfit, training_noise(to_subcarriers(windows[:2])[..., BAND]) / SIZE)
    return np.where(power(fitted) * energy > _SIGNIFICANT * noise, fitted, 0)[:, None]
