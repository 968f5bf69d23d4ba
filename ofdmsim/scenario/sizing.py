"""How many trials go in a batch, and roughly what a point costs.

The batch size follows from the scenario alone, never from the number of workers.
"""

from collections.abc import Iterator

from ofdmsim.bounds.interface import Bound
from ofdmsim.channel.model import Model
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.memory import decoding_bytes, record_bytes, terms_of
from ofdmsim.scenario.point import Point

BATCH_BYTES = 280e6
PROCESS_BYTES = 180e6  # the interpreter and its libraries
_BATCH_SECONDS = 10.0
_BATCH_SYMBOLS = 1024
_SIZES = (1, 2, 3, 4, 6, 8, 16, 32, 64)
_SMALLEST_EFFICIENT = 8


def batch_size(point: Point) -> int:
    """Enough trials to spread numpy's overhead, within memory and time budgets."""
    wanted = max(_SMALLEST_EFFICIENT, _BATCH_SYMBOLS / point.model.waveform.symbols)
    in_time = max(2, _BATCH_SECONDS / seconds_per_trial(point))
    in_memory = (BATCH_BYTES - decoding_bytes(point.scene)) / _own_bytes(point)
    allowed = min(wanted, in_time, in_memory)
    return max(size for size in _SIZES if size <= max(1, allowed))


def batch_bytes(point: Point, trials: int) -> int:
    """The memory of a batch of so many trials, beyond that of the process."""
    return trials * _own_bytes(point) + decoding_bytes(point.scene)


def _own_bytes(point: Point) -> int:
    working = max(method.bytes_per_trial(model) for method, model in _uses(point))
    return record_bytes(point.scene) + working


def seconds_per_trial(point: Point) -> float:
    """On one core of a recent laptop, within a factor of two or three."""
    scene, waveform = point.scene, point.model.waveform
    links = sum(source.waveform.tx * terms_of(source) for source in scene.sources.values())
    channel = 1e-8 * point.model.rx * waveform.subcarriers * (links + 3 * len(scene.interferers))
    sends = (1 + len(point.model.starts)) / 2
    methods = sum(method.seconds_per_symbol(model) for method, model in _uses(point))
    return sends * waveform.symbols * (channel + methods)


def _uses(point: Point) -> Iterator[tuple[Receiver | Bound, Model]]:
    for each in point.receivers_by_source.values():
        yield from zip(each, point.models, strict=True)
    yield from ((bound, point.model) for bound in point.bounds.values())
