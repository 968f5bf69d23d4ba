"""The channels of the frames, as a file for `channel.file` (docs/recordings.md)."""

import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ofdmsim.arrays import Array, RealArray, power
from ofdmsim.errors import InputWarning, writing_to
from ofdmsim.offline.frame import DecodedFrame
from ofdmsim.offline.measured_channel import measure_channel, tap_delays
from ofdmsim.offline.reading import Reading
from ofdmsim.offline.reception import Reception, from_pilots
from ofdmsim.offline.writers import Writer
from ofdmsim.storage.kinds import CHANNELS_COMMENT
from ofdmsim.storage.outputs import replacing

_OF_FRAME = ("start_sample", "snr_db", "crc_ok")
_NEGLIGIBLE = 1e-4  # the share of the power in the last taps, which are left out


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

    def add(frame: DecodedFrame, reception: Reception) -> None:
        """Failed frames are kept too: without them, a replay would lack the deepest fades."""
        if frame.user not in (None, *reading.setup.users[:1]):  # a file holds one user's channels
            return
        reception = reception if frame.crc_ok else from_pilots(reception)
        channel = measure_channel(reception)
        figures = {name: getattr(frame, name) for name in _OF_FRAME}
        figures |= {"cfo_hz": reception.cfo_hz, "error_db": 10 * np.log10(channel.error)}
        entries.append(_Entry(spool.tell(), channel.gains.shape[-1], channel.band_power, figures))
        profile[:] += power(channel.gains.astype(complex)).mean(axis=(0, 1, 3))
        np.save(saved := io.BytesIO(), channel.gains)  # on a file, it would hide a failure's cause
        with writing_to(None):
            spool.write(saved.getbuffer())
            spool.flush()

    with writing_to(None), tempfile.TemporaryFile() as spool:
        yield add
        if not entries:
            warnings.warn(
                f"{path}: is not written, as no frame was found", InputWarning, stacklevel=2
            )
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
