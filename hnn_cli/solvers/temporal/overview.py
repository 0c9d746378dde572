"""Keeps tiles consistent on dates that they hardly observe, by a filled overview of the whole scene."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import local_share


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the correction, chosen by hand and checked by `benchmarks/series.py seams`."""

    half_clear: float = 0.05
    """The correction is halved where this share of the tile, or of a pixel's surroundings, is clear."""
    least_correction: float = 0.05
    """A date that would get a smaller share of its correction is skipped."""
    ridge: float = 1.0
    """The gain and the slopes are shrunk toward 0 with the weight of so many samples."""


TUNING = Tuning()


@dataclass(frozen=True)
class Overview:
    """Holds the filled values at a lattice of `rows` and `cols`, of a scene or of a tile."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    """The (rows, cols, bands, dates) values, which are NaN outside the footprint."""

    def within(self, rows: slice, cols: slice) -> "Overview":
        """Returns the part inside a tile, with rows and columns that count from the tile's corner."""
        down = slice(*np.searchsorted(self.rows, (rows.start, rows.stop)))
        across = slice(*np.searchsorted(self.cols, (cols.start, cols.stop)))
        values = self.values[down, across]
        return Overview(self.rows[down] - rows.start, self.cols[across] - cols.start, values)

    def correct(
        self, filled: np.ndarray, clear: np.ndarray, inside: np.ndarray, dates: np.ndarray, backend: Backend
    ) -> None:
        """Adjusts the filled values of a tile toward the overview, in place.

        Each band gets a gain and a sloping offset, which fade out toward the tile's own clear pixels.

        Args:
            filled: The (rows, cols, bands, dates) tile.
            clear: (rows, cols, dates) flags of what was observed. Those values stay.
            inside: Flags of the footprint, which broadcast to that shape.
            dates: The indices of the dates that were observed somewhere in the scene.
            backend: Provides the threads.
        """
        in_swath = np.broadcast_to(inside, (*clear.shape[:2], inside.shape[2])).sum(0, np.int32).sum(0)
        shares = _fade(clear.sum(0, np.int32).sum(0) / (in_swath + 1e-3))
        dates = dates[shares[dates] >= TUNING.least_correction]
        if not len(dates):
            return
        seen, swaths = clear.take(dates, 2), np.broadcast_to(inside, clear.shape).take(dates, 2)
        faded, samples = local_share(seen, swaths, _fade), filled[np.ix_(self.rows, self.cols)]
        fits = [
            shares[date] * self._difference(samples[:, :, band, date], self.values[:, :, band, date])
            for date in dates
            for band in range(filled.shape[2])
        ]
        gain, down, across, level = np.array(fits, np.float32).T.reshape(4, len(dates), -1, 1, 1)
        y, x = np.arange(len(clear), dtype=np.float32)[:, None], np.arange(clear.shape[1], dtype=np.float32)

        def adjust(rows: slice) -> None:
            # With the pixels last, NumPy's inner loops are long.
            layers = filled[rows].transpose(3, 2, 0, 1)
            weights = np.ascontiguousarray(np.moveaxis(faded(rows) * ~seen[rows], 2, 0))
            images = layers[dates]
            images += weights[:, None] * (gain * images + (down * y[rows] + level) + across * x)
            layers[dates] = images

        backend.map(adjust, backend.spans(len(filled), filled[0].size // 4))

    def _difference(self, found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Fits `wanted` minus `found` by ridge regression: its slopes by value, row and col, and level."""
        lattice = np.ix_(self.rows, self.cols)
        difference = (wanted - found).astype(float)
        known = np.isfinite(difference)
        if not known.any():
            return np.zeros(4, np.float32)
        samples, difference = (
            np.stack(np.broadcast_arrays(found, *lattice), 2)[known].astype(float),
            difference[known],
        )
        mean, spread = samples.mean(0), samples.std(0)
        spread[spread == 0] = np.inf
        scaled = (samples - mean) / spread
        slopes = np.linalg.solve(scaled.T @ scaled + TUNING.ridge * np.eye(3), scaled.T @ difference) / spread
        return np.append(slopes, difference.mean() - mean @ slopes).astype(np.float32)


def _fade(clear_share: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.square(clear_share / TUNING.half_clear))
