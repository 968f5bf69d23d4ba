"""A second, small filter on the pilots alone, which detects a loss of lock.

QAM data fit a channel that is rotated by 90 degrees as well as the true one, and they outnumber the
pilots. So a tracker that slips a cycle in a fade would stay there. The pilot filter cannot slip.
Both predict each symbol's pilots, and a CUSUM test on their log-likelihood ratio restarts the
tracker from the pilot filter.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, hermitian, transform
from ofdmsim.detectors.subcarriers import user_tuning
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.pilots import band_power, symbol_mean
from ofdmsim.inference.soft.belief import Belief
from ofdmsim.inference.soft.filter import SoftFilter
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, derotate, to_subcarriers

_ALARM = 5.0  # the CUSUM's threshold, in nats


@dataclass(frozen=True)
class LockDetector:
    gains: Gaussian  # (trial, rx, tx * mode): the means over a symbol
    cusum: RealArray  # (trial, user): of its log-likelihood less the tracker's

    @classmethod
    def start(cls, ekf: SoftFilter, trials: int) -> "LockDetector":
        mean = np.zeros((trials, ekf.model.rx, len(ekf.powers)), complex)
        stationary = np.diag(ekf.powers) * symbol_mean(ekf.model).dynamics.stationary.item()
        covariance = np.tile(stationary.astype(complex), (trials, 1, 1, 1))
        return cls(Gaussian(mean, covariance), np.zeros((trials, ekf.model.waveform.users)))

    def predict(self, ekf: SoftFilter, belief: Belief, direction: int) -> "LockDetector":
        """One symbol on or back, turned by the tracker's offsets."""
        dynamics, turn = symbol_mean(ekf.model).dynamics, ekf.turn(belief, direction)
        memory = dynamics.transition.item()
        memory = memory if direction > 0 else memory.conjugate()
        turn = memory * turn[..., :: len(ekf.basis)]
        both = abs(memory) ** 2 if ekf.one_offset else turn[..., None] * hermitian(turn[..., None])
        covariance = both * self.gains.covariance
        covariance = covariance + np.diag(ekf.powers) * dynamics.noise.item()
        return LockDetector(Gaussian(self.gains.mean * turn, covariance), self.cusum)

    def test(self, tracked: ComplexArray, pilots: Information) -> tuple["LockDetector", BoolArray]:
        """Compare predictions, then learn from the pilots. Also gives the trials that are lost."""
        residual, gap = pilots.about(self.gains.mean), tracked - self.gains.mean
        # The ratio allows for the pilot filter's own uncertainty, so its usual errors do not count.
        gains = condition(self.gains, residual)
        weighted = transform(pilots.matrix, gap)
        unusual = gap - transform(gains.covariance, weighted)
        worse = unusual.conj() * (weighted - 2 * residual.vector)
        by_user = worse.real.reshape(*gap.shape[:2], self.cusum.shape[1], -1).sum(axis=(1, 3))
        cusum = np.maximum(self.cusum + by_user, 0)
        lost = (cusum > _ALARM).any(axis=1)
        return LockDetector(gains, cusum * ~lost[:, None]), lost


def read_symbol_pilots(
    ekf: SoftFilter, belief: Belief, observation: Observation, k: int, noise: RealArray
) -> Information | None:
    """The information of symbol k's pilots, if any, on the gains' means; ICI counts as noise."""
    model, waveform = ekf.model, ekf.model.waveform
    trials, size = len(noise), waveform.subcarriers
    pilots = observation.symbols[:, k] * ~observation.data[:, k].any(axis=1, keepdims=True)
    places = np.flatnonzero(pilots.any(axis=(0, 1)))
    if not len(places):
        return None
    columns = pilots[:, None, :, None, places] * ekf.signatures[:, places]
    noise = (noise + ekf.ici)[:, None, None]
    if ekf.one_offset:
        derotated = derotate(observation.received[:, k], belief.cfo.sum(axis=-1))
        received = to_subcarriers(derotated)[..., places]
    else:
        tuning = user_tuning(cfo := ekf.link_cfo(belief), waveform)
        spectra = to_subcarriers(observation.received[:, k, :, None] * cfo_ramp(-tuning, size))
        users = np.maximum(observation.owner[:, places], 0)
        received = np.swapaxes(spectra[np.arange(trials)[:, None], :, users, places], 1, 2)
        leftover = cfo_ramp(cfo - tuning[..., waveform.user_of_tx], size).mean(axis=-1)
        columns = columns * leftover[..., None, None]
        overlap = np.sinc(cfo[..., None] - cfo[..., None, :])
        noise = noise + band_power(model) * (1 - overlap**2).mean(axis=(2, 3))[..., None]
    columns = columns.reshape(*columns.shape[:2], len(ekf.powers), len(places))
    adjoint = columns.conj() * (1 / noise[..., None])
    return Information(adjoint @ np.swapaxes(columns, -1, -2), transform(adjoint, received))
