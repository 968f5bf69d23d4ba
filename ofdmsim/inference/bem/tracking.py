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
from ofdmsim.records import Estimate, Observation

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
        gains = np.empty((2, *links, model.profile.paths, len(ekf.basis)), complex)
        cfo = np.empty((2, *links))  # before and after each update, like the gains
        decided = observation.symbols.astype(np.complex64)

        if isinstance(start, Acquisition):
            first, state = start.gains.shape[1], ekf.resume(start)
            cfo[:] = given_cfo = np.broadcast_to(start.cfo[:, None, :, None], links)
            for stage, acquired in enumerate((start.predicted_gains, start.gains)):
                gains[stage, :, :first] = acquired.reshape(trials, first, *gains.shape[3:])
        else:
            first, state = 0, start
        for k in range(first, symbols):
            prior = ekf.predict(state, given_cfo[:, k - 1]) if k else state
            if revealed.gains is not None:
                prior = ekf.pin_gains(prior, self._told_gains(revealed.gains[:, k]))
            state, decided[:, k] = self._step(prior, observation, k, given_cfo[:, k], detector)
            for stage, belief in enumerate((prior, state)):
                gains[stage, :, k] = ekf.coefficients(belief.mean)
                cfo[stage, :, k] = ekf.cfo(belief.mean, given_cfo[:, k])
        return Estimate(
            Channel(gains[1], ekf.basis, cfo[1], ekf.signatures),
            decided,
            gains=gains[1],
            predicted_gains=gains[0],
            cfo=cfo[1],
            predicted_cfo=cfo[0],
        )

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
