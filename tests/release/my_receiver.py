"""The manual's example in release 0.1. It is never edited."""

import numpy as np
from pydantic import Field

import ofdmsim


class RidgeFit(ofdmsim.Estimator):
    """Fits each symbol's path gains to its pilots, with a ridge."""

    ridge: float = Field(1.0, gt=0)  # an option, checked like the built-in ones

    def check(self, model):
        if model.waveform.tx > 1:
            raise ofdmsim.SettingError("RidgeFit handles one transmit antenna")

    def estimate(self, observation, detector):
        model = observation.model
        received = np.fft.fftshift(np.fft.fft(observation.received, norm="ortho"), axes=-1)
        # Unknown symbols are 0, so only pilots count: (trial, symbol, 1, path, subcarrier)
        columns = observation.symbols[..., None, :] * model.signatures
        gram = columns.conj() @ columns.swapaxes(-1, -2)
        gram += self.ridge * model.noise_variance * np.diag(1 / model.profile.powers)
        gains = np.linalg.solve(gram, columns.conj() @ received[..., None])[..., 0]
        response = (gains @ model.signatures)[:, :, :, None]  # (trial, symbol, rx, tx, subcarrier)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(response))
