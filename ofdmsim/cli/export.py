"""`ofdmsim export`"""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ofdmsim.cli.arguments import Force, ResultFile
from ofdmsim.cli.questions import Against, At, BestOf, MaxBler, answer
from ofdmsim.cli.reporting import print_written
from ofdmsim.errors import InputError, InputWarning, suggestion

_PLAIN_TEXT = ("txt", "dat")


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
    at: At = None,
    against: Against = None,
    best_of: BestOf = None,
    max_bler: MaxBler = None,
    force: Force = False,
) -> None:
    """Write a result as CSV, JSON or a MATLAB file."""
    from ofdmsim.storage.export import FORMATS, export_grid, export_rows
    from ofdmsim.storage.kinds import EXPORT
    from ofdmsim.storage.outputs import replacing, require_replaceable
    from ofdmsim.storage.result_file import read_results

    suffix = output.suffix.lstrip(".").lower() if output else ""
    chosen = (kind or (suffix if suffix in FORMATS else "csv")).lower()
    if chosen not in FORMATS:
        raise InputError(f"--format {chosen}: unknown format; {suggestion(chosen, FORMATS)}")
    if suffix not in ("", chosen) and (not kind or suffix not in _PLAIN_TEXT):
        said = f"{output}: written as {chosen.upper()}, whatever its ending; the formats are "
        warnings.warn(said + ", ".join(FORMATS), InputWarning, stacklevel=1)
    results = read_results(result)
    if at is None and against is None and not best_of and max_bler is None:
        content = export_grid(results, chosen)
    else:
        sheet = answer(results, at, against, best_of or [], None, max_bler)
        content = export_rows(sheet.rows(), chosen)
    if output is None and chosen != "mat":
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    output = output or result.with_suffix(".mat")
    require_replaceable(output, EXPORT, force, [result], results._manifest.digests)
    with replacing(output) as temporary:
        temporary.write_bytes(content)
    print_written([output])
