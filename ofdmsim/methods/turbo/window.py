"""The receiver's state over one window: its sources, soft symbols and noise.

The records are frozen. The other files hold the steps from one `Window` to a better one.
Axes are named as in model.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.channel.model import Model, Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp, sum_tones, to_subcarriers
from ofdmsim.methods.turbo.model import (
    ChannelPrior,
    Index,
    Tile,
    TileBasis,
    TileShape,
    across_antennas,
    cut_tiles,
    has_aliases,
    tile_shape,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    power,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.caching import remembered
from ofdmsim.receiver.noise import whitened_span
from ofdmsim.receiver.offset_search import cfo_limit
from ofdmsim.receiver.records import Decisions, Observation, Snapshot

# One way to explain the pilots: slow fading, and this offset for each source.
Explanation = tuple[float, ...]
# A base station's way: slow fading, any offset of up to half a subcarrier, and always IRC.
CONVENTIONAL: Explanation = ()


# ---- Sources


@dataclass(frozen=True)
class SourceConfig:
    """What is known beforehand of a source: the antennas of one user that share an oscillator."""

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


def source_configs(
    user: Observation, span: slice, tuning: Tuning, first: int = 0
) -> list[SourceConfig]:
    """Of one trial's observation, whose antennas are numbered from `first`."""
    model, waveform, configs = user.model, user.model.waveform, []
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    for start in range(0, waveform.tx, streams):
        own = user.owner[0, span] == start // waveform.user_tx
        tiles = cut_tiles(
            own, waveform.band, span.start, waveform.subcarriers, tuning, waveform.jumps
        )
        antennas = slice(first + start, first + start + streams)
        configs.append(SourceConfig(antennas, own, tiles, model, float(model.tx_powers[start])))
    return configs


@dataclass(frozen=True, eq=False)
class CfoCorrection:
    """Undoes a source's offsets over a window, with its phase counted from the first symbol."""

    offsets: RealArray  # (rx,)
    phase_step: float
    symbols: int
    size: int

    @cached_property
    def start_phasors(self) -> ComplexArray:
        """The CFO's rotation at each symbol's start: (symbol, rx)."""
        return np.exp(1j * self.phase_step * np.arange(self.symbols)[:, None] * self.offsets)

    @cached_property
    def middle_phasors(self) -> ComplexArray:
        """At each symbol's middle."""
        return np.asarray(self.start_phasors * np.exp(1j * np.pi * self.offsets), np.complex64)

    @cached_property
    def rotation(self) -> ComplexArray:
        """From the inverse DFT of compensated bins to the samples: (symbol, rx or 1, sample)."""
        distinct = slice(1 if self.common is self else None)
        within = cfo_ramp(self.offsets[distinct], self.size) * centring(self.size)
        starts = self.start_phasors[:, distinct, None].astype(np.complex64)
        return np.asarray(within.astype(np.complex64) * starts)

    @cached_property
    def _common(self) -> "CfoCorrection | None":
        if (self.offsets == self.offsets[0]).all():
            return None
        return replace(self, offsets=np.full(len(self.offsets), self.offsets.mean()))

    @property
    def common(self) -> "CfoCorrection":
        """With the mean offset at all antennas, so that an interferer keeps its direction."""
        return self._common or self

    def demodulate(self, samples: ComplexArray, symbols: Index = slice(None)) -> ComplexArray:
        """Samples (symbol, rx, sample) as bins."""
        return np.asarray(scipy.fft.fft(samples * self.rotation[symbols].conj(), overwrite_x=True))

    def modulate(self, bins: ComplexArray, symbols: Index = slice(None)) -> ComplexArray:
        samples = scipy.fft.ifft(bins, norm="forward")
        samples *= self.rotation[symbols]
        return np.asarray(samples)

    def convert_to(
        self, other: "CfoCorrection", bins: ComplexArray, symbols: Index
    ) -> ComplexArray:
        """The bins of some symbols, as another correction would demodulate them."""
        return bins if other is self else other.demodulate(self.modulate(bins, symbols), symbols)

    def gains_in(self, other: "CfoCorrection", gains: ComplexArray, symbols: Index) -> ComplexArray:
        """Gains (symbol, rx, stream, subcarrier) under another correction, ignoring the ICI."""
        if other is self:
            return gains
        kept = np.sinc(self.offsets - other.offsets).astype(np.float32)
        turns = self.middle_phasors * other.middle_phasors.conj() * kept
        return np.asarray(gains * turns[symbols][..., None, None])


@dataclass(frozen=True)
class ChannelFit:
    """A source's channel estimate, after its own CFO correction.

    `extrinsic` is term 0 as it would be on each element without that element's own data: the
    Onsager correction of approximate message passing. Detection and the next scores use it, so
    that a wrong decision does not reinforce itself.
    """

    spectra: ComplexArray  # (term, symbol, rx, stream, subcarrier)
    extrinsic: ComplexArray  # H - Sigma g (symbol, rx, stream, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the fit's degrees of freedom at one antenna
    profile: RealArray | None = None  # (subcarrier,): the error there, over its mean; None is flat

    @cached_property
    def total_errors(self) -> RealArray:
        return np.asarray(self.errors.sum(axis=1))

    @property
    def extrinsic_terms(self) -> list[ComplexArray]:
        return [self.extrinsic, *self.spectra[1:]]

    @classmethod
    def blank(cls, prior: ChannelPrior, rx: int, streams: int, width: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = prior.doppler_atoms.shapes.shape[2], prior.term_powers[:2]
        errors = np.full((symbols, len(powers)), powers * prior.delay_powers.sum() * streams)
        spectra = np.zeros((1, symbols, rx, streams, width), np.complex64)
        return cls(spectra, spectra[0], errors, 0)


@dataclass(frozen=True)
class Damping:
    """What Aitken's rule remembers of the last round."""

    sizes: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the first term


@dataclass(frozen=True)
class SourceEstimate:
    """What the receiver has estimated of a source so far."""

    config: SourceConfig
    cfo: CfoCorrection
    # The prior, or how to learn it. That waits until it is read, as this round may be the last.
    statistics: ChannelPrior | Callable[[], ChannelPrior]
    fit: ChannelFit
    bases: dict[TileShape, TileBasis] | None = None  # kept until the prior changes
    damping: Damping | None = None

    @cached_property
    def prior(self) -> ChannelPrior:
        return self.statistics() if callable(self.statistics) else self.statistics

    def with_prior(self, prior: ChannelPrior | Callable[[], ChannelPrior]) -> "SourceEstimate":
        return SourceEstimate(self.config, self.cfo, prior, self.fit, None, self.damping)

    def with_fit(self, fit: ChannelFit) -> "SourceEstimate":
        return replace(self, statistics=self.prior, fit=fit)

    def with_cfo_change(self, change: RealArray) -> "SourceEstimate":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        cfo, fit = replace(self.cfo, offsets=self.cfo.offsets + change), self.fit
        back = (self.cfo.middle_phasors * cfo.middle_phasors.conj())[..., None, None]
        fit = replace(fit, spectra=fit.spectra * back, extrinsic=fit.extrinsic * back)
        return replace(self.with_fit(fit), cfo=cfo)


# ---- A window


@remembered(4)
def _grid(band: IntArray, start: int, stop: int, *arrays: Array) -> "Grid":
    return Grid(arrays[0], arrays[1], band, slice(start, stop), *arrays[2:])


class Grid:
    """A window's resource elements. Most trials of a point have the same ones, and share this."""

    def __init__(
        self, pilots: ComplexArray, data: BoolArray, band: IntArray, span: slice, *elements: Array
    ) -> None:
        """`pilots` and `data` are (symbol, tx, bin). The `span` is the band and a small margin.

        Where pilots and data mix, `elements` are the mean and the variance that are sent.
        """
        self.span, pilots = span, pilots.astype(np.complex64)
        mean, variance = elements or (pilots, data)
        self.pilots = mean[..., span].astype(np.complex64)  # (symbol, tx, subcarrier)
        self.variance = variance[..., span].astype(np.float32)  # likewise, before detection
        self.data = np.asarray(self.variance.any(axis=1))  # (symbol, subcarrier): any arrive
        self.known = np.isin(np.arange(span.start, span.stop), band) & ~self.data
        self.has_pilots = np.asarray(mean.any(axis=(1, 2)))
        self.data_symbols = np.flatnonzero(self.data.any(axis=1))
        self.for_detector = pilots[self.data_symbols], data[self.data_symbols]
        self.pilot_powers = power(mean).sum(axis=1)  # (symbol, bin)
        self.pilot_peaks = power(scipy.fft.ifft(mean, norm="ortho")).sum(axis=1).max(axis=-1)


class Selection:
    """The elements that the channel is fitted to: the known ones, and the admitted symbols' data.

    Only the `active` symbols have any, and the scores and residuals cover only those.
    """

    def __init__(self, grid: Grid, admitted: bytes) -> None:
        self.admitted = np.frombuffer(admitted, bool).copy()  # (symbol,)
        self.any_admitted = bool(self.admitted.any())
        self.growing = not self.admitted[grid.data_symbols].all()  # some are still to be admitted
        active = self.admitted | grid.has_pilots | grid.known.any(axis=1)
        self.numbers = np.flatnonzero(active | ~active.any())
        self.active = as_slice(self.numbers)
        # Masks (active symbol, subcarrier)
        self.known = grid.known[self.active].astype(np.float32)
        self.data = (grid.data & self.admitted[:, None])[self.active].astype(np.float32)
        self.used = self.known + self.data
        # Pilots that still predict other symbols need exact Gram matrices.
        self.needs_exact = grid.has_pilots[self.active] & self.growing


_selection = lru_cache(maxsize=32)(Selection)


@dataclass(frozen=True)
class WindowInput:
    """What stays the same from round to round."""

    observation: Observation  # of one trial, at unit power
    sources: list[SourceConfig]
    learns: bool  # whether the statistics are learnt, or taken from the model
    cfo_limit: float  # the CFOs are expected within plus or minus this
    tuning: Tuning
    symbols: slice  # of its frame
    kept: slice  # those of them whose results are taken from this window
    explanation: Explanation | None = None  # that is tried, if not the likeliest one
    users: Sequence[Observation] = ()  # if `observation` joins several
    holds_prior: bool = False  # whether it stays as it was remembered

    def explained_by(self, explanation: Explanation) -> "WindowInput":
        if explanation != CONVENTIONAL:
            return replace(self, explanation=explanation)
        limit = min(self.cfo_limit, cfo_limit("pilots", None))
        tuning = replace(self.tuning, small_offset=limit)
        return replace(self, explanation=explanation, cfo_limit=limit, tuning=tuning).coloured()

    def white(self) -> "WindowInput":
        return replace(self, tuning=replace(self.tuning, colour_sigmas=np.inf))

    def coloured(self) -> "WindowInput":
        """With the noise's covariance estimated whatever the test says."""
        return replace(self, tuning=replace(self.tuning, colour_sigmas=-1e9, least_colour=-1e9))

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
    def grid(self) -> Grid:
        one, span = self.observation, whitened_span(self.waveform)
        arrays: list[Array] = [one.symbols, one.data]
        if self.waveform.embedded_pilot:
            share = 1 - self.waveform.known.mean()
            arrays += [one.spread(one.symbols), one.pilots_alone().known * share]
        elif self.waveform.design:
            shares = self.waveform.on_subcarriers(self.waveform.design.shares, one.owner)
            arrays += [one.spread(one.symbols), shares * one.data]
        own = (values[0, self.symbols] for values in arrays)
        return _grid(self.waveform.band, span.start, span.stop, *own)

    @property
    def mixes_pilots(self) -> bool:
        """Whether pilots share their elements with data that are not known."""
        is_mixed = self.waveform.is_superimposed or bool(self.waveform.embedded_pilot)
        is_noise = self.waveform.pilot_interference is not None
        return is_mixed and not is_noise and bool(self.observation.data.any())

    @cached_property
    def has_aliases(self) -> bool:
        """Whether the pilots confuse delays that it must expect.

        The channel is then known near them alone, and the data must carry that across the band.
        """
        tuning, is_blind = self.tuning, self.learns and not self.mixes_pilots
        prefixes = tuning.latest_delay - tuning.earliest_delay
        return tuning.by_subcarrier and is_blind and has_aliases(self.waveform, prefixes, tuning)

    @cached_property
    def design(self) -> list[Array | None]:
        """The superimposed pilots and the data's amplitudes, in the symbols with data."""
        one = self.observation
        parts = one.superimposed, self.waveform.data_amplitudes(one.owner)
        return [None if part is None else part[0, self.detected[0]] for part in parts]

    @cached_property
    def whole(self) -> TileShape:
        """The span in the symbol's own transform."""
        size, places = self.waveform.subcarriers, np.r_[self.grid.span]
        return tile_shape(size, size, places, places, self.tuning.most_terms)

    @cached_property
    def detected(self) -> tuple[IntArray, BoolArray]:
        """The symbols with data, counted in the frame; and which of them are kept."""
        detected = self.grid.data_symbols + int(self.symbols.start)
        return detected, (detected >= self.kept.start) & (detected < self.kept.stop)

    def on_bins(self, values: Array) -> Array:
        """(..., subcarrier) gives (..., bin)."""
        placed = np.zeros((*values.shape[:-1], self.waveform.subcarriers), values.dtype)
        placed[..., self.grid.span] = values
        return placed


class Samples:
    """A window's samples (symbol, rx, sample), which remember their last few transforms."""

    def __init__(self, values: ComplexArray) -> None:
        self.values, signs = values, centring(values.shape[-1]).astype(np.complex64)

        @lru_cache(maxsize=4)
        def bins(cfo: CfoCorrection) -> ComplexArray:
            return cfo.demodulate(values)

        @lru_cache(maxsize=1)
        def derotated(cfo: CfoCorrection) -> ComplexArray:
            return values * (cfo.rotation.conj() / signs)

        self.bins, self.derotated = bins, derotated


@dataclass(frozen=True)
class SoftSymbols:
    """The moments of the sent symbols: posterior where admitted, and prior elsewhere."""

    mean: ComplexArray  # m (symbol, tx, subcarrier)
    variance: RealArray  # likewise
    covariance: ComplexArray  # V (symbol, stream, stream, subcarrier), 0 unless admitted
    admitted: BoolArray  # (symbol,)

    @classmethod
    def blank(cls, inputs: WindowInput) -> "SoftSymbols":
        grid, streams = inputs.grid, inputs.waveform.user_tx
        covariance = np.zeros((len(grid.data), streams, streams, grid.data.shape[1]), np.complex64)
        return cls(grid.pilots, grid.variance, covariance, np.zeros(len(grid.data), bool))


@dataclass(frozen=True)
class Whitening:
    """W = L F on each element: F whitens the noise floor, and L what then remains."""

    floor: ComplexArray  # F (rx, rx), Hermitian
    local: ComplexArray  # L (symbol, entry of a lower triangle, subcarrier)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Whitening":
        return Whitening(self.floor, np.ascontiguousarray(self.local[index]))

    def apply(self, values: ComplexArray) -> ComplexArray:
        """To (symbol, rx, ..., subcarrier)."""
        return self.locally(across_antennas(self.floor, values), adjoint=False)

    def adjoint(self, values: ComplexArray) -> ComplexArray:
        return across_antennas(self.floor, self.locally(values, adjoint=True))

    def locally(self, values: ComplexArray, adjoint: bool) -> ComplexArray:
        """L or its adjoint alone."""
        from ofdmsim.methods.turbo.covariance_kernels import multiply_triangles

        shape = (*values.shape[:2], -1, values.shape[-1])
        flat = np.ascontiguousarray(values, np.complex64).reshape(shape)
        multiply_triangles(self.local, adjoint, flat, products := np.zeros(flat.shape, flat.dtype))
        return products.reshape(values.shape).astype(values.dtype, copy=False)


@dataclass(frozen=True)
class Colour:
    """A noise covariance that is not white. After whitening, the noise has the `variance`."""

    whitening: Whitening
    relative_precision: RealArray  # (symbol, subcarrier): each element's precision over the floor's
    variance: float
    log_shape: float  # the mean of log(eigenvalue / variance) over all elements
    windows: IntArray  # (symbol, subcarrier): the one chosen, or -1 for the floor alone

    @cached_property
    def precision(self) -> ComplexArray:
        """The floor's inverse, with a mean diagonal of 1."""
        return np.asarray(self.whitening.floor @ self.whitening.floor)


@dataclass(frozen=True)
class Tones:
    samples: ComplexArray  # (symbol, rx, sample): their sum
    frequencies: tuple[float, ...]  # in subcarriers from the carrier, in the order found
    powers: tuple[float, ...]  # of a sample


@dataclass(frozen=True)
class Noise:
    variance: float  # sigma^2, after whitening
    excess: RealArray  # xi (symbol,): the channel's measured error power, less the predicted one
    colour: Colour | None = None  # None if it is white
    tones: Tones | None = None
    impulses: float = 0.0  # the share of the samples that they hit

    @property
    def has_outliers(self) -> bool:
        return bool(self.tones or self.impulses)

    @property
    def log_power(self) -> float:
        """The covariance's log-determinant, as a mean over the elements and antennas."""
        return float(np.log(self.variance) + (self.colour.log_shape if self.colour else 0))


@dataclass(frozen=True)
class Window:
    """The receiver's state over one window. It is a `Segment` for `take_rounds`."""

    inputs: WindowInput
    samples: Samples  # those received, less tones and impulses
    sources: tuple[SourceEstimate, ...]
    symbols: SoftSymbols
    noise: Noise
    update_power: float = np.inf  # the power of the channel's last update, over the noise
    rounds: int = 0  # with data
    fits_paths: bool = False  # whether exact delays are refitted while symbols are being admitted
    alternatives: tuple[Explanation, ...] = ()  # that the search left open, likeliest first

    @property
    def tuning(self) -> Tuning:
        return self.inputs.tuning

    @property
    def rx(self) -> int:
        return int(self.samples.values.shape[1])

    @property
    def detected(self) -> IntArray:
        return self.inputs.detected[0]

    @property
    def kept(self) -> BoolArray:
        return self.inputs.detected[1]

    @property
    def selection(self) -> Selection:
        return _selection(self.inputs.grid, self.symbols.admitted.tobytes())

    @property
    def change(self) -> float:
        """What `take_rounds` tests for convergence."""
        return np.inf if self.selection.growing else self.update_power

    @property
    def errors(self) -> RealArray:
        """epsilon (symbol,): the power that the channels' predicted errors add to a subcarrier."""
        first, *others = (source.fit.total_errors for source in self.sources)
        waveform = self.inputs.waveform
        energy = waveform.element_energy if self.inputs.mixes_pilots else 1
        return sum(others, first) * (energy / waveform.users)

    @cached_property
    def error_profile(self) -> RealArray | None:
        """(subcarrier,): epsilon and xi there, over their means. None is flat."""
        each = [(s.config.own, s.fit.profile) for s in self.sources if s.fit.profile is not None]
        if not each:
            return None
        senders = np.maximum(np.sum([own for own, _ in each], axis=0), 1)
        return np.asarray(1 + sum(own * (one - 1) for own, one in each) / senders, np.float32)

    def on_data(self, powers: RealArray) -> RealArray:
        """A channel's error powers (symbol,), on each admitted element of the active symbols."""
        each = self.selection.data * powers[self.selection.active, None].astype(np.float32)
        return np.asarray(each if self.error_profile is None else each * self.error_profile)

    @cached_property
    def detector_noise(self) -> RealArray:
        """The noise variance that is given to the detector: (symbol,)."""
        return np.asarray(self.noise.variance + self.errors + self.noise.excess)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of all the channel fits, at one antenna."""
        return sum(source.fit.freedom for source in self.sources)

    def signal(self, source: SourceEstimate) -> ComplexArray:
        """What its soft symbols deliver, after its CFO correction: (active symbol, rx, bin)."""
        active = self.selection.active
        terms = [term[active] for term in source.fit.extrinsic_terms]
        return self.inputs.whole.deliver(terms, self.symbols.mean[active, source.config.antennas])

    def signals(self) -> list[ComplexArray]:
        return [self.signal(source) for source in self.sources]

    def residual(self, signals: list[ComplexArray], cfo: CfoCorrection) -> ComplexArray:
        """e (active symbol, rx, subcarrier): the samples less all `signals`, under a correction."""
        active, span = self.selection.active, self.inputs.grid.span
        residual = self.samples.bins(cfo)[active, :, span]
        for source, signal in zip(self.sources, signals, strict=True):
            residual = residual - source.cfo.convert_to(cfo, signal, active)[..., span]
        return residual

    def converted(self, values: ComplexArray, old: CfoCorrection, new: CfoCorrection) -> Array:
        """Values (active symbol, rx, subcarrier), from one correction to another."""
        if new is old:
            return values
        bins = old.convert_to(new, self.inputs.on_bins(values), self.selection.active)
        return bins[..., self.inputs.grid.span].copy()

    def gains(self, cfo: CfoCorrection) -> ComplexArray:
        """The extrinsic channel without ICI: (active symbol, rx, stream, subcarrier)."""
        active = self.selection.active
        each = [s.cfo.gains_in(cfo, s.fit.extrinsic[active], active) for s in self.sources]
        if len(each) == 1:
            return each[0]
        count, rx, _, width = each[0].shape
        gains = np.zeros((count, rx, self.inputs.waveform.user_tx, width), np.complex64)
        for source, own in zip(self.sources, each, strict=True):
            gains[:, :, self.streams_of(source)] += own * source.config.own
        return gains

    def streams_of(self, source: SourceEstimate) -> slice:
        """Its antennas, counted among those that send on its subcarriers."""
        first = source.config.antennas.start % self.inputs.waveform.user_tx
        return slice(first, first + source.config.streams)

    def response(
        self, parts: Sequence[Sequence[ComplexArray]], symbols: Index, base: CfoCorrection
    ) -> Response:
        """The whole channel during some symbols, after the correction `base`.

        `parts` has each source's terms.
        """
        waveform, band = self.inputs.waveform, self.inputs.waveform.span
        outer, terms = (*base.start_phasors[symbols].shape, waveform.tx), max(map(len, parts))
        spectra = np.zeros((*outer, terms, band.stop - band.start), np.complex64)
        cfo = np.zeros(outer)
        for source, part in zip(self.sources, parts, strict=True):
            own = spectra[:, :, source.config.antennas]
            for term, values in enumerate(part):
                own[:, :, :, term] = values[symbols, :, :, self._band]
            if source.cfo is not base:
                turns = (source.cfo.start_phasors * base.start_phasors.conj())[symbols]
                own *= turns.astype(np.complex64)[..., None, None, None]
                cfo[:, :, source.config.antennas] = (source.cfo.offsets - base.offsets)[:, None]
        return Response(spectra, polynomials(terms, waveform.subcarriers), cfo, band)

    @property
    def _band(self) -> slice:
        """The subcarriers between the guard bands."""
        band, lowest = self.inputs.waveform.span, self.inputs.grid.span.start
        return slice(band.start - lowest, band.stop - lowest)

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """The detector's input: the data symbols and the extrinsic channel, whitened."""
        inputs, colour, cfo = self.inputs, self.noise.colour, self.sources[0].cfo.common
        own, (pilots, data) = inputs.grid.data_symbols, inputs.grid.for_detector
        crosstalk = inputs.observation.crosstalk
        crosstalk = None if crosstalk is None else crosstalk[0, self.detected]
        if self.error_profile is not None:  # each element's departure from its symbol's mean
            uneven = np.outer((self.errors + self.noise.excess)[own], self.error_profile - 1)
            crosstalk = inputs.on_bins(uneven) + (0 if crosstalk is None else crosstalk)
        plain = Snapshot(
            self.samples.derotated(cfo)[own],
            pilots,
            data,
            inputs.observation.owner.repeat(len(own), axis=0),
            self.response([s.fit.extrinsic_terms for s in self.sources], own, cfo),
            self.detector_noise[own],
            inputs.waveform,
            crosstalk=crosstalk,
            needs="moments",
            spectrum=self.samples.bins(cfo)[own],
        ).of_plain_qam(*inputs.design)
        if not colour:
            return plain
        # The signal is rebuilt from the whitened channel, and only the residual is whitened as
        # received. So the detector's ICI cancellation stays exact.
        sent = pilots if earlier is None or earlier.mean is None else earlier.mean
        whitening, response = colour.whitening[own], plain.response
        residual: Array = to_subcarriers(plain.received - response.apply(sent))
        residual = sum_tones(inputs.on_bins(whitening.apply(residual[..., inputs.grid.span])))
        if np.ptp(response.cfo, axis=1).any():  # antennas can be mixed only at the same offsets
            response = response.on_polynomials()
        spectra = whitening[:, :, self._band].apply(response.spectra)
        response = replace(response, spectra=spectra.astype(np.complex64, copy=False))
        received = np.asarray(residual * centring(cfo.size).astype(np.complex64))
        received += response.apply(sent)
        return replace(plain, received=received, response=response, spectrum=None)
