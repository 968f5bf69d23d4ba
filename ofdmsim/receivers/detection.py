"""Detection, and decoding if there is a code, on a final channel estimate."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import IntArray, RealArray, chunks
from ofdmsim.detectors.interface import Detector, Snapshot
from ofdmsim.inference.decoders import Decoders
from ofdmsim.inference.rounds import take_rounds
from ofdmsim.receivers.finished_channel import FinishedSegment, is_white
from ofdmsim.records import Estimate, Observation

_SYMBOLS_AT_ONCE = 64
_PASSES_WITH_IMPULSES = 3


def detect_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    symbols = observation.symbols.astype(np.complex64)
    trials, count = symbols.shape[:2]
    if not is_white(observation, estimate) or observation.model.waveform.spreading:
        for trial in range(trials):
            one, own = observation[trial : trial + 1], estimate.for_detection(trial)
            for part in _parts(one):
                segment, found = FinishedSegment(one, own, part), None
                for _ in range(_PASSES_WITH_IMPULSES if segment.has_impulses else 1):
                    found = detector.detect(segment.snapshot(found))
                    symbols[trial, part] = found.symbols
        return replace(estimate, symbols=symbols)
    noise = np.full((trials, count), observation.model.noise_variance + estimate.error_variance)
    for chunk in chunks(count, 4 * estimate.channel.response_bytes):
        if observation.data[:, chunk].any():
            response = estimate.channel[:, chunk].response()
            decisions = detector.detect(Snapshot.of(observation, chunk, response, noise[:, chunk]))
            symbols[:, chunk] = decisions.symbols.reshape(trials, -1, *symbols.shape[2:])
    return replace(estimate, symbols=symbols)


def decode_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    """Each trial takes its own number of rounds."""
    blocks = []
    for trial in range(len(observation.received)):
        decoders = Decoders.of(one := observation[trial : trial + 1])
        llrs = decode_trial(detector, decoders, one, estimate.for_detection(trial))
        blocks.append((one.decided(llrs)[0], decoders.payloads, decoders.crc_ok))
    symbols, payload, crc_ok = map(np.array, zip(*blocks, strict=True))
    return replace(estimate, symbols=symbols, payload=payload, crc_ok=crc_ok)


def decode_trial(
    detector: Detector, decoders: Decoders, one: Observation, estimate: Estimate
) -> RealArray:
    """Decode in place, and return the detector's LLRs before any feedback, which `ber` counts."""
    segments = [FinishedSegment(one, estimate, part) for part in _parts(one)]
    return np.asarray(take_rounds(segments, detector, decoders).first_llrs)


def _parts(one: Observation) -> list[IntArray]:
    """The symbols that carry data, a few at a time unless they are spread together."""
    carrying = np.flatnonzero(one.data[0].any(axis=(1, 2)))
    if one.model.waveform.spreads_across_symbols:
        return [carrying]
    return np.split(carrying, range(_SYMBOLS_AT_ONCE, len(carrying), _SYMBOLS_AT_ONCE))
