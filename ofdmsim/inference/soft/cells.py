"""What each subcarrier of a symbol is worth as a measurement, given the detector's doubts.

The detector took the channel's error v for noise. With the shares of `shares`, a subcarrier then
measures the channel as if its noise were (s + v) / information - v: a sure one is a pilot, and a
hopeless one drops out. The shares follow from the channel alone. Were they to follow from the
sample too, they would favour the samples that agree with the estimate, and so bias it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.inference.soft.belief import WeightedMeasurement
from ofdmsim.inference.soft.rows import user_tuning
from ofdmsim.inference.soft.shares import shares_at
from ofdmsim.inference.soft.uncertainty import Uncertainty
from ofdmsim.waveform.ofdm import cfo_ramp


@dataclass(frozen=True)
class Cells:
    """A detected symbol. Powers are means over the receive antennas."""

    snapshot: Snapshot
    data: BoolArray  # (trial, subcarrier)
    mean: ComplexArray  # (trial, tx, subcarrier)
    gram: ComplexArray  # (trial, stream, stream, subcarrier): H^H H of the data
    pull: ComplexArray | None  # (trial, rx, tx, subcarrier): H Cov(x), if the detector gives it
    error: RealArray  # (trial, subcarrier): what the channel's error adds
    doubt: RealArray  # (trial, subcarrier): what the symbols' variance adds
    leaked: RealArray  # (trial,): what the variance of all others adds
    most_leaked: RealArray  # (trial,): the same, if nothing were known of the data

    def __getitem__(self, trials: Array) -> "Cells":
        return replace(self, **{k: v[trials] for k, v in vars(self).items() if v is not None})


def read_cells(
    snapshot: Snapshot, decisions: Decisions, uncertainty: Uncertainty, one_offset: bool
) -> Cells:
    """`snapshot` is what the decisions were made from, and `uncertainty` that of its channel."""
    waveform, response, data = snapshot.waveform, snapshot.response, snapshot.data
    trials, rx, _, _, size = response.spectra.shape
    by_user = (trials, rx, waveform.users, waveform.user_tx, size)
    direct = response.spectra[:, :, :, 0] * data[:, None]
    leaking = power(response.spectra[:, :, :, 1:]).sum(axis=(1, 3)) / rx
    leaking = leaking + uncertainty.leaked[:, None, None] / waveform.user_tx
    leftover: ComplexArray | None = None
    if not one_offset:
        tuning = user_tuning(response.cfo, waveform)
        crossing = 1 - np.sinc(response.cfo[..., None] - tuning[:, :, None]) ** 2
        leaking = leaking + (power(direct) * crossing.mean(axis=-1, keepdims=True)).mean(axis=1)
        leftover = cfo_ramp(response.cfo - tuning[..., waveform.user_of_tx], size)
        leftover = leftover.mean(axis=-1, keepdims=True)
        direct = direct * leftover
    own = direct.reshape(by_user).sum(axis=2) if waveform.users > 1 else direct
    gram = (own.conj()[:, :, :, None] * own[:, :, None]).sum(axis=1)

    variance = np.zeros(data.shape) if decisions.variance is None else decisions.variance
    covariance: Array | None = decisions.covariance
    if covariance is None and decisions.variance is not None and waveform.user_tx == 1:
        covariance = variance.sum(axis=1)[:, None, None]
    pull, doubt = None, np.zeros((trials, size))
    if covariance is not None and decisions.mean is not None:
        pull = (own[:, :, :, None] * covariance[:, None]).sum(axis=2)
        doubt = (pull * own.conj()).real.sum(axis=(1, 2)) / rx
        if waveform.users > 1:
            pull = np.tile(pull, (1, 1, waveform.users, 1)) * data[:, None]
        pull = pull if leftover is None else pull * leftover.conj()
    return Cells(
        snapshot,
        np.asarray(data.any(axis=1)),
        decisions.symbols if decisions.mean is None else decisions.mean,
        gram,
        pull,
        uncertainty.total,
        doubt,
        (leaking * variance).sum(axis=(1, 2)) / size,
        (leaking * data).sum(axis=(1, 2)) / size,
    )


@dataclass(frozen=True)
class Weighing:
    """A measurement, and what its residuals may be expected to say."""

    measurement: WeightedMeasurement
    share: RealArray  # (trial, subcarrier): of a pilot's information
    sure: RealArray  # (trial, subcarrier): how far the residual is the noise itself


def weigh(cells: Cells, noise: RealArray, excess: RealArray, candidates: float) -> Weighing:
    """`excess` (trial,) is noise that wrong decisions have been seen to add.

    `candidates` is the length of the list from which the detector took its moments.
    """
    snapshot, data = cells.snapshot, cells.data
    base = (noise + cells.leaked + excess)[:, None]
    blurred = base + cells.error
    waveform, snr = snapshot.waveform, _effective_snr(cells, blurred)
    shares = shares_at(waveform.constellation, snr, waveform.user_tx, candidates)
    share = score = sure = np.where(data, shares.hard, 1.0)
    turn = None
    if cells.pull is not None:
        share, score = np.where(data, [shares.information, shares.score], 1.0)
        if waveform.user_tx == 1:  # only the gain's score needs holding back, not the phase's
            turn = (share > 0) * (1 - score)
    # However wrong the decisions are, a pilot is as good as if they had been left as noise.
    ceiling = np.where(data.any(axis=1), noise + cells.most_leaked, np.inf)[:, None]
    spread = base + cells.error * (1 - share + cells.doubt / blurred)
    spread = np.where(data, spread, np.minimum(base, ceiling))
    weight = score / spread
    pull = None if cells.pull is None else cells.pull * weight[:, None, None]
    turn_weight = None if turn is None else turn / spread
    measurement = WeightedMeasurement(
        snapshot.received, snapshot.owner, cells.mean, share / spread, weight, pull, turn_weight
    )
    return Weighing(measurement, share, sure)


def pilots_alone(cells: Cells, noise: RealArray) -> WeightedMeasurement:
    """The known subcarriers, with the data left as noise."""
    snapshot, weight = cells.snapshot, ~cells.data / (noise + cells.most_leaked)[:, None]
    return WeightedMeasurement(snapshot.received, snapshot.owner, snapshot.symbols, weight, weight)


def _effective_snr(cells: Cells, noise: RealArray) -> RealArray:
    """The SNR at which a lone symbol would be as easy to detect: (trial, subcarrier).

    It has a stream's share of the capacity, but no more than the weakest stream has by itself.
    """
    trials, streams, _, size = cells.gram.shape
    alone = cells.gram.reshape(trials, -1, size)[:, :: streams + 1].real
    if streams == 1:
        return np.asarray(alone[:, 0] / noise)
    sent = alone > 0
    weakest = np.where(sent, alone, alone.max(axis=1, keepdims=True)).min(axis=1) / noise
    left, pivot = cells.gram, alone[:, 0] + noise
    volume = pivot / noise
    for _ in range(1, streams):  # det(I + gram / noise), by elimination
        left = left[:, 1:, 1:] - left[:, 1:, :1] * (left[:, :1, 1:] * (1 / pivot)[:, None, None])
        pivot = np.maximum(left[:, 0, 0].real, 0) + noise
        volume *= pivot / noise
    return np.asarray(np.minimum(volume ** (1 / np.maximum(sent.sum(axis=1), 1)) - 1, weakest))
