"""Converts between a stored axis order, such as "tyx", and hnn's own order of rows, cols, bands and dates.

An axis order is a text of the letters y (rows), x (cols), b (bands) and t (dates).
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from hnn_cli.cube import CubeInfo, Window
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

CUBE_AXES = "yxbt"
_CACHED_BYTES, _STEPS_A_TASK, _PADDING = 256 << 10, 16, 17

Index = tuple[slice, ...]
"""Cuts a part out of an array, with a slice for each axis."""
Mapper = Callable[[Callable[[int], None], Sequence[int]], Iterable[None]]
"""Works like `map`, perhaps on threads."""

_AXIS_NAMES = {
    "y": "y row rows line lines lat latitude rlat northing height ydim south_north downtrack number_of_lines",
    "x": "x col cols column columns sample samples lon longitude rlon easting width xdim west_east "
    "crosstrack pixels_per_line",
    "b": "b band bands wavelength wavelengths wl channel channels spectral",
    "t": "t time times date dates valid_time",
}


def axis_of(name: str) -> str | None:
    """Returns the letter of the axis that a dimension's name stands for, or None."""
    return next((axis for axis, names in _AXIS_NAMES.items() if name.lower() in names.split()), None)


def parse_axes(text: str) -> str:
    """Returns a user's axis order in lower case, and refuses an invalid one."""
    axes = text.lower().replace(",", "").replace(" ", "")
    if not {"y", "x"} <= set(axes) <= set(CUBE_AXES) or len(set(axes)) < len(axes):
        raise InputError(
            Message(
                "{axes} is not an axis order. Use y (rows), x (cols) and, if there, b (bands) and "
                "t (dates), each once and in stored order, such as yxb or tbyx.",
                axes=text,
            )
        )
    return axes


def check_axes(path: Path, axes: str, shape: Sequence[int]) -> str:
    """Returns `axes` if it has one letter for each axis of the array in `path`, and refuses it otherwise."""
    if len(axes) != len(shape):
        raise InputError(
            Message(
                "{axes} names {} axes, but the array in {} is {}. Give one letter for each axis.",
                len(axes),
                path,
                describe_shape(shape),
                axes=axes,
            )
        )
    return axes


def describe_shape(shape: Sequence[int]) -> str:
    """Returns any shape as 8 × 8 × 4."""
    return " × ".join(map(str, shape))


def size_text(shape: Sequence[int]) -> str:
    """Returns a cube's shape as 8×8×4, with the dates only if there are several."""
    return "×".join(map(str, shape if shape[3] > 1 else shape[:3]))


def cube_shape(stored: Sequence[int], axes: str) -> tuple[int, ...]:
    """Returns a stored shape as (rows, cols, bands, dates), with 1 for each axis that it lacks."""
    return tuple(int(stored[axes.index(axis)]) if axis in axes else 1 for axis in CUBE_AXES)


def stored_shape(shape: Sequence[int], axes: str) -> tuple[int, ...]:
    """Returns a shape of (rows, cols, bands, dates) in the stored order."""
    return tuple(shape[CUBE_AXES.index(axis)] for axis in axes)


def window_index(window: Window, axes: str, dates: slice = slice(None)) -> Index:
    """Returns the index that cuts a window, on these dates, out of an array in the stored order."""
    parts = dict(zip("yxt", (*window.slices, dates), strict=True))
    return tuple(parts.get(axis, slice(None)) for axis in axes)


def spans_of(index: Index, shape: Sequence[int]) -> list[range]:
    """Returns the positions that an index picks along each axis of an array with this shape."""
    return [range(length)[part] for length, part in zip(shape, index, strict=True)]


def index_within(spans: Sequence[range | slice], outer: Sequence[range] = ()) -> Index:
    """Returns the index of these spans in the whole array, or in the part that holds the `outer` spans."""
    corner = [span.start for span in outer] or [0] * len(spans)
    return tuple(slice(span.start - at, span.stop - at) for span, at in zip(spans, corner, strict=True))


def to_cube_order(stored: np.ndarray, axes: str) -> np.ndarray:
    """Returns a view of a stored array as (rows, cols, bands, dates)."""
    order = [axes.index(axis) for axis in CUBE_AXES if axis in axes]
    return stored.transpose(order).reshape(cube_shape(stored.shape, axes))


def to_stored_order(cube: np.ndarray, axes: str) -> np.ndarray:
    """Returns a view of a (rows, cols, bands, dates) array in the stored order.

    The axes that are left out must have length 1.
    """
    kept = [axis for axis in CUBE_AXES if axis in axes]
    squeezed = cube.reshape(stored_shape(cube.shape, "".join(kept)))
    return squeezed.transpose([kept.index(axis) for axis in axes])


def cube_copy(view: np.ndarray, dtype: np.dtype | None = None, mapped: Mapper = map) -> np.ndarray:
    """Returns a (rows, cols, bands, dates) view as a contiguous array. `mapped` may spread the work.

    A few rows at a time are first copied as they are stored, into a slightly wider buffer. Otherwise layers
    that lie a power of two apart would evict each other from the cache, which takes four times as long.
    """
    if view.flags.c_contiguous or not view.size:
        return view.astype(dtype or view.dtype, copy=False)
    copy, step = np.empty(view.shape, dtype or view.dtype), max(1, _CACHED_BYTES // view[0].nbytes)
    cols, *layers = view.shape[1:]

    def put(first: int) -> None:
        buffer = np.empty_like(view, shape=(min(step, len(view)), cols + _PADDING, *layers))[:, :cols]
        for top in range(first, min(first + _STEPS_A_TASK * step, len(view)), step):
            rows = view[top : top + step]
            buffer[: len(rows)] = rows
            copy[top : top + step] = buffer[: len(rows)]

    list(mapped(put, range(0, len(view), _STEPS_A_TASK * step)))
    return copy


def stored_copy(cube: np.ndarray, axes: str) -> np.ndarray:
    """Returns `to_stored_order` as a contiguous array.

    It copies a few rows at a time, to stay in the cache.
    """
    view = to_stored_order(cube, axes)
    if view.flags.c_contiguous:
        return view
    copy = np.empty(view.shape, view.dtype)
    for strip in Window(0, 0, *cube.shape[:2]).strips(_CACHED_BYTES // cube[0, 0].nbytes):
        index = window_index(strip, axes)
        copy[index] = view[index]
    return copy


def usual_axes(info: CubeInfo, order: str) -> str:
    """Returns a format's usual `order`, without the axes that this cube does not have."""
    lengths = dict(zip(CUBE_AXES, info.shape, strict=True))
    return "".join(axis for axis in order if axis in "yx" or axis in info.axes or lengths[axis] > 1)


def to_layers(cube: np.ndarray) -> np.ndarray:
    """Returns a (rows, cols, bands, dates) array as (layers, rows, cols), for formats with three axes.

    All bands of the first date come first, then those of the next.
    """
    return stored_copy(cube, "tbyx").reshape(-1, *cube.shape[:2])


def from_layers(layers: np.ndarray, info: CubeInfo) -> np.ndarray:
    """Returns (layers, rows, cols) as (rows, cols, bands, dates). It is the inverse of `to_layers`."""
    return to_cube_order(layers.reshape(len(info.dates), len(info.bands), *layers.shape[1:]), "tbyx")
