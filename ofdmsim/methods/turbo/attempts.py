"""Attempts at a frame: where a window may have locked falsely, it is received again.

A restart keeps the statistics that were learnt, and drops the decisions. Another explanation of the
pilots starts afresh. The CRC chooses among the attempts, or without a code the likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.methods.turbo.gradient import score
from ofdmsim.methods.turbo.learning import with_exact_delays
from ofdmsim.methods.turbo.schedule import first_step, open_first, open_next, refine
from ofdmsim.methods.turbo.window import SoftSymbols, Window, WindowInput
from ofdmsim.receiver.records import Decisions, Detector
from ofdmsim.receiver.rounds import Decoders, llrs_of, take_rounds
from ofdmsim.receiver.tracking import walk

# ---- With a code


def explained_windows(
    inputs: list[WindowInput], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """Where the pilots leave several explanations, the CRC chooses.

    If none passes, the first is kept for a retransmission. But a few elements may hide an
    interferer from the test, so it is taken in coloured noise if any other fits better so.

    Known statistics are those of all trials, and one trial's few rays may be far sparser. So the
    explanations of a receiver that learns come after them.
    """
    likeliest = _decoded_windows(inputs, detector, decoders, iterations)
    if decoders.crc_ok.all():
        return likeliest
    first_attempt, first = decoders.attempt(), likeliest[0]

    def again(explained: list[WindowInput]) -> list[Window]:
        decoders.start_again()
        return _decoded_windows(explained, detector, decoders, iterations)

    def alternatives(windows: list[Window], given: list[WindowInput]) -> Iterator[list[Window]]:
        for explanation in (one for window in windows for one in window.alternatives):
            yield again([one.explained_by(explanation) for one in given])
        if not given[0].learns:
            learning = [replace(one, learns=True) for one in given]
            yield (learnt := again(learning))
            yield from alternatives(learnt, learning)

    windows, gain = None, 0.0
    for windows in alternatives(likeliest, inputs):
        if decoders.crc_ok.all():
            return windows
        if windows[0].noise.colour and not first.noise.colour:
            gain = max(gain, _aic(first) - _aic(windows[0]))
    if gain:
        return again([one.coloured() for one in inputs])
    if windows:
        decoders.return_to(first_attempt)
    return likeliest


def _decoded_windows(
    inputs: list[WindowInput], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """Iterate with the decoders, and return the final windows in order.

    Several windows first converge without the decoders; a single one uses them from its first
    round.
    """
    opened = settled_windows(inputs, None if len(inputs) == 1 else detector, iterations)
    windows = sorted((window for window, _ in opened), key=lambda w: w.inputs.kept.start)
    return decode_windows(windows, detector, decoders, iterations)


def decode_windows(
    windows: list[Window], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """If its pilots predicted a single window poorly, part of a symbol may lock on wrong decisions.

    So it gets a second attempt, with the code blocks that have passed as pilots.
    """
    single = len(windows) == 1
    with_data = [window for window in windows if len(window.detected)]
    if not iterations:
        take_rounds([replace(window, update_power=0) for window in with_data], detector, decoders)
        return windows
    rounds = take_rounds(with_data, detector, decoders, refine, iterations * single)
    first = with_data[0]
    poor_start = first.errors.max() > first.tuning.poor_prediction * first.noise.variance
    if single and poor_start and decoders.rounds_left and decoders.partly_decoded:
        decoders.start_again()
        again = _restart(first, rounds.segments[0], fits_paths=False)
        rounds = take_rounds([again], detector, decoders, refine, iterations)
    last = {window.inputs.kept.start: window for window in rounds.segments}
    return [last.get(window.inputs.kept.start, window) for window in windows]


# ---- Without the decoders

_Decided = tuple[Window, Decisions]
_Attempt = tuple[Window, Decisions | None]


def settled_windows(
    inputs: list[WindowInput], detector: Detector | None, iterations: int
) -> Iterator[_Attempt]:
    """Open each window and run its rounds without a decoder. Yields it with its last decisions.

    The order is from the window with the first pilots to the frame's end, and then back to its
    start. Each window opens on a copy of its inputs, so that their cached arrays go with it.
    """
    first = next(i for i, w in enumerate(inputs) if w.waveform.first_pilot_symbol < w.kept.stop)
    unsettled: _Attempt = (open_first(replace(inputs[first])), None)
    steps = walk(
        unsettled,
        lambda last, _, index: (
            open_next(last[0], replace(inputs[index], learns=last[0].inputs.learns)),
            None,
        ),
        lambda opened, _: _settle(opened[0], detector, iterations),
        range(len(inputs)),
        first,
    )
    return (settled for _, _, settled in steps)


def _settle(window: Window, detector: Detector | None, iterations: int) -> _Attempt:
    """Take the rounds. If they seem to lock falsely, the data's likelihood chooses among others."""
    if not (detector and iterations and len(window.detected)):
        return window, None

    def attempt(start: Window) -> _Decided:
        rounds = take_rounds([start], detector, None, refine, iterations)
        return rounds.segments[0], rounds.decisions[0]

    best = attempt(window)
    if window.inputs.coded:
        return _restarted(window, best, attempt)
    # Decisions can be certain under a CFO's alias only if it turns symbols that have no pilots.
    is_sure = _is_decided(best[0]) and window.inputs.grid.has_pilots.all()
    is_open = window.sources[0].cfo.phase_step and not is_sure
    for explanation in window.alternatives if is_open else ():
        opened = open_first(window.inputs.explained_by(explanation))
        if _is_likelier(other := attempt(opened), best):
            window, best = opened, other
    if _may_have_slipped(window):
        tuning = replace(window.tuning, longest_spread=window.tuning.short_spread)
        other = attempt(opened := open_first(replace(window.inputs, tuning=tuning)))
        if _aic(other[0]) < _aic(best[0]):
            window, best = opened, other
    best = _restarted(window, best, attempt)
    starts = _plainer_starts(window, best[0])
    while _is_locked(window, best[0]) and (opened_again := next(starts, None)):
        other = _restarted(opened_again, attempt(opened_again), attempt)
        best = other if _is_likelier(other, best) else best
    return best


def _is_decided(window: Window) -> bool:
    return bool(window.symbols.variance.sum() < window.tuning.undecided)


def _may_have_slipped(opened: Window) -> bool:
    """Far from any pilot, the data fit a channel that is turned by a right angle just as well.

    No misfit shows that. But an attempt that expects short delays then needs fewer weights.
    """
    tuning, is_first = opened.tuning, not opened.symbols.admitted.any()
    is_unknown = opened.errors.min() > tuning.unknown_channel
    return bool(tuning.short_spread and opened.inputs.has_aliases and is_first and is_unknown)


def _is_locked(opened: Window, window: Window) -> bool:
    """Whether doubtful decisions go with a misfit that the pilots lacked, or a restless channel."""
    noise, tuning = window.noise, window.tuning
    misfits = noise.excess.max() > noise.variance or (noise.colour and not opened.noise.colour)
    is_suspect = misfits or window.change > tuning.resting_update
    return bool(tuning.plainer_starts and is_suspect and not _is_decided(window))


def _plainer_starts(opened: Window, locked: Window) -> Iterator[Window]:
    """Wrong decisions pass for an interferer, which then excuses them. So white noise comes first.

    Learnt statistics come next, as with a code. A later window cannot search for them.
    """
    inputs = opened.inputs if opened.noise.colour else opened.inputs.white()
    if locked.noise.colour and not opened.noise.colour:
        yield _restart(replace(opened, inputs=inputs), locked, locked.fits_paths)
    if not (inputs.learns or opened.symbols.admitted.any()):
        yield open_first(replace(inputs, learns=True))


def _restarted(opened: Window, best: _Decided, attempt: Callable[[Window], _Decided]) -> _Decided:
    """Where pilots are few, only the data tell a delay from its aliases.

    By then part of the band may have locked on wrong decisions. So the first window starts again
    from the prior that it has learnt, and the attempt with the lowest AIC is kept.
    """
    tuning, noise = opened.tuning, best[0].noise.variance
    poor_start = opened.errors.min() > tuning.poor_start * opened.noise.variance
    noticeable = best[0].detector_noise.mean() > (1 + tuning.noticeable) * noise
    could_gain = noticeable and not _is_decided(best[0])  # a better channel could change a decision
    fits_paths = bool(tuning.exact_delays and not opened.inputs.coded and could_gain)
    is_first = not opened.symbols.admitted.any()  # later ones inherit decisions
    if opened.inputs.learns and is_first and (poor_start or fits_paths):
        for _ in range(tuning.restarts):
            again = attempt(_restart(opened, best[0], fits_paths))
            gain = _aic(best[0]) - _aic(again[0])
            best = again if gain > 0 else best
            if gain < tuning.worthwhile:
                break
    return best


def _restart(opened: Window, window: Window, fits_paths: bool) -> Window:
    """The `window` with its learnt priors, but with no decisions.

    Wrong decisions leave a coloured residual. So the noise's covariance and excess are taken from
    `opened`, the same window before its first round.
    """
    sources, tuning = window.sources, window.tuning
    if window.inputs.mixes_pilots:  # it has no clear pilots to start from, but it has a channel
        noise = replace(window.noise, excess=opened.noise.excess)
        return replace(window, symbols=opened.symbols, noise=noise, rounds=0)
    if fits_paths:
        signals = window.signals()
        sources = tuple(with_exact_delays(s, score(window, s, signals)[0], tuning) for s in sources)
    noise = replace(window.noise, excess=opened.noise.excess, colour=opened.noise.colour)
    symbols = SoftSymbols.blank(window.inputs)
    again = Window(opened.inputs, window.samples, sources, symbols, noise, fits_paths=fits_paths)
    return first_step(replace(again, alternatives=opened.alternatives))


def _is_likelier(other: _Decided, best: _Decided) -> bool:
    (ours, entropy), (theirs, _), tuning = _surprise(*other), _surprise(*best), best[0].tuning
    return ours + tuning.open_nats + tuning.doubt * entropy < theirs


def _surprise(window: Window, decisions: Decisions) -> tuple[float, float]:
    """Minus the log-likelihood of the samples, with the data marginalised; and their entropy.

    That is the mean misfit under the symbols' posterior, less its entropy. The channel is the
    extrinsic one, so a more flexible model gains nothing by fitting the noise.
    """
    signals, noise, total = window.signals(), window.noise, 0.0
    for source in window.sources:
        misfit = score(window, source, signals)[1]
        each = misfit.power / misfit.expected + np.log(misfit.expected / noise.variance)
        total += window.rx * float(np.vdot(each + noise.log_power, misfit.known + misfit.data))
    _, data = window.inputs.grid.for_detector
    llrs = llrs_of(decisions, window.inputs.waveform.constellation)[data]
    entropy = float(scipy.special.entr(scipy.special.expit([llrs, -llrs])).sum())
    return total - entropy, entropy


def _aic(window: Window) -> float:
    """Akaike's information criterion, per resource element."""
    waveform, noise = window.inputs.waveform, window.noise
    elements = len(noise.excess) * waveform.users * waveform.user_subcarriers
    misfit = noise.log_power + np.log1p(noise.excess / noise.variance).mean()
    parameters = 2 * window.freedom + window.rx * bool(noise.colour)  # at one antenna
    return float(misfit + parameters / elements)
