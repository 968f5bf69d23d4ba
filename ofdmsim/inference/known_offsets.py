"""The likeliest offsets, given the known resource elements of any grid.

A candidate offset is undone, and the known subcarriers are fitted by modes that are constant over a
symbol and fade from one to the next. ICI, and links with other offsets, count as noise. The phase
advance between symbols is precise but ambiguous; the ICI within a symbol tells its aliases apart.

Within a symbol, every candidate's ramp is a mixture a(nu) of a few fixed shapes, so that

    log-likelihood(nu) = Re sum_lag exp(j step lag nu) a(nu)^H forms[lag] a(nu)

and the samples are read once, however many candidates there are.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray, hermitian
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.inference.modes import Modes, leading_modes
from ofdmsim.inference.offset_search import OffsetSearch, by_differences, candidate_grid, pool
from ofdmsim.inference.pilots import band_power, ici_power
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers

MOST_SYMBOLS = 64
_BLOCK_UNKNOWNS, _BLOCK_SYMBOLS = 96, (3, 8)  # a block of symbols is fitted as one
_STEP = 0.05  # over the symbols that a block spans: fine enough to compare aliases fairly
_SHAPE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Offsets:
    cfo: RealArray  # (trial, rx or 1 if shared, offset)
    variance: RealArray


def pilots_by_symbol(observation: Observation) -> IntArray:
    """How many of a user's subcarriers carry something known, and no data: (symbol,)."""
    pilots = observation.symbols[0].any(axis=1) & ~observation.data[0].any(axis=1)
    return np.asarray(pilots.sum(axis=-1) // observation.model.waveform.users)


def offsets_from_known(observation: Observation, symbols: IntArray, limit: float) -> Offsets:
    """Search within plus or minus `limit`, on these symbols (ascending)."""
    model, modes = observation.model, leading_modes(observation.model)
    groups = model.oscillator.membership(model.waveform).T.astype(bool)
    longest = np.clip(_BLOCK_UNKNOWNS // (groups[0].sum() * len(modes.powers)), *_BLOCK_SYMBOLS)
    blocks = np.array_split(symbols, -(-len(symbols) // longest))
    lags = np.unique(np.concatenate([abs(block[:, None] - block).ravel() for block in blocks]))
    shapes = _ramp_shapes(limit, model.waveform.subcarriers)
    forms = np.zeros(
        (len(observation.owner), model.rx, len(groups), len(lags), len(shapes), len(shapes)),
        complex,
    )
    for offset, antennas in enumerate(groups):
        for block in blocks:
            _add_block(forms[:, :, offset], lags, observation, block, antennas, modes, shapes)
    step = model.oscillator.phase_step(model.waveform)

    def likelihood(cfo: RealArray) -> RealArray:
        """(..., candidate) gives (trial, rx, offset, candidate)."""
        mixture = shapes.conj() @ np.swapaxes(cfo_ramp(-cfo, shapes.shape[1]), -1, -2)
        mixture = mixture[..., None, :, :]
        by_lag = (mixture.conj() * (forms @ mixture)).sum(axis=-2)
        turns = np.exp(1j * step * lags[:, None] * cfo[..., None, :])
        return np.asarray((by_lag * turns).real.sum(axis=-2))

    spacing = min(_STEP / (lags[-1] + 1 if step else 1), limit / 8)
    search = OffsetSearch(candidate_grid(limit, spacing), model.oscillator.sharing == "shared")
    scores = search.scores(likelihood)
    near = by_differences(lambda cfo: likelihood(cfo[..., None])[..., 0], spacing / 8)
    peak = search.refine(near, search.candidates[scores.argmax(axis=-1)], steps=2)[-1]
    information = np.maximum(pool(near(peak).information, search.shared), spacing**-2)

    # A broad lobe may be cut off by the limit, so its moments are used in place of its peak.
    apart = search.candidates - peak[..., None]
    in_lobe = abs(apart) * step * lags[:2].max() <= np.pi
    weights = in_lobe * np.exp(scores - scores.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    bias = (weights * apart).sum(axis=-1)
    variance = (weights * apart**2).sum(axis=-1) - bias**2
    broad = variance > (spacing / 2) ** 2
    return Offsets(peak + broad * bias, np.where(broad, variance, 1 / information))


def _add_block(
    forms: ComplexArray,
    lags: IntArray,
    observation: Observation,
    block: IntArray,
    antennas: BoolArray,
    modes: Modes,
    shapes: ComplexArray,
) -> None:
    """Add to `forms` (trial, rx, lag, shape, shape) some symbols' likelihood of one offset."""
    model, count = observation.model, len(block)
    others = band_power(model) * (1 - antennas.mean())
    noise = model.noise_variance + ici_power(model) + modes.residual * band_power(model) + others
    in_time = symbol_covariance(model.fading, np.ptp(block) + 1)
    in_time = in_time[np.ix_(block - block[0], block - block[0])]
    powers = np.outer(model.tx_powers[antennas], modes.powers).ravel()
    prior = np.kron(in_time, np.diag(powers))
    by_symbol = prior.reshape(len(prior), count, -1).swapaxes(0, 1)
    data_power = model.tx_powers.sum() / model.waveform.users
    later, earlier = np.tril_indices(count)
    # A pair of different symbols stands for its mirror image too.
    of_lag = (block[later] - block[earlier] == lags[:, None]) * np.where(later == earlier, 1.0, 2.0)

    for trial, form in enumerate(forms):
        free = ~observation.data[trial, block][:, antennas].any(axis=1)  # (symbol, subcarrier)
        if observation.crosstalk is not None:  # another sender's subcarriers would show its offset
            free &= observation.crosstalk[trial, block] == 0
        places = np.flatnonzero(free.any(axis=0))
        sent = (observation.symbols[trial, block][:, antennas] * free[:, None])[..., places]
        columns = (sent[:, :, None] * modes.signatures[:, places]).reshape(count, -1, len(places))
        spectra = to_subcarriers(observation.received[trial, block][:, :, None] * shapes)
        received = spectra[..., places] * free[:, None, None, places]  # (symbol, rx, shape, place)
        matched = received @ hermitian(columns)[:, None] / noise  # (symbol, rx, shape, unknown)
        grams = columns.conj() @ np.swapaxes(columns, 1, 2) / noise
        system = np.eye(len(prior)) + np.hstack(list(by_symbol @ grams))
        covariance = np.linalg.solve(system, prior).reshape(count, len(powers), count, -1)
        between = covariance[later, :, earlier][:, None]
        pairs = matched[later].conj() @ between @ np.swapaxes(matched[earlier], -1, -2)
        form += np.tensordot(of_lag, pairs, 1).swapaxes(0, 1)
        if antennas.all():  # otherwise the others' leakage would bias it towards their offsets
            energy = (received.conj() @ np.swapaxes(received, -1, -2)).sum(axis=0)
            form[:, 0] -= energy / noise
            # Energy that leaves the free subcarriers lands on the data, whose variance is higher.
            form[:, 0] += energy / (noise + data_power)


@lru_cache(maxsize=8)
def _ramp_shapes(limit: float, samples: int) -> ComplexArray:
    """Orthonormal rows (shape, sample) that span the ramp of every offset within the limit."""
    ramps = cfo_ramp(np.linspace(-limit, limit, 32 + int(8 * limit)), samples)
    _, singular, shapes = np.linalg.svd(ramps, full_matrices=False)
    return np.asarray(shapes[singular > _SHAPE_TOLERANCE * singular[0]])
