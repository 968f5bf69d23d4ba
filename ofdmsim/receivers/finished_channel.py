"""The detector's input for a final channel estimate, with the noise whitened."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, power
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.errors import InputError
from ofdmsim.inference.whitening import Whitener, whitened_span
from ofdmsim.receivers.genie_noise import told_covariance, without_impulses
from ofdmsim.records import Estimate, Observation


def is_white(observation: Observation, estimate: Estimate) -> bool:
    return estimate.noise_covariance is None and observation.revealed.intrusion is None


class FinishedSegment:
    """A `Segment`, prepared once for all the rounds of detection."""

    change = 0.0

    def __init__(self, one: Observation, estimate: Estimate, symbols: IntArray) -> None:
        self.detected, self.kept = symbols, np.ones(len(symbols), bool)
        told, model = one.revealed.intrusion or Intrusion(), one.model
        error = np.broadcast_to(estimate.error_variance, one.received.shape[:2])[0, symbols]
        plain = Snapshot.of(one, symbols, estimate.channel[:, symbols].response(), 0.0)
        if told.steady is not None:
            plain = replace(plain, received=plain.received - told.steady[0, symbols])
        self._impulses = None if told.impulse_gains is None else told.impulse_gains[0, symbols]
        self._mean_cfo = plain.response.cfo.mean(axis=(1, 2))
        covariance = told_covariance(told, symbols, self._mean_cfo, model.noise_variance)
        if estimate.noise_covariance is not None:
            covariance = estimate.noise_covariance[0]
            covariance = covariance[symbols] if len(covariance) > 1 else covariance
        self._plain, self._whitener = plain, None
        self._ready = replace(plain, noise_variance=model.noise_variance + error)
        if covariance is not None:
            if plain.crosstalk is not None:  # in the band, it is whitened along with the rest
                inside = plain.crosstalk * model.waveform.filled()
                covariance = covariance + inside[..., None, None] * np.eye(model.rx)
                plain = replace(plain, crosstalk=plain.crosstalk - inside)
            spread = abs(plain.response.cfo - self._mean_cfo[:, None, None]).max()
            span = whitened_span(model.waveform, spread)
            roots = _inverse_root(covariance[:, span] if covariance.shape[1] > 1 else covariance)
            floor = model.rx / power(roots).sum(axis=(2, 3)).mean(axis=1)  # keeps the scale
            self._whitener = Whitener(roots * np.sqrt(floor)[:, None, None, None], span)
            self._ready = replace(
                plain,
                received=self._samples(plain.received),
                response=self._whitener.response(plain.response, self._mean_cfo),
                noise_variance=floor + error,
            )
        if self._impulses is None:
            del self._plain

    @property
    def has_impulses(self) -> bool:
        return self._impulses is not None

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """Impulses are cancelled with the help of the earlier decisions."""
        if self._impulses is None:
            return self._ready
        plain, decided = self._plain, earlier.mean if earlier else None
        if decided is None:
            decided = plain.spread(earlier.symbols if earlier else plain.symbols)
        received, left = without_impulses(
            plain.received, plain.response.apply(decided), self._impulses
        )
        noise = self._ready.noise_variance + left
        return replace(self._ready, received=self._samples(received), noise_variance=noise)

    def _samples(self, received: ComplexArray) -> ComplexArray:
        return self._whitener.samples(received, self._mean_cfo) if self._whitener else received


def _inverse_root(covariance: ComplexArray) -> ComplexArray:
    """Diagonal loading keeps the matrix positive definite under a very strong interferer."""
    loading = 1e-14 * np.einsum("bnrr->bnr", covariance).real.max() * np.eye(covariance.shape[-1])
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance + loading)))
    except np.linalg.LinAlgError:
        raise InputError("its noise_covariance is not positive definite") from None
