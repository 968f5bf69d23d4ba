"""How stored/ was made, with release 0.2 on Python's path. Those files are never rewritten.

mkdir old && git archive f405024 ofdmsim configs | tar -x -C old
PYTHONPATH=old:. python -P -m tests.release.v0_2.record FOLDER
"""

import contextlib
import gzip
import json
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import typer
import yaml

import ofdmsim
from ofdmsim.cli import app
from tests.release.record import SMALL, fingerprint, pack, shortened, typed_examples

HERE = Path(__file__).absolute().parent
SLOT = {
    "nr": {"prbs": 2, "mcs": 12, "symbols": 8, "transmissions": 3},
    "channel": {"profile": {"delays_samples": [0, 2.5], "powers_db": [0, -3]}, "fdT": 0.02},
}
STUDY = SLOT | {
    "trials": 3,
    "receivers": {
        "turbo": {},
        "lmmse": {"detector": "ml", "decoder_rounds": 2},
        "perfect": {},
        "mine": {"estimator": "straight:Straight"},
    },
    "sweep": {"snr_db": [5, 12]},
}
SPARE = {"trials": 4, "snr_db": [5, 12, 20]}
SIGNAL = {"snr_db": 12, "trials": 2, "nr.transmissions": 1}
SHARDED = SLOT | {
    "trials": {"min": 2, "max": 6, "precision": 0.01},
    "snr_db": 7,
    "receivers": {"lmmse": {}},
}
PACKETS = {
    "trials": 2,
    "snr_db": 25,
    "wifi": {"bandwidth_mhz": 10, "mcs": 4, "bytes": 40},
    "ofdm": {"carrier_hz": 5.9e9},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 50, "speed_kmh": 100},
    "cfo": {"value": 0.05},
    "receivers": {"preamble": {}},
}
SLOTS = SLOT | {
    "trials": 2,
    "snr_db": 25,
    "nr": {"prbs": 4, "mcs": 6, "slot": 3, "cell_id": 7},
    "ofdm": {"carrier_hz": 3.5e9},
    "receivers": {"turbo": {}},
}
SCENARIOS = {"study": STUDY, "sharded": SHARDED, "packets": PACKETS, "slots": SLOTS}
RECORDINGS = {"packets": "packets.sigmf-meta", "slots": "slots.sigmf"}
# A train and a fading channel, whose searches differ.
CONFORMANCE = "conformance lmmse+ml --rows 8.2.4.2-5,1rx --rows 8.2.1.2-16 --trials 40 -j 1 -o rows"

_LINK = SMALL | {"snr_db": 10, "antennas": {"tx": 2, "rx": 2}, "receivers": {"perfect": {}}}
_TRAIN = {"fading": "train", "speed_kmh": 350, "doppler_hz": 900}
_RAY = {"k_factors_db": [9, None], "direct_dopplers": [0.7, 0]}
_NR = SLOT | {"snr_db": 10, "antennas": {"rx": 2}, "receivers": {"perfect": {}}}
# What the examples leave out.
VARIANTS = [
    (_LINK, {"channel.timing_offset_samples": 2.5}),
    (_LINK, {"channel.profile.delays_samples": [0, 6.5]}),
    (_LINK, {"channel.correlation": "medium"}),
    (_LINK, {"channel.correlation": {"rx": 0.5, "tx": 0.2}, "channel.profile": "tdla30"}),
    (_LINK, {"channel.profile": SMALL["channel"]["profile"] | _RAY}),
    (_LINK, {"channel.profile": "tdl_d", "channel.delay_spread_ns": 30}),
    (_LINK, {"cfo": {"value_hz": 500, "linewidth_hz": 200}}),
    (_LINK, {"cfo": {"ramp_hz_per_s": 1e7}}),
    (_LINK, {"ofdm.guard_subcarriers": [2, 1], "ofdm.null_dc": True, "frame.pilot_shift": 1}),
    (_LINK, {"frame.symbols": 12, "code": {"rate": 0.5}, "users": {"count": 2}}),
    (_NR, {"channel": _TRAIN | {"track": "open_space"}}),
    (_NR, {"channel": _TRAIN | {"track": {"spacing_m": 500, "distance_m": 50, "heads": 2}}}),
    (_NR, {"channel.timing_offset_samples": -2, "cfo": {"max": 0.1, "linewidth_hz": 50}}),
    (_NR, {"nr.mapping": "b", "nr.start_symbol": 2, "nr.layers": 2, "nr.dmrs": {"type": 2}}),
    (_NR, {"nr.mcs_table": 2, "nr.mcs": 22, "nr.first_prb": 3, "nr.rnti": 9, "nr.cell_id": 5}),
    (_NR, {"nr.symbols": 14, "nr.dmrs": {"length": 2, "n_scid": 1}, "nr.harq_gap_slots": 3}),
    *((PACKETS, {"wifi.mcs": mcs}) for mcs in (0, 3, 6)),
]


def write_scenarios():
    """Into the working folder, with the plug-in that one of them names."""
    shutil.copy(HERE / "straight.py", ".")
    for name, data in SCENARIOS.items():
        Path(f"{name}.yaml").write_text(yaml.safe_dump(data, sort_keys=False))


def interface():
    """Each command's options by every spelling, and its arguments by their places."""
    main = typer.main.get_command(app)
    found = {}
    for name, command in ({"ofdmsim": main} | main.commands).items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        named = {flag: p for p in command.params if p not in arguments for flag in p.opts}
        named |= {f"argument {place}": p for place, p in enumerate(arguments)}
        found[name] = {
            label: {
                "required": p.required,
                "takes a value": not getattr(p, "is_flag", False),
                "repeats": p.multiple or p.nargs < 0,
            }
            for label, p in named.items()
        }
    return found


def manifest_of(scenario):
    import ofdmsim.storage.layout  # its name in that release

    return ofdmsim.storage.layout.Layout.of(scenario)


def record_examples():
    """The examples as typed and as stored, and the draws of those that release 0.1 did not have."""
    earlier = json.loads(gzip.decompress((HERE.parent / "stored/examples.json.gz").read_bytes()))
    guarded = [example["typed"] for example in earlier["examples"]]
    examples, signals = [], {}
    for data, changes in [*((data, {}) for data in typed_examples()), *VARIANTS]:
        layout = manifest_of(ofdmsim.load_scenario(data, changes))
        stored = {"last_point": layout.points[-1], "makers": layout.makers[-1]}
        examples.append({"typed": data, "changes": changes} | stored)
        for settings in () if data in guarded else (layout.points[0], layout.points[-1]):
            coded = any(settings.get(key) for key in ("code", "nr", "wifi"))
            signal = (settings if coded else shortened(settings)) | {"bounds": [], "traces": []}
            signal["receivers"] = {"perfect": {"detector": "none"}}
            signals[json.dumps(signal)] = signal
    draws = []
    for signal in signals.values():
        (point,) = ofdmsim.load_scenario(signal).points
        sent = range(len(point.model.starts))
        draws.append([signal, [fingerprint(point, transmission=index) for index in sent]])
    return {"examples": examples, "draws": draws}


def record_files():
    """Run the release's commands in the working folder. Returns what its files do not hold."""

    def command(line):
        program = [sys.executable, "-P", "-m", "ofdmsim", *shlex.split(line)]
        return subprocess.check_output(program, env=environment, text=True)

    def sets(changes):
        return shlex.join(f"--set={key}={value}" for key, value in changes.items())

    environment = {"PYTHONPATH": str(Path(ofdmsim.__file__).parents[1])}
    write_scenarios()
    for changes in (SPARE, {}):
        command(f"run study.yaml -o study.h5 -j 1 {sets(changes)}")
    for index in range(2):
        command(f"run sharded.yaml -o shard-{index}-of-2.h5 -j 1 --shard {index}/2")
    command(f"generate study.yaml -o frames.h5 {sets(SIGNAL)}")
    command(f"receive study.yaml frames.h5 -o received.h5 -j 1 {sets(SIGNAL)}")
    for name, recording in RECORDINGS.items():
        command(f"generate {name}.yaml -o {recording}")
        command(f"decode {name}.yaml {recording} -o {name}.csv")
    command(CONFORMANCE)
    results = sorted(path.as_posix() for path in Path().rglob("*.h5") if path.stem != "frames")
    scenarios = {name: ofdmsim.load_scenario(f"{name}.yaml") for name in SCENARIOS}
    return {
        "columns": {path: command(f"export {path}").splitlines()[0].split(",") for path in results},
        "makers": {name: manifest_of(one).makers[0] for name, one in scenarios.items()},
    }


def main(folder):
    assert ofdmsim.__version__ == "0.2.0"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        recorded = record_files() | record_examples() | {"interface": interface()}
        Path("recorded.json").write_text(json.dumps(recorded))
        for pattern in ("*.h5", "*.sigmf*", "*.csv", "*.json"):
            for path in Path().rglob(pattern):
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                pack(path.read_bytes(), folder / path)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
