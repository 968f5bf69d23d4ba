"""Initial search: each source's CFO, statistics and noise level, from its pilots alone.

1. The right CFO concentrates the pilots' energy on a few delays: a coarse CFO and a delay profile.
2. For each nearby CFO, a family of Doppler spectra is compared by likelihood.
3. The first Doppler spectrum is the posterior mean over that family.
4. The posterior's other peaks, and the plain explanation, are kept for when a CRC fails.

With known statistics there is one spectrum, and only the CFO is sought. Offsets are in subcarriers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ofdmsim.channel.fading import Fading, Profile
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.link.ofdm import to_samples
from ofdmsim.link.spreading import Otfs
from ofdmsim.methods.turbo.model import (
    ChannelPrior,
    DopplerAtoms,
    delay_grid,
    doppler_atoms,
    leading_eigenpairs,
    offset_log_prior,
    usual_delays,
)
from ofdmsim.methods.turbo.pilot_likelihood import (
    DopplerFamily,
    FineSearch,
    PilotSymbols,
    doppler_factors,
    doppler_family,
    search_coarsely,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import (
    CONVENTIONAL,
    CfoCorrection,
    ChannelFit,
    Explanation,
    Noise,
    Samples,
    SoftSymbols,
    SourceEstimate,
    Window,
    WindowInput,
)
from ofdmsim.numerics.arrays import (
    ComplexArray,
    RealArray,
    hermitian,
    power,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.offset_search import candidate_grid
from ofdmsim.receiver.pilots import ici_power, separate_pilots


def search(
    inputs: WindowInput,
    samples: Samples,
    noise: Noise,
    isolated: list[ComplexArray] | None,
    together: bool = False,
) -> Window:
    """A window with offsets and priors but no channel yet.

    `isolated` has samples by source. With `together`, the sources get the same offsets.
    """
    (count, rx, size), configs = samples.values.shape, inputs.sources
    groups: dict[int, list[int]] = {}  # those that have a common offset
    for index, config in enumerate(configs):
        key = id(config.model if config.shared_oscillator else config)
        groups.setdefault(config.shared_oscillator if together else key, []).append(index)
    by_source = isolated or [samples.values] * len(configs)
    sources: list[SourceEstimate] = []
    variances, posteriors = [], {}
    for members in groups.values():
        group = [PilotSymbols.of(inputs, configs[i], by_source[i], bool(isolated)) for i in members]
        places = range(len(sources), len(sources) + len(members))
        centre = inputs.explanation[places.start] if inputs.explanation else None
        if inputs.learns:
            found = _blind_starts(group, inputs.cfo_limit, centre, inputs.explanation is not None)
        else:
            found = _known_starts(group, inputs.cfo_limit, centre)
        starts, posteriors[places] = found
        for pilots, start in zip(group, starts, strict=True):
            if pilots.beams and not noise.colour:
                antennas, share = pilots.beams.channel_covariance(start.noise)
                powers = start.prior.delay_powers * share
                prior = replace(start.prior, antennas=antennas, delay_powers=powers)
                start = replace(start, prior=prior)
            cfo = CfoCorrection(start.offsets * np.ones(rx), pilots.phase_step, count, size)
            fit = ChannelFit.blank(start.prior, rx, pilots.config.streams, len(pilots.config.own))
            sources.append(SourceEstimate(pilots.config, cfo, start.prior, fit))
            variances.append(start.noise)
    noise = noise if noise.colour else replace(noise, variance=min(variances))
    window = Window(inputs, samples, tuple(sources), SoftSymbols.blank(inputs), noise)
    if inputs.explanation is not None:
        return window
    chosen = [float(source.cfo.offsets.mean()) for source in sources]
    return replace(window, alternatives=_alternatives(chosen, posteriors, noise, inputs))


def isolate(window: Window, source: SourceEstimate) -> ComplexArray:
    """The samples with the other sources' pilots cancelled, and the noise whitened."""
    samples, active = window.samples.values.copy(), window.selection.active
    for other in window.sources:
        if other is not source:
            samples[active] -= other.cfo.modulate(window.signal(other), active)
    if colour := window.noise.colour:
        cfo, inputs = window.sources[0].cfo.common, window.inputs
        whitened = colour.whitening.apply(cfo.demodulate(samples)[..., inputs.grid.span])
        return cfo.modulate(inputs.on_bins(whitened))
    return samples


def separate_users(inputs: WindowInput) -> list[ComplexArray] | None:
    """For each source, the samples less the other users' pilots, fitted under the plain profile."""
    if not inputs.users:
        return None
    prefix, tuning = inputs.waveform.cyclic_prefix, inputs.tuning
    delays = np.linspace(0, prefix, prefix + 1)
    plain: dict[str, Any] = {
        "profile": Profile(delays, usual_delays(delays, prefix, tuning)),
        "noise_variance": tuning.least_first_noise,
        "user_powers": np.ones(1),
        "oscillator": Oscillator("shared"),
        "mistimed": False,
    }
    users = [replace(user, model=replace(user.model, **plain)) for user in inputs.users]
    each = zip(inputs.users, separate_pilots(users), strict=True)
    shares = {id(user.model): share[0, inputs.symbols] for user, share in each}
    left = inputs.received - sum(shares.values())
    return [(left + shares[id(config.model)]).astype(np.complex64) for config in inputs.sources]


def with_faint_data(inputs: WindowInput) -> ComplexArray:
    """The frame, with the delay bins beyond an embedded pilot's echoes as weak as the noise.

    Most Doppler bins of the echoes hold only noise, so their median gives its level.
    """
    waveform, elements = inputs.waveform, inputs.observation.spectrum[0].copy()
    assert waveform.embedded_pilot is not None
    guard, own = waveform.embedded_pilot.guard, waveform.filled()
    bins = waveform.embedded_pilot.delay_bins(waveform.tx, waveform.user_subcarriers)
    echoes = slice(bins[0] - guard // 4, bins[-1] + guard + 1)
    cells = Otfs().despread(elements[..., own])
    noise = np.median(power(cells[..., echoes])) / np.log(2)
    gains = np.sqrt(noise / np.maximum(power(cells).mean(axis=(0, 1)), noise + 1e-30))
    gains[echoes] = 1
    elements[..., own] = Otfs().spread(cells * gains)
    return to_samples(elements)[None]


@dataclass(frozen=True)
class Start:
    offsets: RealArray  # (oscillator,)
    prior: ChannelPrior  # about those offsets
    noise: float


def _blind_starts(
    group: list[PilotSymbols], limit: float, centre: float | None, is_slow: bool
) -> tuple[list[Start], "OffsetPosterior"]:
    """With no statistics given: search coarsely, then jointly over CFO and Doppler spectrum."""
    waveform, tuning = group[0].config.model.waveform, group[0].tuning
    delays = delay_grid(waveform, tuning)
    atoms = doppler_atoms(group[0].window, waveform.subcarriers, waveform.symbol_samples, tuning)
    offsets, evidence, profiles = search_coarsely(group, delays, limit, centre)
    family = doppler_family(atoms, tuning)
    slow_priors = np.where(family.is_slow, family.log_priors, -1e9)
    log_priors = slow_priors if is_slow else family.log_priors
    found = []
    for pilots, (powers, noise) in zip(group, profiles, strict=True):
        prior = ChannelPrior(delays, powers, atoms, np.zeros(0))
        fine = FineSearch(pilots, prior, family.factors, noise)
        noise = fine.noise(offsets[:: tuning.noise_stride])
        found.append((prior, noise, fine.scores(offsets, noise)))
    marginals = [_log_sum(scores + log_priors[:, None], axis=1) for *_, scores in found]
    together, starts = sum(marginals) + offset_log_prior(offsets, tuning), []
    for (prior, noise, scores), marginal in zip(found, marginals, strict=True):
        # Add the offset's prior and the other sources' evidence on it.
        scores = scores + (together - marginal)[:, None]
        by_spectrum = _normalised(_log_sum(scores, axis=-1).sum(axis=0) + log_priors)
        probabilities = _normalised(scores) * by_spectrum[:, None]
        best, _ = _likeliest(probabilities.sum(axis=1), offsets, tuning)
        shifts = (offsets - best[:, None]) * group[0].phase_step / (2 * np.pi)
        spectrum = _mean_spectrum(family, probabilities, shifts, atoms, tuning)
        starts.append(Start(best, replace(prior, doppler_powers=spectrum), noise))
    slow = sum(_log_sum(scores + slow_priors[:, None], axis=1) for *_, scores in found)
    both = np.array([together, slow + offset_log_prior(offsets, tuning)])
    logs, slow_logs = (both - _log_sum(together, axis=-1)[:, None]).mean(axis=1)
    return starts, OffsetPosterior(offsets, logs, slow_logs, evidence)


def _known_starts(
    group: list[PilotSymbols], limit: float, centre: float | None
) -> tuple[list[Start], "OffsetPosterior"]:
    """With the model's statistics. The offset's remaining error widens the spectrum."""
    model, tuning = group[0].config.model, group[0].tuning
    waveform, oscillator, window = model.waveform, model.oscillator, group[0].window
    noise = float(np.clip(model.noise_variance, tuning.least_noise, 1 / tuning.least_noise))

    def starts_at(offsets: RealArray, deviation: float) -> list[Start]:
        return [Start(offsets, _known_prior(pilots, deviation), noise) for pilots in group]

    if oscillator.sharing == "none":
        zero = np.zeros(1)
        return starts_at(zero, 0.0), OffsetPosterior(zero, zero, zero, np.inf)
    offsets, evidence, _ = search_coarsely(group, delay_grid(waveform, tuning), limit, centre)
    step, terms = tuning.fine_step, min(len(tuning.term_powers), waveform.subcarriers)
    others = model.signal_power * (1 - group[0].symbols.shape[1] / waveform.tx)
    is_flat = not group[0].coded  # no CRC would put right a guess that the offset is small
    while True:  # on the fine grid, and again on the finest if the posterior is narrow
        scores = offset_log_prior(offsets, tuning, is_flat) * (oscillator.max is None)
        for pilots, start in zip(group, starts_at(offsets, step / 3), strict=True):
            prior = start.prior
            total_noise = noise + ici_power(model) + tuning.other_sources * others
            total_noise += tuning.model_error * prior.delay_powers.sum()
            factors = doppler_factors(prior, terms, tuning.least_known_share)
            fine = FineSearch(pilots, prior, factors[None], total_noise)
            measured = fine.noise(offsets[:: tuning.noise_stride])  # with any interference
            total_noise = measured if measured > tuning.interfered * total_noise else total_noise
            scores = scores + fine.scores(offsets, total_noise)[:, 0]
        best, variance = _likeliest(_normalised(scores), offsets, tuning)
        if step == tuning.fine_step:
            logs = (scores - _log_sum(scores, axis=-1)[:, None]).mean(axis=0)
            posterior = OffsetPosterior(offsets, logs, logs, evidence)
        if step == tuning.finest_step or variance.max() > step**2:
            break
        reach, step = tuning.finest_reach * step, tuning.finest_step
        offsets = np.unique(np.rint((best[:, None] + candidate_grid(reach, step)) / step)) * step
    # The offset also decays and drifts within the window, and the grid has quantised it.
    decay = (1 - oscillator.drift_memory) * window * best
    variance += oscillator.drift_variance * window + decay**2 + step**2 / 12
    return starts_at(best, float(np.sqrt(variance.mean()))), posterior


def _known_prior(pilots: PilotSymbols, deviation: float) -> ChannelPrior:
    """From the source's own model, with its spectrum widened by a CFO error of this `deviation`."""
    model, symbols = pilots.config.model, pilots.window
    size, whole = model.waveform.subcarriers, model.waveform.symbol_samples
    basis = polynomials(min(pilots.tuning.most_terms, size), size)
    nodes = np.linspace(0, size - 1, len(basis)).astype(int)
    lags = nodes[:, None] - nodes
    later = np.arange(symbols)[:, None, None] * whole * bool(pilots.phase_step) + lags
    blurred = _correlations(model.fading, symbols, tuple(lags.ravel() / whole)).reshape(later.shape)
    blurred = blurred * np.exp(-2 * (np.pi * deviation * later / size) ** 2)
    to_terms = np.linalg.inv(basis[:, nodes].T)
    blocks = to_terms @ blurred @ to_terms.T
    apart = np.subtract.outer(range(symbols), range(symbols))
    covariance = np.concatenate([blocks, hermitian(blocks[:0:-1])])[apart].swapaxes(1, 2)
    covariance = covariance.reshape(symbols * len(basis), -1) / symbols
    values, vectors = leading_eigenpairs(covariance, 1e-12, 0)
    shapes = vectors.T.reshape(-1, symbols, len(basis)) * np.sqrt(symbols)
    atoms = DopplerAtoms(shapes.mT.astype(complex, order="C"), np.zeros(0))
    powers = pilots.config.link_power * model.profile.powers
    return ChannelPrior(model.profile.delays, powers, atoms, values, model.rx_covariance)


@lru_cache(maxsize=8)
def _correlations(fading: Fading, symbols: int, lags: tuple[float, ...]) -> RealArray:
    return np.array([fading.correlation(lag, np.array(lags)) for lag in range(symbols)])


def _log_sum(logs: RealArray, axis: int) -> RealArray:
    """As scipy's logsumexp, whose checks take longer than the search's arithmetic."""
    peak = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def _normalised(logs: RealArray) -> RealArray:
    """Probabilities along the last axis."""
    odds = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def _likeliest(
    probabilities: RealArray, offsets: RealArray, tuning: Tuning
) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of a posterior (oscillator, offset), and the variance."""
    peaks = offsets[probabilities.argmax(axis=-1), None]
    near = probabilities * (abs(offsets - peaks) < tuning.peak_reach)
    best = near @ offsets / near.sum(axis=-1)
    squares = np.minimum((offsets - best[:, None]) ** 2, tuning.far_offset)
    return best, (probabilities * squares).sum(axis=-1)


def _mean_spectrum(
    family: DopplerFamily,
    probabilities: RealArray,
    shifts: RealArray,
    atoms: DopplerAtoms,
    tuning: Tuning,
) -> RealArray:
    """The posterior mean Doppler spectrum, from `probabilities` (oscillator, spectrum, offset).

    Each candidate offset moves its spectra by `shifts`, its distance from the chosen offset.
    """
    count = len(atoms.shifts)
    places = (
        np.arange(count)
        + np.rint(shifts / (atoms.shifts[1] - atoms.shifts[0])).astype(int)[..., None]
    )
    mixed = probabilities.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    spectrum = np.bincount(places.ravel() % count, mixed.ravel(), len(atoms.shapes))
    spectrum = spectrum / spectrum.sum() + tuning.spectrum_floor / len(spectrum)
    return np.asarray(spectrum / spectrum.sum())


# ---- The explanations that stay open


class OffsetPosterior(NamedTuple):
    """The log-probability of each candidate offset, and that of the offset with slow fading."""

    offsets: RealArray
    logs: RealArray
    slow: RealArray
    evidence: float  # the best score of the coarse search

    def peaks(self, reach: float) -> Iterator[float]:
        """The highest first."""
        left = np.argsort(-self.logs)
        while len(left):
            yield (peak := float(self.offsets[left[0]]))
            left = left[abs(self.offsets[left] - peak) > 1.5 * reach]

    def near(self, centre: float, reach: float) -> RealArray:
        """Both log-probabilities, of the peak around this offset."""
        inside, both = abs(self.offsets - centre) < reach, [self.logs, self.slow]
        return np.asarray(np.logaddexp.reduce(both, 1, where=inside, initial=-np.inf))


def _alternatives(
    chosen: list[float], groups: dict[range, OffsetPosterior], noise: Noise, inputs: WindowInput
) -> tuple[Explanation, ...]:
    """What else may explain the pilots: no offsets at all, or another peak for one group.

    The chosen offsets are among them if the fading may be slow, though it was not taken to be.
    A delay profile from weak pilots confirms the offset at which it was found, and so does a
    measured covariance. So neither can rule out the plain explanation.
    """
    plain, tuning = (0.0,) * len(chosen), inputs.tuning
    evidence = min(own.evidence for own in groups.values())
    is_weak = evidence < tuning.weak_pilots
    gap = np.diff(np.flatnonzero(inputs.grid.has_pilots)).max(initial=1)
    cycles = gap * inputs.waveform.symbol_samples / inputs.waveform.subcarriers  # of an offset of 1
    # Weak pilots give one broad peak. If they lie far apart, each part of it is an explanation.
    closest = max(tuning.tolerated_turn / cycles, 1.25 * tuning.fine_step)
    reach = min(tuning.peak_reach, closest if evidence < tuning.broad_peak else np.inf)
    most = round(tuning.most_alternatives * tuning.peak_reach / reach)
    logs = {plain: np.sum([own.near(0, reach) for own in groups.values()], axis=0)}
    for members, posterior in groups.items():
        for peak in islice(posterior.peaks(reach), most + 1):
            offsets = tuple(peak if i in members else own for i, own in enumerate(chosen))
            if max(map(abs, offsets)) >= reach:
                logs[offsets] = posterior.near(peak, reach)
    doubtful, left = noise.colour or is_weak, {}
    for offsets, (any_fading, slow) in logs.items():
        is_chosen = abs(np.subtract(offsets, chosen)).max() < reach
        own = 0.0 if doubtful and offsets == plain else slow if is_chosen else any_fading
        is_new = slow < -tuning.settled_nats and (inputs.coded or not is_chosen)
        if is_new and own > -tuning.open_nats:
            left[offsets] = own
    ranked = sorted(left, key=left.__getitem__, reverse=True)
    if inputs.users or (is_weak and inputs.coded):
        ranked.insert(0 if inputs.users else 1, CONVENTIONAL)
    return tuple(ranked[:most])
