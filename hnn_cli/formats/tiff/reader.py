"""Reads GeoTIFF and COG through GDAL, and likewise the formats that come back as GeoTIFF."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from hnn_cli.cube import Band, CubeInfo, Window
from hnn_cli.cube.axes import from_layers
from hnn_cli.cube.values import find_missing
from hnn_cli.formats.attributes import number, with_spectrum
from hnn_cli.formats.gdal import (
    gdal_window,
    logged_by,
    open_raster,
    read_grid,
    read_layers,
    side_files,
    vrt_text,
)
from hnn_cli.formats.guards import DamageError, check_block, check_size, real_dtype
from hnn_cli.formats.layers import parse_date, terra_files, unflatten_layers
from hnn_cli.formats.record import RECORD_NAME, Record, decode_record
from hnn_cli.formats.source import FileSource, Selection
from hnn_cli.formats.table import PNG, TIFF, Format, format_to_read
from hnn_cli.locations import Location, name_of

_SPECTRAL_TAGS = ("wavelength", "wavelength_units", "fwhm", "bbl")
# Where GDAL's raster data model keeps a band's spectrum, in micrometres.
IMAGERY_SPECTRUM = {"wavelength": "CENTRAL_WAVELENGTH_UM", "fwhm": "FWHM_UM"}
# By these GDAL would hide, or stretch, the new values as it did the old.
_STALE_TAGS = ("STATISTICS_", "NODATA_VALUES", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")
_ALPHA_NAME = re.compile(r"alpha|mask|transparen|opacity|^(band|layer|lyr)?[\W_]*\d$", re.IGNORECASE)
_ALPHA_SAMPLE_SIDE = 256
_DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"
# Descriptions in which ImageJ, tifffile and OME say how pages form an array.
_LAYOUT_DESCRIPTIONS = ("ImageJ=", '{"shape"', "<?xml")


@dataclass(frozen=True)
class TiffSource(FileSource):
    layers: tuple[int, ...]
    """GDAL's numbers of the bands that hold data."""
    alpha: int | None
    kind: Format
    own_nodata: tuple[float | None, ...] = ()
    """That of each layer, if they differ."""

    def open(self, placed: bool = True) -> AbstractContextManager[Any]:
        return open_raster(self.paths[0], self.kind, placed=placed)

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        with self.open(placed=False) as dataset:
            layers = read_layers(dataset, self.layers, window)
            hidden = self._masked(dataset, gdal_window(window))
        if self.own_nodata:
            marked = from_layers(np.stack(list(map(find_missing, layers, self.own_nodata))), self.info)
            hidden = marked if hidden is None else marked | hidden
        return from_layers(layers, self.info), hidden

    def _masked(self, dataset: Any, area: Any) -> np.ndarray | None:
        flags = dataset.mask_flag_enums[0]
        if self.alpha:
            return (dataset.read(self.alpha, window=area) == 0)[:, :, None, None]
        if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:  # A mask page, or NODATA_VALUES.
            return (dataset.read_masks(1, window=area) == 0)[:, :, None, None]
        if not flags:  # Each band has a mask of its own.
            return from_layers(dataset.read_masks(self.layers, window=area), self.info) == 0
        return None


def open_source(path: Path, selection: Selection) -> FileSource:
    kind = format_to_read(path)
    with undamaged(), open_raster(path, kind) as dataset:
        paths = (path, *side_files(dataset, path), *terra_files(path))
        header = read_header(dataset, path, kind, selection, are_dates=bool(terra_files(path)))
    if header.has_pages:
        from hnn_cli.formats.tiff.pages import open_pages

        if pages := open_pages(paths, header.flat, header.record, selection.axes):
            return pages
    return header.source(paths, selection)


@dataclass(frozen=True)
class Header:
    flat: CubeInfo
    """With every layer as a band."""
    record: Record
    layers: tuple[int, ...]
    alpha: int | None
    nodata: tuple[float | None, ...]
    kind: Format
    has_pages: bool

    def source(self, paths: tuple[Path, ...], selection: Selection) -> TiffSource:
        info = unflatten_layers(paths, self.flat, self.record, selection.axes)
        if len(set(map(str, self.nodata))) == 1:
            return TiffSource(info, paths, self.layers, self.alpha, self.kind)
        reserved = tuple(value for value in dict.fromkeys(self.nodata) if value is not None)
        info = replace(info, nodata=None, reserved=reserved)
        return TiffSource(info, paths, self.layers, self.alpha, self.kind, self.nodata)


def read_header(
    dataset: Any, location: Location, kind: Format, selection: Selection, are_dates: bool = False
) -> Header:
    dtype = real_dtype(location, np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64")))
    check_size(location, (dataset.height, dataset.width, dataset.count), dtype)
    check_block(location, math.prod(dataset.block_shapes[0]) * dtype.itemsize)
    are_dates = are_dates or "t" in (selection.axes or "")
    alpha = None if are_dates else _find_alpha(dataset, is_mask=selection.layer and kind is not PNG)
    layers = tuple(index for index in dataset.indexes if index != alpha)
    flat = _describe(dataset, layers, dtype)
    has_pages = bool(dataset.subdatasets) or dataset.tags().get(_DESCRIPTION, "").startswith("ImageJ=")
    return Header(
        flat if kind is TIFF else replace(flat, format=kind.name),
        decode_record(name_of(location), dataset.tags().get(RECORD_NAME)),
        layers,
        alpha,
        tuple(dataset.nodatavals[index - 1] for index in layers),
        kind,
        has_pages and kind is TIFF,
    )


@contextmanager
def undamaged() -> Iterator[None]:
    """GDAL carries on without the tags or pages that lie past the end of the file."""
    with logged_by("rasterio") as complaints:
        yield
    for complaint in complaints:
        if any(sign in complaint.getMessage() for sign in ("IO error", "Failed to read directory")):
            raise DamageError("some of its tags are cut off")


def lasting_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """Without those that describe the old values or the old layout."""
    return {
        key: value
        for key, value in tags.items()
        if not key.upper().startswith(_STALE_TAGS)
        and key != RECORD_NAME
        and not (key == _DESCRIPTION and value.startswith(_LAYOUT_DESCRIPTIONS))
    }


def band_texts(dataset: Any, attribute: str) -> tuple[str | None, ...]:
    """The `descriptions` or `units`. rasterio decodes them as UTF-8 and gives none if one is not."""
    try:
        return getattr(dataset, attribute)
    except UnicodeDecodeError:
        vrt = ElementTree.fromstring(vrt_text(dataset))
        element = {"descriptions": "Description", "units": "UnitType"}[attribute]
        return tuple(band.findtext(element) for band in vrt.findall("VRTRasterBand"))


def _find_alpha(dataset: Any, is_mask: bool) -> int | None:
    """GDAL and tifffile label any fourth band alpha: near-infrared, a date, or a date's mask.

    A real one has no other name, and is mostly off or on. So is a mask, which must also be a grey picture.
    """
    last = dataset.count
    name = band_texts(dataset, "descriptions")[-1] or "alpha"
    if last == 1 or dataset.colorinterp[-1] != ColorInterp.alpha or not _ALPHA_NAME.search(name):
        return None
    centre = Window(dataset.height // 2, dataset.width // 2, 1, 1)
    area = gdal_window(centre.grown(_ALPHA_SAMPLE_SIDE // 2, Window(0, 0, *dataset.shape)))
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
        bands=tuple(_band(*labels[index - 1], lasting_tags(dataset.tags(index))) for index in layers),
        dates=(parse_date(dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME")),),
        dtype=dtype,
        nodata=dataset.nodata,
        grid=read_grid(dataset),
        wavelength_unit=dataset.tags(1).get("wavelength_units", tags.get("wavelength_units")),
        tags=lasting_tags(tags),
        format="GeoTIFF",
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
    return replace(with_spectrum(info, **spectrum), wavelength_unit="Micrometers")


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
