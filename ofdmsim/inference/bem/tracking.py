"""Decision-directed tracking: predict, detect, update, one symbol after another."""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector, Snapshot
from ofdmsim.filtering.bases import project
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.inference.bem.acquisition import Acquisition
from ofdmsim.inference.bem.filter import BemFilter
from ofdmsim.inference.history import History, Reading, first_known_symbol
from ofdmsim.inference.modes import Modes
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation, Truth

START_SYMBOLS = 3


@dataclass(frozen=True)
class BemTracker:
    ekf: BemFilter
    iterations: int = 1
    final_detection: bool = True
    linearisations: int = 1  # in the first START_SYMBOLS symbols
    lock_guard: bool = True
    pilots_first: bool = False

    def track(
        self, observation: Observation, detector: Detector | None, start: Gaussian | Acquisition
    ) -> Estimate:
        """Go both ways from a prior on the first symbol with pilots, or on from the training."""
        ekf, model, revealed = self.ekf, observation.model, observation.revealed
        trials, symbols, rx, _ = observation.received.shape
        links = (trials, symbols, rx, model.waveform.tx)
        given_cfo = np.zeros(links) if revealed.cfo is None else revealed.cfo
        history = History(links, ekf.basis, ekf.signatures)
        decided, error_variance = observation.symbols.astype(np.complex64), np.zeros(links[:2])
        first = first_known_symbol(observation)

        def predict(state: Gaussian, source: int, target: int) -> Gaussian:
            carried = ekf.predict(state, given_cfo[:, min(source, target)], target - source)
            return self._pinned(carried, revealed, target)

        def update(prior: Gaussian, k: int) -> Gaussian:
            age = abs(k - first)
            state, decided[:, k] = self._step(prior, observation, k, age, given_cfo[:, k], detector)
            if model.chain:  # a decoder weighs the symbols by it
                error_variance[:, k] = ekf.error_variance(state)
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
            trained, prior = 0, self._pinned(start, revealed, first)
        steps = walk(prior, predict, update, range(trained, symbols), max(first, trained))
        history.record(steps, read)
        estimate = history.estimate(decided, ekf.modes.to_paths if ekf.modes else None)
        return replace(estimate, error_variance=error_variance)

    def _pinned(self, prior: Gaussian, revealed: Truth, k: int) -> Gaussian:
        if revealed.gains is None:
            return prior
        return self.ekf.pin_gains(prior, self._told_gains(revealed.gains[:, k]))

    def _step(
        self,
        prior: Gaussian,
        observation: Observation,
        k: int,
        age: int,
        given_cfo: RealArray,
        detector: Detector | None,
    ) -> tuple[Gaussian, ComplexArray]:
        """Detect and update in turn. Every update starts from `prior`, so samples count once.

        `age` is the distance from the symbol at which the walk began.
        """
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

        state, unpredicted = prior, age == 0 and observation.revealed.gains is None
        if self.pilots_first and detector and observation.known[:, k].any():
            pilots = (observation.received[:, k], observation.symbols[:, k], observation.data[:, k])
            state, unpredicted = ekf.pilot_update(prior, *pilots, given_cfo), False
        for iteration in range(self.iterations if detector else 1):
            blind = unpredicted and iteration == 0
            symbols = observation.symbols[:, k] if blind else detect(state)
            state = ekf.update(
                prior,
                observation.received[:, k],
                symbols,
                given_cfo,
                linearisations=self.linearisations if age < START_SYMBOLS else 1,
                lock_guard=self.lock_guard,
            )
        return state, detect(state) if self.final_detection or blind else symbols

    def _told_gains(self, true: Channel) -> ComplexArray:
        """One symbol's true gains, projected on the basis, and on the believed paths if need be."""
        believed, gains = self.ekf.signatures, true.coefficients
        if true.signatures is None or not np.array_equal(true.signatures, believed):
            gains = np.swapaxes(true.response().spectra @ np.linalg.pinv(believed), -1, -2)
        return np.asarray(gains @ project(true.basis, self.ekf.basis))


def tracking_cost(
    model: Model, terms: int, tracks_cfo: bool, modes: Modes | None = None
) -> tuple[float, int]:
    """Roughly the seconds of one prediction and update of a trial's filters, and their bytes."""
    shapes = len(modes.powers) if modes else model.profile.paths
    filters, states = model.rx, model.waveform.tx * shapes * terms
    if tracks_cfo and model.oscillator.sharing == "shared":
        filters, states = 1, filters * states
    size = COMPLEX_BYTES * filters * states * (12 * states + 4 * model.waveform.subcarriers)
    return 1e-4 + 1.2e-9 * filters * states**3, size
