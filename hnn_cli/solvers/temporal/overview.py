"""Keeps tiles consistent on dates that they hardly observe, by a filled overview of the whole scene."""

from collections.abc import Callable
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
        samples, swaths = filled[np.ix_(self.rows, self.cols)], np.broadcast_to(inside, clear.shape)
        y, x = np.arange(len(clear), dtype=np.float32)[:, None], np.arange(clear.shape[1], dtype=np.float32)

        def adjustment(date: int) -> Callable[[slice], None]:
            seen = clear[..., date].copy()
            faded = local_share(seen, swaths[..., date], _fade)
            pairs = zip(samples[..., date].T, self.values[..., date].T, strict=True)
            fits = np.array([self._difference(found.T, wanted.T) for found, wanted in pairs])
            gain, down, across, level = np.float32(shares[date]) * fits.T[:, :, None, None]

            def adjust(rows: slice) -> None:
                images = np.moveaxis(filled[rows, :, :, date], 2, 0)
                change = gain * images.copy() + (down * y[rows] + level) + across * x
                images += faded(rows) * ~seen[rows] * change

            return adjust

        # All dates of a strip are adjusted while it is in the cache.
        adjustments = backend.map(adjustment, dates)
        strips = backend.spans(len(filled), filled[0].size // 8)
        backend.map(lambda rows: [adjust(rows) for adjust in adjustments], strips)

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
