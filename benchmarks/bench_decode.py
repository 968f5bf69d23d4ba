"""`ofdmsim decode`: growth with the recording's length, and the search in an empty band."""

import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

import ofdmsim
from benchmarks.measuring import Row, cpu_seconds, race
from tests.radio import NR, WIFI, noise, take

# The short recording is timed before and after the long one, so a slow spell hits both alike.
_PROGRAM = r"""
import json, re, sys, time, ofdmsim
settings, short, long, rate = json.load(sys.stdin)

def decode(path):
    start = time.process_time()
    frames = ofdmsim.decode(settings, path, datatype="cf32_le", sample_rate_hz=rate)
    assert any(frame.crc_ok for frame in frames)
    kibibytes = int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
    return time.process_time() - start, kibibytes * 1024 / 1e6

decode(short)
print(json.dumps([decode(path) for path in [short] * 4 + [long] + [short] * 4]))
"""


def growth(name: str, settings: dict, idle: int, repeats: int, folder: Path) -> Iterator[Row]:
    """Frames and then noise, over and over, decoded by the default receiver in a new process."""
    own = take(settings)
    quiet = noise((1, idle)) * 10 ** (-settings["snr_db"] / 20)
    period = np.hstack([own.samples, quiet]).astype("<c8").tobytes()
    for length, count in (("short", repeats), ("long", 10 * repeats)):
        with (folder / length).open("wb") as file:
            file.writelines([period] * count)
    scenario = {key: settings[key] for key in ("nr", "wifi") if key in settings}
    given = json.dumps([scenario, f"{folder}/short", f"{folder}/long", own.rate_hz])
    answer = subprocess.check_output([sys.executable, "-c", _PROGRAM], input=given, text=True)
    seconds, megabytes = np.transpose(json.loads(answer))
    ratio = seconds[4] / np.delete(seconds, 4).mean()
    yield Row(f"{name}, time for ten times the recording", ratio, at_most=11)
    size = f"{len(period) * count / 1e6:.0f} MB"
    yield Row(f"{name}, memory for a file of {size}", megabytes[4], "MB", at_most=500)
    yield Row(f"{name}, memory for ten times as much", megabytes[4] / megabytes[3], at_most=1.1)


def empty_band(folder: Path) -> Iterator[Row]:
    """The search reads its file; the transform, in single precision, has the samples at hand."""
    samples = noise((2**23,)).astype("<c8")
    samples.tofile(folder / "noise")

    def search() -> None:
        with warnings.catch_warnings(action="ignore", category=ofdmsim.InputWarning):
            ofdmsim.decode({"wifi": {}}, folder / "noise", datatype="cf32_le", sample_rate_hz=20e6)

    def transform() -> None:
        for block in samples.reshape(-1, 2**10, 64):
            scipy.fft.fft(block)

    runners = [lambda work=work: 1 / cpu_seconds(work, 1) for work in (search, transform)]
    searches, transforms = race(runners, rounds=5)
    yield Row("802.11 search in noise", searches * len(samples) / 1e6, "MS/s")
    yield Row("802.11 search in noise / one FFT pass", searches / transforms, at_least=0.1)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        yield from empty_band(Path(name))
        yield from growth("802.11", WIFI | {"wifi": {"mcs": 4, "bytes": 500}}, 10**6, 8, Path(name))
        slots = NR | {"nr": {"prbs": 25, "mcs": 10}, "antennas": {"rx": 1}}
        yield from growth("NR", slots, 17 * 7680, 6, Path(name))
