"""Linear equalisation of whole OFDM symbols."""

from typing import ClassVar

from ofdmsim.channel.model import Model
from ofdmsim.detectors.despreading import despread_once
from ofdmsim.detectors.equalisers import with_all_ici
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot, require_separable


class BlockLmmse(Detector):
    """Unbiased linear MMSE equaliser over all subcarriers at once, with their ICI."""

    handles_spreading: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_separable("block_lmmse", model)

    def seconds_per_symbol(self, model: Model) -> float:
        return 20 * super().seconds_per_symbol(model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        return despread_once(snapshot, with_all_ici)


DETECTOR = BlockLmmse
