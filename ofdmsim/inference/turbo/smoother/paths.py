"""The few paths, off any grid, that explain several views of a frequency response."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power

_MOST_PATHS = 32
_SIGNIFICANT = 3.0  # standard deviations
_MOST_NOISE = 4.0  # paths that leave more than this do not describe the channel
_STEPS, _SMALL_GAIN = 12, 0.05  # nepers


class PathFit:
    """The best gains at some delays, for views (subcarrier, view) in unit noise.

    A path's shape is exp(`rates` delay). The `ridge` keeps close paths from growing to cancel.
    """

    def __init__(
        self, views: ComplexArray, rates: ComplexArray, ridge: float, delays: RealArray
    ) -> None:
        self._views, self._rates, self._ridge, self.delays = views, rates, ridge, delays
        self._atoms = np.exp(np.outer(rates, delays))
        gram = hermitian(self._atoms) @ self._atoms + ridge * np.eye(len(delays))
        self._fit = np.linalg.solve(gram, hermitian(self._atoms))
        self.gains = self._fit @ views
        self._left = views - self._atoms @ self.gains
        self.misfit = float(power(self._left).sum() + ridge * power(self.gains).sum())

    def with_another(self, candidates: RealArray) -> "PathFit":
        atoms = np.exp(np.outer(self._rates, candidates))
        novelty = np.vecdot(atoms.T, self._beyond(atoms).T).real + self._ridge
        best = (power(hermitian(atoms) @ self._left).sum(axis=1) / novelty).argmax()
        return self._at(np.append(self.delays, candidates[best]))

    def refined(self) -> "PathFit":
        """Levenberg and Marquardt's steps in the delays, with the gains projected out."""
        paths, damping = self, 1e-3
        for _ in range(_STEPS):
            turned = self._rates[:, None] * paths._atoms
            slope = np.vecdot(paths.gains, hermitian(turned) @ paths._left).real
            products = paths.gains.conj() @ paths.gains.T
            curvature = (hermitian(turned) @ paths._beyond(turned) * products).real
            damped = curvature + np.diag(damping * np.diag(curvature) + 1e-9)
            step = np.linalg.solve(damped, slope)
            if step @ slope < _SMALL_GAIN:
                break
            moved = self._at(paths.delays + step)
            better = moved.misfit < paths.misfit
            paths, damping = (moved, damping / 3) if better else (paths, damping * 10)
        return paths

    def _beyond(self, columns: ComplexArray) -> ComplexArray:
        return np.asarray(columns - self._atoms @ (self._fit @ columns))

    def _at(self, delays: RealArray) -> "PathFit":
        return PathFit(self._views, self._rates, self._ridge, delays)


def find_paths(
    views: ComplexArray, rates: ComplexArray, ridge: float, candidates: RealArray
) -> PathFit | None:
    """Add paths near the candidate delays while each explains more than noise would.

    There is no answer if none stands out, or if there seem to be too many to tell apart.
    """
    (size, count), paths = views.shape, PathFit(views, rates, ridge, candidates[:0])
    while len(paths.delays) < min(_MOST_PATHS, len(candidates), size // 2):
        more = paths.with_another(candidates).refined()
        noise = max(1.0, more.misfit / count / (size - len(more.delays)))
        chance = count + _SIGNIFICANT * np.sqrt(count) + np.log(len(candidates))
        if paths.misfit - more.misfit < chance * noise:
            return paths if len(paths.delays) and noise < _MOST_NOISE else None
        paths = more
    return None
