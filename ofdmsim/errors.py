"""Errors that the user can mend. The command line prints them in one line and exits with 2."""

import difflib
import errno
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
