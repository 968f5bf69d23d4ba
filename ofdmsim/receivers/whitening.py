"""Symbols as a detector gets them: with white noise, whatever the receiver knows of the real one.

With R = L L^H the covariance on a subcarrier, its samples and its channel are multiplied by L^-1.
ICI is whitened as the subcarrier that it comes from, which is exact where R changes slowly.
"""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, power
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.channel.response import Response
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.errors import InputError
from ofdmsim.receivers.genie_noise import told_covariance, without_impulses
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.ofdm import derotate, to_samples, to_subcarriers

_MARGIN = 4  # subcarriers beside the band, from which a detector may collect ICI


def is_white(observation: Observation, estimate: Estimate) -> bool:
    return estimate.noise_covariance is None and observation.revealed.intrusion is None


class Whitened:
    """Some symbols of one trial, prepared once for all the rounds of detection."""

    def __init__(self, one: Observation, estimate: Estimate, symbols: IntArray) -> None:
        told, model = one.revealed.intrusion or Intrusion(), one.model
        error = np.broadcast_to(estimate.error_variance, one.received.shape[:2])[0, symbols]
        plain = Snapshot.of(one, symbols, estimate.channel[:, symbols].response(), 0.0)
        if told.steady is not None:
            plain = replace(plain, received=plain.received - told.steady[0, symbols])
        self._impulses = None if told.impulse_gains is None else told.impulse_gains[0, symbols]
        self._tuning = plain.response.cfo.mean(axis=(1, 2))
        covariance = told_covariance(told, symbols, self._tuning, model.noise_variance)
        if estimate.noise_covariance is not None:
            covariance = _of_symbols(estimate.noise_covariance[0], symbols)
        self._plain, self._whitener = plain, None
        self._ready = replace(plain, noise_variance=model.noise_variance + error)
        if covariance is not None:
            span, size = model.waveform.span, model.waveform.subcarriers
            margin = _MARGIN + int(
                np.ceil(abs(plain.response.cfo - self._tuning[:, None, None]).max())
            )
            self._rows = slice(max(0, span.start - margin), min(size, span.stop + margin))
            rows = self._rows if covariance.shape[1] > 1 else slice(None)
            whitener = _inverse_root(covariance[:, rows])
            floor = model.rx / power(whitener).sum(axis=(2, 3)).mean(axis=1)  # keeps the scale
            self._whitener = whitener * np.sqrt(floor)[:, None, None, None]
            self._ready = replace(
                plain,
                received=self._samples(plain.received),
                response=self._response(plain.response),
                noise_variance=floor + error,
            )
        if self._impulses is None:
            del self._plain

    @property
    def has_impulses(self) -> bool:
        return self._impulses is not None

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """The samples that impulses hit are mended by the earlier decisions."""
        if self._impulses is None:
            return self._ready
        plain, decided = self._plain, self._plain.symbols
        if earlier is not None:
            decided = earlier.symbols if earlier.mean is None else earlier.mean
        received, left = without_impulses(
            plain.received, plain.response.apply(decided), self._impulses
        )
        noise = self._ready.noise_variance + left
        return replace(self._ready, received=self._samples(received), noise_variance=noise)

    def _samples(self, received: ComplexArray) -> ComplexArray:
        if self._whitener is None:
            return received
        return to_samples(self._apply(to_subcarriers(derotate(received, self._tuning[:, None]))))

    def _response(self, response: Response) -> Response:
        """Antennas can be mixed only if they have the same offsets."""
        tuned = replace(response, cfo=response.cfo - self._tuning[:, None, None])
        tuned = tuned.on_polynomials() if np.ptp(tuned.cfo, axis=1).any() else tuned
        return replace(tuned, spectra=self._apply(tuned.spectra))

    def _apply(self, values: ComplexArray) -> ComplexArray:
        """To (symbol, rx, ..., subcarrier). All beyond the rows becomes 0."""
        assert self._whitener is not None
        whole, own = np.zeros(values.shape, values.dtype), values[..., self._rows]
        for symbol, whitener in enumerate(
            np.broadcast_to(self._whitener, (len(own), *self._whitener.shape[1:]))
        ):
            by_row = np.moveaxis(own[symbol].reshape(own.shape[1], -1, own.shape[-1]), -1, 0)
            whole[symbol, ..., self._rows] = np.moveaxis(whitener @ by_row, 0, -1).reshape(
                own.shape[1:]
            )
        return whole


def _of_symbols(covariance: ComplexArray, symbols: IntArray) -> ComplexArray:
    return covariance[symbols] if len(covariance) > 1 else covariance


def _inverse_root(covariance: ComplexArray) -> ComplexArray:
    """The loading keeps rounding from making a matrix with a very strong interferer indefinite."""
    loading = 1e-14 * np.einsum("bnrr->bnr", covariance).real.max() * np.eye(covariance.shape[-1])
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance + loading)))
    except np.linalg.LinAlgError:
        raise InputError("its noise_covariance is not positive definite") from None
