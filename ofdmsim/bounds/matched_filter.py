"""The BER of a receiver that knows the channel and every symbol but the one it decides."""

import numpy as np
import scipy

from ofdmsim.arrays import RealArray, chunks
from ofdmsim.bounds.interface import Bound
from ofdmsim.channel.model import Model
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError
from ofdmsim.metrics.errors import Errors
from ofdmsim.records import Observation, Truth
from ofdmsim.waveform.constellation import Constellation


class MatchedFilter(Bound):
    """BER with all interference removed and all of a symbol's energy collected, ICI included."""

    def check(self, model: Model) -> None:
        if not model.waveform.data_subcarriers:
            raise SettingError("'matched_filter' bounds the BER, but these frames carry no data")
        if model.waveform.spreading:
            raise SettingError("'matched_filter' is not defined under spreading; use `perfect`")

    def check_source(self, source: Source) -> None:
        if source.interference:
            raise SettingError(
                "'matched_filter' is no bound under phase noise or interference between symbols, "
                "which a receiver could cancel; remove those or the bound"
            )

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        assert truth.gains is not None
        model, (trials, symbols) = observation.model, observation.data.shape[:2]
        ber = np.empty((trials, symbols, model.waveform.users))
        for part in chunks(symbols, truth.gains.response_bytes):
            snr = truth.gains[:, part].response().link_energy().sum(axis=2) / model.noise_variance
            data = observation.data[:, part].reshape(*ber[:, part].shape, -1)
            each = gray_ber(model.waveform.constellation, snr).reshape(data.shape)
            elements = data.sum(axis=-1)
            ber[:, part] = (each * data).sum(axis=-1) / np.where(elements > 0, elements, np.nan)
        return {"ber": ber}


def gray_ber(constellation: Constellation, snr: RealArray) -> RealArray:
    """The exact BER in Gaussian noise: each axis is a Gray-mapped PAM of its own."""
    scale, errors = np.sqrt(2 * np.maximum(snr, 0)), np.zeros(snr.shape)
    for levels in constellation.levels:
        index = np.arange(len(levels))
        labels = index ^ (index >> 1)
        flips = np.bitwise_count(labels[:, None] ^ labels).astype(float)  # (sent, decided)
        # Passing the boundary d - 1/2 steps away changes the flips; both directions are alike.
        for steps in range(1, len(levels)):
            change = np.trace(flips, steps) - np.trace(flips[:-1, :-1], steps - 1)
            distance = (steps - 0.5) * (levels[1] - levels[0])
            errors += 2 * change / len(levels) * scipy.special.ndtr(-distance * scale)
    return errors / constellation.bits


BOUND = MatchedFilter
