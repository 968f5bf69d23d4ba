"""LLRs under ICI: expectation propagation collects near ICI, and soft symbols cancel the rest.

The method is in docs/methods/soft_detection.md.
"""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.detectors.interference import leakage_kernels
from ofdmsim.detectors.soft_output import (
    Banded,
    SymbolPosterior,
    by_stream,
    moments,
    posterior,
    priors_of,
    with_known,
)
from ofdmsim.waveform.ofdm import centring, cfo_ramp

# ICI power over the noise, from which one more neighbour on each side is collected.
_WORTH_COLLECTING = (0.15, 1.5, 6.0)
_WORTH_CANCELLING = 0.05  # and from which a linear first pass is made, only to find soft symbols
_MOST_JOINT_VECTORS = 64  # of all streams but one; beyond, expectation propagation parts them
_SWEEPS, _SWEEPS_APART = 2, 4
_DISTANCES = np.arange(-12, 13)
_FAR_SHARES = (_DISTANCES != 0) / (_DISTANCES**2 + 4.0)
_FAR_SHARES /= _FAR_SHARES.sum()


def propagate_expectations(snapshot: Snapshot) -> Decisions:
    waveform, earlier = snapshot.waveform, snapshot.earlier
    constellation, priors = waveform.constellation, priors_of(snapshot)
    jointly = len(constellation.points) ** (waveform.user_tx - 1) <= _MOST_JOINT_VECTORS
    snapshot = _tuned(snapshot)
    channel, far, leaked = _split_leakage(snapshot)
    shifts, width = channel.shape[3:]
    reached = np.arange(width + shifts - 1) - shifts // 2 + waveform.span.start
    reached %= waveform.subcarriers

    def detect(llrs: RealArray, rough: bool = False) -> SymbolPosterior:
        mean, variance = moments(llrs, constellation)
        residual = snapshot.received - snapshot.response.apply(with_known(mean, snapshot))
        residual *= centring(waveform.subcarriers).astype(np.complex64)
        uncancelled = np.zeros((len(mean), waveform.subcarriers), np.float32)
        uncancelled[:, waveform.span] = (far * variance).sum(axis=1)
        uncancelled = scipy.ndimage.convolve1d(uncancelled, _FAR_SHARES, mode="wrap")
        noise = snapshot.noise_variance[:, None] + uncancelled[:, reached]
        system = Banded(channel, scipy.fft.fft(residual).take(reached, axis=-1), noise, mean)
        if rough:
            return posterior(system, priors, constellation, jointly=False)
        sweeps = _SWEEPS if jointly else _SWEEPS_APART
        return posterior(system, priors, constellation, jointly, sweeps)

    llrs = priors
    if earlier is not None and earlier.ratios is not None:
        llrs = priors + by_stream(earlier.ratios, snapshot)
    elif (cancels := leaked > _WORTH_CANCELLING).any() and not snapshot.provisional:
        llrs = priors + detect(priors, rough=True).llrs * cancels[:, None, None, None]
    return detect(llrs).decisions(snapshot)


class WithMoments(Detector):
    """Another detector's decisions. If it lacks any posterior moment, all come from here."""

    inner: Detector

    def detect(self, snapshot: Snapshot) -> Decisions:
        found = self.inner.detect(snapshot)
        if all(moment is not None for moment in (found.mean, found.variance, found.covariance)):
            return found
        ours = propagate_expectations(replace(snapshot, earlier=None))
        return replace(ours, symbols=found.symbols, ratios=found.ratios)


def _tuned(snapshot: Snapshot) -> Snapshot:
    """In single precision, and with each receive antenna's mean offset undone."""
    response, received = snapshot.response, snapshot.received.astype(np.complex64, copy=False)
    tuning = response.cfo.mean(axis=-1)
    if tuning.any():
        steady = tuning[:1] if (tuning == tuning[:1]).all() else tuning
        received = received * cfo_ramp(-steady, received.shape[-1]).astype(np.complex64)
    spectra = response.spectra.astype(np.complex64, copy=False)
    return replace(
        snapshot,
        received=received,
        symbols=snapshot.symbols.astype(np.complex64, copy=False),
        response=replace(response, spectra=spectra, cfo=response.cfo - tuning[..., None]),
    )


def _split_leakage(snapshot: Snapshot) -> tuple[ComplexArray, RealArray, RealArray]:
    """The channel near each data symbol, the power that goes further, and all ICI over the noise.

    Each OFDM symbol has its own reach, so that none depends on the others in its batch.
    """
    response, waveform = snapshot.response, snapshot.waveform
    (rx, size), span = snapshot.received.shape[1:], waveform.span
    spectra, data = response.spectra[..., span], snapshot.data[..., span]
    spectra = spectra if data.all() else spectra * data[:, None, :, None]
    cfo = response.cfo if response.cfo.any() else response.cfo[:1, :1, :1]
    kernels = leakage_kernels(response.basis, cfo).astype(np.complex64)
    energies = power(spectra)  # the terms' powers add up, as the basis is all but orthogonal
    whole = (response.basis**2).mean(axis=1).astype(np.float32)
    leaked = (energies.sum(axis=-1) * (whole - power(kernels[..., 0]))).sum(axis=(1, 2, 3))
    leaked /= rx * waveform.users * waveform.user_subcarriers * snapshot.noise_variance
    reach = np.searchsorted(_WORTH_COLLECTING, leaked)
    reach += (reach > 0) * np.rint(abs(cfo).max(axis=(1, 2))).astype(int)
    reach = np.minimum(reach, (size - 1) // 2)
    shifts = np.arange(-reach.max(), reach.max() + 1)
    near = kernels[..., shifts] * (abs(shifts) <= reach[:, None])[:, None, None, None]
    beyond = np.maximum(whole - power(near).sum(axis=-1), 0)
    far = (beyond[..., None, :] @ energies)[..., 0, :].mean(axis=1)
    channel = np.ascontiguousarray(near.swapaxes(-1, -2)) @ spectra
    if waveform.users > 1:  # all but the owner's are 0
        channel = channel.reshape(len(far), rx, waveform.users, -1, *channel.shape[3:]).sum(axis=2)
        far = far.reshape(len(far), waveform.users, waveform.user_tx, -1).sum(axis=1)
    return channel, far, leaked
