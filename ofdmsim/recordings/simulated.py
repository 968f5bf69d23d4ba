"""A scenario's trials, one after another, as a radio would record them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ofdmsim.arrays import ComplexArray
from ofdmsim.channel.continuous import pass_stream
from ofdmsim.errors import InputError, SettingError
from ofdmsim.pipeline import send_frames
from ofdmsim.recordings.air_of import air_of
from ofdmsim.recordings.sigmf_writer import Stretch, write_sigmf
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.trials_section import most_trials
from ofdmsim.standards.air import Air
from ofdmsim.standards.interface import Format
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.ofdm import to_samples


def record(point: Point, path: Path, name: str, scenario_text: str) -> None:
    trials = tqdm(range(most_trials(point.settings.trials)), unit="trial", desc=name)
    about = {
        "core:sample_rate": point.model.waveform.sample_rate_hz,
        "core:description": f"Simulated frames of the scenario {name}",
        "ofdmsim:scenario": scenario_text,
    }
    try:
        write_sigmf(path, simulate_stretches(point, trials), about, point.settings.ofdm.carrier_hz)
    except SettingError as error:
        raise InputError(f"{name}: {error}") from None


def simulate_stretches(point: Point, trials: Iterable[int]) -> Iterator[Stretch]:
    """Each trial's first transmission through its own channel, whose echoes reach into the next."""
    air, model = air_of(point), point.model
    idle, tail = air.idle_samples if air else 0, model.waveform.symbol_samples
    quiet, echoes = replace(model, noise_variance=0.0), np.zeros((model.rx, tail), complex)
    for trial in trials:
        sent, annotation = _send(point, air, trial)
        padded = np.pad(sent, [(0, 0), (idle // 2, idle // 2 + tail)])
        arrived = pass_stream(padded, quiet, point.cfo_value, point.seed, trial)
        arrived[:, :tail] += echoes
        arrived, echoes = arrived[:, :-tail], arrived[:, -tail:]
        (generator,) = Streams(point.seed, [trial]).generators("noise")
        arrived += np.sqrt(model.noise_variance) * complex_normal(generator, arrived.shape)
        place = {"core:sample_start": idle // 2, "core:sample_count": sent.shape[1]}
        yield arrived, place | annotation


def _send(point: Point, air: Air | None, trial: int) -> tuple[ComplexArray, dict[str, Any]]:
    """(tx, sample), and what the annotation says of it."""
    sent = air.format(trial) if air else Format(point.model.waveform, point.model.chain)
    frames, payload = send_frames(sent.waveform, sent.chain, Streams(point.seed, [trial]))
    annotation = {"core:label": f"trial {trial}"}
    if air and payload is not None:
        annotation["ofdmsim:payload"] = air.to_bytes(payload[0, 0], sent).hex()
        return air.modulate(frames.symbols[0], trial), annotation
    times = np.arange(-sent.waveform.cyclic_prefix, sent.waveform.subcarriers)
    symbols = to_samples(frames.symbols[0].swapaxes(0, 1)).take(times, -1, mode="wrap")
    return symbols.reshape(len(symbols), -1), annotation
