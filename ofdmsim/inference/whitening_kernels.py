"""A small matrix for each resource element, times the values on it."""

from ofdmsim.arrays import ComplexArray
from ofdmsim.compiled import compiled


@compiled
def multiply(
    matrices: ComplexArray,
    adjoint: bool,
    start: int,
    stop: int,
    values: ComplexArray,
    products: ComplexArray,
) -> None:
    """Add to `products`, which like `values` is (symbol, rx, column, subcarrier)."""
    symbols, rx, columns, _ = values.shape
    step = int(matrices.shape[1] > 1)
    for k in range(symbols):
        own = matrices[min(k, len(matrices) - 1)]
        for first in range(start, stop, 32):  # so that these matrices stay in the cache
            for r in range(rx):
                for s in range(rx):
                    for n in range(first, min(first + 32, stop)):
                        at = (n - start) * step
                        entry = own[at, s, r].conjugate() if adjoint else own[at, r, s]
                        if entry != 0:
                            for c in range(columns):
                                products[k, r, c, n] += entry * values[k, s, c, n]
