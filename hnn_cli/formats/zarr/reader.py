"""Reads Zarr. The NetCDF reader describes a skeleton of the store, which has all but the cubes' values."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.axes import window_index
from hnn_cli.cube.values import as_stored
from hnn_cli.errors import InputError
from hnn_cli.formats.containers import netcdf
from hnn_cli.formats.containers.arrays import join_arrays
from hnn_cli.formats.containers.variables import Variable
from hnn_cli.formats.guards import MAX_SIDE
from hnn_cli.formats.source import FileSource, Selection, Transfer
from hnn_cli.formats.stores import OWN_ARRAYS
from hnn_cli.formats.zarr.store import DIMENSIONS, dimension_names, nodata_of, open_store
from hnn_cli.locations import Location, is_remote, name_of
from hnn_cli.locations.copies import scratch_folder

MOST_CHUNK_BYTES = 4 << 30
_BARE_DIMENSIONS = ("y", "x", "band", "time")
# The bounds of a cell have two or four corners.
_MOST_CORNERS = 4


@dataclass(frozen=True)
class ZarrSource(FileSource):
    store: Location
    skeleton: netcdf.NetcdfSource
    steps: slice = field(default_factory=lambda: slice(None))

    @property
    def location(self) -> Location:
        return self.store

    @cached_property
    def arrays(self) -> dict[str, Any]:
        return open_store(self.store)[1]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "arrays"}

    def read_dates(self, window: Window, steps: slice) -> Block:
        """Reads no chunk of other dates."""
        part = replace(self, steps=steps)
        vars(part)["arrays"] = self.arrays
        return part.read(window)

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        info = self.info
        pairs = zip(info.axes, window_index(window, info.axes), strict=True)
        index = tuple(self.steps if axis == "t" else part for axis, part in pairs)
        parts = [self.arrays[name][index].astype(info.dtype, copy=False) for name in self.skeleton.names]
        return join_arrays(parts, info.axes, self.skeleton.validity, info.nodata)


def list_arrays(location: Location) -> list[Variable]:
    return netcdf.list_arrays(_skeleton(location, *open_store(location)))


def open_source(location: Location, selection: Selection) -> ZarrSource:
    attributes, arrays = open_store(location)
    path = _skeleton(location, attributes, arrays)
    try:
        with netcdf.open_netcdf(path) as file:
            skeleton = netcdf.describe(file, path, selection)
    except InputError as error:
        raise InputError(str(error).replace(str(path), str(location))) from None
    # A store has no default fill but its own.
    skeleton = replace(skeleton, validity=tuple(replace(rule, unwritten=None) for rule in skeleton.validity))
    info, first = replace(skeleton.info, format="Zarr"), arrays[skeleton.names[0]]
    if (size := math.prod(first.chunks) * first.dtype.itemsize) > MOST_CHUNK_BYTES:
        raise InputError(
            f"{location} has chunks of {size:,} bytes, past the limit of 4 GiB. Save it in smaller ones."
        )
    rows, cols = (first.chunks[info.axes.index(axis)] for axis in "yx")
    transfer = Transfer((rows, cols), math.prod(info.shape[2:]) * info.dtype.itemsize, by_date=True)
    return ZarrSource(
        info, (name_of(location),), location, skeleton, transfer=transfer if is_remote(location) else None
    )


def is_in_skeleton(array: Any) -> bool:
    """Whether its values are, as those of coordinates and their bounds."""
    return array.size <= _MOST_CORNERS * MAX_SIDE and (
        array.ndim < 2 or array.shape[1:] in ((2,), (_MOST_CORNERS,))
    )


def _skeleton(location: Location, attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> Path:
    path = scratch_folder() / name_of(location).name
    with netcdf.open_netcdf(path, "w") as file:
        file.setncatts(_attributes(attributes))
        for name, array in arrays.items():
            folder, _, leaf = name.rpartition("/")
            _declare(file.createGroup(folder) if folder else file, leaf, array)
    return path


def _declare(group: Any, name: str, array: Any) -> None:
    is_text, is_time = array.dtype.kind in "OSTU", array.dtype.kind == "M"
    if not (array.dtype.kind in "biuf" or (is_text or is_time) and is_in_skeleton(array)):  # noqa: RUF021
        return
    # NetCDF has no booleans and no float16.
    dtype = np.dtype("f8") if is_time else np.dtype("u1") if is_text else _netcdf_type(array.dtype)
    nodata = None if is_text or is_time or array.dtype.kind == "b" else nodata_of(array)
    variable = group.createVariable(
        name,
        str if is_text else dtype,
        _dimensions(group, array),
        fill_value=None if nodata is None else as_stored(float(nodata), dtype),
        chunksizes=None if is_in_skeleton(array) else [min(max(length, 1), 64) for length in array.shape],
    )
    variable.set_auto_maskandscale(False)
    variable.setncatts(_attributes(array.attrs))
    if not is_in_skeleton(array):
        return
    values = np.asarray(array[...])
    if is_time:
        values, variable.units = (
            (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"),
            "seconds since 1970-01-01",
        )
    if is_text:
        values = np.array([_text(value) for value in values.ravel()], object).reshape(values.shape)
    variable[...] = values if is_text else values.astype(dtype)


def _netcdf_type(dtype: np.dtype) -> np.dtype:
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _dimensions(group: Any, array: Any) -> list[str]:
    """An array that names no axes is rows, cols, bands and dates, like one in a MAT file."""
    bare = _BARE_DIMENSIONS if 2 <= array.ndim <= len(_BARE_DIMENSIONS) else ["dim"] * array.ndim
    names = []
    for name, length in zip(dimension_names(array) or bare, array.shape, strict=False):
        if name in group.dimensions and group.dimensions[name].size != length:
            name = f"{name}_{length}"
        if name not in group.dimensions:
            group.createDimension(name, length)
        names.append(name)
    return names


def _attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """JSON's values as NetCDF's. The CRS of GDAL and of GeoZarr get names that the NetCDF reader knows."""
    found = {
        key: value
        for key, value in stored.items()
        if key not in (DIMENSIONS, OWN_ARRAYS) and key[:1].isalpha() and "/" not in key
    }
    gdal = stored.get("_CRS")
    for system in (
        gdal.get("wkt") if isinstance(gdal, dict) else None,
        *map(stored.get, ("proj:wkt2", "proj:code")),
    ):
        if isinstance(system, str):
            found.setdefault("crs_wkt", system)

    def converted(value: Any) -> Any:
        parts = value if isinstance(value, list) else [value]
        are_numbers = parts and all(
            type(part) is float or (type(part) is int and abs(part) < 2**63) for part in parts
        )
        return value if are_numbers or isinstance(value, str) else json.dumps(value)

    return {key: converted(value) for key, value in found.items()}
