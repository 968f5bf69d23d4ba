"""The detector `soft_ic`: the name under which the iterative algorithms are offered."""

from typing import ClassVar

from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.detectors.despreading import despread_iteratively
from ofdmsim.detectors.ici_ep import propagate_expectations
from ofdmsim.detectors.ici_search import search_stretches
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.detectors.usage import DetectorUsage, Idle


class SoftCancellation(Detector):
    """Cancels ICI with soft symbols, and collects it again where subcarriers have faded."""

    handles_spreading: ClassVar[bool] = True

    survivors: int = Field(16, ge=1, le=4096)
    """Candidates that the tree search keeps."""

    def idle_options(self, usage: DetectorUsage) -> Idle:
        if usage.fed_back:  # the survivors then give the soft symbols
            return
        if usage.model.waveform.spreading:
            yield ("survivors",), "spread symbols are detected without a tree search"
        elif usage.model.chain:
            reason = "detector 'soft_ic' computes a decoder's LLRs without a tree search"
            yield ("survivors",), reason
        elif not usage.ici and usage.model.waveform.user_tx == 1:
            yield ("survivors",), "one stream without ICI needs no tree search"

    def seconds_per_symbol(self, model: Model) -> float:
        waveform = model.waveform
        work = waveform.user_tx * waveform.tx * waveform.constellation.bits
        return 1.2e-7 * waveform.user_subcarriers * work

    def detect(self, snapshot: Snapshot) -> Decisions:
        if snapshot.waveform.spreading:
            return despread_iteratively(snapshot)
        if snapshot.priors is None:
            return search_stretches(snapshot, self.survivors)
        return propagate_expectations(snapshot)


DETECTOR = SoftCancellation
