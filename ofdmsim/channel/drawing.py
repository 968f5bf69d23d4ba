"""One transmission's channel, drawn from the model."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.interference import own_share
from ofdmsim.channel.links import Links
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import polynomials
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import delay_signatures


@dataclass(frozen=True)
class Realisation:
    """All that happens to the signal, noise aside."""

    paths: Paths  # with their powers and the oscillator's phase; delays count from the window
    cfo: RealArray  # (trial, symbol, rx, tx)
    delays: RealArray  # (path,), or (trial, symbol, rx, tx, path) with 1 where links agree
    wander: ComplexArray | None  # (trial, symbol, rx, offset, sample), with 1 where they agree

    def cyclic(self, size: int) -> Channel:
        """The channel as it would be with an endless prefix and steady oscillators."""
        coefficients = self.paths.coefficients
        if self.delays.ndim == 1:
            signatures = _fixed_signatures(tuple(self.delays.tolist()), size)
        else:
            signatures = delay_signatures(self.delays, size)
        return Channel(
            coefficients, polynomials(coefficients.shape[-1], size), self.cfo, signatures
        )

    def truth(self, cyclic: Channel, model: Model) -> Channel:
        """What acts on a symbol's own data. The rest of what arrives is uncorrelated with it."""
        coefficients, signatures = cyclic.coefficients, cyclic.signatures
        if ((share := own_share(self.delays, model.waveform)) < 1).any():
            coefficients = coefficients * share[..., None]
        if self.wander is not None:
            common = self.wander.mean(axis=-1)[..., model.oscillator.offset_of_tx(model.waveform)]
            coefficients = coefficients * common[..., None, None]
        if signatures is not None and signatures.ndim > 2:
            signatures = np.broadcast_to(signatures, (*self.cfo.shape, *signatures.shape[-2:]))
        return replace(cyclic, coefficients=coefficients, signatures=signatures)


def realise(
    model: Model, cfo_value: RealArray | None, stretch: Stretch, streams: Streams
) -> Realisation:
    waveform, oscillator = model.waveform, model.oscillator
    links = Links(model.rx, waveform.users, waveform.user_tx, model.profile, model.correlation)
    paths = model.fading.draw(links, stretch, streams)
    cfo = oscillator.draw(cfo_value, waveform, model.rx, stretch.stop, streams)
    rotation = np.exp(1j * oscillator.start_phases(cfo, waveform)[:, stretch.start :])
    coefficients = paths.coefficients
    coefficients *= (rotation[..., None] * np.sqrt(model.path_powers))[..., None]
    if paths.delays is None:
        delays = model.profile.delays - model.timing_offset
    else:
        paths = replace(paths, delays=paths.delays - model.timing_offset)
        assert paths.delays is not None
        first = paths.delays[:, :, :1, :1]
        delays = first if (paths.delays == first).all() else paths.delays
    wander = oscillator.wander(waveform, model.rx, stretch, streams)
    return Realisation(paths, cfo[:, stretch.start :], delays, wander)


@lru_cache(maxsize=4)
def _fixed_signatures(delays: tuple[float, ...], size: int) -> ComplexArray:
    return delay_signatures(np.array(delays), size)
