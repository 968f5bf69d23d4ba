"""`ofdmsim receive`"""

from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Changes, Force, Jobs, ScenarioFile, open_signal
from ofdmsim.cli.reporting import report, report_partial
from ofdmsim.errors import ReceiverError


def receive(
    scenario: ScenarioFile,
    frames: Annotated[Path, typer.Argument(metavar="FRAMES", help="An HDF5 frames file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The result file.")],
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
) -> None:
    """Run a scenario's receivers on a frames file."""
    from ofdmsim.campaign.frames import receive
    from ofdmsim.storage.kinds import RECEIVED
    from ofdmsim.storage.makers import inputs_of
    from ofdmsim.storage.outputs import require_replaceable

    loaded = open_signal(scenario, changes)
    require_replaceable(output, RECEIVED, force, [frames, *inputs_of(loaded)])
    try:
        report(receive(loaded, frames, output, jobs), output)
    except ReceiverError as error:
        report_partial(error, output)
        raise
