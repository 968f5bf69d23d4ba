"""Eigenbeams: antenna combinations in which both the channel and the noise are uncorrelated.

An estimator that takes one antenna at a time is then as good as one that takes them all together.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian
from ofdmsim.inference.noise_covariance import MeasuredCovariances, noise_floor
from ofdmsim.inference.pilots import Pilots, ici_power
from ofdmsim.records import Observation


@dataclass(frozen=True)
class EigenAntennas:
    """A trial axis has length 1 where all trials agree."""

    combiners: ComplexArray  # (trial, combination, rx)
    rx_powers: RealArray  # (trial, combination): of its channel, over one antenna's
    noise: RealArray  # (trial, combination, subcarrier), ICI included
    streams: ComplexArray  # (stream, combination): the same at a user's antennas
    tx_powers: RealArray  # (combination,)
    floor: RealArray | None  # (trial,): of a measured covariance

    @classmethod
    def of(cls, observation: Observation, measured: MeasuredCovariances | None) -> "EigenAntennas":
        """Under the measured noise, or else under the model's."""
        model, waveform = observation.model, observation.model.waveform
        rx, tx = (
            np.eye(count) if covariance is None else covariance
            for count, covariance in (
                (model.rx, model.rx_covariance),
                (waveform.user_tx, model.tx_covariance),
            )
        )
        tx_powers, streams = np.linalg.eigh(tx)
        if measured is None:
            powers, vectors = np.linalg.eigh(rx[None])
            combiners, powers = hermitian(vectors), np.maximum(powers, 0)
            each = model.noise_variance + powers * ici_power(model)
            noise = np.repeat(each[..., None], waveform.subcarriers, axis=-1)
            floor = None
        else:
            whitener = np.linalg.inv(np.linalg.cholesky(measured.over(waveform.band)))
            powers, vectors = np.linalg.eigh(whitener @ rx @ hermitian(whitener))
            combiners = hermitian(vectors) @ whitener
            # An antenna with more gain has more signal too, which the model does not know.
            powers = np.maximum(
                np.maximum(powers, 0), np.vecdot(combiners, combiners @ measured.signal).real
            )
            noise = np.vecdot(combiners[:, None], combiners[:, None] @ measured.covariance).real
            noise, floor = noise.swapaxes(1, 2), noise_floor(measured.covariance[:, waveform.band])
        return cls(combiners, powers, noise, streams, np.maximum(tx_powers, 0), floor)

    def combine(self, pilots: Pilots, subcarriers: int) -> Pilots:
        received = np.einsum("bcr,brup->bcup", self.combiners, pilots.received, optimize=True)
        places = np.rint((pilots.frequency + 0.5) * subcarriers).astype(int)
        if len(self.noise) == 1 and not np.ptp(self.noise, axis=-1).any():
            noise = self.noise[..., None, :1]
        else:
            noise = np.take_along_axis(self.noise[:, :, None], places, -1)
        symbols = self.streams.T @ pilots.symbols
        shares = noise[..., None, :] / pilots.noise_variance
        return replace(pilots, received=received, symbols=symbols, noise_shares=shares)

    def separate(self, gains: ComplexArray) -> ComplexArray:
        """From (symbol, trial, combination, user, combination, mode) to the antennas' own."""
        by_antenna = np.linalg.inv(self.combiners) @ gains.reshape(*gains.shape[:3], -1)
        return np.asarray(self.streams @ by_antenna.reshape(gains.shape))

    def error_variance(self, errors: RealArray, band: IntArray) -> RealArray:
        """From each combination's (symbol, trial, combination), weighted as a detector will."""
        if self.floor is None:
            return np.asarray((errors * self.rx_powers).sum(axis=-1) / self.rx_powers.sum())
        precision = (1 / self.noise[..., band]).mean(axis=-1)
        weights = self.rx_powers * precision
        return np.asarray(
            self.floor * (errors * precision * weights).sum(axis=-1) / weights.sum(axis=-1)
        )
