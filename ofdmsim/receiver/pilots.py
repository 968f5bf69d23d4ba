"""What the known subcarriers say about gains that are constant over a symbol.

    y[p] = sum_tap gain[tap] x[stream, p] shape[mode, p] + noise

A stream is one of a user's antennas, and a tap is a (stream, mode) pair. A mode is a path, whose
shape is exp(-j 2 pi n_p tau / N), or an eigenvector of the delay profile. ICI counts as noise, so
each user at each receive antenna is a problem of its own: arrays lead with (trial, rx, user), and
their rx axis has length 1 where all antennas share a value.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np

from ofdmsim.channel.fading import Profile
from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import derotate, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    distinct_trials,
    each_trial,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.caching import remembered
from ofdmsim.numerics.filtering import Information
from ofdmsim.receiver.bem import Expansion, band_power, symbol_expansion
from ofdmsim.receiver.offset_search import newton_step
from ofdmsim.receiver.records import Estimate, Observation

# A combination of paths is resolved if it arrives with this share of one path's energy.
RESOLVED = 0.25


def pilot_regressors(symbols: ComplexArray, shapes: ComplexArray) -> ComplexArray:
    """What a unit gain in each tap delivers on the pilots: (..., stream * mode, pilot).

    `symbols` is (..., stream, pilot). `shapes` is (mode, pilot) or (..., stream or 1, mode, pilot).
    """
    columns = shapes * symbols[..., None, :]
    *leading, streams, modes, count = columns.shape
    return np.asarray(columns).reshape(*leading, streams * modes, count)


def pilot_information(
    columns: ComplexArray, received: ComplexArray, noise: RealArray | float
) -> Information:
    """G^H G / noise and G^H y / noise, about zero gains. `noise` broadcasts against `columns`."""
    matched = columns.conj() / noise
    return Information(matched @ columns.mT, transform(matched, received))


@dataclass(frozen=True)
class Pilots:
    """One symbol's pilots, for each user at each receive antenna."""

    received: ComplexArray  # (..., pilot)
    symbols: ComplexArray  # (..., stream, pilot)
    frequency: RealArray  # (..., pilot): n / N
    noise_variance: float
    noise_shares: RealArray | float = 1.0  # of that, where it differs: (..., 1, pilot)

    @property
    def count(self) -> int:
        return int(self.received.shape[-1])

    def for_particles(self) -> "Pilots":
        """With a particle axis of length 1 after the leading ones."""
        return replace(
            self,
            received=self.received[..., None, :],
            symbols=self.symbols[..., None, :, :],
            frequency=self.frequency[..., None, :],
        )

    def columns(self, delays: RealArray) -> ComplexArray:
        """Each tap's signal, from delays (path,) or (..., stream, path): (..., tap, pilot)."""
        shapes = np.exp(delays[..., None] * (-2j * np.pi * self.frequency[..., None, None, :]))
        return pilot_regressors(self.symbols, shapes)

    def information(self, delays: RealArray) -> Information:
        """The pilots' information about zero gains. `Information.about` moves it to a mean."""
        shared = replace(
            self, symbols=distinct_trials(self.symbols), frequency=distinct_trials(self.frequency)
        )
        noise = self.noise_variance * self.noise_shares
        found = pilot_information(shared.columns(delays), self.received, noise)
        return Information(each_trial(found.matrix, len(self.received)), found.vector)

    def information_on(self, modes: "Modes") -> Information:
        """The same for the gains of modes. The matrix leads with 1 where all trials share it."""
        symbols, size = distinct_trials(self.symbols), modes.signatures.shape[1]
        places = np.rint((distinct_trials(self.frequency) + 0.5) * size).astype(int)
        precision = self.received.dtype
        weighted = (symbols.conj() / self.noise_shares).astype(precision, copy=False)
        adjoint, gram = _adjoint_and_gram(modes, symbols, weighted, places)
        matched = self.received[..., None, :] * weighted  # (trial, rx, user, stream, pilot)
        trials, rx, users, streams, count = matched.shape
        by_user = matched.swapaxes(1, 2).reshape(trials, users, rx * streams, count) @ adjoint
        vector = by_user.reshape(trials, users, rx, -1).swapaxes(1, 2).astype(complex)
        return Information(gram / self.noise_variance, vector / self.noise_variance)

    def separate(self, delays: RealArray) -> tuple[ComplexArray, float]:
        """If the taps are orthogonal: each one's least-squares gain, and the noise in it."""
        gains = transform(self.columns(delays).conj(), self.received) / self.count
        return np.asarray(gains), self.noise_variance / self.count


@remembered(32)
def _adjoint_and_gram(
    modes: "Modes", symbols: ComplexArray, weighted: ComplexArray, places: IntArray
) -> tuple[ComplexArray, ComplexArray]:
    """S^H (trial, user, pilot, mode), and G^H W G. A standard's are the same in every batch."""
    shapes = np.moveaxis(modes.signatures[:, places], 0, -2)[..., None, :, :]
    gram = pilot_regressors(weighted, shapes.conj()) @ pilot_regressors(symbols, shapes).mT
    return np.ascontiguousarray(hermitian(shapes[:, 0, :, 0]), weighted.dtype), gram


def read_pilots(observation: Observation, symbols: Iterable[int] | None = None) -> Iterator[Pilots]:
    """Symbol by symbol, the subcarriers on which all of a user's antennas send known symbols."""
    model, waveform = observation.model, observation.model.waveform
    trials, size = len(observation.owner), waveform.subcarriers
    owner, known, sent = (
        distinct_trials(a) for a in (observation.owner, observation.known, observation.symbols)
    )
    assigned = waveform.users * waveform.user_subcarriers  # the unused ones sort first
    own = np.argsort(owner, kind="stable")[:, -assigned:].reshape(len(owner), 1, waveform.users, -1)
    by_user = (-1, 1, waveform.users, waveform.user_tx, size)
    noise = model.noise_variance + ici_power(model)
    for k in range(waveform.symbols) if symbols is None else symbols:
        is_known = np.take_along_axis(known[:, k].reshape(by_user).all(axis=3), own, -1)
        chosen = is_known.all(axis=(0, 1, 2))
        places, spectrum = own[..., chosen], observation.spectrum[:, k]
        if len(places) == 1:
            received = spectrum.take(places[0, 0], axis=-1)
        else:
            received = np.take_along_axis(spectrum[:, :, None], places, -1)
        values = np.take_along_axis(sent[:, k].reshape(by_user), places[..., None, :], -1)
        frequency = places / size - 0.5
        shares: RealArray | float = 1.0
        if (under := waveform.pilot_interference) is not None:
            shares = 1 + model.user_powers[:, None, None] * under[k, chosen] / noise
        symbols_and_places = each_trial(values, trials), each_trial(frequency, trials)
        yield Pilots(received, *symbols_and_places, noise, shares)


def interference_on_pilots(model: Model) -> float:
    """The mean power of the data that lie under them."""
    if (under := model.waveform.pilot_interference) is None:
        return 0.0
    return float(under[model.waveform.known.all(axis=1)].mean() * model.user_powers.mean())


def symbol_mean(model: Model) -> Expansion:
    """The statistics of a path's mean gain over a symbol."""
    return symbol_expansion(model, "poly", 1)


def ici_power(model: Model) -> float:
    return band_power(model) * symbol_mean(model).residual if model.fading.doppler else 0.0


# ---- Which taps the pilots can tell apart.


def taps_are_orthogonal(model: Model) -> bool:
    """Whether every symbol measures each tap apart from the others, and all equally well."""
    waveform, streams = model.waveform, model.waveform.user_tx
    own = waveform.user_subcarriers
    if waveform.training_symbols == waveform.symbols:  # as with `data_aided`: it may be any data
        patterns = [np.arange(own)]
        phased = streams == 1 and np.allclose(power(waveform.constellation.points), 1)
        phased = phased and waveform.spreading is None
    else:
        patterns = [np.array(waveform.pilot_positions, int)]
        patterns += [np.arange(own)] if waveform.training_symbols else []
        phased = streams == 1 or waveform.pilot_sequence == "orthogonal"
    if not (phased and waveform.has_plain_comb) or waveform.assignment_varies or waveform.design:
        return False
    subcarriers = waveform.assign(np.random.default_rng(0))
    for places, user in product(patterns, subcarriers):
        count = len(places)
        if count < streams * model.profile.paths:
            return False
        shifts = np.exp(-2j * np.pi * np.outer(np.arange(streams), np.arange(count)) / streams)
        columns = pilot_regressors(shifts, model.signatures[:, user[places]])
        gram = columns @ hermitian(columns) / count
        if not np.allclose(gram, np.eye(len(gram)), rtol=0, atol=1e-9):
            return False
    return True


def resolvable_shapes(model: Model) -> ComplexArray:
    """The combinations of paths (shape, subcarrier) that a user's band can tell apart."""
    waveform = model.waveform
    if waveform.jumps:
        modes = leading_modes(model)
        return modes.signatures[: len(waveform.bundles)]
    width = waveform.user_subcarriers if waveform.assignment == "contiguous" else None
    band = model.signatures[:, waveform.band[:width]]
    energies, mixes = np.linalg.eigh(band @ hermitian(band) / band.shape[1])
    kept = energies > RESOLVED
    return np.asarray(hermitian(mixes[:, kept] / np.sqrt(energies[kept])) @ model.signatures)


def require_enough_pilots(name: str, model: Model, alternative: str) -> None:
    """Refuse fewer known subcarriers than there are taps that can be told apart."""
    waveform, paths = model.waveform, len(resolvable_shapes(model))
    count = int(waveform.pilot_counts[waveform.pilot_counts > 0].min())
    if count < waveform.user_tx * paths:
        raise SettingError(
            f"too few pilots for '{name}': {count} cannot separate {waveform.user_tx} antenna(s) "
            f"with {paths} resolvable path(s) each; raise frame.pilots to "
            f"{waveform.user_tx * paths} or more, or {alternative}"
        )


def require_trackable(name: str, model: Model) -> None:
    """Refuse too few pilots, unless training or pilots that vary let a filter make up for it."""
    waveform = model.waveform
    require_known_symbols(name, model)
    if waveform.pilot_sequence == "orthogonal" and not waveform.training_symbols:
        require_enough_pilots(name, model, "set frame.training_symbols")


def require_known_symbols(name: str, model: Model) -> None:
    """Refuse a frame that gives the estimator nothing to start from."""
    if not model.waveform.pilot_counts.any():
        raise SettingError(
            f"estimator '{name}' needs known symbols; set frame.training_symbols or add pilots"
        )


# ---- From the taps of each symbol to an estimate.


def tap_shape(observation: Observation) -> tuple[int, int, int, int]:
    """(trial, rx, user, tap)"""
    model, waveform = observation.model, observation.model.waveform
    return len(observation.owner), model.rx, waveform.users, waveform.user_tx * model.profile.paths


def response_variance(covariance: ComplexArray, overlaps: ComplexArray) -> RealArray:
    """The mean squared error of each link's response (..., stream) that tap errors cause.

    `overlaps` (..., stream, path, path) is the mean of S S^H, for the paths' signatures S.
    """
    paths = overlaps.shape[-1]
    streams = covariance.shape[-1] // paths
    blocks = covariance.reshape(*covariance.shape[:-2], streams, paths, streams, paths)
    return np.asarray((np.einsum("...slsm->...slm", blocks) * overlaps).real.sum(axis=(-2, -1)))


def own_overlaps(observation: Observation, signatures: ComplexArray) -> ComplexArray:
    """`overlaps` on each user's own subcarriers, of signatures that may vary by link."""
    waveform = observation.model.waveform
    own = distinct_trials(observation.owner)[:, None, :] == np.arange(waveform.users)[:, None]
    weighted = signatures * own[:, None, :, None, None] / waveform.user_subcarriers
    return np.asarray(weighted @ hermitian(signatures))


def by_link(symbols: Sequence[Array], model: Model) -> Array:
    """Each symbol's (trial, rx, user, tap) gives (trial, symbol, rx, tx, mode)."""
    stacked = np.stack(symbols, axis=1)
    return stacked.reshape(*stacked.shape[:3], model.waveform.tx, -1)


def tap_estimate(
    model: Model,
    gains: Sequence[ComplexArray],
    variances: Sequence[RealArray],
    signatures: ComplexArray | None,
    *,
    are_paths: bool,
) -> Estimate:
    """From each symbol's gains, and error variances (trial, rx, user, any) that sum to a user's.

    `are_paths` says whether the gains are those of the true paths, and can be compared with them.
    """
    coefficients = by_link(gains, model)[..., None]
    basis = np.ones((1, model.waveform.subcarriers))
    channel = Channel(coefficients, basis, np.zeros(coefficients.shape[:4]), signatures)
    error = np.stack([np.maximum(v, 0).sum(axis=-1).mean(axis=(1, 2)) for v in variances], axis=1)
    return Estimate(
        channel, gains=coefficients if are_paths else None, error_variance=error + ici_power(model)
    )


# ---- The Karhunen-Loeve modes of a delay profile across the band, down to the noise.


# Estimating a mode from one symbol costs noise / N of error. Leaving out one with less than this
# share of that power costs about as little as tracking it.
_WORTH_TRACKING = 0.5
_FAINTEST_IN_BUNDLE = 1e-6


@dataclass(frozen=True, eq=False)
class Modes:
    """Eigenvectors of the frequency covariance of a link of unit power."""

    signatures: ComplexArray  # (mode, subcarrier): orthogonal, of unit mean square in the band
    powers: RealArray  # (mode,)
    to_paths: ComplexArray  # (path, mode): the mean of the path gains, given the modes' gains

    @property
    def residual(self) -> float:
        """The power that was left out."""
        return max(0.0, 1 - float(self.powers.sum()))


def leading_modes(model: Model) -> Modes:
    """The modes that are worth estimating at the model's SNR. They are 0 outside the band."""
    band = model.waveform.band
    if jumps := model.waveform.jumps:
        every = _modes_of_bundles(model.signatures, model.profile.powers, band, jumps)
    else:
        every = _all_modes(model.signatures, model.profile.powers, band)
    floor = _WORTH_TRACKING * model.noise_variance / (len(band) * model.tx_powers.max())
    return _first_modes(every, max(1, int(np.sum(every.powers > floor))))


@remembered(16)
def _all_modes(of_paths: ComplexArray, powers: RealArray, band: IntArray) -> Modes:
    """The points of a sweep mostly share them, and each asks for them several times."""
    amplitudes = np.sqrt(powers)[:, None]
    weighted = amplitudes * np.asarray(of_paths[:, band], complex)
    paths, singular, shapes = np.linalg.svd(weighted / np.sqrt(len(band)), full_matrices=False)
    signatures = np.zeros((len(singular), of_paths.shape[1]), complex)
    signatures[:, band] = shapes * np.sqrt(len(band))
    to_paths = amplitudes * paths.conj() / np.where(singular > 0, singular, 1)
    for values in (signatures, to_paths):
        values.flags.writeable = False
    return Modes(signatures, singular**2, to_paths)


@remembered(4)
def _modes_of_bundles(
    of_paths: ComplexArray, powers: RealArray, band: IntArray, jumps: tuple[int, ...]
) -> Modes:
    """Each bundle has modes of its own, which are 0 on the others."""
    signatures, shares = [], []
    for own in np.split(band, jumps):
        modes, share = (
            _all_modes(of_paths[:, : len(own)], powers, own - own[0]),
            len(own) / len(band),
        )
        kept = modes.powers > _FAINTEST_IN_BUNDLE
        signatures.append(np.zeros((kept.sum(), of_paths.shape[1]), complex))
        signatures[-1][:, own] = modes.signatures[kept] / np.sqrt(share)
        shares.append(modes.powers[kept] * share)
    order = np.argsort(-(every := np.concatenate(shares)), kind="stable")
    return Modes(
        np.vstack(signatures)[order], every[order], np.zeros((len(powers), len(order)), complex)
    )


@lru_cache(maxsize=32)
def _first_modes(modes: Modes, count: int) -> Modes:
    return Modes(modes.signatures[:count], modes.powers[:count], modes.to_paths[:, :count])


# ---- What a fit of the channel leaves on the pilots, one symbol at a time.
#
# The fit is the same linear map at every antenna, so the residuals keep the noise's covariance.


@dataclass(frozen=True)
class PilotFit:
    """The LMMSE fit of one trial's known resource elements, empty ones included."""

    symbols: IntArray  # those that have any
    known: BoolArray  # (symbol, subcarrier)
    factor: ComplexArray  # (symbol, subcarrier, unknown): the fit is F F^H y
    energy: float  # that the pilots deliver to an antenna, on average

    @classmethod
    def of(cls, observation: Observation) -> "PilotFit":
        model, sent = observation.model, observation.symbols[0]
        known = (observation.owner[0] >= 0) & ~observation.data[0].any(axis=1)
        symbols = np.flatnonzero((known & sent.any(axis=1)).any(axis=1))
        pilots = sent[symbols] * known[symbols, None] * np.sqrt(model.tx_powers)[:, None]
        factor = _fit_factor(leading_modes(model), pilots, model.noise_variance, sent.dtype)
        return cls(symbols, known[symbols], factor, float(power(pilots).sum()))

    @cached_property
    def freedom(self) -> RealArray:
        """The share of each resource element's noise that its residual keeps."""
        return np.asarray(self.known * (1 - power(self.factor).sum(axis=-1)))

    def fitted(self, spectra: ComplexArray) -> ComplexArray:
        """Of these symbols: (symbol, rx, subcarrier)."""
        return np.asarray((spectra.conj() @ self.factor).conj() @ self.factor.mT)


@remembered(16)
def _fit_factor(
    modes: Modes, pilots: ComplexArray, noise_variance: float, precision: np.dtype[Any]
) -> ComplexArray:
    columns = pilot_regressors(pilots, np.sqrt(modes.powers)[:, None] * modes.signatures).mT
    gram = hermitian(columns) @ columns + noise_variance * np.eye(columns.shape[2])
    return np.asarray(columns @ hermitian(np.linalg.inv(np.linalg.cholesky(gram))), precision)


def pilot_fits(observation: Observation) -> Iterator[PilotFit]:
    """One for each trial. A standard's pilots are the same in all."""
    symbols, fit = observation.symbols, None
    for trial in range(len(symbols)):
        if fit is None or (symbols.strides[0] and (symbols[trial] != symbols[trial - 1]).any()):
            fit = PilotFit.of(observation[trial : trial + 1])
        yield fit


def residual_power(observation: Observation) -> RealArray:
    """The noise (trial,) that the fit's residuals show; 0 if it leaves none."""
    powers = []
    for spectrum, fit in zip(observation.spectrum, pilot_fits(observation), strict=True):
        spectra = spectrum[fit.symbols]
        energy = power(spectra * fit.known[:, None] - fit.fitted(spectra)).mean(axis=1).sum()
        powers.append(energy / max(fit.freedom.sum(), 1))
    return np.array(powers)


def leaves_residuals(model: Model) -> bool:
    """Whether some symbol has more clear pilots than the fit has unknowns."""
    waveform = model.waveform
    unknowns = waveform.user_tx * min(len(leading_modes(model).powers), waveform.user_subcarriers)
    return bool(waveform.pilot_counts.max() > unknowns and not waveform.is_superimposed)


# ---- Users whose pilots share symbols and subcarriers.

_SWEEPS = 6  # a neighbouring comb explains half of an offset's leakage, so each halves the error
_LATENESS = np.linspace(-0.5, 0.5, 9)  # in prefixes: where a mistimed user is looked for


def separate_pilots(users: Sequence[Observation]) -> list[ComplexArray]:
    """Each user's share (1, symbol, rx, sample) of one trial's samples; 0 in its data symbols.

    Each user's pilots are fitted in turn, with the others' fits taken out. An offset makes one
    user's comb leak into another's, so each fit includes its offset, by Gauss-Newton steps.
    """
    fits = [PilotFit.of(replace(user, model=_with_any_timing(user.model))) for user in users]
    # Without any offset, the sweeps need not leave the subcarriers.
    in_time = any(user.model.oscillator.sharing != "none" for user in users)
    residual = (users[0].received if in_time else users[0].spectrum)[0].copy()
    shares = [np.zeros_like(residual) for _ in users]
    offsets = [np.zeros(residual.shape[1]) for _ in users]
    for _ in range(_SWEEPS):
        for user, fit, share, offset in zip(users, fits, shares, offsets, strict=True):
            own = residual[fit.symbols] + share[fit.symbols]
            fitted = fit.fitted(to_subcarriers(derotate(own, offset)) if in_time else own)
            fitted = derotate(to_samples(fitted), -offset) if in_time else fitted
            share[fit.symbols], residual[fit.symbols] = fitted, own - fitted
            if user.model.oscillator.sharing != "none":
                offset += _offset_step(fitted, residual[fit.symbols], user.model)
    return [(share if in_time else to_samples(share))[None] for share in shares]


def _offset_step(fitted: ComplexArray, residual: ComplexArray, model: Model) -> RealArray:
    """For the offset at each antenna. A shared one is weighed against the residual's covariance."""
    size = residual.shape[-1]
    derivative = weighted = 2j * np.pi * (np.arange(size) / size - 0.5) * fitted
    if shared := model.oscillator.sharing == "shared":
        covariance = (residual @ hermitian(residual)).mean(axis=0) / size
        weighted = np.linalg.inv(covariance + model.noise_variance * np.eye(model.rx)) @ derivative
    axes = (0, 1) if shared else 0
    gradient = np.vecdot(weighted, residual).real.sum(axis=axes)
    information = np.vecdot(weighted, derivative).real.sum(axis=axes)
    return np.clip(newton_step(gradient, information), -0.25, 0.25)


def _with_any_timing(model: Model) -> Model:
    """A mistimed user's profile is repeated at every timing offset that it may have."""
    if not model.mistimed:
        return model
    profile = model.profile
    delays = np.add.outer(_LATENESS * model.waveform.cyclic_prefix, profile.delays).ravel()
    powers = np.tile(profile.powers, len(_LATENESS)) / len(_LATENESS)
    return replace(model, profile=Profile(delays, powers))
