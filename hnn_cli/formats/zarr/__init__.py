"""Zarr stores. They follow NetCDF's conventions, so its reader and writer say what their arrays mean."""

from importlib import import_module

from hnn_cli.errors import InputError

try:
    import_module("zarr.storage").MemoryStore  # noqa: B018 (Zarr 2 is too old)
except (AttributeError, ImportError):
    raise InputError("Zarr needs the package zarr, version 3: pip install 'zarr>=3.1'") from None
