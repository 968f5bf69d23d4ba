"""`lmmse`, `ls`, `perfect` and the matched-filter bound (docs/methods/baselines.md).

The first two read the pilots alone, take the channel for constant over a symbol, and ICI for noise.
The other two are told the true channel.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Channel, Model
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    contract,
    distinct_trials,
    each_trial,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.caching import remembered
from ofdmsim.numerics.filtering import Information
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.bem import band_power
from ofdmsim.receiver.interface import Bound, Estimator
from ofdmsim.receiver.noise import (
    MeasuredCovariances,
    RejectsInterference,
    measure_noise,
    noise_floor,
)
from ofdmsim.receiver.offset_search import cfo_limit
from ofdmsim.receiver.pilots import (
    RESOLVED,
    Pilots,
    ici_power,
    leading_modes,
    own_overlaps,
    pilot_regressors,
    read_pilots,
    require_enough_pilots,
    require_known_symbols,
    resolvable_shapes,
    response_variance,
    tap_estimate,
    tap_shape,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation, Secret, Truth
from ofdmsim.receiver.scoring import Errors

_NEGLIGIBLE = 1e-9  # of the strongest component in time
_ROUNDING = 1e-13
_LONGEST_GROUP = 4
_INDEPENDENT = 1e-3 * RESOLVED  # of the mean: a smaller eigenvalue is a combination not seen
# Detection costs the square of the terms, and what lies this far below the noise changes nothing.
_FAINT_TERM = 1e-6


class Wiener(RejectsInterference):
    """Linear MMSE estimate of each symbol's mean response from nearby pilots; ICI is noise."""

    revision: ClassVar[int] = 2
    default_detector: ClassVar[str] = "lmmse"
    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains",)
    feeds_back_decisions: ClassVar[bool] = False
    reads_bundles: ClassVar[bool] = True

    window: int = Field(16, ge=1, le=256)
    """Symbols whose pilots are combined; the middle half of each window is kept."""
    statistics: Literal["known", "learnt"] | None = None
    """On a drive, `learnt` takes the delays, Doppler and noise from past slots' pilots."""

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

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        each = waveform.user_tx * len(leading_modes(model).powers)
        unknowns = int(self._time_factor(model).shape[1] * each)
        # Antennas share a filter, unless their channels or their noises are correlated.
        apart = self.measures_noise() or model.rx_covariance is not None
        filters = waveform.users * (model.rx if apart else 1)
        return COMPLEX_BYTES * filters * (6 * unknowns**2 + 2 * waveform.symbols * each**2)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        modes, antennas = leading_modes(model), None
        measured = measure_noise(observation) if self.measures_noise() else None
        carrying = np.flatnonzero(distinct_trials(observation.known).any(axis=(0, 2, 3))).tolist()
        each = zip(carrying, read_pilots(observation, carrying), strict=True)
        read = {k: pilots for k, pilots in each if pilots.count}
        powers = np.outer(model.user_powers, np.tile(modes.powers, waveform.user_tx))
        if measured or model.rx_covariance is not None or model.tx_covariance is not None:
            antennas = _Eigenbeams.of(observation, measured)
            read = {k: antennas.combine(pilots, waveform.subcarriers) for k, pilots in read.items()}
            powers = powers * np.repeat(antennas.tx_powers, len(modes.powers))
            powers = antennas.rx_powers[..., None, None] * powers
        evidence = {k: pilots.information_on(modes) for k, pilots in read.items()}
        means, errors = self._interpolate(observation, evidence, powers)
        unmodelled = ici_power(model) + modes.residual * band_power(model)
        error_variance = errors.mean(axis=2) + unmodelled
        if antennas:
            means = antennas.separate(means.reshape(*means.shape[:4], waveform.user_tx, -1))
            # A measured covariance holds the ICI already.
            errors = errors + (0 if measured else unmodelled * antennas.rx_powers)
            error_variance = antennas.error_variance(errors, waveform.band)
        links = (*observation.received.shape[:3], waveform.tx)
        gains = np.moveaxis(means, 0, 1).reshape(*links, -1)
        coefficients = gains.astype(observation.received.dtype, copy=False)[..., None]
        basis = np.ones((1, waveform.subcarriers))
        return Estimate(
            Channel(coefficients, basis, np.zeros(links), modes.signatures),
            gains=contract(gains, modes.to_paths.T)[..., None],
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
                np.array(np.broadcast_arrays(*(evidence[k].matrix for k in with_pilots))) * scale,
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
            turn = cfo_limit("pilots", model) * step
            covariance *= np.sinc(turn * abs(index[:, None] - index) / np.pi)
        powers, shapes = np.linalg.eigh(covariance)
        kept = powers > _NEGLIGIBLE * powers[-1]
        return np.asarray(shapes[:, kept] * np.sqrt(powers[kept]))


def _smooth(
    in_time: RealArray, matrices: ComplexArray, vectors: ComplexArray, wanted: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Posterior means and variances, from the information (symbol, ...) of some symbols.

    `in_time` holds those symbols' rows of the time factor, and `wanted` the rows to estimate.
    """
    design = _shared_design if matrices.shape[1] == 1 else _design
    in_time, wanted, covariance, variances = design(in_time, matrices, wanted)
    vector = np.moveaxis(np.tensordot(in_time, vectors, (0, 0)), 0, -2)
    mean = transform(covariance, vector.reshape(*vector.shape[:-2], -1)).reshape(vector.shape)
    return np.asarray(np.tensordot(wanted, mean, (1, -2)), complex), variances


def _design(
    in_time: RealArray, matrices: ComplexArray, wanted: RealArray
) -> tuple[RealArray, RealArray, Array, RealArray]:
    """What does not depend on the samples.

    That is both sets of rows on the components that the pilots see, the posterior covariance of
    those components, and the variances of the wanted gains.
    """
    unseen = 0.0
    if len(in_time) < in_time.shape[1]:  # a few pilot symbols see only as many components
        seen = np.linalg.qr(in_time.T).Q
        unseen = np.vecdot(wanted, wanted) - np.vecdot(wanted @ seen, wanted @ seen)
        in_time, wanted = in_time @ seen, wanted @ seen
    pairs = in_time[:, :, None] * in_time[:, None]
    matrix = np.moveaxis(np.tensordot(pairs, matrices, (0, 0)), (0, 1), (-4, -2))
    whole = in_time.shape[1] * matrices.shape[-1]
    covariance = np.linalg.inv(np.eye(whole) + matrix.reshape(*matrix.shape[:-4], whole, whole))
    diagonals = np.einsum("...aibi->ab...i", covariance.reshape(matrix.shape).real)
    variances = np.tensordot(wanted[:, :, None] * wanted[:, None], diagonals, 2)
    return in_time, wanted, covariance, variances + np.reshape(unseen, (-1, 1, 1, 1, 1))


_shared_design = remembered(32)(_design)  # a standard's pilots are the same in every batch


@dataclass(frozen=True)
class _Eigenbeams:
    """Antenna combinations in which both the channel and the noise are uncorrelated.

    An estimator that takes one at a time is then as good as one that takes all antennas together.
    A trial axis has length 1 where all trials agree.
    """

    combiners: ComplexArray  # (trial, combination, rx)
    rx_powers: RealArray  # (trial, combination): of its channel, over one antenna's
    noise: RealArray  # (trial, combination, subcarrier), ICI included
    streams: ComplexArray  # (stream, combination): the same at a user's antennas
    tx_powers: RealArray  # (combination,)
    floor: RealArray | None  # (trial,): of a measured covariance

    @classmethod
    def of(cls, observation: Observation, measured: MeasuredCovariances | None) -> "_Eigenbeams":
        """Under the measured noise, or else under the model's."""
        model, waveform = observation.model, observation.model.waveform
        rx = np.eye(model.rx) if model.rx_covariance is None else model.rx_covariance
        tx = np.eye(waveform.user_tx) if model.tx_covariance is None else model.tx_covariance
        tx_powers, streams = np.linalg.eigh(tx)
        if measured is None:
            powers, vectors = np.linalg.eigh(rx[None])
            combiners, powers = hermitian(vectors), np.maximum(powers, 0)
            each = model.noise_variance + powers * ici_power(model)
            noise = np.repeat(each[..., None], waveform.subcarriers, axis=-1)
            floor = None
        else:
            whitener = np.linalg.inv(np.linalg.cholesky(measured.over(waveform.band)))
            powers, vectors = np.linalg.eigh(whitener @ rx @ hermitian(whitener))
            combiners = hermitian(vectors) @ whitener
            # An antenna with more gain has more signal too, which the model does not know.
            heard = np.vecdot(combiners, combiners @ measured.signal).real
            powers = np.maximum(np.maximum(powers, 0), heard)
            noise = np.vecdot(combiners[:, None], combiners[:, None] @ measured.covariance).real
            noise, floor = noise.swapaxes(1, 2), noise_floor(measured.covariance[:, waveform.band])
        return cls(combiners, powers, noise, streams, np.maximum(tx_powers, 0), floor)

    def combine(self, pilots: Pilots, subcarriers: int) -> Pilots:
        heard = pilots.received
        received = self.combiners.astype(heard.dtype) @ heard.reshape(*heard.shape[:2], -1)
        places = np.rint((distinct_trials(pilots.frequency) + 0.5) * subcarriers).astype(int)
        if len(self.noise) == 1 and not np.ptp(self.noise, axis=-1).any():
            noise = self.noise[..., None, :1]
        else:
            noise = np.take_along_axis(self.noise[:, :, None], places, -1)
        symbols = each_trial(self.streams.T @ distinct_trials(pilots.symbols), len(heard))
        shares = noise[..., None, :] / pilots.noise_variance
        if np.ndim(pilots.noise_shares):  # the data under the pilots arrive as the signal does
            shares = shares + self.rx_powers[..., None, None, None] * (pilots.noise_shares - 1)
        return replace(
            pilots, received=received.reshape(heard.shape), symbols=symbols, noise_shares=shares
        )

    def separate(self, gains: ComplexArray) -> ComplexArray:
        """From (symbol, trial, combination, user, combination, mode) to the antennas' own."""
        by_antenna = np.linalg.inv(self.combiners) @ gains.reshape(*gains.shape[:3], -1)
        return np.asarray(self.streams @ by_antenna.reshape(gains.shape))

    def error_variance(self, errors: RealArray, band: IntArray) -> RealArray:
        """From each combination's (symbol, trial, combination), weighted as a detector will."""
        if self.floor is None:
            return np.asarray((errors * self.rx_powers).sum(axis=-1) / self.rx_powers.sum())
        precision = (1 / self.noise[..., band]).mean(axis=-1)
        weights = self.rx_powers * precision
        whitened = (errors * precision * weights).sum(axis=-1) / weights.sum(axis=-1)
        return np.asarray(self.floor * whitened)


class LeastSquares(RejectsInterference):
    """Least-squares path gains from each symbol's pilots, with straight lines in between."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains",)
    feeds_back_decisions: ClassVar[bool] = False
    reads_bundles: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_known_symbols("ls", model)
        super().check(model)
        if model.waveform.has_plain_comb:
            require_enough_pilots("ls", model, "use estimator 'kalman' with random pilots")
        elif not _pilot_groups(model):
            raise SettingError(
                "too few pilots for 'ls': no few symbols in a row can separate the antennas and "
                "paths; add pilots, or use estimator 'lmmse'"
            )

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        size = waveform.user_tx * model.profile.paths
        return COMPLEX_BYTES * waveform.users * size * (8 * size + 4 * waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, tap_shape(observation)
        if not observation.data.any():  # as with `data_aided`, which the model does not show
            model = model.all_training()
        powers = model.path_powers.reshape(shape[2:])
        signatures, modes = model.signatures, leading_modes(model) if model.waveform.jumps else None
        if modes:  # which stand in for the paths, in each bundle
            signatures, powers = (
                modes.signatures,
                np.outer(model.tx_powers, modes.powers).reshape(1, -1),
            )
        overlaps = own_overlaps(observation, signatures)
        groups, symbols = _pilot_groups(model), model.waveform.symbols
        used = [symbol for group in groups for symbol in group]
        read = dict(zip(used, read_pilots(observation, used), strict=True))
        gains, variances, inverted = [], [], np.empty(0, complex)
        for group in groups:
            parts = [
                read[k].information_on(modes)
                if modes
                else read[k].information(model.profile.delays)
                for k in group
            ]
            matrix = np.sum([distinct_trials(part.matrix) for part in parts], axis=0)
            if not np.array_equal(matrix, inverted):
                inverted = matrix
                inverse, error = _truncated_inverse(inverted, powers)
                variance = each_trial(response_variance(error, overlaps), shape[0])
            gains.append(transform(inverse, np.sum([part.vector for part in parts], axis=0)))
            variances.append(variance)
        lines = list(zip(*_linear_weights(groups, symbols), strict=True))
        gains = [u * gains[a] + v * gains[b] for (a, b), (u, v) in lines]
        variances = [u**2 * variances[a] + v**2 * variances[b] for (a, b), (u, v) in lines]
        are_paths = not (model.delays_drift or modes)
        estimate = tap_estimate(model, gains, variances, signatures, are_paths=are_paths)
        if self.measures_noise():  # its error has the shape of the noise, which includes the ICI
            covariance, ici = measure_noise(observation).covariance, ici_power(model)
            floor = noise_floor(covariance[:, model.waveform.band])[:, None]
            own = (estimate.error_variance - ici) * floor / (model.noise_variance + ici)
            estimate = replace(estimate, error_variance=own, noise_covariance=covariance[:, None])
        if model.waveform.has_plain_comb:  # as in the papers, the last estimate stands as it is
            return estimate
        missed = band_power(model) * _interpolation_error(model, groups)
        return replace(estimate, error_variance=estimate.error_variance + missed)


@remembered(32)
def _truncated_inverse(
    matrix: ComplexArray, powers: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """The inverse of A^H A / noise, and the covariance of the error that it leaves.

    A combination of taps is left out if it nearly cancels on the pilots and also arrives below
    the noise. Well-conditioned pilots thus give plain least squares at any SNR.
    """
    scale = np.sqrt(powers)[..., None]
    scaled = scale * matrix * np.swapaxes(scale, -1, -2)
    snr, directions = np.linalg.eigh(scaled)
    uncancelled = (np.linalg.diagonal(scaled).real[..., None] * power(directions)).sum(axis=-2)
    kept = snr > np.maximum(np.minimum(RESOLVED * uncancelled, 1), _ROUNDING * snr[..., -1:])
    noise = 1 / np.where(kept, snr, 1)[..., None, :]  # what is left out errs by its own power
    columns = scale * directions
    rows = hermitian(columns)
    return (columns * noise * kept[..., None, :]) @ rows, (columns * noise) @ rows


def _pilot_groups(model: Model) -> list[list[int]]:
    """The shortest runs of pilot symbols that tell all taps apart.

    Two symbols under a cover code make one group, and so do a few turns of scattered pilots.
    """
    waveform, with_pilots = model.waveform, np.flatnonzero(model.waveform.pilot_counts).tolist()
    if waveform.has_plain_comb:  # it was checked to need no other symbols
        return [[symbol] for symbol in with_pilots]
    generator = np.random.default_rng(0)  # any draw shows the rank that random pilots have
    values, pattern = complex_normal(generator, waveform.known.shape), waveform.pattern
    if pattern and pattern.symbols is not None:
        values = np.where(pattern.known, pattern.symbols[0], values)  # told data stay random
    shapes = resolvable_shapes(model)[:, waveform.assign(generator)[0]]
    groups, grams = [], {}
    for symbol in with_pilots:
        places = waveform.known[symbol].all(axis=0)
        columns = pilot_regressors(values[symbol][:, places], shapes[:, places])
        grams[symbol] = columns @ hermitian(columns)
        energies = np.linalg.eigvalsh(sum(grams.values()))
        if energies[0] > _INDEPENDENT * energies.mean():
            groups.append(list(grams))
            grams.clear()
        elif len(grams) == _LONGEST_GROUP:
            del grams[min(grams)]
    return groups


def _linear_weights(groups: list[list[int]], symbols: int) -> tuple[IntArray, RealArray]:
    """Each symbol's two nearest groups and their weights (symbol, 2). The ends are held."""
    place = np.interp(range(symbols), [np.mean(group) for group in groups], range(len(groups)))
    before = np.floor(place).astype(int)
    neighbours = np.stack([before, np.minimum(before + 1, len(groups) - 1)], axis=1)
    return neighbours, np.stack([1 - place + before, place - before], axis=1)


def _interpolation_error(model: Model, groups: list[list[int]]) -> RealArray:
    """The interpolation's mean squared error for a gain of unit power, in each symbol."""
    correlation = cache(lambda lag: model.fading.correlation(lag, np.zeros(1))[0].real)
    errors, (neighbours, weights) = [], _linear_weights(groups, model.waveform.symbols)
    for symbol, lines in enumerate(zip(neighbours, weights, strict=True)):
        terms = [(symbol, -1.0)]
        terms += [(k, w / len(groups[g])) for g, w in zip(*lines, strict=True) for k in groups[g]]
        errors.append(sum(a * b * correlation(abs(i - j)) for i, a in terms for j, b in terms))
    return np.maximum(errors, 0)


class Perfect(Estimator):
    """Genie: knows the true gains and offsets, and the interferers but for their data."""

    default_detector: ClassVar[str] = "soft_ic"
    handles_interference: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False
    reads_bundles: ClassVar[bool] = True
    reads_grid_pilots: ClassVar[bool] = False
    reads_pilots_alone: ClassVar[bool] = False

    def secrets(self) -> frozenset[Secret]:
        return frozenset({"gains", "cfo", "intrusion"})

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        channel, cfo = observation.revealed.gains, observation.revealed.cfo
        assert channel is not None and cfo is not None
        powers = np.array(
            [power(one).sum(axis=(2, 3)).mean((0, 1)) for one in channel.coefficients]
        )
        from_here_on = np.cumsum(powers[:, ::-1], axis=1)[:, ::-1]
        matters = from_here_on > _FAINT_TERM * observation.model.noise_variance  # (trial, term)
        terms = max(1, int(matters.sum(axis=1).max()))
        kept = channel.coefficients[..., :terms] * matters[:, None, None, None, None, :terms]
        return Estimate(replace(channel, coefficients=kept, basis=channel.basis[:terms], cfo=cfo))


class MatchedFilter(Bound):
    """BER with all interference removed and all of a symbol's energy collected, ICI included."""

    def check(self, model: Model) -> None:
        if not model.waveform.data_subcarriers:
            raise SettingError("'matched_filter' bounds the BER, but these frames carry no data")
        if model.waveform.spreading:
            raise SettingError("'matched_filter' is not defined under spreading; use `perfect`")

    def check_source(self, source: Source) -> None:
        if source.interference:
            raise SettingError(
                "'matched_filter' is no bound under phase noise or interference between symbols, "
                "which a receiver could cancel; remove those or the bound"
            )

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        assert truth.gains is not None
        model, (trials, symbols) = observation.model, observation.data.shape[:2]
        ber = np.empty((trials, symbols, model.waveform.users))
        for part in chunks(symbols, truth.gains.response_bytes):
            snr = truth.gains[:, part].response().link_energy().sum(axis=2) / model.noise_variance
            data = observation.data[:, part].reshape(*ber[:, part].shape, -1)
            each = gray_ber(model.waveform.constellation, snr).reshape(data.shape)
            elements = data.sum(axis=-1)
            ber[:, part] = (each * data).sum(axis=-1) / np.where(elements > 0, elements, np.nan)
        return {"ber": ber}


def gray_ber(constellation: Constellation, snr: RealArray) -> RealArray:
    """The exact BER in Gaussian noise: each axis is a Gray-mapped PAM of its own."""
    scale, errors = np.sqrt(2 * np.maximum(snr, 0)), np.zeros(snr.shape)
    for levels in constellation.levels:
        index = np.arange(len(levels))
        labels = index ^ (index >> 1)
        flips = np.bitwise_count(labels[:, None] ^ labels).astype(float)  # (sent, decided)
        # Passing the boundary d - 1/2 steps away changes the flips; both directions are alike.
        for steps in range(1, len(levels)):
            change = np.trace(flips, steps) - np.trace(flips[:-1, :-1], steps - 1)
            distance = (steps - 0.5) * (levels[1] - levels[0])
            errors += 2 * change / len(levels) * scipy.special.ndtr(-distance * scale)
    return errors / constellation.bits
