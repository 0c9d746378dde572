"""Opens a store, in a folder or behind a URL, and reads its arrays as xarray and GDAL write them."""

import base64
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import zarr
from zarr.core.buffer import default_buffer_prototype

from hnn_cli.errors import InputError
from hnn_cli.locations import Location, VirtualFile, attempt
from hnn_cli.locations.retries import NotFoundError

DIMENSIONS = "_ARRAY_DIMENSIONS"
"""Where version 2 keeps the names of an array's axes."""
_BARE_ARRAY = "cube"


class _RemoteKeys(Mapping[str, Any]):
    """A store's files by their keys. It cannot be listed."""

    def __init__(self, store: VirtualFile) -> None:
        self._store = store

    def __getitem__(self, key: str) -> Any:
        file = self._store.within(key)

        def read() -> bytes:
            with file.open() as opened:
                size = opened.seek(0, 2)
                opened.seek(0)
                return opened.read(size)

        try:
            return default_buffer_prototype().buffer.from_bytes(attempt(file, read))
        except NotFoundError:  # A chunk that holds only the fill value is not written.
            raise KeyError(key) from None

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


def open_store(location: Location) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its attributes, and its arrays by their full names."""
    is_remote = isinstance(location, VirtualFile)
    store = (
        zarr.storage.MemoryStore(_RemoteKeys(location), read_only=True)
        if isinstance(location, VirtualFile)
        else location
    )
    try:
        root = zarr.open(store, mode="r")
    except FileNotFoundError:
        raise InputError(
            f"{location} is no Zarr store: it has no zarr.json, .zgroup or .zarray. Check the path."
        ) from None
    if isinstance(root, zarr.Array):
        attributes, arrays = {}, {_BARE_ARRAY: root}
    else:
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
        attributes, arrays = (
            dict(root.attrs),
            {name: node for name, node in members if isinstance(node, zarr.Array)},
        )
    if is_remote and not arrays:
        raise InputError(
            f"{location} cannot be listed. Consolidate its metadata with zarr.consolidate_metadata."
        )
    return attributes, arrays


def dimension_names(array: Any) -> list[str] | None:
    names = array.attrs.get(DIMENSIONS) or getattr(array.metadata, "dimension_names", None)
    return list(map(str, names)) if names and len(names) == array.ndim and all(names) else None


def nodata_of(array: Any) -> Any:
    """In version 3, and in a bare array, the fill value only stands for chunks that were never written."""
    stated = array.attrs.get("_FillValue")
    if isinstance(stated, str) and stated.endswith("="):  # As xarray writes a float.
        return struct.unpack("<d", base64.b64decode(stated))[0]
    if stated is None and array.metadata.zarr_format == 2 and DIMENSIONS in array.attrs:
        return array.metadata.fill_value
    return stated
