"""The likelihood of the pilots under each Doppler spectrum and offset, over the whole window."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.inference.offset_search import OffsetSearch
from ofdmsim.inference.turbo.search.hypotheses import PilotLikelihood
from ofdmsim.inference.turbo.search.pilots import PilotSymbols
from ofdmsim.inference.turbo.smoother.basis import delay_modes
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior

_LEAST_MODE_POWER = 0.02  # of the noise: weaker modes are left out


class FineSearch:
    """`factors` (spectrum, vector, symbol, term) are the hypotheses, and `noise` a first guess."""

    def __init__(
        self, pilots: PilotSymbols, prior: ChannelPrior, factors: ComplexArray, noise: float
    ) -> None:
        self._pilots, self._factors, self._guess = pilots, factors[:, :, pilots.times], noise
        self._adjoints, self._grams = [], []
        least = _LEAST_MODE_POWER * min(prior.delay_powers.sum(), noise)
        for tile in pilots.tiles:
            modes = delay_modes(tile.shape, prior, least)
            sent = pilots.symbols[..., tile.places].astype(np.complex64)
            regressors = tile.shape.regressors(sent, modes.shapes, factors.shape[-1])
            by_term = regressors.reshape(*sent.shape[:2], factors.shape[-1], -1).swapaxes(1, 2)
            regressors = by_term.reshape(regressors.shape)
            self._adjoints.append(regressors.conj() * pilots.clear[:, None, tile.bins])
            self._grams.append(self._adjoints[-1] @ regressors.swapaxes(1, 2))

    def noise(self, offsets: RealArray) -> float:
        """The residual power at the best offset, with each symbol fitted alone."""
        pilots, guess = self._pilots, self._guess
        vectors, residual = self._project(offsets)
        count = 1.0
        for tile, gram, own in zip(pilots.tiles, self._grams, vectors, strict=True):
            fit = PilotLikelihood(gram / guess, self._factors)
            residual -= guess * fit.independent_fit(own / guess)[1]
            count += pilots.clear[:, tile.bins].sum() - fit.freedom
        residual = residual.reshape(-1, len(offsets))
        shared = pilots.config.shared_oscillator
        least = residual.mean(axis=0).min() if shared else residual.min(axis=1).mean()
        return max(guess / 10, float((least + guess) / count))

    def scores(self, offsets: RealArray, noise: float) -> RealArray:
        """The log-likelihood (oscillator, spectrum, offset).

        An offset moves energy between the clear subcarriers and the others. Without a penalty for
        it there, the offset that sheds the most noise would win at a low SNR.
        """
        penalty = max(0.0, 1 / noise - self._pilots.data_precision)
        likelihoods = [PilotLikelihood(gram / noise, self._factors) for gram in self._grams]

        def likelihood(some: RealArray) -> RealArray:
            vectors, energy = self._project(some)
            llrs = [one.llr(own / noise) for one, own in zip(likelihoods, vectors, strict=True)]
            total = np.sum(llrs, axis=0) - penalty * energy
            return np.asarray(total.reshape(len(total), -1, len(some)).swapaxes(0, 1)[None])

        scores = OffsetSearch(offsets, self._pilots.config.shared_oscillator).scores(likelihood)[0]
        return np.asarray(scores)

    def _project(self, offsets: RealArray) -> tuple[list[ComplexArray], RealArray]:
        """Each tile's matched filter (symbol, coefficient, rx * offset), and the energy."""
        spectra = self._pilots.derotated(offsets)
        spectra = spectra.reshape(len(spectra), -1, spectra.shape[-1])
        parts = [spectra[..., tile.bins] for tile in self._pilots.tiles]
        energy = np.sum([power(part).sum(axis=(0, 2), dtype=float) for part in parts], axis=0)
        return [a @ p.swapaxes(1, 2) for a, p in zip(self._adjoints, parts, strict=True)], energy
