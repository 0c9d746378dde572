"""The steps after the fill, which turn the filled cube into another.

To add one, subclass `PostStep`, and append it in `Target.of` with the `CubeInfo` that it leads to.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hnn_cli.cube import Block
from hnn_cli.cube.windows import exact_floats
from hnn_cli.engine import solving
from hnn_cli.engine.schedule import Schedule
from hnn_cli.engine.solving import SceneModel
from hnn_cli.masking.scene import Patch
from hnn_cli.options.config import Settings
from hnn_cli.sensors.indices import Indices
from hnn_cli.solvers.backend import by_strips

SMOOTH_WEIGHT = 0.001
"""In a composite, the weight of the smoother's estimate against the `entry_weights` of a pixel's fills.

It was set on holes cut into monthly and two-monthly medians of eight real series.
"""


@dataclass(frozen=True)
class Tile:
    """Holds a tile on its way through the fill and the steps after it."""

    values: np.ndarray
    """The (rows, cols, bands, dates) `trusted_values`, and then their estimate. They may be overwritten."""
    trusted: np.ndarray
    """The entries that are observed and not suspect. They stay on the input's dates, like `outside`."""
    outside: np.ndarray
    errors: np.ndarray | None = None
    """The standard errors of the output, if a step has estimated them."""


@dataclass(frozen=True)
class Observations:
    """Holds the input in a window, exactly as it was read."""

    patch: Patch
    suspect: np.ndarray | None
    """The (rows, cols, 1, dates) pixels that screening replaces, if any."""
    offsets: np.ndarray | None
    """What the user says that each date carries."""

    def crop(self, rows: slice) -> "Observations":
        """Returns a view of some rows."""
        suspect = None if self.suspect is None else self.suspect[rows]
        return Observations(self.patch.crop(rows), suspect, self.offsets)

    @property
    def values(self) -> np.ndarray:
        """Returns the trusted values less the offsets, and NaN elsewhere."""
        values = exact_floats(Block(self.patch.values, ~self.patch.trusted(self.suspect)))
        return values if self.offsets is None else values - self.offsets

    @cached_property
    def clear(self) -> np.ndarray:
        """Flags the (rows, cols, dates) pixels that are trusted in any band."""
        return np.asarray(self.patch.trusted(self.suspect).any(2))


class PostStep:
    """Changes the filled cube: in each tile before the tiles are blended, in each window after, or both."""

    def on_tile(self, tile: Tile, model: SceneModel, settings: Settings) -> Tile:
        """Returns the tile after this step. Work that needs the scene's model belongs here."""
        return tile

    def on_window(self, values: np.ndarray, seen: Observations) -> np.ndarray:
        """Returns blended (rows, cols, bands, dates) values, which are in stored units, after this step."""
        return values


@dataclass(frozen=True)
class Resampling(PostStep):
    """Estimates the series on the new dates."""

    schedule: Schedule

    def on_tile(self, tile: Tile, model: SceneModel, settings: Settings) -> Tile:
        """Smooths each pixel in time. One that some swaths miss is estimated from the others."""
        asked, threads = self.schedule.asked, settings.solver.threads
        [clear] = by_strips(lambda rows: [np.asarray(tile.trusted[rows].any(2))], tile.trusted.shape, threads)
        weights = model.weights(clear, solving.inside_swath(tile.outside), threads)
        values, *errors = model.resample(tile.values, weights, asked, threads, settings.check)
        if settings.series.composite:
            self._lean_on_fills(values, tile.values, weights * model.seen_dates)
        if model.floor is not None:
            np.maximum(values, model.floor.min(1, keepdims=True), out=values)
        return replace(tile, values=values, errors=errors[0] if errors else None)

    def _lean_on_fills(self, smooth: np.ndarray, filled: np.ndarray, weights: np.ndarray) -> None:
        """Averages each step's estimate with the fills on its dates, the more the clearer their surroundings.

        Around a hole, a composite shows just those dates, so the hole then leaves no seam.
        """
        for step, dates in enumerate(self.schedule.members):
            total, weight = SMOOTH_WEIGHT * smooth[..., step], np.float32(SMOOTH_WEIGHT)
            for date in dates:
                own = weights[:, :, None, date]
                total += np.where(own > 0, own * filled[..., date], 0)
                weight = weight + own
            smooth[..., step] = total / weight


@dataclass(frozen=True)
class SpectralIndices(PostStep):
    """Replaces the bands with indices such as NDVI."""

    indices: Indices

    def on_tile(self, tile: Tile, model: SceneModel, settings: Settings) -> Tile:
        """Propagates the errors of the bands to the indices. The values stay bands until they are blended."""
        if tile.errors is None:
            return tile
        stored = tile.values if model.band_offsets is None else tile.values + model.band_offsets
        return replace(tile, errors=self.indices.errors(stored, tile.errors))

    def on_window(self, values: np.ndarray, seen: Observations) -> np.ndarray:
        """Returns the indices of the bands."""
        return self.indices.values(values)


@dataclass(frozen=True)
class Composite(PostStep):
    """Reduces the clear observations in each step. The estimate stays only where there is none."""

    schedule: Schedule
    reduction: str
    indices: Indices | None
    """They are computed for each observation first, so that a maximum is that of the index."""

    def on_window(self, values: np.ndarray, seen: Observations) -> np.ndarray:
        """Returns the composites."""
        observed = self.indices.values(seen.values) if self.indices else seen.values
        composites = values.astype(np.result_type(values, observed))
        for step, dates in enumerate(self.schedule.members):
            if len(dates):
                reduced = _REDUCTIONS[self.reduction](observed[..., dates])
                np.copyto(composites[..., step], reduced, where=~np.isnan(reduced))
        return composites


def _median(values: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(values), np.isfinite(values).sum(-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, rank, -1)[..., 0] for rank in ((count - 1) // 2, count // 2))
    return np.asarray(low / 2 + high / 2)


def _mean(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, -1, np.float64) / np.isfinite(values).sum(-1))


_REDUCTIONS = {
    "median": _median,
    "mean": _mean,
    "min": lambda values: np.fmin.reduce(values, -1),
    "max": lambda values: np.fmax.reduce(values, -1),
}
"""Each reduces the last axis and skips NaN. NumPy's own are slower, and warn where all values are NaN."""


@dataclass(frozen=True)
class MaxGap(PostStep):
    """Leaves empty what lies too far from its pixel's nearest clear observation."""

    schedule: Schedule
    days: int

    def on_window(self, values: np.ndarray, seen: Observations) -> np.ndarray:
        """Returns the values with NaN there."""
        return np.where(self.schedule.distance(seen.clear) <= self.days, values, np.nan)
