"""Writes NetCDF: the input's structure with new values, or else a new file by the CF conventions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Source
from hnn_cli.cube.axes import stored_shape, window_index
from hnn_cli.cube.dates import STANDARD, cf_dates, epoch_seconds
from hnn_cli.formats.attributes import text
from hnn_cli.formats.containers.arrays import (
    STALE_ATTRIBUTES,
    VALUE_ATTRIBUTES,
    Validity,
    as_arrays,
    band_groups,
    same_layout,
    same_meaning,
    split_arrays,
    value_attributes,
)
from hnn_cli.formats.containers.chunks import chunk_shape
from hnn_cli.formats.containers.netcdf import (
    TITLES,
    NetcdfSource,
    all_variables,
    chunks_of,
    default_fill,
    is_compressed,
    open_netcdf,
)
from hnn_cli.formats.containers.netcdf_copy import (
    copy_groups,
    copy_values,
    create_variable,
    declare_copy,
    group_of,
)
from hnn_cli.formats.containers.netcdf_grid import MAPPING_NAME, write_grid
from hnn_cli.formats.record import RECORD_NAME, decode_record, encode_record
from hnn_cli.formats.spool import Content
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
)


def write(path: Path, content: Content, like: Source | None) -> None:
    content = content.with_nodata().widened({"float16": "float32"})
    info = content.info
    model = like if isinstance(like, NetcdfSource) and same_layout(like.info, info) else None
    if model and same_meaning(model.info, info):
        _rewrite(path, content, model)
    elif model and (len(model.names) > 1 or is_packed_alike(info.bands)):
        _rewrite(path, _clear_of_default_fill(content), model)
    else:
        _write_new(path, _clear_of_default_fill(content))


def _clear_of_default_fill(content: Content) -> Content:
    """Without a _FillValue, readers take the type's default for one. Values that equal it need another."""
    info = content.info
    fill = default_fill(info.dtype) if info.nodata is None and info.dtype.kind != "f" else None
    if fill is None or not any((content.values(window) == fill).any() for window in content.pieces()):
        return content
    return replace(
        content, hidden=lambda part: np.zeros((part.rows, part.cols, *info.shape[2:]), bool)
    ).with_nodata()


def _write_new(path: Path, content: Content) -> None:
    # CF has one scale and offset for a variable.
    info = as_arrays(content.info, "tbyx", _TAKEN_NAMES, by_band=not is_packed_alike(content.info.bands))
    names, shape = str(info.variable).split(","), stored_shape(info.shape, info.axes)
    chunks = chunk_shape(shape, info.axes, content.block_side())
    with open_netcdf(path, "w") as file:
        dimensions = [
            file.createDimension(_dimension_name(info, axis), size)
            for axis, size in zip(info.axes, shape, strict=True)
        ]
        links = write_grid(file, info.grid, *dimensions[-2:])
        is_dated = _write_dates(file, info)
        if labels := _write_bands(file, info):
            links["coordinates"] = " ".join(labels)
        arrays = []
        for name, bands in zip(names, band_groups(info, len(names)), strict=True):
            attributes = {**_titles(name, bands), **value_attributes(info, bands), **links}
            arrays.append(
                create_variable(file, name, info.dtype, dimensions, attributes, chunks, True, prefill=False)
            )
        file.Conventions = "CF-1.8" if info.dtype.name in _CLASSIC_TYPES else "CF-1.11"
        keys = ["variable", "bands", "wavelength_unit", "gcps", "gcp_crs", "rpcs"]
        keys += [] if "grid_mapping" in links else ["crs", "transform"]
        _describe(file, info, keys if is_dated else [*keys, "dates"])
        for key, value in (("title", "Restored cube"), ("history", "Written by hnn")):
            file.setncattr(key, vars(file).get(key, value))
        _fill(arrays, content, info.axes, [Validity()] * len(arrays))


def _titles(name: str, bands: Sequence[Band]) -> dict[str, str]:
    """A standard name needs a unit, which codes such as those of the filled mask do not have."""
    keys = TITLES if bands[0].unit else ("long_name",)
    shared = {
        key: title
        for key in keys
        if (title := bands[0].tags.get(key)) and all(band.tags.get(key) == title for band in bands)
    }
    return {"long_name": (bands[0].name if len(bands) == 1 else None) or name, **shared}


def _dimension_name(info: CubeInfo, axis: str) -> str:
    """Readers expect a coordinate for `time`, and without a system know degrees by their names."""
    if axis == "t" and not all(info.dates):
        return "date"
    return (
        {"y": "lat", "x": "lon"}[axis] if axis in "yx" and info.grid.unit == "degrees" else _DIMENSIONS[axis]
    )


def _write_dates(file: Any, info: CubeInfo) -> bool:
    dates = tuple(date for date in info.dates if date)
    if "t" not in info.axes or len(dates) < len(info.dates):
        return False
    calendar = info.calendar
    if calendar != STANDARD and cf_dates(epoch_seconds(dates, calendar), _TIME_UNITS, calendar) != dates:
        calendar = STANDARD  # New dates, which that calendar does not all have.
    time = file.createVariable("time", "f8", ("time",))
    time[:] = epoch_seconds(dates, calendar)
    if calendar == STANDARD and min(dates).year <= _GREGORIAN_REFORM:
        calendar = "proleptic_gregorian"
    time.setncatts({"standard_name": "time", "axis": "T", "units": _TIME_UNITS, "calendar": calendar})
    if calendar in (STANDARD, "proleptic_gregorian"):
        time.units_metadata = "leap_seconds: none"
    return True


def _write_bands(file: Any, info: CubeInfo) -> list[str]:
    """Returns the variables that label the cube's band axis (CF 6.1)."""
    spectrum = {key: [getattr(band, key) for band in info.bands] for key in ("wavelength", "fwhm")}
    columns: dict[str, Any] = {
        key: np.array(column, float) for key, column in spectrum.items() if None not in column
    }
    if "b" not in info.axes:
        if not columns:
            return []
        file.createDimension("band", len(info.bands))
    if any(band.name for band in info.bands):
        columns["band_name"] = np.array([band.name or "" for band in info.bands], object)
    for name, column in {"band": np.arange(1, len(info.bands) + 1, dtype="i4"), **columns}.items():
        variable = file.createVariable(name, str if column.dtype == object else column.dtype, ("band",))
        variable[:] = column
        variable.long_name = "band number" if name == "band" else name.replace("_", " ")
        if name in spectrum and info.wavelength_unit:
            variable.units = info.wavelength_unit
    return list(columns) if "b" in info.axes else []


def _rewrite(path: Path, content: Content, like: NetcdfSource) -> None:
    info = replace(content.info, variable=like.info.variable)
    unchanged = same_meaning(like.info, info)
    bands = dict(zip(like.names, band_groups(info, len(like.names)), strict=True))
    with open_netcdf(like.paths[0]) as old:
        fits = unchanged or info.dtype.name in _CLASSIC_TYPES
        with open_netcdf(path, "w", format=old.data_model if fits else "NETCDF4") as file:
            if file.data_model.startswith("NETCDF3"):
                file.set_fill_off()  # Otherwise every entry is written twice.
            copy_groups(old, file)
            arrays, copies = {}, []
            for name, source in all_variables(old).items():
                if name in bands:
                    meaning = None if unchanged else value_attributes(info, bands[name])
                    chunks = chunk_shape(source.shape, like.info.axes, content.block_side())
                    arrays[name] = _renew(file, source, info.dtype, meaning, chunks)
                else:
                    copies.append((source, declare_copy(file, source)))
            if not fits and re.fullmatch(r"CF-1\.\d", text(vars(old).get("Conventions")) or ""):
                file.Conventions = "CF-1.11"
            earlier = decode_record(like.paths[0], text(vars(old).get(RECORD_NAME)))
            _describe(file, info, ["variable", *(earlier if earlier or "t" in like.info.axes else ["dates"])])
            for source, copy in copies:
                copy_values(source, copy)
            validity = like.validity if unchanged else [Validity()] * len(arrays)
            _fill([arrays[name] for name in like.names], content, like.info.axes, validity)


def _renew(
    file: Any, source: Any, dtype: np.dtype, meaning: dict[str, Any] | None, chunks: Sequence[int]
) -> Any:
    """The cube's variable. With a new `meaning`, it loses the attributes that described the old numbers."""
    left_out = STALE_ATTRIBUTES + (() if meaning is None else VALUE_ATTRIBUTES)
    attributes = {key: value for key, value in vars(source).items() if key.lower() not in left_out}
    if meaning is not None and "units" in vars(source) and "units" not in meaning:
        attributes.pop("standard_name", None)
    return create_variable(
        group_of(file, source),
        source.name,
        source.dtype.name if meaning is None else dtype,
        source.dimensions,
        attributes | (meaning or {}),
        chunks if chunks_of(source) else None,
        is_compressed(source),
        prefill=False,
    )


def _describe(file: Any, info: CubeInfo, keys: Sequence[str]) -> None:
    """Tags become attributes. Those whose name cannot be one go into the record."""
    present = vars(file)
    new = {key: value for key, value in info.tags.items() if key.startswith("hnn_") or key not in present}
    odd = {
        key: value
        for key, value in new.items()
        if key.lower() in _NOT_FOR_TAGS or not re.fullmatch(r"[A-Za-z]\w{0,200}", key, re.ASCII)
    }
    file.setncatts({key: value for key, value in new.items() if key not in odd})
    file.setncattr(RECORD_NAME, encode_record(replace(info, tags=odd), [*keys, "tags"]))


def _fill(arrays: Sequence[Any], content: Content, axes: str, validity: Sequence[Validity]) -> None:
    side = content.block_side()
    for array in filter(chunks_of, arrays):
        array.set_var_chunk_cache(size=1 << 20)  # Each chunk is written once and whole.
    for window in content.pieces(side, side) if chunks_of(arrays[0]) else content.pieces():
        parts = split_arrays(content.values(window), len(arrays), axes)
        for array, part, rule in zip(arrays, parts, validity, strict=True):
            array[window_index(window, axes)] = rule.admit(part, content.info.nodata).astype(
                array.dtype, copy=False
            )
