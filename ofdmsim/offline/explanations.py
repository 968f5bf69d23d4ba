"""When nothing decodes, try the usual mistakes: swapped I and Q, sign, centre and phase term."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy

from ofdmsim.arrays import power
from ofdmsim.errors import InputError
from ofdmsim.offline.reading import Reading
from ofdmsim.offline.reception import attempt
from ofdmsim.recordings.recording import Recording
from ofdmsim.standards.air import Found
from ofdmsim.standards.nr.air import NrAir
from ofdmsim.standards.nr.dmrs import MOST_PRBS, PRB_SUBCARRIERS

PATIENCE = 3  # frames that fail before another reading is tried
_WIFI_SYMBOLS, _NR_SYMBOLS = 200_000, 2_000  # how far each other reading is searched
_BINS, _STRETCHES = 2048, 256


def explain(given: Reading, finds_frames: bool) -> Reading | None:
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


def _with_other_phase_term(reading: Reading) -> Reading | None:
    return next(filter(_try, _other_phase_terms(reading)), None)


def _try(reading: Reading) -> bool | None:
    """Whether one of its first few frames passes; None if it has none."""
    setup, outcome = reading.setup, None
    symbols = _WIFI_SYMBOLS if setup.is_wifi else _NR_SYMBOLS
    most = symbols * setup.air.format(0).waveform.symbol_samples
    certain = (f for f, _ in reading.search(most) if isinstance(f, Found) and f.is_certain)
    for found in islice(certain, PATIENCE):
        received = attempt(setup, found)
        if isinstance(received, list) and any(one.crc_ok for one in received):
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


def _other_phase_terms(reading: Reading) -> Iterator[Reading]:
    """NR rotates each symbol by a phase that depends on the carrier (TS 38.211, 5.4)."""
    if not isinstance(air := reading.setup.air, NrAir):
        return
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
            yield Reading(setup, reading.recording, change)


def _strongest_band(recording: Recording, width_hz: float) -> float:
    """Its centre in Hz. Summing the log spectrum keeps a tone or a fade from biasing it."""
    starts = np.linspace(0, max(0, recording.count - _BINS), _STRETCHES).astype(int)
    taper = np.hanning(_BINS)
    spectrum = sum(power(np.fft.fft(recording.read(s, _BINS) * taper)).sum(axis=0) for s in starts)
    levels = np.log(np.fft.fftshift(spectrum) + 1e-200)
    width = int(np.clip(round(_BINS * width_hz / recording.sample_rate_hz), 1, _BINS))
    first = int(scipy.signal.convolve(levels, np.ones(width), "valid").argmax())
    return ((first + (width - 1) / 2) / _BINS - 0.5) * recording.sample_rate_hz
