"""Detection, and decoding if there is a code, on a channel that an estimator has finished."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, chunks
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.inference.decoding import Exchange, with_ratios
from ofdmsim.receivers.whitening import Whitened, is_white
from ofdmsim.records import Estimate, Observation

_SYMBOLS_AT_ONCE = 64
_PASSES_WITH_IMPULSES = 3


class Decoders(Protocol):
    """LLRs pass to and from them as (symbol, tx, subcarrier, bit)."""

    priors: RealArray

    def decode(self, ratios: RealArray) -> bool:
        """Returns whether another round is worth taking."""


def detect_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    symbols = observation.symbols.astype(np.complex64)
    trials, count = symbols.shape[:2]
    if not is_white(observation, estimate):
        for trial in range(trials):
            one, own = observation[trial : trial + 1], estimate.for_detection(trial)
            for part in _parts(one):
                whitened, found = Whitened(one, own, part), None
                for _ in range(_PASSES_WITH_IMPULSES if whitened.has_impulses else 1):
                    found = detector.detect(whitened.snapshot(found))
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
        exchange = Exchange(one := observation[trial : trial + 1])
        symbols = take_turns(detector, exchange, one, estimate.for_detection(trial))
        blocks.append((symbols, exchange.payload, exchange.crc_ok))
    symbols, payload, crc_ok = map(np.array, zip(*blocks, strict=True))
    return replace(estimate, symbols=symbols, payload=payload, crc_ok=crc_ok)


def take_turns(
    detector: Detector, decoders: Decoders, one: Observation, estimate: Estimate
) -> ComplexArray:
    """On one trial, until the decoders stop. Gives the last decisions (symbol, tx, subcarrier)."""
    constellation, parts = one.model.waveform.constellation, _parts(one)
    prepared = [Whitened(one, estimate, part) for part in parts]
    symbols, ratios = one.symbols[0].astype(np.complex64), np.zeros_like(decoders.priors)
    earlier: list[Decisions | None] = [None] * len(parts)
    going = True
    while going:
        for index, part in enumerate(parts):
            snapshot = prepared[index].snapshot(earlier[index])
            snapshot = replace(snapshot, earlier=earlier[index], priors=decoders.priors[part])
            earlier[index] = found = with_ratios(detector.detect(snapshot), constellation)
            symbols[part], ratios[part] = found.symbols, found.ratios
        going = decoders.decode(ratios)
    return np.asarray(symbols)


def _parts(one: Observation) -> list[IntArray]:
    """The symbols that carry data, a few at a time."""
    carrying = np.flatnonzero(one.data[0].any(axis=(1, 2)))
    return np.split(carrying, range(_SYMBOLS_AT_ONCE, len(carrying), _SYMBOLS_AT_ONCE))
