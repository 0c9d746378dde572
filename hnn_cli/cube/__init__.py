"""What a cube is to the rest of hnn, whatever file it came from.

Inside the package every array has four axes: rows, cols, bands, dates. Only `io` and the Python API convert.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import IntEnum
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from affine import Affine


@dataclass(frozen=True)
class Window:
    top: int
    left: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.rows), slice(self.left, self.left + self.cols)

    def grown(self, margin: int, bounds: "Window") -> "Window":
        """This window with a margin on every side, cut to `bounds`."""
        top, left = max(self.top - margin, bounds.top), max(self.left - margin, bounds.left)
        bottom = min(self.top + self.rows + margin, bounds.top + bounds.rows)
        right = min(self.left + self.cols + margin, bounds.left + bounds.cols)
        return Window(top, left, bottom - top, right - left)

    def within(self, outer: "Window") -> "Window":
        """The same pixels, counted from the corner of `outer`."""
        return Window(self.top - outer.top, self.left - outer.left, self.rows, self.cols)

    def strips(self, most_pixels: int) -> Iterator["Window"]:
        """Full-width strips, top to bottom, each of at most `most_pixels` (or one row)."""
        return self.cut(max(1, most_pixels // self.cols), self.cols)

    def cut(self, height: int, width: int) -> Iterator["Window"]:
        """Into windows of at most this size, row by row."""
        for top in range(self.top, self.top + self.rows, height):
            for left in range(self.left, self.left + self.cols, width):
                yield Window(top, left, height, width).grown(0, self)

    def lattice(self, step: int) -> tuple[slice, slice]:
        """Its pixels among every n-th of the scene, counted from its corner."""
        return np.s_[-self.top % step :: step, -self.left % step :: step]

    def on_lattice(self, step: int) -> tuple[slice, ...]:
        """Where those pixels lie in an array of the lattice alone."""
        return tuple(slice(-(-part.start // step), -(-part.stop // step)) for part in self.slices)


@dataclass(frozen=True)
class Band:
    name: str | None = None
    scale: float = 1.0
    """The physical value is stored × scale + offset."""
    offset: float = 0.0
    unit: str | None = None
    wavelength: float | None = None
    fwhm: float | None = None
    bad: bool = False
    tags: Mapping[str, str] = field(default_factory=dict)
    sensor: str | None = None
    """The key in `options.providers.SENSORS` of the sensor whose band number the name is."""
    product_scaling: tuple[float, float] | None = None
    """The scale and offset that the product states, where the file does not. No writer stores them."""
    lacks_sun: bool = False
    """Whether its scaling, if it has any, gives reflectance times the sine of the sun's elevation."""


@dataclass(frozen=True)
class Grid:
    crs: str | None = None
    """As WKT."""
    transform: Affine | None = None
    """From (col, row) to (x, y), at pixel corners."""
    gcps: tuple[tuple[float, ...], ...] = ()
    """Each is (row, col, x, y, z)."""
    gcp_crs: str | None = None
    rpcs: Mapping[str, Any] | None = None
    unit: str | None = field(default=None, compare=False)
    """Of the transform, where the file gives no system: "degrees", or a length as NetCDF spells it."""


@dataclass(frozen=True)
class CubeInfo:
    rows: int
    cols: int
    bands: tuple[Band, ...]
    dates: tuple[datetime | None, ...]
    """One for each step of the date axis: naive UTC, or None where the file does not say."""
    dtype: np.dtype
    nodata: float | None = None
    grid: Grid = Grid()
    wavelength_unit: str | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    format: str = ""
    axes: str = "yxb"
    """The stored order, in the letters of `--axes`."""
    variable: str | None = None
    reserved: tuple[float, ...] = ()
    """Further values that mean missing, in some band at least. No fill takes one."""
    calendar: str = "standard"
    """How far apart the dates are: see `calendars`."""

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.rows, self.cols, len(self.bands), len(self.dates)

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.rows, self.cols)

    @property
    def in_float32(self) -> "CubeInfo":
        """Noise or an estimate could land on any nodata value but NaN."""
        return replace(self, dtype=np.dtype(np.float32), nodata=None if self.nodata is None else np.nan)


@dataclass(frozen=True)
class Block:
    """A window of a cube as stored."""

    values: np.ndarray
    missing: np.ndarray
    """True where the entry is NaN, infinite, nodata, or hidden by the file's own mask."""


class Source(Protocol):
    """A cube that is read window by window. It can be pickled, so that workers read their own windows."""

    @property
    def info(self) -> CubeInfo: ...

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that it reads, side files too."""

    def read(self, window: Window) -> Block: ...


class Sink(Protocol):
    """A cube that is written window by window, each pixel once."""

    def write(self, window: Window, block: Block) -> None:
        """Stores the values bit for bit, and makes sure that the missing ones read back as missing."""


class Origin(IntEnum):
    """Where an output entry came from. These are the values of `--filled-mask`."""

    OBSERVED = 0
    FILLED = 1
    FROM_OTHER_DATES = 2
    """Its date has no clear pixel, so it is interpolated in time."""
    FROM_SURROUNDINGS = 3
    """Its pixel is missing in every band and date."""
    SCREENED = 4
    """Observed, but found suspect by the screen, and replaced."""
    OUTLIER = 5
    """Observed, but replaced by denoising as an impulse."""
    DEAD = 6
    """Observed, but replaced by denoising as part of a dead line or block."""
    EMPTY = 254
    OUTSIDE = 255
