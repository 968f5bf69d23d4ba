"""The weight of each detected resource element as a measurement of the channel.

The detector took the channel's error variance v for noise. An element that holds the share a of a
pilot's Fisher information (`symbol_information`) then measures the channel as if its noise s were
(s + v) / a - v: a certain symbol is a pilot, and an unknown one drops out. The shares follow from
the channel alone. Were they to follow from the sample too, they would favour the samples that agree
with the estimate, and so bias it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.detectors.subcarriers import user_tuning
from ofdmsim.inference.soft.belief import WeightedMeasurement
from ofdmsim.inference.soft.symbol_information import shares_at
from ofdmsim.inference.soft.uncertainty import Uncertainty
from ofdmsim.waveform.ofdm import cfo_ramp


@dataclass(frozen=True)
class DetectedSymbol:
    """Powers are means over the receive antennas."""

    snapshot: Snapshot
    data: BoolArray  # (trial, subcarrier)
    mean: ComplexArray  # (trial, tx, subcarrier)
    gram: ComplexArray  # (trial, stream, stream, subcarrier): H^H H of the data
    correction: ComplexArray | None  # (trial, rx, tx, subcarrier): H Cov(x), if that is known
    channel_error: RealArray  # (trial, subcarrier): the power that the channel's error adds
    symbol_error: RealArray  # (trial, subcarrier): the power that the symbols' variance adds
    residual_ici: RealArray  # (trial,): the ICI that soft cancellation leaves
    worst_ici: RealArray  # (trial,): the same, if nothing were known of the data

    def __getitem__(self, trials: Array) -> "DetectedSymbol":
        return replace(self, **{k: v[trials] for k, v in vars(self).items() if v is not None})


def detected_symbol(
    snapshot: Snapshot, decisions: Decisions, uncertainty: Uncertainty, one_offset: bool
) -> DetectedSymbol:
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
        crosstalk = 1 - np.sinc(response.cfo[..., None] - tuning[:, :, None]) ** 2
        leaking = leaking + (power(direct) * crosstalk.mean(axis=-1, keepdims=True)).mean(axis=1)
        leftover = cfo_ramp(response.cfo - tuning[..., waveform.user_of_tx], size)
        leftover = leftover.mean(axis=-1, keepdims=True)
        direct = direct * leftover
    own = direct.reshape(by_user).sum(axis=2) if waveform.users > 1 else direct
    gram = (own.conj()[:, :, :, None] * own[:, :, None]).sum(axis=1)

    variance = np.zeros(data.shape) if decisions.variance is None else decisions.variance
    covariance: Array | None = decisions.covariance
    if covariance is None and decisions.variance is not None and waveform.user_tx == 1:
        covariance = variance.sum(axis=1)[:, None, None]
    correction, symbol_error = None, np.zeros((trials, size))
    if covariance is not None and decisions.mean is not None:
        correction = (own[:, :, :, None] * covariance[:, None]).sum(axis=2)
        symbol_error = (correction * own.conj()).real.sum(axis=(1, 2)) / rx
        if waveform.users > 1:
            correction = np.tile(correction, (1, 1, waveform.users, 1)) * data[:, None]
        correction = correction if leftover is None else correction * leftover.conj()
    return DetectedSymbol(
        snapshot,
        np.asarray(data.any(axis=1)),
        decisions.symbols if decisions.mean is None else decisions.mean,
        gram,
        correction,
        uncertainty.total,
        symbol_error,
        (leaking * variance).sum(axis=(1, 2)) / size,
        (leaking * data).sum(axis=(1, 2)) / size,
    )


@dataclass(frozen=True)
class Weighting:
    """A measurement, with what is needed to judge its residuals."""

    measurement: WeightedMeasurement
    share: RealArray  # (trial, subcarrier): of a pilot's information
    reliability: RealArray  # (trial, subcarrier): 1 if no decision error is in the residual


def weigh(
    detected: DetectedSymbol, noise: RealArray, excess: RealArray, candidates: float
) -> Weighting:
    """`excess` (trial,) is noise that wrong decisions have been seen to add.

    `candidates` is the length of the list from which the detector took its moments.
    """
    snapshot, data, correction = detected.snapshot, detected.data, detected.correction
    base = (noise + detected.residual_ici + excess)[:, None]
    total = base + detected.channel_error
    waveform, snr = snapshot.waveform, _effective_snr(detected, total)
    shares = shares_at(waveform.constellation, snr, waveform.user_tx, candidates)
    share = score = reliability = np.where(data, shares.hard, 1.0)
    phase = None
    if correction is not None:
        share, score = np.where(data, [shares.information, shares.score], 1.0)
        if waveform.user_tx == 1:  # only the amplitude's gradient is scaled down
            phase = (share > 0) * (1 - score)
    # However wrong the decisions are, a pilot is as good as if they had been left as noise.
    ceiling = np.where(data.any(axis=1), noise + detected.worst_ici, np.inf)[:, None]
    variance = base + detected.channel_error * (1 - share + detected.symbol_error / total)
    variance = np.where(data, variance, np.minimum(base, ceiling)) + _crosstalk(snapshot)
    weight = score / variance
    correction = None if correction is None else correction * weight[:, None, None]
    phase_weight = None if phase is None else phase / variance
    measurement = WeightedMeasurement(
        snapshot.received,
        snapshot.owner,
        detected.mean,
        share / variance,
        weight,
        correction,
        phase_weight,
    )
    return Weighting(measurement, share, reliability)


def pilots_alone(detected: DetectedSymbol, noise: RealArray) -> WeightedMeasurement:
    """The known subcarriers, with the data left as noise."""
    snapshot = detected.snapshot
    weight = ~detected.data / ((noise + detected.worst_ici)[:, None] + _crosstalk(snapshot))
    return WeightedMeasurement(snapshot.received, snapshot.owner, snapshot.symbols, weight, weight)


def _crosstalk(snapshot: Snapshot) -> RealArray | float:
    """An empty subcarrier measures the ICI beside it, unless another user sends there."""
    return 0.0 if snapshot.crosstalk is None else snapshot.crosstalk


def _effective_snr(detected: DetectedSymbol, noise: RealArray) -> RealArray:
    """The SNR at which a lone symbol would be as easy to detect: (trial, subcarrier).

    It has a stream's share of the capacity, but no more than the weakest stream has by itself.
    """
    trials, streams, _, size = detected.gram.shape
    alone = detected.gram.reshape(trials, -1, size)[:, :: streams + 1].real
    if streams == 1:
        return np.asarray(alone[:, 0] / noise)
    sent = alone > 0
    weakest = np.where(sent, alone, alone.max(axis=1, keepdims=True)).min(axis=1) / noise
    left, pivot = detected.gram, alone[:, 0] + noise
    volume = pivot / noise
    for _ in range(1, streams):  # det(I + gram / noise), by elimination
        left = left[:, 1:, 1:] - left[:, 1:, :1] * (left[:, :1, 1:] * (1 / pivot)[:, None, None])
        pivot = np.maximum(left[:, 0, 0].real, 0) + noise
        volume *= pivot / noise
    return np.asarray(np.minimum(volume ** (1 / np.maximum(sent.sum(axis=1), 1)) - 1, weakest))
