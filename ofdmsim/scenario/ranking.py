"""The order of a point's trials from bad channels to good ones, which screening rests on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.link.information import bit_errors, loss_curve
from ofdmsim.numerics.arrays import IntArray, RealArray
from ofdmsim.numerics.streams import Streams
from ofdmsim.scenario.formats import build_formats, settings_by_user
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import build_scene, independent_units

_PROBES = 32  # trials
_ROUNDING_DB = 0.01
_TUNING_TRIALS, _TUNING_SNRS_DB = 256, (-30, 10, 45)  # the lowest, the first and the highest
_TUNING_BER = 1e-3


def rank_sinr_db(point: Point, trials: Sequence[int] | IntArray, metric: str = "bler") -> RealArray:
    """Each trial's effective SINR; for `residual_bler`, over all its transmissions.

    Of several users, that one counts which has the least to spare over what its code rate needs.
    """
    streams = Streams(point.seed, np.asarray(trials).tolist())
    transmissions = point.most_transmissions if metric == "residual_bler" else 1
    each = point.effective_sinr.in_db(streams, transmissions)
    needed = point.effective_sinr.needed_db
    return np.asarray((each - (needed - needed[0])).min(axis=1))


def ranking_of(point: Point, metric: str, folder: Path) -> Callable[[range], RealArray]:
    """One order of the trials for all SNRs and receivers, whichever of them `point` has.

    It is taken at the SNR at which the worst of a few hundred channels is about to fail.
    """

    def at(snr_db: float) -> Point:
        settings = point.settings.model_copy(update={"snr_db": snr_db, "ebn0_db": None})
        users = settings_by_user(settings)
        scene = build_scene(settings, users, build_formats(users, None, folder), folder)
        return replace(point, settings=settings, users=users, scene=scene)

    lowest, snr_db, highest = _TUNING_SNRS_DB
    if not fades(tuned := at(snr_db)):
        return lambda trials: np.zeros(len(trials))
    needed_db = tuned.effective_sinr.needed_db[0]
    if not point.model.chain:
        curve = loss_curve(point.model.waveform.constellation, bit_errors)
        needed_db = curve.sinr_db(-np.log(2 * _TUNING_BER))
    elif metric == "residual_bler":
        needed_db -= 10 * np.log10(point.most_transmissions[0])
    for _ in range(2):
        lacking_db = needed_db - rank_sinr_db(tuned, range(_TUNING_TRIALS), metric).min()
        tuned = at(snr_db := int(np.clip(np.ceil(snr_db + lacking_db), lowest, highest)))
    return lambda trials: rank_sinr_db(tuned, trials, metric)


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
