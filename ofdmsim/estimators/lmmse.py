"""Wiener interpolation of the pilots in time and frequency (docs/methods/baselines.md)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.pilots import band_power, ici_power, read_pilots, require_known_symbols
from ofdmsim.records import Estimate, Observation

_UNKNOWN_CFO = 0.5  # the spread allowed for an offset that is neither bounded nor corrected
_NEGLIGIBLE = 1e-9
_WINDOW = 16


class Wiener(Estimator):
    """Linear MMSE estimate of each symbol's mean response from nearby pilots; ICI is noise."""

    default_detector: ClassVar[str] = "lmmse"
    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains",)
    feeds_back_decisions: ClassVar[bool] = False
    window: int = Field(_WINDOW, ge=1, le=256)
    """Symbols whose pilots are combined; the middle half of each window is kept."""

    def check(self, model: Model) -> None:
        require_known_symbols("lmmse", model)
        counts = model.waveform.pilot_counts
        if not all(counts[window].any() for window, _ in self._windows(len(counts))):
            raise SettingError(
                f"without pilots nearby it must reach the known ones from all {len(counts)} "
                "symbols; raise it, or add pilots",
                "window",
            )

    def idle_options(self, usage: Usage) -> Idle:
        if (symbols := usage.model.waveform.symbols) <= min(self.window, _WINDOW):
            yield ("window",), f"the default window already holds all {symbols} symbols"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        solves = model.waveform.users * 2 / self.window
        return 1e-4 + 1e-9 * solves * self._unknowns(model) ** 3 + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform, unknowns = model.waveform, self._unknowns(model)
        each = waveform.user_tx * len(leading_modes(model).powers)
        return COMPLEX_BYTES * waveform.users * (6 * unknowns**2 + 2 * waveform.symbols * each**2)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        modes = leading_modes(model)
        # Scaled so that every unknown has unit variance: (user, stream * mode).
        amplitudes = np.sqrt(np.outer(model.user_powers, np.tile(modes.powers, waveform.user_tx)))
        scale = amplitudes[..., None] * amplitudes[:, None]
        evidence = {
            k: pilots.information_on(modes.signatures)
            for k, pilots in enumerate(read_pilots(observation))
            if pilots.count
        }
        in_time, (trials, symbols, rx, _) = self._time_factor(model), observation.received.shape
        means = np.empty((symbols, trials, rx, *amplitudes.shape), complex)
        variances = np.empty((symbols, trials))
        for window, kept in self._windows(symbols):
            heard = [k for k in window if k in evidence]
            mean, variance = _smooth(
                in_time[np.subtract(heard, window.start)],
                np.array([evidence[k].matrix for k in heard]) * scale,
                np.array([evidence[k].vector for k in heard]) * amplitudes,
                in_time[np.subtract(kept, window.start)],
            )
            means[kept] = mean * amplitudes
            variances[kept] = (variance * amplitudes**2).sum(-1).mean((2, 3))
        shape = (*observation.received.shape[:3], waveform.tx, -1, 1)
        gains = np.moveaxis(means, 0, 1).reshape(shape)
        basis = np.ones((1, waveform.subcarriers))
        channel = Channel(gains, basis, np.zeros(gains.shape[:4]), modes.signatures)
        unmodelled = ici_power(model) + modes.residual * band_power(model)
        return Estimate(
            channel, gains=modes.to_paths @ gains, error_variance=variances.T + unmodelled
        )

    def _windows(self, symbols: int) -> Iterator[tuple[range, range]]:
        """The symbols of each window, and those of them that it is kept for."""
        span = min(self.window, symbols)
        step = span if span == symbols else max(1, span // 2)
        for first in range(0, symbols, step):
            start = min(max(0, first - (span - step) // 2), symbols - span)
            yield range(start, start + span), range(first, min(first + step, symbols))

    def _time_factor(self, model: Model) -> RealArray:
        """A square root (symbol, component) of the covariance of a window's gains."""
        index = np.arange(min(self.window, model.waveform.symbols))
        covariance = symbol_covariance(model.fading, len(index))
        if model.oscillator.sharing != "none":  # an offset left in turns the gains by chance
            step = model.oscillator.phase_step(model.waveform)
            turn = (model.oscillator.max or _UNKNOWN_CFO) * step
            covariance *= np.sinc(turn * abs(index[:, None] - index) / np.pi)
        powers, shapes = np.linalg.eigh(covariance)
        kept = powers > _NEGLIGIBLE * powers[-1]
        return np.asarray(shapes[:, kept] * np.sqrt(powers[kept]))

    def _unknowns(self, model: Model) -> int:
        components = self._time_factor(model).shape[1]
        return int(components * model.waveform.user_tx * len(leading_modes(model).powers))


def _smooth(
    in_time: RealArray, matrices: ComplexArray, vectors: ComplexArray, wanted: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Posterior means and variances, from the information (symbol, ...) of some symbols.

    `in_time` holds those symbols' rows of the time factor, and `wanted` the rows to estimate.
    """
    unseen = 0.0
    if len(in_time) < in_time.shape[1]:  # a few pilot symbols see only as many components
        seen = np.linalg.qr(in_time.T).Q
        unseen = np.vecdot(wanted, wanted) - np.vecdot(wanted @ seen, wanted @ seen)
        in_time, wanted = in_time @ seen, wanted @ seen
    if (matrices == matrices[:, :1]).all():  # a standard's pilots are the same in every trial
        matrices = matrices[:, :1]
    components, size = in_time.shape[1], vectors.shape[-1]
    pairs = in_time[:, :, None] * in_time[:, None]
    matrix = np.moveaxis(np.tensordot(pairs, matrices, (0, 0)), (0, 1), (-4, -2))
    vector = np.moveaxis(np.tensordot(in_time, vectors, (0, 0)), 0, -2)
    whole = components * size
    evidence = Information(
        matrix.reshape(*matrix.shape[:-4], whole, whole), vector.reshape(*vector.shape[:-2], whole)
    )
    posterior = condition(Gaussian(np.zeros(whole), np.eye(whole)), evidence)
    mean = np.tensordot(wanted, posterior.mean.reshape(vector.shape), (1, -2))
    blocks = posterior.covariance.reshape(matrix.shape).real
    variances = np.einsum("ka,kb,...aibi->k...i", wanted, wanted, blocks, optimize=True)
    return np.asarray(mean, complex), variances + np.reshape(unseen, (-1, 1, 1, 1, 1))


ESTIMATOR = Wiener
