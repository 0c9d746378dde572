"""Reads Zarr as xarray and GDAL write it, in a folder or behind a URL. Writes version 2, which both read."""

import base64
import io
import json
import math
import os
import posixpath
import struct
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, cast

import numpy as np

from hnn_cli.cube import Source
from hnn_cli.cube.axes import Index
from hnn_cli.cube.values import as_stored
from hnn_cli.errors import InputError
from hnn_cli.formats.atomic import OWN_ARRAYS
from hnn_cli.formats.metadata import text
from hnn_cli.formats.multidim import Dataset, Variable, read_array, slabs
from hnn_cli.formats.multidim.cf_decoder import CfSource, Validity, data_variables, decode
from hnn_cli.formats.multidim.cf_encoder import Encoded, encode, write_values
from hnn_cli.formats.reading import MAX_COMPRESSION, MAX_MOSAIC_SIDE, RawArray, Selection, Transfer
from hnn_cli.formats.writing import Content
from hnn_cli.locations import Location, VirtualFile, attempt, name_of
from hnn_cli.locations.transport import NotFoundError, RefusedError

try:
    import zarr
    from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
    from zarr.core.buffer import default_buffer_prototype
except ImportError:
    raise InputError("Zarr needs the package zarr, version 3: pip install 'zarr>=3.1'") from None

MOST_CHUNK_BYTES = 4 << 30
_DIMENSIONS = "_ARRAY_DIMENSIONS"
"""The attribute in which version 2 keeps the names of an array's axes."""
_UNNAMED_DIMENSIONS = ("y", "x", "band", "time")
_COMPRESSION = {"id": "zlib", "level": 1}
_METADATA_KEYS = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_STRUCTURAL_ATTRIBUTES = ("_fillvalue", "_array_dimensions", "_nc", OWN_ARRAYS)
_LEAST_REAL_FILL = -999
"""A fill value this low, like the largest of its type, is no measurement."""
_SAMPLED_FROM_BYTES, _SAMPLED_CHUNKS = 256 << 30, 64
"""A remote store cannot be listed. For a read past this size, so many chunks are asked for their sizes."""
_CHUNK_SIDE, _COPIED_CHUNK_SIDE = 512, 64


class _Store:
    """A store whose metadata is read once in each process."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.remote = _RemoteKeys(location) if isinstance(location, VirtualFile) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, (self.location,)

    @cached_property
    def root(self) -> Any:
        """Returns the top group, or the one array."""
        store: Any = self.location if self.remote is None else _RangedStore(self.remote, read_only=True)
        try:
            return zarr.open(store, mode="r")
        except FileNotFoundError:
            if self.remote is not None and self.remote.refusal:
                raise self.remote.refusal from None
            raise InputError(
                f"{self.location} is no Zarr store: it has no zarr.json, .zgroup or .zarray. Check the path."
            ) from None

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """Returns the arrays by their full names, those of a group before those of the groups below it."""
        if isinstance(self.root, zarr.Array):
            return {"cube": self.root}
        members = self.root.members(max_depth=None)
        found = {name: node for name, node in members if isinstance(node, zarr.Array)}
        if not found and isinstance(self.location, VirtualFile):
            raise InputError(
                f"{self.location} cannot be listed. Consolidate its metadata with zarr.consolidate_metadata."
            )
        return {name: found[name] for name in sorted(found, key=lambda name: (name.split("/")[:-1], name))}

    def stored_attributes(self) -> dict[str, dict[str, Any]]:
        """Returns the attributes of each array and group by its name, as JSON has them."""
        if isinstance(self.root, zarr.Array):
            return {"cube": dict(self.root.attrs)}
        return {
            name: dict(node.attrs) for name, node in (("", self.root), *self.root.members(max_depth=None))
        }

    def dataset(self) -> Dataset:
        """Returns the arrays of numbers, and the small ones of text or dates, as variables."""
        sizes: dict[tuple[str, str], int] = {}
        variables = {
            name: _variable(name, array, _dimensions(name, array, sizes))
            for name, array in self.arrays.items()
            if array.dtype.kind in "biuf" or (array.dtype.kind in "MOSTU" and _is_coordinate(array))
        }
        return Dataset(variables, {} if isinstance(self.root, zarr.Array) else _attributes(self.root.attrs))


class _RemoteKeys(MutableMapping[str, Any]):
    """The files of a remote store by their keys. They cannot be listed or changed."""

    def __init__(self, store: VirtualFile) -> None:
        self._store = store
        self.refusal: RefusedError | None = None
        """The last refusal of a key that was then taken as absent."""
        self._present: str | None = None
        self._watched: list[VirtualFile] | None = None

    def watch(self) -> list[VirtualFile]:
        """Returns a list that gets the next chunk that is read, pinned.

        It changes if the store is rewritten.
        """
        self._watched = []
        return self._watched

    def read(self, key: str, span: slice) -> bytes | None:
        """Returns a span of a file, or None if it is absent, as is a chunk that holds only the fill value."""
        file = self._store.within(key)
        try:
            if self._watched == []:
                file.pin()
                self._watched.append(file)
            data = attempt(file, lambda: _read_span(file, span))
        except NotFoundError:
            return None
        except RefusedError as refusal:
            if posixpath.basename(key) not in _METADATA_KEYS:
                if not (self._present and self._refuses_absent_keys):
                    raise
                self._store.within(self._present).pin()  # This asks anew, and raises if a token has expired.
            self.refusal = refusal
            return None
        self._present = self._present or key
        return data

    @cached_property
    def _refuses_absent_keys(self) -> bool:
        """Tells whether the server answers 403 in place of 404, as a bucket does that may not be listed."""
        try:
            with suppress(NotFoundError):
                self._store.within("no-such-key").pin()
        except RefusedError:
            return True
        return False

    def __getitem__(self, key: str) -> Any:
        if (data := self.read(key, slice(None))) is None:
            raise KeyError(key)
        return default_buffer_prototype().buffer.from_bytes(data)

    def __setitem__(self, key: str, value: Any) -> None:
        raise NotImplementedError

    def __delitem__(self, key: str) -> None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


class _RangedStore(zarr.storage.MemoryStore):
    """Fetches only the asked span of a file: the index of a shard, or one of its chunks."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        """Returns the bytes, or None if the key is absent."""
        match byte_range:
            case RangeByteRequest():
                span = slice(byte_range.start, byte_range.end)
            case OffsetByteRequest():
                span = slice(byte_range.offset, None)
            case SuffixByteRequest():
                span = slice(-byte_range.suffix, None)
            case _:
                span = slice(None)
        data = cast(_RemoteKeys, self._store_dict).read(key, span)
        return None if data is None else (prototype or default_buffer_prototype()).buffer.from_bytes(data)


def _read_span(file: VirtualFile, span: slice) -> bytes:
    with file.open() as opened:
        start, stop, _ = span.indices(opened.seek(0, io.SEEK_END))
        opened.seek(start)
        return opened.read(stop - start)


@dataclass(frozen=True)
class ZarrSource(CfSource):
    """A cube in a Zarr store."""

    store: _Store

    @property
    def location(self) -> Location:
        """Returns where the store lies."""
        return self.store.location

    def open_dataset(self) -> AbstractContextManager[Dataset]:
        """Gives all variables of the store."""
        return nullcontext(self.store.dataset())

    def _stores(self, size: int) -> bool:
        if self.store.remote is None:
            files = (
                Path(folder, name)
                for folder, _, names in os.walk(self.paths[0], followlinks=True)
                for name in names
            )
            return any(
                total >= size for total in accumulate(file.stat().st_size for file in files if file.exists())
            )
        if size * MAX_COMPRESSION < _SAMPLED_FROM_BYTES:
            return True
        array = self.store.arrays[self.names[0]]
        counts = np.ceil(np.divide(array.shape, array.shards or array.chunks)).astype(int)
        places = np.random.default_rng(0).integers(counts, size=(_SAMPLED_CHUNKS, len(counts))).tolist()
        keys = (posixpath.join(array.path, array.metadata.encode_chunk_key(tuple(at))) for at in places)
        return any(self.store.remote.read(key, slice(1)) for key in keys)

    def _read_arrays(self, index: Index) -> list[np.ndarray]:
        arrays = [(name, self.store.arrays[name]) for name in self.names]
        if self.transfer:
            return [array[index] for _, array in arrays]
        return [read_array((self.location, name), array, index, array.chunks) for name, array in arrays]


def list_arrays(location: Location) -> list[Variable]:
    """Returns the variables of a store, without its coordinates."""
    return data_variables(_Store(location).dataset())


def open_source(location: Location, selection: Selection) -> ZarrSource:
    """Reads the metadata and the coordinates, and returns the cube that `selection` names."""
    store = _Store(location)
    info, names, validity = decode(location, store.dataset(), selection, "Zarr")
    first = store.arrays[names[0]]
    if (size := math.prod(first.chunks) * first.dtype.itemsize) > MOST_CHUNK_BYTES:
        raise InputError(
            f"{location} has chunks of {size:,} bytes, past the limit of 4 GiB. Save it in smaller ones."
        )
    rows, cols = (first.chunks[info.axes.index(axis)] for axis in "yx")
    pixel_bytes = math.prod(info.shape[2:]) * info.dtype.itemsize
    transfer = (
        None if store.remote is None else Transfer((rows, cols), pixel_bytes, True, store.remote.watch())
    )
    return ZarrSource(info, (name_of(location),), names, validity, store, transfer=transfer)


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes a copy of the store or NetCDF file `like` with new values, or else a new store."""
    like = like if isinstance(like, CfSource) else None
    with like.open_dataset() if like else nullcontext() as old:
        encoded = encode(content, like, old)
        variables, info = encoded.dataset.variables, encoded.content.info
        stored = like.store.stored_attributes() if isinstance(like, ZarrSource) and encoded.is_copy else {}
        attributes = {**_as_json(encoded.dataset.attrs, stored.get("", {})), OWN_ARRAYS: list(variables)}
        root = zarr.open_group(path, mode="w-", zarr_format=2, attributes=attributes)
        arrays = {
            name: _create(root, each, info.grid.crs, stored.get(name, {})) for name, each in variables.items()
        }
        for name in stored.keys() - variables.keys():
            if name and name in root:
                root[name].attrs.update(stored[name])
        for name in variables.keys() - encoded.names:
            _copy(variables[name].read, arrays[name])
        _write_cube([arrays[name] for name in encoded.names], encoded, path.parent)
    zarr.consolidate_metadata(path)


def _write_cube(arrays: Sequence[Any], encoded: Encoded, scratch: Path) -> None:
    cube, axes = encoded.cube, encoded.content.info.axes
    if cube.chunks:
        write_values(arrays, encoded.content, axes, cube.chunks, encoded.validity)
        return
    # The store's chunks are then too wide to fill with all bands and dates at once.
    drafts = [RawArray(scratch / f"{at}.part", cube.shape, axes, cube.dtype) for at in range(len(arrays))]
    for draft in drafts:
        draft.allocate()
    write_values(drafts, encoded.content, axes, None, encoded.validity)
    for draft, array in zip(drafts, arrays, strict=True):
        _copy(draft.__getitem__, array)


def _copy(read: Callable[[Any], np.ndarray], array: Any) -> None:
    for chunk in slabs(list(map(range, array.shape)), array.chunks, 1):
        array[chunk or ...] = np.asarray(read(chunk or ...), array.dtype)


def _is_coordinate(array: Any) -> bool:
    """Tells whether an array has the size of a coordinate, or of its bounds with two or four corners."""
    return array.size <= MAX_MOSAIC_SIDE and (array.ndim < 2 or array.shape[1:] in ((2,), (4,)))


def _variable(name: str, array: Any, dims: tuple[str, ...]) -> Variable:
    """Describes an array in the types of CF, which has no booleans, no float16 and no dates."""
    kind, attrs = array.dtype.kind, _attributes(array.attrs)
    dtype: np.dtype
    if kind == "M":
        dtype, attrs["units"] = np.dtype(float), "seconds since 1970-01-01"
    elif kind in "OSTU":
        dtype = np.dtype(str)
    else:
        dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(array.dtype.name, array.dtype.name))
        nodata = None if kind == "b" else _nodata(array, attrs)
        if nodata is not None and (fill := as_stored(float(nodata), dtype)) is not None:
            attrs["_FillValue"] = dtype.type(fill)

    def read(index: Any) -> np.ndarray:
        values = np.asarray(array[index])
        if kind == "M":
            return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        if kind in "OS":
            return np.reshape([text(value) or str(value or "") for value in values.ravel()], values.shape)
        return np.array(values.tolist(), str) if kind == "T" else values.astype(dtype)

    # These are the chunks in which a copy of it is written.
    chunks = [min(length or 1, _COPIED_CHUNK_SIDE) for length in array.shape]
    return Variable(name, array.shape, dtype, read, dims, attrs, None if _is_coordinate(array) else chunks)


def _dimensions(name: str, array: Any, sizes: dict[tuple[str, str], int]) -> tuple[str, ...]:
    """Returns the names of the axes. `sizes` collects their lengths, of which a name has one in a group."""
    in_metadata = array.metadata.dimension_names if array.metadata.zarr_format == 3 else None
    stated = array.attrs.get(_DIMENSIONS) or in_metadata
    if not (stated and len(stated) == array.ndim and all(stated)):
        stated = _UNNAMED_DIMENSIONS if 2 <= array.ndim <= 4 else ["dim"] * array.ndim
    return tuple(
        dim if sizes.setdefault((posixpath.dirname(name), dim), length) == length else f"{dim}_{length}"
        for dim, length in zip(map(str, stated), array.shape, strict=False)
    )


def _nodata(array: Any, attrs: Mapping[str, Any]) -> Any:
    """Returns the nodata value. Every array has a fill value, which is one only where its writer means so."""
    stated, fill = array.attrs.get("_FillValue"), array.metadata.fill_value
    if isinstance(stated, str) and stated.endswith("="):  # As xarray writes a float.
        return struct.unpack("<d", base64.b64decode(stated))[0]
    if stated is not None or fill is None:
        return stated
    if array.metadata.zarr_format == 2 and _DIMENSIONS in array.attrs:
        return fill
    if array.ndim < 2 or np.isnan(fill) or Validity.of(replace(Variable.of("", 0), attrs=attrs)).markers:
        return None
    is_from_gdal = "_CRS" in array.attrs or (getattr(array.metadata, "dimension_names", None) or ())[-2:] == (
        "Y",
        "X",
    )
    is_largest = array.dtype.kind in "iu" and fill == np.iinfo(array.dtype).max
    return fill if is_from_gdal or is_largest or float(fill) <= _LEAST_REAL_FILL else None


def _attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns attributes as numbers or text. The CRS of GDAL and of GeoZarr gets the name that CF has."""
    found = {key: value for key, value in stored.items() if key[:1].isalpha() and "/" not in key}
    found.pop(OWN_ARRAYS, None)
    gdal = stored.get("_CRS")
    wkt = gdal.get("wkt") if isinstance(gdal, dict) else None
    for crs in wkt, stored.get("proj:wkt2"), stored.get("proj:code"):
        if isinstance(crs, str):
            found.setdefault("crs_wkt", crs)
    for key, value in found.items():
        parts = value if isinstance(value, list) else [value]
        if parts and all(type(part) is float or (type(part) is int and abs(part) < 2**63) for part in parts):
            found[key] = np.array(parts)
        elif key == "long_name" and parts and all(isinstance(part, str) for part in parts):
            continue  # rioxarray lists the names of the bands there.
        elif not isinstance(value, str):
            found[key] = json.dumps(value)
    return found


def _as_json(attrs: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns attributes for a store. Those that are unchanged from the input's `stored` keep their types."""
    read = _attributes(stored)
    kept = {
        key: value
        for key, value in stored.items()
        if not key.lower().startswith(_STRUCTURAL_ATTRIBUTES)
        and (key not in read or (key in attrs and np.array_equal(attrs[key], read[key])))
    }
    return {key: np.squeeze(value).tolist() for key, value in attrs.items() if key != "_FillValue"} | kept


def _create(root: Any, variable: Variable, crs: str | None, stored: Mapping[str, Any]) -> Any:
    attributes = {**_as_json(variable.attrs, stored), _DIMENSIONS: list(variable.dims)}
    if crs and "grid_mapping" in attributes:  # GDAL looks for it only here.
        attributes["_CRS"] = {"wkt": crs}
    return root.create_array(
        variable.name,
        shape=variable.shape,
        dtype=np.array(variable.read(...), str).dtype if variable.dtype.kind == "U" else variable.dtype,
        chunks=_chunks(variable),
        fill_value=variable.attrs.get("_FillValue"),
        compressors=_COMPRESSION,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )


def _chunks(variable: Variable) -> tuple[int, ...]:
    """Returns one chunk for a vector, and else the variable's own or squares on its two longest axes."""
    shape = [length or 1 for length in variable.shape]
    if len(shape) < 2:
        return tuple(shape)
    if variable.chunks and math.prod(variable.chunks) > 1:
        return tuple(variable.chunks)
    longest = np.argsort(variable.shape, kind="stable")[-2:]
    return tuple(min(_CHUNK_SIDE, length) if axis in longest else 1 for axis, length in enumerate(shape))
