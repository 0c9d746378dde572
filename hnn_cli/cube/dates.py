"""Reads dates from file names, tags and lists, and converts the time coordinates of the CF conventions.

Every date is a naive `datetime` in UTC.

CF's model calendars (section 4.4 of the conventions) have days that ours lacks, such as 30 February. A date
keeps its year, month, day and time. Where a model's February is longer than ours, its days from the 28th on
are compressed into what is left of our February, so that each is a `datetime` and their order is kept.
"""

import re
from calendar import monthrange
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

_YEAR = r"(?<!\d)(?P<year>19[6-9]\d|20\d\d)"
_TIME = (
    r"(?:[Tt_ -]?(?P<hour>[01]\d|2[0-3])(?P<colon>[-_:.]?)(?P<minute>[0-5]\d)(?P=colon)(?P<second>[0-5]\d))?"
)
# Sentinel-2's long names give the time of creation first, and that of sensing after a V.
_SENSING = re.compile(rf"(?<=_V){_YEAR}(?P<month>\d\d)(?P<day>\d\d){_TIME}(?=_\d{{8}}T)")
# The first pattern that fits wins, so that a day is never cut short to a month.
_DATE_PATTERNS = (
    _SENSING,
    re.compile(r"(?<=L[CEOTM]0\d{7})(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=\d\d(?:T[12]|RT))"),
    # GOES gives the start of the scan by the day of the year, and MODIS and HLS that of the acquisition.
    re.compile(rf"(?<=_s){_YEAR}(?P<of_year>\d{{3}}){_TIME}(?=\d_e\d{{14}})"),
    re.compile(rf"(?:(?<=[._]A)|(?<=doy)){_YEAR}(?P<of_year>\d{{3}})(?![\dT])"),
    re.compile(rf"{_YEAR}(?P<of_year>\d{{3}})(?=T\d{{6}}){_TIME}(?!\d)"),
    re.compile(r"(?<=L[CEOTM]\d{7})(?P<year>\d{4})(?P<of_year>\d{3})(?=[A-Z]{3})"),
    re.compile(rf"{_YEAR}(?P<dash>[-_./]?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d){_TIME}(?!\d)"),
    re.compile(rf"{_YEAR}(?P<dash>[-_./])(?P<month>\d\d?)(?P=dash)(?P<day>\d\d?)(?!\d)"),
    re.compile(rf"{_YEAR}(?P<of_year>\d{{3}}){_TIME}(?!\d)"),
)
_MONTH = re.compile(rf"{_YEAR}[-_]?(?P<month>0[1-9]|1[0-2])(?![-_.]?\d)")
_OF_CREATION = re.compile(
    r"(?<![a-z])(creat(ed|ion)|proc(essed|essing)?|produc(ed|tion)|generated|export(ed)?|download(ed)?)"
    r"[-_ ]?(on|at|date|time)?[-_ ]?$",
    re.IGNORECASE,
)
_MONTH_NAME = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR_LAST = re.compile(
    rf"((?<!\d)\d\d?(([-_.])\d\d?\3|[-_ ]?{_MONTH_NAME}[-_ ]?)|(?<![a-z]){_MONTH_NAME}[-_ ]?\d\d?[-_ ])"
    r"(19|20)\d\d(?!\d)",
    re.IGNORECASE,
)
_DATE_TAGS = (
    "acquisitiondatetime",
    "acquisitiondate",
    "acquisitiontime",
    "dateacquired",
    "sensingtime",
    "sensingdate",
    "productstarttime",
    "datatakedatatakesensingstart",
    "timecoveragestart",
    "rangebeginningdate",
    "datetime",
    "date",
    "time",
)
_EXCEL_EPOCH = datetime(1899, 12, 30)

STANDARD = "standard"
_MONTH_LENGTHS = {
    "noleap": (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31),
    "all_leap": (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31),
    "360_day": (30,) * 12,
}
_ALIASES = {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)


class AmbiguousDateError(ValueError):
    """Day and month could be either way round."""


def split_date(name: str, months: bool = False) -> tuple[datetime | None, str]:
    """Returns the acquisition date in a name, or None, and the name without it.

    The first date counts, unless it is labelled as that of creation and there is another. With `months`,
    2020-03 counts as 1 March.
    """
    matches = [match for pattern in _DATE_PATTERNS for match in pattern.finditer(name)]
    matches.sort(key=lambda match: bool(_OF_CREATION.search(name, 0, match.start())))
    for match in [*matches, *_MONTH.finditer(name)] if months else matches:
        with suppress(ValueError):
            return _date_of(match), f"{name[: match.start()]} {name[match.end() :]}"
    return None, name


def sensing_date(name: str) -> datetime | None:
    """Returns the date that a long Sentinel-2 name marks as that of sensing, or None."""
    match = _SENSING.search(name)
    return split_date(name[match.start() - 2 :])[0] if match else None


def year_last_date(name: str) -> str | None:
    """Finds a date such as 22-01-2019 or 22Jan2019 in a name, and returns it as text for `parse_dates`."""
    match = _YEAR_LAST.search(name)
    return match[0].replace("_", "-") if match else None


def without_date(name: str) -> str:
    """Returns the name with a space in place of its date."""
    date, rest = split_date(name)
    return rest if date else _YEAR_LAST.sub(" ", name)


def date_in_tags(tags: Mapping[str, str]) -> datetime | None:
    """Returns the acquisition date that a file's metadata tags give, or None."""
    by_key = {re.sub("[^a-z]", "", key.lower()): value for key, value in tags.items()}
    return next(filter(None, (split_date(by_key.get(key, ""))[0] for key in _DATE_TAGS)), None)


def tiff_date(tags: Mapping[str, str]) -> datetime | None:
    """Returns the date in TIFF's own DateTime tag, which many programs set to the time of writing."""
    return split_date(tags.get("TIFFTAG_DATETIME", "").replace(":", "-"))[0]


def parse_dates(texts: Sequence[str], hints: Sequence[datetime | None] = ()) -> list[datetime | None]:
    """Parses dates that are all written in one way. A text that is no date gives None.

    Whether the day or the month comes first is settled by all the texts together, or else by `hints`, which
    are the dates as known from elsewhere. If neither settles it, AmbiguousDateError is raised.
    """
    day_first, month_first = ([_parse(text, order) for text in texts] for order in (True, False))
    if day_first == month_first:
        return day_first

    def support(dates: list[datetime | None]) -> tuple[int, int]:
        """Counts the dates that parsed, and those that agree with their hints."""
        pairs = zip(dates, hints, strict=False)
        return sum(map(bool, dates)), sum(bool(a and b and a.date() == b.date()) for a, b in pairs)

    if support(day_first) == support(month_first):
        pairs = zip(texts, day_first, month_first, strict=True)
        raise AmbiguousDateError(next(text for text, one, other in pairs if one != other))
    return max(day_first, month_first, key=support)


def date_label(dates: Sequence[datetime | None], step: int) -> str:
    """Returns the date at a time index as YYYY-MM-DD, or as "date 3" if it is unknown."""
    date = dates[step]
    return f"{date:%Y-%m-%d}" if date else f"date {step + 1}"


def _date_of(match: re.Match[str]) -> datetime:
    parts = {key: int(text) for key, text in match.groupdict("").items() if text.isdigit()}
    of_year = parts.pop("of_year", 1)
    date = datetime(**{"month": 1, "day": 1, **parts}, tzinfo=None) + timedelta(of_year - 1)
    if date.year != parts["year"]:
        raise ValueError("no such day of the year")
    return date


def _parse(text: str, day_first: bool) -> datetime | None:
    """Parses one complete date, also an Excel serial number or YYYYDDD, or returns None."""
    from dateutil import parser

    text = text.strip()
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        return _EXCEL_EPOCH + timedelta(float(text.replace(",", ".")))
    if re.fullmatch(r"\d{7}", text):
        return split_date(text)[0]
    # Dotted dates put the day first everywhere, and a leading year is followed by the month.
    day_first = (day_first or bool(re.match(r"\d\d?\.\d", text))) and not re.match(r"\d{4}", text)
    leading = re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", text)
    if leading and int(leading[2 if day_first else 1]) > 12:
        return None
    try:
        # What is left out is taken from the default, so two defaults show whether the date is complete.
        date, check = (
            parser.parse(text, default=datetime(year, step, step), dayfirst=day_first, tzinfos=_offset)
            for year, step in ((2000, 1), (2004, 3))
        )
    except (ValueError, OverflowError, ArithmeticError):
        return None
    if date != check or not 1900 < date.year < 2200:
        return None
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def _offset(zone: str | None, seconds: int | None) -> int | None:
    """Gives dateutil a time zone's offset.

    A zone that is only named is ignored, since names are ambiguous.
    """
    return seconds


def calendar_of(name: str | None) -> str:
    """Returns the name of a CF model calendar, or `STANDARD` for one that counts real days."""
    name = _calendar_name(name)
    return name if name in _MONTH_LENGTHS else STANDARD


def cf_dates(values: Any, units: str | None, calendar: str | None) -> tuple[datetime, ...]:
    """Returns the dates of a CF time coordinate, with units such as "days since 2015-08-01".

    The result is empty if the values are no dates.
    """
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(.+)", units or "", re.IGNORECASE)
    values = np.ravel(values)
    if not match or values.dtype.kind not in "iuf":
        return ()
    import cftime

    unit, calendar = match[1].lower(), _calendar_name(calendar)
    if unit == "nanoseconds":  # xarray writes these, and cftime stops at microseconds.
        values, unit = values // 1000, "microseconds"
    elif unit.startswith(("month", "year")):  # Whole months are meant, which cftime has only in 360_day.
        values, unit, calendar = values * (12.0 if "year" in unit else 1.0), "months", "360_day"
    try:
        dates: Any = cftime.num2date(values, f"{unit} since {match[2]}", calendar)
        return tuple(_as_datetime(date) for date in dates)
    except (AttributeError, OverflowError, TypeError, ValueError):
        return ()


def epoch_seconds(dates: Sequence[datetime], calendar: str = STANDARD) -> np.ndarray:
    """Returns the seconds since 1970 of each date, as the calendar counts them.

    A day that the calendar lacks counts as the end of its month.
    """
    if calendar == STANDARD:
        return np.array([(date - _EPOCH).total_seconds() for date in dates])
    lengths = _MONTH_LENGTHS[calendar]
    seconds = []
    for date in dates:
        days = (date - datetime(date.year, date.month, 1)) / _DAY
        if date.month == 2 and days > 27:
            days = 27 + (days - 27) / _february_scale(date.year, calendar)
        before = (date.year - _EPOCH.year) * sum(lengths) + sum(lengths[: date.month - 1])
        seconds.append(round((before + min(days, lengths[date.month - 1])) * _DAY.total_seconds(), 3))
    return np.array(seconds)


def days_since(start: datetime, dates: Sequence[datetime], calendar: str) -> np.ndarray:
    """Returns the days from `start` to each date, as the calendar counts them."""
    seconds = epoch_seconds([start, *dates], calendar)
    return np.asarray((seconds[1:] - seconds[0]) / _DAY.total_seconds())


def _calendar_name(name: str | None) -> str:
    name = (name or STANDARD).strip().lower()
    return _ALIASES.get(name, name)


def _february_scale(year: int, calendar: str) -> float:
    """Returns the length, in our days, of each of the calendar's February days from the 28th on."""
    return min(1, (monthrange(year, 2)[1] - 27) / (_MONTH_LENGTHS[calendar][1] - 27))


def _as_datetime(date: Any) -> datetime:
    """Converts a cftime date."""
    if date.calendar == "julian":
        date = date.change_calendar("proleptic_gregorian")
    time = timedelta(hours=date.hour, minutes=date.minute, seconds=date.second, microseconds=date.microsecond)
    if date.calendar in _MONTH_LENGTHS and date.month == 2 and date.day >= 28:
        since_28th = _DAY * (date.day - 28) + time
        return datetime(date.year, 2, 28) + since_28th * _february_scale(date.year, date.calendar)
    return datetime(date.year, date.month, date.day) + time
