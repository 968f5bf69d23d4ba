"""A learned channel estimator as a plug-in. train.py makes its weights (docs/examples.md)."""

from pathlib import Path

import numpy as np
import torch
from torch import nn

import ofdmsim

torch.set_num_threads(1)  # ofdmsim already runs one process on each core


def resource_elements(observation):
    """What was received and the pilots, as tensors; and the slice of the FFT that they cover."""
    used = np.flatnonzero(observation.owner[0] == 0)
    band = slice(used[0], used[-1] + 1)
    received = by_link(observation.spectrum, observation, band)
    return received, by_link(observation.symbols, observation, band), band


def by_link(array, observation, band):
    """A tensor (link, symbol, allocated subcarrier). Each antenna of each trial is one link."""
    array = np.broadcast_to(array, observation.received.shape)[..., band].astype(np.complex64)
    return torch.from_numpy(array).transpose(1, 2).flatten(0, 1)


class Network(nn.Module):
    """Residual convolutions along frequency, with the slot's symbols as their channels."""

    def __init__(self, symbols, width=48):
        super().__init__()
        self.first = nn.Conv1d(2 * symbols + 1, width, 5, padding="same")
        self.blocks = nn.ModuleList(
            nn.Conv1d(width, width, 5, padding="same", dilation=step) for step in (1, 2, 4, 8)
        )
        self.last = nn.Conv1d(width, 3 * symbols, 1)

    def forward(self, received, pilots, noise_variance):
        """The frequency response and its error variance, both (link, symbol, subcarrier).

        `pilots` is 0 off the DM-RS, so the network sees no data.
        """
        matched = received * pilots.conj()
        noise = noise_variance.sqrt() * torch.ones_like(matched.real[:, :1])
        features = self.first(torch.cat([matched.real, matched.imag, noise], dim=1))
        for block in self.blocks:
            features = features + nn.functional.gelu(block(features))
        real, imag, log_variance = self.last(features).chunk(3, dim=1)
        return torch.complex(real, imag), log_variance.exp()


class Learned(ofdmsim.Estimator):
    """Estimates the channel from the DM-RS, on the grid that the network was trained on."""

    weights: str = "learned.pt"  # relative to the working folder

    def check(self, model):
        if model.waveform.tx > 1 or model.waveform.users > 1:
            raise ofdmsim.SettingError("Learned handles one user with one layer")

    def estimate(self, observation, detector):
        if not Path(self.weights).exists():
            raise FileNotFoundError(f"{self.weights} is missing; train.py makes it")
        trials, symbols, rx, subcarriers = observation.received.shape
        network = Network(symbols)
        network.load_state_dict(torch.load(self.weights, weights_only=True))

        received, pilots, band = resource_elements(observation)
        with torch.no_grad():
            outputs = network(received, pilots, torch.tensor(observation.model.noise_variance))
        # (trial, symbol, rx, allocated subcarrier)
        fitted, variance = (x.unflatten(0, (trials, rx)).transpose(1, 2).numpy() for x in outputs)

        response = np.zeros((trials, symbols, rx, 1, subcarriers), complex)
        response[:, :, :, 0, band] = fitted
        errors = np.zeros((trials, symbols, subcarriers))
        errors[..., band] = variance.mean(axis=2)
        channel = ofdmsim.Channel.from_frequency_response(response)
        return ofdmsim.Estimate(channel, error_variance=errors)
