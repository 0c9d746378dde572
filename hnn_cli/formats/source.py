"""What the readers of all formats have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.values import find_missing
from hnn_cli.formats.guards import reading
from hnn_cli.formats.table import JPEG2000, TIFF
from hnn_cli.locations import Location

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_GDAL_SUFFIXES = {*TIFF.suffixes, *JPEG2000.suffixes}
_MOST_THREADS = 4
"""Each holds a file's unpacked blocks, which the plan of memory does not count."""
_threads = ContextVar("reading_threads", default=1)


@dataclass(frozen=True)
class Selection:
    """What the user said about a file."""

    variables: tuple[str, ...] = ()
    axes: str | None = None
    layer: bool = False
    """A mask or quality layer is wanted, not a cube."""


class Transfer(NamedTuple):
    """What it costs to read a remote file."""

    block: tuple[int, int]
    """The rows and cols that come together."""
    pixel_bytes: float
    """On average, with all bands and dates."""
    by_date: bool = False
    """Whether some dates can be read without the others."""


@dataclass(frozen=True)
class FileSource(ABC):
    """Holds no open file between reads, so it pickles, keeps no cache, and a series may have any length."""

    info: CubeInfo
    paths: tuple[Path, ...]
    transfer: Transfer | None = field(default=None, kw_only=True)
    """None if nothing is remote."""

    @property
    def location(self) -> Location:
        return self.paths[0]

    def read(self, window: Window) -> Block:
        with reading(self.location, self.info.format):
            stored, hidden = self._read(window)
        values = np.ascontiguousarray(stored, self.info.dtype)
        missing = find_missing(values, self.info.nodata)
        if hidden is not None:
            missing |= hidden
        return Block(values, missing)

    def read_dates(self, window: Window, steps: slice) -> Block:
        """Reads a window on a span of dates."""
        block = self.read(window)
        return Block(block.values[..., steps], block.missing[..., steps])

    @abstractmethod
    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """The values in cube order, and what the file hides by other means than NaN and nodata."""


@contextmanager
def reading_threads(count: int) -> Iterator[None]:
    """Lets `for_each_file` use so many threads."""
    token = _threads.set(min(count, _MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def for_each_file(
    work: Callable[[Item], Answer], items: Sequence[Item], paths: Iterable[Path]
) -> list[Answer]:
    """In order. Only files of GDAL are read side by side: HDF5 and NetCDF are not thread-safe."""
    is_safe = all(path.suffix.lower() in _GDAL_SUFFIXES for path in paths)
    if not is_safe or min(_threads.get(), len(items)) < 2:
        return list(map(work, items))
    # The first read of a remote series downloads it all, which Ctrl-C can stop only on this thread.
    first, context = work(items[0]), copy_context()
    # Each read swaps the process's filters of warnings, so threads could leave the wrong ones behind.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(_threads.get()) as pool:
        return [first, *pool.map(lambda item: context.copy().run(work, item), items[1:])]
