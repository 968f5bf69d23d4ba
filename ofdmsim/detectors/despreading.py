"""Detection under spreading: an equaliser on the grid takes turns with a demapper behind it.

They pass Gaussian messages about the QAM symbols (docs/waveforms.md). Arrays are
(batch, stream, subcarrier), as in `soft_output`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.detectors.equalisers import Equaliser, banded
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.soft_output import (
    BandedSystem,
    SymbolPosterior,
    by_antenna,
    by_stream,
    moments,
    posterior,
    priors_of,
)
from ofdmsim.waveform.spreading_blocks import SpreadingBlocks

DAMPING = 0.7  # of the way to the new message
SWEEPS, MOST_UNCODED_SWEEPS = 2, 16
_LEAST_VARIANCE = 1e-4  # single precision could not divide a narrower prior out of the posterior
_CLEARLY_BELOW = 0.95  # a posterior variance above this share of the likelihood's gives no message


@dataclass(frozen=True)
class Message:
    mean: ComplexArray
    variance: RealArray


@dataclass(frozen=True)
class DespreadDecisions(Decisions):
    """With the messages from which the next round goes on."""

    prior: Message = field(kw_only=True)  # to the equaliser
    likelihood: Message = field(kw_only=True)  # from it


def despread_once(snapshot: Snapshot, equaliser: Callable[[Snapshot], Equaliser]) -> Decisions:
    """The LMMSE equaliser, with the decoder's soft symbols as its priors."""
    link = _Link(snapshot, equaliser)
    return link.decisions(*link.equalise(link.first_prior()))


def despread_iteratively(snapshot: Snapshot) -> Decisions:
    """Expectation propagation. Without a decoder it goes on until the symbols are certain."""
    link, earlier = _Link(snapshot, banded), snapshot.earlier
    if isinstance(earlier, DespreadDecisions):
        prior = link.next_prior(earlier.prior, earlier.likelihood)
    else:
        prior = link.first_prior()
    sweeps = MOST_UNCODED_SWEEPS if snapshot.priors is None else SWEEPS
    prior, likelihood, elements = link.equalise(prior)
    for _ in range(sweeps - 1):
        if prior.variance[link.data].max() <= 10 * _LEAST_VARIANCE:
            break
        prior, likelihood, elements = link.equalise(link.next_prior(prior, likelihood))
    return link.decisions(prior, likelihood, elements)


class _Link:
    """The steps on one snapshot."""

    def __init__(self, snapshot: Snapshot, equaliser: Callable[[Snapshot], Equaliser]) -> None:
        waveform = snapshot.waveform
        self._snapshot, self._constellation = snapshot, waveform.constellation
        self.data = by_stream(snapshot.data, snapshot)
        self._known = by_stream(snapshot.symbols, snapshot).astype(np.complex64)
        members = waveform.spread_elements(snapshot.data, snapshot.owner)
        self._grid = replace(snapshot, data=members, symbols=snapshot.symbols * ~members)
        self._equaliser = equaliser(self._grid)
        self._members = by_stream(members, snapshot)
        self._blocks = SpreadingBlocks(
            waveform.spreading, self._members, snapshot.owner[:, waveform.span]
        )
        no_priors = np.zeros((*self.data.shape, self._constellation.bits), np.float32)
        self._priors = no_priors if snapshot.priors is None else priors_of(snapshot)

    def first_prior(self) -> Message:
        pooled = self._pooled(*moments(self._priors, self._constellation))
        return Message(pooled.mean, np.maximum(pooled.variance, _LEAST_VARIANCE))

    def equalise(self, prior: Message) -> tuple[Message, Message, SymbolPosterior]:
        """The prior, the posterior with that prior divided out, and the elements' moments."""
        mean = self._blocks.spread(prior.mean) * self._members
        found = self._equaliser(mean, prior.variance)
        variance = self._blocks.pool(found.variance)
        gain = np.maximum(1 - variance / prior.variance, 1e-7)
        likelihood = Message(prior.mean + self._blocks.despread(found.step) / gain, variance / gain)
        return prior, likelihood, SymbolPosterior(mean + found.step, found.covariance, self._priors)

    def next_prior(self, old: Message, likelihood: Message) -> Message:
        """The demapper's posterior with the likelihood divided out, damped."""
        demapped = self._demap(likelihood)
        found = self._pooled(demapped.mean, demapped.covariance[:, :, 0].real)
        share = found.variance / likelihood.variance
        damping = np.float32(DAMPING) * (share < _CLEARLY_BELOW)
        growth = 1 / (1 - np.minimum(share, _CLEARLY_BELOW))
        mean = found.mean + (found.mean - likelihood.mean) * (growth - 1)
        variance = np.maximum(found.variance * growth, _LEAST_VARIANCE)
        return Message(
            old.mean + damping * (mean - old.mean),
            old.variance + damping * (variance - old.variance),
        )

    def decisions(
        self, prior: Message, likelihood: Message, elements: SymbolPosterior
    ) -> DespreadDecisions:
        llrs = self._demap(likelihood).llrs
        on_grid = replace(elements, llrs=llrs).decisions(self._grid)
        if self._snapshot.waveform.embedded_pilot:
            symbols, ratios = self._snapshot.fill(on_grid.symbols), by_antenna(llrs, self._snapshot)
            on_grid = replace(on_grid, symbols=symbols, ratios=ratios)
        return DespreadDecisions(**on_grid.parts(), prior=prior, likelihood=likelihood)

    def _pooled(self, mean: ComplexArray, variance: RealArray) -> Message:
        """An embedded pilot and its guard are symbols that are known."""
        return Message(
            np.where(self.data, mean, self._known), self._blocks.pool(variance * self.data)
        )

    def _demap(self, likelihood: Message) -> SymbolPosterior:
        """Each stream alone, so the covariance is (batch, stream, 1, subcarrier)."""
        batch, streams, size = shape = likelihood.mean.shape
        ones = np.ones((batch, 1, 1, 1, streams * size), np.complex64)
        received = likelihood.mean.reshape(batch, 1, -1)
        system = BandedSystem(ones, received, likelihood.variance.reshape(batch, -1), 0 * received)
        priors = self._priors.reshape(batch, 1, streams * size, -1)
        found = posterior(system, priors, self._constellation, jointly=False)
        return SymbolPosterior(
            found.mean.reshape(shape),
            found.covariance.reshape(batch, streams, 1, size),
            found.llrs.reshape(self._priors.shape),
        )
