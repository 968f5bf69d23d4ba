"""One source's channel over a window: a step of Fisher's scoring, and one of learning."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.inference.turbo.learning import learn_courses, learn_delays
from ofdmsim.inference.turbo.measurement import Measurement, Scores
from ofdmsim.inference.turbo.smoother import Posterior, Prior
from ofdmsim.inference.turbo.spectra import Statistics, delay_modes, time_courses
from ofdmsim.inference.turbo.tiles import Tile

_MISSED_SHARE = 0.03  # of the noise: the polynomials may leave out this much, about 0.1 dB
_SINGLE_PRECISION_SNR = 2e6  # of a whole tile; beyond it, rounding would swamp the prior
# Of the noise. A weaker weight matters only in the deepest fades, which a code bridges.
_CODED_LEAST = 1e-3


@dataclass(frozen=True)
class Fit:
    """In the source's own frame, where its offsets are undone."""

    spectra: ComplexArray  # (symbol, term, stream, rx, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a row, over all streams
    freedom: float  # the unknowns of one receive antenna that the measurements have settled
    statistics: Statistics

    @classmethod
    def blank(cls, statistics: Statistics, streams: int, rx: int, size: int) -> "Fit":
        """Before anything is measured."""
        symbols, powers = statistics.courses.atoms.shape[1], statistics.term_powers[:2]
        errors = np.tile(powers * statistics.delay_powers.sum() * streams, (symbols, 1))
        spectra = np.zeros((*errors.shape, streams, rx, size), np.complex64)
        return cls(spectra, errors, 0, statistics)


def refit(
    tiles: list[Tile], old: Fit, scores: Scores, noise: float, *, learns: bool, coded: bool
) -> Fit:
    """The fit that the scores, which were taken at the old one, lead to."""
    statistics, (symbols, _, streams, rx, size) = old.statistics, old.spectra.shape
    cells = symbols * max(len(t.shape.places) for t in tiles)
    link_power = statistics.delay_powers.sum()
    least = noise * max(1 / cells, coded * _CODED_LEAST)  # a weaker weight could not be measured
    dtype: Any = np.complex64 if cells / noise < _SINGLE_PRECISION_SNR else np.complex128
    beyond = np.cumsum(statistics.term_powers[::-1])[::-1] * link_power * streams
    terms = 1 + int(np.sum(beyond[1:] > _MISSED_SHARE * noise))
    modes = {shape: delay_modes(shape, statistics, least) for shape in {t.shape for t in tiles}}
    courses = time_courses(statistics, terms, least / max(m.powers[0] for m in modes.values()))

    about = old.spectra.astype(dtype, copy=False)
    spectra = np.zeros((symbols, terms, streams, rx, size), dtype)
    errors, freedom, of_delays, of_courses = np.zeros((symbols, terms)), 0.0, [], []
    for tile in tiles:
        prior = Prior(modes[tile.shape], courses, streams, least)
        measured = Measurement(tile, prior.modes, terms, about, scores)
        posterior = Posterior(prior, measured.grams, measured.vectors, measured.symbols)
        fitted = posterior.coefficients().astype(dtype)
        shapes = (modes[tile.shape].extended * tile.shares).astype(dtype)
        by_mode = fitted.reshape(-1, len(shapes), rx).swapaxes(1, 2).reshape(-1, len(shapes))
        spectra[..., tile.targets] += (by_mode @ shapes).reshape(*spectra.shape[:-1], -1)
        errors += posterior.errors() / len(tiles)
        errors[:, 0] += streams * max(0.0, link_power - prior.power) / len(tiles)
        freedom += posterior.freedom * tile.shares.mean()
        if learns:
            left = measured.unexplained_delays(fitted, statistics, courses)
            of_delays.append([*posterior.evidence(0), *left])
            left = measured.unexplained_courses(fitted, statistics)
            of_courses.append([*posterior.evidence(1), *left])
    if learns:
        statistics = replace(
            statistics,
            delay_powers=learn_delays(statistics, np.sum(of_delays, axis=0), least),
            course_powers=learn_courses(statistics.course_powers, np.sum(of_courses, axis=0)),
        )
    return Fit(spectra, errors, freedom, statistics)
