"""A corner of the resource grid, as text."""

import numpy as np

from ofdmsim.waveform.grid import Waveform

_SYMBOLS, _SUBCARRIERS = 14, 24
KEY = "P pilot, . data, o empty"


def sketch_grid(waveform: Waveform) -> list[str]:
    """A line for each of the first symbols, with the first subcarriers of up to four antennas."""
    elements = np.where(waveform.known, "P", ".")
    if waveform.pattern and waveform.pattern.symbols is not None:
        elements[waveform.known & (waveform.pattern.symbols[0] == 0)] = "o"
    width = _SUBCARRIERS if waveform.user_tx <= 2 else _SUBCARRIERS // 2
    return [
        f"{symbol:2}  " + "  ".join("".join(antenna[:width]) for antenna in row[:4])
        for symbol, row in enumerate(elements[:_SYMBOLS])
    ]
