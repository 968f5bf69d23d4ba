"""The standard's bit chain and a sum-product decoder, written plainly and slowly, as oracles."""

import math
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import sparse

GENERATORS = {"16": 0x11021, "24A": 0x1864CFB, "24B": 0x1800063}
SETS = [
    [2, 4, 8, 16, 32, 64, 128, 256],
    [3, 6, 12, 24, 48, 96, 192, 384],
    [5, 10, 20, 40, 80, 160, 320],
    [7, 14, 28, 56, 112, 224],
    [9, 18, 36, 72, 144, 288],
    [11, 22, 44, 88, 176, 352],
    [13, 26, 52, 104, 208],
    [15, 30, 60, 120, 240],
]


def with_crc(bits, name):
    generator = GENERATORS[name]
    length, register = generator.bit_length() - 1, 0
    for bit in [*bits, *[0] * length]:
        register = register << 1 | int(bit)
        if register >> length:
            register ^= generator
    return [*bits, *map(int, f"{register:0{length}b}")]


def gold(seed, length):
    x1, x2 = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    return [x1[n + 1600] ^ x2[n + 1600] for n in range(length)]


@cache
def parity_matrix(graph, z):
    text = files("ofdmsim.link").joinpath(f"base_graph_{graph}.csv").read_text()
    table = np.loadtxt(text.splitlines()[2:], int, delimiter=",")
    shifts = table[:, 2 + next(i for i, sizes in enumerate(SETS) if z in sizes), None]
    rows = table[:, :1] * z + np.arange(z)
    columns = table[:, 1:2] * z + (np.arange(z) + shifts) % z
    return sparse.csr_array((np.ones(rows.size, int), (rows.ravel(), columns.ravel())))


def codeword(bits, graph, z):
    """Solve H c = 0: the core by Gaussian elimination, and the rest by substitution."""
    matrix, known = parity_matrix(graph, z), len(bits)
    core = matrix[: 4 * z, known : known + 4 * z].toarray()
    sums = matrix[: 4 * z, :known] @ bits % 2
    pivots = {}
    for packed in np.packbits(np.column_stack([sums, core]), axis=1, bitorder="little"):
        equation = int.from_bytes(packed.tobytes(), "little")
        while equation.bit_length() in pivots:
            equation ^= pivots[equation.bit_length()]
        pivots[equation.bit_length()] = equation
    solution = 1
    for place in range(1, 4 * z + 1):
        solution |= (pivots[place + 1] & solution).bit_count() % 2 << place
    word = [*bits, *(solution >> place & 1 for place in range(1, 4 * z + 1))]
    return [*word, *(matrix[4 * z :, : len(word)] @ word % 2)]


def encode(payload, rate, total, order, layers, version, seed):
    """TS 38.212, 6.2.1 to 6.2.6, then the scrambling."""
    a = len(payload)
    graph = 2 if a <= 292 or (a <= 3824 and rate <= 0.67) or rate <= 0.25 else 1
    b = with_crc(payload, "24A" if a > 3824 else "16")
    largest = 8448 if graph == 1 else 3840
    count = 1 if len(b) <= largest else math.ceil(len(b) / (largest - 24))
    kb = 22 if graph == 1 else 10 if len(b) > 640 else 9 if len(b) > 560 else 8
    kb = 6 if graph == 2 and len(b) <= 192 else kb
    sent = []
    for r in range(count):
        c = b[r * len(b) // count : (r + 1) * len(b) // count]
        c = with_crc(c, "24B") if count > 1 else c
        z = min(size for sizes in SETS for size in sizes if kb * size >= len(c))
        k = (22 if graph == 1 else 10) * z
        d = codeword(c + [0] * (k - len(c)), graph, z)
        d[len(c) : k] = [None] * (k - len(c))
        d = d[2 * z :]
        units = total // (layers * order)
        rounded = math.floor if r <= count - units % count - 1 else math.ceil
        length = layers * order * rounded(units / count)
        j, e = ([0, 17, 33, 56] if graph == 1 else [0, 13, 25, 43])[version] * z, []
        while len(e) < length:
            if d[j % len(d)] is not None:
                e.append(d[j % len(d)])
            j += 1
        sent += [e[i * length // order + j] for j in range(length // order) for i in range(order)]
    return np.array(sent, np.uint8) ^ np.array(gold(seed, total), np.uint8)


def modulate(bits, order):
    """TS 38.211, 5.1.3 to 5.1.6."""
    signs = 1.0 - 2.0 * np.reshape(bits, (-1, order // 2, 2))
    axes = signs[:, -1]
    for depth in range(1, order // 2):
        axes = signs[:, -1 - depth] * (2**depth - axes)
    return axes @ [1, 1j] / np.sqrt({2: 2, 4: 10, 6: 42, 8: 170}[order])


def standard_bits(coded, order):
    """From labels to the standard's bits for the same points."""
    return 1 - coded.reshape(-1, min(2, order), max(1, order // 2)).swapaxes(1, 2).ravel()


def sum_product(matrix, llrs, iterations):
    """Flooding belief propagation; the decided bits."""
    rows, columns = matrix.nonzero()
    messages, posterior = np.zeros(len(rows)), llrs
    for _ in range(iterations):
        halves = np.tanh((posterior[columns] - messages) / 2)
        halves[np.abs(halves) < 1e-12] = 1e-12
        others = np.multiply.reduceat(halves, matrix.indptr[:-1])[rows] / halves
        messages = 2 * np.arctanh(np.clip(others, -1 + 1e-12, 1 - 1e-12))
        posterior = llrs + np.bincount(columns, messages, len(llrs))
        if not (matrix @ (posterior < 0) % 2).any():
            break
    return posterior < 0


def is_limited(chain):
    """Whether the circular buffer is shorter than a codeword less its two punctured columns."""
    whole = (chain.code.graph.columns - 2) * chain.code.lifting
    return (chain.buffer_bits or whole) < whole
