"""The exact channel: every sample has its own gains, so the ICI is complete."""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, chunks
from ofdmsim.channel.drawing import Realisation, realise
from ofdmsim.channel.fading import Paths, fading_terms
from ofdmsim.channel.interference import add_edges, own_share, with_neighbours
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import centring, derotate

_SINGLE_PRECISION = 1e-5  # the least tolerance that it meets, with room to spare


def pass_through(
    symbols: ComplexArray,
    model: Model,
    cfo_value: RealArray | None,
    streams: Streams,
    transmission: int = 0,
) -> tuple[ComplexArray, Channel, Paths]:
    """The samples that arrive from one transmission of each trial, and the channel that it met.

    The samples are (trial, symbol, rx, sample), without the prefix.
    """
    waveform, stretch = model.waveform, _stretch(model, transmission)
    drawn = realise(model, cfo_value, stretch, streams)
    cyclic = drawn.cyclic(waveform.subcarriers)
    padded = None
    if (own_share(drawn.delays, waveform) < 1).any():
        padded = with_neighbours(symbols, waveform, streams, stretch.fresh("neighbours"))

    received = _noise(cyclic, model.noise_variance, streams, stretch.fresh("noise"))
    quick = model.tolerance > _SINGLE_PRECISION
    for index, antennas in enumerate(_groups(model, drawn, quick)):
        channel, sent = cyclic.from_antennas(antennas), symbols[:, :, antennas]
        signal = received if drawn.wander is None else np.zeros_like(received)
        if quick:
            _add_in_single_precision(signal, sent, channel, waveform)
        else:
            _add_exactly(signal, sent, channel)
        if padded is not None:
            by_link = drawn.delays.ndim > 1 and drawn.delays.shape[3] > 1
            delays = drawn.delays[:, :, :, antennas] if by_link else drawn.delays
            add_edges(signal, padded[:, :, antennas], channel, delays, waveform)
        if drawn.wander is not None:
            received += signal * drawn.wander[..., index, :]
    return received, drawn.truth(cyclic, model), drawn.paths


def draw_channel(
    model: Model, cfo_value: RealArray | None, streams: Streams, transmission: int = 0
) -> tuple[Channel, Paths]:
    """The true channel, whose modes are its paths, and the draw of the fading behind it."""
    drawn = realise(model, cfo_value, _stretch(model, transmission), streams)
    return drawn.truth(drawn.cyclic(model.waveform.subcarriers), model), drawn.paths


def propagate(
    symbols: ComplexArray, channel: Channel, noise_variance: float, streams: Streams
) -> ComplexArray:
    """The samples that arrive through a given channel, with no interference between symbols."""
    received = _noise(channel, noise_variance, streams, "noise")
    _add_exactly(received, symbols, channel)
    return received


def _noise(channel: Channel, variance: float, streams: Streams, purpose: str) -> ComplexArray:
    shape = (*channel.cfo.shape[1:3], channel.basis.shape[1])
    noise = streams.draw(purpose, lambda generator: complex_normal(generator, shape))
    noise *= np.sqrt(variance)
    return noise


def _add_exactly(received: ComplexArray, symbols: ComplexArray, channel: Channel) -> None:
    for part in chunks(symbols.shape[1], channel.response_bytes):
        received[:, part] += channel[:, part].response().apply(symbols[:, part])


def _stretch(model: Model, transmission: int) -> Stretch:
    terms = fading_terms(model.fading, model.waveform, model.tolerance)
    return Stretch.of(model.waveform, terms, model.starts, transmission)


def _groups(model: Model, drawn: Realisation, quick: bool) -> list[slice]:
    """The transmit antennas that pass together: those of each offset, where that matters."""
    if drawn.wander is None and not quick:
        return [slice(None)]
    tx = model.waveform.tx
    size = tx // (int(model.oscillator.offset_of_tx(model.waveform).max()) + 1)
    return [slice(first, first + size) for first in range(0, tx, size)]


def _add_in_single_precision(
    received: ComplexArray, symbols: ComplexArray, channel: Channel, waveform: Waveform
) -> None:
    """`Response.apply` on the band alone, for antennas that share their offsets."""
    assert channel.signatures is not None
    size, band = waveform.subcarriers, slice(waveform.band[0], waveform.band[-1] + 1)
    narrow = replace(
        channel,
        coefficients=channel.coefficients.astype(np.complex64),
        signatures=channel.signatures[..., band].astype(np.complex64),
    )
    sent = symbols[:, :, None, :, None, band].astype(np.complex64)
    window = (channel.basis * centring(size)).astype(np.complex64)
    for trial in range(len(symbols)):
        one = narrow[trial : trial + 1]
        for part in chunks(waveform.symbols, one.response_bytes // 2):
            spectra = one[:, part].response().spectra[0]
            spectra *= sent[trial, part]
            terms = np.zeros((*spectra.shape[:2], len(window), size), np.complex64)
            np.sum(spectra, axis=2, out=terms[..., band])
            terms = scipy.fft.ifft(terms, norm="forward", overwrite_x=True)
            terms *= window
            received[trial, part] += derotate(terms.sum(axis=2), -one.cfo[0, part, :, 0])
