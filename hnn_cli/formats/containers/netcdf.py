"""Reads NetCDF, classic and 4, by the CF conventions."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.cube.axes import CUBE_AXES, axis_of, check_axes, window_index
from hnn_cli.cube.dates import calendar_of, cf_dates
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import number, numbers, text, unpacked, with_spectrum
from hnn_cli.formats.containers.arrays import (
    Validity,
    describe_arrays,
    join_arrays,
    text_attributes,
    with_meaning,
)
from hnn_cli.formats.containers.chunks import read_slabs
from hnn_cli.formats.containers.companions import find_geolocation, swath_grid
from hnn_cli.formats.containers.netcdf_classic import check_classic
from hnn_cli.formats.containers.netcdf_grid import find_variable, read_grid
from hnn_cli.formats.containers.variables import Variable, choose_variables, recall_variables
from hnn_cli.formats.guards import check_block, utf8_name
from hnn_cli.formats.layers import parse_date
from hnn_cli.formats.record import RECORD_NAME, apply_record, decode_record
from hnn_cli.formats.source import FileSource, Selection

# The C library must not be entered by two threads at once.
_LIBRARY = threading.RLock()
TITLES = ("long_name", "standard_name")
"""What a variable says it holds. Its bands keep these as tags."""
_AXIS_SIGNS = {
    "y": ("y", "latitude", "projection_y_coordinate", "grid_latitude", "degrees_north"),
    "x": ("x", "longitude", "projection_x_coordinate", "grid_longitude", "degrees_east"),
    "t": ("t", "time"),
}


@dataclass(frozen=True)
class NetcdfSource(FileSource):
    names: tuple[str, ...]
    validity: tuple[Validity, ...]

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        index = window_index(window, self.info.axes)
        with open_netcdf(self.paths[0]) as file:
            stored = (read_slabs(file[name], index, chunks_of(file[name])) for name in self.names)
            parts = [part.astype(self.info.dtype, copy=False) for part in stored]
        return join_arrays(parts, self.info.axes, self.validity, self.info.nodata)


@contextmanager
def open_netcdf(path: Path, mode: Any = "r", **options: Any) -> Iterator[Any]:
    """Hands over numbers as they are stored."""
    with _LIBRARY, utf8_name(path) as name:
        file = netCDF4.Dataset(name, mode, **options)
        try:
            with file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                yield file
        finally:
            # When closing fails, as on a full disk, netCDF4 tries again on a freed handle and crashes.
            vars(netCDF4.Dataset)["_isopen"].__set__(file, 0)


def all_variables(group: Any) -> dict[str, Any]:
    """By full name, those in groups too."""
    found = {f"{group.path}/{name}".lstrip("/"): variable for name, variable in group.variables.items()}
    for inner in group.groups.values():
        found |= all_variables(inner)
    return found


def chunks_of(array: Any) -> list[int] | None:
    return chunks if isinstance(chunks := array.chunking(), list) else None


def is_compressed(array: Any) -> bool:
    return any((array.filters() or {}).values())


def default_fill(dtype: np.dtype) -> float | None:
    """What the library leaves where nothing was written. The User Guide exempts bytes."""
    return number(netCDF4.default_fillvals[dtype.str[1:]]) if dtype.itemsize > 1 else None


def list_arrays(path: Path) -> list[Variable]:
    check_classic(path)
    with open_netcdf(path) as file:
        return _numeric(all_variables(file))


def open_source(path: Path, selection: Selection) -> NetcdfSource:
    check_classic(path)
    with open_netcdf(path) as file:
        source = describe(file, path, selection)
        plain = [array for array in all_variables(file).values() if not is_compressed(array)]
        size = sum(math.prod(array.shape) * np.dtype(array.dtype).itemsize for array in plain)
    if size <= path.stat().st_size:
        return source
    # The library hides that it reads HDF5's virtual datasets and links, but the file is then too small.
    from hnn_cli.formats.containers.hdf5_links import files_behind

    return replace(source, paths=(path, *files_behind(path)))


def describe(file: Any, path: Path, selection: Selection) -> NetcdfSource:
    variables = all_variables(file)
    record = decode_record(path, text(vars(file).get(RECORD_NAME)))
    chosen = choose_variables(path, _numeric(variables), recall_variables(selection, record, variables))
    names = tuple(variable.name for variable in chosen)
    arrays = [variables[name] for name in names]
    check_block(path, math.prod(chunks_of(arrays[0]) or ()) * arrays[0].dtype.itemsize)
    axes = (
        check_axes(path, selection.axes, chosen[0].shape) if selection.axes else _find_axes(path, arrays[0])
    )
    validity = tuple(_validity(array, chosen[0].dtype) for array in arrays)
    info = with_meaning(describe_arrays(path, chosen, axes), list(map(vars, arrays)), validity)
    tags = {key: value for key, value in text_attributes(vars(file)).items() if key != "coordinates"}
    info = _add_coordinates(replace(info, tags=tags, format="NetCDF"), arrays[0], variables)
    titles = [{key: title for key in TITLES if (title := text(vars(array).get(key)))} for array in arrays]
    info = _add_spectrum(with_spectrum(info, tags=titles * (len(info.bands) // len(arrays))), variables)
    if set(names) <= set(record.get("variable", "").split(",")):
        info = apply_record(info, record)
    return NetcdfSource(info, (path,), names, validity)


def _numeric(variables: Mapping[str, Any]) -> list[Variable]:
    """Leaves out coordinates, such as the bounds of cells or the latitude of each pixel."""
    links = (text(vars(array).get(key)) for array in variables.values() for key in ("bounds", "coordinates"))
    coordinates = {name.rpartition("/")[2] for link in links if link for name in link.split()}
    return [
        Variable(name, array.shape, _dtype(array), isinstance(array.datatype, netCDF4.EnumType))
        for name, array in variables.items()
        if isinstance(array.datatype, np.dtype | netCDF4.EnumType)
        and array.dtype.kind in "iuf"
        and (array.name not in coordinates or array.ndim > 2)
    ]


def _dtype(array: Any) -> np.dtype:
    """Classic files have no unsigned types, and mark them with an attribute."""
    unsigned = array.dtype.kind == "i" and (text(vars(array).get("_Unsigned")) or "").lower() == "true"
    return np.dtype(f"u{array.dtype.itemsize}") if unsigned else np.dtype(array.dtype.name)


def _validity(array: Any, dtype: np.dtype) -> Validity:
    attributes = vars(array)
    if dtype.kind != array.dtype.kind:
        attributes = {
            key: value.astype(dtype) if getattr(value, "dtype", None) == array.dtype.name else value
            for key, value in attributes.items()
        }
    validity = Validity.of(attributes, dtype)
    if "_FillValue" in attributes or dtype.kind != array.dtype.kind:
        return validity
    return replace(validity, unwritten=default_fill(dtype))


def _along(array: Any, place: int) -> list[Any]:
    """The variables that run along one of its dimensions: the one of that name, then those that it lists."""
    dimension = array.dimensions[place]
    names = [dimension, *(text(vars(array).get("coordinates")) or "").split()]
    found = (find_variable(array.group(), name) for name in names)
    return [
        variable
        for variable in found
        if variable is not None
        and variable.dimensions[:1] == (dimension,)
        and variable.shape[0] == array.shape[place]
        and variable.ndim == 1 + (variable.dtype == "S1")
    ]


def _coordinate(array: Any, place: int, axis: str | None = None) -> Any:
    """Of several, the first that says that it is this axis."""
    found = _along(array, place)
    own = [variable for variable in found if variable.name == array.dimensions[place]]
    telling = [variable for variable in found if _axis(variable.name, variable) in list(axis or CUBE_AXES)]
    return next(iter(telling + own), None)


def _find_axes(path: Path, array: Any) -> str:
    found = [_axis(name, _coordinate(array, place)) for place, name in enumerate(array.dimensions)]
    spare = [axis for axis in "bt" if axis not in found]
    if found.count(None) == 1 and spare:
        found[found.index(None)] = spare[0]
    axes = "".join(axis or "" for axis in found)
    if len(set(axes)) < array.ndim or not {"y", "x"} <= set(axes):
        examples = " or ".join(dict.fromkeys(("tbyx"[-array.ndim :], "yxbt"[: array.ndim])))
        raise InputError(
            f"{array.name} in {path} has the dimensions {', '.join(array.dimensions)}, which do not say what "
            f"they are. Give their order with --axes, such as {examples}."
        )
    return axes


def _axis(name: str, coordinate: Any) -> str | None:
    attributes = {} if coordinate is None else vars(coordinate)
    signs = [(text(attributes.get(key)) or "").lower() for key in ("axis", "standard_name", "units")]
    if " since " in signs[-1]:
        return "t"
    return next((axis for axis, words in _AXIS_SIGNS.items() if set(signs) & set(words)), axis_of(name))


def _add_coordinates(info: CubeInfo, array: Any, variables: Mapping[str, Any]) -> CubeInfo:
    along = {axis: _coordinate(array, place, axis) for place, axis in enumerate(info.axes)}
    swath = swath_grid(info, find_geolocation(variables))
    info = replace(info, grid=read_grid(array, along["y"], along["x"], swath))
    time = along["t"] if "t" in along else find_variable(array.group(), "time")
    if time is not None and time.shape[:1] in ((), (len(info.dates),)):
        calendar = text(vars(time).get("calendar"))
        dates = tuple(map(parse_date, _texts(time))) or _cf_times(time, calendar)
        if len(dates) == len(info.dates):
            info = replace(info, dates=dates, calendar=calendar_of(calendar))
    if "b" not in along:
        return info
    labels = map(_texts, _along(array, info.axes.index("b")))
    described = vars(array).get("long_name")  # rioxarray lists the bands' names there.
    return with_spectrum(
        info, name=next(filter(None, labels), described if isinstance(described, list) else None)
    )


def _cf_times(time: Any, calendar: str | None) -> tuple[datetime | None, ...]:
    attributes, values = vars(time), np.asarray(time[...])
    if values.dtype.kind in "iuf" and attributes.keys() & {"scale_factor", "add_offset"}:
        values = unpacked(values, attributes)
    return cf_dates(values, text(attributes.get("units")), calendar)


def _add_spectrum(info: CubeInfo, variables: Mapping[str, Any]) -> CubeInfo:
    """From any group, as EMIT and PACE keep it in one of its own."""
    columns = {array.name: array for array in variables.values() if array.shape == (len(info.bands),)}
    if good := [columns[name] for name in ("good_wavelengths", "bbl") if name in columns]:
        info = with_spectrum(info, bad=[flag == 0 for flag in numbers(good[0][:])])
    spectrum = next((columns[name] for name in ("wavelength", "wavelengths", "wl") if name in columns), None)
    if spectrum is not None:
        widths = numbers(columns["fwhm"][:]) if "fwhm" in columns else None
        info = with_spectrum(info, wavelength=numbers(spectrum[:]), fwhm=widths)
        info = replace(info, wavelength_unit=text(vars(spectrum).get("units")))
    return info


def _texts(coordinate: Any) -> list[str]:
    if coordinate.dtype is str:
        return np.ravel(coordinate[...]).tolist()
    is_characters = coordinate.dtype == "S1" and coordinate.ndim == 2
    return (
        [row.tobytes().rstrip(b"\0").decode(errors="replace") for row in coordinate[:]]
        if is_characters
        else []
    )
