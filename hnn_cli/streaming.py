"""Passes over a cube that may be larger than memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.errors import InputError

Shape = tuple[int, int, int, int]
Reader = Callable[[Window], np.ndarray]
"""Gives a window as floats, with NaN for missing entries. Its caller does not change the array."""

WINDOW_ENTRIES = 2**24
_LOWEST_STRIP = 64


def windows(shape: Shape) -> Iterator[Window]:
    """Covers the cube with windows of about WINDOW_ENTRIES, full-width unless that makes them very low."""
    rows, cols, bands, dates = shape
    pixels = max(1, WINDOW_ENTRIES // (bands * dates))
    width = min(cols, max(1, pixels // min(rows, _LOWEST_STRIP)))
    height = max(1, pixels // width)
    for top in range(0, rows, height):
        for left in range(0, cols, width):
            yield Window(top, left, min(height, rows - top), min(width, cols - left))


def array_reader(cube: np.ndarray) -> tuple[Reader, Shape]:
    """Reads an array of two to four axes as if it had all four."""
    if not 2 <= cube.ndim <= 4 or cube.size == 0:
        raise InputError(f"an array of shape {cube.shape} is no cube: give (rows, cols[, bands[, dates]])")
    rows, cols, bands, dates = (*cube.shape, 1, 1)[:4]
    whole = cube.reshape(rows, cols, bands, dates)

    def read(window: Window) -> np.ndarray:
        values = whole[window.slices].astype(np.result_type(whole.dtype, np.float32), copy=False)
        infinite = np.isinf(values)
        return np.where(infinite, np.nan, values) if infinite.any() else values

    return read, (rows, cols, bands, dates)


@dataclass(frozen=True)
class Ranges:
    """The least and greatest value of each (band, date); NaN where it has no data."""

    low: np.ndarray
    high: np.ndarray


def find_ranges(read: Reader, shape: Shape) -> Ranges:
    low, high = np.full(shape[2:], np.nan), np.full(shape[2:], np.nan)
    for window in windows(shape):
        values = read(window)
        # Rows first, since reducing long contiguous runs is much faster than reducing both axes at once.
        low = np.fmin(low, np.fmin.reduce(np.fmin.reduce(values)))
        high = np.fmax(high, np.fmax.reduce(np.fmax.reduce(values)))
    return Ranges(low, high)
