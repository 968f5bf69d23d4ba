"""Run in Sionna's environment: a PUSCH grid for every TPMI, into the .npz file that is named."""

import sys

import numpy as np
import torch
from sionna.phy import nr

COUNTS = {(2, 1): 6, (4, 1): 28, (2, 2): 3, (4, 2): 22, (4, 3): 7, (4, 4): 5}


def main(path):
    arrays = {}
    for (ports, layers), count in COUNTS.items():
        for tpmi in range(count):
            pusch = nr.PUSCHConfig(
                num_antenna_ports=ports, num_layers=layers, precoding="codebook", tpmi=tpmi
            )
            pusch.carrier.n_size_grid, pusch.carrier.n_cell_id = 3, 7
            pusch.tb.mcs_index, pusch.dmrs.additional_position = 14, 1
            grid, payload = nr.PUSCHTransmitter(pusch)(1)
            arrays[f"grid {ports} {layers} {tpmi}"] = grid.numpy()[0, 0].swapaxes(0, 1)
            arrays[f"payload {ports} {layers} {tpmi}"] = payload.numpy().ravel().astype(np.uint8)
    np.savez(path, **arrays)


if __name__ == "__main__":
    with torch.inference_mode():
        main(*sys.argv[1:])
