"""Write the tables of docs/measurements.md, from results that are stored in results/measurements.

    python -m benchmarks.page [TABLE ...]

A simulation resumes, and runs again only what a revision has made stale. A timing is kept until a
file of the package changes.
"""

import hashlib
import json
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import ofdmsim
from benchmarks import bench_speed
from benchmarks.links import ASKED, BESIDE_PERFECT, DISTURBANCES, LINKS, ONE_LAYER, SLOT
from ofdmsim.campaign.workers import one_thread

ROOT = Path(__file__).parents[1]
PAGE, STORE = ROOT / "docs/measurements.md", ROOT / "results/measurements"
Table = Iterator[list[str]]  # the headings, then the rows


def gaps() -> Table:
    yield ["Link", "`turbo`", "`perfect`", "Gap"]
    for name, (changes, snrs, _) in LINKS.items():
        ours, genie = _search(name, changes | BESIDE_PERFECT, snrs).crossing(against="perfect")
        low, gap, high = (-ours[key] for key in ("gain_db_high", "gain_db", "gain_db_low"))
        yield [name, _needed(ours), _needed(genie), f"{gap:.2f} ({low:.1f} to {high:.1f})"]


def interference() -> Table:
    yield ["Disturbance", "`turbo`", "`perfect`", "`lmmse`, `irc`", "`lmmse`, `ignored`"]
    each = {kind: {"estimator": "lmmse", "interference": kind} for kind in ("irc", "ignored")}
    asked = ONE_LAYER | {"trials": 160, "receivers": BESIDE_PERFECT["receivers"] | each}
    for name, (changes, _) in ({"none": ({}, 0)} | DISTURBANCES).items():
        rows = _search(f"disturbed by {name}", asked | changes, "3:0.5:27").crossing()
        yield [name, *map(_needed, rows)]


def speed() -> Table:
    yield ["Work", "Trials/s", "Over release 0.3"]
    for name in bench_speed.WORK:
        (rate, _), *ratios = _timed(name)
        shown = [f"{value:.2f} ({low:.2f} to {high:.2f})" for value, (low, high) in ratios]
        yield [name, f"{float(f'{rate:.2g}'):,g}", "".join(shown)]


TABLES: dict[str, Callable[[], Table]] = {f.__name__: f for f in (gaps, interference, speed)}


def _search(name: str, changes: Mapping[str, Any], snrs: str) -> ofdmsim.Results:
    scenario = ofdmsim.load_scenario(SLOT, {**ASKED, **changes, "sweep": {"snr_db": snrs}})
    return ofdmsim.run(scenario, STORE / f"{_slug(name)}.h5")


def _needed(row: Mapping[str, Any]) -> str:
    value = row["snr_db"]
    return row["outcome"] if value is None or math.isnan(value) else f"{value:.1f}"


def _timed(name: str) -> list[Any]:
    """Each row's value and spread."""
    sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("ofdmsim/**/*.py")))
    path = STORE / f"{_slug(name)}.{hashlib.sha256(sources).hexdigest()[:8]}.json"
    if not path.exists():
        with one_thread():
            rows = [(row.value, row.spread) for row in bench_speed.measure([name])]
        path.write_text(json.dumps(rows))
    return list(json.loads(path.read_text()))


def _slug(name: str) -> str:
    return re.sub(r"\W+", "_", name)


def with_table(page: str, name: str, table: Table) -> str:
    """The page, with this table between the comments that name it."""
    headings, *rows = table
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, ["---"] * len(headings), *rows)]
    before, start, rest = page.partition(f"<!-- {name} -->\n")
    return "\n".join([before + start, *lines, "", rest[rest.index("<!-- end -->") :]])


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"no table {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    warnings.simplefilter("ignore", ofdmsim.InputWarning)
    STORE.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or TABLES:
        print(f"Measuring {name}", file=sys.stderr)
        table = iter(list(TABLES[name]()))
        PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
