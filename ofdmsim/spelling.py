"""Numbers and names as people type and paste them."""

import re
from collections.abc import Iterable

_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"))
_SYNONYMS = {
    "4qam": "qpsk",
    "qam4": "qpsk",
    **{f"qam{m}": f"{m}qam" for m in (16, 64, 256)},
    "uplink": "up",
    "downlink": "down",
    "dftsofdm": "dft",
    "scfdma": "dft",
}

DECIMAL_COMMA = "this looks like a decimal comma; write a point, as in 0.5"


def as_number(text: str) -> int | float | str:
    """The number that `text` spells, with any kind of minus sign; otherwise the text."""
    plain = text.strip().translate(_DASHES)
    if _INTEGER.fullmatch(plain):
        return int(plain)
    return float(plain) if _REAL.fullmatch(plain) else text


def has_decimal_comma(value: object) -> bool:
    return isinstance(value, str) and bool(re.search(r"[0-9],[0-9]", value))


def canonical(text: str, choices: Iterable[str]) -> str:
    """The choice that `text` names, whatever its case and separators; otherwise the text."""
    wanted = _letters(text)
    wanted = _SYNONYMS.get(wanted, wanted)
    return next((choice for choice in choices if _letters(choice) == wanted), text)


def same_value(a: object, b: object) -> bool:
    """Whether two scalars are spellings of one value: `"10"` and 10.0, or `4-QAM` and `qpsk`."""
    left, right = as_number(str(a)), as_number(str(b))
    if isinstance(left, str) and isinstance(right, str):
        return canonical(right, [left]) == left
    return left == right


def _letters(text: str) -> str:
    return re.sub(r"[-_\s]", "", text.translate(_DASHES)).lower()
