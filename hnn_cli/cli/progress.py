"""Everything that goes to stderr: notes, warnings and the progress bar."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hnn_cli.commands.report import printable
from hnn_cli.errors import HnnWarning, without_secrets
from hnn_cli.messages import Listener, Text, listening

Advance = Callable[[str, float], None]
"""Takes the name of the present stage and the share of it that is done."""

_SECONDS_BETWEEN_LINES = 30


def say(text: str) -> None:
    """A log that nobody reads any more, or that is full, must not cost the result."""
    try:
        print(printable(without_secrets(text)), file=sys.stderr, flush=True)
    except OSError:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())


def open_closed_streams() -> None:
    """Or else the next file to be opened would take the place of one, and get what libraries print."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stderr = sys.stderr or Path(os.devnull).open("w", errors="replace")  # noqa: SIM115


def _lines() -> Advance:
    last = time.monotonic()

    def advance(stage: str, share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(f"{stage}: {share:.0%}")

    return advance


@dataclass
class Terminal(Listener):
    """Prints the messages of a command, and keeps its warnings for `--json`."""

    quiet: bool = False
    bar: Advance = lambda stage, share: None
    warnings: list[str] = field(default_factory=list)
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
        """Moves the progress bar."""
        self.bar(stage, share)


@contextmanager
def shown(quiet: bool) -> Iterator[Terminal]:
    """Shows the notes, warnings and progress of the block."""
    with _bar(quiet) as bar, listening(terminal := Terminal(quiet, bar)):
        yield terminal


@contextmanager
def _bar(quiet: bool) -> Iterator[Advance]:
    """On a terminal, a bar that leaves nothing behind. In a pipe or a log, a plain line now and then."""
    if quiet or not sys.stderr.isatty():
        yield (lambda stage, share: None) if quiet else _lines()
        return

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
