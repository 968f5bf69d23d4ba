"""A receiver with a planted fault, to test the robustness map with."""

from dataclasses import replace

import numpy as np

from ofdmsim.methods.soft_ekf.receiver import SoftEkf


class Intermittent(SoftEkf):
    """`soft_ekf`, but in one frame of four it finds no channel and gets half the bits wrong."""

    draw: int = 0
    """Receivers with different values fail independently."""

    def estimate(self, observation, detector):
        found = super().estimate(observation, detector)
        fails = np.array([own.random(self.draw + 1)[-1] < 0.25 for own in observation.random])
        coefficients, symbols = found.channel.coefficients.copy(), found.symbols.copy()
        coefficients[fails] = 0
        symbols[fails] = observation.model.waveform.constellation.points[0]
        channel = replace(found.channel, coefficients=coefficients)
        return replace(found, channel=channel, symbols=symbols)
