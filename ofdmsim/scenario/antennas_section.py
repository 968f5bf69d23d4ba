"""The `antennas` section."""

from typing import Self

from pydantic import Field

from ofdmsim.options import Options


class AntennasSection(Options):
    tx: int = Field(1, ge=1, le=256)
    """Transmit antennas of each user."""
    rx: int = Field(1, ge=1, le=256)
    """Receive antennas."""

    def of_interferer(self) -> Self:
        """The same receiver, and one antenna that sends."""
        return self.model_copy(update={"tx": 1})
