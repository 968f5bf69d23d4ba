"""What the usual tools say of a recording in its file's name."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ofdmsim.recordings.encoding import standard_name

_GQRX = re.compile(r"gqrx_(\d{8}_\d{6})_(\d+)_(\d+)_fc")
_RTL_433 = re.compile(r"_(\d+\.?\d*)M_(\d+\.?\d*)k(?:_|$)")
_URH = re.compile(r"-\d{8}_\d{6}-(.+)")  # Universal Radio Hacker writes 2.4 as 2_4 from there on
# A few digits ahead of a number may be its whole part, as in 30_72Msps, or something else.
_WITH_UNIT = r"((?<!\d)\d{{1,4}}[-_,p])?(?<![\d.])(?<![a-oq-z])(\d+\.?\d*)([kmg]?){}(?![a-z])"
_FACTORS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Universal Radio Hacker counts the bits of I and Q together.
_ENDINGS = {"complex": "cf32", "complex16s": "ci8", "complex16u": "cu8", "complex32s": "ci16"}


@dataclass(frozen=True)
class Named:
    datatype: str | None = None
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    time: float | None = None


def read_name(path: Path) -> Named:
    ending = path.suffix.lower().removeprefix(".")
    datatype = standard_name(_ENDINGS.get(ending, ending))
    if gqrx := _GQRX.search(path.stem):
        return Named(
            "cf32_le", float(gqrx[3]), float(gqrx[2]), seconds_of(gqrx[1], "%Y%m%d_%H%M%S")
        )
    if rtl := _RTL_433.search(path.stem):
        return Named(datatype, 1e3 * float(rtl[2]), 1e6 * float(rtl[1]))
    stem = path.stem
    if (urh := _URH.search(stem)) and "-" in urh[1]:
        stem = re.sub(r"(?<=\d)[_,](?=\d)", ".", urh[1])
    return Named(datatype, _quantity(stem, "sps"), _quantity(stem, "hz"))


def seconds_of(stamp: str, form: str) -> float | None:
    """Since 1970, of a time in UTC."""
    try:
        return datetime.strptime(stamp, form).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def _quantity(stem: str, unit: str) -> float | None:
    """The largest, since a bandwidth may stand beside the frequency. None if any is in doubt."""
    found = re.findall(_WITH_UNIT.format(unit), stem.lower())
    if not found or any(ahead for ahead, _, _ in found):
        return None
    return max(float(number) * _FACTORS[prefix] for _, number, prefix in found)
