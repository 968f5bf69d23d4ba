"""One receiver on a slot that several NR users share (docs/cell.md).

Users that overlap are detected jointly, and those on other resource blocks count as noise. An
estimator that cannot serve overlapping users together works on each one's pilots. A user whose CRC
passes is cancelled, and those it disturbed try again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.ici import ici_coefficients
from ofdmsim.estimators.interface import ServesSharedSlots
from ofdmsim.inference.shared_pilots import separate_pilots
from ofdmsim.inference.shared_slot import SharedSlot, joint_model
from ofdmsim.metrics.names import BLOCK_METRICS
from ofdmsim.receivers.joint_detection import detect_jointly
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.records import Estimate, Observation, Truth
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import to_subcarriers

_WORTH_RETRYING = 0.05  # cancelled power on a user's subcarriers, over its noise: 0.2 dB


@dataclass(eq=False)
class User:
    """In one trial."""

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
            receiver.detector.check(
                replace(model, waveform=replace(model.waveform, user_tx=layers))
            )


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
    seen = [user.receiver.admit(user.observation, user.truth) for user in group]
    seen = [
        replace(o, model=u.receiver.assume.nominal(o.model))
        for o, u in zip(seen, group, strict=True)
    ]
    undecoded = [replace(one, payload=None, crc_ok=None) for one in _estimate_in_turn(group)]
    return seen, undecoded


def _detect(
    group: list[User], seen: list[Observation], estimates: list[Estimate], others: list["_Sender"]
) -> list[Estimate]:
    receiver = group[0].receiver
    detector = receiver.detector if seen[0].wants("ber", *BLOCK_METRICS) else None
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
    shares, estimates = separate_pilots(known), []
    left = group[0].observation.received - np.sum(shares, axis=0)
    for receiver, user, own, share in zip(blind, group, known, shares, strict=True):
        left = left + share
        estimates.append(receiver.receive(replace(user.observation, received=left), user.truth))
        left = left - _signal(estimates[-1], own.symbols)
    return estimates


def _cancel(passed: dict[User, Estimate], pending: list[User]) -> list[User]:
    """Cancel the users whose CRC passed (SIC). Returns the others that gain from it."""
    removed, errors = (
        np.zeros_like(pending[0].observation.received),
        np.zeros(pending[0].waveform.subcarriers),
    )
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
    signal = np.zeros((*estimate.channel.cfo.shape[:3], symbols.shape[-1]), complex)
    signal[:, sending] = estimate.channel[:, sending].response().apply(symbols[:, sending])
    return signal
