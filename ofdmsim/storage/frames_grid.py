"""The grid of a frames file: who owns each subcarrier, and where the pilots lie."""

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, IntArray
from ofdmsim.errors import InputError
from ofdmsim.storage.frames_arrays import FramesArrays
from ofdmsim.waveform.grid import UNUSED, Waveform
from ofdmsim.waveform.transmitter import Frames

ROUNDING = 1e-3  # how far a stored symbol may lie from the one that is meant


def read_grid(file: FramesArrays, waveform: Waveform, trials: range) -> Frames:
    symbols = file.read("symbols", trials)
    owner = _owners(file, waveform, symbols)
    known = (file.read("known", trials) > 0) & waveform.occupied(owner)[:, None]
    known = np.broadcast_to(known, symbols.shape)
    if waveform.pattern and waveform.pattern.symbols is not None:
        return _of_standard(file, waveform, Frames(symbols, known, owner))
    return Frames(symbols, known, owner)


def common_mask(file: FramesArrays) -> BoolArray:
    """The resource elements known to every user in every trial: (symbol, stream, position)."""
    waveform = file.source.waveform
    always, ever = np.ones_like(waveform.known), np.zeros_like(waveform.known)
    for trial in range(file.trials):
        frames = read_grid(file, waveform, range(trial, trial + 1))
        for user in range(waveform.users):
            own = frames.known[0][_user_elements(user, frames.owner[0], waveform)]
            always &= own
            ever |= own
    if file.source.chain and (always != ever).any():
        raise InputError(
            f"{file.path}: 'known' differs between users or trials, but with a code every block "
            "needs the same data resource elements"
        )
    return always


def _user_elements(user: int, owner: IntArray, waveform: Waveform) -> tuple[slice, slice, Array]:
    """The index of a user's (symbol, stream, position) in one trial's (symbol, tx, subcarrier)."""
    antennas = slice(user * waveform.user_tx, (user + 1) * waveform.user_tx)
    return slice(None), antennas, np.flatnonzero(owner == user)


def _owners(file: FramesArrays, waveform: Waveform, symbols: ComplexArray) -> IntArray:
    """A random assignment is read off the symbols; any other is the scenario's."""
    if not waveform.assignment_varies:
        owner = np.full((len(symbols), waveform.subcarriers), UNUSED)
        owner[:, waveform.assign(np.random.default_rng(0))] = np.arange(waveform.users)[:, None]
        return owner
    sends = np.asarray(symbols.any(axis=1))
    owner = np.where(sends.any(axis=1), waveform.user_of_tx[sends.argmax(axis=1)], UNUSED)
    owned = (owner[..., None] == np.arange(waveform.users)).sum(axis=1)
    if (owned != waveform.user_subcarriers).any():
        raise InputError(
            f"{file.path}: 'symbols' does not give each user {waveform.user_subcarriers} "
            "subcarriers; a random assignment is read off the nonzero symbols, so it needs "
            "training or the data"
        )
    return owner


def _of_standard(file: FramesArrays, waveform: Waveform, given: Frames) -> Frames:
    """The standard's own pilots. The file may leave any of them out, but not contradict them."""
    assert waveform.pattern and waveform.pattern.symbols is not None
    elements, shape = _user_elements(0, given.owner[0], waveform), given.symbols.shape
    known, pilots = np.zeros(shape[1:], bool), np.zeros(shape[1:], complex)
    known[elements], pilots[elements] = waveform.known, waveform.pattern.symbols[0]
    faults = {
        "'known' marks a data resource element": given.known & ~known,
        "'symbols' has another pilot": (
            known & (given.symbols != 0) & (abs(given.symbols - pilots) > ROUNDING)
        ),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            _, symbol, tx, subcarrier = np.argwhere(wrong)[0]
            raise InputError(
                f"{file.path}: against the scenario's standard, {fault} at symbol {symbol}, tx "
                f"{tx}, subcarrier {subcarrier - shape[-1] // 2}; set its allocation, reference "
                "signals, identities and slot to the file's"
            )
    symbols = np.where(known, pilots, given.symbols)
    return Frames(symbols, np.broadcast_to(known, shape), given.owner)
