"""How stored/ was made, with release 0.1 on Python's path. Those files are never rewritten.

python -P tests/release/record.py FOLDER
"""

import gzip
import json
import sys
from pathlib import Path

import numpy as np

import ofdmsim
from ofdmsim.campaign.frames import receive, write
from ofdmsim.campaign.pipeline import simulate_views
from ofdmsim.numerics.streams import Streams
from ofdmsim.scenario.documents import read_scenario

SMALL = {
    "ofdm": {"subcarriers": 16, "cyclic_prefix": 4},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.05},
    "frame": {"symbols": 3, "training_symbols": 1, "pilot_spacing": 2},
    "cfo": {"value": 0.05},
}
STUDY = SMALL | {
    "trials": 3,
    "antennas": {"rx": 2},
    "users": {"count": 2},
    "receivers": {"ekf": {"estimator": "bem_ekf"}, "soft_ekf": {}, "perfect": {}, "ls": {}},
    "traces": ["ber_by_symbol"],
    "sweep": {"ebn0_db": [5, 15]},
}
SHARDED = SMALL | {
    "trials": {"min": 2, "max": 6, "precision": 0.01},
    "ebn0_db": 8,
    "receivers": {"perfect": {}},
}
# What the examples leave out.
VARIANTS = [
    {"ofdm.modulation": "64qam", "antennas": {"tx": 2, "rx": 3}},
    {"cfo": {"max": 0.2}, "channel": {"profile": "tdl_a", "delay_spread_ns": 100, "fdT": 0.2}},
    {"channel": {"fading": "gauss_markov", "memory": 0.9}},
    *({"receivers": {name: {}}} for name in ("ls", "lmmse")),
    *(
        {"antennas": {"tx": 2, "rx": 2}, "receivers": {"perfect": {"detector": detector}}}
        for detector in ("ml", "lmmse", "qr", "qrd_m", "soft_ic")
    ),
]


def fingerprint(point, **which):
    """Random projections of two trials' draws: any change beyond rounding moves them."""
    observation, truth = simulate_views(point, Streams(point.seed, [0, 5]), **which)[0]
    parts = {
        "received": observation.received,
        "symbols": observation.told(truth.labels).symbols,
        "known": observation.known,
        "owner": observation.owner,
        "cfo": truth.cfo,
    }
    projected = {}
    for name, values in parts.items():
        total = np.sum(values.ravel() * np.cos(np.arange(values.size) ** 1.5)) / values.size**0.5
        projected[name] = [round(float(total.real), 7), round(float(total.imag), 7)]
    return projected


def shortened(settings):
    frame = settings["frame"]
    symbols = min(frame["symbols"], frame["training_symbols"] + 3)
    return settings | {"trials": 2, "frame": frame | {"symbols": symbols, "warmup_symbols": 0}}


def typed_examples():
    files = sorted(Path(ofdmsim.__file__).parents[1].glob("configs/**/*.yaml"))
    return [read_scenario(path).data for path in files]


def record_examples():
    """The examples as typed and as stored; draws for each signal, and figures for each method."""
    cases = [(data, {}) for data in typed_examples()]
    cases += [(SMALL | {"ebn0_db": 6}, changes) for changes in VARIANTS]
    examples, draws, figures = [], {}, {}
    for data, changes in cases:
        points = [point.resolved() for point in ofdmsim.load_scenario(data, changes).points]
        examples.append({"typed": data, "changes": changes, "last_point": points[-1]})
        for settings in map(shortened, (points[0], points[-1])):
            bare = settings | {"receivers": {}, "bounds": [], "traces": []}
            signal = bare | {"receivers": {"perfect": {"detector": "none"}}}
            draws[json.dumps(signal)] = signal
            for section in settings["receivers"].values():
                method = f"{section['estimator']}+{section['detector']}"
                figures.setdefault(method, bare | {"receivers": {"it": section}})
            for bound in settings["bounds"]:
                figures.setdefault(bound, bare | {"bounds": [bound]})
    return {
        "examples": examples,
        "draws": [[s, fingerprint(ofdmsim.load_scenario(s).points[0])] for s in draws.values()],
        "figures": {name: [s, figures_of(s)] for name, s in figures.items()},
    }


def figures_of(settings):
    results = ofdmsim.run(ofdmsim.load_scenario(settings), jobs=1)
    return {metric: results[metric].item() for metric in results.metrics}


def pack(content, path):
    Path(f"{path}.gz").write_bytes(gzip.compress(content, mtime=0))


def main(folder):
    for changes in ({"trials": 4, "ebn0_db": [5, 15, 25]}, {}):  # which leaves spare trials
        ofdmsim.run(ofdmsim.load_scenario(STUDY, changes), folder / "study.h5", jobs=1)
    for index in range(2):
        shard = folder / f"shard-{index}-of-2.h5"
        ofdmsim.run(ofdmsim.load_scenario(SHARDED), shard, jobs=1, shard=(index, 2))
    signal = ofdmsim.load_scenario(STUDY, {"ebn0_db": 5, "trials": 2})
    write(signal, folder / "frames.h5")
    receive(signal, folder / "frames.h5", folder / "received.h5", 1)
    for path in folder.glob("*.h5"):
        pack(path.read_bytes(), path)
        path.unlink()
    pack(json.dumps(record_examples()).encode(), folder / "examples.json")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
