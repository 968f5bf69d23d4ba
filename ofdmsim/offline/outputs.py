"""Find out before decoding whether the outputs can be written."""

from collections.abc import Sequence
from pathlib import Path

from ofdmsim.errors import InputError
from ofdmsim.offline.channel_writer import writing_channels
from ofdmsim.offline.setup import Setup
from ofdmsim.offline.writers import writing_csv, writing_pcap
from ofdmsim.recordings.recording import Recording
from ofdmsim.storage.atomic import require_writable

WRITERS = {".csv": writing_csv, ".pcap": writing_pcap, ".npz": writing_channels}
_PICTURES = (".png", ".pdf", ".svg")


def check_outputs(
    setup: Setup, recording: Recording, outputs: Sequence[Path], plot: Path | None, force: bool
) -> None:
    for path in outputs:
        if path.suffix.lower() not in WRITERS:
            raise InputError(f"{path}: end the name in {' or '.join(WRITERS)}")
        if path.suffix.lower() == ".pcap" and not setup.is_wifi:
            raise InputError(f"{path}: a pcap holds 802.11 packets; write NR blocks to a .csv")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot}: not a picture format; end the name in {', '.join(_PICTURES)}")
    source = Path(recording.name)
    for path in [*outputs, *([plot] if plot else [])]:
        if path.is_file() and source.is_file() and path.samefile(source):
            raise InputError(f"{path}: is the recording; choose another output")
        if path.is_file() and not force:
            raise InputError(f"{path}: exists; choose another output, or replace it with --force")
        require_writable(path)
