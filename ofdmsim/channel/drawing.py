"""One transmission's channel, drawn from its source."""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.response import Channel
from ofdmsim.channel.self_interference import isi_free_share
from ofdmsim.channel.source import Source
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import polynomials
from ofdmsim.radio import clock
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import delay_signatures, fixed_signatures


@dataclass(frozen=True)
class Realisation:
    """One draw of the fading, the delays and the oscillators."""

    paths: Paths  # with their powers and the oscillator's phase; delays count from the window
    cfo: RealArray  # (trial, symbol, rx, tx)
    delays: RealArray  # (path,) or (trial, symbol, rx, tx, path); rx = tx = 1 if links agree
    wander: ComplexArray | None  # phase noise and a ramp's curvature: see `Oscillator.wander`

    def cyclic(self, size: int) -> Channel:
        """The channel without ISI or phase noise, as under an endless cyclic prefix."""
        coefficients = self.paths.coefficients
        if self.delays.ndim == 1:
            signatures = fixed_signatures(tuple(self.delays.tolist()), size)
        elif (self.delays == self.delays[:, :1]).all():  # each trial keeps its delays
            signatures = delay_signatures(self.delays[:, :1], size)
            signatures = np.broadcast_to(signatures, (*self.delays.shape, size))
        else:
            signatures = delay_signatures(self.delays, size)
        return Channel(
            coefficients, polynomials(coefficients.shape[-1], size), self.cfo, signatures
        )

    def truth(self, cyclic: Channel, source: Source) -> Channel:
        """The effective channel of a symbol's own data; the ISI and the rest are uncorrelated."""
        coefficients, signatures = cyclic.coefficients, cyclic.signatures
        if ((share := isi_free_share(self.delays, source.waveform)) < 1).any():
            coefficients = coefficients * share[..., None]
        if self.wander is not None:
            common = self.wander.mean(axis=-1)[..., source.oscillator.offset_of_tx(source.waveform)]
            coefficients = coefficients * common[..., None, None]
        if signatures is not None and signatures.ndim > 2:
            signatures = np.broadcast_to(signatures, (*self.cfo.shape, *signatures.shape[-2:]))
        return replace(cyclic, coefficients=coefficients, signatures=signatures)


def realise(source: Source, stretch: Stretch, streams: Streams) -> Realisation:
    waveform, oscillator, multipath = source.waveform, source.oscillator, source.multipath
    paths = multipath.fading.draw(source.links, stretch, streams)
    cfo = oscillator.draw(source.cfo_value, waveform, source.rx, stretch.stop, streams)
    rotation = np.exp(1j * oscillator.start_phases(cfo, waveform)[:, stretch.start :])
    coefficients = paths.coefficients
    coefficients *= (rotation[..., None] * np.sqrt(source.path_powers))[..., None]
    delays = source.delays if paths.delays is None else paths.delays - multipath.lateness
    if source.clock_error:
        delays = delays + clock.drift(source.clock_error, waveform)[:, None, None, None]
    if delays.ndim > 1:
        delays = np.broadcast_to(delays, coefficients.shape[:-1])
        paths, first = replace(paths, delays=delays), delays[:, :, :1, :1]
        delays = first if (delays == first).all() else delays
    wander = oscillator.wander(waveform, source.rx, stretch, streams)
    return Realisation(paths, cfo[:, stretch.start :], delays, wander)
