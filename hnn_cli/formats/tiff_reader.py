"""Reads through GDAL: GeoTIFF, COG, JPEG 2000, PNG, ERDAS and VRT, on disk, behind a URL or in an archive."""

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags

from hnn_cli.cube import Band, Block, CubeInfo, Window
from hnn_cli.cube.axes import from_layers
from hnn_cli.cube.values import find_missing
from hnn_cli.errors import InputError
from hnn_cli.formats import gdal
from hnn_cli.formats.metadata import (
    RECORD_NAME,
    decode_record,
    number,
    parse_date,
    terra_files,
    unflatten_layers,
    with_band_fields,
)
from hnn_cli.formats.reading import (
    DamageError,
    FileSource,
    Selection,
    Transfer,
    check_block,
    check_size,
    read_errors,
    real_dtype,
)
from hnn_cli.formats.table import PNG, TIFF, VRT, Format, format_of_virtual, format_to_read
from hnn_cli.locations import (
    Location,
    VirtualFile,
    attempt,
    gdal_name,
    name_of,
    size_of,
    transport,
)
from hnn_cli.locations.vrt import Vrt, read_vrt

_SPECTRAL_TAGS = ("wavelength", "wavelength_units", "fwhm", "bbl")
# Where GDAL's raster data model keeps a band's spectrum, in micrometres.
IMAGERY_SPECTRUM = {"wavelength": "CENTRAL_WAVELENGTH_UM", "fwhm": "FWHM_UM"}
# By these GDAL would hide, or stretch, the new values as it did the old.
_STALE_TAGS = ("STATISTICS_", "NODATA_VALUES", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")
_ALPHA_NAME = re.compile(r"alpha|mask|transparen|opacity|^(band|layer|lyr)?[\W_]*\d$", re.IGNORECASE)
_ALPHA_SAMPLE_SIDE = 256
_MOST_PINNED = 100
"""A larger mosaic is mostly cropped, and asking about all of its files would take longer than the run."""
_DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"
# Descriptions in which ImageJ, tifffile and OME say how pages form an array.
_LAYOUT_DESCRIPTIONS = ("ImageJ=", '{"shape"', "<?xml")
_FAILED_READ = re.compile(r"TIFFFetchDirectory|TIFFReadDirectory:Failed|Cannot read offset/size")


@dataclass(frozen=True)
class Raster:
    """What GDAL needs to open a file."""

    location: Location
    kind: Format
    vrt: Vrt | None

    @property
    def parts(self) -> tuple[Location, ...]:
        """Returns the files that it names, if it is a VRT."""
        return self.vrt.sources if self.vrt else ()

    def open(self, georeferenced: bool = True) -> AbstractContextManager[Any]:
        """Opens it as a dataset of rasterio. A caller that needs no CRS can save the time to look it up."""
        if isinstance(self.location, Path) and not self.vrt:
            return gdal.open_raster(self.location, self.kind, georeferenced=georeferenced)
        return self._open_virtual()

    @contextmanager
    def _open_virtual(self) -> Iterator[Any]:
        name = self.vrt.gdal_name if self.vrt else gdal_name(self.location)
        # The local files of a VRT may need their side files.
        listing = "FALSE" if any(isinstance(part, Path) for part in self.parts) else "EMPTY_DIR"
        with (
            transport.virtual_settings(),
            gdal.gdal_settings(GDAL_PNG_WHOLE_IMAGE_OPTIM=False, GDAL_DISABLE_READDIR_ON_OPEN=listing),
            _undamaged(),
            _no_failed_request(),
            rasterio.open(name, driver=self.kind.driver) as dataset,
        ):
            yield dataset


@dataclass(frozen=True)
class TiffSource(FileSource):
    """A cube in a raster that GDAL reads."""

    raster: Raster
    layers: tuple[int, ...]
    """GDAL's numbers of the bands that hold data."""
    alpha: int | None
    own_nodata: tuple[float | None, ...] = ()
    """That of each layer, if they differ."""

    @property
    def location(self) -> Location:
        """Returns where the raster lies."""
        return self.raster.location

    @property
    def parts(self) -> tuple[Location, ...]:
        """Returns the files that it names, if it is a VRT."""
        return self.raster.parts

    def _stores(self, size: int) -> bool:
        return not self.raster.vrt or self.raster.vrt.stored_bytes() >= size

    def read(self, window: Window) -> Block:
        """Reads a window (rows, cols, bands, dates), again if the network fails."""
        for file in self.location, *self.parts:
            if isinstance(file, VirtualFile) and not file.is_remote:
                file.require_undamaged()
        return attempt(self.location, lambda: FileSource.read(self, window), self.raster.parts)

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        with self.raster.open(georeferenced=False) as dataset:
            layers, masked = self._layers(dataset, self.layers, window), self._masked(dataset, window)
        if self.own_nodata:
            marked = from_layers(np.stack(list(map(find_missing, layers, self.own_nodata))), self.info)
            masked = marked if masked is None else marked | masked
        return from_layers(layers, self.info), masked

    def _layers(self, dataset: Any, layers: Sequence[int], window: Window) -> np.ndarray:
        if self.transfer:  # The cache would fetch more than is needed.
            return gdal.read_layers(dataset, layers, window)
        return gdal.read_cached(self.location, dataset, layers, window)

    def _masked(self, dataset: Any, window: Window) -> np.ndarray | None:
        flags, area = dataset.mask_flag_enums[0], gdal.gdal_window(window)
        if self.alpha:
            return (self._layers(dataset, [self.alpha], window)[0] == 0)[:, :, None, None]
        if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:  # A mask page, or NODATA_VALUES.
            return (dataset.read_masks(1, window=area) == 0)[:, :, None, None]
        if not flags:  # Each band has a mask of its own.
            return from_layers(dataset.read_masks(self.layers, window=area), self.info) == 0
        return None


def open_source(location: Location, selection: Selection) -> FileSource:
    """Reads the header, and returns the raster as a cube."""
    kind = format_of_virtual(location) if isinstance(location, VirtualFile) else format_to_read(location)
    raster = Raster(location, kind, read_vrt(location) if kind is VRT else None)
    remote = [file for file in (location, *raster.parts) if isinstance(file, VirtualFile) and file.is_remote]
    remote = list(dict.fromkeys(remote))
    for file in remote if len(remote) <= _MOST_PINNED else ():
        file.pin()
    flat, tags, block, has_pages = attempt(location, lambda: _read_header(raster, selection), raster.parts)
    record = decode_record(name_of(location), tags.get(RECORD_NAME))
    if kind is TIFF and (has_pages or tags.get(_DESCRIPTION, "").startswith("ImageJ=")):
        from hnn_cli.formats.tiff_pages import open_pages
        from hnn_cli.locations.copies import whole_copy

        if isinstance(location, VirtualFile):
            return open_source(whole_copy(location), selection)
        if pages := open_pages(flat.paths, flat.info, record, selection.axes):
            return pages
    info, transfer = unflatten_layers(flat.paths, flat.info, record, selection.axes), None
    if flat.own_nodata:
        reserved = tuple(value for value in dict.fromkeys(flat.own_nodata) if value is not None)
        info = replace(info, nodata=None, reserved=reserved)
    if remote:
        stored = math.prod(info.shape) * info.dtype.itemsize if raster.vrt else size_of(location)
        transfer = Transfer(block, stored / (info.rows * info.cols), files=remote)
    return replace(flat, info=info, transfer=transfer)


def _read_header(
    raster: Raster, selection: Selection
) -> tuple[TiffSource, dict[str, str], tuple[int, int], bool]:
    """Returns the raster with every layer as a band, its tags, its block shape, and whether it has pages."""
    location, kind = raster.location, raster.kind
    with read_errors(location, kind.name), _undamaged(), raster.open() as dataset:
        if isinstance(location, VirtualFile) and dataset.tags(ns="OVERVIEWS"):
            raise InputError(f"{location} names another file for its overviews, which only a local file may.")
        if len(set(dataset.dtypes)) > 1:
            raise InputError(
                f"The bands of {location} differ in type. Give them one, as gdal_translate -ot does."
            )
        dtype = real_dtype(location, np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64")))
        check_size(location, (dataset.height, dataset.width, dataset.count), dtype)
        check_block(location, math.prod(dataset.block_shapes[0]) * dtype.itemsize)
        paths, are_dates = [name_of(location)], "t" in (selection.axes or "")
        if isinstance(location, Path) and raster.vrt:
            paths += [Path(file) for file in dataset.files if not file.startswith(("<", "/vsi", "GTIFF_DIR"))]
        elif isinstance(location, Path):
            paths += [*gdal.side_files(dataset, location), *terra_files(location)]
            are_dates = are_dates or bool(terra_files(location))
        alpha = None if are_dates else _find_alpha(dataset, is_mask=selection.is_mask and kind is not PNG)
        layers = tuple(index for index in dataset.indexes if index != alpha)
        info = replace(_describe(dataset, layers, dtype), format="GeoTIFF" if kind is TIFF else kind.name)
        nodata = tuple(dataset.nodatavals[index - 1] for index in layers)
        own_nodata = nodata if len(set(map(str, nodata))) > 1 else ()
        flat = TiffSource(info, tuple(paths), raster, layers, alpha, own_nodata)
        return flat, dataset.tags(), dataset.block_shapes[0], bool(dataset.subdatasets)


@contextmanager
def _undamaged() -> Iterator[None]:
    """Raises if GDAL warns of tags or pages past the end of the file, without which it would carry on."""
    with gdal.logged_by("rasterio") as complaints:
        yield
    for complaint in complaints:
        if any(sign in complaint.getMessage() for sign in ("IO error", "Failed to read directory")):
            raise DamageError("some of its tags are cut off")


@contextmanager
def _no_failed_request() -> Iterator[None]:
    """Raises if a request for a TIFF's later directories fails, as GDAL would drop its mask or pages."""
    # rasterio logs such errors as mere information.
    logger = logging.getLogger("rasterio._env")
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    with gdal.logged_by(logger.name, logging.INFO) as records:
        yield
    if any(_FAILED_READ.search(record.getMessage()) for record in records):
        raise DamageError("some of its tags could not be read")


def without_stale_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """Returns the tags without those that describe the old values or the old layout."""
    return {
        key: value
        for key, value in tags.items()
        if not key.upper().startswith(_STALE_TAGS)
        and key != RECORD_NAME
        and not (key == _DESCRIPTION and value.startswith(_LAYOUT_DESCRIPTIONS))
    }


def band_texts(dataset: Any, attribute: str) -> tuple[str | None, ...]:
    """Returns the bands' `descriptions` or `units`, also where they are not in UTF-8, as rasterio needs."""
    try:
        return getattr(dataset, attribute)
    except UnicodeDecodeError:
        vrt = ElementTree.fromstring(gdal.vrt_text(dataset))
        element = {"descriptions": "Description", "units": "UnitType"}[attribute]
        return tuple(band.findtext(element) for band in vrt.findall("VRTRasterBand"))


def _find_alpha(dataset: Any, is_mask: bool) -> int | None:
    """Returns the number of the band that is truly alpha, or None.

    GDAL and tifffile label any fourth band alpha: near-infrared, a date, or a date's mask. A real one has no
    other name, and is mostly transparent or opaque. In a mask file, the other bands must also be a grey
    picture.
    """
    last = dataset.count
    name = band_texts(dataset, "descriptions")[-1] or "alpha"
    if last == 1 or dataset.colorinterp[-1] != ColorInterp.alpha or not _ALPHA_NAME.search(name):
        return None
    centre = Window(dataset.height // 2, dataset.width // 2, 1, 1)
    area = gdal.gdal_window(centre.grown(_ALPHA_SAMPLE_SIDE // 2, Window(0, 0, *dataset.shape)))
    sample = dataset.read(sorted({1, min(2, last - 1), last - 1, last}), window=area)
    colours, alpha = sample[:-1], sample[-1]
    opaque = np.isin(alpha, (255, 65535))
    if is_mask:
        is_alpha = opaque.all() and colours.any() and (colours == colours[0]).all()
    elif alpha.any():
        is_alpha = 2 * np.count_nonzero(opaque) >= np.count_nonzero(alpha)
    else:  # Nothing shows in the middle. A date without data differs, in that the other dates have some.
        is_alpha = (colours == colours[:, :1, :1]).all() or dataset.read(last, out_shape=alpha.shape).any()
    return last if is_alpha else None


def _describe(dataset: Any, layers: tuple[int, ...], dtype: np.dtype) -> CubeInfo:
    names, units = band_texts(dataset, "descriptions"), band_texts(dataset, "units")
    labels = list(zip(names, dataset.scales, dataset.offsets, units, strict=True))
    tags = dataset.tags()
    info = CubeInfo(
        rows=dataset.height,
        cols=dataset.width,
        bands=tuple(_band(*labels[index - 1], without_stale_tags(dataset.tags(index))) for index in layers),
        dates=(parse_date(dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME")),),
        dtype=dtype,
        nodata=dataset.nodata,
        grid=gdal.read_grid(dataset),
        wavelength_unit=dataset.tags(1).get("wavelength_units", tags.get("wavelength_units")),
        tags=without_stale_tags(tags),
        axes="byx",
    )
    if any(band.wavelength for band in info.bands):
        return info
    imagery = [dataset.tags(index, ns="IMAGERY") for index in layers]
    spectrum = {
        key: [number(found.get(tag, "").split()[:1]) for found in imagery]
        for key, tag in IMAGERY_SPECTRUM.items()
    }
    if not any(spectrum["wavelength"]):
        return info
    return replace(with_band_fields(info, **spectrum), wavelength_unit="Micrometers")


def _band(name: str | None, scale: float, offset: float, unit: str | None, tags: dict[str, str]) -> Band:
    spectral = {key.lower(): number(tags[key].split()[:1]) for key in tags if key.lower() in _SPECTRAL_TAGS}
    return Band(
        name=name or None,
        scale=scale,
        offset=offset,
        unit=unit or None,
        wavelength=spectral.get("wavelength"),
        fwhm=spectral.get("fwhm"),
        bad=spectral.get("bbl") == 0,
        tags={key: value for key, value in tags.items() if key.lower() not in _SPECTRAL_TAGS},
    )
