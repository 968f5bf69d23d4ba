"""The resource grid: which user owns each subcarrier, and which symbols are known."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import BoolArray, IntArray
from ofdmsim.waveform.constellation import Constellation

Assignment = Literal["random", "interleaved", "contiguous"]
PilotSequence = Literal["random", "orthogonal"]
UNUSED = -1


@dataclass(frozen=True)
class Waveform:
    subcarriers: int
    cyclic_prefix: int
    sample_rate_hz: float
    constellation: Constellation
    symbols: int
    training_symbols: int
    pilot_positions: tuple[int, ...]  # counted along a user's own subcarriers
    pilot_sequence: PilotSequence
    users: int
    user_tx: int
    user_subcarriers: int
    assignment: Assignment

    @property
    def tx(self) -> int:
        """All users' antennas; user u has those from u * user_tx on."""
        return self.users * self.user_tx

    @property
    def symbol_samples(self) -> int:
        return self.subcarriers + self.cyclic_prefix

    @property
    def data_subcarriers(self) -> int:
        """Of one user, after the training; 0 when the frame carries no data."""
        if self.training_symbols == self.symbols:
            return 0
        return self.user_subcarriers - len(self.pilot_positions)

    @property
    def assignment_varies(self) -> bool:
        """Whether a user's subcarriers differ from trial to trial."""
        return self.assignment == "random" and self.user_subcarriers < self.subcarriers

    @property
    def user_of_tx(self) -> IntArray:
        return np.arange(self.tx) // self.user_tx

    def assign(self, generator: Generator) -> IntArray:
        """Each user's subcarriers in one trial, ascending: (user, position)."""
        used = self.users * self.user_subcarriers
        if self.assignment == "random":
            chosen = generator.permutation(self.subcarriers)[:used]
            return np.sort(chosen.reshape(self.users, -1))
        if self.assignment == "interleaved":
            combs = np.arange(self.user_subcarriers) * self.subcarriers // self.user_subcarriers
            stride = self.subcarriers // used
            return combs + stride * np.arange(self.users)[:, None]
        return (self.subcarriers - used) // 2 + np.arange(used).reshape(self.users, -1)

    def occupied(self, owner: IntArray) -> BoolArray:
        """Where each antenna sends, from (..., subcarrier) owners: (..., tx, subcarrier)."""
        return np.asarray(owner[..., None, :] == self.user_of_tx[:, None])
