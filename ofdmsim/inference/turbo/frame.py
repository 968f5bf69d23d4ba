"""One frame: overlapping windows, each detected and smoothed in turn, and the decoder's rounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.detectors.interface import Detector
from ofdmsim.inference.decoding import Exchange, with_ratios
from ofdmsim.inference.turbo.opening import open_first, open_next
from ofdmsim.inference.turbo.window import Window
from ofdmsim.inference.walk import walk
from ofdmsim.records import Observation

_SETTLED = 0.01  # of the noise: a round that moves the channel less than this is the last
_MOVING = 0.3  # and one that moves it more may yet help the decoder
# Where pilots are few, only the data tell a delay from its aliases, and part of the band may have
# locked on a wrong guess by then. So it starts again from what it has learnt.
_UNSURE, _RESTARTS, _WORTHWHILE = 10.0, 2, 0.05
_DOUBTFUL = 1e-3  # the symbols' summed variance: one chance in twenty of one error in 256-QAM
_NOTICEABLE = 0.1  # of the noise: a channel's error that costs 0.4 dB
_STUCK = 2  # rounds without progress, after which symbols that misfit start again


@dataclass(frozen=True)
class Span:
    symbols: slice
    kept: slice  # those of them that its results stand for, in the frame


def cut_spans(symbols: int, length: int) -> list[Span]:
    """Neighbours share at least a third of their symbols."""
    length = min(length, symbols)
    count = 1 + -(-(symbols - length) // max(1, 2 * length // 3))
    starts = np.linspace(0, symbols - length, count).astype(int).tolist()
    cuts = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), symbols]
    return [Span(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def settled_windows(
    seen: Observation,
    spans: list[Span],
    detector: Detector | None,
    limit: float,
    learns: bool,
    rounds: int,
) -> Iterator[tuple[Span, Window]]:
    """From the first pilots onwards, then backwards; each after up to `rounds` with no decoder."""
    waveform = seen.model.waveform
    blank = np.broadcast_to(np.float32(0), (*seen.data.shape[1:], waveform.constellation.bits))

    def settle(window: Window, _: int) -> Window:
        if not (detector and rounds and len(window.carrying)):
            return window
        restarts = learns and not window.admitted.any()
        unsure = window.errors.min() > _UNSURE * window.noise
        _iterate(window, detector, blank, rounds)
        sharpens = not seen.decoders and _could_gain(window)
        for _ in range(_RESTARTS if restarts and (unsure or sharpens) else 0):
            again = _iterate(window.afresh(sharpens=sharpens), detector, blank, rounds)
            gain, window = window.cost - again.cost, min(window, again, key=lambda w: w.cost)
            if gain < _WORTHWHILE:
                break
        return window

    first = next(i for i, span in enumerate(spans) if waveform.first_pilot_symbol < span.kept.stop)
    start = open_first(seen, spans[first].symbols, limit, learns)
    steps = walk(
        start,
        lambda last, _, i: open_next(last, spans[i].symbols),
        settle,
        range(len(spans)),
        first,
    )
    return ((spans[index], window) for index, _, window in steps)


def _could_gain(window: Window) -> bool:
    """Whether a better channel could change any decision."""
    doubtful = window.variance.sum() > _DOUBTFUL
    return bool(doubtful and window.assumed.mean() > (1 + _NOTICEABLE) * window.noise)


def _iterate(window: Window, detector: Detector, priors: RealArray, rounds: int) -> Window:
    """The rounds that it takes to grow out from the pilots are not counted."""
    while rounds:
        window.detect(detector, priors)
        window.admit()
        window.smooth()
        if not window.growing:
            rounds = 0 if window.change < _SETTLED else rounds - 1
    return window


def decode(windows: list[tuple[Span, Window]], detector: Detector, exchange: Exchange) -> RealArray:
    """Rounds of detection, decoding and smoothing. Returns the detector's last ratios."""
    ratios = np.zeros_like(exchange.priors)
    windows = [(span, window) for span, window in windows if len(window.carrying)]
    while True:
        for span, window in windows:
            found = window.detect(detector, exchange.priors)
            found = with_ratios(found, window.waveform.constellation)
            assert found.ratios is not None
            symbols, kept = kept_symbols(span, window)
            ratios[symbols] = found.ratios[kept]
        changing = any(window.growing or window.change > _MOVING for _, window in windows)
        unsure = any(window.assumed.mean() > (1 + _MOVING) * window.noise for _, window in windows)
        if not exchange.decode(ratios, changing=changing, unsure=unsure):
            return ratios
        for _, window in windows:
            window.admit()
            window.smooth()
            if exchange.stalled >= _STUCK:
                window.expel()


def kept_symbols(span: Span, window: Window) -> tuple[IntArray, BoolArray]:
    """Of a window's symbols with data: those that it stands for, and a mask of them."""
    symbols = window.carrying + span.symbols.start
    kept = (symbols >= span.kept.start) & (symbols < span.kept.stop)
    return symbols[kept], kept
