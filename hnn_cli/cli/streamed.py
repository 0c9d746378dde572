"""What the commands that only stream through files have in common: evaluate, info and simulate-noise."""

from collections.abc import Iterator
from contextlib import contextmanager

from hnn_cli.cli import progress
from hnn_cli.options.config import Config


@contextmanager
def running(settings: Config, quiet: bool) -> Iterator[None]:
    """Applies the limits on threads and memory, and shows a progress bar."""
    from hnn_cli.commands.memory import limited

    with limited(settings), progress.shown(quiet):
        yield
