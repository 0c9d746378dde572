"""Smooths each pixel as a random walk seen through noise: the local level model (Durbin and Koopman 2012).

    x(t + Δ) = x(t) + N(0, rate · Δ),    y(t) = x(t) + N(0, 1 / weight)

A Kalman filter runs from each end, and their estimates are joined by precision (Fraser and Potter 1969).
An estimate is a weighted mean of the pixel's values, so it never overshoots.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_NO_PRECISION = np.float32(1e-18)
"""Of a filter that has met no value yet."""


@dataclass(frozen=True)
class Series:
    """The pixels of a series, in order of time."""

    days: np.ndarray
    values: np.ndarray
    """(dates, bands, pixels) float32, without NaN."""
    weights: np.ndarray
    """(dates, pixels): 1 for a clear observation, less for a doubtful or filled one, and 0 for none."""


class Estimate(NamedTuple):
    mean: np.ndarray
    """(days, bands, pixels)"""
    variance: np.ndarray
    """(days, pixels), as a multiple of a clear observation's."""


def _filter(values: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and precision of the level before the first date, and after each date."""
    means = np.zeros((len(values) + 1, *values.shape[1:]), np.float32)
    precisions = np.full((len(values) + 1, values.shape[2]), _NO_PRECISION)
    for date, step in enumerate(steps):
        before, mean = precisions[date], means[date + 1]
        np.add(before / (1 + before * step), weights[date], out=precisions[date + 1])
        np.subtract(values[date], means[date], out=mean)
        mean *= weights[date] / precisions[date + 1]
        mean += means[date]
    return means, precisions


class Walk:
    """The two filters of a series. Interval k lies just before date k, and the last follows the last date."""

    def __init__(self, series: Series, rates: np.ndarray | float) -> None:
        """`rates` are the variances that a day adds. They broadcast to (dates + 1, pixels)."""
        days, values, weights = series.days, series.values, series.weights
        self._days, self._ends = days, np.pad(days, 1, "edge")
        self._rates = np.broadcast_to(np.asarray(rates, np.float32), (len(days) + 1, values.shape[2]))
        self._steps = self._rates * np.diff(self._ends).astype(np.float32)[:, None]
        self._past = _filter(values, weights, self._steps[:-1])
        self._future = [array[::-1] for array in _filter(values[::-1], weights[::-1], self._steps[:0:-1])]

    def at(self, days: np.ndarray) -> Estimate:
        """Estimates the level on these days. Beyond the first and last value it is held."""
        interval = np.searchsorted(self._days, days, "right")
        return self._joined(days, interval, interval)

    def left_out(self) -> Estimate:
        """Estimates the level on each date from the other dates."""
        dates = np.arange(len(self._days))
        return self._joined(self._days, dates, dates + 1)

    def surprises(self) -> np.ndarray:
        """Returns the squared change across each interval over its expected square, as a mean of bands."""
        (before, past), (after, future) = self._past, self._future
        change = after - before
        squares = np.einsum("tbp,tbp->tp", change, change) / change.shape[1]
        return squares / (1 / past + 1 / future + self._steps)

    def _joined(self, days: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> Estimate:
        """Joins what precedes the `earlier` intervals with what follows the `later` ones."""
        since, until = (
            np.abs(days - ends).astype(np.float32)[:, None]
            for ends in (self._ends[earlier], self._ends[later + 1])
        )
        past = 1 / (1 / self._past[1][earlier] + self._rates[earlier] * since)
        future = 1 / (1 / self._future[1][later] + self._rates[later] * until)
        variance = 1 / (past + future)
        mean = self._past[0][earlier] * (past * variance)[:, None]
        mean += self._future[0][later] * (future * variance)[:, None]
        return Estimate(mean, variance)
