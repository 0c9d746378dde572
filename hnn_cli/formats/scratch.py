"""Keeps decoded data in temporary files for the length of a run, so that it is decoded only once.

A format decodes a whole chunk, tile or strip to give any part of it, and many files have blocks as wide as
the image. Reading those window by window would take time in proportion to the square of the scene's size.
"""

import math
import shutil
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from itertools import accumulate, product
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hnn_cli.cube.axes import Index, index_within, spans_of
from hnn_cli.formats.reading import nearest_existing

_MOST_OF_FREE_DISK = 0.2
"""The tiles and the output take up to four times as much as the input, and a run can do without a copy."""
_LEAST_WASTE = 2
"""Blocks are kept once a read decodes so many times what it returns."""
_LEAST_ENTRIES = 2**18
"""Smaller blocks are kept in groups, since each array in the file costs a few system calls."""


class Stored(NamedTuple):
    """Says where one array lies in a `ScratchFile`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int


class ScratchFile:
    """Holds arrays one after another, in a file that even a kill removes. Threads may share it.

    The file is made on the disk of `folder`, which need not exist. If a write fails, as under a quota, the
    file is closed, which frees its room.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = nearest_existing(folder.absolute())
        self._limit, self._size = int(_MOST_OF_FREE_DISK * shutil.disk_usage(self._folder).free), 0
        self._lock, self._writer = threading.RLock(), ThreadPoolExecutor(1)
        self._file: IO[bytes] | None = None
        self._writing: Future[None] | None = None
        self.is_closed = False

    @property
    def room(self) -> int:
        """Returns the bytes that it may still take."""
        return 0 if self.is_closed else self._limit - self._size

    def is_sound(self) -> bool:
        """Waits for the last write, and says whether the file holds all that was appended."""
        with self._lock:
            writing, self._writing = self._writing, None
            try:
                if writing:
                    writing.result()
            except OSError:
                self.close()
            return not self.is_closed

    def append(self, arrays: Sequence[np.ndarray]) -> list[Stored]:
        """Starts to write arrays, which must not change any more, and returns where they will lie."""
        with self._lock:
            if self.is_sound():
                self._writing = self._writer.submit(self._write, arrays, self._size)
            *offsets, self._size = accumulate((array.nbytes for array in arrays), initial=self._size)
        return [Stored(array.shape, array.dtype, at) for array, at in zip(arrays, offsets, strict=True)]

    def _write(self, arrays: Sequence[np.ndarray], offset: int) -> None:
        self._file = self._file or tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        self._file.seek(offset)
        for array in arrays:
            np.ascontiguousarray(array).tofile(self._file)

    def view(self, stored: Stored) -> np.ndarray | None:
        """Returns a read-only memory map of an array, or None if the file is closed."""
        with self._lock:
            if not (self.is_sound() and self._file):
                return None
            return np.asarray(np.memmap(self._file, stored.dtype, "r", stored.offset, stored.shape))

    def close(self) -> None:
        """Removes the file."""
        with self._lock:
            self.is_closed = True
            self._writer.shutdown()
            if self._file:
                self._file.close()


class Blocked(NamedTuple):
    """Describes an array that its format decodes in whole blocks."""

    key: Hashable
    """Tells it from all other arrays of a run."""
    shape: Sequence[int]
    dtype: np.dtype
    block: Sequence[int]
    read: Callable[[Index], np.ndarray]


class _BlockCache:
    """Keeps decoded blocks while its file has room."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._file = folder, ScratchFile(folder)
        self._stored: dict[Hashable, Stored] = {}

    def read(self, array: Blocked, index: Index) -> np.ndarray:
        """Returns a part of an array, and keeps the blocks around it if most of them would go to waste."""
        wanted = spans_of(index, array.shape)
        decoded = math.prod(sum(map(len, own)) for own in map(_cells, wanted, array.block, array.shape))
        groups = list(product(*map(_cells, wanted, _grouped(array.block, array.shape), array.shape)))
        is_wasteful = decoded >= _LEAST_WASTE * math.prod(map(len, wanted))
        if not (is_wasteful or all((array.key, group) in self._stored for group in groups)):
            return array.read(index)
        values = np.empty([len(span) for span in wanted], array.dtype)
        for group in groups:
            shared, whole = list(map(_overlap, wanted, group)), self._group(array, group)
            values[index_within(shared, wanted)] = (
                array.read(index_within(shared)) if whole is None else whole[index_within(shared, group)]
            )
        return values

    def _group(self, array: Blocked, group: tuple[range, ...]) -> np.ndarray | None:
        """Returns a group of blocks, or None if it cannot be kept."""
        if stored := self._stored.get((array.key, group)):
            return self._file.view(stored)
        if math.prod(map(len, group)) * array.dtype.itemsize > self._file.room:
            return None
        values = array.read(index_within(group))
        [self._stored[array.key, group]] = self._file.append([values])
        return values

    def clear(self) -> None:
        """Forgets all blocks, and frees their room."""
        self.close()
        self._file, self._stored = ScratchFile(self._folder), {}

    def close(self) -> None:
        """Removes the file."""
        self._file.close()


_cache: ContextVar[_BlockCache | None] = ContextVar("block_cache", default=None)


@contextmanager
def caching_blocks(folder: Path) -> Iterator[None]:
    """Lets `read_blocked` keep decoded blocks on the disk of `folder`, within the context."""
    with closing(_BlockCache(folder)) as cache:
        token = _cache.set(cache)
        try:
            yield
        finally:
            _cache.reset(token)


def read_blocked(array: Blocked, index: Index) -> np.ndarray:
    """Returns `array.read(index)`, through the cache if there is one."""
    return cache.read(array, index) if (cache := _cache.get()) else array.read(index)


def forget_blocks() -> None:
    """Empties the cache, for a caller that has read all it needs."""
    if cache := _cache.get():
        cache.clear()


def _cells(span: range, side: int, length: int) -> list[range]:
    """Cuts an axis of this length into cells of this side, and returns those that meet a span."""
    starts = range(span.start - span.start % side, span.stop, side)
    return [range(start, min(start + side, length)) for start in starts]


def _overlap(span: range, other: range) -> range:
    return range(max(span.start, other.start), min(span.stop, other.stop))


def _grouped(block: Sequence[int], shape: Sequence[int]) -> list[int]:
    """Returns the shape of a group of blocks that holds about `_LEAST_ENTRIES`, or else of one block."""
    sides = list(map(min, block, shape))
    for axis in reversed(range(len(sides))):
        sides[axis] = min(sides[axis] * max(_LEAST_ENTRIES // math.prod(sides), 1), shape[axis])
    return sides
