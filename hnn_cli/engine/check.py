"""How far a fill can be trusted, with no ground truth: hide observed entries, restore them, and compare."""

from dataclasses import astuple, dataclass, replace
from typing import Literal

import numpy as np

from hnn_cli.engine import restore
from hnn_cli.engine.restore import SceneModel
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.solvers.fill import holdout
from hnn_cli.solvers.interpolate import across_channels, time_weights
from hnn_cli.solvers.problem import OnStep, ignore_step


@dataclass(frozen=True)
class Check:
    """Sums that add up over tiles. Each array is (bands, dates)."""

    count: np.ndarray
    """The entries that were hidden and restored."""
    gaps: np.ndarray
    """The real gaps whose error could be estimated."""
    squares: np.ndarray
    """The squared errors expected in those gaps, in the data's units."""
    plain_squares: np.ndarray

    def __add__(self, other: "Check") -> "Check":
        return Check(*(own + theirs for own, theirs in zip(astuple(self), astuple(other), strict=True)))

    def pooled(self, by: Literal["band", "date"] | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries hidden, the expected RMSE and that of plain interpolation; NaN where unknown."""
        axis = {"band": 1, "date": 0, None: None}[by]
        count, gaps, squares, plain_squares = (np.asarray(field.sum(axis)) for field in astuple(self))
        gaps = np.where(gaps, gaps, np.nan)
        return count, np.sqrt(squares / gaps), np.sqrt(plain_squares / gaps)


def _lost_date_variances(cube: np.ndarray, model: SceneModel) -> np.ndarray:
    """For each channel, the error of interpolating its band in time, found by leaving out each date."""
    channels = model.channels
    seen = np.isfinite(cube).any((0, 1))
    variances = np.full(cube.shape[2], np.nan)
    for band in np.unique(channels.band[~seen]):
        dates = np.flatnonzero(seen & (channels.band == band))
        total, count = 0.0, 0
        for left_out in dates if len(dates) > 1 else ():
            others = dates[dates != left_out]
            weights = time_weights(channels.day[others], channels.day[left_out])
            error = cube[..., others[weights > 0]] @ weights[weights > 0] - cube[..., left_out]
            total, count = total + np.nansum(error**2), count + np.isfinite(error).sum()
        variances[channels.band == band] = total / count if count else np.nan
    return variances


def _smoothed_variances(
    values: np.ndarray, dates: np.ndarray, settings: SolverSettings, model: SceneModel
) -> np.ndarray:
    """Returns the variances on the flagged dates, which are smoothed in time. Observed values alone count."""
    clear, days = restore.clear_pixels(values), model.day_numbers
    whole = across_channels(values.reshape(*values.shape[:2], -1), model.channels).reshape(values.shape)
    counted = clear | ~clear.any(2, keepdims=True)
    _, errors = model.resample(whole, clear, counted, days[dates], settings.threads, with_errors=True)
    return np.square(errors)


def check(
    task: Task,
    values: np.ndarray,
    outside: np.ndarray | None,
    settings: SolverSettings,
    model: SceneModel,
    seed: int = 0,
    on_step: OnStep = ignore_step,
) -> tuple[Check, np.ndarray]:
    """The expected errors of `restore.fill`, summed and as a standard error for each entry that it fills.

    The standard error is NaN elsewhere, and where there was nothing to measure it on.
    `values` stay as they are.
    """
    from hnn_cli.engine.calibration import ErrorModel, ground_classes

    cube = values.reshape(*values.shape[:2], -1)
    observed = np.isfinite(cube)
    gaps = ~observed
    if outside is not None:
        gaps &= ~np.broadcast_to(outside, values.shape).reshape(cube.shape)
    deviation = model.statistics.over_dates().deviation
    band_spread = np.where(deviation > 0, deviation, 1).astype(np.float32)
    spread = np.broadcast_to(band_spread, values.shape[2:]).ravel()

    blind = replace(model, overview=None)  # The overview has seen what a trial hides.

    def trial(errors: ErrorModel, hidden: np.ndarray, settings: SolverSettings, on_step: OnStep) -> None:
        reduced = np.where(hidden, np.float32(np.nan), cube).reshape(values.shape)
        estimate = restore.fill(task, reduced, outside, settings, blind, on_step).values
        ground = ground_classes(estimate, band_spread.ravel())
        estimate = estimate.reshape(cube.shape)
        estimate -= cube
        estimate /= spread
        errors.learn(estimate, hidden, observed & ~hidden, ground)

    own, plain, count = ErrorModel(), ErrorModel(), np.zeros(cube.shape[2], np.int64)
    for hidden in holdout.draws(observed, gaps, seed):
        trial(own, hidden, settings, on_step)
        trial(plain, hidden, replace(settings, method="interpolate", device="cpu"), ignore_step)
        count += hidden.sum((0, 1))
    seen, lost = observed.any((0, 1)), _lost_date_variances(cube, model)
    variance = np.empty(cube.shape, np.float32)
    smoothed = model.lost_dates(settings)
    sums = []
    # Plain interpolation goes first, so that the variances left at the end are the method's.
    for fitted in plain, own:
        variance[:] = np.where(seen, np.nan, lost)
        for channel, expected in fitted.variances(observed):
            if seen[channel]:
                variance[..., channel] = expected * float(spread[channel]) ** 2
        if fitted is own and smoothed.any():
            variance.reshape(values.shape)[..., smoothed] = _smoothed_variances(
                values, smoothed, settings, model
            )
        variance[~gaps] = np.nan
        sums.append(np.nansum(variance, (0, 1), np.float64))
    variance *= np.where(seen, own.widening**2, 1).astype(np.float32)
    totals = count, np.isfinite(variance).sum((0, 1)), sums[1], sums[0]
    return (
        Check(*(np.reshape(total, values.shape[2:]) for total in totals)),
        np.sqrt(variance, out=variance).reshape(values.shape),
    )
