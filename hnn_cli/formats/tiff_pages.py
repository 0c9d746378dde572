"""Reads and writes TIFFs that spread a cube over pages, as ImageJ, MATLAB and tifffile write them."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from hnn_cli.cube import Band, CubeInfo, Grid, Source, Window
from hnn_cli.cube.axes import (
    check_axes,
    cube_shape,
    describe_shape,
    stored_shape,
    to_cube_order,
    to_stored_order,
    window_index,
)
from hnn_cli.errors import InputError
from hnn_cli.formats.gdal import logged_by, open_raster, read_cached
from hnn_cli.formats.metadata import RECORD_NAME, Record, apply_record, encode_record, recorded_axes
from hnn_cli.formats.reading import DamageError, FileSource, RawArray, check_length, check_size
from hnn_cli.formats.writing import Content

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113


@dataclass(frozen=True)
class _Stack:
    shape: tuple[int, ...]
    labels: str
    """tifffile's letter for each axis: Y, X and S (samples) lie within a page."""
    pages: tuple[int, ...]
    kind: str
    is_rgb: bool
    dtype: np.dtype
    offset: int | None
    """Where the data starts, if it is uncompressed and in one piece."""


@dataclass(frozen=True)
class PagesSource(FileSource):
    """A cube whose bands or dates are the pages of a TIFF."""

    stack: _Stack

    def _read(self, window: Window) -> tuple[np.ndarray, None]:
        stack, axes = self.stack, self.info.axes
        if stack.offset is None:
            return to_cube_order(self._decode(window), axes), None
        raw = RawArray(self.paths[0], stack.shape, axes, stack.dtype, stack.offset)
        return to_cube_order(raw.read(window), axes), None

    def _decode(self, window: Window) -> np.ndarray:
        """Reads compressed pages through GDAL, which has the codecs that tifffile lacks."""
        stack = self.stack
        index = dict(enumerate(window_index(window, self.info.axes)))
        spans = [range(length)[index[axis]] for axis, length in enumerate(stack.shape)]
        inner = stack.labels.lstrip("".join(set(stack.labels) - set("YXS")))
        outer = len(stack.labels) - len(inner)
        rows, cols = (spans[stack.labels.index(label)] for label in "YX")
        samples = [number + 1 for number in spans[stack.labels.index("S")]] if "S" in inner else [1]
        area = Window(rows.start, cols.start, len(rows), len(cols))
        pages = np.reshape(stack.pages, stack.shape[:outer])[np.ix_(*spans[:outer])]
        values = np.empty([len(span) for span in spans], self.info.dtype)
        for place, page in np.ndenumerate(pages):
            with open_raster(self.paths[0], page=int(page)) as dataset:
                planes = read_cached((self.location, page), dataset, samples, area)
            values[place] = np.moveaxis(planes, 0, -1) if inner == "YXS" else planes
        return values


def open_pages(
    paths: tuple[Path, ...], first: CubeInfo, record: Record, axes: str | None
) -> PagesSource | None:
    """Returns the cube, or None if the other pages are only previews. `first` describes the first page."""
    path = paths[0]
    with logged_by("tifffile") as complaints, tifffile.TiffFile(path) as file:
        stack = _find_stack(file)
    if any(complaint.levelno >= logging.ERROR for complaint in complaints):
        raise DamageError("some of its pages are cut off")
    if set(stack.labels) <= set("YXS"):
        return None
    if len(stack.shape) > 4:
        raise InputError(f"{path} is {describe_shape(stack.shape)}. Save it with at most four axes.")
    axes = axes or recorded_axes(record, stack.shape)
    axes = check_axes(path, axes, stack.shape) if axes else _infer_axes(path, stack)
    rows, cols, bands, dates = shape = cube_shape(stack.shape, axes)
    check_size(path, shape, first.dtype)
    if stack.offset is not None:
        check_length(path, stack.offset + math.prod(shape) * stack.dtype.itemsize)
    known = first.bands if len(first.bands) == bands else (Band(),) * bands
    info = replace(first, rows=rows, cols=cols, bands=known, dates=(None,) * dates, format="TIFF", axes=axes)
    return PagesSource(apply_record(info, record), paths, stack)


def _find_stack(file: Any) -> _Stack:
    first = file.pages.first
    pages = tuple(
        number
        for number, page in enumerate(file.pages)
        if (page.shape, page.dtype) == (first.shape, first.dtype) and not page.aspage().is_reduced
    )
    series = file.series[0]
    if first.dtype is None:
        raise DamageError("its samples are of no known type")
    is_rgb = first.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    dtype = first.dtype.newbyteorder(file.byteorder)
    if series.kind in ("imagej", "shaped", "ome") and series.size >= len(pages) * first.size:
        kept = [axis for axis, label in enumerate(series.axes) if label in "YX" or series.shape[axis] > 1]
        shape = tuple(series.shape[axis] for axis in kept)
        labels = "".join(series.axes[axis] for axis in kept)
        if labels.endswith(first.axes):
            return _Stack(shape, labels, pages, series.kind, is_rgb, dtype, series.dataoffset)
    if len(pages) == 1:
        return _Stack(first.shape, first.axes, pages, "plain", is_rgb, dtype, None)
    return _Stack((len(pages), *first.shape), "I" + first.axes, pages, "plain", is_rgb, dtype, None)


def _infer_axes(path: Path, stack: _Stack) -> str:
    if "Q" in stack.labels and _may_start_with_rows(stack):
        examples = "yxb or byx" if len(stack.shape) == 3 else "yxbt or tbyx"
        raise InputError(
            f"{path} holds an array of {describe_shape(stack.shape)} and does not say which axes are rows "
            f"and cols. Give their order with --axes, such as {examples}."
        )
    others = [axis for axis, label in enumerate(stack.labels) if label not in "YX"]
    dated = [axis for axis in others if stack.labels[axis] == "T"] or others[:-1]
    return "".join(
        label.lower() if label in "YX" else "t" if axis in dated else "b"
        for axis, label in enumerate(stack.labels)
    )


def _may_start_with_rows(stack: _Stack) -> bool:
    """Tells whether the array may be rows × cols × bands, whose last two axes tifffile made pages of."""
    page = [stack.shape[stack.labels.index(label)] for label in "YX"]
    start = stack.shape[:2]
    if len(stack.shape) == 4:
        return math.prod(start) > math.prod(page)
    return max(page) / min(page) > 1.5 * max(start) / min(start)


def write_pages(path: Path, content: Content, like: Source) -> bool:
    """Writes pages as `like` has them. Returns False if it has none, or the cube is georeferenced."""
    if not isinstance(like, PagesSource) or content.info.grid != Grid():
        return False
    content = content.with_nodata()
    info, stack = replace(content.info, axes=like.info.axes), like.stack
    shape = stored_shape(info.shape, info.axes)
    imagej = stack.kind == "imagej" and info.dtype == like.info.dtype
    samples = ("contig" if stack.labels.endswith("S") else "separate") if "S" in stack.labels else None
    offset, _ = tifffile.imwrite(  # type: ignore[misc]
        path,
        shape=shape,
        dtype=info.dtype,
        imagej=imagej,
        photometric="rgb" if (imagej or stack.is_rgb) and samples else "minisblack",
        planarconfig=samples,
        metadata={"axes": stack.labels},
        extratags=_gdal_tags(info),
        returnoffset=True,
    )
    raw = RawArray(path, shape, info.axes, info.dtype, offset)
    for window in content.pieces():
        raw.write(window, to_stored_order(content.values(window), info.axes))
    return True


def _gdal_tags(info: CubeInfo) -> list[Any]:
    root = ElementTree.Element("GDALMetadata")
    record = encode_record(info, ("axes", "bands", "dates", "wavelength_unit"))
    for name, text in {**info.tags, RECORD_NAME: record}.items():
        # GDAL unescapes these values twice.
        ElementTree.SubElement(root, "Item", name=name).text = text.replace("&", "&amp;")
    tags = {_GDAL_METADATA: ElementTree.tostring(root).decode()}
    if info.nodata is not None:
        tags[_GDAL_NODATA] = format(info.nodata, ".17g")
    return [(code, "s", 0, text, True) for code, text in tags.items()]
