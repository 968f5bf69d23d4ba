"""The decoders of one trial, behind the one grid of LLRs that a detector reads and fills."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import BitArray, BoolArray, IntArray, RealArray
from ofdmsim.coding.interface import CERTAIN, Decoded, Decoder
from ofdmsim.records import Observation

_SAMPLED = 7  # the stride of the bits that are sampled; it shares no factor with a label's length
_DECODER_PROGRESS, _LEAST_PROGRESS = 0.02, 0.002  # the fall of its variance: a share, an amount
_DETECTOR_PROGRESS = 0.005
_RECALIBRATED = 0.03  # a rise by this much shows that its earlier LLRs were overconfident
_PATIENCE = 5  # rounds without progress, after which decoding stops
_HOPELESS = 0.97  # above this variance of the decoders' soft bits, one such round is enough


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
        self._variances, self._stalled = np.ones(2), 0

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

    @property
    def partly_decoded(self) -> bool:
        """Whether a block has failed, though the variance of its soft bits has fallen."""
        return bool(self._pending and self._variances[1] < _HOPELESS)

    def confirm(self) -> bool:
        """Whether all blocks have passed. If so, the priors then hold the bits that were sent."""
        if not self.crc_ok.all():
            return False
        self._decode(
            [user for user, b in enumerate(self._blocks) if b and b.extrinsic is None], True
        )
        return all(abs(self.priors.take(own.places)).min() >= CERTAIN for own in self._codewords)

    def iterate(self, changing: bool) -> bool:
        """A few iterations, which renew the priors. Gives whether decoding has come to its end.

        That is when all blocks pass, or when the variance of the soft bits has stopped falling, at
        the detector and at the decoders. While the channel estimate is `changing`, a round without
        progress does not count.
        """
        self.rounds_left -= 1
        self._decode(self._pending, feedback=True)
        if self.crc_ok.all():
            return True
        pending = [self._codewords[user].places for user in self._pending]
        sampled = np.concatenate([own[:: _SAMPLED if len(own) > 4000 else 1] for own in pending])
        variances = [
            1 - np.mean(np.tanh(a.take(sampled) / 2) ** 2) for a in (self.llrs, self.priors)
        ]
        needed = _DETECTOR_PROGRESS, max(_DECODER_PROGRESS * variances[1], _LEAST_PROGRESS)
        if variances[0] > self._variances[0] + _RECALIBRATED:
            self._variances, self._stalled = np.array(variances), 0
        elif (self._variances - variances > needed).any():
            self._variances, self._stalled = np.minimum(self._variances, variances), 0
        else:
            self._stalled = 0 if changing else self._stalled + 1
        return self._stalled >= (1 if variances[1] > _HOPELESS else _PATIENCE)

    def start_again(self) -> None:
        """For LLRs from a new attempt at the channel. Only what CRCs have confirmed stays."""
        self.priors *= abs(self.priors) >= CERTAIN
        self._variances, self._stalled = np.ones(2), 0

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
    return _coded_places(data.tobytes(), data.shape, bits)


@lru_cache(maxsize=2)  # most trials of a point have the same grid
def _coded_places(mask: bytes, shape: tuple[int, ...], bits: int) -> IntArray:
    data = np.frombuffer(mask, bool).reshape(shape)
    elements = np.arange(data.size).reshape(shape).swapaxes(1, 2)[data.swapaxes(1, 2)]
    places: IntArray = np.add.outer(bits * elements, np.arange(bits)).ravel()
    places.flags.writeable = False
    return places
