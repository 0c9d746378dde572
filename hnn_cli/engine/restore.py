"""Restores one tile held in memory: chooses the channels to fit, scales them, solves and scales back.

Values are float32 (rows, cols, bands, dates), NaN where not observed, and may be overwritten.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hnn_cli.cube import Origin
from hnn_cli.engine.prepare import Scaling, Statistics
from hnn_cli.options.settings import SolverSettings, Task
from hnn_cli.solvers import interpolate, methods
from hnn_cli.solvers.backend import Backend, open_backend
from hnn_cli.solvers.noise_model import Findings, NoiseModel, Replaced
from hnn_cli.solvers.problem import Channels, OnStep, Step, ignore_step
from hnn_cli.solvers.temporal.overview import Overview
from hnn_cli.solvers.temporal.smoother import Smoothing, entry_weights, resample

FEWEST_TO_CALL_CONSTANT = 16
"""Fewer equal entries than this are a date that is barely seen, not a flat one."""


@dataclass(frozen=True)
class SceneModel:
    """The scene-wide facts that every tile shares."""

    statistics: Statistics
    days: np.ndarray | None = None
    bad_bands: tuple[int, ...] = ()
    noise: NoiseModel | None = None
    """Over all channels, in the data's units."""
    screened: np.ndarray | None = None
    """Of one tile: the (rows, cols, dates) pixels that the screen found."""
    smoothing: Smoothing | None = None
    """Of a series that is estimated on dates which it does not see."""
    overview: Overview | None = None
    """Of a series in several tiles."""
    fills_lost_dates: bool = True
    """False leaves empty the dates that the scene never sees, for a caller that has no use for them."""

    @property
    def day_numbers(self) -> np.ndarray:
        return spaced(self.days, self.statistics.count.shape[1])

    @property
    def channels(self) -> Channels:
        channels = Channels.of(len(self.statistics.count), self.day_numbers)
        return replace(channels, noise=self.noise, screened=self.screened)

    @property
    def seen_dates(self) -> np.ndarray:
        return np.asarray(self.statistics.count.any(0))

    def lost_dates(self, settings: SolverSettings) -> np.ndarray:
        """Flags the dates that the whole scene never sees, if the method smooths those in time."""
        return ~self.seen_dates & bool(
            self.fills_lost_dates and self.smoothing and settings.traits.smooths_in_time
        )

    def resample(
        self,
        values: np.ndarray,
        clear: np.ndarray,
        inside: np.ndarray,
        asked: np.ndarray,
        threads: int | None,
        with_errors: bool = False,
    ) -> list[np.ndarray]:
        """Estimates a filled tile on the `asked` days. `clear` and `inside` flag its (rows, cols, dates)."""
        smoothing = self.smoothing
        assert smoothing is not None
        shares, days = smoothing.clear_shares, self.day_numbers
        weights = entry_weights(clear, inside, self.screened, shares, smoothing.is_optical)
        with open_backend("cpu", threads) as backend:
            return resample(values, weights, days, asked, smoothing, backend, with_errors)

    @property
    def informative(self) -> np.ndarray:
        """The channels that may enter a fit: those of good bands that are not constant."""
        own, pooled = self.statistics, self.statistics.over_dates()
        usable = (pooled.high > pooled.low) & ((own.high > own.low) | (own.count < FEWEST_TO_CALL_CONSTANT))
        usable[list(self.bad_bands)] = False
        return usable.ravel()


@dataclass(frozen=True)
class Restored:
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
    """In the shape of `values`."""

    @property
    def noise(self) -> np.ndarray | None:
        """The deviation of the noise found, (bands, dates); NaN where none was fitted."""
        return None if self.noise_model is None else self.noise_model.sigma.reshape(self.values.shape[2:])


def spaced(days: np.ndarray | None, count: int) -> np.ndarray:
    """Dates that are not known are evenly spaced."""
    return np.arange(count, dtype=float) if days is None else days


def _fold(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(*values.shape[:2], -1)


def _seen(cube: np.ndarray) -> np.ndarray:
    """Whether each channel has an observed entry."""
    return np.isfinite(cube).any(0).any(0)


def _put(cube: np.ndarray, chosen: np.ndarray, part: Callable[[slice], np.ndarray], backend: Backend) -> None:
    """Sets the chosen places of the last axis, in strips that stay in cache."""

    def put(rows: slice) -> None:
        cube[rows, ..., chosen] = part(rows)

    backend.map(put, backend.spans(len(cube), cube[0].size))


def _solve(
    task: Task, values: np.ndarray, settings: SolverSettings, model: SceneModel, on_step: OnStep
) -> Restored:
    """Replaces the channels that can be fitted with the method's estimate, and leaves the others."""
    cube = _fold(values)
    fitted = model.informative & _seen(cube)
    if not fitted.any():
        return Restored(cube.reshape(values.shape))
    scaling = Scaling.for_method(settings, model.statistics, fitted)
    channels = model.channels.select(fitted)
    known = channels.noise and channels.noise.times(1 / scaling.spread)
    channels = replace(channels, noise=known, zero=-scaling.offset / scaling.spread)

    def unscaled(estimate: np.ndarray, into: np.ndarray) -> np.ndarray:
        estimate = scaling.undo(np.ascontiguousarray(estimate, np.float32))
        if fitted.all():
            return estimate.reshape(values.shape)
        with open_backend("cpu", settings.threads) as backend:
            _put(into, fitted, lambda rows: estimate[rows], backend)
        return into.reshape(values.shape)

    def in_all_channels(flags: np.ndarray) -> np.ndarray:
        if not fitted.all():
            flags, fitted_flags = np.zeros(cube.shape, bool), flags
            flags[..., fitted] = fitted_flags
        return flags.reshape(values.shape)

    def report(step: Step) -> None:
        on_step(replace(step, estimate=lambda: unscaled(step.estimate().copy(), cube.copy())))

    data = scaling.apply(cube if fitted.all() else cube.compress(fitted, 2))
    result = methods.solve(task, data, settings, channels, report)
    noise = result.noise and result.noise.times(scaling.spread).placed(fitted)
    findings = result.findings and result.findings.renumbered(channels.band + 1)
    estimate = unscaled(result.estimate, cube)
    replaced = result.replaced and Replaced(*map(in_all_channels, result.replaced))
    return Restored(estimate, result.iterations, result.converged, noise, result.rank, findings, replaced)


def _fill_unfitted(values: np.ndarray, model: SceneModel, skipped: np.ndarray) -> None:
    """Fills the channels that stayed out of the fit. A band with no data in the whole scene stays empty.

    So do the `skipped` dates.
    """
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


def clear_pixels(values: np.ndarray) -> np.ndarray:
    """Returns (rows, cols, dates) flags of the pixels that have a value in any band."""
    return np.isfinite(np.fmax.reduce(values, 2))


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
    """Fills a tile: the dates that it sees, then those that other tiles see, then those that none does."""
    lost, inside = model.lost_dates(settings), inside_swath(outside)
    clear = clear_pixels(values) if lost.any() or model.overview else None
    restored = _solve(task, values, settings, model, on_step)
    _fill_unfitted(restored.values, model, lost if model.fills_lost_dates else ~model.seen_dates)
    if clear is not None and model.overview:
        model.overview.correct(restored.values, clear, inside, np.flatnonzero(model.seen_dates))
    if clear is not None and lost.any():
        # A pixel that only the lost dates cover takes what was filled beyond the other dates' swaths.
        inside = inside | ~(inside & ~lost).any(2, keepdims=True)
        asked = model.day_numbers[lost]
        [restored.values[..., lost]] = model.resample(restored.values, clear, inside, asked, settings.threads)
    if outside is not None and outside.any():
        np.copyto(restored.values, np.nan, where=outside)
    return restored


def estimate_noise(samples: Iterable[np.ndarray], model: SceneModel) -> NoiseModel | None:
    """The noise of a whole scene, pooled from what hnn-plus finds in windows of it."""
    solved = (_solve("denoise", window, SolverSettings(), model, ignore_step) for window in samples)
    found = [restored.noise_model for restored in solved if restored.noise_model]
    return NoiseModel.pooled(found) if found else None


def working_bytes(task: Task, settings: SolverSettings, shape: tuple[int, ...]) -> int:
    """The most memory that restoring a tile of this shape takes, its input included."""
    rows, cols, bands, dates = shape
    channels = bands * dates
    memory = settings.memory(task)
    floats = memory.per_channel * channels + memory.per_component * min(channels, 40) + memory.fixed
    return 4 * rows * cols * (floats + 30) + 500 * channels**2 + (32 << 20)


def origins(
    observed: np.ndarray, outside: np.ndarray, restored_values: np.ndarray, replaced: Replaced | None = None
) -> np.ndarray:
    """The `Origin` of every entry."""
    origin = np.full(restored_values.shape, Origin.FILLED, np.uint8)
    origin[:, :, ~observed.any(0).any(0)] = Origin.FROM_OTHER_DATES
    origin[~observed.any((2, 3))] = Origin.FROM_SURROUNDINGS
    np.copyto(origin, np.uint8(Origin.EMPTY), where=np.isnan(restored_values))
    np.copyto(origin, np.uint8(Origin.OUTSIDE), where=outside)
    np.copyto(origin, np.uint8(Origin.OBSERVED), where=observed)
    if replaced:
        origin[replaced.outliers], origin[replaced.dead] = Origin.OUTLIER, Origin.DEAD
    return origin
