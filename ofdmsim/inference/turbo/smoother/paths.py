"""Off-grid path delays from several noisy frequency responses, by Newtonised matching pursuit."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power

_MOST_PATHS = 32
_SIGNIFICANT = 3.0  # standard deviations
_MOST_NOISE = 4.0  # paths that leave more than this do not describe the channel
_STEPS, _SMALL_GAIN = 12, 0.05  # the most steps, and the gain in nats below which they stop


class PathFit:
    """The best gains at some delays, for responses (subcarrier, copy) in unit noise.

    A path's shape is exp(`rates` delay). The `ridge` keeps close paths from growing to cancel.
    """

    def __init__(
        self, responses: ComplexArray, rates: ComplexArray, ridge: float, delays: RealArray
    ) -> None:
        self._responses, self._rates, self._ridge, self.delays = responses, rates, ridge, delays
        self._atoms = np.exp(np.outer(rates, delays))
        gram = hermitian(self._atoms) @ self._atoms + ridge * np.eye(len(delays))
        self._fit = np.linalg.solve(gram, hermitian(self._atoms))
        self.gains = self._fit @ responses
        self._residual = responses - self._atoms @ self.gains
        self.misfit = float(power(self._residual).sum() + ridge * power(self.gains).sum())

    def with_another(self, candidates: RealArray) -> "PathFit":
        """Add the candidate delay that explains most of the residual."""
        atoms = np.exp(np.outer(self._rates, candidates))
        energy = np.vecdot(atoms.T, self._project_out(atoms).T).real + self._ridge
        best = (power(hermitian(atoms) @ self._residual).sum(axis=1) / energy).argmax()
        return self._at(np.append(self.delays, candidates[best]))

    def refined(self) -> "PathFit":
        """Levenberg-Marquardt steps in the delays, with the gains projected out."""
        paths, damping = self, 1e-3
        for _ in range(_STEPS):
            derivatives = self._rates[:, None] * paths._atoms
            gradient = np.vecdot(paths.gains, hermitian(derivatives) @ paths._residual).real
            products = paths.gains.conj() @ paths.gains.T
            information = (hermitian(derivatives) @ paths._project_out(derivatives) * products).real
            damped = information + np.diag(damping * np.diag(information) + 1e-9)
            step = np.linalg.solve(damped, gradient)
            if step @ gradient < _SMALL_GAIN:
                break
            moved = self._at(paths.delays + step)
            better = moved.misfit < paths.misfit
            paths, damping = (moved, damping / 3) if better else (paths, damping * 10)
        return paths

    def _project_out(self, columns: ComplexArray) -> ComplexArray:
        return np.asarray(columns - self._atoms @ (self._fit @ columns))

    def _at(self, delays: RealArray) -> "PathFit":
        return PathFit(self._responses, self._rates, self._ridge, delays)


def find_paths(
    responses: ComplexArray, rates: ComplexArray, ridge: float, candidates: RealArray
) -> PathFit | None:
    """Add paths near the candidate delays while each explains more than noise would.

    There is no answer if none stands out, or if there seem to be too many to tell apart.
    """
    (size, count), paths = responses.shape, PathFit(responses, rates, ridge, candidates[:0])
    while len(paths.delays) < min(_MOST_PATHS, len(candidates), size // 2):
        more = paths.with_another(candidates).refined()
        noise = max(1.0, more.misfit / count / (size - len(more.delays)))
        threshold = count + _SIGNIFICANT * np.sqrt(count) + np.log(len(candidates))
        if paths.misfit - more.misfit < threshold * noise:
            return paths if len(paths.delays) and noise < _MOST_NOISE else None
        paths = more
    return None
