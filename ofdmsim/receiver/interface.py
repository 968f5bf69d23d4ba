"""What an estimator or a bound must do and may declare, and the checks on what methods return.

The checks name a mistake where it is made, and stop a diverged receiver before its NaNs or huge
values become results. docs/plugins.md describes the interface for users.
"""

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import ModelWrapValidatorHandler, model_validator

from ofdmsim.channel.model import Channel, Model
from ofdmsim.channel.source import Source
from ofdmsim.errors import InputError, SettingError
from ofdmsim.numerics.arrays import Array, unrepeated
from ofdmsim.numerics.bases import orthogonalise
from ofdmsim.options import Options
from ofdmsim.receiver.records import (
    Decisions,
    Detector,
    Estimate,
    Observation,
    Secret,
    Snapshot,
    Trace,
    Truth,
)
from ofdmsim.receiver.scoring import Errors, is_reserved

_LARGEST = 1e15  # signals have unit power; the square of this still fits single precision
_NUMERIC = "biufc"  # numpy's kinds of dtype


class Estimator(Options):
    """Subclass this, declare options as fields, and write `estimate`."""

    revision: ClassVar[int] = 1  # raised when its results change, which makes stored ones stale
    default_detector: ClassVar[str] = "ml"  # a built-in one's holds only without a code
    ignores_cfo: ClassVar[bool] = False  # if so, the conventional correction goes ahead of it
    traces: ClassVar[tuple[str, ...]] = ()  # the names it can put in `Estimate.traces`
    handles_spreading: ClassVar[bool] = False  # if not, it gets no detector under spreading
    handles_interference: ClassVar[bool] = False  # if not, it is told the interferers' power

    # These let a scenario be refused before the run. They are read of built-in estimators only.
    estimated_parts: ClassVar[tuple[str, ...]] = (
        "gains",
        "predicted_gains",
        "cfo",
        "predicted_cfo",
    )
    feeds_back_decisions: ClassVar[bool] = True  # it calls the detector, and without priors
    reads_grid_pilots: ClassVar[bool] = True  # so an embedded pilot is of no use to it
    reads_pilots_alone: ClassVar[bool] = True  # so it takes the data under any pilots for noise
    reads_bundles: ClassVar[bool] = False  # whether it allows for `Waveform.jumps`

    def secrets(self) -> frozenset[Secret]:
        """The parts of the truth that a genie needs in `observation.revealed`."""
        return frozenset()

    def needs_statistics(self) -> bool:
        """Whether it trusts the model's noise, profile and fading, and so the samples' scale."""
        return True

    def measures_noise(self) -> bool:
        """Whether it finds the noise's covariance itself, so that a CFO correction may too."""
        return False

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if this estimator cannot serve the scenario."""

    def cfo_reach(self, model: Model) -> float | None:
        """The largest offset that it looks for, if it searches; a larger one is warned of."""
        return None

    def bytes_per_trial(self, model: Model) -> int:
        """Working memory beyond the pipeline's own records; it sets the batch size."""
        return 0

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        """Estimate the channel of every symbol. No trial's result may depend on another's.

        An estimator that learns from decisions calls `detector` and returns the symbols too.
        Otherwise it leaves them out, and detection follows on its channel. The detector is None
        when there is nothing to detect.
        """
        raise SettingError(f"{type(self).__name__} must define estimate(observation, detector)")


class FromPaper(Estimator):
    """Has the option that gives its paper's algorithm (docs/reproduction.md)."""

    published: ClassVar[Mapping[str, Any]] = {}  # the options that `as_published` settles

    as_published: bool | None = None
    """The paper's algorithm with its misprints corrected, and none of this project's additions."""

    @model_validator(mode="wrap")
    @classmethod
    def _settle(cls, given: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        options = handler(given)
        if not (options.as_published and isinstance(given, Mapping)):
            return options
        for key, value in cls.published.items():
            if key in given and (getattr(options, key) or None) != (value or None):
                raise SettingError("is not the paper's; remove it, or remove as_published", key)
        return handler({**given, **cls.published})


class Bound:
    """It appears beside the receivers, under its own name."""

    revision: ClassVar[int] = 1  # raised when its results change, which makes stored ones stale

    def check_source(self, source: Source) -> None:
        """Raise `SettingError` if the signal suffers what the bound leaves out."""
        if source.impairments:
            raise SettingError(
                f"this bound is not defined with {source.impairments[0]}; remove that or the bound"
            )

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if the bound is not defined for the scenario."""

    def bytes_per_trial(self, model: Model) -> int:
        """Working memory beyond the pipeline's own records; it sets the batch size."""
        return 0

    def evaluate(self, observation: Observation, truth: Truth) -> Errors:
        """The least error of each metric that it bounds, for each trial, symbol and user."""
        raise TypeError(f"{type(self).__name__} must define evaluate(observation, truth)")


class DivergenceError(InputError):
    """A receiver gave NaN, infinity, or a value far beyond any that could be meant."""


def require_bounded(who: str, part: str, values: Array, largest: float = _LARGEST) -> None:
    flat = unrepeated(values).ravel(order="K")
    parts = flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
    top = max(float(parts.max(initial=0)), -float(parts.min(initial=0)))
    if not np.isfinite(top):
        raise DivergenceError(f"{who} gave {part} with NaN or infinite values")
    if top > largest:
        raise DivergenceError(f"{who} diverged: it gave {part} as large as {top:.0e}")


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
    by_element = {"subcarrier": size} if uncertainty.ndim > 2 else {}
    given = uncertainty if uncertainty.dtype.kind in _NUMERIC else estimate.error_variance
    _expect(who, "error_variance", given, {} if not uncertainty.ndim else frames | by_element)
    if (uncertainty < 0).any():
        raise InputError(f"{who} gave a negative error_variance")
    if not isinstance(estimate.noise_variance, float | None):
        _expect(who, "noise_variance", estimate.noise_variance, frames)
    memory = estimate.memory
    if memory is not None and not (isinstance(memory, list | tuple) and len(memory) == trials):
        raise InputError(f"{who} must give its memory as a list, with an item for each trial")
    for figure, values in estimate.metrics.items():
        _expect_figure(who, figure, values, {"trial": trials})
    for figure, trace in estimate.traces.items():
        if not isinstance(trace, Trace):
            own = {f"axis {i}": length for i, length in enumerate(np.shape(trace)[1:], start=1)}
            _expect_figure(who, figure, trace, {"trial": trials} | own)


def _expect_figure(who: str, name: str, values: object, axes: dict[str, int]) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise InputError(f"{who} named a figure {name!r}; use letters, digits and _")
    if is_reserved(name):
        raise InputError(f"{who} named a figure '{name}', which results use; choose another name")
    _expect(who, name, values, axes)
    if np.iscomplexobj(values):  # type: ignore[arg-type]
        raise InputError(f"{who} gave a complex {name}; give its parts or its magnitude")


def own_figures(estimate: Estimate, wanted: frozenset[str]) -> dict[str, Trace]:
    """The traces that are wanted, and all plain arrays. Their axes are numbered from 0."""
    figures: dict[str, Trace] = {}
    every: dict[str, Any] = {**estimate.traces, **estimate.metrics}
    for name, given in every.items():
        if isinstance(given, np.ndarray):
            axes = [f"{name}_axis{index or ''}" for index in range(given.ndim - 1)]
            labels = map(np.arange, given.shape[1:])
            figures[name] = Trace(given.astype(float), dict(zip(axes, labels, strict=True)))
        elif name in wanted:
            figures[name] = given
    return figures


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
