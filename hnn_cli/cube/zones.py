"""The pixels of each polygon or point on a grid, as runs along the rows. Features may share pixels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import shapely

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.grids import ROUNDING
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

MOST_CROSSINGS = 40_000_000
"""Of the features' edges with the rows. A field of one hectare has about 20 on a grid of 10 m."""
_BATCH_CROSSINGS = 2**19


@dataclass(frozen=True)
class Zones:
    """Holds the pixels of `count` features. Each array has one entry for each run, in row-major order."""

    count: int
    feature: np.ndarray
    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray, owners: np.ndarray, count: int, grid: Window) -> "Zones":
        """Finds the pixels of single polygons and points in cols and rows, whose features are `owners`.

        A polygon has the pixels whose centres it holds, as in GDAL. A point has the pixel under it, and so
        has each polygon of a feature that holds no centre.
        """
        is_point = shapely.get_type_id(shapes) == shapely.GeometryType.POINT
        runs = np.concatenate(
            [np.empty((4, 0), np.int32), *_scanned(shapes[~is_point], owners[~is_point], grid)], 1
        )
        is_small = is_point | ~np.isin(owners, runs[0])
        places, index = shapely.get_coordinates(shapely.point_on_surface(shapes[is_small]), return_index=True)
        col, row = np.floor(places + ROUNDING).clip(-1, (grid.cols, grid.rows)).T
        singles = np.array([owners[is_small][index], row, col, col + 1], np.int32)
        return cls.sorted(count, *_without_repeats(np.concatenate([runs, singles], 1))).within(grid)

    @classmethod
    def whole(cls, grid: Window) -> "Zones":
        """Returns one feature that has all pixels."""
        zeros = np.zeros(grid.rows, np.int32)
        return cls(1, zeros, np.arange(grid.rows, dtype=np.int32), zeros, zeros + grid.cols)

    @classmethod
    def sorted(cls, count: int, *runs: np.ndarray) -> "Zones":
        """Takes the features, rows, starts and stops of runs in any order."""
        order = np.lexsort((runs[2], runs[1]))
        return cls(count, *(column[order] for column in runs))

    @property
    def bounds(self) -> Window:
        """Returns the smallest window that holds all runs. There must be one."""
        top, left = int(self.row[0]), int(self.start.min())
        return Window(top, left, int(self.row[-1]) + 1 - top, int(self.stop.max()) - left)

    @property
    def sizes(self) -> np.ndarray:
        """Counts the pixels of each feature."""
        return np.bincount(self.feature, self.stop - self.start, self.count).astype(np.int64)

    def table_bytes(self, info: CubeInfo) -> int:
        """Returns the most memory that the runs take, with the sums and columns of their table of a cube."""
        return 32 * len(self.row) + 8 * self.count * len(info.dates) * (7 * len(info.bands) + 4)

    def taken(self, runs: np.ndarray | slice) -> "Zones":
        """Returns the runs that flags or a slice choose."""
        return Zones(self.count, self.feature[runs], self.row[runs], self.start[runs], self.stop[runs])

    def only(self, features: np.ndarray) -> "Zones":
        """Returns these features, given in rising order, and numbers them anew."""
        part = self.taken(np.isin(self.feature, features))
        return replace(part, count=len(features), feature=np.searchsorted(features, part.feature))

    def within(self, window: Window) -> "Zones":
        """Returns the parts in a window, counted from its corner."""
        part = self.taken(slice(*np.searchsorted(self.row, (window.top, window.top + window.rows))))
        start, stop = ((end - window.left).clip(0, window.cols) for end in (part.start, part.stop))
        return replace(part, row=part.row - window.top, start=start, stop=stop).taken(stop > start)

    def outside(self, window: Window) -> np.ndarray:
        """Flags, as (rows, cols, 1, 1), the pixels of a window that belong to no feature."""
        part, changes = self.within(window), np.zeros((window.rows, window.cols + 1), np.int32)
        np.add.at(changes, (part.row, part.start), 1)
        np.add.at(changes, (part.row, part.stop), -1)
        return np.asarray(changes.cumsum(1, out=changes)[:, :-1, None, None] == 0)

    def add_up(self, values: np.ndarray, totals: np.ndarray) -> None:
        """Adds each feature's sum of (rows, cols, ...) values to its entry in the (count, ...) totals."""
        if not len(self.row):
            return
        flat = values.reshape(-1, *values.shape[2:])
        flat = np.concatenate([flat, flat[:1]], dtype=totals.dtype)  # `reduceat` takes no index past the end.
        ends = self.row[:, None].astype(np.intp) * values.shape[1] + np.column_stack([self.start, self.stop])
        order = np.argsort(self.feature, kind="stable")
        features, firsts = np.unique(self.feature[order], return_index=True)
        totals[features] += np.add.reduceat(np.add.reduceat(flat, ends.ravel())[2 * order], firsts)


def _scanned(polygons: np.ndarray, owners: np.ndarray, grid: Window) -> Iterator[np.ndarray]:
    """Yields (4, n) runs, by the even-odd rule: every other crossing of a row's centre starts one."""
    rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.flatnonzero(ring[1:] == ring[:-1])
    (x0, y0), (x1, y1), polygon = points[edges].T, points[edges + 1].T, polygon_of_ring[ring[edges]]
    first, stop = np.ceil(np.sort([y0, y1], 0) - 0.5 - ROUNDING).clip(0, grid.rows).astype(np.int64)
    if (total := int((stop - first).sum())) > MOST_CROSSINGS:
        text = "The edges in {aoi} cross the rows of pixels over {:,} times. Split the file, or simplify it."
        raise InputError(Message(text, MOST_CROSSINGS))
    cuts = np.linspace(first.min(initial=grid.rows), stop.max(initial=0), total // _BATCH_CROSSINGS + 2)
    for top, bottom in pairwise(np.unique(cuts.astype(np.int64))):
        begin = first.clip(top, bottom)
        counts = stop.clip(top, bottom) - begin
        edge = np.repeat(np.arange(len(edges)), counts)
        row = np.arange(len(edge)) + (begin + counts - counts.cumsum())[edge]
        x = x0[edge] + (row + 0.5 - y0[edge]) / (y1 - y0)[edge] * (x1 - x0)[edge]
        col = np.floor(x + 0.5 + ROUNDING).clip(0, grid.cols)
        entering, leaving = np.lexsort((col, row, polygon[edge])).reshape(-1, 2).T
        runs = np.array(
            [owners[polygon[edge[entering]]], row[entering], col[entering], col[leaving]], np.int32
        )
        yield runs[:, runs[3] > runs[2]]


def _without_repeats(runs: np.ndarray) -> np.ndarray:
    """Shortens (4, n) runs so that no feature has a pixel twice, as it would where its parts overlap."""
    feature, row, start, stop = runs = runs[:, np.lexsort(runs[2::-1])]
    is_new_line = (np.diff(feature, prepend=-1) != 0) | (np.diff(row, prepend=-1) != 0)
    base = is_new_line.cumsum() << 32  # It makes the running maximum start anew in each feature's row.
    reached = np.maximum.accumulate(base + stop)
    start[1:] = np.maximum(start[1:], reached[:-1] - base[1:])
    return runs
