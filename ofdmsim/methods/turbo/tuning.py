"""The settings of `turbo`. docs/methods/turbo.md measures what each heuristic is worth.

"Of the noise" means a power over the noise variance. The samples are scaled to a mean power of 1 on
a subcarrier. Read these as `constants.NAME`, so that the ablation benchmark can change them.
"""

# The size of the model
TILE_SUBCARRIERS, TILE_OVERLAP = 384, 32
MOST_TERMS = 8  # polynomials over a symbol
MISSED_SHARE = 0.03  # of the noise: the polynomials may leave out this much, about 0.1 dB
MOST_WEIGHTS = 1200  # of one tile and antenna
CODED_LEAST = 1e-3  # of the noise: weaker weights matter only in fades, which a code corrects
FASTEST_DOPPLER = 0.75  # cycles per symbol
SHIFTS_PER_LOBE, DELAYS_PER_LOBE = 4, 2  # grid points per resolution cell in Doppler and in delay
EARLIEST_DELAY, LATEST_DELAY, LATEST_ECHO = -0.5, 1.25, 2.25  # prefixes
MOST_CONJUGATE_STEPS = 8  # in coloured noise
CONJUGATE_TOLERANCE = 0.1  # nats for each degree of freedom of the fit
SUBCARRIERS_PER_MODE = 4  # for each stream; from this many on, the expected Gram matrix is used

# The search
COARSE_STEP, FINE_STEP, FINEST_STEP = 0.2, 0.02, 0.002  # subcarriers
SEARCHED_TILES = 2
LEAST_BEAMS = 4  # of more antennas than this, only the strongest beams are searched
LATE_PENALTY, EARLY_PENALTY = 3.0, 8.0  # nats per prefix; they choose among a comb's aliases
FIRST_BLUR = 0.2  # as BLUR, for the first delay profile if it has aliases just outside the prefix

# Learning the prior
LARGEST_FACTOR = 10.0  # by which a power may change in one step
DISCOVERY_SIGMAS = 4.0  # the threshold of the score test that adds an atom
BLUR = 0.1  # of each atom's power goes to its neighbours, so that a peak can move
ANTENNA_SAMPLES = 0.5  # of the fitted weights count as independent samples of their covariance

# Learning from data
EXTRINSIC = True  # whether an element is detected on a channel that leaves out its own data
SHORTEST_STRIDE = 0.1  # the least step size, for a step that reverses the one before
NEXT_IN_LINE = 1.5  # symbols whose error is within this factor of the least are admitted together
READY_TO_GROW = 0.15  # of the noise: the next symbols are admitted after a smaller channel update
MOST_WAIT = 4  # or else once in so many rounds
HARMLESS_ERROR = 1.5  # of the noise: a symbol with less channel error is admitted at once
DECIDED = 0.01  # so is a symbol whose posterior variance is below this share of its prior one
POOR_PREDICTION = 4.0  # of the noise: with such an error, a coded window gets a second attempt
ROUNDS_PER_REVIEW = 3  # with a code; a review relearns the prior and repeats the noise's tests
MISFIT_GAIN = 2.0  # wrong decisions hide about half of a channel error from the residual
COOLING = 0.85  # the residual-ICI variance is phased in as 1 - COOLING^round
MOST_PILOT_STEPS = 9  # of a fit to known symbols
RUNAWAY = 100.0  # a fit with more power than this has diverged, and is rejected

# Without a code
RESTARTS = 2
POOR_START = 10.0  # of the noise: restart if every symbol's first channel error is larger
WORTHWHILE = 0.05  # the fall in the AIC that justifies one more restart
EXACT_DELAYS = True  # whether restarts fit single paths, if the next two are both exceeded
UNDECIDED = 1e-3  # the symbols' summed variance: one chance in twenty of one error in 256-QAM
NOTICEABLE = 0.1  # of the noise: a channel's error that costs 0.4 dB

# Disturbances
LEAST_NOISE = 1e-7  # single precision resolves no less
FALSE_ALARM_NATS = 14.0  # a sample or a tone is removed if it is so unlikely to be noise
MOST_TONES = 8
TONE_PEAK = 3.0  # over the median of the subcarriers around it
FLOOR_BONUS = 0.05  # nats for each element, by which a window must beat the floor alone
COLOUR_SIGMAS, LEAST_COLOUR = 4.0, 0.1  # the test's significance, and its least effect size
# The windows over which a covariance is averaged: their decay lengths in (subcarriers, symbols).
COVARIANCE_WINDOWS = ((1.4, 0.7), (1.0, 100.0), (8.0, 0.3))
COLOUR_MOVE = 0.5  # of the noise: a larger channel update postpones the test for coloured noise
