"""`ofdmsim generate`"""

from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Changes, Force, ScenarioFile, open_signal
from ofdmsim.cli.reporting import print_written


def generate(
    scenario: ScenarioFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A frames file, or SigMF: .sigmf-meta or .sigmf.")
    ],
    changes: Changes = None,
    force: Force = False,
    no_gains: Annotated[
        bool,
        typer.Option("--no-gains", help="Leave out the true gains, which are most of the file."),
    ] = False,
) -> None:
    """Write a scenario's frames as test vectors or a recording."""
    from ofdmsim.campaign import frames
    from ofdmsim.recordings.sigmf_reader import names_sigmf
    from ofdmsim.recordings.sigmf_writer import SIGMF, files_of
    from ofdmsim.recordings.simulated import record
    from ofdmsim.storage.kinds import FRAMES
    from ofdmsim.storage.makers import inputs_of
    from ofdmsim.storage.outputs import require_replaceable

    loaded = open_signal(scenario, changes)
    written, kind = (files_of(output), SIGMF) if names_sigmf(output) else ((output,), FRAMES)
    for path in written:
        require_replaceable(path, kind, force, inputs_of(loaded))
    if names_sigmf(output):
        record(frames.only_signal(loaded), output, loaded.name, loaded.to_yaml())
    else:
        frames.generate(loaded, output, gains=not no_gains)
    print_written(written)
