"""Exhaustive search on each subcarrier."""

from dataclasses import replace
from functools import cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, chunks, hermitian, transform
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.detectors.soft_list import search_softly
from ofdmsim.detectors.soft_output import detect_subcarriers
from ofdmsim.detectors.subcarriers import join_subcarriers, split_subcarriers
from ofdmsim.errors import SettingError
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import Waveform

MAX_VECTORS = 2**16
_SURVIVORS = 128  # of the tree search that gives LLRs beyond that


class MaximumLikelihood(Detector):
    """Maximum likelihood on each subcarrier, with ICI left as noise."""

    def check(self, model: Model) -> None:
        if (count := _vector_count(model.waveform)) > MAX_VECTORS and model.chain is None:
            raise SettingError(
                f"detector 'ml' would try {count} transmit vectors on each subcarrier, and its "
                f"limit is {MAX_VECTORS}; use fewer antennas, a smaller modulation, or 'qr'"
            )

    def uses_noise(self, model: Model) -> bool:
        return model.chain is not None

    def seconds_per_symbol(self, model: Model) -> float:
        search = 2e-9 * model.waveform.subcarriers * min(_vector_count(model.waveform), MAX_VECTORS)
        return super().seconds_per_symbol(model) + search

    def detect(self, snapshot: Snapshot) -> Decisions:
        view = split_subcarriers(snapshot)
        waveform = snapshot.waveform
        if _vector_count(waveform) > MAX_VECTORS:
            shape = (*snapshot.data.shape, waveform.constellation.bits)
            priors = np.zeros(shape) if snapshot.priors is None else snapshot.priors
            return search_softly(view, replace(snapshot, priors=priors), _SURVIVORS)
        if snapshot.priors is not None:
            return detect_subcarriers(view, snapshot, jointly=True)
        vectors, features = _candidates(waveform.constellation, waveform.user_tx)
        adjoint = hermitian(view.matrix)
        # |y - H x|^2 less |y|^2 is linear in H^H H and H^H y, so one product scores every x.
        weights = _flatten(adjoint @ view.matrix, transform(adjoint, view.received))
        best = np.empty(len(weights), int)
        for part in chunks(len(weights), 8 * len(vectors)):
            best[part] = np.argmin(weights[part] @ features.T, axis=-1)
        streams = vectors[best.reshape(snapshot.owner.shape)]
        return Decisions(snapshot.fill(join_subcarriers(streams, snapshot)))


def _vector_count(waveform: Waveform) -> int:
    return 1 << (waveform.constellation.bits * waveform.user_tx)


@cache
def _candidates(constellation: Constellation, streams: int) -> tuple[ComplexArray, RealArray]:
    labels = np.indices((len(constellation.points),) * streams).reshape(streams, -1).T
    vectors = constellation.points[labels]
    return vectors, _flatten(vectors[:, :, None] * vectors[:, None].conj(), -2 * vectors)


def _flatten(matrices: ComplexArray, vectors: ComplexArray) -> RealArray:
    streams = vectors.shape[-1]
    joined = np.hstack([matrices.reshape(-1, streams**2), vectors.reshape(-1, streams)])
    return np.ascontiguousarray(joined).view(float)


DETECTOR = MaximumLikelihood
