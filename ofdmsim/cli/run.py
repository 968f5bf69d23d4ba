"""`ofdmsim run`"""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import (
    Changes,
    Force,
    Jobs,
    ScenarioFile,
    open_scenario,
)
from ofdmsim.cli.reporting import Pictures, report, report_partial
from ofdmsim.errors import InputError, ReceiverError


def run(
    scenario: ScenarioFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: results/<scenario>.h5.")
    ] = None,
    changes: Changes = None,
    jobs: Jobs = None,
    force: Force = False,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Run only shard I of N, counted from 0.")
    ] = "0/1",
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS|FILE", help="Run on this Dask scheduler's workers."),
    ] = None,
) -> None:
    """Simulate a scenario, or what is left of it.

    Prints a table, and writes the results and their plots.
    """
    if not (numbers := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard.strip())):
        raise InputError(f"--shard {shard}: expected I/N, such as 0/4")
    index, count = map(int, numbers.groups())
    loaded = open_scenario(scenario, changes)
    part = f".shard-{index}-of-{count}" if count > 1 else ""
    output = output or Path("results") / f"{loaded.name}{part}.h5"

    from ofdmsim.campaign import running
    from ofdmsim.storage.makers import inputs_of

    pictures = None if part else Pictures(force, inputs_of(loaded))
    try:
        results = running.run(
            loaded,
            output,
            jobs=jobs,
            force=force,
            shard=(index, count),
            scheduler=scheduler,
            progress=True,
        )
    except KeyboardInterrupt:
        saved = f" Finished work is in {output}; run again to go on." if output.is_file() else ""
        print(f"Interrupted.{saved}", file=sys.stderr)
        raise typer.Exit(130) from None
    except ReceiverError as error:
        report_partial(error, output, pictures)
        raise
    report(results, output, pictures)
