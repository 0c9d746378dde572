"""Finds wavelengths, dates and georeferencing beside a cube in an HDF5 or MAT file, by their names."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from hnn_cli.cube import CubeInfo, Grid
from hnn_cli.cube.axes import CUBE_AXES
from hnn_cli.cube.dates import calendar_of, cf_dates
from hnn_cli.formats.metadata import meant_calendar, numbers, parse_date, parse_dates, text, with_band_fields
from hnn_cli.formats.multidim import Variable, leaf_name
from hnn_cli.formats.reading import MAX_LAYERS

_MATLAB_1900, _MATLAB_2200 = 693_962, 803_535
_DATE_NAMES = ("dates", "date", "time", "times")


class Companions:
    """The small arrays and attributes around a cube, by names in lower case and without separators."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._items = {re.sub(r"[\W_]", "", leaf_name(each.name)).lower(): each for each in variables}

    def likely_axes(self, chosen: Sequence[Variable], pixels: Sequence[int] = ()) -> str:
        """Returns the usual order, unless the wavelengths, the dates or the shape of `pixels` rule it out."""
        shape = chosen[0].shape
        if len(shape) != 3:
            return CUBE_AXES[: len(shape)]
        wavelengths = 0 if len(chosen) > 1 else len(self._numbers(*_wavelength_names(chosen[0].name)))
        dates = len(self._dates())
        places = [place for place in (2, 0, 1) if (*shape[:place], *shape[place + 1 :]) == tuple(pixels)]
        places = places or [2, 0, 1]
        place = next((place for place in places if shape[place] in (wavelengths, dates)), places[0])
        is_dates = len(chosen) > 1 or dates == shape[place] != wavelengths
        return "yx"[:place] + ("t" if is_dates else "b") + "yx"[place:]

    def added_to(self, info: CubeInfo) -> CubeInfo:
        """Returns `info` with the band fields and the dates that fit it, and with the grid."""
        centres = _wavelength_names(info.variable or "")
        wavelengths = self._numbers(*centres)
        info = with_band_fields(
            info,
            wavelength=wavelengths,
            fwhm=self._numbers(centres[0].replace("listcw", "listfwhm"), "fwhm"),
            name=self._texts("bandnames", "bands"),
            bad=[flag == 0 for flag in self._numbers("bbl", "goodwavelengths", f"{centres[0]}flags")],
        )
        if len(wavelengths) == len(info.bands):
            units = self._texts("wavelengthunits", "wavelengthunit") or ["nm"] * (centres[0] in self._items)
            info = replace(info, wavelength_unit=units[0] if units else self._attribute("units", *centres))
        if len(dates := self._dates()) == len(info.dates):
            info = replace(info, dates=dates, calendar=calendar_of(self._attribute("calendar", *_DATE_NAMES)))
        return replace(info, grid=self._grid())

    def _find(self, names: tuple[str, ...]) -> Variable:
        found = (self._items[name] for name in names if name in self._items)
        return next((each for each in found if 0 < math.prod(each.shape) <= MAX_LAYERS), Variable.of("", []))

    def _numbers(self, *names: str) -> list[float]:
        return list(map(float, numbers(self._find(names).read(...))))

    def _texts(self, *names: str) -> list[str]:
        found = [(text(value) or "").strip() for value in np.ravel(self._find(names).read(...))]
        return found if all(found) else []

    def _attribute(self, key: str, *names: str) -> str | None:
        attrs = self._find(names).attrs
        return text(attrs.get(key, attrs.get(key.title())))

    def _dates(self) -> tuple[datetime | None, ...]:
        units, calendar = (self._attribute(key, *_DATE_NAMES) for key in ("units", "calendar"))
        if units:
            return cf_dates(
                np.ravel(self._find(_DATE_NAMES).read(...)), units, meant_calendar(calendar, units, {})
            )
        texts = parse_dates(self._texts(*_DATE_NAMES))
        dates = texts or tuple(map(_number_date, self._numbers(*_DATE_NAMES)))
        return dates if all(dates) else ()

    def _grid(self) -> Grid:
        codes = [f"{code:.0f}" for code in self._numbers("epsgcode", "epsg")]
        systems = codes + self._texts("crswkt", "crs", "coordinatesystemstring", "spatialref")
        map_info = self._texts("mapinfo")
        if not systems and not map_info:
            return Grid()
        from hnn_cli.formats.gdal import crs_wkt, envi_grid

        grid = envi_grid({"map info": "{" + map_info[0].strip("{}") + "}"}) if map_info else Grid()
        return replace(grid, crs=next(filter(None, map(crs_wkt, systems)), grid.crs))


def _wavelength_names(variable: str) -> tuple[str, ...]:
    """Returns the names to look for. PRISMA has List_Cw_Vnir, in nm, for its VNIR_Cube."""
    detector = leaf_name(variable).lower().removesuffix("_cube")
    return f"listcw{detector}", "wavelength", "wavelengths", "wavelen", "wl"


def _number_date(number: float) -> datetime | None:
    """Parses a MATLAB `datenum`, or a date written as 20200131."""
    if _MATLAB_1900 <= number < _MATLAB_2200:
        return datetime(1900, 1, 1) + timedelta(seconds=round((number - _MATLAB_1900) * 86400))
    return parse_date(f"{number:.0f}")
