"""Modulation and coding schemes, and the fixed reference channels."""

import csv
from fractions import Fraction
from functools import cache
from importlib.resources import files

# TS 38.214, tables 5.1.3.1-1 to -3: for each number of bits in a cell, the rates times 1024.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}


@cache
def schemes(table: int) -> list[tuple[int, Fraction]]:
    """The bits in a cell and the code rate, by MCS index."""
    return [(bits, Fraction(r) / 1024) for bits, rates in _RATES[table].items() for r in rates]


@cache
def reference_channels() -> dict[str, dict[str, int]]:
    lines = files(__package__).joinpath("reference_channels.csv").read_text().splitlines()
    return {
        row["frc"]: {key: int(value) for key, value in row.items() if key != "frc"}
        for row in csv.DictReader(lines[1:])
    }
