"""The `antennas` section."""

from typing import Any, Self

from pydantic import Field, model_validator

from ofdmsim.channel.planar_array import ElementPattern, PlanarArray
from ofdmsim.errors import SettingError, under
from ofdmsim.options import Options

_MOST = 256


class ArraySection(Options):
    rows: int = Field(1, ge=1, le=_MOST)
    """Element positions above each other."""
    columns: int = Field(1, ge=1, le=_MOST)
    """Element positions side by side."""
    polarisations: int = Field(1, ge=1, le=2)
    """Antennas at each position: a vertical one, or two slanted by -45 and 45 degrees."""
    spacing: float = Field(0.5, gt=0, le=1000)
    """Between rows and between columns, in wavelengths."""
    pattern: ElementPattern = "isotropic"
    """Of each antenna; `tr38901` is the 65-degree element of that report."""

    def build(self) -> PlanarArray:
        return PlanarArray(**self.model_dump())


class AntennasSection(Options):
    tx: int = Field(1, ge=1, le=_MOST)
    """Transmit antennas of each user."""
    rx: int = Field(1, ge=1, le=_MOST)
    """Receive antennas."""
    tx_array: ArraySection | None = None
    """Under CDL, each user's antenna array; it sets `tx`. One row of them if absent."""
    rx_array: ArraySection | None = None
    """Under CDL, the array of receive antennas; it sets `rx`. One row of them if absent."""

    @model_validator(mode="before")
    @classmethod
    def _counted(cls, given: Any) -> Any:
        for end in ("tx", "rx") if isinstance(given, dict) else ():
            if given.get(key := f"{end}_array") is None:
                continue
            with under(key):
                count = ArraySection.parse(given[key]).build().antennas
                if count > _MOST:
                    raise SettingError(f"has {count} antennas, and the limit is {_MOST}")
            if str(given.get(end, count)) != str(count):
                raise SettingError(
                    f"{given[end]} contradicts {key}, which has {count} antennas; remove it", end
                )
            given = given | {end: count}
        return given

    def arrays(self, user_tx: int) -> tuple[PlanarArray, PlanarArray]:
        """The receiver's array, and that of a user with `user_tx` antennas."""
        rx, tx = self.rx_array, self.tx_array
        return (
            rx.build() if rx else PlanarArray(columns=self.rx),
            tx.build() if tx else PlanarArray(columns=user_tx),
        )

    def of_interferer(self) -> Self:
        """The same receiver, and one antenna that sends."""
        return self.model_copy(update={"tx": 1, "tx_array": None})
