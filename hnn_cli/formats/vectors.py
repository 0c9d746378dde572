"""Reads the features of a GeoJSON, KML, Shapefile or GeoPackage file.

GDAL would open any format, also those that name other files or servers. So it gets only what is checked here.
"""

import json
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from hnn_cli.cube.region import DEGREES, MALFORMED, Features, as_columns
from hnn_cli.errors import InputError
from hnn_cli.formats.reading import check_file
from hnn_cli.locations import Location, first_bytes, read_small
from hnn_cli.messages import listing
from hnn_cli.options.values import decoded

MOST_BYTES = 32 << 20
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_KML_STYLES = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
"""GDAL makes attributes of these, though they only say how Google Earth draws a feature."""


def read_features(location: Location) -> Features:
    """Returns the features of a file. A Shapefile or a KML file may be zipped."""
    if isinstance(location, Path):
        check_file(location)
    try:
        with warnings.catch_warnings(action="ignore"):
            features = _read(location)
    except InputError:
        raise
    except (*MALFORMED, zipfile.BadZipFile):
        raise InputError(
            f"--aoi {location} is not valid GeoJSON, KML, Shapefile or GeoPackage. "
            "Convert other formats with: ogr2ogr area.geojson FILE."
        ) from None
    if len(features.shapes) and not features.crs:
        raise InputError(f"--aoi {location} has no CRS. Give it one with: ogr2ogr -a_srs EPSG:CODE.")
    return features


def _read(location: Location) -> Features:
    start = first_bytes(location, 16)
    if isinstance(location, Path) and start.startswith(_SIGNATURES.get(location.suffix.lower(), ())):
        return _only_layer(location)
    if isinstance(location, Path) and start.startswith(b"PK"):
        return _unzipped(location)
    text = read_small(location, MOST_BYTES, decoded).strip()
    if text.startswith("<"):
        return _kml(text)
    return Features.of_geojson(json.loads(text, object_hook=partial(_without_linked_crs, location)))


def _unzipped(path: Path) -> Features:
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if not each.filename.startswith("__MACOSX/")]
        members = [each for each in members if each.filename.lower().endswith((".shp", ".kml"))]
        if len(members) != 1:
            raise InputError(
                f"--aoi {path} holds {len(members)} Shapefiles or KML files. Unpack the one to use."
            )
        with archive.open(members[0]) as file:
            data = file.read(MOST_BYTES)
    if data.startswith(_SIGNATURES[".shp"]):
        return _layer(f"/vsizip/{{{path.absolute()}}}/{members[0].filename}", 0)
    return _kml(decoded(data).strip())


def _only_layer(path: Path) -> Features:
    """Reads the one layer that may hold polygons or points."""
    from pyogrio import list_layers
    from pyogrio.errors import GeometryError

    try:
        layers = [(name, kind) for name, kind in list_layers(path.absolute()) if kind]
    except GeometryError:
        raise InputError(
            f"--aoi {path} has mixed shapes with heights, or surfaces, which cannot be read. "
            "Flatten them with: ogr2ogr -dim XY flat.gpkg FILE."
        ) from None
    names = [name for name, kind in layers if "Line" not in kind] or [layers[0][0]]
    if len(names) > 1:
        raise InputError(
            f"--aoi {path} has the layers {listing(names, 8)}. Take one out with: ogr2ogr one.gpkg FILE "
            "LAYER."
        )
    return _layer(path.absolute(), names[0])


def _kml(text: str) -> Features:
    """Reads all folders, of which GDAL makes layers."""
    from pyogrio import list_layers

    root = ElementTree.fromstring(text)
    if not root.tag.endswith("kml") or root.find(".//{*}NetworkLink") is not None:
        raise ValueError("no KML, or one that links to others")
    for node in root.iter():
        node.tag = node.tag.rpartition("}")[2]
        # GDAL takes an overlay for a polygon.
        node[:] = [child for child in node if not child.tag.endswith("Overlay")]
    data = ElementTree.tostring(root, "utf-8")
    layers = [_layer(data, index) for index in range(len(list_layers(data)))]
    rows = [
        {name: values[index] for name, values in layer.attributes.items() if name not in _KML_STYLES}
        for layer in layers
        for index in range(len(layer.shapes))
    ]
    used = {name: values for name, values in as_columns(rows).items() if set(values) - {None, ""}}
    return Features(np.concatenate([np.empty(0, object), *(layer.shapes for layer in layers)]), DEGREES, used)


def _layer(source: Path | str | bytes, layer: str | int) -> Features:
    from pyogrio import raw

    meta, ids, shapes, columns = raw.read(
        source, layer, force_2d=True, return_fids=True, datetime_as_string=True
    )
    attributes = dict(zip(meta["fields"], map(_plain, columns, meta["dtypes"]), strict=True))
    for name, dtype in zip(meta["fields"], meta["dtypes"], strict=True):
        if dtype == "int64" and None in attributes[name]:  # As floats, long IDs were rounded.
            is_known = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
            _, own, _, [exact] = raw.read(source, layer, columns=[name], where=is_known, return_fids=True)
            attributes[name] = list(
                map(dict(zip(own.tolist(), exact.tolist(), strict=True)).get, ids.tolist())
            )
    # A GeoPackage may have the user's IDs as its key.
    if (key := meta.get("fid_column")) not in (None, "", "fid"):
        attributes = {key: ids.tolist()} | attributes
    return Features(shapely.from_wkb(shapes, on_invalid="fix"), meta["crs"], attributes)


def _plain(column: np.ndarray, dtype: str) -> list[Any]:
    """Returns Python's own values. Where an integer or a flag is lacking, pyogrio gives floats with NaN."""
    kind = {"int": int, "boo": bool}.get(dtype[:3], lambda value: value)
    values = column.astype(str).astype(float) if dtype == "float32" else column  # so that 0.1 stays 0.1
    return [None if value is None or np.any(value != value) else kind(value) for value in values.tolist()]


def _without_linked_crs(location: Location, node: dict) -> dict:
    """Refuses the `crs` member of old GeoJSON where it gives a URL."""
    crs = node.get("crs")
    if isinstance(crs, dict) and str(crs.get("type")).lower() not in ("name", "epsg"):
        raise InputError(
            f"--aoi {location} names a CRS that has no EPSG code. Convert it with: ogr2ogr -t_srs EPSG:4326."
        )
    return node
