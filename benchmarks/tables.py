"""The tables of docs/measurements.md, from results that are stored in results/measurements.

A simulation resumes, and runs again only what a revision has made stale. A timing is kept until a
file of the package changes. Each table is a function of the number of workers.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

import ofdmsim
from benchmarks import ablation, bench_coded, bench_screening, bench_sionna, bench_speed
from benchmarks.links import ASKED, BESIDE_PERFECT, DISTURBANCES, LINKS, ONE_LAYER, SLOT
from benchmarks.measuring import Row, peak_megabytes
from benchmarks.peer import Peer, sionna
from ofdmsim.campaign import conformance as requirements
from ofdmsim.campaign.workers import one_thread
from ofdmsim.results.answers import means

ROOT = Path(__file__).parents[1]
STORE = ROOT / "results/measurements"
Table = Iterable[list[str]]  # the headings, then the rows
Record = Mapping[str, Any]
TABLES: dict[str, Callable[[int], Table]] = {}


def table(function: Callable[[int], Table]) -> Callable[[int], Table]:
    TABLES[function.__name__] = function
    return function


# ---- Receivers


@table
def headline(jobs: int) -> Table:
    without = {"receivers.soft_ekf": None, "receivers.turbo, pilots only": None}
    rows = _best(_example("nr_speed", jobs, without, is_shown=True))
    yield from _pivot(rows, ["receiver"], ["channel.speed_kmh"], _efficiency)
    ours, plain = (
        [row["spectral_efficiency"] for row in rows if row["receiver"] == name]
        for name in ("turbo", "lmmse")
    )
    yield ["`turbo` over `lmmse`", *(f"{a / b - 1:+.0%}" for a, b in zip(ours, plain, strict=True))]


@table
def gaps(jobs: int) -> Table:
    yield ["Link", "`turbo`", "`perfect`", "Gap"]
    for name, (changes, snrs, _) in LINKS.items():
        results = _search(name, changes | BESIDE_PERFECT, snrs, jobs)
        ours, genie = results.crossing(against="perfect")
        low, gap, high = (-ours[key] for key in ("gain_db_high", "gain_db", "gain_db_low"))
        yield [name, _needed(ours), _needed(genie), f"{gap:.2f} ({low:.1f} to {high:.1f})"]


@table
def interference(jobs: int) -> Table:
    yield ["Disturbance", "`turbo`", "`perfect`", "`lmmse`, `irc`", "`lmmse`, `ignored`"]
    each = {kind: {"estimator": "lmmse", "interference": kind} for kind in ("irc", "ignored")}
    asked = ONE_LAYER | {"trials": 160, "receivers": BESIDE_PERFECT["receivers"] | each}
    for name, (changes, _) in ({"none": ({}, 0)} | DISTURBANCES).items():
        rows = _search(f"disturbed by {name}", asked | changes, "3:0.5:27", jobs).crossing()
        yield [name, *map(_needed, rows)]


@table
def conformance(jobs: int) -> Table:
    """It shares its results with `make conformance`."""
    receivers, groups = ["turbo", "lmmse+ml"], {}
    rows, folder = requirements.choose([], False), ROOT / "results/conformance"
    for found in requirements.examine(
        requirements.prepare(rows, receivers, folder, changes={}), jobs
    ):
        speed = found.requirement.speed_kmh
        group = groups.setdefault(f"Trains at {speed:g} km/h" if speed else "Fading", {})
        group.setdefault(found.receiver, []).append(found)
    yield ["Requirements", *(f"`{name}`" for name in receivers)]
    for name, group in sorted(groups.items()):
        yield [name, *(requirements.summaries(group[own])[0].split(": ")[1] for own in receivers)]


@table
def heuristics(_: int) -> Table:
    yield ["Field of `Tuning`", "Link", "Metric", "On", "Off", "Time when off"]
    for switch in ablation.SWITCHES:
        yield _kept(f"ablation of {switch[0]}", lambda own=switch: ablation.cells(*own))


# ---- Trains and NR


@table
def trains(jobs: int) -> Table:
    def speed(row: Record) -> str:
        return _with_limits(row, "channel.speed_kmh", ",.0f")

    rows = _example("train_limit", jobs).crossing(throughput=0.7)
    return _pivot(rows, ["receiver"], ["channel.track"], speed)


@table
def drive(jobs: int) -> Table:
    yield ["Receiver", "Mbit/s with a full buffer", "Packets' mean latency, ms", "Packets lost"]
    results = _example("frmcs_drive", jobs, is_shown=True)
    rows, count = results.rows(), len(results.receivers)
    for full, packets in zip(rows[:count], rows[count:], strict=True):
        yield [
            f"`{full['receiver']}`",
            _with_limits(full, "throughput_mbps", ".1f"),
            _with_limits(packets, "latency_ms", ".2f"),
            _with_limits(packets, "packet_loss", ".2g"),
        ]


@table
def beams(jobs: int) -> Table:
    rows = _example("nr_downlink_beams", jobs).crossing()
    return _pivot(rows, ["nr.precoding.kind", "channel.speed_kmh"], ["receiver"], _needed)


@table
def phase_noise(jobs: int) -> Table:
    rows = _example("nr_mmwave_train", jobs).crossing()
    rows = [row | {"nr.ptrs": "yes" if "density" in row["nr.ptrs"] else "no"} for row in rows]
    return _pivot(rows, ["cfo.linewidth_hz", "nr.ptrs"], ["receiver"], _needed)


# ---- Signals


@table
def pilots(jobs: int) -> Table:
    rows = _best(_example("superimposed", jobs))
    return _pivot(rows, ["receiver", "frame.superimposed"], ["channel.speed_kmh"], _efficiency)


@table
def waveforms(jobs: int) -> Table:
    rows = _example("waveforms_rate", jobs, {"receivers.perfect": None, "plots": None}).crossing()
    return _pivot(rows, ["ofdm.spreading"], ["code.rate"], _needed)


@table
def best_waveforms(jobs: int) -> Table:
    rows = _best(_example("waveforms_efficiency", jobs))
    return _pivot(rows, ["snr_db"], ["ofdm.spreading"], _efficiency)


# ---- Speed


@table
def rare_errors(_: int) -> Table:
    return _benchmark("screening", bench_screening.measure)


@table
def speed(_: int) -> Table:
    yield ["Work", "Trials/s", "Over release 0.3"]
    for name in bench_speed.WORK:
        rate, *ratios = _rows(name, lambda own=name: bench_speed.measure([own]))
        yield [name, f"{float(f'{rate.value:.2g}'):,g}", "".join(row.shown for row in ratios)]


@table
def memory(_: int) -> Table:
    def measure() -> Iterator[Row]:
        for name in ("lmmse, 273 PRBs, 4 antennas", "turbo, 273 PRBs, 16 antennas"):
            work = bench_speed.WORK[name]
            yield Row(name, peak_megabytes(work.base, work.changes | {"trials": 4}), "MB")

    return _benchmark("memory", measure)


@table
def sionna_speed(_: int) -> Table:
    return _beside_sionna(bench_coded.whole_slots, bench_coded.decoder)


@table
def sionna_errors(_: int) -> Table:
    return _beside_sionna(bench_sionna.uncoded_errors, bench_sionna.block_errors)


def _beside_sionna(*parts: Callable[[Peer], Iterator[Row]]) -> Table:
    """Without Sionna there are no rows, and the page keeps its table."""
    with one_thread(), sionna() as peer:
        if not peer:
            return []
        return _benchmark(parts[0].__name__, lambda: (row for part in parts for row in part(peer)))


# ---- Stored results


def _search(name: str, changes: Record, snrs: str, jobs: int) -> ofdmsim.Results:
    scenario = ofdmsim.load_scenario(SLOT, {**ASKED, **changes, "sweep": {"snr_db": snrs}})
    return ofdmsim.run(scenario, STORE / f"{_slug(name)}.h5", jobs=jobs)


def _example(
    name: str, jobs: int, changes: Record | None = None, is_shown: bool = False
) -> ofdmsim.Results:
    scenario = ofdmsim.load_scenario(ROOT / f"configs/{name}.yaml", changes)
    results = ofdmsim.run(scenario, STORE / f"{name}.h5", jobs=jobs)
    if is_shown:
        results.plot().savefig(STORE / f"{name}.png", dpi=130)
    return results


def _kept(name: str, measure: Callable[[], Any]) -> Any:
    sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("ofdmsim/**/*.py")))
    path = STORE / f"{_slug(name)}.{hashlib.sha256(sources).hexdigest()[:8]}.json"
    if not path.exists():
        with one_thread():
            path.write_text(json.dumps(measure(), default=float))
    return json.loads(path.read_text())


def _rows(name: str, measure: Callable[[], Iterator[Row]]) -> list[Row]:
    return [Row(**row) for row in _kept(name, lambda: [asdict(row) for row in measure()])]


def _slug(name: str) -> str:
    return re.sub(r"\W+", "_", name)


# ---- Cells


def _benchmark(name: str, measure: Callable[[], Iterator[Row]]) -> Table:
    return [["What", "Measured"], *([row.what, row.shown] for row in _rows(name, measure))]


def _best(results: ofdmsim.Results) -> list[dict[str, Any]]:
    """The winners of its races."""
    keys = yaml.safe_load(results.scenario)["trials"]["best_of"]
    return means(results, "spectral_efficiency").best_of(keys).rows()


def _pivot(
    records: Sequence[Record], down: list[str], across: list[str], cell: Callable[[Record], str]
) -> Table:
    """A row for each value of the keys `down`, and a column for each value of those `across`."""
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for record in records:
        row = rows.setdefault(tuple(_label(record[key]) for key in down), {})
        row[", ".join(_label(record[key]) for key in across)] = cell(record)
    columns = list(next(iter(rows.values())))
    yield [*(f"`{key}`" * (key != "receiver") for key in down), *columns]
    yield from ([*labels, *(row[column] for column in columns)] for labels, row in rows.items())


def _label(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:,g}"


def _is_missing(value: float | None) -> bool:
    return value is None or not math.isfinite(value)


def _needed(row: Record) -> str:
    return row["outcome"] if _is_missing(row["snr_db"]) else f"{row['snr_db']:.1f}"


def _efficiency(row: Record) -> str:
    low, high = row["spectral_efficiency_low"], row["spectral_efficiency_high"]
    return f"{row['spectral_efficiency']:.2f} ±{(high - low) / 2:.2f}"


def _with_limits(row: Record, name: str, form: str) -> str:
    if _is_missing(row[name]):
        return str(row["outcome"])
    each = (row[name + end] for end in ("", "_low", "_high"))
    return "{} ({} to {})".format(*("?" if _is_missing(v) else f"{v:{form}}" for v in each))
