"""LLRs from a breadth-first tree search with priors (docs/methods/soft_detection.md)."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import BitArray, ComplexArray, RealArray, chunks, hermitian, transform
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.soft_output import BandedSystem, posterior, priors_of
from ofdmsim.detectors.subcarriers import Subcarriers
from ofdmsim.filtering.real_form import real_matrix, real_vector
from ofdmsim.waveform.constellation import Constellation

_SWEEPS = 5


def search_softly(view: Subcarriers, snapshot: Snapshot, survivors: int) -> Decisions:
    """LLRs from the list; expectation propagation fills in where it has no counter-hypothesis."""
    constellation, priors = snapshot.waveform.constellation, priors_of(snapshot)
    system = BandedSystem.of(view, snapshot)
    rough = posterior(system, priors, constellation, False, _SWEEPS)
    channel = system.channel[:, :, :, 0].transpose(0, 3, 1, 2)
    elements = channel.any(axis=(2, 3))
    scale = system.noise[elements] ** -0.5
    matrices = channel[elements] * scale[:, None, None]
    received = system.residual.swapaxes(1, 2)[elements] * scale[:, None]
    own = priors.swapaxes(1, 2)[elements]
    found = rough.llrs.swapaxes(1, 2)[elements] + own
    for part in chunks(len(own), 2 * survivors * len(constellation.levels[0])):
        points, costs = _search(matrices[part], received[part], own[part], constellation, survivors)
        bits = constellation.unpack(constellation.labels(points))
        found[part] = _list_llrs(bits, costs, found[part])
    llrs = rough.llrs.copy()
    llrs.swapaxes(1, 2)[elements] = found - own
    return replace(rough, llrs=llrs).decisions(snapshot)


def _search(
    matrices: ComplexArray,
    received: ComplexArray,
    priors: RealArray,
    constellation: Constellation,
    survivors: int,
) -> tuple[ComplexArray, RealArray]:
    """Likely vectors (element, survivor, stream) and their costs, one real axis at a time."""
    elements, streams = len(matrices), matrices.shape[-1]
    gram = hermitian(matrices) @ matrices + np.eye(streams)  # the identity is taken out below
    order = np.argsort(-np.einsum("ctt->ct", np.linalg.inv(gram)).real)  # strongest first
    element = np.arange(elements)[:, None]
    lower = np.linalg.cholesky(
        real_matrix(gram[element[..., None], order[..., None], order[:, None]])
    )
    matched = real_vector(transform(hermitian(matrices), received)[element, order].astype(complex))
    targets = np.linalg.solve(lower, matched[..., None])[..., 0]
    priors, half = priors[element, order], (constellation.bits + 1) // 2
    paths, costs = np.zeros((elements, 1, 2 * streams)), np.zeros((elements, 1))
    for level in range(2 * streams - 1, -1, -1):
        stream, axis = divmod(level, 2)
        values, bits = constellation.levels[axis], slice(half, None) if axis else slice(half)
        ones = constellation.unpack(constellation.labels(values * 1j**axis))[:, bits]
        own = priors[:, stream, bits] @ ones.T - values**2
        remaining = targets[:, level, None] - transform(paths, lower[:, :, level])
        errors = remaining[..., None] - lower[:, level, level, None, None] * values
        costs = (costs[..., None] + errors**2 + own[:, None]).reshape(elements, -1)
        # The last level is not thinned: its leaves cost nothing more, and sharpen the LLRs.
        count = min(costs.shape[1], survivors * (len(values) if not level else 1))
        kept = np.argpartition(costs, count - 1)[:, :count]
        paths, costs = paths[element, kept // len(values)], costs[element, kept]
        paths[..., level] = values[kept % len(values)]
    points = np.take_along_axis(paths.view(complex), np.argsort(order)[:, None], axis=-1)
    return points, costs


def _list_llrs(bits: BitArray, costs: RealArray, rough: RealArray) -> RealArray:
    """Posterior LLRs, from the list's bits (element, survivor, stream, bit)."""
    weights = np.exp(costs.min(axis=1, keepdims=True) - costs)[:, None]
    flat = bits.reshape(*costs.shape, -1).astype(float)
    one, zero = ((weights @ side).reshape(rough.shape) for side in (flat, 1 - flat))
    # A value that no survivor has is as likely as in the rough posterior, but never the likelier.
    guess = np.exp(-np.clip(np.where(zero > one, rough, -rough), 1, 35)) * (zero + one)
    listed = (flat.any(axis=1) & ~flat.all(axis=1)).reshape(rough.shape)
    floor = np.where(listed, 1e-16, guess)
    return np.asarray(np.log(np.maximum(zero, floor) / np.maximum(one, floor)))
