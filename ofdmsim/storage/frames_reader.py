"""From a frames file to an observation, and to as much of the truth as the file holds."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray, power
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.errors import InputError
from ofdmsim.filtering.bases import polynomials
from ofdmsim.records import Observation, Truth
from ofdmsim.storage.frames_file import COMPLEX
from ofdmsim.storage.hdf5 import reading
from ofdmsim.waveform.grid import UNUSED
from ofdmsim.waveform.ofdm import delay_signatures
from ofdmsim.waveform.transmitter import Frames

_ROUNDING = 1e-3  # how far a stored data symbol may lie from its constellation point


def read_frames(path: Path, model: Model, trials: range) -> tuple[Observation, Truth]:
    """Some trials of an inspected file. The observation holds only the known symbols."""
    with reading(path) as file:

        def read(name: str, rows: range = trials) -> Array:
            whole = name == "known" and file[name].ndim == 3
            values = file[name][() if whole else slice(rows.start, rows.stop)]
            values = values["real"] + 1j * values["imag"] if values.dtype.names else values
            if not np.isfinite(values).all():
                place = np.argwhere(~np.isfinite(values))[0]
                place[0] += 0 if whole else rows.start
                raise InputError(
                    f"{path}: '{name}' holds NaN or infinity, first at {place.tolist()}"
                )
            return np.asarray(values, complex if name in COMPLEX else float)

        symbols, mask = read("symbols"), read("known")
        if not np.isin(mask, (0, 1)).all():
            raise InputError(f"{path}: 'known' must hold only 0 and 1")
        known = np.broadcast_to(mask > 0, symbols.shape)
        owner = _owners(model, symbols)
        known = known & model.waveform.occupied(owner)[:, None]
        observation = Observation.of(read("received"), Frames(symbols, known, owner), model)
        _check_mask(path, observation)
        cfo, delays = (read(name) if name in file else None for name in ("cfo", "delays"))
        if cfo is None and model.oscillator.sharing == "none":
            cfo = np.zeros((*observation.received.shape[:3], model.waveform.tx))
        channel = live = None
        placed = delays is not None or not model.delays_drift
        if "gains" in file and cfo is not None and placed:  # or their phase or delay is unknown
            fits = [_fit(model, read("gains", range(t, t + 1))[0]) for t in trials]
            channel = _true_channel(model, fits, cfo, delays)
            live = (
                channel.coefficients[..., 0] != 0 if isinstance(model.fading, BirthDeath) else None
            )
    return observation, Truth(_labels(path, observation, symbols), channel, cfo, live, delays)


def _owners(model: Model, symbols: ComplexArray) -> IntArray:
    """A random assignment is read off the symbols; any other is the scenario's."""
    waveform = model.waveform
    if waveform.assignment_varies:
        sends = np.asarray(symbols.any(axis=1))
        return np.where(sends.any(axis=1), waveform.user_of_tx[sends.argmax(axis=1)], UNUSED)
    owner = np.full((len(symbols), waveform.subcarriers), UNUSED)
    owner[:, waveform.assign(np.random.default_rng(0))] = np.arange(waveform.users)[:, None]
    return owner


def _check_mask(path: Path, observation: Observation) -> None:
    """Receivers were checked against the scenario's frame, so the file must offer as much."""
    waveform = observation.model.waveform
    training, pilots = waveform.training_symbols, len(waveform.pilot_positions)
    owned = (observation.owner[..., None] == np.arange(waveform.users)).sum(axis=1)
    if (owned != waveform.user_subcarriers).any():
        raise InputError(
            f"{path}: 'symbols' does not give each user {waveform.user_subcarriers} subcarriers; "
            "a random assignment is read off the nonzero symbols, so it needs training or the data"
        )
    by_user = observation.known.reshape(
        *observation.known.shape[:2], waveform.users, waveform.user_tx, -1
    )
    counts = by_user.all(axis=3).sum(axis=-1).min(axis=(0, 2))
    needed = np.where(np.arange(waveform.symbols) < training, waveform.user_subcarriers, pilots)
    if len(short := np.flatnonzero(counts < needed)):
        raise InputError(
            f"{path}: 'known' marks {counts[short[0]]} subcarriers of symbol {short[0]} on all of "
            f"a user's antennas, but the scenario's frame has {needed[short[0]]}; set its "
            "training_symbols and pilots to match"
        )


def _labels(path: Path, observation: Observation, symbols: ComplexArray) -> IntArray | None:
    """The bits of the data, unless the file leaves the data at zero."""
    constellation, data = observation.model.waveform.constellation, symbols[observation.data]
    if len(data) and not data.any():
        return None
    if (abs(data - constellation.nearest(data)) > _ROUNDING).any():
        raise InputError(
            f"{path}: the data in 'symbols' are not unit-energy points of ofdm.modulation; "
            "correct one or the other, or set unknown data to 0"
        )
    return constellation.labels(symbols)


def _fit(model: Model, gains: ComplexArray) -> ComplexArray:
    """Polynomial coefficients that keep all of one trial's gains, to single precision or better."""
    size, terms = model.waveform.subcarriers, fading_terms(model.fading, model.waveform)
    while True:
        coefficients = gains @ polynomials(terms, size).T / size
        missed = 1 - size * power(coefficients).sum() / max(power(gains).sum(), 1e-300)
        if terms == size or missed < 1e-12 or not gains.any():
            return np.asarray(coefficients)
        terms = min(size, 2 * terms)


def _true_channel(
    model: Model, fits: Sequence[ComplexArray], cfo: RealArray, delays: RealArray | None
) -> Channel:
    size, terms = model.waveform.subcarriers, max(fit.shape[-1] for fit in fits)
    coefficients = np.zeros((*cfo.shape, model.profile.paths, terms), complex)
    for trial, fit in enumerate(fits):
        coefficients[trial, ..., : fit.shape[-1]] = fit
    coefficients *= np.exp(1j * model.oscillator.start_phases(cfo, model.waveform))[..., None, None]
    signatures = model.signatures if delays is None else delay_signatures(delays, size)
    return Channel(coefficients, polynomials(terms, size), cfo, signatures)
