"""Sources that read from an array or from other sources."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from affine import Affine

from hnn_cli.cube import Band, Block, CubeInfo, Source, Window
from hnn_cli.cube.values import find_missing
from hnn_cli.cube.windows import blocks

_PIECE_ENTRIES = 2**22

ReadDates = Callable[[Window, slice], Block]
"""Reads a window as `Source.read` does, on a span of dates."""


@dataclass(frozen=True)
class ArraySource:
    """A cube in memory, or the `part` of one that `values` hold."""

    info: CubeInfo
    values: np.ndarray
    part: Window | None = None
    paths: tuple[Path, ...] = ()

    def read(self, window: Window) -> Block:
        """Reads a window of the whole cube, which must lie within `part`."""
        values = np.asarray(self.values[window.within(self.part or self.info.whole).slices])
        return Block(values, find_missing(values, self.info.nodata))


@dataclass(frozen=True)
class View:
    """The base of sources that show another source in their own way."""

    source: Source

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that the source reads."""
        return self.source.paths


@dataclass(frozen=True)
class Picked(View):
    """Some layers of a source, in another arrangement."""

    layers: np.ndarray
    """For each (band, date), the stored band × the number of stored dates + the stored date."""
    info: CubeInfo

    @classmethod
    def of(cls, source: Source) -> "Picked":
        """Returns all layers of a source as they are."""
        bands, dates = source.info.shape[2:]
        return cls(source, np.arange(bands * dates).reshape(bands, dates), source.info)

    @property
    def is_whole(self) -> bool:
        """Whether it shows the source as it is."""
        return np.array_equal(self.layers, Picked.of(self.source).layers)

    def read(self, window: Window) -> Block:
        """Reads a window of the chosen layers."""
        block = self.source.read(window)
        if self.is_whole:
            return block
        return Block(*(folded(array).take(self.layers, axis=2) for array in (block.values, block.missing)))

    def with_bands(self, bands: Sequence[int]) -> "Picked":
        """Returns these bands, in this order."""
        info = replace(self.info, bands=tuple(self.info.bands[band] for band in bands))
        return Picked(self.source, self.layers[list(bands)], info)

    def with_dates(self, steps: Sequence[int]) -> "Picked":
        """Returns these time indices, in this order. One may be repeated."""
        info = replace(self.info, dates=tuple(self.info.dates[step] for step in steps))
        return Picked(self.source, self.layers[:, list(steps)], info)

    def transposed(self) -> "Picked":
        """Returns the bands as dates, and the dates as bands."""
        bands, dates = self.layers.shape
        return Picked(
            self.source, self.layers.T, replace(self.info, bands=(Band(),) * dates, dates=(None,) * bands)
        )


@dataclass(frozen=True)
class Cropped(View):
    """A window of a source, with some of its bands and dates."""

    window: Window
    bands: tuple[int, ...]
    steps: tuple[int, ...]
    info: CubeInfo
    read_dates: ReadDates | None = None
    """Reads a span of the source's dates, if that is cheaper than reading all."""

    @classmethod
    def under(
        cls,
        stack: Picked,
        window: Window,
        steps: Sequence[int],
        read_dates: ReadDates | None,
    ) -> tuple["Cropped", Picked]:
        """Returns the least crop of its source that holds a window and some dates of `stack`, and those."""
        source, layers = stack.source, stack.layers[:, list(steps)]
        (bands, band_ranks), (dates, date_ranks) = (
            np.unique(part, return_inverse=True) for part in np.divmod(layers, len(source.info.dates))
        )
        info = replace(
            cropped_info(source.info, window, dates), bands=tuple(source.info.bands[b] for b in bands)
        )
        crop = cls(source, window, tuple(bands.tolist()), tuple(dates.tolist()), info, read_dates)
        layers = (band_ranks * len(dates) + date_ranks).reshape(layers.shape)
        return crop, Picked(crop, layers, cropped_info(stack.info, window, steps))

    def read(self, window: Window) -> Block:
        """Reads a window of the crop."""
        window = window.placed_in(self.window)
        (bands, dates), first = self.source.info.shape[2:], 0
        if self.read_dates:
            first, dates = self.steps[0], self.steps[-1] + 1 - self.steps[0]

        def read(part: Window) -> Block:
            span = slice(first, first + dates)
            return self.read_dates(part, span) if self.read_dates else self.source.read(part)

        if self.info.shape[2:] == (bands, dates):
            return read(window)
        shape = (window.rows, window.cols, *self.info.shape[2:])
        values, missing = np.empty(shape, self.info.dtype), np.empty(shape, bool)
        # Pieces bound the memory of the unwanted layers. They are few, as each may decode the same chunks.
        entries = max(_PIECE_ENTRIES, values.size // 2)
        for piece in blocks(*shape[:2], max(1, entries // (bands * dates))):
            block = read(piece.placed_in(window))
            for whole, part in (values, block.values), (missing, block.missing):
                whole[piece.slices] = part.take(self.bands, 2).take(np.subtract(self.steps, first), 3)
        return Block(values, missing)


def cropped_info(info: CubeInfo, window: Window, steps: Iterable[int] | None = None) -> CubeInfo:
    """Describes a window of a cube with its georeferencing, and with only some of its dates if given."""
    info = info if steps is None else replace(info, dates=tuple(info.dates[step] for step in steps))
    if window == info.whole:
        return info
    grid, top, left = info.grid, window.top, window.left
    if grid.transform:
        a, b, c, d, e, f = grid.transform[:6]
        grid = replace(grid, transform=Affine(a, b, c + a * left + b * top, d, e, f + d * left + e * top))
    if rpcs := grid.rpcs:
        rpcs = {**rpcs, "line_off": rpcs["line_off"] - top, "samp_off": rpcs["samp_off"] - left}
    gcps = tuple((row - top, col - left, *place) for row, col, *place in grid.gcps)
    grid, corner = replace(grid, gcps=gcps, rpcs=rpcs), (info.corner[0] + top, info.corner[1] + left)
    return replace(info, rows=window.rows, cols=window.cols, grid=grid, corner=corner)


def folded(cube: np.ndarray) -> np.ndarray:
    """Reshapes (rows, cols, bands, dates) to (rows, cols, bands × dates)."""
    return cube.reshape(*cube.shape[:2], -1)


_ENTRIES = 2**18
_MOST_FILES = 8

T = TypeVar("T")


def spread(items: Sequence[T]) -> list[T]:
    """Returns a few of the items, evenly spaced from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(len(items), _MOST_FILES), dtype=int)]


def middle_sample(source: Source, keep_zeros: bool = False) -> np.ndarray:
    """Returns, in one axis, the valid values around the middle of a source.

    With `keep_zeros`, a nodata value of 0 counts as valid.
    """
    info = source.info
    reach = max(16, math.isqrt(_ENTRIES // math.prod(info.shape[2:])) // 2)
    block = source.read(Window(info.rows // 2, info.cols // 2, 1, 1).grown(reach, info.whole))
    return block.values[~block.missing | (keep_zeros & (block.values == 0))]
