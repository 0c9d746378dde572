"""Reads and writes NetCDF, classic and 4."""

import math
import posixpath
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import netCDF4
import numpy as np

from hnn_cli.cube import Source
from hnn_cli.cube.axes import Index
from hnn_cli.formats.multidim import Dataset, Variable, read_array, small_slabs
from hnn_cli.formats.multidim.cf_decoder import CfSource, data_variables, decode
from hnn_cli.formats.multidim.cf_encoder import DEFAULT_FILLS, Encoded, chunk_shape, encode, write_values
from hnn_cli.formats.reading import DamageError, Selection, check_block, check_length, utf8_name
from hnn_cli.formats.writing import Content

# The C library must not be entered by two threads at once.
_LIBRARY = threading.RLock()
_WIDTHS = {b"CDF\1": (4, 4), b"CDF\2": (4, 8), b"CDF\5": (8, 8)}
"""The bytes of a count and of an offset."""
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_LONGEST_NAME, _MOST_AXES = 256, 1024


class NetcdfSource(CfSource):
    """A cube in a NetCDF file."""

    @contextmanager
    def open_dataset(self) -> Iterator[Dataset]:
        """Opens the file, and gives all its variables."""
        with _open(self.paths[0]) as file:
            yield _dataset(file)

    def _read_arrays(self, index: Index) -> list[np.ndarray]:
        with _open(self.paths[0]) as file:
            arrays = [(name, file[name]) for name in self.names]
            return [read_array((self.location, name), own, index, _chunks(own)) for name, own in arrays]


def list_arrays(path: Path) -> list[Variable]:
    """Returns the variables of a file, without its coordinates."""
    _check_classic(path)
    with _open(path) as file:
        return data_variables(_dataset(file))


def open_source(path: Path, selection: Selection) -> NetcdfSource:
    """Reads the header and the coordinates, and returns the cube that `selection` names."""
    _check_classic(path)
    with _open(path) as file:
        dataset = _dataset(file)
        info, names, validity = decode(path, dataset, selection, "NetCDF")
    check_block(path, math.prod(dataset.variables[names[0]].chunks or ()) * info.dtype.itemsize)
    plain = [variable for variable in dataset.variables.values() if not variable.is_compressed]
    if sum(math.prod(variable.shape) * variable.dtype.itemsize for variable in plain) <= path.stat().st_size:
        return NetcdfSource(info, (path,), names, validity)
    # The library hides that it reads HDF5's virtual datasets and links, but the file is then too small.
    from hnn_cli.formats.multidim.hdf5 import linked_files

    return NetcdfSource(info, (path, *linked_files(path)), names, validity)


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes a copy of the NetCDF file `like` with new values, or else a new file."""
    if not isinstance(like, NetcdfSource):
        _write(path, encode(content, None, None), None)
        return
    with _open(like.paths[0]) as old:
        encoded = encode(content, like, _dataset(old))
        _write(path, encoded, old if encoded.is_copy else None)


def _write(path: Path, encoded: Encoded, old: Any) -> None:
    """Writes the variables. `old` is the open input whose groups and types they need, or None."""
    variables, cube = encoded.dataset.variables, encoded.cube
    layers = [variables[name] for name in encoded.names]
    is_compressed = all(layer.is_compressed for layer in layers)
    with _open(path, "w", format="NETCDF4" if encoded.needs_netcdf4 else old.data_model) as file:
        if file.data_model.startswith("NETCDF3"):
            file.set_fill_off()  # Otherwise every entry is written twice.
        if old:
            _copy_groups(old, file)
        else:
            declared = [cube, *variables.values()]
            sizes = {dim: each.shape[at] for each in declared for at, dim in enumerate(each.dims)}
            for dim, size in sizes.items():
                file.createDimension(dim, size)
        arrays = {name: _create(file, each, name in encoded.names, old) for name, each in variables.items()}
        file.setncatts(encoded.dataset.attrs)
        for name, variable in variables.items():
            if name not in encoded.names:
                _copy_values(variable, arrays[name])
        if not is_compressed:
            targets = [arrays[name] for name in encoded.names]
            _write_cube(targets, encoded, _chunks(targets[0]))
    if is_compressed:
        from hnn_cli.formats.multidim.chunks import chunk_writers

        with _LIBRARY, chunk_writers(path, layers) as writers:
            _write_cube(writers, encoded, cube.chunks)


def _write_cube(targets: Sequence[Any], encoded: Encoded, chunks: Sequence[int] | None) -> None:
    content, axes = encoded.content, encoded.content.info.axes
    blocks = chunk_shape(encoded.cube.shape, axes, content.block_side()) if chunks else None
    write_values(targets, content, axes, blocks, encoded.validity)


@contextmanager
def _open(path: Path, mode: Any = "r", **options: Any) -> Iterator[Any]:
    """Opens a file so that it reads and writes numbers as they are stored."""
    with _LIBRARY, _small_chunk_cache(), utf8_name(path) as name:
        file = netCDF4.Dataset(name, mode, **options)
        try:
            with file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                yield file
        finally:
            # When closing fails, as on a full disk, netCDF4 tries again on a freed handle and crashes.
            vars(netCDF4.Dataset)["_isopen"].__set__(file, 0)


@contextmanager
def _small_chunk_cache() -> Iterator[None]:
    """Gives each variable a cache of 1 MB, not 64, since no chunk is used twice while its file is open."""
    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(1 << 20)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)


def _groups(group: Any) -> list[Any]:
    """Returns a group and all groups below it."""
    return [group, *(found for inner in group.groups.values() for found in _groups(inner))]


def _dataset(file: Any) -> Dataset:
    groups = _groups(file)
    variables = [_variable(array) for group in groups for array in group.variables.values()]
    group_attrs = {group.path.lstrip("/"): vars(group) for group in groups[1:]}
    return Dataset({variable.name: variable for variable in variables}, vars(file), group_attrs)


def _variable(array: Any) -> Variable:
    name, attrs = f"{array.group().path}/{array.name}".lstrip("/"), vars(array)
    variable = Variable(name, array.shape, np.dtype(array.dtype), array.__getitem__, array.dimensions, attrs)
    if isinstance(array.datatype, netCDF4.VLType):  # It holds text, or ragged rows.
        return variable if array.dtype is str else replace(variable, dtype=np.dtype(object))
    dtype = np.dtype(array.dtype.name) if array.dtype.kind in "iuf" else array.dtype.newbyteorder("=")
    if chunks := _chunks(array):  # A copy's fixed dimension takes no chunk longer than itself.
        chunks = [min(chunk, length or chunk) for chunk, length in zip(chunks, array.shape, strict=True)]
    return replace(
        variable,
        dtype=dtype,
        chunks=chunks,
        is_compressed=any((array.filters() or {}).values()),
        is_categorical=isinstance(array.datatype, netCDF4.EnumType),
        default_fill=None if "_FillValue" in attrs else DEFAULT_FILLS.get(dtype.name),
    )


def _chunks(array: Any) -> list[int] | None:
    return chunks if isinstance(chunks := array.chunking(), list) else None


def _create(file: Any, variable: Variable, is_cube: bool, old: Any) -> Any:
    """Declares a variable. Unless it is the cube, it keeps a user-defined type of the input `old`."""
    group = file[posixpath.dirname(variable.name)] if "/" in variable.name else file
    dtype: Any = str if variable.dtype.kind == "U" else variable.dtype
    if old and not (is_cube or dtype is str or isinstance(old[variable.name].datatype, np.dtype)):
        dtype = _copied_type(file, group, old[variable.name])
    attrs = dict(variable.attrs)
    fill = attrs.pop("_FillValue", False if is_cube else None)  # Each entry of the cube will be written.
    storage = {"compression": "zlib", "complevel": 1, "shuffle": True} if variable.is_compressed else {}
    array = group.createVariable(
        variable.base_name, dtype, variable.dims, fill_value=fill, chunksizes=variable.chunks, **storage
    )
    array.set_auto_maskandscale(False)
    array.set_auto_chartostring(False)
    array.setncatts(attrs)
    return array


def _copied_type(file: Any, group: Any, source: Any) -> Any:
    """Returns the copy of a user-defined type, from the nearest group that has it or else from any other."""
    nearest = [group]
    while nearest[-1].parent is not None:
        nearest.append(nearest[-1].parent)
    for each in *nearest, *_groups(file):
        if found := (each.enumtypes | each.cmptypes | each.vltypes).get(source.datatype.name):
            return found
    return source.dtype


def _copy_groups(old: Any, new: Any) -> None:
    """Copies the groups with their dimensions, types and attributes, but without their variables."""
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
        _copy_groups(group, new.createGroup(name))


def _copy_values(variable: Variable, array: Any) -> None:
    for slab in small_slabs(variable.shape, variable.chunks):
        values = variable.read(slab or ...)
        if isinstance(array.datatype, netCDF4.EnumType):
            # netCDF4 refuses values that are not members, such as that of entries never written.
            members: Any = array.datatype.enum_dict
            members.update({value: value for value in np.unique(values).tolist()})
        array[slab or ...] = values


def _check_classic(path: Path) -> None:
    """Refuses a damaged classic file.

    The library may crash on a wrong count, and reads zeros past the end.
    """
    with path.open("rb") as file:
        if widths := _WIDTHS.get(file.read(4)):
            check_length(path, _ClassicHeader(file, path.stat().st_size, *widths).data_end())


class _ClassicHeader:
    """A parser of the header (NetCDF User Guide, "File Format Specifications") that checks each count."""

    def __init__(self, file: BinaryIO, size: int, count_bytes: int, offset_bytes: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = count_bytes, offset_bytes

    def data_end(self) -> int:
        """Returns the length that the file must have."""
        records = self._number(self._count_bytes)
        if records == 256**self._count_bytes - 1:  # A streamed file leaves their number open.
            records = 0
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        slabs = [size for _, size, in_records in variables if in_records]
        # The slabs of a record are padded, unless there is only one.
        record = sum(size + -size % 4 for size in slabs) if len(slabs) > 1 else sum(slabs)
        ends = [
            start + size + (records - 1) * record * in_records
            for start, size, in_records in variables
            if records or not in_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count(_LONGEST_NAME))
        return self._number(self._count_bytes)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Returns where it starts, its size in bytes, and whether that size is of each record."""
        self._skip(self._count(_LONGEST_NAME))
        shape = [lengths[self._count(len(lengths) - 1)] for _ in range(self._count(_MOST_AXES))]
        self._skip_attributes()
        size = self._type_bytes() * math.prod(filter(None, shape))
        self._skip(self._count_bytes)
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count(_LONGEST_NAME))
            entry_bytes = self._type_bytes()
            self._skip(entry_bytes * self._count(self._size // entry_bytes))

    def _list(self) -> range:
        self._skip(4)
        return range(self._count(self._size))

    def _type_bytes(self) -> int:
        if (code := self._number(4)) not in _TYPE_BYTES:
            raise DamageError(f"its header has the unknown type {code}")
        return _TYPE_BYTES[code]

    def _count(self, most: int) -> int:
        if (count := self._number(self._count_bytes)) > most:
            raise DamageError(f"its header has a count of {count:,}")
        return count

    def _number(self, width: int) -> int:
        if len(data := self._file.read(width)) < width:
            raise DamageError("its header ends early")
        return int.from_bytes(data)

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)
