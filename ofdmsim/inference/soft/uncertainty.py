"""The power that the errors of the gains and offsets add to each subcarrier."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray
from ofdmsim.inference.soft.belief import Belief
from ofdmsim.waveform.grid import Waveform


@dataclass(frozen=True)
class Uncertainty:
    total: RealArray  # (trial, subcarrier)
    leaked: RealArray  # (trial,): the part of it that comes from other subcarriers
    mean: RealArray  # (trial,): over the occupied subcarriers

    def __getitem__(self, trials: Array) -> "Uncertainty":
        return Uncertainty(self.total[trials], self.leaked[trials], self.mean[trials])


class ErrorPowers:
    """From covariances to powers. Far from its pilots, a user's channel is known less well."""

    def __init__(self, waveform: Waveform, signatures: ComplexArray) -> None:
        self._waveform, modes = waveform, len(signatures)
        pairs = (signatures[:, None].conj() * signatures).reshape(modes**2, -1)
        self._pairs = np.stack([pairs.real, pairs.imag], axis=1).reshape(2 * modes**2, -1)
        gain = np.arange(waveform.tx * modes).reshape(-1, modes)
        self._rows, self._columns = gain[:, :, None], gain[:, None]

    def __call__(
        self, belief: Belief, of_means: ComplexArray, trace: RealArray, owner: IntArray
    ) -> Uncertainty:
        """`of_means` is the covariance of term 0, and `trace` (trial, rx?) that of all terms."""
        (trials, copies), users = trace.shape, self._waveform.users
        blocks = np.ascontiguousarray(of_means[..., self._rows, self._columns]).view(float)
        blocks = blocks.reshape(trials, copies, users, -1, len(self._pairs)).sum(axis=(1, 3))
        direct = blocks.reshape(trials * users, -1) @ self._pairs
        if users > 1:
            direct = direct.reshape(trials, users, -1)
            direct = np.take_along_axis(direct, np.maximum(owner, 0)[:, None], 1)[:, 0]
        leaked = (trace - of_means.trace(axis1=2, axis2=3).real).sum(axis=1) / copies
        if belief.cfo.size:
            gains = belief.mean.reshape(trials, -1)
            variance = belief.cfo_covariance.trace(axis1=2, axis2=3).sum(axis=1)
            share = np.pi**2 / (3 * belief.cfo[0].size * belief.mean.shape[1])
            leaked += share * variance * np.vecdot(gains, gains).real
        leaked = np.maximum(leaked, 0) / users
        total = np.maximum(direct, 0) / copies + leaked[:, None]
        mean = np.vecdot(total, owner >= 0) / (users * self._waveform.user_subcarriers)
        return Uncertainty(total, leaked, mean)
