"""What screening saves, and what it costs where it cannot help (docs/measurements.md)."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import ofdmsim
from benchmarks.measuring import Row, laps, median_row, ratios

RELIABILITY = Path(__file__).parents[1] / "configs/nr_reliability.yaml"
ONE_PASS = {"lmmse": {"detector": "lmmse", "decoder_rounds": 1}}
RARE = {"receivers": {"turbo": {}}, "sweep.snr_db": [5.2]}  # where the BLER is about 1e-5
HOPELESS = {
    "no fading": {"channel": {"fading": "none"}, "sweep.snr_db": [-5]},
    "an ICI floor": {"channel.speed_kmh": 1500, "nr.mcs": 16, "sweep.snr_db": [40]},
}


def cpu_seconds(changes: dict[str, Any]) -> float:
    scenario, start = ofdmsim.load_scenario(RELIABILITY, changes), time.process_time()
    ofdmsim.run(scenario, jobs=1)
    return time.process_time() - start


def measure() -> Iterator[Row]:
    for name, link in HOPELESS.items():
        link = link | {"receivers": ONE_PASS, "trials.precision": 0.15}
        sides = [partial(cpu_seconds, link | {"trials.screen": on}) for on in (True, False)]
        yield median_row(f"screened / plain, {name}", ratios(*laps(sides, 3)), at_most=1.5)

    a_slot = min(cpu_seconds(RARE | {"trials": 256}) for _ in range(2)) / 256
    rare = ofdmsim.load_scenario(RELIABILITY, RARE | {"trials.precision": 0.2, "trials.max": 10**8})
    with TemporaryDirectory() as folder:
        Path(folder, "rare.yaml").write_text(rare.to_yaml())
        line = [sys.executable, "-m", "ofdmsim", "run", "rare.yaml", "-o", "rare.h5", "-j", "1"]
        with subprocess.Popen(line, cwd=folder, stdout=sys.stderr) as process:
            usage = os.wait4(process.pid, 0)[2]
        results = ofdmsim.load_results(path := Path(folder, "rare.h5"))
        yield Row("turbo to ±20%: the file", path.stat().st_size / 1e6, "MB", at_most=20)
    bler, low, high = (results["bler" + end].item() for end in ("", "_low", "_high"))
    seconds = usage.ru_utime + usage.ru_stime
    yield Row("the BLER", bler, "", spread=(low, high))
    yield Row("slots received", results["trials"].item(), "")
    yield Row("channels screened", results["screened"].item(), "")
    yield Row("CPU time", seconds / 60, "min", at_most=10)
    yield Row("memory", usage.ru_maxrss * 1024 / 1e6, "MB", at_most=500)
    yield Row("sooner than plain trials", (1.96 / 0.2) ** 2 / bler * a_slot / seconds, at_least=100)
