"""Cuts a scene into parts that fit into memory.

A `Tiling` has overlapping tiles, which are solved one by one and blended without a seam. `blocks` and
`windows` do not overlap, and serve to read, write and scan a cube. A `Reader` gives any window as floats.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

ALIGNMENT = 8
"""Tiles start at multiples of this, so that the first three Haar levels see the scene's own blocks."""
SMALLEST_TILE = 32
_THINNEST_TILE, _LARGE_TILE = 160, 384
_FILE_BLOCK = 256

Shape = tuple[int, int, int, int]
"""Rows, cols, bands and dates."""
Reader = Callable[[Window], np.ndarray]
"""Returns a window as floats of (rows, cols, bands, dates), with NaN for missing entries.

The caller must not change the array.
"""

PROGRAM_BYTES = 130 * 10**6
"""The memory of Python with its libraries. It is fixed, so that one limit always gives the same tiles."""
_MOST_ENTRIES, _FEWEST_ENTRIES = 2**22, 2**16
_BYTES_AN_ENTRY = 40
_window_entries = ContextVar("window_entries", default=_MOST_ENTRIES)

ReadTile = Callable[[Window, Window], np.ndarray | None]
"""Returns a part of a tile's result as (rows, cols, bands, dates), or None if the tile has no result.

It takes the tile, and the part counted from the tile's corner.
"""


@dataclass(frozen=True)
class Tiling:
    """A grid of overlapping tiles that covers a scene."""

    rows: int
    cols: int
    size: int
    """The longest side of a tile, overlap included. A multiple of ALIGNMENT, unless one tile holds all."""

    @property
    def overlap(self) -> int:
        """Returns the pixels that neighbours share.

        These are solved twice, so only large tiles share many.
        """
        return min(max(_aligned(self.size // 8), ALIGNMENT), 32 if self.size >= _LARGE_TILE else 16)

    @cached_property
    def tiles(self) -> tuple[Window, ...]:
        """Returns the tiles in row-major order."""
        return tuple(tile for tile, _ in self.parts(Window(0, 0, self.rows, self.cols)))

    def parts(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """Yields each tile that meets the window, with the pixels that they share."""

        def meeting(length: int, first: int, count: int) -> list[tuple[int, int]]:
            spans = self._spans(length).items()
            return [(start, extent) for start, extent in spans if -extent < start - first < count]

        down = meeting(self.rows, window.top, window.rows)
        across = meeting(self.cols, window.left, window.cols)
        for (top, rows), (left, cols) in product(down, across):
            tile = Window(top, left, rows, cols)
            yield tile, tile.grown(0, window)

    def seams(self, window: Window) -> list[Window]:
        """Returns the parts of a window in which tiles overlap. They cross each other."""

        def overlaps(length: int) -> list[tuple[int, int]]:
            pairs = pairwise(self._spans(length).items())
            return [(later, start + extent - later) for (start, extent), (later, _) in pairs]

        seams = [Window(top, 0, rows, self.cols) for top, rows in overlaps(self.rows)]
        seams += [Window(0, left, self.rows, cols) for left, cols in overlaps(self.cols)]
        parts = (seam.grown(0, window) for seam in seams)
        return [part for part in parts if part.rows > 0 and part.cols > 0]

    def blend(self, window: Window, read: ReadTile) -> np.ndarray | None:
        """Returns the tiles' results in a window, as (rows, cols, bands, dates), cross-faded in the overlaps.

        An entry is NaN where no tile has a value for it. None means that no tile there has a result.
        """
        total, weights = None, np.zeros((window.rows, window.cols, 1, 1), np.float32)
        for values, weight, place in self._results(window, read):
            if total is None:
                total = np.zeros((window.rows, window.cols, *values.shape[2:]), np.float32)
            known = np.isfinite(values)
            if not known.all():
                values, weight = np.where(known, values, 0), weight * known
                weights = np.broadcast_to(weights, total.shape).copy()
            total[place] += weight * values
            weights[place] += weight
        with np.errstate(invalid="ignore"):
            return None if total is None else np.divide(total, weights, out=total)

    def pick(self, window: Window, read: ReadTile) -> np.ndarray | None:
        """Returns the tiles' labels in a window, as `blend` does values.

        Each pixel's heaviest tile decides.
        """
        best = np.zeros((window.rows, window.cols, 1, 1), np.float32)
        labels = None
        for values, weight, place in self._results(window, read):
            if labels is None:
                labels = np.zeros((window.rows, window.cols, *values.shape[2:]), values.dtype)
            np.copyto(labels[place], values, where=weight > best[place])
            np.maximum(best[place], weight, out=best[place])
        return labels

    def _results(self, window: Window, read: ReadTile) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Yields each tile's values within the window, their weights, and their place in it."""
        for tile, part in self.parts(window):
            if (values := read(tile, part.within(tile))) is not None:
                rows, cols = part.within(tile).slices
                down, across = self._fade(tile.top, self.rows), self._fade(tile.left, self.cols)
                yield values, np.outer(down[rows], across[cols])[:, :, None, None], part.within(window).slices

    def _spans(self, length: int) -> dict[int, int]:
        """Returns the length of each tile along an axis, by its start."""
        if length <= self.size:
            return {0: length}
        starts = list(range(0, length - self.overlap, self.size - self.overlap))
        # A thin last tile would hold too little data, so it takes some from the one before.
        starts[-1] = min(starts[-1], _aligned(length - min(self.size // 2, _THINNEST_TILE)))
        ends = [start + self.overlap for start in starts[1:]] + [length]
        return {start: end - start for start, end in zip(starts, ends, strict=True)}

    def _fade(self, start: int, length: int) -> np.ndarray:
        """Returns one tile's weights along an axis. Those of two neighbours add up to 1."""
        spans = self._spans(length)
        end = start + spans[start]
        weights = np.ones(spans[start], np.float32)
        for other, extent in spans.items():
            if other < start < other + extent:
                weights[: other + extent - start] *= _rise(other + extent - start)
            elif start < other < end:
                weights[other - start :] *= _rise(end - other)[::-1]
        return weights


class WindowSet:
    """Finds quickly which of many windows meet another."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self._corners = np.array([(each.top, each.left) for each in windows])
        self._ends = self._corners + [(each.rows, each.cols) for each in windows]

    def meeting(self, window: Window) -> np.ndarray:
        """Returns the indices of those that share a pixel with a window."""
        corner, end = (window.top, window.left), (window.top + window.rows, window.left + window.cols)
        return np.flatnonzero(((self._corners < end) & (self._ends > corner)).all(1))

    def holds(self, window: Window) -> bool:
        """Says whether one of them holds all of a window."""
        corner, end = (window.top, window.left), (window.top + window.rows, window.left + window.cols)
        return bool(((self._corners <= corner) & (self._ends >= end)).all(1).any())

    def bounds_within(self, window: Window) -> Window | None:
        """Returns the smallest part of a window that holds all that it shares with them, if anything."""
        if not len(meeting := self.meeting(window)):
            return None
        corner, end = self._corners[meeting].min(0), self._ends[meeting].max(0)
        return Window(*corner.tolist(), *(end - corner).tolist()).grown(0, window)


def sized_tiling(rows: int, cols: int, side: int) -> Tiling:
    """Returns the tiling with tiles of about this side."""
    longest = max(rows, cols)
    return Tiling(rows, cols, longest if side >= longest else _aligned(side))


def largest_tiling(rows: int, cols: int, fits: Callable[[int, int], bool]) -> Tiling:
    """Returns the tiling with the largest tiles whose rows and cols `fits` accepts, or else the smallest."""
    longest = max(rows, cols)
    for size in longest, *range(_aligned(longest - 1), SMALLEST_TILE - 1, -ALIGNMENT):
        if fits(min(size, rows), min(size, cols)):
            break
    return Tiling(rows, cols, size)


def blocks(rows: int, cols: int, most_pixels: int) -> list[Window]:
    """Returns windows of at most `most_pixels` that hold each pixel once, for reading and writing.

    Their edges follow the usual blocks of tiled files, so that a compressed block is written only once.
    """
    side = _FILE_BLOCK
    while side > 1 and min(side, rows) * min(side, cols) > most_pixels:
        side //= 2
    if min(side, rows) * cols <= most_pixels:
        height, width = max(most_pixels // cols // side, 1) * side, cols
    else:
        height, width = side, max(most_pixels // min(side, rows) // side, 1) * side
    return list(Window(0, 0, rows, cols).cut(height, width))


def _aligned(position: int) -> int:
    return position // ALIGNMENT * ALIGNMENT


def _rise(length: int) -> np.ndarray:
    """Returns a raised cosine from 0 to 1.

    It starts flat, so that a tile's edge, its worst part, hardly counts.
    """
    return np.sin((np.arange(length) + 0.5) * (np.pi / 2 / length)) ** 2


def windows(shape: Shape) -> list[Window]:
    """Returns windows that hold each pixel of a cube once, and keep within `memory_limit`."""
    rows, cols, bands, dates = shape
    return blocks(rows, cols, max(1, _window_entries.get() // (bands * dates)))


@contextmanager
def memory_limit(limit: int | None) -> Iterator[None]:
    """Makes `windows` small enough, within the block, for the process to stay under `limit` bytes."""
    entries = _MOST_ENTRIES if limit is None else (limit - PROGRAM_BYTES) // _BYTES_AN_ENTRY
    if entries < _FEWEST_ENTRIES:
        raise InputError(Message("{max_memory} is less than hnn needs to run at all: give 150MB or more"))
    token = _window_entries.set(min(entries, _MOST_ENTRIES))
    try:
        yield
    finally:
        _window_entries.reset(token)


def release_memory() -> None:
    """Returns freed memory to the system. glibc would keep it in fragments, and the peak would creep up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def exact_floats(block: Block) -> np.ndarray:
    """Returns a block's values in a float type that holds them, with NaN where missing.

    The shape is the block's, and the memory may be too.
    """
    values = block.values.astype(np.result_type(block.values.dtype, np.float32), copy=False)
    return np.where(block.missing, np.nan, values) if block.missing.any() else values


def array_reader(cube: np.ndarray) -> tuple[Reader, Shape]:
    """Returns a `Reader` and the four-axis shape of a (rows, cols[, bands[, dates]]) array."""
    if not 2 <= cube.ndim <= 4 or cube.size == 0:
        raise InputError(f"an array of shape {cube.shape} is no cube: give (rows, cols[, bands[, dates]])")
    rows, cols, bands, dates = (*cube.shape, 1, 1)[:4]
    whole = cube.reshape(rows, cols, bands, dates)

    def read(window: Window) -> np.ndarray:
        values = whole[window.slices]
        return exact_floats(Block(values, np.isinf(values)))

    return read, (rows, cols, bands, dates)


def find_ranges(read: Reader, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Returns the minimum and the maximum of a cube, each as (bands, dates). They are NaN without data."""
    low, high = np.full(shape[2:], np.nan), np.full(shape[2:], np.nan)
    for window in windows(shape):
        values = read(window)
        # Rows first, since reducing long contiguous runs is much faster than reducing both axes at once.
        low = np.fmin(low, np.fmin.reduce(np.fmin.reduce(values)))
        high = np.fmax(high, np.fmax.reduce(np.fmax.reduce(values)))
    return low, high
