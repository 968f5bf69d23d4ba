"""A tree search on each subcarrier, whitened by the interference (docs/methods/ofdma.md)."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from ofdmsim.arrays import ComplexArray, RealArray, power, transform
from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.detectors.ici import direct_gains, leaked_power
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot, require_separable
from ofdmsim.detectors.soft_list import search_softly
from ofdmsim.detectors.subcarriers import Subcarriers, join_subcarriers, of_owner, user_tuning
from ofdmsim.detectors.usage import DetectorUsage, Idle
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers

# The share of the interference power that wrong decisions are taken to leave behind.
UNCANCELLED = 0.1
_SURVIVORS = 16


class QrdM(Detector):
    """QR decomposition and M-algorithm on each subcarrier, whitened by the predicted ICI."""

    survivors: int = Field(_SURVIVORS, ge=1, le=4096)
    """Paths kept at each level of the tree; points^(tx - 1) makes the search exhaustive."""
    cancellation: bool = False
    """Undo each user's offset, detect, subtract the decided interference and detect again."""

    def check(self, model: Model) -> None:
        require_separable("qrd_m", model)

    def idle_options(self, usage: DetectorUsage) -> Idle:
        waveform = usage.model.waveform
        points = len(waveform.constellation.points)
        exhaustive = points ** (waveform.user_tx - 1)
        if usage.model.chain:  # the search for LLRs takes one axis at a time
            exhaustive *= points // len(waveform.constellation.levels[0])
        if exhaustive <= min(self.survivors, _SURVIVORS):
            yield ("survivors",), f"the search is already exhaustive with {exhaustive}"
        if not usage.ici:
            yield ("cancellation",), "the estimated channel has no ICI to cancel"

    def uses_noise(self, model: Model) -> bool:
        return model.chain is not None or model.rx > 1

    def seconds_per_symbol(self, model: Model) -> float:
        waveform = model.waveform
        points = len(waveform.constellation.points)
        paths = [min(self.survivors, points**level) for level in range(waveform.user_tx)]
        element = 3e-7 + 1e-8 * sum(paths) * points + 2e-10 * self.survivors * sum(paths)
        search = waveform.users * waveform.data_subcarriers * element
        kernels = waveform.users * min(fading_terms(model.fading, waveform), 5) ** 2
        leakage = 3e-8 * model.rx * kernels * waveform.subcarriers
        once = super().seconds_per_symbol(model) + search
        return 2 * once + waveform.users * leakage if self.cancellation else once + leakage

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
        from ofdmsim.detectors.qrd_m_kernels import search_elements
        from ofdmsim.detectors.tree_kernels import new_tree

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
        return Decisions(snapshot.fill(join_subcarriers(streams, snapshot)))


def _matrices(direct: ComplexArray, snapshot: Snapshot) -> ComplexArray:
    """Each subcarrier's H (batch, subcarrier, rx, stream). Known streams have zero columns."""
    waveform = snapshot.waveform
    by_user = (*direct.shape[:2], waveform.users, waveform.user_tx, -1)
    return of_owner((direct * snapshot.data[:, None]).reshape(by_user), snapshot.owner)


DETECTOR = QrdM
