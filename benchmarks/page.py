"""Write the tables and pictures of docs/measurements.md. tables.py has each table.

python -m benchmarks.page [--jobs N] [TABLE ...]
"""

import argparse
import sys
import warnings

import joblib

import ofdmsim
from benchmarks.tables import ROOT, STORE, TABLES, Table

PAGE = ROOT / "docs/measurements.md"


def with_table(page: str, name: str, table: Table) -> str:
    """The page, with this table between the comments that name it."""
    headings, *rows = table
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, ["---"] * len(headings), *rows)]
    before, after = page.split(start := f"<!-- {name} -->\n")
    return "\n".join([before + start, *lines, "", after[after.index("<!-- end -->") :]])


def main() -> None:
    parser = argparse.ArgumentParser(description=f"The tables are {', '.join(TABLES)}.")
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--jobs", type=int, default=joblib.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    warnings.simplefilter("ignore", ofdmsim.InputWarning)
    STORE.mkdir(parents=True, exist_ok=True)
    for name in options.tables or TABLES:
        print(f"Measuring {name}", file=sys.stderr)
        if table := list(TABLES[name](options.jobs)):
            PAGE.write_text(with_table(PAGE.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
