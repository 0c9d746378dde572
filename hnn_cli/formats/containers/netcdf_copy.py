"""Copies the groups, types and variables of a NetCDF file."""

from collections.abc import Mapping, Sequence
from typing import Any

import netCDF4
import numpy as np

from hnn_cli.formats.containers.chunks import modest_slabs
from hnn_cli.formats.containers.netcdf import chunks_of, is_compressed


def create_variable(
    group: Any,
    name: str,
    dtype: Any,
    dimensions: Sequence[Any],
    attributes: Mapping[str, Any],
    chunks: Sequence[int] | None = None,
    compress: bool = False,
    prefill: bool = True,
) -> Any:
    """Takes numbers as they are to be stored. Without `prefill`, each entry has to be written."""
    storage = {"compression": "zlib", "complevel": 1, "shuffle": True} if compress else {}
    fill = attributes.get("_FillValue", None if prefill else False)
    array = group.createVariable(name, dtype, dimensions, fill_value=fill, chunksizes=chunks, **storage)
    array.set_auto_maskandscale(False)
    array.set_auto_chartostring(False)
    array.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    return array


def copy_groups(old: Any, new: Any) -> None:
    """With their dimensions, types and attributes."""
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else dimension.size)
    for name, kind in old.enumtypes.items():
        new.createEnumType(kind.dtype, name, kind.enum_dict)
    for name, kind in old.cmptypes.items():
        new.createCompoundType(kind.dtype, name)
    for name, kind in old.vltypes.items():
        new.createVLType(kind.dtype, name)
    new.setncatts(vars(old))
    for name, group in old.groups.items():
        copy_groups(group, new.createGroup(name))


def group_of(file: Any, source: Any) -> Any:
    """The group in `file` that stands for that of `source`."""
    return file if source.group().path == "/" else file[source.group().path]


def declare_copy(file: Any, source: Any) -> Any:
    group = group_of(file, source)
    is_ragged = isinstance(source.datatype, netCDF4.VLType)
    chunks = None if is_ragged else chunks_of(source)
    if chunks:  # A fixed dimension takes no chunk longer than itself.
        chunks = [min(chunk, length or chunk) for chunk, length in zip(chunks, source.shape, strict=True)]
    dtype, compress = _copied_type(group, source), is_compressed(source) and not is_ragged
    return create_variable(group, source.name, dtype, source.dimensions, vars(source), chunks, compress)


def copy_values(source: Any, copy: Any) -> None:
    for slab in modest_slabs(source.shape, chunks_of(source)):
        values = source[slab or ...]
        if isinstance(copy.datatype, netCDF4.EnumType):
            # netCDF4 refuses values that are not members, such as that of entries never written.
            members: Any = copy.datatype.enum_dict
            members.update({value: value for value in np.unique(values).tolist()})
        copy[slab or ...] = values


def _copied_type(group: Any, source: Any) -> Any:
    if source.dtype is str or isinstance(source.datatype, np.dtype):
        return str if source.dtype is str else source.dtype.newbyteorder("=")
    root, waiting = group, [group]
    while root.parent is not None:
        waiting.append(root := root.parent)
    for found in waiting:  # The nearest group first, and then any other.
        types = found.enumtypes | found.cmptypes | found.vltypes
        if source.datatype.name in types:
            return types[source.datatype.name]
        waiting += [inner for inner in found.groups.values() if inner not in waiting]
    return source.dtype
