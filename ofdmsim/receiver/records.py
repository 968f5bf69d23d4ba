"""The records that flow through the pipeline, and the detector's interface (docs/plugins.md).

An estimator turns an `Observation` into an `Estimate`, which is scored against the `Truth`; their
arrays lead with the trial. A detector turns a `Snapshot` into `Decisions`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator

from ofdmsim.channel.interferers import Intrusion
from ofdmsim.channel.model import WHOLE, Channel, Model, Response
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import to_subcarriers
from ofdmsim.link.spreading import SpreadingBlocks
from ofdmsim.link.transmitter import Decoder, Frames
from ofdmsim.numerics.arrays import (
    Array,
    BitArray,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    distinct_trials,
    each_trial,
)
from ofdmsim.options import Options

Secret = Literal["gains", "cfo", "live", "delays", "intrusion"]


@dataclass(frozen=True)
class Truth:
    """The ground truth. Only metrics, bounds and declared genie options see any of it.

    A frames file may lack any part; a simulation lacks only `live`, when all paths always are,
    and `delays`, when they are the profile's.
    """

    labels: IntArray | None = None  # (trial, symbol, tx, subcarrier): the bits of the data
    gains: Channel | None = None  # its modes are the paths
    cfo: RealArray | None = None  # (trial, symbol, rx, tx)
    live: BoolArray | None = None  # (trial, symbol, rx, tx, path)
    delays: RealArray | None = None  # (trial, symbol, rx, tx, path), in samples
    payload: BitArray | None = None  # (trial, user, bit), if there is a code
    intrusion: Intrusion | None = None  # if there are interferers, DC or unequal antennas

    @cached_property
    def response(self) -> ComplexArray:
        """The frequency response (trial, symbol, rx, tx, subcarrier), as its mean over a symbol.

        It is the gain from a resource element to the same one in `Observation.spectrum`.
        """
        assert self.gains is not None
        return self.gains.mean_response()

    def __getitem__(self, trials: slice) -> "Truth":
        return Truth(
            *(None if (v := getattr(self, f.name)) is None else v[trials] for f in fields(self))
        )


@dataclass(frozen=True)
class Observation:
    """All that a real receiver gets."""

    received: ComplexArray  # (trial, symbol, rx, sample), prefix removed
    symbols: ComplexArray  # (trial, symbol, tx, subcarrier), 0 wherever not known
    known: BoolArray  # (trial, symbol, tx, subcarrier)
    owner: IntArray  # (trial, subcarrier): the user, or -1
    model: Model  # what the receiver believes
    random: Sequence[Generator] = ()  # one for each trial, for the receiver's own draws
    wanted_traces: frozenset[str] = frozenset()
    revealed: Truth = field(default_factory=Truth)  # empty, but for declared genie options
    decoders: Sequence[Sequence[Decoder]] = ()  # (trial, user), if there is a code
    decoder_rounds: int = 1  # the most iterations between detector and decoders
    wanted_metrics: frozenset[str] | None = None  # all, if None
    transmission: int = 0  # of the blocks in these frames, which sets their redundancy version
    # (trial, symbol, subcarrier): the power of senders on other resource blocks, if there are any
    crosstalk: RealArray | None = None
    only_scored: bool = False  # if so, nobody keeps the decisions or the payload of a failed block
    superimposed: ComplexArray | None = None  # like `symbols`: the pilots on top of the data
    # On a drive: each trial's `Estimate.memory` of its last slot, or None. Otherwise empty.
    memory: Sequence[Any] = ()

    @classmethod
    def of(cls, received: ComplexArray, frames: Frames, model: Model) -> "Observation":
        """Keep only the known symbols of the frames."""
        return cls(
            received,
            frames.pilots,
            frames.known,
            frames.owner,
            model,
            superimposed=frames.superimposed,
        )

    def wants(self, *metrics: str) -> bool:
        """Whether any of these metrics is asked for. Work for the others may be skipped."""
        return self.wanted_metrics is None or not self.wanted_metrics.isdisjoint(metrics)

    def asks(self, metric: str) -> bool:
        """Whether a metric is named that is computed only on request."""
        return metric in (self.wanted_metrics or ())

    @cached_property
    def spectrum(self) -> ComplexArray:
        """`received` after the FFT: (trial, symbol, rx, subcarrier)."""
        return to_subcarriers(self.received)

    @cached_property
    def data(self) -> BoolArray:
        """The resource elements to be detected: (trial, symbol, tx, subcarrier)."""
        occupied = self.model.waveform.occupied(distinct_trials(self.owner))[:, None]
        return each_trial(occupied & ~distinct_trials(self.known), len(self.known))

    def __getitem__(self, trials: slice) -> "Observation":
        return replace(
            self,
            received=self.received[trials],
            symbols=self.symbols[trials],
            known=self.known[trials],
            owner=self.owner[trials],
            random=self.random[trials],
            revealed=self.revealed[trials],
            decoders=self.decoders[trials],
            memory=self.memory[trials],
            crosstalk=None if self.crosstalk is None else self.crosstalk[trials],
            superimposed=None if self.superimposed is None else self.superimposed[trials],
        )

    def fresh_decoders(self) -> list[list[Decoder]]:
        """Decoders with empty soft buffers; none without a code."""
        chain, users = self.model.chain, range(self.model.waveform.users)
        return [[chain.decoder() for _ in users] for _ in self.received] if chain else []

    def encoded(self, payload: BitArray) -> IntArray:
        """The labels that a payload (trial, user, bit) has in the data resource elements."""
        chain, waveform = self.model.chain, self.model.waveform
        assert chain is not None
        constellation, labels = waveform.constellation, np.zeros(self.known.shape, np.uint8)
        for trial, user in np.ndindex(payload.shape[:2]):
            coded = chain.encode(payload[trial, user], self.transmission)
            own = self.data[trial] & (waveform.user_of_tx == user)[:, None]
            labels[trial].swapaxes(1, 2)[own.swapaxes(1, 2)] = constellation.pack(
                coded.reshape(-1, constellation.bits)
            )
        return labels

    def decided(self, llrs: RealArray) -> ComplexArray:
        """Pilots and hard decisions, from LLRs (..., symbol, tx, subcarrier, bit)."""
        return self.with_data(self.model.waveform.constellation.pack(llrs < 0))

    def with_data(self, labels: IntArray) -> ComplexArray:
        """The known symbols, with the QAM points of these labels as the data."""
        return np.where(self.data, self.model.waveform.constellation.points[labels], self.symbols)

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        """From QAM symbols and pilots to resource elements, with any pilots that lie on top."""
        frames = Frames(symbols, self.known, self.owner, superimposed=self.superimposed)
        return frames.elements(self.model.waveform)

    def told(self, labels: IntArray) -> "Observation":
        """The same frames as if all their data were pilots."""
        elements = self.spread(self.with_data(labels))
        return replace(self, symbols=elements, known=self.known | self.data, superimposed=None)

    def pilots_alone(self) -> "Observation":
        """The same frames as if the data under any pilots were noise."""
        if (waveform := self.model.waveform.pilots_alone) is self.model.waveform:
            return self
        return replace(
            self,
            symbols=self.spread(self.symbols),
            known=waveform.on_subcarriers(waveform.known, self.owner),
            model=replace(self.model, waveform=waveform),
            superimposed=None,
        )


@dataclass(frozen=True)
class Trace:
    """A real quantity along further axes, such as the symbol or the iteration."""

    values: RealArray  # (trial, *axes)
    axes: Mapping[str, Array]  # each axis's name and its ascending numeric labels


@dataclass(frozen=True)
class Estimate:
    """A receiver's output for a batch of frames. Each optional part switches on its metrics."""

    channel: Channel
    symbols: ComplexArray | None = None  # (trial, symbol, tx, subcarrier); None: not detected yet
    gains: ComplexArray | None = None  # (trial, symbol, rx, tx, path, term), on channel.basis
    predicted_gains: ComplexArray | None = None  # the same, before each symbol's update
    cfo: RealArray | None = None  # (trial, symbol, rx, tx)
    predicted_cfo: RealArray | None = None
    live: BoolArray | None = None  # (trial, symbol, rx, tx, path)
    error_variance: RealArray | float = 0.0  # (trial, symbol[, subcarrier]): its errors' noise
    traces: Mapping[str, Trace] = field(default_factory=dict)  # a plug-in may give plain arrays
    payload: BitArray | None = None  # (trial, user, bit); None: not decoded yet
    crc_ok: BoolArray | None = None  # (trial, user)
    # Of noise and interference, in place of the model's: (trial, symbol or 1, subcarrier, rx, rx).
    noise_covariance: ComplexArray | None = None
    metrics: Mapping[str, RealArray] = field(default_factory=dict)  # its own figures: (trial,)
    memory: Sequence[Any] | None = None  # on a drive: for each trial, what its next slot is to get
    noise_variance: RealArray | float | None = None  # (trial, symbol): as measured, for feedback


@dataclass(frozen=True)
class Decisions:
    """Whole symbols (batch, tx, subcarrier). A soft detector adds their posterior moments.

    A stream is one antenna of the subcarrier's user, and bit 0 is a label's highest. Under
    spreading, `symbols` and `ratios` are of the QAM symbols, and the moments of the elements.
    """

    symbols: ComplexArray
    mean: ComplexArray | None = None
    variance: RealArray | None = None
    ratios: RealArray | None = None  # (batch, tx, subcarrier, bit): log P(0) / P(1), extrinsic
    covariance: ComplexArray | None = None  # (batch, stream, stream, subcarrier)

    def __getitem__(self, items: Array | slice) -> "Decisions":
        parts = self.symbols, self.mean, self.variance, self.ratios, self.covariance
        return Decisions(*[None if part is None else part[items] for part in parts])  # type: ignore[arg-type]

    def parts(self) -> dict[str, Array]:
        """Those that are given, by name."""
        every = {part.name: getattr(self, part.name) for part in fields(Decisions)}
        return {k: v for k, v in every.items() if v is not None or k == "symbols"}


@dataclass(frozen=True)
class Snapshot:
    """A batch of OFDM symbols, each with the channel to detect it by.

    They are independent, but under OTFS they are all of one frame's symbols that carry data.
    """

    received: ComplexArray  # (batch, rx, sample)
    symbols: ComplexArray  # (batch, tx, subcarrier): the known ones, 0 elsewhere
    data: BoolArray  # (batch, tx, subcarrier): the resource elements to detect
    owner: IntArray  # (batch, subcarrier): the user, or -1
    response: Response  # leading axis: batch
    noise_variance: RealArray  # (batch,): noise and channel uncertainty, but no ICI
    waveform: Waveform
    earlier: Decisions | None = None  # from a rougher channel estimate; a detector may start there
    provisional: bool = False  # the decisions only serve to refine the channel: they may be rough
    priors: RealArray | None = None  # like `Decisions.ratios`; if given, LLRs are wanted back
    crosstalk: RealArray | None = None  # (batch, subcarrier): other users' power, as more noise
    # What the caller reads of a soft detector's decisions. The rest may be left out.
    needs: Literal["llrs", "moments", "all"] = "all"
    spectrum: ComplexArray | None = None  # `received` after the FFT, if the caller has it

    @classmethod
    def of(
        cls,
        observation: Observation,
        symbols: int | slice | IntArray,
        response: Response,
        noise_variance: RealArray | float,
        trials: slice = WHOLE,
    ) -> "Snapshot":
        """One symbol, or several symbols, of each trial; the batch runs over both.

        The noise may have one more axis than the batch, for the subcarriers.
        """
        batch = response.cfo.shape[:-2]

        def flat(values: Array) -> Array:
            return values.reshape(-1, *values.shape[len(batch) :])

        def chosen(values: Array) -> Array:
            own = values[trials]
            if isinstance(symbols, np.ndarray) and symbols.dtype.kind == "i":  # far quicker
                distinct = distinct_trials(own).take(symbols, axis=1)
                return flat(distinct if len(distinct) == len(own) else distinct.repeat(len(own), 0))
            return flat(own[:, symbols])

        waveform, noise = observation.model.waveform, np.asarray(noise_variance)
        crosstalk = None if observation.crosstalk is None else chosen(observation.crosstalk)
        if noise.ndim > len(batch):  # what exceeds its least is like other senders' power
            by_subcarrier, noise = flat(noise), noise[..., waveform.band].min(axis=-1)
            more = np.maximum(by_subcarrier - noise.reshape(-1, 1), 0) * waveform.filled()
            crosstalk = more if crosstalk is None else crosstalk + more
        snapshot = cls(
            chosen(observation.received),
            chosen(observation.symbols),
            chosen(observation.data),
            observation.owner[trials].repeat(math.prod(batch[1:]), axis=0),
            Response(flat(response.spectra), response.basis, flat(response.cfo), response.band),
            np.full(batch, noise).ravel(),
            waveform,
            crosstalk=crosstalk,
        )
        design = observation.superimposed, waveform.data_amplitudes(observation.owner)
        return snapshot.of_plain_qam(*(None if part is None else chosen(part) for part in design))

    def of_plain_qam(
        self, superimposed: ComplexArray | None, amplitudes: RealArray | None
    ) -> "Snapshot":
        """With superimposed pilots cancelled, and the data's amplitudes in the channel."""
        plain, response = self, self.response
        if superimposed is not None:
            signal = response.apply(superimposed).astype(self.received.dtype, copy=False)
            plain = replace(plain, received=self.received - signal, spectrum=None)
        if amplitudes is not None:
            spectra = response.spectra * amplitudes[:, None, :, None, response.band]
            plain = replace(plain, response=replace(response, spectra=spectra))
        return plain

    def __getitem__(self, items: Array | slice) -> "Snapshot":
        response = self.response
        return Snapshot(
            self.received[items],
            self.symbols[items],
            self.data[items],
            self.owner[items],
            Response(response.spectra[items], response.basis, response.cfo[items], response.band),
            self.noise_variance[items],
            self.waveform,
            self.earlier and self.earlier[items],
            self.provisional,
            None if self.priors is None else self.priors[items],
            None if self.crosstalk is None else self.crosstalk[items],
            self.needs,
            None if self.spectrum is None else self.spectrum[items],
        )

    @cached_property
    def only_data(self) -> bool:
        """Whether there are data on every element between the guard bands, and so no pilots."""
        return bool(self.data[..., self.waveform.span].all())

    def as_read_by(self, detector: "Detector") -> "Snapshot":
        """On the whole FFT and with no shortcuts, unless the detector `reads_band`."""
        if detector.reads_band:
            return self
        return replace(self, response=self.response.on(WHOLE), needs="all", spectrum=None)

    def fill(self, detected: ComplexArray) -> ComplexArray:
        """Whole symbols: `detected` where there are data, and the known values elsewhere."""
        return np.where(self.data, detected, self.symbols)

    def spread(self, symbols: ComplexArray) -> ComplexArray:
        """The resource elements that whole symbols make. Without spreading they are the same."""
        return self._blocks().spread(symbols)

    def despread(self, elements: ComplexArray) -> ComplexArray:
        """The inverse of `spread`, and its adjoint."""
        return self._blocks().despread(elements)

    def _blocks(self) -> SpreadingBlocks:
        members = self.waveform.spread_elements(self.data, self.owner)
        return SpreadingBlocks(self.waveform.spreading, members, self.owner)


class Detector(Options):
    """Subclass this, declare options as fields, and write `detect`."""

    revision: ClassVar[int] = 1  # raised when its results change, which makes stored ones stale
    handles_spreading: ClassVar[bool] = False  # if not, it is refused under spreading
    reads_band: ClassVar[bool] = False  # if so, a response may cover only the waveform's `span`

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if this detector cannot serve the scenario."""

    def detect(self, snapshot: Snapshot) -> Decisions:
        raise SettingError(f"{type(self).__name__} must define detect(self, snapshot)")


def require_separable(name: str, model: Model) -> None:
    """Refuse more streams on a subcarrier than there are receive antennas."""
    if model.waveform.user_tx > model.rx:
        raise SettingError(
            f"detector '{name}' cannot separate {model.waveform.user_tx} streams with "
            f"{model.rx} receive antenna(s); raise antennas.rx or use detector 'ml'"
        )
