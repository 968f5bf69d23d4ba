"""The one receiver loop: detect, decode, refine (docs/methods/soft_detection.md).

`take_rounds` is the loop, and `Decoders` hides a trial's decoders behind one grid of LLRs. A
receiver whose channel is finished, from pilots or from the truth, has nothing to refine, and enters
by `detect_frames`, `decode_frames` or, for users on the same resource blocks, `detect_jointly`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from ofdmsim.channel.model import Channel, Model
from ofdmsim.link.grid import UNUSED, Pattern
from ofdmsim.link.ofdm import Constellation
from ofdmsim.link.transmitter import CERTAIN, Decoded, Decoder
from ofdmsim.numerics.arrays import BitArray, BoolArray, ComplexArray, IntArray, RealArray, chunks
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.noise import FinishedSegment
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot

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
    first_llrs: RealArray | None  # with decoders: of the frame, before any feedback


def take_rounds(
    segments: Sequence[Part],
    detector: Detector,
    decoders: "Decoders | None",
    refine: Callable[[Part, Decisions], Part] = lambda segment, _: segment,
    iterations: int = 0,
) -> Rounds[Part]:
    """Until all blocks pass or the decoders stall.

    Once the decoders have only their last round left, or if there are none, the channel gets up to
    `iterations` rounds more in which to settle. So a longer schedule begins as a shorter one does.
    """
    decisions = [detect(segment, detector, decoders, None) for segment in segments]
    first_llrs = decoders.llrs.copy() if decoders else None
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
    return Rounds(list(segments), decisions, first_llrs)


def detect(
    segment: Segment, detector: Detector, decoders: "Decoders | None", earlier: Decisions | None
) -> Decisions:
    """Soft decisions under the decoders' priors, or else flat ones. The decoders get the LLRs."""
    snapshot = replace(segment.snapshot(earlier), earlier=earlier).as_read_by(detector)
    if decoders is None:
        shape = (*snapshot.data.shape, snapshot.waveform.constellation.bits)
        return detector.detect(replace(snapshot, priors=np.zeros(shape, np.float32)))
    decisions = detector.detect(replace(snapshot, priors=decoders.priors[segment.detected]))
    llrs = _llrs_of(decisions, snapshot.waveform.constellation)
    decoders.llrs[segment.detected[segment.kept]] = llrs[segment.kept]
    return decisions


def _llrs_of(decisions: Decisions, constellation: Constellation) -> RealArray:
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


@dataclass(frozen=True)
class Codeword:
    """Where one user's coded bits lie in the flattened grid."""

    decoder: Decoder
    places: IntArray  # (coded bit,)
    signs: RealArray | None = None  # (coded bit,): -1 where the grid holds the bit inverted


class Decoders:
    """`llrs` and `priors` are (symbol, tx, subcarrier, bit). They change in place."""

    def __init__(self, codewords: Sequence[Codeword], priors: RealArray, rounds: int) -> None:
        """The last of the `rounds` is that of `finish`."""
        self._codewords, self.priors, self.llrs = codewords, priors, np.zeros_like(priors)
        self.rounds_left = rounds - 1
        self._blocks: list[Decoded | None] = [None] * len(codewords)
        self._variances, self._stalled = np.ones(2), 0

    @classmethod
    def of(cls, one: Observation) -> "Decoders":
        waveform, data = one.model.waveform, one.data[0]
        bits = waveform.constellation.bits
        codewords = [
            Codeword(decoder, _coded_places(data & (waveform.user_of_tx == user)[:, None], bits))
            for user, decoder in enumerate(one.decoders[0])
        ]
        return cls(codewords, np.zeros((*data.shape, bits), np.float32), one.decoder_rounds)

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
        return all(abs(self.priors.take(own.places)).min() >= CERTAIN for own in self._codewords)

    def iterate(self, changing: bool) -> bool:
        """A few iterations, which renew the priors. Gives whether decoding has come to its end.

        That is when all blocks pass, or when the variance of the soft bits has stopped falling, at
        the detector and at the decoders. While the channel estimate is `changing`, a round without
        progress does not count.
        """
        self.rounds_left -= 1
        self._decode(self._pending, feedback=True)
        if self.crc_ok.all():
            return True
        pending = [self._codewords[user].places for user in self._pending]
        sampled = np.concatenate([own[:: _SAMPLED if len(own) > 4000 else 1] for own in pending])
        variances = [
            1 - np.mean(np.tanh(a.take(sampled) / 2) ** 2) for a in (self.llrs, self.priors)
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
        return Decoders([], self.priors.copy(), 1)

    def start_again(self) -> None:
        """For LLRs from a new attempt at the channel. Only what CRCs have confirmed stays."""
        self.priors *= abs(self.priors) >= CERTAIN
        self._variances, self._stalled = np.ones(2), 0

    def finish(self) -> None:
        """The decoders' full effort, on the blocks that have not passed."""
        self._decode(self._pending, feedback=False)

    @property
    def _pending(self) -> list[int]:
        return [user for user, passed in enumerate(self.crc_ok) if not passed]

    def _decode(self, users: list[int], feedback: bool) -> None:
        for user in users:
            codeword = self._codewords[user]
            signs = np.float32(1) if codeword.signs is None else codeword.signs
            llrs = signs * self.llrs.take(codeword.places)
            block = self._blocks[user] = codeword.decoder.decode(llrs, feedback=feedback)
            if block.extrinsic is not None:
                self.priors.ravel()[codeword.places] = signs * block.extrinsic


def _coded_places(data: BoolArray, bits: int) -> IntArray:
    """The flat places of the bits of `data` (symbol, tx, subcarrier), in a chain's order."""
    return _cached_places(data.tobytes(), data.shape, bits)


@lru_cache(maxsize=2)  # most trials of a point have the same grid
def _cached_places(mask: bytes, shape: tuple[int, ...], bits: int) -> IntArray:
    data = np.frombuffer(mask, bool).reshape(shape)
    elements = np.arange(data.size).reshape(shape).swapaxes(1, 2)[data.swapaxes(1, 2)]
    places: IntArray = np.add.outer(bits * elements, np.arange(bits)).ravel()
    places.flags.writeable = False
    return places


# ---- Detection, and decoding if there is a code, on a final channel estimate

_SYMBOLS_AT_ONCE = 64
_PASSES_WITH_IMPULSES = 3


def detect_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    symbols = observation.symbols.astype(np.complex64)
    trials, count = symbols.shape[:2]
    is_white = estimate.noise_covariance is None and observation.revealed.intrusion is None
    if not is_white or observation.model.waveform.spreading:
        for trial in range(trials):
            one, own = observation[trial : trial + 1], estimate.for_detection(trial)
            for part in _parts(one):
                segment, found = FinishedSegment(one, own, part), None
                for _ in range(_PASSES_WITH_IMPULSES if segment.has_impulses else 1):
                    found = detector.detect(segment.snapshot(found))
                    symbols[trial, part] = found.symbols
        return replace(estimate, symbols=symbols)
    noise = np.full((trials, count), observation.model.noise_variance + estimate.error_variance)
    for chunk in chunks(count, 4 * estimate.channel.response_bytes):
        if observation.data[:, chunk].any():
            response = estimate.channel[:, chunk].response()
            decisions = detector.detect(Snapshot.of(observation, chunk, response, noise[:, chunk]))
            symbols[:, chunk] = decisions.symbols.reshape(trials, -1, *symbols.shape[2:])
    return replace(estimate, symbols=symbols)


def decode_frames(detector: Detector, observation: Observation, estimate: Estimate) -> Estimate:
    """Each trial takes its own number of rounds."""
    blocks = []
    for trial in range(len(observation.received)):
        decoders = Decoders.of(one := observation[trial : trial + 1])
        llrs = _decode_trial(detector, decoders, one, estimate.for_detection(trial))
        blocks.append((one.decided(llrs)[0], decoders.payloads, decoders.crc_ok))
    symbols, payload, crc_ok = map(np.array, zip(*blocks, strict=True))
    return replace(estimate, symbols=symbols, payload=payload, crc_ok=crc_ok)


def _decode_trial(
    detector: Detector, decoders: Decoders, one: Observation, estimate: Estimate
) -> RealArray:
    """Decode in place, and return the detector's LLRs before any feedback, which `ber` counts."""
    segments = [FinishedSegment(one, estimate, part) for part in _parts(one)]
    return np.asarray(take_rounds(segments, detector, decoders).first_llrs)


def _parts(one: Observation) -> list[IntArray]:
    """The symbols that carry data, a few at a time unless they are spread together."""
    carrying = np.flatnonzero(one.data[0].any(axis=(1, 2)))
    if one.model.waveform.spreads_across_symbols:
        return [carrying]
    return np.split(carrying, range(_SYMBOLS_AT_ONCE, len(carrying), _SYMBOLS_AT_ONCE))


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

    def decoders(self) -> Decoders:
        data, bits = self.joint.data[0], self.joint.model.waveform.constellation.bits
        priors, codewords = np.zeros((*data.shape, bits), np.float32), []
        for user, layers, embedding in zip(self.users, self.layers, self._embeddings, strict=True):
            own = np.zeros_like(data)
            own[:, layers] = data[:, layers]
            priors[own] = embedding.fixed
            places = _coded_places(own, bits).reshape(-1, bits)[:, embedding.places]
            signs = np.tile(embedding.signs.astype(np.float32), len(places))
            codewords.append(Codeword(user.decoders[0][0], places.ravel(), signs))
        return Decoders(codewords, priors, self.joint.decoder_rounds)

    def symbols(self, llrs: RealArray) -> ComplexArray:
        """The hard decisions (1, symbol, tx, subcarrier), each layer's in its own QAM."""
        each = zip(self.users, self.layers, self._embeddings, strict=True)
        decided = [
            user.decided(llrs[:, layers][..., embedding.places] * embedding.signs)
            for user, layers, embedding in each
        ]
        return np.concatenate(decided, axis=2)

    def with_decisions(
        self, estimates: Sequence[Estimate], symbols: ComplexArray, decoders: Decoders
    ) -> list[Estimate]:
        """Each user's estimate, with its layers of `symbols` and its decoded block."""
        each = zip(estimates, self.layers, decoders.payloads, decoders.crc_ok, strict=True)
        return [
            replace(
                estimate,
                symbols=symbols[:, :, layers],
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
    llrs = _decode_trial(slot.detector(detector), decoders, slot.joint, joint)
    return slot.with_decisions(estimates, slot.symbols(llrs), decoders)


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
        error_variance=sum(np.asarray(estimate.error_variance) for estimate in estimates),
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
        found = self.inner.detect(embedded)
        llrs = _llrs_of(found, snapshot.waveform.constellation)
        return replace(_scaled(found, 1 / scales), ratios=llrs)


def _scaled(decisions: Decisions, scales: RealArray) -> Decisions:
    products = scales[:, None] * scales
    factors = {"symbols": scales, "mean": scales, "variance": scales**2, "covariance": products}
    given = {name: values for name in factors if (values := getattr(decisions, name)) is not None}
    return replace(decisions, **{name: values * factors[name] for name, values in given.items()})
