"""What one pass over the scene learns, before any tile is restored."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import reduce
from operator import add

import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.dates import epoch_seconds
from hnn_cli.cube.windows import Tiling
from hnn_cli.engine.goal import Goal
from hnn_cli.engine.prepare import Statistics
from hnn_cli.masking.footprint import void_pixels
from hnn_cli.masking.scene import Patch
from hnn_cli.solvers.backend import available_cores

_BARELY_CLEAR = 0.05
_NOISE_SAMPLE_SIDE = 128
_STRIP_ENTRIES, _FEWEST_STRIP_ROWS = 2**20, 32


@dataclass(frozen=True)
class Survey:
    """Its counts are of entries, as (bands, dates) arrays."""

    statistics: Statistics
    outside: np.ndarray
    pixels: int
    never_seen: int
    """Pixels inside the footprint that are missing in every band and date."""

    screened: np.ndarray
    """Observed entries that the screen replaces. They are left out of the statistics."""

    @classmethod
    def of(
        cls, values: np.ndarray, patch: Patch, suspect: np.ndarray | None, threads: int | None
    ) -> "Survey":
        void, shape = void_pixels(~patch.observed), values.shape
        never_seen = int(np.count_nonzero(void & ~patch.outside.all((2, 3)))) if void.any() else 0
        screened = count_suspects(patch, suspect)
        outside = count_entries(patch.outside, shape)
        return cls(statistics_of(values, threads), outside, void.size, never_seen, screened)

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(*map(add, vars(self).values(), vars(other).values()))

    @property
    def trusted(self) -> np.ndarray:
        return self.statistics.count

    @property
    def observed(self) -> np.ndarray:
        return self.trusted + self.screened

    @property
    def to_fill(self) -> np.ndarray:
        return self.pixels - self.observed - self.outside

    @property
    def empty_bands(self) -> np.ndarray:
        return self.observed.sum(1) == 0

    @property
    def clear_shares(self) -> np.ndarray:
        """The trusted share of each date's swath, in the band that has the most."""
        return (self.trusted / np.maximum(self.pixels - self.outside, 1)).max(0)

    def unseen_dates(self, goal: Goal) -> list[int]:
        """Those with entries to estimate, but no clear pixel."""
        wanted = self.to_fill * goal.fills + self.screened
        return np.flatnonzero(~self.trusted.any(0) & wanted.any(0)).tolist()

    @property
    def barely_seen_dates(self) -> list[int]:
        """Those with some clear pixels, but very few."""
        clear, cloudy = (count[~self.empty_bands].sum(0) for count in (self.observed, self.to_fill))
        return np.flatnonzero((clear > 0) & (clear < _BARELY_CLEAR * (clear + cloudy))).tolist()


def statistics_of(values: np.ndarray, threads: int | None) -> Statistics:
    """From strips that stay in cache. They do not depend on the threads, so neither does the result."""
    height = max(_STRIP_ENTRIES // values[0].size, _FEWEST_STRIP_ROWS)
    strips = [values[top : top + height] for top in range(0, len(values), height)]
    with ThreadPoolExecutor(threads or available_cores()) as pool:
        return reduce(add, pool.map(Statistics.of, strips))


def count_entries(flags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How many flags are set in each (band, date), once they are broadcast to `shape`."""
    if not flags.any():
        return np.zeros(shape[2:], np.int64)
    pixels = np.broadcast_to(flags, (*shape[:2], *flags.shape[2:]))
    return np.broadcast_to(pixels.sum(0, np.int32).sum(0, np.int64), shape[2:])


def count_suspects(patch: Patch, suspect: np.ndarray | None) -> np.ndarray:
    """The observed entries of each (band, date) in the (rows, cols, dates) suspect pixels."""
    flags = np.zeros(1, bool) if suspect is None else patch.observed & suspect[:, :, None]
    return count_entries(flags, patch.observed.shape)


def days_of(dates: Sequence[datetime | None], calendar: str) -> np.ndarray | None:
    """Days since the first date, or None unless all are known."""
    known = [date for date in dates if date is not None]
    if len(known) < len(dates):
        return None
    seconds = epoch_seconds(known, calendar)
    return (seconds - seconds[0]) / timedelta(days=1).total_seconds()


def noise_windows(tiling: Tiling) -> list[Window]:
    """A window from the middle of each tile, in an order that spreads the first few over the scene."""
    windows = []
    for index in np.random.default_rng(0).permutation(len(tiling.tiles)):
        tile = tiling.tiles[index]
        rows, cols = min(tile.rows, _NOISE_SAMPLE_SIDE), min(tile.cols, _NOISE_SAMPLE_SIDE)
        windows.append(
            Window(tile.top + (tile.rows - rows) // 2, tile.left + (tile.cols - cols) // 2, rows, cols)
        )
    return windows
