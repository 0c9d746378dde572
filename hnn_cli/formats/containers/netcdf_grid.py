"""Georeferencing in NetCDF: coordinates at pixel centres, and a variable that names their system (CF 5.6)."""

import math
import posixpath
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.cube import Grid
from hnn_cli.formats.attributes import numbers, text, unpacked

MAPPING_NAME = "spatial_ref"
_SYSTEM_ATTRIBUTES = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4_params", "proj4text")
_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilomet(er|re)s?": 1e3,
    "ft|f(oo|ee)t": 0.3048,
    "us.survey.f(oo|ee)t": 1200 / 3937,
}
_RADIANS = {r"deg(rees?)?[\s_]*\w*": math.pi / 180, "rad(ians?)?": 1.0, "[uµ]rad|microrad(ians?)?": 1e-6}
_FALSE_ORIGIN = {"false_easting", "false_northing"}
_LONGITUDE_NAMES = ("lon", "longitude", "rlon")

Spacing = tuple[float, float]
"""The outer edge of the first pixel, and the step."""


def find_variable(group: Any, reference: str) -> Any:
    """By its path, or by its name in the nearest group towards the root (CF 2.7). None if there is none."""
    folder, name = posixpath.split(reference)
    wanted = posixpath.normpath(posixpath.join(group.path, folder))
    while group.parent is not None and (folder or name not in group.variables):
        group = group.parent
    for step in filter(None, wanted.split("/") if folder else ()):
        if (group := group.groups.get(step)) is None:
            return None
    return group.variables.get(name)


def read_grid(array: Any, y: Any, x: Any, swath: Grid | None) -> Grid:
    """`y` and `x` are the coordinate variables, or None. `swath` is what each pixel's geolocation says."""
    named, mapping = _find_mapping(array)
    rows, cols, stated = _spacing(y), _spacing(x), _stated_transform(mapping)
    system = _stated_system([mapping, vars(array), *map(vars, _ancestors(array.group()))])
    system = system or _system_from_parameters(mapping, x)
    if rows is None or cols is None:
        # Without coordinates to contradict it, GDAL's attribute is all there is.
        if stated and (y is None or x is None or min(y.size, x.size) == 1):
            return Grid(system, stated)
        # A system that the variable does not name may be another's, as EMIT's is that of its lookup table.
        return swath or Grid(system if named else None)
    factors = [
        _to_system_units(coordinate, system, swath is None) if system else 1.0 for coordinate in (y, x)
    ]
    if not all(factors):
        system, factors = None, [1.0, 1.0]
    if swath and not system and not _is_longitude(x):
        return swath
    (top, height), (left, width) = (
        np.multiply(*pair).tolist() for pair in zip((rows, cols), factors, strict=True)
    )
    transform = Affine(width, 0.0, left, 0.0, height, top)
    # The attribute has all digits, but is left stale by programs that crop.
    if stated and np.allclose(stated[:6], transform[:6], rtol=0, atol=1e-6 * abs(width)):
        transform = stated
    return Grid(system, transform, unit=None if system else _bare_unit(x))


def write_grid(file: Any, grid: Grid, y: Any, x: Any) -> dict[str, str]:
    """Adds the coordinates of these dimensions. Returns the attributes that tie an array to their system."""
    if not grid.transform:
        return {}
    a, b, c, d, e, f = grid.transform[:6]
    parameters, unit = _describe_system(grid.crs) if grid.crs else ({}, grid.unit)
    axes = _axis_attributes(unit, parameters.get("grid_mapping_name") == "rotated_latitude_longitude")
    if b == d == 0:
        for dimension, letter, start, step, attributes in ((y, "Y", f, e, axes[0]), (x, "X", c, a, axes[1])):
            coordinate = file.createVariable(dimension.name, "f8", (dimension,))
            coordinate[:] = start + step * (np.arange(dimension.size) + 0.5)
            coordinate.setncatts({"long_name": f"{letter.lower()} coordinate", **attributes})
            # In any other unit, GDAL takes an X axis for longitudes, and wraps it.
            if unit in ("m", "degrees", None):
                coordinate.axis = letter
    if not grid.crs:
        return {}
    mapping = file.createVariable(MAPPING_NAME, "i4")
    mapping.assignValue(0)
    mapping.setncatts(parameters | {"crs_wkt": grid.crs, "spatial_ref": grid.crs})
    mapping.GeoTransform = " ".join(map(repr, (c, a, b, f, d, e)))
    return {"grid_mapping": MAPPING_NAME}


def _describe_system(wkt: str) -> tuple[dict[str, Any], str]:
    """The attributes of the grid mapping, and the unit of the coordinates."""
    import pyproj

    system = pyproj.CRS(wkt)
    parameters, operation = _parameters_of(system), system.coordinate_operation
    if system.is_geographic or parameters.get("grid_mapping_name") == "rotated_latitude_longitude":
        return parameters, "degrees"
    metres = system.axis_info[0].unit_conversion_factor if system.axis_info else 1
    terms: Any = operation.params if operation else []
    for term in terms:
        if (key := term.name.lower().replace(" ", "_")) in parameters.keys() & _FALSE_ORIGIN:
            parameters[key] = term.value * term.unit_conversion_factor / metres
    known = {1: "m", 1000: "km", 0.3048: "ft", round(1200 / 3937, 9): "US_survey_foot"}
    return parameters, known.get(round(metres, 9), f"{metres!r} m")


def _axis_attributes(unit: str | None, is_rotated: bool) -> list[dict[str, str]]:
    """Of y and of x."""
    if unit is None:  # CF wants one, but a guess would be worse. GDAL places the pixels all the same.
        return [{"standard_name": f"projection_{letter}_coordinate"} for letter in "yx"]
    if unit != "degrees":
        pairs = [(f"projection_{letter}_coordinate", unit) for letter in "yx"]
    elif is_rotated:
        pairs = [("grid_latitude", unit), ("grid_longitude", unit)]
    else:
        pairs = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
    return [{"standard_name": name, "units": units} for name, units in pairs]


def _parameters_of(system: Any) -> dict[str, Any]:
    """Those of CF's appendix F. Where it lacks the projection, there is only the WKT."""
    method = system.coordinate_operation.method_name if system.coordinate_operation else ""
    if method == "Popular Visualisation Pseudo Mercator":  # It has the formulas of Mercator on a sphere.
        system = type(system)("+proj=merc +R=6378137")
    elif method.startswith("PROJ ob_tran"):  # pyproj needs each term, also those that PROJ takes as 0.
        system = type(system)({"o_lon_p": 0, "lon_0": 0, **system.to_dict()})
    try:
        parameters = system.to_cf()
    except KeyError:
        return {}
    if parameters.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in parameters:
        parameters["latitude_of_projection_origin"] = math.copysign(90, parameters["standard_parallel"])
    return parameters


def _ancestors(group: Any) -> list[Any]:
    return [] if group is None else [group, *_ancestors(group.parent)]


def _find_mapping(array: Any) -> tuple[bool, Mapping[str, Any]]:
    """Whether the array names its grid mapping, and the attributes of that or of one with a usual name."""
    stated = text(vars(array).get("grid_mapping")) or ""
    # The long form, "osgb: x y wgs84: lat lon", lists the coordinates that each mapping is for.
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", stated)
    own = next((name for name, axes in listed if set(axes.split()) & set(array.dimensions)), None)
    for place, name in enumerate((own or stated.strip(), MAPPING_NAME, "crs")):
        if (found := find_variable(array.group(), name)) is not None:
            return place == 0, vars(found)
    return False, {}


def _spacing(coordinate: Any) -> Spacing | None:
    """None unless the centres are evenly spaced."""
    if (
        coordinate is None
        or np.dtype(coordinate.dtype).kind not in "iuf"
        or coordinate.shape[1:]
        or coordinate.size < 2
    ):
        return None
    stored = coordinate[:]
    centres = unpacked(stored.astype(float), vars(coordinate))
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    rounding = np.spacing(np.abs(stored).max()) if stored.dtype.kind == "f" else 0
    error = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    return (
        (float(centres[0] - step / 2), float(step)) if step and error <= abs(step) / 100 + rounding else None
    )


def _unit(coordinate: Any, sizes: Mapping[str, float]) -> float | None:
    """The size of a coordinate's unit, such as "km" or "100 km", if it is one of `sizes`."""
    units = (text(vars(coordinate).get("units")) or "" if coordinate is not None else "").lower()
    for pattern, size in sizes.items():
        if match := re.fullmatch(rf"\s*(\d+\.?\d*)?[\s*]*(?:{pattern})\s*", units):
            return float(match[1] or 1) * size
    return None


def _bare_unit(x: Any) -> str | None:
    units = text(vars(x).get("units")) or ""
    if _unit(x, _METRES):
        return units
    says_east = re.fullmatch(r"\s*deg(rees?)?[\s_]*e(ast)?\s*", units, re.IGNORECASE)
    is_named = {x.name.lower(), text(vars(x).get("standard_name"))} & {"lon", "longitude"}
    return "degrees" if says_east or (is_named and re.fullmatch("(deg(rees?)?)?", units.lower())) else None


def _is_longitude(coordinate: Any) -> bool:
    return bool(_unit(coordinate, _RADIANS)) or coordinate.name.lower() in _LONGITUDE_NAMES


def _to_system_units(coordinate: Any, wkt: str, trusted: bool) -> float:
    """What to multiply a coordinate by (CF 3.1), or 0 if it is not one of that system.

    Unless it is `trusted`, one without units merely counts the pixels of a swath.
    """
    import rasterio

    system = rasterio.CRS.from_wkt(wkt)
    metres, radians = _unit(coordinate, _METRES), _unit(coordinate, _RADIANS)
    terms = system.to_dict()
    is_angular = system.is_geographic or terms.get("o_proj") in ("longlat", "latlon", "lonlat", "latlong")
    if not metres and not radians:
        return float(trusted or not is_angular or coordinate.name.lower().startswith(("lat", "lon")))
    if is_angular:
        return round((radians or 0) / math.radians(1), 12)
    if radians and terms.get("proj") == "geos":  # The scanning angle, times the satellite's height.
        metres = radians * terms["h"]
    return round((metres or 0) / (system.linear_units_factor[1] if system.is_projected else 1), 12)


def _stated_transform(mapping: Mapping[str, Any]) -> Affine | None:
    stated = mapping.get("GeoTransform", "")
    values = numbers(stated.split() if isinstance(stated, str) else stated)
    return Affine.from_gdal(*values) if len(values) == 6 else None


def _stated_system(places: list[Mapping[str, Any]]) -> str | None:
    texts = [found for place in places for key in _SYSTEM_ATTRIBUTES if (found := text(place.get(key)))]
    if not texts:
        return None
    from hnn_cli.formats.gdal import crs_wkt

    return next(filter(None, map(crs_wkt, texts)), None)


def _system_from_parameters(mapping: Mapping[str, Any], x: Any) -> str | None:
    """By CF's appendix F, which gives the false origin in the units of the coordinates."""
    if "grid_mapping_name" not in mapping:
        return None
    import pyproj

    from hnn_cli.formats.gdal import crs_wkt

    parameters = {}
    for key, value in mapping.items():
        values = numbers(value)
        if key in _FALSE_ORIGIN and values:
            values = [values[0] * (_unit(x, _METRES) or 1)]
        if key not in _SYSTEM_ATTRIBUTES:
            parameters[key] = values[0] if len(values) == 1 else values or text(value)
    try:
        return crs_wkt(pyproj.CRS.from_cf(parameters).to_wkt())
    except (pyproj.exceptions.CRSError, AttributeError, LookupError, TypeError, ValueError):
        return None
