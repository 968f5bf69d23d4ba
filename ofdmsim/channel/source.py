"""One transmitter's way to the receiver: its true statistics, one draw of them, and the signal.

A `Source` is the truth. No receiver sees it: each gets the `prior`, so a field is secret unless it
is handed over there. `realise` draws a source's fading and oscillators. `propagate` passes symbols
through that draw, and `pass_stream` any stream of samples.

Every sample has its own gains, so the ICI is complete. Symbols are first propagated as if the
cyclic prefix were endless, and the ISI is then added where a path falls outside the real one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.channel.beams import behind, cycled_weights, precoded, probed, singular_weights
from ofdmsim.channel.block_fading import BirthDeath, Fixed, GaussMarkov
from ofdmsim.channel.fading import (
    OVERRUN,
    Fading,
    Jittered,
    Links,
    Paths,
    Profile,
    Stretch,
    fading_terms,
)
from ofdmsim.channel.model import SINGLE_PRECISION_SNR, WHOLE, Channel, Model
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.radio import TransmitChain, clock_delays, clock_interference, clock_terms
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import (
    Beams,
    Precoder,
    centring,
    cfo_ramp,
    delay_signatures,
    fixed_signatures,
    sum_tones,
    to_samples,
    to_subcarriers,
)
from ofdmsim.link.transmitter import BitChain
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, IntArray, RealArray, chunks, power
from ofdmsim.numerics.bases import ROUNDING, polynomial_terms, polynomials
from ofdmsim.numerics.streams import Streams

_BELOW_NOISE = 1e-3  # the error power that an inexact simulation may have, over the noise
_SNR_STEP_DB = 30  # the SNRs within one step get the same signal
_DEEPEST_NULL = 1e-6  # the least gain of a beam that receivers are told
_BEAM_DRAWS = 16
_DELAY_ROUNDING = 1e-6  # in samples: a delay so near a whole number moves no ISI
_TAPER = 64  # samples at each end of a block of a stream, over which it fades out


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
    starts: Sequence[int] = (0,)  # the symbol at which each transmission, or a drive's slot, begins
    exact: bool = True  # if not, the gains' error need only stay 30 dB below the noise
    silent_around: bool = False  # if not, random data come before the frame and after it
    radio: TransmitChain = field(default_factory=TransmitChain)
    clock_error: float = 0.0  # the fraction by which the receiver's sample clock is fast
    receiver_distortion: float = 0.0  # its variance on a subcarrier: I/Q image and converter
    precoder: Precoder | Beams | None = None  # then `waveform` has layers, and `multipath` antennas

    @cached_property
    def at_antennas(self) -> "Source":
        """The same source after its precoder, with antennas in place of layers."""
        if self.precoder is None:
            return self
        waveform = replace(self.waveform, user_tx=self.precoder.antennas)
        powers = self.user_powers * self.precoder.link_power
        return replace(self, waveform=waveform, user_powers=powers, precoder=None)

    @property
    def lead(self) -> int:
        """The symbols from the channel that sets the precoder to the frame that it precodes."""
        return (self.precoder.delay or 0) if isinstance(self.precoder, Beams) else 0

    @property
    def horizon(self) -> int:
        """The symbols that a trial lasts, with all its transmissions."""
        return self.lead + self.starts[-1] + self.waveform.symbols

    @property
    def links(self) -> Links:
        """Of the antennas, not of a precoder's layers."""
        waveform, multipath = self.at_antennas.waveform, self.multipath
        correlation = multipath.statistics.correlation
        return Links(self.rx, waveform.users, waveform.user_tx, multipath.profile, correlation)

    def stretch(self, transmission: int = 0) -> Stretch:
        """The FFT windows of one transmission: the samples after each cyclic prefix."""
        waveform, starts = self.waveform, self.starts
        size, whole = waveform.subcarriers, waveform.symbol_samples
        terms = fading_terms(self.multipath.fading, waveform, self.tolerance)
        timing = (self.horizon, starts, transmission)
        return Stretch(waveform.symbols, size, 0, whole, terms, *timing, self.exact, self.lead)

    def whole_symbols(self, symbols: int, horizon: int, tolerance: float = ROUNDING) -> Stretch:
        """Any number of symbols from the trial's start, with their prefixes."""
        whole, prefix = self.waveform.symbol_samples, self.waveform.cyclic_prefix
        terms = min(whole, polynomial_terms(self.multipath.fading.doppler, tolerance))
        return Stretch(symbols, whole, prefix, whole, terms, horizon, exact=self.exact)

    def precode(self, layers: ComplexArray, weights: ComplexArray | None = None) -> ComplexArray:
        """(..., layer, subcarrier or sample) gives what the antennas send. `Beams` need weights."""
        if weights is not None:
            return precoded(layers, weights, self.waveform)
        return self.precoder.weights @ layers if isinstance(self.precoder, Precoder) else layers

    def response_before(self, transmission: int, streams: Streams) -> ComplexArray:
        """What `beams.probed` gives of the channel, `lead` symbols before a transmission."""
        earlier = replace(self.stretch(transmission), symbols=1, lead=0)
        paths = self.multipath.fading.draw(self.links, earlier, streams)
        return probed(paths, self.multipath.profile, self.waveform)

    def beam_weights(self, transmission: int, streams: Streams) -> ComplexArray | None:
        if not isinstance(beams := self.precoder, Beams):
            return None
        if beams.delay is not None:
            return singular_weights(beams, self.response_before(transmission, streams))
        covariance, bundles = self.multipath.statistics.tx_covariance, len(self.waveform.bundles)
        return cycled_weights(beams, covariance, bundles, transmission)

    def with_beam_gains(self) -> "Source":
        """With the layers' mean gains, from draws that no trial has."""
        streams = Streams(0, range(_BEAM_DRAWS), "mean gain/")
        if (
            not isinstance(self.precoder, Beams)
            or (weights := self.beam_weights(0, streams)) is None
        ):
            return self
        now = self.multipath.fading.draw(self.links, replace(self.stretch(), symbols=1), streams)
        response = probed(now, self.multipath.profile, self.waveform)
        gains = power(response @ weights).mean(axis=(0, 1, 2)) * self.precoder.link_power
        gains = np.maximum(gains / power(response).mean(), _DEEPEST_NULL)
        return replace(self, precoder=replace(self.precoder, gains=tuple(gains.tolist())))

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
            true_paths=told.true_paths
            and not (self.clock_error or isinstance(self.precoder, Beams)),
        )

    @cached_property
    def distortions(self) -> dict[str, float]:
        """Self-interference by cause: its power on a subcarrier over the signal's."""
        waveform, multipath, radio = self.waveform, self.multipath, self.radio
        profile = multipath.statistics.profile
        shares = {
            "symbol interference": _window_interference(profile, multipath.lateness, waveform),
            "phase noise interference": _phase_noise_interference(self.oscillator, waveform),
            "clock interference": clock_interference(self.clock_error, waveform),
        }
        if radio.image:
            shares["tx I/Q image"] = abs(radio.image) ** 2 * waveform.mirrored_share
        if radio.amplifier:
            shares["amplifier distortion"] = radio.amplifier.distortion(waveform.filled(0))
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

    @cached_property
    def highest_snr(self) -> float:
        """That for which the signal is made: the true one, rounded up to a step."""
        if self.exact or not self.noise_variance:
            return np.inf
        snr = self.prior.tx_powers.sum() * self.multipath.peak / self.noise_variance
        steps = np.ceil(10 * np.log10(max(snr, 2)) / _SNR_STEP_DB - 1e-9)
        return float(10 ** (steps * _SNR_STEP_DB / 10))

    @property
    def tolerance(self) -> float:
        """The peak error allowed in a gain. A missing polynomial has at most 1/3 of its square."""
        return max(ROUNDING, float(np.sqrt(3 * _BELOW_NOISE / self.highest_snr)))

    @property
    def precision(self) -> type:
        return np.complex64 if self.highest_snr <= SINGLE_PRECISION_SNR else np.complex128

    @property
    def delays_drift(self) -> bool:
        """Whether each trial or symbol has delays of its own."""
        return self.multipath.delays_vary or bool(self.clock_error)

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


# ---- One draw of the channel.


@dataclass(frozen=True)
class Realisation:
    """The fading, the delays and the oscillators that some trials meet in one transmission."""

    source: Source  # at its antennas
    paths: Paths  # with their powers and the oscillator's phase; delays count from the window
    cfo: RealArray  # (trial, symbol, rx, tx)
    delays: RealArray  # (path,) or (trial, symbol, rx, tx, path); rx = tx = 1 if links agree
    wander: ComplexArray | None  # phase noise and a ramp's curvature: see `Oscillator.wander`
    weights: ComplexArray | None = None  # of its `Beams`

    @cached_property
    def cyclic(self) -> Channel:
        """The channel without ISI or phase noise, as under an endless cyclic prefix."""
        coefficients, size = self.paths.coefficients, self.source.waveform.subcarriers
        if self.delays.ndim == 1:
            signatures = fixed_signatures(tuple(self.delays.tolist()), size)
        elif (self.delays == self.delays[:, :1]).all():  # each trial keeps its delays
            signatures = delay_signatures(self.delays[:, :1], size)
            signatures = np.broadcast_to(signatures, (*self.delays.shape, size))
        else:
            signatures = delay_signatures(self.delays, size)
        basis = polynomials(coefficients.shape[-1], size)
        return Channel(coefficients, basis, self.cfo, signatures)

    def own_gains(self) -> ComplexArray:
        """The coefficients for a symbol's own data; the ISI and the rest are uncorrelated."""
        waveform, oscillator = self.source.waveform, self.source.oscillator
        coefficients = self.paths.coefficients
        if ((shares := own_shares(self.delays, waveform)) < 1).any():
            coefficients = coefficients * shares[..., None]
        if self.wander is not None:
            common = self.wander.mean(axis=-1)[..., oscillator.offset_of_tx(waveform)]
            coefficients = coefficients * common[..., None, None]
        return coefficients

    def truth(self) -> Channel:
        """The effective channel of a symbol's own data."""
        signatures = self.cyclic.signatures
        if signatures is not None and signatures.ndim > 2:
            signatures = np.broadcast_to(signatures, (*self.cfo.shape, *signatures.shape[-2:]))
        channel = replace(self.cyclic, coefficients=self.own_gains(), signatures=signatures)
        return (
            channel if self.weights is None else behind(channel, self.weights, self.source.waveform)
        )


def realise(source: Source, stretch: Stretch, streams: Streams) -> Realisation:
    """Draw from a source, for the links from its antennas."""
    source = source.at_antennas
    waveform, oscillator, multipath = source.waveform, source.oscillator, source.multipath
    paths = multipath.fading.draw(source.links, stretch, streams)
    cfo, phases = oscillator.course(source.cfo_value, waveform, source.rx, stretch, streams)
    rotation = np.ones((stretch.symbols, source.rx, waveform.tx))
    if cfo.any() or phases.any():
        rotation = np.exp(1j * phases)
    paths = replace(paths, coefficients=paths.coefficients.astype(source.precision, copy=False))
    coefficients = paths.coefficients
    powers = np.outer(source.prior.tx_powers, multipath.profile.powers)  # (tx, path)
    coefficients *= (rotation[..., None] * np.sqrt(powers)).astype(source.precision)[..., None]
    delays = source.delays if paths.delays is None else paths.delays - multipath.lateness
    if source.clock_error:
        delays = delays + clock_delays(source.clock_error, waveform)[:, None, None, None]
    if delays.ndim > 1:
        delays = np.broadcast_to(delays, coefficients.shape[:-1])
        paths, first = replace(paths, delays=delays), delays[:, :, :1, :1]
        delays = first if (delays == first).all() else delays
    wander = oscillator.wander(waveform, source.rx, stretch, streams)
    return Realisation(source, paths, cfo, delays, wander)


# ---- Symbols through the channel.


def propagate(
    received: ComplexArray,
    symbols: ComplexArray,
    source: Source,
    streams: Streams,
    transmission: int,
) -> Realisation:
    """Draw the channel of one transmission of each trial, and add what it delivers to `received`.

    `symbols` is (trial, symbol, layer, subcarrier), and `received` is (trial, symbol, rx, sample),
    without the prefixes.
    """
    stretch, mean_power = source.stretch(transmission), source.waveform.sample_power
    drawn = realise(source, stretch, streams)
    if (beams := source.beam_weights(transmission, streams)) is not None:
        drawn = replace(drawn, weights=beams)

    # The transmitter. If there is ISI, the symbols before the frame and after it are sent too.
    has_isi = np.any(isi_samples(drawn.delays, source.waveform))
    if has_isi:
        symbols = with_neighbours(symbols, source.waveform, streams, stretch.fresh("neighbours"))
        symbols[:, [0, -1]] *= not source.silent_around
    symbols = source.radio.send_symbols(source.precode(symbols, beams), mean_power)
    frames = symbols[:, 1:-1] if has_isi else symbols

    # The paths, for all antennas at once or for those of each oscillator in turn.
    waveform, tolerance = drawn.source.waveform, drawn.source.tolerance
    add = partial(_add_paths, band=WHOLE if source.radio else waveform.span)
    together = waveform.tx
    if drawn.wander is not None:
        together //= int(source.oscillator.offset_of_tx(waveform).max()) + 1
    for index in range(waveform.tx // together):
        antennas = slice(index * together, (index + 1) * together)
        channel, sent = drawn.cyclic.from_antennas(antennas), frames[:, :, antennas]
        signal = received if drawn.wander is None else np.zeros_like(received)
        add(signal, sent, channel)
        for weights, in_time in clock_terms(source.clock_error, waveform, tolerance):
            term = np.zeros_like(received)
            add(term, sent * weights, channel)
            signal += term * in_time
        if has_isi:
            by_link = drawn.delays.ndim > 1 and drawn.delays.shape[3] > 1
            delays = drawn.delays[:, :, :, antennas] if by_link else drawn.delays
            _add_isi(signal, symbols[:, :, antennas], channel, delays, waveform)
        if drawn.wander is not None:
            received += signal * drawn.wander[..., index, :]
    return drawn


def _add_paths(
    received: ComplexArray, symbols: ComplexArray, channel: Channel, band: slice
) -> None:
    """A few trials or symbols at a time, so that their spectra stay in the processor's cache."""
    precision = channel.coefficients.dtype
    symbols = symbols.astype(precision, copy=False)
    assert channel.signatures is not None
    if channel.signatures.ndim == 2:
        channel = replace(channel, signatures=channel.signatures.astype(precision, copy=False))
    (trials, count), each = symbols.shape[:2], channel.response_bytes // len(symbols)
    # Short trials go four times as many at once: the calls cost more than the cache saves.
    for part in product(chunks(trials, count * each // 4), chunks(count, each)):
        received[part] += channel[part].response(band).apply(symbols[part])


def isi_samples(delays: RealArray, waveform: Waveform) -> tuple[IntArray, IntArray]:
    """How many of an FFT window's samples belong to the previous symbol, and to the next.

    A symbol's signal lasts from Ng samples before its window to the window's end. With a delay d,
    counted from the receiver's window, sample q therefore holds the previous symbol if q < d - Ng,
    and the next one if q >= N + d.
    """
    head = np.ceil(delays - waveform.cyclic_prefix - _DELAY_ROUNDING).astype(int)
    tail = np.floor(_DELAY_ROUNDING - delays).astype(int)
    return np.clip(head, 0, waveform.subcarriers), np.clip(tail, 0, waveform.subcarriers)


def own_shares(delays: RealArray, waveform: Waveform) -> RealArray:
    """The share of an FFT window's samples that belong to its own symbol."""
    return np.asarray(1 - np.add(*isi_samples(delays, waveform)) / waveform.subcarriers)


def with_neighbours(
    symbols: ComplexArray, waveform: Waveform, streams: Streams, purpose: str
) -> ComplexArray:
    """Frames (trial, symbol, tx, subcarrier) between two symbols of random data."""
    points, shape = waveform.constellation.points, (2, *symbols.shape[2:])
    drawn = points[streams.draw(purpose, lambda g: g.integers(len(points), size=shape))]
    drawn *= symbols.any(axis=1, keepdims=True)
    return np.concatenate([drawn[:, :1], symbols, drawn[:, 1:]], axis=1, dtype=symbols.dtype)


def _add_isi(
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
    advance = fixed_signatures((-float(waveform.cyclic_prefix),), size)[0].astype(padded.dtype)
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
            signature = channel.signatures[..., path, :].astype(padded.dtype, copy=False)
            delayed = sum_tones(change[:, :, None] * signature)[..., edge] * centring(size)[edge]
            gains = channel.coefficients[..., path, :] @ channel.basis[:, edge] * ramp
            has_isi = depth[edge] < counts[..., path, None]
            received[..., edge] += (gains * delayed * has_isi).sum(axis=3)


# ---- A stream of samples through the channel.


def pass_stream(samples: ComplexArray, source: Source, streams: Streams) -> ComplexArray:
    """What arrives, (rx, sample), when (tx, sample) leaves the antennas in one trial. No noise.

    The stream may have any length and content; sample 0 is where a frame's first prefix begins.
    Delays between samples are interpolated as for a band-limited signal, with an error under
    -60 dB within 80% of the band. Up to two symbols more than a frame meets the very fading and
    oscillators that this trial meets in a simulation.
    """
    source = replace(source, clock_error=0.0)  # whoever records the stream resamples it
    waveform = source.waveform
    whole, length = waveform.symbol_samples, samples.shape[-1]
    count = max(1, -(-length // whole))
    stretch = source.whole_symbols(count, max(source.horizon, count - OVERRUN))
    drawn = realise(source, stretch, streams)

    # Overlap-save: each symbol's length is filtered within a longer, tapered block.
    margin = _TAPER + int(np.ceil(np.abs(drawn.delays).max()))
    size = 2 * scipy.fft.next_fast_len(whole // 2 + 1 + margin)
    padded = np.pad(samples, ((0, 0), (margin, count * whole - length + size)))
    blocks = sliding_window_view(padded, size, axis=-1)[:, ::whole].swapaxes(0, 1)
    inward = np.minimum(np.arange(size), np.arange(size)[::-1])
    taper = np.sin(np.pi / 2 * np.minimum(inward / _TAPER, 1)) ** 2
    basis, offset_of_tx = (
        polynomials(stretch.terms, whole),
        source.oscillator.offset_of_tx(waveform),
    )
    fixed = delay_signatures(drawn.delays, size) if drawn.delays.ndim == 1 else None

    received = np.zeros((count, source.rx, whole), complex)
    for part in chunks(count, COMPLEX_BYTES * source.rx * waveform.tx * stretch.terms * size):
        signatures = delay_signatures(drawn.delays[:, part], size) if fixed is None else fixed
        cfo = drawn.cfo[:, part]
        channel = Channel(drawn.paths.coefficients[:, part], basis, cfo, signatures)
        sent = to_subcarriers(blocks[part] * taper)
        spectra = channel.response().spectra[0] * sent[:, None, :, None]
        links = (to_samples(spectra)[..., margin : margin + whole] * basis).sum(axis=-2)
        cfo_cycles = cfo[0] / waveform.subcarriers  # in each sample
        links *= cfo_ramp(cfo_cycles * whole, whole)
        links *= np.exp(-2j * np.pi * cfo_cycles * waveform.cyclic_prefix)[..., None]
        if drawn.wander is not None:
            links *= drawn.wander[0, part][:, :, offset_of_tx]
        received[part] += links.sum(axis=2)
    return np.asarray(received.swapaxes(0, 1).reshape(source.rx, -1)[:, :length])


# ---- The mean power of self-interference, which receivers take for noise.


def _window_interference(profile: Profile, offset: float, waveform: Waveform) -> float:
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


def _phase_noise_interference(oscillator: Oscillator, waveform: Waveform) -> float:
    """The mean ICI power of phase noise, once the common phase error is removed."""
    if not (oscillator.phase_variance or oscillator.masks):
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
