"""Plain interpolation across pixels, bands and dates: a baseline, and the start of other solvers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.problem import Channels

_SHARE_OCTAVES = 3


def halved(image: np.ndarray, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
    """Returns the sums of 2×2 blocks along two axes. An odd last row or column makes blocks of its own."""
    for axis in axes:
        before = (slice(None),) * (axis % image.ndim)
        even, pairs = image[*before, ::2], image.shape[axis] // 2
        sums = np.empty(even.shape, image.dtype)
        np.add(even[*before, :pairs], image[*before, 1::2], out=sums[*before, :pairs])
        sums[*before, pairs:] = even[*before, pairs:]
        image = sums
    return image


def _double(image: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Interpolates linearly along the first or second axis, between the centres of the blocks of `halved`."""
    lines = np.ascontiguousarray(image).reshape(len(image) if axis else 1, image.shape[axis], -1)
    slope = lines[:, 1:] - lines[:, :-1]
    slope /= 4
    large = np.empty((*lines.shape[:2], 2, lines.shape[2]), image.dtype)
    large[:, 0, 0], large[:, -1, 1] = lines[:, 0], lines[:, -1]
    # NumPy is slow on short lines, so a pixel's few channels move as one record.
    record = f"V{lines[0, 0].nbytes}"
    large.view(record)[:, :-1, 1] = (lines[:, :-1] + slope).view(record)
    large.view(record)[:, 1:, 0] = np.subtract(lines[:, 1:], slope, out=slope).view(record)
    return large.reshape(*image.shape[:axis], -1, *image.shape[axis + 1 :])[*[slice(None)] * axis, :length]


def doubled(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolates a (rows, cols, ...) image bilinearly onto the grid of `shape`, before `halved`."""
    return _double(_double(image, 1, shape[1]), 0, shape[0])


def doubled_rows(image: np.ndarray, shape: tuple[int, ...], rows: slice) -> np.ndarray:
    """Returns some rows of `doubled`."""
    return _taller(lambda coarse: _double(image[coarse], 1, shape[1]), 1, rows)


def _taller(read: Callable[[slice], np.ndarray], octaves: int, rows: slice) -> np.ndarray:
    """Returns some rows of an image whose height is doubled `octaves` times. `read` gives its own rows."""
    if not octaves:
        return read(rows)
    first = max(rows.start // 2 - 1, 0)
    part = _taller(read, octaves - 1, slice(first, rows.stop // 2 + 2))
    return _double(part, 0, rows.stop - 2 * first)[rows.start - 2 * first :]


def _blurred(image: np.ndarray, octaves: int) -> np.ndarray:
    """Halves the image `octaves` times, and doubles it again."""
    return doubled(_blurred(halved(image), octaves - 1), image.shape) if octaves else image


def local_share(
    part: np.ndarray, whole: np.ndarray, score: Callable[[np.ndarray], np.ndarray], octaves: int = 1
) -> Callable[[slice], np.ndarray]:
    """Scores the share of `whole` that is `part`, within about 20 · 2^octaves pixels.

    Both are (rows, cols, ...) flags. They are counted in blocks of 8 × 8 pixels, and scored on that grid.
    The result is a function that interpolates the scores at the pixels of some rows.
    """
    counts, widths = [part.view(np.uint8), whole.view(np.uint8)], []
    for _ in range(_SHARE_OCTAVES):
        widths.append(counts[0].shape[1])
        counts = [halved(count) for count in counts]
    blurred = _blurred(_blurred(np.stack(counts, -1).astype(np.float32), octaves), octaves)
    scores = score(blurred[..., 0] / (blurred[..., 1] + 1e-3))
    for width in reversed(widths):
        scores = _double(scores, 1, width)
    return partial(_taller, scores.__getitem__, _SHARE_OCTAVES)


def _pull_push(total: np.ndarray, count: np.ndarray, prior_weight: float) -> np.ndarray:
    """Returns the mean of each block, with the coarser level counting as `prior_weight` observations."""
    rows, cols = total.shape[:2]
    if rows == cols == 1:
        return total / np.maximum(count, 1)
    coarse = _pull_push(halved(total), halved(count), 1.0)
    mean = doubled(coarse, (rows, cols))
    mean *= prior_weight if prior_weight else 1 - count
    mean += total
    return mean / (count + prior_weight) if prior_weight else mean


def zero_missing(data: np.ndarray) -> np.ndarray:
    """Returns a copy with 0 in place of NaN, several times faster than `np.nan_to_num`."""
    return (data.view(f"u{data.itemsize}") * (data == data)).view(data.dtype)


def local_average(data: np.ndarray, backend: Backend | None = None) -> np.ndarray:
    """Fills the NaN in each channel of a (rows, cols, channels) cube from that channel's nearby entries.

    This is the pull-push interpolation of Gortler et al. (1996), on a pyramid of 2×2 blocks. From the
    coarsest level down, a block's mean is (sum of its entries + coarser mean) / (their number + 1), so the
    width of the average grows with the gap. Observed entries keep their values. A cube without gaps is
    returned itself.
    """
    backend = backend or Backend()
    if not np.isnan(data.sum()):
        return data
    filled = np.empty_like(data)

    def fill(channels: slice) -> None:
        part = np.ascontiguousarray(data[..., channels])
        filled[..., channels] = _pull_push(zero_missing(part), np.isfinite(part).astype(data.dtype), 0.0)

    backend.map(fill, [slice(first, first + 16) for first in range(0, data.shape[2], 16)])
    return filled


def along_last_axis(data: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Fills the NaN in a (..., n) array linearly between the nearest entries, which lie at (n,) `positions`.

    The fill is constant past the first and the last entry, and NaN where there is none.
    """
    length = data.shape[-1]
    observed, index = np.isfinite(data), np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(observed, index, -1), -1)
    after = np.minimum.accumulate(np.where(observed, index, length)[..., ::-1], -1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    before, after = before.clip(0, length - 1), after.clip(0, length - 1)
    positions = (positions - positions[0]).astype(data.dtype)
    span = positions[after] - positions[before]
    share = np.divide(positions - positions[before], span, out=np.full_like(span, 0.5), where=span != 0)
    low, high = np.take_along_axis(data, before, -1), np.take_along_axis(data, after, -1)
    return low + share * (high - low)


def across_channels(data: np.ndarray, channels: Channels) -> np.ndarray:
    """Returns a (rows, cols, channels) cube with its NaN filled by linear interpolation within each pixel.

    Between entries at t₀ and t₁, x(t) = x(t₀) + (t − t₀) / (t₁ − t₀) · (x(t₁) − x(t₀)). In a series, t is the
    day and each band is filled alone; otherwise t is the band. `local_average` fills what is left.
    """
    if channels.is_series:
        groups = [np.flatnonzero(channels.band == band) for band in np.unique(channels.band)]
        runs = [group[np.argsort(channels.day[group], kind="stable")] for group in groups]
    else:
        runs = [np.arange(data.shape[2])]
    positions = channels.day if channels.is_series else channels.band
    filled = np.empty_like(data)
    for rows in Backend().spans(len(data), data[0].size):
        for run in runs:
            filled[rows, :, run] = along_last_axis(data[rows, :, run], positions[run])
    return local_average(filled)


def time_weights(days: np.ndarray, day: float) -> np.ndarray:
    """Returns the (n,) weights that interpolate images of (n,) `days` linearly to `day`. Equal days share."""
    distinct, which, repeats = np.unique(days, return_inverse=True, return_counts=True)
    weights = np.array([np.interp(day, distinct, unit) for unit in np.eye(len(distinct))])
    return (weights / repeats)[which]
