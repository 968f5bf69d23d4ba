"""A scenario's trials, one after another, as a radio would record them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ofdmsim.campaign.pipeline import send_frames
from ofdmsim.capture.air import Air
from ofdmsim.capture.nr_air import NrAir
from ofdmsim.capture.nr_search import Slots
from ofdmsim.capture.recording import interpolate
from ofdmsim.capture.sigmf import Stretch, write_sigmf
from ofdmsim.capture.wifi_air import WifiAir
from ofdmsim.channel.scene import UNNAMED
from ofdmsim.channel.source import Source, pass_stream
from ofdmsim.errors import InputError, SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import with_prefixes
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import ComplexArray
from ofdmsim.numerics.streams import Streams, complex_normal
from ofdmsim.scenario.formats import nr_of
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.schema import most_trials

_Arrival = tuple[int, ComplexArray, dict[str, Any]]  # a trial, its samples, and their annotation


def air_of(point: Point, user: str | None = None) -> Air | None:
    """The scenario's standard, if any. It sends as `user` or the first, and searches for all."""
    settings = point.settings
    if not settings.nr:
        return WifiAir(settings.wifi) if settings.wifi else None
    if settings.frame.superimposed:
        raise SettingError("a recording's slots are found by their DM-RS", "frame", "superimposed")
    for key in ("precoding", "repetitions"):
        if getattr(settings.nr, key) not in (None, 1):
            raise SettingError("is not supported in recordings; remove it", "nr", key)
    cell = {
        label: replace(nr_of(own).shared_channel, spreading=model.waveform.spreading)
        for (label, own), model in zip(point.users.items(), point.models, strict=True)
    }
    sent, size = cell[user or next(iter(cell))], point.model.waveform.subcarriers
    return NrAir(Slots(sent, size, settings.ofdm.carrier_hz), cell if settings.users.each else {})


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
    """Each trial's first transmission, with all that disturbs it, through the receiver's radio."""
    scene, arrivals = point.scene, _arrivals(point, trials)
    if error := point.source.clock_error:
        arrivals = _reclocked(arrivals, error, point.model.waveform)
    for trial, arrived, annotation in arrivals:
        streams = Streams(point.seed, [trial])
        (generator,) = streams.generators("noise")
        arrived = np.add(arrived, scene.noise(complex_normal(generator, arrived.shape)))
        for label, interferer in scene.interferers.items():
            arrived += interferer.stream(arrived.shape[1], streams.within(f"interferer {label}"))
        dc = scene.dc(Streams(point.seed, [0]))  # one receiver records them all
        yield scene.radio.receive(arrived[None, None], dc)[0, 0], annotation


def _arrivals(point: Point, trials: Iterable[int]) -> Iterator[_Arrival]:
    """The users alone. Each trial has channels of its own, whose echoes reach into the next."""
    scene, tail = point.scene, point.model.waveform.symbol_samples
    airs = [air_of(point, label) for label in point.users]
    idle, echoes = airs[0].idle_samples if airs[0] else 0, np.zeros((point.model.rx, tail), complex)
    for trial in trials:
        signals, payloads = [], {}
        streams = scene.streams_of(Streams(point.seed, [trial]))
        for (label, source), air, own in zip(scene.sources.items(), airs, streams, strict=True):
            sent, payloads[label] = _send(source, air, own)
            padded = np.pad(source.precode(sent), [(0, 0), (idle // 2, idle // 2 + tail)])
            if source.radio:
                even = np.pad(padded, [(0, 0), (0, padded.shape[1] % 2)])
                padded = source.radio.send(even, source.waveform.sample_power)[:, : padded.shape[1]]
            signals.append(pass_stream(padded, source.at_antennas, own))
        arrived = np.sum(signals, axis=0)
        arrived[:, :tail] += echoes
        arrived, echoes = arrived[:, :-tail], arrived[:, -tail:]
        annotation: dict[str, Any] = {
            "core:sample_start": idle // 2,
            "core:sample_count": sent.shape[1],
            "core:label": f"trial {trial}",
        }
        if payload := next(iter(payloads.values())):
            annotation["ofdmsim:payload"] = payload
        if UNNAMED not in payloads:
            annotation["ofdmsim:payloads"] = payloads
        yield trial, arrived, annotation


def _send(source: Source, air: Air | None, streams: Streams) -> tuple[ComplexArray, str | None]:
    """(tx, sample), and a standard's payload in hexadecimal."""
    (trial,) = streams.trials
    sent = air.format(trial) if air else Format(source.waveform, source.chain)
    frames, payload = send_frames(sent.waveform, sent.chain, streams)
    (elements,) = frames.elements(sent.waveform)
    if air and payload is not None:
        return air.modulate(elements, trial), air.to_bytes(payload[0, 0], sent).hex()
    return with_prefixes(elements, sent.waveform.cyclic_prefix), None


def _reclocked(
    arrivals: Iterator[_Arrival], error: float, waveform: Waveform
) -> Iterator[_Arrival]:
    """Sampled by a clock that is fast by `error`, without a break from one trial to the next."""
    current, before, first = next(arrivals, None), np.zeros((1, 0), complex), 0.0
    edge = 0.5 - min(waveform.guard) / waveform.subcarriers
    while current:
        (trial, arrived, annotation), current = current, next(arrivals, None)
        parts = [before, arrived, *(current[1:2] if current else ())]
        around = np.hstack([np.broadcast_to(part, (len(arrived), part.shape[1])) for part in parts])
        count = math.ceil((arrived.shape[1] - first) * (1 + error))
        read, start = partial(_read, around), before.shape[1] + first
        yield trial, interpolate(read, start, 1 / (1 + error), count, edge), annotation
        before, first = arrived, first + count / (1 + error) - arrived.shape[1]


def _read(samples: ComplexArray, start: int, count: int) -> ComplexArray:
    """With zeros for what lies outside."""
    margin = max(0, -start, start + count - samples.shape[1])
    return np.pad(samples, [(0, 0), (margin, margin)])[:, margin + start : margin + start + count]
