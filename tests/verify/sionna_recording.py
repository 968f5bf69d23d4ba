"""Run in Sionna's environment: PUSCH slots through its time-domain channel, into a .npz file.

Arguments: the file, the seed, fdT and the SNR in dB. Nothing of ofdmsim takes part.
"""

import sys

import numpy as np
import torch
from sionna.phy import channel, config, nr, ofdm
from sionna.phy.channel.tr38901 import TDL

SIZE, RATE_HZ, CARRIER_HZ, SLOTS = 512, 7.68e6, 3.5e9, (7, 8, 9, 0, 1, 2)
PREFIXES = [40, *[36] * 6] * 2


def slot_samples(number):
    pusch = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2, n_rnti=4660)
    pusch.carrier.n_size_grid, pusch.carrier.n_cell_id, pusch.carrier.slot_number = 25, 42, number
    pusch.tb.mcs_index, pusch.dmrs.additional_position = 16, 2
    cells, payload = nr.PUSCHTransmitter(pusch)(1)
    padded = torch.nn.functional.pad(cells, [(SIZE - cells.shape[-1]) // 2] * 2)
    return ofdm.OFDMModulator(np.array(PREFIXES))(padded), payload.numpy().ravel()


def main(path, seed, doppler, snr_db):
    torch.set_num_threads(1)
    config.seed = int(seed)
    samples, payloads = zip(*map(slot_samples, SLOTS), strict=True)
    sent = torch.nn.functional.pad(torch.cat(samples, dim=-1), [3000, 3000])
    speed = float(doppler) * 14e3 * 299_792_458 / CARRIER_HZ
    fading = TDL("C", 300e-9, CARRIER_HZ, min_speed=speed, num_rx_ant=2, num_tx_ant=2)
    arriving = channel.TimeChannel(fading, RATE_HZ, sent.shape[-1], l_min=-6, l_max=26)
    received = arriving(sent, 2 * 10 ** (-float(snr_db) / 10))
    np.savez(path, received=received.numpy()[0, 0], payloads=np.array(payloads, np.uint8))


if __name__ == "__main__":
    with torch.inference_mode():
        main(*sys.argv[1:])
