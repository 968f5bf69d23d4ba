"""The `plots` section: each entry is one panel of the scenario's figure."""

from typing import Any, Literal

from pydantic import Field, field_validator

from ofdmsim.options import Options, as_list


class PlotSection(Options):
    y: list[str] = Field(min_length=1)
    """A metric or trace, or several; or `required_snr_db`, the answer of `find`."""
    x: str | None = None
    """A sweep key or a trace's axis; the SNR, else the longest axis, if absent."""
    receivers: list[str] | None = None
    """Which to draw; all that have the metric if absent."""
    where: dict[str, Any] = Field(default_factory=dict)
    """Fix other axes at a value or a list of values. Each remaining value gets a curve."""
    average: list[str] = Field(default_factory=list)
    """Axes of a trace, such as `user`, to average over: all of their values that `where` leaves."""
    best_of: list[str] = Field(default_factory=list)
    """Sweep keys: draw each receiver at its best values of them, and name those."""
    max_bler: float | None = Field(None, gt=0, le=1)
    """With `best_of`: choose only settings whose BLER is at most this; else `trials.max_bler`."""
    trial: int | None = Field(None, ge=0)
    """Draw this one trial, not the mean of all."""
    scale: Literal["log", "linear"] | None = None
    """Of the y axis; errors are logarithmic if absent."""
    x_scale: Literal["log", "linear"] = "linear"
    """Of the x axis."""
    x_label: str | None = None
    """In place of the x axis's own name."""
    level: float | None = None
    """Draw a thin horizontal line at this value."""
    title: str | None = None
    """Above the panel."""

    _listed = field_validator("y", "receivers", "average", "best_of", mode="before")(as_list)
