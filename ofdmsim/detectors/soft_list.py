"""Bit ratios from a breadth-first tree search with priors (docs/methods/soft_detection.md)."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import BitArray, ComplexArray, RealArray, chunks, hermitian, transform
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.soft_output import Banded, posterior, priors_of
from ofdmsim.detectors.subcarriers import Subcarriers
from ofdmsim.filtering.real_form import real_matrix, real_vector
from ofdmsim.waveform.constellation import Constellation

_SWEEPS = 5


def search_softly(view: Subcarriers, snapshot: Snapshot, survivors: int) -> Decisions:
    """The survivors decide. Expectation propagation speaks for the vectors that they leave out."""
    constellation, priors = snapshot.waveform.constellation, priors_of(snapshot)
    system = Banded.of(view, snapshot)
    rough = posterior(system, priors, constellation, False, _SWEEPS)
    cells = system.channel.any(axis=(2, 3, 4))
    scale = system.noise[cells] ** -0.5
    matrices = system.channel[cells][:, 0] * scale[:, None, None]
    received = system.residual[cells] * scale[:, None]
    own, found = priors[cells], (rough.ratios + priors)[cells]
    for part in chunks(len(own), 2 * survivors * len(constellation.levels[0])):
        points, costs = _search(matrices[part], received[part], own[part], constellation, survivors)
        found[part] = _ratios(
            constellation.unpack(constellation.labels(points)), costs, found[part]
        )
    ratios = rough.ratios.copy()
    ratios[cells] = found - own
    return replace(rough, ratios=ratios).decisions(snapshot)


def _search(
    matrices: ComplexArray,
    received: ComplexArray,
    priors: RealArray,
    constellation: Constellation,
    survivors: int,
) -> tuple[ComplexArray, RealArray]:
    """Likely vectors (cell, survivor, stream) and their costs, one axis of one stream at a time."""
    cells, streams = len(matrices), matrices.shape[-1]
    gram = hermitian(matrices) @ matrices + np.eye(streams)  # the identity is refunded below
    order = np.argsort(-np.einsum("ctt->ct", np.linalg.inv(gram)).real)  # the surest is met first
    cell = np.arange(cells)[:, None]
    lower = np.linalg.cholesky(real_matrix(gram[cell[..., None], order[..., None], order[:, None]]))
    matched = real_vector(transform(hermitian(matrices), received)[cell, order].astype(complex))
    targets = np.linalg.solve(lower, matched[..., None])[..., 0]
    priors, half = priors[cell, order], (constellation.bits + 1) // 2
    paths, costs = np.zeros((cells, 1, 2 * streams)), np.zeros((cells, 1))
    for level in range(2 * streams - 1, -1, -1):
        stream, axis = divmod(level, 2)
        values, bits = constellation.levels[axis], slice(half, None) if axis else slice(half)
        ones = constellation.unpack(constellation.labels(values * 1j**axis))[:, bits]
        own = priors[:, stream, bits] @ ones.T - values**2
        left = targets[:, level, None] - transform(paths, lower[:, :, level])
        misses = left[..., None] - lower[:, level, level, None, None] * values
        costs = (costs[..., None] + misses**2 + own[:, None]).reshape(cells, -1)
        # The last level is not thinned: its leaves cost nothing more, and sharpen the ratios.
        room = min(costs.shape[1], survivors * (len(values) if not level else 1))
        kept = np.argpartition(costs, room - 1)[:, :room]
        paths, costs = paths[cell, kept // len(values)], costs[cell, kept]
        paths[..., level] = values[kept % len(values)]
    points = np.take_along_axis(paths.view(complex), np.argsort(order)[:, None], axis=-1)
    return points, costs


def _ratios(bits: BitArray, costs: RealArray, rough: RealArray) -> RealArray:
    """Posterior ratios (cell, stream, bit), from the list's bits (cell, survivor, stream, bit)."""
    weights = np.exp(costs.min(axis=1, keepdims=True) - costs)[:, None]
    flat = bits.reshape(*costs.shape, -1).astype(float)
    one, zero = ((weights @ side).reshape(rough.shape) for side in (flat, 1 - flat))
    # A value that no survivor has is as likely as the rough posterior says, but never the likelier.
    guess = np.exp(-np.clip(np.where(zero > one, rough, -rough), 1, 35)) * (zero + one)
    listed = (flat.any(axis=1) & ~flat.all(axis=1)).reshape(rough.shape)
    floor = np.where(listed, 1e-16, guess)
    return np.asarray(np.log(np.maximum(zero, floor) / np.maximum(one, floor)))
