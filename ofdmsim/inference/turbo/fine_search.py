"""The likelihood of the pilots under each Doppler spectrum and offset, over the whole window."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.inference.offset_search import OffsetSearch
from ofdmsim.inference.turbo.hypotheses import Comparison
from ofdmsim.inference.turbo.known import Known
from ofdmsim.inference.turbo.spectra import Statistics, delay_modes

_ROUGH = 0.02  # of the noise: weaker modes are left out
_TEMPER = 0.5  # so the model is rough, and its log-likelihoods count for this much


class FineSearch:
    """`factors` (spectrum, course, symbol, term) are the hypotheses, and `noise` a first guess."""

    def __init__(
        self, known: Known, statistics: Statistics, factors: ComplexArray, noise: float
    ) -> None:
        self._known, self._factors, self._guess = known, factors[:, :, known.times], noise
        self._adjoints, self._grams = [], []
        least = _ROUGH * min(statistics.delay_powers.sum(), noise)
        for tile in known.tiles:
            modes = delay_modes(tile.shape, statistics, least)
            sent = known.symbols[..., tile.subcarriers].astype(np.complex64)
            columns = tile.shape.columns(sent, modes.shapes, factors.shape[-1])
            self._adjoints.append(columns.conj() * known.rows[:, None, tile.rows])
            self._grams.append(self._adjoints[-1] @ columns.swapaxes(1, 2))

    def noise(self, offsets: RealArray) -> float:
        """What the best of the offsets leaves, when each symbol is fitted alone."""
        known, guess, (vectors, left) = self._known, self._guess, self._project(offsets)
        count = 1.0
        for tile, gram, own in zip(known.tiles, self._grams, vectors, strict=True):
            fit = Comparison(gram / guess, self._factors)
            left -= guess * fit.apart(own / guess)[1]
            count += known.rows[:, tile.rows].sum() - fit.freedom
        left = left.reshape(-1, len(offsets))
        least = left.mean(axis=0).min() if known.shared else left.min(axis=1).mean()
        return max(guess / 10, float((least + guess) / count))

    def scores(self, offsets: RealArray, noise: float) -> RealArray:
        """The log-likelihood (oscillator, spectrum, offset).

        An offset moves energy between the known rows and the others, whose power is 1. Were it
        free of charge there, the offset that sheds the most noise would win at a low SNR.
        """
        charge = max(0.0, 1 / noise - self._known.crowded)
        comparisons = [Comparison(gram / noise, self._factors) for gram in self._grams]

        def likelihood(some: RealArray) -> RealArray:
            vectors, energy = self._project(some)
            rises = [one.rise(own / noise) for one, own in zip(comparisons, vectors, strict=True)]
            total = np.sum(rises, axis=0) - charge * energy
            return np.asarray(total.reshape(len(total), -1, len(some)).swapaxes(0, 1)[None])

        scores = OffsetSearch(offsets, self._known.shared).scores(likelihood)[0]
        return np.asarray(_TEMPER * scores)

    def _project(self, offsets: RealArray) -> tuple[list[ComplexArray], RealArray]:
        """Each tile's matched filter (symbol, coefficient, rx * offset), and the rows' energy."""
        rows = self._known.derotated(offsets)
        rows = rows.reshape(len(rows), -1, rows.shape[-1])
        parts = [rows.take(tile.rows, axis=-1) for tile in self._known.tiles]
        energy = np.sum([power(part).sum(axis=(0, 2), dtype=float) for part in parts], axis=0)
        return [a @ p.swapaxes(1, 2) for a, p in zip(self._adjoints, parts, strict=True)], energy
