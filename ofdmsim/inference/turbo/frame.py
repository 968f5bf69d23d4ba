"""One frame through `turbo`: its windows, and the schedule of their rounds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.detectors.interface import Decisions, Detector
from ofdmsim.inference.decoders import Decoders
from ofdmsim.inference.rounds import MOVING, take_rounds
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.opening import open_first, open_next
from ofdmsim.inference.turbo.scoring import score
from ofdmsim.inference.turbo.sharpening import with_exact_delays
from ofdmsim.inference.turbo.source import Sender
from ofdmsim.inference.turbo.steps import first_step, refine, update
from ofdmsim.inference.turbo.window import Given, SoftSymbols, Window
from ofdmsim.inference.walk import walk
from ofdmsim.records import Observation

_POOR_START = 10.0  # of the noise: the error of the best known symbol
_WORTHWHILE = 0.05  # the fall in `_cost` for which it starts yet again
_UNDECIDED = 1e-3  # the symbols' summed variance: one chance in twenty of one error in 256-QAM
_NOTICEABLE = 0.1  # of the noise: a channel's error that costs 0.4 dB


@dataclass(frozen=True)
class Schedule:
    length: int  # of a window
    cfo_limit: float
    learns: bool
    iterations: int  # the most rounds without a decoder


def cut_windows(symbols: int, length: int) -> list[tuple[slice, slice]]:
    """Each one's symbols, and those that it stands for. Neighbours share at least a third."""
    length = min(length, symbols)
    count = 1 + -(-(symbols - length) // max(1, 2 * length // 3))
    starts = np.linspace(0, symbols - length, count).astype(int).tolist()
    cuts = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), symbols]
    return [(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def settled_windows(
    seen: Observation, senders: list[Sender], schedule: Schedule, detector: Detector | None
) -> Iterator[tuple[Window, Decisions | None]]:
    """From the first pilots onwards, then backwards. Each takes its rounds without a decoder."""
    waveform = seen.model.waveform
    cuts = cut_windows(waveform.symbols, schedule.length)
    first = next(i for i, (_, kept) in enumerate(cuts) if waveform.first_pilot_symbol < kept.stop)
    start = open_first(Given(seen, *cuts[first], schedule.learns), senders, schedule.cfo_limit)
    unsettled: tuple[Window, Decisions | None] = (start, None)
    steps = walk(
        unsettled,
        lambda last, _, index: (open_next(last[0], *cuts[index]), None),
        lambda opened, _: _settle(opened[0], detector, schedule.iterations),
        range(len(cuts)),
        first,
    )
    return (settled for _, _, settled in steps)


def decode(
    seen: Observation,
    senders: list[Sender],
    schedule: Schedule,
    detector: Detector,
    decoders: Decoders,
) -> list[Window]:
    """The windows in order, once the decoders have finished. A single one meets them at once.

    If its pilots predicted it poorly, part of a symbol may lock on a wrong guess. So it starts
    again, with the code blocks that have passed as pilots.
    """
    single = seen.model.waveform.symbols <= schedule.length
    opened = settled_windows(seen, senders, schedule, None if single else detector)
    windows = sorted((window for window, _ in opened), key=lambda w: w.given.kept.start)
    carrying = [window for window in windows if len(window.detected)]
    if not schedule.iterations:
        take_rounds([replace(window, move=0) for window in carrying], detector, decoders)
        return windows
    rounds = take_rounds(carrying, detector, decoders, refine, schedule.iterations * single)
    first = carrying[0]
    poor_start = first.errors.max() > constants.POOR_PREDICTION * first.noise.variance
    if single and poor_start and decoders.rounds_left and decoders.partly_decoded:
        decoders.start_again()
        again = _afresh(first, rounds.segments[0], fits_paths=False)
        rounds = take_rounds([again], detector, decoders, refine, schedule.iterations)
    last = {window.given.kept.start: window for window in rounds.segments}
    return [last.get(window.given.kept.start, window) for window in windows]


def confirm(window: Window, sent: ComplexArray) -> Window:
    """Fit it to the frame's symbols (symbol, tx, subcarrier), which checksums have confirmed."""
    old, early = window.symbols, window.errors.max() > window.noise.variance
    certain = (
        np.zeros_like(old.variance),
        np.zeros_like(old.covariance),
        old.ages + 1,
    )
    symbols = SoftSymbols(sent[window.given.symbols].astype(np.complex64), *certain)
    for step in range(constants.MOST_PILOT_STEPS):
        # The symbols are pilots now, so the channel's error is no noise to them.
        sources = tuple(
            replace(source, fit=replace(source.fit, errors=0 * source.fit.errors, own_parts=None))
            for source in window.sources
        )
        noise = replace(window.noise, excess=np.zeros(len(old.admitted)))
        before = replace(window, symbols=symbols, sources=sources, noise=noise)
        window = update(before, True) if step else first_step(before, window.change > MOVING)
        if window.move < 1 and window.noise.variance > noise.variance / 2 and (step or not early):
            break
    return window


def _settle(
    window: Window, detector: Detector | None, iterations: int
) -> tuple[Window, Decisions | None]:
    """Where pilots are few, only the data tell a delay from its aliases.

    By then part of the band may have locked on a wrong guess. So the first window starts again
    from the statistics that it has learnt, and the best attempt is kept.
    """
    if not (detector and iterations and len(window.detected)):
        return window, None

    def attempt(start: Window) -> tuple[Window, Decisions]:
        rounds = take_rounds([start], detector, None, refine, iterations)
        return rounds.segments[0], rounds.decisions[0]

    best = attempt(window)
    poor_start = window.errors.min() > _POOR_START * window.noise.variance
    fits_paths = constants.EXACT_DELAYS and not window.given.seen.decoders and _could_gain(best[0])
    if window.given.learns and not window.symbols.admitted.any() and (poor_start or fits_paths):
        for _ in range(constants.RESTARTS):
            again = attempt(_afresh(window, best[0], fits_paths))
            gain = _cost(best[0]) - _cost(again[0])
            best = again if gain > 0 else best
            if gain < _WORTHWHILE:
                break
    return best


def _afresh(opened: Window, window: Window, fits_paths: bool) -> Window:
    """With what it has learnt of the statistics, but with no decisions.

    Wrong decisions leave a coloured residual, so the noise has the colour that the pilots gave it.
    """
    sources = window.sources
    if fits_paths:
        residual = window.samples - window.signal()
        sources = tuple(with_exact_delays(s, score(window, s, residual)[0]) for s in sources)
    noise = replace(window.noise, excess=opened.noise.excess, colour=opened.noise.colour)
    symbols = SoftSymbols.blank(window.given)
    return first_step(
        Window(window.given, window.samples, sources, symbols, noise, fits_paths=fits_paths)
    )


def _could_gain(window: Window) -> bool:
    """Whether a better channel could change any decision."""
    undecided = window.symbols.variance.sum() > _UNDECIDED
    return bool(undecided and window.assumed.mean() > (1 + _NOTICEABLE) * window.noise.variance)


def _cost(window: Window) -> float:
    """Akaike's criterion for each resource element: how badly it fits, with how many weights."""
    waveform, noise = window.given.waveform, window.noise
    elements = len(noise.excess) * waveform.users * waveform.user_subcarriers
    freedom = sum(source.fit.freedom for source in window.sources)
    misfit = noise.log_power + np.log1p(noise.excess / noise.variance).mean()
    return float(misfit + 2 * freedom / elements)
