"""How stored/ was made, with release 0.3 on Python's path. Those files are never rewritten.

mkdir old && git archive 1f0fa61 ofdmsim configs docs README.md | tar -x -C old
PYTHONPATH=old:. python -P -m tests.release.v0_3.record FOLDER
"""

import contextlib
import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

import ofdmsim
from tests.manual import programs_in

SLOT = {
    "nr": {"prbs": 2, "mcs": 12, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdla30", "fdT": 0.02},
}
STUDY = SLOT | {
    "trials": 3,
    "receivers": {"turbo": {}, "perfect": {}, "lmmse": {}},
    "sweep": {"snr_db": [2, 8]},
}
CELL = SLOT | {
    "find": {"bler": 0.3, "within_db": 3},
    "trials": 12,
    "metrics": ["bler"],
    "users": {"each": {"near": {}, "far": {"nr": {"rnti": 2, "first_prb": 2}, "power_db": -6}}},
    "receivers": {"perfect": {}},
    "sweep": {"snr_db": [-4, 2, 8, 14, 20]},
}
RIDE = SLOT | {"trials": 4, "snr_db": 25, "receivers": {"turbo": {}}}
REPLAY = RIDE | {"snr_db": 5, "channel": {"file": "ride.npz"}, "receivers": {"perfect": {}}}
PLAIN = {
    "trials": 3,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 8},
    "frame": {"symbols": 6, "pilot_spacing": 4, "training_symbols": 1},
    "channel": {"profile": "epa", "fdT": 0.02},
    "receivers": {"bem_ekf": {}, "perfect": {}, "lmmse": {}},
    "sweep": {"snr_db": [2, 8]},
}
SCENARIOS = {"plain": PLAIN, "study": STUDY, "cell": CELL, "ride": RIDE, "replay": REPLAY}


def write_scenarios():
    for name, data in SCENARIOS.items():
        Path(f"{name}.yaml").write_text(yaml.safe_dump(data, sort_keys=False))


def main(folder):
    release = Path(ofdmsim.__file__).absolute().parents[1]

    def command(line):
        program = [sys.executable, "-P", "-m", "ofdmsim", *line.split()]
        return subprocess.check_output(program, env={"PYTHONPATH": str(release)}, text=True)

    assert ofdmsim.__version__ == "0.3.0"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_scenarios()
        command("generate ride.yaml -o ride.sigmf-meta")
        command("decode ride.yaml ride.sigmf-meta -o ride.npz")
        columns = {}
        for name in ("plain", "study", "cell", "replay"):
            command(f"run {name}.yaml -o {name}.h5 -j 1")
            columns[f"{name}.h5"] = command(f"export {name}.h5").splitlines()[0].split(",")
        recorded = {"columns": columns, "programs": programs_in(release)}
        Path("recorded.json").write_text(json.dumps(recorded))
        for name in (*columns, "ride.npz", "recorded.json"):
            (folder / f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
