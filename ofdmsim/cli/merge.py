"""`ofdmsim merge`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Force
from ofdmsim.cli.reporting import Pictures, report
from ofdmsim.errors import InputError


def merge(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT...", help="The shards.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The merged result.")],
    force: Force = False,
) -> None:
    """Join the shards of one scenario."""
    from ofdmsim.storage.kinds import RESULT
    from ofdmsim.storage.merging import holds_more, merge_results
    from ofdmsim.storage.outputs import require_replaceable, sole_writer
    from ofdmsim.storage.result_file import save_results

    merged, missing = merge_results(results)
    require_replaceable(output, RESULT, force, results, merged._manifest.digests)
    with sole_writer(output):
        if not force and holds_more(output, merged):
            raise InputError(f"{output}: holds trials that these files lack; --force discards them")
        save_results(merged, output)
    report(merged, output, Pictures(force, results))
    if missing:
        shards = ", ".join(f"{index}/{merged._manifest.shards}" for index in missing)
        print(f"Warning: missing or unfinished shards: {shards}", file=sys.stderr)
