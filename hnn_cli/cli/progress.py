"""Everything that goes to stderr: notes, warnings and the progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hnn_cli.report import printable

Advance = Callable[[str, float], None]
"""Takes the name of the present stage and the share of it that is done."""


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def bar(quiet: bool) -> Iterator[Advance]:
    """A progress bar that shows on a terminal only, and leaves nothing behind."""
    if quiet or not sys.stderr.isatty():
        yield lambda stage, share: None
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
            task, description=printable(stage), completed=min(share, 0.999)
        )
