"""From a frames file to an observation, and to as much of the truth as the file holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, chunks, power
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.response import Channel
from ofdmsim.channel.source import Source
from ofdmsim.errors import InputError
from ofdmsim.filtering.bases import polynomials
from ofdmsim.records import Observation, Truth
from ofdmsim.scenario.memory import terms_of
from ofdmsim.storage.frames_arrays import FramesArrays
from ofdmsim.storage.frames_file import gain_bytes
from ofdmsim.storage.frames_grid import ROUNDING, read_grid
from ofdmsim.waveform.ofdm import delay_signatures


def read_views(files: Sequence[FramesArrays], trials: range) -> list[tuple[Observation, Truth]]:
    """Some trials of a file, as each source sees them."""
    received, intrusion = files[0].read("received", trials), files[0].read_intrusion(trials)
    views = (_read_view(file, received, trials) for file in files)
    return [(observation, replace(truth, intrusion=intrusion)) for observation, truth in views]


def _read_view(
    file: FramesArrays, received: ComplexArray, trials: range
) -> tuple[Observation, Truth]:
    """The observation holds only the known symbols."""
    source = file.source
    frames = read_grid(file, source.waveform, trials)
    observation = Observation.of(received, frames, source.prior)
    if "payload" in file:
        file.check("payload")
    cfo, delays, payload = (
        file.read(name, trials) if name in file else None for name in ("cfo", "delays", "payload")
    )
    if cfo is None and source.oscillator.sharing == "none":
        cfo = np.zeros((*observation.received.shape[:3], source.waveform.tx))
    channel = live = None
    knows_delays = delays is not None or not source.delays_drift
    if "gains" in file and cfo is not None and knows_delays:  # gains alone do not make a channel
        channel = _true_channel(source, _read_gains(file, source, trials), cfo, delays)
        if isinstance(source.multipath.fading, BirthDeath):
            live = channel.coefficients[..., 0] != 0
    labels = _labels(file, observation, frames.symbols)
    if labels is None and payload is not None:
        labels = observation.encoded(payload)
    return observation, Truth(labels, channel, cfo, live, delays, payload)


def _labels(file: FramesArrays, observation: Observation, symbols: ComplexArray) -> IntArray | None:
    """The bits of the data, unless the file leaves the data at zero."""
    constellation, data = observation.model.waveform.constellation, symbols[observation.data]
    if len(data) and not data.any():
        return None
    if (abs(data - constellation.nearest(data)) > ROUNDING).any():
        raise InputError(
            f"{file.path}: the data in 'symbols' are not unit-energy points of ofdm.modulation; "
            "correct one or the other, or set unknown data to 0"
        )
    return constellation.labels(symbols)


def _read_gains(file: FramesArrays, source: Source, trials: range) -> ComplexArray:
    """The gains as polynomial coefficients, read a few symbols at a time to bound the memory."""
    fits = [
        _fit(source, file.read("gains", range(trial, trial + 1), part)[0])
        for trial in trials
        for part in chunks(source.waveform.symbols, gain_bytes(source))
    ]
    terms = max(fit.shape[-1] for fit in fits)
    padded = [np.pad(fit, [(0, 0)] * 4 + [(0, terms - fit.shape[-1])]) for fit in fits]
    return np.concatenate(padded).reshape(len(trials), -1, *padded[0].shape[1:])


def _fit(source: Source, gains: ComplexArray) -> ComplexArray:
    """Polynomial coefficients that keep all of the gains, to single precision or better."""
    size = source.waveform.subcarriers
    terms, energy = terms_of(source), power(gains).sum()
    while True:
        coefficients = gains @ polynomials(terms, size).T / size
        if terms == size or energy - size * power(coefficients).sum() <= 1e-12 * energy:
            return np.asarray(coefficients)
        terms = min(size, 2 * terms)


def _true_channel(
    source: Source, coefficients: ComplexArray, cfo: RealArray, delays: RealArray | None
) -> Channel:
    size, signatures = source.waveform.subcarriers, source.signatures
    rotation = np.exp(1j * source.oscillator.start_phases(cfo, source.waveform))
    coefficients *= rotation[..., None, None]
    if delays is not None:
        first = delays[:, :, :1, :1]
        distinct = delay_signatures(first if (delays == first).all() else delays, size)
        signatures = np.broadcast_to(distinct, (*delays.shape, size))
    return Channel(coefficients, polynomials(coefficients.shape[-1], size), cfo, signatures)
