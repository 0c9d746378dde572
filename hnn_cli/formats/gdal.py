"""Calls into GDAL, with its output silenced and its cache limited."""

import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.control import GroundControlPoint
from rasterio.enums import Interleaving
from rasterio.rpc import RPC
from rasterio.windows import Window as GdalWindow

from hnn_cli.cube import Grid, Window
from hnn_cli.cube.axes import Index
from hnn_cli.formats.envi_header import GRID_FIELDS, parse_header
from hnn_cli.formats.reading import utf8_name
from hnn_cli.formats.scratch import Blocked, read_blocked
from hnn_cli.formats.table import TIFF, Format

# GDAL's default is a twentieth of all memory.
CACHE_BYTES = 32 << 20


def gdal_settings(**more: Any) -> rasterio.Env:
    """Returns a GDAL environment with a small cache, and any further options."""
    return rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, **more)


@contextmanager
def open_raster(
    path: Path, kind: Format = TIFF, page: int | None = None, georeferenced: bool = True
) -> Iterator[Any]:
    """Opens a local raster, or one page of a TIFF. Without `georeferenced`, that takes half the time."""
    options = {} if georeferenced or kind is not TIFF else {"GEOREF_SOURCES": "NONE"}
    # GDAL's shortcut for PNG reads a truncated file without complaint.
    with utf8_name(path) as absolute, gdal_settings(GDAL_PNG_WHOLE_IMAGE_OPTIM=False):
        # An absolute path is never taken for a URL, and the named driver never follows a file to another.
        name = str(absolute) if page is None else f"GTIFF_DIR:{page + 1}:{absolute}"
        with rasterio.open(name, driver=kind.driver, **options) as dataset:
            yield dataset


def side_files(dataset: Any, path: Path) -> list[Path]:
    """Returns the other files that GDAL reads for `path`, which it may know under another name."""
    own, *others = map(Path, dataset.files)
    if own == path.absolute():
        return others
    return [path.with_name(other.name.replace(own.stem, path.stem, 1)) for other in others]


def vrt_text(dataset: Any) -> str:
    """Returns GDAL's description of a dataset as VRT, decoded as Latin-1."""
    with rasterio.MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        return memory.read().decode("latin-1")


def gdal_window(window: Window) -> GdalWindow:
    """Returns a window as rasterio takes it."""
    return GdalWindow(window.left, window.top, window.cols, window.rows)


def read_layers(dataset: Any, layers: Sequence[int], window: Window) -> np.ndarray:
    """Returns (layers, rows, cols), laid out in memory as in the file, which is several times faster."""
    out = None
    if dataset.interleaving is Interleaving.pixel:
        out = np.empty((window.rows, window.cols, len(layers)), dataset.dtypes[0]).transpose(2, 0, 1)
    return dataset.read(layers, window=gdal_window(window), out=out)


def read_cached(key: Hashable, dataset: Any, layers: Sequence[int], window: Window) -> np.ndarray:
    """Returns `read_layers` of a local file through the cache of blocks. `key` tells it from all others."""
    is_by_pixel = dataset.interleaving is Interleaving.pixel
    layer_axis = 2 if is_by_pixel else 0

    def as_stored(of_layers: Any, of_pixels: Sequence[Any]) -> tuple[Any, ...]:
        return (*of_pixels, of_layers) if is_by_pixel else (of_layers, *of_pixels)

    def read(index: Index) -> np.ndarray:
        rows, cols = index[:2] if is_by_pixel else index[1:]
        part = Window(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start)
        return np.moveaxis(read_layers(dataset, layers[index[layer_axis]], part), 0, layer_axis)

    shape = as_stored(len(layers), dataset.shape)
    block = as_stored(len(layers) if is_by_pixel else 1, dataset.block_shapes[0])
    array = Blocked((key, *layers), shape, np.dtype(dataset.dtypes[0]), block, read)
    return np.moveaxis(read_blocked(array, as_stored(slice(None), window.slices)), layer_axis, 0)


def read_grid(dataset: Any) -> Grid:
    """Returns the georeferencing of an open dataset."""
    points, points_crs = dataset.gcps
    return Grid(
        crs=dataset.crs.to_wkt() if dataset.crs else None,
        transform=None if dataset.transform.is_identity else dataset.transform,
        gcps=tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points),
        gcp_crs=points_crs.to_wkt() if points_crs else None,
        rpcs=dataset.rpcs.to_dict() if dataset.rpcs else None,
    )


def envi_grid(fields: Mapping[str, str]) -> Grid:
    """Returns the grid that ENVI fields such as `map info` give.

    GDAL reads a minimal header with these fields alone, as it refuses some real ones.
    """
    stand_in = {"samples": "2", "lines": "1", "bands": "1", "data type": "1", "interleave": "bsq", **fields}
    with tempfile.TemporaryDirectory() as folder, gdal_settings():
        data = Path(folder, "grid.img")
        data.write_bytes(bytes(2))
        lines = ["ENVI", *(f"{key} = {value}" for key, value in stand_in.items()), ""]
        data.with_suffix(".hdr").write_text("\n".join(lines), encoding="utf-8")
        with rasterio.open(data, driver="ENVI") as dataset:
            grid = read_grid(dataset)
    # GDAL's name for map coordinates in no known system.
    return replace(grid, crs=None) if (grid.crs or "").startswith('LOCAL_CS["Arbitrary"') else grid


def envi_fields(grid: Grid) -> dict[str, str]:
    """Returns the ENVI fields for a grid's CRS and transform, as GDAL writes them."""
    with tempfile.TemporaryDirectory() as folder, gdal_settings():
        data = Path(folder, "grid.img")
        with rasterio.open(data, "w", driver="ENVI", width=2, height=1, count=1, dtype="uint8") as dataset:
            write_grid(dataset, Grid(grid.crs, grid.transform, unit=grid.unit))
        fields = parse_header(data.with_suffix(".hdr"))
    return {key: value for key, value in fields.items() if key in GRID_FIELDS}


def write_grid(dataset: Any, grid: Grid) -> None:
    """Sets the georeferencing of a dataset that is open for writing."""
    if grid.crs:
        dataset.crs = rasterio.CRS.from_user_input(grid.crs)
    elif grid.unit == "degrees":  # These formats can mark longitude and latitude only by a system.
        dataset.crs = rasterio.CRS.from_epsg(4326)
    if grid.transform:
        dataset.transform = grid.transform
    elif grid.gcps:
        crs = rasterio.CRS.from_user_input(grid.gcp_crs) if grid.gcp_crs else rasterio.CRS()
        dataset.gcps = ([GroundControlPoint(*point) for point in grid.gcps], crs)
    if grid.rpcs:
        dataset.rpcs = RPC(**grid.rpcs)


def crs_wkt(text: str) -> str | None:
    """Returns the WKT of a CRS given as WKT, `EPSG:n` or a PROJ string, or None if it is none of these."""
    text = text.strip()
    try:
        with gdal_settings():
            if text.upper().removeprefix("EPSG:").isdigit():
                return rasterio.CRS.from_epsg(int(text.rpartition(":")[2])).to_wkt()
            parse = rasterio.CRS.from_proj4 if text.startswith("+") else rasterio.CRS.from_wkt
            return _as_registered(parse(text)).to_wkt()
    except ValueError:
        return None


def _as_registered(crs: rasterio.CRS) -> rasterio.CRS:
    """Returns the EPSG definition of a CRS that cites its code but has its axes in another order."""
    if cited := re.search(r'AUTHORITY\["EPSG","(\d+)"\]\]$', crs.to_wkt()):
        with suppress(ValueError):
            registered = rasterio.CRS.from_epsg(int(cited[1]))
            if registered.to_wkt(version="WKT1_ESRI") == crs.to_wkt(version="WKT1_ESRI"):
                return registered
    return crs


@contextmanager
def logged_by(library: str, level: int = logging.WARNING) -> Iterator[list[logging.LogRecord]]:
    """Collects a library's warnings, which are the only sign of some kinds of damage."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()
    handler = logging.Handler(level)
    handler.addFilter(lambda record: record.thread == thread)
    handler.emit = records.append  # type: ignore[method-assign,assignment]
    logger = logging.getLogger(library)
    logger.addHandler(handler)
    try:
        yield records
    finally:
        logger.removeHandler(handler)


@contextmanager
def muted_stderr() -> Iterator[None]:
    """Silences the process's stderr, to which libtiff prints failed writes past GDAL and Python."""
    if sys.__stderr__ is None:  # It was closed at the start, so its number may be another file's by now.
        yield
        return
    with suppress(OSError):
        sys.stderr.flush()
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
