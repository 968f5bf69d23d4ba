"""The model: the channel's basis expansion and prior, and all that is known of one window.

    H_rt[k, q, n] = sum_{a, d, i} w[a, t, d, i] B[r, a] S_d[n] sum_p F_i[k, p] b_p[q]

The delay modes S (`DelayModes`), the Doppler basis F (`Eigenvectors`) and the directions B
(`smoothing.Directions`) are the Karhunen-Loeve basis of a `ChannelPrior`, so the weights w are
white. A term is one polynomial b_p, and `spectra` (symbol, rx, stream, term, subcarrier) hold H by
term. Each spectrum of the prior is a set of powers on a dictionary of atoms: a delay atom is one
path's frequency response, and a Doppler atom one way in which a gain can change over the window.

The records are frozen. The other files hold the steps from one `Window` to a better one.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.channel.model import Model, Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    hermitian,
    power,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.noise import Whitener
from ofdmsim.receiver.pilots import pilot_regressors
from ofdmsim.receiver.records import Decisions, Observation, Snapshot

# ---- Tiles


@dataclass(frozen=True)
class DelayAtoms:
    """The frequency responses of single paths."""

    shapes: ComplexArray  # (delay, place)
    overlaps: Array  # (delay, delay): their mean products; real if the places are symmetric
    extended: ComplexArray  # (delay, target)

    @cached_property
    def matched(self) -> ComplexArray:
        """The matched filters (place, delay), in single precision."""
        return np.ascontiguousarray(self.shapes.conj().T, np.complex64)


@dataclass(frozen=True, eq=False)
class TileShape:
    """A tile's layout, counted from its first bin. Tiles with the same one share their bases.

    The cost of a tile does not grow with the band, so that of a slot is linear in it.
    """

    size: int  # of the symbol's transform
    bins: int  # of the tile's own short one: its subcarriers, and a margin for their ICI
    places: IntArray  # the bins on which the source sends
    targets: IntArray  # those on which its channel is estimated, which may be other users' too
    most_terms: int

    def atoms(self, delays: RealArray) -> DelayAtoms:
        return _atoms(self, delays.tobytes())

    def spread(self, values: ComplexArray) -> ComplexArray:
        """Multiply (..., term, place) by each term's polynomial in time: (..., term, bin)."""
        placed = np.zeros((*values.shape[:-1], self.bins), values.dtype)
        placed[..., self._places] = values
        if (terms := values.shape[-2]) > 1:
            shaped = scipy.fft.ifft(placed[..., 1:, :])
            shaped *= self._envelopes[1:terms].astype(values.dtype)
            placed[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)
        return placed

    def collect(self, received: ComplexArray, terms: int) -> ComplexArray:
        """The adjoint of `spread`, summed over its terms: (..., bin) gives (..., term, place)."""
        collected = np.empty((*received.shape[:-1], terms, len(self.places)), received.dtype)
        collected[..., 0, :] = received[..., self._places]
        if terms > 1:
            envelopes = self._envelopes[1:terms].conj().astype(received.dtype)
            shaped = scipy.fft.ifft(received)[..., None, :] * envelopes
            collected[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)[..., self._places]
        return collected

    def regressors(self, symbols: ComplexArray, modes: ComplexArray, terms: int) -> ComplexArray:
        """What each coefficient puts on the bins: (symbol, stream * term * mode, bin).

        `symbols` is (symbol, stream, place), and `modes` (mode, place).
        """
        regressors = np.empty((*symbols.shape[:2], terms, len(modes), self.bins), symbols.dtype)
        regressors[:, :, 0] = 0
        direct = pilot_regressors(symbols, modes.astype(symbols.dtype))
        regressors[:, :, 0][..., self._places] = direct.reshape(*symbols.shape[:2], len(modes), -1)
        if terms > 1:
            envelopes = self._envelopes[1:terms, None].astype(symbols.dtype)
            shaped = scipy.fft.ifft(regressors[:, :, :1]) * envelopes
            regressors[:, :, 1:] = scipy.fft.fft(shaped, overwrite_x=True)
        return regressors.reshape(len(symbols), -1, self.bins)

    @cached_property
    def _places(self) -> IntArray | slice:
        return as_slice(self.places)

    @cached_property
    def _envelopes(self) -> ComplexArray:
        """The polynomials (term, sample), as the tile's shorter transform sees them."""
        basis = polynomials(min(self.most_terms, self.size), self.size)
        shifts = np.rint(np.fft.fftfreq(self.bins) * self.bins).astype(int)
        return np.asarray(np.fft.ifft(np.fft.fft(basis)[:, shifts]) * (self.bins / self.size))


@dataclass(frozen=True)
class Tile:
    """Its properties give the subcarriers of its bins, places and targets."""

    shape: TileShape
    first: int  # the subcarrier of its first bin; the others may wrap around the band
    shares: RealArray  # (target,): its cross-fade weights, which are below 1 where tiles overlap

    @cached_property
    def bins(self) -> IntArray | slice:
        return as_slice((self.first + np.arange(self.shape.bins)) % self.shape.size)

    @cached_property
    def places(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.places) % self.shape.size)

    @cached_property
    def targets(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.targets) % self.shape.size)


def cut_tiles(own: IntArray, band: IntArray, size: int, tuning: Tuning) -> list[Tile]:
    """Of equal width, for a source that sends on the ascending subcarriers `own` of the band."""
    count, width = tile_width(int(own[-1] - own[0]) + 1, tuning)
    bins = min(size, scipy.fft.next_fast_len(width + 2 * tuning.ici_reach, real=True))
    starts = np.linspace(own[0], own[-1] + 1 - width, count).astype(int)
    starts = np.array([start for start in starts if ((own >= start) & (own < start + width)).any()])
    depths = np.minimum(band - starts[:, None] + 1, starts[:, None] + width - band)
    shares = np.maximum(depths, 0) ** 2.0 + 1e-9 * (depths == depths.max(axis=0))
    tiles = []
    for start, share in zip(starts, shares / shares.sum(axis=0), strict=True):
        first, inside = start - (bins - width) // 2, own[(own >= start) & (own < start + width)]
        places, targets = (inside - first).tobytes(), (band[share > 0] - first).tobytes()
        shape = _shape(size, bins, places, targets, tuning.most_terms)
        tiles.append(Tile(shape, int(first), share[share > 0]))
    return tiles


def tile_width(span: int, tuning: Tuning) -> tuple[int, int]:
    """How many tiles cover a span of subcarriers, and their width."""
    overlap = tuning.tile_overlap
    count = max(1, -(-(span - overlap) // (tuning.tile_subcarriers - overlap)))
    return count, -(-(span - overlap) // count) + overlap


@lru_cache(maxsize=16)
def _shape(size: int, bins: int, places: bytes, targets: bytes, terms: int) -> TileShape:
    return TileShape(size, bins, np.frombuffer(places, int), np.frombuffer(targets, int), terms)


@lru_cache(maxsize=16)
def _atoms(shape: TileShape, delays: bytes) -> DelayAtoms:
    rates, centre = -2j * np.pi / shape.size * np.frombuffer(delays)[:, None], shape.places.mean()
    shapes = np.exp(rates * (shape.places - centre))
    overlaps = np.real_if_close(shapes.conj() @ shapes.T / len(shape.places), tol=1e4)
    return DelayAtoms(shapes, overlaps, np.exp(rates * (shape.targets - centre)))


# ---- The prior


@dataclass(frozen=True, eq=False)
class DopplerAtoms:
    """Ways in which a gain of unit power can change over a window."""

    shapes: ComplexArray  # (atom, symbol, term)
    shifts: RealArray  # of the first atoms, which are Doppler shifts, in cycles per symbol

    @cached_property
    def term_powers(self) -> RealArray:
        """(atom, term)"""
        return np.asarray(power(self.shapes).mean(axis=1))


@dataclass(frozen=True)
class ChannelPrior:
    """A source's statistics: delay profile, Doppler spectrum and covariance across the antennas."""

    delays: RealArray  # (delay,), in samples
    delay_powers: RealArray  # of a link
    doppler_atoms: DopplerAtoms
    doppler_powers: RealArray  # (atom,); they sum to 1
    antennas: Array | None = None  # (rx, rx), with a mean diagonal of 1; None if independent
    exact_delays: bool = False  # whether the delays are fitted paths, and not the grid

    @property
    def term_powers(self) -> RealArray:
        return np.asarray(self.doppler_powers @ self.doppler_atoms.term_powers)


def delay_grid(waveform: Waveform, tuning: Tuning) -> RealArray:
    """The delays of the dictionary, in samples. A lobe is the delay resolution of one tile.

    The FFT window may be mistimed, so the grid starts at negative delays. It includes echoes well
    beyond the prefix if the pilots are dense enough to tell them from their aliases.
    """
    lobe, prefix = _lobe(waveform, tuning), waveform.cyclic_prefix
    sees_echoes = not has_aliases(waveform, tuning.latest_echo - tuning.earliest_delay, tuning)
    latest = tuning.latest_echo if sees_echoes else tuning.latest_delay
    skirts = [-tuning.skirt_lobes, tuning.skirt_lobes]
    ends = np.array([tuning.earliest_delay, latest]) * prefix / lobe + skirts
    step = lobe / tuning.delays_per_lobe
    first, last = np.rint(ends * tuning.delays_per_lobe)
    period = np.floor(waveform.subcarriers / lobe * tuning.delays_per_lobe)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * step)


def has_aliases(waveform: Waveform, prefixes: float, tuning: Tuning) -> bool:
    """Whether the pilots are too sparse to tell apart all delays in a span of so many prefixes."""
    unambiguous = waveform.pilot_counts.max() / waveform.user_tx * _lobe(waveform, tuning)
    return bool(unambiguous < prefixes * waveform.cyclic_prefix)


def _lobe(waveform: Waveform, tuning: Tuning) -> float:
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
    return waveform.subcarriers / max(2, tile_width(int(span), tuning)[1])


@lru_cache(maxsize=8)
def doppler_atoms(symbols: int, size: int, symbol_samples: int, tuning: Tuning) -> DopplerAtoms:
    """Doppler shifts; then gains that jump between symbols, as block fading and phase noise do."""
    lobes = max(symbols, tuning.least_lobes)
    count = round(tuning.fastest_doppler * lobes * tuning.shifts_per_lobe)
    shifts = np.arange(-count, count + 1) / (lobes * tuning.shifts_per_lobe)
    jumps = np.arange(-lobes, lobes) / (2 * lobes)
    basis = polynomials(min(tuning.most_terms, size), size)
    time = (np.arange(size) - (size - 1) / 2) / symbol_samples
    within = np.exp(2j * np.pi * np.outer(shifts, time)) @ basis.T / size
    within = np.vstack([within, np.eye(1, len(basis)).repeat(len(jumps), axis=0)])
    across = np.exp(2j * np.pi * np.outer(np.append(shifts, jumps), np.arange(symbols)))
    return DopplerAtoms(across[:, :, None] * within[:, None], shifts)


# ---- The Karhunen-Loeve basis


@dataclass(frozen=True)
class Eigenvectors:
    """Of a covariance, strongest first, each scaled to its own power."""

    shapes: ComplexArray  # (vector, ...)
    powers: RealArray  # (vector,): mean squares over the subcarriers or symbols
    atoms: Array  # (atom, vector): each atom as a sum of the shapes, if it is one


@dataclass(frozen=True)
class DelayModes(Eigenvectors):
    extended: ComplexArray  # (mode, target): the shapes on all that a tile estimates


@dataclass(frozen=True)
class TileBasis:
    """The pairs of a delay mode and a Doppler basis vector that stand out of the noise."""

    modes: DelayModes  # S
    doppler: Eigenvectors  # F, whose shapes are (vector, symbol, term)
    streams: int
    least: float  # the power above which a pair is kept
    most: int  # pairs
    link_power: float

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The mode and the Doppler basis vector of each."""
        powers = np.outer(self.modes.powers, self.doppler.powers)
        count = np.clip(np.sum(powers > self.least), 1, self.most)
        kept = np.sort(np.argsort(-powers, axis=None)[:count])
        return np.divmod(kept, powers.shape[1])

    @property
    def terms(self) -> int:
        return int(self.doppler.shapes.shape[-1])

    def gather(self, coefficients: ComplexArray) -> ComplexArray:
        """The adjoint of `expand`."""
        (mode, vector), doppler, count = self.pairs, self.doppler.shapes, coefficients.shape[1]
        by_time = coefficients.reshape(len(coefficients), count, self.streams, self.terms, -1)
        by_time = by_time.transpose(0, 3, 1, 2, 4).reshape(doppler[0].size, -1)
        by_vector = doppler.reshape(len(doppler), -1).conj() @ by_time
        by_vector = by_vector.reshape(len(doppler), count, self.streams, -1)
        return np.asarray(by_vector[vector, ..., mode].transpose(1, 2, 0).reshape(count, -1))

    def expand(self, weights: ComplexArray) -> ComplexArray:
        """(direction, stream * pair) gives (symbol, direction, stream * term * mode)."""
        mode, vector = self.pairs
        doppler = self.doppler.shapes
        outer = (len(weights), self.streams)
        by_vector = np.zeros((len(doppler), *outer, len(self.modes.powers)), doppler.dtype)
        by_vector[vector, ..., mode] = weights.reshape(*outer, -1).transpose(2, 0, 1)
        by_time = doppler.reshape(len(doppler), -1).T @ by_vector.reshape(len(doppler), -1)
        by_time = by_time.reshape(*doppler.shape[1:], *outer, -1).transpose(0, 2, 3, 1, 4)
        return np.asarray(by_time.reshape(len(by_time), len(weights), -1))

    @cached_property
    def neglected(self) -> float:
        """The power of a link that the pairs leave out."""
        kept = self.modes.powers[self.pairs[0]] @ self.doppler.powers[self.pairs[1]]
        return max(0.0, self.link_power - float(kept))


def delay_modes(
    shape: TileShape, prior: ChannelPrior, least: float, tuning: Tuning, kind: type = np.complex128
) -> DelayModes:
    """The modes (mode, place) with more than the power `least`, and at least one."""
    powers, atoms = prior.delay_powers, shape.atoms(prior.delays)
    used = np.flatnonzero(powers >= min(tuning.faint_atom * least, powers.max()))
    roots, overlaps = np.sqrt(powers[used]), atoms.overlaps[used]
    values, mixes = leading_eigenpairs(roots[:, None] * overlaps[:, used] * roots, least)
    mixes *= roots[:, None]
    shapes: ComplexArray = (mixes.T @ atoms.shapes[used]).astype(kind)
    whole = len(shape.targets) == len(shape.places)
    extended = shapes if whole else (mixes.T @ atoms.extended[used]).astype(kind)
    return DelayModes(shapes, values, (hermitian(mixes) @ overlaps).T / values, extended)


def doppler_basis(
    prior: ChannelPrior, terms: int, least: float, kind: type = np.complex128
) -> Eigenvectors:
    """The vectors (vector, symbol, term) with more than the share `least` of the power."""
    count, symbols, _ = prior.doppler_atoms.shapes.shape
    atoms = prior.doppler_atoms.shapes[..., :terms].reshape(count, -1) / np.sqrt(symbols)
    values, vectors = leading_eigenpairs((atoms.T * prior.doppler_powers) @ atoms.conj(), least)
    shapes = (vectors * np.sqrt(values * symbols)).T.reshape(-1, symbols, terms)
    return Eigenvectors(shapes.astype(kind), values, atoms @ vectors.conj() / np.sqrt(values))


def leading_eigenpairs(covariance: Array, least: float) -> tuple[RealArray, Array]:
    """The eigenvalues above `least`, and at least one, falling; and their eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    count = max(1, int(np.sum(values > max(least, 1e-13 * values[-1]))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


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


def source_configs(user: Observation, tuning: Tuning, first: int = 0) -> list[SourceConfig]:
    """Of one trial's observation, whose antennas are numbered from `first`."""
    model, waveform, configs = user.model, user.model.waveform, []
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    for start in range(0, waveform.tx, streams):
        own = user.owner[0] == start // waveform.user_tx
        tiles = cut_tiles(np.flatnonzero(own), waveform.band, waveform.subcarriers, tuning)
        antennas = slice(first + start, first + start + streams)
        configs.append(SourceConfig(antennas, own, tiles, model, float(model.tx_powers[start])))
    return configs


@dataclass(frozen=True)
class CfoCorrection:
    """Undoes a source's offsets over a window, with its phase counted from the first symbol."""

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
    def common(self) -> "CfoCorrection":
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
        self,
        other: "CfoCorrection",
        subcarriers: ComplexArray,
        symbols: IntArray | slice = slice(None),
    ) -> ComplexArray:
        """The subcarriers of some symbols, as another correction would demodulate them."""
        if other is self:
            return subcarriers
        samples = scipy.fft.ifft(subcarriers, norm="forward") * self.rotation[symbols]
        return np.asarray(scipy.fft.fft(samples * other._derotation[symbols], overwrite_x=True))

    def gains_in(self, other: "CfoCorrection", gains: ComplexArray) -> ComplexArray:
        """Gains (symbol, rx, stream, subcarrier) under another correction, ignoring the ICI."""
        if other is self:
            return gains
        kept = np.sinc(self.offsets - other.offsets).astype(np.float32)
        return np.asarray(
            gains * (self.middle_phasors * other.middle_phasors.conj() * kept)[..., None, None]
        )


@dataclass(frozen=True)
class ChannelFit:
    """A source's channel estimate, after its own CFO correction."""

    spectra: ComplexArray  # (symbol, rx, stream, term, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the fit's degrees of freedom at one antenna
    # Sigma g (symbol, rx, stream, subcarrier): what each data element has itself added to term 0
    onsager: ComplexArray | None = None

    @cached_property
    def extrinsic(self) -> ComplexArray:
        """The spectra as they would be on each element without that element's own data.

        This is the Onsager correction of approximate message passing. Detection and the next
        scores use these, so that a wrong decision does not reinforce itself.
        """
        if self.onsager is None:
            return self.spectra
        spectra = self.spectra.copy()
        spectra[:, :, :, 0] -= self.onsager
        return spectra

    @classmethod
    def blank(cls, prior: ChannelPrior, rx: int, streams: int, size: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = prior.doppler_atoms.shapes.shape[1], prior.term_powers[:2]
        errors = np.tile(powers * prior.delay_powers.sum() * streams, (symbols, 1))
        return cls(np.zeros((symbols, rx, streams, len(powers), size), np.complex64), errors, 0)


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
        samples = np.zeros(self.cfo.rotation.shape, signal.dtype)
        samples[sending] = signal * self.cfo.rotation[sending]
        return samples

    def with_prior(self, prior: ChannelPrior) -> "SourceEstimate":
        return replace(self, prior=prior, bases=None)

    def with_cfo_change(self, change: RealArray) -> "SourceEstimate":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        cfo = replace(self.cfo, offsets=self.cfo.offsets + change)
        back = self.cfo.middle_phasors * cfo.middle_phasors.conj()
        spectra, own = self.fit.spectra * back[..., None, None, None], self.fit.onsager
        own = None if own is None else own * back[..., None, None]
        return replace(self, cfo=cfo, fit=replace(self.fit, spectra=spectra, onsager=own))


# ---- A window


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

    mean: ComplexArray  # m (symbol, tx, subcarrier)
    variance: RealArray  # likewise
    covariance: ComplexArray  # V (symbol, stream, stream, subcarrier), 0 unless admitted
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
class Colour:
    """A noise covariance that is not white. After whitening, the noise has the `variance`."""

    whitener: Whitener  # W
    floor_whitener: ComplexArray  # (rx, rx), Hermitian: that of R0 alone
    relative_precision: RealArray  # (symbol, subcarrier): each element's precision over the floor's
    variance: float
    log_shape: float  # the mean of log(eigenvalue / variance) over all elements
    windows: IntArray  # (symbol, subcarrier of the span): the one chosen, or -1 for the floor alone

    @cached_property
    def precision(self) -> ComplexArray:
        """The floor's inverse, with a mean diagonal of 1."""
        return np.asarray(self.floor_whitener @ self.floor_whitener)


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
    def tuning(self) -> Tuning:
        return self.inputs.tuning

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
        """What `take_rounds` tests for convergence."""
        return np.inf if self.growing else self.update_power

    @cached_property
    def errors(self) -> RealArray:
        """epsilon (symbol,): the power that the channels' predicted errors add to a subcarrier."""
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

    def total_signal(self) -> ComplexArray:
        """The sum of the `source_signals`."""
        signals = self.source_signals()
        return sum(signals[1:], signals[0])

    def gains(self, cfo: CfoCorrection) -> ComplexArray:
        """The extrinsic channel without ICI: (symbol, rx, stream, subcarrier)."""
        waveform = self.inputs.waveform
        each = [s.cfo.gains_in(cfo, s.fit.extrinsic[:, :, :, 0]) for s in self.sources]
        if len(each) == 1:
            return each[0]
        gains = np.zeros((*self.samples.shape[:2], waveform.user_tx, cfo.size), np.complex64)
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
            turns = source.cfo.start_phasors[symbols].astype(part.dtype)
            own = spectra[:, :, antennas, : part.shape[3]]
            np.multiply(part, turns[..., None, None, None], out=own)
            cfo[:, :, antennas] = source.cfo.offsets[:, None]
        return Response(spectra, polynomials(terms, size), cfo)

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """The detector's input: the data symbols and the extrinsic channel, whitened."""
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
        cfo = snapshot.response.cfo.mean(axis=(1, 2))
        sent = snapshot.symbols if earlier is None or earlier.mean is None else earlier.mean
        residual = whitener.samples(snapshot.received - snapshot.response.apply(sent), cfo)
        response = whitener.response(snapshot.response, cfo)
        return replace(snapshot, received=residual + response.apply(sent), response=response)
