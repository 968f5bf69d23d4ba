"""`ofdmsim generate`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Changes, Force, ScenarioFile, open_scenario, require_new


def generate(
    scenario: ScenarioFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The frames file.")],
    changes: Changes = None,
    force: Force = False,
) -> None:
    """Write a scenario's frames, with their truth, as test vectors."""
    from ofdmsim.campaign import frames

    loaded = open_scenario(scenario, changes)
    require_new(output, force, scenario)
    frames.generate(loaded, output)
    print("Wrote", output, file=sys.stderr)
