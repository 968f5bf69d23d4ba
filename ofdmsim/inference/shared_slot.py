"""Users on the same resource blocks, as the layers of one transmitter.

A detector has one constellation. A smaller QAM is the inner square of a larger one, scaled: so it
is detected as the larger one, with a weaker or stronger column and some bits known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate, pairwise

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.coding.interface import CERTAIN
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.inference.decoders import Codeword, Decoders, coded_places
from ofdmsim.inference.rounds import llrs_of
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import UNUSED, Pattern


@dataclass(frozen=True)
class SharedSlot:
    """Of one trial, whose samples all the users' observations share."""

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
            places = coded_places(own, bits).reshape(-1, bits)[:, embedding.places]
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
    return _Embedding(
        scale, places, agreement[np.arange(own.bits), places], CERTAIN * theirs.mean(axis=0)
    )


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
        llrs = llrs_of(found, snapshot.waveform.constellation)
        return replace(_scaled(found, 1 / scales), ratios=llrs)


def _scaled(decisions: Decisions, scales: RealArray) -> Decisions:
    factors = {
        "symbols": scales,
        "mean": scales,
        "variance": scales**2,
        "covariance": scales[:, None] * scales,
    }
    given = {name: values for name in factors if (values := getattr(decisions, name)) is not None}
    return replace(decisions, **{name: values * factors[name] for name, values in given.items()})
