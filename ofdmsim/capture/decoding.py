"""`decode`: one recording, from its first sample to its last.

If nothing decodes as it was described, the usual mistakes are tried: swapped I and Q, the sign of
8-bit samples, the signal's place in the band, and NR's phase term.
"""

import math
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from tqdm import tqdm

from ofdmsim.campaign.workers import one_thread
from ofdmsim.capture.air import Found, Skipped
from ofdmsim.capture.nr_air import NrAir
from ofdmsim.capture.readers import open_recording
from ofdmsim.capture.reception import (
    DecodedFrame,
    Reading,
    Reception,
    Setup,
    attempt,
    receive_all,
    set_up,
)
from ofdmsim.capture.recording import Recording
from ofdmsim.capture.reports import check_outputs, writer_for
from ofdmsim.errors import InputError, InputWarning, ReceiverError, writing_to
from ofdmsim.link.nr.shared_channel import MOST_PRBS, PRB_SUBCARRIERS
from ofdmsim.numerics.arrays import Array, keep_heap, power
from ofdmsim.scenario.loading import Scenario

PATIENCE = 3  # frames that fail before another reading is tried
_WIFI_SYMBOLS, _NR_SYMBOLS = 200_000, 2_000  # how far each other reading is searched
_BINS, _STRETCHES = 2048, 256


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
    """It counts the frames as they come, and keeps the reading under which they were found."""

    def __init__(
        self, setup: Setup, recording: Recording, swap_iq: bool, centre_hz: float | None
    ) -> None:
        carrier_hz = setup.point.settings.ofdm.carrier_hz
        self.reading = Reading(setup, _as_meant(recording, swap_iq, centre_hz, carrier_hz))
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
        name = Path(recording.name).name
        bar = tqdm(
            total=recording.count, unit="S", unit_scale=True, desc=name, disable=not progress
        )
        with one_thread(), ExitStack() as files, bar:
            receptions, writers = self._settled(bar, jobs), []
            if plot:  # it is drawn last, so that a failure costs no other output
                from ofdmsim.capture.picture import drawing

                writers.append((plot, files.enter_context(drawing(plot, self.reading))))
            for path in outputs:
                writers.append((path, files.enter_context(writer_for(path)(path, self.reading))))
            for reception in receptions:
                for path, add in writers:
                    with writing_to(path):
                        add(reception)
                yield reception.frame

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
            reasons = " or ".join(self.skipped)
            return f"{name}: no frames to decode; all that were found are {reasons}"
        nr = "spacing_khz, the allocation, carrier_prbs, cell_id, dmrs and transform_precoding"
        causes = "wifi.bandwidth_mhz" if setup.is_wifi else f"nr.link, {nr}"
        return (
            f"{name}: no frames found; check the sample rate and the datatype, where the signal "
            f"lies in the band (--centre-hz), and {causes}"
        )

    def _settled(self, bar: "tqdm[Any]", jobs: int) -> Iterator[Reception]:
        """If the first few frames fail, or there are none, another reading may take over."""
        frames, first = self._frames(bar, jobs), []
        for reception in frames:
            first.append(reception)
            if self.passed or self.failed >= PATIENCE * max(1, len(self.reading.setup.users)):
                break
        if self.passed or not (other := _other_reading(self.reading, finds_frames=bool(first))):
            return chain(first, frames)
        frames.close()
        self.reading, self.failed, self.skipped = other, 0, Counter()
        bar.reset()
        return self._frames(bar, jobs)

    def _frames(self, bar: "tqdm[Any]", jobs: int) -> Generator[Reception, None, None]:
        found = self.reading.search(reached=lambda sample: bar.update(max(0, sample - bar.n)))
        for outcome in receive_all(self.reading.setup, found, jobs):
            if isinstance(outcome, Skipped):
                self.skipped[outcome.reason] += 1
                continue
            for reception in outcome:
                if reception.frame.crc_ok or reception.found.is_certain:
                    self.passed += reception.frame.crc_ok
                    self.failed += not reception.frame.crc_ok
                    yield reception
        bar.update(self.reading.recording.count - bar.n)


def _as_meant(
    recording: Recording, swap_iq: bool, centre_hz: float | None, carrier_hz: float | None
) -> Recording:
    """Apply --swap-iq and --centre-hz.

    Within the recorded band, `centre_hz` is the signal's offset from the middle. Beyond it, it is
    the frequency that the radio was tuned to.
    """
    recording = replace(recording, swapped=swap_iq)
    if centre_hz is None:
        return recording
    if abs(centre_hz) < recording.sample_rate_hz / 2:
        return replace(recording, signal_hz=centre_hz)
    if not (carrier_hz and 0 < centre_hz < math.inf):
        raise InputError(
            f"--centre-hz {centre_hz:g}: lies outside the recorded band of "
            f"±{recording.sample_rate_hz / 2:g} Hz; give the signal's offset from its middle, or "
            "the frequency that the radio was tuned to together with ofdm.carrier_hz"
        )
    captures = (replace(capture, frequency_hz=centre_hz) for capture in recording.captures)
    return replace(recording, captures=tuple(captures))


# ---- Other readings


def _other_reading(given: Reading, finds_frames: bool) -> Reading | None:
    """The first other reading under which a frame passes its CRC."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the given reading has said it all
        if finds_frames and (other := _with_other_phase_term(given)):
            return other
        for reading in _other_samples(given):
            passes = _try(reading)
            if passes:
                return reading
            # A wrong phase term lets frames be found, but fails their CRC.
            if passes is not None and (other := _with_other_phase_term(reading)):
                return other
    return None


def _try(reading: Reading) -> bool | None:
    """Whether one of its first few frames passes; None if it has none."""
    setup, outcome = reading.setup, None
    symbols = _WIFI_SYMBOLS if setup.is_wifi else _NR_SYMBOLS
    most = symbols * setup.air.format(0).waveform.symbol_samples
    certain = (f for f in reading.search(most) if isinstance(f, Found) and f.is_certain)
    for found in islice(certain, PATIENCE):
        with suppress(ReceiverError):
            received = attempt(setup, found)
            if isinstance(received, list) and any(one.frame.crc_ok for one in received):
                return True
        outcome = False
    return outcome


def _other_samples(given: Reading) -> Iterator[Reading]:
    recording = given.recording
    flag = "without --swap-iq" if recording.swapped else "with I and Q swapped, as by --swap-iq"
    swapped = Reading(given.setup, replace(recording, swapped=not recording.swapped), flag)
    yield swapped
    if recording.eight_bits:
        change = "with the other sign of its 8-bit samples: ci8 for cu8, or cu8 for ci8"
        yield Reading(given.setup, replace(recording, other_sign=True), change)
    if given.basebands and recording.signal_hz is None:
        yield from _other_places(given)
        for moved in _other_places(swapped):
            yield replace(moved, change=f"{flag}, and {moved.change}")


def _other_places(given: Reading) -> Iterator[Reading]:
    """The signal is taken to be the strongest band of its width."""
    air, waveform = given.setup.air, given.setup.air.format(0).waveform
    spacing_hz = waveform.sample_rate_hz / waveform.subcarriers
    edges_hz = (waveform.band[[0, -1]] - waveform.subcarriers // 2) * spacing_hz
    found_hz = _strongest_band(given.recording, waveform.bandwidth_hz)
    shift_hz = found_hz - float(edges_hz.mean()) - given.basebands[0].centre_hz
    if abs(shift_hz) < spacing_hz:
        return
    nr = given.setup.point.settings.nr
    if isinstance(air, NrAir) and nr and nr.carrier_prbs is None:
        sent = air.slots.shared_channel
        prbs = sent.carrier_prbs - round(2 * shift_hz / spacing_hz / PRB_SUBCARRIERS)
        if sent.carrier_prbs < prbs <= MOST_PRBS:
            wider = replace(sent, carrier_prbs=prbs)
            size = max(air.slots.size, wider.transform_size)
            other = replace(air, slots=replace(air.slots, shared_channel=wider, size=size))
            change = f"in a wider carrier, as by nr.carrier_prbs: {prbs}"
            with suppress(InputError):  # the recording's band does not reach so far
                yield Reading(replace(given.setup, air=other), given.recording, change)
    centre_hz = round(shift_hz + given.basebands[0].centre_hz, -3)
    change = f"off the centre, as by --centre-hz {centre_hz:.0f}"
    yield Reading(given.setup, replace(given.recording, signal_hz=centre_hz), change)


def _with_other_phase_term(reading: Reading) -> Reading | None:
    """NR rotates each symbol by a phase that depends on the carrier (TS 38.211, 5.4)."""
    if not isinstance(air := reading.setup.air, NrAir):
        return None
    stated_hz = reading.recording.captures[0].frequency_hz
    stated_hz = stated_hz and stated_hz + reading.basebands[0].centre_hz
    for carrier_hz in dict.fromkeys((stated_hz, None)):
        if carrier_hz != air.slots.carrier_hz:
            change = "with no phase term, as without ofdm.carrier_hz"
            if carrier_hz:
                change = f"with the phase term of ofdm.carrier_hz: {carrier_hz:.0f}"
            slots = replace(air.slots, carrier_hz=carrier_hz)
            setup = replace(reading.setup, air=replace(air, slots=slots))
            change = ", and ".join(filter(None, (reading.change, change)))
            if _try(other := Reading(setup, reading.recording, change)):
                return other
    return None


def _strongest_band(recording: Recording, width_hz: float) -> float:
    """Its centre in Hz. Summing the log spectrum keeps a tone or a fade from biasing it."""
    starts = np.linspace(0, max(0, recording.count - _BINS), _STRETCHES).astype(int)
    taper = np.hanning(_BINS)
    spectrum = sum(power(np.fft.fft(recording.read(s, _BINS) * taper)).sum(axis=0) for s in starts)
    levels = np.log(np.fft.fftshift(spectrum) + 1e-200)
    width = int(np.clip(round(_BINS * width_hz / recording.sample_rate_hz), 1, _BINS))
    first = int(scipy.signal.convolve(levels, np.ones(width), "valid").argmax())
    return ((first + (width - 1) / 2) / _BINS - 0.5) * recording.sample_rate_hz
