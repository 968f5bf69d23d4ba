"""The detectors that search among symbol vectors: `ml`, `qrd_m` and `qr`.

`ml` and `qrd_m` (docs/methods/ofdma.md) take each subcarrier alone, and get LLRs from a tree search
with priors (docs/methods/soft_detection.md). `qr` takes the whole symbol, which leaves no ICI.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import Constellation, cfo_ramp, to_subcarriers
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    BitArray,
    ComplexArray,
    RealArray,
    chunks,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.caching import remembered
from ofdmsim.numerics.linear_algebra import real_matrix, real_vector
from ofdmsim.receiver.detectors.propagation import posterior
from ofdmsim.receiver.detectors.soft_output import (
    Subcarriers,
    detect_subcarriers,
    direct_gains,
    hard_decisions,
    leaked_power,
    of_owner,
    priors_of,
    soft_decisions,
    split_subcarriers,
    user_tuning,
)
from ofdmsim.receiver.records import Decisions, Detector, Snapshot, require_separable

MAX_VECTORS = 2**16  # that `ml` tries
_ML_SURVIVORS = 128  # of the tree search that gives LLRs beyond that
MAX_COLUMNS = 4096  # of the matrix that `qr` factors
UNCANCELLED = 0.1  # the share of the interference power that wrong decisions are taken to leave
_SWEEPS = 5  # of the expectation propagation behind a list's LLRs


class MaximumLikelihood(Detector):
    """Maximum likelihood on each subcarrier, with ICI left as noise."""

    def check(self, model: Model) -> None:
        if (count := _vector_count(model.waveform)) > MAX_VECTORS and model.chain is None:
            raise SettingError(
                f"detector 'ml' would try {count} transmit vectors on each subcarrier, and its "
                f"limit is {MAX_VECTORS}; use fewer antennas, a smaller modulation, or 'qr'"
            )

    def detect(self, snapshot: Snapshot) -> Decisions:
        view = split_subcarriers(snapshot)
        waveform = snapshot.waveform
        if _vector_count(waveform) > MAX_VECTORS:
            shape = (*snapshot.data.shape, waveform.constellation.bits)
            priors = np.zeros(shape) if snapshot.priors is None else snapshot.priors
            return search_softly(view, replace(snapshot, priors=priors), _ML_SURVIVORS)
        if snapshot.priors is not None:
            return detect_subcarriers(view, snapshot, jointly=True)
        vectors, features = _candidates(waveform.constellation, waveform.user_tx)
        adjoint = hermitian(view.matrix)
        # |y - H x|^2 less |y|^2 is linear in H^H H and H^H y, so one product scores every x.
        weights = _flatten(adjoint @ view.matrix, transform(adjoint, view.received))
        best = np.empty(len(weights), int)
        for part in chunks(len(weights), 8 * len(vectors)):
            best[part] = np.argmin(weights[part] @ features.T, axis=-1)
        streams = vectors[best.reshape(snapshot.owner.shape)]
        return hard_decisions(streams, snapshot)


def _vector_count(waveform: Waveform) -> int:
    return 1 << (waveform.constellation.bits * waveform.user_tx)


@cache
def _candidates(constellation: Constellation, streams: int) -> tuple[ComplexArray, RealArray]:
    labels = np.indices((len(constellation.points),) * streams).reshape(streams, -1).T
    vectors = constellation.points[labels]
    return vectors, _flatten(vectors[:, :, None] * vectors[:, None].conj(), -2 * vectors)


def _flatten(matrices: ComplexArray, vectors: ComplexArray) -> RealArray:
    streams = vectors.shape[-1]
    joined = np.hstack([matrices.reshape(-1, streams**2), vectors.reshape(-1, streams)])
    return np.ascontiguousarray(joined, complex).view(float)


class QrdM(Detector):
    """QR decomposition and M-algorithm on each subcarrier, whitened by the predicted ICI."""

    survivors: int = Field(16, ge=1, le=4096)
    """Paths kept at each level of the tree; points^(tx - 1) makes the search exhaustive."""
    cancellation: bool = False
    """Undo each user's offset, detect, subtract the decided interference and detect again."""

    def check(self, model: Model) -> None:
        require_separable("qrd_m", model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        return self._cancel(snapshot) if self.cancellation else self._whiten(snapshot)

    def _whiten(self, snapshot: Snapshot) -> Decisions:
        """The paper's detector: one DFT for all users, with every other subcarrier as noise."""
        response = snapshot.response
        direct = direct_gains(response)
        received = to_subcarriers(snapshot.received) - (direct * snapshot.symbols[:, None]).sum(2)
        energy = snapshot.data + power(snapshot.symbols)
        leaked = leaked_power(response, energy, np.zeros((*received.shape[:2], 1)))[:, :, 0]
        matrices = _matrices(direct, snapshot)
        return self._search(snapshot, matrices, received.swapaxes(1, 2), leaked.swapaxes(1, 2))

    def _cancel(self, snapshot: Snapshot) -> Decisions:
        """A DFT for each user, tuned to its offset. The first pass cancels only the pilots."""
        response, waveform, owner = snapshot.response, snapshot.waveform, snapshot.owner
        tuning = user_tuning(response.cfo, waveform)
        tuned = replace(response, cfo=response.cfo - tuning[..., waveform.user_of_tx])
        matrices = _matrices(direct_gains(tuned), snapshot)
        leaked = leaked_power(response, snapshot.data.astype(float), tuning)
        leaked = of_owner(leaked[:, :, :, None], owner)[..., 0]
        derotation = cfo_ramp(-tuning, waveform.subcarriers)

        symbols = snapshot.symbols
        for share in (1.0, UNCANCELLED):
            residual = snapshot.received - response.apply(symbols)
            demodulated = to_subcarriers(residual[:, :, None] * derotation)
            streams = symbols.reshape(len(owner), 1, waveform.users, waveform.user_tx, -1)
            own = transform(matrices, of_owner(streams, owner)[:, :, 0])
            received = of_owner(demodulated[:, :, :, None], owner)[..., 0] + own
            decisions = self._search(snapshot, matrices, received, share * leaked)
            symbols = decisions.symbols if decisions.mean is None else decisions.mean
        return decisions

    def _search(
        self, snapshot: Snapshot, matrices: ComplexArray, received: ComplexArray, leaked: RealArray
    ) -> Decisions:
        """`received` and the interference power `leaked` are (batch, subcarrier, rx)."""
        scale = (snapshot.noise_variance[:, None, None] + leaked) ** -0.5
        white = Subcarriers(received * scale, matrices * scale[..., None], np.ones(len(scale)))
        if snapshot.priors is not None:
            return search_softly(white, snapshot, self.survivors)
        from ofdmsim.receiver.detectors.tree_kernels import new_tree, search_elements

        waveform, elements = snapshot.waveform, snapshot.data.any(axis=1)
        best = np.empty((elements.sum(), waveform.user_tx), complex)
        search_elements(
            new_tree(waveform.user_tx, self.survivors, waveform.constellation),
            np.ascontiguousarray(white.matrix[elements]),
            np.ascontiguousarray(white.received[elements]),
            best,
        )
        streams = np.zeros((*elements.shape, waveform.user_tx), complex)
        streams[elements] = best
        return hard_decisions(streams, snapshot)


def _matrices(direct: ComplexArray, snapshot: Snapshot) -> ComplexArray:
    """Each subcarrier's H (batch, subcarrier, rx, stream). Known streams have zero columns."""
    waveform = snapshot.waveform
    by_user = (*direct.shape[:2], waveform.users, waveform.user_tx, -1)
    return of_owner((direct * snapshot.data[:, None]).reshape(by_user), snapshot.owner)


def search_softly(view: Subcarriers, snapshot: Snapshot, survivors: int) -> Decisions:
    """LLRs from the list; expectation propagation fills in where it has no counter-hypothesis."""
    from ofdmsim.receiver.detectors.soft_kernels import STRONGEST_PRIOR

    waveform, system = snapshot.waveform, view.system(snapshot)
    constellation, priors = (
        waveform.constellation,
        priors_of(snapshot).clip(-STRONGEST_PRIOR, STRONGEST_PRIOR),
    )
    rough = posterior(system, priors, constellation, False, _SWEEPS, margins=waveform.guard)
    llrs = rough.llrs[:, :, waveform.span].swapaxes(1, 2)
    channel = system.channel[:, :, :, 0].transpose(0, 3, 1, 2)
    elements = channel.any(axis=(2, 3))
    scale = system.noise[elements].astype(float) ** -0.5
    matrices = channel[elements] * scale[:, None, None]
    received = system.received.swapaxes(1, 2)[elements] * scale[:, None]
    own = priors.swapaxes(1, 2)[elements]
    found = llrs[elements] + own
    for part in chunks(len(own), 2 * survivors * len(constellation.levels[0])):
        points, costs = _list_vectors(
            matrices[part], received[part], own[part], constellation, survivors
        )
        bits = constellation.unpack(constellation.labels(points))
        found[part] = _list_llrs(bits, costs, found[part])
    llrs[elements] = found - own
    return soft_decisions(rough, snapshot)


def _list_vectors(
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


class SuccessiveCancellation(Detector):
    """QR decomposition of the full channel matrix, then back-substitution with slicing.

    R is found as the Cholesky factor of H^H H, whose entries follow from the factored response
    without forming H.
    """

    def check(self, model: Model) -> None:
        require_separable("qr", model)
        if (columns := model.waveform.tx * model.waveform.data_subcarriers) > MAX_COLUMNS:
            raise SettingError(
                f"detector 'qr' would factor a {columns} x {columns} matrix "
                f"({COMPLEX_BYTES * columns**2 / 1e6:.0f} MB) for every symbol, and its limit is "
                f"{MAX_COLUMNS}; use fewer subcarriers or another detector"
            )

    def detect(self, snapshot: Snapshot) -> Decisions:
        from ofdmsim.numerics.strip_kernels import cholesky, workspace
        from ofdmsim.receiver.detectors.qr_kernels import PAIR, cancel, fill_gram

        response, waveform, cfo = snapshot.response, snapshot.waveform, snapshot.response.cfo
        matched = response.match(snapshot.received - response.apply(snapshot.symbols)).conj()
        *outer, size = response.spectra.shape
        spectra = np.zeros((*outer, size + -size % PAIR), complex)
        spectra[..., :size] = response.spectra
        basis = np.asarray(response.basis, float)
        # (batch, rx, tx, tx)
        differences = np.subtract(cfo[..., None, :], cfo[..., None], dtype=float)
        if not differences.any():
            differences = differences[:, :1, :1, :1]
        triangle = workspace(int(snapshot.data.sum(axis=(1, 2)).max()))
        symbols, row = snapshot.symbols.copy(), np.empty(spectra.shape[2::2], complex)
        for item, data in enumerate(snapshot.data):
            tx, subcarrier = np.divmod(np.flatnonzero(data), size)
            leakage = _leakage(basis, differences[item], PAIR)
            loading = fill_gram(triangle, spectra[item], leakage, tx, subcarrier, row)
            cholesky(triangle, len(tx), loading)
            vectors = np.zeros((3, triangle.shape[1]), complex)
            vectors[0, : len(tx)] = matched[item][data]
            cancel(triangle, len(tx), vectors, waveform.constellation.points)
            symbols[item][data] = vectors[2, : len(tx)]
        return Decisions(symbols)


@remembered(2)  # as a rule, all the symbols of a frame have the same
def _leakage(basis: RealArray, differences: RealArray, spare: int) -> ComplexArray:
    """mean_q b[d,q] b[e,q] exp(j 2 pi (difference + shift) q / N) for shift = -N..N-1 + spare.

    Axes: (rx, tx, tx, term, term, shift).
    """
    ramps = cfo_ramp(differences[..., None, None], size := basis.shape[1])
    table: ComplexArray = scipy.fft.ifft(ramps * (basis[:, None] * basis))
    return np.asarray(table.take(np.arange(2 * size + spare) % size, axis=-1))
