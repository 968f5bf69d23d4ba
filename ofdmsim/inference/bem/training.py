"""The training symbols as a measurement of the coefficients, for any offset.

When a receive antenna sees one offset, that offset is a unitary rotation of its samples. So the
regressors and every covariance are the same for all offsets and all antennas. An antenna's state
is its coefficients in the order (tx, path, term), without the oscillator's phase. Offsets have
the axes (trial, oscillator), with one oscillator in all or one for each receive antenna.
"""

from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, contract
from ofdmsim.channel.model import Model
from ofdmsim.filtering.autoregression import Autoregression
from ofdmsim.filtering.smoothing import Smoother
from ofdmsim.inference.expansion import Expansion
from ofdmsim.inference.measurement import regressors
from ofdmsim.inference.offset_search import pool
from ofdmsim.inference.pilots import band_power
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp


def training_length(model: Model) -> int:
    """A frame without training gets this far only when a genie tells all its symbols."""
    return model.waveform.training_symbols or model.waveform.symbols


def unit_phases(model: Model, symbols: int) -> RealArray:
    """The phase that a unit offset gives each sample: (symbol, sample)."""
    samples = model.waveform.subcarriers
    starts = model.oscillator.phase_step(model.waveform) * np.arange(symbols)
    return np.asarray(starts[:, None] + 2 * np.pi * np.arange(samples) / samples)


class Training:
    def __init__(self, observation: Observation, expansion: Expansion) -> None:
        self.model = model = observation.model
        self.expansion = expansion
        length = training_length(model)
        self.received = observation.received[:, :length]  # (trial, symbol, rx, sample)
        self.phases = unit_phases(model, length)
        self.noise_variance = model.noise_variance + expansion.residual * band_power(model)
        self.oscillators = 1 if model.oscillator.sharing == "shared" else model.rx
        columns = regressors(observation.symbols[:, :length], model.signatures, expansion.basis)
        self._columns = columns.reshape(len(columns), length, -1, columns.shape[-1])
        self._adjoint = self._columns.conj()
        self._adjoint *= 1 / self.noise_variance
        self.information: ComplexArray = self._adjoint @ np.swapaxes(self._columns, -1, -2)

    @cached_property
    def smoother(self) -> Smoother:
        """The posterior when each path's coefficients follow the expansion's AR(1) model."""
        powers, path = np.diag(self.model.path_powers.ravel()), self.expansion.dynamics
        dynamics = Autoregression(
            np.kron(np.eye(len(powers)), path.transition),
            np.kron(powers, path.noise),
            np.kron(powers, path.stationary),
        )
        return Smoother(dynamics, self.information)

    def start_turns(self, cfo: RealArray) -> ComplexArray:
        """exp(j phase) at each symbol's start: (trial, symbol, oscillator)."""
        return np.asarray(np.exp(1j * self.phases[:, :1] * cfo[:, None]))

    def rotation(self, cfo: RealArray) -> ComplexArray:
        """exp(j phase) at each sample: (trial, symbol, oscillator, sample)."""
        return self.start_turns(cfo)[..., None] * cfo_ramp(cfo, self.phases.shape[1])[:, None]

    def derotated(self, cfo: RealArray) -> ComplexArray:
        return self.received * self.rotation(-cfo)

    def project(self, samples: ComplexArray) -> ComplexArray:
        """G^H y / noise: (trial, symbol, column, sample) gives (trial, symbol, state, column)."""
        return self._adjoint @ np.swapaxes(samples, -1, -2)

    def project_candidates(self, candidates: RealArray) -> ComplexArray:
        """`project(derotated(cfo))` for offsets common to all trials; columns (rx, candidate)."""
        matched = self._adjoint[:, :, :, None] * self.received[:, :, None]
        vectors = contract(matched, cfo_ramp(-candidates, self.phases.shape[1]).T)
        if self.phases[-1, 0]:
            vectors *= self.start_turns(-candidates[None])[:, :, None, None]
        return vectors.reshape(*vectors.shape[:3], -1)

    def signal(self, states: ComplexArray) -> ComplexArray:
        """G c: (trial, symbol, state, rx) gives (trial, symbol, rx, sample), without the offset."""
        return np.swapaxes(states, -1, -2) @ self._columns

    def pool(self, values: RealArray) -> RealArray:
        return pool(values, shared=self.oscillators == 1)
