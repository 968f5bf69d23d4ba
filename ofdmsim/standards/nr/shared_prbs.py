"""Users on the same resource blocks, as a search sees them: their powers, and the noise."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.standards.nr.dmrs import PRB_SUBCARRIERS, cdm_groups
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.waveform.ofdm import delay_signatures

_FITTED_TOGETHER = 8 * PRB_SUBCARRIERS  # a wider fit would cost more, and gain little
_NEGLIGIBLE = 1e-5  # a delay mode's power, over the strongest one's
_FIRST_RIDGE = 1e-3  # the same, below which the first fit credits a mode to no user
_DELAYS = 24  # across the prefix: over three for each that those subcarriers resolve


def overlapping_users(users: dict[str, Slots]) -> list[dict[str, Slots]]:
    """The runs of allocations in which each shares resource blocks with an earlier one."""
    runs, stop = list[set[str]](), 0
    for label, slots in sorted(users.items(), key=lambda item: item[1].waveform.span.start):
        if slots.waveform.span.start >= stop:
            runs.append(set())
        runs[-1].add(label)
        stop = max(stop, slots.waveform.span.stop)
    return [{label: slots for label, slots in users.items() if label in run} for run in runs]


def by_sequence(users: Iterable[Slots]) -> list[Slots]:
    """What to search for: the widest user of each DM-RS sequence, with those that are `alike`."""
    classes: dict[tuple[object, ...], list[Slots]] = {}
    for slots in sorted(users, key=lambda slots: -len(slots.waveform.band)):
        sent, dmrs = slots.shared_channel, slots.shared_channel.dmrs
        sequence = dmrs.n_id, dmrs.n_scid, dmrs.hopping, dmrs.low_papr and sent.allocation
        classes.setdefault(sequence, []).append(slots)
    return [
        replace(widest, alike=tuple(other.shared_channel for other in others))
        for widest, *others in classes.values()
    ]


def alias_of(users: Sequence[Slots], elements: ComplexArray, slot: int) -> int:
    """The whole subcarriers by which `elements` (symbol, rx, subcarrier) lie too high.

    While a user is silent, another's DM-RS fits its CDM group just as well. Only the edges of the
    band tell them apart.
    """
    powers, noise = powers_and_noise(users, elements, slot)
    if powers.min() > noise:
        return 0
    kind, spectrum = users[0].shared_channel.dmrs.type, power(elements).mean(axis=(0, 1))
    band = np.any([user.waveform.filled() for user in users], axis=0)
    shifts = kind * np.arange(1 - cdm_groups(kind), cdm_groups(kind))
    gained = np.array([spectrum @ np.roll(band, shift) for shift in shifts]) - spectrum @ band
    return int(shifts[gained.argmax()]) if gained.max() > noise else 0


def powers_and_noise(
    users: Sequence[Slots], elements: ComplexArray, slot: int
) -> tuple[RealArray, float]:
    """Each user's power on a data subcarrier, and the noise variance.

    All layers' channels, with any delays within the prefix, are fitted to the DM-RS in `elements`
    (symbol, rx, subcarrier). The noise is what lies outside their span. A second fit has the first
    one's powers as its prior, so that a strong user's signal is not credited to a weak one.
    """
    powers, noise = _fit(users, elements, slot, np.ones(len(users)), _FIRST_RIDGE)
    prior = powers / (powers.max() or 1) + _NEGLIGIBLE
    return _fit(users, elements, slot, prior, _NEGLIGIBLE)[0], noise


def _fit(
    users: Sequence[Slots], elements: ComplexArray, slot: int, prior: RealArray, ridge: float
) -> tuple[RealArray, float]:
    first, dmrs = users[0], users[0].shared_channel.dmrs
    sent = np.concatenate([user.dmrs_in_carrier(slot) for user in users], axis=1)
    layers = np.array([user.waveform.tx for user in users])
    owner = np.repeat(np.arange(len(users)), layers)
    pilots = np.flatnonzero(sent.any(axis=(0, 1)))
    delays = np.linspace(0, first.waveform.cyclic_prefix, _DELAYS)
    energies, residuals = np.zeros(len(users)), []
    for piece in np.array_split(pilots, -(-(np.ptp(pilots) + 1) // _FITTED_TOGETHER)):
        shapes = delay_signatures(delays, first.size)[:, piece].T
        for start in range(0, len(dmrs.symbols), dmrs.length):
            rows = slice(start, start + dmrs.length)
            seen = elements[dmrs.symbols[rows]][..., piece].swapaxes(1, 2)
            seen = seen.reshape(-1, seen.shape[-1])
            columns = np.einsum(
                "kln,nd,l->knld", sent[rows][..., piece], shapes, prior[owner] ** 0.5
            )
            columns = columns.reshape(len(seen), -1)
            strengths, modes = np.linalg.eigh(columns @ hermitian(columns))
            along = hermitian(modes) @ seen
            outside = max(int(np.sum(strengths < _NEGLIGIBLE * strengths[-1])), len(seen) // 6)
            residuals.append(power(along[:outside]).ravel())
            weighted = modes @ (along / (strengths + ridge * strengths[-1])[:, None])
            for user in range(len(users)):
                own = columns[:, np.repeat(owner == user, _DELAYS)]
                energies[user] += power(own @ (hermitian(own) @ weighted)).mean(axis=1).sum()
    of_pilots = np.bincount(owner, power(sent).sum(axis=(0, 2)))
    return layers * energies / of_pilots, float(np.concatenate(residuals).mean())
