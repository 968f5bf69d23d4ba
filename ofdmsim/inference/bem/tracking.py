"""Decision-directed tracking: predict, detect, update, one symbol after another."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector, Snapshot
from ofdmsim.filtering.bases import project
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.inference.bem.acquisition import Acquisition
from ofdmsim.inference.bem.filter import BemFilter
from ofdmsim.inference.history import History, Reading
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation, Truth

START_SYMBOLS = 3


@dataclass(frozen=True)
class Tracker:
    ekf: BemFilter
    iterations: int = 1
    final_detection: bool = True
    linearisations: int = 1  # in the first START_SYMBOLS symbols
    lock_guard: bool = True

    def track(
        self, observation: Observation, detector: Detector | None, start: Gaussian | Acquisition
    ) -> Estimate:
        """Go through the frame from a prior on its first symbol, or on from its training."""
        ekf, model, revealed = self.ekf, observation.model, observation.revealed
        trials, symbols, rx, _ = observation.received.shape
        links = (trials, symbols, rx, model.waveform.tx)
        given_cfo = np.zeros(links) if revealed.cfo is None else revealed.cfo
        history = History(links, ekf.basis, ekf.signatures)
        decided = observation.symbols.astype(np.complex64)

        def predict(state: Gaussian, source: int, target: int) -> Gaussian:
            return self._pinned(ekf.predict(state, given_cfo[:, source]), revealed, target)

        def update(prior: Gaussian, k: int) -> Gaussian:
            state, decided[:, k] = self._step(prior, observation, k, given_cfo[:, k], detector)
            return state

        def read(state: Gaussian, k: int) -> Reading:
            return ekf.coefficients(state.mean), ekf.cfo(state.mean, given_cfo[:, k])

        if isinstance(start, Acquisition):
            trained = start.gains.shape[1]
            history.cfo[:] = given_cfo = np.broadcast_to(start.cfo[:, None, :, None], links)
            for stage, acquired in enumerate((start.predicted_gains, start.gains)):
                early = history.gains[stage, :, :trained]
                early[:] = acquired.reshape(early.shape)
            prior = predict(ekf.resume(start), trained - 1, trained)
        else:
            trained, prior = 0, self._pinned(start, revealed, 0)
        history.record(walk(prior, predict, update, range(trained, symbols)), read)
        return history.estimate(decided)

    def _pinned(self, prior: Gaussian, revealed: Truth, k: int) -> Gaussian:
        if revealed.gains is None:
            return prior
        return self.ekf.pin_gains(prior, self._told_gains(revealed.gains[:, k]))

    def _step(
        self,
        prior: Gaussian,
        observation: Observation,
        k: int,
        given_cfo: RealArray,
        detector: Detector | None,
    ) -> tuple[Gaussian, ComplexArray]:
        """Detect and update in turn. Every update starts from `prior`, so samples count once."""
        ekf = self.ekf
        if not observation.data[:, k].any():
            detector = None

        def detect(belief: Gaussian) -> ComplexArray:
            if detector is None:
                return observation.symbols[:, k]
            response = ekf.response(belief.mean, given_cfo)
            return detector.detect(
                Snapshot.of(observation, k, response, ekf.noise_variance)
            ).symbols

        state, unpredicted = prior, k == 0 and observation.revealed.gains is None
        for iteration in range(self.iterations if detector else 1):
            blind = unpredicted and iteration == 0
            symbols = observation.symbols[:, k] if blind else detect(state)
            state = ekf.update(
                prior,
                observation.received[:, k],
                symbols,
                given_cfo,
                linearisations=self.linearisations if k < START_SYMBOLS else 1,
                lock_guard=self.lock_guard,
            )
        return state, detect(state) if self.final_detection or blind else symbols

    def _told_gains(self, true: Channel) -> ComplexArray:
        """One symbol's true gains, projected on the basis, and on the believed paths if need be."""
        believed, gains = self.ekf.signatures, true.coefficients
        if true.signatures is None or not np.array_equal(true.signatures, believed):
            gains = np.swapaxes(true.response().spectra @ np.linalg.pinv(believed), -1, -2)
        return np.asarray(gains @ project(true.basis, self.ekf.basis))


def tracking_cost(model: Model, terms: int, tracks_cfo: bool) -> tuple[float, int]:
    """Roughly the seconds of one prediction and update of a trial's filters, and their bytes."""
    filters, states = model.rx, model.path_powers.size * terms
    if tracks_cfo and model.oscillator.sharing == "shared":
        filters, states = 1, filters * states
    size = COMPLEX_BYTES * filters * states * (12 * states + 4 * model.waveform.subcarriers)
    return 1e-4 + 1.2e-9 * filters * states**3, size
