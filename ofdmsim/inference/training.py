"""The two steps of a conventional packet receiver: the training's estimate, and the pilots' phase.

One antenna sends on each subcarrier, so a resource element measures one gain: y = h x + noise.
"""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.errors import SettingError
from ofdmsim.records import Observation


def require_training(name: str, model: Model) -> None:
    if model.waveform.user_tx > 1:
        raise SettingError(
            f"estimator '{name}' cannot separate several antennas on a subcarrier; use 'lmmse'"
        )
    if not model.waveform.training_symbols:
        raise SettingError(
            f"estimator '{name}' needs a frame that begins with fully known symbols, as with "
            "`wifi` or frame.training_symbols; use 'lmmse'"
        )
    if (pattern := model.waveform.pattern) and pattern.symbols is not None:
        silent = pattern.known & (pattern.symbols[0] == 0)
        if silent[: model.waveform.training_symbols].all(axis=0).any():
            raise SettingError(
                f"estimator '{name}' needs training on every subcarrier, and this frame's leaves "
                "some empty; use 'ls' or 'lmmse'"
            )


def preamble_length(observation: Observation) -> int:
    """The training symbols. With `data_aided`, as many as it takes to cover every subcarrier."""
    first_sent = observation.symbols.any(axis=2).argmax(axis=1)
    return max(observation.model.waveform.training_symbols, int(first_sent.max()) + 1)


def as_channel(observation: Observation, response: ComplexArray) -> Channel:
    """From (trial, symbol, rx, subcarrier): each subcarrier's gain goes to its owner's link."""
    occupied = observation.model.waveform.occupied(observation.owner)
    return Channel.from_frequency_response(response[..., None, :] * occupied[:, None, None])


def training_estimate(
    observation: Observation, elements: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """Least squares on each subcarrier (trial, rx, subcarrier), and the energy behind it."""
    training = slice(preamble_length(observation))
    symbols = observation.symbols[:, training].sum(axis=2, keepdims=True)
    energy = power(symbols).sum(axis=1)
    return (elements[:, training] * symbols.conj()).sum(axis=1) / np.maximum(energy, 1e-12), energy


def with_pilot_phase(
    observation: Observation, response: ComplexArray, elements: ComplexArray, symbols: slice
) -> ComplexArray:
    """A response, corrected for the common phase error of each user's pilots in these symbols.

    It and `elements` are (trial, symbol, rx, subcarrier). The receive antennas share the phase.
    """
    matched = (elements[:, symbols] * response.conj()).sum(axis=2, keepdims=True)
    turns = np.exp(1j * np.angle((matched * observation.symbols[:, symbols].conj()).sum(axis=-1)))
    occupied = observation.model.waveform.occupied(observation.owner)
    return np.asarray(response * (turns @ occupied)[:, :, None])
