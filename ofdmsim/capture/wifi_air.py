"""802.11a/g/p packets on the air, and the search for them.

The short training gives candidates and a coarse CFO. The long training confirms a packet and times
it. SIGNAL gives its rate and length, and tells it from the packets of later standards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ofdmsim.capture.air import (
    CUT_OFF,
    Cleaned,
    Found,
    Samples,
    Skipped,
    Soundings,
    Timing,
    Tuned,
    Whitened,
    dc_offset,
    place_window,
)
from ofdmsim.link.ofdm import delay_signatures, to_samples, to_subcarriers
from ofdmsim.link.transmitter import Format
from ofdmsim.link.wifi import (
    BAND,
    IS_PILOT,
    LONG,
    PREFIX,
    SHORT,
    SHORT_PERIOD,
    SHORT_SAMPLES,
    SIZE,
    SYMBOL,
    TONES,
    TRAINING,
    PacketChain,
    Signal,
    WifiSection,
    on_band,
    packet_format,
    pilots,
    read_signal,
)
from ofdmsim.numerics.arrays import BitArray, ComplexArray, IntArray, RealArray, hermitian, power

LATER_STANDARD = "802.11n, ac or ax"
_EDGE = (TONES[-1] + 0.5) / SIZE
_SIFS = 320  # samples
_GLANCE = 2**13  # samples from which the antennas are whitened
_CERTAIN_SHARE = 0.35  # of the long training; noise that passes for a packet stays below
# The pilots' correlation from symbol to symbol, in standard deviations of that of noise.
_PILOTS_PRESENT, _PILOTS_CERTAIN = 3.0, 3.5
_PILOTS_EXPECTED = 10.0  # if the training's SNR predicts more, they must be present
_SIGNIFICANT = 6.0  # a squared estimate over its variance


@dataclass(frozen=True)
class WifiAir:
    section: WifiSection
    idle_samples: ClassVar[int] = _SIFS

    @property
    def sample_rate_hz(self) -> float:
        return self.section.sample_rate_hz

    @property
    def edge_hz(self) -> float:
        return float(_EDGE * self.sample_rate_hz)

    def format(self, index: int) -> Format:
        return self.section.build(None)

    def modulate(self, symbols: ComplexArray, index: int) -> ComplexArray:
        short = np.resize(to_samples(on_band(SHORT)), SHORT_SAMPLES)
        return np.append(short, to_samples(symbols[:, 0])[:, np.arange(-PREFIX, SIZE)])[None]

    def to_bytes(self, payload: BitArray, sent: Format) -> bytes:
        assert isinstance(sent.chain, PacketChain)
        return sent.chain.psdu(payload)

    def search(self, samples: Samples) -> "PacketSearch":
        return PacketSearch(Cleaned(samples, SIZE), self.sample_rate_hz)


@dataclass(frozen=True)
class PacketSearch:
    """It goes on looking during a packet, since a wrong length must not hide the next ones."""

    samples: Samples
    sample_rate_hz: float

    def find(self, span: range) -> Iterator[Found | Skipped]:
        for preamble in self._preambles(range(span.start or -SHORT_SAMPLES, span.stop)):
            if not (header := read_header(preamble)):
                continue
            signal, is_legacy = header
            # The payload is the whole PSDU, so that a wrong FCS is reported as it arrived.
            sent = packet_format(signal, signal.psdu_bytes, self.sample_rate_hz)
            stop = preamble.tuned.origin + SHORT_SAMPLES + SYMBOL * sent.waveform.symbols
            if not is_legacy:
                yield Skipped(preamble.start, LATER_STANDARD)
            elif stop > self.samples.count + SYMBOL // 2:
                yield Skipped(preamble.start, CUT_OFF)
            elif found := self._cut(preamble, signal, sent):
                yield found

    def _preambles(self, span: range) -> list["Preamble"]:
        """Of several that overlap, only the clearest."""
        wider = range(span.start - 2 * SHORT_SAMPLES, span.stop + 2 * SHORT_SAMPLES)
        kept: list[Preamble] = []
        samples = Whitened.of(self.samples, self.samples.read(max(0, span.start), _GLANCE))
        for candidate in candidates(samples, wider):
            if not (found := confirm(samples, *candidate)):
                continue
            if not kept or found.tuned.origin - kept[-1].tuned.origin > SHORT_SAMPLES:
                kept.append(found)
            elif found.share > kept[-1].share:
                kept[-1] = found
        return [preamble for preamble in kept if preamble.tuned.origin in span]

    def _cut(self, preamble: "Preamble", signal: Signal, sent: Format) -> Found | None:
        """None if no pilots follow the header, so that no receiver spends its time on noise."""
        starts = window_starts(sent.waveform.symbols)
        tuned = _without_dc(preamble.tuned, starts)
        elements, soundings = _demodulate(tuned, starts)
        expected, seen = _pilot_correlation(soundings.gains, training_noise(elements))
        if expected > _PILOTS_EXPECTED and seen < _PILOTS_PRESENT:
            return None
        if tuned.samples is not self.samples:  # receivers get the antennas as they are
            tuned = _without_dc(replace(tuned, samples=self.samples), starts)
            elements, soundings = _demodulate(tuned, starts)
        noise = training_noise(elements)
        clock = soundings.clock(noise)
        doppler = soundings.doppler(noise, clock.offset)
        if (with_distortion := _pilot_noise(soundings.gains[2:])) > 2 * noise:
            noise = with_distortion
        received = tuned.symbols(starts, SIZE, clock.offset, _EDGE)
        received -= received.mean(axis=(0, 2), keepdims=True)  # the transmitter's carrier leaks
        return Found(
            start=preamble.start,
            length=int(starts[-1]) + SIZE,
            format=sent,
            received=received,
            signal_power=max(float(power(elements[:3]).mean()) - noise, noise / 10),
            noise_variance=noise,
            cfo_hz=tuned.frequency * self.sample_rate_hz,
            clock=clock,
            doppler=SYMBOL * doppler,
            resolves_doppler=soundings.fades(noise, clock.offset),
            lead=preamble.timing.lead,
            profile=preamble.timing.profile(PREFIX, spacing=1.0),
            details={"mcs": signal.mcs},
            is_certain=preamble.share > _CERTAIN_SHARE or seen > _PILOTS_CERTAIN,
        )


def window_starts(symbols: int) -> IntArray:
    """Of the grid's symbols, from the packet's start."""
    return SHORT_SAMPLES + PREFIX + SYMBOL * np.arange(symbols)


def training_noise(elements: ComplexArray) -> float:
    """From the difference of the two training symbols in (symbol, rx, position)."""
    gains = elements[:2] * TRAINING.conj()[:, None]
    return float(max(power(gains[1] - gains[0]).mean() / 2, 1e-6 * power(gains).mean()))


def _demodulate(tuned: Tuned, starts: IntArray) -> tuple[ComplexArray, Soundings]:
    """The resource elements (symbol, rx, position), and the channel at the pilots."""
    elements = to_subcarriers(tuned.symbols(starts, SIZE))[..., BAND]
    sent = np.vstack([TRAINING[:, IS_PILOT], pilots(len(starts) - 2)])
    gains = elements[..., IS_PILOT] * sent.conj()[:, None]
    return elements, Soundings(gains, starts, TONES[IS_PILOT] / SIZE)


def _pilot_correlation(gains: ComplexArray, noise: float) -> tuple[float, float]:
    """Between neighbouring data symbols: as the training's SNR predicts it, and as measured."""
    products = gains[4:] * gains[3:-1].conj()
    signal = max(float(power(gains[:2]).mean()) - noise, 0.0)
    expected = np.sqrt(products.size) * signal / (signal + noise + 1e-200)
    seen = abs(products.sum()) / (np.linalg.norm(products.ravel()) + 1e-200)
    return float(expected), float(seen)


def _pilot_noise(gains: ComplexArray) -> float:
    """The variance of noise and distortion, from the pilots' second differences in time.

    The two training symbols are distorted alike, so their difference shows only the noise.
    """
    if len(gains) < 6:
        return 0.0
    steps = np.angle((gains[1:] * gains[:-1].conj()).sum(axis=(1, 2)))
    steady = gains * np.exp(-1j * np.cumsum([0, *steps]))[:, None, None]
    return float(power(np.diff(steady, 2, axis=0)).mean() / (6 - 3 / gains[0].size))


def _without_dc(tuned: Tuned, starts: IntArray) -> Tuned:
    """Remove the DC offset around a packet, and then what is left at the packet's own AGC gain.

    That shows on the null subcarrier. After CFO correction the receiver's DC offset rotates from
    symbol to symbol, which tells it from the transmitter's constant carrier leakage.
    """
    dc = dc_offset(tuned.samples.read(tuned.origin - _SIFS, int(starts[-1]) + SIZE + 2 * _SIFS))
    windows = replace(tuned, dc=dc).symbols(starts, SIZE)
    seen = windows.mean(axis=-1)
    shape = np.exp(-2j * np.pi * tuned.frequency * (starts[:, None] + np.arange(SIZE))).mean(axis=1)
    seen, shape = seen - seen.mean(axis=0), shape - shape.mean()
    energy = power(shape).sum() + 1e-12
    fitted = shape.conj() @ seen / energy
    misfit = power(seen - np.outer(shape, fitted)).sum(axis=0) / (len(starts) - 2)
    noise = np.maximum(misfit, training_noise(to_subcarriers(windows[:2])[..., BAND]) / SIZE)
    left = np.where(power(fitted) * energy > _SIGNIFICANT * noise, fitted, 0)
    return replace(tuned, dc=dc + left[:, None])


# ---- The short training: stretches that repeat every 16 samples

_PERIODS = 9  # of the ten, so many are whole wherever the packet starts
_LAGS = np.array([1, 2, 3])  # of the autocorrelation, in periods
_THRESHOLD = 15.0  # in white noise the score is Gamma(3), and passes this once in 25,000
_APART = 5  # periods: the least distance between two candidates
_ANGLES = np.linspace(-np.pi, np.pi, 512, endpoint=False)
_DEROTATIONS = np.exp(-1j * np.outer(_ANGLES, _LAGS))


def candidates(samples: Samples, span: range) -> Iterator[tuple[int, float]]:
    """Where in `span` a short training may start, and its coarse CFO in cycles per sample."""
    from ofdmsim.capture.search_kernels import add_correlations

    first = -(-span.start // SHORT_PERIOD) - _APART
    places = -(-span.stop // SHORT_PERIOD) + _APART - first
    block = samples.read(first * SHORT_PERIOD, (places + _PERIODS) * SHORT_PERIOD)
    correlations = np.zeros((len(_LAGS), places + _PERIODS), complex)
    for channel in block:
        add_correlations(channel, np.zeros((4, 2, SHORT_PERIOD)), correlations)
    running = np.cumsum(correlations, axis=1, out=correlations)
    sums = [
        own[_PERIODS - 1 :][:places] - own[lag - 1 :][:places]
        for lag, own in zip(_LAGS, running, strict=True)
    ]
    weights = (SHORT_PERIOD - 1) / (len(block) * (_PERIODS - _LAGS))
    score = np.sum([w * power(own) for w, own in zip(weights, sums, strict=True)], axis=0)

    above = _APART + np.flatnonzero(score[_APART:-_APART] > _THRESHOLD)
    around = score[above[:, None] + np.arange(-_APART, _APART + 1)]
    for place in above[around.argmax(axis=1) == _APART]:
        angle = _ANGLES[(_DEROTATIONS @ [own[place] for own in sums]).real.argmax()]
        yield int(first + place) * SHORT_PERIOD, float(angle / (2 * np.pi * SHORT_PERIOD))


# ---- The long training

_FIRST_PERIOD = SHORT_SAMPLES + 2 * PREFIX  # from the packet's start
_TIMING_ERROR = 112  # samples by which the first stage may be wrong
_TRANSFORM = 512
_MATCHED = np.fft.fft(to_samples(on_band(LONG)) / np.sqrt(len(LONG)), _TRANSFORM).conj()
_WIDTH = 8  # delays that are summed
_LEAST_SHARE = 0.22  # of the energy that is the long training; at an SNR of -2 dB it is 0.4
_PATH_FLOOR = 4.0  # times the noise in a delay


@dataclass(frozen=True)
class Preamble:
    tuned: Tuned  # its origin is the packet's start, as the symbols' windows have it
    timing: Timing
    share: float  # of the energy, that is the long training

    @property
    def start(self) -> int:
        return self.tuned.origin + self.timing.lead


def confirm(samples: Samples, near: int, frequency: float) -> Preamble | None:
    """Both periods must correlate with the sequence; their phase difference refines the CFO."""
    origin, delays = near + _FIRST_PERIOD - _TIMING_ERROR, 2 * _TIMING_ERROR + PREFIX
    dc = dc_offset(samples.read(near + SIZE, 6 * SIZE))
    stretch = Tuned(samples, origin, dc, frequency).read(0, delays + 2 * SIZE)
    matched = np.fft.ifft(np.fft.fft(stretch, _TRANSFORM) * _MATCHED)
    first, second = matched[:, :delays], matched[:, SIZE : SIZE + delays]
    products = (second * first.conj()).sum(axis=0)
    sums = np.convolve(products, np.ones(_WIDTH), "same")
    energies = np.convolve(power(stretch).sum(axis=0), np.ones(SIZE), "valid")
    larger = np.maximum(energies[:delays], energies[SIZE : SIZE + delays])
    shares = np.abs(sums) / (larger + 1e-200)
    peak = int(shares.argmax())
    if shares[peak] < _LEAST_SHARE:
        return None

    low = max(0, peak - 3 * PREFIX // 2)
    around = slice(low, peak + 3 * PREFIX // 2)
    profile = power(first[:, around] + second[:, around] * np.exp(-1j * np.angle(sums[peak])))
    profile = profile.sum(axis=0)
    floor = min(_PATH_FLOOR * np.median(profile), profile.max() / 2)
    profile = np.maximum(profile - floor, 0)
    phase = np.angle(products[around] @ np.minimum(profile / floor, 1)) if floor else 0.0
    timing = place_window(profile, PREFIX)
    origin += low + timing.start - _FIRST_PERIOD
    frequency += float(phase) / (2 * np.pi * SIZE)
    return Preamble(Tuned(samples, origin, dc, frequency), timing, float(shares[peak]))


# ---- SIGNAL

_DELAYS = np.arange(-PREFIX, 2.0 * PREFIX)
_SIGNATURES = delay_signatures(_DELAYS, SIZE)[:, BAND]
_PROFILE_FLOOR = 0.05 * ((_DELAYS >= 0) & (_DELAYS <= PREFIX)) / PREFIX + 1e-3 / len(_DELAYS)
_PHASES = np.linspace(-np.pi, np.pi, 64, endpoint=False)
_PHASE_SPREAD = 0.4  # the prior's standard deviation of SIGNAL's common phase, in radians
_QUADRATURE = 0.4  # QBPSK is detected at this share of its expected excess of Q over I
_LEAST_AGREEMENT = 0.75  # of the received SIGNAL with the decoded one
_REPEATED = 0.9  # the agreement above which the next symbol repeats SIGNAL
_LEAST_FLATNESS = 0.07  # the training's median power over its mean; 0.7 in Rayleigh fading


def read_header(preamble: Preamble) -> tuple[Signal, bool] | None:
    """SIGNAL, and whether the packet is ours: 802.11n, ac and ax begin like ours at 6 Mbit/s."""
    elements = to_subcarriers(preamble.tuned.symbols(window_starts(5), SIZE))[..., BAND]
    spectrum = power(elements[:2]).mean(axis=(0, 1))
    if np.median(spectrum) < _LEAST_FLATNESS * spectrum.mean():
        return None  # a narrow signal, whose few strong elements would agree with any SIGNAL
    elements /= np.sqrt(spectrum.mean())
    noise = training_noise(elements)
    channel = _smooth((elements[:2] * TRAINING.conj()[:, None]).mean(axis=0), preamble, noise / 2)
    matched = (elements[2:] * channel.conj()).sum(axis=1)
    at_pilots = (matched[:, IS_PILOT] * pilots(3)).sum(axis=1)
    data = matched[:, ~IS_PILOT]

    phase = _bpsk_phase(data[0] / noise, at_pilots[0] / noise)
    values = (data[0] * np.exp(-1j * phase)).real
    signal = read_signal(-values)
    if signal is None or _agreement(values, signal.elements) < _LEAST_AGREEMENT:
        return None
    if signal.mcs:
        return signal, True
    later = data[1:] * np.exp(-1j * np.angle(at_pilots[1:] + at_pilots[:-1] / 2))[:, None]
    strengths = power(channel).sum(axis=0)[~IS_PILOT]
    least = _QUADRATURE * np.sum(strengths**2) + 2 * noise * np.linalg.norm(strengths)
    rotated = (-(later**2).real.sum(axis=1) > least).any()  # HT-SIG or VHT-SIG-A
    repeated = _agreement(later[0].real, signal.elements) > _REPEATED  # RL-SIG
    return signal, not (rotated or repeated)


def _smooth(gains: ComplexArray, preamble: Preamble, noise: float) -> ComplexArray:
    """The LMMSE channel estimate (rx, position) under the measured profile, at unit power."""
    powers = (preamble.timing.shares(_DELAYS) + _PROFILE_FLOOR) * max(1 - 2 * noise, noise / 4)
    covariance = (hermitian(_SIGNATURES) * powers) @ _SIGNATURES
    return np.asarray(gains @ np.linalg.solve(covariance + noise * np.eye(len(BAND)), covariance))


def _bpsk_phase(data: ComplexArray, at_pilots: complex) -> float:
    """The likeliest common phase, from matched elements over the noise."""
    derotations = np.exp(-1j * _PHASES)
    values = 2 * np.outer(derotations, data).real
    likelihood = np.logaddexp(values, -values).sum(axis=1) + 2 * (derotations * at_pilots).real
    return float(_PHASES[np.argmax(likelihood - (_PHASES / _PHASE_SPREAD) ** 2 / 2)])


def _agreement(values: RealArray, elements: RealArray) -> float:
    """1 if every value has its element's sign. Noise reaches 0.8 with its nearest codeword."""
    return float(values @ elements / (np.abs(values).sum() + 1e-200))
