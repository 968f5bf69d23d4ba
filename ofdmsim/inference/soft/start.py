"""What precedes tracking: CFO acquisition, and a lead-in over the next symbols' pilots."""

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.inference.known_offsets import MOST_SYMBOLS, offsets_from_known, pilots_by_symbol
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.inference.soft.belief import Belief
from ofdmsim.inference.soft.filter import SoftFilter
from ofdmsim.records import Observation

_ENOUGH_ENERGY = 3000.0  # of the pilots, over the noise; it leaves room for a deep fade
_PILOTS_PER_GAIN = 4
_FEWEST_SYMBOLS, _LONGEST_LEAD_IN = 4, 16
_STEADY, _STEADY_SYMBOLS = 0.9, 24  # a correlation, and the most symbols searched for its sake
_VARIANCE_MARGIN = 2.0  # on the search's variance: the filter meets the same pilots again
_MULTIUSER_ERROR = 0.03  # the least error of an offset that was sought among others
_TOLERABLE_DRIFT = 1e-4  # in variance, over the symbols searched


def acquire(ekf: SoftFilter, observation: Observation, limit: float) -> Belief:
    """The belief before any symbol: the gains' prior, and offsets sought within the limit."""
    model, oscillator = ekf.model, ekf.model.oscillator
    if oscillator.sharing == "none":
        nothing = np.zeros((len(observation.owner), 1, 0))
        return ekf.start(nothing, nothing)
    symbols = _symbols_to_search(ekf, observation)
    found = offsets_from_known(observation, symbols, limit)
    # Over a few symbols, the Doppler shifts of a few modes do not average to zero.
    variance = _VARIANCE_MARGIN * found.variance + model.fading.doppler**2 / (4 * ekf.user_gains)
    variance += _MULTIUSER_ERROR**2 * (found.cfo.shape[-1] > 1)
    span = np.ptp(symbols) + 1
    variance += oscillator.drift_variance * span
    variance += ((1 - oscillator.drift_memory**span) * found.cfo) ** 2
    return ekf.start(found.cfo, np.minimum(variance, limit**2 / 3))


def lead_in(ekf: SoftFilter, observation: Observation) -> range:
    """The symbols whose pilots must help those of the first one, which are too few alone."""
    first = ekf.model.waveform.first_pilot_symbol
    pilots = pilots_by_symbol(observation)[first:][: _LONGEST_LEAD_IN + 1]
    coherent = np.cumprod(abs(symbol_covariance(ekf.model.fading, len(pilots))[0]) > 0.5)
    gathered = np.minimum(np.cumsum(pilots * coherent), _PILOTS_PER_GAIN * ekf.user_gains)
    return range(first + 1, first + 1 + int(gathered.argmax()))


def _symbols_to_search(ekf: SoftFilter, observation: Observation) -> IntArray:
    model, oscillator = ekf.model, ekf.model.oscillator
    pilots = pilots_by_symbol(observation)
    symbols = np.flatnonzero(pilots)[:MOST_SYMBOLS]
    several = offsets_per_antenna(model) > 1
    noise = ekf.noise_variance + ekf.ici + several * model.signal_power
    snr = model.tx_powers.min() * model.waveform.user_tx / noise
    needed = max(_ENOUGH_ENERGY / snr, _PILOTS_PER_GAIN * ekf.user_gains)
    count = np.searchsorted(np.cumsum(pilots[symbols]), needed) + 1
    # Within the coherence time the offset's error dominates, so all those symbols are searched.
    coherent = abs(symbol_covariance(model.fading, _STEADY_SYMBOLS)[0]) > _STEADY
    count = max(count, np.sum(symbols - symbols[0] < np.cumprod(coherent).sum()))
    wander = oscillator.drift_variance + (1 - oscillator.drift_memory) ** 2
    count = min(count, np.sum(wander * (symbols - symbols[0]) <= _TOLERABLE_DRIFT))
    return symbols[: max(count, 2 if model.waveform.training_symbols >= 2 else _FEWEST_SYMBOLS)]
