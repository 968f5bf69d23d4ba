"""What CDL and channel files cost, in time and in memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from benchmarks.measuring import Pipeline, Row, laps, median_row, peak_megabytes, ratios

SLOT = {
    "snr_db": 4,
    "nr": {"spacing_khz": 30, "prbs": 25, "layers": 2, "mcs": 16},
    "antennas": {"rx": 16},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.058},
    "receivers": {"lmmse": {}},
}
ARRAYS = {
    "rx_array": {"rows": 2, "columns": 4, "polarisations": 2, "pattern": "tr38901"},
    "tx_array": {"polarisations": 2},
}
REPLAY = SLOT | {"trials": 16, "antennas": {"rx": 2}}


def _save_hdf5(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {
    ".npz": lambda path, arrays: np.savez(path, **arrays),
    "packed .npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "HDF5": _save_hdf5,
}


def record(realisations: int, steps: int) -> dict[str, np.ndarray]:
    """2x2 links of 24 paths, each a tone."""
    turns = np.random.default_rng(1).uniform(-1, 1, (2, realisations, 2, 2, 24, 1))
    phases = (np.pi * turns[0] + 0.2 * turns[1] * np.arange(steps)).astype(np.float32)
    gains = np.exp(1j * phases)
    return {"gains": gains, "delays_s": np.linspace(0, 2e-6, 24), "rate_hz": np.array(56e3)}


def measure() -> Iterator[Row]:
    for what, antennas in (("crossed pairs", ARRAYS), ("one row", SLOT["antennas"])):
        clustered = Pipeline(SLOT, {"channel.profile": "cdl_c", "antennas": antennas})
        tdl, cdl = laps([Pipeline(SLOT), clustered], 5)
        yield median_row(
            f"lmmse, 16 antennas in {what}: cdl_c / tdl_c", ratios(tdl, cdl), at_most=2
        )

    cases = [(kind, (1000, 30), (10_000, 30)) for kind in SAVERS]
    for kind, *sizes in [*cases, (".npz", (1, 30_000), (1, 300_000))]:
        peaks = []
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                SAVERS[kind](path := Path(folder) / "channel.npz", record(*size))
                peaks.append(peak_megabytes(REPLAY | {"channel": {"file": str(path)}}))
        what = f"{kind}, {sizes[1][0]} realisation(s)"
        yield Row(f"{what}: memory with 230 MB of gains", peaks[1], "MB")
        yield Row(f"{what}: the same / with 23 MB", peaks[1] / peaks[0], at_most=1.1)
