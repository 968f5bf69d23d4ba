"""What trials of earlier releases lack, worked out from their settings when they are read."""

import json
from functools import lru_cache
from typing import Any

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.errors import SettingError
from ofdmsim.metrics.blocks import efficiency_scores
from ofdmsim.scenario.formats import build_format
from ofdmsim.scenario.schema import STANDARDS, Settings
from ofdmsim.storage.trial_table import TrialTable

_FORMAT_SECTIONS = ("ofdm", "antennas", "frame", "users", "code", *STANDARDS)
_DEFAULT_SIZE = 128


def migrated(rows: TrialTable, settings: dict[str, Any]) -> TrialTable:
    """Release 0.2 stored no spectral efficiency, which follows from the throughput."""
    if "throughput" not in rows.scores or "spectral_efficiency" in rows.scores:
        return rows
    if "frames" in settings and "code" in settings:  # the frames file chose the block size
        return rows
    sections = {key: settings[key] for key in _FORMAT_SECTIONS if key in settings}
    if standard := {key: settings[key] for key in STANDARDS if key in settings}:
        # A spare trial's settings have every default filled in, which a standard would refuse.
        size = settings["ofdm"].get("subcarriers", _DEFAULT_SIZE)
        sections = standard | ({} if size == _DEFAULT_SIZE else {"ofdm": {"subcarriers": size}})
    if (peaks := _peaks(json.dumps(sections))) is None:
        return rows
    added = efficiency_scores(rows.scores, peaks, np.full(len(peaks), 1 / len(peaks)))
    return TrialTable(rows.trial, rows.scores | added)


@lru_cache(maxsize=64)
def _peaks(sections: str) -> RealArray | None:
    rest = {"snr_db": 0, "channel": {"fdT": 0}}
    try:
        sent = build_format(Settings.parse(json.loads(sections) | rest))
    except SettingError:
        return None
    return np.full(sent.waveform.users, sent.spectral_efficiency) if sent.chain else None
