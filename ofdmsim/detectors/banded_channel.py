"""A time-varying channel as a banded matrix, with the ICI from further away cancelled."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.detectors.ici import ici_coefficients
from ofdmsim.detectors.interface import Snapshot
from ofdmsim.detectors.soft_output import BandedSystem, with_known
from ofdmsim.waveform.ofdm import centring, cfo_ramp

# ICI power over the noise, from which one more neighbour on each side is collected.
_WORTH_COLLECTING = (0.15, 1.5, 6.0)
_DISTANCES = np.arange(-12, 13)
_FAR_SHARES = (_DISTANCES != 0) / (_DISTANCES**2 + 4.0)
_FAR_SHARES /= _FAR_SHARES.sum()


@dataclass(frozen=True)
class BandedChannel:
    snapshot: Snapshot  # with each receive antenna's mean offset undone
    near: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    far: RealArray  # (batch, stream, subcarrier): the power that leaks beyond it
    ici: RealArray  # (batch,): all of it, over the noise

    @classmethod
    def of(cls, snapshot: Snapshot) -> "BandedChannel":
        snapshot = _tuned(snapshot)
        return cls(snapshot, *_split_leakage(snapshot))

    def system(self, mean: ComplexArray, variance: RealArray) -> BandedSystem:
        """Far ICI is cancelled with these means, and their variance counts as noise."""
        snapshot, waveform = self.snapshot, self.snapshot.waveform
        shifts, width = self.near.shape[3:]
        reached = np.arange(width + shifts - 1) - shifts // 2 + waveform.span.start
        reached %= waveform.subcarriers
        residual = snapshot.received - snapshot.response.apply(with_known(mean, snapshot))
        residual *= centring(waveform.subcarriers).astype(np.complex64)
        uncancelled = np.zeros((len(mean), waveform.subcarriers), np.float32)
        uncancelled[:, waveform.span] = (self.far * variance).sum(axis=1)
        uncancelled = scipy.ndimage.convolve1d(uncancelled, _FAR_SHARES, mode="wrap")
        if snapshot.crosstalk is not None:
            uncancelled += snapshot.crosstalk
        noise = snapshot.noise_variance[:, None] + uncancelled[:, reached]
        return BandedSystem(self.near, scipy.fft.fft(residual).take(reached, axis=-1), noise, mean)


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
    kernels = ici_coefficients(response.basis, cfo).astype(np.complex64)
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
