"""Sweep values, and dotted keys into nested data."""

from decimal import Decimal
from typing import Any

from pydantic import Field

from ofdmsim.errors import Key, SettingError
from ofdmsim.options import Options
from ofdmsim.spelling import as_number

MAX_POINTS = 10_000
_SPREADING = ("ofdm", "spreading")


class Range(Options):
    start: float
    stop: float
    """Included."""
    step: float = Field(1.0)

    def values(self) -> list[int | float]:
        # Decimal arithmetic makes 0:0.1:0.3 end in exactly the 0.3 that a list would hold.
        start, stop, step = (Decimal(repr(x)) for x in (self.start, self.stop, self.step))
        if step == 0 or (stop - start) * step < 0:
            raise SettingError(
                f"steps of {self.step:g} never get from {self.start:g} to {self.stop:g}; "
                "a range reads start:step:stop"
            )
        count = int((stop - start) / step) + 1
        if count > MAX_POINTS:
            raise SettingError(f"this range has more than {MAX_POINTS} values; widen the step")
        number = int if self.start.is_integer() and self.step.is_integer() else float
        return [number(start + index * step) for index in range(count)]


def as_range(given: Any) -> Range | None:
    """MATLAB's `start:stop` or `start:step:stop`, if that is what was given."""
    parts = [as_number(part) for part in given.split(":")] if type(given) is str else []
    if len(parts) not in (2, 3) or not all(type(part) in (int, float) for part in parts):
        return None
    step = parts[1] if len(parts) == 3 else 1
    return Range.parse({"start": parts[0], "step": step, "stop": parts[-1]})


def sweep_values(given: Any) -> list[Any]:
    """The values of one sweep key. A list may hold ranges, as in MATLAB's `[0:5:30]`."""
    if isinstance(given, dict):
        return list(Range.parse(given).values())
    values: list[Any] = []
    for item in given if isinstance(given, list) else [given]:
        span = as_range(item)
        values += span.values() if span else [item]
        if len(values) > MAX_POINTS:
            raise SettingError(f"has more than {MAX_POINTS} values")
    if not values or given is None:
        raise SettingError("has no values; give a list or a range")
    return values


def split_key(data: Any, dotted: str) -> Key:
    """Split at dots, except inside a label that exists, such as the receiver `v1.2`."""
    key: list[str] = []
    parts = dotted.split(".")
    while parts:
        names = (".".join(parts[:count]) for count in range(len(parts), 0, -1))
        known = (name for name in names if isinstance(data, dict) and name in data)
        name = ".".join(parts) if key == ["sweep"] else next(known, parts[0])
        key.append(name)
        parts = parts[name.count(".") + 1 :]
        data = data.get(name) if isinstance(data, dict) else None
    return tuple(key)


def with_swept(data: Any, key: Key, value: Any) -> Any:
    """Like `with_value`, but a swept section keeps the keys that were given outside the sweep."""
    given = data
    for name in key:
        given = given.get(name) if isinstance(given, dict) else None
    return with_value(
        data, key, _as_section(given, key) | value if isinstance(value, dict) else value
    )


def with_value(data: Any, key: Key, value: Any, section: Key = ()) -> Any:
    """A copy of nested mappings with one key set, or removed by None.

    `section` is the key of `data` itself, if that is only a part of a scenario.
    """
    name, *rest = key
    copy = _as_section(data, section)
    if value is None and name not in copy:
        return data
    if rest:
        copy[name] = with_value(copy.get(name), tuple(rest), value, (*section, name))
    elif value is None:
        del copy[name]
    else:
        copy[name] = value
    return copy


def _as_section(data: Any, key: Key) -> dict[Any, Any]:
    """A new mapping of the keys in `data`. `spreading: afdm` is short for `{kind: afdm}`."""
    if key == _SPREADING and isinstance(data, str):
        return {"kind": data}
    return dict(data) if isinstance(data, dict) else {}
