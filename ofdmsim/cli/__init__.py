"""The `ofdmsim` command. Each command parses, calls the API and prints.

Commands import what they need when they run, so that `--help` starts quickly.
"""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from ofdmsim.cli import (
    check,
    conformance,
    decode,
    export,
    generate,
    init,
    listing,
    merge,
    plot,
    receive,
    run,
    schema,
    show,
)
from ofdmsim.cli.bare_plot import PlottingCommand
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.run)
app.command(cls=PlottingCommand)(check.check)
app.command()(show.show)
app.command()(plot.plot)
app.command()(export.export)
app.command()(merge.merge)
app.command()(generate.generate)
app.command()(receive.receive)
app.command(cls=PlottingCommand)(decode.decode)
app.command()(conformance.conformance)
app.command("list")(listing.listing)
app.command()(init.init)
app.command()(schema.schema)


@app.callback(invoke_without_command=True)
def options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Simulate OFDM receivers under fast fading and carrier frequency offset."""
    if version:
        print(f"ofdmsim {__version__}")
        raise typer.Exit


def _show_warning(message: Warning | str, *_where: object, **_also: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Exit with 0 when done, 2 for bad input, 130 when interrupted, and 1 for anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may be unable to print a label
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", module="joblib")  # about batches left by a stop
            app(prog_name="ofdmsim")
    except ReceiverError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if error.misuse else 1)
    except InputError as error:
        print(" ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        print(f"ofdmsim: {error}", file=sys.stderr)
        sys.exit(1)
