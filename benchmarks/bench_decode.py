"""`ofdmsim decode`: growth with the recording's length, and the search in an empty band."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy

from benchmarks.bench_turbo import EARLIER
from benchmarks.measuring import Row, cpu_seconds, laps, median_row, race, ratios
from benchmarks.release import release
from ofdmsim.capture.readers import open_recording
from ofdmsim.capture.reception import Reading, set_up
from ofdmsim.numerics.arrays import ComplexArray
from tests.radio import NR, WIFI, noise, take

# The short recording is timed before and after the long one, so a slow spell hits both alike.
_PROGRAM = r"""
import json, re, sys, time, warnings, ofdmsim
warnings.simplefilter("ignore")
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
_SEARCHING = """
from ofdmsim import load_scenario
keep_heap, air_of = internal("keep_heap"), internal("air_of")
basebands, open_recording = internal("basebands"), internal("open_recording")

def prepare(scenario, path, rate_hz, channels, slots):
    keep_heap()
    air = air_of(load_scenario(scenario | {"snr_db": 20, "channel": {"fdT": 0}}).points[0])
    recording = open_recording(path, "cf32_le", rate_hz, channels)
    (band,) = basebands(recording, rate_hz, air.edge_hz, None)

    def work():
        search, found = air.search(band), 0
        for start in range(0, band.count, 2**18):
            span = range(start, min(start + 2**18, band.count))
            found += sum(getattr(one, "is_certain", False) for one in search.find(span))
        assert found == slots
    return work
"""
_SEARCHED = {
    "25 PRBs, one antenna": {"nr.prbs": 25, "antennas.rx": 1},
    "51 PRBs at 30 kHz, two antennas": {"nr.prbs": 51, "nr.spacing_khz": 30},
}


def slot_search(folder: Path) -> Iterator[Row]:
    """All that comes before the receiver, on 160 slots and on as much noise."""
    with release(None, _SEARCHING) as now, release(EARLIER, _SEARCHING) as earlier:
        assert now is not None
        for name, changes in _SEARCHED.items() if earlier else ():
            own = take(NR, changes | {"trials": 20, "nr.slot": 0})
            slots, path = np.tile(own.samples, 8), str(folder / "slots")
            for kind, samples in {"slots": slots, "noise": noise(slots.shape)}.items():
                samples.T.astype("<c8").tofile(path)
                request = ({"nr": own.settings["nr"]}, path, own.rate_hz, len(slots))
                request += (160 * (kind == "slots"),)
                theirs, ours = laps([partial(side, *request) for side in (earlier, now)], rounds=3)
                what = f"NR search, {name}, {kind}: speed / {EARLIER}'s"
                yield median_row(what, ratios(theirs, ours), at_least=3)


def _save(path: Path, kind: str, period: ComplexArray, count: int, rate_hz: float) -> None:
    samples = np.tile(period.astype("<c8"), count).ravel()
    with path.open("wb") as file:
        if kind == "WAV":
            scipy.io.wavfile.write(file, int(rate_hz), samples.view("<f4").reshape(-1, 2))
        elif kind == ".npy":
            np.save(file, samples)
        else:
            samples.tofile(file)


def growth(
    name: str, kind: str, settings: dict, idle: int, repeats: int, folder: Path
) -> Iterator[Row]:
    """Frames and then noise, over and over, decoded by the default receiver in a new process."""
    own = take(settings)
    quiet = noise((1, idle)) * 10 ** (-settings["snr_db"] / 20)
    period, name = np.hstack([own.samples, quiet]), f"{name} as {kind}"
    for length, count in (("short", repeats), ("long", 10 * repeats)):
        _save(folder / length, kind, period, count, own.rate_hz)
    scenario = {key: settings[key] for key in ("nr", "wifi") if key in settings}
    given = json.dumps([scenario, f"{folder}/short", f"{folder}/long", own.rate_hz])
    answer = subprocess.check_output([sys.executable, "-c", _PROGRAM], input=given, text=True)
    seconds, megabytes = np.transpose(json.loads(answer))
    ratio = seconds[4] / np.delete(seconds, 4).mean()
    yield Row(f"{name}, time for ten times the recording", ratio, at_most=11)
    size = f"{8 * period.size * count / 1e6:.0f} MB"
    yield Row(f"{name}, memory for a file of {size}", megabytes[4], "MB", at_most=500)
    yield Row(f"{name}, memory for ten times as much", megabytes[4] / megabytes[3], at_most=1.1)


def empty_band(folder: Path) -> Iterator[Row]:
    """The search reads its file; the transform, in single precision, has the samples at hand."""
    samples = noise((2**23,)).astype("<c8")
    samples.tofile(folder / "noise")
    setup = set_up({"wifi": {}}, None, None, 1)

    def search() -> None:
        recording = open_recording(folder / "noise", "cf32_le", 20e6)
        assert not any(found.is_certain for found in Reading(setup, recording).search())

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
        yield from slot_search(Path(name))
        packets = WIFI | {"wifi": {"mcs": 4, "bytes": 500}}
        for kind in ("WAV", ".npy"):
            yield from growth("802.11", kind, packets, 10**6, 4, Path(name))
        slots = NR | {"nr": {"prbs": 25, "mcs": 10}, "antennas": {"rx": 1}}
        yield from growth("NR", "raw", slots, 17 * 7680, 6, Path(name))
