"""Moves a finished cube onto the grid that the user chose.

Onto larger pixels, values are averaged and labels take the commonest one, both by GDAL's warper. Onto others,
both take the nearest pixel. No result depends on the windows in which it is computed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.cube import CubeInfo, Grid, Window
from hnn_cli.cube.grids import TOLERANCE, bounds_in, pixels_under, same_crs, transform_of
from hnn_cli.cube.views import folded
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

MOST_FINER, MOST_COARSER = 10, 250
"""By how much the side of a pixel may change. One output pixel must fit in memory with all its dates."""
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

        In the cube's own CRS it keeps the corner. In another, its edges lie at multiples of the resolution,
        which is by default that of the cube. `resolution` is in the CRS's units, or ends in "m" for metres.
        """
        option = Message("{crs}" if crs else "{resolution}")
        if not (info.grid.transform and info.grid.crs):
            text = "{} needs a map grid with a CRS, and the input has none. Georeference it with gdalwarp."
            raise InputError(Message(text, option))
        system = _read_crs(crs or info.grid.crs)
        is_own = same_crs(info.grid.crs, system.to_wkt())
        held = info if is_own else _reprojected(info, system.to_wkt())
        own = transform_of(held)
        sides = np.hypot((own.a, own.b), (own.d, own.e))
        native = math.sqrt(sides.prod())
        side = _in_units(resolution, system) if resolution else float(f"{native:.2g}")
        if is_own and not resolution:
            return cls(info, info, 1.0)
        if not 1 / MOST_FINER <= side / native <= MOST_COARSER:
            text = (
                "{resolution} is too far from the input's, which is {:.3g} {}. Give one from {:.3g} to "
                "{:.3g}."
            )
            unit, ends = system.axis_info[0].unit_name + "s", (native / MOST_FINER, native * MOST_COARSER)
            raise InputError(Message(text, native, unit, *ends, resolution=resolution))
        transform = own @ Affine.scale(*(side / sides))
        if not is_own:
            transform = Affine(
                side, 0, math.floor(own.c / side) * side, 0, -side, math.ceil(own.f / side) * side
            )
        far_corner = ~transform @ (own @ (held.cols, held.rows))
        cols, rows = (max(1, math.ceil(end - TOLERANCE)) for end in far_corner)
        return cls(
            info, replace(info, rows=rows, cols=cols, grid=Grid(held.grid.crs, transform)), side / native
        )

    def windows(self, most_pixels: int) -> list[Window]:
        """Returns target windows that hold each pixel once, and about `most_pixels` of either grid."""
        side = max(1, int(math.sqrt(most_pixels) / max(self.coarsening, 1)))
        return list(self.target.whole.cut(side, side))

    def source_window(self, window: Window) -> Window:
        """Returns the source pixels that a target window needs, or one pixel if it needs none."""
        part = bounds_in(self.source, self.target, window).grown(0, self.source.whole)
        return part if min(part.rows, part.cols) > 0 else Window(0, 0, 1, 1)

    def belongs_to(self, window: Window, part: Window) -> np.ndarray:
        """Flags the (rows, cols) pixels in a `part` of the source whose centres lie in a target window."""
        rows, cols = pixels_under(self.source, self.target, part)
        rows, cols = (
            rows.clip(0, self.target.rows - 1) - window.top,
            cols.clip(0, self.target.cols - 1) - window.left,
        )
        return (rows >= 0) & (rows < window.rows) & (cols >= 0) & (cols < window.cols)

    def nearest(self, window: Window, part: Window, cube: np.ndarray, beyond: Any) -> np.ndarray:
        """Returns a target window from a (rows, cols, bands, dates) `cube`, which is a `part` of the source.

        Pixels off the source get the value `beyond`.
        """
        rows, cols = pixels_under(self.target, self.source, window)
        rows, cols = rows - part.top, cols - part.left
        taken = cube[rows.clip(0, part.rows - 1), cols.clip(0, part.cols - 1)]
        taken[(rows < 0) | (rows >= part.rows) | (cols < 0) | (cols >= part.cols)] = beyond
        return np.asarray(taken)

    def values(self, window: Window, part: Window, cube: np.ndarray, are_labels: bool = False) -> np.ndarray:
        """Returns a target window of floats, as `nearest` does. NaN is missing, and counts in no average."""
        around = bounds_in(self.source, self.target, window)
        held = around.grown(0, part)
        if self.coarsening < _SAME_SIZE or min(held.rows, held.cols) <= 0:
            return self.nearest(window, part, cube, np.nan)
        import rasterio
        from rasterio.enums import Resampling
        from rasterio.vrt import WarpedVRT

        def placed(info: CubeInfo, own: Window) -> dict[str, Any]:
            transform = transform_of(info) @ Affine.translation(own.left, own.top)
            return {"crs": info.grid.crs, "transform": transform, "height": own.rows, "width": own.cols}

        # GDAL drops pixels that reach past its source, so the source gets a rim of NaN.
        layers = np.full((cube[0, 0].size, around.rows, around.cols), np.nan, cube.dtype)
        layers[:, *held.within(around).slices] = np.moveaxis(folded(cube[held.within(part).slices]), 2, 0)
        profile = {"count": len(layers), "dtype": cube.dtype, "nodata": np.nan, **placed(self.source, around)}
        method = {"resampling": Resampling.mode if are_labels else Resampling.average, "tolerance": _EXACT}
        with rasterio.open("", "w+", "MEM", **profile) as source:
            source.write(layers)
            with WarpedVRT(
                source, UNIFIED_SRC_NODATA="NO", **method, **placed(self.target, window)
            ) as warped:
                return np.moveaxis(warped.read(), 0, 2).reshape(window.rows, window.cols, *cube.shape[2:])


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
    """Describes the north-up grid that GDAL suggests for a cube in another CRS."""
    from rasterio import Env
    from rasterio._err import CPLE_BaseError
    from rasterio.warp import calculate_default_transform

    x, y = transform_of(info) @ (np.array([0, 0, 1, 1]) * info.cols, np.array([0, 1, 0, 1]) * info.rows)
    try:
        with Env():
            bounds = np.min(x), np.min(y), np.max(x), np.max(y)
            transform, cols, rows = calculate_default_transform(
                info.grid.crs, crs, info.cols, info.rows, *bounds
            )
    except (CPLE_BaseError, ValueError):
        raise InputError(Message("The input lies where {crs} is not defined. Choose another.")) from None
    return replace(info, rows=rows, cols=cols, grid=Grid(crs, transform))
