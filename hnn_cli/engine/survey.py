"""Counts a scene's entries and takes its statistics, in one pass before any tile is restored."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce
from operator import add

import numpy as np

from hnn_cli.cube.dates import days_since
from hnn_cli.errors import InputError
from hnn_cli.masking.scene import Patch, Scene, empty_pixels
from hnn_cli.messages import Message
from hnn_cli.solvers.backend import Backend, available_cores, by_strips
from hnn_cli.solvers.interpolate import zero_missing

FLOAT32_MAX = float(np.finfo(np.float32).max)
_BARELY_CLEAR = 0.05
_STRIP_ENTRIES, _FEWEST_STRIP_ROWS = 2**20, 32


@dataclass(frozen=True)
class Statistics:
    """Describes the observed entries. Each array is (bands, dates), and 0 where the count is 0."""

    count: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Statistics":
        """Takes the statistics of (rows, cols, bands, dates) values, which are NaN where not observed."""
        # Reducing over rows first keeps NumPy's inner loops long, however few the bands.
        extremes = (pick.reduce(pick.reduce(values)).astype(np.float64) for pick in (np.fmin, np.fmax))
        low, high = (np.where(np.isnan(extreme), 0, extreme) for extreme in extremes)
        _require_float32_range(low, high)
        spread = np.where(high > low, high - low, 1)
        shift, divisor = (np.broadcast_to(a, values.shape[1:]).astype(values.dtype) for a in (low, spread))
        sums = np.zeros((3, *values.shape[1:]))
        for rows in Backend().spans(len(values), values[0].size // 4):
            unit = values[rows] - shift
            unit /= divisor
            sums[0] += np.isfinite(unit).sum(0, np.int32)
            unit = zero_missing(unit)
            sums[1] += unit.sum(0)
            sums[2] += np.square(unit, out=unit).sum(0)
        count, total, squares = sums.sum(1)
        mean = total / np.maximum(count, 1)
        variance = np.maximum(squares / np.maximum(count, 1) - mean**2, 0)
        return cls(count.astype(np.int64), low, high, low + mean * spread, np.sqrt(variance) * spread)

    def __add__(self, other: "Statistics") -> "Statistics":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        step = other.mean - self.mean
        variance = (1 - share) * (self.deviation**2 + share * step**2) + share * other.deviation**2

        def extreme(pick: np.ufunc, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            return pick(np.where(self.count, own, theirs), np.where(other.count, theirs, own))

        low, high = extreme(np.minimum, self.low, other.low), extreme(np.maximum, self.high, other.high)
        _require_float32_range(low, high)
        return Statistics(count, low, high, self.mean + share * step, np.sqrt(variance))

    def over_dates(self) -> "Statistics":
        """Pools the dates of each band, into arrays of shape (bands, 1)."""
        fields = self.count, self.low, self.high, self.mean, self.deviation
        dates = [Statistics(*(field[:, [date]] for field in fields)) for date in range(self.count.shape[1])]
        return sum(dates[1:], dates[0])


def _require_float32_range(low: np.ndarray, high: np.ndarray) -> None:
    if np.isinf([low, high]).any() or (high - low > FLOAT32_MAX).any():
        raise InputError(
            Message(
                "the values run from {:.8g} to {:.8g} in float32, further than it can span: "
                "give {nodata} for those that mean missing, or rescale the data",
                low.min(),
                high.max(),
            )
        )


@dataclass(frozen=True)
class Survey:
    """Counts the entries of each kind, as (bands, dates) arrays. The surveys of windows are added up."""

    statistics: Statistics
    outside: np.ndarray
    screened: np.ndarray
    """The observed entries that screening replaces. They are left out of the statistics."""
    pixels: int
    never_seen: int
    """The pixels inside the footprint that are missing in every band and date."""

    @classmethod
    def of(
        cls, values: np.ndarray, patch: Patch, suspect: np.ndarray | None, threads: int | None
    ) -> "Survey":
        """Surveys a window, given its `trusted_values` and its (rows, cols, 1, dates) suspect pixels."""
        # The strips stay in cache. They do not depend on the threads, so neither does the result.
        height = max(_STRIP_ENTRIES // values[0].size, _FEWEST_STRIP_ROWS)

        def of_strip(top: int) -> "Survey":
            rows = slice(top, top + height)
            own, part = values[rows], patch.crop(rows)
            empty = empty_pixels(~part.observed)
            never_seen = int(np.count_nonzero(empty & ~part.outside.all((2, 3)))) if empty.any() else 0
            screened = np.zeros(1, bool) if suspect is None else part.observed & suspect[rows]
            outside, screened = (count_entries(flags, own.shape) for flags in (part.outside, screened))
            return cls(Statistics.of(own), outside, screened, empty.size, never_seen)

        with ThreadPoolExecutor(threads or available_cores()) as pool:
            return reduce(add, pool.map(of_strip, range(0, len(values), height)))

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(*map(add, vars(self).values(), vars(other).values()))

    @property
    def trusted(self) -> np.ndarray:
        """Counts the observed entries that screening keeps."""
        return self.statistics.count

    @property
    def observed(self) -> np.ndarray:
        """Counts the entries that the masks call clear."""
        return self.trusted + self.screened

    @property
    def to_fill(self) -> np.ndarray:
        """Counts the entries inside the footprint that are missing or masked."""
        return self.pixels - self.observed - self.outside

    @property
    def empty_bands(self) -> np.ndarray:
        """Flags the bands with no observed entry."""
        return self.observed.sum(1) == 0

    @property
    def clear_shares(self) -> np.ndarray:
        """Returns the trusted share of each date's swath, in the band that has the most."""
        return (self.trusted / np.maximum(self.pixels - self.outside, 1)).max(0)

    @property
    def barely_seen_dates(self) -> np.ndarray:
        """Flags the dates that have some clear pixels, but very few."""
        clear, cloudy = (count[~self.empty_bands].sum(0) for count in (self.observed, self.to_fill))
        return (clear > 0) & (clear < _BARELY_CLEAR * (clear + cloudy))


def trusted_values(scene: Scene, patch: Patch, suspect: np.ndarray | None, threads: int | None) -> np.ndarray:
    """Returns a patch as `Scene.solver_input` does, and with NaN in the (rows, cols, 1, dates) suspects."""

    def convert(rows: slice) -> list[np.ndarray]:
        part = patch.crop(rows)
        trusted = part.trusted(None if suspect is None else suspect[rows])
        return [scene.solver_input(replace(part, observed=trusted))]

    return by_strips(convert, patch.values.shape, threads)[0]


def count_entries(flags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Counts the flags that are set in each (band, date), once they are broadcast to `shape`."""
    if not flags.any():
        return np.zeros(shape[2:], np.int64)
    pixels = np.broadcast_to(flags, (*shape[:2], *flags.shape[2:]))
    return np.broadcast_to(pixels.sum(0, np.int32).sum(0, np.int64), shape[2:])


def days_of(dates: Sequence[datetime | None], calendar: str) -> np.ndarray | None:
    """Returns the days since the first date, or None unless all dates are known."""
    known = [date for date in dates if date is not None]
    if len(known) < len(dates):
        return None
    return days_since(known[0], known, calendar)
