"""Downlink precoding: the weights of each bundle of subcarriers, and the channel behind them.

Weights are (trial, bundle, antenna, layer). Their columns are orthogonal, and give the antennas
unit energy on average.
"""

from dataclasses import replace

import numpy as np

from ofdmsim.channel.fading import Paths, Profile
from ofdmsim.channel.model import Channel
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import Beams, subcarrier_frequencies
from ofdmsim.numerics.arrays import ComplexArray, RealArray, hermitian

_PROBES_A_BUNDLE, _PROBES_A_BAND = 4, 32  # subcarriers on which the channel is known


def probed(paths: Paths, profile: Profile, waveform: Waveform) -> ComplexArray:
    """The first symbol's response on some subcarriers: (trial, bundle, probe * rx, antenna)."""
    count = _PROBES_A_BUNDLE if waveform.jumps else _PROBES_A_BAND
    edges = np.array([(bundle.start, bundle.stop) for bundle in waveform.bundles])
    places = edges[:, :1] + np.diff(edges) * (np.arange(count) + 0.5) / count
    cycles = subcarrier_frequencies(waveform.subcarriers)[places.astype(int).ravel()]
    delays = profile.delays if paths.delays is None else paths.delays[:, 0, :, 0]
    gains = paths.coefficients[:, 0, ..., 0] * np.sqrt(profile.powers)
    response = np.moveaxis(gains @ np.exp(-2j * np.pi * delays[..., None] * cycles), -1, 1)
    return np.asarray(response.reshape(len(gains), len(edges), -1, gains.shape[2]))


def singular_weights(beams: Beams, response: ComplexArray) -> ComplexArray:
    """Each bundle's strongest right singular vectors, of a response that has been `probed`."""
    is_short = response.shape[2] < beams.layers
    vectors = np.linalg.svd(response, full_matrices=is_short).Vh[..., : beams.layers, :]
    return np.asarray(hermitian(vectors) / np.sqrt(beams.link_power))


def cycled_weights(
    beams: Beams, covariance: ComplexArray | RealArray | None, bundles: int, turn: int
) -> ComplexArray:
    """Two of the strongest long-term beams for each layer, under QPSK co-phasing in turn.

    The covariance is the channel's across the antennas, which does not age at speed.
    """
    count = min(beams.antennas, 2 * beams.layers)
    strongest: ComplexArray = np.eye(beams.antennas, count, dtype=complex)
    if covariance is not None:
        strongest = np.linalg.eigh(covariance).eigenvectors[:, : -count - 1 : -1].conj() + 0j
    phases = 1j ** np.outer(turn + np.arange(bundles), np.arange(count))
    mixes = np.fft.fft(np.eye(count), norm="ortho")[:, : beams.layers]
    return np.asarray(strongest @ (phases[..., None] * mixes) / np.sqrt(beams.link_power))[None]


def precoded(layers: ComplexArray, weights: ComplexArray, waveform: Waveform) -> ComplexArray:
    """(trial, symbol, layer, subcarrier) gives what the antennas send."""
    sent = np.zeros((*layers.shape[:2], weights.shape[2], layers.shape[3]), layers.dtype)
    for index, bundle in enumerate(waveform.bundles):
        sent[..., bundle] = weights[:, None, index].astype(layers.dtype) @ layers[..., bundle]
    return sent


def behind(channel: Channel, weights: ComplexArray, waveform: Waveform) -> Channel:
    """The channel from the layers. Its modes are the subcarriers, as it jumps between bundles."""
    assert channel.signatures is not None
    trials, symbols, rx, antennas, paths, terms = channel.coefficients.shape
    kind, layers = channel.coefficients.dtype, weights.shape[3]
    signatures = channel.from_antennas(slice(1)).signatures
    assert signatures is not None
    by_antenna = channel.coefficients.transpose(0, 1, 2, 5, 4, 3).reshape(trials, -1, antennas)
    spectra = np.zeros((trials, symbols, rx, layers, terms, waveform.subcarriers), kind)
    for index, bundle in enumerate(waveform.bundles):
        gains = (by_antenna @ weights[:, index].astype(kind)).reshape(
            *spectra.shape[:3], terms, paths, -1
        )
        spectra[..., bundle] = np.moveaxis(gains, -1, 3) @ signatures[..., bundle].astype(kind)
    return replace(channel.from_antennas(slice(layers)), coefficients=spectra.mT, signatures=None)
