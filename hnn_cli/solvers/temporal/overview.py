"""Carries a date's level into a tile that hardly sees that date, from a filled overview of the scene."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.interpolate import local_share

# Chosen by hand, and checked by `benchmarks/series.py seams`.
HALF_CLEAR = 0.05
"""A tile with this clear share of a date takes half of its correction. The same holds around each pixel."""
LEAST_CORRECTION = 0.05
RIDGE = 1.0
"""Shrinks the gain and the slopes as by so many samples that show none."""


@dataclass(frozen=True)
class Overview:
    """The filled values at every n-th row and column of a scene or of a tile."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    """(rows, cols, bands, dates), NaN outside the footprint."""

    def within(self, rows: slice, cols: slice) -> "Overview":
        """Returns the part in a tile, with places that count from its corner."""
        down, across = (
            slice(*np.searchsorted(own, (span.start, span.stop)))
            for own, span in ((self.rows, rows), (self.cols, cols))
        )
        return Overview(
            self.rows[down] - rows.start, self.cols[across] - cols.start, self.values[down, across]
        )

    def correct(self, filled: np.ndarray, clear: np.ndarray, inside: np.ndarray, dates: np.ndarray) -> None:
        """Moves the fills of a (rows, cols, bands, dates) tile onto the overview, in place.

        Each band gets a gain and a sloping offset, which fade out toward the tile's own clear pixels.

        Args:
            clear: (rows, cols, dates) flags of what was observed. Those values stay.
            inside: Flags of the footprint, which broadcast to those.
            dates: The indices of the dates that the scene sees somewhere.
        """
        inside = np.broadcast_to(inside, clear.shape)
        for date in dates:
            seen, swath = clear[..., date], inside[..., date]
            share = _fade(seen.mean() / (swath.mean() + 1e-9))
            if share < LEAST_CORRECTION:
                continue
            weight = share * local_share(seen, swath, _fade) * ~seen
            for band in range(filled.shape[2]):
                image = filled[:, :, band, date]
                image += weight * self._difference(image, self.values[:, :, band, date])

    def _difference(self, image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Returns the ridge regression of `wanted` less the image, on the image's values and on place."""
        y, x = np.indices(image.shape, np.float32)
        features, lattice = np.stack([image, y, x], 2), np.ix_(self.rows, self.cols)
        difference = (wanted - image[lattice]).astype(float)
        known = np.isfinite(difference)
        if not known.any():
            return np.zeros_like(image)
        samples, difference = features[lattice][known].astype(float), difference[known]
        mean, spread = samples.mean(0), samples.std(0)
        spread[spread == 0] = np.inf
        scaled = (samples - mean) / spread
        slopes = np.linalg.solve(scaled.T @ scaled + RIDGE * np.eye(3), scaled.T @ difference) / spread
        return (features - mean) @ slopes + difference.mean()


def _fade(clear_share: np.ndarray | float) -> np.ndarray:
    return 1 / (1 + np.square(clear_share / HALF_CLEAR))
