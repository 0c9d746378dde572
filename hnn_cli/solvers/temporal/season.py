"""Estimates each pixel from the same time of its other years: a climatology, moved to this year's level."""

import numpy as np

from hnn_cli.solvers.temporal.walk import Estimate, Series

YEAR = 365.2422

# Set on nine gaps of months, in five years of a forest and in a MODIS series of double crops.
WIDTH, REACH = 10.0, 30.0
"""A date of another year counts a quarter at the first distance in days, and not at all beyond the second."""
LEVEL_DAYS, LEVEL_PRIOR = 90.0, 1.5
"""A departure from the usual season fades over so many days, and is shrunk as by so many usual dates."""
OUTLIER = 4.0
"""A date whose squared departure is so many times the usual, such as a snowfall, counts half in the level."""
LASTING_DAYS = 30.0
"""A departure that the dates within about so many days share, as in a drought, is no outlier."""
SUPPORT = 0.5
"""A climatology from so many clear dates has twice the variance of one from many."""

_TINY = np.float32(1e-12)


def _same_season(days: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Returns the (asked, days) weight of each day that lies in another year."""
    lag = asked[:, None] - days
    apart = np.abs((lag + YEAR / 2) % YEAR - YEAR / 2)
    counts = (apart < REACH) & (np.abs(lag) > YEAR / 2)
    return ((1 + (apart / WIDTH) ** 2) ** -2 * counts).astype(np.float32)


def in_other_years(days: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Returns whether each asked day has one of `days` at that time of another year."""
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


class Season:
    """The climatology on the `asked` days, for series on these `days`."""

    def __init__(self, days: np.ndarray, asked: np.ndarray) -> None:
        self._at_days, self._at_asked = _same_season(days, days), _same_season(days, asked)
        self._recent = _fading(days, asked, LEVEL_DAYS)
        self._neighbours = _fading(days, days, LASTING_DAYS) - np.eye(len(days), dtype=np.float32)

    def estimate(self, series: Series) -> Estimate:
        """The variance is that with which the pixel's other years predict each other at that time of year.

        So it is small in a forest and large under rotating crops. Where no two years overlap, it is the
        variance of the whole series.
        """
        values, weights = series.values, series.weights
        usual, support = _weighted_mean(self._at_days, values, weights)
        departures, judged = values - usual, weights * support / (support + SUPPORT)
        squares = _mean_square(departures)
        mean, total = _weighted_mean(np.ones((1, len(values)), np.float32), values, weights)
        whole = (weights * _mean_square(values - mean)).sum(0) / total[0]
        # A geometric mean, which a few snowfalls do not raise.
        typical = np.exp(((judged * np.log1p(squares)).sum(0) + np.log1p(whole)) / (judged.sum(0) + 1))

        lasting, _ = _weighted_mean(self._neighbours, departures, judged, SUPPORT)
        oddness = np.minimum(squares, _mean_square(departures - lasting)) / typical
        robust = judged / (1 + np.square(oddness / OUTLIER))
        level, _ = _weighted_mean(self._recent, departures, robust, LEVEL_PRIOR)
        usual, support = _weighted_mean(self._at_asked, values, weights)
        variance = (self._at_asked @ (judged * squares) + typical) / (self._at_asked @ judged + 1)
        return Estimate(usual + level, variance * (1 + SUPPORT / support))
