"""Which candidates are tried, and on which combination of the antennas."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ofdmsim.standards.air import Samples
from ofdmsim.standards.alignment import Tuned, Whitened, dc_offset
from ofdmsim.standards.nr.dmrs_match import Match, Matcher
from ofdmsim.standards.nr.dmrs_scan import Candidate, Scan
from ofdmsim.standards.nr.slots import Slots

_GLANCE = 2**16  # samples from which the DC offset is taken
LEAST_SPACING = 0.9  # of a slot: two starts that are closer cannot both be slots


class Finder:
    def __init__(self, samples: Samples, slots: Slots) -> None:
        self._samples, self._slots, self._scan = samples, slots, Scan(slots)
        self.matcher, self.dc = Matcher(slots), np.zeros((1, 1), complex)
        self._last: Match | None = None  # the latest that is certain

    def matches(self, span: range) -> list[Match]:
        """In order of time. While each slot follows the last, nothing is scanned."""
        count = self._samples.count
        first = max(0, min(span.start, count - _GLANCE))
        self.dc = dc_offset(self._samples.read(first, min(_GLANCE, count)))
        found, start = list(self._following(span)), span.start
        if found:
            start = found[-1].tuned.origin + int(LEAST_SPACING * self._slots.length)
        if start < span.stop:
            found += self._scanned(range(start, span.stop))
        self._last = next((match for match in reversed(found) if match.is_certain), self._last)
        return found

    def _following(self, span: range) -> Iterator[Match]:
        match, slots = self._last, self._slots
        while match and span.start - slots.size < match.tuned.origin + slots.length < span.stop:
            slot, cfo = (match.slot + 1) % len(slots.dmrs), match.tuned.frequency * slots.size
            match = self._match(Candidate(match.tuned.origin + slots.length, slot, cfo))
            if not (match and match.is_certain):
                return
            yield match

    def _scanned(self, span: range) -> list[Match]:
        """Candidates are tested best first, skipping those that overlap a certain slot."""
        candidates = self._scan.candidates(Tuned(self._samples, 0, self.dc, 0.0), span)
        found, taken = [], list[int]()
        for candidate in sorted(candidates, key=lambda one: -one.score):
            free = all(
                abs(candidate.near - near) > LEAST_SPACING * self._slots.length for near in taken
            )
            if free and (match := self._match(candidate)):
                found.append(match := self._realigned(match))
                if match.is_certain:
                    taken.append(match.tuned.origin)
        if self._slots.shared_channel.dmrs.low_papr and len(found) > 2:
            median_cfo = (
                float(np.median([match.tuned.frequency for match in found])) * self._slots.size
            )
            found = [self._unaliased(match, median_cfo) or match for match in found]
        return sorted(found, key=lambda match: match.tuned.origin)

    def _realigned(self, match: Match) -> Match:
        """A slot's low-PAPR DM-RS symbols are alike, so some match when it is shifted by others."""
        slots, dmrs = self._slots, self._slots.shared_channel.dmrs
        if not dmrs.low_papr:
            return match
        starts, cfo = slots.dmrs_offsets[:: dmrs.length], match.tuned.frequency * slots.size
        origins = (match.tuned.origin + np.unique(np.subtract.outer(starts, starts))).tolist()
        best = max(
            origins, key=lambda at: self.matcher.share(replace(match.tuned, origin=at), match.slot)
        )
        if best == match.tuned.origin:
            return match
        return self._match(Candidate(best, match.slot, cfo)) or match

    def _unaliased(self, match: Match, cfo: float) -> Match | None:
        """Match an outlier again at `cfo`: in a Zadoff-Chu sequence, a CFO looks like a delay."""
        is_off = abs(match.tuned.frequency * self._slots.size - cfo) > 1
        return self._match(Candidate(match.tuned.origin, match.slot, cfo)) if is_off else None

    def _match(self, candidate: Candidate) -> Match | None:
        """The antennas are whitened by the covariance of the candidate's DM-RS symbols."""
        tuned, slots = Tuned(self._samples, 0, self.dc, 0.0), self._slots
        if len(self.dc) > 1:
            seen = [tuned.read(candidate.near + late, slots.size) for late in slots.dmrs_offsets]
            if isinstance(samples := Whitened.of(self._samples, np.hstack(seen)), Whitened):
                tuned = replace(tuned, samples=samples, dc=samples.combiners @ self.dc)
        return self.matcher.match(tuned, candidate)
