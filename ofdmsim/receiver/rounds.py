"""The one receiver loop: detect, decode, refine (docs/methods/soft_detection.md).

`take_rounds` is the loop, and `Decoders` hides a trial's decoders behind one grid of LLRs. A
receiver whose channel is finished, from pilots or from the truth, has nothing to refine, and enters
by `detect_frames`, `decode_frames` or, for users on the same resource blocks, `detect_jointly`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ofdmsim.channel.model import Channel, Model
from ofdmsim.link.grid import UNUSED, Pattern
from ofdmsim.link.ofdm import Constellation
from ofdmsim.link.transmitter import CERTAIN, Decoded, Decoder, Layout
from ofdmsim.numerics.arrays import (
    BitArray,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    distinct_trials,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.caching import remembered
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.noise import FinishedSegment
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot
from ofdmsim.receiver.scoring import PAYLOAD_BER

DECODER_ROUNDS = 50  # every receiver's default; the loop mostly ends far sooner
_SETTLED = 0.01  # of the noise: a channel that moves less than this is final
MOVING = 0.3  # and one that moves more may yet help a decoder that has stalled
_HARD_LLR = 3.0  # the LLR given to a hard decision: an error rate of 5%


class Segment(Protocol):
    """Some symbols of one trial, with all that the receiver knows of their channel and noise."""

    @property
    def detected(self) -> IntArray:
        """Those that carry data, counted in the frame."""

    @property
    def kept(self) -> BoolArray:
        """Of these, the ones whose results are taken from this segment and not from another."""

    @property
    def change(self) -> float:
        """How far its channel last moved, over the noise; infinite while it lacks some symbols."""

    def snapshot(self, earlier: Decisions | None) -> Snapshot: ...


Part = TypeVar("Part", bound=Segment)


@dataclass(frozen=True)
class Rounds(Generic[Part]):
    segments: list[Part]  # as last detected
    decisions: list[Decisions]  # the last of each


def take_rounds(
    segments: Sequence[Part],
    detector: Detector,
    decoders: "Decoders | None",
    refine: Callable[[Part, Decisions], Part] = lambda segment, _: segment,
    iterations: int = 0,
    first: list[Decisions] | None = None,
) -> Rounds[Part]:
    """Until all blocks pass or the decoders stall. The `first` detection may have been done.

    Once the decoders have only their last round left, or if there are none, the channel gets up to
    `iterations` rounds more in which to settle. So a longer schedule begins as a shorter one does.
    """
    decisions = first or [detect(segment, detector, decoders, None) for segment in segments]
    while True:
        change = max(segment.change for segment in segments)
        if decoders and decoders.rounds_left:
            if decoders.iterate(changing=change > MOVING):
                break
        elif change < _SETTLED or not iterations:
            break
        elif np.isfinite(change):
            iterations -= 1
        segments = [refine(*pair) for pair in zip(segments, decisions, strict=True)]
        decisions = [
            detect(segment, detector, decoders, earlier)
            for segment, earlier in zip(segments, decisions, strict=True)
        ]
    if decoders:
        decoders.finish()
    return Rounds(list(segments), decisions)


def detect(
    segment: Segment, detector: Detector, decoders: "Decoders | None", earlier: Decisions | None
) -> Decisions:
    """Soft decisions under the decoders' priors, or else flat ones. The decoders get the LLRs."""
    snapshot = segment.snapshot(earlier)
    priors = decoders.priors_on(segment.detected) if decoders else None
    decisions = _detect_softly(detector, snapshot, priors, earlier)
    if decoders:
        llrs = llrs_of(decisions, snapshot.waveform.constellation)
        decoders.receive(segment.detected, segment.kept, llrs)
    return decisions


def _detect_softly(
    detector: Detector, snapshot: Snapshot, priors: RealArray | None, earlier: Decisions | None
) -> Decisions:
    if priors is None:
        priors = _flat_priors(*snapshot.data.shape, snapshot.waveform.constellation.bits)
    return detector.detect(replace(snapshot, priors=priors, earlier=earlier).as_read_by(detector))


@lru_cache(maxsize=16)
def _flat_priors(*shape: int) -> RealArray:
    """One repeated 0, which detectors need not read."""
    return np.broadcast_to(np.float32(0), shape)


def llrs_of(decisions: Decisions, constellation: Constellation) -> RealArray:
    """A hard detector's bits all get LLRs of one magnitude."""
    if decisions.ratios is not None:
        return decisions.ratios
    ones = constellation.unpack(constellation.labels(decisions.symbols))
    return np.asarray(_HARD_LLR * (1 - 2 * ones.astype(np.float32)))


# ---- The decoders of one trial

_SAMPLED = 7  # the stride of the bits that are sampled; it shares no factor with a label's length
_DECODER_PROGRESS, _LEAST_PROGRESS = 0.02, 0.002  # the fall of its variance: a share, an amount
_DETECTOR_PROGRESS = 0.005
_RECALIBRATED = 0.03  # a rise by this much shows that its earlier LLRs were overconfident
_PATIENCE = 5  # rounds without progress, after which decoding stops
_HOPELESS = 0.97  # above this variance of the decoders' soft bits, one such round is enough
_UNDECIDED = np.ones(2)


class Grid(NamedTuple):
    """The LLRs of a frame, as planes (symbol that carries data, tx, bit, subcarrier)."""

    shape: tuple[int, int, int, int]
    carrying: BoolArray  # (symbol,)
    rows: IntArray  # (symbol,): its place among those
    layouts: list[Layout]  # of each user's coded bits
    fixed: RealArray | None  # the LLRs of bits that are known from the start, if any are

    @staticmethod
    def of(observation: Observation, trial: int) -> "Grid":
        waveform = observation.model.waveform
        each = ((waveform.user_tx, waveform.constellation),) * waveform.users
        return _grid(observation.data[trial], waveform.constellation, each)

    def on_frame(self, planes: RealArray | None) -> RealArray:
        """A copy, as (symbol, tx, subcarrier, bit). None is all 0."""
        whole = np.zeros((len(self.rows), *self.shape[1:]), np.float32)
        whole[self.carrying] = 0 if planes is None else planes
        return whole.swapaxes(2, 3)


@remembered(8)  # most trials of a point have the same grid
def _grid(
    data: BoolArray, largest: Constellation, users: tuple[tuple[int, Constellation], ...]
) -> Grid:
    """Each user has so many of the antennas of `data` (symbol, tx, subcarrier), and its own QAM."""
    carrying = np.asarray(data.any(axis=(1, 2)))
    shape = (int(carrying.sum()), data.shape[1], largest.bits, data.shape[2])
    places, fixed = np.arange(math.prod(shape)).reshape(shape), np.zeros(shape, np.float32)
    layouts, first = [], 0
    for antennas, constellation in users:
        layers, first = slice(first, first + antennas), first + antennas
        embedding, own = _embedding(constellation, largest), data[carrying, layers]
        fixed[:, layers] = own[:, :, None] * embedding.fixed[:, None]
        coded = places[:, layers].transpose(0, 3, 1, 2)[own.swapaxes(1, 2)][:, embedding.places]
        signs = np.tile(embedding.signs.astype(np.float32), len(coded))
        layouts.append(Layout(coded.ravel(), signs if (signs < 0).any() else None))
    return Grid(shape, carrying, carrying.cumsum() - 1, layouts, fixed if fixed.any() else None)


class Decoders:
    """Each user's decoder, with the detector's LLRs and the priors that they give back."""

    def __init__(
        self, decoders: Sequence[Decoder], grid: Grid, rounds: int, all_or_nothing: bool = False
    ) -> None:
        """The last of the `rounds` is that of `finish`, which `all_or_nothing` may cut short."""
        self._decoders, self._grid, self._all_or_nothing = decoders, grid, all_or_nothing
        self._llrs: RealArray | None = None
        self._priors = None if grid.fixed is None else grid.fixed.copy()
        self.rounds_left = rounds - 1
        self._blocks: list[Decoded | None] = [None] * len(decoders)
        self._variances, self._stalled = _UNDECIDED, 0

    @classmethod
    def of(cls, one: Observation) -> "Decoders":
        return cls(one.decoders[0], Grid.of(one, 0), one.decoder_rounds)

    @property
    def llrs(self) -> RealArray:
        """A copy: (symbol, tx, subcarrier, bit)."""
        return self._grid.on_frame(self._llrs)

    @property
    def priors(self) -> RealArray:
        """Like `llrs`."""
        return self._grid.on_frame(self._priors)

    def priors_on(self, symbols: IntArray) -> RealArray | None:
        """Of some symbols that carry data. They are None while there has been no feedback."""
        if self._priors is None:
            return None
        is_all = len(symbols) == len(self._priors)
        return (self._priors if is_all else self._priors[self._grid.rows[symbols]]).swapaxes(2, 3)

    def receive(self, symbols: IntArray, kept: BoolArray, llrs: RealArray) -> None:
        """The detector's LLRs. Those of the whole frame are read where they are."""
        planes, shape = llrs.swapaxes(2, 3), self._grid.shape
        if np.count_nonzero(kept) == shape[0] == len(symbols):
            self._llrs = np.ascontiguousarray(planes, np.float32)
            return
        if self._llrs is None:
            self._llrs = np.zeros(shape, np.float32)
        self._llrs[self._grid.rows[symbols[kept]]] = planes[kept]

    @property
    def payloads(self) -> list[BitArray]:
        return [block.payload for block in self._blocks if block]

    @property
    def crc_ok(self) -> BoolArray:
        return np.array([bool(block and block.crc_ok) for block in self._blocks])

    @property
    def partly_decoded(self) -> bool:
        """Whether a block has failed, though the variance of its soft bits has fallen."""
        return bool(self._pending and self._variances[1] < _HOPELESS)

    def confirm(self) -> bool:
        """Whether all blocks have passed. If so, the priors then hold the bits that were sent."""
        if not self.crc_ok.all():
            return False
        unfed = [user for user, b in enumerate(self._blocks) if b and b.extrinsic is None]
        self._decode(unfed, feedback=True)
        priors = np.asarray(self._priors)
        return all(abs(priors.take(own.places)).min() >= CERTAIN for own in self._grid.layouts)

    def iterate(self, changing: bool) -> bool:
        """A few iterations, which renew the priors. Gives whether decoding has come to its end.

        That is when all blocks pass, or when the variance of the soft bits has stopped falling, at
        the detector and at the decoders. While the channel estimate is `changing`, a round without
        progress does not count.
        """
        self.rounds_left -= 1
        self._decode(self._pending, feedback=True)
        if not self._pending:
            return True
        pending = [self._grid.layouts[user].places for user in self._pending]
        sampled = np.concatenate([own[:: _SAMPLED if len(own) > 4000 else 1] for own in pending])
        variances = [
            1 - np.mean(np.tanh(np.asarray(a).take(sampled) / 2) ** 2)
            for a in (self._llrs, self._priors)
        ]
        needed = _DETECTOR_PROGRESS, max(_DECODER_PROGRESS * variances[1], _LEAST_PROGRESS)
        if variances[0] > self._variances[0] + _RECALIBRATED:
            self._variances, self._stalled = np.array(variances), 0
        elif (self._variances - variances > needed).any():
            self._variances, self._stalled = np.minimum(self._variances, variances), 0
        else:
            self._stalled = 0 if changing else self._stalled + 1
        return self._stalled >= (1 if variances[1] > _HOPELESS else _PATIENCE)

    def unaided(self) -> "Decoders":
        """A grid for LLRs under the priors as they are now, which no decoder will change."""
        return Decoders([], self._grid._replace(fixed=self._priors), 1)

    def start_again(self) -> None:
        """For LLRs from a new attempt at the channel. Only what CRCs have confirmed stays."""
        if self._priors is not None:
            self._priors *= abs(self._priors) >= CERTAIN
        self._variances, self._stalled = _UNDECIDED, 0

    def attempt(self) -> RealArray:
        """A copy of the detector's LLRs, for `return_to`."""
        return np.array(self._llrs)

    def return_to(self, attempt: RealArray) -> None:
        """Finish on the LLRs of an earlier attempt, which a retransmission is then added to."""
        self._llrs = attempt
        self.start_again()
        self.finish()

    def finish(self) -> None:
        """The decoders' full effort, on the blocks that have not passed."""
        self._decode(self._pending, feedback=False)

    @property
    def _pending(self) -> list[int]:
        return [user for user, block in enumerate(self._blocks) if not (block and block.crc_ok)]

    def _decode(self, users: list[int], feedback: bool) -> None:
        if feedback and self._priors is None:
            self._priors = np.zeros(self._grid.shape, np.float32)
        llrs = np.asarray(self._llrs).ravel()
        out = np.asarray(self._priors).ravel() if feedback else None
        for user in users:
            self._blocks[user] = self._decoders[user].decode(
                llrs,
                self._grid.layouts[user],
                feedback=feedback,
                out=out,
                all_or_nothing=self._all_or_nothing and not feedback,
            )


# ---- Detection, and decoding if there is a code, on a final channel estimate

_SYMBOLS_AT_ONCE = 64
_PASSES_WITH_IMPULSES = 3
_BYTES_AT_ONCE = 2**19  # of samples: enough to spread the cost of a call, and still in the cache


def detect_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    symbols = observation.symbols.astype(np.complex64)
    trials, count = symbols.shape[:2]
    is_white = estimate.noise_covariance is None and observation.revealed.intrusion is None
    if not is_white or observation.model.waveform.spreading:
        for trial in range(trials):
            for part in _parts(observation.data[trial].any(axis=(1, 2)), observation.model):
                segment = FinishedSegment(
                    observation, estimate, slice(trial, trial + 1), part, None
                )
                found = None
                for _ in range(_PASSES_WITH_IMPULSES if segment.has_impulses else 1):
                    found = detector.detect(segment.snapshot(found))
                    symbols[trial, part] = found.symbols
        return replace(estimate, symbols=symbols)
    shape = (trials, count, *np.shape(estimate.error_variance)[2:])
    noise = np.full(shape, observation.model.noise_variance + estimate.error_variance)
    for chunk in chunks(count, 4 * estimate.channel.response_bytes):
        if observation.data[:, chunk].any():
            response = estimate.channel[:, chunk].response()
            decisions = detector.detect(Snapshot.of(observation, chunk, response, noise[:, chunk]))
            symbols[:, chunk] = decisions.symbols.reshape(trials, -1, *symbols.shape[2:])
    return replace(estimate, symbols=symbols)


def decode_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    """Each trial takes its own number of rounds."""
    model, symbols, payloads, passed = observation.model, [], [], []
    is_last_try = len(model.starts) == 1 and observation.crosstalk is None
    gives_up = observation.only_scored and is_last_try and not observation.asks(PAYLOAD_BER)
    options = observation.decoder_rounds, gives_up
    for trials in _side_by_side(detector, observation, estimate):
        grid = Grid.of(observation, trials.start)
        each = [Decoders(own, grid, *options) for own in observation.decoders[trials]]
        llrs = _decode_trials(detector, each, grid, observation, estimate, trials)
        if llrs is not None:
            symbols.append(observation[trials].decided(llrs))
        payloads += [decoders.payloads for decoders in each]
        passed += [decoders.crc_ok for decoders in each]
    decided = np.concatenate(symbols) if symbols else None
    return replace(estimate, symbols=decided, payload=np.array(payloads), crc_ok=np.array(passed))


def _side_by_side(detector: Detector, observation: Observation, estimate: Estimate) -> list[slice]:
    """Trials share their first detection where nothing in it could depend on a neighbour."""
    channel, count = estimate.channel, len(observation.received)
    is_plain = (
        detector.reads_band
        and len(distinct_trials(observation.data)) == 1
        and len(channel.basis) == 1
        and not (channel.cfo.any() or observation.model.waveform.spreading)
        and estimate.noise_covariance is None
        and observation.revealed.intrusion is None
    )
    step = max(1, _BYTES_AT_ONCE // observation.received[0].nbytes) if is_plain else 1
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _decode_trials(
    detector: Detector,
    each: list[Decoders],
    grid: Grid,
    observation: Observation,
    estimate: Estimate,
    trials: slice,
) -> RealArray | None:
    """Decode in place. If decisions are wanted, it gives the LLRs from before any feedback."""
    model, llrs = observation.model, []
    parts = _parts(grid.carrying, model)
    segments = [FinishedSegment(observation, estimate, trials, part, detector) for part in parts]
    found = [
        _detect_softly(detector, s.snapshot(None), each[0].priors_on(s.detected), None)
        for s in segments
    ]
    for trial, decoders in enumerate(each):
        own, first = segments, found
        if len(each) > 1:
            own = [segment.of_trial(trial) for segment in segments]
            first = [decisions[s.rows] for decisions, s in zip(found, own, strict=True)]
        for segment, decisions in zip(own, first, strict=True):
            decoders.receive(
                segment.detected, segment.kept, llrs_of(decisions, model.waveform.constellation)
            )
        if observation.wants("ber") or not observation.only_scored:
            llrs.append(decoders.llrs)
        take_rounds(own, detector, decoders, first=first)
    return np.stack(llrs) if llrs else None


def _parts(carrying: BoolArray, model: Model) -> list[IntArray]:
    """The symbols that carry data, a few at a time unless they are spread together."""
    symbols = carrying.nonzero()[0]
    step = len(carrying) if model.waveform.spreads_across_symbols else _SYMBOLS_AT_ONCE
    return [symbols[start : start + step] for start in range(0, len(symbols), step)]


# ---- Users on the same resource blocks, as the layers of one transmitter


@dataclass(frozen=True)
class SharedSlot:
    """Of one trial, whose samples all the users' observations share.

    A detector has one constellation. A smaller QAM is the inner square of a larger one, scaled: so
    it is detected as the larger one, with a weaker or stronger column and some bits already known.
    """

    users: Sequence[Observation]

    @cached_property
    def layers(self) -> list[slice]:
        ends = accumulate((user.model.waveform.tx for user in self.users), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def joint(self) -> Observation:
        model = joint_model([user.model for user in self.users])
        owner = np.where(model.waveform.filled(), 0, UNUSED)[None]
        return replace(
            self.users[0],
            symbols=np.concatenate([user.symbols for user in self.users], axis=2),
            known=np.concatenate([~user.data & (owner == 0) for user in self.users], axis=2),
            owner=owner,
            model=model,
        )

    def detector(self, inner: Detector) -> Detector:
        """For snapshots of `joint`. Its priors and LLRs are those of the largest QAM."""
        counts = [user.model.waveform.tx for user in self.users]
        scales = np.repeat([embedding.scale for embedding in self._embeddings], counts)
        return inner if np.ptp(scales) == 0 else _Rescaling(inner=inner, scales=tuple(scales))

    @cached_property
    def grid(self) -> Grid:
        each = tuple(
            (user.model.waveform.tx, user.model.waveform.constellation) for user in self.users
        )
        return _grid(self.joint.data[0], self.joint.model.waveform.constellation, each)

    def decoders(self) -> Decoders:
        each = [user.decoders[0][0] for user in self.users]
        return Decoders(each, self.grid, self.joint.decoder_rounds)

    def symbols(self, llrs: RealArray) -> ComplexArray:
        """The hard decisions (1, symbol, tx, subcarrier), each layer's in its own QAM."""
        each = zip(self.users, self.layers, self._embeddings, strict=True)
        decided = [
            user.decided(llrs[:, layers][..., embedding.places] * embedding.signs)
            for user, layers, embedding in each
        ]
        return np.concatenate(decided, axis=2)

    def with_decisions(
        self, estimates: Sequence[Estimate], symbols: ComplexArray | None, decoders: Decoders
    ) -> list[Estimate]:
        """Each user's estimate, with its layers of `symbols` and its decoded block."""
        each = zip(estimates, self.layers, decoders.payloads, decoders.crc_ok, strict=True)
        return [
            replace(
                estimate,
                symbols=None if symbols is None else symbols[:, :, layers],
                payload=payload[None, None],
                crc_ok=np.array([[passed]]),
            )
            for estimate, layers, payload, passed in each
        ]

    @cached_property
    def _embeddings(self) -> list["_Embedding"]:
        largest = self.joint.model.waveform.constellation
        return [_embedding(user.model.waveform.constellation, largest) for user in self.users]


class ServesSharedSlots(Estimator):
    """A built-in estimator that learns from the data of users on the same resource blocks."""

    def receive_together(self, slot: SharedSlot, detector: Detector) -> list[Estimate]:
        """Each user's channel, decisions and block."""
        raise NotImplementedError


def detect_jointly(
    detector: Detector, slot: SharedSlot, estimates: Sequence[Estimate]
) -> list[Estimate]:
    """Detect and decode, and add each user's decisions and block to its estimate."""
    decoders, joint = slot.decoders(), _joint_estimate(slot.users, estimates)
    llrs = _decode_trials(
        slot.detector(detector), [decoders], slot.grid, slot.joint, joint, slice(0, 1)
    )
    return slot.with_decisions(estimates, None if llrs is None else slot.symbols(llrs[0]), decoders)


def _joint_estimate(users: Sequence[Observation], estimates: Sequence[Estimate]) -> Estimate:
    """The channels side by side, on one basis. The users' errors add up."""
    responses = [estimate.channel.response().on_polynomials() for estimate in estimates]
    spectra = [response.spectra for response in responses]
    cfo, size = np.concatenate([r.cfo for r in responses], axis=-1), spectra[0].shape[-1]
    terms = max(own.shape[-2] for own in spectra)
    whole, first = np.zeros((*cfo.shape, terms, size), np.complex64), 0
    for own in spectra:
        whole[..., first : first + own.shape[3], : own.shape[4], :] = own
        first += own.shape[3]
    covariance = None
    if estimates[0].noise_covariance is not None:  # each user measures it on its own subcarriers
        weights = np.array([user.model.waveform.filled() for user in users]) + 1e-6
        weights /= weights.sum(axis=0)
        covariance = sum(
            w[:, None, None] * e.noise_covariance for w, e in zip(weights, estimates, strict=True)
        )
    return Estimate(
        Channel(whole.swapaxes(-1, -2), polynomials(terms, size), cfo),
        error_variance=sum(np.asarray(e.error_variance).T for e in estimates).T,  # type: ignore[union-attr]
        noise_covariance=covariance,  # type: ignore[arg-type]
    )


def joint_model(models: Sequence[Model]) -> Model:
    """All users as one, for a detector. A layer is a known 0 outside its user's allocation."""
    waveforms = [model.waveform for model in models]
    below, above = (min(waveform.guard[side] for waveform in waveforms) for side in (0, 1))
    margins = ([(0, 0), (0, 0), (w.guard[0] - below, w.guard[1] - above)] for w in waveforms)
    known = np.concatenate(
        [np.pad(w.known, m, constant_values=True) for w, m in zip(waveforms, margins, strict=True)],
        axis=1,
    )
    waveform = replace(
        waveforms[0],
        constellation=max((w.constellation for w in waveforms), key=lambda c: c.bits),
        user_tx=known.shape[1],
        user_subcarriers=known.shape[2],
        guard=(below, above),
        pattern=Pattern(known),
    )
    noise_variance = max(model.noise_variance for model in models)
    return replace(models[0], waveform=waveform, noise_variance=noise_variance)


@dataclass(frozen=True)
class _Embedding:
    """Of a constellation in a larger one."""

    scale: float  # from its points to theirs there
    places: IntArray  # (own bit,): the larger one's bit that carries it
    signs: RealArray  # (own bit,): -1 where that bit is inverted
    fixed: RealArray  # (larger one's bit,): the LLRs of the bits that it leaves constant


@cache
def _embedding(own: Constellation, larger: Constellation) -> _Embedding:
    scale = float(np.diff(larger.levels[0])[0] / np.diff(own.levels[0])[0])
    ours = 1 - 2.0 * own.unpack(np.arange(len(own.points)))
    theirs = 1 - 2.0 * larger.unpack(larger.labels(scale * own.points))
    agreement = ours.T @ theirs / len(ours)
    places = abs(agreement).argmax(axis=1)
    signs = agreement[np.arange(own.bits), places]
    return _Embedding(scale, places, signs, CERTAIN * theirs.mean(axis=0))


class _Rescaling(Detector):
    """The inner detector sees each layer's symbols at their places in the largest QAM."""

    reads_band: ClassVar[bool] = True

    inner: Detector
    scales: tuple[float, ...]

    def detect(self, snapshot: Snapshot) -> Decisions:
        scales, response = np.array(self.scales, np.float32)[:, None], snapshot.response
        embedded = replace(
            snapshot,
            symbols=snapshot.symbols * scales,
            response=replace(response, spectra=response.spectra / scales[..., None]),
            earlier=snapshot.earlier and _scaled(snapshot.earlier, scales),
        )
        found = self.inner.detect(embedded.as_read_by(self.inner))
        llrs = llrs_of(found, snapshot.waveform.constellation)
        return replace(_scaled(found, 1 / scales), ratios=llrs)


def _scaled(decisions: Decisions, scales: RealArray) -> Decisions:
    products = scales[:, None] * scales
    factors = {"symbols": scales, "mean": scales, "variance": scales**2, "covariance": products}
    given = {name: values for name in factors if (values := getattr(decisions, name)) is not None}
    return replace(decisions, **{name: values * factors[name] for name, values in given.items()})
