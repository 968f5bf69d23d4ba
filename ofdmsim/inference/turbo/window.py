"""All that the receiver knows of one window of symbols. The steps that change it are elsewhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.channel.response import Response
from ofdmsim.detectors.interface import Decisions, Snapshot
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.noise.covariance import Colour
from ofdmsim.inference.turbo.noise.tones import Tones
from ofdmsim.inference.turbo.source import SourceEstimate, Tuning
from ofdmsim.records import Observation
from ofdmsim.waveform.grid import Waveform


@dataclass(frozen=True)
class WindowInput:
    """What stays the same from round to round."""

    observation: Observation  # of one trial, at unit power
    symbols: slice  # of its frame
    kept: slice  # those of them whose results are taken from this window
    learns: bool  # whether the statistics are learnt, or taken from the model
    cfo_limit: float  # the CFOs are expected within plus or minus this

    @property
    def waveform(self) -> Waveform:
        return self.observation.model.waveform

    @property
    def coded(self) -> bool:
        return bool(self.observation.decoders)

    @property
    def received(self) -> ComplexArray:
        return self.observation.received[0, self.symbols]

    @cached_property
    def pilots(self) -> ComplexArray:
        """(symbol, tx, subcarrier), 0 on data."""
        return self.observation.symbols[0, self.symbols].astype(np.complex64)

    @cached_property
    def has_pilots(self) -> BoolArray:
        return np.asarray(self.pilots.any(axis=(1, 2)))

    @cached_property
    def data(self) -> BoolArray:
        """Where any data arrive: (symbol, subcarrier)."""
        return np.asarray(self.observation.data[0, self.symbols].any(axis=1))

    @cached_property
    def known(self) -> BoolArray:
        """The rest of the band."""
        known = np.zeros_like(self.data)
        known[:, self.waveform.band] = True
        return known & ~self.data

    @cached_property
    def data_symbols(self) -> IntArray:
        """The symbols with data."""
        return np.flatnonzero(self.data.any(axis=1))


@dataclass(frozen=True)
class SoftSymbols:
    """The moments of the sent symbols: posterior where admitted, and prior elsewhere."""

    mean: ComplexArray  # (symbol, tx, subcarrier)
    variance: RealArray  # likewise
    covariance: ComplexArray  # (symbol, stream, stream, subcarrier), 0 unless admitted
    ages: IntArray  # (symbol,): the rounds for which each has been admitted, this one included

    @classmethod
    def blank(cls, inputs: WindowInput) -> "SoftSymbols":
        (count, size), streams = inputs.data.shape, inputs.waveform.user_tx
        variance = inputs.observation.data[0, inputs.symbols].astype(np.float32)
        covariance = np.zeros((count, streams, streams, size), np.complex64)
        return cls(inputs.pilots, variance, covariance, np.zeros(count, int))

    @property
    def admitted(self) -> BoolArray:
        return self.ages > 0


@dataclass(frozen=True)
class Noise:
    variance: float  # after whitening
    excess: RealArray  # (symbol,): the channel's measured error power, less the predicted one
    colour: Colour | None = None  # None if it is white
    tones: Tones | None = None
    impulses: float = 0.0  # the share of the samples that they hit

    @property
    def log_power(self) -> float:
        """The covariance's log-determinant, as a mean over the elements and antennas."""
        return float(np.log(self.variance) + (self.colour.log_shape if self.colour else 0))


@dataclass(frozen=True)
class Window:
    """The receiver's state over one window. It is a `Segment` for `take_rounds`."""

    inputs: WindowInput
    samples: ComplexArray  # (symbol, rx, sample): those received, less tones and impulses
    sources: tuple[SourceEstimate, ...]
    symbols: SoftSymbols
    noise: Noise
    update_power: float = np.inf  # the power of the channel's last update, over the noise
    rounds: int = 0  # with data
    fits_paths: bool = False  # whether exact delays are refitted while symbols are being admitted

    @property
    def detected(self) -> IntArray:
        return self.inputs.data_symbols + int(self.inputs.symbols.start)

    @property
    def kept(self) -> BoolArray:
        kept = self.inputs.kept
        return np.asarray((self.detected >= kept.start) & (self.detected < kept.stop))

    @cached_property
    def growing(self) -> bool:
        """Whether some data symbols are still to be admitted."""
        return not self.symbols.admitted[self.inputs.data_symbols].all()

    @property
    def change(self) -> float:
        return np.inf if self.growing else self.update_power

    @cached_property
    def errors(self) -> RealArray:
        """The power that the channels' predicted errors add to a subcarrier: (symbol,)."""
        errors = np.sum([source.fit.errors.sum(axis=1) for source in self.sources], axis=0)
        return np.asarray(errors / self.inputs.waveform.users)

    @cached_property
    def detector_noise(self) -> RealArray:
        """The noise variance that is given to the detector: (symbol,)."""
        return np.asarray(self.noise.variance + self.errors + self.noise.excess)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of all the channel fits, at one antenna."""
        return sum(source.fit.freedom for source in self.sources)

    def source_signals(self) -> list[ComplexArray]:
        """Each source's received signal (symbol, rx, sample), rebuilt from the soft symbols."""
        return [source.signal(self.symbols.mean) for source in self.sources]

    def signal(self) -> ComplexArray:
        """The sum of the `source_signals`."""
        signals = self.source_signals()
        return sum(signals[1:], signals[0])

    def gains(self, tuning: Tuning) -> ComplexArray:
        """The extrinsic channel without ICI: (symbol, rx, stream, subcarrier)."""
        waveform = self.inputs.waveform
        each = [s.tuning.gains_in(tuning, s.fit.extrinsic[:, :, :, 0]) for s in self.sources]
        if len(each) == 1:
            return each[0]
        gains = np.zeros((*self.samples.shape[:2], waveform.user_tx, tuning.size), np.complex64)
        for source, own in zip(self.sources, each, strict=True):
            gains[:, :, self.streams_of(source)] += own * source.config.own
        return gains

    def streams_of(self, source: SourceEstimate) -> slice:
        """Its antennas, counted among those that send on its subcarriers."""
        first = source.config.antennas.start % self.inputs.waveform.user_tx
        return slice(first, first + source.config.streams)

    def response(self, parts: list[ComplexArray], symbols: slice | IntArray) -> Response:
        """The whole channel during some symbols, from each source's spectra in `parts`."""
        parts = [part[symbols] for part in parts]
        (count, rx, _, _, size), terms = parts[0].shape, max(part.shape[3] for part in parts)
        spectra = np.zeros(
            (count, rx, self.inputs.waveform.tx, terms, size), np.result_type(*parts)
        )
        cfo = np.empty(spectra.shape[:3])
        for source, part in zip(self.sources, parts, strict=True):
            antennas = source.config.antennas
            turns = source.tuning.start_phasors[symbols].astype(part.dtype)
            own = spectra[:, :, antennas, : part.shape[3]]
            np.multiply(part, turns[..., None, None, None], out=own)
            cfo[:, :, antennas] = source.tuning.offsets[:, None]
        return Response(spectra, polynomials(terms, size), cfo)

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        own, colour = self.inputs.data_symbols, self.noise.colour
        observation, crosstalk = self.inputs.observation, self.inputs.observation.crosstalk
        snapshot = Snapshot(
            self.samples[own],
            self.inputs.pilots[own],
            observation.data[0, self.detected],
            observation.owner.repeat(len(own), axis=0),
            self.response([source.fit.extrinsic for source in self.sources], own),
            self.detector_noise[own],
            self.inputs.waveform,
            crosstalk=None if crosstalk is None else crosstalk[0, self.detected],
        )
        if colour is None:
            return snapshot
        # The signal is rebuilt from the whitened channel, and only the residual is whitened as
        # received. So the detector's ICI cancellation stays exact.
        whitener = replace(colour.whitener, matrices=colour.whitener.matrices[own])
        tuning = snapshot.response.cfo.mean(axis=(1, 2))
        sent = snapshot.symbols if earlier is None or earlier.mean is None else earlier.mean
        residual = whitener.samples(snapshot.received - snapshot.response.apply(sent), tuning)
        response = whitener.response(snapshot.response, tuning)
        return replace(snapshot, received=residual + response.apply(sent), response=response)
