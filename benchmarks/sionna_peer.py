"""Sionna on the comparison scenarios. It runs in an environment of its own.

Each line of input names a link, one of its methods and the arguments, and is answered with a line.

It gets every advantage that a careful user would give it: orthogonal pilots at the same overhead
and energy, the true statistics, ICI counted in its noise variance, and single precision.
"""

import json
import sys
import time
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import ldpc

CARRIER_HZ, SPREAD_S, DOPPLER, SYMBOLS = 3.5e9, 300e-9, 0.1, 14
FIRST_TAP = -6  # the last is where its sinc taps just fit in the prefix
STREAMS = mimo.StreamManagement(np.ones((1, 1), int), 2)


class Link:
    """2x2 through the time-domain channel. A subclass has `send`, `receivers` and `error_rate`."""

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
            ofdm.tdl_time_cov_mat(profile, speed, CARRIER_HZ, symbol_s, SYMBOLS),
            ofdm.tdl_freq_cov_mat(profile, grid.subcarrier_spacing, grid.fft_size, SPREAD_S),
        )

    def speed(self, name: str, batch: int) -> float:
        start = time.process_time()
        symbols, bits = self.send(batch)
        self._errors(name, self.air(self.modulate(symbols), self.noise), self.noise, bits)
        return batch / (time.process_time() - start)

    def write(self, path: str, count: int, noise: float) -> None:
        """A frames file, with each receiver's error rate on it as an attribute."""
        frames, rates = [], dict.fromkeys(self.receivers, 0.0)
        for _ in range(count):
            symbols, bits = self.send(1)
            samples = self.air(self.modulate(symbols), noise)
            for name in rates:
                rates[name] += self._errors(name, samples, noise, bits)
            cut = samples[0, 0, :, : self.grid.num_time_samples].reshape(2, SYMBOLS, -1)
            frames.append((cut[..., self.grid.cyclic_prefix_length :], symbols[0, 0], bits[0]))
        received, symbols, bits = (torch.stack(part).numpy() for part in zip(*frames, strict=True))
        with h5py.File(unfinished := Path(f"{path}.part"), "w") as file:
            file["received"], file["symbols"] = received.swapaxes(1, 2), symbols.swapaxes(1, 2)
            file["known"] = np.asarray(self.grid.pilot_pattern.mask[0], np.uint8).swapaxes(0, 1)
            if isinstance(self, Pusch):
                file["payload"] = bits.astype(np.uint8)
            file.attrs["error_rates"] = json.dumps({name: rates[name] / count for name in rates})
        unfinished.rename(path)

    def _errors(self, name: str, samples: torch.Tensor, noise: float, bits: torch.Tensor) -> float:
        found = self.receivers[name](self.demodulate(samples), torch.tensor(noise + self.ici))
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
        exhaustive = ofdm.MaximumLikelihoodDetector(*common, hard_out=True)
        plain = ofdm.LSChannelEstimator(grid, "lin")
        wiener = ofdm.LMMSEChannelEstimator(grid, *self.covariances, order="f-t")
        self.receivers = {
            "LS, LMMSE": lambda y, noise: linear(y, *plain(y, noise), noise),
            "LMMSE, ML": lambda y, noise: exhaustive(y, *wiener(y, noise), noise),
        }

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
        wiener = nr.PUSCHLMMSEChannelEstimator(grid, 1, 2, 2, *self.covariances, order="f-t")
        exhaustive = ofdm.MaximumLikelihoodDetector("bit", "maxlog", grid, STREAMS, "qam", 4)
        self.receivers = {
            "default": nr.PUSCHReceiver(self.send),
            "LMMSE, ML": nr.PUSCHReceiver(self.send, wiener, exhaustive),
        }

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
    config.seed = 1
    for line in sys.stdin:
        name, method, arguments = json.loads(line)
        print(json.dumps(getattr(link(name), method)(*arguments)), flush=True)


if __name__ == "__main__":
    with torch.inference_mode():
        main()
