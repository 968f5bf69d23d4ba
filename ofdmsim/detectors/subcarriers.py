"""A symbol seen one subcarrier at a time, as y = H x + noise, with ICI counted as noise."""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray, power
from ofdmsim.detectors.ici import direct_gains
from ofdmsim.detectors.interface import Snapshot
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers


@dataclass(frozen=True)
class Subcarriers:
    """A stream is one antenna of the subcarrier's user. Known streams have zero columns."""

    received: ComplexArray  # (batch, subcarrier, rx)
    matrix: ComplexArray  # (batch, subcarrier, rx, stream)
    noise_variance: RealArray  # (batch,)


def split_subcarriers(snapshot: Snapshot) -> Subcarriers:
    """Subtract the known symbols, undo each user's offset at each antenna, and transform."""
    response, waveform = snapshot.response, snapshot.waveform
    batch, rx, samples = snapshot.received.shape
    by_user = (batch, rx, waveform.users, waveform.user_tx)
    common = user_tuning(response.cfo, waveform)
    if len(response.basis) == 1 and np.ptp(response.basis) == 0 and not response.cfo.any():
        diagonal = response.spectra[:, :, :, 0] * response.basis[0, 0]  # there is no ICI
        pilots = (diagonal * snapshot.symbols[:, None]).sum(axis=2) if snapshot.symbols.any() else 0
        received = (to_subcarriers(snapshot.received) - pilots)[:, :, None]
        received = np.broadcast_to(received, (*by_user[:3], samples))
        diagonal, ici = diagonal * snapshot.data[:, None], 0.0
    else:
        residual = snapshot.received - response.apply(snapshot.symbols)
        received = to_subcarriers(residual[:, :, None] * cfo_ramp(-common, samples))
        leftover = response.cfo - common[:, :, waveform.user_of_tx]
        diagonal = direct_gains(replace(response, cfo=leftover)) * snapshot.data[:, None]
        leaked = response.link_energy() * snapshot.data[:, None] - power(diagonal)
        ici = np.maximum(leaked.sum(axis=(1, 2, 3)), 0) / (rx * len(waveform.band))
    return Subcarriers(
        of_owner(received[:, :, :, None], snapshot.owner)[..., 0],
        of_owner(diagonal.reshape(*by_user, samples), snapshot.owner),
        snapshot.noise_variance + ici,
    )


def user_tuning(cfo: RealArray, waveform: Waveform) -> RealArray:
    """The mean offset of each user's links: (batch, rx, tx) gives (batch, rx, user)."""
    return np.asarray(cfo.reshape(*cfo.shape[:2], waveform.users, -1).mean(axis=-1))


def of_owner(values: Array, owner: IntArray) -> Array:
    """(batch, rx, user, stream, subcarrier) gives the owner's (batch, subcarrier, rx, stream)."""
    if values.shape[2] == 1:
        return values[:, :, 0].transpose(0, 3, 1, 2)
    batch, subcarrier = np.arange(len(owner))[:, None], np.arange(owner.shape[1])
    return values[batch, :, np.maximum(owner, 0), :, subcarrier]


def join_subcarriers(streams: Array, snapshot: Snapshot) -> Array:
    """(batch, subcarrier, stream) gives (batch, tx, subcarrier), valid where there are data."""
    return np.tile(np.swapaxes(streams, 1, 2), (1, snapshot.waveform.users, 1))
