"""Runs a method on one tile in memory: chooses the channels to fit, scales them, solves and scales back.

Values are float32 (rows, cols, bands, dates), NaN where not observed, and may be overwritten. A channel is
one band on one date. A date is *unseen* if the whole scene has no clear pixel on it.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.cube.windows import release_memory
from hnn_cli.engine.survey import FLOAT32_MAX, Statistics
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.solvers import interpolate, methods
from hnn_cli.solvers.backend import Backend, available_cores, by_strips, in_strips, open_backend
from hnn_cli.solvers.problem import Channels, Findings, NoiseModel, OnStep, Replaced, Step, ignore_step
from hnn_cli.solvers.temporal.overview import Overview
from hnn_cli.solvers.temporal.smoother import Smoothing, entry_weights, resample

_FEWEST_TO_CALL_CONSTANT = 16
"""A date with fewer equal entries than this is barely seen, and not constant."""
_LARGEST_FILL = 0.999 * FLOAT32_MAX
"""Leaves room for the rounding in a blend of tiles."""
_STRIPS_AT_ONCE = 16
_HUGE = 1e30
"""Fills are clipped to float32's range if an offset or a spread exceeds this. Below it none can overflow."""


@dataclass(frozen=True)
class SceneModel:
    """Holds what is known of the whole scene, which all tiles share so that they agree."""

    statistics: Statistics
    days: np.ndarray | None = None
    bad_bands: tuple[int, ...] = ()
    noise: NoiseModel | None = None
    """The noise of all channels, in the data's units."""
    screened: np.ndarray | None = None
    """The (rows, cols, dates) pixels that screening replaces. It is set for one tile at a time."""
    smoothing: Smoothing | None = None
    """The temporal model of a series that is estimated on unseen or new dates."""
    overview: Overview | None = None
    """A coarse fill of the whole series, which keeps its tiles consistent."""
    fills_unseen_dates: bool = True
    """False leaves the unseen dates empty, for a caller that has no use for them."""
    floor: np.ndarray | None = None
    """The least value that a fill of each (band, date) may take."""
    band_offsets: np.ndarray | None = None
    """What was subtracted from each band for the precision of float32.

    The steps after the fill add it back.
    """

    @property
    def day_numbers(self) -> np.ndarray:
        """Returns the day of each date. Dates that are not known are evenly spaced."""
        return np.arange(self.statistics.count.shape[1], dtype=float) if self.days is None else self.days

    @property
    def channels(self) -> Channels:
        """Describes the channels to a solver."""
        channels = Channels.of(len(self.statistics.count), self.day_numbers)
        return replace(channels, noise=self.noise, screened=self.screened)

    @property
    def seen_dates(self) -> np.ndarray:
        """Flags the dates on which the scene has a clear pixel."""
        return np.asarray(self.statistics.count.any(0))

    def smoothed_dates(self, settings: SolverSettings) -> np.ndarray:
        """Flags the unseen dates, if the method estimates those by smoothing in time."""
        return ~self.seen_dates & bool(
            self.fills_unseen_dates and self.smoothing and settings.traits.smooths_in_time
        )

    def weights(self, clear: np.ndarray, inside: np.ndarray, threads: int | None) -> np.ndarray:
        """Returns the (rows, cols, dates) weights of a tile's pixels for `resample`.

        `clear` and `inside` flag the pixels that are observed, and that are in the swath.
        """
        assert self.smoothing is not None
        shares, is_optical = self.smoothing.clear_shares, self.smoothing.is_optical
        with open_backend("cpu", threads) as backend:
            return entry_weights(clear, inside, self.screened, shares, is_optical, backend)

    def resample(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        asked: np.ndarray,
        threads: int | None,
        with_errors: bool = False,
    ) -> list[np.ndarray]:
        """Returns a filled tile on the `asked` days, and then its standard errors if wanted."""
        assert self.smoothing is not None
        release_memory()  # The result is too large to reuse what the fill has freed.
        with open_backend("cpu", threads) as backend:
            return resample(values, weights, self.day_numbers, asked, self.smoothing, backend, with_errors)

    @property
    def informative(self) -> np.ndarray:
        """Flags the channels that may enter a fit: those of good bands that are not constant."""
        own, pooled = self.statistics, self.statistics.over_dates()
        usable = (pooled.high > pooled.low) & ((own.high > own.low) | (own.count < _FEWEST_TO_CALL_CONSTANT))
        usable[list(self.bad_bands)] = False
        return usable.ravel()


@dataclass(frozen=True)
class Restored:
    """Holds a restored tile, and what the method found out about it."""

    values: np.ndarray
    """NaN where left empty or outside. Observed entries have been through scaling, so they are not exact."""
    iterations: int = 0
    converged: bool = True
    noise_model: NoiseModel | None = None
    """Over all channels, in the data's units."""
    rank: int | None = None
    findings: Findings | None = None
    """Its channels are bands, counted from 1."""
    replaced: Replaced | None = None
    """The outliers and dead entries, in the shape of `values`."""

    @property
    def noise(self) -> np.ndarray | None:
        """Returns the (bands, dates) deviation of the noise, which is NaN where none was fitted."""
        return None if self.noise_model is None else self.noise_model.sigma.reshape(self.values.shape[2:])


def _fold(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(*values.shape[:2], -1)


def _seen(cube: np.ndarray) -> np.ndarray:
    """Flags the channels that have an observed entry."""
    return np.isfinite(np.fmax.reduce(np.fmax.reduce(cube)))


def _put(cube: np.ndarray, chosen: np.ndarray, values: np.ndarray, threads: int | None) -> None:
    """Sets `cube[..., chosen] = values`, for flags along the last axis."""
    order = np.where(chosen, len(chosen) + chosen.cumsum() - 1, np.arange(len(chosen)))

    def put(rows: slice) -> None:
        # One gather is several times faster than a scatter into short runs.
        np.concatenate([cube[rows], values[rows]], -1).take(order, -1, cube[rows], "clip")

    in_strips(put, cube.shape, threads)


def _rewrite(
    cube: np.ndarray, new: Callable[[slice], np.ndarray], strips: list[slice], threads: int | None
) -> None:
    """Sets each strip of rows to `new(strip)`, which may read the memory of this and of later strips."""
    with ThreadPoolExecutor(threads or available_cores()) as pool:
        for first in range(0, len(strips), _STRIPS_AT_ONCE):
            batch = strips[first : first + _STRIPS_AT_ONCE]
            list(pool.map(cube.__setitem__, batch, list(pool.map(new, batch))))


def _scaling(settings: SolverSettings, statistics: Statistics, fitted: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns the offset and spread of each fitted channel. The method gets (value − offset) / spread."""
    if not settings.scale and "scale" in settings.traits.options:
        offset, spread = np.zeros(1), np.ones(1)
    elif settings.traits.scaling == "deviation":
        pooled = statistics.over_dates()
        offset, spread = pooled.mean, pooled.deviation
    else:
        offset, spread = statistics.low, statistics.high - statistics.low
    offset, spread = (np.broadcast_to(a, statistics.count.shape).ravel()[fitted] for a in (offset, spread))
    return offset.astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32)


def _solve(
    task: Task, values: np.ndarray, settings: SolverSettings, model: SceneModel, on_step: OnStep
) -> Restored:
    """Replaces the channels that can be fitted with the method's estimate, and leaves the others."""
    cube = _fold(values)
    fitted = model.informative & (seen := _seen(cube))
    if not fitted.any():
        return Restored(cube.reshape(values.shape))
    offset, spread = _scaling(settings, model.statistics, fitted)
    channels = model.channels.select(fitted)
    known = channels.noise and channels.noise.times(1 / spread)
    channels = replace(channels, noise=known, zero=-offset / spread)
    # The fitted channels move to the front of the cube's own memory, and later back.
    is_aside = seen & ~fitted
    aside = np.dstack([cube.compress(is_aside, 2), np.full(cube.shape[:2], np.nan, np.float32)])
    order = np.select(
        [fitted, is_aside],
        [fitted.cumsum() - 1, len(offset) + is_aside.cumsum() - 1],
        len(offset) + aside.shape[2] - 1,
    )
    data = cube.reshape(-1)[: aside[..., 0].size * len(offset)].reshape(*cube.shape[:2], -1)

    def scaled(rows: slice) -> np.ndarray:
        part = (cube[rows] if fitted.all() else cube[rows].compress(fitted, 2)) - offset
        return np.divide(part, spread, out=part)

    def unscaled(estimate: np.ndarray, into: np.ndarray) -> np.ndarray:
        def all_channels(rows: slice) -> np.ndarray:
            with np.errstate(over="ignore"):
                part = np.asarray(estimate[rows], np.float32) * spread
                part += offset
            if max(abs(offset).max(), spread.max()) > _HUGE:
                np.clip(part, -_LARGEST_FILL, _LARGEST_FILL, out=part)
            return part if fitted.all() else np.dstack([part, aside[rows]]).take(order, 2)

        _rewrite(into, all_channels, strips[::-1], settings.threads)
        return into.reshape(values.shape)

    def in_all_channels(flags: np.ndarray) -> np.ndarray:
        if not fitted.all():
            flags, fitted_flags = np.zeros(cube.shape, bool), flags
            flags[..., fitted] = fitted_flags
        return flags.reshape(values.shape)

    def report(step: Step) -> None:
        on_step(replace(step, estimate=lambda: unscaled(step.estimate(), np.empty_like(cube))))

    strips = Backend().spans(len(cube), cube[0].size)
    _rewrite(data, scaled, strips, settings.threads)
    result = methods.solve(task, data, settings, channels, report)
    noise = result.noise and result.noise.times(spread).placed(fitted)
    findings = result.findings and result.findings.renumbered(channels.band + 1)
    estimate = unscaled(result.estimate, cube)
    replaced = result.replaced and Replaced(*map(in_all_channels, result.replaced))
    return Restored(estimate, result.iterations, result.converged, noise, result.rank, findings, replaced)


def _fill_unfitted(values: np.ndarray, model: SceneModel, skipped: np.ndarray) -> None:
    """Interpolates the channels that stayed out of the fit, but no empty band and no `skipped` date."""
    cube, channels = _fold(values), model.channels
    gapped = np.isnan(cube.sum(0).sum(0)) & ~skipped[channels.date]
    if not gapped.any():
        return
    seen = _seen(cube)
    if (own := gapped & seen).any():
        cube[..., own] = interpolate.local_average(cube.compress(own, 2))
    pooled = model.statistics.over_dates()
    for channel in np.flatnonzero(gapped & ~seen):
        band = channels.band[channel]
        others = np.flatnonzero(seen & (channels.band == band))
        if len(others):
            weights = interpolate.time_weights(channels.day[others], channels.day[channel])
            cube[..., channel] = sum(
                float(w) * cube[..., c] for c, w in zip(others, weights, strict=True) if w
            )
        elif pooled.count[band, 0]:
            cube[..., channel] = pooled.mean[band, 0]


def clear_pixels(values: np.ndarray, threads: int | None) -> np.ndarray:
    """Returns (rows, cols, dates) flags of the pixels that have a value in any band."""
    return by_strips(lambda rows: [np.isfinite(values[rows]).any(2)], values.shape, threads)[0]


def inside_swath(outside: np.ndarray | None) -> np.ndarray:
    """Returns flags that broadcast to (rows, cols, dates), of the pixels that are inside in any band."""
    return np.ones((1, 1, 1), bool) if outside is None else ~np.asarray(outside.all(2))


def fill(
    task: Task,
    values: np.ndarray,
    outside: np.ndarray | None,
    settings: SolverSettings,
    model: SceneModel,
    on_step: OnStep = ignore_step,
) -> Restored:
    """Restores a tile: first the dates that it sees, then those that other tiles see, then the unseen ones.

    `outside` broadcasts to the values. The result is NaN there.
    """
    smoothed, inside = model.smoothed_dates(settings), inside_swath(outside)
    clear = clear_pixels(values, settings.threads) if smoothed.any() or model.overview else None
    restored = _solve(task, values, settings, model, on_step)
    _fill_unfitted(restored.values, model, smoothed if model.fills_unseen_dates else ~model.seen_dates)
    if clear is not None and model.overview:
        with open_backend("cpu", settings.threads) as backend:
            model.overview.correct(restored.values, clear, inside, np.flatnonzero(model.seen_dates), backend)
    if clear is not None and smoothed.any():
        # A pixel that only the smoothed dates cover takes what was filled outside the other dates' swaths.
        inside = inside | ~(inside & ~smoothed).any(2, keepdims=True)
        asked, weights = model.day_numbers[smoothed], model.weights(clear, inside, settings.threads)
        [estimate] = model.resample(restored.values, weights, asked, settings.threads)
        _put(restored.values, smoothed, estimate, settings.threads)
    if outside is not None and outside.any():
        np.copyto(restored.values, np.nan, where=outside)
    return restored


def estimate_noise(samples: Iterable[np.ndarray], model: SceneModel) -> NoiseModel | None:
    """Returns the noise of a whole scene, pooled from what hnn-plus finds in windows of it."""
    solved = (_solve("denoise", window, SolverSettings(), model, ignore_step) for window in samples)
    found = [restored.noise_model for restored in solved if restored.noise_model]
    return NoiseModel.pooled(found) if found else None
