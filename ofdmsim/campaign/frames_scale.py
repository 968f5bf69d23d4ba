"""Bring a frames file to the scale on which its scenario states the noise and the gains.

The samples' factor comes from their power alone. The stored truth has a factor of its own, since
it may have been saved on either scale.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import RealArray, power
from ofdmsim.channel.fading import Fixed, symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.scene import Scene
from ofdmsim.errors import InputError, InputWarning
from ofdmsim.inference.modes import leading_modes
from ofdmsim.pipeline import View, Views
from ofdmsim.scenario.replays import replays

_BY_CHANCE = 1e-4  # that fading alone takes the power beyond either limit
_HARMLESS = 10**0.1  # a further 1 dB is tolerated
_SYMBOLS = 64  # over which the fading's diversity is counted
_TRIALS_PER_LEVEL = 4  # of a channel file, whose path loss may spread far wider than fading
_DEVIATIONS = 4.0  # standard errors by which a fitted factor may be wrong


@dataclass(frozen=True)
class Scale:
    """The factors by which a file's amplitudes exceed the scenario's."""

    samples: float = 1.0
    truth: float = 1.0

    def removed(self, views: Views) -> Views:
        return views if self.samples == 1 else [self._removed(view) for view in views]

    def _removed(self, view: View) -> View:
        observation, truth = view
        gains, intrusion = truth.gains, truth.intrusion
        if gains is not None:
            gains = replace(gains, coefficients=gains.coefficients / self.truth)
        if intrusion is not None:
            intrusion = intrusion.amplified(np.full(observation.model.rx, 1 / self.truth))
        return (
            replace(observation, received=observation.received / self.samples),
            replace(truth, gains=gains, intrusion=intrusion),
        )


def find_scale(name: str, scene: Scene, powers: Sequence[float], trials: Iterable[Views]) -> Scale:
    """`powers` is each trial's mean |sample|^2. The `trials` are read only if the scale is off."""
    if not any(powers):
        raise InputError(f"{name}: 'received' holds only zeros")
    if (factor := factor_of_samples(scene, np.array(powers))) == 1:
        return Scale()
    warnings.warn(
        f"{name}: the samples are {abs(20 * np.log10(factor)):.1f} dB "
        f"{'stronger' if factor > 1 else 'weaker'} than the scenario implies, so they were "
        f"divided by {factor:.3g}",
        InputWarning,
        stacklevel=3,
    )
    return Scale(factor, factor / _samples_over_truth(trials))


def factor_of_samples(scene: Scene, powers: RealArray) -> float:
    """Exactly 1 if fading and noise can explain the trials' mean power.

    Each part of the power is a mean over independent fades or samples, and so has a gamma law.
    """
    radio, waveform, trials = scene.radio, scene.first.waveform, len(powers)
    models = [source.prior for source in scene.sources.values()]
    # Each part's mean, and the number of its independent values in a trial.
    parts = [(model.signal_power, _diversity(model)) for model in models]
    parts += [(float(other.mean_powers().mean()), 1.0) for other in scene.interferers.values()]
    means, counts = np.transpose(parts)
    relative = powers / powers.mean()
    counts = np.minimum(counts, 1 / (relative.var() + 1e-12))
    if replays(scene):
        counts = np.minimum(counts, 1 / _TRIALS_PER_LEVEL)
    gains = radio.gains**2
    floor = np.mean(gains * (scene.first.noise_variance * radio.noise_gains**2 + radio.dc**2))
    means = np.append(means * gains.mean(), floor)
    counts = trials * np.append(counts, waveform.symbols * waveform.subcarriers)
    low, high = (
        means @ (scipy.special.gammaincinv(counts, chance) / counts)
        for chance in (_BY_CHANCE, 1 - _BY_CHANCE)
    )
    distortion = sum(source.interference for source in scene.sources.values()) * gains.mean()
    swing = np.sqrt(distortion / means.sum())  # by which it can raise or lower the amplitude
    low, high = low * max(0.0, 1 - swing) ** 2, high * (1 + swing) ** 2
    if low / _HARMLESS <= powers.mean() <= high * _HARMLESS:
        return 1.0
    return float(np.sqrt(powers.mean() / means.sum()))


def _diversity(model: Model) -> float:
    """The number of independent fades in a trial."""
    waveform = model.waveform
    if isinstance(model.fading, Fixed) and model.profile.paths == waveform.tx == 1:
        return waveform.symbols * waveform.user_subcarriers  # only the data vary
    in_time = symbol_covariance(model.fading, min(waveform.symbols, _SYMBOLS))
    links = model.rx * waveform.user_tx if model.rx_covariance is model.tx_covariance is None else 1
    shares = leading_modes(model).powers
    across = 1 / (shares**2).sum() * waveform.user_subcarriers / len(waveform.band)
    return float(links * max(1.0, min(across, len(shares))) / np.mean(abs(in_time) ** 2))


def _samples_over_truth(trials: Iterable[Views]) -> float:
    """The least-squares factor from the true signal to the samples; 1 if it cannot be told from 1.

    Data that the file leaves out count as noise.
    """
    matched = energy = received = count = 0.0
    for views in trials:
        samples = views[0][0].received
        signal = np.zeros_like(samples)
        for observation, truth in views:
            if truth.gains is None:
                return 1.0
            sent = observation.told(truth.labels) if truth.labels is not None else observation
            signal += truth.gains.response().apply(sent.symbols)
        matched += np.vdot(signal, samples).real
        energy += power(signal).sum()
        received += power(samples).sum()
        count += samples.size
    if matched <= 0:
        return 1.0
    factor = matched / energy
    variance = max(0.0, received - factor * matched) / count / (2 * energy)
    return 1.0 if (factor - 1) ** 2 < _DEVIATIONS**2 * variance else float(factor)
