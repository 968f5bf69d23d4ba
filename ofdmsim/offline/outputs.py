"""Find out before decoding whether the outputs can be written."""

from collections.abc import Sequence
from pathlib import Path

from ofdmsim.errors import InputError
from ofdmsim.offline.channel_writer import writing_channels
from ofdmsim.offline.setup import Setup
from ofdmsim.offline.writers import writing_csv, writing_pcap
from ofdmsim.recordings.recording import Recording
from ofdmsim.storage import kinds
from ofdmsim.storage.makers import inputs_in
from ofdmsim.storage.outputs import is_stream, require_replaceable

WRITERS = {".csv": writing_csv, ".pcap": writing_pcap, ".npz": writing_channels}
_KINDS = {".csv": kinds.DECODED, ".pcap": kinds.PACKETS, ".npz": kinds.CHANNELS}
_PICTURES = (".png", ".pdf", ".svg")


def ending_of(path: Path) -> str:
    """A pipe without an ending gets the table."""
    return path.suffix.lower() or ".csv" * is_stream(path)


def check_outputs(
    setup: Setup, recording: Recording, outputs: Sequence[Path], plot: Path | None, force: bool
) -> None:
    # Decoding reads no channel file, so it may renew one of its own that the scenario replays.
    inputs = [path for path in setup.files if not kinds.CHANNELS.recognises(path)]
    inputs += [Path(recording.name), *recording.files, *inputs_in([setup.point], setup.folder)]
    for path in outputs:
        if (ending := ending_of(path)) not in WRITERS:
            raise InputError(f"{path}: end the name in {' or '.join(WRITERS)}")
        if ending == ".pcap" and not setup.is_wifi:
            raise InputError(f"{path}: a pcap holds 802.11 packets; write NR blocks to a .csv")
        require_replaceable(path, _KINDS[ending], force, inputs)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot}: not a picture format; end the name in {', '.join(_PICTURES)}")
    if plot:
        require_replaceable(plot, kinds.RECORDING_PICTURE, force, inputs)
