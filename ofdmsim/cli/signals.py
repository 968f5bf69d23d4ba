"""The commands that write or read samples: `generate`, `receive` and `decode`.

Each imports its work only when it runs, so that `--help` starts quickly.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.printing import (
    UNNAMED,
    Changes,
    Force,
    Jobs,
    ScenarioFile,
    open_signal,
    print_written,
    read_changes,
    report,
    report_partial,
)
from ofdmsim.errors import ReceiverError

_WIDTHS = (12, 6, 8, 10, 6, 5, 0)
_HEX_DIGITS_SHOWN = 24  # which fills 80 columns


def generate(
    scenario: ScenarioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A frames file, or SigMF: .sigmf-meta or .sigmf.")
    ],
    changes: Changes = None,
    force: Force = False,
    no_gains: Annotated[
        bool,
        typer.Option("--no-gains", help="Leave out the true gains."),
    ] = False,
    sampled_gains: Annotated[
        bool, typer.Option("--sampled-gains", help="Write them sample by sample, which is large.")
    ] = False,
) -> None:
    """Write a scenario's frames as test vectors or a recording."""
    from ofdmsim.campaign import frames
    from ofdmsim.capture.sigmf import SIGMF, files_of, names_sigmf
    from ofdmsim.capture.simulated import record
    from ofdmsim.results.outputs import FRAMES, require_replaceable
    from ofdmsim.results.provenance import inputs_of

    loaded = open_signal(scenario, changes)
    written, kind = (files_of(output), SIGMF) if names_sigmf(output) else ((output,), FRAMES)
    for path in written:
        require_replaceable(path, kind, force, inputs_of(loaded))
    if names_sigmf(output):
        record(frames.only_signal(loaded), output, loaded.name, loaded.to_yaml())
    else:
        frames.write(loaded, output, gains=not no_gains, sampled=sampled_gains)
    print_written(written)


def receive(
    scenario: ScenarioFile,
    frames: Annotated[Path, typer.Argument(metavar="FRAMES", help="An HDF5 frames file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The result file.")],
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Run a scenario's receivers on a frames file."""
    from ofdmsim.campaign.frames import receive as receive_frames

    loaded = open_signal(scenario, changes)
    try:
        report(
            receive_frames(loaded, frames, output, jobs=jobs, force=force, progress=True), output
        )
    except ReceiverError as error:
        report_partial(error, output)
        raise


def decode(
    scenario: ScenarioFile,
    recording: Annotated[
        Path,
        typer.Argument(metavar="RECORDING", help="SigMF, WAV, .npy, .mat, text, or raw samples."),
    ],
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv, a .npz of the channels, or for 802.11 a .pcap; may be repeated.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="[PICTURE]",
            help="Draw the recording and its channel: .png, .pdf or .svg. Default: a PNG named "
            "after the output or the recording.",
        ),
    ] = None,
    receiver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A label of the scenario, an estimator, or module:Class. Default: the "
            "scenario's first, or turbo.",
        ),
    ] = None,
    datatype: Annotated[
        str | None, typer.Option(help="Of raw samples: ci16_le, cf32_le, cs8, sc16, ...")
    ] = None,
    sample_rate_hz: Annotated[float | None, typer.Option(help="If the file states none.")] = None,
    channels: Annotated[
        int | None, typer.Option(help="Of raw samples, if several are interleaved.")
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The samples: an array of the file, or columns of text, as in I,Q."
        ),
    ] = None,
    swap_iq: Annotated[bool, typer.Option("--swap-iq", help="Take Q for I, and I for Q.")] = False,
    centre_hz: Annotated[
        float | None,
        typer.Option(
            help="The signal's offset from the middle of the band; or, with ofdm.carrier_hz, the "
            "frequency that the radio was tuned to."
        ),
    ] = None,
    jobs: Annotated[int, typer.Option("--jobs", "-j", min=1, help="Processes that receive.")] = 1,
    changes: Changes = None,
    force: Force = False,
) -> None:
    """Decode the 802.11 packets or NR slots of a recording."""
    from ofdmsim.capture.decoding import Job
    from ofdmsim.capture.readers import open_recording
    from ofdmsim.capture.reception import set_up
    from ofdmsim.capture.reports import COLUMNS, csv_fields
    from ofdmsim.results.outputs import is_standard_output

    opened = open_recording(recording, datatype, sample_rate_hz, channels, variable)
    setup = set_up(scenario, read_changes(changes), receiver, opened.channels)
    job, outputs = Job(setup, opened, swap_iq, centre_hz), output or []
    if plot == Path(UNNAMED):
        plot = (outputs[0] if outputs else Path(recording.name)).with_suffix(".png")
    is_piped = any(path and is_standard_output(path) for path in (*outputs, plot))
    for index, frame in enumerate(job.run(outputs, plot, force, progress=True, jobs=jobs)):
        *figures, payload = csv_fields(frame)
        shown = payload[:_HEX_DIGITS_SHOWN] + "..." * (len(payload) > _HEX_DIGITS_SHOWN)
        if is_piped:
            continue
        if index == 0:
            _print_row(COLUMNS, frame.user and "user")
        _print_row([*figures, shown], frame.user)
    found = job.passed + job.failed
    lines = (
        [f"{job.passed} of {found} frame(s) passed the CRC with {setup.label}."] if found else []
    )
    lines += [f"{count} skipped: {reason}." for reason, count in job.skipped.items()]
    print("\n".join(filter(None, [*lines, job.advice()])), file=sys.stderr)
    written = [path for path in outputs if found or path.suffix.lower() != ".npz"]
    if written := written + ([plot] if plot else []):
        print_written(written)


def _print_row(row: Sequence[str], user: str | None) -> None:
    from tqdm import tqdm

    line = " ".join(cell.rjust(width) for cell, width in zip(row, _WIDTHS, strict=True))
    line = f"{line:<79} {user}" if user else line
    if sys.stdout.isatty():
        tqdm.write(line)  # above the progress bar
    else:
        print(line)
