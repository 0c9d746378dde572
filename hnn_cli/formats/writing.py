"""What all writers share: the windows of an output are collected, and handed over as a finished cube.

Windows come in any size and order. Compressed blocks want to be written once and whole, and whether a mask
or a nodata value is needed is known only at the end.
"""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Source, Window
from hnn_cli.cube.axes import CUBE_AXES
from hnn_cli.cube.values import as_stored, find_missing
from hnn_cli.cube.windows import Reader
from hnn_cli.errors import HnnError
from hnn_cli.formats.reading import RawArray, first_cause, utf8_name
from hnn_cli.formats.table import Format

PIECE_BYTES = 16 << 20


@dataclass(frozen=True)
class Content:
    """A finished cube, whose windows (rows, cols, bands, dates) a writer reads in the order that suits it."""

    info: CubeInfo
    values: Reader
    masked: Reader | None = None
    """Missing entries that the values cannot show, as in integers without nodata. None if there are none."""

    def pieces(self, block_rows: int = 1, block_cols: int | None = None) -> Iterator[Window]:
        """Yields windows that cover the cube, fit in memory, and cut through no block of the given size."""
        block_cols = block_cols or self.info.cols
        blocks = max(1, PIECE_BYTES // (block_rows * block_cols * _pixel_bytes(self.info)))
        across = math.ceil(self.info.cols / block_cols)
        return self.info.whole.cut(block_rows * max(1, blocks // across), block_cols * min(blocks, across))

    def block_side(self, most_bytes: float = math.inf) -> int:
        """Returns the side of a square block, all bands and dates deep, within a piece and the limit."""
        limit = min(most_bytes, PIECE_BYTES)
        fitting = (side for side in (256, 128, 64, 32) if side**2 * _pixel_bytes(self.info) <= limit)
        return next(fitting, 16)

    def widened(self, wider: dict[str, str]) -> "Content":
        """Returns the cube in a type that the format has. `wider` maps the names of those that it lacks."""
        dtype = np.dtype(wider.get(self.info.dtype.name, self.info.dtype))
        info = replace(self.info, dtype=dtype)
        return Content(info, lambda window: self.values(window).astype(dtype, copy=False), self.masked)

    def with_nodata(self) -> "Content":
        """Returns the cube with an unused value as nodata in place of its mask, if it has a mask."""
        masked = self.masked
        if masked is None:
            return self
        nodata = self._unused_value(masked)
        if nodata is None:
            dtype = self.info.dtype
            return self.widened({dtype.name: f"int{16 * dtype.itemsize}"}).with_nodata()
        info = replace(self.info, nodata=nodata)
        return Content(info, lambda window: np.where(masked(window), nodata, self.values(window)))

    def _unused_value(self, masked: Reader) -> int | None:
        limits = np.iinfo(self.info.dtype)
        # Nodata travels as a float64, which holds integers of up to 53 bits.
        low, high = max(limits.min, -(2**53)), min(limits.max, 2**53)
        ends = range(low, low + 256) if low else range(high, high - 256, -1)
        unused = np.array(ends, self.info.dtype)
        for window in self.pieces():
            unused = unused[~np.isin(unused, self.values(window)[~masked(window)])]
        return int(unused[0]) if unused.size else None


class FileSink:
    """Collects the windows of one output in the folder `scratch`, and then calls its format's writer."""

    def __init__(self, path: Path, kind: Format, info: CubeInfo, like: Source | None, scratch: Path) -> None:
        self._path, self._info, self._like, self._scratch = path, info, like, scratch
        self._writer = import_module(f"hnn_cli.formats.{kind.writer}")
        self._values = RawArray(scratch / "values.part", info.shape, CUBE_AXES, info.dtype)
        self._masked = RawArray(scratch / "masked.part", info.shape, CUBE_AXES, np.dtype(bool))
        self._draft = scratch / "cube.part"  # No program takes this name for a cube.
        self._unwritten = info.rows * info.cols

    def write(self, window: Window, block: Block) -> None:
        """Stores a window (rows, cols, bands, dates). A cube that comes whole needs no scratch file."""
        with write_errors(self._path, self._scratch):
            values, masked = _mark(block, self._info)
            if window == self._info.whole:
                read_masked = None if masked is None else lambda part: masked[part.slices]
                self._encode(Content(self._info, lambda part: values[part.slices], read_masked))
            else:
                for array, entries in (self._values, values), (self._masked, masked):
                    if entries is not None:
                        array.allocate()
                        array.write(window, entries)
        self._unwritten -= window.rows * window.cols

    def finish(self, staged: list[Path]) -> None:
        """Writes the file, and moves it to `staged`, which for ENVI names the header too."""
        if self._unwritten:
            raise ValueError(f"Each pixel of {self._path} must be written exactly once")
        with write_errors(self._path, self._scratch):
            if not self._draft.exists():
                read_masked = self._masked.read if self._masked.path.exists() else None
                self._encode(Content(self._info, self._values.read, read_masked))
            for draft, target in zip((self._draft, self._draft.with_suffix(".hdr")), staged, strict=False):
                draft.replace(target)
            # A writer names side files as GDAL does, with an ending after the whole name.
            for side in self._scratch.glob(f"{self._draft.name}.*"):
                side.replace(f"{staged[0]}{side.name.removeprefix(self._draft.name)}")

    def _encode(self, content: Content) -> None:
        with utf8_name(self._scratch) as folder:
            self._writer.write(folder / self._draft.name, content, self._like)


@contextmanager
def write_errors(path: Path, folder: Path) -> Iterator[None]:
    """Turns a failed write into one line about `path`. The bytes really go to `folder`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (HnnError, MemoryError):
        raise
    except Exception as error:
        if refusal := _disk_refusal(folder):
            raise HnnError(f"Cannot write {path}: {refusal}. Make room, or write elsewhere.") from error
        raise HnnError(f"Cannot write {path}: {first_cause(error)}.") from error


def _disk_refusal(folder: Path) -> str | None:
    """Returns the system's reason for refusing a trial write, since the C libraries drop it."""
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


def _pixel_bytes(info: CubeInfo) -> int:
    return len(info.bands) * len(info.dates) * info.dtype.itemsize


def _mark(block: Block, info: CubeInfo) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the values with nodata or NaN where they are missing, and a mask if the type has neither."""
    values = block.values.astype(info.dtype, copy=False)
    if not block.missing.any():
        return values, None
    unmarked = block.missing & ~find_missing(values, info.nodata)
    if not unmarked.any():
        return values, None
    marker = as_stored(info.nodata, info.dtype)
    if marker is None and info.dtype.kind != "f":
        return values, unmarked
    return np.where(unmarked, np.nan if marker is None else marker, values), None
