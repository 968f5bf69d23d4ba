"""NR slots on the air, of one user or of a cell's.

Users that share resource blocks are found together, at one timing and one coarse CFO. The DM-RS
then gives each one's power, and so whether it has sent.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from heapq import merge
from typing import ClassVar

import numpy as np

from ofdmsim.capture.air import (
    CLOCK_SPREAD,
    CUT_OFF,
    Cleaned,
    Clock,
    Found,
    Samples,
    Search,
    Skipped,
    Soundings,
)
from ofdmsim.capture.nr_search import LEAST_SPACING, Finder, Match, Slots
from ofdmsim.errors import SettingError
from ofdmsim.link.nr.shared_channel import PRB_SUBCARRIERS, SharedChannel, cdm_groups
from ofdmsim.link.ofdm import delay_signatures, to_samples, to_subcarriers
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import BitArray, ComplexArray, RealArray, hermitian, power

_SILENT = 1 / 3  # a user's power over the noise, below which it may not have sent in a shared slot
_JITTER = 1 / 6  # of the prefix: how far fading moves a slot's windows


@dataclass(frozen=True)
class NrAir:
    slots: Slots
    cell: Mapping[str, SharedChannel]  # all users, if there are several
    idle_samples: ClassVar[int] = 0

    def __post_init__(self) -> None:
        if self.slots.size % 128:
            message = "must be a multiple of 128, for the prefixes to be whole samples"
            raise SettingError(message, "ofdm", "subcarriers")

    @property
    def sample_rate_hz(self) -> float:
        return self.slots.waveform.sample_rate_hz

    @property
    def edge_hz(self) -> float:
        return max(map(_edge, self._users.values())) * self.sample_rate_hz

    def format(self, index: int) -> Format:
        return self.slots.format(self.slots.shared_channel.slot + index)

    def modulate(self, symbols: ComplexArray, index: int) -> ComplexArray:
        slots, slot = self.slots, self.slots.shared_channel.slot + index
        bodies = to_samples(symbols) * slots.phase_term(slot)[:, None, None]
        starts = slots.symbol_start(slots.allocated(slot)) - slots.start(slot)
        stream = np.zeros((symbols.shape[1], slots.start(slot + 1) - slots.start(slot)), complex)
        for body, start, window in zip(bodies, starts, slots.windows(slot), strict=True):
            stream[:, start : window + slots.size] = body[:, np.arange(start - window, slots.size)]
        return stream

    def to_bytes(self, payload: BitArray, sent: Format) -> bytes:
        return np.packbits(payload).tobytes()

    def search(self, samples: Samples) -> Search:
        cleaned = Cleaned(samples, self.slots.size)
        return _CellSearch([SlotSearch(cleaned, run) for run in overlapping_users(self._users)])

    @property
    def _users(self) -> dict[str, Slots]:
        """By label, in the carrier of `slots`."""
        prbs = self.slots.shared_channel.carrier_prbs
        return {
            label: replace(self.slots, shared_channel=replace(sent, carrier_prbs=prbs))
            for label, sent in self.cell.items()
        } or {"": self.slots}


@dataclass(frozen=True)
class _CellSearch:
    searches: Sequence[Search]  # one for each run of resource blocks

    def find(self, span: range) -> Iterator[Found | Skipped]:
        return merge(*(search.find(span) for search in self.searches), key=lambda one: one.start)


class SlotSearch:
    """For one user, or for users that share resource blocks, and so their timing.

    All slots come from the same transmitters, so their estimates of the clock offset are pooled.
    """

    def __init__(self, samples: Samples, users: dict[str, Slots]) -> None:
        self._samples, self._users = samples, users
        self._slots = next(iter(users.values()))  # for what all users have in common
        self._finders = [Finder(samples, slots) for slots in by_sequence(users.values())]
        self._pending: Match | None = None  # a better match may yet overlap it
        self._pooled = self._drift = Clock()
        self._first_of_run: tuple[int, int] | None = None  # its start and number

    def find(self, span: range) -> Iterator[Found | Skipped]:
        matches = (match for finder in self._finders for match in finder.matches(span))
        for match in sorted(matches, key=lambda match: match.tuned.origin):
            held = self._pending
            if held and match.tuned.origin - held.tuned.origin > LEAST_SPACING * self._slots.length:
                yield from self._cut(held)
            elif held and held.merit >= match.merit:
                continue
            self._pending = match
        if self._pending and span.stop >= self._samples.count:
            yield from self._cut(self._pending)

    def _cut(self, match: Match) -> Iterator[Found | Skipped]:
        matcher, slot, users = match.matcher, match.slot, list(self._users.values())
        slots, size = matcher.slots, self._slots.size
        waveform, dmrs, windows = slots.waveform, slots.shared_channel.dmrs, slots.windows(slot)
        origin = match.tuned.origin - int(windows[dmrs.symbols[0]])
        start = origin + match.timing.lead
        if start + windows[0] < -size // 4 or start + windows[-1] > self._samples.count - size // 2:
            if match.is_certain:
                yield Skipped(start, CUT_OFF)
            return

        tuned = replace(match.tuned, samples=self._samples, dc=self._finders[0].dc)  # not whitened
        starts = windows - windows[dmrs.symbols[0]]
        # Only the first symbol of a double DM-RS is used: the time-domain OCC combines the layers
        # differently in the second.
        times, derotation = slots.dmrs_offsets, slots.phase_term(slot).conj()[:, None, None]
        if slots.alike:
            shift = alias_of(users, to_subcarriers(tuned.symbols(starts, size)), slot)
            tuned = replace(tuned, frequency=tuned.frequency + shift / size)
        elements = to_subcarriers(tuned.symbols(times, size) * derotation[dmrs.symbols])
        gains = matcher.gains(elements, slot)[:: dmrs.length]
        frequencies = waveform.band[matcher.pilots] / size - 0.5
        soundings = Soundings(gains, times[:: dmrs.length], frequencies)
        if match.is_certain:
            self._pooled += soundings.clock(matcher.noise_variance(gains))
            self._drift = self._clock_of_run(origin, slot)
        clock = self._pooled + self._drift

        received = tuned.symbols(starts, size, clock.offset, max(map(_edge, users)))
        received *= derotation
        elements = to_subcarriers(received)
        total = float(power(elements[..., waveform.band]).mean())
        if len(users) > 1:
            powers, noise = powers_and_noise(users, elements, slot)
        else:
            noise = matcher.noise_variance(matcher.gains(elements[dmrs.symbols], slot))
            powers = np.array([total - max(noise, total / 1e6)])
        noise = max(noise, total / 1e6)
        common = Found(
            start=start,
            length=slots.start(slot + 1) - slots.start(slot),
            format=slots.format(slot),
            received=received,
            signal_power=total,
            noise_variance=noise,
            cfo_hz=tuned.frequency * waveform.sample_rate_hz,
            clock=clock,
            doppler=waveform.symbol_samples * soundings.doppler(noise, clock.offset),
            resolves_doppler=False,  # DM-RS symbols lie so far apart that fast fading aliases
            lead=match.timing.lead,
            profile=match.timing.profile(waveform.cyclic_prefix, 0.8 * size / len(waveform.band)),
            details={"slot": slot} if dmrs.shows_slot else {},
            residual_cfos=soundings.residual_cfos(noise, size),
        )
        first, *others = (
            replace(
                common,
                format=own.format(slot),
                signal_power=max(float(level), noise / 100),
                is_certain=match.is_certain and level >= min(powers.max(), _SILENT * noise),
                user=label or None,
            )
            for (label, own), level in zip(self._users.items(), powers, strict=True)
        )
        yield replace(first, sharing=tuple(others))

    def _clock_of_run(self, start: int, slot: int) -> Clock:
        """The clock offset from the timing drift over a run of slots with consistent numbers."""
        slots, prefix = self._slots, self._slots.waveform.cyclic_prefix
        if self._first_of_run:
            first_start, first_slot = self._first_of_run
            count = slots.shared_channel.slots_per_frame
            later = first_slot + round((start - first_start) * count / slots.start(count))
            nominal = slots.start(later) - slots.start(first_slot)
            drift = start - first_start - nominal
            if (
                later % len(slots.dmrs) == slot
                and abs(drift) < 3 * CLOCK_SPREAD * nominal + prefix / 2
            ):
                variance = (_JITTER * prefix) ** 2
                return Clock(nominal**2 / variance, drift * nominal / variance)
        self._first_of_run = start, slot
        return Clock()


def _edge(slots: Slots) -> float:
    """How far the allocation reaches from the carrier, in cycles per sample."""
    return float(np.abs(slots.waveform.band - (slots.size - 1) / 2).max() + 0.5) / slots.size


# ---- Users on the same resource blocks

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
    amplitudes = prior[owner] ** 0.5
    pilots = np.flatnonzero(sent.any(axis=(0, 1)))
    delays = np.linspace(0, first.waveform.cyclic_prefix, _DELAYS)
    energies, residuals = np.zeros(len(users)), []
    for piece in np.array_split(pilots, -(-(np.ptp(pilots) + 1) // _FITTED_TOGETHER)):
        shapes = delay_signatures(delays, first.size)[:, piece].T
        for start in range(0, len(dmrs.symbols), dmrs.length):
            rows = slice(start, start + dmrs.length)
            seen = elements[dmrs.symbols[rows]][..., piece].swapaxes(1, 2)
            seen = seen.reshape(-1, seen.shape[-1])
            own = sent[rows][..., piece]
            columns = np.einsum("kln,nd,l->knld", own, shapes, amplitudes).reshape(len(seen), -1)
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
