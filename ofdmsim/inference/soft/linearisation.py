"""A symbol as a linear measurement on its received subcarriers.

These differ in weight, so the time-domain form of `measurement` does not serve. Each is demodulated
with its owner's offset undone.
"""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.detectors.subcarriers import user_tuning
from ofdmsim.inference.measurement import regressors
from ofdmsim.inference.soft.belief import WeightedMeasurement
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import cfo_ramp, derotate, sum_tones, to_samples, to_subcarriers


def linearise_subcarriers(
    measurement: WeightedMeasurement,
    signatures: ComplexArray,
    basis: RealArray,
    membership: RealArray,
    waveform: Waveform,
    gains: ComplexArray,
    cfo: RealArray,
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The received subcarriers, and their derivatives in the coefficients and in the offsets.

    `gains` is (trial, rx, coefficient) and `cfo` (trial, rx, tx). The results are
    (trial, rx, subcarrier), (trial, rx or 1, coefficient, subcarrier) and
    (trial, rx, offset, subcarrier).
    """
    received, sent = measurement.received, measurement.sent
    trials, rx, size = received.shape
    offsets, ramp = membership.shape[1], 2j * np.pi * np.arange(size) / size
    if offsets <= 1:
        columns = _common_columns(sent, signatures, basis)
        in_offsets = np.empty((trials, rx, 0, size), complex)
        if offsets:
            in_offsets = to_subcarriers(to_samples(gains @ columns) * ramp)[:, :, None]
        return to_subcarriers(derotate(received, cfo[..., 0])), columns[:, None], in_offsets

    columns = regressors(sent, signatures, basis)[:, None] * cfo_ramp(cfo, size)[..., None, :]
    signals = (gains.reshape(trials, rx, waveform.tx, 1, -1) @ columns)[..., 0, :]
    parts = [received[:, :, None], (membership.T @ signals) * ramp]
    samples = np.concatenate([*parts, columns.reshape(trials, rx, -1, size)], axis=2)
    demodulated, undo = np.empty_like(samples), cfo_ramp(-user_tuning(cfo, waveform), size)
    for user in range(waveform.users):
        own = (np.maximum(measurement.owner, 0) == user)[:, None, None]
        np.copyto(demodulated, to_subcarriers(samples * undo[:, :, user, None]), where=own)
    return (
        demodulated[:, :, 0],
        demodulated[:, :, 1 + offsets :],
        demodulated[:, :, 1 : 1 + offsets],
    )


def _common_columns(sent: ComplexArray, signatures: ComplexArray, basis: RealArray) -> ComplexArray:
    """(trial, coefficient, subcarrier) for links with one offset. Term 0 needs no transform."""
    (trials, tx, size), terms = sent.shape, len(basis)
    columns = np.empty((trials, tx, len(signatures), terms, size), complex)
    columns[..., 0, :] = delayed = sent[:, :, None] * signatures
    if terms > 1:
        varying = (sum_tones(delayed)[..., None, :] * (basis[1:] / size + 0j)).reshape(-1, size)
        columns[..., 1:, :] = np.fft.fft(varying, out=varying).reshape(*delayed.shape[:3], -1, size)
    return columns.reshape(trials, -1, size)
