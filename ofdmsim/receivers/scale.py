"""Whether samples from outside have the scale on which a scenario's noise and gains are stated."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.errors import InputWarning
from ofdmsim.inference.modes import leading_modes

_BY_CHANCE = 1e-4  # that fading alone takes the power beyond either limit
_HARMLESS = 10**0.1  # a further 1 dB is tolerated
_SYMBOLS = 64  # over which the fading's diversity is counted


def warn_of_scale(source: str, model: Model, powers: Sequence[float], names: Iterable[str]) -> None:
    """`powers` is each trial's mean |sample|^2, and `names` the receivers that trust the scale."""
    listed = ", ".join(f"'{name}'" for name in dict.fromkeys(names))
    measured, expected = float(np.mean(powers)), model.signal_power + model.noise_variance
    low, high = _plausible_powers(model, len(powers))
    if not listed or low <= measured <= high:
        return
    if measured:
        level = 10 * np.log10(measured / expected)
        fault = f"are {abs(level):.1f} dB {'stronger' if level > 0 else 'weaker'} than"
        remedy = f"; divide them by {np.sqrt(measured / expected):.3g}, or use estimator 'turbo'"
    else:
        fault, remedy = "are all zero, which is not the scale that", ""
    warnings.warn(
        f"{source}: the samples {fault} the scenario implies, so {listed} will misjudge the noise "
        f"and the gains{remedy}",
        InputWarning,
        stacklevel=3,
    )


def _plausible_powers(model: Model, trials: int) -> tuple[float, float]:
    """The mean of so many independent fades, or of so many noise samples, has a gamma law."""
    waveform = model.waveform
    in_time = symbol_covariance(model.fading, min(waveform.symbols, _SYMBOLS))
    links = model.rx * waveform.user_tx if model.rx_covariance is model.tx_covariance is None else 1
    shares = leading_modes(model).powers
    across = 1 / (shares**2).sum() * waveform.user_subcarriers / len(waveform.band)
    fades = trials * links * max(1.0, min(across, len(shares))) / np.mean(abs(in_time) ** 2)
    counts = np.array([fades, trials * waveform.symbols * waveform.subcarriers])
    means = np.array([model.signal_power, model.noise_variance])
    low, high = (
        means @ (scipy.special.gammaincinv(counts, chance) / counts)
        for chance in (_BY_CHANCE, 1 - _BY_CHANCE)
    )
    return low / _HARMLESS, high * _HARMLESS
