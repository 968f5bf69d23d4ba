"""The likelihood of a tile's coefficients, as a parabola about the estimate in hand."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.filtering.hermitian import gram, mirror
from ofdmsim.inference.turbo.spectra import Factor, Statistics
from ofdmsim.inference.turbo.tiles import Tile


@dataclass(frozen=True)
class Scores:
    """The slope and curvature of the log-likelihood, in a source's own derotated frame.

    With A the map from the spectra to the rows, the slope is A^H `pull` - `drag`, and the
    curvature A^H `weights` A.
    """

    symbols: ComplexArray  # (symbol, stream, subcarrier): their means
    pull: ComplexArray  # (symbol, rx, row)
    weights: RealArray  # (symbol, row)
    drag: ComplexArray | None  # (symbol, stream, rx, subcarrier), on the first term


class Measurement:
    """Of the symbols that hold any information. A coefficient is a (term, stream, mode)."""

    def __init__(
        self, tile: Tile, modes: Factor, terms: int, about: ComplexArray, scores: Scores
    ) -> None:
        """`about` is (symbol, term, stream, rx, subcarrier), and sets the precision."""
        weights = scores.weights[:, tile.rows]
        heard = np.flatnonzero(weights.any(axis=1)) if weights.any() else np.arange(1)
        self.symbols = heard
        self._tile, own, shapes = tile, tile.subcarriers, modes.shapes.astype(about.dtype)
        self._sent = scores.symbols[..., own][heard].astype(about.dtype)
        self._weights = weights[heard, None].astype(about.real.dtype)
        self._pull = scores.pull[..., tile.rows][heard].astype(about.dtype)
        self._drag = None if scores.drag is None else scores.drag[:, None, ..., own][heard]
        self._columns = tile.shape.columns(self._sent, shapes, terms)
        self._shape = (len(heard), terms, self._sent.shape[1], len(shapes), about.shape[3])
        slopes = (self._columns @ hermitian(self._pull)).conj()
        self.grams = mirror(gram(self._columns * np.sqrt(self._weights)))
        if self._drag is not None:
            slopes -= self._project(self._drag, shapes)
        norms = (shapes.shape[1] * modes.powers[:, None]).astype(about.real.dtype)
        self._before = self._project(about[:, :terms, ..., own][heard], shapes / norms)
        self.vectors = slopes + self.grams @ self._before  # (symbol, coefficient, rx)

    def unexplained_delays(
        self, fitted: ComplexArray, statistics: Statistics, courses: Factor
    ) -> RealArray:
        """For each delay: the energy that `fitted` leaves there, and its moments by chance."""
        places = self._tile.shape.places
        moved = (fitted[self.symbols] - self._before).swapaxes(1, 2) @ self._columns
        left = self._pull - self._weights * moved
        slopes = left[:, None, :, places] * self._sent.conj()[:, :, None]
        if self._drag is not None:
            slopes -= self._drag[:, 0]
        means = courses.shapes[:, self.symbols, 0]
        along = means.conj().astype(slopes.dtype) @ slopes.reshape(len(slopes), -1)
        atoms = self._tile.shape.atoms(statistics.delays).astype(slopes.dtype)
        found = power(along.reshape(-1, len(places)) @ hermitian(atoms)).sum(axis=0, dtype=float)
        information = (power(self._sent) * self._weights[..., places]).sum(axis=(1, 2))
        chance = (means.conj() * information) @ means.T
        rx, streams = self._shape[-1], self._shape[2]
        mean, variance = rx * np.trace(chance).real, rx * power(chance).sum() / streams
        return np.array(np.broadcast_arrays(found, mean, variance))

    def unexplained_courses(self, fitted: ComplexArray, statistics: Statistics) -> RealArray:
        """Likewise for each course."""
        count, terms, *_, rx = self._shape
        atoms = statistics.courses.atoms[:, self.symbols, :terms].reshape(-1, count * terms)
        slopes = (self.vectors - self.grams @ fitted[self.symbols]).reshape(count * terms, -1)
        found = power(atoms.conj().astype(slopes.dtype) @ slopes).sum(axis=1)
        chance = power(atoms) @ np.einsum("kii->ki", self.grams).real.reshape(count * terms, -1)
        return np.array([found, rx * chance.sum(axis=1), rx * (chance**2).sum(axis=1)])

    def _project(self, spectra: ComplexArray, onto: ComplexArray) -> ComplexArray:
        whole = np.zeros(self._shape, onto.dtype)
        projected = spectra.reshape(-1, onto.shape[1]) @ hermitian(onto)
        whole[:, : spectra.shape[1]] = projected.reshape(*spectra.shape[:-1], -1).swapaxes(-1, -2)
        return whole.reshape(len(whole), -1, whole.shape[-1])
