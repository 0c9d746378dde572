"""The bytes of a file in GDAL's virtual file systems, which rasterio opens only as a raster.

The functions are those of GDAL's C API (cpl_vsi.h), in the library that rasterio has loaded.
"""

import ctypes
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from typing import Any, BinaryIO

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSICurlPartialClearCache": (None, c_char_p),
    "VSIErrorReset": (None,),
    "VSIGetLastErrorMsg": (c_char_p,),
    "CPLErrorReset": (None,),
    "CPLGetLastErrorMsg": (c_char_p,),
}
_SETTINGS = {
    # Without a listing GDAL looks for no side file, each of which would cost a request.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    # Otherwise GDAL leaves a file beside a .tar.gz.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
}
_USUAL_TIMEOUT = 20.0


def timeout() -> float:
    """The seconds for which a server may stay silent."""
    try:
        return min(max(float(os.environ.get("HNN_TIMEOUT", "")), 1.0), 3600.0)
    except ValueError:
        return _USUAL_TIMEOUT


@contextmanager
def virtual_settings(**more: str) -> Iterator[None]:
    """The user's own settings of GDAL's timeouts win."""
    import rasterio

    seconds = f"{timeout():.0f}"
    patience = {
        "GDAL_HTTP_CONNECTTIMEOUT": seconds,
        "GDAL_HTTP_LOW_SPEED_TIME": seconds,
        "GDAL_HTTP_LOW_SPEED_LIMIT": "100",
    }
    patience = {key: os.environ.get(key, value) for key, value in patience.items()}
    with rasterio.Env(**_SETTINGS, **patience, **more):
        yield


def open_file(name: str) -> BinaryIO:
    return io.BufferedReader(_File(name))


def forget(name: str) -> None:
    """GDAL remembers what it has read of a URL, and also that it failed to."""
    _gdal().VSICurlPartialClearCache(os.fsencode(name))


@cache
def _gdal() -> ctypes.CDLL:
    from rasterio import _base

    path = _base.__file__
    if os.name == "nt":  # Elsewhere a library also offers the functions of those that it links to.
        import psutil

        loaded = (each.path for each in psutil.Process().memory_maps())
        path = next(name for name in loaded if name.rpartition("\\")[2].lower().startswith("gdal"))
    library = ctypes.CDLL(path)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def _reset_errors() -> None:
    _gdal().VSIErrorReset()
    _gdal().CPLErrorReset()


def _last_error() -> str:
    return (_gdal().VSIGetLastErrorMsg() or _gdal().CPLGetLastErrorMsg()).decode(errors="replace")


class _File(io.RawIOBase):
    _handle: int | None = None

    def __init__(self, name: str) -> None:
        _reset_errors()
        self._is_stream = name.startswith(("/vsicurl_streaming/", "/vsis3_streaming/"))
        self._handle = _gdal().VSIFOpenExL(os.fsencode(name), b"rb", True)
        if not self._handle:
            raise OSError(_last_error() or "no reply")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        _reset_errors()
        target = (ctypes.c_char * len(buffer)).from_buffer(buffer)
        count = _gdal().VSIFReadL(target, 1, len(buffer), self._handle)
        # A request that fails looks like the end of the file. A stream has no known end to compare with.
        if not count and ((error := _last_error()) or not (self._is_stream or self._is_at_end())):
            raise OSError(error or "the reply was cut short")
        return count

    def _is_at_end(self) -> bool:
        position, end = self.tell(), self.seek(0, io.SEEK_END)
        return self.seek(position) >= end

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        # GDAL's offsets have no sign.
        if whence == io.SEEK_END:
            _gdal().VSIFSeekL(self._handle, 0, io.SEEK_END)
        position = offset if whence == io.SEEK_SET else self.tell() + offset
        if position < 0 or _gdal().VSIFSeekL(self._handle, position, io.SEEK_SET):
            raise OSError(f"cannot seek to byte {position}")
        return position

    def tell(self) -> int:
        return _gdal().VSIFTellL(self._handle)

    def close(self) -> None:
        if self._handle:
            _gdal().VSIFCloseL(self._handle)
            self._handle = None
        super().close()
