"""Modulation and coding schemes, codebooks, and the fixed reference channels."""

import csv
from fractions import Fraction
from functools import cache
from importlib.resources import files

import numpy as np

from ofdmsim.arrays import ComplexArray

# TS 38.214, tables 5.1.3.1-1 to -3: for each number of bits in a QAM symbol, the rates times 1024.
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
# Tables 6.1.4.1-1 and -2, which take their places under transform precoding.
_TRANSFORMED_RATES = _RATES | {
    1: _RATES[1] | {6: _RATES[1][6][1:]},
    3: {
        2: (*_RATES[3][2], 679),
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}
_AS_BPSK = {1: 2, 2: 0, 3: 6}  # by table: its lowest so many schemes may use pi/2-BPSK


@cache
def schemes(
    table: int, transform_precoding: bool = False, pi2_bpsk: bool = False
) -> list[tuple[int, Fraction]]:
    """The bits in a QAM symbol and the code rate, by MCS index."""
    by_bits = (_TRANSFORMED_RATES if transform_precoding else _RATES)[table]
    every = [(bits, Fraction(rate) / 1024) for bits, rates in by_bits.items() for rate in rates]
    halved = _AS_BPSK[table] if pi2_bpsk else 0
    return [(1, 2 * rate) for _, rate in every[:halved]] + every[halved:]


@cache
def codebook(ports: int, layers: int, transform_precoding: bool) -> list[ComplexArray]:
    """The matrices W (port, layer), by TPMI. A port that sends has 1 / ports of the power."""
    own_table = transform_precoding and (ports, layers) == (4, 1)
    matrices = [
        np.array([list(map(complex, layer.split())) for layer in row["weights"].split(";")]).T
        for row in read_table("codebooks.csv")
        if (row["ports"], row["layers"]) == (str(ports), str(layers))
        and bool(int(row["transform_precoding"])) == own_table
    ]
    return [w / np.sqrt(ports * np.count_nonzero(w, axis=1).max()) for w in matrices]


@cache
def reference_channels() -> dict[str, dict[str, int]]:
    return {
        row["frc"]: {key: int(value) for key, value in row.items() if key != "frc"}
        for row in read_table("reference_channels.csv")
    }


@cache
def read_table(name: str) -> list[dict[str, str]]:
    """Its first line names its source."""
    return list(csv.DictReader(files(__package__).joinpath(name).read_text().splitlines()[1:]))
