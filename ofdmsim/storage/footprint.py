"""Roughly how large a scenario's result file becomes. A run holds about as much in memory."""

from ofdmsim.metrics.names import BY_SYMBOL, BY_USER
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.trials_section import most_trials

_EMPTY_BYTES, _CELL_BYTES, _POINT_BYTES = 50_000, 500, 1000
_INDICES, _BIT_COUNTS, _BLOCK_COUNTS = 4, 2, 4


def result_bytes(scenario: Scenario) -> int:
    """If every point runs to its most trials. An estimator's own traces are not counted."""
    points, cells = scenario.points, len(scenario.points[0].names)
    rows = cells * sum(most_trials(point.settings.trials) for point in points)
    fixed = _EMPTY_BYTES + len(points) * (_POINT_BYTES + cells * _CELL_BYTES)
    return fixed + 8 * rows * max(map(_numbers_a_row, points))


def _numbers_a_row(point: Point) -> int:
    model, waveform = point.model, point.model.waveform
    metrics = 4 + 3 * (model.oscillator.sharing != "none") + 3 * (model.chain is not None)
    numbers = _INDICES + _BIT_COUNTS + _BLOCK_COUNTS * (model.chain is not None) + metrics
    numbers += (waveform.users > 1) * waveform.users * metrics
    for trace in point.traces:
        if trace == "trajectories":
            numbers += waveform.symbols * (4 * model.profile.paths + 2)
        elif BY_SYMBOL in trace:
            numbers += waveform.symbols * (waveform.users if trace.endswith(BY_USER) else 1)
    return numbers
