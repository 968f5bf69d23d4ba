"""Sionna on the comparison scenario. It runs in an environment of its own.

Each line of input names a receiver and a batch size, and is answered with a speed and a BER.

It gets every advantage that a careful user would give it: orthogonal pilots at the same overhead
and energy, ICI counted in its noise variance, and single precision.
"""

import json
import sys
import time

import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import TDL

SIZE, PREFIX, SYMBOLS, RATE_HZ, CARRIER_HZ, SPREAD_S = 128, 16, 14, 2e6, 3.5e9, 300e-9
DOPPLER, NOISE = 0.1, 0.01  # Eb/N0 20 dB with two QPSK streams
FIRST_TAP, LAST_TAP = -6, 10  # its sinc taps then just fit in the prefix
SYMBOL_S = (SIZE + PREFIX) / RATE_HZ
SPEED = DOPPLER / SYMBOL_S * 299_792_458 / CARRIER_HZ
ICI = 2 * (np.pi * DOPPLER * SIZE / (SIZE + PREFIX)) ** 2 / 6


def resource_grid() -> ofdm.ResourceGrid:
    mask = np.zeros((1, 2, SYMBOLS, SIZE), bool)
    mask[..., ::4] = True
    quadrants = np.random.default_rng(0).integers(4, size=(1, 2, SYMBOLS * SIZE // 4))
    pilots = np.sqrt(2) * np.exp(0.5j * np.pi * (quadrants + 0.5))
    pilots[0, 0, 1::2] = pilots[0, 1, ::2] = 0
    pattern = ofdm.PilotPattern(mask, pilots.astype(np.complex64))
    return ofdm.ResourceGrid(SYMBOLS, SIZE, RATE_HZ / SIZE, 1, 2, PREFIX, pilot_pattern=pattern)


def receivers(grid: ofdm.ResourceGrid) -> dict:
    streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
    common = ("bit", "maxlog", grid, streams, "qam", 2)
    linear = ofdm.LinearDetector("lmmse", *common, hard_out=True)
    exhaustive = ofdm.MaximumLikelihoodDetector(*common, hard_out=True)
    wiener = ofdm.LMMSEChannelEstimator(
        grid,
        ofdm.tdl_time_cov_mat("A", SPEED, CARRIER_HZ, SYMBOL_S, SYMBOLS),
        ofdm.tdl_freq_cov_mat("A", RATE_HZ / SIZE, SIZE, SPREAD_S),
        order="f-t",
    )
    return {
        "LS, linear interpolation, LMMSE": (ofdm.LSChannelEstimator(grid, "lin"), linear),
        "LMMSE estimation, ML": (wiener, exhaustive),
    }


def main() -> None:
    torch.set_num_threads(1)
    np.empty(30_000_000, np.uint8)  # ofdmsim's hint to the allocator
    config.seed = 1
    grid, source, mapper = resource_grid(), mapping.BinarySource(), mapping.Mapper("qam", 2)
    place, modulate = ofdm.ResourceGridMapper(grid), ofdm.OFDMModulator(PREFIX)
    fading = TDL("A", SPREAD_S, CARRIER_HZ, min_speed=SPEED, num_rx_ant=2, num_tx_ant=2)
    air = channel.TimeChannel(
        fading, RATE_HZ, grid.num_time_samples, l_min=FIRST_TAP, l_max=LAST_TAP
    )
    demodulate, noise = ofdm.OFDMDemodulator(SIZE, FIRST_TAP, PREFIX), torch.tensor(NOISE + ICI)

    chains = receivers(grid)
    for line in sys.stdin:
        name, batch = json.loads(line)
        (estimate, detect), start = chains[name], time.process_time()
        bits = source([batch, 1, 2, 2 * grid.num_data_symbols])
        received = demodulate(air(modulate(place(mapper(bits))), NOISE))
        ber = float((detect(received, *estimate(received, noise), noise) != bits).float().mean())
        print(json.dumps([batch * SYMBOLS / (time.process_time() - start), ber]), flush=True)


if __name__ == "__main__":
    with torch.inference_mode():
        main()
