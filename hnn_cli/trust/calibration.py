"""Carries the errors seen on hidden entries over to the real gaps.

Hidden entries are never exactly as hard as the real ones. So the squared error is modelled as a product of
four factors: the channel, how many channels its pixel has, how far the channel's nearest observation is,
and how rough the ground looks there.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from hnn_cli.core.masks import equal_masks

PRIOR_ENTRIES = 8
"""A class with few entries leans on the average as if that were this many more."""
CLASSES = 64


def roughness_classes(estimate: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Octaves of the local mean square step between neighbours, over all channels."""
    energy = np.zeros(estimate.shape[:2])
    for channel, scale in enumerate(spread):
        image = estimate[..., channel] / scale
        for axis in 0, 1:
            energy += np.nan_to_num(np.diff(image, axis=axis, append=image.take([-1], axis))) ** 2
    energy = ndimage.uniform_filter(energy, 5, mode="nearest")
    return np.log2(np.clip(energy / (energy.mean() or 1), 2.0**-5, 8) * 2**5).round().astype(np.uint8)


def _classes(observed: np.ndarray, roughness: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """For each channel, the (3, rows, cols) classes of its entries."""
    company = (3 * np.log2(1 + observed.sum(2))).round().astype(np.uint8)
    for group in equal_masks(observed):
        distance = ndimage.distance_transform_cdt(~observed[..., group[0]]).clip(1, 64)
        classes = np.stack([company, np.ceil(np.log2(distance)).astype(np.uint8), roughness])
        yield from ((channel, classes) for channel in group)


class ErrorModel:
    """Fitted to `errors`, which are those of the `hidden` entries when only `observed` was known."""

    def __init__(
        self, errors: np.ndarray, hidden: np.ndarray, observed: np.ndarray, roughness: np.ndarray
    ) -> None:
        self.roughness = roughness
        keys, squares = [], []
        for channel, classes in _classes(observed, roughness):
            where = hidden[..., channel]
            keys.append(np.vstack([np.full(where.sum(), channel, np.int32), classes[:, where]]))
            squares.append(np.square(errors[..., channel][where], dtype=np.float64))
        self.level, self.factors = _fit(np.hstack(keys), np.hstack(squares), hidden.shape[2])

    def variances(self, observed: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each channel, the expected squared error of every pixel."""
        by_channel, *others = self.factors
        for channel, classes in _classes(observed, self.roughness):
            local = np.prod([factor[key] for factor, key in zip(others, classes, strict=True)], 0)
            yield channel, self.level * by_channel[channel] * local


def _fit(keys: np.ndarray, squares: np.ndarray, channels: int) -> tuple[float, list[np.ndarray]]:
    """Proportional fitting: each factor in turn makes its classes' sums of squares come out right."""
    level = float(squares.mean())
    factors = [np.ones(channels), *np.ones((len(keys) - 1, CLASSES))]
    expected = np.full_like(squares, level)
    for _ in range(5 if level else 0):
        for index, (factor, key) in enumerate(zip(factors, keys, strict=True)):
            expected /= factor[key]
            count, found, foreseen = (np.bincount(key, w, len(factor)) for w in (None, squares, expected))
            met = np.flatnonzero(count)
            factor[met] = (count[met] * found[met] / foreseen[met] + PRIOR_ENTRIES) / (
                count[met] + PRIOR_ENTRIES
            )
            if index:
                # These classes are ordered, so one that was never met takes after its neighbours.
                factor[:] = np.interp(np.arange(CLASSES), met, factor[met])
            expected *= factor[key]
    return level, factors
