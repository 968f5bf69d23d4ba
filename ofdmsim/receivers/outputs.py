"""Checks on what estimators and detectors return, so that a mistake is named where it is made."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.errors import InputError
from ofdmsim.filtering.bases import orthogonalise
from ofdmsim.receivers.divergence import require_bounded
from ofdmsim.records import Estimate, Observation

_NUMERIC = "biufc"  # numpy's kinds of dtype


def check_estimate(estimate: object, observation: Observation, name: str) -> None:
    who = f"estimator '{name}'"
    if not isinstance(estimate, Estimate):
        raise InputError(f"{who} returned {type(estimate).__name__}, not an ofdmsim.Estimate")
    channel = estimate.channel
    if not isinstance(channel, Channel):
        raise InputError(f"{who} gave a channel of type {type(channel).__name__}, not a Channel")
    trials, symbols, rx, size = observation.received.shape
    frames = {"trial": trials, "symbol": symbols}
    links = {**frames, "rx": rx, "tx": observation.symbols.shape[2]}
    terms = {"term": np.shape(channel.basis)[0] if np.ndim(channel.basis) else 1}
    modes = {"subcarrier": size}
    if channel.signatures is not None:
        modes = {"mode": (1, 1, *np.shape(channel.signatures))[-2]}
        outer = links if np.ndim(channel.signatures) > 2 else {}
        _expect(who, "signatures", channel.signatures, {**outer, **modes, "subcarrier": size})
    _expect(who, "channel coefficients", channel.coefficients, {**links, **modes, **terms})
    _expect(who, "channel basis", channel.basis, {**terms, "sample": size})
    _expect(who, "channel cfo", channel.cfo, links)
    paths = {**links, "path": observation.model.profile.paths}
    optional = {
        "symbols": {**frames, "tx": links["tx"], "subcarrier": size},
        "gains": {**paths, **terms},
        "predicted_gains": {**paths, **terms},
        "cfo": links,
        "predicted_cfo": links,
        "live": paths,
    }
    if chain := observation.model.chain:
        blocks = {"trial": trials, "user": observation.model.waveform.users}
        optional |= {"payload": {**blocks, "bit": chain.payload_bits}, "crc_ok": blocks}
        if (estimate.payload is None) != (estimate.crc_ok is None):
            raise InputError(f"{who} gave only one of payload and crc_ok; give both or neither")
    for part, axes in optional.items():
        if (values := getattr(estimate, part)) is not None:
            _expect(who, part, values, axes)
    if (covariance := estimate.noise_covariance) is not None:
        steady = np.shape(covariance)[1:2] == (1,)
        axes = {"trial": trials, "symbol": 1 if steady else symbols, "subcarrier": size}
        _expect(who, "noise_covariance", covariance, axes | {"rx": rx, "other rx": rx})
    uncertainty = np.asarray(estimate.error_variance)
    given = uncertainty if uncertainty.dtype.kind in _NUMERIC else estimate.error_variance
    _expect(who, "error_variance", given, frames if uncertainty.ndim else {})


def on_orthogonal_basis(estimate: Estimate) -> Estimate:
    """The same estimate on a real, orthogonal basis, which detectors and metrics rely on."""
    channel = estimate.channel
    if len(channel.basis) == 1 and channel.basis.dtype == float and (channel.basis == 1).all():
        return estimate
    mixture, basis = orthogonalise(channel.basis)
    gains, predicted = estimate.gains, estimate.predicted_gains
    return replace(
        estimate,
        channel=replace(channel, coefficients=channel.coefficients @ mixture, basis=basis),
        gains=None if gains is None else gains @ mixture,
        predicted_gains=None if predicted is None else predicted @ mixture,
    )


class CheckedDetector(Detector):
    """A plug-in detector, whose decisions are checked and whose pilots are restored.

    It gets a snapshot of its own, as the next round with the decoder reads the same one.
    """

    name: str
    inner: Detector

    def check(self, model: Model) -> None:
        self.inner.check(model)

    def seconds_per_symbol(self, model: Model) -> float:
        return self.inner.seconds_per_symbol(model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        own = deepcopy(snapshot, {id(snapshot.waveform): snapshot.waveform})
        who, decisions = f"detector '{self.name}'", self.inner.detect(own)
        if not isinstance(decisions, Decisions):
            raise InputError(f"{who} returned {type(decisions).__name__}, not ofdmsim.Decisions")
        axes = dict(zip(("batch", "tx", "subcarrier"), snapshot.symbols.shape, strict=True))
        waveform = snapshot.waveform
        streams = dict.fromkeys(("stream", "other stream"), waveform.user_tx)
        special = {
            "ratios": axes | {"bit": waveform.constellation.bits},
            "covariance": {"batch": axes["batch"], **streams, "subcarrier": axes["subcarrier"]},
        }
        for part, values in decisions.parts().items():
            _expect(who, part, values, special.get(part, axes))
        mean, variance, covariance = decisions.mean, decisions.variance, decisions.covariance
        by_user = snapshot.data.reshape(axes["batch"], waveform.users, waveform.user_tx, -1)
        data = np.asarray(by_user.any(axis=1))
        both_data = data[:, None] & data[:, :, None]
        return replace(
            decisions,
            symbols=snapshot.fill(decisions.symbols),
            mean=None if mean is None else snapshot.fill(mean),
            variance=None if variance is None else variance * snapshot.data,
            covariance=None if covariance is None else covariance * both_data,
        )


def _expect(who: str, part: str, values: object, axes: dict[str, int]) -> None:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in _NUMERIC:
        raise InputError(f"{who} gave {part} of type {type(values).__name__}, not a numeric array")
    if values.shape != tuple(axes.values()):
        raise InputError(
            f"{who} gave {part} of shape {values.shape}; expected ({', '.join(axes)}) = "
            f"{tuple(axes.values())}"
        )
    require_bounded(who, part, np.tanh(values) if part == "ratios" else values)  # LLRs may be inf
