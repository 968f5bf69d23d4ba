"""The memory that one trial's records take, and the limit on it."""

from ofdmsim.arrays import COMPLEX_BYTES
from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError

MAX_TRIAL_BYTES = 8e9


def record_bytes(model: Model) -> int:
    waveform = model.waveform
    terms = fading_terms(model.fading, waveform, model.tolerance)
    per_path = terms + 6  # the true gains and the estimated ones
    if model.delays_drift:  # a signature for every symbol
        per_path += 2 * waveform.subcarriers
    gains = model.rx * waveform.tx * model.profile.paths * per_path
    grids = (model.rx + 2 * waveform.tx) * waveform.subcarriers
    one_symbol = 4 * model.rx * waveform.tx * per_path * waveform.subcarriers
    return COMPLEX_BYTES * (waveform.symbols * (gains + grids) + one_symbol)


def decoding_bytes(model: Model) -> int:
    """The rounds with the decoder hold all responses, ratios and moments of one trial at a time."""
    if model.chain is None:
        return 0
    waveform = model.waveform
    terms = fading_terms(model.fading, waveform, model.tolerance)
    per_cell = model.rx * terms + waveform.constellation.bits + waveform.user_tx
    return COMPLEX_BYTES * waveform.symbols * waveform.tx * waveform.subcarriers * per_cell


def require_memory(model: Model, working_bytes: int = 0) -> None:
    if (needed := record_bytes(model) + decoding_bytes(model) + working_bytes) > MAX_TRIAL_BYTES:
        raise SettingError(
            f"one trial would need about {needed // 10**9} GB of memory, and the limit is "
            f"{MAX_TRIAL_BYTES / 1e9:g} GB; use fewer frame.symbols (and more trials), "
            "subcarriers, antennas or paths",
            *(() if working_bytes else ("frame", "symbols")),
        )
