"""`ofdmsim run`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Changes, ScenarioFile, open_scenario, require_distinct
from ofdmsim.cli.plot import draw_beside
from ofdmsim.cli.tables import print_results


def run(
    scenario: ScenarioFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: results/<scenario>.h5.")
    ] = None,
    changes: Changes = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, help="Processes; default: all cores.")
    ] = None,
) -> None:
    """Simulate a scenario; write the results and their plots."""
    loaded = open_scenario(scenario, changes)
    output = output or Path("results") / f"{loaded.name}.h5"
    require_distinct(output, scenario)

    from ofdmsim.campaign import running

    results = running.run(loaded, output, jobs=jobs, progress=True)
    print_results(results)
    print("Wrote", ", ".join(map(str, [output, *draw_beside(results, output)])), file=sys.stderr)
