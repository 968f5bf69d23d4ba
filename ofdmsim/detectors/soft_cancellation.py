"""The soft output of `soft_ic`: near ICI is collected, and far ICI cancelled with soft symbols."""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.interference import leakage_kernels
from ofdmsim.detectors.soft_output import (
    Banded,
    Posterior,
    by_antenna,
    by_stream,
    moments,
    posterior,
    priors_of,
)
from ofdmsim.waveform.ofdm import derotate, to_subcarriers

# Leaked power over the noise, from which one more neighbour on each side is collected.
_WORTH_COLLECTING = (0.15, 1.5, 6.0)
_WORTH_CANCELLING = 0.02  # and from which a first pass is made only to find soft symbols
_MOST_JOINT_VECTORS = 64  # of all streams but one; beyond, expectation propagation parts them
_SWEEPS, _SWEEPS_APART = 2, 4
_DISTANCES = np.arange(-12, 13)
_FAR_SHARES = (_DISTANCES != 0) / (_DISTANCES**2 + 4.0)
_FAR_SHARES /= _FAR_SHARES.sum()


def cancel_softly(snapshot: Snapshot) -> Decisions:
    waveform, earlier = snapshot.waveform, snapshot.earlier
    constellation, priors = waveform.constellation, priors_of(snapshot)
    jointly = len(constellation.points) ** (waveform.user_tx - 1) <= _MOST_JOINT_VECTORS
    tuning = snapshot.response.cfo.mean(axis=-1)
    tuned = replace(snapshot.response, cfo=snapshot.response.cfo - tuning[..., None])
    snapshot = replace(snapshot, response=tuned, received=derotate(snapshot.received, tuning))
    channel, far, leaked = _split_leakage(snapshot)
    rows = np.arange(channel.shape[1] + channel.shape[2] - 1) - channel.shape[2] // 2
    rows = (rows + waveform.span.start) % waveform.subcarriers

    def detect(ratios: RealArray) -> Posterior:
        mean, variance = moments(ratios, constellation)
        residual = snapshot.received - tuned.apply(snapshot.fill(by_antenna(mean, snapshot)))
        doubt = np.zeros((len(mean), waveform.subcarriers), np.float32)
        doubt[:, waveform.span] = np.einsum("bnt,bnt->bn", far, variance)
        doubt = scipy.ndimage.convolve1d(doubt, _FAR_SHARES, mode="wrap")
        noise = snapshot.noise_variance[:, None] + doubt[:, rows]
        system = Banded(channel, to_subcarriers(residual)[..., rows].swapaxes(1, 2), noise, mean)
        return posterior(
            system, priors, constellation, jointly, _SWEEPS if jointly else _SWEEPS_APART
        )

    if earlier is not None and earlier.ratios is not None:
        return detect(priors + by_stream(earlier.ratios, snapshot)).decisions(snapshot)
    found, again = detect(priors), (leaked > _WORTH_CANCELLING) & (not snapshot.provisional)
    if again.any():
        second = detect(priors + found.ratios)
        for name, values in vars(found).items():
            values[again] = getattr(second, name)[again]
    return found.decisions(snapshot)


def _split_leakage(snapshot: Snapshot) -> tuple[ComplexArray, RealArray, RealArray]:
    """The channel near each data cell, the power that goes further, and all leakage over the noise.

    Each symbol has its own reach, so that none depends on the others in its batch.
    """
    response, waveform = snapshot.response, snapshot.waveform
    rx, size = snapshot.received.shape[1:]
    spectra = np.asarray(response.spectra, np.complex64) * snapshot.data[:, None, :, None]
    kernels = leakage_kernels(response.basis, response.cfo).astype(np.complex64)
    energies = power(spectra)  # the terms' powers add up, as the basis is all but orthogonal
    whole = (response.basis**2).mean(axis=1).astype(np.float32)
    leaked = (energies.sum(axis=-1) * (whole - power(kernels[..., 0]))).sum(axis=(1, 2, 3))
    leaked /= rx * waveform.users * waveform.user_subcarriers * snapshot.noise_variance
    reach = np.searchsorted(_WORTH_COLLECTING, leaked)
    reach += (reach > 0) * np.rint(abs(response.cfo).max(axis=(1, 2))).astype(int)
    reach = np.minimum(reach, (size - 1) // 2)
    shifts = np.arange(-reach.max(), reach.max() + 1)
    near = kernels[..., shifts] * (abs(shifts) <= reach[:, None])[:, None, None, None]
    beyond = np.maximum(whole - power(near).sum(axis=-1), 0)
    far = (beyond[..., None, :] @ energies)[..., 0, :].mean(axis=1)
    channel = (near.swapaxes(-1, -2) @ spectra).transpose(0, 2, 4, 3, 1)
    return by_stream(channel, snapshot).transpose(0, 1, 3, 4, 2), by_stream(far, snapshot), leaked
