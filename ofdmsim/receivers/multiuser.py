"""One receiver on a slot that several NR users share (docs/cell.md).

A user that overlaps no other is received as if alone. Users that overlap are detected jointly. An
estimator that cannot serve them together works on each one's pilots. A user whose CRC passes is
cancelled, and those it disturbed try again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, power
from ofdmsim.channel.model import Model
from ofdmsim.estimators.interface import ServesSharedSlots
from ofdmsim.inference.shared_pilots import separate_pilots
from ofdmsim.inference.shared_slot import SharedSlot, joint_model
from ofdmsim.metrics.names import BLOCK_METRICS
from ofdmsim.receivers.idle import is_plug_in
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
    estimates: dict[User, Estimate] = {}
    pending, to_try = list(users), list(users)
    while to_try:
        for group in overlapping([user.waveform for user in pending]):
            members = [pending[index] for index in group]
            if any(user in to_try for user in members):
                estimates |= zip(members, _receive(members), strict=True)
        passed = [user for user in pending if np.any(estimates[user].crc_ok)]
        pending = [user for user in pending if user not in passed]
        to_try = _cancel({user: estimates[user] for user in passed}, pending) if pending else []
    return [estimates[user] for user in users]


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
            model = joint_model([models[index] for index in group])
            layers = int((~model.waveform.known).sum(axis=1).max())
            receiver.detector.check(
                replace(model, waveform=replace(model.waveform, user_tx=layers))
            )


def _receive(group: list[User]) -> list[Estimate]:
    first = group[0]
    if len(group) == 1:
        return [first.receiver.receive(first.observation, first.truth)]
    estimator, detector = first.receiver.estimator, first.receiver.detector
    # A plug-in that extends such an estimator must still have its own `estimate` called.
    together = not (first.receiver.data_aided or is_plug_in(first.receiver, "estimator"))
    if isinstance(estimator, ServesSharedSlots) and detector and together:
        seen = [user.receiver.believe(user.observation, user.truth) for user in group]
        found = estimator.receive_together(SharedSlot(seen), detector)
        return [u.receiver.reported(e, o) for u, e, o in zip(group, found, seen, strict=True)]
    estimates = _estimate_in_turn(group)
    if detector is None or not first.observation.wants("ber", *BLOCK_METRICS):
        return estimates
    seen = [user.receiver.admit(user.observation, user.truth) for user in group]
    seen = [
        replace(o, model=u.receiver.assume.nominal(o.model))
        for o, u in zip(seen, group, strict=True)
    ]
    return detect_jointly(detector, SharedSlot(seen), estimates)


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
