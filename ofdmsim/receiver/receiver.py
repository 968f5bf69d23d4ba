"""One receiver on a batch of frames, or on a slot that several NR users share (docs/cell.md).

`Receiver.admit` is the only gate between the truth and an estimator.

In a shared slot, users that overlap are detected jointly, and those on other resource blocks count
as noise. An estimator that cannot serve overlapping users together works on each one's pilots. A
user whose CRC passes is cancelled, and those it disturbed try again.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError, under
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import to_subcarriers
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    RealArray,
    distinct_trials,
    each_trial,
    power,
)
from ofdmsim.receiver.assume import Assume
from ofdmsim.receiver.bem import band_power
from ofdmsim.receiver.detectors.soft_output import ici_coefficients
from ofdmsim.receiver.interface import Estimator, check_estimate, on_orthogonal_basis
from ofdmsim.receiver.past_slots import learn, recall, untold
from ofdmsim.receiver.pilots import ici_power, separate_pilots
from ofdmsim.receiver.records import Detector, Estimate, Observation, Truth
from ofdmsim.receiver.rounds import (
    ServesSharedSlots,
    SharedSlot,
    decode_frames,
    detect_frames,
    detect_jointly,
    joint_model,
)
from ofdmsim.receiver.scoring import OF_DETECTION

_SHARED_ARRAYS = ("received", "symbols", "known", "owner", "crosstalk", "superimposed")
_WORTH_RETRYING = 0.05  # cancelled power on a user's subcarriers, over its noise: 0.2 dB
_MISTUNED = 0.003  # the share of a user's power that an error of 0.03 in its offset leaves
_WORST_LEAKS = (np.pi * np.maximum(abs(np.arange(-24, 25)), 1)) ** -2  # by the distance


@dataclass(frozen=True)
class Disturbance:
    """Interference as a receiver is told it: its mean power, but no direction and no timing.

    The estimator takes it for more white noise. The detector weighs each subcarrier and antenna.
    """

    mean: float  # on the user's subcarriers
    shape: RealArray  # (subcarrier, rx): noise and interference, over their mean
    beyond: RealArray  # (subcarrier,): outside the band, what exceeds twice that mean

    @classmethod
    def of(cls, added: RealArray, prior: Model) -> "Disturbance":
        own, noise = prior.waveform.filled(), prior.noise_variance
        mean = float(added[own].mean())
        beyond = np.maximum(added.mean(axis=1) - 2 * mean, 0)
        beyond[prior.waveform.band] = 0
        return cls(mean, (noise + added) / (noise + mean), beyond)

    def crosstalk(self, observation: Observation) -> RealArray | None:
        """So that no estimator takes the subcarriers beside the band for empty."""
        if not self.beyond.any():
            return observation.crosstalk
        others = 0.0 if observation.crosstalk is None else observation.crosstalk
        return np.zeros(observation.received[:, :, 0].shape) + others + self.beyond

    def covariance(self, believed: Observation) -> ComplexArray:
        model = believed.model
        diagonal = model.noise_variance * self.shape[..., None] * np.eye(model.rx, dtype=complex)
        return np.broadcast_to(diagonal, (len(believed.received), 1, *diagonal.shape))


@dataclass(frozen=True)
class Receiver:
    estimator: Estimator
    detector: Detector | None
    data_aided: bool
    assume: Assume
    settings: dict[str, Any]  # as in a scenario file, with every default filled in
    decoder_rounds: int = 1
    detects: bool = True  # whether the estimator may call the detector itself
    disturbance: Disturbance | None = None
    pilots_alone: bool = False  # whether the estimator takes the data under its pilots for noise
    learns: bool = False  # whether its model comes from past slots
    one_at_a_time: bool = False  # whether it fits a model of its own to each trial

    def is_plug_in(self, role: str) -> bool:
        """`role` is `estimator` or `detector`."""
        return ":" in self.settings[role]

    @property
    def has_plug_in(self) -> bool:
        return self.is_plug_in("estimator") or self.is_plug_in("detector")

    def per_trial(self, model: Model) -> bool:
        """Whether each trial gets a model of its own, and so must be received alone."""
        return self.one_at_a_time or self.assume.per_trial(model)

    def told(self, prior: Model) -> Model:
        """A plug-in may edit what it is given, so it never gets the model that others read."""
        if self.disturbance is not None:
            prior = replace(prior, noise_variance=prior.noise_variance + self.disturbance.mean)
        return deepcopy(prior) if self.has_plug_in else prior

    def check(self, model: Model) -> None:
        with under("assume"):
            believed = self.assume.nominal(self.told(model))
        believed = untold(believed) if self.learns else believed
        if "live" in self.estimator.secrets() and not believed.true_paths:
            raise SettingError(
                "a genie that knows the live paths cannot assume others, nor a mean profile",
                "assume",
            )
        self.estimator.check(self.for_estimator(believed))
        if self.detector and model.waveform.data_subcarriers:
            self.detector.check(believed)

    def bytes_per_trial(self, model: Model) -> int:
        believed = self.for_estimator(self.assume.nominal(self.told(model)))
        return self.assume.bytes_per_trial(model) + self.estimator.bytes_per_trial(believed)

    def receive(self, observation: Observation, truth: Truth) -> Estimate:
        observation = self.believe(observation, truth)
        if not self.learns:
            return self.detect(observation, self.estimate(observation, truth))
        observation, past = recall(observation)
        estimate = self.estimate(observation, truth)
        memory = [learn(past, observation, estimate.channel.cfo[0, 0, :, 0])]
        return self.detect(observation, replace(estimate, memory=memory))

    def admit(self, observation: Observation, truth: Truth) -> Observation:
        """Of `truth`, only what a genie option declares is passed on."""
        revealed = Truth(**{secret: getattr(truth, secret) for secret in self.estimator.secrets()})
        arrays = {name: getattr(observation, name) for name in _SHARED_ARRAYS}
        if self.disturbance is not None:
            arrays["crosstalk"] = self.disturbance.crosstalk(observation)
        precision = np.complex128 if self.has_plug_in else observation.model.precision
        for name in ("received", "symbols"):
            converted: Array = distinct_trials(arrays[name]).astype(precision, copy=False)
            arrays[name] = each_trial(converted, len(observation.received))
        if self.has_plug_in:  # it gets plain arrays of its own, and a list of generators
            arrays = {name: a if a is None else a.copy() for name, a in arrays.items()}
            arrays["random"] = list(observation.random)
            revealed = replace(revealed, gains=revealed.gains and revealed.gains.astype(complex))
            revealed = deepcopy(revealed)
        return replace(
            observation,
            **arrays,
            model=self.told(observation.model),
            revealed=revealed,
            decoders=observation.decoders or observation.fresh_decoders(),
            decoder_rounds=self.decoder_rounds,
        )

    def believe(self, observation: Observation, truth: Truth) -> Observation:
        """The observation as the estimator gets it: with its genie's knowledge and its beliefs."""
        admitted = self.admit(observation, truth)
        if not admitted.model.waveform.is_superimposed:
            return replace(admitted, model=self.assume.believe(admitted))
        model = self.assume.believe(admitted.pilots_alone())
        return replace(admitted, model=replace(model, waveform=admitted.model.waveform))

    def estimate(self, believed: Observation, truth: Truth) -> Estimate:
        if self.data_aided:
            assert truth.labels is not None
            estimate = self.estimator.estimate(believed.told(truth.labels), None)
        elif self.pilots_alone:
            estimate = self.estimator.estimate(believed.pilots_alone(), None)
            # The channel's error multiplies the pilots as well as the data.
            errors = estimate.error_variance * believed.model.waveform.element_energy
            estimate = replace(estimate, error_variance=errors, symbols=None)
        else:
            decides = self.detects and believed.data.any()
            estimate = self.estimator.estimate(believed, self.detector if decides else None)
        check_estimate(estimate, believed, self.settings["estimator"])
        if self.disturbance is not None and estimate.noise_covariance is None:
            estimate = replace(estimate, noise_covariance=self.disturbance.covariance(believed))
        return on_orthogonal_basis(estimate) if self.is_plug_in("estimator") else estimate

    def detect(self, believed: Observation, estimate: Estimate) -> Estimate:
        """Detect and decode, as far as the estimator has not."""
        detector = self.detector if believed.data.any() else None
        if detector is None or not believed.wants(*OF_DETECTION):
            estimate = replace(estimate, symbols=None)
        elif believed.decoders and estimate.payload is None:
            estimate = decode_frames(detector, believed, estimate)
        elif self.data_aided or not self.detects or estimate.symbols is None:
            estimate = detect_frames(detector, believed, estimate)
        return self.reported(estimate, believed)

    def reported(self, estimate: Estimate, observation: Observation) -> Estimate:
        """Without the parts that were told, or that have no counterpart in the truth."""
        secrets = self.estimator.secrets()
        if "gains" in secrets or not observation.model.true_paths:
            estimate = replace(estimate, gains=None, predicted_gains=None, live=None)
        if "cfo" in secrets or observation.model.oscillator.sharing == "none":
            estimate = replace(estimate, cfo=None, predicted_cfo=None)
        if estimate.noise_variance is None:
            estimate = replace(estimate, noise_variance=observation.model.noise_variance)
        return estimate

    def for_estimator(self, model: Model) -> Model:
        if self.pilots_alone:
            return replace(model, waveform=model.waveform.pilots_alone)
        return model.all_training() if self.data_aided else model


@dataclass(eq=False)
class User:
    """One of the users that share a slot, in one trial."""

    receiver: Receiver
    observation: Observation  # its samples lose each user that is cancelled
    truth: Truth

    @property
    def waveform(self) -> Waveform:
        return self.observation.model.waveform


def receive_users(users: Sequence[User]) -> list[Estimate]:
    """The decisions are those before any cancellation, as `ber` gets no help from a decoder."""
    estimates: dict[User, Estimate] = {}
    first: list[Estimate] = []
    pending, to_try = list(users), list(users)
    while to_try:
        groups = [[pending[i] for i in run] for run in overlapping([u.waveform for u in pending])]
        groups = [group for group in groups if any(user in to_try for user in group)]
        seen: dict[User, Observation] = {}
        for group in groups:
            _mark_neighbours(group, [user for user in pending if user not in group])
            observations, found = _estimate(group)
            seen |= zip(group, observations, strict=True)
            estimates |= zip(group, found, strict=True)
        senders = {user: _Sender(user.observation, estimates[user].channel) for user in pending}
        for group in groups:
            others = [senders[user] for user in pending if user not in group]
            found = _detect(group, [seen[u] for u in group], [estimates[u] for u in group], others)
            estimates |= zip(group, found, strict=True)
        first = first or [estimates[user] for user in users]
        passed = [user for user in pending if np.any(estimates[user].crc_ok)]
        pending = [user for user in pending if user not in passed]
        to_try = _cancel({user: estimates[user] for user in passed}, pending) if pending else []
    return [replace(estimates[u], symbols=e.symbols) for u, e in zip(users, first, strict=True)]


def overlapping(waveforms: Sequence[Waveform]) -> list[list[int]]:
    """The runs of allocations in which each shares subcarriers with an earlier one."""
    groups: list[list[int]] = []
    for index in sorted(range(len(waveforms)), key=lambda i: waveforms[i].span.start):
        if groups and waveforms[index].span.start < max(waveforms[i].span.stop for i in groups[-1]):
            groups[-1].append(index)
        else:
            groups.append([index])
    return [sorted(group) for group in groups]


def check_joint_detection(receiver: Receiver, models: Sequence[Model]) -> None:
    """The detector must be able to separate the most layers that share a subcarrier."""
    for group in overlapping([model.waveform for model in models]):
        if receiver.detector and len(group) > 1:
            model = receiver.told(joint_model([models[index] for index in group]))
            layers = int((~model.waveform.known).sum(axis=1).max())
            densest = replace(model.waveform, user_tx=layers)
            receiver.detector.check(replace(model, waveform=densest))


def _mark_neighbours(group: list[User], others: list[User]) -> None:
    """Until their channels are estimated, all that arrives on their subcarriers is crosstalk."""
    crosstalk = None
    if others:
        taken = np.any([other.waveform.filled() for other in others], axis=0)
        crosstalk = power(to_subcarriers(group[0].observation.received)).mean(axis=2) * taken
    for user in group:
        user.observation = replace(user.observation, crosstalk=crosstalk)


def _estimate(group: list[User]) -> tuple[list[Observation], list[Estimate]]:
    """What each user's detector is to see, and its estimate."""
    receiver = group[0].receiver
    if len(group) == 1:
        believed = receiver.believe(group[0].observation, group[0].truth)
        return [believed], [receiver.estimate(believed, group[0].truth)]
    estimator, detector = receiver.estimator, receiver.detector
    # A plug-in that extends such an estimator must still have its own `estimate` called.
    together = not (receiver.data_aided or receiver.is_plug_in("estimator"))
    if isinstance(estimator, ServesSharedSlots) and detector and together:
        seen = [user.receiver.believe(user.observation, user.truth) for user in group]
        found = estimator.receive_together(SharedSlot(seen), detector)
        return seen, [u.receiver.reported(e, o) for u, e, o in zip(group, found, seen, strict=True)]
    admitted = [(u.receiver.assume, u.receiver.admit(u.observation, u.truth)) for u in group]
    seen = [replace(one, model=assume.nominal(one.model)) for assume, one in admitted]
    return seen, [replace(one, payload=None, crc_ok=None) for one in _estimate_in_turn(group)]


def _detect(
    group: list[User], seen: list[Observation], estimates: list[Estimate], others: list["_Sender"]
) -> list[Estimate]:
    receiver = group[0].receiver
    detector = receiver.detector if seen[0].wants(*OF_DETECTION) else None
    detector = detector if estimates[0].payload is None else None
    if detector and others:
        tuning = np.concatenate([one.channel.cfo[0] for one in estimates], axis=-1).mean((0, 2))
        crosstalk = scipy.fft.ifft(sum(other.power_spectrum(tuning) for other in others)).real
        seen = [replace(one, crosstalk=np.maximum(crosstalk, 0)[None]) for one in seen]
    if len(group) == 1:
        return [receiver.detect(seen[0], estimates[0])]
    return detect_jointly(detector, SharedSlot(seen), estimates) if detector else estimates


@dataclass(frozen=True)
class _Sender:
    """A user as the others hear it, by its estimated channel. The terms' powers add."""

    observation: Observation
    channel: Channel

    @cached_property
    def _term_spectra(self) -> ComplexArray:
        energy = self.observation.data[0] + power(self.observation.symbols[0])
        powers = power(self.channel.response().spectra[0]).mean(axis=1) * energy[:, :, None]
        return np.asarray(scipy.fft.fft(powers.sum(axis=1)))

    def power_spectrum(self, tuning: RealArray) -> ComplexArray:
        """The DFT of its power (symbol, subcarrier), at antennas tuned to these offsets."""
        offsets = self.channel.cfo[0].mean(axis=(0, 2)) - tuning
        spread = power(ici_coefficients(self.channel.basis, offsets)).mean(axis=0)
        return np.asarray((self._term_spectra * scipy.fft.fft(spread)).sum(axis=1))


def _estimate_in_turn(group: list[User]) -> list[Estimate]:
    """Each user's estimator gets the samples less the others' pilots, as last estimated."""
    blind = [replace(user.receiver, detector=None) for user in group]
    if "gains" in blind[0].estimator.secrets():
        return [r.receive(u.observation, u.truth) for r, u in zip(blind, group, strict=True)]
    known = [user.observation for user in group]
    if blind[0].data_aided:
        known = [user.observation.told(np.asarray(user.truth.labels)) for user in group]
    seen = [
        _among(user.observation, [o for o in known if o is not own])
        for user, own in zip(group, known, strict=True)
    ]
    shares = separate_pilots(
        [replace(own, model=one.model) for own, one in zip(known, seen, strict=True)]
    )
    left, estimates = group[0].observation.received - np.sum(shares, axis=0), []
    for receiver, user, one, own, share in zip(blind, group, seen, known, shares, strict=True):
        left = left + share
        estimates.append(receiver.receive(replace(one, received=left), user.truth))
        left = left - _signal(estimates[-1], own.symbols)
    return estimates


def _among(own: Observation, others: Sequence[Observation]) -> Observation:
    """With the ICI that the fits of the others' pilots leave as more noise.

    Those fits also take up the user's own ICI, so their elements say nothing of its channel.
    """
    model, theirs = own.model, [one.model for one in others]
    mistuned = _MISTUNED * sum(band_power(m) for m in theirs if m.oscillator.sharing != "none")
    noise = model.noise_variance + sum(map(ici_power, [model, *theirs])) + mistuned
    taken = sum(power(one.symbols).sum(axis=2) * one.model.tx_powers.mean() for one in others)
    crosstalk: RealArray = np.asarray(taken) * ~own.symbols.any(axis=2)
    if own.crosstalk is not None:  # users beside it may be half a subcarrier off, and leak the most
        leaked = scipy.ndimage.convolve1d(own.crosstalk, _WORST_LEAKS, mode="wrap")
        crosstalk += np.where(model.waveform.filled(), leaked, own.crosstalk)
    return replace(own, model=replace(model, noise_variance=noise), crosstalk=crosstalk)


def _cancel(passed: dict[User, Estimate], pending: list[User]) -> list[User]:
    """Cancel the users whose CRC passed (SIC). Returns the others that gain from it."""
    removed = np.zeros_like(pending[0].observation.received)
    errors = np.zeros(removed.shape[-1])
    for user, estimate in passed.items():
        assert estimate.payload is not None
        seen = user.observation
        removed += _signal(estimate, seen.told(seen.encoded(estimate.payload)).symbols)
        errors[user.waveform.span] += np.mean(estimate.error_variance)
    gained, relieved = power(to_subcarriers(removed)).mean(axis=(0, 1, 2)), []
    for user in pending:
        seen, span = user.observation, user.waveform.span
        model = replace(seen.model, noise_variance=seen.model.noise_variance + errors[span].mean())
        user.observation = replace(seen, received=seen.received - removed, model=model)
        if gained[span].mean() > _WORTH_RETRYING * seen.model.noise_variance:
            relieved.append(user)
    return relieved


def _signal(estimate: Estimate, symbols: ComplexArray) -> ComplexArray:
    """One trial's received signal, rebuilt from symbols and the estimated channel."""
    sending = np.flatnonzero(symbols[0].any(axis=(1, 2)))
    signal = np.zeros((*estimate.channel.cfo.shape[:3], symbols.shape[-1]), symbols.dtype)
    signal[:, sending] = estimate.channel[:, sending].response().apply(symbols[:, sending])
    return signal
