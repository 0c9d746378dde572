"""The tiles of `hnn timeseries`: each is declouded, and then estimated on the new dates."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from hnn_cli.cube import Block, Origin, Window
from hnn_cli.cube.values import to_stored
from hnn_cli.engine.assembly import Piece
from hnn_cli.engine.check import Check
from hnn_cli.engine.restore import inside_swath
from hnn_cli.engine.survey import count_entries
from hnn_cli.engine.target import SAME_DAY, Target
from hnn_cli.engine.tiles import ESTIMATE, UNCERTAINTY, Layers, TileJob, TileResult
from hnn_cli.masking.feed import Feed
from hnn_cli.solvers.backend import by_strips
from hnn_cli.solvers.problem import OnStep, ignore_step

BYTES_AN_ENTRY = 20
"""For each entry on the new dates: the estimate, its copies on the way to the file, and their masks."""


@dataclass(frozen=True)
class SeriesJob(TileJob):
    _: KW_ONLY
    target: Target
    levels: np.ndarray | None
    """What was taken off each band, and is put back. What --offset takes off some dates stays off."""

    def stored(self, estimate: np.ndarray) -> np.ndarray:
        return estimate if self.levels is None else estimate + self.levels

    def run(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        outside: np.ndarray,
        suspect: np.ndarray | None = None,
        on_step: OnStep = ignore_step,
    ) -> TileResult:
        """A pixel that some swaths miss is estimated from the others, so it is outside only if all do."""
        if outside.all():
            return TileResult()
        goal = replace(self.goal, check=False, uncertainty=False, origins=False)
        model = replace(self.model, screened=None if suspect is None else suspect[:, :, 0])
        filling = TileJob(goal, replace(model, fills_lost_dates=False), self.floor)
        declouded = filling.run(values, observed, outside, suspect, on_step)
        estimate, *by_band = model.resample(
            declouded.layers.get(ESTIMATE, values),
            _clear(observed, suspect),
            inside_swath(outside),
            self.target.asked,
            goal.settings.threads,
            self.goal.check,
        )
        if self.floor is not None:
            np.maximum(estimate, self.floor.min(1, keepdims=True), out=estimate)
        layers, check = {ESTIMATE: estimate}, None
        if self.goal.check:
            [errors] = by_band
            if indices := self.target.indices:
                errors = indices.errors(self.stored(estimate), errors)
            check = _summed(errors)
            layers |= {UNCERTAINTY: errors} if self.goal.uncertainty else {}
        return TileResult(layers, replace(declouded.outcome, solved=True, check=check))


@dataclass(frozen=True)
class SeriesPiece(Piece):
    """Its patch and suspects are on the input's dates, and all else on the new ones."""

    target: Target
    empty: np.ndarray
    """The bands of each pixel that have no estimate, as (rows, cols, bands, 1)."""

    @property
    def left_empty(self) -> np.ndarray:
        patch = self.patch
        empty = self.empty & ~(patch.observed | patch.outside) if self.empty.any() else self.empty
        return count_entries(empty, patch.observed.shape)

    @property
    def distance(self) -> np.ndarray:
        """The days from each new date to the pixel's nearest clear observation; NaN if it has none."""
        clear = _clear(self.patch.observed, self.suspect)
        return _days_to_clear(clear, self.target.days, self.target.asked)[:, :, None]

    @property
    def origins(self) -> np.ndarray:
        distance = self.distance
        cases = {
            Origin.OUTSIDE: _always(self.patch.outside).all(2, keepdims=True),
            Origin.EMPTY: self.output.missing,
            Origin.FROM_SURROUNDINGS: np.isnan(distance),
            Origin.OBSERVED: distance < SAME_DAY,
        }
        return np.select([*cases.values()], [*map(np.uint8, cases)], np.uint8(Origin.FROM_OTHER_DATES))


def assemble(feed: Feed, window: Window, job: SeriesJob, layers: Layers) -> SeriesPiece:
    patch, target = feed.read(window), job.target
    info, estimate = target.info, layers.get(ESTIMATE)
    if estimate is None:
        estimate = np.full((*patch.values.shape[:3], len(target.asked)), np.nan, np.float32)

    def finished(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values = job.stored(estimate[rows])
        values = target.indices.values(values) if target.indices else values
        return to_stored(values, info.dtype, info.nodata, info.reserved), np.isnan(values)

    output, empty = (
        Block(*by_strips(finished, estimate.shape, job.goal.settings.threads)),
        np.isnan(estimate[..., :1]),
    )
    return SeriesPiece(window, patch, output, layers, feed.suspect(window), target, empty)


def _always(outside: np.ndarray) -> np.ndarray:
    return np.asarray(outside.all(3, keepdims=True))


def _clear(observed: np.ndarray, suspect: np.ndarray | None) -> np.ndarray:
    """(rows, cols, dates)"""
    seen = np.asarray(observed.any(2))
    return seen if suspect is None else seen & ~suspect[:, :, 0]


def _days_to_clear(clear: np.ndarray, days: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Returns the days from each asked one to the pixel's nearest clear date; NaN if it has none."""
    order = np.argsort(days, kind="stable")
    days, asked = days[order].astype(np.float32), asked.astype(np.float32)
    seen = np.pad(
        np.where(clear[:, :, order], days, np.nan), ((0, 0), (0, 0), (1, 1)), constant_values=np.nan
    )
    latest, coming = np.fmax.accumulate(seen, 2), np.fmin.accumulate(seen[:, :, ::-1], 2)[:, :, ::-1]
    place = np.searchsorted(days, asked)
    return np.fmin(asked - latest[:, :, place], coming[:, :, place + 1] - asked)


def _summed(errors: np.ndarray) -> Check:
    """Nothing is hidden in a tile, since the errors were validated once for the scene."""
    unknown = np.full(errors.shape[2:], np.nan)
    known = count_entries(np.isfinite(errors), errors.shape)
    return Check(unknown, known, np.asarray(np.nansum(np.square(errors), (0, 1), np.float64)), unknown)
