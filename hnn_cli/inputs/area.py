"""Reads the area that `--bbox` and `--aoi` ask for, and crops an input to it."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely

from hnn_cli.cube.grids import pixel_area
from hnn_cli.cube.region import MALFORMED, Region, in_degrees, may_be_in_degrees
from hnn_cli.errors import InputError
from hnn_cli.formats.reading import check_file
from hnn_cli.inputs.assets import Asset
from hnn_cli.inputs.stack import Frame
from hnn_cli.locations import Location, first_bytes, read_small
from hnn_cli.locations.urls import locate
from hnn_cli.messages import note
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import decoded, parse_bbox

MOST_BYTES = 32 << 20
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}


@dataclass(frozen=True)
class Area(Region):
    """A region that chooses among the files of an input, and crops them."""

    def select(self, images: Sequence[Asset]) -> list[Asset]:
        """Returns the opened images that the area meets, and refuses those without a place on Earth."""
        keys = [(row.info.whole, row.info.grid.crs, row.info.grid.transform) for row in images]
        grids = dict(zip(keys, images, strict=True))
        for row in grids.values():
            self._require_place(row)
        if not all(row.info.grid.crs for row in images):
            note("The input has no CRS, so its coordinates count as longitudes and latitudes.")
        meeting = {key for key, row in grids.items() if self.touches(row.info)}
        if not (kept := [row for row, key in zip(images, keys, strict=True) if key in meeting]):
            raise self.missed(images[0].info, images[0].path)
        if left := len(images) - len(kept):
            note(f"Left out {left} of {len(images)} files, which {self.option} misses.")
        return kept

    def crop(self, frame: Frame) -> Frame:
        """Narrows a frame to the pixels that the area touches."""
        (window, outside), whole = self.pixels(frame.whole), frame.whole
        note(
            f"{self.option} keeps {window.rows} × {window.cols} of {whole.rows} × {whole.cols} pixels, "
            f"from row {window.top} and col {window.left}."
        )
        return replace(frame, window=window, outside_area=outside)

    def _require_place(self, row: Asset) -> None:
        info = row.info
        if not (info.grid.transform and pixel_area(info) > 0):
            raise InputError(
                f"{self.option} needs a map grid, and {row.path} has none. Georeference it with gdalwarp."
            )
        if not (info.grid.crs or may_be_in_degrees(info)):
            raise InputError(
                f"{self.option} needs a CRS, and {row.path} has none. Give it one with gdal_edit -a_srs."
            )


def read_area(options: SceneOptions) -> Area:
    """Returns the box of `--bbox`, the polygons of `--aoi`, or the part of the polygons in the box."""
    box = None if options.bbox is None else parse_bbox(options.bbox)
    return Area.of(box, None if options.aoi is None else _read_polygons(locate(options.aoi)))


def _read_polygons(location: Location) -> np.ndarray:
    """Returns the polygons of a vector file, in longitude and latitude."""
    from pyogrio import raw

    if isinstance(location, Path):
        check_file(location)
    try:
        with warnings.catch_warnings(action="ignore"):
            meta, _, shapes, _ = raw.read(_checked(location), columns=[], force_2d=True)
            shapes = shapely.from_wkb(shapes, on_invalid="fix")
    except InputError:
        raise
    except MALFORMED:
        raise InputError(
            f"--aoi {location} is not valid GeoJSON, KML, Shapefile or GeoPackage. "
            "Convert other formats with: ogr2ogr area.geojson FILE."
        ) from None
    if len(shapes) and not meta["crs"]:
        raise InputError(f"--aoi {location} has no CRS. Give it one with: ogr2ogr -a_srs EPSG:CODE.")
    return in_degrees(shapes, meta["crs"], f"--aoi {location}")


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
