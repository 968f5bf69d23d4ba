"""How a receiver uses its methods, from which each can tell which options have no effect."""

from collections.abc import Iterator
from dataclasses import dataclass

from ofdmsim.channel.model import Model

# Keys of a receiver's section that have no effect, with the reason.
Idle = Iterator[tuple[tuple[str, ...], str]]

# The keys that change each of a receiver's beliefs.
NOISE = ("assume.noise_offset_db",)
DOPPLER = ("assume.fdT", "assume.fdT_std")
TAP_POWERS = ("assume.profile", "assume.delay_spread_ns", "assume.delays", "assume.paths")
PROFILE = (*TAP_POWERS, "assume.delay_std_samples", "assume.timing")

NO_CFO = "the estimator sees no frequency offset"
NO_DECISIONS = "the estimator makes no decisions, having no detector or no unknown data"
NO_VARIATION = "the channel is taken as constant over a symbol, so only the first term has power"


@dataclass(frozen=True)
class Usage:
    model: Model  # the prior, as the estimator gets it
    fixed_delays: bool  # whether every trial gets this model's delays
    decides: bool  # whether the estimator is given a detector and data to detect
    detector_uses_noise: bool
    decoder_rounds: int
    traces: frozenset[str]
    warmup_symbols: int

    @property
    def has_cfo(self) -> bool:
        return self.model.oscillator.sharing != "none"


@dataclass(frozen=True)
class DetectorUsage:
    model: Model
    fed_back: bool  # whether the estimator calls it without priors, and learns from its output
    ici: bool  # whether the estimated channel can have any
