"""Run in Sionna's environment: PUSCH slots in a cell, and its receivers' errors on them.

Arguments: the frames file to write, the seed, the slots, the users, the SNR in dB, and the INR in
dB or `none`. Nothing of ofdmsim takes part. The channel is applied on the subcarriers, so it is
exactly what both sides are told. Each receiver is tried at several settings.
"""

import json
import sys
from itertools import product

import h5py
import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm, utils
from sionna.phy.channel.tr38901 import TDL

PRBS, RX, SIZE, SPACING_HZ, CARRIER_HZ, SPREAD_S = 12, 4, 256, 30e3, 3.5e9, 300e-9
SPEED = 100 * 299_792_458 / CARRIER_HZ  # 100 Hz
DMRS_SYMBOLS, BATCH = [2, 11], 10


def transmitter(users):
    configs = [nr.PUSCHConfig(n_rnti=user + 1) for user in range(users)]
    for user, pusch in enumerate(configs):
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = SPACING_HZ / 1e3, PRBS
        pusch.carrier.n_cell_id, pusch.tb.mcs_index = 0, 14
        pusch.dmrs.additional_position, pusch.dmrs.dmrs_port_set = 1, [2 * user]
    return nr.PUSCHTransmitter(configs)


class Receivers:
    """LMMSE estimation and LMMSE detection, under white noise or under a measured covariance."""

    def __init__(self, send):
        self.grid, self.decode = send.resource_grid, nr.TBDecoder(send._tb_encoder)
        symbol_s = (1 + 144 / 2048) / SPACING_HZ
        in_time = ofdm.tdl_time_cov_mat("C", SPEED, CARRIER_HZ, symbol_s, 14)
        across = ofdm.tdl_freq_cov_mat("C", SPACING_HZ, 12 * PRBS, SPREAD_S)
        self.estimators = {
            order: nr.PUSCHLMMSEChannelEstimator(self.grid, 1, 1, 2, in_time, across, order=order)
            for order in ("f-t", "t-f")
        }
        self.detect = mimo.LinearDetector("lmmse", "bit", "app", "qam", 4)

    def errors(self, y, pilots, bits, noise, interference):
        found, data = {}, [k for k in range(14) if k not in DMRS_SYMBOLS]
        for order, told in product(self.estimators, {noise, noise + interference}):
            h, variance = self.estimators[order](y, torch.tensor(told))
            h, rows = h[:, 0, :, :, 0].permute(0, 3, 4, 1, 2), y[:, 0].permute(0, 2, 3, 1)
            left = (rows - (h @ pilots.permute(0, 2, 3, 1)[..., None])[..., 0])[:, DMRS_SYMBOLS]
            by_prb = left.reshape(len(y), 2, PRBS, 12, RX)
            by_prb = torch.einsum("bkpnr,bkpns->bprs", by_prb, by_prb.conj()) / 24
            error = variance[:, 0, :, :, 0].sum(dim=2).mean(dim=1)[:, data, :, None, None]
            covariances = {"white": (told + error) * torch.eye(RX)}
            for width in (1, 3, 5, 2 * PRBS) if interference else ():
                near = (abs(torch.arange(PRBS)[:, None] - torch.arange(PRBS)) <= width // 2) + 0j
                mean = torch.einsum("pq,bqrs->bprs", near / near.sum(dim=1, keepdim=True), by_prb)
                covariances[f"IRC over {width} PRBs"] = mean.repeat_interleave(12, dim=1)[:, None]
            for name, covariance in covariances.items():
                covariance = (covariance + 0j).expand(len(y), len(data), 12 * PRBS, RX, RX)
                llrs = self.detect(rows[:, data], h[:, data], covariance)
                decoded, _ = self.decode(llrs.permute(0, 3, 1, 2, 4).flatten(2))
                wrong = (decoded != bits).any(dim=-1).float().mean(dim=1)
                found[f"{name}, {order}, told {told:.3g}"] = wrong.tolist()
        return found


def main(path, seed, slots, users, snr_db, inr_db):
    torch.set_num_threads(1)
    config.seed, users, noise = int(seed), int(users), 10 ** (-float(snr_db) / 10)
    interference = 0.0 if inr_db == "none" else noise * 10 ** (float(inr_db) / 10)
    send = transmitter(users)
    fading = TDL("C", SPREAD_S, CARRIER_HZ, min_speed=SPEED, num_rx_ant=RX)
    responses = channel.GenerateOFDMChannel(fading, send.resource_grid)
    receivers, qam, parts, rates = Receivers(send), mapping.QAMSource(4), [], {}
    for _ in range(int(slots) // BATCH):
        x, bits = send(BATCH)
        signals = [*x[:, :, 0].unbind(dim=1), interference**0.5 * qam([BATCH, 14, 12 * PRBS])]
        y = sum(responses(BATCH)[:, :, :, 0, 0] * signal[:, None, None] for signal in signals)
        y = y + utils.complex_normal(y.shape) * noise**0.5
        for name, wrong in receivers.errors(y, x[:, :, 0], bits, noise, interference).items():
            rates.setdefault(name, []).extend(wrong)
        parts.append((y[:, 0].numpy(), bits.numpy()))
    grids, payloads = map(np.concatenate, zip(*parts, strict=True))
    grids = np.pad(grids.swapaxes(1, 2), [(0, 0)] * 3 + [((SIZE - 12 * PRBS) // 2,) * 2])
    with h5py.File(path, "w") as file:
        file["received"] = np.fft.ifft(np.fft.ifftshift(grids, axes=-1), norm="ortho")
        for user in range(users):
            file[f"users/{user}/symbols"] = np.zeros((len(grids), 14, 1, SIZE), np.complex64)
            file[f"users/{user}/known"] = np.zeros((14, 1, SIZE), np.uint8)
            file[f"users/{user}/payload"] = payloads[:, user, None].astype(np.uint8)
        file.attrs["error_rates"] = json.dumps(rates)


if __name__ == "__main__":
    with torch.inference_mode():
        main(*sys.argv[1:])
