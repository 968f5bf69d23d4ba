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
from ofdmsim.estimators.irc import RejectsInterference
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.eigen_antennas import EigenAntennas
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.noise_covariance import measure_noise
from ofdmsim.inference.pilots import band_power, ici_power, read_pilots, require_known_symbols
from ofdmsim.records import Estimate, Observation

_UNKNOWN_CFO = 0.5  # the spread allowed for an offset that is neither bounded nor corrected
_NEGLIGIBLE = 1e-9
_WINDOW = 16


class Wiener(RejectsInterference):
    """Linear MMSE estimate of each symbol's mean response from nearby pilots; ICI is noise."""

    revision: ClassVar[int] = 2
    default_detector: ClassVar[str] = "lmmse"
    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains",)
    feeds_back_decisions: ClassVar[bool] = False
    window: int = Field(_WINDOW, ge=1, le=256)
    """Symbols whose pilots are combined; the middle half of each window is kept."""

    def check(self, model: Model) -> None:
        require_known_symbols("lmmse", model)
        super().check(model)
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
        solves = model.waveform.users * self._filters(model) * 2 / self.window
        return 1e-4 + 1e-9 * solves * self._unknowns(model) ** 3 + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform, unknowns = model.waveform, self._unknowns(model)
        each = waveform.user_tx * len(leading_modes(model).powers)
        filters = waveform.users * self._filters(model)
        return COMPLEX_BYTES * filters * (6 * unknowns**2 + 2 * waveform.symbols * each**2)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        modes, antennas = leading_modes(model), None
        measured = measure_noise(observation) if self.measures_noise() else None
        read = {k: pilots for k, pilots in enumerate(read_pilots(observation)) if pilots.count}
        powers = np.outer(model.user_powers, np.tile(modes.powers, waveform.user_tx))
        if measured or model.rx_covariance is not None or model.tx_covariance is not None:
            antennas = EigenAntennas.of(observation, measured)
            read = {k: antennas.combine(pilots, waveform.subcarriers) for k, pilots in read.items()}
            powers = powers * np.repeat(antennas.tx_powers, len(modes.powers))
            powers = antennas.rx_powers[..., None, None] * powers
        evidence = {k: pilots.information_on(modes.signatures) for k, pilots in read.items()}
        means, errors = self._interpolate(observation, evidence, powers)
        unmodelled = ici_power(model) + modes.residual * band_power(model)
        error_variance = errors.mean(axis=2) + unmodelled
        if antennas:
            means = antennas.separate(means.reshape(*means.shape[:4], waveform.user_tx, -1))
            # A measured covariance holds the ICI already.
            errors = errors + (0 if measured else unmodelled * antennas.rx_powers)
            error_variance = antennas.error_variance(errors, waveform.band)
        links = (*observation.received.shape[:3], waveform.tx)
        gains = np.moveaxis(means, 0, 1).reshape(*links, -1, 1)
        basis = np.ones((1, waveform.subcarriers))
        return Estimate(
            Channel(gains, basis, np.zeros(gains.shape[:4]), modes.signatures),
            gains=modes.to_paths @ gains,
            error_variance=error_variance.T,
            noise_covariance=measured.covariance[:, None] if measured else None,
        )

    def _interpolate(
        self, observation: Observation, evidence: dict[int, Information], powers: RealArray
    ) -> tuple[ComplexArray, RealArray]:
        """Gains (symbol, trial, rx, user, stream * mode), and the error in each antenna's signal.

        `evidence` is by symbol, and `powers` are the gains' prior variances.
        """
        in_time = self._time_factor(observation.model)
        trials, symbols, rx, _ = observation.received.shape
        amplitudes = np.sqrt(powers)  # scaled by these, every unknown has unit variance
        scale = amplitudes[..., None] * amplitudes[..., None, :]
        means = np.empty((symbols, trials, rx, *powers.shape[-2:]), complex)
        errors = np.empty((symbols, trials, rx))
        for window, kept in self._windows(symbols):
            with_pilots = [k for k in window if k in evidence]
            mean, variance = _smooth(
                in_time[np.subtract(with_pilots, window.start)],
                np.array([evidence[k].matrix for k in with_pilots]) * scale,
                np.array([evidence[k].vector for k in with_pilots]) * amplitudes,
                in_time[np.subtract(kept, window.start)],
            )
            means[kept], errors[kept] = mean * amplitudes, (variance * powers).sum(-1).mean(3)
        return means, errors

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
        if model.oscillator.sharing != "none":  # an uncorrected CFO decorrelates the symbols
            step = model.oscillator.phase_step(model.waveform)
            turn = (model.oscillator.max or _UNKNOWN_CFO) * step
            covariance *= np.sinc(turn * abs(index[:, None] - index) / np.pi)
        powers, shapes = np.linalg.eigh(covariance)
        kept = powers > _NEGLIGIBLE * powers[-1]
        return np.asarray(shapes[:, kept] * np.sqrt(powers[kept]))

    def _filters(self, model: Model) -> int:
        """Antennas share one, unless their channels or their noises are correlated."""
        return model.rx if self.measures_noise() or model.rx_covariance is not None else 1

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
