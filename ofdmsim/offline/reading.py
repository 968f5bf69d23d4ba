"""One way to read a recording, and the frames that it then holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ofdmsim.offline.setup import Setup
from ofdmsim.recordings.baseband import Baseband, basebands
from ofdmsim.recordings.recording import Recording
from ofdmsim.standards.air import Found, Skipped

BLOCK = 2**18  # samples that are searched at once


@dataclass
class Reading:
    setup: Setup
    recording: Recording
    change: str = ""  # how it differs from the user's settings, for the warning
    basebands: list[Baseband] = field(init=False)

    def __post_init__(self) -> None:
        """Raises `InputError` if the recording's band is too narrow."""
        air, carrier_hz = self.setup.air, self.setup.point.settings.ofdm.carrier_hz
        self.basebands = basebands(self.recording, air.sample_rate_hz, air.edge_hz, carrier_hz)

    def search(
        self, most: int | None = None, reached: Callable[[int], object] = lambda sample: None
    ) -> Iterator[tuple[Found | Skipped, Baseband]]:
        """Search at `most` so many samples of each baseband. `reached` is told the progress."""
        for baseband in self.basebands:
            search = self.setup.air.search(baseband)
            for start in range(0, min(baseband.count, most or baseband.count), BLOCK):
                stop = min(start + BLOCK, baseband.count)
                for found in search.find(range(start, stop)):
                    reached(baseband.recorded(found.start))
                    yield found, baseband
                reached(baseband.recorded(stop))
