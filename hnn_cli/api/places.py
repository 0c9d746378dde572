"""Places the arguments `bbox` and `aoi` on a georeferenced DataArray."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from hnn_cli.cube import CubeInfo, Grid
from hnn_cli.cube.grids import TOLERANCE
from hnn_cli.cube.region import MALFORMED, Features, Region, may_be_in_degrees
from hnn_cli.errors import InputError, public_name
from hnn_cli.options.values import decoded, parse_bbox

_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg", "proj:epsg", "proj:code")
_OTHER_UNITS = r"km|kilomet.*|.*rad(ians?)?"


def region_on(
    info: CubeInfo, array: Any, dataset: Any, bbox: str | None, aoi: Any
) -> tuple[Region, CubeInfo]:
    """Returns the region, and the `info` of a DataArray with its grid.

    It may be a variable of a `dataset`.
    """
    box = None if bbox is None else parse_bbox(bbox)
    region = Region.of(box, None if aoi is None else _features(aoi), "aoi")
    names = dict(zip(info.axes, getattr(array, "dims", ()), strict=False))
    if not (names and all(names[axis] in array.coords for axis in "yx")):
        raise InputError(
            f"{region.option} needs xarray with coordinates for rows and cols: slice this array yourself"
        )
    stated = array.attrs.get("transform")
    (top, height), (left, width) = (
        _spacing(array[names[axis]], corner) for axis, corner in zip("yx", _corner(stated), strict=True)
    )
    info = replace(info, grid=Grid(_crs(array, dataset), Affine(width, 0, left, 0, height, top)))
    if not (info.grid.crs or may_be_in_degrees(info)):
        raise InputError(
            f"{region.option} needs a CRS: give the array one, as with attrs['crs'] = 'EPSG:32633'"
        )
    if not region.touches(info):
        raise region.missed(info, "the cube")
    return region, info


def _corner(transform: Any) -> tuple[float, float]:
    """Returns the y and x of a pixel's corner by the attribute `transform`, or NaN."""
    is_affine = isinstance(transform, tuple | list | np.ndarray | Affine) and len(transform) in (6, 9)
    return (transform[5], transform[2]) if is_affine else (np.nan, np.nan)


def _spacing(coordinate: Any, corner: float) -> tuple[float, float]:
    """Returns where an axis begins, and its step. Its values are centres, unless they fall on `corner`."""
    values = coordinate.to_numpy()
    if values.dtype.kind in "iuf" and len(values) > 1:
        first, last = float(values[0]), float(values[-1])
        step = (last - first) / (len(values) - 1)
        is_even = np.abs(values - np.linspace(first, last, len(values))).max() < 0.25 * abs(step)
        if is_even and not re.fullmatch(_OTHER_UNITS, str(coordinate.attrs.get("units", "")).lower()):
            is_corner = abs(((first - corner) / step + 0.5) % 1 - 0.5) < TOLERANCE
            return first - (0 if is_corner else step / 2), step
    raise InputError(
        f"the coordinate {coordinate.name} is no even grid in the units of a CRS: crop the array yourself"
    )


def _crs(array: Any, dataset: Any) -> str | None:
    """Returns the CRS as CF, rioxarray, odc-stac or stackstac state it."""
    holder = array if dataset is None else dataset
    variables = {**holder.coords, **({} if dataset is None else dataset.data_vars)}
    named = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "").partition(":")[0]
    mappings = [variables[name] for name in (named, *_CRS_KEYS) if name in variables]
    stated = [
        place.attrs[key] for place in (*mappings, array, holder) for key in _CRS_KEYS if key in place.attrs
    ]
    stated += [each.to_numpy().item() for each in mappings if each.size == 1 and not each.attrs]
    try:
        if stated:
            return pyproj.CRS.from_user_input(stated[0]).to_wkt()
        cf = [each.attrs for each in mappings if "grid_mapping_name" in each.attrs]
        return pyproj.CRS.from_cf(cf[0]).to_wkt() if cf else None
    except MALFORMED:
        raise InputError("the array's CRS cannot be read: state it as WKT or as an EPSG code") from None


def _features(aoi: Any) -> Features:
    """Returns the features of a GeoJSON file, a GeoJSON mapping or a `__geo_interface__`."""
    try:
        document = (
            _read(aoi) if isinstance(aoi, str | os.PathLike) else getattr(aoi, "__geo_interface__", aoi)
        )
        # GeoPandas and odc-geo keep their CRS out of the interface.
        return Features.of_geojson(document, getattr(aoi, "crs", None))
    except InputError:
        raise
    except MALFORMED:
        raise InputError(
            "aoi is not valid GeoJSON. For another format, give what geopandas.read_file returns."
        ) from None


def _read(path: str | os.PathLike) -> Mapping[str, Any]:
    if not os.path.isfile(path):  # noqa: PTH113 (an overlong name is no file)
        raise InputError(f"aoi is no local file: {public_name(str(path))}. Give a GeoJSON file or mapping.")
    return dict(json.loads(decoded(Path(path).read_bytes())))
