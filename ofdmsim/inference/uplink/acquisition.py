"""A grid search for every source's offset in one symbol, to linearise about."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, chunks, power, transform
from ofdmsim.filtering.kalman import shrink
from ofdmsim.filtering.real_form import real_vector
from ofdmsim.inference.uplink.measurement import Measurement, whiten
from ofdmsim.inference.uplink.model import UplinkModel
from ofdmsim.waveform.ofdm import cfo_ramp

SWEEPS = 3
FEWEST_CANDIDATES = 41
WIDEST_STEP = 0.025


def acquire(uplink: UplinkModel, measurement: Measurement) -> RealArray:
    """Fit each source in turn, with the others' fits subtracted: (trial, rx, source, state)."""
    trials, rx, samples = measurement.received.shape
    count = max(FEWEST_CANDIDATES, 2 * int(np.ceil(uplink.cfo_range / WIDEST_STEP)) + 1)
    candidates = np.linspace(-uplink.cfo_range, uplink.cfo_range, count)
    states = np.zeros((trials, rx, uplink.sources, uplink.taps + 1), complex)
    signals = np.zeros((uplink.sources, trials, rx, samples), complex)
    residual = measurement.received
    for _, source in np.ndindex(SWEEPS, uplink.sources):
        columns = measurement.columns[:, None, source]
        residual = residual + signals[source]
        powers = uplink.tap_powers[source]
        taps, cfo = _best_fit(residual, columns, powers, measurement.scale, candidates)
        states[:, :, source, :-1], states[:, :, source, -1] = taps, cfo
        signals[source] = (taps[..., None, :] @ columns)[..., 0, :] * cfo_ramp(cfo, samples)
        residual = residual - signals[source]
    return real_vector(states)


def _best_fit(
    received: ComplexArray,
    columns: ComplexArray,
    tap_powers: RealArray,
    scale: RealArray,
    candidates: RealArray,
) -> tuple[ComplexArray, RealArray]:
    """The likeliest offset (trial, rx), and the regularised least-squares taps that go with it.

    A candidate is undone on the samples, so that all candidates share one solve.
    """
    samples = received.shape[-1]
    scale = scale[:, :, None] / np.sqrt(2)  # unit noise in each complex sample
    adjoint = whiten(columns, scale).conj()
    covariance = shrink(np.diag(tap_powers), adjoint @ np.swapaxes(adjoint.conj(), -1, -2))

    def fit(cfo: RealArray) -> tuple[ComplexArray, RealArray]:
        derotated = whiten(received[:, :, None] * cfo_ramp(-cfo, samples), scale)
        matched = transform(adjoint[:, :, None], derotated)
        taps = transform(covariance[:, :, None], matched)
        return taps, power(derotated).sum(axis=-1) - (matched.conj() * taps).real.sum(axis=-1)

    misfits = [fit(candidates[part])[1] for part in chunks(len(candidates), received.nbytes)]
    best = candidates[np.concatenate(misfits, axis=-1).argmin(axis=-1)]
    return fit(best[..., None])[0][:, :, 0], best
