"""All that users run, through `ofdmsim.run` and the commands, in turns with release 0.3.

python -m benchmarks.bench_speed [START OF A ROW'S NAME ...]
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from benchmarks.bench_sionna import PUSCH, UNCODED
from benchmarks.measuring import Row, laps, median_row, ratios
from benchmarks.release import release

RELEASE = "1f0fa61"
_RUNNING = """
import tempfile, warnings, yaml, ofdmsim
from ofdmsim.cli import app
warnings.simplefilter("ignore")
folder = tempfile.TemporaryDirectory()

def command(line):
    import contextlib, io
    with contextlib.chdir(folder.name), contextlib.redirect_stdout(io.StringIO()):
        with contextlib.redirect_stderr(io.StringIO()):
            app(line.split(), standalone_mode=False)

def prepare(base, changes, before, timed):
    pathlib.Path(folder.name, "plain.yaml").write_text(yaml.safe_dump(base | {"trials": 64}))
    if "FILE" in str(changes) and not pathlib.Path(folder.name, "ride.npz").exists():
        command("generate plain.yaml --set snr_db=40 -o ride.sigmf-meta")
        command("decode plain.yaml ride.sigmf-meta -o ride.npz -j 1")
    changes = json.loads(json.dumps(changes).replace("FILE", folder.name + "/ride.npz"))
    scenario = ofdmsim.load_scenario(base, changes)
    if not timed:
        return lambda: ofdmsim.run(scenario, jobs=1)
    pathlib.Path(folder.name, "link.yaml").write_text(scenario.to_yaml())
    command(before)
    return lambda: command(timed)
"""


@dataclass(frozen=True)
class Work:
    base: dict[str, Any]
    trials: int
    changes: dict[str, Any]
    at_least: float | None = None
    commands: tuple[str, str] = ("", "")  # one that prepares, and one that is timed

    @property
    def frames(self) -> int:
        sweep = (self.base | self.changes).get("sweep") or {}
        return self.trials * max(map(len, sweep.values()), default=1)


def _slot(estimator: str, **options: Any) -> dict[str, Any]:
    one = {"estimator": estimator, "detector": "soft_ic", "decoder_rounds": 50} | options
    return PUSCH | {"metrics": ["bler"], "receivers": {"one": one}}


def _snrs(first: int, count: int) -> dict[str, Any]:
    return {"snr_db": None, "sweep": {"snr_db": list(range(first, first + count))}}


def _uncoded(estimator: str, detector: str) -> dict[str, Any]:
    return UNCODED | {"receivers": {"one": {"estimator": estimator, "detector": detector}}}


# At fdT 0.1 this receiver loses every block, so its links are slower ones.
LINEAR = _slot("lmmse", detector="lmmse", decoder_rounds=1)
LINEAR["channel"] = PUSCH["channel"] | {"fdT": 0.02}
TURBO = _slot("turbo") | {"cfo": {"value": 0.1}}
WIDE = {"nr.spacing_khz": 30, "nr.prbs": 273}
NEIGHBOUR = {"kind": "ofdm", "inr_db": 15, "channel": LINEAR["channel"]}
DISTURBED = {"nr.layers": 1, "antennas.rx": 4, "interferers.x": NEIGHBOUR, "cfo": None}
USERS = {"users.each": {str(u): {"nr": {"dmrs": {"ports": [2 * u]}}} for u in range(2)}}
USERS |= {"nr.layers": 1, "antennas.rx": 4, "snr_db": 9}
CDL = {"channel": {"profile": "cdl_c", "delay_spread_ns": 300, "fdT": 0.02}, "antennas.rx": 16}
EKF = yaml.safe_load((Path(__file__).parents[1] / "configs/ekf_mimo.yaml").read_text())
RECEIVE = ("generate link.yaml -o a.h5 --force", "receive link.yaml a.h5 -o b.h5 -j 1 --force")
DECODE = ("generate link.yaml -o a.sigmf-meta --force", "decode link.yaml a.sigmf-meta -j 1")

WORK = {
    "lmmse, 25 PRBs": Work(LINEAR, 256, {}, 3),
    "lmmse, 273 PRBs, 4 antennas": Work(LINEAR, 24, WIDE | {"antennas.rx": 4, "snr_db": 10}, 3),
    "lmmse, ten SNRs, 25 PRBs": Work(LINEAR, 128, _snrs(12, 10), 7),
    "lmmse, ten SNRs, 273 PRBs": Work(LINEAR, 16, WIDE | {"antennas.rx": 4} | _snrs(5, 10), 7),
    "turbo, 25 PRBs": Work(TURBO, 6, _snrs(11, 7), 3),
    "turbo, 4 PRBs": Work(TURBO, 16, _snrs(11, 7) | {"nr.prbs": 4}, 4),
    "turbo, a fading neighbour": Work(TURBO, 12, DISTURBED | {"snr_db": 7}, 3),
    "turbo, 273 PRBs, 16 antennas": Work(TURBO, 2, WIDE | {"antennas.rx": 16, "snr_db": 4}, 3),
    "configs/ekf_mimo.yaml": Work(EKF, 8, {"sweep": {"ebn0_db": [10]}}, 2),
    "lmmse, 4 PRBs": Work(LINEAR, 512, {"nr.prbs": 4}),
    "lmmse, 16 antennas": Work(LINEAR, 64, {"antennas.rx": 16, "snr_db": 3}),
    "lmmse, a CFO": Work(LINEAR, 128, {"cfo.value": 0.1}),
    "lmmse, two users": Work(LINEAR, 32, USERS),
    "lmmse, a fading neighbour": Work(LINEAR, 64, DISTURBED | {"snr_db": 9}),
    "lmmse, CDL-C, 16 antennas": Work(LINEAR, 32, CDL | {"snr_db": 8}),
    "lmmse, a channel file": Work(LINEAR, 64, {"channel": {"file": "FILE"}}),
    "lmmse, DFT-s-OFDM": Work(LINEAR, 64, {"ofdm.spreading": "dft"}),
    "lmmse, HARQ": Work(LINEAR, 64, {"nr.transmissions": 4, "snr_db": 12}),
    "lmmse, receive": Work(LINEAR, 128, {}, commands=RECEIVE),
    "lmmse, decode": Work(LINEAR, 32, {}, commands=DECODE),
    "lmmse + soft_ic": Work(_slot("lmmse"), 32, {"channel.fdT": 0.05}),
    "ls + soft_ic": Work(_slot("ls"), 32, {"channel.fdT": 0.02}),
    "perfect + soft_ic": Work(_slot("perfect"), 32, {"snr_db": 14}),
    "soft_ekf + soft_ic": Work(_slot("soft_ekf"), 8, {}),
    "turbo, two users": Work(TURBO, 8, USERS | {"cfo": None}),
    "turbo, OTFS": Work(TURBO, 8, {"ofdm.spreading": "otfs"}),
    "uncoded soft_ekf": Work(_uncoded("soft_ekf", "soft_ic"), 64, {}),
    "uncoded lmmse + ml": Work(_uncoded("lmmse", "ml"), 128, {}),
}


def measure(wanted: Sequence[str] = ()) -> Iterator[Row]:
    with release(None, _RUNNING) as now, release(RELEASE, _RUNNING) as earlier:
        for name, work in WORK.items():
            if wanted and not any(name.startswith(start) for start in wanted):
                continue
            request = (work.base, work.changes | {"trials": work.trials}, *work.commands)
            sides: list[Callable[[], float]] = [partial(s, *request) for s in (now, earlier) if s]
            ours, *theirs = laps(sides, rounds=5)
            yield median_row(name, [work.frames / seconds for seconds in ours], "trials/s")
            if theirs:
                yield median_row(f"{name} / 0.3", ratios(theirs[0], ours), at_least=work.at_least)


if __name__ == "__main__":
    for row in measure(sys.argv[1:]):
        least, most = row.spread
        print(f"{row.what}: {row.value:.4g} {row.unit} ({least:.4g} to {most:.4g})", flush=True)
