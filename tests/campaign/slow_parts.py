"""Plug-ins that make runs long enough to interrupt, without using the processor, or that crash."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from ofdmsim.methods.baselines import LeastSquares, Wiener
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


class Flaky(Wiener):
    """Loses a share of the slots, whatever their channels."""

    share: float

    def estimate(self, observation, detector):
        estimate = super().estimate(observation, detector)
        works = np.array([random.random() >= self.share for random in observation.random])
        estimate.channel.coefficients[~works] *= -1
        return estimate
