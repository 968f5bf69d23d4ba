"""Detection, and decoding if there is a code, on a channel that an estimator has finished."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import RealArray, chunks
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.inference.decoding import Exchange, with_ratios
from ofdmsim.records import Estimate, Observation

_SYMBOLS_AT_ONCE = 64


def detect_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    symbols = observation.symbols.astype(np.complex64)
    trials, count = symbols.shape[:2]
    noise = _noise(observation, estimate)
    for part in chunks(count, 4 * estimate.channel.response_bytes):
        if observation.data[:, part].any():
            response = estimate.channel[:, part].response()
            decisions = detector.detect(Snapshot.of(observation, part, response, noise[:, part]))
            symbols[:, part] = decisions.symbols.reshape(trials, -1, *symbols.shape[2:])
    return replace(estimate, symbols=symbols)


def decode_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    """Each trial takes its own number of rounds."""
    symbols, noise = observation.symbols.astype(np.complex64), _noise(observation, estimate)
    constellation, blocks = observation.model.waveform.constellation, []
    for trial in range(len(symbols)):
        one, channel = observation[trial : trial + 1], estimate.channel[trial : trial + 1]
        exchange, carrying = Exchange(one), np.flatnonzero(one.data[0].any(axis=(1, 2)))
        parts = np.split(carrying, range(_SYMBOLS_AT_ONCE, len(carrying), _SYMBOLS_AT_ONCE))
        responses = [channel[:, part].response() for part in parts]
        ratios = np.zeros_like(exchange.priors)
        earlier: list[Decisions | None] = [None] * len(parts)
        going = True
        while going:
            for index, part in enumerate(parts):
                snapshot = Snapshot.of(one, part, responses[index], noise[trial, part])
                snapshot = replace(snapshot, earlier=earlier[index], priors=exchange.priors[part])
                earlier[index] = found = with_ratios(detector.detect(snapshot), constellation)
                symbols[trial, part], ratios[part] = found.symbols, found.ratios
            going = exchange.decode(ratios)
        blocks.append((exchange.payload, exchange.crc_ok))
    payload, crc_ok = map(np.array, zip(*blocks, strict=True))
    return replace(estimate, symbols=symbols, payload=payload, crc_ok=crc_ok)


def _noise(observation: Observation, estimate: Estimate) -> RealArray:
    frames = observation.received.shape[:2]
    return np.full(frames, observation.model.noise_variance + estimate.error_variance)
