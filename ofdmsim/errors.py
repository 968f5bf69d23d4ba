"""What users are told: errors that they can mend, and how their spelling is understood.

The command line prints an `InputError` in one line, and exits with 2.
"""

import difflib
import errno
import re
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

Key = tuple[str | int, ...]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """A scenario, file, option or plug-in cannot be used; the message names the cause."""


class ReceiverError(InputError):
    """A receiver failed during a run. The command line exits with 1, or with 2 for a `misuse`."""

    def __init__(self, message: str, misuse: bool = False, results: Any = None) -> None:
        super().__init__(message)
        self.misuse = misuse  # only plug-ins failed, by not keeping to their interface
        self.results = results  # the `Results` of all that did not fail


class InputWarning(UserWarning):
    """Input was accepted, but it may not mean what its author thinks."""


class SettingError(InputError):
    """A setting cannot be used. The scenario loader adds the file and line of `key`."""

    def __init__(self, message: str, *key: str | int) -> None:
        super().__init__(message, *key)
        self.message = message
        self.key: Key = key

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.message}" if self.key else self.message


class InapplicableError(SettingError):
    """A key has no meaning beside another. A sweep leaves it out there, if it applies elsewhere."""


@contextmanager
def under(*section: str | int) -> Iterator[None]:
    """Report setting errors raised inside as belonging to `section`."""
    try:
        yield
    except SettingError as error:
        raise type(error)(error.message, *section, *error.key) from None


@contextmanager
def writing_to(path: Path | None) -> Iterator[None]:
    """Name the file that a full disk stopped. None stands for the temporary folder."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        place = path or f"the temporary folder {tempfile.gettempdir()} (TMPDIR)"
        named = OSError(said := f"{place}: cannot be written: {error.strerror}")
        named.strerror = said
        raise named from error


def dotted(key: Key) -> str:
    """A key as users write it: `plots[0].y`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among the choices."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1)
    if close:
        return f"did you mean '{by_lowercase[close[0]]}'?"
    return f"choose from {', '.join(by_lowercase.values())}" if by_lowercase else "remove it"


# ---- Numbers and names as people type and paste them.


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


# ---- The one message that explains the wait while kernels are compiled.


class Token(Protocol):
    def acquire(self, blocking: bool, /) -> bool: ...


_token: Token = threading.Semaphore(1)


def share_token(token: Token) -> None:
    """Of all the processes that share a token, only the first to compile says so."""
    global _token
    _token = token


def announce_compilation() -> None:
    if _token.acquire(False):
        message = "Compiling the kernels that this scenario needs, once: up to a minute."
        print(f"\n{message}", file=sys.stderr, flush=True)
