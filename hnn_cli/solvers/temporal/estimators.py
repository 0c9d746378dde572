"""Two estimators of a pixel's course in time, which `smoother` joins: a random walk and a climatology."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the climatology.

    They were set on nine gaps of months, in five years of a forest and in a MODIS series of double crops.
    """

    width: float = 10.0
    """A date of another year counts a quarter if it is so many days from the day of year asked for."""
    reach: float = 30.0
    """Farther than so many days, it does not count."""
    anomaly_days: float = 90.0
    """An anomaly, which is a departure from the climatology, fades with this time constant."""
    anomaly_prior: float = 1.5
    """The anomaly is shrunk toward 0 with the weight of so many dates."""
    outlier: float = 4.0
    """A date whose squared anomaly is so many times the typical one, such as a snowfall, counts half."""
    lasting_days: float = 30.0
    """An anomaly that the dates within about so many days share, as in a drought, is not an outlier."""
    support: float = 0.5
    """A climatology from so many clear dates has twice the variance of one from many."""


TUNING = Tuning()
YEAR = 365.2422
_TINY = np.float32(1e-12)
_NO_PRECISION = np.float32(1e-18)
"""The precision of a filter that has met no value yet."""


@dataclass(frozen=True)
class Series:
    """Holds some pixels of a series, with the dates in order of time."""

    days: np.ndarray
    values: np.ndarray
    """The (dates, bands, pixels) float32 values, without NaN."""
    weights: np.ndarray
    """The (dates, pixels) weights: 1 for a clear value, less for a doubtful or filled one, 0 for none."""


class Estimate(NamedTuple):
    """Holds the estimates of some pixels on some days, with their variances."""

    mean: np.ndarray
    """The (days, bands, pixels) estimates."""
    variance: np.ndarray
    """Their (days, pixels) variances, as multiples of the variance of a clear observation."""


def _filter(values: np.ndarray, weights: np.ndarray, growths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs a Kalman filter, and returns its mean and precision before the first date and after each date."""
    means = np.zeros((len(values) + 1, *values.shape[1:]), np.float32)
    precisions = np.full((len(values) + 1, values.shape[2]), _NO_PRECISION)
    for date, growth in enumerate(growths):
        before, mean = precisions[date], means[date + 1]
        np.add(before / (1 + before * growth), weights[date], out=precisions[date + 1])
        np.subtract(values[date], means[date], out=mean)
        mean *= weights[date] / precisions[date + 1]
        mean += means[date]
    return means, precisions


class RandomWalk:
    """Smooths each pixel as a random walk seen through noise.

    This is the local level model (Durbin and Koopman 2012), on irregular dates:

        x(t + Δ) = x(t) + N(0, rate · Δ),    y(t) = x(t) + N(0, 1 / weight).

    A Kalman filter runs from each end, and the two are weighted by their precision (Fraser and Potter
    1969). An estimate is a weighted mean of the pixel's values, so it never overshoots.

    Args:
        series: The observations y and their weights.
        rates: The variance that a day adds, which broadcasts to (dates + 1, pixels). Interval k lies just
            before date k, and the last one follows the last date.
    """

    def __init__(self, series: Series, rates: np.ndarray | float) -> None:
        days, values, weights = series.days, series.values, series.weights
        self._days, self._ends = days, np.pad(days, 1, "edge")
        self._rates = np.broadcast_to(np.asarray(rates, np.float32), (len(days) + 1, values.shape[2]))
        self._growths = self._rates * np.diff(self._ends).astype(np.float32)[:, None]
        self._past = _filter(values, weights, self._growths[:-1])
        self._future = [array[::-1] for array in _filter(values[::-1], weights[::-1], self._growths[:0:-1])]

    def at(self, days: np.ndarray) -> Estimate:
        """Estimates x on these days. Before the first and after the last value, it stays constant."""
        interval = np.searchsorted(self._days, days, "right")
        return self._joined(days, interval, interval)

    def left_out(self) -> Estimate:
        """Estimates x on each date from the other dates."""
        dates = np.arange(len(self._days))
        return self._joined(self._days, dates, dates + 1)

    def relative_changes(self) -> np.ndarray:
        """Returns the (dates + 1, pixels) squared change across each interval, over its expected value."""
        (before, past), (after, future) = self._past, self._future
        return _mean_square(after - before) / (1 / past + 1 / future + self._growths)

    def _joined(self, days: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> Estimate:
        """Joins the forward filter in the `earlier` intervals with the backward one in the `later`."""
        since = np.abs(days - self._ends[earlier]).astype(np.float32)[:, None]
        until = np.abs(days - self._ends[later + 1]).astype(np.float32)[:, None]
        past = 1 / (1 / self._past[1][earlier] + self._rates[earlier] * since)
        future = 1 / (1 / self._future[1][later] + self._rates[later] * until)
        variance = 1 / (past + future)
        mean = self._past[0][earlier] * (past * variance)[:, None]
        mean += self._future[0][later] * (future * variance)[:, None]
        return Estimate(mean, variance)


def _same_season(days: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Returns (asked, days) weights, which are positive at the same time of another year."""
    lag = asked[:, None] - days
    apart = np.abs((lag + YEAR / 2) % YEAR - YEAR / 2)
    counts = (apart < TUNING.reach) & (np.abs(lag) > YEAR / 2)
    return ((1 + (apart / TUNING.width) ** 2) ** -2 * counts).astype(np.float32)


def in_other_years(days: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Returns (asked,) flags of the days whose time of year one of `days` has in another year."""
    return np.asarray(_same_season(days, asked).any(1))


def _weighted_mean(
    kernel: np.ndarray, values: np.ndarray, weights: np.ndarray, prior: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the means of (dates, bands, pixels) values under each row of the kernel, and their weights."""
    total = kernel @ weights + _TINY
    return np.tensordot(kernel, values * weights[:, None], 1) / (total + prior)[:, None], total


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("tbp,tbp->tp", values, values) / values.shape[1]


def _fading(days: np.ndarray, asked: np.ndarray, reach: float) -> np.ndarray:
    return np.exp(-np.abs(asked[:, None] - days) / reach).astype(np.float32)


class Climatology:
    """Estimates each pixel as its mean at that time of other years, plus this year's recent anomaly.

    `days` are the (dates,) days of the series, and `asked` are the days to estimate.
    """

    def __init__(self, days: np.ndarray, asked: np.ndarray) -> None:
        self._at_days, self._at_asked = _same_season(days, days), _same_season(days, asked)
        self._recent = _fading(days, asked, TUNING.anomaly_days)
        self._neighbours = _fading(days, days, TUNING.lasting_days) - np.eye(len(days), dtype=np.float32)

    def estimate(self, series: Series) -> Estimate:
        """Returns the estimate on the asked days.

        Its variance is that with which the pixel's years predict each other at that time of year. So it is
        small in a forest, and large under rotating crops. Where no two years overlap, it is the variance of
        the whole series.
        """
        values, weights = series.values, series.weights
        usual, support = _weighted_mean(self._at_days, values, weights)
        anomalies, judged = values - usual, weights * support / (support + TUNING.support)
        squares = _mean_square(anomalies)
        mean, total = _weighted_mean(np.ones((1, len(values)), np.float32), values, weights)
        whole = (weights * _mean_square(values - mean)).sum(0) / total[0]
        # A geometric mean, which a few snowfalls do not raise.
        typical = np.exp(((judged * np.log1p(squares)).sum(0) + np.log1p(whole)) / (judged.sum(0) + 1))

        lasting, _ = _weighted_mean(self._neighbours, anomalies, judged, TUNING.support)
        outlyingness = np.minimum(squares, _mean_square(anomalies - lasting)) / typical
        robust = judged / (1 + np.square(outlyingness / TUNING.outlier))
        anomaly, _ = _weighted_mean(self._recent, anomalies, robust, TUNING.anomaly_prior)
        usual, support = _weighted_mean(self._at_asked, values, weights)
        variance = (self._at_asked @ (judged * squares) + typical) / (self._at_asked @ judged + 1)
        return Estimate(usual + anomaly, variance * (1 + TUNING.support / support))
