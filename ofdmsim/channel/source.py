"""TODO"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.channel import radio as clock
from ofdmsim.channel.fading import (
    BirthDeath,
    Fading,
    Fixed,
    GaussMarkov,
    Jittered,
    Links,
    Paths,
    Profile,
    Stretch,
    fading_terms,
)
from ofdmsim.channel.model import Channel, Model
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.radio import TransmitChain
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import (
    Precoder,
    centring,
    cfo_ramp,
    delay_signatures,
    derotate,
    fixed_signatures,
    to_samples,
    to_subcarriers,
)
from ofdmsim.link.transmitter import BitChain
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray, Streams, chunks, power
from ofdmsim.numerics.bases import ROUNDING, polynomial_terms, polynomials

# ---- ISI from paths that arrive outside the cyclic prefix, and ICI from phase noise.
#
# The continuous signal of a symbol lasts from Ng samples before its window to the window's end. With
# a delay d, counted from the receiver's window, sample q therefore holds the previous symbol if
# q < d - Ng, and the next one if q >= N + d.


_ROUNDING = 1e-9  # of a delay in samples


def isi_samples(delays: RealArray, waveform: Waveform) -> tuple[IntArray, IntArray]:
    """How many of an FFT window's samples belong to the previous symbol, and to the next."""
    head = np.ceil(delays - waveform.cyclic_prefix - _ROUNDING).astype(int)
    tail = np.floor(_ROUNDING - delays).astype(int)
    return np.clip(head, 0, waveform.subcarriers), np.clip(tail, 0, waveform.subcarriers)


def isi_free_share(delays: RealArray, waveform: Waveform) -> RealArray:
    """The share of the window in which a path carries the window's own symbol."""
    head, tail = isi_samples(delays, waveform)
    return np.asarray(1 - (head + tail) / waveform.subcarriers)


def with_neighbours(
    symbols: ComplexArray, waveform: Waveform, streams: Streams, purpose: str
) -> ComplexArray:
    """Frames (trial, symbol, tx, subcarrier) between two symbols of random data."""
    points, shape = waveform.constellation.points, (2, *symbols.shape[2:])
    drawn = points[streams.draw(purpose, lambda g: g.integers(len(points), size=shape))]
    drawn *= symbols.any(axis=1, keepdims=True)
    return np.concatenate([drawn[:, :1], symbols, drawn[:, 1:]], axis=1)


def add_isi(
    received: ComplexArray,
    padded: ComplexArray,
    channel: Channel,
    delays: RealArray,
    waveform: Waveform,
) -> None:
    """Turn samples that were formed as if every path lay within the prefix into the true ones.

    `padded` is the symbols with a neighbour at each end. `delays` is (path,), or
    (trial, symbol, rx, tx, path).
    """
    assert channel.signatures is not None
    size = waveform.subcarriers
    head, tail = isi_samples(delays, waveform)
    advance = delay_signatures(np.array(-waveform.cyclic_prefix, float), size)
    own, sample = padded[:, 1:-1], np.arange(size)
    # `depth` is a sample's distance from the end of the window at which the neighbour intrudes.
    for counts, neighbour, shift, depth in (
        (head, padded[:, :-2], advance, sample),
        (tail, padded[:, 2:], advance.conj(), sample[::-1]),
    ):
        if not counts.any():
            continue
        change = neighbour * shift - own
        edge = np.flatnonzero(depth < counts.max())
        ramp = np.exp(2j * np.pi / size * channel.cfo[..., None] * edge)
        for path in np.flatnonzero(counts.reshape(-1, counts.shape[-1]).any(axis=0)):
            delayed = to_samples(change[:, :, None] * channel.signatures[..., path, :])[..., edge]
            gains = channel.coefficients[..., path, :] @ channel.basis[:, edge] * ramp
            has_isi = depth[edge] < counts[..., path, None]
            received[..., edge] += (gains * delayed * has_isi).sum(axis=3)


def window_interference(profile: Profile, offset: float, waveform: Waveform) -> float:
    """The mean ISI and ICI power on an occupied subcarrier, for a link of unit power.

    The ISI is the neighbouring symbol; the ICI comes from truncating the symbol itself.
    """
    head, tail = isi_samples(profile.delays - offset, waveform)
    lengths = head + tail
    if not lengths.any():
        return 0.0
    overlaps = np.maximum(lengths[:, None] - np.arange(lengths.max()), 0)
    each = 2 * _in_band(overlaps, waveform) - (lengths / waveform.subcarriers) ** 2
    return float(profile.powers @ each)


def phase_noise_interference(oscillator: Oscillator, waveform: Waveform) -> float:
    """The mean ICI power of phase noise, once the common phase error is removed."""
    if not (oscillator.phase_variance or oscillator.mask):
        return 0.0
    size, lags = waveform.subcarriers, np.arange(waveform.subcarriers)
    overlaps = (size - lags) * np.exp(-oscillator.structure(waveform) / 2)
    common = (2 * overlaps.sum() - size) / size**2
    return max(0.0, float(_in_band(overlaps, waveform) - common))


def _in_band(overlaps: RealArray | IntArray, waveform: Waveform) -> RealArray:
    """The mean power on an occupied subcarrier of unit data, multiplied by a function of time.

    `overlaps` (..., lag) is that function's autocorrelation sum, for lags from 0.
    """
    size, occupied = waveform.subcarriers, waveform.filled()
    weights = 2 * power(np.fft.fft(occupied))[: overlaps.shape[-1]] / (occupied.sum() * size**2)
    weights[0] /= 2
    return np.asarray(overlaps @ weights)


# ---- A transmitter and its channel to the receiver: the truth from which signals are drawn.
#
# No receiver sees this record. It gets the `prior`, so a field is secret unless it is handed over.


_BELOW_NOISE = 1e-3  # the error power that an inexact simulation may have, over the noise
_DEEPEST_NULL = 1e-6  # the least gain of a beam that receivers are told


@dataclass(frozen=True)
class Source:
    """One NR user, one interfering cell, or all the users of a grid of our own."""

    waveform: Waveform
    rx: int
    noise_variance: float  # thermal
    multipath: Multipath
    oscillator: Oscillator
    cfo_value: RealArray | None
    user_powers: RealArray  # (user,)
    chain: BitChain | None = None  # the code on each user's data resource elements
    starts: tuple[int, ...] = (0,)  # the symbol at which each transmission of a block begins
    exact: bool = True  # if not, the gains' error need only stay 30 dB below the noise
    silent_around: bool = False  # if not, random data come before the frame and after it
    radio: TransmitChain = field(default_factory=TransmitChain)
    clock_error: float = 0.0  # the fraction by which the receiver's sample clock is fast
    receiver_distortion: float = 0.0  # its variance on a subcarrier: I/Q image and converter
    precoder: Precoder | None = None  # if so, `waveform` has layers, and `multipath` antennas

    @cached_property
    def at_antennas(self) -> "Source":
        """The same source after its precoder, with antennas in place of layers."""
        if self.precoder is None:
            return self
        waveform = replace(self.waveform, user_tx=len(self.precoder.matrix))
        powers = self.user_powers * self.precoder.link_power
        return replace(self, waveform=waveform, user_powers=powers, precoder=None)

    @property
    def links(self) -> Links:
        """The links for which fading is drawn. With a precoder, use those of `at_antennas`."""
        waveform, multipath = self.waveform, self.multipath
        correlation = multipath.statistics.correlation
        return Links(self.rx, waveform.users, waveform.user_tx, multipath.profile, correlation)

    def precode(self, layers: ComplexArray) -> ComplexArray:
        """(..., layer, subcarrier or sample) gives what the antennas send."""
        return layers if self.precoder is None else self.precoder.weights @ layers

    @cached_property
    def prior(self) -> Model:
        """All that a receiver is told (docs/channels.md)."""
        waveform, oscillator, told = self.waveform, self.oscillator, self.multipath.statistics
        fading = told.fading
        if phase_variance := oscillator.cpe_step_variance(waveform):
            fading = _with_phase_noise(fading, float(np.exp(-phase_variance / 2)))
        # Receivers are not told of a frequency ramp, only of a random drift as large.
        drift = oscillator.drift_variance + oscillator.ramp**2 * waveform.symbols
        powers, tx_covariance = self.user_powers, told.tx_covariance
        if self.precoder:
            tx_covariance = self.precoder.covariance(tx_covariance)
            gain = max(float(tx_covariance.diagonal().real.mean()), _DEEPEST_NULL)
            powers, tx_covariance = powers * gain, tx_covariance / gain
            if np.allclose(tx_covariance, np.eye(waveform.user_tx)):
                tx_covariance = None
        return Model(
            waveform=waveform,
            rx=self.rx,
            noise_variance=self.noise_variance + self.interference,
            profile=told.profile,
            fading=fading,
            oscillator=Oscillator(
                sharing=oscillator.sharing,
                phase=oscillator.phase,
                max=oscillator.max,
                drift_memory=oscillator.drift_memory,
                drift_variance=drift,
            ),
            user_powers=powers,
            chain=self.chain,
            starts=self.starts,
            correlation=told.correlation,
            rx_covariance=told.rx_covariance,
            tx_covariance=tx_covariance,
            mistimed=self.multipath.timing_offset is not None,
            true_paths=told.true_paths and not self.clock_error,
        )

    @cached_property
    def distortions(self) -> dict[str, float]:
        """Self-interference by cause: its power on a subcarrier over the signal's."""
        waveform, multipath, radio = self.waveform, self.multipath, self.radio
        shares = {
            "symbol interference": window_interference(
                multipath.statistics.profile, multipath.lateness, waveform
            ),
            "phase noise interference": phase_noise_interference(self.oscillator, waveform),
            "clock interference": clock.interference(self.clock_error, waveform),
            "tx I/Q image": abs(radio.image) ** 2 * waveform.mirrored_share if radio.image else 0.0,
            "amplifier distortion": radio.amplifier.distortion(waveform.filled(0))
            if radio.amplifier
            else 0.0,
        }
        return {cause: share for cause, share in shares.items() if share}

    @property
    def interference(self) -> float:
        """The variance of all distortion on a subcarrier, which receivers take for noise."""
        own = sum(self.distortions.values()) * self.waveform.user_tx * self.user_powers.mean()
        return float(own) + self.receiver_distortion

    @property
    def impairments(self) -> list[str]:
        """What the link suffers beyond independent fading, offsets and noise, in words."""
        present = {
            "correlated antennas": self.multipath.statistics.is_correlated,
            "a timing offset": self.multipath.timing_offset is not None,
            "a channel file's varying level": self.multipath.peak > 1,
            "a frequency ramp": self.oscillator.ramp,
            "phase noise": self.oscillator.cpe_step_variance(self.waveform),
            "interference between symbols": "symbol interference" in self.distortions,
        }
        return [name for name, there in present.items() if there]

    @property
    def tolerance(self) -> float:
        """The error allowed in a simulated gain."""
        if self.exact:
            return ROUNDING
        strongest = float(self.prior.tx_powers.sum()) * self.multipath.peak
        share = min(1.0, self.noise_variance / strongest)
        return max(ROUNDING, float(np.sqrt(_BELOW_NOISE * share)))

    @property
    def delays_drift(self) -> bool:
        """Whether each trial or symbol has delays of its own."""
        return self.multipath.delays_vary or bool(self.clock_error)

    @property
    def path_powers(self) -> RealArray:
        """(tx, path)"""
        return np.outer(self.prior.tx_powers, self.multipath.profile.powers)

    @property
    def delays(self) -> RealArray:
        """The profile's delays, counted from the receiver's FFT window: (path,)."""
        return self.multipath.profile.delays - self.multipath.lateness

    @property
    def signatures(self) -> ComplexArray:
        """The paths' frequency responses: (path, subcarrier)."""
        return delay_signatures(self.delays, self.waveform.subcarriers)


def _with_phase_noise(fading: Fading, coherence: float) -> Fading:
    """Block fading stays block fading, with less memory."""
    if isinstance(fading, BirthDeath | GaussMarkov):
        return replace(fading, memory=fading.memory * coherence)
    return GaussMarkov(coherence) if isinstance(fading, Fixed) else Jittered(fading, coherence)


# ---- One transmission's channel, drawn from its source.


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


# ---- The exact channel: every sample has its own gains, so the ICI is complete.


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


# ---- A trial's channel, applied to a stream of samples instead of to symbols.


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
