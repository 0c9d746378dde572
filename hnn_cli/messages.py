"""Notes, warnings and progress, and the one channel that carries them to a command or a Python caller.

Any code may call `note`, `warn` and `advance`. They reach the `Listener` that `listening` has installed.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from string import Formatter

from hnn_cli.errors import HnnWarning

_FLAGS = {"offsets": "offset", "sparse_weight": "lambda"}
"""The options whose flag is not named like their Python argument."""
_RESULTS = ("filled_mask", "uncertainty")
"""What a command writes on request, Python returns in `Details`."""


class Message:
    """A text that names options, which a command spells as flags and the Python API as arguments.

    `{}` takes the next of `values`, and `{name}` names an option. A keyword gives that option a value, or
    one value for each time that it is repeated. `Message("{} needs {method}", "This", method="hnn")` reads
    "This needs --method hnn" or "This needs method='hnn'". Text that names no option needs no `Message`.
    """

    def __init__(self, text: str, *values: object, **options: object) -> None:
        self.text, self.values, self.options = text, values, options

    def __repr__(self) -> str:
        return repr(str(self))

    def __str__(self) -> str:
        spell = _as_flag if _listener.get().takes_flags else _as_argument
        names = {name for _, name, _, _ in Formatter().parse(self.text) if name and not name.isdigit()}
        return self.text.format(*self.values, **{name: spell(name, self.options.get(name)) for name in names})


class CommandHint(Message):
    """A part of a message that names what only the commands have. In Python it is left out."""

    def __str__(self) -> str:
        return super().__str__() if _listener.get().takes_flags else ""


Text = str | Message


def _as_flag(name: str, value: object) -> str:
    flag = "--" + "no-" * (value is False) + _FLAGS.get(name, name).replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    return " ".join(f"{flag} {_plain(each)}" for each in (value if isinstance(value, list) else [value]))


def _as_argument(name: str, value: object) -> str:
    if name in _RESULTS:
        return f"Details.{name}"
    return name if value is None else f"{name}={_plain(value) if isinstance(value, float) else repr(value)}"


def _plain(value: object) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)


class Listener:
    """Receives the messages of a run. This one serves Python: it issues warnings, and drops the rest."""

    takes_flags = False
    """Whether options are spelt as flags."""

    def note(self, text: Text, at_once: bool) -> None:
        """Receives what `note` is given."""

    def warn(self, text: Text, kind: type[HnnWarning]) -> None:
        """Issues a Python warning at the line that called hnn."""
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("hnn_cli."):
            frame, level = frame.f_back, level + 1
        warnings.warn(str(text), kind, level)

    def advance(self, stage: str, share: float) -> None:
        """Receives what `advance` is given."""


_listener = ContextVar("listener", default=Listener())  # noqa: B039 (it has no state)


class Held(Listener):
    """Keeps notes and warnings for later, so that a refusal that follows them is the only line."""

    def __init__(self) -> None:
        self.notes: list[Text] = []
        self.warnings: list[Text] = []
        self._outer = _listener.get()
        self.takes_flags = self._outer.takes_flags

    def note(self, text: Text, at_once: bool) -> None:
        """Keeps the note, unless it cannot wait."""
        if at_once:
            self._outer.note(text, at_once)
        else:
            self.notes.append(text)

    def warn(self, text: Text, kind: type[HnnWarning]) -> None:
        """Keeps the warning."""
        self.warnings.append(text)

    def advance(self, stage: str, share: float) -> None:
        """Passes the progress on."""
        self._outer.advance(stage, share)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Sends all messages within the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def note(text: Text, at_once: bool = False) -> None:
    """Tells the user what a run does. A note that announces a long wait is given `at_once`."""
    _listener.get().note(text, at_once)


def warn(text: Text, kind: type[HnnWarning] = HnnWarning) -> None:
    """Tells the user that the result may be wrong."""
    _listener.get().warn(text, kind)


def advance(stage: str, share: float) -> None:
    """Reports the share of a stage that is done, from 0 to 1."""
    _listener.get().advance(stage, share)


def listing(items: Sequence[object], most: int = 6) -> str:
    """Returns the items with commas between them, and only counts those beyond the first `most`."""
    shown = ", ".join(map(str, items[:most]))
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def counted(count: int, noun: str) -> str:
    """Returns a count with its noun, such as "1 band" or "2 bands"."""
    return f"{count} {noun}" + "s" * (count != 1)


def describe_bytes(count: float) -> str:
    """Returns a size in decimal units, such as "1.5 GB"."""
    units = (1e12, "TB"), (1e9, "GB"), (1e6, "MB")
    size, unit = next((pair for pair in units if count >= pair[0]), (1e3, "kB"))
    return f"{count / size:.1f} {unit}"
