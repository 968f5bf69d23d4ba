"""The low-PAPR sequences of type 1 (TS 38.211, 5.2.2), and their hopping (6.4.1.1.1.2)."""

import math
from typing import Literal

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.coding.sequences import gold
from ofdmsim.standards.nr.tables import read_table

Hopping = Literal["group", "sequence"]
GROUPS = 30
SHORTEST_WITH_TWO = 72  # from this length on, a group has two sequences


def base_sequence(group: int, number: int, length: int) -> ComplexArray:
    """Tabled up to a length of 24; beyond 30, a Zadoff-Chu sequence that is extended cyclically."""
    n = np.arange(length)
    if length < 30:
        rows = [row for row in read_table("low_papr.csv") if int(row["length"]) == length]
        return np.asarray(np.exp(0.25j * np.pi * np.array(rows[group]["phases"].split(), int)))
    if length == 30:
        return np.asarray(np.exp(-1j * np.pi * (group + 1) * (n + 1) * (n + 2) / 31))
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, p)))
    nominal = prime * (group + 1) / 31
    root = math.floor(nominal + 0.5) + number * (-1) ** math.floor(2 * nominal)
    m = n % prime
    return np.asarray(np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime))


def hopped_sequence(n_id: int, hopping: Hopping | None, symbol: int, length: int) -> ComplexArray:
    """The one that is sent in this symbol of a radio frame."""
    group, number = n_id, 0
    if hopping == "group":
        group += int(gold(n_id // GROUPS, 8 * symbol + 8)[-8:] @ 2 ** np.arange(8))
    if hopping == "sequence" and length >= SHORTEST_WITH_TWO:
        number = int(gold(n_id, symbol + 1)[-1])
    return base_sequence(group % GROUPS, number, length)
