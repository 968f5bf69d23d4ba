"""A first value for each offset, from whatever is known of the first few symbols."""

import numpy as np
import scipy

from ofdmsim.arrays import RealArray, hermitian, power
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.filtering.kalman import shrink
from ofdmsim.inference.modes import Modes
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers

_SYMBOLS = 4
_STEP = 0.04  # a fifth of the likelihood's peak over four symbols of a real oscillator


def coarse_cfo(observation: Observation, modes: Modes, ici: float, limit: float) -> RealArray:
    """Search a grid over plus or minus `limit`: (trial, rx or 1 if shared, offset).

    Each candidate is undone, and the known subcarriers are fitted by a channel that is constant
    over a symbol. The ICI, of power `ici`, and links with other offsets count as noise.
    """
    model, waveform = observation.model, observation.model.waveform
    training = waveform.training_symbols
    count = min(_SYMBOLS, training if training >= 2 else waveform.symbols)
    candidates = np.linspace(-limit, limit, 2 * int(np.ceil(limit / _STEP)) + 1)
    turns = np.exp(-1j * model.oscillator.phase_step(waveform) * np.outer(range(count), candidates))
    undo = turns[..., None] * cfo_ramp(-candidates, waveform.subcarriers)
    in_time = symbol_covariance(model.fading, count)
    groups = model.oscillator.membership(waveform).T.astype(bool)

    scores = np.empty((len(observation.received), model.rx, len(candidates), len(groups)))
    for trial, received in enumerate(observation.received[:, :count]):
        spectra = to_subcarriers(received[:, :, None] * undo[:, None])  # (symbol, rx, candidate, n)
        for offset, antennas in enumerate(groups):
            sent = observation.symbols[trial, :count][:, antennas]
            rows = (sent != 0).any(axis=1) & ~observation.data[trial, :count][:, antennas].any(1)
            columns = (sent * rows[:, None])[:, :, None] * modes.signatures
            columns = columns.reshape(count, -1, waveform.subcarriers)
            others = model.signal_power * (1 - antennas.mean())
            noise = model.noise_variance + ici + others
            prior = np.kron(
                in_time, np.diag(np.outer(model.tx_powers[antennas], modes.powers).flat)
            )
            gram = scipy.linalg.block_diag(*(columns.conj() @ np.swapaxes(columns, 1, 2)))
            matched = np.concatenate(spectra @ hermitian(columns)[:, None], axis=-1)
            weighted = matched @ shrink(prior, gram / noise).T / noise
            scores[trial, ..., offset] = (matched.conj() * weighted).real.sum(axis=-1)
            if len(groups) == 1:  # with more, the others' leakage would pull towards their offsets
                scores[trial, ..., 0] -= (power(spectra) * rows[:, None, None]).sum(axis=(0, 3))
    if model.oscillator.sharing == "shared":
        scores = scores.sum(axis=1, keepdims=True)
    return np.asarray(candidates[scores.argmax(axis=2)])
