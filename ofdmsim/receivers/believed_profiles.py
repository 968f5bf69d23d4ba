"""Delay profiles that a receiver might use in place of the true one."""

import numpy as np

from ofdmsim.arrays import power
from ofdmsim.channel.profiles import Profile
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import delay_signatures, to_samples

_EMPTY_TAP = 1e-12


def with_path_count(profile: Profile, count: int, cyclic_prefix: int) -> Profile:
    """Drop the weakest paths, or add ones as weak as the weakest, each in the widest gap."""
    kept = np.sort(np.argsort(-profile.powers, kind="stable")[:count])
    delays, powers = profile.delays[kept], profile.powers[kept]
    while len(delays) < count:
        edges = np.sort([0, *delays, cyclic_prefix])
        widest = np.argmax(np.diff(edges))
        delays = np.append(delays, edges[widest : widest + 2].mean())
        powers = np.append(powers, powers.min())
    return Profile(delays, powers / powers.sum())


def sample_spaced(profile: Profile, count: int, waveform: Waveform) -> tuple[Profile, float]:
    """The strongest taps of the same channel, and the share of its power that they miss.

    A delay between samples leaks into every tap, also into those before the first path.
    """
    size = waveform.subcarriers
    powers = profile.powers @ power(to_samples(delay_signatures(profile.delays, size))) / size
    strongest = np.argsort(-powers, kind="stable")[:count]
    taps = strongest[powers[strongest] > _EMPTY_TAP]
    earliest = min(0, (waveform.cyclic_prefix + 1 - size) // 2)
    delays = np.sort((taps - earliest) % size + earliest)
    kept = powers[delays % size]
    return Profile(delays.astype(float), kept / kept.sum()), max(0.0, 1 - float(kept.sum()))
