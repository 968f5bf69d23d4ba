"""Users on the same resource blocks, detected jointly on final channel estimates."""

from collections.abc import Sequence

import numpy as np

from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.shared_slot import SharedSlot
from ofdmsim.receivers.detection import decode_trial
from ofdmsim.records import Estimate, Observation


def detect_jointly(
    detector: Detector, slot: SharedSlot, estimates: Sequence[Estimate]
) -> list[Estimate]:
    """Detect and decode, and add each user's decisions and block to its estimate."""
    decoders, joint = slot.decoders(), _joint_estimate(slot.users, estimates)
    llrs = decode_trial(slot.detector(detector), decoders, slot.joint, joint)
    return slot.with_decisions(estimates, slot.symbols(llrs), decoders)


def _joint_estimate(users: Sequence[Observation], estimates: Sequence[Estimate]) -> Estimate:
    """The channels side by side, on one basis. The users' errors add up."""
    responses = [estimate.channel.response().on_polynomials() for estimate in estimates]
    spectra = [response.spectra for response in responses]
    cfo, size = np.concatenate([r.cfo for r in responses], axis=-1), spectra[0].shape[-1]
    terms = max(own.shape[-2] for own in spectra)
    whole, first = np.zeros((*cfo.shape, terms, size), np.complex64), 0
    for own in spectra:
        whole[..., first : first + own.shape[3], : own.shape[4], :] = own
        first += own.shape[3]
    covariance = None
    if estimates[0].noise_covariance is not None:  # each user measures it on its own subcarriers
        weights = np.array([user.model.waveform.filled() for user in users]) + 1e-6
        weights /= weights.sum(axis=0)
        covariance = sum(
            w[:, None, None] * e.noise_covariance for w, e in zip(weights, estimates, strict=True)
        )
    return Estimate(
        Channel(whole.swapaxes(-1, -2), polynomials(terms, size), cfo),
        error_variance=sum(np.asarray(estimate.error_variance) for estimate in estimates),
        noise_covariance=covariance,  # type: ignore[arg-type]
    )
