"""What `decode` writes: a table of the frames, a pcap of 802.11 packets, and a channel file.

A writer is a context that yields a function, which takes the frames one at a time. Its file
appears, whole, when the context ends. docs/recordings.md describes the formats.
"""

import csv
import io
import math
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import scipy

from ofdmsim.capture.reception import DecodedFrame, Reading, Reception, Setup, from_pilots
from ofdmsim.capture.recording import Recording, note
from ofdmsim.errors import InputError, writing_to
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import cfo_ramp, delay_signatures, phase_ramp
from ofdmsim.link.wifi import RATES, SYMBOL
from ofdmsim.numerics.arrays import Array, ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.results.outputs import (
    CHANNELS,
    CHANNELS_COMMENT,
    DECODED,
    PACKETS,
    PCAP_SNAP_LENGTH,
    RECORDING_PICTURE,
    is_stream,
    replacing,
    require_replaceable,
)
from ofdmsim.results.provenance import inputs_in
from ofdmsim.results.tables import not_formula

Writer = Callable[[Reception], object]
COLUMNS = ("start_sample", "snr_db", "cfo_hz", "doppler_hz", "crc_ok", "bytes", "payload")
_KINDS = {".csv": DECODED, ".pcap": PACKETS, ".npz": CHANNELS}
_PICTURES = (".png", ".pdf", ".svg")


def writer_for(path: Path) -> Callable[[Path, Reading], AbstractContextManager[Writer]]:
    return {".csv": writing_csv, ".pcap": writing_pcap, ".npz": writing_channels}[_ending(path)]


def _ending(path: Path) -> str:
    """A pipe without an ending gets the table."""
    return path.suffix.lower() or ".csv" * is_stream(path)


def check_outputs(
    setup: Setup, recording: Recording, outputs: Sequence[Path], plot: Path | None, force: bool
) -> None:
    """Find out before decoding whether the outputs can be written."""
    # Decoding reads no channel file, so it may renew one of its own that the scenario replays.
    inputs = [path for path in setup.files if not CHANNELS.recognises(path)]
    inputs += [Path(recording.name), *recording.files, *inputs_in([setup.point], setup.folder)]
    for path in outputs:
        if (ending := _ending(path)) not in _KINDS:
            raise InputError(f"{path}: end the name in {' or '.join(_KINDS)}")
        if ending == ".pcap" and not setup.is_wifi:
            raise InputError(f"{path}: a pcap holds 802.11 packets; write NR blocks to a .csv")
        require_replaceable(path, _KINDS[ending], force, inputs)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot}: not a picture format; end the name in {', '.join(_PICTURES)}")
    if plot:
        require_replaceable(plot, RECORDING_PICTURE, force, inputs)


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

        def add(reception: Reception) -> None:
            fields, user = csv_fields(reception.frame), reception.frame.user
            table.writerow([*fields, not_formula(user)] if user else fields)

        yield add


_PCAP_NANOSECONDS, _LINK_RADIOTAP = 0xA1B23C4D, 127
_HAS_FLAGS, _HAS_RATE, _HAS_CHANNEL = 1 << 1, 1 << 2, 1 << 3
_ENDS_WITH_FCS = 0x10
_OFDM, _BAND_2_GHZ, _BAND_5_GHZ = 0x0040, 0x0080, 0x0100
_SLOWER_CLOCKS = {10e6: 0x4000, 5e6: 0x8000}


@contextmanager
def writing_pcap(path: Path, reading: Reading) -> Iterator[Writer]:
    """Like a card in monitor mode: the packets with a valid FCS, each after a radiotap header."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        header = (_PCAP_NANOSECONDS, 2, 4, 0, 0, PCAP_SNAP_LENGTH, _LINK_RADIOTAP)
        file.write(struct.pack("<IHHiIII", *header))
        yield lambda one: one.frame.crc_ok and file.write(_record(one.frame, reading))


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


# ---- Each frame's channel as a tapped delay line, without its timing and carrier offsets

_TAPS_PER_RESOLUTION = 2
_EARLIEST, _LATEST = -0.25, 1.25  # in prefixes, from the receiver's window
_REWEIGHTINGS = 12
_LEAST_ERROR = 1e-4  # over the channel's power: a closer fit needs taps that cancel each other
_BEFORE_FIRST = 1e-3  # the share of the power that may be left out ahead of the first tap
_NEGLIGIBLE = 1e-4  # the share of the power in the last taps, which are left out
_OF_FRAME = ("start_sample", "snr_db", "crc_ok", "cfo_hz")


@dataclass(frozen=True)
class _Entry:
    """A frame whose gains wait in the spool."""

    offset: int
    steps: int
    band_power: float
    figures: dict[str, float]


@contextmanager
def writing_channels(path: Path, reading: Reading) -> Iterator[Writer]:
    waveform = reading.setup.air.format(0).waveform
    delays, entries = tap_delays(waveform), list[_Entry]()
    profile = np.zeros(len(delays))

    def add(reception: Reception) -> None:
        """Failed frames are kept too: without them, a replay would lack the deepest fades."""
        if reception.frame.user not in (None, *reading.setup.users[:1]):  # a file holds one user's
            return
        reception = reception if reception.frame.crc_ok else from_pilots(reception)
        gains, band_power, error = measure_channel(reception)
        figures = {name: getattr(reception.frame, name) for name in _OF_FRAME}
        figures["error_db"] = 10 * np.log10(error)
        entries.append(_Entry(spool.tell(), gains.shape[-1], band_power, figures))
        profile[:] += power(gains.astype(complex)).mean(axis=(0, 1, 3))
        np.save(saved := io.BytesIO(), gains)  # on a file, it would hide a failure's cause
        with writing_to(None):
            spool.write(saved.getbuffer())
            spool.flush()

    with writing_to(None), tempfile.TemporaryFile() as spool:
        yield add
        if not entries:
            note(f"{path}: is not written, as no frame was found")
            return
        # All realisations have one length: the one that keeps the most time steps. A packet that
        # failed may have misread its length.
        trusted = [entry for entry in entries if entry.figures["crc_ok"]] or entries
        lengths = np.sort([entry.steps for entry in trusted])[::-1]
        steps = int(lengths[np.argmax(lengths * np.arange(1, len(lengths) + 1))])
        kept = [entry for entry in entries if entry.steps >= steps]
        taps = int(np.searchsorted(np.cumsum(profile), (1 - _NEGLIGIBLE) * profile.sum())) + 1
        with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            archive.comment = CHANNELS_COMMENT
            tap_powers = _write_gains(archive, spool, kept, taps, steps)
            arrays: dict[str, Array | float] = {
                "delays_s": delays[:taps] / waveform.sample_rate_hz,
                "rate_hz": waveform.sample_rate_hz / waveform.symbol_samples,
                "bandwidth_hz": waveform.bandwidth_hz,
                "band_gain": sum(entry.band_power for entry in kept) / tap_powers.sum(),
            }
            arrays |= {name: np.array([e.figures[name] for e in kept]) for name in kept[0].figures}
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w") as file:
                    np.save(file, values)


def _write_gains(
    archive: zipfile.ZipFile, spool: IO[bytes], entries: list[_Entry], taps: int, steps: int
) -> RealArray:
    """One frame at a time. Returns the power that each has in its taps."""
    powers = np.zeros(len(entries))
    with archive.open("gains.npy", "w", force_zip64=True) as file:
        for index, entry in enumerate(entries):
            spool.seek(entry.offset)
            gains = np.load(spool)[..., :taps, :steps].astype("<c8")
            if not index:
                shape = (len(entries), *gains.shape)
                header = {"descr": "<c8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(gains.tobytes())
            powers[index] = power(gains.astype(complex)).sum(axis=2).mean()
    return powers


def tap_delays(waveform: Waveform) -> RealArray:
    """In samples. A frame's first tap is its earliest path."""
    spacing = waveform.subcarriers / (np.ptp(waveform.band) + 1) / _TAPS_PER_RESOLUTION
    count = int((_LATEST - _EARLIEST) * waveform.cyclic_prefix / spacing) + 2
    return np.asarray(spacing * np.arange(count))


def measure_channel(reception: Reception) -> tuple[ComplexArray, float, float]:
    """The gains, a link's power on the signal's subcarriers, and the normalised MSE there.

    The gains are (rx, tx, tap, time): at the start of each symbol, and at the frame's end.
    """
    waveform, estimate = reception.found.format.waveform, reception.estimate
    response, middle = estimate.channel.response(), waveform.subcarriers // 2
    at_middle = cfo_ramp(response.cfo[0], waveform.subcarriers)[..., middle, None]
    seen = response.basis[:, middle] @ response.spectra[0][..., waveform.band] * at_middle
    seen *= phase_ramp(-reception.residual_cfo, waveform.symbols)[:, None, None, None]
    level = float(power(seen).mean())
    stated = 0.0 if estimate.error_variance is None else np.mean(estimate.error_variance)
    error = float(stated) / waveform.tx / level
    rows = seen.reshape(-1, len(waveform.band)) / np.sqrt(level)
    taps, misfit = _sparse_taps(rows, waveform, max(error, _LEAST_ERROR))
    taps = taps.reshape(*seen.shape[:3], -1) * np.sqrt(level) * reception.scale
    within = (waveform.cyclic_prefix + middle) / waveform.symbol_samples
    middles = np.arange(waveform.symbols) + within
    spline = scipy.interpolate.make_interp_spline(middles, taps, min(3, waveform.symbols - 1))
    gains = np.moveaxis(spline(np.arange(waveform.symbols + 1)), 0, -1)
    return gains.astype(np.complex64), level * reception.scale**2, error + misfit


def _sparse_taps(
    rows: ComplexArray, waveform: Waveform, noise: float
) -> tuple[ComplexArray, float]:
    """Fit taps (row, tap) to responses (row, subcarrier) of power 1; also the residual power.

    The taps are closer than the band resolves, so the fit is underdetermined. Reweighting by their
    powers (FOCUSS) gathers each path on a few taps, so that the delay profile has no sidelobes.
    """
    delays = tap_delays(waveform) + _EARLIEST * waveform.cyclic_prefix
    shapes = delay_signatures(delays, waveform.subcarriers)[:, waveform.band]
    matched, gram = rows @ hermitian(shapes), shapes @ hermitian(shapes)

    def fit(powers: RealArray, kept: IntArray) -> ComplexArray:
        ridge = np.diag(noise / (powers[kept] + 1e-12))
        return np.asarray(matched[:, kept] @ np.linalg.inv(gram[np.ix_(kept, kept)] + ridge))

    powers, every = np.full(len(delays), 1 / len(delays)), np.arange(len(delays))
    for _ in range(_REWEIGHTINGS):
        powers = power(fit(powers, every)).mean(axis=0)
    kept = every[np.cumsum(powers) > _BEFORE_FIRST * powers.sum()]
    taps = fit(powers, kept)
    misfit = float(power(rows - taps @ shapes[kept]).mean())
    return np.pad(taps, [(0, 0), (0, kept[0])]), misfit
