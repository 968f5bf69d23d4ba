"""One recording, decoded from its first sample to its last."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ofdmsim.arrays import Array, keep_heap
from ofdmsim.campaign.failures import Failure
from ofdmsim.decoding.frame import DecodedFrame
from ofdmsim.decoding.outputs import check_outputs
from ofdmsim.decoding.reception import Reception, receive
from ofdmsim.decoding.setup import Setup, set_up
from ofdmsim.decoding.writers import WRITERS
from ofdmsim.errors import InputWarning, ReceiverError
from ofdmsim.receivers.divergence import DivergenceError
from ofdmsim.recordings.baseband import Baseband, basebands
from ofdmsim.recordings.opening import open_recording
from ofdmsim.recordings.recording import Recording
from ofdmsim.scenario.loading import Scenario
from ofdmsim.standards.air import Found, Skipped
from ofdmsim.storage.atomic import replacing
from ofdmsim.threads import one_thread

BLOCK = 2**18  # samples that are searched at once


def decode(
    scenario: str | Path | Mapping[str, Any] | Scenario,
    recording: str | Path | Array,
    output: str | Path | Sequence[str | Path] = (),
    *,
    plot: str | Path | None = None,
    receiver: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    datatype: str | None = None,
    sample_rate_hz: float | None = None,
    channels: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> list[DecodedFrame]:
    """Find and decode the 802.11 packets or NR slots of a recording, as `ofdmsim decode` does.

    The scenario needs only `wifi` or `nr`. The recording is SigMF, a raw file with `datatype` and
    `sample_rate_hz`, or an array (channel, sample) with the rate. An output ends in .csv or .pcap.
    Raises `InputError` if an input cannot be used, and warns if nothing could be decoded.
    """
    opened = open_recording(recording, datatype, sample_rate_hz, channels)
    job = Job(set_up(scenario, overrides, receiver, opened.channels), opened)
    outputs = [Path(path) for path in ([output] if isinstance(output, str | Path) else output)]
    frames = list(job.run(outputs, Path(plot) if plot else None, force, progress))
    if advice := job.advice():
        warnings.warn(advice, InputWarning, stacklevel=2)
    return frames


class Job:
    def __init__(self, setup: Setup, recording: Recording) -> None:
        self.setup, self.recording = setup, recording
        air, carrier_hz = setup.air, setup.point.settings.ofdm.carrier_hz
        self._basebands = basebands(recording, air.sample_rate_hz, air.edge_hz, carrier_hz)
        self.passed = self.failed = 0
        self.skipped: Counter[str] = Counter()

    def run(
        self, outputs: Sequence[Path], plot: Path | None, force: bool, progress: bool
    ) -> Iterator[DecodedFrame]:
        """The files appear, whole, after the last frame."""
        check_outputs(self.setup, self.recording, outputs, plot, force)
        self.recording.require_quadrature()
        keep_heap()
        picture = None
        if plot:
            from ofdmsim.decoding.picture import Picture

            picture = Picture(self.recording, self.setup.label)
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            writers = []
            for path in outputs:
                file = stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
                writers.append(WRITERS[path.suffix.lower()](file, self.setup, self.recording))
            for frame, reception in self._frames(progress):
                for writer in writers:
                    writer.add(frame)
                if picture:
                    picture.add(frame, reception)
                yield frame
        if picture and plot:
            picture.save(plot)

    def advice(self) -> str | None:
        """What to check, if no frame has passed."""
        if self.passed:
            return None
        wifi, name = self.setup.is_wifi, self.recording.name
        if self.failed:
            nr = "nr.mcs, mcs_table, layers, rnti and cell_id, the allocation, ofdm.carrier_hz"
            causes = "the sample rate, clipping" if wifi else nr
            other = "" if self.setup.label == "turbo" else "; or try --receiver turbo"
            return f"{name}: no frame passed its CRC; check {causes}, and the SNR{other}"
        if self.skipped:
            return (
                f"{name}: no frames to decode; all that were found are {' or '.join(self.skipped)}"
            )
        causes = "nr.spacing_khz, the allocation, cell_id and nr.dmrs"
        causes = "wifi.bandwidth_mhz" if wifi else causes
        return (
            f"{name}: no frames found; check the sample rate and the datatype, that the signal is "
            f"at the centre of the band with I and Q in that order, and {causes}"
        )

    def _frames(self, progress: bool) -> Iterator[tuple[DecodedFrame, Reception]]:
        total, name = self.recording.count, Path(self.recording.name).name
        with tqdm(total=total, unit="S", unit_scale=True, desc=name, disable=not progress) as bar:
            for baseband in self._basebands:
                search = self.setup.air.search(baseband)
                for start in range(0, baseband.count, BLOCK):
                    stop = min(start + BLOCK, baseband.count)
                    for found in search.find(range(start, stop)):
                        bar.update(max(0, baseband.recorded(found.start) - bar.n))
                        if reception := self._receive(found, baseband):
                            yield _report(reception, baseband), reception
                    bar.update(max(0, baseband.recorded(stop) - bar.n))
            bar.update(total - bar.n)

    def _receive(self, found: Found | Skipped, baseband: Baseband) -> Reception | None:
        """A frame on which the arithmetic breaks down must not cost all the others."""
        if isinstance(found, Skipped):
            self.skipped[found.reason] += 1
            return None
        try:
            reception = receive(self.setup, found)
        except (DivergenceError, np.linalg.LinAlgError):
            self.skipped[f"beyond receiver '{self.setup.label}', which diverged"] += 1
            return None
        except Exception as error:
            failure = Failure.of(error, self.setup.label, 0, ())
            raise ReceiverError(
                f"{failure.frames}receiver '{failure.receiver}' failed on the frame at sample "
                f"{baseband.recorded(found.start)}: {failure.cause}; mend it, or choose another",
                failure.misuse,
            ) from error
        if not (reception.crc_ok or found.is_certain):
            return None
        self.passed += reception.crc_ok
        self.failed += not reception.crc_ok
        return reception


def _report(reception: Reception, baseband: Baseband) -> DecodedFrame:
    found = reception.found
    return DecodedFrame(
        start_sample=baseband.recorded(found.start),
        snr_db=reception.snr_db,
        cfo_hz=reception.cfo_hz,
        doppler_hz=reception.doppler_hz,
        crc_ok=reception.crc_ok,
        payload=reception.payload,
        sample_count=round(found.length * baseband.step),
        clock_ppm=found.clock_ppm,
        **found.details,
    )
