"""Estimates the error of a fill with no truth at hand: hides observed entries, restores them, and compares.

Hidden entries are never exactly as hard as the real gaps. So the squared error is modelled as a product of
five factors: the channel, how many channels its pixel has, how far the channel's nearest observation is, how
rough the image is there, and how much that texture changes between dates.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from typing import Literal

import numpy as np

from hnn_cli.engine import solving
from hnn_cli.engine.solving import SceneModel
from hnn_cli.engine.survey import count_entries
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.solvers.fill import holdout
from hnn_cli.solvers.interpolate import across_channels, time_weights
from hnn_cli.solvers.numerics import equal_masks
from hnn_cli.solvers.problem import OnStep, ignore_step

_PRIOR_ENTRIES = 8
"""The pseudo-count that shrinks each class's factor toward the mean."""
_CLASSES = 64
_COVERED = 0.965
"""The share within two standard errors. It exceeds 95.4 %, as the same entries fit the model and judge it."""


@dataclass(frozen=True)
class Check:
    """Holds the sums behind the expected error. Each array is (bands, dates), and tiles are added up."""

    count: np.ndarray
    """The entries that were hidden and restored."""
    gaps: np.ndarray
    """The real gaps whose error could be estimated."""
    squares: np.ndarray
    """The squared errors expected in those gaps, in the data's units."""
    plain_squares: np.ndarray
    """The same for plain interpolation."""

    @classmethod
    def of(cls, errors: np.ndarray) -> "Check":
        """Sums (rows, cols, bands, dates) standard errors that were found without hiding entries."""
        unknown = np.full(errors.shape[2:], np.nan)
        squares = np.asarray(np.nansum(np.square(errors), (0, 1), np.float64))
        return cls(unknown, count_entries(np.isfinite(errors), errors.shape), squares, unknown)

    def __add__(self, other: "Check") -> "Check":
        return Check(*(own + theirs for own, theirs in zip(astuple(self), astuple(other), strict=True)))

    def pooled(self, by: Literal["band", "date"] | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the entries hidden, the expected RMSE and that of interpolation; NaN where unknown."""
        axis = {"band": 1, "date": 0, None: None}[by]
        count, gaps, squares, plain_squares = (np.asarray(field.sum(axis)) for field in astuple(self))
        gaps = np.where(gaps, gaps, np.nan)
        return count, np.sqrt(squares / gaps), np.sqrt(plain_squares / gaps)


def estimate_errors(
    task: Task,
    values: np.ndarray,
    outside: np.ndarray | None,
    settings: SolverSettings,
    model: SceneModel,
    seed: int = 0,
    on_step: OnStep = ignore_step,
) -> tuple[Check, np.ndarray]:
    """Returns the expected errors of `solving.fill`: summed, and as a standard error of each entry.

    `values` are (rows, cols, bands, dates), and stay as they are. The standard errors have that shape, and
    are NaN where nothing is filled or where there was nothing to measure them on.
    """
    cube = values.reshape(*values.shape[:2], -1)
    observed = np.isfinite(cube)
    gaps = ~observed
    if outside is not None:
        gaps &= ~np.broadcast_to(outside, values.shape).reshape(cube.shape)
    deviation = model.statistics.over_dates().deviation
    band_spread = np.where(deviation > 0, deviation, 1).astype(np.float32)
    spread = np.broadcast_to(band_spread, values.shape[2:]).ravel()

    without_overview = replace(model, overview=None)  # The overview has seen what a trial hides.

    def trial(errors: _ErrorModel, hidden: np.ndarray, settings: SolverSettings, on_step: OnStep) -> None:
        reduced = np.where(hidden, np.float32(np.nan), cube).reshape(values.shape)
        estimate = solving.fill(task, reduced, outside, settings, without_overview, on_step).values
        texture = _texture_classes(estimate, band_spread.ravel())
        estimate = estimate.reshape(cube.shape)
        estimate -= cube
        estimate /= spread
        errors.learn(estimate, hidden, observed & ~hidden, texture)

    own, plain, count = _ErrorModel(), _ErrorModel(), np.zeros(cube.shape[2], np.int64)
    for hidden in holdout.draws(observed, gaps, seed):
        trial(own, hidden, settings, on_step)
        trial(plain, hidden, replace(settings, method="interpolate", device="cpu"), ignore_step)
        count += hidden.sum((0, 1))
    seen, of_unseen = observed.any((0, 1)), _unseen_date_variances(cube, model)
    variance = np.empty(cube.shape, np.float32)
    smoothed = model.smoothed_dates(settings)
    sums = []
    # Plain interpolation goes first, so that the variances left at the end are the method's.
    for fitted in plain, own:
        variance[:] = np.where(seen, np.nan, of_unseen)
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


def _unseen_date_variances(cube: np.ndarray, model: SceneModel) -> np.ndarray:
    """Returns each channel's variance when interpolated in time, by leaving out each date."""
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
    clear, days = solving.clear_pixels(values, settings.threads), model.day_numbers
    whole = across_channels(values.reshape(*values.shape[:2], -1), model.channels).reshape(values.shape)
    counted = clear | ~clear.any(2, keepdims=True)
    weights = model.weights(clear, counted, settings.threads)
    _, errors = model.resample(whole, weights, days[dates], settings.threads, with_errors=True)
    return np.square(errors)


def _texture_classes(estimate: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Returns (2, rows, cols) octaves of the local mean square gradient, and of its change in time.

    `estimate` is (rows, cols, bands, dates), and `spread` has a value for each band.
    """
    from scipy import ndimage

    energies = np.zeros((2, *estimate.shape[:2]))
    for band, scale in enumerate(spread):
        images = estimate[:, :, band] / scale
        for axis in 0, 1:
            steps = np.nan_to_num(np.diff(images, axis=axis, append=images.take([-1], axis)))
            energies += [np.square(steps).mean(2), steps.var(2)]
    energies = ndimage.uniform_filter(energies, (1, 5, 5), mode="nearest")
    relative = energies / (energies.mean((1, 2), keepdims=True) + 1e-20)
    return np.log2(np.clip(relative, 2.0**-5, 16) * 2**5).round().astype(np.uint8)


def _classes(observed: np.ndarray, texture: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yields each channel with the (4, rows, cols) classes of its entries."""
    from scipy import ndimage

    channel_count = (3 * np.log2(1 + observed.sum(2))).round().astype(np.uint8)
    for group in equal_masks(observed):
        distance = ndimage.distance_transform_cdt(~observed[..., group[0]]).clip(1, 64)
        classes = np.stack([channel_count, np.ceil(np.log2(distance)).astype(np.uint8), *texture])
        yield from ((channel, classes) for channel in group)


class _ErrorModel:
    """Carries the errors of hidden entries over to the real gaps."""

    def __init__(self) -> None:
        self._keys: list[np.ndarray] = []
        self._squares: list[np.ndarray] = []
        self._texture = np.zeros(0, np.uint8)
        self.widening = 1.0
        """Makes two standard errors cover the hidden entries as promised. Set by `variances`."""

    def learn(
        self, errors: np.ndarray, hidden: np.ndarray, observed: np.ndarray, texture: np.ndarray
    ) -> None:
        """Records the `errors` of the `hidden` entries, from a fill that knew only `observed`."""
        self._texture = texture
        for channel, classes in _classes(observed, texture):
            where = hidden[..., channel]
            self._keys.append(np.vstack([np.full(where.sum(), channel, np.int32), classes[:, where]]))
            self._squares.append(np.square(errors[..., channel][where], dtype=np.float64))

    def variances(self, observed: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yields each channel with the (rows, cols) expected squared errors of its pixels."""
        if not self._keys:
            return
        level, (by_channel, *others), self.widening = _fit(
            np.hstack(self._keys), np.hstack(self._squares), observed.shape[2]
        )
        for channel, classes in _classes(observed, self._texture):
            local = np.prod([factor[key] for factor, key in zip(others, classes, strict=True)], 0)
            yield channel, level * by_channel[channel] * local


def _fit(keys: np.ndarray, squares: np.ndarray, channels: int) -> tuple[float, list[np.ndarray], float]:
    """Fits the factors by iterative proportional fitting to the sums of squares of their classes."""
    level = float(squares.mean())
    factors = [np.ones(channels), *np.ones((len(keys) - 1, _CLASSES))]
    expected = np.full_like(squares, level)
    for _ in range(5 if level else 0):
        for index, (factor, key) in enumerate(zip(factors, keys, strict=True)):
            expected /= factor[key]
            count, found, predicted = (np.bincount(key, w, len(factor)) for w in (None, squares, expected))
            met = np.flatnonzero(count)
            factor[met] = (count[met] * found[met] / predicted[met] + _PRIOR_ENTRIES) / (
                count[met] + _PRIOR_ENTRIES
            )
            if index:
                # These classes are ordered, so one that was never met takes after its neighbours.
                factor[:] = np.interp(np.arange(_CLASSES), met, factor[met])
            expected *= factor[key]
    return level, factors, max(1.0, np.sqrt(np.quantile(squares / (expected + 1e-30), _COVERED)) / 2)
