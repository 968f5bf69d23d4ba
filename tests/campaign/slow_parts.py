"""A plug-in that makes runs long enough to interrupt, without using the processor."""

import os
import time
from pathlib import Path

from ofdmsim.estimators.bem_ekf import BemEkf


class Slow(BemEkf):
    def estimate(self, observation, detector):
        if log := os.environ.get("SLOW_LOG"):
            with Path(log).open("a") as file:
                print(os.getpid(), file=file)
            time.sleep(float(os.environ["SLOW_SECONDS"]))
        return super().estimate(observation, detector)
