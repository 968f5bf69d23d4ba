"""Simulate OFDM receivers under fast fading and carrier frequency offset.

    import ofdmsim
    results = ofdmsim.run(ofdmsim.load_scenario("configs/ekf_mimo.yaml"))
    print(results["ber"])

The names here are the public API; every submodule is internal. They are imported on first use,
which keeps the command line quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ofdmsim.errors import InputError, InputWarning, ReceiverError, SettingError
from ofdmsim.version import __version__

if TYPE_CHECKING:
    from ofdmsim.campaign.running import run
    from ofdmsim.channel.model import Model
    from ofdmsim.channel.response import Channel
    from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
    from ofdmsim.estimators.interface import Estimator
    from ofdmsim.offline.frame import DecodedFrame
    from ofdmsim.offline.job import decode
    from ofdmsim.records import Estimate, Observation
    from ofdmsim.results import Results, load_results
    from ofdmsim.scenario.loading import Scenario, load_scenario

_HOMES = {
    "campaign.running": ("run",),
    "channel.model": ("Model",),
    "channel.response": ("Channel",),
    "detectors.interface": ("Decisions", "Detector", "Snapshot"),
    "estimators.interface": ("Estimator",),
    "offline.frame": ("DecodedFrame",),
    "offline.job": ("decode",),
    "records": ("Estimate", "Observation"),
    "results": ("Results", "load_results"),
    "scenario.loading": ("Scenario", "load_scenario"),
}

__all__ = [
    "Channel",
    "Decisions",
    "DecodedFrame",
    "Detector",
    "Estimate",
    "Estimator",
    "InputError",
    "InputWarning",
    "Model",
    "Observation",
    "ReceiverError",
    "Results",
    "Scenario",
    "SettingError",
    "Snapshot",
    "__version__",
    "decode",
    "load_results",
    "load_scenario",
    "run",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"ofdmsim.{home}"), name)
    raise AttributeError(f"module 'ofdmsim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
