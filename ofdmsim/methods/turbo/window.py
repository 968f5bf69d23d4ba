"""TODO"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.channel.model import Model, Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp
from ofdmsim.methods.turbo.noise import Colour, Misfit, Tones
from ofdmsim.methods.turbo.prior import ChannelPrior, Tile, TileBasis, TileShape, cut_tiles
from ofdmsim.methods.turbo.smoother import ChannelFit, ChannelScores, Damping
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray, power
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.linear_algebra import Operator
from ofdmsim.receiver.records import Decisions, Observation, Snapshot

# ---- A source is the antennas of one user that share an oscillator: its offsets, prior and channel.


@dataclass(frozen=True)
class SourceConfig:
    """What is known of a source beforehand."""

    antennas: slice  # among all that send
    own: BoolArray  # (subcarrier,): its allocation
    tiles: list[Tile]
    model: Model  # of its user
    link_power: float  # according to that model

    @property
    def streams(self) -> int:
        return int(self.antennas.stop - self.antennas.start)

    @property
    def shared_oscillator(self) -> bool:
        """Whether the receive antennas have one oscillator."""
        return self.model.oscillator.sharing in ("none", "shared")


def source_configs(user: Observation, first: int = 0) -> list[SourceConfig]:
    """Of one trial's observation, whose antennas are numbered from `first`."""
    model, waveform, configs = user.model, user.model.waveform, []
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    for start in range(0, waveform.tx, streams):
        own = user.owner[0] == start // waveform.user_tx
        tiles = cut_tiles(np.flatnonzero(own), waveform.band, waveform.subcarriers)
        antennas = slice(first + start, first + start + streams)
        configs.append(SourceConfig(antennas, own, tiles, model, float(model.tx_powers[start])))
    return configs


@dataclass(frozen=True)
class Tuning:
    """The CFO compensation of a window, with its phase counted from the first symbol."""

    offsets: RealArray  # (rx,)
    phase_step: float
    symbols: int
    size: int

    @cached_property
    def start_phasors(self) -> ComplexArray:
        """The CFO's rotation at each symbol's start: (symbol, rx)."""
        return np.exp(1j * self.phase_step * np.outer(range(self.symbols), self.offsets))

    @cached_property
    def middle_phasors(self) -> ComplexArray:
        """At each symbol's middle."""
        return np.asarray(self.start_phasors * np.exp(1j * np.pi * self.offsets), np.complex64)

    @cached_property
    def rotation(self) -> ComplexArray:
        """From the inverse DFT of compensated subcarriers to the samples: (symbol, rx, sample)."""
        within = (cfo_ramp(self.offsets, self.size) * centring(self.size)).astype(np.complex64)
        return np.asarray(within * self.start_phasors[..., None].astype(np.complex64))

    @cached_property
    def common(self) -> "Tuning":
        """With the mean offset at all antennas, so that an interferer keeps its direction."""
        mean = np.full(len(self.offsets), self.offsets.mean())
        return replace(self, offsets=mean) if np.ptp(self.offsets) else self

    @cached_property
    def _derotation(self) -> ComplexArray:
        return self.rotation.conj()

    def demodulate(self, samples: ComplexArray) -> ComplexArray:
        """Samples (symbol, rx, sample) as subcarriers."""
        return np.asarray(scipy.fft.fft(samples * self._derotation, overwrite_x=True))

    def modulate(self, subcarriers: ComplexArray) -> ComplexArray:
        return np.asarray(scipy.fft.ifft(subcarriers, norm="forward") * self.rotation)

    def convert_to(
        self, other: "Tuning", subcarriers: ComplexArray, symbols: IntArray | slice = slice(None)
    ) -> ComplexArray:
        """The subcarriers of some symbols, as another tuning would demodulate them."""
        if other is self:
            return subcarriers
        samples = scipy.fft.ifft(subcarriers, norm="forward") * self.rotation[symbols]
        return np.asarray(scipy.fft.fft(samples * other._derotation[symbols], overwrite_x=True))

    def gains_in(self, other: "Tuning", gains: ComplexArray) -> ComplexArray:
        """Gains (symbol, rx, stream, subcarrier) under another tuning, ignoring the ICI."""
        if other is self:
            return gains
        kept = np.sinc(self.offsets - other.offsets).astype(np.float32)
        return np.asarray(
            gains * (self.middle_phasors * other.middle_phasors.conj() * kept)[..., None, None]
        )


@dataclass(frozen=True)
class SourceEstimate:
    """What the receiver has estimated of a source so far."""

    config: SourceConfig
    tuning: Tuning
    prior: ChannelPrior
    fit: ChannelFit
    bases: dict[TileShape, TileBasis] | None = None  # kept until the prior changes
    damping: Damping | None = None

    def signal(self, mean: ComplexArray) -> ComplexArray:
        """What symbols (symbol, tx, subcarrier) put on the samples (symbol, rx, sample)."""
        sent = mean[:, None, self.config.antennas, None]
        sends = sent.any(axis=(1, 2, 3, 4)) & bool(self.fit.freedom)
        sending = slice(None) if sends.all() else sends
        spectra, sent = self.fit.extrinsic[sending], sent[sending]
        terms = spectra[:, :, 0] * sent[:, :, 0]
        for stream in range(1, spectra.shape[2]):
            terms += spectra[:, :, stream] * sent[:, :, stream]
        terms = scipy.fft.ifft(terms, norm="forward", overwrite_x=True)
        signal = terms[:, :, 0]
        for term, shape in enumerate(polynomials(*terms.shape[2:])[1:].astype(terms.dtype), 1):
            signal += terms[:, :, term] * shape
        samples = np.zeros(self.tuning.rotation.shape, signal.dtype)
        samples[sending] = signal * self.tuning.rotation[sending]
        return samples

    def with_prior(self, prior: ChannelPrior) -> "SourceEstimate":
        return replace(self, prior=prior, bases=None)

    def retuned(self, change: RealArray) -> "SourceEstimate":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        tuning = replace(self.tuning, offsets=self.tuning.offsets + change)
        back = self.tuning.middle_phasors * tuning.middle_phasors.conj()
        spectra, own = self.fit.spectra * back[..., None, None, None], self.fit.onsager
        own = None if own is None else own * back[..., None, None]
        return replace(self, tuning=tuning, fit=replace(self.fit, spectra=spectra, onsager=own))


# ---- All that the receiver knows of one window of symbols. The steps that change it are elsewhere.


@dataclass(frozen=True)
class WindowInput:
    """What stays the same from round to round."""

    observation: Observation  # of one trial, at unit power
    symbols: slice  # of its frame
    kept: slice  # those of them whose results are taken from this window
    learns: bool  # whether the statistics are learnt, or taken from the model
    cfo_limit: float  # the CFOs are expected within plus or minus this

    @property
    def waveform(self) -> Waveform:
        return self.observation.model.waveform

    @property
    def coded(self) -> bool:
        return bool(self.observation.decoders)

    @property
    def received(self) -> ComplexArray:
        return self.observation.received[0, self.symbols]

    @cached_property
    def pilots(self) -> ComplexArray:
        """(symbol, tx, subcarrier), 0 on data."""
        return self.observation.symbols[0, self.symbols].astype(np.complex64)

    @cached_property
    def has_pilots(self) -> BoolArray:
        return np.asarray(self.pilots.any(axis=(1, 2)))

    @cached_property
    def data(self) -> BoolArray:
        """Where any data arrive: (symbol, subcarrier)."""
        return np.asarray(self.observation.data[0, self.symbols].any(axis=1))

    @cached_property
    def known(self) -> BoolArray:
        """The rest of the band."""
        known = np.zeros_like(self.data)
        known[:, self.waveform.band] = True
        return known & ~self.data

    @cached_property
    def data_symbols(self) -> IntArray:
        """The symbols with data."""
        return np.flatnonzero(self.data.any(axis=1))


@dataclass(frozen=True)
class SoftSymbols:
    """The moments of the sent symbols: posterior where admitted, and prior elsewhere."""

    mean: ComplexArray  # (symbol, tx, subcarrier)
    variance: RealArray  # likewise
    covariance: ComplexArray  # (symbol, stream, stream, subcarrier), 0 unless admitted
    ages: IntArray  # (symbol,): the rounds for which each has been admitted, this one included

    @classmethod
    def blank(cls, inputs: WindowInput) -> "SoftSymbols":
        (count, size), streams = inputs.data.shape, inputs.waveform.user_tx
        variance = inputs.observation.data[0, inputs.symbols].astype(np.float32)
        covariance = np.zeros((count, streams, streams, size), np.complex64)
        return cls(inputs.pilots, variance, covariance, np.zeros(count, int))

    @property
    def admitted(self) -> BoolArray:
        return self.ages > 0


@dataclass(frozen=True)
class Noise:
    variance: float  # after whitening
    excess: RealArray  # (symbol,): the channel's measured error power, less the predicted one
    colour: Colour | None = None  # None if it is white
    tones: Tones | None = None
    impulses: float = 0.0  # the share of the samples that they hit

    @property
    def log_power(self) -> float:
        """The covariance's log-determinant, as a mean over the elements and antennas."""
        return float(np.log(self.variance) + (self.colour.log_shape if self.colour else 0))


@dataclass(frozen=True)
class Window:
    """The receiver's state over one window. It is a `Segment` for `take_rounds`."""

    inputs: WindowInput
    samples: ComplexArray  # (symbol, rx, sample): those received, less tones and impulses
    sources: tuple[SourceEstimate, ...]
    symbols: SoftSymbols
    noise: Noise
    update_power: float = np.inf  # the power of the channel's last update, over the noise
    rounds: int = 0  # with data
    fits_paths: bool = False  # whether exact delays are refitted while symbols are being admitted

    @property
    def detected(self) -> IntArray:
        return self.inputs.data_symbols + int(self.inputs.symbols.start)

    @property
    def kept(self) -> BoolArray:
        kept = self.inputs.kept
        return np.asarray((self.detected >= kept.start) & (self.detected < kept.stop))

    @cached_property
    def growing(self) -> bool:
        """Whether some data symbols are still to be admitted."""
        return not self.symbols.admitted[self.inputs.data_symbols].all()

    @property
    def change(self) -> float:
        return np.inf if self.growing else self.update_power

    @cached_property
    def errors(self) -> RealArray:
        """The power that the channels' predicted errors add to a subcarrier: (symbol,)."""
        errors = np.sum([source.fit.errors.sum(axis=1) for source in self.sources], axis=0)
        return np.asarray(errors / self.inputs.waveform.users)

    @cached_property
    def detector_noise(self) -> RealArray:
        """The noise variance that is given to the detector: (symbol,)."""
        return np.asarray(self.noise.variance + self.errors + self.noise.excess)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of all the channel fits, at one antenna."""
        return sum(source.fit.freedom for source in self.sources)

    def source_signals(self) -> list[ComplexArray]:
        """Each source's received signal (symbol, rx, sample), rebuilt from the soft symbols."""
        return [source.signal(self.symbols.mean) for source in self.sources]

    def signal(self) -> ComplexArray:
        """The sum of the `source_signals`."""
        signals = self.source_signals()
        return sum(signals[1:], signals[0])

    def gains(self, tuning: Tuning) -> ComplexArray:
        """The extrinsic channel without ICI: (symbol, rx, stream, subcarrier)."""
        waveform = self.inputs.waveform
        each = [s.tuning.gains_in(tuning, s.fit.extrinsic[:, :, :, 0]) for s in self.sources]
        if len(each) == 1:
            return each[0]
        gains = np.zeros((*self.samples.shape[:2], waveform.user_tx, tuning.size), np.complex64)
        for source, own in zip(self.sources, each, strict=True):
            gains[:, :, self.streams_of(source)] += own * source.config.own
        return gains

    def streams_of(self, source: SourceEstimate) -> slice:
        """Its antennas, counted among those that send on its subcarriers."""
        first = source.config.antennas.start % self.inputs.waveform.user_tx
        return slice(first, first + source.config.streams)

    def response(self, parts: list[ComplexArray], symbols: slice | IntArray) -> Response:
        """The whole channel during some symbols, from each source's spectra in `parts`."""
        parts = [part[symbols] for part in parts]
        (count, rx, _, _, size), terms = parts[0].shape, max(part.shape[3] for part in parts)
        spectra = np.zeros(
            (count, rx, self.inputs.waveform.tx, terms, size), np.result_type(*parts)
        )
        cfo = np.empty(spectra.shape[:3])
        for source, part in zip(self.sources, parts, strict=True):
            antennas = source.config.antennas
            turns = source.tuning.start_phasors[symbols].astype(part.dtype)
            own = spectra[:, :, antennas, : part.shape[3]]
            np.multiply(part, turns[..., None, None, None], out=own)
            cfo[:, :, antennas] = source.tuning.offsets[:, None]
        return Response(spectra, polynomials(terms, size), cfo)

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        own, colour = self.inputs.data_symbols, self.noise.colour
        observation, crosstalk = self.inputs.observation, self.inputs.observation.crosstalk
        snapshot = Snapshot(
            self.samples[own],
            self.inputs.pilots[own],
            observation.data[0, self.detected],
            observation.owner.repeat(len(own), axis=0),
            self.response([source.fit.extrinsic for source in self.sources], own),
            self.detector_noise[own],
            self.inputs.waveform,
            crosstalk=None if crosstalk is None else crosstalk[0, self.detected],
        )
        if colour is None:
            return snapshot
        # The signal is rebuilt from the whitened channel, and only the residual is whitened as
        # received. So the detector's ICI cancellation stays exact.
        whitener = replace(colour.whitener, matrices=colour.whitener.matrices[own])
        tuning = snapshot.response.cfo.mean(axis=(1, 2))
        sent = snapshot.symbols if earlier is None or earlier.mean is None else earlier.mean
        residual = whitener.samples(snapshot.received - snapshot.response.apply(sent), tuning)
        response = whitener.response(snapshot.response, tuning)
        return replace(snapshot, received=residual + response.apply(sent), response=response)


# ---- The gradient and the Fisher information of a channel's likelihood, with the data marginalised.
#
# On a resource element whose symbols have the posterior mean m and covariance V, with the residual r
# and the noise variance s, Fisher's identity gives the gradient
#
#     g = (r m^H - H V) / s
#
# It has mean zero at the true channel at any SNR, and its mean square is the element's Fisher
# information. The correction H V applies only to term 0, a gain's mean over the symbol. The higher
# terms are measured on the neighbouring subcarriers, whose noise is almost independent of this
# element's m.


_LEAST_INFORMATION = 0.02  # as a share of pilots'; it bounds the size of a step
# How a subcarrier's ICI is divided among its neighbours: as 1 / distance^2.
_DISTANCES = np.arange(-6, 7)
_ICI_SHARES = (_DISTANCES != 0) / np.maximum(_DISTANCES**2, 1)
_ICI_SHARES = (_ICI_SHARES / _ICI_SHARES.sum()).astype(np.float32)


def score(
    window: Window, source: SourceEstimate, residual: ComplexArray
) -> tuple[ChannelScores, Misfit]:
    """One source's scores. `residual` (symbol, rx, sample) has all sources cancelled."""
    inputs, symbols, noise = window.inputs, window.symbols, window.noise
    colour = noise.colour
    admitted = inputs.data & symbols.admitted[:, None]
    variance = predicted_noise(window, source) + admitted * noise.excess[:, None].astype(np.float32)
    weights = (inputs.known | admitted) / variance
    tuning = source.tuning.common if colour else source.tuning
    residual = source.tuning.demodulate(residual)
    if colour:
        residual = source.tuning.convert_to(tuning, residual * (weights > 0)[:, None])
        residual = colour.whitener.apply(residual)

    mean, own = symbols.mean[:, source.config.antennas], source.config.own
    misfit, correction = power(residual).sum(axis=1, dtype=np.float32) / residual.shape[1], None
    information: RealArray = np.ones(len(mean))
    step_information = information
    if admitted.any():
        gains = colour.whitener.apply(window.gains(tuning)) if colour else window.gains(tuning)
        correction, information, step_information = _data_terms(
            window, source, gains, residual, weights * (admitted & own), misfit
        )

    residual *= weights[:, None]
    weights *= inputs.known + admitted * step_information[:, None].astype(np.float32)
    scores = ChannelScores(mean, residual, correction, weights, inputs.has_pilots & window.growing)
    return (
        _unwhitened(scores, colour, source.tuning) if colour else scores,
        Misfit(misfit, variance, inputs.known & own, admitted & own, information),
    )


def _unwhitened(scores: ChannelScores, colour: Colour, tuning: Tuning) -> ChannelScores:
    """From the whitened antennas, at their common tuning, to the real ones at the source's."""
    common, correction = tuning.common, scores.correction
    residual = common.convert_to(
        tuning, colour.whitener.apply(scores.weighted_residual, adjoint=True)
    )
    if correction is not None:
        correction = common.gains_in(tuning, colour.whitener.apply(correction, adjoint=True))
    turns = tuning.middle_phasors * common.middle_phasors.conj()

    def weighting(tile: Tile, symbols: IntArray | slice) -> Operator:
        whitener = colour.whitener.on(symbols, np.arange(tuning.size)[tile.bins])
        weights = scores.weights[symbols][:, None, tile.bins]
        short = replace(tuning, size=tile.shape.bins)

        def weigh(signal: ComplexArray) -> ComplexArray:
            converted = short.convert_to(short.common, signal * (weights > 0), symbols)
            weighted = whitener.apply(whitener.apply(converted) * weights, adjoint=True)
            return np.asarray(short.common.convert_to(short, weighted, symbols) * (weights > 0))

        return weigh

    return replace(
        scores,
        weighted_residual=residual * (scores.weights > 0)[:, None],
        correction=correction,
        weights=scores.weights * colour.relative_precision,
        precision=colour.precision * (turns.conj().T @ turns) / len(turns),
        weighting=weighting,
    )


def predicted_noise(window: Window, source: SourceEstimate) -> RealArray:
    """Noise, residual ICI, and on data the channel's error: (symbol, subcarrier)."""
    errors = (window.errors * window.symbols.admitted)[:, None].astype(np.float32)
    return np.asarray(
        window.noise.variance + _residual_ici(window, source) + window.inputs.data * errors
    )


def _data_terms(
    window: Window,
    source: SourceEstimate,
    gains: ComplexArray,
    residual: ComplexArray,
    weights: RealArray,
    misfit: RealArray,
) -> tuple[ComplexArray, RealArray, RealArray]:
    """The correction H V / s, and each symbol's information: as measured, and as used for a step.

    Both are shares of the information that pilots would give. The second is at most what EM would
    assume, whose step is always safe. tr(H V H^H) / rx is added to `misfit` in place.
    """
    from ofdmsim.methods.turbo.element_kernels import weigh_data

    symbols, antennas, span = window.symbols, source.config.antennas, window.inputs.waveform.span
    mean = np.ascontiguousarray(symbols.mean[:, antennas])
    correction = np.zeros((*residual.shape[:2], *mean.shape[1:]), np.complex64)
    squares = np.zeros(weights.shape, np.float32)
    weigh_data(
        np.ascontiguousarray(gains, np.complex64),
        np.ascontiguousarray(residual, np.complex64),
        mean,
        symbols.covariance,
        weights,
        (window.streams_of(source).start, span.start, span.stop),
        np.empty(weights.shape[1], np.complex64),
        (correction, squares, misfit),
    )
    if_known = np.vecdot(power(mean).sum(axis=1), weights).astype(float) + 1e-30
    # An overstated noise shrinks the gradients. Undo that, so that certain symbols count as pilots.
    level = np.vecdot(misfit, weights) / np.maximum((weights > 0).sum(axis=1), 1)
    level = np.clip(
        level * window.detector_noise / (window.detector_noise - window.noise.excess), 1e-9, 1
    )
    information = np.vecdot(squares, weights**2) / (residual.shape[1] * if_known * level)
    most = 1 + np.vecdot(symbols.variance[:, antennas].sum(axis=1), weights) / if_known
    step_information = np.clip(information, _LEAST_INFORMATION, most)
    return correction, np.minimum(information, 1), step_information


def _residual_ici(window: Window, source: SourceEstimate) -> RealArray:
    """The ICI of uncertain symbols, and other sources' errors: (symbol, subcarrier)."""
    from ofdmsim.methods.turbo.element_kernels import add_leakage, spread_leakage

    symbols, colour, rx = window.symbols, window.noise.colour, window.samples.shape[1]
    leaked, total = np.zeros((2, *window.inputs.data.shape), np.float32)
    shares = (colour.precision.diagonal().real if colour else np.ones(rx)) / rx
    for other in window.sources:
        antennas, errors = other.config.antennas, other.fit.errors / other.config.streams
        leaks = np.ones(errors.shape[1])  # the share of each term that leaves its subcarrier
        leaks[0] = 0
        if other.config is not source.config:
            leaks[0] = np.mean(1 - np.sinc(other.tuning.offsets - source.tuning.offsets) ** 2)
            sent = power(symbols.mean[:, antennas]).sum(axis=1)
            leaked += sent * (errors @ leaks)[:, None]
            total += sent * errors[:, :1] * (1 - leaks[0])
        add_leakage(
            other.fit.spectra.astype(np.complex64, copy=False),
            np.outer(shares, leaks).astype(np.float32),
            (errors @ leaks).astype(np.float32),
            np.ascontiguousarray(symbols.variance[:, antennas]),
            leaked,
        )
    spread_leakage(leaked, _ICI_SHARES, total)
    return np.asarray(total)
