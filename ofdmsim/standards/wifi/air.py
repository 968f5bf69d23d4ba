"""802.11 packets on the air."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import BitArray, ComplexArray, power
from ofdmsim.standards.air import CUT_OFF, Found, Samples, Skipped
from ofdmsim.standards.alignment import Tuned, dc_offset
from ofdmsim.standards.interface import Format
from ofdmsim.standards.soundings import Soundings
from ofdmsim.standards.wifi import grid
from ofdmsim.standards.wifi.chain import PacketChain
from ofdmsim.standards.wifi.grid import BAND, IS_PILOT, PREFIX, SHORT_SAMPLES, SIZE, SYMBOL, TONES
from ofdmsim.standards.wifi.header import read_header, training_noise, window_starts
from ofdmsim.standards.wifi.long_training import Preamble, confirm
from ofdmsim.standards.wifi.section import WifiSection
from ofdmsim.standards.wifi.short_training import candidates
from ofdmsim.standards.wifi.signal_field import Signal
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers

LATER_STANDARD = "802.11n, ac or ax"
_EDGE = (TONES[-1] + 0.5) / SIZE
_SIFS = 320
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
        return PacketSearch(samples, self.sample_rate_hz)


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
            else:
                yield self._cut(preamble, header.signal, sent)

    def _preambles(self, span: range) -> list[Preamble]:
        """Of several that overlap, only the clearest."""
        wider = range(span.start - 2 * SHORT_SAMPLES, span.stop + 2 * SHORT_SAMPLES)
        kept: list[Preamble] = []
        for candidate in candidates(self.samples, wider):
            if not (found := confirm(self.samples, *candidate)):
                continue
            if not kept or found.tuned.origin - kept[-1].tuned.origin > SHORT_SAMPLES:
                kept.append(found)
            elif found.share > kept[-1].share:
                kept[-1] = found
        return [preamble for preamble in kept if preamble.tuned.origin in span]

    def _format(self, signal: Signal) -> Format:
        """The payload is the whole PSDU, so that a wrong FCS is reported as it arrived."""
        return grid.packet_format(signal, signal.psdu_bytes, self.sample_rate_hz)

    def _cut(self, preamble: Preamble, signal: Signal, sent: Format) -> Found:
        starts, origin = window_starts(sent.waveform.symbols), preamble.tuned.origin
        length = int(starts[-1]) + SIZE
        dc = dc_offset(self.samples.read(origin - _SIFS, length + 2 * _SIFS))
        tuned = replace(preamble.tuned, dc=dc)
        tuned = replace(tuned, dc=dc + _dc_left(tuned, len(starts)))

        cells = to_subcarriers(tuned.symbols(starts, SIZE))[..., BAND]
        pilots = np.vstack([grid.TRAINING[:, IS_PILOT], grid.pilots(len(starts) - 2)])
        gains = cells[..., IS_PILOT] * pilots.conj()[:, None]
        soundings = Soundings(gains, starts, TONES[IS_PILOT] / SIZE)
        noise = training_noise(cells)
        clock = soundings.clock(noise).offset
        received = tuned.symbols(starts, SIZE, clock, _EDGE)
        received -= received.mean(axis=(0, 2), keepdims=True)  # the transmitter's carrier leaks
        return Found(
            start=origin + preamble.timing.lead,
            length=length,
            format=sent,
            received=received,
            signal_power=max(float(power(cells[:3]).mean()) - noise, noise / 10),
            noise_variance=noise,
            cfo_hz=tuned.frequency * self.sample_rate_hz,
            clock_ppm=1e6 * clock,
            doppler=SYMBOL * soundings.doppler(noise, clock),
            lead=preamble.timing.lead,
            profile=preamble.timing.profile(PREFIX, spacing=1.0),
            details={"mcs": signal.mcs},
        )


def _dc_left(tuned: Tuned, symbols: int) -> ComplexArray:
    """An offset that came with the packet's own gain, seen on the empty subcarrier: (rx, 1).

    There the converter's offset turns from symbol to symbol, and the transmitter's stands still.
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
