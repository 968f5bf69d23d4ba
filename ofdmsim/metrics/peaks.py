"""PAPR and output back-off. These figures are the same for every receiver."""

import numpy as np

from ofdmsim.arrays import RealArray, chunks, power
from ofdmsim.metrics.errors import Errors
from ofdmsim.metrics.names import BACKOFF, PAPR, PAPR_CCDF
from ofdmsim.metrics.scores import Scores
from ofdmsim.radio.amplifier import OVERSAMPLING, Amplifier
from ofdmsim.records import Observation, Trace, Truth
from ofdmsim.waveform.ofdm import oversample

_LEVELS_DB = np.arange(161) / 10


def transmit_figures(observation: Observation, truth: Truth, amplifier: Amplifier | None) -> Errors:
    shape, figures = (*observation.data.shape[:2], observation.model.waveform.users), {}
    if observation.wants(PAPR) and (papr_db := _papr_db(observation, truth)) is not None:
        by_user = papr_db.reshape(*shape, -1)
        counts = np.isfinite(by_user).sum(axis=-1)
        figures[PAPR] = np.nansum(by_user, axis=-1) / np.where(counts, counts, np.nan)
    if amplifier and observation.wants(BACKOFF):
        figures[BACKOFF] = np.full(shape, amplifier.output_backoff_db)
    return figures


def peak_distribution(observation: Observation, truth: Truth) -> Scores:
    """The PAPR's CCDF: the share of the antennas' symbols above each level."""
    if (papr_db := _papr_db(observation, truth)) is None:
        return {}
    counts = (papr_db[..., None] > _LEVELS_DB).sum(axis=(1, 2))
    shares = counts / np.isfinite(papr_db).sum(axis=(1, 2))[:, None]
    return {PAPR_CCDF: Trace(shares, {"papr_level_db": _LEVELS_DB})}


def _papr_db(observation: Observation, truth: Truth) -> RealArray | None:
    """Each symbol's peak over the waveform's mean power (trial, symbol, tx); NaN without data."""
    if truth.labels is None or not observation.data.any():
        return None
    elements = observation.told(truth.labels).symbols
    peaks = np.empty(elements.shape[:3])
    for part in chunks(elements.shape[1], OVERSAMPLING * elements[:, 0].nbytes):
        peaks[:, part] = power(oversample(elements[:, part], OVERSAMPLING)).max(axis=-1)
    peaks[~observation.data.any(axis=-1)] = np.nan
    papr = OVERSAMPLING * peaks / observation.model.waveform.sample_power
    return np.asarray(10 * np.log10(np.maximum(papr, 1)))
