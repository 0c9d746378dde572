"""The steps after the fill, which turn the filled cube into another: new dates, then spectral indices.

To add a step, subclass `PostStep`, and append it in `Target.of` with the `CubeInfo` that it leads to.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.dates import epoch_seconds
from hnn_cli.engine import solving
from hnn_cli.engine.solving import SceneModel
from hnn_cli.errors import InputError
from hnn_cli.masking.dates import parse_offsets
from hnn_cli.messages import Message
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import MONTH
from hnn_cli.options.values import Period, parse_period
from hnn_cli.sensors.indices import Indices
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.reflectance import without_offset

_MOST_DATES = 10_000
SAME_DAY = 0.5
"""Moments that are fewer days apart than this count as one day."""
_DISTANCE_BAND = "days_to_observation"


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


class PostStep:
    """Changes the filled cube: in each tile before the tiles are blended, in each window after, or both."""

    def on_tile(self, tile: Tile, model: SceneModel, settings: Settings) -> Tile:
        """Returns the tile after this step. Work that needs the masks or the scene's model belongs here."""
        return tile

    def on_window(self, values: np.ndarray) -> np.ndarray:
        """Returns blended (rows, cols, bands, dates) values, which are in stored units, after this step."""
        return values


@dataclass(frozen=True)
class Resampling(PostStep):
    """Estimates the series on other days."""

    days: np.ndarray

    def on_tile(self, tile: Tile, model: SceneModel, settings: Settings) -> Tile:
        """Smooths each pixel in time. One that some swaths miss is estimated from the others."""
        clear, inside = np.asarray(tile.trusted.any(2)), solving.inside_swath(tile.outside)
        threads = settings.solver.threads
        values, *errors = model.resample(tile.values, clear, inside, self.days, threads, settings.check)
        if model.floor is not None:
            np.maximum(values, model.floor.min(1, keepdims=True), out=values)
        return replace(tile, values=values, errors=errors[0] if errors else None)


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

    def on_window(self, values: np.ndarray) -> np.ndarray:
        """Returns the indices of the bands."""
        return self.indices.values(values)


@dataclass(frozen=True)
class Target:
    """Describes the cube that `hnn timeseries` makes of a series, and holds the steps that lead to it."""

    info: CubeInfo
    days: np.ndarray
    """The days of the acquisitions, since the first."""
    asked: np.ndarray
    """The days of the new dates. A date with no time stands for the acquisitions' usual hour."""
    indices: Indices | None
    steps: tuple[PostStep, ...]

    @classmethod
    def of(
        cls, info: CubeInfo, settings: Settings, sample: np.ndarray | None = None, rule: QaRule | None = None
    ) -> "Target":
        """Plans the steps for an input, and refuses settings that do not fit it.

        Indices can be computed only once there is a (pixels, bands, dates) `sample` of the clear values.
        `rule` is that of the quality band.
        """
        options, acquired = settings.series, [date for date in info.dates if date]
        if bool(options.every) == bool(options.at):
            text = "say which dates to estimate: give either {every} or {at}"
            raise InputError(Message(text, every="10d", at="DATE,DATE"))
        if not options.index and (options.index_bands or options.reflectance):
            raise InputError(
                Message("{index_bands} and {reflectance} are for indices: add {index}", index="ndvi")
            )
        if len(acquired) < max(len(info.dates), 2):
            raise InputError(
                "a time series needs at least two acquisitions, each with its date: name the files by date, "
                "list them with dates in a CSV file, or give a cube with a time coordinate"
            )
        dates = _new_dates(acquired, settings)
        hours = sorted(date - datetime.combine(date, time()) for date in acquired)
        moments = [date + hours[len(hours) // 2] * (date.time() == time()) for date in dates]
        seconds = epoch_seconds([*acquired, *moments], info.calendar)
        days, asked = np.split((seconds - seconds[0]) / timedelta(1).total_seconds(), [len(acquired)])

        steps: list[PostStep] = [Resampling(asked)]
        if settings.scene.offsets:
            taken_off = parse_offsets(settings.scene.offsets, info.dates)
            info = replace(info, bands=tuple(without_offset(band, taken_off) for band in info.bands))
        info = replace(info, dates=tuple(dates), axes=info.axes if "t" in info.axes else "t" + info.axes)
        if indices := Indices.of(info, options) if options.index else None:
            if sample is not None:
                indices = indices.settled(info, settings, sample, rule)
            steps.append(SpectralIndices(indices))
            info = _as_floats(info, indices.names)
        return cls(info, days, asked, indices, tuple(steps))

    @property
    def distance_info(self) -> CubeInfo:
        """Describes the cube of the `distance`."""
        return replace(_as_floats(self.info, (_DISTANCE_BAND,)), bands=(Band(_DISTANCE_BAND, unit="d"),))

    def distance(self, trusted: np.ndarray) -> np.ndarray:
        """Returns the (rows, cols, 1, new dates) days to each pixel's nearest clear date; NaN if it has none.

        `trusted` flags the (rows, cols, bands, dates) entries that are observed and not suspect.
        """
        order = np.argsort(self.days, kind="stable")
        days, asked = self.days[order].astype(np.float32), self.asked.astype(np.float32)
        seen = np.where(np.asarray(trusted.any(2))[:, :, order], days, np.nan)
        seen = np.pad(seen, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
        latest, coming = np.fmax.accumulate(seen, 2), np.fmin.accumulate(seen[:, :, ::-1], 2)[:, :, ::-1]
        place = np.searchsorted(days, asked)
        return np.fmin(asked - latest[:, :, place], coming[:, :, place + 1] - asked)[:, :, None]


def _as_floats(info: CubeInfo, names: tuple[str, ...]) -> CubeInfo:
    """Describes a float32 cube of these bands, each a variable of its own where a format has variables."""
    info = replace(info, dtype=np.dtype(np.float32), nodata=np.nan, reserved=(), wavelength_unit=None)
    return replace(info, bands=tuple(map(Band, names)), variable=",".join(names), axes="tyx")


def _new_dates(acquired: Sequence[datetime], settings: Settings) -> list[datetime]:
    """Returns the dates that `at` lists, or those that `every` gives within the period."""
    period = parse_period(settings.scene.period) if settings.scene.period else Period(None, None)
    first, last = period.first or min(acquired).date(), period.last or max(acquired).date()
    every, listed = settings.series.every, settings.series.at
    dates = _regular(first, last, every) if every else sorted(set(map(datetime.fromisoformat, listed)))
    if len(dates) > _MOST_DATES:
        raise InputError(
            Message("that is more than {:,} dates: raise {every}, or shorten {period}", _MOST_DATES)
        )
    return dates


def _regular(first: date, last: date, every: str) -> list[datetime]:
    """Returns evenly spaced dates.

    A monthly step keeps the day of the month, or takes a short month's last.
    """
    from dateutil.relativedelta import relativedelta

    start = datetime.combine(first, time())
    if every == MONTH:
        span = relativedelta(last, first)
        return [start + relativedelta(months=count) for count in range(12 * span.years + span.months + 1)]
    return [
        start + timedelta(day)
        for day in range(0, (last - first).days + 1, int(every[:-1]))[: _MOST_DATES + 1]
    ]
