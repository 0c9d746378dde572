"""What all readers share: the base class of their sources, limits on a header's claims, and clear errors."""

import math
import re
import tempfile
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Window
from hnn_cli.cube.axes import Index, cube_copy, describe_shape, spans_of, window_index
from hnn_cli.cube.values import find_missing
from hnn_cli.cube.views import ReadDates
from hnn_cli.errors import HnnError, InputError, public_name, without_secrets
from hnn_cli.formats.table import JPEG2000, TIFF, is_store
from hnn_cli.locations import Location, VirtualFile, name_of, size_of

Item = TypeVar("Item")
Answer = TypeVar("Answer")
MAX_SIDE = 1_000_000
MAX_MOSAIC_SIDE = 10_000_000
"""That of a VRT or a Zarr store, for which the other limits hold only after the crop."""
MAX_LAYERS = 65_535
MAX_BYTES = 4 << 40
# Past this size a cube must be backed by its file: no real scene compresses so well.
MAX_UNBACKED_BYTES = 4 << 30
MAX_COMPRESSION = 2000
_LIBRARIES = ("h5py", "netCDF4", "rasterio", "tifffile", "zarr", "numcodecs")
_NO_CODEC = re.compile(
    r"missing codec|support is not configured|filter error|undefined filter", re.IGNORECASE
)
_GDAL_SUFFIXES = {*TIFF.suffixes, *JPEG2000.suffixes}
_MOST_THREADS = 4
"""Each thread holds a file's decompressed blocks, which the memory plan does not count."""
_threads = ContextVar("file_threads", default=1)


@dataclass(frozen=True)
class Selection:
    """What the user asked for in a file."""

    variables: tuple[str, ...] = ()
    axes: str | None = None
    is_mask: bool = False
    """A mask or quality layer is wanted, not a cube."""


class Transfer(NamedTuple):
    """The cost of reading a remote file."""

    block: tuple[int, int]
    """The rows and cols that come together."""
    pixel_bytes: float
    """The average bytes of a pixel, with all its bands and dates."""
    by_date: bool = False
    """Whether some dates can be read without the others."""
    files: Sequence[VirtualFile] = ()
    """The remote files that hold the values, to check after they are read."""


@dataclass(frozen=True)
class FileSource(ABC):
    """A cube in a file. It keeps no file open, so it pickles and a series may have any length."""

    info: CubeInfo
    paths: tuple[Path, ...]
    transfer: Transfer | None = field(default=None, kw_only=True)
    """What a read costs, or None if nothing is remote."""

    @property
    def location(self) -> Location:
        """Returns where the file lies."""
        return self.paths[0]

    @property
    def parts(self) -> tuple[Location, ...]:
        """Returns the files that it names, if it is a VRT."""
        return ()

    def check_crop(self, window: Window, dates: int) -> None:
        """Refuses to read a window of a VRT or a store that is absurd, or far larger than its files."""
        shape = (window.rows, window.cols, len(self.info.bands), dates)
        size = math.prod(shape) * self.info.dtype.itemsize
        if max(shape[:2]) > MAX_SIDE or size > MAX_BYTES:
            fault = f"past the limit of {MAX_SIDE:,} pixels a side and {MAX_BYTES >> 40} TiB"
        elif size > MAX_UNBACKED_BYTES and not self._stores(size // MAX_COMPRESSION):
            fault = f"over {MAX_COMPRESSION:,} times as much as its files hold"
        else:
            return
        raise InputError(
            f"{self.location} claims a cube of {describe_shape(shape)}, {fault}. "
            "Check its header, or choose a part with --bbox, --aoi or --period."
        )

    def _stores(self, size: int) -> bool:
        """Tells whether its files may hold so many bytes. A single file was checked on opening."""
        return True

    def read(self, window: Window) -> Block:
        """Returns the values of a window and which are missing, both (rows, cols, bands, dates)."""
        with read_errors(self.location, self.info.format):
            stored, masked = self._read(window)
        values = cube_copy(stored, self.info.dtype, on_threads)
        missing = find_missing(values, self.info.nodata)
        if masked is not None:
            missing |= cube_copy(masked)
        return Block(values, missing)

    @property
    def date_reader(self) -> ReadDates | None:
        """Returns a function that reads some dates without the others, if the format allows that."""
        return None

    @abstractmethod
    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the values in cube order, and the entries masked by other means than NaN and nodata."""


@contextmanager
def file_threads(count: int) -> Iterator[None]:
    """Lets readers and writers use up to `count` threads within the block."""
    token = _threads.set(min(count, _MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def thread_count() -> int:
    """Returns how many threads `file_threads` allows."""
    return _threads.get()


def on_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Returns `work(item)` for each item, in order, from the threads that `file_threads` allows."""
    count, context = min(thread_count(), len(items)), copy_context()
    if count < 2:
        return list(map(work, items))
    context.run(_threads.set, 1)
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda item: context.copy().run(work, item), items))


def for_each_file(
    work: Callable[[Item], Answer], items: Sequence[Item], paths: Iterable[Path]
) -> list[Answer]:
    """Returns `work(item)` for each item, in order.

    It uses threads only if GDAL reads all of `paths`, since HDF5 and NetCDF are not thread-safe.
    """
    is_safe = all(path.suffix.lower() in _GDAL_SUFFIXES for path in paths)
    if not is_safe or len(items) < 2:
        return list(map(work, items))
    # The first read of a remote series downloads it all, which Ctrl-C can stop only on this thread.
    first = work(items[0])
    # Each read swaps the process's filters of warnings, so threads could leave the wrong ones behind.
    with warnings.catch_warnings(action="ignore"):
        return [first, *on_threads(work, items[1:])]


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array in a file.

    It uses plain reads and writes: a memory map would count as memory, and crash on a full disk.
    """

    path: Path
    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    offset: int = 0
    """The position of the first entry."""
    padding: tuple[int, ...] = ()
    """For the first axes, the extra bytes from one step to the next."""

    @property
    def end(self) -> int:
        """Returns the position just after the last entry."""
        last = sum((length - 1) * stride for length, stride in zip(self.shape, self._strides, strict=True))
        return self.offset + last + self.dtype.itemsize

    def allocate(self) -> None:
        """Creates the file, or sets its length, so that it ends with the array."""
        with self.path.open("ab") as file:
            file.truncate(self.end)

    def read(self, window: Window) -> np.ndarray:
        """Returns a window, with its axes in the stored order."""
        return self[window_index(window, self.axes)]

    def write(self, window: Window, values: np.ndarray) -> None:
        """Writes a window, whose axes are in the stored order."""
        self[window_index(window, self.axes)] = values

    def __getitem__(self, index: Index) -> np.ndarray:
        spans = spans_of(index, self.shape)
        values = np.empty([len(span) for span in spans], self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(index, values):
                file.seek(position)
                if file.readinto(run.data) < run.nbytes:
                    raise DamageError("the data ends early")
        return values

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for position, run in self._runs(index, np.ascontiguousarray(values, self.dtype)):
                file.seek(position)
                file.write(run.data)

    @property
    def _strides(self) -> list[int]:
        strides: list[int] = []
        size = self.dtype.itemsize
        for length, extra in reversed(list(zip_longest(self.shape, self.padding, fillvalue=0))):
            strides.insert(0, size + extra)
            size = length * strides[0]
        return strides

    def _runs(self, index: Index, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yields each stretch of `values` that is contiguous in the file, with its position there."""
        spans = spans_of(index, self.shape)
        cuts = [axis for axis, span in enumerate(spans) if len(span) < self.shape[axis]]
        last_cut = max([0, *cuts, *(axis + 1 for axis, extra in enumerate(self.padding) if extra)])
        starts = np.ix_(*spans[:last_cut], *(span[:1] for span in spans[last_cut:]))
        positions = self.offset + np.ravel(sum(map(np.multiply, starts, self._strides)))
        return zip(positions.tolist(), values.reshape(len(positions), -1).view(np.uint8), strict=True)


class DamageError(Exception):
    """A reader's own checks found a file damaged. `read_errors` adds the file's name."""


def nearest_existing(folder: Path) -> Path:
    """Returns the folder, or else the nearest path above it that exists."""
    return next(place for place in (folder, *folder.parents) if place.exists())


def check_file(path: Path) -> None:
    """Refuses a path that is neither a Zarr store nor a readable file with some bytes in it."""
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
    # A VRT or a Zarr store takes no room for what it leaves empty, so `check_crop` judges what is read.
    is_mosaic = name_of(path).suffix.lower() in (".vrt", ".zarr")
    side = MAX_MOSAIC_SIDE if is_mosaic else MAX_SIDE
    if max(shape[:2]) > side or math.prod(shape[2:]) > MAX_LAYERS or (size > MAX_BYTES and not is_mosaic):
        raise InputError(
            f"{claim}, past the limit of {side:,} pixels a side, {MAX_LAYERS:,} bands × dates and "
            f"{MAX_BYTES >> 40} TiB. Check its header and --axes, or split it."
        )
    is_suspect = size > MAX_UNBACKED_BYTES and not is_mosaic
    if is_suspect and size > MAX_COMPRESSION * sum(map(size_of, (path, *parts))):
        raise InputError(f"{claim}, too large for a file of {size_of(path):,} bytes. Check its header.")


def check_block(path: Location, size: int) -> None:
    """Refuses a strip, tile or chunk too large for its file, before a library allocates it."""
    if size > 1 << 28 and size > MAX_COMPRESSION * size_of(path):
        raise InputError(f"{path} claims blocks of {size:,} bytes, too large for the file. Check its header.")


def check_length(path: Path, needed: int) -> None:
    """Refuses a file that is shorter than its header requires."""
    if (found := path.stat().st_size) < needed:
        raise InputError(
            f"{path} is truncated: it has {found:,} bytes and its header needs {needed:,}. "
            "Copy or download it again."
        )


def real_dtype(path: Location, dtype: np.dtype) -> np.dtype:
    """Returns the type in which values are read: native byte order, and uint8 for booleans."""
    if dtype.kind == "c":
        raise InputError(f"{path} holds complex numbers. Save their magnitude or one part as a real cube.")
    return np.dtype(np.uint8) if dtype.kind == "b" else np.dtype(dtype.name)


@contextmanager
def read_errors(path: Location, kind: str) -> Iterator[None]:
    """Turns what a format library raises into an error about the file. A bug in hnn passes through."""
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
    """Gives a path in UTF-8, as GDAL and netCDF need, by linking the file and its side files if need be."""
    path = path.absolute()
    if _in_utf8(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for entry in {path, *path.parent.iterdir()}:
            if entry.name.startswith(path.stem):
                Path(folder, _in_utf8(entry.name)).symlink_to(entry)
        yield Path(folder, _in_utf8(path.name))


def first_cause(error: BaseException) -> str:
    """Returns the exception at the root of a chain as one short line, without secrets."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    printable = "".join(letter if letter.isprintable() else " " for letter in without_secrets(text))
    return " ".join(printable.split())[:160].rstrip(".") or type(error).__name__


def _in_utf8(name: str) -> str:
    return re.sub("[\ud800-\udfff]", "_", name)


def _is_from_library(error: BaseException) -> bool:
    """Tells whether a format library, and not hnn, was the last of the two to run."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # Compiled code may have no globals, and gives its module in the function's name.
    packages = (frame.f_globals.get("__name__", frame.f_code.co_name).split(".")[0] for frame in frames[::-1])
    return next((name for name in packages if name in (*_LIBRARIES, "hnn_cli")), None) in _LIBRARIES


def _diagnosis(path: Location, error: BaseException) -> str:
    cause = first_cause(error)
    if isinstance(path, Path) and _is_locked(path):
        return "another program has it open for writing. Close it there first."
    if _NO_CODEC.search(cause):
        return f"its compression is not installed here ({cause}). Save it with DEFLATE."
    return f"it is truncated, damaged or of another type ({cause}). Copy or export it again."


def _is_locked(path: Path) -> bool:
    """Tells whether another program is writing to an HDF5 file, which netCDF does not report."""
    try:
        import fcntl

        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False
