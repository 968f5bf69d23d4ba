"""The posterior Cramér-Rao bound, given the paths' lives and delays (docs/methods/random_set.md).

Given those, the pilots are a linear Gaussian model of the gains, and the bound is the covariance
of the Kalman filter that knows them.
"""

from collections import defaultdict

import numpy as np

from ofdmsim.arrays import RealArray, hermitian
from ofdmsim.bounds.interface import Bound
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import GaussMarkov
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.estimators.genie_kalman import GenieKalman, track_true_paths
from ofdmsim.inference.pilots import require_trackable
from ofdmsim.inference.taps import diagonals, response_variance
from ofdmsim.metrics.errors import Errors
from ofdmsim.records import Observation, Truth


class Pcrlb(Bound):
    """The least error of a causal estimator that uses the known symbols, given the live paths."""

    def check(self, model: Model) -> None:
        if not isinstance(model.fading, BirthDeath | GaussMarkov):
            raise SettingError(
                "'pcrlb' holds for Markov block fading; set channel.fading to 'birth_death' or "
                "'gauss_markov', or remove the bound"
            )
        if model.oscillator.sharing != "none":
            raise SettingError("'pcrlb' holds without an offset; remove it or the cfo section")
        require_trackable("pcrlb", model)

    def seconds_per_symbol(self, model: Model) -> float:
        return GenieKalman().seconds_per_symbol(model, 0.0)

    def bytes_per_trial(self, model: Model) -> int:
        return GenieKalman().bytes_per_trial(model)

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        errors: dict[str, list[RealArray]] = defaultdict(list)  # each (trial, rx, user, any)
        for before, after, signatures in track_true_paths(observation, truth):
            band = signatures[..., observation.model.waveform.band]
            overlaps = band @ hermitian(band) / band.shape[-1]
            errors["mse_gain_predicted"].append(diagonals(before.covariance).copy())
            errors["mse_gain"].append(diagonals(after.covariance).copy())
            errors["mse_channel"].append(response_variance(after.covariance, overlaps))
        return {name: np.stack(parts, axis=1).mean(axis=(2, 4)) for name, parts in errors.items()}


BOUND = Pcrlb
