"""What a standard's scenario section gives the rest of the pipeline."""

from dataclasses import dataclass

from ofdmsim.coding.interface import BitChain
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.precoder import Precoder


@dataclass(frozen=True)
class Format:
    """What is sent: a grid, the code on it, and how a failed block is sent again."""

    waveform: Waveform
    chain: BitChain | None = None
    starts: tuple[int, ...] = (0,)  # the symbol at which each transmission of a block begins
    precoder: Precoder | None = None  # if so, the waveform's antennas are its layers

    @property
    def antennas(self) -> int:
        """Of one user."""
        return len(self.precoder.matrix) if self.precoder else self.waveform.user_tx

    @property
    def bits_per_symbol(self) -> float:
        """The payload bits that a resource element with data carries."""
        if self.chain is None:
            return self.waveform.constellation.bits
        return self.chain.payload_bits / self.waveform.data_cells

    @property
    def spectral_efficiency(self) -> float:
        """In bit/s/Hz of a user's subcarriers, if no block is lost. Prefix and pilots take time."""
        waveform = self.waveform
        duration = waveform.symbols * waveform.symbol_samples / waveform.subcarriers  # in windows
        return self.bits_per_symbol * waveform.data_cells / (duration * waveform.user_subcarriers)
