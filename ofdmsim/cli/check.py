"""`ofdmsim check`"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from ofdmsim.cli.arguments import Changes, ScenarioFile, open_scenario

if TYPE_CHECKING:
    from ofdmsim.scenario.point import Point


def check(scenario: ScenarioFile, changes: Changes = None) -> None:
    """Validate a scenario; print its points, derived quantities, and rough time and memory."""
    from ofdmsim.scenario import sizing
    from ofdmsim.scenario.trials_section import most_trials

    loaded = open_scenario(scenario, changes)
    points = loaded.points

    def span(quantity: Callable[["Point"], float], unit: str = "") -> str:
        values = [quantity(point) for point in points]
        ends = dict.fromkeys(f"{float(f'{v:.4g}'):g}" for v in (min(values), max(values)))
        return f"{' to '.join(ends)} {unit}".strip()

    def memory_mb(point: "Point") -> float:
        batch = min(sizing.batch_size(point), most_trials(point.settings.trials))
        return round((sizing.PROCESS_BYTES + batch * sizing.bytes_per_trial(point)) / 1e6, -1)

    seconds = sum(
        most_trials(point.settings.trials) * sizing.seconds_per_trial(point) for point in points
    )
    up_to = "" if isinstance(points[0].settings.trials, int) else "up to "
    cores = os.cpu_count() or 1
    lines = {"points": str(len(points))}
    lines |= {f"  {key}": ", ".join(map(str, values)) for key, values in loaded.sweep.items()}
    lines |= {
        "receivers": ", ".join(points[0].names),
        "trials a point": up_to + span(lambda p: most_trials(p.settings.trials)),
        "trials a batch": span(sizing.batch_size),
        "subcarrier spacing": span(_spacing_khz, "kHz"),
        "symbol duration": span(_symbol_us, "us"),
        "fdT": span(_doppler),
        "maximum Doppler": span(lambda p: 1e6 * _doppler(p) / _symbol_us(p), "Hz"),
        "longest delay": span(lambda p: p.model.profile.delays.max(), "samples"),
        "RMS delay spread": span(lambda p: p.model.profile.rms_spread, "samples"),
        "noise variance": span(lambda p: p.model.noise_variance),
        "data bits a trial": span(_scored_bits),
        "estimated time": f"{up_to}about {_duration(seconds / cores)} on {cores} core(s)",
        "estimated memory": f"about {span(memory_mb, 'MB')} a worker",
    }
    print(f"{scenario}: valid")
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:{width}}  {text}")


def _spacing_khz(point: "Point") -> float:
    return point.model.waveform.sample_rate_hz / point.model.waveform.subcarriers / 1e3


def _symbol_us(point: "Point") -> float:
    return 1e6 * point.model.waveform.symbol_samples / point.model.waveform.sample_rate_hz


def _doppler(point: "Point") -> float:
    return point.settings.channel.doppler(point.model.waveform, point.settings.ofdm.carrier_hz)


def _scored_bits(point: "Point") -> int:
    waveform = point.model.waveform
    symbols = waveform.symbols - max(waveform.training_symbols, point.warmup_symbols)
    return symbols * waveform.tx * waveform.data_subcarriers * waveform.constellation.bits


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
