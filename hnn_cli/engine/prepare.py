"""Scene-wide statistics of each band and date, and the scaling that the solvers work in."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.backend import Backend

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_LARGEST_FILL = 0.999 * _FLOAT32_MAX
"""Leaves room for the rounding in a blend of tiles."""
_HUGE = 1e30
"""No fill strays so many deviations from its band that a smaller offset or spread could overflow."""


def _require_float32_range(low: np.ndarray, high: np.ndarray) -> None:
    if np.isinf([low, high]).any() or (high - low > _FLOAT32_MAX).any():
        raise InputError(
            Message(
                "the values run from {:.8g} to {:.8g} in float32, further than it can span: "
                "give {nodata} for those that mean missing, or rescale the data",
                low.min(),
                high.max(),
            )
        )


@dataclass(frozen=True)
class Statistics:
    """Of the observed entries. Each array is (bands, dates), and 0 where the count is 0."""

    count: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Statistics":
        """From a (rows, cols, bands, dates) array in which NaN is not observed."""
        # Reducing over rows first keeps NumPy's inner loops long, however few the bands.
        extremes = (pick.reduce(pick.reduce(values)).astype(np.float64) for pick in (np.fmin, np.fmax))
        low, high = (np.where(np.isnan(extreme), 0, extreme) for extreme in extremes)
        _require_float32_range(low, high)
        spread = np.where(high > low, high - low, 1)
        shift, divisor = (np.broadcast_to(a, values.shape[1:]).astype(values.dtype) for a in (low, spread))
        sums = np.zeros((3, *values.shape[1:]))
        for rows in Backend().spans(len(values), values[0].size // 4):
            unit = (values[rows] - shift) / divisor
            sums[0] += np.isfinite(unit).sum(0, np.int32)
            np.fmax(unit, 0, out=unit)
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
        """Each band with its dates pooled, as arrays of shape (bands, 1)."""
        fields = self.count, self.low, self.high, self.mean, self.deviation
        dates = [Statistics(*(field[:, [date]] for field in fields)) for date in range(self.count.shape[1])]
        return sum(dates[1:], dates[0])


@dataclass(frozen=True)
class Scaling:
    """scaled = (value − offset) / spread, with one offset and spread for each channel."""

    offset: np.ndarray
    spread: np.ndarray

    @classmethod
    def for_method(cls, settings: SolverSettings, statistics: Statistics, chosen: np.ndarray) -> "Scaling":
        if not settings.scale and "scale" in settings.traits.options:
            offset, spread = np.zeros(1), np.ones(1)
        elif settings.traits.scaling == "deviation":
            pooled = statistics.over_dates()
            offset, spread = pooled.mean, pooled.deviation
        else:
            offset, spread = statistics.low, statistics.high - statistics.low
        offset, spread = (
            np.broadcast_to(a, statistics.count.shape).ravel()[chosen] for a in (offset, spread)
        )
        return cls(offset.astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32))

    def apply(self, cube: np.ndarray) -> np.ndarray:
        """In place."""
        cube -= self.offset
        cube /= self.spread
        return cube

    def undo(self, cube: np.ndarray) -> np.ndarray:
        """In place."""
        with np.errstate(over="ignore"):
            cube *= self.spread
            cube += self.offset
        if max(abs(self.offset).max(), self.spread.max()) > _HUGE:
            np.clip(cube, -_LARGEST_FILL, _LARGEST_FILL, out=cube)
        return cube
