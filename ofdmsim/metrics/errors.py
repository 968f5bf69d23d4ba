"""Errors of an estimate, for each trial, symbol and user."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, chunks, contract, hermitian, power
from ofdmsim.channel.response import Channel
from ofdmsim.records import Estimate, Observation, Truth
from ofdmsim.waveform.ofdm import cfo_ramp

Errors = dict[str, RealArray]  # by metric or count: (trial, symbol, user)


def measure(estimate: Estimate, truth: Truth, observation: Observation) -> Errors:
    """Every metric that both the estimate and the truth allow."""
    waveform = observation.model.waveform
    of_links: dict[str, RealArray] = {}  # (trial, symbol, rx, tx)
    if truth.gains is not None:
        stages = {"mse_gain": estimate.gains, "mse_gain_predicted": estimate.predicted_gains}
        for name, gains in stages.items():
            if gains is not None:
                of_links[name] = _gain_error(gains, estimate.channel.basis, truth.gains)
        of_links["mse_channel"] = _response_error(estimate.channel, truth.gains)
    if truth.cfo is not None and estimate.cfo is not None:
        of_links["mse_cfo"] = (estimate.cfo - truth.cfo) ** 2
        of_links["mae_cfo"] = np.abs(estimate.cfo - truth.cfo)
    if truth.cfo is not None and estimate.predicted_cfo is not None:
        of_links["mse_cfo_predicted"] = (estimate.predicted_cfo - truth.cfo) ** 2
    if truth.live is not None and estimate.live is not None:
        of_links["live_set_accuracy"] = (estimate.live == truth.live).all(axis=-1)
    errors = {name: by_user(values, waveform.users) for name, values in of_links.items()}

    if truth.labels is not None and estimate.symbols is not None:
        wrong = np.bitwise_count(waveform.constellation.labels(estimate.symbols) ^ truth.labels)
        shape = (*wrong.shape[:2], waveform.users, -1)
        errors["bit_errors"] = (wrong * observation.data).reshape(shape).sum(axis=-1).astype(float)
        errors["bits"] = observation.data.reshape(shape).sum(-1) * float(
            waveform.constellation.bits
        )
    return errors


def by_user(of_links: RealArray, users: int) -> RealArray:
    """Average (trial, symbol, rx, tx) over each user's links."""
    return np.asarray(of_links.reshape(*of_links.shape[:3], users, -1).mean(axis=(2, 4)))


def _gain_error(gains: ComplexArray, basis: RealArray, true: Channel) -> RealArray:
    # Both bases in common orthonormal coordinates: the samples themselves are never formed.
    both = np.vstack([basis, true.basis])
    coordinates = np.linalg.qr(both.T).R.T / np.sqrt(both.shape[1])
    ours, theirs = coordinates[: len(basis)], coordinates[len(basis) :]
    error = np.empty(gains.shape[:4])
    for part in chunks(gains.shape[1], true.coefficients[:, 0].nbytes):
        difference = contract(gains[:, part], ours) - contract(true.coefficients[:, part], theirs)
        error[:, part] = power(difference).sum(axis=-1).mean(axis=-1)
    return error


def _response_error(estimate: Channel, true: Channel) -> RealArray:
    error = np.empty(true.cfo.shape)
    for part in chunks(true.cfo.shape[1], max(estimate.response_bytes, true.response_bytes) // 4):
        a, b = estimate[:, part], true[:, part]
        error[:, part] = _overlap(a, a) + _overlap(b, b) - 2 * _overlap(a, b)
    return np.maximum(error, 0)


def _overlap(a: Channel, b: Channel) -> RealArray:
    """Re mean(conj(H_a) H_b) over samples and subcarriers, for each link and symbol."""
    size = a.basis.shape[1]
    if (
        a.signatures is None
        or b.signatures is None
        or max(a.signatures.ndim, b.signatures.ndim) > 2
    ):
        in_frequency = a.response().spectra.conj() @ np.swapaxes(b.response().spectra, -1, -2)
    else:
        modes = b.signatures @ hermitian(a.signatures)
        moved = contract(np.swapaxes(b.coefficients, -1, -2), modes)
        in_frequency = hermitian(a.coefficients) @ np.swapaxes(moved, -1, -2)
    products = (a.basis[:, None] * b.basis).reshape(-1, size).T
    offset = b.cfo - a.cfo
    in_time = contract(cfo_ramp(offset, size), products) if offset.any() else products.sum(axis=0)
    total = (in_frequency.reshape(*offset.shape, -1) * in_time).real.sum(axis=-1)
    return np.asarray(total / size**2)
