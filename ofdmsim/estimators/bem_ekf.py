"""Joint tracking of gains and offsets with an extended Kalman filter (docs/methods/ekf.md)."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.propagation import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector, Snapshot
from ofdmsim.errors import SettingError
from ofdmsim.estimators.bem_filter import BemFilter
from ofdmsim.estimators.expansion import BasisName, expand
from ofdmsim.estimators.interface import Estimator, require_known_symbols
from ofdmsim.filtering.bases import project
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.records import Estimate, Observation, Secret

START_SYMBOLS = 3
PAPER_CFO_VARIANCE = 0.01


class BemEkf(Estimator):
    """Basis expansion of each path, tracked with the CFO by a decision-directed EKF."""

    default_detector: ClassVar[str] = "qr"

    bem: BasisName = "gce"
    """The basis."""
    bem_size: int = Field(3, ge=1, le=12)
    """Coefficients per path; 1 gives the classical filter, blind to variation within a symbol."""
    iterations: int = Field(1, ge=1, le=100)
    """Rounds of detection and update on each symbol."""
    final_detection: bool = True
    """Detect once more after the last update."""
    cfo_memory: float = Field(0.99, gt=0, le=1)
    """The offset's AR(1) coefficient in the filter."""
    cfo_variance: float | None = Field(None, gt=0)
    """The offset's stationary variance in the filter: 0.01, or cfo.max^2 / 3."""
    linearisations: int = Field(4, ge=1, le=100)
    """Linearisations in each update of the first three symbols."""
    lock_guard: bool = True
    """Distrust a symbol whose residual is far above the noise."""
    known_cfo: bool = False
    """Genie: use the true offsets."""
    known_gains: bool = False
    """Genie: use the true gains, projected on the basis."""

    def secrets(self) -> frozenset[Secret]:
        wanted: dict[Secret, bool] = {"cfo": self.known_cfo, "gains": self.known_gains}
        return frozenset(secret for secret, given in wanted.items() if given)

    def check(self, model: Model) -> None:
        if not self.known_gains:
            require_known_symbols("bem_ekf", model)
        if self.bem_size > model.waveform.subcarriers:
            raise SettingError("more coefficients than a symbol has samples", "bem_size")

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        filters, size = self._dimensions(model)
        step = 1e-4 + 1.2e-9 * filters * size**3
        return self.iterations * (step + detection) + self.final_detection * detection

    def bytes_per_trial(self, model: Model) -> int:
        filters, size = self._dimensions(model)
        return COMPLEX_BYTES * filters * size * (12 * size + 4 * model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, revealed = observation.model, observation.revealed
        trials, symbols, rx, _ = observation.received.shape
        ekf, cfo_start = self._filter(model)
        links = (trials, symbols, rx, model.waveform.tx)
        given_cfo = np.zeros(links) if revealed.cfo is None else revealed.cfo
        gains = np.empty((2, *links, model.profile.paths, self.bem_size), complex)
        cfo = np.empty((2, *links))  # before and after each update, like the gains
        decided = np.empty(observation.symbols.shape, np.complex64)

        state = ekf.start(trials, cfo_start)
        for k in range(symbols):
            prior = ekf.predict(state, given_cfo[:, k - 1]) if k else state
            if revealed.gains is not None:
                change = project(revealed.gains.basis, ekf.basis)
                prior = ekf.pin_gains(prior, revealed.gains.coefficients[:, k] @ change)
            state, decided[:, k] = self._step(ekf, prior, observation, k, given_cfo[:, k], detector)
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
        ekf: BemFilter,
        prior: Gaussian,
        observation: Observation,
        k: int,
        given_cfo: RealArray,
        detector: Detector | None,
    ) -> tuple[Gaussian, ComplexArray]:
        """Detect and update in turn. Every update starts from `prior`, so samples count once."""
        if not observation.data[:, k].any():
            detector = None

        def detect(belief: Gaussian) -> ComplexArray:
            if detector is None:
                return observation.symbols[:, k]
            response = ekf.response(belief.mean, given_cfo)
            return detector.detect(
                Snapshot.of(observation, k, response, ekf.noise_variance)
            ).symbols

        state = prior
        for iteration in range(self.iterations if detector else 1):
            blind = k == 0 and iteration == 0 and not self.known_gains  # the prediction is zero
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

    def _filter(self, model: Model) -> tuple[BemFilter, float]:
        """The filter, and the variance at which its offsets start."""
        waveform, limit = model.waveform, model.oscillator.max
        whole = waveform.symbol_samples
        expansion = expand(
            model.fading, self.bem, self.bem_size, waveform.subcarriers, whole, whole
        )
        variance = self.cfo_variance or (PAPER_CFO_VARIANCE if limit is None else limit**2 / 3)
        noise = (1 - self.cfo_memory**2) * variance
        ekf = BemFilter(
            model,
            expansion,
            tracks_cfo=not self.known_cfo,
            cfo_memory=self.cfo_memory,
            cfo_noise=noise,
        )
        # The papers' narrow start locks slowly when a wrong offset also turns the prediction.
        narrow = noise and limit is None and model.oscillator.phase == "per_symbol"
        return ekf, noise if narrow else variance

    def _dimensions(self, model: Model) -> tuple[int, int]:
        """How many filters a trial has, and roughly how many states each."""
        size = model.waveform.tx * model.profile.paths * self.bem_size
        coupled = model.oscillator.sharing == "shared" and not self.known_cfo
        return (1, model.rx * size) if coupled else (model.rx, size)


ESTIMATOR = BemEkf
