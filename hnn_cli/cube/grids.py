"""Lays one grid of pixels on another by nearest neighbour, so that no value is changed or averaged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from affine import Affine

from hnn_cli.cube import Block, CubeInfo, Grid, Source, Window
from hnn_cli.cube.views import View, cropped_info

TOLERANCE = 0.02
"""In pixels. Transforms that were rounded, or worked out from float32 coordinates, differ by less."""
_MESH = 32
"""Reprojected positions are exact every so many pixels, and linear between them. From one UTM zone to the
next, that errs by millimetres."""
ROUNDING = 1e-6
"""In pixels. A point on the edge between two pixels lies in the second, however it was rounded."""


class GridError(ValueError):
    """Two grids cannot be laid on each other. The message completes "The file ..."."""


class CrsError(GridError):
    """Two grids differ in their CRS."""


@dataclass(frozen=True)
class Axis:
    """One axis of a `Placement`. The centre of target pixel i lies at start + step·(i + ½) in the source."""

    start: float
    step: float
    source: int
    target: int
    """The length of the axis in pixels, as is `source`."""

    def indices(self) -> np.ndarray:
        """Returns the source pixel under each target pixel. Those off the source are out of its range."""
        return np.floor(self.start + self.step * (np.arange(self.target) + 0.5) + ROUNDING).astype(np.intp)

    @property
    def ends(self) -> list[float]:
        """Where the target begins and ends, in pixels of the source."""
        return sorted((self.start, self.start + self.step * self.target))

    @property
    def is_same(self) -> bool:
        """Whether source and target have the same pixels."""
        low, high = self.ends
        is_in_place = max(abs(low), abs(high - self.source)) <= TOLERANCE
        return self.step > 0 and self.source == self.target and is_in_place

    @property
    def is_covered(self) -> bool:
        """Whether the source covers the target, but for the part of a pixel that coarser grids often lack."""
        low, high = self.ends
        sliver = 1 - TOLERANCE if abs(self.step) < 1 - TOLERANCE else abs(self.step) / 2 + TOLERANCE
        return low >= -sliver and high <= self.source + sliver

    def cropped(self, part: slice) -> tuple[int, "Axis"]:
        """Returns the first source pixel under a part of the target, and the axis between the two parts."""
        indices = self.indices()[part].clip(0, self.source - 1)
        first, last = int(indices.min()), int(indices.max())
        start = self.start + self.step * part.start - first
        return first, Axis(start, self.step, last + 1 - first, len(indices))

    def centres_in(self, part: slice) -> tuple[np.ndarray, int]:
        """Returns where the centres of source pixels lie in a part of the target, and the first of them."""
        sources, first, count = np.unique(self.indices(), return_index=True, return_counts=True)
        middle = first + count // 2
        taken = (sources >= 0) & (sources < self.source) & (middle >= part.start) & (middle < part.stop)
        return middle[taken] - part.start, int(sources[taken].min(initial=self.source))


@dataclass(frozen=True)
class Placement:
    """Where the pixels of a target grid lie in a source of the same CRS and rotation."""

    rows: Axis
    cols: Axis

    @classmethod
    def stretching(cls, source: CubeInfo, target: CubeInfo) -> "Placement":
        """Lays corner on corner, whatever the georeferencing says."""
        return cls(
            Axis(0, source.rows / target.rows, source.rows, target.rows),
            Axis(0, source.cols / target.cols, source.cols, target.cols),
        )

    @classmethod
    def between(cls, source: CubeInfo, target: CubeInfo) -> "Placement":
        """Lays the grids on each other by their georeferencing, or raises a `GridError`."""
        own, other = source.grid.transform, target.grid.transform
        if not (own and other):
            if source.shape[:2] != target.shape[:2]:
                raise GridError(
                    f"has the shape {source.rows} × {source.cols}, not {target.rows} × {target.cols}, "
                    "and there is no georeferencing to align the two by"
                )
            return cls.stretching(source, target)
        if source.grid.crs and target.grid.crs and not same_crs(source.grid.crs, target.grid.crs):
            raise CrsError("has another CRS")
        if own.is_degenerate or other.is_degenerate or not np.isfinite([*own, *other]).all():
            raise GridError("or the one it is compared with has a transform that is not valid")
        a, b, c, d, e, f = (~own @ other)[:6]
        if max(abs(b) * target.rows, abs(d) * target.cols) > TOLERANCE:
            raise GridError("has a grid that is rotated otherwise")
        return cls(Axis(f, e, source.rows, target.rows), Axis(c, a, source.cols, target.cols))

    @property
    def is_same(self) -> bool:
        """Whether source and target have the same pixels."""
        return self.rows.is_same and self.cols.is_same

    @property
    def is_covered(self) -> bool:
        """Whether the source covers the target."""
        return self.rows.is_covered and self.cols.is_covered

    @property
    def overlap(self) -> float:
        """The extent that source and target share, as a part of the larger one along each axis."""
        share = 1.0
        for axis in self.rows, self.cols:
            low, high = axis.ends
            share *= max(0, min(high, axis.source) - max(low, 0)) / max(axis.source, high - low)
        return share

    def cropped(self, window: Window) -> tuple[Window, "Placement"]:
        """Returns the part of the source under a target window, at least a pixel, and its placement there."""
        (top, rows), (left, cols) = map(Axis.cropped, (self.rows, self.cols), window.slices)
        return Window(top, left, rows.source, cols.source), Placement(rows, cols)

    def uncovered(self, window: Window) -> np.ndarray:
        """Flags the (rows, cols) pixels of a target window that the source does not reach."""
        rows, cols = self._indices(window)
        return ((rows < 0) | (rows >= self.rows.source))[:, None] | (cols < 0) | (cols >= self.cols.source)

    def read(self, source: Source, window: Window) -> Block:
        """Reads a target window from the source, whose edge pixels stand in for what it does not reach."""
        if self.is_same:
            return source.read(window)
        block, rows, cols = _read_around(source, *self._indices(window))
        return _taken(block, rows, cols)

    def back(self, window: Window, block: Block) -> tuple[Window, Block]:
        """Returns the source's pixels, perhaps none, in a window of a target that is at least as fine."""
        if self.is_same:
            return window, block
        (rows, top), (cols, left) = map(Axis.centres_in, (self.rows, self.cols), window.slices)
        return Window(top, left, len(rows), len(cols)), _taken(block, rows, cols)

    def _indices(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return self.rows.indices()[window.slices[0]], self.cols.indices()[window.slices[1]]


@dataclass(frozen=True)
class Warped(View):
    """A source in another CRS."""

    info: CubeInfo

    @classmethod
    def onto(cls, source: Source, model: CubeInfo) -> "Warped":
        """Aligns the source with the model's pixels. Between CRSs of one unit, it keeps its pixel size."""
        from rasterio import CRS

        own, transform = source.info, transform_of(model)
        if len({CRS.from_wkt(info.grid.crs).linear_units for info in (own, model)}) == 1:
            transform @= Affine.scale(math.sqrt(pixel_area(own) / pixel_area(model)))
        target = replace(own, grid=Grid(model.grid.crs, transform))
        along = np.linspace(0, 1, _MESH)
        cols, rows = _reprojected(own, target, along * own.cols, along * own.rows)
        top, left = math.floor(rows.min()), math.floor(cols.min())
        window = Window(top, left, math.ceil(rows.max()) - top, math.ceil(cols.max()) - left)
        return cls(source, cropped_info(target, window))

    def read(self, window: Window) -> Block:
        """Reads a window. What the source does not reach is missing."""
        own = self.source.info
        (down, to_rows), (across, to_cols) = map(_mesh, window.slices)
        cols, rows = (
            np.floor(to_rows @ nodes @ to_cols.T).astype(np.intp)
            for nodes in _reprojected(self.info, own, across, down)
        )
        uncovered = (rows < 0) | (rows >= own.rows) | (cols < 0) | (cols >= own.cols)
        block, rows, cols = _read_around(self.source, rows, cols)
        return Block(block.values[rows, cols], block.missing[rows, cols] | uncovered[:, :, None, None])


def transform_of(info: CubeInfo) -> Affine:
    """Returns a cube's transform, or the identity if it has none."""
    return info.grid.transform or Affine.identity()


def pixel_area(info: CubeInfo) -> float:
    """Returns the area of a pixel, in the units of the CRS."""
    return abs(transform_of(info).determinant)


def bounds_of(info: CubeInfo) -> tuple[float, float, float, float]:
    """Returns the least x and y and the greatest x and y of a cube's corners, in the units of the CRS."""
    x, y = transform_of(info) @ (np.array([0, 0, 1, 1]) * info.cols, np.array([0, 1, 0, 1]) * info.rows)
    return np.min(x), np.min(y), np.max(x), np.max(y)


def enclosing(infos: Sequence[CubeInfo]) -> CubeInfo:
    """Returns the first of the finest grids, extended to hold all. `Placement.between` must accept them."""
    finest = min(infos, key=pixel_area)
    placements = [Placement.between(finest, info) for info in infos]
    (top, bottom), (left, right) = (
        (math.floor(np.min(ends) + TOLERANCE), math.ceil(np.max(ends) - TOLERANCE))
        for ends in ([each.rows.ends for each in placements], [each.cols.ends for each in placements])
    )
    grid = Grid(finest.grid.crs, transform_of(finest) @ Affine.translation(left, top))
    return replace(finest, rows=bottom - top, cols=right - left, grid=grid)


def describe_grid(info: CubeInfo) -> str:
    """Returns a grid's size, pixel size and corner in words."""
    size = f"{info.rows} × {info.cols} pixels"
    if not (own := info.grid.transform):
        return size
    return f"{size} of {math.hypot(own.a, own.d):g} from ({own.c:.10g}, {own.f:.10g})"


@cache
def same_crs(one: str, other: str) -> bool:
    """Says whether two WKT texts describe one CRS."""
    if one == other:
        return True
    from rasterio import CRS

    first, second = CRS.from_wkt(one), CRS.from_wkt(other)
    return first == second or (first.to_epsg() or one) == (second.to_epsg() or other)


def _read_around(source: Source, rows: np.ndarray, cols: np.ndarray) -> tuple[Block, np.ndarray, np.ndarray]:
    """Returns the least block that holds these pixels, or the nearest ones, and their indices in it."""
    rows, cols = rows.clip(0, source.info.rows - 1), cols.clip(0, source.info.cols - 1)
    top, left = int(rows.min()), int(cols.min())
    window = Window(top, left, int(rows.max()) + 1 - top, int(cols.max()) + 1 - left)
    return source.read(window), rows - top, cols - left


def _taken(block: Block, rows: np.ndarray, cols: np.ndarray) -> Block:
    return Block(*(array.take(rows, 0).take(cols, 1) for array in (block.values, block.missing)))


def _mesh(part: slice) -> tuple[np.ndarray, np.ndarray]:
    """Returns nodes that do not depend on the window, and the weights that give the pixels' centres."""
    nodes = np.arange(part.start // _MESH, part.stop // _MESH + 2) * float(_MESH)
    centres = np.arange(part.start, part.stop) + 0.5
    return nodes, np.maximum(0, 1 - np.abs(centres[:, None] - nodes) / _MESH)


def _reprojected(start: CubeInfo, end: CubeInfo, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Returns the (2, down, across) cols and rows in the grid `end` of a mesh of positions in `start`."""
    from rasterio.warp import transform

    cols, rows = np.meshgrid(across, down)
    x, y = np.array(
        transform(start.grid.crs, end.grid.crs, *transform_of(start) @ (cols.ravel(), rows.ravel()))
    )
    return np.reshape(~transform_of(end) @ (x, y), (2, *cols.shape))
