"""Run with neoradium and py3gpp, in an environment of their own: PDSCH grids, into a .npz file.

Standard input lists the cases. py3gpp codes the bits, and neoradium lays out the grid.
"""

import json
import sys

import neoradium
import numpy as np
import py3gpp
from py3gpp.nrRateMatchLDPC import _rateMatch as match_one_block

MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
STARTS = {1: np.array([0, 17, 33, 56]) / 66, 2: np.array([0, 13, 25, 43]) / 50}


def channel_of(nr, modulation):
    carrier = neoradium.Carrier(numRbs=nr["carrier_prbs"], spacing=30, cellId=nr["cell_id"])
    carrier.slotNo, dmrs = nr["slot"], nr["dmrs"]
    pdsch = neoradium.PDSCH(
        carrier.curBwp,
        mappingType=nr["mapping"].upper(),
        numLayers=nr["layers"],
        modulation=modulation,
        symStart=nr["start_symbol"],
        symLen=nr["symbols"],
        prbSet=list(range(nr["first_prb"], nr["first_prb"] + nr["prbs"])),
        rnti=nr["rnti"],
        nID=nr["cell_id"],
    )
    pdsch.setDMRS(
        configType=dmrs["type"],
        symbols=dmrs["length"],
        additionalPos=dmrs["additional_position"],
        numCdmGroupsWithoutData=2,
        typeA1stPos=dmrs.get("first_symbol", 2),
    )
    pdsch.initGrid()
    return pdsch


def coded_bits(case, payload, length):
    nr, bits = case["nr"], case["bits"]
    info = py3gpp.nrDLSCHInfo(len(payload), case["rate"])
    with_crc = py3gpp.nrCRCEncode(payload, info["CRC"])[:, 0]
    blocks = py3gpp.nrLDPCEncode(py3gpp.nrCodeBlockSegmentLDPC(with_crc, info["BGN"]), info["BGN"])
    highest = "256QAM" if nr["mcs_table"] == 2 else "64QAM"
    largest = py3gpp.nrTBS(highest, nr["max_layers"], case["buffer_prbs"], 156, 948 / 1024)
    size = min(len(blocks), int(largest / (info["C"] * 2 / 3)))
    start = int(STARTS[info["BGN"]][case["version"]] * size / info["Zc"] + 1e-9) * info["Zc"]
    unit = nr["layers"] * bits
    each, longer = divmod(length // unit, info["C"])
    shares = [unit * (each + (index >= info["C"] - longer)) for index in range(info["C"])]
    return np.concatenate(
        [
            match_one_block(block[:size], share, start, size, bits)
            for block, share in zip(blocks.T, shares, strict=True)
        ]
    )


def main(path):
    arrays, random = {}, np.random.default_rng(0)
    for index, case in enumerate(json.load(sys.stdin)):
        nr = case["nr"]
        pdsch = channel_of(nr, MODULATIONS[case["bits"]])
        payload = random.integers(2, size=pdsch.getTxBlockSize(case["rate"], 0)[0])
        pdsch.setPdschData(coded_bits(case, payload, pdsch.getBitCapacity()[0]).astype(np.int8))
        grid = pdsch.grid.grid[:, nr["start_symbol"] :][:, : nr["symbols"]].swapaxes(0, 1)
        first = 12 * nr["first_prb"] * (grid.shape[-1] > 12 * nr["prbs"])
        arrays[f"grid {index}"] = grid[..., first : first + 12 * nr["prbs"]]
        arrays[f"payload {index}"] = payload.astype(np.uint8)
    np.savez(path, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
