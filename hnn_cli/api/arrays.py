"""Converts the arrays that callers have to (rows, cols, bands, dates) floats, and results back again."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hnn_cli.api.masks import ArrayMasks, Clues
from hnn_cli.api.times import Dates, as_coordinate, dates_along, dates_of
from hnn_cli.cube import Band, CubeInfo, Window
from hnn_cli.cube.axes import CUBE_AXES, axis_of, cube_shape, parse_axes, to_cube_order, to_stored_order
from hnn_cli.cube.dates import STANDARD, date_label
from hnn_cli.cube.views import ArraySource, cropped_info
from hnn_cli.errors import InputError
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import Message
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import SceneOptions
from hnn_cli.options.values import parse_period
from hnn_cli.sensors import quality
from hnn_cli.sensors.bands import band_names
from hnn_cli.sensors.names import role_of_layer
from hnn_cli.sensors.providers import QA_RULES
from hnn_cli.sensors.reflectance import LEAST_DIVISOR

if TYPE_CHECKING:
    from hnn_cli.masking.atlas import Atlas

_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
_SHAPE_KEYS = ("chunks", "chunksizes", "preferred_chunks", "original_shape")
_TYPE_KEYS = ("dtype", "rasterio_dtype")


def is_chunked(array: Any) -> bool:
    """Says whether an array is a Dask array."""
    return hasattr(array, "dask")


def is_labelled(array: Any) -> bool:
    """Says whether an array is an xarray DataArray."""
    return hasattr(array, "dims") and hasattr(array, "coords")


@dataclass(frozen=True)
class Arguments:
    """Holds what a caller gives beside the cube, and no config could hold."""

    mask: Any = None
    dates: Sequence[Any] | None = None
    footprint: Any = None
    aoi: Any = None


@dataclass(frozen=True)
class Unwrapped:
    """Holds a caller's cube and masks on four axes, and the way back to the caller's kind of array."""

    info: CubeInfo
    values: Any
    """NumPy or Dask floats on all four axes. Those that are not finite are missing."""
    mask: Any
    """None, or four axes that broadcast to the values, as does `footprint`."""
    footprint: Any
    beyond_area: Callable[[Window], np.ndarray] | None
    crop: Mapping[Any, Any]
    """The index of each of xarray's dimensions that the period and the area have narrowed."""
    options: SceneOptions
    clues: Clues
    wrap: Callable[[Any, CubeInfo, bool], Any]
    """Turns a result with its info into the kind of array that came in; if asked, without its attributes."""
    atlas: "Atlas | None"
    """For a table, the land around the features of `aoi`."""
    attributes: Mapping[str, Sequence[Any]]
    """Those of the features."""

    def scene(self, empty: bool = False) -> Scene:
        """Returns the cube as a scene, whose mask is yet to be `settled`.

        An `empty` one is given its values part by part, in a graph. Otherwise a Dask array is computed window
        by window.
        """
        options, whole, clouds, footprint = self.options, self.info.whole, None, None

        def held(array: Any) -> np.ndarray:
            return np.empty(0) if empty else array

        if self.mask is not None:
            by_name = self.clues.named_after if self.clues.by_name else None
            rule = quality.rule_for(options.qa if options.qa in QA_RULES else by_name, options)
            clouds = ArrayMasks(held(self.mask), whole, rule, options.invert_mask)
        elif options.wants_quality or options.invert_mask:
            raise InputError("there is no mask to read as a quality band or to invert: pass it as mask")
        if self.footprint is not None:
            footprint = ArrayMasks(held(self.footprint), whole, is_footprint=True)
        source = ArraySource(self.info, held(self.values))
        return Scene(source, options, clouds, footprint=footprint, uncovered=self.beyond_area)


def unwrap_array(cube: Any, given: Arguments, settings: Settings, dataset: Any = None) -> Unwrapped:
    """Unwraps and crops a NumPy, masked or Dask array, or a DataArray, which may come from a `dataset`."""
    options = settings.scene
    if options.bands:
        raise InputError("bands chooses among the variables of a Dataset: slice an array yourself")
    cube = cube if is_labelled(cube) or is_chunked(cube) else np.asanyarray(cube)
    _require_cube(cube)
    axes = _axes(cube, cube.ndim, options.axes, "t" if settings.traits.series else "b")
    info = _describe(cube, axes, given.dates, settings)
    window, beyond_area, atlas, attributes = info.whole, None, None, {}
    if options.bbox is not None or given.aoi is not None:
        from hnn_cli.api.places import region_on
        from hnn_cli.masking.atlas import Atlas

        region, placed = region_on(info, cube, dataset, options.bbox, given.aoi)
        if settings.table and given.aoi is not None:
            atlas = Atlas.around(region.zones(placed), info.whole, may_pack=True)
            window, attributes = atlas.crop, dict(region.attributes)
            region.warn_of_empty(atlas.zones)
        else:
            window, beyond_area = region.pixels(placed)
    steps = _in_period(info.dates, options.period)
    index = {"y": window.slices[0], "x": window.slices[1], "t": steps}
    mask, footprint = (
        None if layer is None else _layer(layer, name, cube, axes, index)
        for name, layer in (("mask", given.mask), ("footprint", given.footprint))
    )
    clues = Clues(by_name=options.wants_quality, untagged=type_unless_tagged(cube))
    if is_labelled(given.mask):
        clues = replace(
            clues, named_after=role_of_layer(str(given.mask.name))[1], nodata=_nodata_of(given.mask)
        )
    crop = {
        name: index[axis]
        for axis, name in zip(axes, getattr(cube, "dims", ()), strict=False)
        if axis in index
    }
    cube = _cropped(cube, axes, index)
    info = cropped_info(info, window, np.arange(len(info.dates))[steps])
    values = _in_cube_order(as_floats(cube), axes)
    wrap = partial(_wrap, cube, info)
    return Unwrapped(
        info, values, mask, footprint, beyond_area, crop, options, clues, wrap, atlas, attributes
    )


def _describe(cube: Any, axes: str, dates: Sequence[Any] | None, settings: Settings) -> CubeInfo:
    rows, cols, bands, steps = cube_shape(cube.shape, axes)
    dims = dict(zip(axes, getattr(cube, "dims", ()), strict=False))
    needs_dates = settings.traits.resamples or settings.scene.period is not None
    moments: Dates = (None,) * steps
    calendar = STANDARD
    if dates is not None:
        moments, calendar = dates_of(dates, steps, needs_dates)
    elif "t" in dims:
        moments, calendar = dates_along(cube, dims["t"], needs_dates)
    if needs_dates and not all(moments):
        user = "a time series" if settings.traits.resamples else "period"
        raise InputError(f"{user} needs the date of each acquisition: give dates, or a time coordinate")
    described = _bands(cube, cube[dims["b"]] if "b" in dims else None, bands)
    dtype = np.result_type(cube.dtype, np.float32)
    return CubeInfo(rows, cols, described, moments, dtype, np.nan, axes=axes, calendar=calendar)


def _in_period(dates: Dates, period: str | None) -> slice | np.ndarray:
    """Returns the index of the dates in a period: a slice if they follow each other."""
    if period is None:
        return slice(None)
    span = parse_period(period)
    if not len(steps := np.flatnonzero([bool(date and span.holds(date)) for date in dates])):
        text = "{period} holds no date of the input, which runs from {} to {}"
        raise InputError(Message(text, date_label(dates, 0), date_label(dates, -1), period=period))
    return slice(steps[0], steps[-1] + 1) if steps[-1] - steps[0] < len(steps) else steps


def _cropped(array: Any, axes: str, index: Mapping[str, Any]) -> Any:
    """Applies an index to each axis that has one. An array that keeps all is returned as it is."""
    parts = tuple(index.get(axis, slice(None)) for axis in axes)
    is_whole = all(len(np.arange(size)[part]) == size for size, part in zip(array.shape, parts, strict=True))
    return array if is_whole else array[parts]


def _in_cube_order(stored: Any, axes: str) -> Any:
    """Puts the axes in order. It avoids a reshape, since Dask cannot copy a graph that has one."""
    if not is_chunked(stored):
        return to_cube_order(stored, axes)
    added = [axis for axis in CUBE_AXES if axis not in axes]
    places = tuple(range(len(axes), len(CUBE_AXES)))
    padded = (
        stored.map_blocks(np.expand_dims, places, new_axis=places, dtype=stored.dtype) if added else stored
    )
    return padded.transpose([[*axes, *added].index(axis) for axis in CUBE_AXES])


def _wrap(original: Any, given: CubeInfo, result: Any, info: CubeInfo, plain: bool) -> Any:
    stored = to_stored_order(result, given.axes)
    if not is_labelled(original):
        return np.ma.masked_invalid(stored, copy=False) if np.ma.isMaskedArray(original) else stored
    dims, new = dict(zip(given.axes, original.dims, strict=True)), {}
    if info.dates != given.dates:
        new[dims["t"]] = as_coordinate(info.dates)
    if not has_bands_of(info, given) and "b" in dims:
        new[dims["b"]] = np.array(band_names(info))
    kept = {name: labels for name, labels in original.coords.items() if not new.keys() & set(labels.dims)}
    array = type(original)(stored, kept | new, original.dims, original.name)
    return relabelled(array, original, info.bands[0] if has_bands_of(info, given) and not plain else None)


def has_bands_of(info: CubeInfo, given: CubeInfo) -> bool:
    """Says whether a result has the input's bands, and not indices or distances."""
    return band_names(info) == band_names(given)


def relabelled(array: Any, original: Any, band: Band | None) -> Any:
    """Gives a result those attributes of the original that hold for its `band`. With none, only its CRS."""
    attributes = {key: value for key, value in original.attrs.items() if key not in _NODATA_ATTRIBUTES}
    if band and band.offset != band_of(original, None).offset:
        attributes["add_offset"] = band.offset
    encoding = {
        key: value
        for key, value in original.encoding.items()
        if array.shape == original.shape or key not in _SHAPE_KEYS
    }
    # What is missing is NaN now. To be saved as integers, it needs its nodata value back.
    if (nodata := _nodata_of(original)) is None:
        encoding = {key: value for key, value in encoding.items() if key not in _TYPE_KEYS}
    elif all(encoding.get(key) is None for key in _NODATA_ATTRIBUTES[:2]):
        encoding["_FillValue"] = nodata
    array.attrs, array.encoding = (
        {key: value for key, value in part.items() if band or key == "grid_mapping"}
        for part in (attributes, encoding)
    )
    return array


def _bands(cube: Any, labels: Any, count: int) -> tuple[Band, ...]:
    """Describes the bands. Their names and wavelengths tell the screen which is which."""
    if not is_labelled(cube):
        return (Band(),) * count
    if labels is None:
        return (band_of(cube, str(cube.name) if count == 1 and cube.name else None),) * count
    names = [str(name) for name in labels.to_numpy()] if labels.dtype.kind in "OUT" else [None] * count
    waves = cube.coords.get("wavelength")
    known = waves is not None and waves.shape == (count,) and waves.dtype.kind in "iuf"
    waves = [float(wave) for wave in waves] if known else [None] * count
    return tuple(
        replace(band_of(cube, name), wavelength=wave) for name, wave in zip(names, waves, strict=True)
    )


def band_of(array: Any, name: str | None) -> Band:
    """Describes a DataArray as a band.

    Its scale is an attribute until xarray applies it, then an encoding. A divisor that it took for a
    factor is undone.
    """
    scaling = [array.attrs.get(key, plain) for key, plain in (("scale_factor", 1.0), ("add_offset", 0.0))]
    scale, offset = map(float, scaling) if np.ndim(scaling[0]) == np.ndim(scaling[1]) == 0 else (1.0, 0.0)
    applied = float(np.max(array.encoding.get("scale_factor", 1)))
    left = None if applied == 1 else (1 / applied if applied >= LEAST_DIVISOR else 1.0, 0.0)
    unit = str(array.attrs.get("units", "")) or None
    return Band(name, scale, offset, unit=unit, product_scaling=left)


def _require_cube(array: Any) -> None:
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(f"an array of shape {array.shape} is no cube: give (rows, cols[, bands[, dates]])")
    if array.dtype.kind not in "iuf":
        raise InputError(f"an array of {array.dtype} cannot be restored: give real numbers")


def as_floats(cube: Any) -> Any:
    """Returns the values in a float type that holds them, with NaN for masked entries and nodata."""
    _require_cube(cube)
    floats = (cube.data if is_labelled(cube) else cube).astype(
        np.result_type(cube.dtype, np.float32), copy=False
    )
    floats = _without_nodata(floats, cube) if is_labelled(cube) else floats
    return floats if is_chunked(floats) else np.asarray(np.ma.filled(floats, np.nan))


def _without_nodata(values: Any, array: Any) -> Any:
    """Returns values with NaN where a DataArray holds one of its nodata values."""
    for name in array.attrs.keys() & _NODATA_ATTRIBUTES:
        values = np.where(array.data == array.attrs[name], np.nan, values)
    return values


def _nodata_of(array: Any) -> float | None:
    """Returns the nodata value that a DataArray states, or stated before it was decoded."""
    places = (array.attrs, array.encoding) if is_labelled(array) else ()
    stated = (place.get(key) for place in places for key in _NODATA_ATTRIBUTES)
    return next((float(value) for value in stated if isinstance(value, int | float | np.number)), None)


def type_unless_tagged(array: Any) -> np.dtype | None:
    """Returns the type of an array that states no nodata value."""
    return array.dtype if _nodata_of(array) is None else None


def _axes(cube: Any, count: int, given: str | None, third_axis: str) -> str:
    if given is not None:
        if len(axes := parse_axes(given)) != count:
            raise InputError(
                f"axes={given!r} does not fit an array of {count} axes: give one letter for each"
            )
        return axes
    usual = "yx" + third_axis if count == 3 else CUBE_AXES[:count]
    if not is_labelled(cube) or all(str(name).startswith("dim_") for name in cube.dims):
        return usual
    named = ["t" if cube[name].dtype.kind == "M" else axis_of(str(name)) for name in cube.dims]
    spare = [axis for axis in usual[2:] if axis not in named]
    if named.count(None) == 1 and spare:
        named[named.index(None)] = spare[0]
    axes = "".join(filter(None, named))
    if len(set(axes)) < count or not {"y", "x"} <= set(axes):
        raise InputError(
            f"cannot tell rows, cols, bands and dates in {cube.dims}: give axes, such as {usual!r}"
        )
    return axes


def _layer(layer: Any, name: str, cube: Any, axes: str, index: Mapping[str, Any]) -> Any:
    """Returns a mask or a footprint on four axes, cropped by `index`."""
    if isinstance(layer, str | os.PathLike):
        raise InputError(f"{name} cannot be a file: give an array, or with a Dataset a variable's name")
    if is_labelled(layer) and is_labelled(cube) and set(layer.dims) <= set(cube.dims):
        if not all(labels.equals(cube.indexes.get(dim, labels)) for dim, labels in layer.indexes.items()):
            raise InputError(f"the {name} has other coordinates than the cube: use {name}.reindex_like(cube)")
        layouts = ["".join(axes[cube.dims.index(dim)] for dim in layer.dims)]
    else:
        layouts = [axes, axes.replace("b", ""), "".join(axis for axis in axes if axis in "yx")]
    flags = layer.data if is_labelled(layer) else layer
    flags = flags if is_chunked(flags) else np.asarray(flags)
    if flags.dtype.kind not in "biuf":
        raise InputError(f"a {name} of {flags.dtype} says nothing: give an array of numbers or booleans")
    if name == "footprint" and is_labelled(layer):
        flags = _without_nodata(flags, layer)
    for layout in layouts:
        if flags.shape == tuple(cube.shape[axes.index(axis)] for axis in layout):
            return _in_cube_order(_cropped(flags, layout, index), layout)
    raise InputError(
        f"a {name} of shape {flags.shape} does not fit a cube of shape {cube.shape}: "
        "give one for all pixels, one for each date, or one of full size"
    )
