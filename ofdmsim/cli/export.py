"""`ofdmsim export`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import ResultFile, require_distinct
from ofdmsim.errors import InputError, suggestion


def export(
    result: ResultFile,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="csv|json|mat", help="Default: by the output, else csv."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Default: stdout; for mat, beside the result."),
    ] = None,
) -> None:
    """Write a result as CSV, JSON or a MATLAB file."""
    from ofdmsim.storage.atomic import replacing
    from ofdmsim.storage.export import EXPORTERS
    from ofdmsim.storage.result_file import load_results

    suffix = output.suffix.lstrip(".").lower() if output else ""
    kind = (kind or (suffix if suffix in EXPORTERS else "csv")).lower()
    if kind not in EXPORTERS:
        raise InputError(f"--format {kind}: unknown format; {suggestion(kind, EXPORTERS)}")
    content = EXPORTERS[kind](load_results(result))
    if output is None and kind != "mat":
        sys.stdout.buffer.write(content)
        return
    output = output or result.with_suffix(".mat")
    require_distinct(output, result)
    with replacing(output) as temporary:
        temporary.write_bytes(content)
    print("Wrote", output, file=sys.stderr)
