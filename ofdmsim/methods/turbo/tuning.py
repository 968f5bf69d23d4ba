"""Every hand-set value of `turbo`. docs/methods/turbo.md measures what the heuristics are worth.

"Of the noise" means a power over the noise variance. The samples are scaled to a mean power of 1 on
a subcarrier. Numbers that remain in the other files are derived, or guard against rounding and 0/0.
"""

from dataclasses import dataclass

Pair = tuple[float, float]
Widths = tuple[int, ...]


@dataclass(frozen=True)
class Tuning:
    """`Turbo.tuning`. To try other values, give a subclass a copy made by `dataclasses.replace`."""

    # The model: its size
    tile_subcarriers: int = 384  # the most in one tile
    tile_overlap: int = 32  # subcarriers that neighbouring tiles share
    ici_reach: int = 6  # subcarriers on each side that get a subcarrier's ICI
    window_advance: float = 2 / 3  # of its length: the most from one window to the next
    most_terms: int = 8  # polynomials over a symbol
    missed_share: float = 0.03  # of the noise: what the polynomials may leave out, about 0.1 dB
    most_weights: int = 1200  # of one tile and antenna
    coded_least: float = 1e-3  # of the noise: weaker weights matter only in fades, as codes correct
    faint_atom: float = 0.005  # of the least power that matters: what a basis may miss of an atom
    coded_faint_atom: float = 0.1  # likewise, with a code
    single_precision_snr: float = 2e6  # of a whole tile; beyond it, rounding would swamp the prior

    # The model: its grids. A lobe is one cell of the resolution.
    delays_per_lobe: int = 2  # grid points
    earliest_delay: float = -0.5  # prefixes
    latest_delay: float = 1.25  # prefixes
    latest_echo: float = 2.25  # prefixes, if the pilots can tell such a delay from its aliases
    skirt_lobes: int = 2  # of the grid, beyond those delays
    shifts_per_lobe: int = 4  # grid points in Doppler
    fastest_doppler: float = 0.75  # cycles per symbol
    least_lobes: int = 8  # a window with fewer symbols gets the Doppler grid of this many

    # The model: what real radios are like
    small_offset: float = 0.03  # subcarriers: the scale of the CFO's Cauchy prior
    told_offset: float = 0.5  # with known statistics and no code, it is flat up to here
    shortest_spread: float = 0.03  # prefixes: the plain profile is flat up to this delay
    longest_spread: float = 0.7  # prefixes: it falls as 1 / delay up to here, then as the cube
    early_factor: float = 3.0  # a negative delay is as unlikely as a positive one so much larger
    delay_cost: float = 1.0  # nats against a profile, for each nat by which its delays are unusual
    doppler_cost: float = 20.0  # nats against a spectrum, for a mean |shift| of a cycle per symbol
    plain_samples: float = 2.0  # fitted weights that the plain statistics count as

    # The schedule
    rounds_per_review: int = 3  # with a code; a review relearns the prior and retests the noise
    resting_update: float = 0.02  # of the noise: after a smaller update, only reviews make one
    waking_change: float = 0.1  # unless the symbols' variance has changed by this share
    most_pilot_steps: int = 9  # of a fit to known symbols
    pilots_settled: float = 1.0  # of the noise: such a fit may end after a smaller channel update
    still_falling: float = 0.7  # nats: the first fit goes on while the noise falls by more
    refit_falling: float = 2.0  # and the fit to decoded data, while it falls by this factor

    # Initial search: beams and offsets
    searched_tiles: int = 2  # the first of a source
    searched_bundles: int = 8  # or, if the channel jumps between them, so many across the band
    least_beams: int = 4  # of more antennas than this, only the strongest beams are searched
    weakest_beam: float = 0.1  # of the strongest one's signal: any stronger beam is searched too
    beam_floor: float = 0.25  # of the power by which a beam stands out by chance: its least signal
    coarse_step: float = 0.2  # subcarriers between the candidate offsets
    fine_step: float = 0.02  # likewise, near the coarse peaks
    finest_step: float = 0.002  # likewise, with known statistics and a narrow posterior
    finest_reach: float = 1.5  # fine steps to each side that the finest grid covers
    ramp_error: float = 1e-3  # a bound on the error of an interpolated CFO ramp
    peak_share: float = 0.25  # of the best coarse score: offsets within this are searched finely
    peak_chance: float = 10.0  # nats that are added to that margin
    most_offsets: int = 128  # in the fine search, for each oscillator
    offset_penalty: float = 0.3  # of that margin, per subcarrier: small offsets are kept first
    peak_reach: float = 0.05  # subcarriers to each side that count as one peak of the posterior
    far_offset: float = 0.04  # subcarriers squared: the most that a candidate adds to the variance

    # Other explanations of the pilots
    most_alternatives: int = 4  # that are tried if a CRC fails; more if they lie closer
    tolerated_turn: float = 0.25  # cycles between pilot symbols: offsets within this count as one
    open_nats: float = 8.0  # a less likely explanation is ruled out
    doubt: float = 0.05  # of the data's entropy: the error of a likelihood that rests on them
    settled_nats: float = 0.05  # a likelier one is what the search has chosen anyway
    weak_pilots: float = 30.0  # nats of the coarse score, below which the plain one always stays
    broad_peak: float = 100.0  # likewise, below which a peak may be wider than that turn allows
    slow_doppler: float = 0.06  # cycles per symbol: the widest spectrum that they start from

    # Memory, on a drive
    settled_memory: int = 8  # slots, after which the statistics are held while a slot is received
    slots_per_lesson: int = 4  # they are then learnt from one slot in so many
    least_renewal: float = 0.1  # the weight of that slot in their running mean
    jump: float = 2.0  # times the remembered noise: a larger misfit of the pilots ends the memory

    # Initial search: delays and noise
    profile_sigmas: float = 2.0  # by which the delay periodogram must exceed its floor
    hidden_lobes: float = 1.0  # in so many, a power just below that threshold is assumed
    profile_floor: float = 0.003  # and this share of the pilots' received power besides
    least_first_noise: float = 0.03  # of that power: the least that is taken as noise
    least_mode: float = 0.02  # of the noise: weaker delay modes are left out of the search
    least_noise_under_data: float = 0.1  # of the unknown data's power, under superimposed pilots
    noise_stride: int = 3  # the noise is measured at one fine offset in so many
    noise_fall: float = 10.0  # the largest factor by which that lowers its first guess
    other_sources: float = 0.1  # with known statistics, this share of their power counts as noise
    model_error: float = 0.001  # and this share of the link's own

    # Initial search: the Doppler spectra that are compared
    term_powers: tuple[float, ...] = (1, 0.05, 0.002)  # the polynomials' prior before one is chosen
    # The largest shifts that are tried for each shape, in cycles per 1000 symbols
    jakes_widths: Widths = (0, 12, 25, 40, 55, 75, 100, 125, 150, 180, 210, 250, 290, 340, 400, 470)
    flat_widths: Widths = (55, 100, 150, 210, 290, 400)
    two_line_widths: Widths = (55, 75, 100, 125, 150, 180, 210, 250, 290, 340)
    narrow_doppler: float = 0.05  # cycles per symbol: a width's prior is 1 / (this + width)
    flat_prior: float = 0.5  # of a flat spectrum, over that of Jakes's
    two_line_prior: float = 0.1  # likewise of two lines, as between two masts
    least_doppler_share: float = 1e-4  # weaker Doppler basis vectors are left out of the search
    least_known_share: float = 1e-6  # likewise, with known statistics
    spectrum_floor: float = 1e-5  # of the first spectrum's power is spread over all atoms

    # Likelihood gradient and smoothing
    least_information: float = 0.02  # of a symbol's data, over that of pilots; it bounds a step
    least_among_aliases: float = 0.5  # likewise, where only the data can tell delays apart
    extrinsic: bool = True  # whether an element is detected on a channel without its own data
    elements_per_weight: float = 8  # from this many on, the expected Gram matrix is used
    most_conjugate_steps: int = 8  # in coloured noise
    conjugate_tolerance: float = 0.1  # nats for each degree of freedom of the fit
    tolerated_swing: float = 1.5  # an oscillation that halves with each step needs no damping
    stride_divisors: Pair = (0.5, 3)  # by which Aitken's rule may divide a step size at once
    shortest_stride: float = 0.1  # the least step size

    # Learning the statistics
    largest_factor: float = 10.0  # by which a power may change in one step
    discovery_sigmas: float = 4.0  # the threshold of the score test that adds an atom
    unseen_atom: float = 1e-6  # of the most energy expected: atoms with less keep their power
    weakest_delay: float = 1e-6  # of the least power that matters: no delay's power falls below it
    strongest_link: float = 100.0  # over the mean power that is received
    noise_factors: Pair = (0.03, 10)  # by which the noise variance may change in one step
    interfered: float = 2.0  # times a known noise variance: a larger estimate takes its place
    least_noise: float = 1e-7  # single precision resolves no less
    most_fitted: float = 0.99  # of a pilot's noise is taken to be absorbed by the fit
    certainty_exponent: int = 4  # data count towards the noise variance as eta to this power
    offset_deviation: float = 0.01  # subcarriers: the error of an offset from the search
    fading_averages: float = 8.0  # independent samples of the phase advance that fading causes
    offset_damping: float = 100.0  # information that is added to an offset's, to shorten its step
    longest_offset_step: float = 0.1  # subcarriers

    # Noise that is not white
    false_alarm_nats: float = 14.0  # a sample or a tone is removed if so unlikely to be noise
    most_tones: int = 8  # in one window
    tone_peak: float = 3.0  # over the median of the subcarriers around it
    tone_reach: int = 6  # subcarriers on each side, over which that median is taken
    tone_grid: tuple[float, int] = (0.6, 7)  # subcarriers to each side of a peak, and grid points
    tone_padding: int = 8  # grid points in the phase advance, for each symbol
    tone_steps: int = 3  # of Newton's method
    colour_sigmas: float = 4.0  # the significance of the test for coloured noise
    least_colour: float = 0.1  # and its least effect size
    floor_samples: int = 2  # for each antenna: the weight of the floor in an element's covariance
    # The averages of neighbouring samples: their decay lengths in (subcarriers, symbols)
    covariance_windows: tuple[Pair, ...] = ((1.4, 0.7), (1.0, 100.0), (8.0, 0.3))
    floor_bonus: float = 0.05  # nats for each element, by which an average must beat the floor
    pooled_in_symbol: int = 49  # subcarriers whose likelihoods choose an element's average
    pooled_over_symbols: int = 13  # likewise, in all symbols

    # Avoiding error propagation: admission and excess noise
    next_in_line: float = 1.5  # symbols with errors within this factor of the least join together
    ready_to_grow: float = 0.15  # of the noise: they join after a smaller channel update
    most_wait: int = 4  # or else once in so many rounds
    harmless_error: float = 1.5  # of the noise: a symbol with less channel error joins at once
    decided: float = 0.01  # so does one whose posterior variance is below this share of its prior
    misfit_gain: float = 2.0  # wrong decisions hide about half of a channel error from the residual
    excess_steps: Pair = (-0.5, 2)  # of the detector's noise: the change of xi in one round
    most_excess: float = 2.0  # the error of a channel that is unrelated to the true one

    # Avoiding error propagation: restarts and exact delays
    by_subcarrier: bool = True  # whether the error is followed across the band, among aliases
    trust_exponent: int = 4  # without a code, a subcarrier's data count as its trust to this power
    next_subcarriers: float = 3.0  # the trust falls where the error is so many times the least
    safe_error: float = 0.015  # and above this share of the constellation's squared spacing
    poor_prediction: float = 4.0  # of the noise: with such an error, a coded window is tried twice
    plainer_starts: bool = True  # whether, without a code, a false lock leads to other attempts
    unknown_channel: float = 0.03  # an error after the pilots, above which short delays are tried
    short_spread: float = 0.1  # prefixes: that attempt's `longest_spread`; 0 makes none
    restarts: int = 2  # the most without a code
    poor_start: float = 10.0  # of the noise: restart if every symbol's first error is larger
    worthwhile: float = 0.05  # the fall in the AIC that justifies one more restart
    exact_delays: bool = True  # whether restarts fit paths, if the next two are both exceeded
    undecided: float = 1e-3  # the symbols' summed variance: a 5% chance of one error in 256-QAM
    noticeable: float = 0.1  # of the noise: a channel's error that costs 0.4 dB
    weak_path: float = 0.03  # of a link's power: a Doppler vector is used if it could detect that
    faint_path: float = 0.1  # the least total SNR of a grid delay from which a path is sought
    most_paths: int = 32  # a channel with as many keeps the grid
    path_sigmas: float = 3.0  # by which a new path must explain more than noise would
    most_path_noise: float = 4.0  # of the noise: paths that leave more do not describe the channel
    path_steps: int = 12  # the most Levenberg-Marquardt steps
    small_path_gain: float = 0.05  # nats: they stop at a smaller gain
    path_damping: float = 1e-3  # their first damping
    path_damping_factors: Pair = (3, 10)  # by which it falls after a gain, and rises after a loss

    def faint_share(self, coded: bool) -> float:
        return self.coded_faint_atom if coded else self.faint_atom
