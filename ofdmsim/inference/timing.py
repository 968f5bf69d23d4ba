"""The timing offset, from the known symbols and the delay profile (docs/channels.md)."""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import to_subcarriers

_MOST_SYMBOLS = 16
_STEPS = 32  # of the search, in a sample
_TIE = 1e-5  # peaks within this share of each other are aliases of one
_UNKNOWN_CFO = 3.0
_NEGLIGIBLE = 1e-3


def estimate_timing(observation: Observation) -> float:
    """The most probable offset in one trial, in samples, if symbols fade independently.

    With y = A g + noise on a symbol's known subcarriers and white g, an offset only turns y across
    the band. So the likelihood is the energy of the turned y along A's singular vectors, each
    weighted by its Wiener gain. The prior, Laplacian and a prefix wide, decides between aliases.
    """
    model, waveform = observation.model, observation.model.waveform
    size, sent = waveform.subcarriers, observation.symbols[0]
    usable = sent.any(axis=1) & ~observation.data[0].any(axis=1)  # (symbol, subcarrier)
    symbols = np.flatnonzero(usable.any(axis=1))
    if not len(symbols):
        return 0.0
    ici = model.signal_power * min(1.0, (np.pi * model.fading.doppler) ** 2 / 6)
    noise = model.noise_variance + ici
    paths = np.sqrt(model.path_powers)[..., None] * model.signatures  # (tx, path, subcarrier)
    oscillator = model.oscillator
    reach = 0 if oscillator.sharing == "none" else round(oscillator.max or _UNKNOWN_CFO)
    energy = np.zeros((2 * reach + 1, 2 * size))  # by whole subcarriers of CFO, and by offset
    for symbol in symbols[:: -(-len(symbols) // _MOST_SYMBOLS)]:
        known = usable[symbol]
        columns = (sent[symbol, :, None] * paths).reshape(-1, size)[:, known]
        filters = _filters(columns, noise)
        received = to_subcarriers(observation.received[0, symbol])
        products = np.zeros((model.rx, len(filters), size), complex)
        for index, shift in enumerate(range(-reach, reach + 1)):
            products[..., known] = np.roll(received, -shift, axis=-1)[:, None, known] * filters
            energy[index] += power(scipy.fft.fft(products, 2 * size)).sum(axis=(0, 1))
    best = energy[energy.max(axis=1).argmax()]
    offsets, heights = _peaks(np.fft.irfft(np.fft.rfft(best), _STEPS * size) * _STEPS / 2)
    offsets = (offsets / _STEPS + size / 2) % size - size / 2
    penalty = (noise + _TIE * best.max()) * np.abs(offsets) / max(1, waveform.cyclic_prefix)
    return float(offsets[np.argmax(heights - penalty)]) if len(offsets) else 0.0


def _filters(columns: ComplexArray, noise: float) -> ComplexArray:
    _, singular, shapes = np.linalg.svd(columns, full_matrices=False)
    gains = singular**2 / (singular**2 + noise)
    kept = gains >= _NEGLIGIBLE * gains[0]
    return np.asarray(np.sqrt(gains[kept, None]) * shapes[kept].conj())


def _peaks(values: RealArray) -> tuple[RealArray, RealArray]:
    """The places and heights of a periodic curve's local maxima, each from a parabola."""
    before, after = np.roll(values, 1), np.roll(values, -1)
    at = np.flatnonzero((values > before) & (values >= after))
    slope = (after - before)[at] / 2
    step = slope / ((values - before) + (values - after))[at]
    return at + step, values[at] + slope * step / 2
