"""The cube that `hnn timeseries` makes of a series: its dates, and its bands or indices."""

from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.dates import epoch_seconds
from hnn_cli.errors import InputError
from hnn_cli.messages import CommandHint, Message
from hnn_cli.options.config import Config
from hnn_cli.options.timeseries import MONTH
from hnn_cli.options.values import Period, parse_period
from hnn_cli.sensors.indices import Indices

MOST_DATES = 10_000
SAME_DAY = 0.5
"""Moments that are fewer days apart than this."""
DISTANCE = "days_to_observation"


@dataclass(frozen=True)
class Target:
    info: CubeInfo
    days: np.ndarray
    """Of the acquisitions, since the first."""
    asked: np.ndarray
    """Of the new dates, on the same count. A date with no time stands for the acquisitions' usual hour."""
    indices: Indices | None

    @classmethod
    def of(cls, info: CubeInfo, config: Config) -> "Target":
        options, acquired = config.series, [date for date in info.dates if date]
        if bool(options.every) == bool(options.at):
            raise InputError(
                Message(
                    "say which dates to estimate: give either {every} or {at}", every="10d", at="DATE,DATE"
                )
            )
        if not options.index and (options.index_bands or options.reflectance):
            raise InputError(
                Message("{index_bands} and {reflectance} are for indices: add {index}", index="ndvi")
            )
        if len(acquired) < max(len(info.dates), 2):
            raise InputError(
                "a time series needs at least two acquisitions, each with its date: name the files by date, "
                "list them with dates in a CSV file, or give a cube with a time coordinate"
            )
        period = parse_period(config.scene.period) if config.scene.period else Period(None, None)
        first, last = period.first or min(acquired).date(), period.last or max(acquired).date()
        dates = _regular(first, last, options.every) if options.every else _listed(options.at)
        if len(dates) > MOST_DATES:
            raise InputError(
                Message(
                    "that is more than {:,} dates: raise {every}{}",
                    MOST_DATES,
                    CommandHint(", or shorten {period}"),
                )
            )

        hours = sorted(date - datetime.combine(date, time()) for date in acquired)
        moments = [date + hours[len(hours) // 2] * (date.time() == time()) for date in dates]
        seconds = epoch_seconds([*acquired, *moments], info.calendar)
        days, asked = np.split((seconds - seconds[0]) / timedelta(1).total_seconds(), [len(acquired)])
        info = replace(info, dates=tuple(dates), axes=info.axes if "t" in info.axes else "t" + info.axes)
        indices = Indices.of(info, options) if options.index else None
        return cls(_as_floats(info, indices.names) if indices else info, days, asked, indices)

    @property
    def distance_info(self) -> CubeInfo:
        info = _as_floats(self.info, (DISTANCE,))
        return replace(info, bands=(Band(DISTANCE, unit="d"),))


def _as_floats(info: CubeInfo, names: tuple[str, ...]) -> CubeInfo:
    """With these bands, each a variable of its own where the format has variables."""
    info = replace(info, dtype=np.dtype(np.float32), nodata=np.nan, reserved=(), wavelength_unit=None)
    return replace(info, bands=tuple(map(Band, names)), variable=",".join(names), axes="tyx")


def _listed(texts: tuple[str, ...]) -> list[datetime]:
    return sorted(set(map(datetime.fromisoformat, texts)))


def _regular(first: date, last: date, every: str) -> list[datetime]:
    """A month's step keeps the day of the month, or ends the month if it is too short."""
    from dateutil.relativedelta import relativedelta

    start = datetime.combine(first, time())
    if every == MONTH:
        span = relativedelta(last, first)
        return [start + relativedelta(months=count) for count in range(12 * span.years + span.months + 1)]
    return [
        start + timedelta(day) for day in range(0, (last - first).days + 1, int(every[:-1]))[: MOST_DATES + 1]
    ]
