"""Frames as CSV, and 802.11 packets as pcap. Each writer takes them one at a time."""

import csv
import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ofdmsim.offline.frame import DecodedFrame
from ofdmsim.offline.reading import Reading
from ofdmsim.offline.reception import Reception
from ofdmsim.standards.wifi.grid import SYMBOL
from ofdmsim.standards.wifi.rates import RATES
from ofdmsim.storage.export import not_formula
from ofdmsim.storage.kinds import PCAP_SNAP_LENGTH
from ofdmsim.storage.outputs import replacing

Writer = Callable[[DecodedFrame, Reception], object]
COLUMNS = ("start_sample", "snr_db", "cfo_hz", "doppler_hz", "crc_ok", "bytes", "payload")

_PCAP_NANOSECONDS, _LINK_RADIOTAP = 0xA1B23C4D, 127
_HAS_FLAGS, _HAS_RATE, _HAS_CHANNEL = 1 << 1, 1 << 2, 1 << 3
_ENDS_WITH_FCS = 0x10
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x0040, 0x0080, 0x0100
_SLOWER_CLOCKS = {10e6: 0x4000, 5e6: 0x8000}


def csv_fields(frame: DecodedFrame) -> list[str]:
    """In the order of `COLUMNS`."""
    doppler = "" if math.isnan(frame.doppler_hz) else f"{frame.doppler_hz:.0f}"
    figures = [f"{frame.snr_db:z.1f}", f"{frame.cfo_hz:z.0f}", doppler]
    rest = [int(frame.crc_ok), len(frame.payload), frame.payload.hex()]
    return [str(frame.start_sample), *figures, *map(str, rest)]


@contextmanager
def writing_csv(path: Path, reading: Reading) -> Iterator[Writer]:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow([*COLUMNS, "user"] if reading.setup.users else COLUMNS)
        yield lambda frame, _: table.writerow(
            [*csv_fields(frame), not_formula(frame.user)] if frame.user else csv_fields(frame)
        )


@contextmanager
def writing_pcap(path: Path, reading: Reading) -> Iterator[Writer]:
    """Like a card in monitor mode: the packets with a valid FCS, each after a radiotap header."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        header = (_PCAP_NANOSECONDS, 2, 4, 0, 0, PCAP_SNAP_LENGTH, _LINK_RADIOTAP)
        file.write(struct.pack("<IHHiIII", *header))
        yield lambda frame, _: frame.crc_ok and file.write(_record(frame, reading))


def _record(frame: DecodedFrame, reading: Reading) -> bytes:
    recording, setup = reading.recording, reading.setup
    capture = recording.capture_at(frame.start_sample)
    dated = capture.time is not None and 0 <= capture.time < 2**32 - 2**20
    epoch, first = (capture.time or 0.0, capture.start) if dated else (0.0, 0)
    seconds = (frame.start_sample - first) / recording.sample_rate_hz
    time = divmod(1000 * round(1e6 * epoch) + round(1e9 * seconds), 10**9)
    carrier_hz = setup.point.settings.ofdm.carrier_hz or 0.0
    frequency_hz = capture.frequency_hz and capture.frequency_hz + (recording.signal_hz or 0.0)
    if not frequency_hz or abs(carrier_hz - frequency_hz) < recording.sample_rate_hz / 2:
        frequency_hz = carrier_hz
    packet = _radiotap(frame, setup.air.sample_rate_hz, round(frequency_hz / 1e6)) + frame.payload
    return struct.pack("<IIII", *time, len(packet), len(packet)) + packet


def _radiotap(frame: DecodedFrame, rate_hz: float, megahertz: int) -> bytes:
    assert frame.mcs is not None
    half_megabits = round(RATES[frame.mcs].data_bits * rate_hz / SYMBOL / 5e5)
    present, fields = _HAS_FLAGS | _HAS_RATE, struct.pack("<BB", _ENDS_WITH_FCS, half_megabits)
    if 0 < megahertz < 2**16:
        band = _BAND_2_GHZ if megahertz < 3000 else _BAND_5_GHZ
        present |= _HAS_CHANNEL
        fields += struct.pack("<HH", megahertz, _OFDM | band | _SLOWER_CLOCKS.get(rate_hz, 0))
    return struct.pack("<BBHI", 0, 0, 8 + len(fields), present) + fields
