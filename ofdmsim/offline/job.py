"""One recording, decoded from its first sample to its last."""

import math
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ofdmsim.arrays import Array, keep_heap
from ofdmsim.campaign.failures import Failure
from ofdmsim.errors import InputError, InputWarning, ReceiverError, writing_to
from ofdmsim.offline.explanations import PATIENCE, explain
from ofdmsim.offline.frame import DecodedFrame
from ofdmsim.offline.outputs import WRITERS, check_outputs, ending_of
from ofdmsim.offline.reading import Reading
from ofdmsim.offline.reception import Reception
from ofdmsim.offline.setup import Setup, set_up
from ofdmsim.offline.workers import receive_all
from ofdmsim.recordings.baseband import Baseband
from ofdmsim.recordings.opening import as_meant, open_recording
from ofdmsim.recordings.recording import Recording
from ofdmsim.scenario.loading import Scenario
from ofdmsim.standards.air import Found, Skipped
from ofdmsim.threads import one_thread

Decoded = tuple[DecodedFrame, Reception]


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
    variable: str | None = None,
    swap_iq: bool = False,
    centre_hz: float | None = None,
    jobs: int = 1,
    force: bool = False,
    progress: bool = False,
) -> list[DecodedFrame]:
    """Find and decode the 802.11 packets or NR slots of a recording, as `ofdmsim decode` does.

    The scenario needs only `wifi` or `nr`. The recording is a file (docs/recordings.md), or an
    array (channel, sample) with `sample_rate_hz`. An output ends in .csv, .pcap or .npz.
    Raises `InputError` if an input cannot be used, and warns if nothing could be decoded.
    """
    opened = open_recording(recording, datatype, sample_rate_hz, channels, variable)
    job = Job(set_up(scenario, overrides, receiver, opened.channels), opened, swap_iq, centre_hz)
    outputs = [Path(path) for path in ([output] if isinstance(output, str | Path) else output)]
    frames = list(job.run(outputs, Path(plot) if plot else None, force, progress, jobs))
    if advice := job.advice():
        warnings.warn(advice, InputWarning, stacklevel=2)
    return frames


class Job:
    def __init__(
        self, setup: Setup, recording: Recording, swap_iq: bool, centre_hz: float | None
    ) -> None:
        carrier_hz = setup.point.settings.ofdm.carrier_hz
        self.reading = Reading(setup, as_meant(recording, swap_iq, centre_hz, carrier_hz))
        self.passed = self.failed = 0
        self.skipped: Counter[str] = Counter()

    def run(
        self, outputs: Sequence[Path], plot: Path | None, force: bool, progress: bool, jobs: int
    ) -> Iterator[DecodedFrame]:
        """The files appear, whole, after the last frame."""
        setup, recording = self.reading.setup, self.reading.recording
        if jobs < 1:
            raise InputError(f"jobs is {jobs}; it must be at least 1")
        check_outputs(setup, recording, outputs, plot, force)
        recording.require_quadrature()
        keep_heap()
        picture = None
        with ExitStack() as stack:
            stack.enter_context(one_thread())
            name = Path(recording.name).name
            bar = tqdm(
                total=recording.count, unit="S", unit_scale=True, desc=name, disable=not progress
            )
            frames = self._settled(stack.enter_context(bar), jobs)
            if plot:
                from ofdmsim.offline.picture import Picture

                picture = Picture(self.reading.recording, setup.label)
            writers = [
                stack.enter_context(WRITERS[ending_of(path)](path, self.reading))
                for path in outputs
            ]
            if picture:
                writers.append(picture.add)
            for frame, reception in frames:
                for add, path in zip(writers, [*outputs, plot], strict=False):
                    with writing_to(path):
                        add(frame, reception)
                yield frame
        if picture and plot:
            picture.save(plot)

    def advice(self) -> str | None:
        """What to check if no frame has passed, or what had to be changed for them to pass."""
        setup, name = self.reading.setup, self.reading.recording.name
        if self.passed:
            change = self.reading.change
            return f"{name}: nothing decoded as given, so it was read {change}" if change else None
        if self.failed:
            nr = "nr.mcs, mcs_table, layers, rnti and cell_id, the allocation, ofdm.carrier_hz"
            causes = "the sample rate, clipping" if setup.is_wifi else nr
            other = "" if setup.label == "turbo" else "; or try --receiver turbo"
            return f"{name}: no frame passed its CRC; check {causes}, and the SNR{other}"
        if self.skipped:
            return (
                f"{name}: no frames to decode; all that were found are {' or '.join(self.skipped)}"
            )
        nr = (
            "nr.link, spacing_khz, the allocation, carrier_prbs, cell_id, dmrs and "
            "transform_precoding"
        )
        causes = "wifi.bandwidth_mhz" if setup.is_wifi else nr
        return (
            f"{name}: no frames found; check the sample rate and the datatype, where the signal "
            f"lies in the band (--centre-hz), and {causes}"
        )

    def _settled(self, bar: "tqdm[Any]", jobs: int) -> Iterator[Decoded]:
        """If the first few frames fail, or there are none, another reading may take over."""
        frames, first = self._frames(bar, jobs), []
        for decoded in frames:
            first.append(decoded)
            if self.passed or self.failed >= PATIENCE * max(1, len(self.reading.setup.users)):
                break
        if self.passed or not (other := explain(self.reading, finds_frames=bool(first))):
            return chain(first, frames)
        frames.close()
        self.reading, self.failed, self.skipped = other, 0, Counter()
        bar.reset()
        return self._frames(bar, jobs)

    def _frames(self, bar: "tqdm[Any]", jobs: int) -> Generator[Decoded, None, None]:
        places: deque[tuple[float, Baseband]] = deque()

        def show_progress(sample: int) -> None:
            bar.update(max(0, sample - bar.n))

        def search() -> Iterator[Found | Skipped]:
            for found, baseband in self.reading.search(reached=show_progress):
                places.append((found.start, baseband))
                yield found

        for outcome in receive_all(self.reading.setup, search(), jobs):
            start, baseband = places.popleft()
            if isinstance(outcome, Failure):
                raise ReceiverError(
                    f"{outcome.traceback}receiver '{outcome.receiver}' failed on the frame at "
                    f"sample {baseband.recorded(start)}: {outcome.cause}; "
                    "mend it, or choose another",
                    outcome.misuse,
                )
            if isinstance(outcome, Skipped):
                self.skipped[outcome.reason] += 1
                continue
            for reception in outcome:
                if reception.crc_ok or reception.found.is_certain:
                    self.passed += reception.crc_ok
                    self.failed += not reception.crc_ok
                    yield _report(reception, baseband), reception
        bar.update(self.reading.recording.count - bar.n)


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
        clock_ppm=1e6 * found.clock.offset if found.clock.is_resolved else math.nan,
        user=found.user,
        **found.details,
    )
