"""Plug-ins that make runs long enough to interrupt, without using the processor, or that crash."""

import os
import signal
import time
from pathlib import Path

from ofdmsim.methods.baselines import LeastSquares
from ofdmsim.methods.bem_ekf import BemEkf


class Slow(BemEkf):
    def estimate(self, observation, detector):
        linger()
        return super().estimate(observation, detector)


class SlowLs(LeastSquares):
    def estimate(self, observation, detector):
        linger()
        return super().estimate(observation, detector)


class Deadly(BemEkf):
    """Kills its own process, except at the lowest SNRs."""

    def estimate(self, observation, detector):
        if observation.model.noise_variance < 0.5:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().estimate(observation, detector)


def linger():
    if log := os.environ.get("SLOW_LOG"):
        with Path(log).open("a") as file:
            print(os.getpid(), file=file)
        seconds = os.environ["SLOW_SECONDS"]  # or a file that holds them
        time.sleep(float(Path(seconds).read_text() if Path(seconds).is_file() else seconds))
