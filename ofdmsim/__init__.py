"""Simulate OFDM receivers under fast fading and carrier frequency offset.

    import ofdmsim
    results = ofdmsim.run(ofdmsim.load_scenario("configs/ekf_mimo.yaml"))
    print(results["ber"])

The names here are the public API; every submodule but `blocks` is internal. They are imported on
first use, which keeps the command line quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ofdmsim.errors import InputError, InputWarning, ReceiverError, SettingError
from ofdmsim.version import __version__

if TYPE_CHECKING:
    from ofdmsim import blocks
    from ofdmsim.campaign.frames import receive
    from ofdmsim.campaign.library import Batch, detector, estimator, generate
    from ofdmsim.campaign.running import merge, run
    from ofdmsim.capture.decoding import decode
    from ofdmsim.capture.reception import DecodedFrame
    from ofdmsim.channel.model import Channel, Model
    from ofdmsim.link.pilot_design import Pilots
    from ofdmsim.receiver.interface import Estimator
    from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot, Truth
    from ofdmsim.results.api import Results, load_results
    from ofdmsim.scenario.loading import Scenario, load_scenario

_HOMES = {
    "campaign.frames": ("receive",),
    "campaign.library": ("Batch", "detector", "estimator", "generate"),
    "campaign.running": ("merge", "run"),
    "link.pilot_design": ("Pilots",),
    "capture.decoding": ("decode",),
    "capture.reception": ("DecodedFrame",),
    "channel.model": ("Channel", "Model"),
    "receiver.interface": ("Estimator",),
    "receiver.records": ("Decisions", "Detector", "Estimate", "Observation", "Snapshot", "Truth"),
    "results.api": ("Results", "load_results"),
    "scenario.loading": ("Scenario", "load_scenario"),
}

__all__ = [
    "Batch",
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
    "Pilots",
    "ReceiverError",
    "Results",
    "Scenario",
    "SettingError",
    "Snapshot",
    "Truth",
    "__version__",
    "blocks",
    "decode",
    "detector",
    "estimator",
    "generate",
    "load_results",
    "load_scenario",
    "merge",
    "receive",
    "run",
]


def __getattr__(name: str) -> Any:
    if name == "blocks":
        return importlib.import_module("ofdmsim.blocks")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"ofdmsim.{home}"), name)
    raise AttributeError(f"module 'ofdmsim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
