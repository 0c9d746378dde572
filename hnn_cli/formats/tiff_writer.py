"""Writes GeoTIFF and COG, always without loss."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from hnn_cli.cube import Band, CubeInfo, Source, Window
from hnn_cli.cube.axes import from_layers, to_layers
from hnn_cli.formats import gdal
from hnn_cli.formats.metadata import RECORD_NAME, encode_record, flatten_layers, keep_terra_file
from hnn_cli.formats.reading import thread_count
from hnn_cli.formats.table import TIFF
from hnn_cli.formats.tiff_reader import IMAGERY_SPECTRUM, TiffSource, band_texts, without_stale_tags
from hnn_cli.formats.writing import Content
from hnn_cli.sensors.bands import common_names

_LOSSLESS = ("NONE", "DEFLATE", "LZW", "ZSTD", "LZMA", "PACKBITS")
_DERIVED_DOMAINS = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")
MOST_COG_LAYERS = 256
"""GDAL took ten minutes and 1 GB to make a COG of a small cube with 1,000 layers."""
_COG_BLOCK_BYTES, _SMALLEST_COG_BLOCK = 2 << 20, 64
"""GDAL holds about a dozen blocks at once while it makes overviews."""
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_IN_A_MICROMETRE = {"nanomet": 1000, "nm": 1000, "micro": 1, "um": 1, "µm": 1}


@dataclass(frozen=True)
class _Layout:
    compression: str = "DEFLATE"
    predictor: str = "1"
    interleave: str = "BAND"
    tile: tuple[int, int] | None = None
    cloud_optimised: bool = False
    averaged_overviews: bool = False
    alpha: bool = False
    rgb: bool = False


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes a COG, or a GeoTIFF with the compression, tiling, tags and colours of `like` if that is one."""
    content = content.widened({"float16": "float32"})
    if like is not None and like.info.format == "TIFF" and like.info.shape == content.info.shape:
        from hnn_cli.formats.tiff_pages import write_pages

        if write_pages(path, content, like):
            return
    if not _masks_whole_pixels(content):
        content = content.with_nodata()
    model = like if isinstance(like, TiffSource) else None
    layout = _choose_layout(content, model)
    with (
        gdal.muted_stderr(),
        gdal.gdal_settings(GDAL_TIFF_INTERNAL_MASK=True, GDAL_NUM_THREADS=str(thread_count())),
    ):
        first = path.with_name("plain.part") if layout.cloud_optimised else path
        _write_plain(first, content, layout, model)
        if layout.cloud_optimised:
            _copy_as_cog(first, path, layout)
        _verify(path, content)
    if model:
        keep_terra_file(path, content.info, model)


def _masks_whole_pixels(content: Content) -> bool:
    """Tells whether the mask is the same in all layers, as a TIFF's mask page must be."""
    if content.masked is None:
        return True
    return all((part == part[:, :, :1, :1]).all() for part in map(content.masked, content.pieces()))


def _choose_layout(content: Content, model: TiffSource | None) -> _Layout:
    info, side = content.info, content.block_side()
    tile = (side, side) if min(info.rows, info.cols) > 512 else None
    if model is None and len(info.bands) * len(info.dates) > MOST_COG_LAYERS:
        return _Layout(tile=tile)
    if model is None:
        colours = common_names(info)
        rgb = len(info.dates) == 1 and colours[:3] == ["red", "green", "blue"] and not info.has_labels
        side = max(content.block_side(_COG_BLOCK_BYTES), _SMALLEST_COG_BLOCK)
        predictor = "3" if info.dtype.kind == "f" else "2"
        return _Layout(
            predictor=predictor,
            tile=(side, side),
            cloud_optimised=True,
            averaged_overviews=not info.has_labels,
            rgb=rgb,
        )
    with model.raster.open() as dataset:
        rgb = dataset.colorinterp[:3] == _RGB and _same_layers(model.info, content.info)
        if model.raster.kind is not TIFF:
            return _Layout(tile=tile, rgb=rgb)
        structure = dataset.tags(ns="IMAGE_STRUCTURE")
        rows, cols = dataset.block_shapes[0]
        if dataset.profile["tiled"] or structure.get("LAYOUT") == "COG":
            fits = rows % 16 == cols % 16 == 0 and rows * cols <= 4 * side**2
            tile = (rows, cols) if fits else (side, side)
    compression = structure.get("COMPRESSION", "NONE")
    same_type = model.info.dtype == content.info.dtype
    return _Layout(
        compression=compression if compression in _LOSSLESS else "DEFLATE",
        predictor=structure.get("PREDICTOR", "1") if same_type else "1",
        interleave=structure.get("INTERLEAVE", "BAND"),
        tile=tile,
        cloud_optimised=structure.get("LAYOUT") == "COG",
        alpha=bool(model.alpha) and same_type and _same_layers(model.info, content.info),
        rgb=rgb,
    )


def _same_layers(old: CubeInfo, new: CubeInfo) -> bool:
    return old.bands == new.bands and (old.dates == new.dates or len(old.dates) == len(new.dates) == 1)


def _write_plain(path: Path, content: Content, layout: _Layout, model: TiffSource | None) -> None:
    info = content.info
    tile = layout.tile
    blocks = {"tiled": True, "blockysize": tile[0], "blockxsize": tile[1]} if tile else {}
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=info.rows,
        width=info.cols,
        count=len(info.bands) * len(info.dates) + layout.alpha,
        dtype=info.dtype,
        nodata=info.nodata,
        compress="NONE" if layout.cloud_optimised else layout.compression,
        zlevel=1,  # Sensor data shrinks hardly more at GDAL's slower default.
        predictor=layout.predictor,
        interleave=layout.interleave,
        # Left to GDAL, the fourth of four byte bands would become alpha.
        photometric="RGB" if layout.rgb else "MINISBLACK",
        bigtiff="IF_SAFER",
        **blocks,
    ) as dataset:
        _describe(dataset, info, model)
        if model is not None:
            _inherit(dataset, info, model, layout)
        for window in content.pieces(*dataset.block_shapes[0]):
            layers = to_layers(content.values(window))
            masked = content.masked(window)[:, :, 0, 0] if content.masked else np.zeros(layers[0].shape, bool)
            if layout.alpha and model is not None:
                layers = np.concatenate([layers, _alpha(model, window, masked)[None]])
            elif content.masked:
                dataset.write_mask(~masked, window=gdal.gdal_window(window))
            dataset.write(layers, window=gdal.gdal_window(window))


def _alpha(model: TiffSource, window: Window, masked: np.ndarray) -> np.ndarray:
    """Returns the input's alpha, made opaque where a pixel was restored."""
    with model.raster.open() as dataset:
        alpha = dataset.read(model.alpha, window=gdal.gdal_window(window))
    alpha[alpha == 0] = 65535 if alpha.dtype == np.uint16 else 255
    alpha[masked] = 0
    return alpha


def _describe(dataset: Any, info: CubeInfo, model: TiffSource | None) -> None:
    grid = info.grid
    keys = ["bands", "dates"] if len(info.dates) > 1 else ["dates"] if info.dates[0] else []
    if grid.crs and not grid.transform and model is None:  # A GIS would put the pixels at the CRS's origin.
        grid, keys = replace(grid, crs=None), [*keys, "crs"]
    gdal.write_grid(dataset, grid)
    _add_tags(dataset, 0, without_stale_tags(info.tags))
    if info.grid.transform and info.grid.gcps:  # A GeoTIFF holds one or the other.
        keys += ["gcps", "gcp_crs"]
    if keys:
        _add_tags(dataset, 0, {RECORD_NAME: encode_record(info, keys)})
    layers = flatten_layers(info)
    padded = [*layers, *[Band()] * (dataset.count - len(layers))]
    dataset.scales = [band.scale for band in padded]
    dataset.offsets = [band.offset for band in padded]
    any_bad = any(band.bad for band in layers)
    for index, band in enumerate(layers, 1):
        dataset.set_band_description(index, band.name or "")
        dataset.set_band_unit(index, band.unit or "")
        spectral = {
            "wavelength": band.wavelength,
            "wavelength_units": None if band.wavelength is None else info.wavelength_unit,
            "fwhm": band.fwhm,
            "bbl": int(not band.bad) if any_bad else None,
        }
        _add_tags(dataset, index, {**band.tags, **spectral})
        _add_tags(dataset, index, _imagery_tags(band, info.wavelength_unit), "IMAGERY")


def _imagery_tags(band: Band, unit: str | None) -> dict[str, str]:
    unit = (unit or "").lower()
    divisor = next((count for start, count in _IN_A_MICROMETRE.items() if unit.startswith(start)), None)
    spectrum = {tag: getattr(band, key) for key, tag in IMAGERY_SPECTRUM.items()}
    return {tag: f"{value / divisor:.12g}" for tag, value in spectrum.items() if value and divisor}


def _inherit(dataset: Any, info: CubeInfo, model: TiffSource, layout: _Layout) -> None:
    """Copies what only a TIFF has: other tag domains, colours, and the layers' labels as they were spelt."""
    with model.raster.open() as old:
        _copy_domains(old, dataset, 0)
        if not _same_layers(model.info, info):
            return
        names, colours = band_texts(old, "descriptions"), list(old.colorinterp)
        for index in model.layers:
            dataset.set_band_description(index, names[index - 1] or "")
            _add_tags(dataset, index, without_stale_tags(old.tags(index)))
            _copy_domains(old, dataset, index)
        if ColorInterp.palette not in colours:
            if colours[-1] == ColorInterp.alpha and not layout.alpha:
                colours[-1] = ColorInterp.undefined
            dataset.colorinterp = colours[: dataset.count]
        elif info.dtype == model.info.dtype and dataset.count == 1:
            dataset.write_colormap(1, old.colormap(1))


def _copy_domains(old: Any, dataset: Any, index: int) -> None:
    for domain in old.tag_namespaces(index):
        if domain not in _DERIVED_DOMAINS and not domain.startswith("xml:"):
            _add_tags(dataset, index, old.tags(index, ns=domain), domain)


def _add_tags(dataset: Any, index: int, tags: Mapping[str, Any], domain: str | None = None) -> None:
    # rasterio takes tags as keyword arguments, beside two of its own.
    usable = {key: value for key, value in tags.items() if value is not None and key not in ("bidx", "ns")}
    dataset.update_tags(index, domain, **usable)


def _copy_as_cog(plain: Path, path: Path, layout: _Layout) -> None:
    rasterio.shutil.copy(
        plain,
        path,
        driver="COG",
        compress=layout.compression,
        predictor={"2": "STANDARD", "3": "FLOATING_POINT"}.get(layout.predictor, "NO"),
        blocksize=max(layout.tile or (256,)),
        resampling="AVERAGE" if layout.averaged_overviews else "NEAREST",
        level=1,
        bigtiff="IF_SAFER",
    )


def _verify(path: Path, content: Content) -> None:
    """Reads everything back, since GDAL reports no error for a write that fails as it closes the file."""
    with gdal.open_raster(path) as dataset:
        layers = dataset.indexes[: len(content.info.bands) * len(content.info.dates)]
        has_alpha = dataset.count > len(layers)
        for window in content.pieces(*dataset.block_shapes[0]):
            found = from_layers(gdal.read_layers(dataset, layers, window), content.info)
            meant = content.values(window)
            intact = ((found == meant) | (np.isnan(found) & np.isnan(meant))).all()
            if intact and content.masked and not has_alpha:
                masked = dataset.read_masks(1, window=gdal.gdal_window(window)) == 0
                intact = (masked == content.masked(window)[:, :, 0, 0]).all()
            if not intact:
                raise OSError("it does not read back as written")
