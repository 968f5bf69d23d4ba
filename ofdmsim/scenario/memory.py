"""The memory that one trial takes. A scene is refused if that is too much."""

import math

import numpy as np

from ofdmsim.channel.fading import fading_terms
from ofdmsim.channel.files.containers import RX, TIME, TX
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import COMPLEX_BYTES

MAX_TRIAL_BYTES = 8e9
_GRIDS_OF_INTERFERER = 4  # arrays kept for genies, each as large as the received samples
# Arrays as large as one antenna's grid, counted from the measured peaks of the detectors.
_GRIDS_OF_STREAM, _GRIDS_OF_MESSAGES, _BANDED_DIAGONALS = 5, 4, 5


def record_bytes(scene: Scene) -> int:
    first = scene.first
    samples = first.waveform.symbols * first.rx * first.waveform.subcarriers
    told = _GRIDS_OF_INTERFERER * (len(scene.interferers) + scene.is_disturbed) * samples
    # Each transmission's signal, noise and interference are kept for the next SNR; not a drive's.
    slots = 1 if isinstance(first.starts, range) else len(first.starts)
    kept = (2 + _GRIDS_OF_INTERFERER * len(scene.interferers)) * slots
    size = np.dtype(first.precision).itemsize * (1 + kept) * samples + COMPLEX_BYTES * told
    return size + sum(map(_source_bytes, scene.sources.values()))


def terms_of(source: Source) -> int:
    return fading_terms(source.multipath.fading, source.waveform, source.tolerance)


def _source_bytes(source: Source) -> int:
    waveform = source.at_antennas.waveform
    per_path = terms_of(source) + 6  # the true gains and the estimated ones
    replay = source.multipath.fading if isinstance(source.multipath.fading, Replay) else None
    drifts = not replay or replay.file.delays.length(TIME) > 1
    if source.multipath.delays_vary and drifts:  # a signature for every symbol
        per_path += 2 * waveform.subcarriers
    gains = source.rx * waveform.tx * source.multipath.profile.paths * per_path
    grids = 2 * waveform.tx * waveform.subcarriers
    grids += source.multipath.profile.paths * waveform.subcarriers * bool(source.clock_error)
    one_symbol = 4 * source.rx * waveform.tx * per_path * waveform.subcarriers
    read = 0
    if replay:
        read = 3 * math.prod(replay.file.shape) * replay.in_slot(0).length
    if replay and source.multipath.delays_vary:  # signatures for each link that has its own delays
        delays = replay.file.delays
        by_link = waveform.users > 1 or delays.length(RX) * delays.length(TX) > 1
        links = source.rx * waveform.tx if by_link else 1
        grids += links * source.multipath.profile.paths * waveform.subcarriers
    return COMPLEX_BYTES * (waveform.symbols * (gains + grids) + one_symbol + read)


def decoding_bytes(scene: Scene) -> int:
    """Detection of a whole frame at once, which holds one trial at a time."""
    first = scene.first
    size = sum(_detection_bytes(s.waveform, s.rx, terms_of(s)) for s in scene.sources.values())
    size *= bool(first.chain or first.waveform.spreads_across_symbols)
    covariances = 3 * first.rx**2 * bool(scene.interferers)  # and their inverse roots
    return size + COMPLEX_BYTES * first.waveform.symbols * first.waveform.subcarriers * covariances


def _detection_bytes(waveform: Waveform, rx: int, terms: int) -> int:
    """Responses, LLRs and soft symbols; under spreading also the banded channel and messages."""
    of_link, of_stream = terms, waveform.constellation.bits + waveform.user_tx + _GRIDS_OF_STREAM
    if waveform.spreading:
        of_link, of_stream = of_link + _BANDED_DIAGONALS, of_stream + _GRIDS_OF_MESSAGES
    cells = waveform.symbols * waveform.tx * waveform.subcarriers
    copies = 1 + waveform.spreads_across_symbols  # its temporaries then span the frame too
    return np.dtype(np.complex64).itemsize * copies * cells * (rx * of_link + of_stream)


def require_memory(scene: Scene, working_bytes: int = 0) -> None:
    needed = record_bytes(scene) + decoding_bytes(scene) + working_bytes
    _require_room(needed, *(() if working_bytes else ("frame", "symbols")))


def require_frame_memory(waveform: Waveform, rx: int) -> None:
    """The least that any channel needs. It is known before the grid is laid out."""
    grids = COMPLEX_BYTES * waveform.symbols * waveform.subcarriers * (rx + 2 * waveform.tx)
    detection = _detection_bytes(waveform, rx, 1) * waveform.spreads_across_symbols
    _require_room(grids + detection, "frame", "symbols")


def _require_room(needed: int, *key: str) -> None:
    if needed > MAX_TRIAL_BYTES:
        raise SettingError(
            f"one trial would need about {-(-needed // 10**9)} GB of memory, and the limit is "
            f"{MAX_TRIAL_BYTES / 1e9:g} GB; use fewer frame.symbols (and more trials), "
            "subcarriers, antennas or paths",
            *key,
        )
