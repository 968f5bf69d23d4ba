"""Frames as CSV, and 802.11 packets as pcap. Each writer takes them one at a time."""

import struct
from typing import BinaryIO

from ofdmsim.decoding.frame import DecodedFrame
from ofdmsim.decoding.setup import Setup
from ofdmsim.recordings.recording import Recording
from ofdmsim.standards.wifi.grid import SYMBOL
from ofdmsim.standards.wifi.rates import RATES

COLUMNS = ("start_sample", "snr_db", "cfo_hz", "doppler_hz", "crc_ok", "bytes", "payload")

_PCAP_NANOSECONDS, _LINK_RADIOTAP, _SNAP_LENGTH = 0xA1B23C4D, 127, 65535
_HAS_FLAGS, _HAS_RATE, _HAS_CHANNEL = 1 << 1, 1 << 2, 1 << 3
_ENDS_WITH_FCS = 0x10
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x0040, 0x0080, 0x0100
_HALF_RATE = 0x4000


def cells(frame: DecodedFrame) -> list[str]:
    """In the order of `COLUMNS`."""
    figures = [f"{frame.snr_db:z.1f}", f"{frame.cfo_hz:z.0f}", f"{frame.doppler_hz:.0f}"]
    rest = [int(frame.crc_ok), len(frame.payload), frame.payload.hex()]
    return [str(frame.start_sample), *figures, *map(str, rest)]


class CsvWriter:
    def __init__(self, file: BinaryIO, setup: Setup, recording: Recording) -> None:
        self._file = file
        file.write(f"{','.join(COLUMNS)}\n".encode())

    def add(self, frame: DecodedFrame) -> None:
        self._file.write(f"{','.join(cells(frame))}\n".encode())


class PcapWriter:
    """Like a card in monitor mode: the packets with a valid FCS, each after a radiotap header."""

    def __init__(self, file: BinaryIO, setup: Setup, recording: Recording) -> None:
        self._file, self._setup, self._recording = file, setup, recording
        header = (_PCAP_NANOSECONDS, 2, 4, 0, 0, _SNAP_LENGTH, _LINK_RADIOTAP)
        file.write(struct.pack("<IHHiIII", *header))

    def add(self, frame: DecodedFrame) -> None:
        if not frame.crc_ok:
            return
        capture = self._recording.capture_at(frame.start_sample)
        dated = capture.time is not None and 0 <= capture.time < 2**32 - 2**20
        epoch, first = (capture.time or 0.0, capture.start) if dated else (0.0, 0)
        seconds = (frame.start_sample - first) / self._recording.sample_rate_hz
        time = divmod(1000 * round(1e6 * epoch) + round(1e9 * seconds), 10**9)
        carrier_hz = self._setup.point.settings.ofdm.carrier_hz
        frequency_hz = capture.frequency_hz or carrier_hz or 0.0
        if carrier_hz and abs(carrier_hz - frequency_hz) < self._recording.sample_rate_hz / 2:
            frequency_hz = carrier_hz
        packet = self._radiotap(frame, round(frequency_hz / 1e6)) + frame.payload
        self._file.write(struct.pack("<IIII", *time, len(packet), len(packet)) + packet)

    def _radiotap(self, frame: DecodedFrame, megahertz: int) -> bytes:
        assert frame.mcs is not None
        rate_hz = self._setup.air.sample_rate_hz
        half_megabits = round(RATES[frame.mcs].data_bits * rate_hz / SYMBOL / 5e5)
        present, fields = _HAS_FLAGS | _HAS_RATE, struct.pack("<BB", _ENDS_WITH_FCS, half_megabits)
        if 0 < megahertz < 2**16:
            band = _BAND_2_GHZ if megahertz < 3000 else _BAND_5_GHZ
            present |= _HAS_CHANNEL
            fields += struct.pack("<HH", megahertz, _OFDM | band | _HALF_RATE * (rate_hz == 10e6))
        return struct.pack("<BBHI", 0, 0, 8 + len(fields), present) + fields


WRITERS: dict[str, type[CsvWriter | PcapWriter]] = {".csv": CsvWriter, ".pcap": PcapWriter}
