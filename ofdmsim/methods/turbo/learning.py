"""Learning the statistics: the channel's prior, the noise level, the CFO, and exact path delays.

The prior is found by sparse Bayesian learning. MacKay's fixed point multiplies each power by the
energy found on its atom over that expected, and a score test on the residual adds the atoms that
the model lacks. The file ends with the traces that report what was learnt.
"""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.methods.turbo.gradient import ChannelScores, Misfit
from ofdmsim.methods.turbo.model import (
    ChannelPrior,
    across_antennas,
    delay_grid,
    doppler_basis,
    doppler_costs,
    usual_delays,
)
from ofdmsim.methods.turbo.smoothing import TileStep
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import Noise, SourceEstimate, Window, WindowInput
from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray, hermitian, power
from ofdmsim.receiver.offset_search import pool
from ofdmsim.receiver.records import Trace

# ---- The prior


def learn(prior: ChannelPrior, steps: list[TileStep], prefix: int, tuning: Tuning) -> ChannelPrior:
    """One update of the prior. The delay powers carry its scale; the rest is normalised.

    Each power has an exponential hyperprior, whose rate is added to the energy expected. So an
    unusual delay or a large shift keeps its power only on stronger evidence.
    """
    each = zip(*(step.covariance.energies(step.weights) for step in steps), strict=True)
    delay_energies, doppler_energies = (np.asarray(sum(own)) for own in each)
    usual, link_power = usual_delays(prior.delays, prefix, tuning), prior.delay_powers.sum()
    delay_energies[1] += tuning.delay_cost * np.log(usual.max() / usual) / link_power
    new_delays = _new_atoms([_delay_test(step, prior) for step in steps], tuning)
    delays: RealArray = prior.delay_powers * _rescaling(delay_energies, tuning)
    delays += new_delays / tuning.delays_per_lobe
    freedom = np.asarray(sum(step.covariance.freedom for step in steps))  # (direction,)
    shrinkage = (tuning.plain_samples / (tuning.plain_samples + freedom.sum())) ** 2
    delays += shrinkage * (usual * delays.sum() - delays) * (not prior.exact_delays)

    doppler_energies[1] += doppler_costs(prior.doppler_atoms, tuning)
    new_shifts = _new_atoms([_doppler_test(step, prior) for step in steps], tuning)
    doppler: RealArray = prior.doppler_powers * _rescaling(doppler_energies, tuning)
    doppler = doppler / doppler.sum() + new_shifts / (2 * tuning.shifts_per_lobe)

    if prior.antennas is not None:
        antennas = _antenna_covariance(steps, freedom, tuning)
        mean = np.trace(antennas).real / len(antennas)
        prior, delays = replace(prior, antennas=antennas / mean), delays * mean
    delays /= max(1, delays.sum() / tuning.strongest_link)
    delays = np.maximum(delays, tuning.weakest_delay * steps[0].covariance.basis.least)
    return replace(prior, delay_powers=delays, doppler_powers=doppler / doppler.sum())


def _rescaling(energies: RealArray, tuning: Tuning) -> RealArray:
    """MacKay's factor for each atom, within limits: the energy found over that expected."""
    found, expected = energies + tuning.unseen_atom * energies[1].max() + 1e-300
    most = tuning.largest_factor
    return np.asarray((found / expected).clip(1 / most, most))


def _new_atoms(tests: list[RealArray], tuning: Tuning) -> RealArray:
    """The power of atoms that the model lacks: one step of Fisher scoring from zero.

    Each tile's test has, for each atom, the residual's energy and its mean and variance if the atom
    is absent. That variance is also how fast the energy grows with the atom's power.
    """
    found, mean, variance = sum(tests[1:], tests[0])
    excess = found - mean - tuning.discovery_sigmas * np.sqrt(variance)
    return np.asarray(np.maximum(excess, 0) / (variance + 1e-30))


def _delay_test(step: TileStep, prior: ChannelPrior) -> RealArray:
    """The score test's statistic for each delay, with its mean and variance: (3, delay)."""
    from ofdmsim.methods.turbo.element_kernels import mean_power

    likelihood, directions = step.likelihood, step.covariance.directions
    basis, gains = likelihood.basis, directions.gains
    (gradients,), shape = likelihood.gradients(1, step.change), likelihood.tile.shape
    doppler = basis.doppler.shapes[:, 0, step.grams.active]
    along = np.asarray(doppler.conj() @ gradients.reshape(len(gradients), -1), np.complex64)
    along = across_antennas(directions.adjoint, along.reshape(-1, *gradients.shape[1:]))
    matched = along.reshape(-1, gradients.shape[-1]) @ shape.atoms(prior.delays).matched
    expected = (doppler.conj() * step.grams.energies.sum(axis=1)) @ doppler.T
    test = np.empty((3, len(prior.delays)))
    test[0] = mean_power(matched[None]) * float(len(matched))
    test[1] = gains.sum() * expected.trace().real
    test[2] = gains @ gains * np.vdot(expected, expected).real / basis.streams
    return test


def _doppler_test(step: TileStep, prior: ChannelPrior) -> RealArray:
    """The same for each Doppler atom."""
    likelihood, directions, terms = step.likelihood, step.covariance.directions, len(step.gradient)
    times = likelihood.information_times if likelihood.scores.weighting else step.grams.times
    left = across_antennas(directions.adjoint, step.gradient - times(step.change), 2)
    atoms, gains = prior.doppler_atoms.shapes[:, :terms, step.grams.active], directions.gains
    atoms = atoms.reshape(len(atoms), -1)
    matched = atoms.conj().astype(left.dtype) @ left.reshape(atoms.shape[1], -1)
    expected = power(atoms) @ step.grams.diagonals(terms).reshape(atoms.shape[1], -1)
    found, variance = np.vecdot(matched, matched).real, np.vecdot(expected, expected)
    return np.array([found, gains.sum() * expected.sum(axis=1), gains @ gains * variance])


def _antenna_covariance(steps: list[TileStep], freedom: RealArray, tuning: Tuning) -> Array:
    """MacKay's update for the directions' powers. Those with the same gain share one factor."""
    directions = steps[0].covariance.directions
    found = sum(power(step.weights).sum(axis=1) for step in steps)
    alike = directions.gains[:, None] == directions.gains
    factors = alike @ found / (alike @ freedom) + 1e-9
    factors /= factors @ freedom / freedom.sum()
    factors = np.clip(factors, 1 / tuning.largest_factor, tuning.largest_factor)
    return np.asarray((np.asarray(directions.vectors) * factors) @ directions.adjoint)


# ---- The noise level


def update_noise_level(before: Window, misfits: list[Misfit]) -> Noise:
    """sigma^2 and xi, from the misfits `before` a step.

    In white noise a known sigma^2 stays, unless far more shows that there is interference.
    """
    noise, variance = before.noise, _next_variance(before, misfits)
    if not (before.inputs.learns or noise.colour):
        told = max(before.inputs.sources[0].model.noise_variance, before.tuning.least_noise)
        variance = variance if variance > before.tuning.interfered * told else told
    elif before.inputs.mixes_pilots:  # no element shows a noise far below the data's uncertainty
        unsure = float(before.symbols.variance.mean())
        variance = max(variance, before.tuning.least_noise_under_data * unsure)
    excess = sum(_next_excess(before, misfit) for misfit in misfits) / len(misfits)
    return Noise(variance, np.asarray(excess), noise.colour, noise.tones, noise.impulses)


def _next_variance(window: Window, misfits: list[Misfit]) -> float:
    """One step of Fisher scoring for the noise variance."""
    from ofdmsim.methods.turbo.element_kernels import variance_score

    variance, tuning = window.noise.variance, window.tuning
    excess, gradient, information = window.noise.excess[window.selection.active], 0.0, 0.0
    for misfit, source in zip(misfits, window.sources, strict=True):
        values = source.fit.freedom, tuning.most_fitted, tuning.certainty_exponent
        slope, curvature = variance_score(*misfit, excess, *map(float, values))
        gradient, information = gradient + slope, information + curvature
    least, most = tuning.noise_factors
    factor = min(max(1 + gradient / (information * variance + 1e-30), least), most)
    return max(tuning.least_noise, variance * factor)


def _next_excess(window: Window, misfit: Misfit) -> RealArray:
    """xi follows the amount by which a symbol's residual exceeds its predicted noise.

    The added noise softens the symbol's decisions, so that wrong ones can still change.
    """
    from ofdmsim.methods.turbo.element_kernels import step_excess

    tuning, active, excess = window.tuning, window.selection.active, np.zeros(len(window.errors))
    limits = tuning.misfit_gain, *tuning.excess_steps, tuning.most_excess
    own, assumed = window.noise.excess[active].copy(), window.detector_noise[active]
    found = misfit.power, misfit.expected, misfit.data
    step_excess(*found, assumed, window.rx, np.array(limits, float), own)
    excess[active] = own
    return excess


# ---- The CFO


def leftover_offset(source: SourceEstimate, tuning: Tuning) -> float:
    """The residual CFO: the fitted channel's phase advance from symbol to symbol.

    Fading advances the phase too, so this is shrunk where the channel is not coherent.
    """
    gains, step = source.fit.spectra[0] * source.config.own, source.cfo.phase_step
    turn = complex(np.vdot(gains[:-1], gains[1:]))
    if not step or not turn:
        return 0.0
    earlier, later = (abs(np.vdot(own, own)) ** 0.5 for own in (gains[:-1], gains[1:]))
    coherence = abs(turn) / (earlier * later)
    fading_variance = max(0.0, 2 * (1 - coherence)) / step**2 / tuning.fading_averages
    variance = tuning.offset_deviation**2
    return float(np.angle(turn) / step * variance / (variance + fading_variance))


def recentred(source: SourceEstimate, inputs: WindowInput) -> SourceEstimate:
    """Follow a drifting CFO, so that the Doppler spectrum stays centred on zero."""
    prior, step = source.prior, source.cfo.phase_step
    everywhere: RealArray = np.ones(len(source.cfo.offsets))
    if not step or (not inputs.learns and source.config.model.oscillator.sharing == "none"):
        return source
    if not inputs.learns:
        return source.with_cfo_change(leftover_offset(source, inputs.tuning) * everywhere)
    shifts, powers = prior.doppler_atoms.shifts, prior.doppler_powers.copy()
    places = int(powers[: len(shifts)] @ shifts / np.ptp(shifts[:2]))
    powers[: len(shifts)] = np.roll(powers[: len(shifts)], -places)
    source = source.with_prior(replace(prior, doppler_powers=powers))
    return source.with_cfo_change(places * np.ptp(shifts[:2]) * 2 * np.pi / step * everywhere)


def needs_offset_step(window: Window, source: SourceEstimate) -> bool:
    """Where the phase restarts with each symbol, the Doppler spectrum cannot absorb an offset."""
    has_offset = window.inputs.learns or source.config.model.oscillator.sharing != "none"
    return has_offset and not source.cfo.phase_step


def offset_step(
    inputs: WindowInput, source: SourceEstimate, signal: ComplexArray, scores: ChannelScores
) -> RealArray:
    """A Gauss-Newton step (rx,) towards the MAP offset, from the ICI alone.

    At a low SNR the ICI says little about the offset, so its prior matters. That is the search's,
    as the Gaussian that has the same slope here, plus the variance of any known drift.
    """
    size = signal.shape[-1]
    ramp = (2j * np.pi * (np.arange(size) / size - 0.5)).astype(np.complex64)
    derivative = scipy.fft.fft(scipy.fft.ifft(signal) * ramp)[..., inputs.grid.span]
    gradient = (derivative.conj() * scores.weighted_residual).real.sum(axis=(0, 2))
    information = (power(derivative) * scores.weights[:, None]).sum(axis=(0, 2))
    if scores.precision is not None:
        information *= scores.precision.diagonal().real
    shared = source.config.shared_oscillator
    gradient, information = pool(np.array([gradient, information], float), shared)
    oscillator, offsets = source.config.model.oscillator, source.cfo.offsets
    variance: RealArray | float = inputs.cfo_limit**2 / 3 + 1e-30
    if inputs.learns or oscillator.max is None:
        variance = np.minimum(variance, (inputs.tuning.small_offset**2 + offsets**2) / 2)
    variance += 0 if inputs.learns else oscillator.drift_variance * inputs.symbols.stop
    precision = 0.5 / variance  # the two sums above are half the log-likelihood's derivatives
    damping, longest = inputs.tuning.offset_damping, inputs.tuning.longest_offset_step
    step = (gradient - precision * source.cfo.offsets) / (information + precision + damping)
    return np.asarray(np.clip(step, -longest, longest))


# ---- Exact delays


def with_exact_delays(
    source: SourceEstimate, scores: ChannelScores, tuning: Tuning
) -> SourceEstimate:
    """Fit discrete paths, and move the nearest grid delays onto them. The others get no power.

    A path between two atoms costs two or three modes where one would do. Without a code, the error
    of those spare modes decides whether a symbol's first decisions are right.
    """
    grid = delay_grid(source.config.model.waveform, tuning)
    prior, shape = source.prior, source.config.tiles[0].shape
    responses, strengths = _responses(source, scores, tuning)
    rates = -2j * np.pi * (shape.places - shape.places.mean()) / shape.size
    ridge = 1 / (strengths.max() * prior.delay_powers.sum())
    likely = grid[prior.delay_powers * strengths.sum() * len(rates) > tuning.faint_path]
    if not (paths := find_paths(responses, rates, ridge, likely, tuning)):
        return source
    _, atoms = scipy.optimize.linear_sum_assignment((paths.delays[:, None] - grid) ** 2)
    delays, powers = grid.copy(), np.zeros(len(grid))
    delays[atoms], powers[atoms] = paths.delays, power(paths.gains).sum(axis=1) / strengths.sum()
    return source.with_prior(replace(prior, delays=delays, delay_powers=powers, exact_delays=True))


def _responses(
    source: SourceEstimate, scores: ChannelScores, tuning: Tuning
) -> tuple[ComplexArray, RealArray]:
    """Independent frequency responses (subcarrier, copy) in unit noise, and their power gains.

    The copies are the antennas, streams, tiles of one shape, and leading Doppler basis vectors. The
    fit alone would only confirm its prior, so a step along the gradient is added.
    """
    prior, active = source.prior, scores.selection.active
    fitted = across_antennas(scores.precision, source.fit.spectra[0, active])
    gradients = scores.element_gradients()
    information = power(scores.symbols).mean(axis=1) * scores.weights
    information = information[:, source.config.own].mean(axis=1)
    roots = np.sqrt(information + 1e-30)[:, None]
    noisy = roots[..., None, None] * fitted + gradients / roots[..., None, None]
    doppler = doppler_basis(prior, 1, 0, 0).shapes[:, 0, active].T
    axes, gains, _ = np.linalg.svd(roots * doppler, full_matrices=False)
    shape = source.config.tiles[0].shape
    shown = gains**2 * tuning.weak_path * prior.delay_powers.sum() * len(shape.places)
    kept = max(1, int(np.sum(shown > 1)))
    alike = np.hstack([noisy[..., t.places] for t in source.config.tiles if t.shape is shape])
    responses = hermitian(axes[:, :kept]) @ alike.reshape(len(alike), -1)
    responses = responses.reshape(-1, len(shape.places))
    return responses.T, gains[:kept].repeat(len(responses) // kept) ** 2


def find_paths(
    responses: ComplexArray,
    rates: ComplexArray,
    ridge: float,
    candidates: RealArray,
    tuning: Tuning,
) -> "PathFit | None":
    """Newtonised matching pursuit: add paths near the candidates while each is significant.

    There is no answer if none stands out, or if there seem to be too many to tell apart.
    """
    (size, count), paths = responses.shape, PathFit(responses, rates, ridge, candidates[:0])
    while len(paths.delays) < min(tuning.most_paths, len(candidates), size // 2):
        more = paths.with_another(candidates).refined(tuning)
        noise = max(1.0, more.misfit / count / (size - len(more.delays)))
        threshold = count + tuning.path_sigmas * np.sqrt(count) + np.log(len(candidates))
        if paths.misfit - more.misfit < threshold * noise:
            return paths if len(paths.delays) and noise < tuning.most_path_noise else None
        paths = more
    return None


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

    def refined(self, tuning: Tuning) -> "PathFit":
        """Levenberg-Marquardt steps in the delays, with the gains projected out."""
        paths, damping = self, tuning.path_damping
        fall, rise = tuning.path_damping_factors
        for _ in range(tuning.path_steps):
            derivatives = self._rates[:, None] * paths._atoms
            gradient = np.vecdot(paths.gains, hermitian(derivatives) @ paths._residual).real
            products = paths.gains.conj() @ paths.gains.T
            information = (hermitian(derivatives) @ paths._project_out(derivatives) * products).real
            damped = information + np.diag(damping * np.diag(information) + 1e-9)
            step = np.linalg.solve(damped, gradient)
            if step @ gradient < tuning.small_path_gain:
                break
            moved = self._at(paths.delays + step)
            better = moved.misfit < paths.misfit
            paths, damping = (moved, damping / fall) if better else (paths, damping * rise)
        return paths

    def _project_out(self, columns: ComplexArray) -> ComplexArray:
        return np.asarray(columns - self._atoms @ (self._fit @ columns))

    def _at(self, delays: RealArray) -> "PathFit":
        return PathFit(self._responses, self._rates, self._ridge, delays)


# ---- Traces

TRACES = (
    "learnt_snr_db",
    "learnt_cfo",
    "learnt_fdT",
    "learnt_delay_profile",
    "learnt_doppler_spectrum",
    "learnt_antenna_profile",
    "learnt_noise_spectrum",
    "learnt_noise_by_antenna",
    "learnt_tone_spectrum",
    "learnt_impulse_share",
)


def channel_traces(window: Window, source: SourceEstimate) -> dict[str, Trace]:
    """In the scenario's units, with a trial axis of length 1."""
    prior, waveform, colour = source.prior, source.config.model.waveform, window.noise.colour
    shifts, link_power = prior.doppler_atoms.shifts, prior.delay_powers.sum()
    spectrum = prior.doppler_powers[: len(shifts)]
    spectrum = spectrum / max(spectrum.sum(), 1e-30)
    rx = window.rx
    spectra = source.fit.spectra[..., source.config.own]
    weighted = across_antennas(colour.precision if colour else None, spectra, 2)
    signal = np.vdot(spectra, weighted).real / spectra[0, :, :, 0].size
    signal += source.fit.total_errors.mean()
    snr = signal * waveform.user_tx / source.config.streams / window.noise.variance
    figures = {
        "learnt_snr_db": 10 * np.log10(snr + 1e-30),
        "learnt_cfo": source.cfo.offsets[0] + leftover_offset(source, window.tuning),
        "learnt_fdT": np.sqrt(2 * spectrum @ (shifts - spectrum @ shifts) ** 2),  # as for Jakes's
    }
    delays, profile = delay_grid(waveform, window.tuning).round(9), prior.delay_powers / link_power
    by_antenna = np.moveaxis(spectra, 2, 0).reshape(rx, -1).astype(complex)
    directions = np.linalg.eigvalsh(by_antenna @ hermitian(by_antenna))[::-1].clip(1e-30)
    directions /= directions.sum()
    return {name: Trace(np.array([value]), {}) for name, value in figures.items()} | {
        "learnt_delay_profile": Trace(profile[None], {"delay_samples": delays}),
        "learnt_doppler_spectrum": Trace(spectrum[None], {"doppler_shift": shifts.round(9)}),
        "learnt_antenna_profile": Trace(directions[None], {"direction": np.arange(rx)}),
    }


def noise_traces(window: Window, scale: float) -> dict[str, Trace]:
    """As powers on a subcarrier of one antenna, like the scenario's noise variance."""
    noise, rx, waveform = window.noise, window.rx, window.inputs.waveform
    size, band = waveform.subcarriers, waveform.band
    powers: RealArray = np.ones((len(band), rx))
    tones: RealArray = np.zeros(size)
    if noise.colour:
        whitening = noise.colour.whitening[:, :, band - window.inputs.grid.span.start]
        identities = np.tile(np.eye(rx)[..., None] + 0j, (len(whitening.local), 1, 1, len(band)))
        roots = np.linalg.inv(whitening.apply(identities).transpose(0, 3, 1, 2))
        powers = power(roots).sum(axis=-1).mean(axis=0)
    if noise.tones:
        nearest = np.rint(noise.tones.frequencies).astype(int) + size // 2
        tones = np.bincount(nearest % size, noise.tones.powers, size) * size * scale**2
    powers = powers * noise.variance * scale**2
    spectrum = np.zeros(size)
    spectrum[band] = powers.mean(axis=1)
    return {
        "learnt_noise_spectrum": Trace(spectrum[None], {"subcarrier": np.arange(size)}),
        "learnt_noise_by_antenna": Trace(powers.mean(axis=0)[None], {"rx": np.arange(rx)}),
        "learnt_tone_spectrum": Trace(tones[None], {"subcarrier": np.arange(size)}),
        "learnt_impulse_share": Trace(np.array([noise.impulses]), {}),
    }
