"""Sionna on the comparison scenarios. It runs in an environment of its own.

Each line of input names a link, one of its methods and the arguments, and is answered with a line.

It gets every advantage that a careful user would give it: orthogonal pilots at the same overhead
and energy, the true covariance of the channel that it simulates, ICI counted in its noise
variance, and single precision.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import scipy.special
import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import ldpc

CARRIER_HZ, SPREAD_S, DOPPLER, SYMBOLS = 3.5e9, 300e-9, 0.1, 14
FIRST_TAP = -6  # the last is where its sinc taps just fit in the prefix
STREAMS = mimo.StreamManagement(np.ones((1, 1), int), 2)
ORDERS = ("f-t", "t-f")  # in which its LMMSE estimator filters over frequency and time
NOISE_FACTORS = (0.25, 0.5, 1, 2)  # on the noise variance that this estimator is told
COUNTING_SEED, TUNING_SEED = 1, 2

Receiver = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def time_covariance(size: int, prefix: int) -> torch.Tensor:
    """Of a Jakes gain's means over the symbols' windows: (symbol, symbol)."""
    samples, symbols = np.arange(1 - size, size), np.arange(SYMBOLS)
    lags = (symbols[:, None] - symbols)[..., None] + samples / (size + prefix)
    pairs = (size - abs(samples)) / size**2
    return torch.tensor(scipy.special.j0(2 * np.pi * DOPPLER * lags) @ pairs, dtype=torch.complex64)


def frequency_covariance(fading: TDL, grid: ofdm.ResourceGrid) -> torch.Tensor:
    """Of the response with each path's sinc cut to the simulated taps: (subcarrier, subcarrier)."""
    taps = FIRST_TAP + np.arange(grid.cyclic_prefix_length + 1)
    frequencies = np.fft.fftshift(np.fft.fftfreq(grid.fft_size))
    pulses = np.sinc(taps - grid.bandwidth * fading.delays.numpy()[:, None])
    responses = pulses @ np.exp(-2j * np.pi * np.outer(taps, frequencies))
    covariance = (responses.T * fading.mean_powers.numpy().real) @ responses.conj()
    return torch.tensor(covariance, dtype=torch.complex64)


class Link:
    """2x2 through the time-domain channel.

    A subclass has `send`, `error_rate`, the `receivers` that are timed, and the `contenders` whose
    errors are counted.
    """

    noise: float  # at which speeds are taken

    def __init__(self, grid: ofdm.ResourceGrid, profile: str) -> None:
        self.grid, prefix = grid, grid.cyclic_prefix_length
        symbol_s = grid.ofdm_symbol_duration
        speed = DOPPLER / symbol_s * 299_792_458 / CARRIER_HZ
        fading = TDL(profile, SPREAD_S, CARRIER_HZ, min_speed=speed, num_rx_ant=2, num_tx_ant=2)
        taps = {"l_min": FIRST_TAP, "l_max": FIRST_TAP + prefix}
        self.air = channel.TimeChannel(fading, grid.bandwidth, grid.num_time_samples, **taps)
        self.modulate = ofdm.OFDMModulator(prefix)
        self.demodulate = ofdm.OFDMDemodulator(grid.fft_size, FIRST_TAP, prefix)
        self.ici = 2 * (np.pi * DOPPLER * grid.fft_size / (grid.fft_size + prefix)) ** 2 / 6
        self.covariances = (
            time_covariance(grid.fft_size, prefix),
            frequency_covariance(fading, grid),
        )
        self.nominal_covariances = (
            ofdm.tdl_time_cov_mat(profile, speed, CARRIER_HZ, symbol_s, SYMBOLS),
            ofdm.tdl_freq_cov_mat(profile, grid.subcarrier_spacing, grid.fft_size, SPREAD_S),
        )

    def speed(self, name: str, batch: int) -> float:
        start = time.process_time()
        symbols, bits = self.send(batch)
        samples = self.air(self.modulate(symbols), self.noise)
        self._errors(self.receivers[name], samples, self.noise, bits)
        return batch / (time.process_time() - start)

    def write(self, path: str, count: int, noise: float) -> None:
        """A frames file, with each receiver's error rate in each frame as an attribute."""
        receivers = self.contenders(noise)
        frames, rates = [], {name: [] for name in receivers}
        config.seed = COUNTING_SEED
        for _ in range(count):
            symbols, bits = self.send(1)
            samples = self.air(self.modulate(symbols), noise)
            for name, receiver in receivers.items():
                rates[name].append(self._errors(receiver, samples, noise, bits))
            cut = samples[0, 0, :, : self.grid.num_time_samples].reshape(2, SYMBOLS, -1)
            frames.append((cut[..., self.grid.cyclic_prefix_length :], symbols[0, 0], bits[0]))
        received, symbols, bits = (torch.stack(part).numpy() for part in zip(*frames, strict=True))
        with h5py.File(unfinished := Path(f"{path}.part"), "w") as file:
            file["received"], file["symbols"] = received.swapaxes(1, 2), symbols.swapaxes(1, 2)
            file["known"] = np.asarray(self.grid.pilot_pattern.mask[0], np.uint8).swapaxes(0, 1)
            if isinstance(self, Pusch):
                file["payload"] = bits.astype(np.uint8)
            file.attrs["error_rates"] = json.dumps(rates)
        unfinished.rename(path)

    def _errors(
        self, receiver: Receiver, samples: torch.Tensor, noise: float, bits: torch.Tensor
    ) -> float:
        found = receiver(self.demodulate(samples), torch.tensor(noise + self.ici))
        return self.error_rate(found != bits)


class Uncoded(Link):
    noise = 0.01  # Eb/N0 20 dB with two QPSK streams

    def __init__(self, size: int = 128, prefix: int = 16, rate_hz: float = 2e6) -> None:
        mask = np.zeros((1, 2, SYMBOLS, size), bool)
        mask[..., ::4] = True
        quadrants = np.random.default_rng(0).integers(4, size=(1, 2, SYMBOLS * size // 4))
        pilots = np.sqrt(2) * np.exp(0.5j * np.pi * (quadrants + 0.5))
        pilots[0, 0, 1::2] = pilots[0, 1, ::2] = 0
        pattern = ofdm.PilotPattern(mask, pilots.astype(np.complex64))
        grid = ofdm.ResourceGrid(SYMBOLS, size, rate_hz / size, 1, 2, prefix, pilot_pattern=pattern)
        super().__init__(grid, "A")
        self.source, self.mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
        self.place = ofdm.ResourceGridMapper(grid)
        common = ("bit", "maxlog", grid, STREAMS, "qam", 2)
        linear = ofdm.LinearDetector("lmmse", *common, hard_out=True)
        self.exhaustive = ofdm.MaximumLikelihoodDetector(*common, hard_out=True)
        plain = ofdm.LSChannelEstimator(grid, "lin")
        self.receivers = {
            "LS, LMMSE": lambda y, noise: linear(y, *plain(y, noise), noise),
            "LMMSE, ML": self._wiener(self.covariances, "t-f"),
        }

    def contenders(self, noise: float, frames: int = 40) -> dict[str, Receiver]:
        """The LMMSE estimator's settings are those with the fewest errors on other frames."""
        config.seed = TUNING_SEED
        sent = [self.send(1) for _ in range(frames)]
        heard = [(self.air(self.modulate(symbols), noise), noise, bits) for symbols, bits in sent]
        errors = {}
        for settings in product(ORDERS, NOISE_FACTORS):
            receiver = self._wiener(self.covariances, *settings)
            errors[settings] = np.mean([self._errors(receiver, *frame) for frame in heard])
            print("Sionna's BER with", settings, f"is {errors[settings]:.2e}", file=sys.stderr)
        best = min(errors, key=errors.get)
        return {
            "LS, LMMSE": self.receivers["LS, LMMSE"],
            "LMMSE, ML, told TDL-A": self._wiener(self.nominal_covariances, *best),
            "LMMSE, ML, told the covariance": self._wiener(self.covariances, *best),
        }

    def _wiener(self, covariances: tuple, order: str = "f-t", factor: float = 1) -> Receiver:
        estimator = ofdm.LMMSEChannelEstimator(self.grid, *covariances, order=order)
        return lambda y, noise: self.exhaustive(y, *estimator(y, factor * noise), noise)

    def send(self, batch: int) -> tuple[torch.Tensor, torch.Tensor]:
        bits = self.source([batch, 1, 2, 2 * self.grid.num_data_symbols])
        return self.place(self.mapper(bits)), bits

    def error_rate(self, wrong: torch.Tensor) -> float:
        return float(wrong.float().mean())


class Pusch(Link):
    noise = 2 * 10**-1.7  # 17 dB with two layers

    def __init__(self) -> None:
        pusch = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2)
        pusch.carrier.n_size_grid, pusch.carrier.n_cell_id = 25, 0
        pusch.tb.mcs_index, pusch.dmrs.additional_position = 16, 2
        self.send = nr.PUSCHTransmitter(pusch)
        grid = self.send.resource_grid
        super().__init__(grid, "C")
        self.receivers = {"default": nr.PUSCHReceiver(self.send), "LMMSE, ML": self._wiener("t-f")}

    def contenders(self, noise: float) -> dict[str, Receiver]:
        wieners = {f"LMMSE ({order}), ML": self._wiener(order) for order in ORDERS}
        return {"default": self.receivers["default"]} | wieners

    def _wiener(self, order: str) -> Receiver:
        estimator = nr.PUSCHLMMSEChannelEstimator(
            self.grid, 1, 2, 2, *self.covariances, order=order
        )
        exhaustive = ofdm.MaximumLikelihoodDetector("bit", "maxlog", self.grid, STREAMS, "qam", 4)
        return nr.PUSCHReceiver(self.send, estimator, exhaustive)

    def error_rate(self, wrong: torch.Tensor) -> float:
        return float(wrong.any(dim=-1).float().mean())


class Code:
    """The decoder alone: graph 1, rate 2/3, five iterations."""

    def __init__(self) -> None:
        self.encoder = ldpc.LDPC5GEncoder(8448, 12672)
        rules = ("boxplus-phi", "boxplus", "minsum")
        self.decoders = {r: ldpc.LDPC5GDecoder(self.encoder, r, num_iter=5) for r in rules}

    def speed(self, rule: str, batch: int) -> float:
        signs = 2 * self.encoder(mapping.BinarySource()([batch, self.encoder.k])) - 1
        ratios, start = 4 * signs + 8**0.5 * torch.randn(signs.shape), time.process_time()
        self.decoders[rule](ratios)
        return batch / (time.process_time() - start)


@cache
def link(name: str) -> Link | Code:
    return {"uncoded": Uncoded, "pusch": Pusch, "code": Code}[name]()


def main() -> None:
    torch.set_num_threads(1)
    np.empty(30_000_000, np.uint8)  # ofdmsim's hint to the allocator
    config.seed = COUNTING_SEED
    for line in sys.stdin:
        name, method, arguments = json.loads(line)
        print(json.dumps(getattr(link(name), method)(*arguments)), flush=True)


if __name__ == "__main__":
    with torch.inference_mode():
        main()
