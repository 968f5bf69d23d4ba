"""The genie `perfect`, and the matched-filter bound (docs/methods/baselines.md)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy

from ofdmsim.channel.model import Model
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import RealArray, chunks, power
from ofdmsim.receiver.errors import Errors
from ofdmsim.receiver.interface import Bound, Estimator
from ofdmsim.receiver.records import Detector, Estimate, Observation, Secret, Truth

# Detection costs the square of the terms, and what lies this far below the noise changes nothing.
_NEGLIGIBLE = 1e-6


class Perfect(Estimator):
    """Genie: knows the true gains and offsets, and the interferers but for their data."""

    default_detector: ClassVar[str] = "soft_ic"
    handles_interference: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False
    reads_grid_pilots: ClassVar[bool] = False

    def secrets(self) -> frozenset[Secret]:
        return frozenset({"gains", "cfo", "intrusion"})

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        channel, cfo = observation.revealed.gains, observation.revealed.cfo
        assert channel is not None and cfo is not None
        powers = np.array(
            [power(one).sum(axis=(2, 3)).mean((0, 1)) for one in channel.coefficients]
        )
        from_here_on = np.cumsum(powers[:, ::-1], axis=1)[:, ::-1]
        matters = from_here_on > _NEGLIGIBLE * observation.model.noise_variance  # (trial, term)
        terms = max(1, int(matters.sum(axis=1).max()))
        kept = channel.coefficients[..., :terms] * matters[:, None, None, None, None, :terms]
        return Estimate(replace(channel, coefficients=kept, basis=channel.basis[:terms], cfo=cfo))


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
