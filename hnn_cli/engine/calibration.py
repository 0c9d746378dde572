"""Carries the errors seen on hidden entries over to the real gaps.

Hidden entries are never exactly as hard as the real ones. So the squared error is modelled as a product of
five factors: the channel, how many channels its pixel has, how far the channel's nearest observation is,
how rough the ground looks there, and how much it changes between dates.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from hnn_cli.solvers.problem import equal_masks

PRIOR_ENTRIES = 8
"""A class with few entries leans on the average as if that were this many more."""
CLASSES = 64
COVERED = 0.965
"""Above the normal 95.4 %, as the model is fitted to the same entries that judge it."""


def ground_classes(estimate: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The (2, rows, cols) octaves of the local mean square step between pixels, and of its change in time.

    `estimate` is (rows, cols, bands, dates), and `spread` has a value for each band.
    """
    energies = np.zeros((2, *estimate.shape[:2]))
    for band, scale in enumerate(spread):
        images = estimate[:, :, band] / scale
        for axis in 0, 1:
            steps = np.nan_to_num(np.diff(images, axis=axis, append=images.take([-1], axis)))
            energies += [np.square(steps).mean(2), steps.var(2)]
    energies = ndimage.uniform_filter(energies, (1, 5, 5), mode="nearest")
    relative = energies / (energies.mean((1, 2), keepdims=True) + 1e-20)
    return np.log2(np.clip(relative, 2.0**-5, 16) * 2**5).round().astype(np.uint8)


def _classes(observed: np.ndarray, ground: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """For each channel, the (4, rows, cols) classes of its entries."""
    company = (3 * np.log2(1 + observed.sum(2))).round().astype(np.uint8)
    for group in equal_masks(observed):
        distance = ndimage.distance_transform_cdt(~observed[..., group[0]]).clip(1, 64)
        classes = np.stack([company, np.ceil(np.log2(distance)).astype(np.uint8), *ground])
        yield from ((channel, classes) for channel in group)


class ErrorModel:
    def __init__(self) -> None:
        self._keys: list[np.ndarray] = []
        self._squares: list[np.ndarray] = []
        self._ground = np.zeros(0, np.uint8)
        self.widening = 1.0
        """Makes two standard errors cover the hidden entries as promised. Set by `variances`."""

    def learn(self, errors: np.ndarray, hidden: np.ndarray, observed: np.ndarray, ground: np.ndarray) -> None:
        """`errors` are those of the `hidden` entries when only `observed` was known."""
        self._ground = ground
        for channel, classes in _classes(observed, ground):
            where = hidden[..., channel]
            self._keys.append(np.vstack([np.full(where.sum(), channel, np.int32), classes[:, where]]))
            self._squares.append(np.square(errors[..., channel][where], dtype=np.float64))

    def variances(self, observed: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each channel, the expected squared error of every pixel."""
        if not self._keys:
            return
        level, (by_channel, *others), self.widening = _fit(
            np.hstack(self._keys), np.hstack(self._squares), observed.shape[2]
        )
        for channel, classes in _classes(observed, self._ground):
            local = np.prod([factor[key] for factor, key in zip(others, classes, strict=True)], 0)
            yield channel, level * by_channel[channel] * local


def _fit(keys: np.ndarray, squares: np.ndarray, channels: int) -> tuple[float, list[np.ndarray], float]:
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
    return level, factors, max(1.0, np.sqrt(np.quantile(squares / (expected + 1e-30), COVERED)) / 2)
