"""Tells impulses from real things that the fit has missed.

An impulse strikes one entry. A material differs over a run of neighbouring bands, and a plume or a blurred
point over neighbouring pixels. So an entry is an outlier only if it stands out from both kinds of neighbour.
"""

import numpy as np

from hnn_cli.solvers.problem import Channels

NEIGHBOURS = 4
FAR_SQUARE = 16
"""Lone entries beyond four deviations measure a channel's share of impulses."""
COMMON, CAUTION = 0.01, 4
"""Real ground has heavy tails too. Well below this share of impulses, their limit grows by so many times."""
FEWEST_ALIKE = 5
"""Of 3×3 entries. A line has three, and the rim of a patch five or more."""

Outliers = tuple[np.ndarray, np.ndarray]
"""Flat indices into the cube, and the misfits there over σ."""


def spectral_neighbours(layout: Channels) -> np.ndarray:
    """Returns the (channels, 4) nearest bands of the same date. A lone band gets itself."""
    table = np.empty((len(layout.band), NEIGHBOURS), np.intp)
    for date in np.unique(layout.date):
        own = np.flatnonzero(layout.date == date)
        width, place = min(NEIGHBOURS, len(own) - 1), np.arange(len(own))[:, None]
        others = (place - width // 2).clip(0, len(own) - 1 - width) + np.arange(NEIGHBOURS) % max(width, 1)
        table[own] = own[np.minimum(others + (others >= place), len(own) - 1)]
    return table


class OutlierTest:
    """Learns how common impulses are in each channel, from (samples, channels) squared misfits over σ²."""

    def __init__(self, squares: np.ndarray, valid: np.ndarray, neighbours: np.ndarray) -> None:
        self._neighbours, self._is_common = neighbours, np.ones(len(neighbours), bool)
        pixel, channel = np.nonzero((squares > FAR_SQUARE) & valid)
        lone = squares[pixel, channel] > FAR_SQUARE * self._level(
            squares[pixel[:, None], neighbours[channel]], channel
        )
        share = np.maximum(np.bincount(channel[lone], minlength=len(neighbours)) / len(squares), 1e-5)
        self._is_common = share > COMMON
        self.limits = (2 - 2 * np.log(share / 2)) * (1 + CAUTION / (1 + (share / COMMON) ** 4))
        """The squared misfit beyond which an entry is more likely an impulse than Gaussian noise."""
        # In a lone band, a fire looks just like an impulse. Only a crowd of them is a defect.
        self.limits[(neighbours[:, 0] == np.arange(len(share))) & (share < COMMON / 5)] = np.inf

    def _level(self, around: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """Returns the squared misfit of the neighbours. Where impulses are common, one may be struck too."""
        around = np.sort(around)
        level = np.where(self._is_common[channel], around[:, 1:3].mean(1), around[:, 3] / NEIGHBOURS)
        return np.maximum(level * (self._neighbours[channel, 0] != channel), 1)

    def among(self, misfits: np.ndarray, places: np.ndarray, rescale: np.ndarray) -> np.ndarray:
        """Returns those flat `places` in (pixels, channels) misfits that hold outliers.

        `rescale` brings each channel's squared misfits to the scale of the test.
        """
        pixel, channel = np.divmod(places, len(rescale))
        near = self._neighbours[channel]
        level = self._level(misfits[pixel[:, None], near] ** 2 * rescale[near], channel)
        return places[misfits[pixel, channel] ** 2 * rescale[channel] > self.limits[channel] * level]


def in_patches(outliers: Outliers, scores: np.ndarray, are_lines_real: bool) -> np.ndarray:
    """Flags the outliers that the pixels around them resemble. `scores` is 0 at all of them.

    With few channels to vouch for a thin road, two opposite neighbours are enough.
    """
    (places, misfits), flat, (_, cols, channels) = outliers, scores.ravel(), scores.shape
    steps = [((down - 1) * cols + right - 1) * channels for down, right in np.ndindex(3, 3)]
    flat[places] = misfits
    alike = np.array([flat.take(places + step, mode="wrap") / misfits > 1 / 3 for step in steps])
    flat[places] = 0
    return (alike.sum(0) >= FEWEST_ALIKE) | (are_lines_real & (alike[:4] & alike[:4:-1]).any(0))
