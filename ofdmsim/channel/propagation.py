"""The exact channel: every sample has its own gains, so the ICI is complete."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, chunks
from ofdmsim.channel.drawing import Realisation
from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.response import Channel
from ofdmsim.channel.self_interference import add_isi, isi_free_share, with_neighbours
from ofdmsim.channel.source import Source
from ofdmsim.channel.stretch import Stretch
from ofdmsim.radio import clock
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import centring, derotate

_SINGLE_PRECISION = 1e-5  # single precision is used if the tolerance is above this


def add_arrival(
    received: ComplexArray,
    symbols: ComplexArray,
    drawn: Realisation,
    source: Source,
    stretch: Stretch,
    streams: Streams,
) -> Channel:
    """Add what one transmission of each trial delivers, and return the channel that it met.

    `received` is (trial, symbol, rx, sample), without the prefix.
    """
    precoder, mean_power, padded = source.precoder, source.waveform.sample_power, None
    if (isi_free_share(drawn.delays, source.waveform) < 1).any():
        padded = with_neighbours(symbols, source.waveform, streams, stretch.fresh("neighbours"))
        padded[:, [0, -1]] *= not source.silent_around
        padded = source.radio.send_symbols(source.precode(padded), mean_power)
        symbols = padded[:, 1:-1]
    else:
        symbols = source.radio.send_symbols(source.precode(symbols), mean_power)
    source = source.at_antennas
    waveform, cyclic = source.waveform, drawn.cyclic(source.waveform.subcarriers)
    single_precision = source.tolerance > _SINGLE_PRECISION
    band = slice(None) if source.radio else slice(waveform.band[0], waveform.band[-1] + 1)
    add = partial(_add_in_single_precision, band=band) if single_precision else _add_exactly
    for index, antennas in enumerate(_groups(source, drawn, single_precision)):
        channel, sent = cyclic.from_antennas(antennas), symbols[:, :, antennas]
        signal = received if drawn.wander is None else np.zeros_like(received)
        add(signal, sent, channel)
        for weights, in_time in clock.within_symbol(source.clock_error, waveform, source.tolerance):
            add(term := np.zeros_like(received), sent * weights, channel)
            signal += term * in_time
        if padded is not None:
            by_link = drawn.delays.ndim > 1 and drawn.delays.shape[3] > 1
            delays = drawn.delays[:, :, :, antennas] if by_link else drawn.delays
            add_isi(signal, padded[:, :, antennas], channel, delays, waveform)
        if drawn.wander is not None:
            received += signal * drawn.wander[..., index, :]
    truth = drawn.truth(cyclic, source)
    return truth.behind(precoder.weights) if precoder else truth


def _add_exactly(received: ComplexArray, symbols: ComplexArray, channel: Channel) -> None:
    for part in chunks(symbols.shape[1], channel.response_bytes):
        received[:, part] += channel[:, part].response().apply(symbols[:, part])


def stretch_of(source: Source, transmission: int) -> Stretch:
    terms = fading_terms(source.multipath.fading, source.waveform, source.tolerance)
    return Stretch.of(source.waveform, terms, source.starts, transmission)


def _groups(source: Source, drawn: Realisation, single_precision: bool) -> list[slice]:
    """The transmit antennas that are propagated together: all, or those of each oscillator."""
    if drawn.wander is None and not single_precision:
        return [slice(None)]
    tx = source.waveform.tx
    size = tx // (int(source.oscillator.offset_of_tx(source.waveform).max()) + 1)
    return [slice(first, first + size) for first in range(0, tx, size)]


def _add_in_single_precision(
    received: ComplexArray, symbols: ComplexArray, channel: Channel, band: slice
) -> None:
    """`Response.apply` on the band alone, for antennas that share their offsets."""
    assert channel.signatures is not None
    size = symbols.shape[-1]
    narrow = replace(
        channel,
        coefficients=channel.coefficients.astype(np.complex64),
        signatures=channel.signatures[..., band].astype(np.complex64),
    )
    sent = symbols[:, :, None, :, None, band].astype(np.complex64)
    window = (channel.basis * centring(size)).astype(np.complex64)
    for trial in range(len(symbols)):
        one = narrow[trial : trial + 1]
        for part in chunks(symbols.shape[1], one.response_bytes // 2):
            spectra = one[:, part].response().spectra[0]
            spectra *= sent[trial, part]
            terms = np.zeros((*spectra.shape[:2], len(window), size), np.complex64)
            np.sum(spectra, axis=2, out=terms[..., band])
            terms = scipy.fft.ifft(terms, norm="forward", overwrite_x=True)
            terms *= window
            received[trial, part] += derotate(terms.sum(axis=2), -one.cfo[0, part, :, 0])
