"""Turns variables into a cube, by the CF conventions.

`describe_cube` and `ArraySource` serve every format of named arrays. `decode` adds what named dimensions and
coordinate variables say, which NetCDF and Zarr have. For HDF5 and MAT, `companions` does that instead.
"""

import posixpath
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import reduce
from pathlib import Path
from typing import Any, cast

import numpy as np

from hnn_cli.cube import Band, Block, CubeInfo, Window
from hnn_cli.cube.axes import CUBE_AXES, Index, axis_of, check_axes, cube_shape, to_cube_order, window_index
from hnn_cli.cube.dates import calendar_of, cf_dates
from hnn_cli.cube.values import step_off
from hnn_cli.cube.views import ReadDates
from hnn_cli.errors import InputError
from hnn_cli.formats.metadata import (
    RECORD_NAME,
    Record,
    apply_record,
    decode_record,
    meant_calendar,
    numbers,
    parse_dates,
    recorded_axes,
    text,
    unpacked,
    with_band_fields,
)
from hnn_cli.formats.multidim import Dataset, Variable, choose_variables, leaf_name, recall_variables
from hnn_cli.formats.multidim.cf_grid import decode_grid, find_geolocation, swath_grid
from hnn_cli.formats.reading import FileSource, Selection, check_size, real_dtype
from hnn_cli.locations import Location

_CF_NODATA = ("_fillvalue", "missing_value")
_OTHER_NODATA = (
    "data_ignore_value",
    "data ignore value",
    "nodata",
    "no_data",
    "nodata_value",
    "no_data_value",
    "fill_value",
    "fillvalue",
    "missingvalue",
)
_PACKING = ("scale_factor", "add_offset", "scales", "offsets")
_RANGE = ("valid_range", "valid_min", "valid_max")
VALUE_ATTRIBUTES = (*_CF_NODATA, *_OTHER_NODATA, *_RANGE, *_PACKING, "units", "_unsigned")
"""In lower case, the attributes that say what the stored numbers mean."""
STALE_ATTRIBUTES = ("actual_range", "hnn_metadata")
TITLES = ("long_name", "standard_name")
"""What a variable says it holds. Its bands keep these as tags."""
_AXIS_SIGNS = {
    "y": ("y", "latitude", "projection_y_coordinate", "grid_latitude", "degrees_north"),
    "x": ("x", "longitude", "projection_x_coordinate", "grid_longitude", "degrees_east"),
    "t": ("t", "time"),
}


@dataclass(frozen=True)
class Validity:
    """The rule by which an array's attributes declare stored numbers missing."""

    markers: tuple[float, ...] = ()
    low: float | None = None
    high: float | None = None
    default_fill: float | None = None
    """What the library leaves where nothing was written. It is missing too, but no attribute says so."""

    @classmethod
    def of(cls, variable: Variable) -> "Validity":
        """Returns the rule that a variable's fill values and valid range give."""
        found = {key.lower(): numbers(value) for key, value in variable.attrs.items()}
        # `nodata` and its like are conventions of single programs, and yield to those of CF.
        markers = [value for key in _CF_NODATA for value in found.get(key, ())]
        markers = markers or [value for key in _OTHER_NODATA for value in found.get(key, ())]
        ends = found.get("valid_range", [])
        if len(ends) != 2:
            ends = [next(iter(found.get(key, ())), None) for key in _RANGE[1:]]
        # A range in floats on packed integers is in physical units, against the convention.
        ranges = [np.asarray(value) for key, value in variable.attrs.items() if key.lower() in _RANGE]
        is_packed = variable.dtype.kind != "f" and "scale_factor" in found
        if is_packed and any(limits.dtype.kind == "f" for limits in ranges):
            ends = [None, None]
        return cls(tuple(dict.fromkeys(markers)), ends[0], ends[1], variable.default_fill)

    def masked(self, values: np.ndarray, nodata: float | None) -> np.ndarray | None:
        """Flags the values that are missing besides NaN and `nodata`. Returns None if no rule applies."""
        tests = [values == marker for marker in self._others(nodata)]
        tests += [] if self.low is None else [values < self.low]
        tests += [] if self.high is None else [values > self.high]
        return reduce(np.logical_or, tests) if tests else None

    def made_valid(self, values: np.ndarray, nodata: float | None) -> np.ndarray:
        """Moves restored values that would read as missing to the nearest that do not."""
        masked = self.masked(values, nodata)
        if masked is None or not masked.any():
            return values
        bounds = self.low, self.high
        moved = values if bounds == (None, None) else np.clip(values, *bounds).astype(values.dtype)
        moved = step_off(moved, [nodata, *self._others(nodata)], bounds=bounds)
        return moved if nodata is None else np.where(values == nodata, values, moved)

    def _others(self, nodata: float | None) -> list[float]:
        markers = self.markers if self.default_fill is None else (*self.markers, self.default_fill)
        return [marker for marker in markers if marker != nodata and not np.isnan(marker)]


@dataclass(frozen=True)
class ArraySource(FileSource):
    """A cube that is stored as one array, or as one array for each band."""

    names: tuple[str, ...]
    validity: tuple[Validity, ...]
    steps: slice = field(default_factory=lambda: slice(None), kw_only=True)
    """The dates that `read` returns."""

    @property
    def date_reader(self) -> ReadDates:
        """Returns a function that reads a span of dates, and no chunk of other dates."""
        return self._read_dates

    def _read_dates(self, window: Window, steps: slice) -> Block:
        return replace(self, steps=steps).read(window)

    @property
    def order(self) -> str:
        """Returns the axes of the arrays as the format's library has them."""
        return self.info.axes

    @abstractmethod
    def _read_arrays(self, index: Index) -> list[np.ndarray]:
        """Returns the same part of each array."""

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        stored = self._read_arrays(window_index(window, self.order, self.steps))
        parts = [part.astype(self.info.dtype, copy=False) for part in stored]
        masks = [rule.masked(part, self.info.nodata) for part, rule in zip(parts, self.validity, strict=True)]
        if not any(mask is not None and mask.any() for mask in masks):
            return self._joined(parts), None
        masks_of_all = [np.zeros(parts[0].shape, bool) if mask is None else mask for mask in masks]
        return self._joined(parts), self._joined(masks_of_all)

    def _joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if len(parts) == 1:
            return to_cube_order(parts[0], self.order)
        return to_cube_order(np.stack(parts), "b" + self.order)


class CfSource(ArraySource):
    """A cube in a format with named dimensions, whose other variables an output can copy."""

    @abstractmethod
    def open_dataset(self) -> AbstractContextManager[Dataset]:
        """Opens the file, and gives all its variables."""


def decode(
    location: Location, dataset: Dataset, selection: Selection, format_name: str
) -> tuple[CubeInfo, tuple[str, ...], tuple[Validity, ...]]:
    """Returns the cube in a NetCDF file or a Zarr store, its variables' names, and their validity rules."""
    record = decode_record(location, text(dataset.attrs.get(RECORD_NAME)))
    selection = recall_variables(selection, record, dataset.variables)
    chosen = choose_variables(location, data_variables(dataset), selection)
    first, names = chosen[0], tuple(variable.name for variable in chosen)
    axes = stated_axes(location, first, selection.axes, {}) or _find_axes(location, dataset, first)
    validity = tuple(map(Validity.of, chosen))
    info = describe_cube(location, chosen, axes, validity)
    tags = {key: value for key, value in text_attributes(dataset.attrs).items() if key != "coordinates"}
    info = _with_coordinates(replace(info, tags=tags, format=format_name), dataset, first)
    titles = [{key: title for key in TITLES if (title := variable.text(key))} for variable in chosen]
    info = _with_wavelengths(with_band_fields(info, tags=titles * (len(info.bands) // len(chosen))), dataset)
    if set(names) <= set(record.get("variable", "").split(",")):
        info = apply_record(info, record)
    return info, names, validity


def data_variables(dataset: Dataset) -> list[Variable]:
    """Returns the variables that are not coordinates, such as cell bounds or the latitude of each pixel."""
    variables = dataset.variables.values()
    links = (variable.text(key) for variable in variables for key in ("bounds", "coordinates"))
    coordinates = {posixpath.basename(name) for link in links for name in link.split()}
    return [_unsigned(each) for each in variables if each.base_name not in coordinates or len(each.shape) > 2]


def describe_cube(
    location: Location,
    chosen: Sequence[Variable],
    axes: str,
    validity: Sequence[Validity],
    parts: Sequence[Path] = (),
) -> CubeInfo:
    """Returns the shape, scales, units and nodata of a cube. `parts` are other files that hold its values."""
    if len(chosen) > 1 and "b" in axes:
        raise InputError(f"The variables chosen in {location} have bands of their own. Give --var only one.")
    rows, cols, depth, dates = cube_shape(chosen[0].shape, axes)
    dtype = real_dtype(location, chosen[0].dtype)
    check_size(location, (rows, cols, depth * len(chosen), dates), dtype, parts)
    bands = tuple(band for variable in chosen for band in _bands(variable, depth, is_named=len(chosen) > 1))
    # Nodata is the marker that all arrays name first.
    firsts = [rule.markers[0] if rule.markers else None for rule in validity]
    nodata = firsts[0] if len(set(map(str, firsts))) == 1 else None
    markers = dict.fromkeys(marker for rule in validity for marker in rule.markers)
    reserved = tuple(marker for marker in markers if marker != nodata and not np.isnan(marker))
    names = ",".join(variable.name for variable in chosen)
    info = CubeInfo(rows, cols, bands, (None,) * dates, dtype, axes=axes, variable=names)
    return replace(info, nodata=nodata, reserved=reserved)


def stated_axes(location: Location, variable: Variable, given: str | None, record: Record) -> str | None:
    """Returns the order of a variable's axes, if the user or hnn's own record states it."""
    if given:
        return check_axes(cast(Path, location), given, variable.shape)  # Only its message names the file.
    return recorded_axes(record, variable.shape)


def text_attributes(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Returns the attributes that are text and still hold for a restored cube, to keep as tags."""
    found = {key: text(value) for key, value in attributes.items() if not key.startswith("_")}
    return {key: value for key, value in found.items() if value and key.lower() not in STALE_ATTRIBUTES}


def _bands(variable: Variable, depth: int, is_named: bool) -> Iterator[Band]:
    """Yields its `depth` bands with their scale, offset and unit."""

    def column(*keys: str) -> list[float]:
        found = (numbers(variable.attrs.get(key, "")) for key in keys)
        fitting = (values * (depth // len(values)) for values in found if len(values) in (1, depth))
        return next(fitting, [0.0] * depth)

    # rioxarray lists `scales` where they differ. NEON's Scale_Factor divides, where CF's multiplies.
    columns = column("scale_factor", "scales"), column("Scale_Factor"), column("add_offset", "offsets")
    name, unit = leaf_name(variable.name) if is_named else None, text(variable.attrs.get("units"))
    for scale, divisor, offset in zip(*columns, strict=True):
        yield Band(name, scale or 1 / (divisor or 1), offset, unit)


def _unsigned(variable: Variable) -> Variable:
    """Applies the attribute `_Unsigned`, by which classic NetCDF makes up for its lack of such types."""
    if variable.dtype.kind != "i" or variable.text("_Unsigned").lower() != "true":
        return variable
    dtype = np.dtype(f"u{variable.dtype.itemsize}")
    attrs = {
        key: value.astype(dtype) if np.asarray(value).dtype == variable.dtype else value
        for key, value in variable.attrs.items()
    }
    return replace(variable, dtype=dtype, attrs=attrs, default_fill=None)


def _along(dataset: Dataset, cube: Variable, place: int) -> list[Variable]:
    """Returns the variables that run along a dimension: the one of that name, then those that it lists."""
    dimension = cube.dims[place]
    found = (dataset.find(name, cube) for name in (dimension, *cube.text("coordinates").split()))
    return [
        variable
        for variable in filter(None, found)
        if variable.dims[:1] == (dimension,)
        and variable.shape[0] == cube.shape[place]
        and len(variable.shape) == 1 + (variable.dtype == "S1")
    ]


def _coordinate(dataset: Dataset, cube: Variable, place: int, axes: str = CUBE_AXES) -> Variable | None:
    """Returns the coordinate of a dimension. One that says that it is among `axes` is preferred."""
    found = _along(dataset, cube, place)
    own = [variable for variable in found if variable.base_name == cube.dims[place]]
    labelled = [variable for variable in found if _axis(variable.base_name, variable) in list(axes)]
    return next(iter(labelled + own), None)


def _find_axes(location: Location, dataset: Dataset, cube: Variable) -> str:
    found = [_axis(name, _coordinate(dataset, cube, place)) for place, name in enumerate(cube.dims)]
    spare = [axis for axis in "bt" if axis not in found]
    if found.count(None) == 1 and spare:
        found[found.index(None)] = spare[0]
    axes, count = "".join(filter(None, found)), len(found)
    if len(set(axes)) < count or not {"y", "x"} <= set(axes):
        examples = " or ".join(dict.fromkeys(("tbyx"[-count:], "yxbt"[:count])))
        raise InputError(
            f"{cube.base_name} in {location} has the dimensions {', '.join(cube.dims)}, which do not say "
            f"what they are. Give their order with --axes, such as {examples}."
        )
    return axes


def _axis(name: str, coordinate: Variable | None) -> str | None:
    """Returns the letter of an axis, from its coordinate's attributes or else from its name."""
    if coordinate is None:
        return axis_of(name)
    if " since " in coordinate.text("units").lower():
        return "t"
    signs = {coordinate.text(key).lower() for key in ("axis", "standard_name", "units")}
    return next((axis for axis, words in _AXIS_SIGNS.items() if signs & set(words)), axis_of(name))


def _with_coordinates(info: CubeInfo, dataset: Dataset, cube: Variable) -> CubeInfo:
    """Adds the grid, the dates and the names of the bands."""
    along = {axis: _coordinate(dataset, cube, place, axis) for place, axis in enumerate(info.axes)}
    swath = swath_grid(info, find_geolocation(dataset.variables.values()))
    info = replace(info, grid=decode_grid(dataset, cube, along["y"], along["x"], swath))
    time = along["t"] if "t" in along else dataset.find("time", cube)
    if time and time.shape[:1] in ((), (len(info.dates),)):
        dates = parse_dates(_texts(time)) or _cf_times(time, info.tags)
        if len(dates) == len(info.dates):
            info = replace(info, dates=dates, calendar=calendar_of(time.text("calendar") or None))
    if "b" not in along:
        return info
    labels = map(_texts, _along(dataset, cube, info.axes.index("b")))
    titles = cube.attrs.get("long_name")  # rioxarray lists the bands' names there.
    names = next(filter(None, labels), titles if isinstance(titles, list) else None)
    return with_band_fields(info, name=names)


def _cf_times(time: Variable, tags: Mapping[str, str]) -> tuple[datetime | None, ...]:
    values = np.asarray(time.read(...))
    if values.dtype.kind in "iuf" and time.attrs.keys() & {"scale_factor", "add_offset"}:
        values = unpacked(values, time.attrs)
    units = time.text("units") or None
    return cf_dates(values, units, meant_calendar(time.text("calendar") or None, units, tags))


def _with_wavelengths(info: CubeInfo, dataset: Dataset) -> CubeInfo:
    """Adds wavelengths, widths and bad bands from any group, as EMIT and PACE keep them in their own."""
    shape = (len(info.bands),)
    columns = {each.base_name: each for each in dataset.variables.values() if each.shape == shape}
    if good := columns.get("good_wavelengths") or columns.get("bbl"):
        info = with_band_fields(info, bad=[flag == 0 for flag in numbers(good.read(...))])
    if centres := columns.get("wavelength") or columns.get("wavelengths") or columns.get("wl"):
        widths = numbers(columns["fwhm"].read(...)) if "fwhm" in columns else None
        info = with_band_fields(info, wavelength=numbers(centres.read(...)), fwhm=widths)
        info = replace(info, wavelength_unit=text(centres.attrs.get("units")))
    return info


def _texts(coordinate: Variable) -> list[str]:
    if coordinate.dtype == "S1" and len(coordinate.shape) == 2:
        return [row.tobytes().rstrip(b"\0").decode(errors="replace") for row in coordinate.read(...)]
    return np.ravel(coordinate.read(...)).tolist() if coordinate.dtype.kind == "U" else []
