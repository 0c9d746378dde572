"""Reads and writes cube files. Each format's library is loaded only when a file needs it."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Sink, Source, Window
from hnn_cli.cube.axes import parse_axes
from hnn_cli.cube.values import as_stored
from hnn_cli.errors import InputError
from hnn_cli.formats.atomic import Outputs
from hnn_cli.formats.envi.files import output_pair
from hnn_cli.formats.guards import MAX_LAYERS, check_file, reading, utf8_name, writing
from hnn_cli.formats.source import FileSource, Selection
from hnn_cli.formats.spool import Content, Spool, content_of
from hnn_cli.formats.table import (
    ENVI,
    ZARR,
    Format,
    format_of_virtual,
    format_to_read,
    format_to_write,
    is_cube_file,
)
from hnn_cli.locations import Location, VirtualFile

__all__ = [
    "MAX_LAYERS",
    "Outputs",
    "check_writable",
    "create_cube",
    "has_variables",
    "is_cube_file",
    "list_variables",
    "open_cube",
    "open_layer",
]


def open_cube(location: Location | str, variable: str | None = None, axes: str | None = None) -> FileSource:
    """Reads the headers. `variable` may list one variable for each band, as in "B2,B3,B4"."""
    return _open(location, variable, axes, layer=False)


def open_layer(location: Location | str, variable: str | None = None, axes: str | None = None) -> FileSource:
    """As `open_cube`, but looks for a mask or a quality layer among the variables."""
    return _open(location, variable, axes, layer=True)


def has_variables(location: Location) -> bool:
    return _readable(location)[1].has_variables


def list_variables(location: Location | str) -> list[str]:
    """The arrays with rows and cols in a MAT, HDF5, NetCDF or Zarr file."""
    path, kind = _readable(location)
    if not kind.has_variables:
        return []
    reader = import_module(f"{__name__}.{kind.reader}")
    with reading(path, kind.name):
        return [variable.name for variable in reader.list_arrays(path) if variable.is_image]


def check_writable(outputs: Outputs, path: Path | str, info: CubeInfo) -> None:
    """Claims every file of the output, and refuses what could not be written, before any long work."""
    path = Path(path)
    kind = format_to_write(path)
    if (layers := len(info.bands) * len(info.dates)) > MAX_LAYERS:
        raise InputError(
            f"{path} would hold {layers:,} bands × dates, past {MAX_LAYERS:,}. Split the series."
        )
    if kind is ZARR:  # It says so if its library is not installed.
        import_module(f"{__name__}.{kind.writer}")
    for target in _files(path, kind):
        outputs.claim(target)


@contextmanager
def create_cube(
    outputs: Outputs, path: Path | str, info: CubeInfo, like: Source | None = None
) -> Iterator[Sink]:
    """The suffix names the format. From `like` in the same format, the file takes all else that fits."""
    path = Path(path)
    kind = format_to_write(path)
    staged = [outputs.stage(target) for target in _files(path, kind)]
    with writing(path, staged[0].parent):
        scratch = Path(tempfile.mkdtemp(dir=staged[0].parent))
    try:
        sink = _FileSink(path, kind, _storable(info), like, scratch)
        yield sink
        sink.finish(staged)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _open(location: Location | str, variable: str | None, axes: str | None, layer: bool) -> FileSource:
    names = tuple(name.strip() for name in (variable or "").split(",") if name.strip())
    selection = Selection(names, parse_axes(axes) if axes else None, layer)
    path, kind = _readable(location)
    reader = "tiff.virtual" if kind.driver and isinstance(path, VirtualFile) else kind.reader
    with reading(path, kind.name):
        return import_module(f"{__name__}.{reader}").open_source(path, selection)


def _readable(location: Location | str) -> tuple[Location, Format]:
    """The file, or a local copy if its format's library needs one."""
    if isinstance(location, VirtualFile):
        kind = format_of_virtual(location)
        if kind.driver or kind is ZARR:
            return location, kind
        from hnn_cli.locations.copies import cube_copy

        location = cube_copy(location, has_header=kind is ENVI)
    path = Path(location)
    check_file(path)
    return path, format_to_read(path)


def _files(path: Path, kind: Format) -> tuple[Path, ...]:
    return output_pair(path) if kind is ENVI else (path,)


def _storable(info: CubeInfo) -> CubeInfo:
    dtype = np.dtype(np.uint8 if info.dtype == bool else info.dtype)
    return replace(info, dtype=dtype, nodata=None if as_stored(info.nodata, dtype) is None else info.nodata)


class _FileSink:
    """Until it is complete, a file has a name that no program would take for a cube."""

    def __init__(self, path: Path, kind: Format, info: CubeInfo, like: Source | None, scratch: Path) -> None:
        self._path, self._info, self._like, self._scratch = path, info, like, scratch
        self._writer = import_module(f"{__name__}.{kind.writer}")
        self._spool = Spool(scratch, info)
        self._draft = scratch / "cube.part"
        self._unwritten = info.rows * info.cols

    def write(self, window: Window, block: Block) -> None:
        with writing(self._path, self._scratch):
            if window == self._info.whole:
                self._encode(content_of(block, self._info))
            else:
                self._spool.add(window, block)
        self._unwritten -= window.rows * window.cols

    def finish(self, staged: list[Path]) -> None:
        if self._unwritten:
            raise ValueError(f"Each pixel of {self._path} must be written exactly once")
        with writing(self._path, self._scratch):
            if not self._draft.exists():
                self._encode(self._spool.content())
            for draft, target in zip((self._draft, self._draft.with_suffix(".hdr")), staged, strict=False):
                draft.replace(target)
            for side in self._scratch.glob(f"{self._draft.name}.*"):
                side.replace(f"{staged[0]}{side.name.removeprefix(self._draft.name)}")

    def _encode(self, content: Content) -> None:
        """A writer names side files as GDAL does, with an ending after the whole name."""
        with utf8_name(self._scratch) as folder:
            self._writer.write(folder / self._draft.name, content, self._like)
