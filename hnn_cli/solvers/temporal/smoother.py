"""Joins three estimates of a pixel: its smoothed course, its other years, and what was seen on that day."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import local_share, zero_missing
from hnn_cli.solvers.temporal.season import Season, in_other_years
from hnn_cli.solvers.temporal.walk import Estimate, Series, Walk

# Set on dates withheld from the ten series of docs/methods/measurements.md.
SUDDEN = 4.5
"""A squared change of more than so many times the expected one raises the walk's rate there in proportion."""
SEASON_DAYS = 20.0
"""A season bends more than a walk expects. Beside the climatology, the walk's variance is therefore
multiplied by its age in days over this, so that the other years count in long gaps alone."""
SAME_DAY_ODDS = 200.0
"""On its own day, a clear observation outweighs the smooth curve by this much."""
MOST_DAYS, HALF_PULL = 4.0, 0.25
"""It pulls the curve over so many days at most, and half of the way at this share of that reach."""
LIGHT_JITTER = 0.1
"""Brightness that departs from the curve by much more than this share is the land's, not the light's."""
PRIOR_DATES, MOST_SURPRISE = 15.0, 9.0
"""A pixel's own squared errors are shrunk toward the scene's as by so many dates, and capped at so many."""
STRIP_ENTRIES = 2**20


@dataclass(frozen=True)
class Smoothing:
    """What validation found for a scene."""

    clear_shares: np.ndarray
    """Of each date's swath, against the clearest date's."""
    is_optical: bool
    rate: float
    """The variance that a day adds to the level, as a multiple of a clear observation's."""
    noise: np.ndarray
    """Each band's standard deviation of a clear observation about the level."""
    calibration: np.ndarray
    """Each band's true RMSE on hidden dates, over the predicted one; NaN if none could be hidden."""
    black: float | None = None
    """The value of no light, if the bands are reflectance."""


class Smoother:
    """Estimates series on these sorted `days` on the `asked` ones, in units of `Smoothing.noise`."""

    def __init__(self, days: np.ndarray, asked: np.ndarray, smoothing: Smoothing) -> None:
        self._asked, self._smoothing = asked, smoothing
        self._seasonal = np.flatnonzero(in_other_years(days, asked))
        self._season = Season(days, asked[self._seasonal]) if len(self._seasonal) else None
        steps = np.diff(np.unique(days))
        apart = np.abs(asked[:, None] - days) / min(MOST_DAYS, np.median(steps) if len(steps) else 1)
        odds = (1 - apart**2).clip(0) / (1 / SAME_DAY_ODDS + (apart / HALF_PULL) ** 2)
        self._near = np.flatnonzero(odds.any(0))
        self._odds = odds[:, self._near].astype(np.float32)

    def __call__(self, series: Series, with_errors: bool) -> list[np.ndarray]:
        """Returns the (asked, bands, pixels) estimates, and their uncalibrated standard errors if wanted."""
        rate = self._smoothing.rate
        steady = Walk(series, rate)
        walk = Walk(series, rate * np.maximum(steady.surprises() / SUDDEN, 1))
        mean, variance = walk.at(self._asked)
        weights = series.weights[self._near]
        unpinned = 1 / (1 + self._odds @ weights)
        if self._season:
            where, season = self._seasonal, self._season.estimate(series)
            age = steady.at(self._asked[where]).variance / rate
            ratio = np.minimum(season.variance / variance[where] * SEASON_DAYS / age, 1e9)
            share = unpinned[where] / (1 + np.square(ratio))
            mean[where] += share[:, None] * (season.mean - mean[where])
            variance[where] = np.square(1 - share) * variance[where] + np.square(share) * season.variance
        if len(self._near):
            seen = self._without_light(series.values[self._near], walk.at(series.days[self._near]).mean)
            mean += np.tensordot(self._odds, seen * weights[:, None], 1) * unpinned[:, None]
        if not with_errors:
            return [mean]
        return [mean, np.sqrt((1 + unpinned * variance)[:, None] * _own_scale(series, walk.left_out()))]

    def _without_light(self, seen: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Returns what was seen less the curve, but for a small gain that all bands share.

        Sun and view angles change that gain from pass to pass. It leaves the ratios of bands as they were.
        """
        residual, black, noise = seen - smooth, self._smoothing.black, self._smoothing.noise[:, None]
        if black is not None:
            light = seen - (black / noise).astype(np.float32)
            physical = light * np.square(noise / noise.max()).astype(np.float32)
            along, whole = (np.einsum("tbp,tbp->tp", physical, each) for each in (residual, light))
            gain = along / (whole + np.float32(1e-6))
            residual -= (gain / (1 + np.square(gain / LIGHT_JITTER)))[:, None] * light
        return residual


def _own_scale(series: Series, left_out: Estimate) -> np.ndarray:
    """Returns the (bands, pixels) squared errors on dates left out, over what the model expects."""
    surprises = np.square(series.values - left_out.mean) / (1 + left_out.variance[:, None])
    squares = np.einsum("tbp,tp->bp", np.minimum(surprises, MOST_SURPRISE), series.weights)
    return (squares + PRIOR_DATES) / (series.weights.sum(0) + PRIOR_DATES)


def resample(
    filled: np.ndarray,
    weights: np.ndarray,
    days: np.ndarray,
    asked: np.ndarray,
    smoothing: Smoothing,
    backend: Backend,
    with_errors: bool = False,
) -> list[np.ndarray]:
    """Estimates a series on other days.

    Args:
        filled: (rows, cols, bands, dates). It may be NaN where the weight is 0, and in a pixel's whole band.
        weights: (rows, cols, dates), from `entry_weights`.
        days: Of the dates, in any order.
        asked: The days to estimate, on the same count.

    Returns:
        The (rows, cols, bands, asked) estimates, NaN where a pixel's band has no value. If wanted, also their
        standard errors against what a clear acquisition would have shown.
    """
    order = np.argsort(days, kind="stable")
    order = order[smoothing.clear_shares[order] > 0]
    smoother, noise = Smoother(days[order], asked, smoothing), smoothing.noise.astype(np.float32)[:, None]
    values, weights = filled.reshape(-1, *filled.shape[2:]), weights.reshape(-1, len(days))
    results = [np.empty((*values.shape[:2], len(asked)), np.float32) for _ in range(1 + with_errors)]
    scales = noise, noise * smoothing.calibration.astype(np.float32)[:, None]

    def estimate(first: int) -> None:
        run = slice(first, first + pixels)
        own = values[run].T[order] / noise
        empty = np.isnan(np.fmax.reduce(own))
        found = smoother(Series(days[order], zero_missing(own), weights[run].T[order]), with_errors)
        for result, part, scale in zip(results, found, scales, strict=False):
            result[run] = (part * np.where(empty, np.float32(np.nan), scale)).T

    pixels = max(STRIP_ENTRIES // (filled.shape[2] * (len(order) + len(asked))), 1)
    backend.map(estimate, range(0, len(values), pixels))
    return [result.reshape(*filled.shape[:3], len(asked)) for result in results]


# Set on dates withheld from the development series that docs/methods/screening.md names.
CLOUD_POWER = 3
"""Reflectance weighs as the clear share around it to this power: clouds light and veil the land between."""
SCREENED_POWER = 8
"""It weighs less again where the screen found what the mask missed, since fainter haze is left there."""
OCTAVES = 2
"""Both shares are taken over about 80 pixels."""
FILLED = 0.5
"""Of a filled pixel, against an observed one beside it."""
LEAST = 1e-6
"""Of any pixel inside the swath, so that one that was never seen clear still has an estimate."""


def date_weights(clear_shares: np.ndarray, is_optical: bool) -> np.ndarray:
    """Returns the weight of an observation that has this share of clear pixels around it."""
    return clear_shares ** (CLOUD_POWER if is_optical else 1)


def entry_weights(
    clear: np.ndarray,
    inside: np.ndarray,
    screened: np.ndarray | None,
    clear_shares: np.ndarray,
    is_optical: bool,
) -> np.ndarray:
    """Returns (rows, cols, dates) weights from 0 to 1. Outside a date's swath they are exactly 0.

    Args:
        clear: (rows, cols, dates) flags of what was observed and kept.
        inside: Flags of the swath, which broadcast to those.
        screened: Flags of what the screen replaced, if anything.
        clear_shares: Of each date in the whole scene, so that all tiles agree.
        is_optical: Whether the values are reflectance or a vegetation index.
    """
    inside = np.broadcast_to(inside, clear.shape)

    def by_cloud(around: np.ndarray) -> np.ndarray:
        return date_weights(np.maximum(around, clear_shares.astype(np.float32)), is_optical)

    weights = local_share(clear, inside, by_cloud, OCTAVES)
    if screened is not None:
        weights *= local_share(
            screened, screened | clear, lambda share: (1 - share) ** SCREENED_POWER, OCTAVES
        )
    weights *= np.float32(FILLED) + np.float32(1 - FILLED) * clear
    return np.maximum(weights, LEAST) * inside
