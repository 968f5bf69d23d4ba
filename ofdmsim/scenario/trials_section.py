"""The `trials` section: a fixed number, or a rule for when to stop."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, field_validator, model_validator

from ofdmsim.errors import SettingError, suggestion
from ofdmsim.metrics.names import METRICS
from ofdmsim.options import Options, as_list

MAX_TRIALS = 10_000_000
_STRIDE = 16


class TrialsSection(Options):
    min: int = Field(16, ge=2, le=MAX_TRIALS)
    """No decision is taken on fewer."""
    max: int = Field(ge=2, le=MAX_TRIALS)
    """The most to run."""
    precision: float = Field(0.1, gt=0, le=1)
    """Stop once half the 95% interval is at most this share of the value."""
    metric: str = "ber"
    """Whose interval decides; `bler` if absent on a coded link."""
    best_of: list[str] | None = Field(None, min_length=1)
    """Sweep keys whose values race: each receiver spends its trials on its best ones."""
    max_bler: float | None = Field(None, gt=0, le=1)
    """With `best_of`: only settings whose BLER is at most this may be chosen."""

    _listed = field_validator("best_of", mode="before")(as_list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max < self.min:
            raise SettingError(f"{self.max} is less than trials.min ({self.min})", "max")
        if self.metric not in METRICS:
            remedy = suggestion(self.metric, METRICS)
            raise SettingError(f"unknown metric '{self.metric}'; {remedy}", "metric")
        if self.max_bler and not self.best_of:
            raise SettingError(
                "limits the choice of `best_of`; add that, or remove this", "max_bler"
            )
        return self

    def for_coded_link(self) -> Self:
        """The same rule, on `bler` unless it names a metric."""
        named = "metric" in self.model_fields_set
        return self if named else self.model_copy(update={"metric": "bler"})

    def boundaries(self) -> Iterator[int]:
        return boundaries(self.min, self.max)


def boundaries(least: int, most: int) -> Iterator[int]:
    """The trial counts at which a rule is applied; each is about a quarter above the last."""
    count = least
    while count < most:
        yield count
        count = (count + count // 4) // _STRIDE * _STRIDE + _STRIDE
    yield most


def most_trials(trials: int | TrialsSection) -> int:
    return trials if isinstance(trials, int) else trials.max


def raced_keys(trials: int | TrialsSection) -> list[str]:
    """The sweep keys of `trials.best_of`, if there are any."""
    return [] if isinstance(trials, int) else trials.best_of or []
