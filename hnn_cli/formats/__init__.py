"""Reads and writes cube files. Each format's library is loaded only when a file needs it.

`table` lists the formats, and names the module that reads each (`open_source`) and writes it (`write`).
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from hnn_cli.cube import CubeInfo, Sink, Source
from hnn_cli.cube.axes import parse_axes
from hnn_cli.cube.values import as_stored
from hnn_cli.errors import InputError
from hnn_cli.formats.atomic import Outputs
from hnn_cli.formats.envi_header import output_pair
from hnn_cli.formats.reading import MAX_LAYERS, FileSource, Selection, check_file, read_errors
from hnn_cli.formats.table import (
    ENVI,
    ZARR,
    Format,
    format_of_virtual,
    format_to_read,
    format_to_write,
    is_cube_file,
)
from hnn_cli.formats.writing import FileSink, write_errors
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
    """Reads a file's headers, and returns it as a source of blocks (rows, cols, bands, dates).

    `variable` may list one variable for each band, as in "B2,B3,B4". `axes` is the stored order, such as
    "byx".
    """
    return _open(location, variable, axes, is_mask=False)


def open_layer(location: Location | str, variable: str | None = None, axes: str | None = None) -> FileSource:
    """Opens a file as `open_cube` does, but looks for a mask or a quality layer among its variables."""
    return _open(location, variable, axes, is_mask=True)


def has_variables(location: Location) -> bool:
    """Tells whether a file is in a format of named arrays: MAT, HDF5, NetCDF or Zarr."""
    return _readable(location)[1].has_variables


def list_variables(location: Location | str) -> list[str]:
    """Returns the names of the arrays with rows and cols in a MAT, HDF5, NetCDF or Zarr file."""
    path, kind = _readable(location)
    if not kind.has_variables:
        return []
    reader = import_module(f"{__name__}.{kind.reader}")
    with read_errors(path, kind.name):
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
    """Gives a sink for blocks (rows, cols, bands, dates), in the format that the suffix names.

    If the input `like` is in the same format, the new file keeps its layout and whatever else of it fits.
    """
    path = Path(path)
    kind = format_to_write(path)
    staged = [outputs.stage(target) for target in _files(path, kind)]
    with write_errors(path, staged[0].parent):
        scratch = Path(tempfile.mkdtemp(dir=staged[0].parent))
    try:
        sink = FileSink(path, kind, _storable(info), like, scratch)
        yield sink
        sink.finish(staged)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _open(location: Location | str, variable: str | None, axes: str | None, is_mask: bool) -> FileSource:
    names = tuple(name.strip() for name in (variable or "").split(",") if name.strip())
    selection = Selection(names, parse_axes(axes) if axes else None, is_mask)
    path, kind = _readable(location)
    with read_errors(path, kind.name):
        return import_module(f"{__name__}.{kind.reader}").open_source(path, selection)


def _readable(location: Location | str) -> tuple[Location, Format]:
    """Returns the file, or a local copy if its format's library needs one, and its format."""
    if isinstance(location, VirtualFile):
        kind = format_of_virtual(location)
        if kind.driver or kind is ZARR:
            return location, kind
        location = _local_copy(location, kind)
    path = Path(location)
    check_file(path)
    return path, format_to_read(path)


def _local_copy(file: VirtualFile, kind: Format) -> Path:
    from hnn_cli.locations.copies import whole_copy

    if kind is not ENVI:
        from hnn_cli.formats.multidim.hdf5 import check_self_contained

        check_self_contained(path := whole_copy(file), file)
        return path
    if file.path.suffix.lower() == ".hdr":
        raise InputError(f"{file} is a header. Give the data file that it describes.")
    path = whole_copy(file)
    try:
        whole_copy(file.beside(f"{file.path.name}.hdr"), path.parent)
    except InputError:
        whole_copy(file.beside(f"{file.path.stem}.hdr"), path.parent)
    return path


def _files(path: Path, kind: Format) -> tuple[Path, ...]:
    return output_pair(path) if kind is ENVI else (path,)


def _storable(info: CubeInfo) -> CubeInfo:
    dtype = np.dtype(np.uint8 if info.dtype == bool else info.dtype)
    return replace(info, dtype=dtype, nodata=None if as_stored(info.nodata, dtype) is None else info.nodata)
