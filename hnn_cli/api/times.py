"""Reads the dates that a caller gives, or that a time coordinate holds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from hnn_cli.cube.dates import STANDARD, AmbiguousDateError, calendar_of, cf_dates, parse_dates, split_date
from hnn_cli.errors import InputError

Dates = tuple[datetime | None, ...]
_EPOCH = datetime(1970, 1, 1)
_SECONDS = "seconds since 1970-01-01"
_MOST_DAYS = 700_000
"""The most days on either side of the epoch that a date can hold."""
_JULIAN_EPOCH = 2_440_587.5
"""The Julian day of the epoch."""
_FORMS = "give dates, ISO texts or day numbers since 1970"


def dates_of(given: Sequence[Any], count: int, exact: bool) -> tuple[Dates, str]:
    """Returns `count` dates, texts or numbers as datetimes, and their calendar.

    Unless they must be `exact`, numbers in any unit will do, and keep only their spacing.
    """
    times = np.asarray(given)
    if times.shape != (count,):
        raise InputError(f"there are {times.size} dates for a series of {count}: give one for each")
    calendar = STANDARD
    try:
        if times.dtype.kind in "iuf":
            dates = _of_numbers(times, exact)
        elif times.dtype.kind in "Mm":
            since = times.astype("M8[s]") - np.datetime64(_EPOCH) if times.dtype.kind == "M" else times
            dates = _of_days(since / np.timedelta64(1, "D"))
        elif (calendar := calendar_of(getattr(times[0], "calendar", None))) != STANDARD:
            import cftime

            dates = cf_dates(cftime.date2num(times, _SECONDS, calendar), _SECONDS, calendar)
        else:
            dates = _of_objects(times.astype(str) if times.dtype.kind == "S" else times)
    except AmbiguousDateError as error:
        raise InputError(
            f"day and month could be swapped in the date {error}: write it as YYYY-MM-DD"
        ) from None
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"cannot read the dates ({error}): {_FORMS}") from None
    if len(dates) < count or not all(dates):
        raise InputError(f"a date is missing or cannot be read: {_FORMS}, one for each step of the series")
    return dates, calendar


def dates_along(array: Any, dimension: Any, exact: bool) -> tuple[Dates, str]:
    """Returns the dates of a DataArray's time dimension and their calendar. They are None if it has none."""
    count, along = (
        array.sizes[dimension],
        [each for each in array.coords.values() if each.dims == (dimension,)],
    )
    own = [each for each in along if each.name == dimension]
    dated = [each for each in (*own, *along) if each.dtype.kind == "M"]
    times = next(iter(own if own and own[0].dtype.kind == "O" else dated or own), None)
    if times is None:
        return (None,) * count, STANDARD
    values, units = times.to_numpy(), str(times.attrs.get("units", ""))
    if values.dtype.kind in "iuf" and " since " in units.lower():
        # A Julian date counts as the day that it is written as, here as in a decoded coordinate.
        calendar = calendar_of(name := times.attrs.get("calendar"))
        if not (dates := cf_dates(values, units, calendar if str(name).lower() == "julian" else name)):
            raise InputError(f"cannot read the time coordinate in {units!r}: give dates")
        return dates, calendar
    if exact and values.dtype.kind in "iuf" and not re.fullmatch(r"(?i)|d|days?.*|.*%Y.*|yyyy.*", units):
        raise InputError(f"the time coordinate counts {units!r} from no known date: give dates")
    is_text = all(isinstance(value, str) for value in values)
    if is_text and not any(re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", value) for value in values):
        return (None,) * count, STANDARD
    return dates_of(values, count, exact)


def as_coordinate(dates: Dates) -> np.ndarray:
    """Returns dates as datetime64: in nanoseconds, as xarray usually has them, if those reach that far."""
    are_near = all(moment and 1678 <= moment.year <= 2261 for moment in dates)
    return np.array(dates, "datetime64[ns]" if are_near else "datetime64[us]")


def _of_numbers(numbers: np.ndarray, exact: bool) -> Dates:
    """Reads 20230421, 2023111 and 202304 as the dates that they spell, and other numbers as days."""
    if not np.isfinite(numbers).all():
        return ()
    spelt = [split_date(f"{number:.0f}", months=True)[0] for number in numbers]
    if all(spelt) and not (numbers % 1).any():
        return tuple(spelt)
    for epoch in 0, _JULIAN_EPOCH:
        if abs(days := numbers.astype(float) - epoch).max() < _MOST_DAYS:
            return _of_days(days)
    if exact:
        raise InputError(f"{numbers.max():.0f} is no date, and its unit is not known: {_FORMS}")
    steps = numbers.astype(float) - numbers.min()
    return _of_days(steps if steps.max() < _MOST_DAYS else steps / np.median(np.diff(np.unique(steps))))


def _of_days(days: np.ndarray) -> Dates:
    return tuple(_EPOCH + timedelta(float(day)) if np.isfinite(day) else None for day in days)


def _of_objects(items: np.ndarray) -> Dates:
    """Reads dates of any class, and texts. Those that are not ISO must all be written in one way."""
    known = [_of_object(item) for item in items]
    if all(known):
        return tuple(known)
    texts = [
        item if isinstance(item, str) and not own else "" for item, own in zip(items, known, strict=True)
    ]
    parsed = zip(known, parse_dates(texts), texts, strict=True)
    return tuple(own or other or split_date(text, months=True)[0] for own, other, text in parsed)


def _of_object(item: Any) -> datetime | None:
    if hasattr(item, "calendar"):  # Of cftime, in a calendar that counts real days.
        return datetime(*item.timetuple()[:6])
    if isinstance(item, np.datetime64):
        item = item.astype("datetime64[s]")
    if isinstance(item, str | date | np.datetime64):
        with suppress(ValueError):
            text = str(item).strip()
            moment = datetime.fromisoformat(text + "-01-01" * bool(re.fullmatch(r"\d{4}", text)))
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return None
