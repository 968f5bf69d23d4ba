"""SigMF's metadata. Only what decoding uses is checked: real tools bend the rest."""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

from ofdmsim.errors import InputError

MOST_BYTES, MOST_VALUES = 10**9, 5_000_000


@dataclass(frozen=True)
class Keys:
    """Of one JSON object, without their prefix `core:`. A null counts as absent."""

    path: Path
    place: str
    values: dict[str, Any]

    @classmethod
    def of(cls, path: Path, place: str, given: object) -> "Keys":
        if not isinstance(given, dict):
            raise InputError(f"{path}: malformed metadata: {place}: expected an object")
        return cls(path, place, given)

    def text(self, key: str) -> str | None:
        value = self.values.get(f"core:{key}")
        if not isinstance(value, str | None):
            raise self.fault(key, "text")
        return value

    def number(self, key: str) -> float | None:
        try:
            value = self.values.get(f"core:{key}")
            return None if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            raise self.fault(key, "a number") from None

    def whole(self, key: str, absent: int, least: int = 0) -> int:
        if (value := self.number(key)) is None:
            return absent
        if not (least <= value < 2**63 and value == int(value)):
            raise self.fault(key, f"a whole number from {least}")
        exact = self.values[f"core:{key}"]
        return exact if isinstance(exact, int) else int(value)

    def hint(self, key: str) -> float | None:
        """A number that decoding can do without."""
        try:
            value = self.number(key)
        except InputError:
            return None
        return value if value is not None and math.isfinite(value) else None

    def seconds(self) -> float | None:
        """Since 1970. Only the pcap uses it, so one that cannot be read is no reason to stop."""
        try:
            moment = datetime.fromisoformat(str(self.values.get("core:datetime")))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            return None

    def fault(self, key: str, wanted: str) -> InputError:
        given = repr(self.values.get(f"core:{key}"))[:40]
        where = f"{self.path}: malformed metadata: {self.place}.core:{key}"
        return InputError(f"{where}: expected {wanted}, not {given}")


def load_metadata(file: IO[bytes], path: Path, size: int) -> Keys:
    """JSON can be read only whole, so its size is checked first."""
    remedy = "remove its annotations, or name the .sigmf-data file with --datatype"
    if size > MOST_BYTES:
        raise InputError(f"{path}: its metadata exceed {MOST_BYTES / 1e9:g} GB; {remedy}")
    values = 0
    for piece in iter(partial(file.read, 2**20), b""):
        if (values := values + piece.count(b",") + piece.count(b"[")) > MOST_VALUES:
            raise InputError(f"{path}: its metadata have over {MOST_VALUES:,} values; {remedy}")
    file.seek(0)
    raw = file.read()
    try:  # Windows tools write descriptions in their own code page
        text = raw.decode(json.detect_encoding(raw), "replace")
        del raw
        return Keys.of(path, "its top level", json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        message = f"{path}:{error.lineno}: malformed metadata, not valid JSON: {error.msg}"
    except (ValueError, RecursionError):
        message = f"{path}: malformed metadata, not JSON text in UTF-8"
    raise InputError(message)
