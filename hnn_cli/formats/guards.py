"""Turns whatever a damaged file or a full disk provokes in a format library into one clear line."""

import math
import os
import re
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hnn_cli.cube.axes import describe_shape
from hnn_cli.errors import HnnError, InputError, public_name, without_secrets
from hnn_cli.formats.table import is_store
from hnn_cli.locations import Location, name_of, size_of

MAX_SIDE = 1_000_000
MAX_LAYERS = 65_535
MAX_BYTES = 4 << 40
# Past this size a cube must be backed by its file: no real scene compresses so well.
MAX_UNBACKED_BYTES = 4 << 30
MAX_COMPRESSION = 2000

_LIBRARIES = ("h5py", "netCDF4", "rasterio", "tifffile", "zarr", "numcodecs")
_NO_CODEC = re.compile(
    r"missing codec|support is not configured|filter error|undefined filter", re.IGNORECASE
)


class DamageError(Exception):
    """What a reader's own checks find wrong with a file's bytes. `reading` adds the file's name."""


def check_file(path: Path) -> None:
    try:
        if is_store(path):
            return
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a cube file.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file. Save the cube to a file first.")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path} is empty. Copy or download it again.")
    except FileNotFoundError:
        raise InputError(f"{public_name(str(path))} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def check_size(path: Location, shape: Sequence[int], dtype: np.dtype, parts: Sequence[Location] = ()) -> None:
    """Refuses an absurd header before anything is allocated for it.

    `shape` starts with rows and cols. `parts` are other files that hold its values.
    """
    claim = f"{path} claims a cube of {describe_shape(shape)}"
    size = math.prod(shape) * dtype.itemsize
    if min(shape) < 1:
        raise InputError(f"{claim}, which holds nothing. Check the file.")
    if max(shape[:2]) > MAX_SIDE or math.prod(shape[2:]) > MAX_LAYERS or size > MAX_BYTES:
        raise InputError(
            f"{claim}, past the limit of {MAX_SIDE:,} pixels a side, {MAX_LAYERS:,} bands × dates and "
            f"{MAX_BYTES >> 40} TiB. Check its header and --axes, or split it."
        )
    if (
        size > MAX_UNBACKED_BYTES
        and _must_be_backed(path)
        and size > MAX_COMPRESSION * sum(map(size_of, (path, *parts)))
    ):
        raise InputError(f"{claim}, too large for a file of {size_of(path):,} bytes. Check its header.")


def _must_be_backed(path: Location) -> bool:
    """A VRT or a Zarr store takes no room for what it leaves empty, and has its values in other files."""
    return name_of(path).suffix.lower() not in (".vrt", ".zarr")


def check_block(path: Location, size: int) -> None:
    """The libraries allocate a whole strip, tile or chunk before they find that the file cannot fill it."""
    if size > 1 << 28 and size > MAX_COMPRESSION * size_of(path):
        raise InputError(f"{path} claims blocks of {size:,} bytes, too large for the file. Check its header.")


def check_length(path: Path, needed: int) -> None:
    if (found := path.stat().st_size) < needed:
        raise InputError(
            f"{path} is truncated: it has {found:,} bytes and its header needs {needed:,}. "
            "Copy or download it again."
        )


def real_dtype(path: Location, dtype: np.dtype) -> np.dtype:
    """The type that values are handed over in: native byte order, and uint8 for logical ones."""
    if dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers. Save their magnitude or one part as a real cube.")
    return np.dtype(np.uint8) if dtype.kind == "b" else np.dtype(dtype.name)


@contextmanager
def reading(path: Location, kind: str) -> Iterator[None]:
    """Blames the file only for what a format library raises. An error in hnn's own code stays a bug."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except HnnError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} needs more memory to read than there is. Check its header.") from error
    except Exception as error:  # The libraries raise nearly every type of exception on damaged files.
        if isinstance(error, DamageError) or _is_from_library(error):
            raise InputError(f"Cannot read {path} as {kind}: {_diagnosis(path, error)}") from error
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
        raise


@contextmanager
def utf8_name(path: Path) -> Iterator[Path]:
    """GDAL and netCDF take only names in UTF-8. A file with another is linked, with its side files."""
    path = path.absolute()
    if _in_utf8(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for entry in {path, *path.parent.iterdir()}:
            if entry.name.startswith(path.stem):
                Path(folder, _in_utf8(entry.name)).symlink_to(entry)
        yield Path(folder, _in_utf8(path.name))


@contextmanager
def writing(path: Path, folder: Path) -> Iterator[None]:
    """`path` is the name to report; `folder` is where the bytes really go."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (HnnError, MemoryError):
        raise
    except Exception as error:
        if refusal := _disk_refusal(folder):
            raise HnnError(f"Cannot write {path}: {refusal}. Make room, or write elsewhere.") from error
        raise HnnError(f"Cannot write {path}: {_first_cause(error)}.") from error


def _in_utf8(name: str) -> str:
    return re.sub("[\ud800-\udfff]", "_", name)


def _is_from_library(error: BaseException) -> bool:
    """Whether a library, and not hnn, was the last of the two to run."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # Compiled code may have no globals, and gives its module in the function's name.
    packages = (frame.f_globals.get("__name__", frame.f_code.co_name).split(".")[0] for frame in frames[::-1])
    return next((name for name in packages if name in (*_LIBRARIES, "hnn_cli")), None) in _LIBRARIES


def _diagnosis(path: Location, error: BaseException) -> str:
    cause = _first_cause(error)
    if isinstance(path, Path) and _is_locked(path):
        return "another program has it open for writing. Close it there first."
    if _NO_CODEC.search(cause):
        return f"its compression is not installed here ({cause}). Save it with DEFLATE."
    return f"it is truncated, damaged or of another type ({cause}). Copy or export it again."


def _is_locked(path: Path) -> bool:
    """HDF5 locks a file while it writes to it, and netCDF does not pass that reason on."""
    try:
        import fcntl

        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


def _first_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    printable = "".join(letter if letter.isprintable() else " " for letter in without_secrets(text))
    return " ".join(printable.split())[:160].rstrip(".") or type(error).__name__


def _disk_refusal(folder: Path) -> str | None:
    """The C libraries drop the system's reason for a failed write, so ask the system again."""
    try:
        size = max((entry.stat().st_size for entry in folder.iterdir()), default=0)
        probe = folder / "probe.part"
        with probe.open("wb") as file:
            file.seek(size)
            file.write(os.urandom(1 << 20))
        probe.unlink()
    except OSError as error:
        return error.strerror
    return None
