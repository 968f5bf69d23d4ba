"""The `ofdmsim` command. Each command parses, calls the API and prints.

Commands import what they need when they run, so that `--help` starts quickly.
"""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from ofdmsim.cli import reading, signals, simulating
from ofdmsim.cli.printing import PlottingCommand
from ofdmsim.errors import InputError, ReceiverError
from ofdmsim.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(simulating.run)
app.command(cls=PlottingCommand)(simulating.check)
app.command()(reading.show)
app.command()(reading.plot)
app.command()(reading.export)
app.command()(simulating.merge)
app.command()(signals.generate)
app.command()(signals.receive)
app.command(cls=PlottingCommand)(signals.decode)
app.command()(simulating.conformance)
app.command("list")(simulating.listing)
app.command()(simulating.init)
app.command()(simulating.schema)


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
