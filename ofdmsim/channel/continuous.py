"""A trial's channel, applied to a stream of samples instead of to symbols."""

from dataclasses import replace

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.arrays import ComplexArray, chunks
from ofdmsim.channel.drawing import realise
from ofdmsim.channel.response import Channel
from ofdmsim.channel.source import Source
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import polynomial_terms, polynomials
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import cfo_ramp, delay_signatures, to_samples, to_subcarriers

_TAPER = 64  # samples at each end of a block, over which it fades out


def pass_stream(samples: ComplexArray, source: Source, streams: Streams) -> ComplexArray:
    """What arrives, (rx, sample), when (tx, sample) leaves the antennas in one trial. No noise.

    The stream may have any length and content; sample 0 is where a frame's first prefix begins.
    Delays between samples are interpolated as for a band-limited signal, with an error under
    -60 dB within 80% of the band. Up to one symbol more than a frame meets the very fading and
    oscillators that this trial meets in a simulation.
    """
    source = replace(source, clock_error=0.0)  # whoever records the stream resamples it
    waveform = source.waveform
    whole, length = waveform.symbol_samples, samples.shape[-1]
    count = max(1, -(-length // whole))
    terms = min(whole, polynomial_terms(source.multipath.fading.doppler))
    stretch = Stretch.of(waveform, terms, source.starts)
    stretch = replace(
        stretch,
        symbols=count,
        samples=whole,
        prefix=waveform.cyclic_prefix,
        horizon=max(stretch.horizon, count - 1),
    )
    drawn = realise(source, stretch, streams)

    # Overlap-save: each symbol's length is filtered within a longer, tapered block.
    margin = _TAPER + int(np.ceil(np.abs(drawn.delays).max()))
    size = 2 * scipy.fft.next_fast_len(whole // 2 + 1 + margin)
    padded = np.pad(samples, ((0, 0), (margin, count * whole - length + size)))
    blocks = sliding_window_view(padded, size, axis=-1)[:, ::whole].swapaxes(0, 1)
    inward = np.minimum(np.arange(size), np.arange(size)[::-1])
    taper = np.sin(np.pi / 2 * np.minimum(inward / _TAPER, 1)) ** 2
    basis, offset_of_tx = polynomials(terms, whole), source.oscillator.offset_of_tx(waveform)
    fixed = delay_signatures(drawn.delays, size) if drawn.delays.ndim == 1 else None

    received = np.zeros((count, source.rx, whole), complex)
    for part in chunks(count, 16 * source.rx * waveform.tx * terms * size):
        signatures = delay_signatures(drawn.delays[:, part], size) if fixed is None else fixed
        cfo = drawn.cfo[:, part]
        channel = Channel(drawn.paths.coefficients[:, part], basis, cfo, signatures)
        spectra = (
            channel.response().spectra[0] * to_subcarriers(blocks[part] * taper)[:, None, :, None]
        )
        links = (to_samples(spectra)[..., margin : margin + whole] * basis).sum(axis=-2)
        cfo_cycles = cfo[0] / waveform.subcarriers  # in each sample
        links *= cfo_ramp(cfo_cycles * whole, whole)
        links *= np.exp(-2j * np.pi * cfo_cycles * waveform.cyclic_prefix)[..., None]
        if drawn.wander is not None:
            links *= drawn.wander[0, part][:, :, offset_of_tx]
        received[part] += links.sum(axis=2)
    return np.asarray(received.swapaxes(0, 1).reshape(source.rx, -1)[:, :length])
