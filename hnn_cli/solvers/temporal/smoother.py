"""The temporal smoother, which estimates a series on any days, and the validation that fits it to a scene."""

from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.interpolate import along_last_axis, local_share, zero_missing
from hnn_cli.solvers.temporal.estimators import Climatology, Estimate, RandomWalk, Series, in_other_years


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the smoother.

    They were set on dates withheld from the ten series of docs/methods/measurements.md. The last four, which
    weight the observations, were set on dates withheld from the development series that
    docs/methods/screening.md names.
    """

    sudden: float = 4.5
    """A squared change of more than so many times its expected value raises the rate there in proportion."""
    season_days: float = 20.0
    """Against the climatology, the walk's variance is multiplied by its age (variance / rate) over this.

    A season bends more than a random walk expects. With this factor, other years count only in long gaps.
    """
    same_day_odds: float = 200.0
    """On its own day, a clear observation outweighs the smooth curve by this factor."""
    pull_days: float = 4.0
    """An observation pulls the curve toward itself over at most so many days."""
    half_pull: float = 0.25
    """It pulls the curve half of the way at this share of that reach."""
    illumination: float = 0.1
    """A change of brightness by much more than this share is due to the land, not to the illumination."""
    prior_dates: float = 15.0
    """A pixel's squared errors are shrunk toward the scene's, with the weight of so many dates."""
    largest_error: float = 9.0
    """Each of those errors is capped at so many times its expected value."""
    log_rates: tuple[float, float] = -4.0, 9
    """The candidate rates for a median interval are 2 to the whole powers in this half-open range."""
    prior_log_rate: float = 3.0
    """The centre of the Cauchy prior on that power. It favours light smoothing, which keeps peaks."""
    prior_width: float = 1.5
    """The width of that prior."""
    selectivity: float = 30.0
    """A candidate's weight is its squared error to this negative power. Few dates cannot single one out."""
    black_quantile: float = 0.01
    """This quantile of the darkest band stands for no light. It includes any offset and the path radiance."""
    cloud_power: int = 3
    """Reflectance is weighted by the clear share around it to this power, as clouds light and veil land."""
    screened_power: int = 8
    """The same power for the share that the screen did not replace. Fainter haze is left near its finds."""
    octaves: int = 2
    """The octaves of `local_share` that take both shares over about 80 pixels."""
    filled_weight: float = 0.5
    """The weight of a filled pixel against an observed one beside it."""


TUNING = Tuning()
FEWEST_DATES, LINEAR_RATE = 5, 1e3
"""Fewer dates cannot be validated. They get this rate, which amounts to linear interpolation."""
_LEAST_WEIGHT = 1e-6
"""The floor on weights inside the swath, so that a pixel that was never clear still gets an estimate."""
_LEAST_NOISE = 1e-6
"""The floor on a band's noise, as a share of its largest value. It is what float32 can resolve."""
_UNKNOWN = 1e12
"""A larger variance is that of a pixel with no other date."""

# Limits on cost
STRIP_ENTRIES = 2**20
STRIPS_A_THREAD, FEWEST_THREADS = 24, 2
"""A thread's arrays take about six strips. So all threads add at most a quarter to a large tile's memory."""
MOST_PIXELS = 1200
FOLDS = 6
"""To calibrate the errors, each pixel hides one date in so many."""


@dataclass(frozen=True)
class Smoothing:
    """Holds the parameters of the smoother that `fit_smoothing` found for a scene."""

    clear_shares: np.ndarray
    """The (dates,) clear share of each date's swath, over that of the clearest date."""
    is_optical: bool
    """Whether the values are reflectance or a vegetation index."""
    rate: float
    """The variance that a day adds to the random walk, as a multiple of a clear observation's."""
    noise: np.ndarray
    """The (bands,) standard deviation of a clear observation about the random walk."""
    calibration: np.ndarray
    """The (bands,) true RMSE on hidden dates over the predicted one, or NaN if none could be hidden."""
    black: float | None = None
    """The value that stands for no light, if the bands are reflectance."""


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

    Each pixel is smoothed as a `RandomWalk` w: the local level model (Durbin and Koopman 2012), solved by
    two Kalman filters (Fraser and Potter 1969). Ours differs in three ways. The rate rises across sudden
    changes, so that a harvest stays sharp. In long gaps, the `Climatology` c of other years takes over. And
    near the day of a clear observation y, the curve is pulled toward it:

        x(t) = w(t) + a(t) · (c(t) − w(t)) + Σ b(t, date) · (y(date) − w(date)).

    The share a grows with the variance of w against that of c, and b falls to 0 within a few days. In
    reflectance, y − w first loses the change of brightness that all bands share.

    Args:
        filled: (rows, cols, bands, dates) values. They may be NaN where the weight is 0, and throughout
            a band of a pixel.
        weights: (rows, cols, dates) weights from `entry_weights`.
        days: The (dates,) time of each date in days, in any order.
        asked: The (asked,) days to estimate, counted from the same origin.
        smoothing: The result of `fit_smoothing` for the whole scene.
        backend: Provides the threads.
        with_errors: Whether to return standard errors too.

    Returns:
        A list with the (rows, cols, bands, asked) estimates, which are NaN where a pixel's band has no value.
        If wanted, their standard errors follow, against what a clear acquisition would have shown.
    """
    order = np.argsort(days, kind="stable")
    order = order[smoothing.clear_shares[order] > 0]
    smoother, noise = _Smoother(days[order], asked, smoothing), smoothing.noise.astype(np.float32)[:, None]
    values, weights = filled.reshape(-1, *filled.shape[2:]), weights.reshape(-1, len(days))
    results = [np.empty((*values.shape[:2], len(asked)), np.float32) for _ in range(1 + with_errors)]
    scales = noise, noise * smoothing.calibration.astype(np.float32)[:, None]

    def estimate(first: int) -> None:
        run = slice(first, first + pixels)
        own = np.ascontiguousarray(values[run].T[order]) / noise
        empty = np.isnan(np.fmax.reduce(own))
        found = smoother(Series(days[order], zero_missing(own), weights[run].T[order]), with_errors)
        for result, part, scale in zip(results, found, scales, strict=False):
            result[run] = (part * np.where(empty, np.float32(np.nan), scale)).T

    pixels = max(STRIP_ENTRIES // (filled.shape[2] * (len(order) + len(asked))), 1)
    starts = range(0, len(values), pixels)
    lanes = min(backend.threads, max(len(starts) // STRIPS_A_THREAD, FEWEST_THREADS))
    backend.map(lambda lane: list(map(estimate, starts[lane::lanes])), range(lanes))
    return [result.reshape(*filled.shape[:3], len(asked)) for result in results]


class _Smoother:
    """Estimates series with these sorted `days` on the `asked` days, in units of `Smoothing.noise`."""

    def __init__(self, days: np.ndarray, asked: np.ndarray, smoothing: Smoothing) -> None:
        self._asked, self._smoothing = asked, smoothing
        self._seasonal = np.flatnonzero(in_other_years(days, asked))
        self._climatology = Climatology(days, asked[self._seasonal]) if len(self._seasonal) else None
        apart = np.abs(asked[:, None] - days) / min(TUNING.pull_days, _median_interval(days))
        odds = (1 - apart**2).clip(0) / (1 / TUNING.same_day_odds + (apart / TUNING.half_pull) ** 2)
        self._near = np.flatnonzero(odds.any(0))
        self._odds = odds[:, self._near].astype(np.float32)

    def __call__(self, series: Series, with_errors: bool) -> list[np.ndarray]:
        """Returns the (asked, bands, pixels) estimates, and their uncalibrated standard errors if wanted."""
        rate = self._smoothing.rate
        steady = RandomWalk(series, rate)
        walk = RandomWalk(series, rate * np.maximum(steady.relative_changes() / TUNING.sudden, 1))
        mean, variance = walk.at(self._asked)
        weights = series.weights[self._near]
        curve_share = 1 / (1 + self._odds @ weights)
        if self._climatology:
            where, season = self._seasonal, self._climatology.estimate(series)
            age = steady.at(self._asked[where]).variance / rate
            ratio = np.minimum(season.variance / variance[where] * TUNING.season_days / age, 1e9)
            share = curve_share[where] / (1 + np.square(ratio))
            mean[where] += share[:, None] * (season.mean - mean[where])
            variance[where] = np.square(1 - share) * variance[where] + np.square(share) * season.variance
        if len(self._near):
            residual = self._residual(series.values[self._near], walk.at(series.days[self._near]).mean)
            mean += np.tensordot(self._odds, residual * weights[:, None], 1) * curve_share[:, None]
        if not with_errors:
            return [mean]
        scale = _error_scale(series, walk.left_out())
        return [mean, np.sqrt((1 + curve_share * variance)[:, None] * scale)]

    def _residual(self, seen: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Returns the observations minus the curve, without a small gain that all bands share.

        Sun and view angles change that gain from pass to pass. Removing it keeps the ratios of the bands.
        """
        residual, black, noise = seen - smooth, self._smoothing.black, self._smoothing.noise[:, None]
        if black is not None:
            light = seen - (black / noise).astype(np.float32)
            physical = light * np.square(noise / noise.max()).astype(np.float32)
            along, whole = (np.einsum("tbp,tbp->tp", physical, each) for each in (residual, light))
            gain = along / (whole + np.float32(1e-6))
            residual -= (gain / (1 + np.square(gain / TUNING.illumination)))[:, None] * light
        return residual


def _error_scale(series: Series, left_out: Estimate) -> np.ndarray:
    """Returns the (bands, pixels) leave-one-out squared errors, over what the model expects."""
    relative = np.square(series.values - left_out.mean) / (1 + left_out.variance[:, None])
    squares = np.einsum("tbp,tp->bp", np.minimum(relative, TUNING.largest_error), series.weights)
    return (squares + TUNING.prior_dates) / (series.weights.sum(0) + TUNING.prior_dates)


def _date_weights(clear_shares: np.ndarray, is_optical: bool) -> np.ndarray:
    """Returns the weight of an observation that has this share of clear pixels around it."""
    return clear_shares ** (TUNING.cloud_power if is_optical else 1)


def entry_weights(
    clear: np.ndarray,
    inside: np.ndarray,
    screened: np.ndarray | None,
    clear_shares: np.ndarray,
    is_optical: bool,
    backend: Backend,
) -> np.ndarray:
    """Returns the (rows, cols, dates) weights for `resample`, from 0 to 1. Outside a swath they are 0.

    Args:
        clear: (rows, cols, dates) flags of what was observed and kept.
        inside: Flags of each date's swath, which broadcast to that shape.
        screened: (rows, cols, dates) flags of what the screen replaced, or None.
        clear_shares: The (dates,) clear share of each date in the whole scene, so that all tiles agree.
        is_optical: Whether the values are reflectance or a vegetation index.
        backend: Provides the threads.
    """
    inside = np.broadcast_to(inside, clear.shape)

    def by_cloud(around: np.ndarray) -> np.ndarray:
        return _date_weights(np.maximum(around, clear_shares.astype(np.float32)), is_optical)

    def by_screened(around: np.ndarray) -> np.ndarray:
        return (1 - around) ** TUNING.screened_power

    factors = [local_share(clear, inside, by_cloud, TUNING.octaves)]
    if screened is not None:
        factors.append(local_share(screened, screened | clear, by_screened, TUNING.octaves))
    weights = np.empty(clear.shape, np.float32)

    def weigh(rows: slice) -> None:
        own = np.float32(TUNING.filled_weight) + np.float32(1 - TUNING.filled_weight) * clear[rows]
        for factor in factors:
            own *= factor(rows)
        np.multiply(np.maximum(own, _LEAST_WEIGHT, out=own), inside[rows], out=weights[rows])

    backend.map(weigh, backend.spans(len(clear), clear[0].size // 2))
    return weights


def fit_smoothing(
    sample: np.ndarray, days: np.ndarray, clear_shares: np.ndarray, is_optical: bool, is_reflectance: bool
) -> Smoothing:
    """Fits the smoother to a scene.

    The rate and the noise come from leave-one-date-out errors. The standard errors are then calibrated on
    hidden dates.

    Args:
        sample: (pixels, bands, dates) values, NaN where not clear. No filled value takes part.
        days: The (dates,) time of each date in days, in any order.
        clear_shares: The (dates,) clear share of each date's swath.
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
    weights = seen.any(1) * _date_weights(shares[order], is_optical)
    series = Series(days, np.ascontiguousarray(values.T), np.ascontiguousarray(weights.T, np.float32))

    rate = _choose_rate(series)
    noise = _left_out_errors(series, rate)[1]
    black = _black_level(sample) if is_reflectance and seen.any((0, 2)).sum() > 1 else None
    smoothing = Smoothing(shares, is_optical, rate, noise * largest, np.full(len(noise), np.nan), black)
    return replace(smoothing, calibration=_calibration(_in_units(series, noise), smoothing))


def _in_units(series: Series, unit: np.ndarray) -> Series:
    return replace(series, values=series.values / unit.astype(np.float32)[:, None])


def _black_level(sample: np.ndarray) -> float:
    bands = (band[np.isfinite(band)] for band in sample.swapaxes(0, 1))
    return min(float(np.quantile(band, TUNING.black_quantile)) for band in bands if band.size)


def _left_out_errors(series: Series, rate: float) -> tuple[float, np.ndarray]:
    """Returns the log of the leave-one-out squared error, and the (bands,) noise that it implies.

    Both are geometric means over the dates, so that a snowfall or a missed cloud does not decide.
    """
    estimate = RandomWalk(series, rate).left_out()
    tested = series.weights * (estimate.variance < _UNKNOWN)
    tested[[0, -1]] *= 1e-3  # The ends are extrapolated, so they count only if nothing else does.
    totals = tested.sum(1, dtype=np.float64) + 1e-20
    squares = np.square(estimate.mean - series.values)
    errors, noises = (
        np.einsum("tbp,tp->tb", squares, weights) / totals[:, None] + _LEAST_NOISE**2
        for weights in (tested, tested / (1 + estimate.variance))
    )
    log_error = np.average(np.log(errors.mean(1)), weights=totals)
    return float(log_error), np.exp(np.average(np.log(noises), 0, totals) / 2)


def _choose_rate(series: Series) -> float:
    """Returns the geometric mean of the candidate rates, weighted by their prior and their error."""
    interval, powers = _median_interval(series.days), np.arange(*TUNING.log_rates)
    if len(np.unique(series.days)) < FEWEST_DATES:
        return LINEAR_RATE / interval
    scaled = _in_units(series, _left_out_errors(series, 1 / interval)[1])
    errors = np.array([_left_out_errors(scaled, 2**power / interval)[0] for power in powers])
    prior = 1 / (1 + ((powers - TUNING.prior_log_rate) / TUNING.prior_width) ** 2)
    odds = prior * np.exp(-TUNING.selectivity * (errors - errors.min()))
    return float(2 ** np.average(powers, weights=odds)) / interval


def _median_interval(days: np.ndarray) -> float:
    intervals = np.diff(np.unique(days))
    return float(np.median(intervals)) if len(intervals) else 1.0


def _calibration(series: Series, smoothing: Smoothing) -> np.ndarray:
    """Returns the (bands,) true RMSE on hidden inner dates over the predicted one, averaged over dates."""
    dates, pixels = np.ogrid[: len(series.days), : series.values.shape[2]]
    hidden = (dates - pixels) % FOLDS == 0
    kept = series.weights * ~hidden
    before, after = np.cumsum(kept, 0) > 0, np.cumsum(kept[::-1], 0)[::-1] > 0
    tested = series.weights * (hidden & before & after)
    if not tested.any():
        return smoothing.calibration
    smoother = _Smoother(series.days, series.days, smoothing)
    mean, errors = smoother(replace(series, weights=kept), with_errors=True)
    found, expected = (np.einsum("tbp,tp->tb", np.square(e), tested) for e in (mean - series.values, errors))
    return np.average(np.sqrt(found / (expected + 1e-20)), 0, tested.sum(1))
