"""Run in Sionna's environment: its channels, into a folder. Nothing of ofdmsim takes part.

Arguments: `clusters` or `replay`, the folder, and the seed.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from sionna.phy import channel, config
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

CARRIER_HZ, SPREAD_S, RATE_HZ, DOPPLER_HZ = 3.5e9, 300e-9, 2e6, 5000
SPEED = DOPPLER_HZ * 299_792_458 / CARRIER_HZ
BATCH, BATCHES, STEPS, SYMBOL_SAMPLES = 100, 10, 6, 36


def array(rows, columns, polarisations, pattern):
    kind = ("single", "V") if polarisations == 1 else ("dual", "cross")
    return AntennaArray(rows, columns, *kind, pattern, CARRIER_HZ)


def clusters(folder, random):
    """With one polarisation the direction of travel is drawn, and with two it is 60 degrees."""
    for model in "ABCDE":
        for count in (1, 2):
            terminal = array(1, 2, count, "omni" if count == 1 else "38.901")
            station, parts = array(2, 2, count, "38.901"), []
            for _ in range(BATCHES):
                angles = random.uniform(0, 2 * np.pi, BATCH) if count == 1 else np.pi / 3
                course = np.stack(np.broadcast_arrays(np.cos(angles), np.sin(angles), 0), -1)
                velocity = torch.tensor(SPEED * course)
                link = CDL(
                    model, SPREAD_S, CARRIER_HZ, terminal, station, "uplink", ut_velocity=velocity
                )
                a, tau = link(BATCH, STEPS, RATE_HZ / SYMBOL_SAMPLES)
                parts.append(a.numpy()[:, 0, :, 0])
            np.savez(folder / f"{model}{count}.npz", a=np.concatenate(parts), tau=tau[0, 0, 0])


def replay(folder, random):
    """Noise that fills 60% of the band, through filters of two lengths."""
    spectrum = random.normal(size=(2, 1200, 2)) @ [1, 1j] * (abs(np.fft.fftfreq(1200)) < 0.3)
    sent = np.fft.ifft(spectrum) * np.hanning(1200)
    arrays = array(1, 1, 2, "omni"), array(1, 1, 2, "38.901")
    links = {
        "tdl": TDL("C", SPREAD_S, CARRIER_HZ, min_speed=SPEED, num_rx_ant=2, num_tx_ant=2),
        "cdl": CDL("C", SPREAD_S, CARRIER_HZ, *arrays, "uplink", min_speed=SPEED, max_speed=SPEED),
    }
    for name, link in links.items():
        for reach in (6, 200):
            taps = 2 * reach + 7
            a, tau = link(3, 1200 + taps - 1, RATE_HZ)
            np.savez(folder / f"{name}{reach}.npz", a=a, tau=tau)
            response = channel.cir_to_time_channel(RATE_HZ, a, tau, -reach, reach + 6)
            signal = torch.tensor(sent, dtype=a.dtype).expand(3, 1, -1, -1)
            received = channel.ApplyTimeChannel(1200, taps)(signal, response)
            np.savez(folder / f"{name}{reach}-samples.npz", sent=sent, received=received[:, 0])


if __name__ == "__main__":
    torch.set_num_threads(1)
    job, folder, seed = sys.argv[1:]
    config.seed = int(seed)
    with torch.inference_mode():
        {"clusters": clusters, "replay": replay}[job](
            Path(folder), np.random.default_rng(int(seed))
        )
