"""All that reaches the receiver: the users, the interferers and the noise, through its radio."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.drawing import realise
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.interferers import Interferer, directions
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.channel.propagation import add_arrival, stretch_of
from ofdmsim.channel.response import Channel
from ofdmsim.channel.source import Source
from ofdmsim.radio.chains import ReceiveChain
from ofdmsim.streams import Streams, complex_normal

_NEGLIGIBLE = 0.01  # of the noise: rejecting it would gain 0.04 dB
UNNAMED = ""  # the label of the one source of a scenario without `users.each`


@dataclass(frozen=True)
class Arrival:
    received: ComplexArray  # (trial, symbol, rx, sample), without the prefixes
    channels: list[tuple[Channel, Paths]]  # of each source: the truth, and the draw behind it
    intrusion: Intrusion | None


@dataclass(frozen=True)
class Scene:
    sources: Mapping[str, Source]  # by label; all share the numerology, antennas and noise
    interferers: Mapping[str, Interferer]
    radio: ReceiveChain

    @property
    def first(self) -> Source:
        return next(iter(self.sources.values()))

    @property
    def is_disturbed(self) -> bool:
        """Whether there is an `Intrusion` to tell a genie of."""
        return bool(self.interferers or self.radio.dc) or not self.radio.has_equal_antennas

    @property
    def has_coloured_noise(self) -> bool:
        """Whether interferers or unequal antennas matter enough to measure a covariance."""
        radio, noise = self.radio, self.first.noise_variance
        strongest = sum(one.mean_powers().max() for one in self.interferers.values())
        unequal = abs(np.array([radio.gains, radio.noise_gains]) ** 2 - 1).max()
        return bool(max(strongest / noise, unequal) > _NEGLIGIBLE)

    def disturbance(self) -> RealArray:
        """The mean power that interferers and noisy antennas add: (subcarrier, rx)."""
        added = np.zeros((self.first.waveform.subcarriers, 1))
        added += sum(one.mean_powers()[:, None] for one in self.interferers.values())
        return np.asarray(added + self.first.noise_variance * (self.radio.noise_gains**2 - 1))

    def streams_of(self, streams: Streams) -> list[Streams]:
        """Each source draws under its own label, so that adding one changes no other."""
        return [streams.within(f"user {label}") if label else streams for label in self.sources]

    def arrive(
        self, sent: Sequence[ComplexArray], streams: Streams, transmission: int = 0
    ) -> Arrival:
        """From each source's symbols (trial, symbol, tx, subcarrier), in one transmission."""
        waveform, radio = self.first.waveform, self.radio
        shape = (waveform.symbols, self.first.rx, waveform.subcarriers)
        purpose = stretch_of(self.first, transmission).fresh("noise")
        received = self.noise(streams.draw(purpose, lambda g: complex_normal(g, shape)))
        channels = []
        for source, symbols, own in zip(
            self.sources.values(), sent, self.streams_of(streams), strict=True
        ):
            stretch = stretch_of(source, transmission)
            drawn = realise(source.at_antennas, stretch, own)
            channel = add_arrival(received, symbols, drawn, source, stretch, own)
            if not radio.has_equal_antennas:
                gains = radio.gains[:, None, None, None]
                channel = replace(channel, coefficients=channel.coefficients * gains)
            paths = drawn.paths
            if source.precoder and paths.delays is not None:
                paths = replace(paths, delays=paths.delays[:, :, :, : source.waveform.tx])
            channels.append((channel, paths))
        parts = [
            interferer.add_to(received, streams.within(f"interferer {label}"), transmission)
            for label, interferer in self.interferers.items()
        ]
        dc = self.dc(streams)
        intrusion = self._intrusion(parts, dc, received.shape) if self.is_disturbed else None
        return Arrival(radio.receive(received, dc), channels, intrusion)

    def noise(self, unit: ComplexArray) -> ComplexArray:
        """Scales unit draws (..., rx, sample) in place."""
        unit *= np.sqrt(self.first.noise_variance) * self.radio.noise_gains[:, None]
        return unit

    def dc(self, streams: Streams) -> ComplexArray | float:
        """(trial, 1, rx, 1): each antenna's has a phase of its own."""
        if not self.radio.dc:
            return 0.0
        return self.radio.dc * directions(streams.within("dc"), self.first.rx)[:, None, :, None]

    def _intrusion(
        self, parts: list[Intrusion], dc: ComplexArray | float, shape: tuple[int, ...]
    ) -> Intrusion:
        radio, first = self.radio, self.first
        if radio.dc:
            parts = [*parts, Intrusion(steady=np.broadcast_to(dc, shape))]
        whole = Intrusion.of_all(parts).amplified(radio.gains)
        if radio.has_equal_antennas:
            return whole
        noise = first.noise_variance * radio.noise_gains**2 + first.interference
        shares = radio.gains**2 * noise / first.prior.noise_variance
        return replace(whole, noise_shares=np.tile(shares, (shape[0], 1)))
