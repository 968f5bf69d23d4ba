"""The tutorial's example in release 0.2. It is never edited."""

import numpy as np
from scipy.ndimage import uniform_filter1d

import ofdmsim


class Straight(ofdmsim.Estimator):
    width: int = 24  # subcarriers that are averaged

    def estimate(self, observation, detector):
        cells = np.fft.fftshift(np.fft.fft(observation.received, norm="ortho"), axes=-1)
        heard = np.flatnonzero(observation.symbols[0].any(axis=(1, 2)))  # unknown cells are 0
        pilots = observation.symbols[:, heard, None]  # (trial, symbol, 1, tx, subcarrier)
        fits = uniform_filter1d(cells[:, heard, :, None] * pilots.conj(), self.width)
        fits /= uniform_filter1d(abs(pilots) ** 2, self.width) + 1e-6
        weights = [np.interp(range(cells.shape[1]), heard, one) for one in np.eye(len(heard))]
        response = np.einsum("hk,bhrtn->bkrtn", weights, fits)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(response))
