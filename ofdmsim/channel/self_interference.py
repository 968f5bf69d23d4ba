"""ISI from paths that arrive outside the cyclic prefix, and ICI from phase noise.

The continuous signal of a symbol lasts from Ng samples before its window to the window's end. With
a delay d, counted from the receiver's window, sample q therefore holds the previous symbol if
q < d - Ng, and the next one if q >= N + d.
"""

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, power
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.response import Channel
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures, to_samples

_ROUNDING = 1e-9  # of a delay in samples


def isi_samples(delays: RealArray, waveform: Waveform) -> tuple[IntArray, IntArray]:
    """How many of an FFT window's samples belong to the previous symbol, and to the next."""
    head = np.ceil(delays - waveform.cyclic_prefix - _ROUNDING).astype(int)
    tail = np.floor(_ROUNDING - delays).astype(int)
    return np.clip(head, 0, waveform.subcarriers), np.clip(tail, 0, waveform.subcarriers)


def isi_free_share(delays: RealArray, waveform: Waveform) -> RealArray:
    """The share of the window in which a path carries the window's own symbol."""
    head, tail = isi_samples(delays, waveform)
    return np.asarray(1 - (head + tail) / waveform.subcarriers)


def with_neighbours(
    symbols: ComplexArray, waveform: Waveform, streams: Streams, purpose: str
) -> ComplexArray:
    """Frames (trial, symbol, tx, subcarrier) between two symbols of random data."""
    points, shape = waveform.constellation.points, (2, *symbols.shape[2:])
    drawn = points[streams.draw(purpose, lambda g: g.integers(len(points), size=shape))]
    drawn *= symbols.any(axis=1, keepdims=True)
    return np.concatenate([drawn[:, :1], symbols, drawn[:, 1:]], axis=1)


def add_isi(
    received: ComplexArray,
    padded: ComplexArray,
    channel: Channel,
    delays: RealArray,
    waveform: Waveform,
) -> None:
    """Turn samples that were formed as if every path lay within the prefix into the true ones.

    `padded` is the symbols with a neighbour at each end. `delays` is (path,), or
    (trial, symbol, rx, tx, path).
    """
    assert channel.signatures is not None
    size = waveform.subcarriers
    head, tail = isi_samples(delays, waveform)
    advance = delay_signatures(np.array(-waveform.cyclic_prefix, float), size)
    own, sample = padded[:, 1:-1], np.arange(size)
    # `depth` is a sample's distance from the end of the window at which the neighbour intrudes.
    for counts, neighbour, shift, depth in (
        (head, padded[:, :-2], advance, sample),
        (tail, padded[:, 2:], advance.conj(), sample[::-1]),
    ):
        if not counts.any():
            continue
        change = neighbour * shift - own
        edge = np.flatnonzero(depth < counts.max())
        ramp = np.exp(2j * np.pi / size * channel.cfo[..., None] * edge)
        for path in np.flatnonzero(counts.reshape(-1, counts.shape[-1]).any(axis=0)):
            delayed = to_samples(change[:, :, None] * channel.signatures[..., path, :])[..., edge]
            gains = channel.coefficients[..., path, :] @ channel.basis[:, edge] * ramp
            has_isi = depth[edge] < counts[..., path, None]
            received[..., edge] += (gains * delayed * has_isi).sum(axis=3)


def window_interference(profile: Profile, offset: float, waveform: Waveform) -> float:
    """The mean ISI and ICI power on an occupied subcarrier, for a link of unit power.

    The ISI is the neighbouring symbol; the ICI comes from truncating the symbol itself.
    """
    head, tail = isi_samples(profile.delays - offset, waveform)
    lengths = head + tail
    if not lengths.any():
        return 0.0
    overlaps = np.maximum(lengths[:, None] - np.arange(lengths.max()), 0)
    each = 2 * _in_band(overlaps, waveform) - (lengths / waveform.subcarriers) ** 2
    return float(profile.powers @ each)


def phase_noise_interference(oscillator: Oscillator, waveform: Waveform) -> float:
    """The mean ICI power of phase noise, once the common phase error is removed."""
    if not (oscillator.phase_variance or oscillator.mask):
        return 0.0
    size, lags = waveform.subcarriers, np.arange(waveform.subcarriers)
    overlaps = (size - lags) * np.exp(-oscillator.structure(waveform) / 2)
    common = (2 * overlaps.sum() - size) / size**2
    return max(0.0, float(_in_band(overlaps, waveform) - common))


def _in_band(overlaps: RealArray | IntArray, waveform: Waveform) -> RealArray:
    """The mean power on an occupied subcarrier of unit data, multiplied by a function of time.

    `overlaps` (..., lag) is that function's autocorrelation sum, for lags from 0.
    """
    size, occupied = waveform.subcarriers, waveform.filled()
    weights = 2 * power(np.fft.fft(occupied))[: overlaps.shape[-1]] / (occupied.sum() * size**2)
    weights[0] /= 2
    return np.asarray(overlaps @ weights)
