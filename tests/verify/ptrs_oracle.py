"""Run with neoradium, in an environment of its own: a PDSCH's pilots and coded bits, into a .npz.

Standard input lists the `nr` sections.
"""

import json
import sys

import numpy as np
from downlink_oracle import channel_of


def main(path):
    arrays = {}
    for index, nr in enumerate(json.load(sys.stdin)):
        pdsch = channel_of(nr, "QPSK")
        pdsch.setPTRS(
            timeDensity=nr["ptrs"]["time_density"], freqDensity=nr["ptrs"]["frequency_density"]
        )
        pdsch.initGrid()
        grid = pdsch.grid.grid[:, nr["start_symbol"] :][:, : nr["symbols"]].swapaxes(0, 1)
        first = 12 * nr["first_prb"] * (grid.shape[-1] > 12 * nr["prbs"])
        arrays[f"grid {index}"] = grid[..., first : first + 12 * nr["prbs"]]
        arrays[f"symbols {index}"] = pdsch.getBitCapacity()[0] // 2
    np.savez(path, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
