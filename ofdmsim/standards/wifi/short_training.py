"""The first stage of the search: stretches that repeat every 16 samples, as the short training."""

from collections.abc import Iterator

import numpy as np

from ofdmsim.arrays import power
from ofdmsim.standards.air import Samples
from ofdmsim.standards.wifi.grid import SHORT_PERIOD

_PERIODS = 9  # of the ten, so many are whole wherever the packet starts
_LAGS = np.array([1, 2, 3])  # of the autocorrelation, in periods
_THRESHOLD = 15.0  # in white noise the score is Gamma(3), and passes this once in 25,000
_APART = 5  # periods: the least distance between two candidates
_ANGLES = np.linspace(-np.pi, np.pi, 512, endpoint=False)
_DEROTATIONS = np.exp(-1j * np.outer(_ANGLES, _LAGS))


def candidates(samples: Samples, span: range) -> Iterator[tuple[int, float]]:
    """Where in `span` a short training may start, and its coarse CFO in cycles per sample."""
    from ofdmsim.standards.wifi.short_training_kernels import add_correlations

    first = -(-span.start // SHORT_PERIOD) - _APART
    places = -(-span.stop // SHORT_PERIOD) + _APART - first
    block = samples.read(first * SHORT_PERIOD, (places + _PERIODS) * SHORT_PERIOD)
    correlations = np.zeros((len(_LAGS), places + _PERIODS), complex)
    for channel in block:
        add_correlations(channel, np.zeros((4, 2, SHORT_PERIOD)), correlations)
    running = np.cumsum(correlations, axis=1, out=correlations)
    sums = [
        own[_PERIODS - 1 :][:places] - own[lag - 1 :][:places]
        for lag, own in zip(_LAGS, running, strict=True)
    ]
    weights = (SHORT_PERIOD - 1) / (len(block) * (_PERIODS - _LAGS))
    score = np.sum([w * power(own) for w, own in zip(weights, sums, strict=True)], axis=0)

    above = _APART + np.flatnonzero(score[_APART:-_APART] > _THRESHOLD)
    around = score[above[:, None] + np.arange(-_APART, _APART + 1)]
    for place in above[around.argmax(axis=1) == _APART]:
        angle = _ANGLES[(_DEROTATIONS @ [own[place] for own in sums]).real.argmax()]
        yield int(first + place) * SHORT_PERIOD, float(angle / (2 * np.pi * SHORT_PERIOD))
