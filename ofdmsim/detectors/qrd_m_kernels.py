"""The tree search, on one whitened subcarrier after another."""

import math

from ofdmsim.arrays import ComplexArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.tree_kernels import Tree, search


@compiled
def search_cells(
    tree: Tree, matrices: ComplexArray, received: ComplexArray, best: ComplexArray
) -> None:
    """Minimise |y - H x|^2 for H (cell, rx, stream) and y (cell, rx), into (cell, stream)."""
    cells, rx, streams = matrices.shape
    for cell in range(cells):
        for row in range(streams):
            tree.matched[row] = 0
            for column in range(streams):
                tree.gram[row, column] = 0
            for antenna in range(rx):
                adjoint = matrices[cell, antenna, row].conjugate()
                tree.matched[row] += adjoint * received[cell, antenna]
                for column in range(streams):
                    tree.gram[row, column] += adjoint * matrices[cell, antenna, column]
        search(tree, streams, math.inf)  # only the count of survivors limits the search
        for stream in range(streams):
            best[cell, stream] = tree.best[stream]
