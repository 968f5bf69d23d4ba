"""The samples and metadata in a file of one capture, before its name and the flags are applied."""

from collections.abc import Callable
from dataclasses import dataclass

from ofdmsim.arrays import Array
from ofdmsim.recordings.dataset import Dataset
from ofdmsim.recordings.encoding import Encoding


@dataclass(frozen=True)
class Stream:
    count: int
    channels: int
    read: Callable[[int, int], Array]  # as a `Capture`'s
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    time: float | None = None
    eight_bits: bool = False

    @classmethod
    def of_bytes(cls, dataset: Dataset, encoding: Encoding) -> "Stream":
        count, read = encoding.count(dataset.size, dataset.name), encoding.reader(dataset, 0)
        return cls(count, encoding.channels, read, eight_bits=encoding.component.itemsize == 1)
