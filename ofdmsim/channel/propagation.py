"""The exact channel: every sample has its own gains, so the ICI is complete."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, chunks
from ofdmsim.channel.fading import Paths, fading_terms
from ofdmsim.channel.links import Links
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import polynomials
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.ofdm import delay_signatures


def pass_through(
    symbols: ComplexArray,
    model: Model,
    cfo_value: RealArray | None,
    streams: Streams,
    transmission: int = 0,
) -> tuple[ComplexArray, Channel, Paths]:
    """The samples that arrive from one transmission of each trial, and the channel that it met."""
    channel, paths = draw_channel(model, cfo_value, streams, transmission)
    return propagate(symbols, channel, model.noise_variance, streams, transmission), channel, paths


def draw_channel(
    model: Model, cfo_value: RealArray | None, streams: Streams, transmission: int = 0
) -> tuple[Channel, Paths]:
    """The true channel, whose modes are its paths, and the draw of the fading behind it."""
    waveform = model.waveform
    terms = fading_terms(model.fading, waveform)
    stretch = Stretch.of(waveform, terms, model.starts, transmission)
    links = Links(model.rx, waveform.users, waveform.user_tx, model.profile)
    paths = model.fading.draw(links, stretch, streams)
    cfo = model.oscillator.draw(cfo_value, waveform, model.rx, stretch.stop, streams)
    rotation = np.exp(1j * model.oscillator.start_phases(cfo, waveform)[:, stretch.start :])
    cfo = cfo[:, stretch.start :]
    coefficients = paths.coefficients
    coefficients *= (rotation[..., None] * np.sqrt(model.path_powers))[..., None]
    delays = model.profile.delays if paths.delays is None else paths.delays
    basis = polynomials(coefficients.shape[-1], waveform.subcarriers)
    signatures = delay_signatures(delays, waveform.subcarriers)
    return Channel(coefficients, basis, cfo, signatures), paths


def propagate(
    symbols: ComplexArray,
    channel: Channel,
    noise_variance: float,
    streams: Streams,
    transmission: int = 0,
) -> ComplexArray:
    """The received samples (trial, symbol, rx, sample), without the prefix."""
    shape = (*channel.cfo.shape[1:3], symbols.shape[-1])
    purpose = f"noise {transmission}" if transmission else "noise"
    received = streams.draw(purpose, lambda generator: complex_normal(generator, shape))
    received *= np.sqrt(noise_variance)
    for part in chunks(shape[0], channel.response_bytes):
        received[:, part] += channel[:, part].response().apply(symbols[:, part])
    return received
