"""All that reaches the receiver: the users, the interferers and the noise, through its radio.

`Scene.deliver` and `Scene.sample` make the samples of a simulation. The rest describes a scene to
its user: what `ofdmsim check` prints, and the measurements from which a channel is pictured.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.channel.fading import Paths, Stretch
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.interferers import Interferer, Intrusion, directions
from ofdmsim.channel.model import Channel
from ofdmsim.channel.radio import ReceiveChain
from ofdmsim.channel.source import Realisation, Source, propagate
from ofdmsim.link.ofdm import Precoder, delay_signatures
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, RealArray, chunks, power
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.streams import Streams, complex_normal

UNNAMED = ""  # the label of the one source of a scenario without `users.each`
_NEGLIGIBLE = 0.01  # the share of the noise whose rejection would gain only 0.04 dB


@dataclass(frozen=True)
class Delivery:
    """What sources and interferers deliver to the antennas. It does not depend on the SNR."""

    signal: ComplexArray  # (trial, symbol, rx, sample), without the prefixes
    unit_noise: ComplexArray  # like the signal
    channels: list[tuple[Channel, Paths]]  # of each source: the truth, and the draw behind it
    interference: list[tuple[ComplexArray, Intrusion]]  # of each interferer, at unit power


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

    def deliver(
        self, sent: Sequence[ComplexArray], streams: Streams, transmission: int = 0
    ) -> Delivery:
        """From each source's symbols (trial, symbol, tx, subcarrier), in one transmission."""
        first, sources = self.first, self.sources.values()
        shape = (first.waveform.symbols, first.rx, first.waveform.subcarriers)
        purpose = first.stretch(transmission).fresh("noise")
        if first.exact:
            noise = streams.draw(purpose, lambda g: complex_normal(g, shape))
        else:
            noise = streams.normal(purpose, shape)
        signal = np.zeros(noise.shape, np.result_type(*(source.precision for source in sources)))
        channels = [
            self._truth(source, propagate(signal, symbols, source, own, transmission))
            for source, symbols, own in zip(sources, sent, self.streams_of(streams), strict=True)
        ]
        interference = []
        for label, interferer in self.interferers.items():
            windows, own = np.zeros_like(signal), streams.within(f"interferer {label}")
            interference.append((windows, interferer.add_to(windows, own, transmission)))
        return Delivery(signal, noise, channels, interference)

    def sample(self, delivery: Delivery, streams: Streams) -> tuple[ComplexArray, Intrusion | None]:
        """The receiver's samples, with noise and interferers, and what disturbs them."""
        received, unit, parts = np.empty_like(delivery.signal), delivery.unit_noise, []
        for part in chunks(len(unit), 4 * unit[0].nbytes):
            noise = self.noise(unit[part].astype(received.dtype, copy=False))
            np.add(noise, delivery.signal[part], out=received[part])
        for one, (windows, told) in zip(
            self.interferers.values(), delivery.interference, strict=True
        ):
            received += windows * one.power**0.5
            parts.append(told.amplified(np.array([one.power**0.5])))
        dc = self.dc(streams)
        intrusion = self._intrusion(parts, dc, received.shape) if self.is_disturbed else None
        return self.radio.receive(received, dc).astype(received.dtype, copy=False), intrusion

    def noise(self, unit: ComplexArray) -> ComplexArray:
        """From unit draws (..., rx, sample)."""
        levels = np.sqrt(self.first.noise_variance) * self.radio.noise_gains[:, None]
        levels = levels if np.ptp(levels) else levels[0, 0]
        parts = unit.view(unit.real.dtype)  # a real product is quicker
        return np.asarray(parts * parts.dtype.type(levels)).view(unit.dtype)

    def dc(self, streams: Streams) -> ComplexArray | float:
        """(trial, 1, rx, 1): each antenna's has a phase of its own."""
        if not self.radio.dc:
            return 0.0
        return self.radio.dc * directions(streams.within("dc"), self.first.rx)[:, None, :, None]

    def _truth(self, source: Source, drawn: Realisation) -> tuple[Channel, Paths]:
        """The channel from a source's layers to the receiver's samples, and the draw behind it."""
        channel, paths = drawn.truth(), drawn.paths
        if isinstance(source.precoder, Precoder):
            channel = channel.behind(source.precoder.weights)
        if source.precoder and paths.delays is not None:
            paths = replace(paths, delays=paths.delays[:, :, :, : source.waveform.tx])
        if not self.radio.has_equal_antennas:
            gains = self.radio.gains[:, None, None, None]
            channel = replace(channel, coefficients=channel.coefficients * gains)
        return channel, paths

    def _intrusion(
        self, parts: list[Intrusion], dc: ComplexArray | float, shape: tuple[int, ...]
    ) -> Intrusion:
        radio, first = self.radio, self.first
        if radio.dc:
            parts = [*parts, Intrusion(steady=np.broadcast_to(dc, shape))]
        whole = Intrusion.of_all(parts)
        if radio.has_equal_antennas:
            return whole
        whole = whole.amplified(radio.gains)
        noise = first.noise_variance * radio.noise_gains**2 + first.interference
        shares = radio.gains**2 * noise / first.prior.noise_variance
        return replace(whole, noise_shares=np.tile(shares, (shape[0], 1)))


def receiver_distortions(scene: Scene, source: Source) -> dict[str, float]:
    """The variances of I/Q image and converter noise on a subcarrier, without interferers."""
    radio, distortions = scene.radio, {}
    if radio.image:
        arriving = sum(
            other.waveform.filled() * other.waveform.user_tx * other.user_powers.mean()
            for other in scene.sources.values()
        )
        mirrored = np.roll(np.flip(arriving), 1)[source.waveform.filled()].mean()
        mirrored += source.noise_variance
        distortions["rx I/Q image"] = abs(radio.image) ** 2 * float(mirrored)
    if radio.converter:
        power = sum(other.prior.signal_power for other in scene.sources.values())
        power += source.noise_variance + radio.dc**2
        distortions["converter noise"] = radio.converter.distortion * power
    return distortions


# ---- What `ofdmsim check` says of a point's channel, interferers and radios.

Quantities = dict[str, tuple[float, str]]  # values and units, by label
_BELOW = "dB of the signal"


def channel_quantities(source: Source) -> Quantities:
    """Delays and distortions. Impairments that the link does not have are left out."""
    waveform, profile = source.waveform, source.multipath.statistics.profile
    quantities = {
        "longest delay": (float(profile.delays.max()), "samples"),
        "RMS delay spread": (profile.rms_spread, "samples"),
    }
    if source.multipath.timing_offset is not None:
        quantities["timing offset"] = (source.multipath.timing_offset, "samples")
    quantities |= {cause: (_db(share), _BELOW) for cause, share in source.distortions.items()}
    if source.radio:
        causes = ("tx I/Q image", "amplifier distortion")
        quantities["tx EVM"] = (100 * sum(source.distortions.get(c, 0) for c in causes) ** 0.5, "%")
    if source.clock_error:
        frame = waveform.symbols * waveform.symbol_samples
        quantities["clock drift over a frame"] = (source.clock_error * frame, "samples")
    if ramp := source.oscillator.ramp:
        quantities["ramp over a trial"] = (ramp * source.horizon, "spacings")
    return quantities


def disturbance_quantities(scene: Scene, source: Source) -> Quantities:
    """What each disturbance alone leaves of a user's SNR, on average over its subcarriers.

    That is at one antenna, before a receiver has suppressed anything.
    """
    radio, waveform, noise = scene.radio, source.waveform, source.noise_variance
    signal, own = waveform.user_tx * float(source.user_powers.mean()), waveform.filled()
    added = {
        f"interferer {label}": float(interferer.mean_powers()[own].mean())
        for label, interferer in scene.interferers.items()
    }
    if radio.dc:
        size = waveform.subcarriers
        added["DC"] = radio.dc**2 * size * own[size // 2] / own.sum()
    if (radio.noise_gains != 1).any():
        added["noisy antennas"] = noise * float(np.mean(radio.noise_gains**2) - 1)
    of_radio = receiver_distortions(scene, source)
    quantities = {cause: (_db(p / signal), _BELOW) for cause, p in of_radio.items() if p}
    for cause, variance in added.items():
        quantities[f"SINR, {cause}"] = (_db(signal / (noise + variance)), "dB")
    if added or source.interference:
        total = source.prior.noise_variance + sum(added.values())
        quantities["SINR, in all"] = (_db(signal / total), "dB")
    if np.ptp(radio.gains):
        quantities["spread of rx gains"] = (_db((radio.gains.max() / radio.gains.min()) ** 2), "dB")
    return quantities


def _db(ratio: float) -> float:
    return float(10 * np.log10(ratio))


# ---- A channel's power by delay and Doppler shift, measured on what the simulator draws.

_CYCLES = 24  # of the maximum Doppler frequency, in a record
_SYMBOLS_OF_BLOCK_FADING = 512
_MOST_SYMBOLS, _RECORD_BYTES = 8192, 5e7  # the limits of one trial's record
_MOST_TRIALS, _TOTAL_BYTES = 200, 5e8
_DELAY_BINS = 96
_TOLERANCE = 1e-3  # of a gain's polynomial expansion


@dataclass(frozen=True)
class Scattering:
    powers: RealArray  # (delay, shift): shares of a link's nominal power
    delays: RealArray  # the bins' centres, in samples
    shifts: RealArray  # in cycles per symbol
    trials: int
    symbols: int  # of each trial's record; a Hann window over them spreads every line


def measure_scattering(source: Source, streams: Streams) -> Scattering:
    """The mean periodogram of the paths' gains, over records longer than a frame if it can."""
    source, stretch = _long_record(source)
    doppler, longest = source.prior.fading.doppler, source.prior.profile.delays.max()
    per_symbol = 1 + int(4 * doppler)
    steps = per_symbol * stretch.symbols
    window = scipy.signal.windows.hann(steps + 2)[1:-1]
    size, width = max(256, 2 * steps), max(longest, 1.0) / (_DELAY_BINS - 1)
    trials = int(np.clip(_TOTAL_BYTES // _bytes(source, stretch), 1, _MOST_TRIALS))
    powers = np.zeros((_DELAY_BINS, size))
    for trial in range(trials):
        gains, delays = _draw(source, stretch, replace(streams, trials=[trial]), per_symbol)
        spectra = power(scipy.fft.fft(np.moveaxis(gains, 0, -1) * window, size))
        # Delays that drift are taken where they are in the middle of the record.
        bins = np.rint(delays[len(delays) // 2] / width).astype(int).clip(0, _DELAY_BINS - 1)
        np.add.at(powers, bins, spectra / (size * (window @ window) * bins[..., 0].size * trials))
    shifts = scipy.fft.fftshift(scipy.fft.fftfreq(size, 1 / per_symbol))
    centres = width * np.arange(_DELAY_BINS)
    return Scattering(scipy.fft.fftshift(powers, 1), centres, shifts, trials, stretch.symbols)


def first_response(source: Source, streams: Streams, per_symbol: int) -> ComplexArray:
    """The first link's frequency response over the first trial's frame: (time, subcarrier)."""
    waveform = source.waveform
    stretch = source.whole_symbols(waveform.symbols, source.horizon, _TOLERANCE)
    gains, delays = _draw(source, stretch, replace(streams, trials=[0]), per_symbol)
    rows = [
        own @ delay_signatures(at[0, 0], waveform.subcarriers)[:, waveform.span]
        for own, at in zip(np.split(gains[:, 0, 0], waveform.symbols), delays, strict=True)
    ]
    return np.concatenate(rows)


def _long_record(source: Source) -> tuple[Source, Stretch]:
    fading, doppler = source.multipath.fading, source.prior.fading.doppler
    room = _RECORD_BYTES / _bytes(source, source.whole_symbols(1, 1, _TOLERANCE))
    wanted = _CYCLES / doppler if doppler else _SYMBOLS_OF_BLOCK_FADING
    symbols = max(1, int(min(wanted, _MOST_SYMBOLS, room)))
    if isinstance(fading, Replay) and fading.steps > 1:
        held = int(fading.steps / fading.steps_per_symbol)
        symbols = min(symbols, max(held, source.waveform.symbols))
        fading = fading.dealt(fading.steps_for(symbols), fading.cycles)
        source = replace(source, multipath=replace(source.multipath, fading=fading))
    return source, source.whole_symbols(symbols, symbols, _TOLERANCE)


def _bytes(source: Source, stretch: Stretch) -> int:
    paths = source.rx * source.links.tx * source.multipath.profile.paths
    return COMPLEX_BYTES * paths * stretch.symbols * stretch.terms


def _draw(
    source: Source, stretch: Stretch, streams: Streams, per_symbol: int
) -> tuple[ComplexArray, RealArray]:
    """One trial's gains (time, rx, tx, path), and their delays (symbol, rx, tx, path)."""
    links, profile = source.links, source.multipath.profile
    paths = source.multipath.fading.draw(links, stretch, streams)
    samples = ((np.arange(per_symbol) + 0.5) * stretch.samples / per_symbol).astype(int)
    gains = paths.coefficients[0] @ polynomials(stretch.terms, stretch.samples)[:, samples]
    gains = np.moveaxis(gains, -1, 1).reshape(-1, *links.shape) * np.sqrt(profile.powers)
    delays = profile.delays if paths.delays is None else paths.delays[0]
    return gains, np.broadcast_to(delays, (stretch.symbols, *links.shape))
