"""Preconditioned conjugate gradients, which stop when little is left to gain.

scipy's solvers stop on the residual's norm, which does not bound the log-likelihood still to be
gained.
"""

from collections.abc import Callable

import numpy as np

from ofdmsim.arrays import ComplexArray

Operator = Callable[[ComplexArray], ComplexArray]


def conjugate_gradients(
    times: Operator, precondition: Operator, residual: ComplexArray, steps: int, tolerance: float
) -> ComplexArray:
    """An x with `times(x)` near `residual`, for Hermitian positive definite operators.

    Each step lowers x^H A x - 2 Re(x^H b). The last is one that lowers it by less than `tolerance`.
    """
    solution, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.inf
    for _ in range(steps):
        search = precondition(residual)
        decrement = float(np.vdot(residual, search).real)
        direction, before = search + decrement / before * direction, decrement
        product = times(direction)
        if decrement <= 0 or (curvature := float(np.vdot(direction, product).real)) <= 0:
            break
        solution += decrement / curvature * direction
        residual = residual - decrement / curvature * product
        if decrement**2 / curvature < tolerance:
            break
    return solution
