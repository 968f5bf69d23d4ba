"""Roughly how large a scenario's result file becomes. A run holds about as much in memory."""

from ofdmsim.metrics.names import BY_SYMBOL, BY_USER
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.trials_section import most_trials, raced_keys
from ofdmsim.storage.groups import groups_of
from ofdmsim.storage.manifest import Manifest

_EMPTY_BYTES, _CELL_BYTES, _POINT_BYTES = 50_000, 500, 1000
_INDICES, _BIT_COUNTS, _BLOCK_COUNTS = 4, 2, 5


def result_bytes(scenario: Scenario) -> int:
    """If every point runs to its most trials. An estimator's own traces are not counted."""
    points, cells = scenario.points, len(scenario.points[0].names)
    rows = cells * sum(most_trials(point.settings.trials) for point in points)
    rows = round(rows * share_of_grid(scenario))
    fixed = _EMPTY_BYTES + len(points) * (_POINT_BYTES + cells * _CELL_BYTES)
    return fixed + 8 * rows * max(map(_numbers_a_row, points))


def share_of_grid(scenario: Scenario) -> float:
    """The share of its points' most trials that a search or a race needs, at most."""
    settings = scenario.points[0].settings
    if not settings.find and not raced_keys(settings.trials):
        return 1.0
    manifest = Manifest.of(scenario)
    whole = sum(most_trials(cell.trials) for cell in manifest.cells())
    return sum(group.most_trials for group in groups_of(manifest)) / whole


def _numbers_a_row(point: Point) -> int:
    model, waveform = point.model, point.model.waveform
    metrics = 4 + 3 * (model.oscillator.sharing != "none") + 4 * (model.chain is not None)
    numbers = _INDICES + _BIT_COUNTS + _BLOCK_COUNTS * (model.chain is not None) + metrics
    numbers += (point.user_count > 1) * point.user_count * metrics
    for trace in point.traces:
        if trace == "trajectories":
            numbers += waveform.symbols * (4 * model.profile.paths + 2) * len(point.users)
        elif BY_SYMBOL in trace:
            numbers += waveform.symbols * (point.user_count if trace.endswith(BY_USER) else 1)
    return numbers
