"""Reads through GDAL what is not one local file: a VRT, or a raster behind a URL or in an archive."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import rasterio

from hnn_cli.cube import Block, Window
from hnn_cli.errors import InputError
from hnn_cli.formats.gdal import gdal_settings, logged_by
from hnn_cli.formats.guards import DamageError, reading
from hnn_cli.formats.source import FileSource, Selection, Transfer
from hnn_cli.formats.table import VRT, Format, format_of_virtual
from hnn_cli.formats.tiff import reader
from hnn_cli.locations import Location, VirtualFile, attempt, gdal_name, is_remote, name_of, size_of, vsi
from hnn_cli.locations.copies import cube_copy
from hnn_cli.locations.vrt import Vrt, read_vrt

_FAILED_READ = re.compile(r"TIFFFetchDirectory|TIFFReadDirectory:Failed|Cannot read offset/size")


@dataclass(frozen=True)
class _Raster:
    location: Location
    kind: Format
    vrt: Vrt | None

    @property
    def parts(self) -> tuple[Location, ...]:
        return self.vrt.sources if self.vrt else ()

    @contextmanager
    def open(self) -> Iterator[Any]:
        name = self.vrt.gdal_name if self.vrt else gdal_name(self.location)
        # The local files of a VRT may need their side files.
        has_local_parts = any(isinstance(part, Path) for part in self.parts)
        with (
            vsi.virtual_settings(),
            gdal_settings(
                GDAL_PNG_WHOLE_IMAGE_OPTIM=False,
                GDAL_DISABLE_READDIR_ON_OPEN="FALSE" if has_local_parts else "EMPTY_DIR",
            ),
            reader.undamaged(),
            _no_failed_request(),
            rasterio.open(name, driver=self.kind.driver) as dataset,
        ):
            yield dataset


@contextmanager
def _no_failed_request() -> Iterator[None]:
    """When a request for a TIFF's later directories fails, GDAL carries on without its mask or its pages."""
    # rasterio logs such errors as mere information.
    logger = logging.getLogger("rasterio._env")
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    with logged_by(logger.name, logging.INFO) as records:
        yield
    if any(_FAILED_READ.search(record.getMessage()) for record in records):
        raise DamageError("some of its tags could not be read")


@dataclass(frozen=True, kw_only=True)
class VirtualSource(reader.TiffSource):
    raster: _Raster

    @property
    def location(self) -> Location:
        return self.raster.location

    def open(self, placed: bool = True) -> Any:
        return self.raster.open()

    def read(self, window: Window) -> Block:
        return attempt(self.location, lambda: FileSource.read(self, window), self.raster.parts)


def open_source(location: Location, selection: Selection) -> FileSource:
    kind = format_of_virtual(location) if isinstance(location, VirtualFile) else VRT
    raster = _Raster(location, kind, read_vrt(location) if kind is VRT else None)

    def look() -> tuple[reader.Header, tuple[int, int], list[str]]:
        with reading(location, kind.name), raster.open() as dataset:
            if isinstance(location, VirtualFile) and dataset.tags(ns="OVERVIEWS"):
                raise InputError(
                    f"{location} names another file for its overviews, which only a local file may."
                )
            if len(set(dataset.dtypes)) > 1:
                raise InputError(
                    f"The bands of {location} differ in type. Give them one, as gdal_translate -ot does."
                )
            files = dataset.files if isinstance(location, Path) else []
            return reader.read_header(dataset, location, kind, selection), dataset.block_shapes[0], files

    header, block, files = attempt(location, look, raster.parts)
    if header.has_pages and isinstance(location, VirtualFile):
        return reader.open_source(cube_copy(location), selection)
    local = [Path(file) for file in files if not file.startswith(("<", "/vsi", "GTIFF_DIR"))]
    source = header.source((name_of(location), *local), selection)
    info, transfer = source.info, None
    if any(map(is_remote, (location, *raster.parts))):
        stored = math.prod(info.shape) * info.dtype.itemsize if raster.vrt else size_of(location)
        transfer = Transfer(block, stored / (info.rows * info.cols))
    return VirtualSource(**vars(replace(source, transfer=transfer)), raster=raster)
