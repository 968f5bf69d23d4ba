"""The paths from a transmitter to the receiver, and the statistics of them that it is told."""

from dataclasses import dataclass, field
from typing import Self

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Fading, Process
from ofdmsim.channel.links import Correlation
from ofdmsim.channel.profiles import Profile

MAX_DOPPLER = 4.0  # as fdT


@dataclass(frozen=True)
class Statistics:
    """Averages over all trials. Nothing here may show what one trial draws."""

    profile: Profile
    fading: Fading
    true_paths: bool = True  # whether the profile's paths are those that the signal takes
    correlation: Correlation = field(default_factory=Correlation)
    # E[h h^H] across the antennas at each end, with a mean diagonal of 1; None if independent.
    rx_covariance: ComplexArray | RealArray | None = None
    tx_covariance: ComplexArray | RealArray | None = None  # of one user's antennas

    @classmethod
    def of_means(
        cls,
        profile: Profile,
        fading: Fading,
        rx_covariance: ComplexArray,
        tx_covariance: ComplexArray,
        true_paths: bool = True,
    ) -> Self:
        rx, tx = (matrix if len(matrix) > 1 else None for matrix in (rx_covariance, tx_covariance))
        return cls(profile, fading, true_paths, Correlation(), rx, tx)

    @property
    def is_correlated(self) -> bool:
        return bool(self.correlation) or not (self.rx_covariance is self.tx_covariance is None)


@dataclass(frozen=True)
class Multipath:
    profile: Profile
    fading: Process
    statistics: Statistics
    delays_vary: bool = False  # whether each trial or symbol has delays of its own
    timing_offset: float | None = None  # the samples by which the FFT window is late, if any
    gain: float = 1.0  # a link's mean power, which its transmitter's power is to be scaled by
    peak: float = 1.0  # the highest large-scale level of any trial, over that mean

    @property
    def lateness(self) -> float:
        return self.timing_offset or 0.0
