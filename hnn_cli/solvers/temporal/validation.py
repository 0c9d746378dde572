"""Chooses a scene's smoothing, and calibrates its standard errors, on observations that are left out."""

from dataclasses import replace

import numpy as np

from hnn_cli.solvers.interpolate import along_last_axis, zero_missing
from hnn_cli.solvers.temporal.smoother import Smoother, Smoothing, date_weights
from hnn_cli.solvers.temporal.walk import Series, Walk

# Set on dates withheld from the ten series of docs/methods/measurements.md.
OCTAVES = np.arange(-4.0, 9)
"""The candidate rates are 2 to these powers, for each usual step between dates."""
PRIOR_OCTAVE, PRIOR_WIDTH = 3.0, 1.5
"""Of their Cauchy prior. It leans toward light smoothing, which keeps peaks, but yields to plain noise."""
SELECTIVITY = 30.0
"""A candidate weighs as its squared error to this negative power. Few dates cannot single out the best."""
FEWEST_DATES = 5
"""With fewer, validation says nothing, and the series is interpolated linearly."""
LINEAR_RATE = 1e3
FOLDS = 6
"""To calibrate the errors, each pixel hides one date in so many."""
MOST_PIXELS = 1200
DARKEST = 0.01
"""This quantile of the darkest band stands for no light. It holds any offset, and the air's own glow."""

_LEAST_NOISE = 1e-6
"""As a share of a band's largest value: what float32 can resolve."""
_UNKNOWN = 1e12
"""A larger variance is that of a pixel with no other date."""


def fit_smoothing(
    sample: np.ndarray, days: np.ndarray, clear_shares: np.ndarray, is_optical: bool, is_reflectance: bool
) -> Smoothing:
    """Fits the smoothing of a scene.

    Args:
        sample: (pixels, bands, dates), NaN where not clear. No filled value takes part.
        days: Of the dates, in any order.
        clear_shares: Of each date's swath.
        is_optical: Whether the values are reflectance or a vegetation index.
        is_reflectance: Whether all bands are reflectance.
    """
    shares = clear_shares / clear_shares.max()
    order = np.argsort(days, kind="stable")
    order = order[shares[order] > 0]
    sample = sample[np.random.default_rng(0).permutation(len(sample))[:MOST_PIXELS]][:, :, order]
    days, seen = days[order], np.isfinite(sample)
    largest = np.abs(zero_missing(sample)).max((0, 2), initial=0).astype(np.float64)
    largest[largest == 0] = 1
    values = zero_missing(along_last_axis(sample / largest.astype(np.float32)[:, None], days))
    weights = seen.any(1) * date_weights(shares[order], is_optical)
    series = Series(days, np.ascontiguousarray(values.T), np.ascontiguousarray(weights.T, np.float32))

    rate, noise = _choose_rate(series)
    black = _black(sample) if is_reflectance and seen.any((0, 2)).sum() > 1 else None
    smoothing = Smoothing(shares, is_optical, rate, noise * largest, np.full(len(noise), np.nan), black)
    return replace(smoothing, calibration=_calibration(_in_units(series, noise), smoothing))


def _in_units(series: Series, unit: np.ndarray) -> Series:
    return replace(series, values=series.values / unit.astype(np.float32)[:, None])


def _black(sample: np.ndarray) -> float:
    bands = (band[np.isfinite(band)] for band in sample.swapaxes(0, 1))
    return min(float(np.quantile(band, DARKEST)) for band in bands if band.size)


def _left_out_errors(series: Series, rate: float) -> tuple[float, np.ndarray]:
    """Returns the log of the squared error on dates left out, and the noise of each band that it implies.

    Both are geometric means over the dates, so that a snowfall or a missed cloud does not decide.
    """
    estimate = Walk(series, rate).left_out()
    judges = series.weights * (estimate.variance < _UNKNOWN)
    judges[[0, -1]] *= 1e-3  # The ends are extrapolated, so they judge only if nothing else can.
    totals = judges.sum(1, dtype=np.float64) + 1e-20
    squares = np.square(estimate.mean - series.values)
    errors, noises = (
        np.einsum("tbp,tp->tb", squares, weights) / totals[:, None] + _LEAST_NOISE**2
        for weights in (judges, judges / (1 + estimate.variance))
    )
    log_error = np.average(np.log(errors.mean(1)), weights=totals)
    return float(log_error), np.exp(np.average(np.log(noises), 0, totals) / 2)


def _choose_rate(series: Series) -> tuple[float, np.ndarray]:
    """Returns the walk's rate and each band's noise."""
    steps = np.diff(np.unique(series.days))
    step = float(np.median(steps)) if len(steps) else 1.0
    rate = LINEAR_RATE / step
    if len(steps) + 1 >= FEWEST_DATES:
        alike = _in_units(series, _left_out_errors(series, 1 / step)[1])
        errors = np.array([_left_out_errors(alike, 2**octave / step)[0] for octave in OCTAVES])
        prior = 1 / (1 + ((OCTAVES - PRIOR_OCTAVE) / PRIOR_WIDTH) ** 2)
        odds = prior * np.exp(-SELECTIVITY * (errors - errors.min()))
        rate = float(2 ** np.average(OCTAVES, weights=odds)) / step
    return rate, _left_out_errors(series, rate)[1]


def _calibration(series: Series, smoothing: Smoothing) -> np.ndarray:
    """Returns each band's true RMSE on hidden inner dates over the predicted one, as a mean of the dates."""
    dates, pixels = np.ogrid[: len(series.days), : series.values.shape[2]]
    hidden = (dates - pixels) % FOLDS == 0
    kept = series.weights * ~hidden
    before, after = np.cumsum(kept, 0) > 0, np.cumsum(kept[::-1], 0)[::-1] > 0
    judges = series.weights * (hidden & before & after)
    if not judges.any():
        return smoothing.calibration
    smoother = Smoother(series.days, series.days, smoothing)
    mean, errors = smoother(replace(series, weights=kept), with_errors=True)
    found, foreseen = (np.einsum("tbp,tp->tb", np.square(e), judges) for e in (mean - series.values, errors))
    return np.average(np.sqrt(found / (foreseen + 1e-20)), 0, judges.sum(1))
