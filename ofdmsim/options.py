"""Strictly checked settings: the parent of scenario sections, estimators and detectors."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from ofdmsim.errors import (
    DECIMAL_COMMA,
    SettingError,
    as_number,
    canonical,
    has_decimal_comma,
    suggestion,
    under,
)

Count = Annotated[int, Field(ge=0)]
Decibels = Annotated[float, Field(ge=-200, le=200)]


class Options(BaseModel):
    """Each field is a key in the scenario file, and its docstring is that key's help."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        read = dict(given)
        for key, value in given.items():
            field = cls.model_fields.get(key)
            if field is None and cls.model_config["extra"] == "forbid":
                raise SettingError(f"unknown key; {suggestion(key, cls.model_fields)}", key)
            if field:
                with under(key):
                    read[key] = _as_meant(value, _leaves(field.annotation))
        return read

    @classmethod
    def parse(cls, given: object) -> Self:
        """Validate plain data, raising a `SettingError` for the first thing wrong with it."""
        try:
            return cls.model_validate(given)
        except ValidationError as failure:
            errors = [_translate(details, given) for details in failure.errors()]
            first = errors[0].key
            # Of a union's alternatives, the one that got furthest is the one that was meant.
            related = [error for error in errors if error.key[: len(first)] == first]
            raise max(related, key=lambda error: len(error.key)) from None

    def at_most_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise SettingError(f"give either {given[0]} or {given[1]}, not both", given[1])

    def exactly_one(self, *keys: str) -> None:
        self.at_most_one(*keys)
        if all(getattr(self, key) is None for key in keys):
            raise SettingError(f"needs {' or '.join(keys)}")


def as_list(given: object) -> object:
    """A validator for a list of names, for which one name may stand."""
    return [given] if isinstance(given, str) else given


def require_label(label: str) -> None:
    """Check the name that a scenario gives to a receiver or a user."""
    if not label.strip() or not label.isprintable():
        raise SettingError("a label must be printable text")


def _leaves(annotation: object) -> list[object]:
    """The plain types and literal values that an annotation is made of."""
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [leaf for part in parts for leaf in _leaves(part)] if parts else [annotation]


def _as_meant(value: object, allowed: list[object]) -> object:
    """Read quoted numbers as numbers and `16-QAM` as `16qam`, but never `true` as 1."""
    if isinstance(value, list):
        return [_as_meant(item, allowed) for item in value]
    if isinstance(value, bool) and bool not in allowed and Any not in allowed:
        raise SettingError("true or false makes no sense here")
    if not isinstance(value, str) or str in allowed:
        return value
    value = canonical(value, [leaf for leaf in allowed if isinstance(leaf, str)])
    is_numeric = any(leaf in (int, float) or type(leaf) in (int, float) for leaf in allowed)
    return as_number(value) if is_numeric and value not in allowed else value


def _translate(details: ErrorDetails, given: Any) -> SettingError:
    key: list[str | int] = []
    for part in details["loc"]:  # it also holds the names of union members, which are skipped
        in_list = isinstance(given, list) and isinstance(part, int) and part < len(given)
        if in_list or (isinstance(given, Mapping) and part in given):
            key.append(part)
            given = given[part]
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return type(cause)(cause.message, *key, *cause.key)
    if details["type"] == "missing":
        return SettingError("missing; this key is required", *key, details["loc"][-1])
    if details["type"] in ("model_type", "dict_type"):
        return SettingError(f"expected keys with values, got {_brief(given)}", *key)
    if isinstance(given, str) and given.count(",") > 1 and ":" not in given:
        return SettingError(f"{_brief(given)}: a list needs brackets, as in [0, 5, 10]", *key)
    if has_decimal_comma(given):
        return SettingError(f"{_brief(given)}: {DECIMAL_COMMA}", *key)
    message = details["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return SettingError(f"{message[0].lower()}{message[1:]}, got {_brief(given)}", *key)


def _brief(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
