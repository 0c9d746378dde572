"""The new dates of a time series, and how they lie to the acquisitions."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property, partial
from itertools import islice

import numpy as np

from hnn_cli.cube import CubeInfo
from hnn_cli.cube.dates import days_since
from hnn_cli.errors import InputError
from hnn_cli.messages import Message
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import DEKAD, MONTHS_IN_STEP
from hnn_cli.options.values import Period, parse_period

SAME_DAY = 0.5
"""Moments that are fewer days apart than this count as one day."""
_MOST_DATES = 10_000
_DEKAD_STARTS = (1, 11, 21)


@dataclass(frozen=True)
class Schedule:
    """Holds the new dates. Each stands for a moment or, in a composite, for the step that starts on it."""

    dates: tuple[datetime, ...]
    days: np.ndarray
    """The days of the acquisitions, since the first."""
    asked: np.ndarray
    """The days on which to estimate. A date with no time stands for the acquisitions' usual hour, and a
    step for the mean day of its acquisitions, or else for its middle."""
    spans: np.ndarray | None = None
    """In a composite, the (2, new dates) first and last calendar day of each step."""
    calendar_days: np.ndarray | None = None
    """In a composite, the calendar day of each acquisition."""

    @classmethod
    def of(cls, info: CubeInfo, settings: Settings) -> "Schedule":
        """Chooses the new dates for an input, or refuses one that is no series."""
        options, acquired = settings.series, [date for date in info.dates if date]
        if len(acquired) < max(len(info.dates), 2):
            raise InputError(
                "a time series needs at least two acquisitions, each with its date: name the files by date, "
                "list them with dates in a CSV file, or give a cube with a time coordinate"
            )
        period = parse_period(settings.scene.period) if settings.scene.period else Period(None, None)
        first, last = period.first or min(acquired).date(), period.last or max(acquired).date()
        dates = _new_dates(_midnight(first), _midnight(last), settings)
        days_of = partial(days_since, acquired[0], calendar=info.calendar)
        days = days_of(acquired)
        if not options.composite:
            hours = sorted(date - _midnight(date) for date in acquired)
            moments = [date + hours[len(hours) // 2] * (date.time() == time()) for date in dates]
            return cls(dates, days, days_of(moments))
        ends = [*(date - timedelta(1) for date in dates[1:]), _midnight(last)]
        spans = np.array([days_of(dates), days_of(ends)])
        calendar_days = days_of(list(map(_midnight, acquired)))
        held = ((days[_within(calendar_days, *span)], span) for span in spans.T)
        asked = np.array([own.mean() if len(own) else span.mean() + SAME_DAY for own, span in held])
        return cls(dates, days, asked, spans, calendar_days)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """Returns the indices of the acquisitions in each step of a composite."""
        assert self.spans is not None and self.calendar_days is not None
        return [np.flatnonzero(_within(self.calendar_days, *span)) for span in self.spans.T]

    def count(self, clear: np.ndarray) -> np.ndarray:
        """Counts the (rows, cols, dates) `clear` flags in each step, as (rows, cols, 1, new dates)."""
        return np.stack([clear[:, :, own].sum(2, np.uint16) for own in self.members], 2)[:, :, None]

    def distance(self, clear: np.ndarray) -> np.ndarray:
        """Returns the (rows, cols, 1, new dates) days to each pixel's nearest clear date; NaN if it has none.

        `clear` is (rows, cols, dates). In a composite, they are whole days from the step's nearer end.
        """
        days = (self.days if self.calendar_days is None else self.calendar_days).astype(np.float32)
        first, last = np.array([self.asked] * 2 if self.spans is None else self.spans, np.float32)
        order = np.argsort(days, kind="stable")
        seen = np.where(clear[:, :, order], days[order], np.nan)
        seen = np.pad(seen, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
        latest, coming = np.fmax.accumulate(seen, 2), np.fmin.accumulate(seen[:, :, ::-1], 2)[:, :, ::-1]
        place = np.searchsorted(days[order], last, "right")
        before, after = np.maximum(first - latest[:, :, place], 0), coming[:, :, place + 1] - last
        return np.fmin(before, after)[:, :, None]


def _midnight(day: date) -> datetime:
    return datetime.combine(day, time())


def _within(days: np.ndarray, first: float, last: float) -> np.ndarray:
    return (first <= days) & (days <= last)


def _new_dates(first: datetime, last: datetime, settings: Settings) -> tuple[datetime, ...]:
    """Returns the dates that `at` lists, those that `every` gives, or else the start of the one composite."""
    options = settings.series
    dates = sorted(set(map(datetime.fromisoformat, options.at))) or [first]
    if options.every:
        if options.every == DEKAD and options.composite:  # The dekad that holds the first day counts too.
            first = first.replace(day=max(day for day in _DEKAD_STARTS if day <= first.day))
        dates = list(islice(_regular(first, last, options.every), _MOST_DATES + 1))
    if not dates:
        raise InputError(Message("no dekad starts in these days: lengthen {period}, or give {at}"))
    if len(dates) > _MOST_DATES:
        raise InputError(
            Message("that is more than {:,} dates: raise {every}, or shorten {period}", _MOST_DATES)
        )
    return tuple(dates)


def _regular(first: datetime, last: datetime, every: str) -> Iterator[datetime]:
    """Yields the dates at a step. One of months keeps the day of the month, or takes a short month's last."""
    from dateutil.relativedelta import relativedelta

    months = 12 * (last.year - first.year) + last.month - first.month + 1
    if every == DEKAD:
        dates = (first + relativedelta(months=n, day=day) for n in range(months) for day in _DEKAD_STARTS)
    elif every in MONTHS_IN_STEP:
        dates = (first + relativedelta(months=n) for n in range(0, months, MONTHS_IN_STEP[every]))
    else:
        dates = (first + timedelta(day) for day in range(0, (last - first).days + 1, int(every[:-1])))
    return (date for date in dates if first <= date <= last)
