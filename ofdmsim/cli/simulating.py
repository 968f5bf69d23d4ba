"""The commands about scenarios: run, merge, check, conformance, list, init and schema.

Their docstrings are their help. Each imports what it needs when it runs.
"""

import inspect
import json
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args, get_origin

import typer

from ofdmsim.cli.printing import (
    UNNAMED,
    Changes,
    Force,
    Jobs,
    Pictures,
    ScenarioFile,
    fits,
    open_scenario,
    print_entry,
    print_table,
    read_changes,
    report,
    report_partial,
)
from ofdmsim.errors import InputError, ReceiverError

_KINDS = (".yaml", ".npz", ".py")  # scenarios, a channel file, and the script that made it
if TYPE_CHECKING:
    from ofdmsim.scenario.loading import Scenario
    from ofdmsim.scenario.point import Point

_TIMED_RANKS = 1024
_RECEIVERS = ["turbo", "lmmse+ml"]


def run(
    scenario: ScenarioFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: results/<scenario>.h5.")
    ] = None,
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Run only shard I of N, counted from 0.")
    ] = "0/1",
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS|FILE", help="Run on this Dask scheduler's workers."),
    ] = None,
) -> None:
    """Simulate a scenario, or what is left of it.

    Prints a table, and writes the results and their plots.
    """
    if not (numbers := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard.strip())):
        raise InputError(f"--shard {shard}: expected I/N, such as 0/4")
    index, count = map(int, numbers.groups())
    loaded = open_scenario(scenario, changes)
    part = f".shard-{index}-of-{count}" if count > 1 else ""
    output = output or Path("results") / f"{loaded.name}{part}.h5"

    from ofdmsim.campaign import running
    from ofdmsim.results.provenance import inputs_of

    pictures = None if part else Pictures(force, inputs_of(loaded))
    try:
        results = running.run(
            loaded,
            output,
            jobs=jobs,
            force=force,
            shard=(index, count),
            scheduler=scheduler,
            progress=True,
        )
    except KeyboardInterrupt:
        saved = f" Finished work is in {output}; run again to go on." if output.is_file() else ""
        print(f"Interrupted.{saved}", file=sys.stderr)
        raise typer.Exit(130) from None
    except ReceiverError as error:
        report_partial(error, output, pictures)
        raise
    report(results, output, pictures)


def merge(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT...", help="The shards.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The merged result.")],
    force: Force = False,
) -> None:
    """Join the shards of one scenario."""
    from ofdmsim.campaign.running import merge as merge_shards

    report(merge_shards(results, output, force=force), output, Pictures(force, results))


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
    timed: Annotated[
        bool, typer.Option("--time", help="Run one batch, to estimate how long a run takes.")
    ] = False,
    force: Force = False,
) -> None:
    """Validate a scenario without running it.

    Prints its points, derived quantities and grid, and rough memory and file size.
    """
    from ofdmsim.link.grid import KEY, sketch_grid
    from ofdmsim.results.provenance import Manifest, inputs_of
    from ofdmsim.results.result_file import result_bytes
    from ofdmsim.results.tables import unequal_terms
    from ofdmsim.scenario.point import PROCESS_BYTES, batch_bytes, batch_size
    from ofdmsim.scenario.scenes import replays
    from ofdmsim.scenario.schema import is_screened, most_trials

    loaded = open_scenario(scenario, changes)
    points = loaded.built
    if plot:
        from ofdmsim.results.drawing import draw_channels
        from ofdmsim.results.outputs import CHANNEL_PICTURE, is_standard_output, require_replaceable

        plot = Path(f"{loaded.name}-channel.png") if plot == Path(UNNAMED) else plot
        require_replaceable(plot, CHANNEL_PICTURE, force, inputs_of(loaded))
        first = (f"{key} = {values[0]}" for key, values in loaded.sweep.items())
        draw_channels(points[0], ", ".join([loaded.name, *first]), plot)
        if is_standard_output(plot):
            return

    def span(quantity: Callable[["Point"], float], unit: str = "") -> str:
        return _span([quantity(point) for point in points], unit)

    def memory_mb(point: "Point") -> float:
        batch = min(batch_size(point), most_trials(point.settings.trials))
        return round((PROCESS_BYTES + batch_bytes(point, batch)) / 1e6, -1)

    settings, waveforms = points[0].settings, [point.model.waveform for point in points]
    dopplers = [(fdT, _symbol_us(point)) for point in points for fdT in _dopplers(point)]
    up_to = "" if isinstance(settings.trials, int) and not settings.find else "up to "
    screened = any(is_screened(point.settings.trials) for point in points)
    bound = "for rare errors, " if screened else up_to
    lines = {"points": str(len(loaded.points))}
    lines |= {f"  {key}": ", ".join(map(str, values)) for key, values in loaded.sweep.items()}
    lines |= {
        "receivers": ", ".join(points[0].names),
        **{f"  {key}": text for key, text in unequal_terms(Manifest.of(loaded)).items()},
        "trials a point": up_to
        + span(lambda p: most_trials(p.settings.trials), "screened" * screened),
        "trials a batch": "up to " + span(batch_size),
        "subcarrier spacing": _span(
            [w.sample_rate_hz / w.subcarriers / 1e3 for w in waveforms], "kHz"
        ),
        "symbol duration": span(_symbol_us, "us"),
        "fdT": _span([fdT for fdT, _ in dopplers], ""),
        "maximum Doppler": _span([1e6 * fdT / symbol_us for fdT, symbol_us in dopplers], "Hz"),
        **{r.file.path.name: r.description() for p in points for r in replays(p.scene).values()},
        **_optional_lines(points),
        "noise variance": span(lambda p: p.model.noise_variance),
        "data bits a trial": span(_scored_bits),
        "estimated time": bound + _time(loaded) if timed else "add --time, which runs one batch",
        "estimated memory": f"about {span(memory_mb, 'MB')} a worker",
        "estimated file": f"{bound}about {max(0.1, result_bytes(loaded) / 1e6):,.1f} MB",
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


def _optional_lines(points: list["Point"]) -> dict[str, str]:
    """Derived quantities of the channel, disturbances and code, where a point has them."""
    from ofdmsim.channel.scene import channel_quantities, disturbance_quantities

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


def _time(scenario: "Scenario") -> str:
    """Of a whole run, if every point is as slow as the middle one."""
    from ofdmsim.campaign.batches import Batch, time_a_trial
    from ofdmsim.campaign.workers import Recipe, core_count
    from ofdmsim.results.provenance import plug_ins_of
    from ofdmsim.results.result_file import received_trials, share_of_grid
    from ofdmsim.scenario.point import batch_size
    from ofdmsim.scenario.ranking import rank_sinr_db
    from ofdmsim.scenario.schema import is_screened

    trials = [received_trials(scenario.points[i]) for i in scenario.points.stand_ins]
    middle = 0
    for values in scenario.sweep.values():
        middle = middle * len(values) + len(values) // 2
    point, cores = scenario.points[middle], core_count()
    recipe = Recipe(point.resolved(), scenario.folder, plug_ins_of(scenario))
    work = Batch(middle, recipe, {name: name for name in point.names})
    each = time_a_trial(work, min(batch_size(point), trials[middle]))
    seconds = each * sum(trials) * share_of_grid(scenario) / cores
    said = f"about {_duration(seconds)} on {cores} core(s), at {each:.2g} s a trial"
    if not is_screened(point.settings.trials):
        return said
    rank_sinr_db(point, [0])  # which sets it up
    start = time.perf_counter()
    rank_sinr_db(point, range(_TIMED_RANKS))
    million = 1e6 * (time.perf_counter() - start) / _TIMED_RANKS
    return f"{said}, and {_duration(million / cores)} for each million screened"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


def conformance(
    receivers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RECEIVER",
            help="ESTIMATOR or ESTIMATOR+DETECTOR, each a name or module:Class. "
            f"Default: {' '.join(_RECEIVERS)}.",
        ),
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for results, tables and picture.")
    ] = Path("results/conformance"),
    everything: Annotated[
        bool, typer.Option("--all", help="Also wide allocations and mapping B: all 284 rows.")
    ] = False,
    rows: Annotated[
        list[str] | None,
        typer.Option(metavar="WORDS", help="Only rows with all these words, as in tunnel,16qam."),
    ] = None,
    doppler_factor: Annotated[
        float, typer.Option(min=0, help="Multiply every Doppler shift, and a train's speed.")
    ] = 1.0,
    trials: Annotated[
        int | None, typer.Option(min=2, help="The most at one SNR. Default: 16 to 96, by row.")
    ] = None,
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Find receivers' margins on 3GPP's PUSCH requirements.

    A second run resumes the first.
    """
    from tqdm import tqdm

    from ofdmsim.campaign import conformance
    from ofdmsim.results.drawing import save_figure
    from ofdmsim.results.outputs import MARGINS, MARGINS_PICTURE, require_replaceable

    if output.exists() and not output.is_dir():
        raise InputError(f"{output}: is a file; the output is a folder")
    cases = conformance.prepare(
        conformance.choose(rows or [], everything),
        receivers or _RECEIVERS,
        output,
        changes=read_changes(changes),
        doppler_factor=doppler_factor,
        most_trials=trials,
        force=force,
    )
    stem = "margins" if doppler_factor == 1 else f"margins_x{doppler_factor:g}"
    inputs = {path for case in cases for path in case.inputs}
    for ending, kind in ((".md", MARGINS), (".csv", MARGINS), (".png", MARGINS_PICTURE)):
        require_replaceable(output / (stem + ending), kind, force, inputs)
    try:
        done = tqdm(conformance.examine(cases, jobs), "conformance", len(cases), unit="case")
        found = {(finding.requirement, finding.receiver): finding for finding in done}
    except KeyboardInterrupt:
        print(f"Interrupted. Finished work is in {output}; run again to go on.", file=sys.stderr)
        raise typer.Exit(130) from None
    findings = [found[case.requirement, case.receiver] for case in cases]

    conformance.write_markdown(findings, output / f"{stem}.md")
    conformance.write_csv(findings, output / f"{stem}.csv")
    save_figure(conformance.draw_margins(findings), output / f"{stem}.png", MARGINS_PICTURE)
    limits = fits(*conformance.margin_table(findings))
    print_table(*conformance.margin_table(findings, limits))
    print(f"Margins are in dB{', with 95% limits' if limits else '; the files have their limits'}.")
    print(*conformance.summaries(findings), sep="\n")
    print(f"Wrote {output / stem}.md, .csv and .png", file=sys.stderr)


def listing() -> None:
    """List the methods with their options, profiles and examples."""
    from ofdmsim.channel.multipath import standard_profiles
    from ofdmsim.methods.registry import BOUNDS, DETECTORS, ESTIMATORS
    from ofdmsim.scenario.documents import examples_folder, summary

    for registry in (ESTIMATORS, DETECTORS, BOUNDS):
        print(f"{registry.kind.capitalize()}s")
        for name, method in registry.built_in().items():
            detector = getattr(method, "default_detector", None)
            purpose = (inspect.getdoc(method) or "").partition("\n")[0]
            purpose += f" Detector without a code: {detector}." if detector else ""
            print_entry(f"  {name}", purpose, 21)
            for key, field in getattr(method, "model_fields", {}).items():
                default = json.dumps(field.get_default(call_default_factory=True)).strip('"')
                choices = (
                    get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
                )
                offered = f" One of {', '.join(map(str, choices))}." if choices else ""
                print_entry(f"      {key}: {default}", f"{field.description or ''}{offered}", 34)
        print()
    print("Profiles")
    for name, table in standard_profiles().items():
        scaled = "; takes delay_spread_ns" if "delays_scaled" in table else ""
        print_entry(f"  {name}", f"{table['title']} ({len(table['powers_db'])}-path{scaled})", 25)
    print("\nExamples (`ofdmsim init` copies them, and the papers' figures)")
    for path in sorted(examples_folder().glob("*.yaml")):
        print_entry(f"  {path.name}", summary(path), 26)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where configs/ goes.")] = Path(),
) -> None:
    """Copy the example scenarios to DIR/configs. Files that are already there are kept."""
    from ofdmsim.results.outputs import replacing
    from ofdmsim.scenario.documents import examples_folder

    source, target = examples_folder(), folder / "configs"
    found = (path for path in sorted(source.rglob("*")) if path.suffix in _KINDS)
    examples = [path.relative_to(source) for path in found]
    new = [example for example in examples if not (target / example).exists()]
    for example in new:
        with replacing(target / example) as temporary:
            temporary.write_bytes((source / example).read_bytes())
    kept = f", and kept {len(examples) - len(new)} that were there" if new != examples else ""
    print(f"Copied {len(new)} files to {target}{kept}.")
    print(f"Next: ofdmsim run {target / 'ekf_mimo.yaml'}")


def schema() -> None:
    """Print a JSON Schema of scenario files, for editors."""
    from ofdmsim.scenario.schema import json_schema

    print(json.dumps(json_schema(), indent=1))
