"""What a fit of the channel leaves on the pilots, one symbol at a time.

The fit is the same linear map at every antenna, so the residuals keep the noise's covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.channel.model import Model
from ofdmsim.inference.modes import leading_modes
from ofdmsim.records import Observation


@dataclass(frozen=True)
class PilotFit:
    """The LMMSE fit of one trial's known resource elements, empty ones included."""

    symbols: IntArray  # those that have any
    known: BoolArray  # (symbol, subcarrier)
    factor: ComplexArray  # (symbol, subcarrier, unknown): the fit is F F^H y
    energy: float  # that the pilots deliver to an antenna, on average

    @classmethod
    def of(cls, observation: Observation) -> "PilotFit":
        model, sent = observation.model, observation.symbols[0]
        known = (observation.owner[0] >= 0) & ~observation.data[0].any(axis=1)
        symbols = np.flatnonzero((known & sent.any(axis=1)).any(axis=1))
        known, modes = known[symbols], leading_modes(model)
        pilots = sent[symbols] * known[:, None] * np.sqrt(model.tx_powers)[:, None]
        shapes = np.sqrt(modes.powers)[:, None] * modes.signatures
        columns = (pilots[:, :, None] * shapes).reshape(len(symbols), -1, known.shape[1])
        columns = columns.swapaxes(1, 2)
        gram = hermitian(columns) @ columns + model.noise_variance * np.eye(columns.shape[2])
        factor = columns @ hermitian(np.linalg.inv(np.linalg.cholesky(gram)))
        return cls(symbols, known, factor, float(power(pilots).sum()))

    @property
    def freedom(self) -> RealArray:
        """The share of each resource element's noise that its residual keeps."""
        return np.asarray(self.known * (1 - power(self.factor).sum(axis=-1)))

    def fitted(self, spectra: ComplexArray) -> ComplexArray:
        """Of these symbols: (symbol, rx, subcarrier)."""
        return np.asarray(spectra @ self.factor.conj() @ self.factor.swapaxes(1, 2))

    def residuals(self, spectra: ComplexArray) -> ComplexArray:
        return np.asarray(spectra * self.known[:, None] - self.fitted(spectra))


def pilot_fits(observation: Observation) -> Iterator[PilotFit]:
    """One for each trial. A standard's pilots are the same in all."""
    symbols, fit = observation.symbols, None
    for trial in range(len(symbols)):
        if fit is None or not np.array_equal(symbols[trial], symbols[trial - 1]):
            fit = PilotFit.of(observation[trial : trial + 1])
        yield fit


def leaves_residuals(model: Model) -> bool:
    """Whether some symbol has more known resource elements than the fit has unknowns."""
    waveform = model.waveform
    unknowns = waveform.user_tx * min(len(leading_modes(model).powers), waveform.user_subcarriers)
    return bool(waveform.pilot_counts.max() > unknowns)
