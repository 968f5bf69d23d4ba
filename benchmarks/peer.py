"""Sionna as another process, and our receivers on the samples that it writes."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from benchmarks.measuring import race
from ofdmsim import Detector, Estimate, Model, Observation, load_scenario
from ofdmsim.campaign.frames import receive
from ofdmsim.channel.fading import Profile
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.methods.baselines import Wiener
from ofdmsim.numerics.arrays import ComplexArray, RealArray

FIRST_TAP = -6  # of Sionna's channel filter; its window is early by as much
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
# By default glibc returns each large tensor's memory to the kernel, and page faults can then take
# most of Sionna's time. These settings make it keep that memory.
KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}


class Peer:
    def __init__(self, process: subprocess.Popen[str], folder: Path) -> None:
        self._process, self._folder = process, folder

    def ask(self, link: str, method: str, *arguments: Any) -> Any:
        print(json.dumps([link, method, arguments]), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            sys.exit("Sionna's process ended; its error is above.")
        return json.loads(answer)

    def at_best_batch(
        self, link: str, receiver: str, batches: Sequence[int]
    ) -> tuple[int, Callable[[], float]]:
        """The batch size, and a runner that gives frames per CPU second."""
        runners = [partial(self.ask, link, "speed", receiver, batch) for batch in batches]
        speeds = race(runners, rounds=1)
        best = speeds.index(max(speeds))
        return batches[best], runners[best]

    def on_its_samples(
        self, link: str, scenario: Mapping[str, Any], count: int, metric: str
    ) -> tuple[dict[str, RealArray], dict[str, RealArray]]:
        """The error rate in each frame, of its receivers and of ours, on the same frames."""
        ours = load_scenario(scenario)
        noise = ours.points[0].model.noise_variance
        frames = self._folder / f"{link}-{count}-frames-at-{noise:.3g}.h5"
        if not frames.exists():
            self.ask(link, "write", str(frames), count, noise)
        frames.with_suffix(".yaml").write_text(ours.to_yaml(), encoding="utf-8")
        with h5py.File(frames) as file:
            theirs = json.loads(file.attrs["error_rates"])
        results = receive(ours, frames, frames.with_suffix(".out.h5"), jobs=1)
        by_receiver = np.array([results.trial(metric, frame) for frame in range(count)]).T
        return (
            {f"Sionna: {name}": np.array(rates) for name, rates in theirs.items()},
            dict(zip(results.receivers, by_receiver, strict=True)),
        )


@contextmanager
def sionna(*, keep_memory: bool = True) -> Iterator[Peer | None]:
    """Its frames are kept, and used again, if BENCH_FRAMES names a folder."""
    if not (python := os.environ.get("SIONNA_PYTHON")):
        print(
            "Sionna is left out: SIONNA_PYTHON is not set; `make bench` sets it.", file=sys.stderr
        )
        yield None
        return
    settings = ONE_THREAD | (KEEP_MEMORY if keep_memory else {})
    line = [python, str(Path(__file__).with_name("sionna_peer.py"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as temporary,
        subprocess.Popen(line, env=os.environ | settings, **pipes) as process,
    ):
        folder = Path(os.environ.get("BENCH_FRAMES") or temporary)
        folder.mkdir(parents=True, exist_ok=True)
        yield Peer(process, folder)


def as_windowed(scenario: Mapping[str, Any]) -> Profile:
    """The scenario's profile, as it lies in Sionna's window."""
    nominal = load_scenario({**scenario, "receivers": {"perfect": {}}}).points[0].model.profile
    return Profile(nominal.delays - FIRST_TAP, nominal.powers)


def filter_taps(profile: Profile, count: int) -> Profile:
    """The powers of the taps of Sionna's truncated sinc filter, without their correlation."""
    taps = np.arange(count, dtype=float)
    return Profile(taps, np.sinc(taps[:, None] - profile.delays) ** 2 @ profile.powers)


@dataclass(frozen=True, kw_only=True)
class _Filtered(Model):
    """Each path is a sinc that is cut to so many taps."""

    taps: int

    @property
    def signatures(self) -> ComplexArray:
        taps = np.arange(self.taps, dtype=float)
        pulses = np.sinc(taps - self.profile.delays[:, None])
        return pulses @ delay_signatures(taps, self.waveform.subcarriers)


class FilteredWiener(Wiener):
    """`lmmse`, told the frequency covariance that Sionna's estimator is told."""

    taps: int

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        told = {field.name: getattr(observation.model, field.name) for field in fields(Model)}
        model = _Filtered(**told, taps=self.taps)
        return super().estimate(replace(observation, model=model), detector)


def table(profile: Profile) -> dict[str, list[float]]:
    """Timing follows the first path, so a faint one marks the window's start."""
    delays, powers_db = profile.delays.tolist(), (10 * np.log10(profile.powers)).tolist()
    is_late = delays[0] > 0
    return {"delays_samples": [0] * is_late + delays, "powers_db": [-100] * is_late + powers_db}
