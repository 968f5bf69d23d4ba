"""Users on the same resource blocks, detected as the layers of one transmitter.

A detector has one constellation. A smaller QAM is the inner square of a larger one, scaled: so it
is detected as the larger one, with a weaker or stronger column and some bits known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ofdmsim.arrays import IntArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.coding.interface import CERTAIN
from ofdmsim.detectors.interface import Detector
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.decoding import Exchange
from ofdmsim.receivers.detection import take_turns
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import UNUSED, Pattern


def detect_jointly(
    detector: Detector, users: Sequence[Observation], estimates: Sequence[Estimate]
) -> list[Estimate]:
    """In one trial, whose samples all the users' observations share. Each gets its block."""
    model = joint_model([user.model for user in users])
    waveform = model.waveform
    embeddings = [_embedding(u.model.waveform.constellation, waveform.constellation) for u in users]
    scales = [embedding.scale for embedding in embeddings]
    owner = np.where(waveform.filled(), 0, UNUSED)[None]
    joint = replace(
        users[0],
        symbols=np.concatenate([u.symbols * s for u, s in zip(users, scales, strict=True)], axis=2),
        known=np.concatenate([~user.data & (owner == 0) for user in users], axis=2),
        owner=owner,
        model=model,
    )
    decoders = _Decoders(users, embeddings, waveform.constellation.bits)
    take_turns(detector, decoders, joint, _joint_estimate(users, estimates, scales))
    finished = []
    for user, estimate, exchange, llrs in zip(
        users, estimates, decoders.each, decoders.llrs, strict=True
    ):
        constellation = user.model.waveform.constellation
        symbols = np.where(
            user.data, constellation.points[constellation.pack(llrs < 0)], user.symbols
        )
        finished.append(
            replace(
                estimate,
                symbols=symbols,
                payload=exchange.payload[None],
                crc_ok=exchange.crc_ok[None],
            )
        )
    return finished


def joint_model(models: Sequence[Model]) -> Model:
    """As far as a detector reads it. A layer is known, and 0, outside its user's allocation."""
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


def _joint_estimate(
    users: Sequence[Observation], estimates: Sequence[Estimate], scales: Sequence[float]
) -> Estimate:
    """The channels side by side, on one basis. The users' errors add up."""
    spectra, offsets = [], []
    for estimate, scale in zip(estimates, scales, strict=True):
        response = estimate.channel.response().on_polynomials()
        spectra.append((response.spectra / scale).astype(np.complex64))
        offsets.append(response.cfo)
    cfo, size = np.concatenate(offsets, axis=-1), spectra[0].shape[-1]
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


class _Decoders:
    """Every user's own, behind the one grid of LLRs that the detector reads and fills."""

    def __init__(
        self, users: Sequence[Observation], embeddings: Sequence[_Embedding], bits: int
    ) -> None:
        self.each, self._embeddings = [Exchange(user) for user in users], embeddings
        self.llrs = [np.zeros_like(exchange.priors) for exchange in self.each]
        ends = np.cumsum([user.model.waveform.tx for user in users]).tolist()
        self._layers = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self._going = list(range(len(users)))
        symbols, _, size, _ = self.llrs[0].shape
        self.priors: RealArray = np.zeros((symbols, ends[-1], size, bits), np.float32)
        for user, layers, embedding in zip(users, self._layers, embeddings, strict=True):
            self.priors[:, layers] = embedding.fixed * user.data[0, ..., None]

    def decode(self, ratios: RealArray) -> bool:
        for user in list(self._going):
            exchange, embedding, layers = (
                self.each[user],
                self._embeddings[user],
                self._layers[user],
            )
            self.llrs[user][...] = ratios[:, layers][..., embedding.places] * embedding.signs
            if not exchange.decode(self.llrs[user]):
                self._going.remove(user)
            self.priors[:, layers][..., embedding.places] = exchange.priors * embedding.signs
        return bool(self._going)
