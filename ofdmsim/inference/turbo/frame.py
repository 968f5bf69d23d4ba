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
from ofdmsim.inference.turbo.attempts import restart, settle
from ofdmsim.inference.turbo.opening import open_first, open_next
from ofdmsim.inference.turbo.source import SourceConfig
from ofdmsim.inference.turbo.steps import first_step, refine, update
from ofdmsim.inference.turbo.window import SoftSymbols, Window, WindowInput
from ofdmsim.inference.walk import walk
from ofdmsim.records import Observation


@dataclass(frozen=True)
class Schedule:
    length: int  # of a window
    cfo_limit: float
    learns: bool
    iterations: int  # the most rounds without a decoder


def cut_windows(symbols: int, length: int) -> list[tuple[slice, slice]]:
    """Each window's symbols, and those kept from it. Neighbours share at least a third."""
    length = min(length, symbols)
    count = 1 + -(-(symbols - length) // max(1, 2 * length // 3))
    starts = np.linspace(0, symbols - length, count).astype(int).tolist()
    cuts = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), symbols]
    return [(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def settled_windows(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: Schedule,
    detector: Detector | None,
) -> Iterator[tuple[Window, Decisions | None]]:
    """Open each window and run its rounds without a decoder. Yields it with its last decisions.

    The order is from the window with the first pilots to the frame's end, and then back to its
    start.
    """
    waveform = observation.model.waveform
    cuts = cut_windows(waveform.symbols, schedule.length)
    first = next(i for i, (_, kept) in enumerate(cuts) if waveform.first_pilot_symbol < kept.stop)
    inputs = WindowInput(observation, *cuts[first], schedule.learns, schedule.cfo_limit)
    unsettled: tuple[Window, Decisions | None] = (open_first(inputs, configs), None)
    steps = walk(
        unsettled,
        lambda last, _, index: (open_next(last[0], *cuts[index]), None),
        lambda opened, _: settle(opened[0], detector, schedule.iterations),
        range(len(cuts)),
        first,
    )
    return (settled for _, _, settled in steps)


def decode(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: Schedule,
    detector: Detector,
    decoders: Decoders,
) -> list[Window]:
    """Iterate with the decoders, and return the final windows in order.

    Several windows first converge without the decoders; a single one uses them from its first
    round. If its pilots predicted it poorly, part of a symbol may lock on wrong decisions. So it
    gets a second attempt, with the code blocks that have passed as pilots.
    """
    single = observation.model.waveform.symbols <= schedule.length
    opened = settled_windows(observation, configs, schedule, None if single else detector)
    windows = sorted((window for window, _ in opened), key=lambda w: w.inputs.kept.start)
    with_data = [window for window in windows if len(window.detected)]
    if not schedule.iterations:
        take_rounds([replace(window, update_power=0) for window in with_data], detector, decoders)
        return windows
    rounds = take_rounds(with_data, detector, decoders, refine, schedule.iterations * single)
    first = with_data[0]
    poor_start = first.errors.max() > constants.POOR_PREDICTION * first.noise.variance
    if single and poor_start and decoders.rounds_left and decoders.partly_decoded:
        decoders.start_again()
        again = restart(first, rounds.segments[0], fits_paths=False)
        rounds = take_rounds([again], detector, decoders, refine, schedule.iterations)
    last = {window.inputs.kept.start: window for window in rounds.segments}
    return [last.get(window.inputs.kept.start, window) for window in windows]


def refit_on_decoded(window: Window, sent: ComplexArray) -> Window:
    """Once all CRCs pass, fit the channel to the sent frame (symbol, tx, subcarrier) as pilots."""
    old = window.symbols
    symbols = SoftSymbols(
        mean=sent[window.inputs.symbols].astype(np.complex64),
        variance=np.zeros_like(old.variance),
        covariance=np.zeros_like(old.covariance),
        ages=old.ages + 1,
    )
    # If the blocks passed on a poor channel, the noise variance still includes that channel's
    # error. It then needs at least one update.
    passed_early = window.errors.max() > window.noise.variance
    for step in range(constants.MOST_PILOT_STEPS):
        before = _as_pilots(window, symbols)
        if step:
            window = update(before, review=True)
        else:
            window = first_step(before, review=window.change > MOVING)
        converged = window.update_power < 1 and window.noise.variance > before.noise.variance / 2
        if converged and (step or not passed_early):
            break
    return window


def _as_pilots(window: Window, symbols: SoftSymbols) -> Window:
    """Known symbols need no extrinsic channel, and the channel's error is no noise to them."""
    sources = tuple(
        replace(source, fit=replace(source.fit, errors=0 * source.fit.errors, onsager=None))
        for source in window.sources
    )
    noise = replace(window.noise, excess=np.zeros(len(symbols.ages)))
    return replace(window, symbols=symbols, sources=sources, noise=noise)
