"""Opening a window: the first from its pilots, and each further one from its neighbour."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.inference.turbo.fitting import Fit
from ofdmsim.inference.turbo.known import Known
from ofdmsim.inference.turbo.source import Source, Tuning
from ofdmsim.inference.turbo.start import guess_starts, told_starts
from ofdmsim.inference.turbo.tiles import cut_tiles
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Observation

_SEARCHED_TILES = 2
_MOST_PILOT_STEPS = 9
_FIRST_DOUBT = 0.01  # of an offset from the search, in subcarriers


def open_first(seen: Observation, symbols: slice, limit: float, learns: bool) -> Window:
    model, waveform = seen.model, seen.model.waveform
    received = seen.received[0, symbols]
    (count, rx, size), step = received.shape, model.oscillator.phase_step(waveform)
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    shared = model.oscillator.sharing in ("none", "shared")
    firsts, knowns, places = np.arange(0, waveform.tx, streams), [], []
    for first in firsts.tolist():
        antennas, own = slice(first, first + streams), seen.owner[0] == first // waveform.user_tx
        tiles = cut_tiles(np.flatnonzero(own), waveform.band, size)
        sent, rows = seen.symbols[0, symbols, antennas], own & ~seen.data[0, symbols].any(axis=1)
        heard = (sent.any(axis=1) & rows).any(axis=1)
        times = np.flatnonzero(heard) if heard.any() else np.arange(1)
        cells = received[times], sent[times], rows[times]
        crowded = not rows[times][:, waveform.band].all()
        knowns.append(Known(*cells, times, count, tiles[:_SEARCHED_TILES], step, shared, crowded))
        places.append((antennas, own, tiles))
    starts = []
    for group in [slice(None)] if shared else [slice(i, i + 1) for i in range(len(knowns))]:
        if learns:
            starts += guess_starts(knowns[group], limit, waveform)
        else:
            starts += told_starts(knowns[group], limit, model, model.tx_powers[firsts[group]])
    sources = [
        Source(
            *place,
            Tuning(np.broadcast_to(start.offsets, rx), step, count, size),
            Fit.blank(start.statistics, streams, rx, size),
        )
        for place, start in zip(places, starts, strict=True)
    ]
    window = Window(seen, symbols, sources, min(start.noise for start in starts), learns)
    window.smooth(fitted=False)
    for _ in range(_MOST_PILOT_STEPS):
        before = window.noise
        window.smooth()
        if window.noise > before / 2 and window.change < 1:
            break
    if learns:
        window.review_noise()
    return window


def open_next(last: Window, symbols: slice) -> Window:
    """It takes over the statistics, and all that is known of the symbols that the two share."""
    shared = range(max(symbols.start, last.symbols.start), min(symbols.stop, last.symbols.stop))
    here, there = (
        slice(shared.start - s.start, shared.stop - s.start) for s in (symbols, last.symbols)
    )
    sources = []
    for source in last.sources:
        source = _recentred(source, last)
        old, (_, _, streams, rx, size) = source.fit, source.fit.spectra.shape
        spectra, errors = np.zeros_like(old.spectra), np.zeros_like(old.errors)
        later = there.start - here.start
        turn = np.exp(1j * source.tuning.phase_step * later * source.tuning.offsets)
        spectra[here] = old.spectra[there] * turn[:, None]
        blank = Fit.blank(old.statistics, streams, rx, size).errors[:, : errors.shape[1]]
        errors[:, : blank.shape[1]], errors[here] = blank, old.errors[there]
        sources.append(replace(source, fit=replace(old, spectra=spectra, errors=errors)))
    window = Window(last.seen, symbols, sources, last.noise, last.learns)
    for name in ("admitted", "mean", "variance", "covariance", "excess"):
        getattr(window, name)[here] = getattr(last, name)[there]
    window.smooth(fitted=False)
    window.sharpens = last.sharpens
    return window


def leftover_offset(source: Source) -> float:
    """What the fitted channel's turn from symbol to symbol adds to the offsets.

    The fading turns it too, so it counts only as far as the channel is steady.
    """
    level, step = source.fit.spectra[:, 0] * source.own, source.tuning.phase_step
    turn = complex(np.vdot(level[:-1], level[1:]))
    if not step or not turn:
        return 0.0
    steadiness = abs(turn) / (np.linalg.norm(level[:-1]) * np.linalg.norm(level[1:]))
    wander = max(0.0, 2 * (1 - steadiness)) / step**2 / 8  # the variance that it gives the turn
    return float(np.angle(turn) / step * _FIRST_DOUBT**2 / (_FIRST_DOUBT**2 + wander))


def _recentred(source: Source, window: Window) -> Source:
    """Follow an offset that drifts, so that the spectrum stays around zero."""
    statistics, step = source.fit.statistics, source.tuning.phase_step
    everywhere: RealArray = np.ones(len(source.tuning.offsets))
    if not step or (not window.learns and window.seen.model.oscillator.sharing == "none"):
        return source
    if not window.learns:
        return source.retuned(leftover_offset(source) * everywhere)
    shifts, powers = statistics.courses.shifts, statistics.course_powers.copy()
    places = int(statistics.shift / np.ptp(shifts[:2]))
    powers[: len(shifts)] = np.roll(powers[: len(shifts)], -places)
    centred = replace(statistics, course_powers=powers)
    source = replace(source, fit=replace(source.fit, statistics=centred))
    return source.retuned(places * np.ptp(shifts[:2]) * 2 * np.pi / step * everywhere)
