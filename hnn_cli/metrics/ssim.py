"""The structural similarity of Wang et al., with an 11×11 Gaussian window of σ 1.5."""

from functools import lru_cache

import numpy as np

RADIUS = 5
_SIGMA = 1.5
_LUMINANCE_FLOOR = 0.01**2
_CONTRAST_FLOOR = 0.03**2


def centres(start: int, length: int, size: int) -> range:
    """The pixels of a span whose window fits into an axis of `size`; all of them if none can fit."""
    border = RADIUS if size > 2 * RADIUS else 0
    return range(max(start, border), min(start + length, size - border))


@lru_cache(maxsize=64)
def _smoother(first: int, count: int, length: int) -> np.ndarray:
    """The filter along one axis as a matrix: on small tiles a product is far faster than a convolution."""
    distance = np.arange(first, first + count)[:, None] - np.arange(length)
    weights = np.exp(-0.5 * (distance / _SIGMA) ** 2) * (abs(distance) <= RADIUS)
    return weights / weights.sum(1, keepdims=True)


def similarity_sums(
    x: np.ndarray, y: np.ndarray, valid: np.ndarray | None, rows: slice, cols: slice
) -> tuple[np.ndarray, np.ndarray]:
    """For each image, the sum of SSIM over the valid pixels in `rows` and `cols`, and their count.

    The arrays are (images, rows, cols), in units of the data range, and 0 where not `valid`.
    Each window weighs only its valid pixels, so that scattered gaps do not spoil every window.
    """
    down = _smoother(rows.start, rows.stop - rows.start, x.shape[1])
    across = _smoother(cols.start, cols.stop - cols.start, x.shape[2]).T

    # In terms of x + y and x − y, four local means do in place of five, and equal images give exactly 1.
    moments = np.empty((4, *x.shape))
    np.add(x, y, out=moments[0])
    np.subtract(x, y, out=moments[1])
    np.square(moments[:2], out=moments[2:])
    means = down @ (moments @ across)
    if valid is not None:
        means /= np.maximum(down @ (valid @ across), 1e-300)
    means[:2] **= 2
    means[2:] -= means[:2]
    sum_squared, difference_squared, sum_variance, difference_variance = means

    similarity = 1 - 2 * difference_squared / (sum_squared + difference_squared + 2 * _LUMINANCE_FLOOR)
    similarity *= 1 - 2 * difference_variance / (sum_variance + difference_variance + 2 * _CONTRAST_FLOOR)
    if valid is None:
        return similarity.sum((1, 2)), np.full(len(x), similarity[0].size)
    counted = valid[:, rows, cols]
    return similarity.sum((1, 2), where=counted), counted.sum((1, 2))
