"""How samples are stored, and the names that tools give to that."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError, InputWarning, suggestion
from ofdmsim.recordings.dataset import Dataset

_WIDE = ("f64", "f32", "i32", "i16", "u32", "u16")
DATATYPES = (*(f"c{kind}_{order}" for order in ("le", "be") for kind in _WIDE), "ci8", "cu8")
# Of SoapySDR, UHD, numpy and GNU Radio. All of them mean little-endian.
_OTHER_NAMES = {
    **{f"c{kind}": f"c{kind}_le" for kind in _WIDE},
    **{f"c{kind}_{order}": f"c{kind}" for kind in ("i8", "u8") for order in ("le", "be")},
    **dict.fromkeys(("cs8", "sc8", "c8"), "ci8"),
    **dict.fromkeys(("cs16", "sc16", "c16", "sc16q11"), "ci16_le"),
    **dict.fromkeys(("cs32", "sc32"), "ci32_le"),
    **dict.fromkeys(("fc32", "complex64", "cfile"), "cf32_le"),
    **dict.fromkeys(("fc64", "complex128"), "cf64_le"),
}


def standard_name(datatype: str) -> str | None:
    """SigMF's, if it is one of the complex types."""
    name = _OTHER_NAMES.get(datatype.lower(), datatype.lower())
    return name if name in DATATYPES else None


@dataclass(frozen=True)
class Encoding:
    """I comes before Q, and the channels of one instant lie together."""

    component: np.dtype[Any]
    channels: int

    @classmethod
    def named(cls, datatype: str, channels: int, name: str) -> "Encoding":
        if re.match(r"r[fiu]\d", datatype):
            if channels % 2 or not standard_name(f"c{datatype[1:]}"):
                raise InputError(
                    f"{name}: datatype {datatype} is real-valued; decoding needs complex samples "
                    "(I and Q), such as cf32_le or ci16_le"
                )
            note(f"{name}: its {channels} real channels are read as I and Q in turn")
            datatype, channels = f"c{datatype[1:]}", channels // 2
        if (known := standard_name(datatype)) is None:
            remedy = suggestion(datatype, DATATYPES)
            raise InputError(f"{name}: unknown datatype '{datatype}'; {remedy}")
        kind, _, order = known[1:].partition("_")
        component = f"{'>' if order == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}"
        return cls(np.dtype(component), channels)

    @property
    def sample_bytes(self) -> int:
        return 2 * self.channels * self.component.itemsize

    def count(self, size: int, name: str) -> int:
        """The whole samples in so many bytes."""
        count, left = divmod(max(size, 0), self.sample_bytes)
        if left:
            note(
                f"{name}: its last {left} byte(s) are no whole sample of {self.sample_bytes}, and "
                "are left out; it is truncated, or the datatype or the number of channels is wrong"
            )
        return count

    def reader(self, dataset: Dataset, offset: int) -> Callable[[int, int], Array]:
        def read(first: int, count: int) -> Array:
            data = dataset.read(offset + first * self.sample_bytes, count * self.sample_bytes)
            parts = np.frombuffer(data, self.component)
            samples = signed(parts).astype(np.float32, copy=False).ravel().view(np.complex64)
            return samples.reshape(count, self.channels).T

        return read


def signed(parts: Array) -> Array:
    """An unsigned converter has its zero in the middle of its range."""
    return parts - 2.0 ** (8 * parts.dtype.itemsize - 1) if parts.dtype.kind == "u" else parts


def note(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
