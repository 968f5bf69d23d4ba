"""LLRs under ICI: expectation propagation collects near ICI, and soft symbols cancel the rest.

The method is in docs/methods/soft_detection.md.
"""

from dataclasses import replace

from ofdmsim.arrays import RealArray
from ofdmsim.detectors.banded_channel import BandedChannel
from ofdmsim.detectors.despreading import despread_iteratively
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.detectors.soft_output import SymbolPosterior, by_stream, moments, posterior, priors_of

_WORTH_CANCELLING = 0.05  # ICI over the noise, from which a linear pass first finds soft symbols
_MOST_JOINT_VECTORS = 64  # of all streams but one; beyond, expectation propagation separates them
_SWEEPS, _SWEEPS_APART = 2, 4


def propagate_expectations(snapshot: Snapshot) -> Decisions:
    waveform, earlier = snapshot.waveform, snapshot.earlier
    constellation, priors = waveform.constellation, priors_of(snapshot)
    jointly = len(constellation.points) ** (waveform.user_tx - 1) <= _MOST_JOINT_VECTORS
    channel = BandedChannel.of(snapshot)

    def detect(llrs: RealArray, rough: bool = False) -> SymbolPosterior:
        system = channel.system(*moments(llrs, constellation))
        if rough:
            return posterior(system, priors, constellation, jointly=False)
        sweeps = _SWEEPS if jointly else _SWEEPS_APART
        return posterior(system, priors, constellation, jointly, sweeps)

    llrs = priors
    if earlier is not None and earlier.ratios is not None:
        llrs = priors + by_stream(earlier.ratios, snapshot)
    elif (cancels := channel.ici > _WORTH_CANCELLING).any() and not snapshot.provisional:
        llrs = priors + detect(priors, rough=True).llrs * cancels[:, None, None, None]
    return detect(llrs).decisions(channel.snapshot)


class WithMoments(Detector):
    """Another detector's decisions. If it lacks any posterior moment, all come from here."""

    inner: Detector

    def detect(self, snapshot: Snapshot) -> Decisions:
        found = self.inner.detect(snapshot)
        if all(moment is not None for moment in (found.mean, found.variance, found.covariance)):
            return found
        if snapshot.waveform.spreading:
            ours = despread_iteratively(snapshot)
        else:
            ours = propagate_expectations(replace(snapshot, earlier=None))
        return replace(ours, symbols=found.symbols, ratios=found.ratios)
