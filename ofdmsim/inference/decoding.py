"""One trial's detector and decoders, taking turns."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import BitArray, BoolArray, RealArray
from ofdmsim.coding.interface import CERTAIN, Decoded
from ofdmsim.detectors.interface import Decisions
from ofdmsim.records import Observation
from ofdmsim.waveform.constellation import Constellation

_HARD_RATIO = 3.0  # what a hard decision is taken to be worth: wrong one time in twenty
_PROGRESS, _LEAST_PROGRESS = 0.02, 0.002  # the share of the doubt, and the amount, to remove
_PATIENCE = 5  # rounds without progress, of which a block that is still all in doubt gets fewer
_ALL_IN_DOUBT, _LITTLE_PATIENCE = 0.9, 2


class Exchange:
    """The ratios that pass between them, all (symbol, tx, subcarrier, bit).

    Of `observation`, which holds one trial, only the grid and the decoders are used.
    """

    def __init__(self, observation: Observation) -> None:
        waveform, (data,) = observation.model.waveform, observation.data
        self._decoders, self._rounds_left = observation.decoders[0], observation.decoder_rounds
        self.priors = np.zeros((*data.shape, waveform.constellation.bits), np.float32)
        places = np.arange(data.size).reshape(data.shape).swapaxes(1, 2)
        self._cells = [
            places[..., own][data.swapaxes(1, 2)[..., own]]
            for own in (waveform.user_of_tx == user for user in range(waveform.users))
        ]
        self._blocks: list[Decoded | None] = [None] * waveform.users
        self._doubt, self.stalled = 1.0, 0

    @property
    def payload(self) -> BitArray:
        return np.array([block.payload for block in self._blocks if block])

    @property
    def crc_ok(self) -> BoolArray:
        return np.array([bool(block and block.crc_ok) for block in self._blocks])

    @property
    def confirmed(self) -> bool:
        """Whether all blocks have passed, and the priors hold the bits that were sent."""
        priors = self.priors.reshape(-1, self.priors.shape[-1])
        return bool(self.crc_ok.all()) and all(
            abs(priors.take(cells, axis=0)).min() >= CERTAIN for cells in self._cells
        )

    def decode(self, ratios: RealArray, *, changing: bool = False, unsure: bool = False) -> bool:
        """Decode and renew the priors. Returns whether another round is worth taking.

        While the channel estimate is `changing`, a round without progress is not held against it.
        While it is `unsure`, a block that is still all in doubt may yet be decoded.
        """
        self._rounds_left -= 1
        if self._rounds_left > 0:
            self._decode(ratios, feedback=True)
            doubt = self._measure_doubt()
            gained = self._doubt - doubt > max(_PROGRESS * doubt, _LEAST_PROGRESS)
            self.stalled = 0 if gained or changing else self.stalled + 1
            self._doubt = doubt if gained else self._doubt
            patience = _LITTLE_PATIENCE if doubt > _ALL_IN_DOUBT and not unsure else _PATIENCE
            if self.stalled < patience and not self.crc_ok.all():
                return True
        self._decode(ratios, feedback=False)
        return False

    def _decode(self, ratios: RealArray, *, feedback: bool) -> None:
        bits = ratios.shape[-1]
        for user in np.flatnonzero(~self.crc_ok).tolist():
            own = ratios.reshape(-1, bits).take(self._cells[user], axis=0).ravel()
            block = self._blocks[user] = self._decoders[user].decode(own, feedback=feedback)
            if block.extrinsic is not None:
                self.priors.reshape(-1, bits)[self._cells[user]] = block.extrinsic.reshape(-1, bits)

    def _measure_doubt(self) -> float:
        """The mean variance of a coded bit's sign, by the decoders alone."""
        said = [b.extrinsic for b in self._blocks if b and b.extrinsic is not None]
        return 1 - float(np.mean([np.mean(np.tanh(ratios / 2) ** 2) for ratios in said]))


def with_ratios(decisions: Decisions, constellation: Constellation) -> Decisions:
    """A hard detector's decisions all count the same."""
    if decisions.ratios is not None:
        return decisions
    ones = constellation.unpack(constellation.labels(decisions.symbols))
    return replace(decisions, ratios=_HARD_RATIO * (1 - 2 * ones.astype(np.float32)))
