"""The common phase error (CPE) of each symbol, for an estimator that reads only the DM-RS."""

from dataclasses import replace

import numpy as np

from ofdmsim.channel.fading import Jakes, Jittered
from ofdmsim.channel.model import Model
from ofdmsim.numerics.arrays import ComplexArray, IntArray, power
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.pilots import ici_power
from ofdmsim.receiver.records import Detector, Estimate, Observation

_DOPPLER_STEP = 0.005  # fdT


class PhaseTracked(Estimator):
    """Aligns the DM-RS symbols, runs `inner` on them, and turns its channel to fit the PT-RS."""

    inner: Estimator

    def measures_noise(self) -> bool:
        return self.inner.measures_noise()

    def check(self, model: Model) -> None:
        self.inner.check(_steady(model))

    def bytes_per_trial(self, model: Model) -> int:
        return self.inner.bytes_per_trial(_steady(model))

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        """Of one trial, since the fading that remains is its own."""
        model = _steady(observation.model)
        spectrum, sent = observation.spectrum, observation.symbols
        has_dmrs = model.waveform.pilot_counts > 0
        dmrs, every = np.flatnonzero(has_dmrs), np.flatnonzero(sent[0].any(axis=(1, 2)))
        turns, slower = np.ones(sent.shape[:2], spectrum.dtype), model
        if np.diff(dmrs).max(initial=0) > 1:
            turns[0, dmrs], fading = _alignment(spectrum[0, dmrs], sent[0, dmrs], dmrs, model)
            slower = (
                replace(model, fading=fading) if fading.doppler < model.fading.doppler else model
            )
        ici = max(ici_power(model) - ici_power(slower), 0)  # which no phase of a symbol removes
        aligned = replace(
            observation,
            received=observation.received * turns.conj()[..., None, None],
            symbols=sent * has_dmrs[:, None, None],
            known=observation.known & has_dmrs[:, None, None],
            model=replace(slower, noise_variance=model.noise_variance + ici),
        )
        estimate = self.inner.estimate(aligned, None)
        if estimate.noise_covariance is None:
            estimate = replace(estimate, error_variance=estimate.error_variance + ici)
        for symbol in np.setdiff1d(every, dmrs).tolist():
            places = np.flatnonzero(sent[0, symbol].any(axis=0))
            comb = slice(
                places[0], places[-1] + 1, int(np.diff(places)[0]) if len(places) > 1 else 1
            )
            gains = estimate.channel[:, symbol].response(comb).spectra[..., 0, :]
            expected = (gains * sent[:, symbol, None, :, comb]).sum(axis=2)
            turns[:, symbol] = (expected.conj() * spectrum[:, symbol, :, comb]).sum(axis=(1, 2))
        phases = np.unwrap(np.angle(turns[:, every]))
        between = [np.interp(range(sent.shape[1]), every, own) for own in phases]
        turns = np.exp(1j * np.array(between)).astype(turns.dtype)[..., None, None, None, None]
        channel = replace(estimate.channel, coefficients=estimate.channel.coefficients * turns)
        gains_of_paths = None if estimate.gains is None else estimate.gains * turns
        return replace(estimate, channel=channel, gains=gains_of_paths)


def _steady(model: Model) -> Model:
    fading = model.fading.fading if isinstance(model.fading, Jittered) else model.fading
    return replace(model, waveform=model.waveform.without_tracking, fading=fading)


def _alignment(
    spectra: ComplexArray, sent: ComplexArray, symbols: IntArray, model: Model
) -> tuple[ComplexArray, Jakes]:
    """Each DM-RS symbol's rotation from the first, and the fading that remains without it.

    From one to the next, every layer's symbol on a subcarrier changes by the same factor. So this
    needs no channel.
    """
    change = np.sign((sent[1:] * sent[:-1].conj()).sum(axis=1, keepdims=True))
    steps = (spectra[1:] * (spectra[:-1] * change).conj()).sum(axis=(1, 2))
    signal = (power(spectra) - model.noise_variance - ici_power(model)) * sent.any(
        axis=1, keepdims=True
    )
    energies, widest = np.maximum(signal.sum(axis=(1, 2)), 1e-30), int(np.diff(symbols).argmax())
    correlation = abs(steps[widest]) / np.sqrt(energies[widest] * energies[widest + 1])
    doppler = Jakes.with_correlation(correlation, int(np.diff(symbols).max())).doppler
    # A few steps of the Doppler keep the filters in their cache.
    fading = Jakes(_DOPPLER_STEP * (1 + doppler // _DOPPLER_STEP))
    return np.exp(1j * np.cumsum([0, *np.angle(steps)])), fading
