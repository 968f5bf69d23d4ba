"""A second, small filter on the pilots alone, which notices when the tracker has lost its lock.

Data fit a channel that is turned by a right angle as well as the true one, and they outnumber the
pilots. So a tracker that slips in a fade would stay there. The guard cannot slip. Both predict
each symbol's pilots, and when the guard has clearly done better, the tracker restarts from it.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, hermitian, transform
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.pilots import about, band_power, symbol_mean
from ofdmsim.inference.soft.belief import Belief
from ofdmsim.inference.soft.filter import SoftFilter
from ofdmsim.inference.soft.rows import user_tuning
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, derotate, to_subcarriers

_ALARM = 5.0  # nepers


@dataclass(frozen=True)
class Guard:
    gains: Gaussian  # (trial, rx, tx * mode): the means over a symbol
    lead: RealArray  # (trial, user): its log-likelihood over the tracker's, since that was last 0

    @classmethod
    def start(cls, ekf: SoftFilter, trials: int) -> "Guard":
        mean = np.zeros((trials, ekf.model.rx, len(ekf.powers)), complex)
        stationary = np.diag(ekf.powers) * symbol_mean(ekf.model).dynamics.stationary.item()
        covariance = np.tile(stationary.astype(complex), (trials, 1, 1, 1))
        return cls(Gaussian(mean, covariance), np.zeros((trials, ekf.model.waveform.users)))

    def predict(self, ekf: SoftFilter, belief: Belief, direction: int) -> "Guard":
        """One symbol on or back, turned by the tracker's offsets."""
        dynamics, turn = symbol_mean(ekf.model).dynamics, ekf.turn(belief, direction)
        memory = dynamics.transition.item()
        memory = memory if direction > 0 else memory.conjugate()
        turn = memory * turn[..., :: len(ekf.basis)]
        both = abs(memory) ** 2 if ekf.one_offset else turn[..., None] * hermitian(turn[..., None])
        covariance = both * self.gains.covariance
        covariance = covariance + np.diag(ekf.powers) * dynamics.noise.item()
        return Guard(Gaussian(self.gains.mean * turn, covariance), self.lead)

    def watch(self, tracked: ComplexArray, pilots: Information) -> tuple["Guard", BoolArray]:
        """Compare predictions, then learn from the pilots. Also gives the trials that are lost."""
        residual, apart = about(pilots, self.gains.mean), tracked - self.gains.mean
        # Errors that are usual for the guard must not pass for evidence.
        gains = condition(self.gains, residual)
        pulled = transform(pilots.matrix, apart)
        unusual = apart - transform(gains.covariance, pulled)
        worse = unusual.conj() * (pulled - 2 * residual.vector)
        by_user = worse.real.reshape(*apart.shape[:2], self.lead.shape[1], -1).sum(axis=(1, 3))
        lead = np.maximum(self.lead + by_user, 0)
        lost = (lead > _ALARM).any(axis=1)
        return Guard(gains, lead * ~lost[:, None]), lost


def read_symbol_pilots(
    ekf: SoftFilter, belief: Belief, observation: Observation, k: int, noise: RealArray
) -> Information | None:
    """What symbol k's pilots, if any, say of the gains' means, about zero; ICI counts as noise."""
    model, waveform = ekf.model, ekf.model.waveform
    trials, size = len(noise), waveform.subcarriers
    pilots = observation.symbols[:, k] * ~observation.data[:, k].any(axis=1, keepdims=True)
    places = np.flatnonzero(pilots.any(axis=(0, 1)))
    if not len(places):
        return None
    columns = pilots[:, None, :, None, places] * ekf.signatures[:, places]
    noise = (noise + ekf.ici)[:, None, None]
    if ekf.one_offset:
        seen = to_subcarriers(derotate(observation.received[:, k], belief.cfo.sum(axis=-1)))[
            ..., places
        ]
    else:
        tuning = user_tuning(cfo := ekf.link_cfo(belief), waveform)
        spectra = to_subcarriers(observation.received[:, k, :, None] * cfo_ramp(-tuning, size))
        users = np.maximum(observation.owner[:, places], 0)
        seen = np.swapaxes(spectra[np.arange(trials)[:, None], :, users, places], 1, 2)
        leftover = cfo_ramp(cfo - tuning[..., waveform.user_of_tx], size).mean(axis=-1)
        columns = columns * leftover[..., None, None]
        apart = np.sinc(cfo[..., None] - cfo[..., None, :])
        noise = noise + band_power(model) * (1 - apart**2).mean(axis=(2, 3))[..., None]
    columns = columns.reshape(*columns.shape[:2], len(ekf.powers), len(places))
    adjoint = columns.conj() * (1 / noise[..., None])
    return Information(adjoint @ np.swapaxes(columns, -1, -2), transform(adjoint, seen))
