"""Frames of training symbols, pilots and data, with unit energy on each antenna."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray
from ofdmsim.streams import Streams
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import UNUSED, Waveform

_QPSK = Constellation(2)


@dataclass(frozen=True)
class Frames:
    symbols: ComplexArray  # (trial, symbol, tx, subcarrier), 0 off a user's subcarriers
    known: BoolArray  # (trial, symbol, tx, subcarrier): training and pilots
    owner: IntArray  # (trial, subcarrier): a user, or UNUSED


def transmit(waveform: Waveform, streams: Streams) -> Frames:
    trials = len(streams.trials)
    shape = (waveform.symbols, waveform.tx, waveform.subcarriers)
    # Every cell draws both a datum and a pilot, so that moving the pilots changes nothing else.
    data = streams.draw("data", lambda g: g.integers(256, size=shape, dtype=np.uint8))
    pilots = streams.draw("pilots", lambda g: g.integers(4, size=shape, dtype=np.uint8))
    assigned = streams.draw("assignment", waveform.assign)

    symbols = np.zeros((trials, *shape), complex)
    known = np.zeros((trials, *shape), bool)
    owner = np.full((trials, waveform.subcarriers), UNUSED)
    training = waveform.training_symbols
    for trial, user in np.ndindex(trials, waveform.users):
        own = assigned[trial, user]
        comb = own[list(waveform.pilot_positions)]
        antennas = slice(user * waveform.user_tx, (user + 1) * waveform.user_tx)
        sent, drawn = symbols[trial, :, antennas], pilots[trial, :, antennas]
        labels = data[trial, :, antennas][..., own] >> (8 - waveform.constellation.bits)
        sent[..., own] = waveform.constellation.points[labels]
        if waveform.pilot_sequence == "random":
            sent[:training, :, own] = _QPSK.points[drawn[:training, :, own]]
            sent[training:, :, comb] = _QPSK.points[drawn[training:, :, comb]]
        else:
            # Without a common scrambling, a training symbol would be one impulse in time.
            scrambling = _QPSK.points[drawn[:training, :1, own]]
            sent[:training, :, own] = scrambling * _phase_shifts(waveform.user_tx, len(own))
            sent[training:, :, comb] = _phase_shifts(waveform.user_tx, len(comb))
        mask = known[trial, :, antennas]
        mask[:training, :, own] = mask[training:, :, comb] = True
        owner[trial, own] = user
    return Frames(symbols, known, owner)


def _phase_shifts(antennas: int, pilots: int) -> ComplexArray:
    """exp(-j 2 pi p t / tx): each antenna's channel appears at its own range of delays."""
    turns = np.outer(np.arange(antennas), np.arange(pilots)) / antennas
    return np.asarray(np.exp(-2j * np.pi * turns))
