"""The effective SINR: that of the flat channel which would serve a user as well as its true one.

On a coarse grid of the true channel, each layer has an SINR after a linear MMSE filter. That is
mapped to the constellation's mutual information, averaged over each code block, and mapped back
for the worst block. Without a code, the bit error rate takes the place of the information.

Only the channels are drawn, from the streams that a simulation of the same trials would use.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ofdmsim.channel.fading import Jakes, Stretch, fading_terms
from ofdmsim.channel.interferers import Impulses, Interferer, OtherCell, Tone
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source, own_shares, realise
from ofdmsim.link.information import LossCurve, bit_errors, equivocation, loss_curve, mean_loss
from ofdmsim.link.ldpc import TransportChain
from ofdmsim.link.ofdm import Precoder, fixed_signatures, subcarrier_frequencies
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    keep_heap,
    power,
    unrepeated,
)
from ofdmsim.numerics.streams import Streams

# The grid's step, in cycles of the RMS delay spread. Uncoded errors lie in the narrow nulls.
_CODED_STEP, _UNCODED_STEP = 0.06, 0.01
_WIDEST_STEP = 12  # subcarriers
_TOLERANCE = 0.05  # of a gain's expansion over a symbol, whose higher terms only give the ICI
_CHUNKS = 4  # of `chunks`, so that numpy's overhead is small


@dataclass(frozen=True)
class _Arrival:
    """What one transmitter's streams meet on their way, for some trials."""

    gains: ComplexArray  # (trial, symbol, term, rx, tx, path); with `modes` (trial, mode, 1, ...)
    delays: RealArray  # as in a `Realisation`
    amplitudes: RealArray  # (subcarrier,): 0 where it does not send
    modes: ComplexArray | None = None  # (symbol, term, mode)
    precoder: ComplexArray | None = None

    def response(self, subcarriers: IntArray, tx: slice = slice(None)) -> ComplexArray:
        """At (trial or 1, cell): (term, stream, rx, trial, symbol, cell).

        Every product is one trial's, so that not even its rounding depends on the batch.
        """
        gains, size = self.gains[:, :, :, :, tx], len(self.amplitudes)
        if self.delays.ndim == 1:
            table = fixed_signatures(tuple(self.delays.tolist()), size)[:, subcarriers]
            table = (table * self.amplitudes[subcarriers]).swapaxes(0, 1)
            rows = gains.reshape(len(gains), -1, gains.shape[-1])
            values = (rows @ table.astype(np.complex64, order="C")).reshape(*gains.shape[:-1], -1)
        else:
            delays = self.delays[:, :, :, tx] if self.delays.shape[3] > 1 else self.delays
            cells = subcarriers[:, None, None, None, None]
            cycles = unrepeated(delays)[..., None] * subcarrier_frequencies(size)[cells]
            angles = (-2 * np.pi * cycles).astype(np.float32)
            table = (np.cos(angles) + 1j * np.sin(angles)) * self.amplitudes[cells]
            values = np.moveaxis(np.moveaxis(gains, 2, -2) @ table, -2, 2)
        if self.precoder is not None:
            values = self.precoder.T.astype(np.complex64) @ values
        if (modes := self.modes) is not None:
            product = modes.reshape(-1, values.shape[1]) @ values.reshape(*values.shape[:2], -1)
            values = product.reshape(len(values), *modes.shape[:2], *values.shape[3:])
        return np.ascontiguousarray(values.transpose(2, 4, 3, 0, 1, 5), np.complex64)


@dataclass(frozen=True)
class _User:
    """One user's grid. A cell stands for some neighbouring subcarriers in one symbol."""

    source: Source
    index: int  # among the source's users
    rivals: list[int]  # the other transmitters on its subcarriers
    positions: IntArray  # (cell,): the middle of each, among the user's own subcarriers
    counts: RealArray  # (layer, symbol, cell): the data resource elements in each
    blocks: list[tuple[IntArray, RealArray]]  # each one's flat places in `counts`, and its shares
    noise: RealArray  # (rx,)

    @property
    def curve(self) -> LossCurve:
        loss = equivocation if self.source.chain else bit_errors
        return loss_curve(self.source.waveform.constellation, loss)

    @cached_property
    def subcarriers(self) -> IntArray:
        """(1, cell), under a typical assignment."""
        return np.flatnonzero(self.source.waveform.filled(self.index))[None, self.positions]

    def exponents(self, own: _Arrival, others: list[_Arrival], streams: Streams) -> RealArray:
        """Of each code block's mean loss in one transmission: (trial, block)."""
        waveform, subcarriers = self.source.waveform, self.subcarriers
        if waveform.assignment_varies:
            subcarriers = streams.draw("assignment", waveform.assign)[:, self.index, self.positions]
        antennas = self.source.links.user_tx
        tx = slice(self.index * antennas, (self.index + 1) * antennas)
        responses = [own.response(subcarriers, tx), *(one.response(subcarriers) for one in others)]
        ici = sum(power(one[1:]).sum(axis=(0, 1, 2)) for one in responses) / len(self.noise)
        noise = self.noise.astype(np.float32)[:, None, None, None] + ici
        sinrs = mmse_sinrs([one[0] for one in responses], noise).swapaxes(0, 1)
        if waveform.spreading:  # each QAM symbol has the mean error of all that it is spread over
            axes = (2, 3) if waveform.spreads_across_symbols else 3
            errors = np.ascontiguousarray(self.counts / (1 + sinrs))
            parts = (np.sum(part, axes, keepdims=True) for part in (errors * sinrs, errors))
            sinrs = np.broadcast_to(next(parts) / (next(parts) + 1e-300), sinrs.shape)
        exponents = self.curve.exponents(sinrs.reshape(len(sinrs), -1))
        each = [mean_loss(exponents.take(places, 1), shares) for places, shares in self.blocks]
        return np.stack(each, axis=-1)


def mmse_sinrs(channels: Sequence[ComplexArray], noise: RealArray) -> RealArray:
    """The SINRs (stream, ...) of the first of some channels (stream, rx, ...).

    With the noise (rx, ...) whitened, they are 1 / diag((I + H^H H)^-1) - 1.
    """
    wanted = len(channels[0])
    if wanted == len(channels) == 1:
        return np.asarray((power(channels[0]) / noise).sum(axis=1))
    whitened = np.concatenate(channels, dtype=complex) / np.sqrt(noise)
    matrix = np.asarray(sum(column.conj()[:, None] * column for column in whitened.swapaxes(0, 1)))
    for stream in range(len(matrix)):
        matrix[stream, stream] += 1
    while len(matrix) > wanted:  # Schur complements, as the others' own SINRs are not needed
        matrix = matrix[:-1, :-1] - matrix[:-1, -1:] * (matrix[-1, :-1] / matrix[-1, -1].real)
    for stream in range(wanted):  # Gauss-Jordan inversion
        pivot, column = 1 / matrix[stream, stream].real, matrix[:, stream].copy()
        matrix[:, stream], matrix[stream, stream] = 0, 1
        row = matrix[stream] * pivot
        matrix -= column[:, None] * row
        matrix[stream] = row
    return np.asarray(1 / np.einsum("ii...->i...", matrix).real - 1)


class EffectiveSinr:
    """Of every user of a scene. Without a code, the symbols of the `warmup` do not count."""

    def __init__(self, scene: Scene, warmup: int = 0) -> None:
        self._scene, sources = scene, list(scene.sources.values())
        interferers = scene.interferers.values()
        cells = [one.source for one in interferers if isinstance(one, OtherCell)]
        occupancy: list[Array] = [source.waveform.filled() for source in sources]
        occupancy += [one.mean_powers() for one in interferers]
        step = min(_step(source, bool(scene.first.chain)) for source in [*sources, *cells])
        self._users = [
            [
                _lay_out(scene, place, index, np.array(occupancy, float), step, warmup)
                for index in range(source.waveform.users)
            ]
            for place, source in enumerate(sources)
        ]
        alone = len(occupancy) == scene.first.links.user_tx == 1
        self._sources = [_without_idle_rotations(source, alone) for source in sources]
        self._bands = [source.waveform.filled() | (len(sources) == 1) for source in sources]
        streams = sum(source.links.user_tx for source in sources) + len(interferers)
        widest = max(len(user.positions) for own in self._users for user in own)
        waveform, sparks = scene.first.waveform, any(isinstance(i, Impulses) for i in interferers)
        per_symbol = (
            widest * streams * (streams + scene.first.rx) + sparks * waveform.symbol_samples
        )
        self._trial_bytes = COMPLEX_BYTES * waveform.symbols * per_symbol
        self._trial_bytes += sum(_drawn_bytes(source, widest) for source in [*sources, *cells])

    @property
    def needed_db(self) -> RealArray:
        """The SINR at which each user's mutual information equals its code rate; 0 if uncoded."""
        users = [(user.curve, user.source.chain) for own in self._users for user in own]
        return np.array([curve.needed_db(chain) if chain else 0.0 for curve, chain in users])

    def in_db(self, streams: Streams, transmissions: IntArray | int = 1) -> RealArray:
        """(trial, user), from the mean information of each user's first so many transmissions."""
        keep_heap()
        curves = [user.curve for own in self._users for user in own]
        counts = np.broadcast_to(transmissions, len(curves))
        exponents = np.empty((len(streams.trials), len(curves)))
        for part in chunks(len(exponents), self._trial_bytes // _CHUNKS):
            some = replace(streams, trials=streams.trials[part])
            sent = list(itertools.islice(self._exponents(some), counts.max()))
            for user, count in enumerate(counts):
                blocks = np.stack([each[user] for each in sent[:count]], axis=-1)
                exponents[part, user] = mean_loss(blocks, np.full(count, 1 / count)).min(axis=-1)
        return np.stack([c.sinr_db(own) for c, own in zip(curves, exponents.T, strict=True)], -1)

    def _exponents(self, streams: Streams) -> Iterator[list[RealArray]]:
        """Of each transmission in turn: every user's (trial, block)."""
        each = self._scene.streams_of(streams)
        transmitters = list(map(_arrivals, self._sources, self._bands, each))
        transmitters += [
            _intrusions(one, streams.within(f"interferer {label}"))
            for label, one in self._scene.interferers.items()
        ]
        for arrivals in zip(*transmitters, strict=False):
            yield [
                user.exponents(arrivals[place], [arrivals[r] for r in user.rivals], each[place])
                for place, users in enumerate(self._users)
                for user in users
            ]


# ---- The draws.


def _stretch(source: Source, transmission: int) -> Stretch:
    fading = source.multipath.fading
    terms = max(fading_terms(fading, source.waveform, _TOLERANCE), 1 + bool(fading.doppler))
    return replace(source.stretch(transmission), terms=terms)


def _without_idle_rotations(source: Source, alone: bool) -> Source:
    """A phase changes no SINR if all antennas share it, or if there is only one stream."""
    if alone or source.oscillator.sharing == "shared":
        source = replace(source, oscillator=Oscillator(), cfo_value=None)
    return replace(source, clock_error=0.0)


def _factored(source: Source) -> Jakes | None:
    """Its fading, if a few weights say all. It is much quicker to sum the paths of those."""
    fading = source.multipath.fading
    if isinstance(fading, Jakes) and source.oscillator == Oscillator():
        return fading if fading.has_few_modes(_stretch(source, 0)) else None
    return None


def _arrivals(
    source: Source, band: BoolArray, streams: Streams, with_isi: bool = False
) -> Iterator[_Arrival]:
    """Of each transmission. A user's ISI counts as noise, but an interferer's interferes."""
    stretches = (_stretch(source, transmission) for transmission in range(len(source.starts)))
    precoder = source.precoder.weights if isinstance(source.precoder, Precoder) else None
    arrival = partial(_Arrival, amplitudes=band.astype(np.float32), precoder=precoder)
    if fading := _factored(source):
        links = source.links
        weights = fading.draw_weights(links, _stretch(source, 0), streams)
        weights = links.correlate(weights.reshape(*weights.shape[:2], 1, *links.shape, 1))[..., 0]
        weights = weights.astype(np.complex64, copy=False)
        scales = np.sqrt(source.at_antennas.prior.path_powers)
        scales *= 1 if with_isi else own_shares(source.delays, source.waveform)
        weights *= np.broadcast_to(scales, weights.shape[1:]).astype(np.complex64, order="C")
        for stretch in stretches:
            modes = fading.modes(stretch).reshape(stretch.symbols, stretch.terms, -1)
            yield arrival(weights, source.delays, modes=modes.astype(np.complex64, copy=False))
        return
    for stretch in stretches:
        drawn = realise(source, stretch, streams)
        gains = drawn.paths.coefficients if with_isi else drawn.own_gains()
        if drawn.cfo.any():  # receivers remove an offset's ICI, but its phase stays
            gains = gains * np.exp(1j * np.pi * drawn.cfo)[..., None, None]
        yield arrival(np.moveaxis(gains, -1, 2).astype(np.complex64, order="C"), drawn.delays)


def _intrusions(interferer: Interferer, streams: Streams) -> Iterator[_Arrival]:
    if isinstance(interferer, Tone | Impulses):
        amplitudes = np.sqrt(interferer.mean_powers())
        for transmission in itertools.count():
            gains = interferer.gains(streams, transmission)[:, :, None, :, None, None]
            yield _Arrival(gains.astype(np.complex64), np.zeros(1), amplitudes)
    assert isinstance(interferer, OtherCell)
    source, sends = interferer.source, interferer.symbols[:, None, None]
    for whole in _arrivals(source, source.waveform.filled(0), streams, with_isi=True):
        if whole.modes is None:
            yield replace(whole, gains=whole.gains * sends[..., None, None])
        else:
            yield replace(whole, modes=whole.modes * sends)


def _drawn_bytes(source: Source, cells: int) -> int:
    (rx, tx, paths), stretch = source.links.shape, _stretch(source, 0)
    if fading := _factored(source):
        values = 2 * len(fading.tones(stretch.horizon)) * (paths + cells) // stretch.symbols
    else:
        values = paths * (2 * stretch.terms + 2 * cells * source.multipath.delays_vary)
    wanders = source.oscillator.phase_variance or source.oscillator.masks or source.oscillator.ramp
    values += 2 * stretch.terms * cells + 8 * stretch.symbol_samples * bool(wanders)
    return np.dtype(source.precision).itemsize * stretch.symbols * rx * tx * values


# ---- The grid.


def _step(source: Source, coded: bool) -> float:
    """The subcarriers that one cell may span."""
    if source.multipath.profile.paths == 1:
        return np.inf
    spread = source.multipath.statistics.profile.rms_spread / source.waveform.subcarriers
    return min(_WIDEST_STEP, (_CODED_STEP if coded else _UNCODED_STEP) / max(spread, 1e-9))


def _lay_out(
    scene: Scene, place: int, index: int, occupancy: RealArray, step: float, warmup: int
) -> _User:
    """`occupancy` is (transmitter, subcarrier). No cell spans a change in it."""
    source = list(scene.sources.values())[place]
    waveform, chain = source.waveform, source.chain
    own = np.flatnonzero(waveform.filled(index))
    others = occupancy * (np.arange(len(occupancy)) != place)[:, None]
    changes = np.flatnonzero(np.diff(others[:, own]).any(axis=0)) + 1
    if waveform.assignment_varies and others.any():
        changes = np.arange(1, len(own))
    cells: list[IntArray] = []
    for start, stop in itertools.pairwise([0, *changes, len(own)]):
        count = np.ceil((own[stop - 1] - own[start] + 1) / step)
        cells += np.array_split(np.arange(start, stop), int(np.clip(count, 1, stop - start)))
    cell_of = np.repeat(np.arange(len(cells)), list(map(len, cells)))

    data = ~waveform.known
    data[: 0 if chain else warmup] = False
    data |= not data.any()  # a frame of training alone is judged by all of it
    symbol, position, layer = np.nonzero(data.swapaxes(1, 2))  # in the order of the coded bits
    shape = (waveform.user_tx, waveform.symbols, len(cells))
    places = np.ravel_multi_index((layer, symbol, cell_of[position]), shape)
    ends = itertools.accumulate(chain.shares[:-1] if isinstance(chain, TransportChain) else ())
    parts = np.split(places, [end // waveform.constellation.bits for end in ends])
    blocks = (np.unique(part, return_counts=True) for part in parts)
    reached = others[:, waveform.band if waveform.assignment_varies else own]
    return _User(
        source,
        index,
        rivals=np.flatnonzero(reached.any(axis=1)).tolist(),
        positions=np.array([cell[len(cell) // 2] for cell in cells]),
        counts=np.bincount(places, minlength=int(np.prod(shape))).reshape(shape).astype(float),
        blocks=[(flat, (counts / counts.sum()).astype(np.float32)) for flat, counts in blocks],
        noise=source.noise_variance * scene.radio.noise_gains**2 + source.interference,
    )
