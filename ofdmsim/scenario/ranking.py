"""The order of a point's trials from bad channels to good ones, which screening rests on."""

from collections.abc import Sequence

import numpy as np

from ofdmsim.numerics.arrays import IntArray, RealArray
from ofdmsim.numerics.streams import Streams
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import independent_units

_PROBES = 32  # trials
_ROUNDING_DB = 0.01


def rank_sinr_db(point: Point, trials: Sequence[int] | IntArray, metric: str = "bler") -> RealArray:
    """Each trial's effective SINR; for `residual_bler`, over all its transmissions.

    Of several users, that one counts which has the least to spare over what its code rate needs.
    """
    streams = Streams(point.seed, np.asarray(trials).tolist())
    transmissions = point.most_transmissions if metric == "residual_bler" else 1
    each = point.effective_sinr.in_db(streams, transmissions)
    needed = point.effective_sinr.needed_db
    return np.asarray((each - (needed - needed[0])).min(axis=1))


def fades(point: Point) -> bool:
    """Whether the trials' channels differ in quality. If not, there is nothing to rank."""
    return bool(np.ptp(rank_sinr_db(point, range(_PROBES))) > _ROUNDING_DB)


def why_not_screened(point: Point, trials: int) -> str | None:
    """What keeps so many trials from being screened, if anything does."""
    if (units := independent_units(point.scene)) is not None and units < trials:
        return (
            f"needs independent channels, and the channel file gives only {units} for {trials} "
            f"trials; lower trials.max to {units}, or save more realisations"
        )
    return None
