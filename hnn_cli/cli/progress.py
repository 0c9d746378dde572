"""Everything that goes to stderr: notes, warnings and the progress bar."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from hnn_cli.commands.report import printable
from hnn_cli.errors import HnnWarning, without_secrets
from hnn_cli.messages import Listener, Text, listening

_SECONDS_BETWEEN_LINES = 30


def say(text: str) -> None:
    """Prints one line to stderr, without secrets.

    A closed pipe or a full disk there does not stop the run.
    """
    try:
        print(printable(without_secrets(text)), file=sys.stderr, flush=True)
    except OSError:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())


def open_closed_streams() -> None:
    """Points any closed standard stream at the null device.

    Otherwise the next file to be opened would take its descriptor, and receive what libraries print.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stderr = sys.stderr or Path(os.devnull).open("w", errors="replace")  # noqa: SIM115


@dataclass
class Terminal(Listener):
    """Prints the messages of a command, and keeps its warnings for `--json`."""

    quiet: bool = False
    bar: Callable[[str, float], None] | None = None
    """Moves the progress bar, if stderr is a terminal."""
    warnings: list[str] = field(default_factory=list)
    _last_line: float = field(default_factory=time.monotonic)
    takes_flags = True

    def note(self, text: Text, at_once: bool) -> None:
        """Prints the note, unless the command is quiet."""
        if not self.quiet:
            say(str(text))

    def warn(self, text: Text, kind: type[HnnWarning]) -> None:
        """Prints the warning."""
        self.warnings.append(str(text))
        say(f"Warning: {text}")

    def advance(self, stage: str, share: float) -> None:
        """Moves the progress bar or, in a pipe or a log, prints a line now and then."""
        if self.bar:
            self.bar(stage, share)
        elif time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self.note(f"{stage}: {share:.0%}", at_once=True)


@contextmanager
def shown(quiet: bool) -> Iterator[Terminal]:
    """Shows the notes, warnings and progress of the block."""
    has_bar = not quiet and sys.stderr.isatty()
    with _bar() if has_bar else nullcontext() as bar, listening(terminal := Terminal(quiet, bar)):
        yield terminal


@contextmanager
def _bar() -> Iterator[Callable[[str, float], None]]:
    """Shows a progress bar that is erased afterwards, and yields the function that moves it."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        task = display.add_task("", total=1.0)
        # A task that reaches its total stops its clock, and later stages reuse this one.
        yield lambda stage, share: display.update(
            task, description=printable(without_secrets(stage)), completed=min(share, 0.999)
        )
