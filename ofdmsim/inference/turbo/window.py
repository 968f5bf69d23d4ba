"""The receiver's state over one window of symbols: soft symbols, channel, errors and noise."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray, power
from ofdmsim.channel.response import Response
from ofdmsim.detectors.ici_ep import propagate_expectations
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.offset_search import pool
from ofdmsim.inference.turbo.fitting import Fit, refit
from ofdmsim.inference.turbo.measurement import Scores
from ofdmsim.inference.turbo.noise import next_excess, next_noise, noise_score
from ofdmsim.inference.turbo.pacing import Pace, take_step
from ofdmsim.inference.turbo.scoring import Diagnosis, Rows, score
from ofdmsim.inference.turbo.sharpening import sharpen
from ofdmsim.inference.turbo.source import Source, interference
from ofdmsim.inference.turbo.spectra import delay_grid
from ofdmsim.records import Observation

_NEXT_IN_LINE = 1.5  # symbols whose error is within this factor of the least are admitted together
_HARMLESS = 0.5  # of the noise: an error that lets a symbol in at once
_MISFIT = 0.5  # of the noise: a larger excess marks a symbol that is stuck on a wrong guess
_MOST_EXPULSIONS = 3
_RUNAWAY = 100.0  # a channel's power, over that of all that is received
_MOMENTS = ("mean", "variance", "covariance")
_MOST_RELIEF = 0.7  # the share of a predicted error that a good fit may take back


class Window:
    """`seen` holds one trial, scaled to unit power on a subcarrier. The state changes in place."""

    def __init__(
        self, seen: Observation, symbols: slice, sources: list[Source], noise: float, learns: bool
    ) -> None:
        self.seen, self.symbols, self.sources = seen, symbols, sources
        self.noise, self.learns, self.waveform = noise, learns, seen.model.waveform
        self._data_rows = np.asarray(seen.data[0, symbols].any(axis=1))
        self.carrying = np.flatnonzero(self._data_rows.any(axis=1))
        (count, size), streams = self._data_rows.shape, self.waveform.user_tx
        self._known_rows = np.zeros((count, size), bool)
        self._known_rows[:, self.waveform.band] = ~self._data_rows[:, self.waveform.band]
        # The soft symbols that the channel is learnt from. Those not admitted are as if unheard.
        self.admitted: BoolArray = np.zeros(count, bool)
        self.mean = seen.symbols[0, symbols].astype(np.complex64)
        self.variance = seen.data[0, symbols].astype(np.float32)
        self.covariance = np.zeros((count, streams, streams, size), np.complex64)
        self.excess: RealArray = np.zeros(count)  # the error seen, less that predicted
        self.errors = self._posterior_errors()  # the power that they add to an occupied row
        self.change = np.inf  # the last step's largest move, over the noise
        self.sharpens = False  # whether the delays are fitted as single paths while it grows
        self._expulsions, self._ages = 0, np.zeros(count, int)
        self._paces: dict[int, Pace] = {}
        self._decisions: Decisions | None = None

    @property
    def growing(self) -> bool:
        return not self.admitted[self.carrying].all()

    @property
    def assumed(self) -> RealArray:
        """The noise that the detector is told, in each symbol."""
        return np.asarray(self.noise + self.errors + self.excess)

    def response(self, symbols: slice | IntArray = slice(None)) -> Response:
        parts = [source.fit.spectra[symbols].transpose(0, 3, 2, 1, 4) for source in self.sources]
        (count, rx, _, _, size), terms = parts[0].shape, max(part.shape[3] for part in parts)
        spectra = np.zeros((count, rx, self.waveform.tx, terms, size), np.result_type(*parts))
        cfo = np.empty(spectra.shape[:3])
        for source, part in zip(self.sources, parts, strict=True):
            turns = source.tuning.turns[symbols, :, None, None, None].astype(part.dtype)
            np.multiply(part, turns, out=spectra[:, :, source.antennas, : part.shape[3]])
            cfo[:, :, source.antennas] = source.tuning.offsets[:, None]
        return Response(spectra, polynomials(terms, size), cfo)

    def snapshot(self, priors: RealArray | None) -> Snapshot:
        """Of the symbols that carry data. `priors` are those of the whole frame."""
        part, own = self.carrying + self.symbols.start, self.response(self.carrying)
        own = Response(own.spectra[None], own.basis, own.cfo[None])
        snapshot = Snapshot.of(self.seen, part, own, self.assumed[self.carrying])
        return replace(
            snapshot, earlier=self._decisions, priors=None if priors is None else priors[part]
        )

    def detect(self, detector: Detector, priors: RealArray) -> Decisions:
        """A detector that lacks any of the moments cannot teach the channel, so `soft_ic` does."""
        snapshot = self.snapshot(priors)
        decisions = detector.detect(snapshot)
        teaches = all(getattr(decisions, name) is not None for name in _MOMENTS)
        self._decisions = decisions if teaches else propagate_expectations(snapshot)
        return decisions

    def admit(self) -> None:
        """Take over the last decisions, and those of the best known symbols that were left out.

        A symbol that came in with a poor channel would confirm its own wrong guess.
        """
        waiting = self.carrying[~self.admitted[self.carrying]]
        if len(waiting):
            errors = self.errors[waiting]
            limit = max(_NEXT_IN_LINE * errors.min(), _HARMLESS * self.noise)
            self.admitted[waiting] = errors <= limit
        taken = self.admitted[self.carrying]
        for name in _MOMENTS:
            getattr(self, name)[self.carrying[taken]] = getattr(self._decisions, name)[taken]

    def confirm(self, sent: ComplexArray) -> None:
        """Smooth once more, with the whole frame's symbols as checksums have confirmed them."""
        self.mean[:], self.admitted[self.carrying] = sent[self.symbols], True
        for doubt in (self.variance, self.covariance, self.errors, self.excess):
            doubt.fill(0)
        self._paces.clear()
        self.smooth(fitted=False)

    def expel(self) -> None:
        """Forget the decisions of symbols that still misfit: their neighbours predict them anew."""
        out = self.admitted & (self.excess > _MISFIT * self.noise)
        if self._expulsions < _MOST_EXPULSIONS and 0 < out.sum() <= len(self.carrying) / 2:
            self._expulsions += 1
            self.admitted[out], self.covariance[out] = False, 0
            self.mean[out] = self.seen.symbols[0, self.symbols][out]
            self.variance[out] = self.seen.data[0, self.symbols][out]
            self.smooth()

    def afresh(self, *, sharpens: bool) -> "Window":
        """The same window with what it has learnt of the statistics, but with no decisions."""
        sources = list(self.sources)
        if sharpens:
            signals = [source.signal(self.mean) for source in sources]
            sources = [self._sharpened(s, self._score(s, signals)[0]) for s in sources]
        twin = Window(self.seen, self.symbols, sources, self.noise, self.learns)
        twin.smooth(fitted=False)
        twin.sharpens = sharpens
        return twin

    @property
    def cost(self) -> float:
        """Akaike's criterion for each row: how badly it fits, and with how many unknowns."""
        rows = len(self.mean) * self.waveform.users * self.waveform.user_subcarriers
        freedom = sum(source.fit.freedom for source in self.sources)
        return float(np.log(self.noise + np.maximum(self.excess, 0)).mean() + 2 * freedom / rows)

    def smooth(self, *, fitted: bool = True) -> None:
        """Refit each source in turn. Noise and offsets are learnt only once there is a fit."""
        signals = [source.signal(self.mean) for source in self.sources]
        coded = bool(self.seen.decoders)
        of_noise, assumed, moves, excesses = np.zeros(2), self.assumed, [], []
        for index, source in enumerate(self.sources):
            scores, diagnosis, rows = self._score(source, signals)
            if fitted and not source.tuning.phase_step and self._seeks_offset:
                source = source.retuned(self._offset_step(source, signals[index], scores))
                self.sources[index], signals[index] = source, source.signal(self.mean)
                scores, diagnosis, rows = self._score(source, signals)
            if fitted and self.sharpens and self.growing:
                source = self._sharpened(source, scores)
            old, is_last = source.fit, index == len(signals) - 1
            of_noise += noise_score(rows, diagnosis, old.freedom, self.excess)
            excesses.append(next_excess(rows, diagnosis, self.excess, assumed, self._ages))
            if fitted and self.learns and is_last:
                self.noise = next_noise(self.noise, of_noise)
            fit = refit(source.tiles, old, scores, self.noise, learns=self.learns, coded=coded)
            if rows.taken.any():  # pilots alone are linear, so their step is exact
                pace = self._paces.get(index)
                taken, self._paces[index] = take_step(old.spectra, fit.spectra, pace)
                fit = replace(fit, spectra=taken)
            fit = old if self._has_run_away(fit) else fit
            self.sources[index] = replace(source, fit=fit)
            if not is_last:
                signals[index] = self.sources[index].signal(self.mean)
            moved = power(fit.spectra[:, 0] - old.spectra[:, 0]).sum(axis=1).mean(axis=1)
            moves.append(moved @ source.own / source.own.sum())
        self.errors = self._posterior_errors()
        self.excess = np.maximum(np.mean(excesses, axis=0), -_MOST_RELIEF * self.errors)
        self._ages = (self._ages + 1) * self.admitted
        self.change = float(np.max(moves / assumed))

    def review_noise(self) -> None:
        """Learn the noise from what the present fit leaves."""
        signals, total = [source.signal(self.mean) for source in self.sources], np.zeros(2)
        for source in self.sources:
            _, diagnosis, rows = self._score(source, signals)
            total += noise_score(rows, diagnosis, source.fit.freedom, self.excess)
        self.noise = next_noise(self.noise, total)

    @property
    def _seeks_offset(self) -> bool:
        return self.learns or self.seen.model.oscillator.sharing != "none"

    def _sharpened(self, source: Source, scores: Scores) -> Source:
        statistics = sharpen(source, scores, delay_grid(self.waveform))
        return replace(source, fit=replace(source.fit, statistics=statistics))

    def _has_run_away(self, fit: Fit) -> bool:
        """Sources on the same cells can grow without end while they cancel each other."""
        cells = self.seen.model.rx * len(self.mean) * len(self.waveform.band)
        return bool(np.vdot(fit.spectra, fit.spectra).real > _RUNAWAY * self.waveform.users * cells)

    def _posterior_errors(self) -> RealArray:
        errors = np.array([source.fit.errors.sum(axis=1) for source in self.sources])
        return np.asarray(errors.sum(axis=0) / self.waveform.users)

    def _score(self, source: Source, signals: list[ComplexArray]) -> tuple[Scores, Diagnosis, Rows]:
        residual = self.seen.received[0, self.symbols] - sum(signals[1:], signals[0])
        taken = self._data_rows & self.admitted[:, None]
        noise = self.noise + interference(source, self.sources, self.mean, self.variance)
        noise += taken * (self.errors + self.excess)[:, None].astype(np.float32)
        rows = Rows(source.rows(residual), noise, self._known_rows, taken, source.own)
        mean = self.mean[:, source.antennas]
        first = source.antennas.start % self.waveform.user_tx
        streams = slice(first, first + mean.shape[1])
        covariance = self.covariance[:, streams, streams]
        if self.waveform.users > 1:
            covariance = covariance * source.own
        scores, diagnosis = score(source.fit.spectra[:, 0], mean, covariance, rows)
        # Data that the channel was fitted to lie closer to it than new data would.
        claimed = self.noise + self.errors
        closer = (self._ages > 0) * diagnosis.information * (claimed - self.noise**2 / claimed)
        return scores, replace(diagnosis, misfit=diagnosis.misfit + taken * closer[:, None]), rows

    def _offset_step(self, source: Source, signal: ComplexArray, scores: Scores) -> RealArray:
        """Where the phase restarts with each symbol, only the ICI tells the offsets (rx,)."""
        size = signal.shape[-1]
        ramp = 2j * np.pi * (np.arange(size) / size - 0.5)
        turning = source.rows(signal * ramp.astype(np.complex64))
        slope = (turning.conj() * scores.pull).real.sum(axis=(0, 2))
        curvature = (power(turning) * scores.weights[:, None]).sum(axis=(0, 2))
        shared = self.seen.model.oscillator.sharing in ("none", "shared")
        slope, curvature = pool(np.array([slope, curvature], float), shared)
        return np.broadcast_to(np.clip(slope / (curvature + 100), -0.1, 0.1), signal.shape[1])
