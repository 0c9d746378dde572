"""What a cube is to the rest of hnn, whatever file it came from.

Inside the package every array has four axes: rows, cols, bands, dates. Only `formats` and `api` convert.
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
    """A rectangle of pixels, given by its top left corner and its size."""

    top: int
    left: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """Returns the slices of rows and cols that cut the window out of an array."""
        return slice(self.top, self.top + self.rows), slice(self.left, self.left + self.cols)

    def grown(self, margin: int, bounds: "Window") -> "Window":
        """Returns this window with a margin on every side, clipped to `bounds`."""
        top, left = max(self.top - margin, bounds.top), max(self.left - margin, bounds.left)
        bottom = min(self.top + self.rows + margin, bounds.top + bounds.rows)
        right = min(self.left + self.cols + margin, bounds.left + bounds.cols)
        return Window(top, left, bottom - top, right - left)

    def within(self, outer: "Window") -> "Window":
        """Returns the same pixels, counted from the corner of `outer`."""
        return Window(self.top - outer.top, self.left - outer.left, self.rows, self.cols)

    def placed_in(self, outer: "Window") -> "Window":
        """Undoes `within`, for a window that is counted from the corner of `outer`."""
        return Window(self.top + outer.top, self.left + outer.left, self.rows, self.cols)

    def strips(self, most_pixels: int) -> Iterator["Window"]:
        """Yields full-width strips from top to bottom, each of at most `most_pixels`, or else of one row."""
        return self.cut(max(1, most_pixels // self.cols), self.cols)

    def cut(self, height: int, width: int) -> Iterator["Window"]:
        """Yields windows of at most this size that cover this one, in row-major order."""
        for top in range(self.top, self.top + self.rows, height):
            for left in range(self.left, self.left + self.cols, width):
                yield Window(top, left, height, width).grown(0, self)

    def lattice(self, step: int) -> tuple[slice, slice]:
        """Returns the slices that pick the scene's every `step`-th row and col from this window's array."""
        return np.s_[-self.top % step :: step, -self.left % step :: step]

    def on_lattice(self, step: int) -> tuple[slice, ...]:
        """Returns where the pixels of `lattice` lie in the scene subsampled by `step`."""
        return tuple(slice(-(-part.start // step), -(-part.stop // step)) for part in self.slices)


@dataclass(frozen=True)
class Band:
    """The metadata of one band."""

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
    """The key in `hnn_cli.sensors` of the sensor whose band number the name is."""
    product_scaling: tuple[float, float] | None = None
    """The scale and offset that the product states, where the file does not. No writer stores them."""
    lacks_sun: bool = False
    """Whether its scaling, if it has any, gives reflectance times the sine of the sun's elevation."""
    common_name: str | None = field(default=None, compare=False)
    """What its number means, where only the bands that --bands left out could tell."""


@dataclass(frozen=True)
class Grid:
    """Where a cube's pixels lie on the Earth: by an affine transform, ground control points or RPCs."""

    crs: str | None = None
    """The coordinate reference system, as WKT."""
    transform: Affine | None = None
    """From (col, row) to (x, y), at pixel corners."""
    gcps: tuple[tuple[float, ...], ...] = ()
    """Each is (row, col, x, y, z)."""
    gcp_crs: str | None = None
    rpcs: Mapping[str, Any] | None = None
    unit: str | None = field(default=None, compare=False)
    """The transform's unit, where the file gives no CRS: "degrees", or a length as NetCDF spells it."""


@dataclass(frozen=True)
class CubeInfo:
    """All that is known of a cube, except its values."""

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
    """Further values that mean missing in at least one band. No filled entry may get one."""
    calendar: str = "standard"
    """The CF calendar, which says how far apart the dates are. See `cube.dates`."""
    has_labels: bool = False
    """Whether the values are codes or counts, which no overview may average."""
    corner: tuple[int, int] = field(default=(0, 0), compare=False)
    """The row and col of its first pixel in the cube that it was cropped from."""

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Returns the numbers of rows, cols, bands and dates."""
        return self.rows, self.cols, len(self.bands), len(self.dates)

    @property
    def whole(self) -> Window:
        """Returns the window of all pixels."""
        return Window(0, 0, self.rows, self.cols)

    @property
    def in_float32(self) -> "CubeInfo":
        """Returns the same cube stored as float32. Its nodata becomes NaN, which no estimate can equal."""
        return replace(self, dtype=np.dtype(np.float32), nodata=None if self.nodata is None else np.nan)


@dataclass(frozen=True)
class Block:
    """A window of a cube in its stored type. Both arrays are (rows, cols, bands, dates)."""

    values: np.ndarray
    missing: np.ndarray
    """True where the entry is NaN, infinite, nodata, or hidden by the file's own mask."""


class Source(Protocol):
    """A cube that is read window by window. It can be pickled, so that workers read their own windows."""

    @property
    def info(self) -> CubeInfo:
        """Returns the description of the cube."""

    @property
    def paths(self) -> tuple[Path, ...]:
        """Returns every file that it reads, sidecar files too."""

    def read(self, window: Window) -> Block:
        """Returns the values of a window, and which of them are missing."""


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
