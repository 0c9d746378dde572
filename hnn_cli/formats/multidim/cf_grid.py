"""Georeferencing by the CF conventions: coordinates at pixel centres, a grid mapping (CF 5.6), or a swath."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.cube import CubeInfo, Grid
from hnn_cli.formats.metadata import numbers, text, unpacked
from hnn_cli.formats.multidim import Dataset, Variable, leaf_name

MAPPING_NAME = "spatial_ref"
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4", "proj4_params", "proj4text")
_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilomet(er|re)s?": 1e3,
    "ft|f(oo|ee)t": 0.3048,
    "us.survey.f(oo|ee)t": 1200 / 3937,
}
_RADIANS = {r"deg(rees?)?[\s_]*\w*": math.pi / 180, "rad(ians?)?": 1.0, "[uµ]rad|microrad(ians?)?": 1e-6}
_FALSE_ORIGIN = {"false_easting", "false_northing"}
_LONGITUDE_NAMES = ("lon", "longitude", "rlon")
_LATITUDE = re.compile(r"(nav_|x)?lat(itude)?(_\w+)?", re.IGNORECASE)
_LONGITUDE = re.compile(r"(nav_|x)?lon(g|gitude)?(_\w+)?", re.IGNORECASE)
_POINTS_A_SIDE = 11
_ON_EDGE = 0.05
"""A coordinate within this share of a pixel from an edge lies on it."""
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")


def decode_grid(
    dataset: Dataset, cube: Variable, y: Variable | None, x: Variable | None, swath: Grid | None
) -> Grid:
    """Returns the grid that the coordinates `y` and `x` give, or else the control points of `swath`."""
    named, mapping = _find_mapping(dataset, cube)
    rows, cols, stated = y and _spacing(y), x and _spacing(x), _stated_transform(mapping)
    places = [mapping, cube.attrs, *dataset.inherited_attrs(cube), _small_variables(dataset, cube)]
    crs = _stated_crs(places) or _crs_from_cf(mapping, x) or _stackstac_crs(places)
    if not (y and x and rows and cols):
        # Without coordinates to contradict it, GDAL's attribute is all there is.
        if stated and (y is None or x is None or min(math.prod(y.shape), math.prod(x.shape)) == 1):
            return Grid(crs, stated)
        # A CRS that the variable does not name may be another's, as EMIT's is that of its lookup table.
        return swath or Grid(crs if named else None)
    factors = [_to_crs_units(coordinate, crs, swath is None) if crs else 1.0 for coordinate in (y, x)]
    if not all(factors):
        crs, factors = None, [1.0, 1.0]
    if swath and not crs and not (_unit(x, _RADIANS) or x.base_name.lower() in _LONGITUDE_NAMES):
        return swath
    down, across = _to_centres(dataset, places, y, x, rows, cols)
    top, height = np.multiply((rows[0] + down, rows[1]), factors[0]).tolist()
    left, width = np.multiply((cols[0] + across, cols[1]), factors[1]).tolist()
    transform = Affine(width, 0.0, left, 0.0, height, top)
    # The attribute has all digits, but is left stale by programs that crop.
    if stated and np.allclose(stated[:6], transform[:6], rtol=0, atol=1e-6 * abs(width)):
        transform = stated
    return Grid(crs, transform, unit=None if crs else _unit_without_crs(x))


def encode_grid(info: CubeInfo, y_name: str, x_name: str) -> list[Variable]:
    """Returns the coordinates of the rows and the cols, and the grid mapping, as far as the cube has them."""
    grid, variables = info.grid, []
    if not grid.transform:
        return []
    a, b, c, d, e, f = grid.transform[:6]
    parameters, unit = _describe_crs(grid.crs) if grid.crs else ({}, grid.unit)
    is_rotated = parameters.get("grid_mapping_name") == "rotated_latitude_longitude"
    if b == d == 0:
        for name, axis, size, start, step in (y_name, "y", info.rows, f, e), (x_name, "x", info.cols, c, a):
            centres = start + step * (np.arange(size) + 0.5)
            variables.append(Variable.of(name, centres, (name,), **_axis_attributes(axis, unit, is_rotated)))
    if grid.crs:
        terms = " ".join(map(repr, (c, a, b, f, d, e)))
        attrs = parameters | {"crs_wkt": grid.crs, "spatial_ref": grid.crs, "GeoTransform": terms}
        variables.append(Variable.of(MAPPING_NAME, np.int32(0), (), **attrs))
    return variables


def find_geolocation(variables: Iterable[Variable]) -> list[tuple[Variable, Variable]]:
    """Returns each pair of variables that gives the latitude and longitude of every pixel."""
    planes = [variable for variable in variables if len(variable.shape) == 2]
    latitudes = [plane for plane in planes if _LATITUDE.fullmatch(leaf_name(plane.name))]
    longitudes = [plane for plane in planes if _LONGITUDE.fullmatch(leaf_name(plane.name))]
    return [pair for pair in zip(latitudes, longitudes, strict=False) if pair[0].shape == pair[1].shape]


def swath_grid(info: CubeInfo, geolocation: Sequence[tuple[Variable, Variable]]) -> Grid | None:
    """Returns control points sampled from each pixel's latitude and longitude, or None if none fit."""
    turn = 1 if info.axes.index("y") < info.axes.index("x") else -1
    pair = next((pair for pair in geolocation if pair[0].shape[::turn] == (info.rows, info.cols)), None)
    if pair is None:
        return None
    steps = [np.unique(np.linspace(0, length - 1, _POINTS_A_SIDE).astype(int)) for length in pair[0].shape]
    latitudes, longitudes = (_degrees(array, steps) for array in pair)
    known = (np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 360)
    if len(set(zip(latitudes[known], longitudes[known], strict=True))) < 3:
        return Grid()
    if np.ptp(longitudes[known] % 360) + 1 < np.ptp(longitudes[known]):  # It crosses the antimeridian.
        longitudes %= 360
    rows, cols = np.meshgrid(*steps, indexing="ij")[::turn]
    points = np.stack([rows + 0.5, cols + 0.5, longitudes, latitudes, np.zeros(known.shape)], -1)[known]
    from hnn_cli.formats.gdal import crs_wkt

    return Grid(gcps=tuple(map(tuple, points.tolist())), gcp_crs=crs_wkt("EPSG:4326"))


def _degrees(variable: Variable, steps: Sequence[np.ndarray]) -> np.ndarray:
    stored = np.array(numbers([variable.read(int(line))[steps[1]] for line in steps[0]]) or np.nan, float)
    return np.resize(unpacked(stored, variable.attrs), [len(step) for step in steps])


def _describe_crs(wkt: str) -> tuple[dict[str, Any], str]:
    """Returns the attributes of the grid mapping, and the unit of the coordinates."""
    import pyproj

    crs = pyproj.CRS(wkt)
    parameters, operation = _parameters_of(crs), crs.coordinate_operation
    if crs.is_geographic or parameters.get("grid_mapping_name") == "rotated_latitude_longitude":
        return parameters, "degrees"
    metres = crs.axis_info[0].unit_conversion_factor if crs.axis_info else 1
    terms: Any = operation.params if operation else []
    for term in terms:
        if (key := term.name.lower().replace(" ", "_")) in parameters.keys() & _FALSE_ORIGIN:
            parameters[key] = term.value * term.unit_conversion_factor / metres
    known = {1: "m", 1000: "km", 0.3048: "ft", round(1200 / 3937, 9): "US_survey_foot"}
    return parameters, known.get(round(metres, 9), f"{metres!r} m")


def _axis_attributes(axis: str, unit: str | None, is_rotated: bool) -> dict[str, str]:
    attrs = {"long_name": f"{axis} coordinate", "standard_name": f"projection_{axis}_coordinate"}
    if unit == "degrees":
        name, units = ("latitude", "degrees_north") if axis == "y" else ("longitude", "degrees_east")
        attrs["standard_name"], attrs["units"] = (f"grid_{name}", unit) if is_rotated else (name, units)
    elif unit:  # CF wants a unit, but a guess would be worse. GDAL places the pixels all the same.
        attrs["units"] = unit
    # In any other unit, GDAL takes an X axis for longitudes, and wraps it.
    return attrs | {"axis": axis.upper()} if unit in ("m", "degrees", None) else attrs


def _parameters_of(crs: Any) -> dict[str, Any]:
    """Returns the parameters of CF's appendix F. Where that lacks the projection, there is only the WKT."""
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    if method == "Popular Visualisation Pseudo Mercator":  # It has the formulas of Mercator on a sphere.
        crs = type(crs)("+proj=merc +R=6378137")
    elif method.startswith("PROJ ob_tran"):  # pyproj needs each term, also those that PROJ takes as 0.
        crs = type(crs)({"o_lon_p": 0, "lon_0": 0, **crs.to_dict()})
    try:
        parameters = crs.to_cf()
    except KeyError:
        return {}
    if parameters.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in parameters:
        parameters["latitude_of_projection_origin"] = math.copysign(90, parameters["standard_parallel"])
    return parameters


def _find_mapping(dataset: Dataset, cube: Variable) -> tuple[bool, Mapping[str, Any]]:
    """Returns whether the cube names its grid mapping, and the attributes of that or of a usual one."""
    stated = cube.text("grid_mapping")
    # The long form, "osgb: x y wgs84: lat lon", lists the coordinates that each mapping is for.
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", stated)
    own = next((name for name, axes in listed if set(axes.split()) & set(cube.dims)), None)
    for place, name in enumerate((own or stated.strip(), MAPPING_NAME, "crs")):
        if found := dataset.find(name, cube):
            return place == 0, found.attrs
    return False, {}


def _spacing(coordinate: Variable) -> tuple[float, float] | None:
    """Returns the outer edge of the first pixel and the step, if the centres are evenly spaced."""
    if coordinate.dtype.kind not in "iuf" or coordinate.shape[0] < 2:
        return None
    stored = coordinate.read(...)
    centres = unpacked(stored.astype(float), coordinate.attrs)
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    rounding = np.spacing(np.abs(stored).max()) if stored.dtype.kind == "f" else 0
    error = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    is_even = step and error <= abs(step) / 100 + rounding
    return (float(centres[0] - step / 2), float(step)) if is_even else None


def _small_variables(dataset: Dataset, cube: Variable) -> dict[str, Any]:
    """Returns the values of the variables that may stand in for attributes of the grid."""
    found = filter(None, (dataset.find(name, cube) for name in ("spec", "transform", "bounds", "epsg")))
    return {each.base_name: np.asarray(each.read(...)) for each in found if 0 < math.prod(each.shape) <= 9}


def _to_centres(
    dataset: Dataset,
    places: Sequence[Mapping[str, Any]],
    y: Variable,
    x: Variable,
    rows: tuple[float, float],
    cols: tuple[float, float],
) -> tuple[float, float]:
    """Returns how far the pixels' centres lie from their coordinates in y and x.

    That is 0, unless the file also states the pixels' edges and the coordinates lie on those, as stackstac's
    do. A stated transform still tells after a crop, since the edges stay a whole number of pixels from it.
    """
    steps = np.array([rows[1], cols[1]])
    firsts, near = np.array([rows[0], cols[0]]) + steps / 2, _ON_EDGE * np.abs(steps)
    cells = [dataset.find(each.text("bounds"), each) for each in (y, x)]
    if all(each and each.is_numeric and each.shape[1:] == (2,) for each in cells):  # CF 7.1
        edges = np.array([each.read((0, slice(None))) for each in cells if each], float)
        shifts = edges.mean(1) - firsts
        misfits = [np.abs(shifts) - np.abs(steps) / 2, np.ptp(edges, axis=1) - np.abs(steps)]
        is_corner = (np.abs(misfits) < near).all(0)
        return tuple(np.where(is_corner, np.copysign(steps / 2, shifts), 0).tolist())
    for origin, sizes in (frame for place in places for frame in _stated_frames(place)):
        if np.allclose(np.abs(sizes), np.abs(steps), rtol=1e-3, atol=0):
            pixels = (firsts - origin) / sizes
            if (np.abs(pixels - pixels.round()) < _ON_EDGE).all():
                return tuple(np.copysign(steps / 2, sizes).tolist())
    lengths = steps * [y.shape[0], x.shape[0]]
    for box in (box for place in places if len(box := _numbers_in(place.get("bounds"))) == 4):
        low, high = np.array(box[1::-1]), np.array(box[:1:-1])
        shifts = (low + high) / 2 - (firsts + (lengths - steps) / 2)
        if (np.abs([high - low - np.abs(lengths), np.abs(shifts) - np.abs(steps) / 2]) < near).all():
            return tuple(np.copysign(steps / 2, shifts).tolist())
    return 0.0, 0.0


def _stated_frames(place: Mapping[str, Any]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the corner and the signed size of the first pixel, as (y, x), from each attribute."""
    spec = re.search(r"bounds=(.*)resolutions_xy=(.*)", text(place.get("spec")) or "")
    if spec and len(box := _numbers_in(spec[1])) == 4 and len(sizes := _numbers_in(spec[2])) == 2:
        yield np.array([box[3], box[0]]), np.array([-sizes[1], sizes[0]])
    for key in "transform", "GeoTransform":
        if len(terms := _numbers_in(place.get(key))) in (6, 9):
            for affine in Affine(*terms[:6]), Affine.from_gdal(*terms[:6]):
                if affine.b == affine.d == 0:
                    yield np.array([affine.f, affine.c]), np.array([affine.e, affine.a])


def _numbers_in(value: Any) -> list[float]:
    """Returns the numbers in an attribute, which may be the printed form of a Python object."""
    if (printed := text(value)) is not None:
        return list(map(float, _NUMBER.findall(printed)))
    return [] if value is None else numbers(value)


def _stackstac_crs(places: Sequence[Mapping[str, Any]]) -> str | None:
    """Returns the CRS in stackstac's coordinate `epsg` or its `spec`, which outlast the attribute `crs`."""
    codes = [code for place in places for code in _numbers_in(place.get("epsg"))[:1]]
    codes += [
        int(code) for place in places for code in re.findall(r"epsg=(\d+)", text(place.get("spec")) or "")
    ]
    return _stated_crs([{"crs": f"EPSG:{code:.0f}"} for code in codes])


def _unit(coordinate: Variable | None, sizes: Mapping[str, float]) -> float | None:
    """Returns the size of a coordinate's unit, such as "km" or "100 km", if it is one of `sizes`."""
    units = coordinate.text("units").lower() if coordinate else ""
    for pattern, size in sizes.items():
        if match := re.fullmatch(rf"\s*(\d+\.?\d*)?[\s*]*(?:{pattern})\s*", units):
            return float(match[1] or 1) * size
    return None


def _unit_without_crs(x: Variable) -> str | None:
    units = x.text("units")
    if _unit(x, _METRES):
        return units
    says_east = re.fullmatch(r"\s*deg(rees?)?[\s_]*e(ast)?\s*", units, re.IGNORECASE)
    is_named = {x.base_name.lower(), x.text("standard_name")} & {"lon", "longitude"}
    return "degrees" if says_east or (is_named and re.fullmatch("(deg(rees?)?)?", units.lower())) else None


def _to_crs_units(coordinate: Variable, wkt: str, is_gridded: bool) -> float:
    """Returns the factor from a coordinate's unit to that of the CRS (CF 3.1), or 0 if there is none.

    In a swath, which is not `is_gridded`, a coordinate without a unit merely counts pixels.
    """
    import rasterio

    crs = rasterio.CRS.from_wkt(wkt)
    metres, radians = _unit(coordinate, _METRES), _unit(coordinate, _RADIANS)
    terms = crs.to_dict()
    is_angular = crs.is_geographic or terms.get("o_proj") in ("longlat", "latlon", "lonlat", "latlong")
    if not metres and not radians:
        return float(is_gridded or not is_angular or coordinate.base_name.lower().startswith(("lat", "lon")))
    if is_angular:
        return round((radians or 0) / math.radians(1), 12)
    if radians and terms.get("proj") == "geos":  # The scanning angle, times the satellite's height.
        metres = radians * terms["h"]
    return round((metres or 0) / (crs.linear_units_factor[1] if crs.is_projected else 1), 12)


def _stated_transform(mapping: Mapping[str, Any]) -> Affine | None:
    stated = mapping.get("GeoTransform", "")
    values = numbers(stated.split() if isinstance(stated, str) else stated)
    return Affine.from_gdal(*values) if len(values) == 6 else None


def _stated_crs(places: list[Mapping[str, Any]]) -> str | None:
    texts = [found for place in places for key in _CRS_ATTRIBUTES if (found := text(place.get(key)))]
    if not texts:
        return None
    from hnn_cli.formats.gdal import crs_wkt

    return next(filter(None, map(crs_wkt, texts)), None)


def _crs_from_cf(mapping: Mapping[str, Any], x: Variable | None) -> str | None:
    """Returns the CRS of CF's appendix F, which gives the false origin in the units of the coordinates."""
    if "grid_mapping_name" not in mapping:
        return None
    import pyproj

    from hnn_cli.formats.gdal import crs_wkt

    parameters = {}
    for key, value in mapping.items():
        values = numbers(value)
        if key in _FALSE_ORIGIN and values:
            values = [values[0] * (_unit(x, _METRES) or 1)]
        if key not in _CRS_ATTRIBUTES:
            parameters[key] = values[0] if len(values) == 1 else values or text(value)
    try:
        return crs_wkt(pyproj.CRS.from_cf(parameters).to_wkt())
    except (pyproj.exceptions.CRSError, AttributeError, LookupError, TypeError, ValueError):
        return None
