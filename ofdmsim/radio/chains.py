"""The impairments at each end of a link, in the order in which a signal meets them."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.radio.amplifier import Amplifier
from ofdmsim.radio.converter import Converter
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers


def iq_image(gain_db: float, phase_deg: float) -> complex:
    """The image coefficient of an I/Q gain and phase imbalance: x becomes x + image conj(x)."""
    q = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    return complex((1 - q) / (1 + q))


@dataclass(frozen=True)
class TransmitChain:
    image: complex = 0j
    amplifier: Amplifier | None = None

    def __bool__(self) -> bool:
        return bool(self.image or self.amplifier)

    def send(self, samples: ComplexArray, mean_power: float) -> ComplexArray:
        """One period (..., sample), of even length."""
        samples = samples + self.image * samples.conj()
        return self.amplifier.amplify(samples, mean_power) if self.amplifier else samples

    def send_symbols(self, symbols: ComplexArray, mean_power: float) -> ComplexArray:
        """(..., subcarrier). Both impairments are memoryless, so the prefix stays cyclic."""
        return to_subcarriers(self.send(to_samples(symbols), mean_power)) if self else symbols


@dataclass(frozen=True)
class ReceiveChain:
    noise_gains: RealArray  # (rx,): of the noise's amplitude alone
    gains: RealArray  # (rx,): of the amplitude of all that follows
    image: complex = 0j
    dc: float = 0.0  # its amplitude, ahead of the gains
    converter: Converter | None = None

    @property
    def has_equal_antennas(self) -> bool:
        return bool((self.gains == 1).all() and (self.noise_gains == 1).all())

    def receive(self, samples: ComplexArray, dc: ComplexArray | float) -> ComplexArray:
        """(trial, symbol, rx, sample), with the noise already in it."""
        if self.image:
            samples = samples + self.image * samples.conj()
        if self.dc or not self.has_equal_antennas:
            samples = (samples + dc) * self.gains[:, None]
        return self.converter.convert(samples) if self.converter else samples
