"""Converts the arrays that callers have to (rows, cols, bands, dates) floats, and results back again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Window
from hnn_cli.cube.axes import CUBE_AXES, axis_of, parse_axes, to_cube_order, to_stored_order
from hnn_cli.cube.dates import STANDARD, calendar_of, cf_dates
from hnn_cli.cube.views import ArraySource
from hnn_cli.errors import InputError
from hnn_cli.masking.scene import Scene
from hnn_cli.messages import Held, listening
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import SceneOptions
from hnn_cli.sensors import quality
from hnn_cli.sensors.bands import band_names
from hnn_cli.sensors.providers import QA_RULES, QaRule
from hnn_cli.sensors.quality import Marks

_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
_SHAPE_KEYS = ("chunks", "chunksizes", "preferred_chunks", "original_shape")
_EPOCH = datetime(1970, 1, 1)
_SECONDS = "seconds since 1970-01-01"
_MOST_DAYS = 700_000
"""The most days on either side of the epoch that a date can hold."""


def is_chunked(array: Any) -> bool:
    """Says whether an array is a Dask array."""
    return hasattr(array, "dask")


def is_labelled(array: Any) -> bool:
    """Says whether an array is an xarray DataArray."""
    return hasattr(array, "dims") and hasattr(array, "coords")


@dataclass(frozen=True)
class ArrayMasks:
    """Reads the caller's mask or quality band, or the `part` of it that `values` hold."""

    values: np.ndarray
    rule: QaRule | None
    invert: bool
    part: Window

    def read(self, window: Window) -> Marks:
        """Returns what the mask says of a window."""
        values = self.values[window.within(self.part).slices]
        if self.rule:
            return quality.decode(values, self.rule)
        cloud = quality.hidden_by(values, self.invert)
        return Marks(cloud, *np.zeros((3, window.rows, window.cols, 1, 1), bool))


@dataclass(frozen=True)
class Unwrapped:
    """Holds a caller's cube and mask on four axes, and the way back to the caller's kind of array."""

    info: CubeInfo
    values: Any
    """NumPy or Dask floats on all four axes. Those that are not finite are missing."""
    mask: Any
    """None, or four axes that broadcast to the values."""
    options: SceneOptions
    wrap: Callable[[Any, CubeInfo, bool], Any]
    """Turns a result with its info into the kind of array that came in; if asked, without its attributes."""

    def scene(self, empty: bool = False) -> Scene:
        """Returns the cube as a scene. An `empty` one is given its values part by part, in a graph."""
        options, clouds, held, nothing = self.options, None, Held(), np.empty(0)
        preset = options.qa if options.qa in QA_RULES else None
        if self.mask is not None:
            rule, mask = quality.rule_for(preset, options), nothing if empty else np.asarray(self.mask)
            clouds = ArrayMasks(mask, rule, options.invert_mask, self.info.whole)
            if rule and not empty:
                with listening(held):
                    quality.check_quality(mask[np.isfinite(mask)], "The mask", rule, preset)
        elif options.wants_quality or options.invert_mask:
            raise InputError("there is no mask to read as a quality band or to invert: pass it as mask")
        source = ArraySource(self.info, nothing if empty else self.values)
        return Scene(source, options, clouds, cautions=tuple(held.warnings))


def unwrap_array(cube: Any, mask: Any, dates: Sequence[Any] | None, settings: Settings) -> Unwrapped:
    """Unwraps a NumPy, masked or Dask array, or a DataArray, with its mask and dates."""
    options = settings.scene
    if options.bands:
        raise InputError("bands chooses among the variables of a Dataset: slice an array yourself")
    stored = as_floats(cube)
    axes = _axes(cube, stored.ndim, options.axes, "t" if settings.traits.series else "b")
    values = _in_cube_order(stored, axes)
    labels = {
        axis: cube.coords.get(name) for axis, name in zip(axes, getattr(cube, "dims", ()), strict=False)
    }
    calendar, times = STANDARD, labels.get("t") if dates is None else None
    if times is not None and times.dtype.kind in "Mif":
        dates = times.to_numpy()
    elif times is not None and (name := getattr(times.to_numpy()[0], "calendar", None)):
        import cftime

        dates = cf_dates(cftime.date2num(times.to_numpy(), _SECONDS, name), _SECONDS, name) or None
        calendar = calendar_of(name)
    rows, cols, bands, steps = values.shape
    moments = (None,) * steps if dates is None else moments_of(dates, steps)
    info = CubeInfo(
        rows,
        cols,
        _bands(cube, labels.get("b"), bands),
        moments,
        values.dtype,
        np.nan,
        axes=axes,
        calendar=calendar,
    )
    if settings.traits.resamples and dates is None:
        raise InputError("a time series needs the date of each acquisition: give dates")
    mask = None if mask is None else _mask(mask, cube, stored.shape, axes)
    return Unwrapped(info, values, mask, options, partial(_wrap, cube, info))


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
        new[dims["t"]] = np.array(info.dates, "datetime64[ns]")
    if info.bands != given.bands and "b" in dims:
        new[dims["b"]] = np.array(band_names(info))
    kept = {name: labels for name, labels in original.coords.items() if not new.keys() & set(labels.dims)}
    array = type(original)(stored, kept | new, original.dims, original.name)
    return relabelled(array, original, plain or info.bands != given.bands)


def relabelled(array: Any, original: Any, plain: bool) -> Any:
    """Gives a result those attributes of the original that still hold, or if `plain` only its CRS."""
    attributes = {key: value for key, value in original.attrs.items() if key not in _NODATA_ATTRIBUTES}
    encoding = {
        key: value
        for key, value in original.encoding.items()
        if array.shape == original.shape or key not in _SHAPE_KEYS
    }
    array.attrs, array.encoding = (
        {key: value for key, value in part.items() if not plain or key == "grid_mapping"}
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

    Its scale is an attribute until xarray applies it, then an encoding.
    """
    scaling = [array.attrs.get(key, plain) for key, plain in (("scale_factor", 1.0), ("add_offset", 0.0))]
    scale, offset = map(float, scaling) if np.ndim(scaling[0]) == np.ndim(scaling[1]) == 0 else (1.0, 0.0)
    applied = array.encoding.get("scale_factor", 1) != 1
    unit = str(array.attrs.get("units", "")) or None
    return Band(name, scale, offset, unit=unit, product_scaling=(1.0, 0.0) if applied else None)


def as_floats(cube: Any) -> Any:
    """Returns the values in a float type that holds them, with NaN for masked entries and nodata."""
    array = cube.data if is_labelled(cube) else cube
    if not is_chunked(array):
        array = np.asanyarray(array)
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(f"an array of shape {array.shape} is no cube: give (rows, cols[, bands[, dates]])")
    if array.dtype.kind not in "iuf":
        raise InputError(f"an array of {array.dtype} cannot be restored: give real numbers")
    floats = array.astype(np.result_type(array.dtype, np.float32), copy=False)
    if is_labelled(cube):
        for name in cube.attrs.keys() & _NODATA_ATTRIBUTES:
            floats = np.where(array == cube.attrs[name], np.nan, floats)
    return floats if is_chunked(floats) else np.asarray(np.ma.filled(floats, np.nan))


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


def _mask(mask: Any, cube: Any, shape: tuple[int, ...], axes: str) -> Any:
    if is_labelled(mask) and is_labelled(cube) and set(mask.dims) <= set(cube.dims):
        if not all(index.equals(cube.indexes.get(name, index)) for name, index in mask.indexes.items()):
            raise InputError("the mask has other coordinates than the cube: use mask.reindex_like(cube)")
        layouts = ["".join(axes[cube.dims.index(name)] for name in mask.dims)]
    else:
        layouts = [axes, axes.replace("b", ""), "".join(axis for axis in axes if axis in "yx")]
    flags = mask.data if is_labelled(mask) else mask
    flags = flags if is_chunked(flags) else np.asarray(flags)
    if flags.dtype.kind not in "biuf":
        raise InputError(f"a mask of {flags.dtype} says nothing: give an array of numbers or booleans")
    for layout in layouts:
        if flags.shape == tuple(shape[axes.index(axis)] for axis in layout):
            return _in_cube_order(flags, layout)
    raise InputError(
        f"a mask of shape {flags.shape} does not fit a cube of shape {shape}: "
        "give one for all pixels, one for each date, or one of full size"
    )


def moments_of(dates: Sequence[Any], count: int) -> tuple[datetime, ...]:
    """Converts `count` dates, ISO texts or day numbers since 1970 to datetimes."""
    times = np.asarray(dates)
    if times.shape != (count,):
        raise InputError(f"there are {times.size} dates for a series of {count}: give one for each")
    try:
        days = times
        if times.dtype.kind not in "iuf":
            days = (times.astype("datetime64[s]") - np.datetime64(_EPOCH)) / np.timedelta64(1, "D")
        if np.isfinite(days).all():
            days = days if abs(days).max() < _MOST_DAYS else _within_calendar(days)
            return tuple(_EPOCH + timedelta(float(day)) for day in days)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"cannot read the dates ({error}): give dates, ISO texts or day numbers") from None
    raise InputError("a date is missing: give one for each step of the series")


def _within_calendar(numbers: np.ndarray) -> np.ndarray:
    """Maps large numbers to days. Julian days keep their spacing, and seconds keep its ratios."""
    steps = numbers.astype(float) - numbers.min()
    return steps if steps.max() < _MOST_DAYS else steps / np.median(np.diff(np.unique(steps)))
