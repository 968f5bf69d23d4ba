"""From a frames file to an observation, and to as much of the truth as the file holds."""

import numpy as np

from ofdmsim.arrays import BitArray, ComplexArray, IntArray, RealArray, chunks, power
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.errors import InputError
from ofdmsim.filtering.bases import polynomials
from ofdmsim.records import Observation, Truth
from ofdmsim.storage.frames_arrays import FramesArrays
from ofdmsim.storage.frames_file import gain_bytes
from ofdmsim.storage.frames_grid import ROUNDING, cells_of, read_grid
from ofdmsim.waveform.ofdm import delay_signatures


def read_frames(file: FramesArrays, model: Model, trials: range) -> tuple[Observation, Truth]:
    """Some trials of a file. The observation holds only the known symbols."""
    frames = read_grid(file, model.waveform, trials)
    observation = Observation.of(file.read("received", trials), frames, model)
    if "payload" in file:
        file.check("payload")
    cfo, delays, payload = (
        file.read(name, trials) if name in file else None for name in ("cfo", "delays", "payload")
    )
    if cfo is None and model.oscillator.sharing == "none":
        cfo = np.zeros((*observation.received.shape[:3], model.waveform.tx))
    channel = live = None
    placed = delays is not None or not model.delays_drift
    if "gains" in file and cfo is not None and placed:  # or their phase or delay is unknown
        channel = _true_channel(model, _read_gains(file, model, trials), cfo, delays)
        live = channel.coefficients[..., 0] != 0 if isinstance(model.fading, BirthDeath) else None
    labels = _labels(file, observation, frames.symbols)
    if labels is None and payload is not None:
        labels = encoded_labels(observation, payload)
    return observation, Truth(labels, channel, cfo, live, delays, payload)


def encoded_labels(observation: Observation, payload: BitArray) -> IntArray:
    """The labels that the payload's first transmission has in the data cells."""
    chain, waveform = observation.model.chain, observation.model.waveform
    assert chain is not None
    constellation, labels = waveform.constellation, np.zeros(observation.known.shape, np.uint8)
    for trial, user in np.ndindex(payload.shape[:2]):
        own = np.zeros(waveform.known.shape, np.uint8)
        coded = chain.encode(payload[trial, user]).reshape(-1, constellation.bits)
        own.swapaxes(1, 2)[~waveform.known.swapaxes(1, 2)] = constellation.pack(coded)
        labels[trial][cells_of(user, observation.owner[trial], waveform)] = own
    return labels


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


def _read_gains(file: FramesArrays, model: Model, trials: range) -> ComplexArray:
    """As polynomial coefficients. The samples are many, so a few symbols are read at a time."""
    fits = [
        _fit(model, file.read("gains", range(trial, trial + 1), part)[0])
        for trial in trials
        for part in chunks(model.waveform.symbols, gain_bytes(model))
    ]
    terms = max(fit.shape[-1] for fit in fits)
    padded = [np.pad(fit, [(0, 0)] * 4 + [(0, terms - fit.shape[-1])]) for fit in fits]
    return np.concatenate(padded).reshape(len(trials), -1, *padded[0].shape[1:])


def _fit(model: Model, gains: ComplexArray) -> ComplexArray:
    """Polynomial coefficients that keep all of the gains, to single precision or better."""
    size = model.waveform.subcarriers
    terms, whole = fading_terms(model.fading, model.waveform, model.tolerance), power(gains).sum()
    while True:
        coefficients = gains @ polynomials(terms, size).T / size
        if terms == size or whole - size * power(coefficients).sum() <= 1e-12 * whole:
            return np.asarray(coefficients)
        terms = min(size, 2 * terms)


def _true_channel(
    model: Model, coefficients: ComplexArray, cfo: RealArray, delays: RealArray | None
) -> Channel:
    size, signatures = model.waveform.subcarriers, model.signatures
    coefficients *= np.exp(1j * model.oscillator.start_phases(cfo, model.waveform))[..., None, None]
    if delays is not None:
        first = delays[:, :, :1, :1]
        distinct = delay_signatures(first if (delays == first).all() else delays, size)
        signatures = np.broadcast_to(distinct, (*delays.shape, size))
    return Channel(coefficients, polynomials(coefficients.shape[-1], size), cfo, signatures)
