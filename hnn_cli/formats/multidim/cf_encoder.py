"""Turns a cube into variables, by the CF conventions.

`encode` lays out a whole NetCDF file or Zarr store. HDF5 and MAT have no coordinate variables, and take only
the names, attributes and values of the cube's own arrays from here.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.axes import stored_copy, stored_shape, usual_axes, window_index
from hnn_cli.cube.dates import STANDARD, cf_dates, epoch_seconds
from hnn_cli.formats.metadata import RECORD_NAME, decode_record, encode_record, text
from hnn_cli.formats.multidim import Dataset, Variable, leaf_name
from hnn_cli.formats.multidim.cf_decoder import STALE_ATTRIBUTES, TITLES, VALUE_ATTRIBUTES, CfSource, Validity
from hnn_cli.formats.multidim.cf_grid import MAPPING_NAME, encode_grid
from hnn_cli.formats.writing import Content
from hnn_cli.sensors.bands import is_packed_alike

_DIMENSIONS = {"t": "time", "b": "band", "y": "y", "x": "x"}
_TAKEN_NAMES = (*_DIMENSIONS.values(), MAPPING_NAME, "date", "lat", "lon", "band_name", "wavelength", "fwhm")
_TIME_UNITS = "seconds since 1970-01-01"
_GREGORIAN_REFORM = 1582
# Unsigned and 64-bit integers need NetCDF-4 and CF 1.9, and to be packed CF 1.11.
_CLASSIC_TYPES = ("int8", "int16", "int32", "float32", "float64")
# As attributes of a new file, tags of these names would speak of its structure, place or numbers.
_NOT_FOR_TAGS = (
    *VALUE_ATTRIBUTES,
    *STALE_ATTRIBUTES,
    *("conventions", "featuretype", "external_variables", "coordinates", "grid_mapping", "cell_methods"),
    *("standard_name", "long_name", "axis", "calendar", "crs", "crs_wkt", "spatial_ref", "gdal"),
    *("spec", "transform", "geotransform", "bounds"),
)
DEFAULT_FILLS = {
    "int16": 1 - 2**15,
    "uint16": 2**16 - 1,
    "int32": 1 - 2**31,
    "uint32": 2**32 - 1,
    "int64": 2 - 2**63,
    "uint64": 2**64 - 2,
    **dict.fromkeys(("float32", "float64"), 9.969209968386869e36),
}
"""What readers of NetCDF take for missing where no _FillValue is given. The User Guide exempts bytes."""


@dataclass(frozen=True)
class Encoded:
    """A file to write. The variables in `names` hold the cube, and get their values from `write_values`."""

    dataset: Dataset
    content: Content
    names: tuple[str, ...]
    validity: tuple[Validity, ...] = ()
    is_copy: bool = False
    """Whether it has the groups and the other variables of the input."""
    needs_netcdf4: bool = True
    """Whether the input's version of NetCDF may lack its types."""

    @property
    def cube(self) -> Variable:
        """Returns the first of the cube's variables, which all have one shape."""
        return self.dataset.variables[self.names[0]]


def encode(content: Content, like: CfSource | None, old: Dataset | None) -> Encoded:
    """Lays out a copy of the input `like` if the cube fits into its dataset `old`, or else a new file."""
    content = content.with_nodata().widened({"float16": "float32"})
    if like and old and same_layout(like.info, content.info):
        if same_encoding(like.info, content.info):
            return _encode_copy(content, like, old)
        if len(like.names) > 1 or is_packed_alike(content.info.bands):
            return _encode_copy(_clear_of_default_fill(content), like, old)
    return _encode_new(_clear_of_default_fill(content))


def write_values(
    targets: Sequence[Any],
    content: Content,
    order: str,
    chunks: Sequence[int] | None,
    validity: Sequence[Validity] = (),
) -> None:
    """Writes the cube into one array, or into one for each band, in whole chunks.

    `order` gives their axes.
    """
    for window in content.pieces(*(chunks[order.index(axis)] for axis in "yx" if chunks)):
        parts = split_arrays(content.values(window), len(targets), order)
        for target, part, rule in zip_longest(targets, parts, validity):
            values = rule.made_valid(part, content.info.nodata) if rule else part
            target[window_index(window, order)] = values.astype(target.dtype, copy=False)


def split_arrays(values: np.ndarray, count: int, axes: str) -> list[np.ndarray]:
    """Returns a cube (rows, cols, bands, dates) as one array with these axes, or one for each band."""
    return [stored_copy(values, axes)] if count == 1 else list(stored_copy(values, "b" + axes))


def band_groups(info: CubeInfo, count: int) -> list[tuple[Band, ...]]:
    """Returns the bands of each of `count` arrays: all in one, or one in each."""
    return [info.bands] if count == 1 else [(band,) for band in info.bands]


def as_arrays(info: CubeInfo, order: str, taken: Sequence[str] = (), by_band: bool = False) -> CubeInfo:
    """Returns `info` with the `variable` and `axes` of a new file, avoiding the names in `taken`.

    Each band gets its own array if it came in one, or with `by_band`.
    """
    axes, listed = usual_axes(info, order), (info.variable or "").split(",")
    if len(listed) == 1 and not by_band:
        name = output_name(info.variable)
        return replace(info, axes=axes, variable="cube" if name in taken else name)
    wanted = listed if len(listed) == len(info.bands) else [band.name for band in info.bands]
    names = [output_name(name, f"band_{place}") for place, name in enumerate(wanted, 1)]
    if len({name.lower() for name in (*names, *taken)}) < len(names) + len(taken):
        names = [f"band_{place}" for place in range(1, len(names) + 1)]
    return replace(info, axes=axes.replace("b", ""), variable=",".join(names))


def value_attributes(info: CubeInfo, bands: Sequence[Band]) -> dict[str, Any]:
    """Returns the fill value, scale, offset and unit of an array, as far as its bands agree on them."""
    first = bands[0]
    found: dict[str, Any] = {} if info.nodata is None else {"_FillValue": info.dtype.type(info.nodata)}
    if is_packed_alike(bands) and (first.scale, first.offset) != (1, 0):
        factor = np.float32 if info.dtype == np.float32 else np.float64  # CF 8.1: floats keep their type.
        found |= {"scale_factor": factor(first.scale), "add_offset": factor(first.offset)}
    return {**found, "units": first.unit} if first.unit and len({band.unit for band in bands}) == 1 else found


def same_layout(old: CubeInfo, new: CubeInfo) -> bool:
    """Tells whether the input's coordinates and the names of its bands hold for the output too."""
    pairs: list[tuple[object, object]] = [*zip(old.dates, new.dates, strict=False)]
    pairs += [(one.name, other.name) for one, other in zip(old.bands, new.bands, strict=False)]
    same_labels = all(one == other for one, other in pairs if one and other)
    return old.shape == new.shape and old.grid.transform == new.grid.transform and same_labels


def same_encoding(old: CubeInfo, new: CubeInfo) -> bool:
    """Tells whether the input's type, nodata, scales and offsets hold for the output too."""
    old_nodata, new_nodata = (str(info.nodata and float(info.nodata)) for info in (old, new))
    old_scales, new_scales = ([(band.scale, band.offset) for band in info.bands] for info in (old, new))
    return old.dtype == new.dtype and old_nodata == new_nodata and old_scales == new_scales


def output_name(variable: str | None, default: str = "cube") -> str:
    """Returns a name for a variable that is valid in every format."""
    name = re.sub(r"\W", "_", leaf_name(variable or ""), flags=re.ASCII)[:63]
    return name if name[:1].isalpha() and "," not in (variable or "") else default


def chunk_shape(shape: Sequence[int], axes: str, side: int) -> tuple[int, ...]:
    """Returns square chunks. Bands and dates share a chunk only if they are stored after the pixels."""
    first = min(axes.index("y"), axes.index("x"))
    return tuple(
        1 if place < first else min(side, length) if axis in "yx" else length
        for place, (axis, length) in enumerate(zip(axes, shape, strict=True))
    )


def _clear_of_default_fill(content: Content) -> Content:
    """Gives integers a nodata value if some of them would otherwise be taken for the default fill."""
    info = content.info
    fill = DEFAULT_FILLS.get(info.dtype.name) if info.nodata is None and info.dtype.kind != "f" else None
    if fill is None or not any((content.values(window) == fill).any() for window in content.pieces()):
        return content
    content = replace(content, masked=lambda part: np.zeros((part.rows, part.cols, *info.shape[2:]), bool))
    return content.with_nodata()


def _encode_new(content: Content) -> Encoded:
    # CF has one scale and offset for a variable.
    info = as_arrays(content.info, "tbyx", _TAKEN_NAMES, by_band=not is_packed_alike(content.info.bands))
    names, shape = tuple(str(info.variable).split(",")), stored_shape(info.shape, info.axes)
    dims = tuple(_dimension_name(info, axis) for axis in info.axes)
    times, band_labels = _time_variables(info), _band_variables(info)
    variables = [*encode_grid(info, *dims[-2:]), *times, *band_labels]
    keys = ["variable", "bands", "wavelength_unit", "gcps", "gcp_crs", "rpcs", *([] if times else ["dates"])]
    links = {}
    if info.grid.transform and info.grid.crs:
        links["grid_mapping"] = MAPPING_NAME
    else:
        keys += ["crs", "transform"]
    if "b" in info.axes and band_labels[1:]:
        links["coordinates"] = " ".join(variable.name for variable in band_labels[1:])
    chunks = chunk_shape(shape, info.axes, content.block_side())
    empty = Variable.of("", np.broadcast_to(info.dtype.type(0), shape), dims)
    for name, bands in zip(names, band_groups(info, len(names)), strict=True):
        attrs = {**_titles(name, bands), **value_attributes(info, bands), **links}
        variables.append(replace(empty, name=name, attrs=attrs, chunks=chunks, is_compressed=True))
    version = "CF-1.8" if info.dtype.name in _CLASSIC_TYPES else "CF-1.11"
    attrs = _with_tags({"Conventions": version}, info, keys)
    attrs.setdefault("title", "Restored cube")
    attrs.setdefault("history", "Written by hnn")
    dataset = Dataset({variable.name: variable for variable in variables}, attrs)
    return Encoded(dataset, replace(content, info=info), names)


def _titles(name: str, bands: Sequence[Band]) -> dict[str, str]:
    """Returns `long_name`, and `standard_name` if there is a unit, which CF requires with it."""
    keys = TITLES if bands[0].unit else ("long_name",)
    shared = {
        key: title
        for key in keys
        if (title := bands[0].tags.get(key)) and all(band.tags.get(key) == title for band in bands)
    }
    return {"long_name": (bands[0].name if len(bands) == 1 else None) or name, **shared}


def _dimension_name(info: CubeInfo, axis: str) -> str:
    """Names an axis. `time` must have a coordinate, and without a CRS only the names mark degrees."""
    if axis == "t" and not all(info.dates):
        return "date"
    is_in_degrees = axis in "yx" and info.grid.unit == "degrees"
    return {"y": "lat", "x": "lon"}[axis] if is_in_degrees else _DIMENSIONS[axis]


def _time_variables(info: CubeInfo) -> list[Variable]:
    """Returns the time coordinate, or nothing unless every date is known."""
    dates = tuple(filter(None, info.dates))
    if "t" not in info.axes or len(dates) < len(info.dates):
        return []
    calendar = info.calendar
    if calendar != STANDARD and cf_dates(epoch_seconds(dates, calendar), _TIME_UNITS, calendar) != dates:
        calendar = STANDARD  # These are new dates, which that calendar does not all have.
    seconds = np.array(epoch_seconds(dates, calendar), float)
    if calendar == STANDARD and min(dates).year <= _GREGORIAN_REFORM:
        calendar = "proleptic_gregorian"
    attrs = {"standard_name": "time", "axis": "T", "units": _TIME_UNITS, "calendar": calendar}
    if calendar in (STANDARD, "proleptic_gregorian"):
        attrs["units_metadata"] = "leap_seconds: none"
    return [Variable.of("time", seconds, ("time",), **attrs)]


def _band_variables(info: CubeInfo) -> list[Variable]:
    """Returns the band numbers, and after them the variables that label the bands (CF 6.1)."""
    bands, labels = info.bands, []
    units = {"units": info.wavelength_unit} if info.wavelength_unit else {}
    for name, column in ("wavelength", [b.wavelength for b in bands]), ("fwhm", [b.fwhm for b in bands]):
        if None not in column:
            labels.append(Variable.of(name, np.array(column, float), ("band",), long_name=name, **units))
    if "b" not in info.axes and not labels:
        return []
    if any(names := [band.name or "" for band in bands]):
        labels.append(Variable.of("band_name", names, ("band",), long_name="band name"))
    counts = np.arange(1, len(bands) + 1, dtype="i4")
    return [Variable.of("band", counts, ("band",), long_name="band number"), *labels]


def _encode_copy(content: Content, like: CfSource, old: Dataset) -> Encoded:
    info = replace(content.info, variable=like.info.variable, axes=like.info.axes)
    unchanged, variables = same_encoding(like.info, info), dict(old.variables)
    for name, bands in zip(like.names, band_groups(info, len(like.names)), strict=True):
        cube = variables[name]
        left_out = STALE_ATTRIBUTES + (() if unchanged else VALUE_ATTRIBUTES)
        attrs = {key: value for key, value in cube.attrs.items() if key.lower() not in left_out}
        if not unchanged:
            attrs |= value_attributes(info, bands)
            if "units" in cube.attrs and "units" not in attrs:
                attrs.pop("standard_name", None)
        chunks = cube.chunks and chunk_shape(cube.shape, info.axes, content.block_side())
        dtype = cube.dtype if unchanged else info.dtype
        variables[name] = replace(cube, dtype=dtype, attrs=attrs, chunks=chunks)
    attrs, needs_netcdf4 = dict(old.attrs), not unchanged and info.dtype.name not in _CLASSIC_TYPES
    if needs_netcdf4 and re.fullmatch(r"CF-1\.\d", text(attrs.get("Conventions")) or ""):
        attrs["Conventions"] = "CF-1.11"
    earlier = decode_record(like.location, text(attrs.get(RECORD_NAME)))
    attrs = _with_tags(attrs, info, ["variable", *(earlier if earlier or "t" in info.axes else ["dates"])])
    dataset, content = Dataset(variables, attrs), replace(content, info=info)
    validity = like.validity if unchanged else ()
    return Encoded(dataset, content, like.names, validity, is_copy=True, needs_netcdf4=needs_netcdf4)


def _with_tags(attrs: Mapping[str, Any], info: CubeInfo, keys: Sequence[str]) -> dict[str, Any]:
    """Adds the tags, and a record of `keys`. Tags whose name cannot be an attribute's go into the record."""
    new = {key: value for key, value in info.tags.items() if key.startswith("hnn_") or key not in attrs}
    odd = {
        key: value
        for key, value in new.items()
        if key.lower() in _NOT_FOR_TAGS or not re.fullmatch(r"[A-Za-z]\w{0,200}", key, re.ASCII)
    }
    record = encode_record(replace(info, tags=odd), [*keys, "tags"])
    return {**attrs, **{key: value for key, value in new.items() if key not in odd}, RECORD_NAME: record}
