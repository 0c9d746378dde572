"""A part of the Earth, given by a box or by polygons, and its pixels on a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import shapely
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.features import geometry_mask
from rasterio.warp import transform, transform_bounds
from shapely.errors import ShapelyError

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.grids import TOLERANCE, pixel_area, transform_of
from hnn_cli.errors import InputError
from hnn_cli.messages import Message, Text
from hnn_cli.options.values import Box

DEGREES = "EPSG:4326"
"""Longitude and latitude. rasterio puts them in this order, whatever the registry says."""
_STEP_DEGREES, _STEP_METRES = 0.01, 1000.0
"""The longest piece of an edge that is reprojected as a straight line. It then errs by centimetres."""
_MOST_STEPS, _MOST_MENDED = 200_000, 2000
"""The most points that densifying adds to all polygons, and the most in a polygon that is made valid."""
_WIDEST_CROSSING = 90
"""In degrees. A ring that would be narrower across the antimeridian is taken to cross it."""
_STRIP_PIXELS = 2**24
MALFORMED = (AttributeError, LookupError, RuntimeError, SyntaxError, TypeError, ValueError, ShapelyError)
"""What the libraries raise for a geometry that is none."""


@dataclass(frozen=True)
class Region:
    """The part of the Earth to restore."""

    polygons: np.ndarray
    """Shapely polygons in longitude and latitude. Across the antimeridian, longitudes go on past 180."""
    is_box: bool
    """A box only crops. What lies beyond other polygons is outside."""

    @classmethod
    def of(cls, box: Box | None, polygons: np.ndarray | None) -> Self:
        """Returns the box, the polygons, or the part of the polygons in the box."""
        if polygons is None:
            assert box is not None
            return cls(np.array([shapely.box(*box.unwrapped)]), True)
        if box and not len(polygons := _clipped(polygons, box)):
            raise InputError(Message("{bbox} and {aoi} do not overlap. Give only one of them."))
        return cls(polygons, False)

    @property
    def option(self) -> Message:
        """Names the option that gave it."""
        return Message("{bbox}" if self.is_box else "{aoi}")

    @property
    def box(self) -> Box:
        """The bounds of all polygons, by the shorter way round the Earth."""
        bounds = shapely.bounds(self.polygons)
        south, north, ends = float(bounds[:, 1].min()), float(bounds[:, 3].max()), bounds[:, ::2]
        if np.ptp(ends, axis=1).max() > 180:
            return Box(-180.0, south, 180.0, north)
        ends = min(ends, ends + (ends[:, :1] % 360 - ends[:, :1]), key=lambda each: round(np.ptp(each), 6))
        return Box(float((ends.min() + 180) % 360 - 180), south, float(180 - (180 - ends.max()) % 360), north)

    def meets(self, box: Box) -> bool:
        """Says whether any polygon overlaps a box."""
        return len(_clipped(self.polygons, box)) > 0

    def touches(self, info: CubeInfo) -> bool:
        """Says whether it touches a pixel of a grid."""
        return _window(self._in_pixels(info)) is not None

    def missed(self, info: CubeInfo, name: object) -> InputError:
        """Returns the refusal of a grid that it does not touch."""
        text = (
            "{} covers {} and misses the input: {} covers {}. Both are WEST,SOUTH,EAST,NORTH, longitude "
            "first."
        )
        return InputError(Message(text, self.option, self.box, name, _extent(info)))

    def window_on(self, info: CubeInfo) -> Window:
        """Returns the pixels of a grid that the area touches, or all if it touches none."""
        return _window(self._in_pixels(info)) or info.whole

    def pixels(self, info: CubeInfo) -> tuple[Window, Callable[[Window], np.ndarray] | None]:
        """Returns the window that it touches on a grid, and for polygons a function of a part of that window.

        The function flags, as (rows, cols, 1, 1), the pixels whose centres lie in no polygon.
        """
        polygons = self._in_pixels(info)
        window, outside = _window(polygons), None
        if window and not self.is_box:
            outside = partial(_outside, polygons, window)
            strips = window.within(window).strips(_STRIP_PIXELS)
            window = None if all(flags.all() for flags in map(outside, strips)) else window
        if window is None:
            raise InputError(Message("{} holds the centre of no pixel. Draw a larger area.", self.option))
        return window, outside

    def _in_pixels(self, info: CubeInfo) -> np.ndarray:
        """Returns the polygons within a grid, in its cols and rows."""
        # Far from a grid its projection breaks down, so only what lies near is projected.
        near = Box(*np.add(_extent(info), np.array([-1, -1, 1, 1]) * _STEP_DEGREES))
        projected = _reprojected(
            _clipped(self.polygons, near), DEGREES, info.grid.crs or DEGREES, _STEP_DEGREES
        )
        pixels = shapely.transform(projected, lambda xy: np.column_stack(~transform_of(info) @ tuple(xy.T)))
        return _polygons(shapely.clip_by_rect(pixels, 0, 0, info.cols, info.rows))


def may_be_in_degrees(info: CubeInfo) -> bool:
    """Says whether the coordinates of a grid that has no CRS could be longitudes and latitudes."""
    (west, south, east, north), margin = _extent(info), pixel_area(info) ** 0.5
    return max(-west, east - 180) <= 180 + margin and max(-south, north) <= 90 + margin


def in_degrees(shapes: np.ndarray, crs: str, name: Text) -> np.ndarray:
    """Returns the valid single polygons within shapely geometries, in longitude and latitude.

    `name` is what messages call them.
    """
    if not len(polygons := _polygons(shapes)):
        raise InputError(Message("{} holds no polygon. Draw the area, or buffer its points and lines.", name))
    if crs not in (DEGREES, "EPSG:4979"):
        try:
            polygons = _reprojected(polygons, crs, DEGREES, _STEP_METRES)
        except (CPLE_BaseError, ValueError, ShapelyError):
            text = "The points in {aoi} do not lie on the Earth in the CRS that it names. Check its crs."
            raise InputError(Message(text)) from None
    if not (np.abs(shapely.get_coordinates(polygons)) <= (360, 90)).all():
        text = (
            "The points in {} are not longitudes and latitudes, in that order, and it names no other CRS. "
            "Convert it with: ogr2ogr -s_srs EPSG:CODE -t_srs EPSG:4326."
        )
        raise InputError(Message(text, name))
    for index in np.flatnonzero(np.ptp(shapely.bounds(polygons)[:, ::2], axis=1) > 180):
        rings = enumerate(shapely.get_rings(polygons[index]))
        outer, *holes = (_unwrapped(np.array(ring.coords), is_outer=not place) for place, ring in rings)
        polygons[index] = shapely.Polygon(outer, holes)
    # Mending takes time by the square of a ring's points, and one that crosses itself is drawn by hand.
    small = shapely.get_num_coordinates(polygons) <= _MOST_MENDED
    polygons[small] = shapely.make_valid(polygons[small])
    return _polygons(polygons)


def _polygons(shapes: np.ndarray) -> np.ndarray:
    """Returns the single polygons within any geometries."""
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes = shapely.get_parts(shapes)
    return shapes[(shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)]


def _reprojected(polygons: np.ndarray, start: str, end: str, step: float) -> np.ndarray:
    # GEOS mends a polygon that it densifies, which is slow and drops lobes. It leaves rings as they are.
    rings, owners = shapely.get_rings(polygons, return_index=True)
    rings = shapely.segmentize(rings, max(step, shapely.length(rings).sum() / _MOST_STEPS))
    dense = shapely.polygons(rings, indices=owners) if len(rings) else polygons
    return shapely.transform(dense, lambda xy: np.column_stack(transform(start, end, *xy.T)))


def _unwrapped(ring: np.ndarray, is_outer: bool) -> np.ndarray:
    """Reads a ring with an edge of over 180°: across the antimeridian, unless it is meant to be that wide.

    RFC 7946 has edges straight and outer rings anticlockwise, but many files keep to neither. So a ring that
    would be small across the antimeridian is taken to cross it, whichever way it runs.
    """
    longitudes = np.unwrap(ring[:, 0], period=360)
    spans_the_earth = abs(longitudes[-1] - longitudes[0]) > 180 or np.ptp(longitudes) == 0
    is_wide = np.ptp(longitudes) > _WIDEST_CROSSING and shapely.LinearRing(ring).is_ccw == is_outer
    return ring if spans_the_earth or is_wide else np.column_stack([longitudes, ring[:, 1]])


def _clipped(polygons: np.ndarray, box: Box) -> np.ndarray:
    """Returns the parts of the polygons in a box, in the box's own range of longitudes."""
    west, south, east, north = box.unwrapped
    if not (west < east and south < north):
        return polygons[:0]
    parts = []
    for turn in 0, -360, 360:
        inside = _polygons(shapely.clip_by_rect(polygons, west - turn, south, east - turn, north))
        parts.append(shapely.transform(inside, partial(np.add, (turn, 0))))
    return np.concatenate(parts)


def _extent(info: CubeInfo) -> Box:
    """Returns the bounds of a georeferenced grid in degrees. One without a CRS is taken to be in degrees."""
    x, y = transform_of(info) @ (np.array([0, 0, 1, 1]) * info.cols, np.array([0, 1, 0, 1]) * info.rows)
    box = Box(
        *transform_bounds(info.grid.crs or DEGREES, DEGREES, np.min(x), np.min(y), np.max(x), np.max(y))
    )
    return box if np.isfinite(box).all() else Box(-180, -90, 180, 90)


def _window(polygons: np.ndarray) -> Window | None:
    """Returns the pixels that polygons touch. A box made from the grid's own corners gains no rim."""
    if not len(polygons):
        return None
    bounds = shapely.total_bounds(polygons)
    left, top = (math.floor(end + TOLERANCE) for end in bounds[:2])
    right, bottom = (math.ceil(end - TOLERANCE) for end in bounds[2:])
    return Window(top, left, bottom - top, right - left) if bottom > top and right > left else None


def _outside(polygons: np.ndarray, crop: Window, window: Window) -> np.ndarray:
    corner = Affine.translation(crop.left + window.left, crop.top + window.top)
    return geometry_mask(polygons, (window.rows, window.cols), corner)[:, :, None, None]
