"""Linear equalisation on each subcarrier."""

from typing import ClassVar

import numpy as np

from ofdmsim.arrays import hermitian, transform
from ofdmsim.channel.model import Model
from ofdmsim.detectors.despreading import despread_once
from ofdmsim.detectors.equalisers import one_tap
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot, require_separable
from ofdmsim.detectors.soft_output import detect_subcarriers
from ofdmsim.detectors.subcarriers import join_subcarriers, split_subcarriers
from ofdmsim.filtering.kalman import shrink


class LinearMmse(Detector):
    """Unbiased linear MMSE equaliser on each subcarrier, then a slicer; ICI counts as noise."""

    handles_spreading: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_separable("lmmse", model)

    def uses_noise(self, model: Model) -> bool:
        return bool(model.chain or model.waveform.user_tx > 1 or model.waveform.spreading)

    def detect(self, snapshot: Snapshot) -> Decisions:
        if snapshot.waveform.spreading:
            return despread_once(snapshot, one_tap)
        view = split_subcarriers(snapshot)
        if snapshot.priors is not None:
            return detect_subcarriers(view, snapshot, jointly=False)
        adjoint = hermitian(view.matrix) / view.noise_variance[:, None, None, None]
        gram = adjoint @ view.matrix
        error = shrink(np.eye(gram.shape[-1]), gram)
        shrinkage = np.einsum("...ij,...ji->...i", error, gram).real
        equalised = transform(error, transform(adjoint, view.received))
        streams = snapshot.waveform.constellation.nearest(equalised / np.maximum(shrinkage, 1e-200))
        return Decisions(snapshot.fill(join_subcarriers(streams, snapshot)))


DETECTOR = LinearMmse
