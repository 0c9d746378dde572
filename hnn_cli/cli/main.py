"""The `hnn` program: finds the command, and turns whatever goes wrong into one line and an exit code."""

import atexit
import gc
import importlib
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, NoReturn

import click

from hnn_cli.cli.progress import Terminal, open_closed_streams, say
from hnn_cli.errors import InputError, describe, public_name
from hnn_cli.messages import listening
from hnn_cli.options.settings import TASKS
from hnn_cli.version import __version__

COMMANDS = ("inpaint", "decloud", "timeseries", "denoise", "simulate-noise", "evaluate", "info", "reproduce")
INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

_EXAMPLES = """\b
Examples:
  hnn info cube.tif
  hnn inpaint cube.tif --sr 0.05
  hnn decloud scenes/ --qa s2-scl -o clear/
  hnn timeseries scenes/ --every 10d --index ndvi -o ndvi.nc
  hnn denoise cube.mat -o clean.mat

Run `hnn COMMAND --help` for a command's options."""


class _Commands(click.Group):
    """A group of commands that imports only the one that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Returns the names of the commands, in the order of the help."""
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Imports and returns a command, or suggests the nearest name."""
        if cmd_name in TASKS:
            return getattr(importlib.import_module("hnn_cli.cli.tasks"), cmd_name)
        if cmd_name == "reproduce":
            return importlib.import_module("hnn_cli.cli.reproduce").command
        if cmd_name in COMMANDS:
            return getattr(importlib.import_module("hnn_cli.cli.tools"), cmd_name.replace("-", "_"))
        if ctx.resilient_parsing:
            return None
        nearest = get_close_matches(cmd_name.lower(), COMMANDS, n=1)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        raise click.UsageError(f"No such command '{cmd_name}'.{hint}", ctx)


@click.group(cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hnn", message="%(prog)s %(version)s")
def hnn() -> None:
    """Fill gaps, remove clouds and clean noise in remote-sensing cubes."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit code."""
    if arguments is None:
        open_closed_streams()
        # Collecting garbage among freshly imported libraries, and again at exit, slows a short run.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    with listening(Terminal()):
        return _run(arguments)


def _run(arguments: Sequence[str] | None) -> int:
    """Runs the command, and turns an exception into one line and an exit code."""
    try:
        with _cleanup_on_termination(), _silent_libraries():
            code = hnn.main(arguments, prog_name="hnn", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted.")
        return INTERRUPTED
    except click.UsageError as error:
        message = error.format_message()
        for typed in sys.argv[1:] if arguments is None else arguments:  # Click quotes what was typed.
            message = message.replace(typed, public_name(typed))
        return report_error(click.UsageError(message, error.ctx))
    except Exception as error:
        if _debugging():
            for line in traceback.format_exc().splitlines():
                say(line)
        return report_error(error)
    return code if isinstance(code, int) else 0


def report_error(error: Exception) -> int:
    """Prints the error as one line, and returns the exit code that it calls for."""
    say("Error: " + " ".join(line.strip() for line in _describe(error).splitlines()))
    return 2 if isinstance(error, InputError | click.UsageError) else 1


def _describe(error: Exception) -> str:
    if isinstance(error, click.UsageError) and error.ctx:
        return f"{error.format_message()} See '{error.ctx.command_path} --help'."
    if isinstance(error, click.ClickException):
        return error.format_message()
    return describe(error)


def _debugging() -> bool:
    return bool(os.environ.get("HNN_DEBUG"))


@contextmanager
def _cleanup_on_termination() -> Iterator[None]:
    """Turns SIGTERM and SIGHUP into SystemExit, so that temporary files are removed."""

    def unwind(number: int, frame: object) -> NoReturn:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays ignored.
    replaced = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in replaced:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in replaced:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _silent_libraries() -> Iterator[None]:
    """Hides the warnings and tracebacks that libraries print, unless HNN_DEBUG is set."""

    def show(message: Warning | str, *details: Any, **stream: Any) -> None:
        if _debugging():
            say(f"Warning: {message}")

    hooks = sys.excepthook, sys.unraisablehook
    if not _debugging():
        # rasterio prints a traceback, and carries on, when GDAL's message about a damaged file is not UTF-8.
        sys.excepthook, sys.unraisablehook = (lambda *error: None), (lambda error: None)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        sys.excepthook, sys.unraisablehook = hooks
