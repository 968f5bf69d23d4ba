"""`ofdmsim check`"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ofdmsim.cli.arguments import Changes, Force, ScenarioFile, open_scenario
from ofdmsim.cli.bare_plot import UNNAMED
from ofdmsim.cli.tables import print_entry

if TYPE_CHECKING:
    from ofdmsim.scenario.point import Point


def check(
    scenario: ScenarioFile,
    changes: Changes = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="[PICTURE]",
            help="Draw the first point's channel: .png, .pdf or .svg. Default: NAME-channel.png.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Validate a scenario without running it.

    Prints its points, derived quantities and grid, and rough time and memory.
    """
    from ofdmsim.answers.tables import unequal_terms
    from ofdmsim.campaign.workers import core_count
    from ofdmsim.scenario import sizing
    from ofdmsim.scenario.trials_section import most_trials
    from ofdmsim.storage.footprint import result_bytes, share_of_grid
    from ofdmsim.storage.manifest import Manifest
    from ofdmsim.waveform.sketch import KEY, sketch_grid

    loaded = open_scenario(scenario, changes)
    points = loaded.points
    if plot:
        from ofdmsim.plotting.channel_picture import draw_channels
        from ofdmsim.storage.kinds import CHANNEL_PICTURE
        from ofdmsim.storage.makers import inputs_of
        from ofdmsim.storage.outputs import is_standard_output, require_replaceable

        plot = Path(f"{loaded.name}-channel.png") if plot == Path(UNNAMED) else plot
        require_replaceable(plot, CHANNEL_PICTURE, force, inputs_of(loaded))
        first = (f"{key} = {values[0]}" for key, values in loaded.sweep.items())
        draw_channels(points[0], ", ".join([loaded.name, *first]), plot)
        if is_standard_output(plot):
            return

    def span(quantity: Callable[["Point"], float], unit: str = "") -> str:
        return _span([quantity(point) for point in points], unit)

    def memory_mb(point: "Point") -> float:
        batch = min(sizing.batch_size(point), most_trials(point.settings.trials))
        return round((sizing.PROCESS_BYTES + sizing.batch_bytes(point, batch)) / 1e6, -1)

    share, settings = share_of_grid(loaded), points[0].settings
    seconds = share * sum(
        most_trials(point.settings.trials) * sizing.seconds_per_trial(point) for point in points
    )
    up_to = "" if isinstance(settings.trials, int) and not settings.find else "up to "
    cores = core_count()
    lines = {"points": str(len(points))}
    lines |= {f"  {key}": ", ".join(map(str, values)) for key, values in loaded.sweep.items()}
    lines |= {
        "receivers": ", ".join(points[0].names),
        **{f"  {key}": text for key, text in unequal_terms(Manifest.of(loaded)).items()},
        "trials a point": up_to + span(lambda p: most_trials(p.settings.trials)),
        "trials a batch": span(sizing.batch_size),
        "subcarrier spacing": span(_spacing_khz, "kHz"),
        "symbol duration": span(_symbol_us, "us"),
        "fdT": _span([fdT for point in points for fdT in _dopplers(point)], ""),
        "maximum Doppler": _span(
            [1e6 * fdT / _symbol_us(p) for p in points for fdT in _dopplers(p)], "Hz"
        ),
        **_file_lines(points),
        **_optional_lines(points),
        "noise variance": span(lambda p: p.model.noise_variance),
        "data bits a trial": span(_scored_bits),
        "estimated time": f"{up_to}about {_duration(seconds / cores)} on {cores} core(s)",
        "estimated memory": f"about {span(memory_mb, 'MB')} a worker",
        "estimated file": f"{up_to}about {max(0.1, result_bytes(loaded) / 1e6):,.1f} MB",
    }
    print(f"{scenario}: valid")
    width = max(map(len, lines))
    for label, text in lines.items():
        print_entry(label, text, width + 2)
    print(f"\nThe grid's first symbols (down) and subcarriers (across), by antenna:\n{KEY}")
    print(*sketch_grid(points[0].model.waveform), sep="\n")
    if plot:
        print(f"\nWrote {plot}")


def _span(values: Sequence[float], unit: str) -> str:
    """`LEAST to MOST UNIT`, or one value if the two print alike."""
    shown = (
        v if isinstance(v, int) else f"{float(f'{v:.4g}'):g}" for v in (min(values), max(values))
    )
    return f"{' to '.join(map(str, dict.fromkeys(shown)))} {unit}".strip()


def _file_lines(points: list["Point"]) -> dict[str, str]:
    """How each channel file was read."""
    from ofdmsim.scenario.replays import replays

    found = (replay for point in points for replay in replays(point.scene).values())
    return {replay.file.path.name: replay.description() for replay in found}


def _optional_lines(points: list["Point"]) -> dict[str, str]:
    """Derived quantities of the channel, disturbances and code, where a point has them."""
    from ofdmsim.channel.summary import channel_quantities, disturbance_quantities

    found: dict[tuple[str, str], list[float]] = {}
    for point in points:
        for index, (user, source) in enumerate(point.scene.sources.items()):
            quantities = channel_quantities(source) | disturbance_quantities(point.scene, source)
            if chain := source.chain:
                quantities["block size"] = (int(chain.payload_bits), "bits")
                quantities["code rate"] = (chain.payload_bits / chain.coded_bits, "")
                efficiency = float(point.peak_efficiencies[index])
                quantities["spectral efficiency"] = (efficiency, "bit/s/Hz")
            for label, (value, unit) in quantities.items():
                found.setdefault((f"{user}: {label}" if user else label, unit), []).append(value)
    return {label: _span(values, unit) for (label, unit), values in found.items()}


def _spacing_khz(point: "Point") -> float:
    return point.model.waveform.sample_rate_hz / point.model.waveform.subcarriers / 1e3


def _symbol_us(point: "Point") -> float:
    return 1e6 * point.model.waveform.symbol_samples / point.model.waveform.sample_rate_hz


def _dopplers(point: "Point") -> list[float]:
    """Each user's fdT: as given, or as measured in its file."""
    waveform, carrier_hz = point.model.waveform, point.settings.ofdm.carrier_hz
    return [
        model.fading.doppler or own.channel.doppler(waveform, carrier_hz)
        for own, model in zip(point.users.values(), point.models, strict=True)
    ]


def _scored_bits(point: "Point") -> int:
    waveforms, first = [model.waveform for model in point.models], point.warmup_symbols
    return sum(int((~w.known[first:]).sum()) * w.users * w.constellation.bits for w in waveforms)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
