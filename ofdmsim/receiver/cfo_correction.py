"""The conventional CFO correction, which goes ahead of an estimator that ignores the offset.

The offset comes from the phase advance of a fixed pilot comb where that suffices, and else from a
maximum-likelihood search on the known resource elements, which `soft_ekf` starts from too.
The Doppler shift of a train is corrected in the same way.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.channel.fading import Fading, Jakes, Jittered, symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.train import Train
from ofdmsim.link.ofdm import cfo_ramp, derotate, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.caching import remembered
from ofdmsim.numerics.filtering import shrink
from ofdmsim.receiver.assume import Assume
from ofdmsim.receiver.bem import band_power
from ofdmsim.receiver.interface import Estimator, check_estimate
from ofdmsim.receiver.noise import measure_noise, noise_floor
from ofdmsim.receiver.offset_search import (
    OffsetSearch,
    by_differences,
    candidate_grid,
    cfo_limit,
    offsets_per_antenna,
    pool,
)
from ofdmsim.receiver.pilots import (
    Modes,
    ici_power,
    interference_on_pilots,
    leading_modes,
    pilot_regressors,
    read_pilots,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation, Secret

MOST_SYMBOLS = 64  # that a search reads
_LEAST_CORRELATION = 0.1
_BLOCK_UNKNOWNS, _BLOCK_SYMBOLS = 96, (3, 8)  # a block of symbols is fitted as one
_STEP = 0.05  # over the symbols that a block spans: fine enough to compare aliases fairly
_SHAPE_TOLERANCE = 1e-7
_LOUD = 2.0  # times the power that noise and leakage can explain
_LIKELIHOOD_REVISION = 2  # of the maximum-likelihood search
_TOLD_REVISION = 3  # of skipping the correction for a genie


class CfoCorrected(Estimator):
    """Derotates the samples, runs `inner` as if there were no offset, and re-rotates its result."""

    name: str
    inner: Estimator

    @property
    def traces(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.traces

    def revision_for(self, model: Model) -> int:
        """The two ways of finding the offset have a revision each."""
        if "cfo" in self.secrets():
            return _TOLD_REVISION
        return self.revision if _increments_suffice(model) else _LIKELIHOOD_REVISION

    def secrets(self) -> frozenset[Secret]:
        return self.inner.secrets()

    def needs_statistics(self) -> bool:
        return self.inner.needs_statistics()

    def measures_noise(self) -> bool:
        return self.inner.measures_noise()

    def check(self, model: Model) -> None:
        self.inner.check(_without_cfo(model))

    def cfo_reach(self, model: Model) -> float:
        if not _increments_suffice(model):
            return cfo_limit("pilots", model)
        return np.pi / model.oscillator.phase_step(model.waveform)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        samples = waveform.symbols * model.rx * waveform.subcarriers
        return COMPLEX_BYTES * samples + self.inner.bytes_per_trial(_without_cfo(model))

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        if "cfo" in self.secrets():  # it removes the true offset itself
            return self.inner.estimate(observation, detector)
        model, waveform = observation.model, observation.model.waveform
        searched = _whitened(observation) if self.measures_noise() else [observation]
        cfo = np.concatenate([self._offsets(part) for part in searched])
        cfo = np.repeat(cfo[:, None], waveform.symbols, axis=1)
        rotations = np.exp(1j * model.oscillator.start_phases(cfo, waveform))
        received = derotate(observation.received, cfo[:, :1])
        received = received * rotations.conj().astype(received.dtype)[..., None]
        derotated = replace(observation, received=received, model=_without_cfo(model))
        estimate = self.inner.estimate(derotated, detector)
        check_estimate(estimate, derotated, self.name)

        def rotated(gains: ComplexArray | None) -> ComplexArray | None:
            return None if gains is None else gains * rotations[..., None, None, None]

        if self.measures_noise() and np.ptp(cfo, axis=-1).any():
            # An interferer keeps its direction only while all antennas are derotated alike.
            apart = cfo - cfo.mean(axis=-1, keepdims=True)
            back = np.exp(1j * model.oscillator.start_phases(apart, waveform))[..., None]
            noise = measure_noise(derotated, back * cfo_ramp(apart, waveform.subcarriers))
            estimate = replace(estimate, noise_covariance=noise.covariance[:, None])
        links = estimate.channel.cfo + cfo[..., None]
        coefficients = estimate.channel.coefficients
        turns = rotations.astype(np.result_type(coefficients, 1j))
        coefficients = coefficients * turns[..., None, None, None]
        return replace(
            estimate,
            channel=replace(estimate.channel, coefficients=coefficients, cfo=links),
            gains=rotated(estimate.gains),
            predicted_gains=rotated(estimate.predicted_gains),
            cfo=links,
        )

    def _offsets(self, observation: Observation) -> RealArray:
        """(trial, rx). It is the maximum-likelihood offset, unless the phase increments suffice."""
        if _increments_suffice(observation.model):
            return _phase_advance(observation)
        symbols = np.flatnonzero(pilots_by_symbol(observation))[:MOST_SYMBOLS]
        cfo, _ = offsets_from_known(observation, symbols, self.cfo_reach(observation.model))
        return np.broadcast_to(cfo[..., 0], observation.received.shape[::2])


def _whitened(observation: Observation) -> Iterator[Observation]:
    """Each trial for the CFO search, with the level of the noise that whitening leaves.

    Antennas with offsets of their own are not mixed.
    """
    model = observation.model
    covariances = measure_noise(observation).over(model.waveform.band)
    if model.oscillator.sharing != "shared":
        covariances = covariances * np.eye(model.rx)
    for trial, floor in enumerate(noise_floor(covariances[:, None])):
        one = observation[trial : trial + 1]
        whitener = np.sqrt(floor) * np.linalg.inv(np.linalg.cholesky(covariances[trial]))
        noise = max(floor - ici_power(model), min(floor, model.noise_variance))
        beside = power(whitener @ observation.spectrum[trial : trial + 1]).mean(axis=2)
        beside[..., model.waveform.span] = 0  # beside the band, all may be another sender's
        heard = replace(model, noise_variance=noise)
        yield replace(one, received=whitener @ one.received, model=heard, crosstalk=beside)


def _without_cfo(model: Model) -> Model:
    return replace(model, oscillator=Oscillator())


def obstacle(model: Model) -> str | None:
    """Why the pilots cannot give the offset in this scenario, if they cannot."""
    oscillator, waveform = model.oscillator, model.waveform
    if oscillator.sharing == "none":
        return "there is no offset to correct"
    if waveform.embedded_pilot:
        return "it needs pilots on the grid, and frame.embedded_pilot leaves none"
    if offsets_per_antenna(model) > 1:
        return "one derotation cannot undo several offsets at a receive antenna"
    if _comb_shows_cfo(model):
        return None
    gains = waveform.user_tx * len(leading_modes(model).powers)
    bare_comb = waveform.has_plain_comb and not waveform.training_symbols
    if waveform.pilot_counts.max() > gains and not bare_comb:
        return None  # one symbol shows the offset by its ICI
    if oscillator.phase == "per_symbol":
        return (
            "with cfo.phase per_symbol the offset does not rotate the pilots between symbols, "
            "and there is no training"
        )
    gaps = np.diff(np.flatnonzero(waveform.pilot_counts))
    if not len(gaps):
        return "it needs a training symbol, or pilots in two symbols"
    if abs(symbol_covariance(model.fading, gaps.max() + 1)[0, gaps]).max() < _LEAST_CORRELATION:
        return (
            "the fading leaves too little correlation between the pilots, and there is no training"
        )
    return None


def uncorrected_offset(estimator: Estimator, asked: bool | None, model: Model) -> str | None:
    """A warning if the estimator ignores an offset that stays in; `asked` is `cfo_correction`."""
    if not estimator.ignores_cfo or asked is not None or model.oscillator.sharing == "none":
        return None
    reason = obstacle(model)
    return reason and f"cannot correct the offset: {reason}; cfo_correction: false accepts that"


def _comb_shows_cfo(model: Model) -> bool:
    """Whether a fixed pilot comb's phase advances with the CFO from symbol to symbol."""
    waveform = model.waveform
    return bool(
        waveform.has_plain_comb
        and model.oscillator.phase == "continuous"
        and np.count_nonzero(waveform.pilot_counts) >= 2
        and symbol_covariance(model.fading, 2)[0, 1].real >= _LEAST_CORRELATION
    )


def _increments_suffice(model: Model) -> bool:
    """Whether that advance also tells apart all the offsets that the receiver is told to expect."""
    oscillator = model.oscillator
    largest_turn = (oscillator.max or 0) * oscillator.phase_step(model.waveform)
    return _comb_shows_cfo(model) and largest_turn <= np.pi


def _phase_advance(observation: Observation) -> RealArray:
    """The CFO (trial, rx) from the mean phase advance of the pilots between symbols."""
    model = observation.model
    powers = model.path_powers.reshape(model.waveform.users, -1)
    prior = powers[..., None] * np.eye(powers.shape[1])
    correlation, last = np.zeros(observation.received.shape[::2], complex), None
    for pilots in read_pilots(observation):
        evidence = pilots.information(model.profile.delays)
        if last is not None:  # the last symbol's channel, matched to this one's pilots
            correlation += (last.conj() * evidence.vector).sum(axis=(2, 3))
        last = transform(shrink(prior, evidence.matrix), evidence.vector)
    if model.oscillator.sharing == "shared":
        correlation[:] = correlation.sum(axis=1, keepdims=True)
    return np.asarray(np.angle(correlation) / model.oscillator.phase_step(model.waveform))


def pilots_by_symbol(observation: Observation) -> IntArray:
    """How many of a user's subcarriers carry something known, and no data: (symbol,)."""
    pilots = observation.symbols[0].any(axis=1) & ~observation.data[0].any(axis=1)
    return np.asarray(pilots.sum(axis=-1) // observation.model.waveform.users)


def offsets_from_known(
    observation: Observation, symbols: IntArray, limit: float
) -> tuple[RealArray, RealArray]:
    """The likeliest offsets within the limit, and their variances: (trial, rx or 1, offset).

    A candidate offset is undone, and the known subcarriers of these `symbols` (ascending) are
    fitted by modes that are constant over a symbol and fade from one to the next. ICI, and links
    with other offsets, count as noise. The phase advance between symbols is precise but ambiguous;
    the ICI within a symbol tells its aliases apart.

    Within a symbol, every candidate's ramp is a mixture a(nu) of a few fixed shapes, so that

        log-likelihood(nu) = Re sum_lag exp(j step lag nu) a(nu)^H forms[lag] a(nu)

    and the samples are read once, however many candidates there are.
    """
    observation = _without_loud_neighbours(observation)
    model, modes = observation.model, leading_modes(observation.model)
    groups = model.oscillator.membership(model.waveform).T.astype(bool)
    longest = np.clip(_BLOCK_UNKNOWNS // (groups[0].sum() * len(modes.powers)), *_BLOCK_SYMBOLS)
    blocks = np.array_split(symbols, -(-len(symbols) // longest))
    lags = np.unique(np.concatenate([abs(block[:, None] - block).ravel() for block in blocks]))
    shapes = _ramp_shapes(limit, model.waveform.subcarriers)
    searches = len(observation.owner), model.rx, len(groups)
    forms = np.zeros((*searches, len(lags), len(shapes), len(shapes)), complex)
    for offset, antennas in enumerate(groups):
        for block in blocks:
            _add_block(forms[:, :, offset], lags, observation, block, antennas, modes, shapes)
    step = model.oscillator.phase_step(model.waveform)

    def likelihood(cfo: RealArray) -> RealArray:
        """(..., candidate) gives (trial, rx, offset, candidate)."""
        mixture = shapes.conj() @ np.swapaxes(cfo_ramp(-cfo, shapes.shape[1]), -1, -2)
        mixture = mixture[..., None, :, :]
        by_lag = (mixture.conj() * (forms @ mixture)).sum(axis=-2)
        turns = np.exp(1j * step * lags[:, None] * cfo[..., None, :])
        return np.asarray((by_lag * turns).real.sum(axis=-2))

    spacing = min(_STEP / (lags[-1] + 1 if step else 1), limit / 8)
    search = OffsetSearch(candidate_grid(limit, spacing), model.oscillator.sharing == "shared")
    scores = search.scores(likelihood)
    near = by_differences(lambda cfo: likelihood(cfo[..., None])[..., 0], spacing / 8)
    peak = search.refine(near, search.candidates[scores.argmax(axis=-1)], steps=2)[-1]
    information = np.maximum(pool(near(peak).information, search.shared), spacing**-2)

    # A broad lobe may be cut off by the limit, so its moments are used in place of its peak.
    apart = search.candidates - peak[..., None]
    in_lobe = abs(apart) * step * lags[:2].max() <= np.pi
    weights = in_lobe * np.exp(scores - scores.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    bias = (weights * apart).sum(axis=-1)
    variance = (weights * apart**2).sum(axis=-1) - bias**2
    broad = variance > (spacing / 2) ** 2
    return peak + broad * bias, np.where(broad, variance, 1 / information)


def _without_loud_neighbours(observation: Observation) -> Observation:
    """Blank the subcarriers beside the band that hold more than the user itself could leak there.

    Undoing an offset would spread them into the band, and so favour their sender's offset.
    """
    if observation.crosstalk is None:
        return observation
    model, spectrum, span = observation.model, observation.spectrum, observation.model.waveform.span
    own = power(spectrum[..., span]).mean(axis=(1, 2, 3))[:, None]
    most = model.noise_variance + own * _leaks(span.start, span.stop, spectrum.shape[-1])
    loud = observation.crosstalk.mean(axis=1) > _LOUD * most
    if not loud.any():
        return observation
    return replace(observation, received=to_samples(spectrum * ~loud[:, None, None]))


def _leaks(start: int, stop: int, size: int) -> RealArray:
    """The most that an offset of up to a half takes from a band to each subcarrier; inf in it.

    That is the sum of 1 / (pi (d - 1/2))^2 over the distances d to the band's subcarriers.
    """
    nearest = np.maximum(start - np.arange(size), np.arange(size) - stop + 1)
    return (
        np.where(nearest > 0, scipy.special.zeta(2, np.maximum(nearest, 1) - 0.5), np.inf)
        / np.pi**2
    )


def _add_block(
    forms: ComplexArray,
    lags: IntArray,
    observation: Observation,
    block: IntArray,
    antennas: BoolArray,
    modes: Modes,
    shapes: ComplexArray,
) -> None:
    """Add to `forms` (trial, rx, lag, shape, shape) some symbols' likelihood of one offset."""
    model, count = observation.model, len(block)
    others = band_power(model) * (1 - antennas.mean()) + interference_on_pilots(model)
    noise = model.noise_variance + ici_power(model) + modes.residual * band_power(model) + others
    in_time = symbol_covariance(model.fading, np.ptp(block) + 1)
    in_time = in_time[np.ix_(block - block[0], block - block[0])]
    powers = np.outer(model.tx_powers[antennas], modes.powers).ravel()
    shapes = shapes.astype(observation.received.dtype, copy=False)
    data_power = model.tx_powers.sum() / model.waveform.users
    later, earlier = np.tril_indices(count)
    # A pair of different symbols stands for its mirror image too.
    of_lag = (block[later] - block[earlier] == lags[:, None]) * np.where(later == earlier, 1.0, 2.0)

    for trial, form in enumerate(forms):
        free = ~observation.data[trial, block][:, antennas].any(axis=1)  # (symbol, subcarrier)
        if observation.crosstalk is not None:  # another sender's subcarriers would show its offset
            free &= (observation.crosstalk[trial, block] == 0) | model.waveform.filled()
        places = np.flatnonzero(free.any(axis=0))
        sent = observation.symbols[trial, block][:, antennas] * free[:, None]
        adjoint, between = _block_fit(modes, sent.take(places, -1), places, in_time, powers, noise)
        spectra = to_subcarriers(observation.received[trial, block][:, :, None] * shapes)
        received = spectra.take(places, -1)  # (symbol, rx, shape, place)
        received *= free.take(places, -1)[:, None, None]
        matched = (received @ adjoint).astype(complex) / noise  # (symbol, rx, shape, unknown)
        pairs = matched[later].conj() @ between @ np.swapaxes(matched[earlier], -1, -2)
        form += np.tensordot(of_lag, pairs, 1).swapaxes(0, 1)
        if antennas.all():  # otherwise the others' leakage would bias it towards their offsets
            energy = (received.conj() @ np.swapaxes(received, -1, -2)).sum(axis=0)
            form[:, 0] -= energy / noise
            # Energy that leaves the free subcarriers lands on the data, whose variance is higher.
            form[:, 0] += energy / (noise + data_power)


@remembered(32)
def _block_fit(
    modes: Modes,
    sent: ComplexArray,
    places: IntArray,
    in_time: RealArray,
    powers: RealArray,
    noise: float,
) -> tuple[ComplexArray, ComplexArray]:
    """Each symbol's G^H, and the gains' posterior covariance between each pair of symbols."""
    count, prior = len(in_time), np.kron(in_time, np.diag(powers))
    columns = pilot_regressors(sent, modes.signatures[:, places])
    grams = columns.conj() @ columns.mT / noise
    by_symbol = prior.reshape(len(prior), count, -1).swapaxes(0, 1)
    system = np.eye(len(prior)) + np.hstack(list(by_symbol @ grams))
    covariance = np.linalg.solve(system, prior).reshape(count, len(powers), count, -1)
    later, earlier = np.tril_indices(count)
    adjoint = np.ascontiguousarray(hermitian(columns), np.result_type(sent, np.complex64))
    return adjoint[:, None], covariance[later, :, earlier][:, None]


@lru_cache(maxsize=8)
def _ramp_shapes(limit: float, samples: int) -> ComplexArray:
    """Orthonormal rows (shape, sample) that span the ramp of every offset within the limit."""
    ramps = cfo_ramp(np.linspace(-limit, limit, 32 + int(8 * limit)), samples)
    _, singular, shapes = np.linalg.svd(ramps, full_matrices=False)
    return np.asarray(shapes[singular > _SHAPE_TOLERANCE * singular[0]])


# ---- The shift that a train's rays have in common, corrected as base stations do: as a CFO


def shift_is_correctable(model: Model, assume: Assume) -> bool:
    """Whether the receiver believes that the rays share a shift, and its pilots give that."""
    if assume.fdT is not None or assume.fdT_std or model.oscillator.phase != "continuous":
        return False
    return _with_common_shift(model) is not None and obstacle(_as_offset(model)) is None


class ShiftCorrected(CfoCorrected):
    """`CfoCorrected` for the sum of the Doppler shift and the oscillator's offset."""

    def revision_for(self, model: Model) -> int:
        return super().revision_for(_as_offset(model))

    def check(self, model: Model) -> None:
        super().check(_as_offset(model))

    def cfo_reach(self, model: Model) -> float:
        return super().cfo_reach(_as_offset(model))

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        found = super().estimate(
            replace(observation, model=_as_offset(observation.model)), detector
        )
        # The truth counts the Doppler shift in the gain, so only the whole responses compare.
        return replace(found, gains=None, predicted_gains=None, cfo=None, predicted_cfo=None)


def _with_common_shift(model: Model) -> Train | None:
    """A train that has one ray, or a terminal that adds its offset to all."""
    fading = model.fading.fading if isinstance(model.fading, Jittered) else model.fading
    is_common = isinstance(fading, Train) and (fading.track.heads == 1 or fading.locked)
    return fading if isinstance(fading, Train) and is_common else None


def _as_offset(model: Model) -> Model:
    """Model the common shift as a CFO, and the rest as fading.

    Of one ray, the rest is its largest change in half a frame. Several keep their own shifts:
    centred on their mean, the weak ones would lie twice as far out, where the pilots alias them.
    """
    if (train := _with_common_shift(model)) is None:
        return model
    waveform, oscillator = model.waveform, model.oscillator
    fading: Fading
    if train.track.heads == 1:
        swing = train.metres_per_symbol * waveform.symbols / 2 / train.track.distance_m
        common, fading = train.doppler, Jakes(train.doppler * min(1.0, swing))
    else:
        common = train.doppler / 2
        fading = replace(train, doppler=common, locked=False)
    if isinstance(model.fading, Jittered):
        fading = replace(model.fading, fading=fading)
    reach = common * waveform.subcarriers / waveform.symbol_samples
    if oscillator.sharing == "none":
        oscillator = replace(oscillator, sharing="shared", max=reach)
    else:
        oscillator = replace(oscillator, max=reach + cfo_limit("pilots", model))
    return replace(model, fading=fading, oscillator=oscillator)
