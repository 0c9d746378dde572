"""Reads bytes through GDAL's virtual file systems, and retries the requests that fail.

rasterio opens such a file only as a raster, so this calls GDAL's C API (cpl_vsi.h) in the library that
rasterio has loaded.
"""

import ctypes
import io
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from time import monotonic, sleep
from typing import Any, BinaryIO, TypeVar

from hnn_cli.errors import HnnError, InputError
from hnn_cli.locations import services

T = TypeVar("T")
MOST_TRIES = 5
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_REFUSALS = (401, 403, 407, 409)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "VSIFOpenExL": (c_void_p, c_char_p, c_char_p, c_int),
    "VSIFReadL": (c_size_t, c_void_p, c_size_t, c_size_t, c_void_p),
    "VSIFSeekL": (c_int, c_void_p, c_uint64, c_int),
    "VSIFTellL": (c_uint64, c_void_p),
    "VSIFCloseL": (c_int, c_void_p),
    "VSICurlPartialClearCache": (None, c_char_p),
    "VSIGetFileMetadata": (POINTER(c_char_p), c_char_p, c_char_p, c_void_p),
    "CSLFetchNameValue": (c_char_p, c_void_p, c_char_p),
    "CSLDestroy": (None, c_void_p),
    "VSIGetPathSpecificOption": (c_char_p, c_char_p, c_char_p, c_char_p),
    "VSISetPathSpecificOption": (None, c_char_p, c_char_p, c_char_p),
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
_BUCKET_LOCK = threading.Lock()


class NotFoundError(InputError):
    """The server answered, and has no such file."""


class RefusedError(InputError):
    """The server answered, and denies access."""


class RequestError(Exception):
    """One try failed. Without a status, it failed on the way or its reply was not whole."""

    def __init__(
        self, cause: str, status: int | None = None, pause: float = 0.0, place: object = None
    ) -> None:
        """Takes in `pause` the seconds for which the server asks the client to wait."""
        super().__init__(" ".join(cause.split())[:160].rstrip("."))
        self.status, self.pause, self.place = status, pause, place


def retried(request: Callable[[], T], place: object) -> T:
    """Makes a request until it succeeds, or raises an error that names `place`.

    The pauses double, and no try begins later than three timeouts after the first failure.
    """
    deadline, tries = None, 0
    while True:
        try:
            return request()
        except RequestError as error:
            tries, now = tries + 1, monotonic()
            deadline = deadline or now + 3 * timeout()
            pause = max(error.pause, timeout() / 80 * 2**tries)
            if error.status not in (None, *_PASSING_STATUSES):
                raise _refusal(error, error.place or place) from None
            if tries == MOST_TRIES or now + pause > deadline:
                raise _giving_up(error, error.place or place, tries) from None
            sleep(pause)


def status_in(message: str) -> int | None:
    """Returns the HTTP status in an error of GDAL, which gives S3's reasons in words."""
    if code := re.search(r"HTTP (?:response|error) code\s*: *([45]\d\d)", message):
        return int(code[1])
    if re.search(r"(?i)key does not exist|NoSuchKey|bucket does not exist", message):
        return 404
    return 403 if re.search(r"(?i)access denied|credentials|AWS_SECRET|signature|expired", message) else None


def _refusal(error: RequestError, place: object) -> InputError:
    if error.status in _REFUSALS:
        return RefusedError(
            f"Access to {place} was refused (HTTP {error.status}). {services.advice(str(place))}"
        )
    if error.status in (404, 410):
        return NotFoundError(
            f"The server has nothing at {place} (HTTP {error.status}). "
            "Check the URL, and whether it must be signed."
        )
    return InputError(f"The server refused the request for {place} ({error}). Check the URL and the flags.")


def _giving_up(error: RequestError, place: object, tries: int) -> HnnError:
    cause = "HTTP 429, too many requests" if error.status == 429 else error
    return HnnError(
        f"Cannot read {place} after {tries} {'try' if tries == 1 else 'tries'} ({cause}). Try again later; "
        f"for a slow server set HNN_TIMEOUT above {timeout():g} seconds."
    )


def timeout() -> float:
    """Returns the seconds for which a server may stay silent, which HNN_TIMEOUT sets."""
    try:
        return min(max(float(os.environ.get("HNN_TIMEOUT", "")), 1.0), 3600.0)
    except ValueError:
        return _USUAL_TIMEOUT


@contextmanager
def virtual_settings(**more: str) -> Iterator[None]:
    """Sets GDAL up for remote and archived files. The user's own timeouts and cookie file win."""
    import rasterio

    seconds = f"{timeout():.0f}"
    defaults = {
        "GDAL_HTTP_CONNECTTIMEOUT": seconds,
        "GDAL_HTTP_LOW_SPEED_TIME": seconds,
        "GDAL_HTTP_LOW_SPEED_LIMIT": "100",
        # With this, cookies last through the redirects of a login such as Earthdata's, and reach no disk.
        "GDAL_HTTP_COOKIEFILE": os.devnull,
    }
    defaults = {key: os.environ.get(key, value) for key, value in defaults.items()}
    with rasterio.Env(**_SETTINGS, **defaults, **more):
        yield


def prepare_bucket(bucket: str) -> None:
    """Gives GDAL the options that this S3 bucket needs, for it alone."""
    with _BUCKET_LOCK:
        _prepare_bucket(bucket)


@cache
def _prepare_bucket(bucket: str) -> None:
    prefix = os.fsencode(f"/vsis3/{bucket}/")

    def own(key: str) -> str | None:
        value = _gdal().VSIGetPathSpecificOption(prefix, key.encode(), None)
        return None if value is None else os.fsdecode(value)

    with virtual_settings():  # By now GDAL has read the user's configuration file.
        for key, value in services.bucket_options(bucket, own).items():
            _gdal().VSISetPathSpecificOption(prefix, key.encode(), value.encode())


def validator(name: str) -> str:
    """Asks the server for a file's ETag, or else its time of change. It is empty if there is neither."""
    headers = _gdal().VSIGetFileMetadata(os.fsencode(name), b"HEADERS", None)
    found = [_gdal().CSLFetchNameValue(headers, key) for key in (b"ETag", b"Last-Modified")]
    _gdal().CSLDestroy(headers)
    return next(filter(None, found), b"").decode("latin-1").strip().removeprefix("W/")


def open_file(name: str) -> BinaryIO:
    """Opens a file by its name in GDAL, for reading bytes."""
    return io.BufferedReader(_File(name))


def forget(name: str) -> None:
    """Clears what GDAL has cached of a URL, which includes its failures."""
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
        """Returns True."""
        return True

    def seekable(self) -> bool:
        """Returns True."""
        return True

    def readinto(self, buffer: Any) -> int:
        """Fills the buffer, and raises if a request fails."""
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
        """Moves to a position, and returns it."""
        # GDAL's offsets have no sign.
        if whence == io.SEEK_END:
            _gdal().VSIFSeekL(self._handle, 0, io.SEEK_END)
        position = offset if whence == io.SEEK_SET else self.tell() + offset
        if position < 0 or _gdal().VSIFSeekL(self._handle, position, io.SEEK_SET):
            raise OSError(f"cannot seek to byte {position}")
        return position

    def tell(self) -> int:
        """Returns the position."""
        return _gdal().VSIFTellL(self._handle)

    def close(self) -> None:
        """Releases GDAL's handle."""
        if self._handle:
            _gdal().VSIFCloseL(self._handle)
            self._handle = None
        super().close()
