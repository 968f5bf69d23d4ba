"""The tree search, on one whitened subcarrier after another."""

import math

from ofdmsim.arrays import ComplexArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.tree_kernels import Tree, search


@compiled
def search_elements(
    tree: Tree, matrices: ComplexArray, received: ComplexArray, best: ComplexArray
) -> None:
    """Minimise |y - H x|^2 on each resource element, for H (element, rx, stream)."""
    elements, rx, streams = matrices.shape
    for element in range(elements):
        for row in range(streams):
            tree.matched[row] = 0
            for column in range(streams):
                tree.gram[row, column] = 0
            for antenna in range(rx):
                adjoint = matrices[element, antenna, row].conjugate()
                tree.matched[row] += adjoint * received[element, antenna]
                for column in range(streams):
                    tree.gram[row, column] += adjoint * matrices[element, antenna, column]
        search(tree, streams, math.inf)  # only the count of survivors limits the search
        for stream in range(streams):
            best[element, stream] = tree.best[stream]
