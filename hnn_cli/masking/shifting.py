"""Moves each date of a patch by its own shift, so that all dates share one frame."""

from dataclasses import replace

import numpy as np

from hnn_cli.cube import CubeInfo
from hnn_cli.cube.values import to_stored
from hnn_cli.masking.scene import Patch

MOST_SHIFT = 5
"""In pixels, along either axis."""
MARGIN = MOST_SHIFT + 2
"""How far around a window its moved values come from."""
LEAST_SHIFT = 0.1
"""A date that lies nearer to the frame keeps its values, since resampling blurs a little."""


def moves(shifts: np.ndarray) -> np.ndarray:
    """Flags the dates that are resampled, given their (dates, 2) shifts. NaN is a shift that is unsure."""
    return np.asarray(np.abs(shifts).max(1) >= LEAST_SHIFT)


def _taken(image: np.ndarray, step: int, axis: int, beyond: float) -> np.ndarray:
    """Returns image[i + step] along an axis, and `beyond` past its ends."""
    result, length = np.full_like(image, beyond), max(image.shape[axis] - abs(step), 0)
    target, source = (slice(first, first + length) for first in (max(-step, 0), max(step, 0)))
    result.swapaxes(0, axis)[target] = image.swapaxes(0, axis)[source]
    return result


def _resampled(image: np.ndarray, shift: float, axis: int) -> np.ndarray:
    """Returns image[i + shift] by cubic convolution (Keys 1981), and NaN where the nearest pixel is NaN.

    That pixel stands in for any other tap that is NaN. The result stays within the range of its taps.
    """
    nearest = _taken(image, round(shift), axis, np.nan)
    result, low, high = nearest.copy(), nearest.copy(), nearest.copy()
    for step in range(int(np.floor(shift)) - 1, int(np.floor(shift)) + 3):
        x = abs(step - shift)
        weight = (1.5 * x - 2.5) * x * x + 1 if x <= 1 else ((2.5 - 0.5 * x) * x - 4) * x + 2
        tap = _taken(image, step, axis, np.nan)
        np.copyto(tap, nearest, where=np.isnan(tap))
        np.minimum(low, tap, out=low)
        np.maximum(high, tap, out=high)
        result += weight * (tap - nearest)
    return result.clip(low, high)


def shifted(patch: Patch, shifts: np.ndarray, info: CubeInfo) -> Patch:
    """Returns the patch with its observed values and the provider's classes moved. The footprint stays.

    A pixel whose source is cloudy, outside or beyond the edge is no longer observed, so it is to be filled.
    """
    values, observed = patch.values.copy(), patch.observed.copy()
    outside = np.broadcast_to(patch.outside, values.shape)
    by_date = (*values.shape[:2], 1, len(shifts))
    snow, water = (np.broadcast_to(flags[:, :, :1], by_date).copy() for flags in (patch.snow, patch.water))
    for date in np.flatnonzero(moves(shifts)):
        image = values[..., date].astype(np.result_type(values.dtype, np.float32))
        image[~observed[..., date]] = np.nan
        for axis, shift in enumerate(shifts[date].tolist()):
            image = _resampled(image, shift, axis)
            for flags in snow, water:
                flags[..., date] = _taken(flags[..., date], round(shift), axis, False)
        observed[..., date] = seen = np.isfinite(image) & ~outside[..., date]
        np.copyto(values[..., date], to_stored(image, values.dtype, info.nodata, info.reserved), where=seen)
    missing = patch.missing & ~observed
    return replace(patch, values=values, observed=observed, missing=missing, snow=snow, water=water)
