"""Reads the area that `--bbox` and `--aoi` ask for, and finds its pixels on a grid."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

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
from hnn_cli.formats.reading import check_file
from hnn_cli.inputs.assets import Asset
from hnn_cli.inputs.stack import Frame
from hnn_cli.locations import Location, first_bytes, read_small
from hnn_cli.locations.urls import locate
from hnn_cli.messages import note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import Box, decoded, parse_bbox

MOST_BYTES = 32 << 20
DEGREES = "EPSG:4326"
"""Longitude and latitude. rasterio puts them in this order, whatever the registry says."""
_STEP_DEGREES, _STEP_METRES = 0.01, 1000.0
"""The longest piece of an edge that is reprojected as a straight line. It then errs by centimetres."""
_MOST_STEPS, _MOST_MENDED = 200_000, 2000
"""The most points that densifying adds to all polygons, and the most in a polygon that is made valid."""
_WIDEST_CROSSING = 90
"""In degrees. A ring that would be narrower across the antimeridian is taken to cross it."""
_STRIP_PIXELS = 2**24
_MALFORMED = (AttributeError, LookupError, RuntimeError, SyntaxError, TypeError, ValueError, ShapelyError)
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}


@dataclass(frozen=True)
class Area:
    """The part of the Earth to restore."""

    polygons: np.ndarray
    """Shapely polygons in longitude and latitude. Across the antimeridian, longitudes go on past 180."""
    flag: str
    """With "--aoi", what lies beyond the polygons is outside. "--bbox" only crops."""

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

    def select(self, images: Sequence[Asset]) -> list[Asset]:
        """Returns the opened images that the area meets, and refuses those without a place on Earth."""
        keys = [(row.info.whole, row.info.grid.crs, row.info.grid.transform) for row in images]
        grids = dict(zip(keys, images, strict=True))
        for row in grids.values():
            self._require_place(row)
        if not all(row.info.grid.crs for row in images):
            note("The input has no CRS, so its coordinates count as longitudes and latitudes.")
        meeting = {key for key, row in grids.items() if _window(self._in_pixels(row.info))}
        if not (kept := [row for row, key in zip(images, keys, strict=True) if key in meeting]):
            raise InputError(
                f"{self.flag} covers {self.box} and misses the input: {images[0].path} covers "
                f"{_extent(images[0].info)}. Both are WEST,SOUTH,EAST,NORTH, longitude first."
            )
        if left := len(images) - len(kept):
            note(f"Left out {left} of {len(images)} files, which {self.flag} misses.")
        return kept

    def window_on(self, info: CubeInfo) -> Window:
        """Returns the pixels of a grid that the area touches, or all if it touches none."""
        return _window(self._in_pixels(info)) or info.whole

    def crop(self, frame: Frame) -> Frame:
        """Narrows a frame to the pixels that the area touches."""
        polygons, whole = self._in_pixels(frame.whole), frame.whole
        window, outside = _window(polygons), None
        if window and self.flag == "--aoi":
            outside = partial(_outside, polygons, window)
            strips = window.within(window).strips(_STRIP_PIXELS)
            window = None if all(flags.all() for flags in map(outside, strips)) else window
        if window is None:
            raise InputError(f"{self.flag} holds the centre of no pixel. Draw a larger area.")
        note(
            f"{self.flag} keeps {window.rows} × {window.cols} of {whole.rows} × {whole.cols} pixels, "
            f"from row {window.top} and col {window.left}."
        )
        return replace(frame, window=window, outside_area=outside)

    def _in_pixels(self, info: CubeInfo) -> np.ndarray:
        """Returns the polygons within a grid, in its cols and rows."""
        # Far from a grid its projection breaks down, so only what lies near is projected.
        near = Box(*np.add(_extent(info), np.array([-1, -1, 1, 1]) * _STEP_DEGREES))
        projected = _reprojected(
            _clipped(self.polygons, near), DEGREES, info.grid.crs or DEGREES, _STEP_DEGREES
        )
        pixels = shapely.transform(projected, lambda xy: np.column_stack(~transform_of(info) @ tuple(xy.T)))
        return _polygons(shapely.clip_by_rect(pixels, 0, 0, info.cols, info.rows))

    def _require_place(self, row: Asset) -> None:
        info = row.info
        if not (info.grid.transform and pixel_area(info) > 0):
            raise InputError(
                f"{self.flag} needs a map grid, and {row.path} has none. Georeference it with gdalwarp."
            )
        if not info.grid.crs:
            (west, south, east, north), margin = _extent(info), pixel_area(info) ** 0.5
            if max(-west, east - 180) > 180 + margin or max(-south, north) > 90 + margin:
                raise InputError(
                    f"{self.flag} needs a CRS, and {row.path} has none. Give it one with gdal_edit -a_srs."
                )


def read_area(options: SceneOptions) -> Area:
    """Returns the box of `--bbox`, the polygons of `--aoi`, or the part of the polygons in the box."""
    box = None if options.bbox is None else parse_bbox(options.bbox)
    if box and options.aoi is None:
        return Area(np.array([shapely.box(*box.unwrapped)]), "--bbox")
    polygons = _read_polygons(locate(options.aoi or ""))
    if box and not len(polygons := _clipped(polygons, box)):
        raise InputError("--bbox and --aoi do not overlap. Give only one of them.")
    return Area(polygons, "--aoi")


def _read_polygons(location: Location) -> np.ndarray:
    """Returns the polygons of a vector file, in longitude and latitude."""
    from pyogrio import raw

    if isinstance(location, Path):
        check_file(location)
    try:
        with warnings.catch_warnings(action="ignore"):
            meta, _, shapes, _ = raw.read(_checked(location), columns=[], force_2d=True)
            polygons = _polygons(shapely.from_wkb(shapes, on_invalid="fix"))
    except InputError:
        raise
    except _MALFORMED:
        raise InputError(
            f"--aoi {location} is not valid GeoJSON, KML, Shapefile or GeoPackage. "
            "Convert other formats with: ogr2ogr area.geojson FILE."
        ) from None
    if not len(polygons):
        raise InputError(f"--aoi {location} holds no polygon. Draw the area, or buffer its points and lines.")
    if not meta["crs"]:
        raise InputError(f"--aoi {location} has no CRS. Give it one with: ogr2ogr -a_srs EPSG:CODE.")
    if meta["crs"] not in (DEGREES, "EPSG:4979"):
        try:
            polygons = _reprojected(polygons, meta["crs"], DEGREES, _STEP_METRES)
        except (CPLE_BaseError, ValueError, ShapelyError):
            raise InputError(
                "The points in --aoi do not lie on the Earth in the CRS that it names. Check its crs."
            ) from None
    if not (np.abs(shapely.get_coordinates(polygons)) <= (360, 90)).all():
        raise InputError(
            f"The points in --aoi {location} are not longitudes and latitudes, in that order, and it names "
            "no other CRS. Convert it with: ogr2ogr -s_srs EPSG:CODE -t_srs EPSG:4326."
        )
    for index in np.flatnonzero(np.ptp(shapely.bounds(polygons)[:, ::2], axis=1) > 180):
        rings = enumerate(shapely.get_rings(polygons[index]))
        outer, *holes = (_unwrapped(np.array(ring.coords), is_outer=not place) for place, ring in rings)
        polygons[index] = shapely.Polygon(outer, holes)
    # Mending takes time by the square of a ring's points, and one that crosses itself is drawn by hand.
    small = shapely.get_num_coordinates(polygons) <= _MOST_MENDED
    polygons[small] = shapely.make_valid(polygons[small])
    return _polygons(polygons)


def _checked(location: Location) -> bytes | Path:
    """Returns what GDAL may open. GDAL would take any format, also those that name files or servers."""
    start = first_bytes(location, 16)
    if isinstance(location, Path) and start.startswith(_SIGNATURES.get(location.suffix.lower(), ())):
        return location.absolute()
    text = read_small(location, MOST_BYTES, decoded).strip()
    if text.startswith("<"):
        root = ElementTree.fromstring(text)
        if not root.tag.endswith("kml") or root.find(".//{*}NetworkLink") is not None:
            raise ValueError("no KML, or one that links to others")
        return text.encode()
    document = json.loads(text, object_hook=partial(_without_linked_crs, location))
    features = document.get("features", [document if "geometry" in document else {"geometry": document}])
    features = [feature | {"type": "Feature"} for feature in features if feature["geometry"]]
    for feature in features:  # GDAL drops a malformed geometry without a word, where shapely raises.
        shapely.geometry.shape(feature["geometry"])
    return json.dumps(
        {"type": "FeatureCollection", "crs": document.get("crs"), "features": features}
    ).encode()


def _without_linked_crs(location: Location, node: dict) -> dict:
    """Refuses the `crs` member of old GeoJSON where it gives a URL, which GDAL would fetch."""
    crs = node.get("crs")
    if isinstance(crs, dict) and str(crs.get("type")).lower() not in ("name", "epsg"):
        raise InputError(
            f"--aoi {location} names a CRS that has no EPSG code. Convert it with: ogr2ogr -t_srs EPSG:4326."
        )
    return node


def _polygons(shapes: np.ndarray) -> np.ndarray:
    """Returns the single polygons within any geometries."""
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes = shapely.get_parts(shapes)
    return shapes[(shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)]


def _reprojected(polygons: np.ndarray, start: str, end: str, step: float) -> np.ndarray:
    dense = shapely.segmentize(polygons, max(step, shapely.length(polygons).sum() / _MOST_STEPS))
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
    """Flags, as (rows, cols, 1, 1), the pixels in a window of the crop whose centres lie in no polygon."""
    corner = Affine.translation(crop.left + window.left, crop.top + window.top)
    return geometry_mask(polygons, (window.rows, window.cols), corner)[:, :, None, None]
