"""The `find` section: the value of a metric for which each curve's SNR is sought."""

from typing import Self

from pydantic import Field, model_validator

from ofdmsim.options import Options

TARGETS = ("bler", "ber", "residual_bler", "throughput")
SNR_KEYS = ("snr_db", "ebn0_db")


class FindSection(Options):
    bler: float | None = Field(None, gt=0, lt=1)
    """Find the SNR at which each curve has this block error rate."""
    ber: float | None = Field(None, gt=0, lt=0.5)
    """Or this bit error rate."""
    residual_bler: float | None = Field(None, gt=0, lt=1)
    """Or this block error rate after the last transmission."""
    throughput: float | None = Field(None, gt=0, lt=1)
    """Or this share of the maximum throughput."""
    within_db: float = Field(0.2, gt=0, le=10)
    """A curve is done when its 95% interval reaches no further than this on either side."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one(*TARGETS)
        return self

    @property
    def metric(self) -> str:
        return next(name for name in TARGETS if getattr(self, name) is not None)

    @property
    def level(self) -> float:
        return float(getattr(self, self.metric))
