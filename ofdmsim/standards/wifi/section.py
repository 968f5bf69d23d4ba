"""The `wifi` section of a scenario."""

from typing import Literal

from pydantic import Field

from ofdmsim.options import Options
from ofdmsim.standards.interface import Format
from ofdmsim.standards.wifi.chain import FCS_BYTES
from ofdmsim.standards.wifi.grid import packet_format
from ofdmsim.standards.wifi.signal_field import MAX_BYTES, Signal


class WifiSection(Options):
    bandwidth_mhz: Literal[5, 10, 20] = 20
    """20 is 802.11a/g, 10 is 802.11p, and 5 is quarter-clocked. It is also the sample rate."""
    mcs: int = Field(2, ge=0, le=7)
    """0 to 7 are 6, 9, 12, 18, 24, 36, 48 and 54 Mbit/s at 20 MHz."""
    bytes: int = Field(300, gt=FCS_BYTES, le=MAX_BYTES)
    """The length of the PSDU, with its FCS of 4."""

    @property
    def sample_rate_hz(self) -> float:
        return 1e6 * self.bandwidth_mhz

    def build(self, subcarriers: int | None) -> Format:
        """The standard has one transform size, so the scenario has no say in it."""
        signal = Signal(self.mcs, self.bytes)
        return packet_format(signal, self.bytes - FCS_BYTES, self.sample_rate_hz)
