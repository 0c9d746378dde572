"""Moves a finished cube onto the grid that the user chose.

Onto larger pixels, values are averaged and labels take the commonest one, both by GDAL's warper. Onto others,
both take the nearest pixel. No result depends on the windows in which it is computed.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.cube import CubeInfo, Grid, Window
from hnn_cli.cube.grids import ROUNDING, TOLERANCE, bounds_of, same_crs, transform_of
from hnn_cli.cube.views import folded
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

MOST_FINER, MOST_COARSER = 10, 250
"""By how much the side of a pixel may change. One output pixel must fit in memory with all its dates."""
_MOST_SPREAD = 30
"""A new CRS alone multiplies the pixels by less, unless it tears the scene apart or holds a pole."""
_SAME_SIZE = 1.05
"""Pixels count as larger from this ratio of sides on. A new CRS alone changes them by less."""
_METRES_IN_A_DEGREE = 111_320
_EXACT = 1e-9
"""In pixels. GDAL's usual approximation of the positions would differ from window to window."""


@dataclass(frozen=True)
class Regridding:
    """Holds the grid that a cube has, and the one that it is to get."""

    source: CubeInfo
    target: CubeInfo
    coarsening: float
    """The side of a target pixel, in source pixels."""

    @classmethod
    def of(cls, info: CubeInfo, crs: str | None, resolution: str | None) -> "Regridding":
        """Chooses a grid that holds the cube, or refuses.

        In the cube's own CRS, its pixels count from the corner of the uncropped input, and in another from
        the origin. `resolution` is in the CRS's units or ends in "m", and is by default that of the cube.
        """
        if not (info.grid.transform and info.grid.crs):
            text = "{} needs a map grid with a CRS, and the input has none. Georeference it with gdalwarp."
            raise InputError(Message(text, Message("{crs}" if crs else "{resolution}")))
        system = _read_crs(crs or info.grid.crs)
        is_own = same_crs(info.grid.crs, system.to_wkt())
        if is_own and not resolution:
            return cls(info, info, 1.0)
        held = info if is_own else _reprojected(info, system.to_wkt())
        own = transform_of(held)
        sides = np.hypot((own.a, own.b), (own.d, own.e))
        native = math.sqrt(sides.prod())
        side = _in_units(resolution, system) if resolution else float(f"{native:.2g}")
        if not 1 / MOST_FINER <= side / native <= MOST_COARSER:
            text = (
                "{resolution} is too far from the input's, which is {:.3g} {}. Give one from {:.3g} to "
                "{:.3g}."
            )
            unit, ends = system.axis_info[0].unit_name + "s", (native / MOST_FINER, native * MOST_COARSER)
            raise InputError(Message(text, native, unit, *ends, resolution=resolution))
        uncropped = own @ Affine.translation(-info.corner[1], -info.corner[0])
        lattice = uncropped @ Affine.scale(*(side / sides)) if is_own else Affine.scale(side, -side)
        slack = TOLERANCE * min(native / side, 1)
        left, top = (math.floor(end + slack) for end in ~lattice @ (own @ (0, 0)))
        transform = lattice @ Affine.translation(left, top)
        far_corner = ~transform @ (own @ (held.cols, held.rows))
        cols, rows = (max(1, math.ceil(end - slack)) for end in far_corner)
        return cls(
            info, replace(info, rows=rows, cols=cols, grid=Grid(held.grid.crs, transform)), side / native
        )

    def windows(self, most_pixels: int) -> list[Window]:
        """Returns target windows that hold each pixel once, and about `most_pixels` of either grid."""
        side = max(1, int(math.sqrt(most_pixels) / max(self.coarsening, 1)))
        return list(self.target.whole.cut(side, side))


class Warp:
    """Makes one window of the target grid from (rows, cols, bands, dates) cubes of the source's `part`."""

    def __init__(self, regridding: Regridding, window: Window) -> None:
        self._source, self._target, self._window = regridding.source, regridding.target, window
        self._averages = regridding.coarsening >= _SAME_SIZE
        self._rows, self._cols = _pixels_under(self._target, self._source, window)
        # GDAL drops the pixels that reach past its source, so the source gets a rim of NaN.
        rim = math.ceil(2 * regridding.coarsening) + 1
        near = _are_in(
            self._rows,
            self._cols,
            Window(-rim, -rim, self._source.rows + 2 * rim, self._source.cols + 2 * rim),
        )
        (top, bottom), (left, right) = (
            (int(found.min()) - rim, int(found.max()) + rim + 1)
            for found in (places[near] if near.any() else np.zeros(1) for places in (self._rows, self._cols))
        )
        self._around = Window(top, left, bottom - top, right - left)
        self.part = self._around.grown(0, self._source.whole)
        """The source pixels that the window needs."""

    def owns(self) -> np.ndarray:
        """Flags the (rows, cols) pixels of the `part` whose centres lie in the window."""
        rows, cols = _pixels_under(self._source, self._target, self.part)
        return _are_in(rows.clip(0, self._target.rows - 1), cols.clip(0, self._target.cols - 1), self._window)

    def nearest(self, cube: np.ndarray, beyond: Any) -> np.ndarray:
        """Returns the pixel under each centre, and `beyond` off the source."""
        part = self.part
        taken = cube[
            (self._rows - part.top).clip(0, part.rows - 1), (self._cols - part.left).clip(0, part.cols - 1)
        ]
        taken[~_are_in(self._rows, self._cols, part)] = beyond
        return np.asarray(taken)

    def values(self, cube: np.ndarray, are_labels: bool = False) -> np.ndarray:
        """Returns the window of a cube of floats. NaN is missing, and counts in no average."""
        if not self._averages:
            return self.nearest(cube, np.nan)
        import rasterio
        from rasterio.enums import Resampling
        from rasterio.vrt import WarpedVRT

        def placed(info: CubeInfo, own: Window) -> dict[str, Any]:
            transform = transform_of(info) @ Affine.translation(own.left, own.top)
            crs, (middle, _) = rasterio.CRS.from_wkt(info.grid.crs), transform @ (own.cols / 2, own.rows / 2)
            if crs.is_geographic and abs(middle) + abs(transform.a) * own.cols / 2 > 180:
                crs = rasterio.CRS.from_dict(crs.to_dict(), lon_wrap=middle)  # or GDAL would stop at 180°
            return {"crs": crs, "transform": transform, "height": own.rows, "width": own.cols}

        around, window = self._around, self._window
        layers = np.full((cube[0, 0].size, around.rows, around.cols), np.nan, cube.dtype)
        layers[:, *self.part.within(around).slices] = np.moveaxis(folded(cube), 2, 0)
        profile = {
            "count": len(layers),
            "dtype": cube.dtype,
            "nodata": np.nan,
            **placed(self._source, around),
        }
        method = {"resampling": Resampling.mode if are_labels else Resampling.average, "tolerance": _EXACT}
        with rasterio.open("", "w+", "MEM", **profile) as source:
            source.write(layers)
            with WarpedVRT(
                source, UNIFIED_SRC_NODATA="NO", **method, **placed(self._target, window)
            ) as warped:
                return np.moveaxis(warped.read(), 0, 2).reshape(window.rows, window.cols, *cube.shape[2:])


def _are_in(rows: np.ndarray, cols: np.ndarray, window: Window) -> np.ndarray:
    down, across = window.slices
    return (down.start <= rows) & (rows < down.stop) & (across.start <= cols) & (cols < across.stop)


@cache
def _transformer(start: str, end: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(start, end, always_xy=True)


def _pixels_under(start: CubeInfo, end: CubeInfo, window: Window) -> np.ndarray:
    """Returns the (2, rows, cols) row and col of the grid `end` under each pixel in a window of `start`."""
    rows, cols = np.mgrid[window.slices] + 0.5
    transformer = _transformer(start.grid.crs, end.grid.crs)
    x, y = transformer.transform(*transform_of(start) @ (cols, rows))
    with np.errstate(invalid="ignore"):  # Off the Earth, the coordinates are infinite.
        if transformer.target_crs and transformer.target_crs.is_geographic:  # A grid may run past 180°.
            middle, _ = transform_of(end) @ (end.cols / 2, end.rows / 2)
            x = x - 360 * np.round((x - middle) / 360)
        places = np.floor(np.add((~transform_of(end) @ (x, y))[::-1], ROUNDING))
    return np.where(np.isfinite(places), places, -1e9).clip(-1e9, 1e9).astype(np.intp)


def _read_crs(text: str) -> Any:
    """Returns a pyproj CRS. Unlike GDAL, pyproj takes no text for a file or a URL to read."""
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(text).to_2d()
        if system.is_projected or system.is_geographic:
            return system
    except pyproj.exceptions.CRSError:
        pass
    raise InputError(Message("{crs} names no CRS of a map. Give a code such as EPSG:4326.", crs=text[:60]))


def _in_units(resolution: str, system: Any) -> float:
    if not resolution.endswith("m"):
        return float(resolution)
    unit = _METRES_IN_A_DEGREE if system.is_geographic else system.axis_info[0].unit_conversion_factor
    return float(resolution.removesuffix("m")) / unit


def _reprojected(info: CubeInfo, crs: str) -> CubeInfo:
    """Describes a north-up grid around a cube in another CRS, with pixels of the area of its middle one."""
    from pyproj.exceptions import ProjError

    middle = transform_of(info) @ (
        info.cols / 2 + np.array([0.3, 0.4, 0.3]),
        info.rows / 2 + np.array([0.3, 0.3, 0.4]),
    )
    with suppress(ProjError), np.errstate(all="ignore"):
        transformer = _transformer(info.grid.crs, crs)
        west, south, east, north = transformer.transform_bounds(*bounds_of(info), 200)
        east += 360 * (east < west)
        corners = np.array(transformer.transform(*middle))
        side = 10 * np.sqrt(abs(np.linalg.det(corners[:, 1:] - corners[:, :1])))
        rows, cols = np.ceil(np.divide((north - south, east - west), side))
        if 0 < rows * cols <= _MOST_SPREAD * max(info.rows, info.cols) ** 2:
            transform = Affine(side, 0, west, 0, -side, north)
            return replace(info, rows=int(rows), cols=int(cols), grid=Grid(crs, transform))
    text = "{crs} cannot show the input in one piece. Choose another, or crop the input with {bbox}."
    raise InputError(Message(text))
