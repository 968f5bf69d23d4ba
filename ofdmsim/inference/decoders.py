"""The decoders of one trial, behind the one grid of LLRs that a detector reads and fills."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BitArray, BoolArray, IntArray, RealArray
from ofdmsim.coding.interface import CERTAIN, Decoded, Decoder
from ofdmsim.records import Observation

_PROGRESS, _LEAST_PROGRESS = 0.02, 0.002  # by which the variance must fall: a share, and an amount
LOG=[]
_PATIENCE = 3  # rounds without progress
_HOPELESS, _LITTLE_PATIENCE = 0.9, 1  # a variance, and the rounds without progress above it


@dataclass(frozen=True)
class Codeword:
    """Where one user's coded bits lie in the flattened grid."""

    decoder: Decoder
    places: IntArray  # (coded bit,)
    signs: RealArray | None = None  # (coded bit,): -1 where the grid holds the bit inverted


class Decoders:
    """`llrs` and `priors` are (symbol, tx, subcarrier, bit). They change in place."""

    def __init__(self, codewords: Sequence[Codeword], priors: RealArray, rounds: int) -> None:
        """The last of the `rounds` is that of `finish`."""
        self._codewords, self.priors, self.llrs = codewords, priors, np.zeros_like(priors)
        self.rounds_left = rounds - 1
        self._blocks: list[Decoded | None] = [None] * len(codewords)
        self._variance, self._stalled, self._own = 1.0, 0, 1.0

    @classmethod
    def of(cls, one: Observation) -> "Decoders":
        waveform, data = one.model.waveform, one.data[0]
        bits = waveform.constellation.bits
        codewords = [
            Codeword(decoder, coded_places(data & (waveform.user_of_tx == user)[:, None], bits))
            for user, decoder in enumerate(one.decoders[0])
        ]
        return cls(codewords, np.zeros((*data.shape, bits), np.float32), one.decoder_rounds)

    @property
    def payloads(self) -> list[BitArray]:
        return [block.payload for block in self._blocks if block]

    @property
    def crc_ok(self) -> BoolArray:
        return np.array([bool(block and block.crc_ok) for block in self._blocks])

    def confirm(self) -> bool:
        """Whether all blocks have passed. If so, the priors then hold the bits that were sent."""
        if not self.crc_ok.all():
            return False
        self._decode(
            [user for user, b in enumerate(self._blocks) if b and b.extrinsic is None], True
        )
        return all(abs(self.priors.take(own.places)).min() >= CERTAIN for own in self._codewords)

    def take_turn(self, changing: bool) -> bool:
        """A few iterations, which renew the priors. Gives whether decoding has come to its end.

        That is when all blocks pass, or when the variance of the soft bits has stopped falling.
        While the channel estimate is `changing`, a turn without progress does not count.
        """
        self.rounds_left -= 1
        self._decode(self._pending, feedback=True)
        if self.crc_ok.all():
            return True
        extrinsics = [b.extrinsic for b in self._blocks if b and b.extrinsic is not None]
        variance = 1 - float(np.mean([np.mean(np.tanh(own / 2) ** 2) for own in extrinsics]))
        own = 1 - float(np.mean([np.mean(np.tanh(self.llrs.take(self._codewords[u].places) / 2) ** 2) for u in self._pending]))
        LOG.append((own, variance, changing))
        if self._variance - variance > max(_PROGRESS * variance, _LEAST_PROGRESS) or self._own-own>0.005:
            self._variance, self._stalled, self._own = min(variance,self._variance), 0, min(own,self._own)
        else:
            self._stalled = 0 if changing else self._stalled + 1
        return self._stalled >= (_LITTLE_PATIENCE if variance > _HOPELESS else _PATIENCE)

    def start_again(self) -> None:
        self.priors *= abs(self.priors) >= CERTAIN
        self._variance, self._stalled, self._own = 1.0, 0, 1.0
        self._codewords[0].decoder._rounds.clear()

    def finish(self) -> None:
        """The decoders' full effort, on the blocks that have not passed."""
        self._decode(self._pending, feedback=False)

    @property
    def _pending(self) -> list[int]:
        return [user for user, passed in enumerate(self.crc_ok) if not passed]

    def _decode(self, users: list[int], feedback: bool) -> None:
        for user in users:
            codeword = self._codewords[user]
            signs = np.float32(1) if codeword.signs is None else codeword.signs
            llrs = signs * self.llrs.take(codeword.places)
            block = self._blocks[user] = codeword.decoder.decode(llrs, feedback=feedback)
            if block.extrinsic is not None:
                self.priors.ravel()[codeword.places] = signs * block.extrinsic


def coded_places(data: BoolArray, bits: int) -> IntArray:
    """The flat places of the bits of `data` (symbol, tx, subcarrier), in a chain's order."""
    elements = np.arange(data.size).reshape(data.shape).swapaxes(1, 2)[data.swapaxes(1, 2)]
    return np.add.outer(bits * elements, np.arange(bits)).ravel()
