"""A planar array of antennas, as in TR 38.901, section 7.3. It stands upright and faces azimuth 0.

Antennas are numbered down each column, then column by column, then by polarisation.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray

ElementPattern = Literal["isotropic", "tr38901"]
# Table 7.3-1.
_BEAMWIDTH_DEG, _PEAK_DB, _FLOOR_DB = 65, 8, 30


@dataclass(frozen=True)
class PlanarArray:
    rows: int = 1
    columns: int = 1
    polarisations: int = 1
    spacing: float = 0.5  # in wavelengths
    pattern: ElementPattern = "isotropic"

    @property
    def antennas(self) -> int:
        return self.rows * self.columns * self.polarisations

    @property
    def fields(self) -> RealArray:
        """(polarisation, vertical or horizontal field): one is upright, and two are slanted."""
        slants = np.radians([0] if self.polarisations == 1 else [-45, 45])
        return np.stack([np.cos(slants), np.sin(slants)], axis=-1)

    def gain(self, azimuth_deg: RealArray, zenith_deg: RealArray) -> RealArray:
        """Of one element, in power."""
        off_axis = ((azimuth_deg + 180) % 360 - 180) ** 2 + (zenith_deg - 90) ** 2
        if self.pattern == "isotropic":
            return np.ones_like(off_axis)
        loss_db = np.minimum(12 * off_axis / _BEAMWIDTH_DEG**2, _FLOOR_DB)
        return np.asarray(10 ** ((_PEAK_DB - loss_db) / 10))

    def steering(self, azimuth_deg: RealArray, zenith_deg: RealArray) -> ComplexArray:
        """The response of each place in the array to rays (...): (..., place)."""
        azimuth, zenith = np.radians(np.broadcast_arrays(azimuth_deg, zenith_deg))[..., None]
        across = self._phases(np.sin(zenith) * np.sin(azimuth), self.columns)
        down = self._phases(-np.cos(zenith), self.rows)
        down *= np.sqrt(self.gain(azimuth_deg, zenith_deg))[..., None]
        return (across[..., None] * down[..., None, :]).reshape(*azimuth.shape[:-1], -1)

    def _phases(self, cosines: RealArray, count: int) -> ComplexArray:
        places = self.spacing * (np.arange(count) - (count - 1) / 2)
        return np.asarray(np.exp(2j * np.pi * cosines * places))
