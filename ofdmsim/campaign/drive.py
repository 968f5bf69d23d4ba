"""A drive: the scheduler of consecutive slots, and what is counted of them (docs/drive.md)."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ofdmsim.campaign.adaptation import Adapter, Menu
from ofdmsim.campaign.harq import Blocks, Reception
from ofdmsim.link.nr.drive import DriveSection
from ofdmsim.link.nr.shared_channel import SLOT_SYMBOLS
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import (
    BLOCK_METRICS,
    BY_POSITION,
    BY_SLOT,
    EFFICIENCY,
    LATENCY,
    LATENCY_CCDF,
    MBPS,
    PACKET_LOSS,
    PACKET_METRICS,
    PACKETS,
    SLOTS,
)
from ofdmsim.results.metrics import Scores, concatenate, mean_of, over_slots, ratio
from ofdmsim.scenario.drives import speed_of
from ofdmsim.scenario.formats import nr_of
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import at_place, levels_vary

_CCDF_LEVELS = 201  # up to the deadline


class Drive:
    """One receiver's `Link` over a batch of trials. Those that send alike are received together."""

    def __init__(self, point: Point, name: str, trials: Sequence[int]) -> None:
        assert point.settings.drive
        self._point, self._section = point, point.settings.drive
        self.memory: dict[int, Any] | None = {} if self._section.memory else None
        self._menu = Menu(point.schemes) if self._section.adapt else None
        self._formats = [replace(point, scene=scheme.scene) for scheme in point.schemes]
        self._runs = {trial: _Run(point, self._section, trial, self._menu) for trial in trials}
        own = {*BLOCK_METRICS, MBPS, *PACKET_METRICS}
        others = (trace for trace in point.traces if not trace.endswith((BY_SLOT, BY_POSITION)))
        asked = point.metrics - own or {*others} - {LATENCY_CCDF}
        self._scores_slots = bool(asked or point.receivers[name].has_plug_in)

    def schedule(self, slot: int) -> dict[Blocks, list[int]]:
        sent: dict[Blocks, list[int]] = defaultdict(list)
        new: dict[int, list[int]] = defaultdict(list)
        for trial, run in self._runs.items():
            if (process := run.grant(slot)) and process.blocks:
                sent[process.blocks].append(process.row)
            elif process:
                new[process.scheme].append(trial)
        for scheme, trials in new.items():
            scored = self._scores_slots and slot in self._section.scored
            sent[Blocks(self._formats[scheme], trials, slot, scored)] = list(range(len(trials)))
        return sent

    def hear(self, slot: int, blocks: Blocks, reception: Reception) -> None:
        reports: Any = [None] * len(reception.rows)
        if self._menu:
            waveform = blocks.point.model.waveform
            reports = np.vstack(
                [self._menu.report(one, waveform) for (one,) in reception.estimates]
            )
        for index, row in enumerate(reception.rows):
            run = self._runs[blocks.trials[row]]
            run.hear(slot, blocks, row, reports[index])
            if scores := reception.scores:
                run.figures.append({k: Trace(s.values[[index]], s.axes) for k, s in scores.items()})

    def scores(self) -> Scores:
        return concatenate([run.scores() for run in self._runs.values()], [1] * len(self._runs))


@dataclass(eq=False)
class _Process:
    """A HARQ process, from its block's first transmission to its last acknowledgement."""

    scheme: int
    packets: list[int]  # their numbers
    blocks: Blocks | None = None  # None until it is sent
    row: int = 0
    due: int = 0  # the slot by which its acknowledgement has come

    @property
    def is_pending(self) -> bool:
        return bool(self.blocks and self.blocks.pending[self.row, 0])


class _Run:
    """One trial's scheduler, and its record. Times are in slots, from the first one's start."""

    def __init__(self, point: Point, section: DriveSection, trial: int, menu: Menu | None) -> None:
        self._point, self._section, self._trial = point, section, trial
        self._nr = nr_of(point.settings)
        self._usable, self._slot_ms = section.usable(self._nr), self._nr.shared_channel.slot_ms
        self._adapter = Adapter(menu, section.adapt) if menu and section.adapt else None
        self._processes: deque[_Process] = deque()  # in the order in which they are due
        self._next_packet = 0
        if packets := section.packets:
            self._period = packets.every_ms / self._slot_ms
            self._deadline = packets.deadline_ms / self._slot_ms
            phase = Streams(point.seed, [trial]).draw("packets", lambda g: g.random(1)).item()
            self._first_arrival = phase * self._period
            self._latencies = np.full(self._arrived(section.slots), np.inf)
        self.figures: list[Scores] = []  # of each scored block's first transmission
        # The bits are those delivered in a slot. The rest is of the block first sent in it.
        self._bits = np.zeros(section.slots)
        self._scheme, self._failed, self._lost, self._sent = np.full((4, section.slots), np.nan)

    def grant(self, slot: int) -> _Process | None:
        """What is sent: a block that has failed, or else a new one if a process is free."""
        if not self._usable[slot % len(self._usable)]:
            return None
        self._processes = deque(p for p in self._processes if p.due > slot or p.is_pending)
        if process := next((p for p in self._processes if p.due <= slot), None):
            self._processes.remove(process)
        elif len(self._processes) < self._section.processes:
            process = self._new_block(slot)
        if process:
            process.due = slot + self._nr.harq_gap_slots
            self._processes.append(process)
        return process

    def _new_block(self, slot: int) -> _Process | None:
        if not (packets := self._section.packets):
            if slot >= self._section.slots:
                return None
            return _Process(self._adapter.choose(slot, 0, math.inf) if self._adapter else 0, [])
        first = max(self._next_packet, self._arrived(slot + 1 - self._deadline))
        if (queued := self._arrived(slot) - first) <= 0 or first >= len(self._latencies):
            return None
        bits = 8 * packets.bytes
        scheme = self._adapter.choose(slot, bits, queued * bits) if self._adapter else 0
        self._next_packet = first + min(queued, self._point.schemes[scheme].payload_bits // bits)
        return _Process(scheme, list(range(first, self._next_packet)))

    def _arrived(self, time: float) -> int:
        """How many packets have."""
        return max(0, math.floor((time - self._first_arrival) / self._period) + 1)

    def hear(self, slot: int, blocks: Blocks, row: int, report: RealArray) -> None:
        process, born, packets = self._processes[-1], blocks.born, self._section.packets
        process.blocks, process.row, delivered = blocks, row, blocks.delivered[row, 0]
        if self._adapter:
            self._adapter.hear(slot, report, blocks.passed[row, 0] if slot == born else None)
        if born < len(self._bits):
            self._scheme[born], self._sent[born] = process.scheme, blocks.sent[row, 0]
            self._failed[born], self._lost[born] = not blocks.first[row, 0], not delivered
        bits = 0 if packets else self._point.schemes[process.scheme].payload_bits
        for number in process.packets if packets and delivered else ():
            latency = slot + 1 - self._first_arrival - number * self._period
            if packets and latency <= self._deadline:
                bits += 8 * packets.bytes
                self._latencies[number : number + 1] = latency * self._slot_ms
        if delivered and slot < len(self._bits):
            self._bits[slot] = bits

    def scores(self) -> Scores:
        point, scored = self._point, slice(self._section.scored.start, None)
        usable = np.resize(self._usable, len(self._bits))
        # A usable slot stands for its share of the pattern, wherever the scored slots end.
        mbps = np.where(usable, self._bits * np.mean(self._usable) / self._slot_ms / 1e3, np.nan)
        blocks, sent = np.isfinite(self._sent[scored]).sum(), np.nansum(self._sent[scored])
        waveform = point.model.waveform
        band_mhz = waveform.user_subcarriers * waveform.sample_rate_hz / waveform.subcarriers / 1e6
        figures = {
            MBPS: np.nanmean(mbps[scored]),
            EFFICIENCY: np.nanmean(mbps[scored]) / band_mhz,
            "bler": mean_of(self._failed[scored], (0,)),
            "residual_bler": mean_of(self._lost[scored], (0,)),
            "throughput": ratio(np.nansum(1 - self._lost[scored]), sent),
            "block_errors": np.nansum(self._failed[scored]),
            "blocks": blocks,
            "transmissions": sent,
            SLOTS: usable[scored].sum(),
        }
        scores = {name: Trace(np.array([value], float), {}) for name, value in figures.items()}
        return over_slots(self.figures) | scores | self._packet_scores() | self._traces(mbps)

    def _packet_scores(self) -> Scores:
        if not (packets := self._section.packets):
            return {}
        latencies = self._latencies[self._arrived(self._section.scored.start) :]
        figures = {
            LATENCY: mean_of(np.where(np.isinf(latencies), np.nan, latencies), (0,)),
            PACKET_LOSS: mean_of(np.isinf(latencies) * 1.0, (0,)),
            PACKETS: len(latencies),
        }
        scores = {name: Trace(np.array([value], float), {}) for name, value in figures.items()}
        if LATENCY_CCDF in self._point.traces:
            levels = np.linspace(0, packets.deadline_ms, _CCDF_LEVELS)
            later = len(latencies) - np.searchsorted(np.sort(latencies), levels, side="right")
            scores[LATENCY_CCDF] = Trace(
                ratio(later, np.array(len(latencies)))[None], {"delay_ms": levels}
            )
        return scores

    def _traces(self, mbps: RealArray) -> Scores:
        point, section = self._point, self._section
        schemes = np.array([(one.mcs, one.layers) for one in point.schemes] + [(np.nan, np.nan)])
        mcs, layers = schemes[np.nan_to_num(self._scheme, nan=-1).astype(int)].T
        along = {MBPS: mbps, "mcs": mcs, "layers": layers, "bler": self._failed}
        if not point.traces.isdisjoint({"snr_db" + BY_SLOT, "snr_db" + BY_POSITION}):
            along["snr_db"] = np.where(np.isnan(mbps), np.nan, self._snrs_db())
        slots = np.arange(section.slots)
        scores = {name + BY_SLOT: Trace(own[None], {"slot": slots}) for name, own in along.items()}
        kept = {name: score for name, score in scores.items() if name in point.traces}
        speed_kmh = speed_of(point.settings)
        if not (speed_kmh and any(trace.endswith(BY_POSITION) for trace in point.traces)):
            return kept
        waveform, scored = point.model.waveform, slots[section.scored.start :]
        seconds = SLOT_SYMBOLS * waveform.symbol_samples / waveform.sample_rate_hz
        places = (self._trial * section.stride + scored + 0.5) * seconds
        places *= speed_kmh / 3.6
        labels, bins = np.unique(places // section.bin_m, return_inverse=True)
        axes = {"position_m": (labels + 0.5) * section.bin_m}
        for name, own in along.items():
            counts = np.bincount(bins, np.isfinite(own[scored]))
            weights = SLOTS if name in (MBPS, "snr_db") else "blocks"
            if name + BY_POSITION in point.traces:
                means = ratio(np.bincount(bins, np.nan_to_num(own[scored])), counts)
                kept[name + BY_POSITION] = Trace(means[None], axes)
                kept[weights + BY_POSITION] = Trace(counts[None].astype(float), axes)
        return kept

    def _snrs_db(self) -> RealArray:
        """The large-scale SNR, in each slot."""
        source = self._point.source
        powers = np.full(len(self._bits), source.user_powers[0])
        if levels_vary(self._point.scene):
            powers[:] = [
                at_place(source, self._trial, n).user_powers[0] for n in range(len(powers))
            ]
        return np.asarray(10 * np.log10(powers * source.waveform.tx / source.noise_variance))
