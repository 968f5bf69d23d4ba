"""How many trials go in a batch, and roughly what a point costs.

The batch size follows from the scenario alone, never from the number of workers.
"""

from ofdmsim.channel.fading import fading_terms
from ofdmsim.scenario.memory import decoding_bytes, record_bytes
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
    in_memory = (BATCH_BYTES - decoding_bytes(point.model)) / _own_bytes(point)
    allowed = min(wanted, in_time, in_memory)
    return max(size for size in _SIZES if size <= max(1, allowed))


def bytes_per_trial(point: Point) -> int:
    """A trial's share of the memory of a whole batch."""
    return _own_bytes(point) + decoding_bytes(point.model) // batch_size(point)


def _own_bytes(point: Point) -> int:
    working = max(method.bytes_per_trial(point.model) for method in point.methods.values())
    return record_bytes(point.model) + working


def seconds_per_trial(point: Point) -> float:
    """On one core of a recent laptop, within a factor of two or three."""
    model, waveform = point.model, point.model.waveform
    samples = model.rx * waveform.tx * waveform.subcarriers
    channel = 1e-8 * samples * fading_terms(model.fading, waveform, model.tolerance)
    sends = (1 + len(model.starts)) / 2
    methods = sum(method.seconds_per_symbol(model) for method in point.methods.values())
    return sends * waveform.symbols * (channel + methods)
