"""What a detector gets, and what it gives back."""

import math
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Response
from ofdmsim.detectors.usage import DetectorUsage, Idle
from ofdmsim.errors import SettingError
from ofdmsim.options import Options
from ofdmsim.records import Observation
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.spreading_blocks import SpreadingBlocks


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
        return Decisions(**{name: values[items] for name, values in self.parts().items()})

    def parts(self) -> dict[str, Array]:
        """Those that are given, by name."""
        every = {field.name: getattr(self, field.name) for field in fields(Decisions)}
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

    @classmethod
    def of(
        cls,
        observation: Observation,
        symbols: int | slice | IntArray,
        response: Response,
        noise_variance: RealArray | float,
    ) -> "Snapshot":
        """One symbol, or several symbols, of every trial; the batch runs over both."""
        batch, crosstalk = response.cfo.shape[:-2], observation.crosstalk

        def flat(values: Array) -> Array:
            return values.reshape(-1, *values.shape[len(batch) :])

        return cls(
            flat(observation.received[:, symbols]),
            flat(observation.symbols[:, symbols]),
            flat(observation.data[:, symbols]),
            observation.owner.repeat(math.prod(batch[1:]), axis=0),
            Response(flat(response.spectra), response.basis, flat(response.cfo)),
            np.full(batch, noise_variance).ravel(),
            observation.model.waveform,
            crosstalk=None if crosstalk is None else flat(crosstalk[:, symbols]),
        )

    def __getitem__(self, items: Array | slice) -> "Snapshot":
        response = self.response
        return Snapshot(
            self.received[items],
            self.symbols[items],
            self.data[items],
            self.owner[items],
            Response(response.spectra[items], response.basis, response.cfo[items]),
            self.noise_variance[items],
            self.waveform,
            self.earlier and self.earlier[items],
            self.provisional,
            None if self.priors is None else self.priors[items],
            None if self.crosstalk is None else self.crosstalk[items],
        )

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

    def check(self, model: Model) -> None:
        """Raise `SettingError`, before the run, if this detector cannot serve the scenario."""

    def idle_options(self, usage: DetectorUsage) -> Idle:
        """The options that have no effect in this use. It is asked of built-in detectors only."""
        yield from ()

    def uses_noise(self, model: Model) -> bool:
        """Whether the noise variance can change its output; likewise."""
        return True

    def seconds_per_symbol(self, model: Model) -> float:
        """A rough cost of one call, for `ofdmsim check`."""
        return 1e-7 * model.rx * model.waveform.tx * model.waveform.subcarriers

    def detect(self, snapshot: Snapshot) -> Decisions:
        raise SettingError(f"{type(self).__name__} must define detect(self, snapshot)")


def require_separable(name: str, model: Model) -> None:
    """Refuse more streams on a subcarrier than there are receive antennas."""
    if model.waveform.user_tx > model.rx:
        raise SettingError(
            f"detector '{name}' cannot separate {model.waveform.user_tx} streams with "
            f"{model.rx} receive antenna(s); raise antennas.rx or use detector 'ml'"
        )
