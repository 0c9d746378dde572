"""Wavelengths, dates and georeferencing beside a cube in a MAT or HDF5 file, known by their names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from hnn_cli.cube import CubeInfo, Grid
from hnn_cli.cube.axes import CUBE_AXES
from hnn_cli.cube.dates import calendar_of, cf_dates
from hnn_cli.formats.attributes import numbers, text, unpacked, with_spectrum
from hnn_cli.formats.containers.variables import Variable, leaf_name
from hnn_cli.formats.guards import MAX_LAYERS
from hnn_cli.formats.layers import parse_date

_MATLAB_1900, _MATLAB_2200 = 693_962, 803_535
_DATE_NAMES = ("dates", "date", "time", "times")
_LATITUDE, _LONGITUDE = (
    re.compile(rf"(nav_|x)?{name}(_\w+)?", re.I) for name in ("lat(itude)?", "lon(g|gitude)?")
)
_POINTS_A_SIDE = 11


class _Lookup:
    """`items` maps names to arrays, datasets or attributes. Only small ones are ever read."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = {re.sub(r"[\W_]", "", leaf_name(name)).lower(): item for name, item in items.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._items

    def _find(self, names: tuple[str, ...]) -> Any:
        found = (self._items[name] for name in names if name in self._items)
        return next((item for item in found if 0 < (getattr(item, "size", 1) or 0) <= MAX_LAYERS), None)

    def values(self, *names: str) -> np.ndarray:
        item = self._find(names)
        return np.ravel([] if item is None else np.asarray(item))

    def numbers(self, *names: str) -> list[float]:
        return [float(number) for number in numbers(self.values(*names))]

    def texts(self, *names: str) -> list[str]:
        found = [(text(value) or "").strip() for value in self.values(*names)]
        return found if all(found) else []

    def attribute(self, key: str, *names: str) -> str | None:
        attributes = getattr(self._find(names), "attrs", {})
        return text(attributes.get(key, attributes.get(key.title())))


def likely_axes(chosen: Sequence[Variable], items: Mapping[str, Any], pixels: Sequence[int] = ()) -> str:
    """The usual order, unless the wavelengths, the dates or the shape of the `pixels` rule it out."""
    beside, shape = _Lookup(items), chosen[0].shape
    if len(shape) != 3:
        return CUBE_AXES[: len(shape)]
    wavelengths = 0 if len(chosen) > 1 else len(beside.numbers(*_spectrum_names(chosen[0].name)[0]))
    dates = len(_dates(beside))
    places = [place for place in (2, 0, 1) if (*shape[:place], *shape[place + 1 :]) == tuple(pixels)] or [
        2,
        0,
        1,
    ]
    fitting = [place for place in places if shape[place] in (wavelengths, dates)] or places
    place = fitting[0]
    is_dates = len(chosen) > 1 or dates == shape[place] != wavelengths
    return "yx"[:place] + ("t" if is_dates else "b") + "yx"[place:]


def add_companions(info: CubeInfo, items: Mapping[str, Any]) -> CubeInfo:
    beside = _Lookup(items)
    centres, widths = _spectrum_names(info.variable or "")
    wavelengths = beside.numbers(*centres)
    info = with_spectrum(
        info,
        wavelength=wavelengths,
        fwhm=beside.numbers(*widths),
        name=beside.texts("bandnames", "bands"),
        bad=[flag == 0 for flag in beside.numbers("bbl", "goodwavelengths", f"{centres[0]}flags")],
    )
    if len(wavelengths) == len(info.bands):
        units = beside.texts("wavelengthunits", "wavelengthunit") or ["nm"] * (centres[0] in beside)
        info = replace(info, wavelength_unit=units[0] if units else beside.attribute("units", *centres))
    if len(dates := _dates(beside)) == len(info.dates):
        info = replace(info, dates=dates, calendar=calendar_of(beside.attribute("calendar", *_DATE_NAMES)))
    return replace(info, grid=_grid(beside))


def find_geolocation(arrays: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Each pair of arrays that gives the latitude and longitude of every pixel."""
    latitudes, longitudes = (
        [array for name, array in arrays.items() if array.ndim == 2 and pattern.fullmatch(leaf_name(name))]
        for pattern in (_LATITUDE, _LONGITUDE)
    )
    return [pair for pair in zip(latitudes, longitudes, strict=False) if pair[0].shape == pair[1].shape]


def swath_grid(info: CubeInfo, geolocation: Sequence[tuple[Any, Any]]) -> Grid | None:
    """A swath lies in no system of its own. Control points from its geolocation say where it is."""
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


def _degrees(array: Any, steps: Sequence[np.ndarray]) -> np.ndarray:
    attributes = vars(array) if hasattr(array, "ncattrs") else array.attrs
    stored = np.array(numbers([array[int(line)][steps[1]] for line in steps[0]]) or np.nan, float)
    return np.resize(unpacked(stored, attributes), [len(step) for step in steps])


def _spectrum_names(variable: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the wavelengths and of their widths. PRISMA has List_Cw_Vnir, in nm, for its VNIR_Cube."""
    detector = leaf_name(variable).lower().removesuffix("_cube")
    return (f"listcw{detector}", "wavelength", "wavelengths", "wavelen", "wl"), (
        f"listfwhm{detector}",
        "fwhm",
    )


def _dates(beside: _Lookup) -> tuple[datetime | None, ...]:
    units, calendar = (beside.attribute(key, *_DATE_NAMES) for key in ("units", "calendar"))
    if units:
        return cf_dates(beside.values(*_DATE_NAMES), units, calendar)
    texts = tuple(map(parse_date, beside.texts(*_DATE_NAMES)))
    dates = texts or tuple(map(_number_date, beside.numbers(*_DATE_NAMES)))
    return dates if all(dates) else ()


def _number_date(number: float) -> datetime | None:
    """A MATLAB `datenum`, or a date written as 20200131."""
    if _MATLAB_1900 <= number < _MATLAB_2200:
        return datetime(1900, 1, 1) + timedelta(seconds=round((number - _MATLAB_1900) * 86400))
    return parse_date(f"{number:.0f}")


def _grid(beside: _Lookup) -> Grid:
    code = [f"{number:.0f}" for number in beside.numbers("epsgcode", "epsg")]
    systems = code + beside.texts("crswkt", "crs", "coordinatesystemstring", "spatialref")
    map_info = beside.texts("mapinfo")
    if not systems and not map_info:
        return Grid()
    from hnn_cli.formats.gdal import crs_wkt, envi_grid

    grid = envi_grid({"map info": "{" + map_info[0].strip("{}") + "}"}) if map_info else Grid()
    return replace(grid, crs=next(filter(None, map(crs_wkt, systems)), grid.crs))
