"""A part of the Earth, given by a box or by features, and its pixels on a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pyproj
import shapely
from rasterio._err import CPLE_BaseError
from rasterio.warp import transform, transform_bounds
from shapely.errors import ShapelyError

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.grids import ROUNDING, TOLERANCE, bounds_of, pixel_area, transform_of
from hnn_cli.cube.zones import Zones
from hnn_cli.errors import InputError
from hnn_cli.messages import Message, Text, counted, warn
from hnn_cli.options.values import Box

DEGREES = "EPSG:4326"
"""Longitude and latitude. rasterio puts them in this order, whatever the registry says."""
_STEP_DEGREES, _STEP_METRES = 0.01, 1000.0
"""The longest piece of an edge that is reprojected as a straight line. It then errs by centimetres."""
_MOST_STEPS, _MOST_MENDED = 200_000, 2000
"""The most points that densifying adds to all polygons, and the most in a polygon that is made valid."""
_WIDEST_CROSSING = 90
"""In degrees. A ring that would be narrower across the antimeridian is taken to cross it."""
MALFORMED = (AttributeError, LookupError, RuntimeError, SyntaxError, TypeError, ValueError, ShapelyError)
"""What the libraries raise for a geometry that is none."""


class Features(NamedTuple):
    """The features of a vector file, as it states them."""

    shapes: np.ndarray
    """A shapely geometry or None for each."""
    crs: str
    attributes: Mapping[str, Sequence[Any]]
    """Each has a value or None for each feature."""

    @classmethod
    def of_geojson(cls, document: Any, crs: Any = None) -> "Features":
        """Reads a collection, a feature or a geometry. One of `MALFORMED` is raised for anything else.

        A `crs` wins over the one that old GeoJSON names.
        """
        features = document.get("features", [document if "geometry" in document else {"geometry": document}])
        shapes = [shapely.geometry.shape(each["geometry"]) if each["geometry"] else None for each in features]
        named = (document.get("crs") or {"properties": {"name": DEGREES}})["properties"]
        system = pyproj.CRS.from_user_input(str(crs or named.get("name") or named["code"]))
        rows = [{"id": each["id"]} if "id" in each else {} for each in features]
        rows = [row | dict(each.get("properties") or {}) for row, each in zip(rows, features, strict=True)]
        return cls(
            shapely.force_2d(np.array(shapes, object)),
            DEGREES if system.equals(DEGREES, ignore_axis_order=True) else system.to_wkt(),
            as_columns(rows),
        )


def as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Turns each feature's attributes into `Features.attributes`."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {str(name): [row.get(name) for row in rows] for name in names}


class Parts(NamedTuple):
    """Single polygons and points, each with the index of the feature that it is a part of."""

    shapes: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray, owners: np.ndarray) -> "Parts":
        """Takes any geometries apart, and drops their lines."""
        kinds = shapely.GeometryType
        while (shapely.get_type_id(shapes) > kinds.POLYGON).any():
            shapes, index = shapely.get_parts(shapes, return_index=True)
            owners = owners[index]
        kept = np.isin(shapely.get_type_id(shapes), (kinds.POLYGON, kinds.POINT)) & ~shapely.is_empty(shapes)
        return cls(shapes[kept], owners[kept])


@dataclass(frozen=True)
class Region:
    """The part of the Earth to restore."""

    parts: Parts
    """In longitude and latitude. Across the antimeridian, longitudes go on past 180."""
    is_box: bool
    """A box only crops. What lies beyond features is outside."""
    count: int = 1
    """The features, with those that have no part."""
    shapeless: int = 0
    """Those of them that have no polygon or point."""
    attributes: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, box: Box | None, features: Features | None, name: Text = "") -> Self:
        """Returns the box, the features, or their parts in the box. `name` is what messages call them."""
        if features is None:
            assert box is not None
            return cls(Parts(np.array([shapely.box(*box.unwrapped)]), np.zeros(1, int)), True)
        parts, count = _in_degrees(features, name), len(features.shapes)
        shapeless = count - len(np.unique(parts.owners))
        if box and not len((parts := _clipped(parts, box)).shapes):
            raise InputError(Message("{bbox} and {aoi} do not overlap. Give only one of them."))
        return cls(parts, False, count, shapeless, features.attributes)

    @property
    def option(self) -> Message:
        """Names the option that gave it."""
        return Message("{bbox}" if self.is_box else "{aoi}")

    @property
    def box(self) -> Box:
        """The bounds of all parts, by the shorter way round the Earth."""
        bounds = shapely.bounds(self.parts.shapes)
        south, north, ends = float(bounds[:, 1].min()), float(bounds[:, 3].max()), bounds[:, ::2]
        if np.ptp(ends, axis=1).max() > 180:
            return Box(-180.0, south, 180.0, north)
        ends = min(ends, ends + (ends[:, :1] % 360 - ends[:, :1]), key=lambda each: round(np.ptp(each), 6))
        return Box(float((ends.min() + 180) % 360 - 180), south, float(180 - (180 - ends.max()) % 360), north)

    def meets(self, box: Box) -> bool:
        """Says whether any part overlaps a box."""
        return len(_clipped(self.parts, box).shapes) > 0

    def touches(self, info: CubeInfo) -> bool:
        """Says whether it touches a pixel of a grid."""
        return _window(self._in_pixels(info), info) is not None

    def missed(self, info: CubeInfo, name: object) -> InputError:
        """Returns the refusal of a grid that it does not touch."""
        text = (
            "{} covers {} and misses the input: {} covers {}. Both are WEST,SOUTH,EAST,NORTH, longitude "
            "first."
        )
        return InputError(Message(text, self.option, self.box, name, _extent(info)))

    def window_on(self, info: CubeInfo) -> Window:
        """Returns the pixels of a grid that the area touches, or all if it touches none."""
        return _window(self._in_pixels(info), info) or info.whole

    def pixels(self, info: CubeInfo) -> tuple[Window, Callable[[Window], np.ndarray] | None]:
        """Returns the window that it touches on a grid, and for features a function of a part of that window.

        The function flags, as (rows, cols, 1, 1), the pixels that belong to no feature.
        """
        parts = self._in_pixels(info)
        window = _window(parts, info) or info.whole
        return window, None if self.is_box else self._zones_of(parts, info).within(window).outside

    def warn_of_empty(self, zones: Zones) -> None:
        """Warns of the features that have no pixel."""
        shaped = self.count - self.shapeless
        causes = {
            "off the scene": shaped - len(np.unique(zones.feature)),
            "with no polygon or point": self.shapeless,
        }
        if found := [f"{counted(count, 'feature')} {cause}" for cause, count in causes.items() if count]:
            warn(f"the table has empty rows for {' and '.join(found)}, of {self.count} in all")

    def zones(self, info: CubeInfo) -> Zones:
        """Returns each feature's pixels on a grid, or refuses if none has any."""
        return self._zones_of(self._in_pixels(info), info)

    def _zones_of(self, parts: Parts, info: CubeInfo) -> Zones:
        zones = Zones.of(*parts, self.count, info.whole)
        if not len(zones.row):
            raise InputError(Message("{} holds the centre of no pixel. Draw a larger area.", self.option))
        return zones

    def _in_pixels(self, info: CubeInfo) -> Parts:
        """Returns the parts near a grid, in its cols and rows. Far from it, its projection breaks down."""
        near = _clipped(self.parts, Box(*np.add(_extent(info), np.array([-1, -1, 1, 1]) * _STEP_DEGREES)))
        projected = _reprojected(near.shapes, DEGREES, info.grid.crs or DEGREES, _STEP_DEGREES)
        pixels = shapely.transform(projected, lambda xy: np.column_stack(~transform_of(info) @ tuple(xy.T)))
        return Parts(pixels, near.owners)


def may_be_in_degrees(info: CubeInfo) -> bool:
    """Says whether the coordinates of a grid that has no CRS could be longitudes and latitudes."""
    (west, south, east, north), margin = _extent(info), pixel_area(info) ** 0.5
    return max(-west, east - 180) <= 180 + margin and max(-south, north) <= 90 + margin


def _in_degrees(features: Features, name: Text) -> Parts:
    """Returns the valid parts of features, in longitude and latitude."""
    shapes, owners = Parts.of(features.shapes, np.arange(len(features.shapes)))
    if not len(shapes):
        has_lines = (shapely.length(features.shapes) > 0).any()
        text = "{} holds only lines, and no polygon or point. Buffer them to polygons first."
        raise InputError(Message(text if has_lines else "{} holds no polygon or point. Draw the area.", name))
    if features.crs not in (DEGREES, "EPSG:4979"):
        try:
            shapes = _reprojected(shapes, features.crs, DEGREES, _STEP_METRES)
        except (CPLE_BaseError, ValueError, ShapelyError):
            text = "The points in {aoi} do not lie on the Earth in the CRS that it names. Check its crs."
            raise InputError(Message(text)) from None
    if not (np.abs(shapely.get_coordinates(shapes)) <= (360, 90)).all():
        text = (
            "The points in {} are not longitudes and latitudes, in that order, and it names no other CRS. "
            "Convert it with: ogr2ogr -s_srs EPSG:CODE -t_srs EPSG:4326."
        )
        raise InputError(Message(text, name))
    for index in np.flatnonzero(np.ptp(shapely.bounds(shapes)[:, ::2], axis=1) > 180):
        rings = enumerate(shapely.get_rings(shapes[index]))
        outer, *holes = (_unwrapped(np.array(ring.coords), is_outer=not place) for place, ring in rings)
        shapes[index] = shapely.Polygon(outer, holes)
    # Mending takes time by the square of a ring's points, and one that crosses itself is drawn by hand.
    small = shapely.get_num_coordinates(shapes) <= _MOST_MENDED
    shapes[small] = shapely.make_valid(shapes[small])
    if not len((parts := Parts.of(shapes, owners)).shapes):
        raise InputError(Message("{} holds no polygon that encloses anything. Draw the area.", name))
    return parts


def _reprojected(shapes: np.ndarray, start: str, end: str, step: float) -> np.ndarray:
    # GEOS mends a polygon that it densifies, which is slow and drops lobes. It leaves rings as they are.
    rings, owners = shapely.get_rings(shapes, return_index=True)
    rings = shapely.segmentize(rings, max(step, shapely.length(rings).sum() / _MOST_STEPS))
    dense = shapely.polygons(rings, indices=owners, out=shapes.copy()) if len(rings) else shapes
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


def _clipped(parts: Parts, box: Box) -> Parts:
    """Returns what lies in a box, in the box's own range of longitudes."""
    west, south, east, north = box.unwrapped
    if not (west < east and south < north):
        return Parts(parts.shapes[:0], parts.owners[:0])
    found = []
    for turn in 0, -360, 360:
        inside = Parts.of(
            shapely.clip_by_rect(parts.shapes, west - turn, south, east - turn, north), parts.owners
        )
        found.append((shapely.transform(inside.shapes, partial(np.add, (turn, 0))), inside.owners))
    return Parts(*map(np.concatenate, zip(*found, strict=True)))


def _extent(info: CubeInfo) -> Box:
    """Returns the bounds of a georeferenced grid in degrees. One without a CRS is taken to be in degrees."""
    box = Box(*transform_bounds(info.grid.crs or DEGREES, DEGREES, *bounds_of(info)))
    return box if np.isfinite(box).all() else Box(-180, -90, 180, 90)


def _window(parts: Parts, info: CubeInfo) -> Window | None:
    """Returns the pixels that parts in cols and rows touch. A box made from a grid's corners gains no rim."""
    inside = Parts.of(shapely.clip_by_rect(parts.shapes, 0, 0, info.cols, info.rows), parts.owners)
    bounds = shapely.bounds(inside.shapes)
    corners, ends = np.floor(bounds[:, :2] + TOLERANCE), np.ceil(bounds[:, 2:] - TOLERANCE)
    # A point, or what is as thin, still takes a pixel. The rim that a neighbour's edge leaves does not.
    is_thin = (ends <= corners).any(1)
    under = np.floor(shapely.get_coordinates(shapely.point_on_surface(parts.shapes)) + ROUNDING)
    under = under[((under >= 0) & (under < (info.cols, info.rows))).all(1)]
    corners, ends = np.vstack([corners[~is_thin], under]), np.vstack([ends[~is_thin], under + 1])
    if not len(corners):
        return None
    (left, top), (right, bottom) = corners.min(0).astype(int).tolist(), ends.max(0).astype(int).tolist()
    return Window(top, left, bottom - top, right - left)
