"""The records that flow through the pipeline. The first axis of every array is the trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import Array, BitArray, BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.coding.interface import Decoder
from ofdmsim.waveform.transmitter import Frames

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

    def __getitem__(self, trials: slice) -> "Truth":
        return Truth(**{k: v[trials] for k, v in vars(self).items() if v is not None})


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

    @classmethod
    def of(cls, received: ComplexArray, frames: Frames, model: Model) -> "Observation":
        """Keep only the known symbols of the frames."""
        symbols = np.where(frames.known, frames.symbols, 0)
        return cls(received, symbols, frames.known, frames.owner, model)

    def wants(self, *metrics: str) -> bool:
        """Whether any of these metrics is asked for. Work for the others may be skipped."""
        return self.wanted_metrics is None or not self.wanted_metrics.isdisjoint(metrics)

    @cached_property
    def data(self) -> BoolArray:
        """The resource elements to be detected: (trial, symbol, tx, subcarrier)."""
        return self.model.waveform.occupied(self.owner)[:, None] & ~self.known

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
            crosstalk=None if self.crosstalk is None else self.crosstalk[trials],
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
        """From QAM symbols and pilots to resource elements; the identity without spreading."""
        return Frames(symbols, self.known, self.owner).elements(self.model.waveform)

    def told(self, labels: IntArray) -> "Observation":
        """The same frames as if all their data were pilots."""
        elements = self.spread(self.with_data(labels))
        return replace(self, symbols=elements, known=self.known | self.data)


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
    error_variance: RealArray | float = 0.0  # (trial, symbol): noise that its errors add
    traces: Mapping[str, Trace] = field(default_factory=dict)
    payload: BitArray | None = None  # (trial, user, bit); None: not decoded yet
    crc_ok: BoolArray | None = None  # (trial, user)
    # Of noise and interference, in place of the model's: (trial, symbol or 1, subcarrier, rx, rx).
    noise_covariance: ComplexArray | None = None

    def for_detection(self, trial: int) -> "Estimate":
        """The channel and the noise of one trial."""
        one, covariance = slice(trial, trial + 1), self.noise_covariance
        return Estimate(
            self.channel[one],
            error_variance=np.broadcast_to(self.error_variance, self.channel.cfo.shape[:2])[one],
            noise_covariance=None if covariance is None else covariance[one],
        )
