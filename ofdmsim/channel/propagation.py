"""The exact channel: every sample has its own gains, so the ICI is complete."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, chunks
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fading, Paths
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.response import Channel
from ofdmsim.filtering.bases import polynomials
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures


@dataclass(frozen=True)
class Model:
    """The statistics of a point: what a receiver may assume, and what channels are drawn from."""

    waveform: Waveform
    rx: int
    noise_variance: float
    profile: Profile
    fading: Fading
    oscillator: Oscillator
    user_powers: RealArray  # (user,)

    def statistics(self) -> "Model":
        """Without a script of path lifetimes, which is part of the truth."""
        if not isinstance(self.fading, BirthDeath):
            return self
        return replace(self, fading=replace(self.fading, script=None))

    def all_training(self) -> "Model":
        """What a frame is as good as, to an estimator that is told its data."""
        return replace(
            self, waveform=replace(self.waveform, training_symbols=self.waveform.symbols)
        )

    @property
    def delays_drift(self) -> bool:
        return isinstance(self.fading, BirthDeath) and self.fading.delay_drift > 0

    @cached_property
    def tx_powers(self) -> RealArray:
        """The mean power gain of each transmit antenna's links."""
        return self.user_powers[self.waveform.user_of_tx]

    @property
    def path_powers(self) -> RealArray:
        """(tx, path)"""
        return np.outer(self.tx_powers, self.profile.powers)

    @property
    def signal_power(self) -> float:
        """The mean power of a received sample, without noise."""
        waveform = self.waveform
        return float(self.tx_powers.sum()) * waveform.user_subcarriers / waveform.subcarriers

    @property
    def signatures(self) -> ComplexArray:
        """The paths' shapes across the band: (path, subcarrier)."""
        return delay_signatures(self.profile.delays, self.waveform.subcarriers)


def noise_variance(snr_db: float, user_tx: int) -> float:
    """The SNR is per receive antenna, on a subcarrier that carries one user's unit symbols."""
    return float(user_tx / 10 ** (snr_db / 10))


def draw_channel(
    model: Model, cfo_value: RealArray | None, streams: Streams
) -> tuple[Channel, Paths]:
    """The true channel, whose modes are its paths, and the draw of the fading behind it."""
    waveform = model.waveform
    paths = model.fading.draw(waveform, model.rx, model.profile, streams)
    cfo = model.oscillator.draw(cfo_value, waveform, model.rx, streams)
    rotation = np.exp(1j * model.oscillator.start_phases(cfo, waveform))
    coefficients = paths.coefficients
    coefficients *= (rotation[..., None] * np.sqrt(model.path_powers))[..., None]
    delays = model.profile.delays if paths.delays is None else paths.delays
    basis = polynomials(coefficients.shape[-1], waveform.subcarriers)
    signatures = delay_signatures(delays, waveform.subcarriers)
    return Channel(coefficients, basis, cfo, signatures), paths


def propagate(
    symbols: ComplexArray, channel: Channel, noise_variance: float, streams: Streams
) -> ComplexArray:
    """The received samples (trial, symbol, rx, sample), without the prefix."""
    shape = (*channel.cfo.shape[1:3], symbols.shape[-1])
    received = streams.draw("noise", lambda generator: complex_normal(generator, shape))
    received *= np.sqrt(noise_variance)
    for part in chunks(shape[0], channel.response_bytes):
        received[:, part] += channel[:, part].response().apply(symbols[:, part])
    return received
