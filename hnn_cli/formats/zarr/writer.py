"""Writes Zarr version 2, which xarray and GDAL both read: what the NetCDF writer would, array by array."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hnn_cli.cube import Source
from hnn_cli.formats.containers import netcdf_writer
from hnn_cli.formats.containers.netcdf import all_variables, open_netcdf
from hnn_cli.formats.spool import Content
from hnn_cli.formats.stores import OWN_ARRAYS
from hnn_cli.formats.zarr.reader import ZarrSource, is_in_skeleton
from hnn_cli.formats.zarr.store import DIMENSIONS

_COMPRESSION = {"id": "zlib", "level": 1}
_CHUNK_SIDE = 512


def write(path: Path, content: Content, like: Source | None) -> None:
    draft, beside = path.with_name("draft.nc"), {}
    if isinstance(like, ZarrSource):
        beside = {name: array for name, array in like.arrays.items() if name not in like.skeleton.names}
        like = like.skeleton
    netcdf_writer.write(draft, content, like)
    with open_netcdf(draft) as file:
        variables = all_variables(file)
        attributes = {**_attributes(file), OWN_ARRAYS: list(variables)}
        root = zarr.open_group(path, mode="w-", zarr_format=2, attributes=attributes)
        for name, variable in variables.items():
            # Of the other cubes in a store, such as its masks, the skeleton has no values.
            original = beside.get(name)
            is_lacking = (
                original is not None and original.shape == variable.shape and not is_in_skeleton(original)
            )
            _copy(root, name, variable, original if is_lacking else variable, content.info.grid.crs)
    zarr.consolidate_metadata(path)
    draft.unlink()


def _copy(root: Any, name: str, variable: Any, values: Any, crs: str | None) -> None:
    if variable.dtype is str:
        values = np.array(values[...], str)
    attributes = {**_attributes(variable), DIMENSIONS: list(variable.dimensions)}
    if crs and "grid_mapping" in attributes:  # GDAL looks for it only here.
        attributes["_CRS"] = {"wkt": crs}
    chunks = _chunks(variable)
    array = root.create_array(
        name,
        shape=variable.shape,
        dtype=values.dtype if variable.dtype is str else variable.dtype,
        chunks=chunks,
        fill_value=vars(variable).get("_FillValue"),
        compressors=_COMPRESSION,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )
    starts = (range(0, length, step) for length, step in zip(variable.shape, chunks, strict=True))
    for corner in itertools.product(*starts):
        index = tuple(slice(start, start + step) for start, step in zip(corner, chunks, strict=True))
        array[index or ...] = values[index or ...]


def _chunks(variable: Any) -> tuple[int, ...]:
    if variable.ndim < 2:
        return tuple(max(1, length) for length in variable.shape)
    if isinstance(stored := variable.chunking(), list) and math.prod(stored) > 1:
        return tuple(stored)
    longest = np.argsort(variable.shape, kind="stable")[-2:]
    return tuple(
        min(_CHUNK_SIDE, length) or 1 if axis in longest else 1 for axis, length in enumerate(variable.shape)
    )


def _attributes(holder: Any) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in vars(holder).items() if key != "_FillValue"}
