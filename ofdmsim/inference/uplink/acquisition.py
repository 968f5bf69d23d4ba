"""A grid search for every source's offset in one symbol, to linearise about."""

import numpy as np

from ofdmsim.arrays import CHUNK_BYTES, ComplexArray, RealArray, power, transform
from ofdmsim.filtering.kalman import shrink
from ofdmsim.filtering.real_form import real_vector
from ofdmsim.inference.offset_search import OffsetSearch, candidate_grid
from ofdmsim.inference.uplink.measurement import UplinkMeasurement, whiten
from ofdmsim.inference.uplink.model import UplinkModel
from ofdmsim.waveform.ofdm import cfo_ramp

SWEEPS = 3
FEWEST_STEPS = 20  # to either side of zero
WIDEST_STEP = 0.025


def acquire(uplink: UplinkModel, measurement: UplinkMeasurement) -> RealArray:
    """Fit each source in turn, with the others' fits subtracted: (trial, rx, source, state)."""
    trials, rx, samples = measurement.received.shape
    limit = uplink.cfo_range
    candidates = candidate_grid(limit, min(WIDEST_STEP, limit / FEWEST_STEPS))
    finder = OffsetSearch(candidates, at_once=max(1, CHUNK_BYTES // measurement.received.nbytes))
    states = np.zeros((trials, rx, uplink.sources, uplink.taps + 1), complex)
    signals = np.zeros((uplink.sources, trials, rx, samples), complex)
    residual = measurement.received
    for _, source in np.ndindex(SWEEPS, uplink.sources):
        columns = measurement.columns[:, None, source]
        residual = residual + signals[source]
        powers = uplink.tap_powers[source]
        taps, cfo = _best_fit(residual, columns, powers, measurement.scale, finder)
        states[:, :, source, :-1], states[:, :, source, -1] = taps, cfo
        signals[source] = (taps[..., None, :] @ columns)[..., 0, :] * cfo_ramp(cfo, samples)
        residual = residual - signals[source]
    return real_vector(states)


def _best_fit(
    received: ComplexArray,
    columns: ComplexArray,
    tap_powers: RealArray,
    scale: RealArray,
    finder: OffsetSearch,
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
        return taps, (matched.conj() * taps).real.sum(axis=-1) - power(derotated).sum(axis=-1)

    best = finder.best(lambda part: fit(part)[1])
    return fit(best[..., None])[0][:, :, 0], best
