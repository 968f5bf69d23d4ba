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
        for c in range(columns):
            for n in range(start, stop):
                at = (n - start) * step
                for r in range(rx):
                    total = products[k, r, c, n]
                    if adjoint:
                        for s in range(rx):
                            total += own[at, s, r].conjugate() * values[k, s, c, n]
                    else:
                        for s in range(rx):
                            total += own[at, r, s] * values[k, s, c, n]
                    products[k, r, c, n] = total
