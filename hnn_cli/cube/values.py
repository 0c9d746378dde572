"""Converts between values as stored and the float32 with NaN for gaps that the methods work on.

The functions work entry by entry, so an array keeps its shape.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hnn_cli.cube import Block

_STRIP_ENTRIES = 2**19


def as_stored(nodata: float | None, dtype: np.dtype) -> np.generic | None:
    """Returns `nodata` in the given type, or None if no value of that type equals it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(nodata)
    limits = np.iinfo(dtype)
    fits = limits.min <= nodata <= limits.max and nodata == int(nodata)
    return dtype.type(nodata) if fits else None


def find_missing(values: np.ndarray, nodata: float | None) -> np.ndarray:
    """Flags the entries that are NaN, infinite or nodata."""
    marker = as_stored(nodata, values.dtype)
    if values.dtype.kind != "f":
        return np.zeros(values.shape, bool) if marker is None else values == marker
    missing = np.isfinite(values)
    np.logical_not(missing, out=missing)
    if marker is None or not np.isfinite(marker):
        return missing
    # The largest float is a common nodata value, and tags often give it with too few digits.
    edge = np.finfo(values.dtype).max * (1 - 1e-5)
    missing |= values <= -edge if marker <= -edge else values >= edge if marker >= edge else values == marker
    return missing


def to_float(block: Block) -> np.ndarray:
    """Returns a block as a new float32 array of (rows, cols, bands, dates), with NaN where it is missing."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = block.values.astype(np.float32, order="C")
    step = max(_STRIP_ENTRIES // max(math.prod(values.shape[1:]), 1), 1)
    for top in range(0, len(values), step):
        copy_where(values[top : top + step], np.array(np.nan, np.float32), block.missing[top : top + step])
    return values


def copy_where(target: np.ndarray, source: np.ndarray, where: np.ndarray) -> None:
    """Does what `np.copyto` does for arrays of one type, several times faster if `where` has short runs."""
    if target.itemsize > 8:  # No integer is as wide.
        return np.copyto(target, source, where=where)
    bits = target.view(f"u{target.itemsize}")
    change = bits ^ source.view(bits.dtype)
    change *= where
    bits ^= change


def to_stored(
    values: np.ndarray, dtype: np.dtype, nodata: float | None, reserved: Sequence[float] = ()
) -> np.ndarray:
    """Rounds and clips to `dtype`, never onto nodata or a `reserved` value.

    NaN becomes nodata, or 0 in integers that have none. `values` is left as it is, and is itself the result
    when nothing has to change.
    """
    dtype = np.dtype(dtype)
    stored = _clip_floats(values, dtype) if dtype.kind == "f" else _round(values, dtype)
    stored = step_off(stored, [nodata, *reserved], values)
    marker = as_stored(nodata, dtype)
    if marker is None or np.isnan(marker) or not (gaps := np.isnan(values)).any():
        return stored
    return np.where(gaps, marker, stored)


def step_off(
    stored: np.ndarray,
    markers: Sequence[float | None],
    exact: np.ndarray | None = None,
    bounds: tuple[float | None, float | None] = (None, None),
) -> np.ndarray:
    """Returns `stored` with each entry that equals a marker, such as nodata, moved to a free value.

    That is the free value within `bounds` nearest to `exact`, from which the stored value was rounded. The
    input is not changed.
    """
    typed = (as_stored(marker, stored.dtype) for marker in markers)
    taken = [marker for marker in typed if marker is not None and np.isfinite(marker)]
    moved = stored
    for marker in taken:
        if (landed := stored == marker).any():
            below, above = _free_neighbours(marker, taken, bounds)
            wanted = (stored if exact is None else exact)[landed].astype(float)
            moved = stored.copy() if moved is stored else moved
            moved[landed] = np.where(wanted - float(below) < float(above) - wanted, below, above)
    return moved


def _clip_floats(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.itemsize < values.dtype.itemsize:
        values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
    return values.astype(dtype, copy=False)


def _round(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    limits = np.iinfo(dtype)
    # The limits of wide integers are not float32 numbers, and the top of the widest is not even a float64.
    rounded = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None)
    top = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    np.clip(rounded, limits.min, top, out=rounded)
    if (gaps := np.isnan(rounded)).any():
        rounded[gaps] = 0
    return rounded.astype(dtype)


def _free_neighbours(marker: Any, taken: list[Any], bounds: tuple[float | None, float | None]) -> np.ndarray:
    """Returns the nearest free values below and above `marker`, or one twice if the other is out of range."""
    dtype: np.dtype = marker.dtype
    if dtype.kind == "f":
        # GDAL takes floats within a few steps of nodata for nodata too.
        step = max(abs(marker.item()) * 16 * float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny))
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        step, low, high = 1, np.iinfo(dtype).min, np.iinfo(dtype).max
    low = low if bounds[0] is None else max(low, bounds[0])
    high = high if bounds[1] is None else min(high, bounds[1])
    used, free = {value.item() for value in taken}, []
    for stride in (-step, step):
        value = marker.item() + stride
        while value in used:
            value += stride
        free += [value] if low <= value <= high else []
    return np.array([free[0], free[-1]] if free else [marker] * 2, dtype)
