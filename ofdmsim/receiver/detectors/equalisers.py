"""LMMSE equalisers, the detectors `lmmse` and `block_lmmse`, and detection under spreading.

An equaliser gives the posterior of the resource elements under independent Gaussian priors. Under
spreading it takes turns with a demapper behind the transform, and they pass Gaussian messages about
the QAM symbols (docs/waveforms.md). Arrays are (batch, stream, subcarrier), as in `soft_output`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ofdmsim.channel.model import WHOLE, Model
from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.link.spreading import SpreadingBlocks
from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray, hermitian, transform
from ofdmsim.numerics.filtering import shrink
from ofdmsim.numerics.linear_algebra import conjugate_gradients
from ofdmsim.receiver.detectors.propagation import (
    BandedSystem,
    Solver,
    SymbolPosterior,
    moments,
    posterior,
)
from ofdmsim.receiver.detectors.soft_output import (
    BandedChannel,
    by_antenna,
    by_stream,
    detect_subcarriers,
    hard_decisions,
    priors_of,
    soft_decisions,
    split_subcarriers,
    with_known,
)
from ofdmsim.receiver.records import Decisions, Detector, Snapshot, require_separable


class LinearMmse(Detector):
    """Unbiased linear MMSE equaliser on each subcarrier, then a slicer; ICI counts as noise."""

    handles_spreading: ClassVar[bool] = True
    reads_band: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_separable("lmmse", model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        if snapshot.waveform.spreading:
            return despread_once(snapshot, one_tap)
        if snapshot.priors is not None:
            return detect_subcarriers(split_subcarriers(snapshot), snapshot, jointly=False)
        view = split_subcarriers(replace(snapshot, response=snapshot.response.on(WHOLE)))
        adjoint = hermitian(view.matrix) / view.noise_variance[:, None, None, None]
        gram = adjoint @ view.matrix
        error = shrink(np.eye(gram.shape[-1]), gram)
        shrinkage = np.einsum("...ij,...ji->...i", error, gram).real
        equalised = transform(error, transform(adjoint, view.received))
        streams = snapshot.waveform.constellation.nearest(equalised / np.maximum(shrinkage, 1e-200))
        return hard_decisions(streams, snapshot)


class BlockLmmse(Detector):
    """Unbiased linear MMSE equaliser over all subcarriers at once, with their ICI."""

    handles_spreading: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_separable("block_lmmse", model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        return despread_once(snapshot, with_all_ici)


# ---- Equalisers


_MOST_STEPS = 100
_TOLERANCE = 1e-7  # of the first step's gain in log-likelihood


@dataclass(frozen=True)
class Equalised:
    step: ComplexArray  # from the prior mean to the posterior one
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)

    @property
    def variance(self) -> RealArray:
        return np.asarray(np.einsum("bttn->btn", self.covariance).real)


Equaliser = Callable[[ComplexArray, RealArray], Equalised]  # from the priors' means and variances


def one_tap(snapshot: Snapshot) -> Equaliser:
    """Each subcarrier alone. ICI counts as noise."""
    system = split_subcarriers(snapshot).system(snapshot)
    return lambda mean, variance: _solve(system.less_signal(mean), variance)


def banded(snapshot: Snapshot) -> Equaliser:
    """Near ICI is equalised, and far ICI is cancelled with the prior means."""
    channel = BandedChannel.of(snapshot)
    return lambda mean, variance: _solve(channel.system(mean, variance).less_signal(mean), variance)


def with_all_ici(snapshot: Snapshot) -> Equaliser:
    """The exact mean, by conjugate gradients. The band preconditions, and gives the covariance."""
    channel = BandedChannel.of(snapshot)
    snapshot, response = channel.snapshot, channel.snapshot.response.on(WHOLE)
    data = by_stream(snapshot.data, snapshot)

    def equalise(mean: ComplexArray, variance: RealArray) -> Equalised:
        system = channel.system(mean, 0 * variance)
        noise = (snapshot.noise_variance + system.least_noise)[:, None]
        weights = data / noise[..., None]

        def matched(samples: ComplexArray) -> ComplexArray:
            if snapshot.crosstalk is not None:
                shares = 1 / (1 + snapshot.crosstalk / noise)
                samples = to_samples(to_subcarriers(samples) * shares[:, None].astype(np.float32))
            return np.asarray(by_stream(response.match(samples), snapshot) * weights)

        def times(step: ComplexArray) -> ComplexArray:
            return matched(response.apply(by_antenna(step, snapshot))) + step / variance

        gradient = matched(snapshot.received - response.apply(with_known(mean, snapshot)))
        band = Solver.of(replace(system, received=np.zeros_like(system.received)))
        first = Equalised(*band.moments(gradient * variance, variance))
        step = conjugate_gradients(
            times,
            lambda residual: band.moments(residual * variance, variance)[0],
            gradient,
            _MOST_STEPS,
            _TOLERANCE * np.vdot(gradient, first.step).real,
        )
        return Equalised(step, first.covariance)

    return equalise


def _solve(system: BandedSystem, variance: RealArray) -> Equalised:
    """(H^H W H + 1 / variance)^-1, and that times H^H W y."""
    return Equalised(*Solver.of(system).moments(np.zeros(variance.shape, np.complex64), variance))


# ---- Message passing under spreading


_DAMPING = 0.7  # of the way to the new message
_SWEEPS, _MOST_UNCODED_SWEEPS = 2, 16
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
    sweeps = _MOST_UNCODED_SWEEPS if snapshot.priors is None else _SWEEPS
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
        no_priors = np.broadcast_to(np.float32(0), (*self.data.shape, self._constellation.bits))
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
        damping = np.float32(_DAMPING) * (share < _CLEARLY_BELOW)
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
        widened = (
            _on_whole_fft(a, self._grid)
            for a in (elements.mean, elements.covariance, llrs.swapaxes(2, 3))
        )
        mean, covariance, planes = widened
        on_grid = soft_decisions(
            SymbolPosterior(mean, covariance, planes.swapaxes(2, 3)), self._grid
        )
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
        rows = batch * streams
        ones = np.broadcast_to(np.ones(size, np.complex64), (rows, 1, 1, 1, size))
        system = BandedSystem(
            ones, likelihood.mean.reshape(rows, 1, size), likelihood.variance.reshape(rows, size)
        )
        found = posterior(
            system, self._priors.reshape(rows, 1, size, -1), self._constellation, False
        )
        return SymbolPosterior(
            found.mean.reshape(shape),
            found.covariance.reshape(batch, streams, 1, size),
            found.llrs.reshape(self._priors.shape),
        )


def _on_whole_fft(values: Array, snapshot: Snapshot) -> Array:
    whole = np.zeros((*values.shape[:-1], snapshot.waveform.subcarriers), values.dtype)
    whole[..., snapshot.waveform.span] = values
    return whole
