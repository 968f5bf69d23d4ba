"""What `hcrb` and `crb` share: a frame whose symbols are all known, as y = V g + noise.

The unknowns g are white. V holds the symbols, the delays and a low-rank factor of the fading's
covariance, on a basis that is exact to rounding error. Only small products V^H D V are formed.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, chunks
from ofdmsim.bounds.interface import Bound
from ofdmsim.channel.fading import GaussMarkov, Jakes, fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.filtering.bases import polynomials
from ofdmsim.filtering.low_rank import LowRankPrior
from ofdmsim.inference.bem.acquisition import MAX_UNKNOWNS, batch_unknowns
from ofdmsim.inference.bem.training import unit_phases
from ofdmsim.inference.expansion import joint_factor
from ofdmsim.inference.measurement import regressors
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.metrics.errors import Errors, by_user
from ofdmsim.records import Observation, Truth

# Added to an offset's information, which pilots that are one impulse in time leave at zero.
LEAST_INFORMATION = 1e-6


class KnownFrameBound(Bound):
    """It holds for any receiver, because knowing the data can only help."""

    @abstractmethod
    def at_antenna(
        self, model: Model, symbols: ComplexArray, cfo: RealArray
    ) -> dict[str, RealArray]:
        """Bounds on one receive antenna's links, (trial, symbol or 1, tx), by metric.

        `symbols` is (trial, symbol, tx, subcarrier) and `cfo` is (trial, tx).
        """

    def check(self, model: Model) -> None:
        if type(model.fading) not in (Jakes, GaussMarkov):
            raise SettingError(
                "this bound is defined only for Gaussian gains of zero mean; set channel.fading "
                "to 'jakes' or 'gauss_markov', with no direct ray, CDL profile, Doppler spectra "
                "or file, or remove the bound"
            )
        if model.oscillator.drift_variance or model.oscillator.drift_memory != 1:
            raise SettingError(
                "this bound is defined only for a constant offset; remove cfo.drift or the bound"
            )
        if (unknowns := _unknowns(model)) > MAX_UNKNOWNS:
            raise SettingError(
                f"this bound would solve for about {unknowns} unknowns at once, and its limit is "
                f"{MAX_UNKNOWNS}; lower frame.symbols"
            )

    def seconds_per_symbol(self, model: Model) -> float:
        products = _states(model) ** 2 * model.waveform.subcarriers
        solving = _unknowns(model) ** 3 / model.waveform.symbols
        return _distinct_antennas(model) * (5e-5 + 8e-10 * (products + solving))

    def bytes_per_trial(self, model: Model) -> int:
        grams = 3 * model.waveform.symbols * _states(model) ** 2
        return COMPLEX_BYTES * (grams + 12 * _unknowns(model) ** 2)

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        model, waveform = observation.model, observation.model.waveform
        antennas, trials = _distinct_antennas(model), len(observation.symbols)
        if observation.data.any():
            if truth.labels is None:
                return {}
            observation = observation.told(truth.labels)
        if truth.cfo is None and offsets_per_antenna(model) > 1:
            return {}
        # A rotation of all an antenna's samples changes nothing; only differences matter.
        cfo = np.zeros((trials, 1, 1, waveform.tx)) if truth.cfo is None else truth.cfo
        cfo = cfo[:, 0] - cfo[:, 0, :, :1]

        bounds: dict[str, RealArray] = {}
        shape = (trials, waveform.symbols, antennas, waveform.tx)
        for part in chunks(trials, COMPLEX_BYTES * waveform.symbols * _states(model) ** 2):
            for antenna in range(antennas):
                found = self.at_antenna(model, observation.symbols[part], cfo[part, antenna])
                for name, values in found.items():
                    bounds.setdefault(name, np.empty(shape))[part, :, antenna] = values
        if model.oscillator.sharing == "shared":  # every antenna brings as much information
            bounds["mse_cfo"] /= model.rx
        return {name: by_user(values, waveform.users) for name, values in bounds.items()}


def exact_prior(model: Model) -> LowRankPrior:
    waveform, terms = model.waveform, fading_terms(model.fading, model.waveform)
    factor = joint_factor(
        model.fading, "poly", terms, waveform.symbols, waveform.symbol_samples, waveform.subcarriers
    )
    return LowRankPrior(factor, model.path_powers.ravel())


def weighted_grams(
    model: Model, symbols: ComplexArray, cfo: RealArray, weights: Sequence[RealArray]
) -> list[ComplexArray]:
    """V^H diag(weight) V / noise, (trial, unknown, unknown), for each weight (symbol, sample)."""
    prior, states = exact_prior(model), _states(model)
    trials, count, _, samples = symbols.shape
    basis, phases = polynomials(prior.factor.shape[1], samples), unit_phases(model, count)
    grams = np.empty((len(weights), trials, count, states, states), complex)
    for part in chunks(count, COMPLEX_BYTES * trials * states * samples):
        columns = regressors(symbols[:, part], model.signatures, basis)
        if cfo.any():
            columns *= np.exp(1j * cfo[:, None, :, None, None] * phases[part, None, None])
        columns = columns.reshape(trials, -1, states, samples)
        adjoint, transposed = columns.conj(), np.swapaxes(columns, -1, -2)
        for gram, weight in zip(grams, weights, strict=True):
            gram[:, part] = (adjoint * weight[part, None]) @ transposed
    return [prior.reduce(gram) / model.noise_variance for gram in grams]


def _states(model: Model) -> int:
    return model.path_powers.size * fading_terms(model.fading, model.waveform)


def _unknowns(model: Model) -> int:
    return batch_unknowns(model, fading_terms(model.fading, model.waveform), model.waveform.symbols)


def _distinct_antennas(model: Model) -> int:
    return model.rx if offsets_per_antenna(model) > 1 else 1
