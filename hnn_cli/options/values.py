"""Parsers that serve flags and YAML alike. Each takes a value and raises ValueError with what it expects."""

import calendar
import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from hnn_cli.errors import InputError
from hnn_cli.messages import Message

Parser = Callable[[Any], Any]

_SWITCHES = {"true": True, "yes": True, "on": True, "y": True, "1": True}
_SWITCHES |= {"false": False, "no": False, "off": False, "n": False, "0": False}
_LONGEST_QUOTE = 60
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def check_keys(given: Mapping[str, Any], parsers: Mapping[str, Parser], where: str = "") -> dict[str, Any]:
    """Parses each value that is not None. Keys may differ in letter case, dashes and underscores.

    Every message starts with `where`, such as the name of the file.
    """
    keys = {_bare(key): key for key in parsers}
    checked, seen, prefix = {}, set(), f"{where}: " if where else ""
    for written, value in given.items():
        key = keys.get(_bare(written))
        if key is None:
            hint = f"the nearest valid key is {nearest(written, parsers)!r}"
            raise InputError(f"{prefix}unknown key {_quote(written)}; {hint}")
        if key in seen:
            raise InputError(f"{prefix}the key {key!r} is given twice; keep one")
        seen.add(key)
        if value is not None:
            checked[key] = parse(parsers[key], value, prefix + key)
    return checked


def parse(parser: Parser, value: Any, name: str) -> Any:
    """Parses one value, and names it if it is wrong."""
    try:
        return parser(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except ValueError as error:
        raise InputError(f"{name} cannot be {_quote(value)}: {error}") from None


def decoded(data: bytes) -> str:
    """Returns the text of a file that a user saved, in Unicode or in Windows' Western code page."""
    from charset_normalizer import from_bytes

    best = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0, language_threshold=1.0).best()
    return "" if best is None else str(best)


def nearest(word: str, known: Iterable[str]) -> str:
    typed = _bare(word[:_LONGEST_QUOTE])
    return max(known, key=lambda name: difflib.SequenceMatcher(None, typed, _bare(name)).ratio())


def _bare(word: str) -> str:
    return re.sub(r"[-_\s]", "", unicodedata.normalize("NFKC", word)).casefold()


def _quote(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a section"
    shown = str(value)
    return repr(shown if len(shown) <= _LONGEST_QUOTE else shown[:_LONGEST_QUOTE] + "...")


def text(value: Any) -> str:
    if isinstance(value, dict | list | tuple) or not str(value).strip() or "\0" in str(value):
        raise ValueError("give one value")
    return str(value).strip()


def number(value: Any) -> float:
    """Also takes a decimal comma, where it cannot be a thousands separator."""
    written = text(value).replace("−", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", written):
        raise ValueError("the comma is ambiguous; use a decimal point and no thousands separator")
    try:
        return float(written.replace(",", "."))
    except ValueError:
        raise ValueError("give a number") from None


def positive(value: Any) -> float:
    if not 0 < (result := number(value)) < math.inf:
        raise ValueError("give a number above 0")
    return result


def non_negative(value: Any) -> float:
    if not 0 <= (result := number(value)) < math.inf:
        raise ValueError("give a number that is 0 or more")
    return result


def up_to(most: float) -> Parser:
    """A number from 0, which may be written in percent."""

    def parser(value: Any) -> float:
        written = text(value)
        result = number(written.removesuffix("%")) / (100 if written.endswith("%") else 1)
        if not 0 <= result <= most:
            raise ValueError(f"give a number from 0 to {most:g}")
        return result

    return parser


def integer(low: int, high: int | None = None) -> Parser:
    def parser(value: Any) -> int:
        written = text(value)
        result = int(written) if re.fullmatch(r"\d{1,40}", written) else number(written)
        if not (low <= result <= (math.inf if high is None else high) and float(result).is_integer()):
            raise ValueError(f"give a whole number from {low} " + ("up" if high is None else f"to {high}"))
        return int(result)

    return parser


def share(value: Any) -> float:
    """From 0 to 1, written as 0.05 or as 5%."""
    written = text(value)
    percent = written.endswith("%")
    typed = number(written.removesuffix("%"))
    result = float(Decimal(repr(typed)) / 100) if percent else typed  # so that 0.7% is exactly 0.007
    if not 0 <= result <= 1:
        example = typed if not percent and 1 < typed < 100 else 5
        raise ValueError(f"give a share between 0 and 1, such as {example / 100:g} or {example:g}%")
    return result


def rate(value: Any) -> float:
    """A share that keeps something."""
    if (result := share(value)) == 0:
        raise ValueError("that keeps nothing; give a share above 0, such as 0.05 or 5%")
    return result


def switch(value: Any) -> bool:
    if (word := text(value).casefold()) not in _SWITCHES:
        raise ValueError("give true or false")
    return _SWITCHES[word]


def one_of(*choices: str) -> Parser:
    by_spelling = {_bare(choice): choice for choice in choices}

    def parser(value: Any) -> str:
        word = text(value)
        if _bare(word) not in by_spelling:
            raise ValueError(
                f"the nearest valid value is {nearest(word, choices)!r} (of {', '.join(choices)})"
            )
        return by_spelling[_bare(word)]

    return parser


def list_of(item: Parser) -> Parser:
    """A list, or one value that stands for a list of one. Gives a tuple."""
    return lambda value: tuple(parse(item, each, "an item") for each in _as_list(value))


def comma_separated(item: Parser) -> Parser:
    """A list, which may also be written as A,B,C. Gives a tuple."""
    return lambda value: list_of(item)(value.split(",") if isinstance(value, str) else value)


def interval(item: Parser) -> Parser:
    """[low, high], or one value for both."""

    def parser(value: Any) -> tuple[float, float]:
        ends = list_of(item)(value) if isinstance(value, list) else (item(value),)
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise ValueError("give one value, or [low, high]")
        return ends[0], ends[-1]

    return parser


def section(parsers: Mapping[str, Parser]) -> Parser:
    """Keys nested under a key. Gives a dict."""

    def parser(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"indent its keys below it ({', '.join(parsers)})")
        return check_keys(value, parsers)

    return parser


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


_DAY = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?))?|(\d\d)(\d\d))?")


class Period(NamedTuple):
    """Whole days in UTC, both ends included. None leaves an end open."""

    first: date | None
    last: date | None

    def holds(self, moment: datetime) -> bool:
        return (self.first or date.min) <= moment.date() <= (self.last or date.max)


class Box(NamedTuple):
    """In degrees. One that crosses the antimeridian has its west greater than its east."""

    west: float
    south: float
    east: float
    north: float

    def __str__(self) -> str:
        return ",".join(f"{round(value, 4):.10g}" for value in self)

    @property
    def unwrapped(self) -> "Box":
        """The same box, with an east beyond 180 if it crosses the antimeridian."""
        return self._replace(east=self.east + 360 * (self.east < self.west))


def parse_period(text: str) -> Period:
    """A year or a month stands for all its days."""
    first, dots, last = (part.strip() for part in text.partition(".."))
    try:
        period = Period(_days(first).first, _days(last if dots else first).last)
    except ValueError:
        period = Period(None, None)
    if not any(period):
        raise InputError(
            Message(
                "{period} is not a span of dates. "
                "Write FIRST..LAST, such as 2024-03-01..2024-10-31; one end may be left out.",
                period=text,
            )
        )
    if period.first and period.last and period.first > period.last:
        raise InputError(Message("{period} ends before it begins. Put the earlier date first.", period=text))
    return period


def parse_bbox(text: str) -> Box:
    form = "Write WEST,SOUTH,EAST,NORTH in degrees, longitude first, such as 14.5,45.8,14.6,45.9."
    try:
        box = Box(*map(float, re.split(r"[,\s]+", text.strip("[]() "))))
    except (TypeError, ValueError):
        raise InputError(Message("{bbox} is not four numbers. {}", form, bbox=text)) from None
    if not all(math.fabs(value) <= limit for value, limit in zip(box, (180, 90, 180, 90), strict=True)):
        raise InputError(Message("{bbox} is out of range for longitudes and latitudes. {}", form, bbox=text))
    if box.south >= box.north or box.west == box.east:
        raise InputError(Message("{bbox} encloses nothing. {}", form, bbox=text))
    if box.west > box.east and box.west - box.east < 180:
        raise InputError(
            Message("{bbox} has its west and east swapped, or spans most of the Earth. {}", form, bbox=text)
        )
    return box


def _days(text: str) -> Period:
    if not text:
        return Period(None, None)
    if not (match := _DAY.fullmatch(text)):
        raise ValueError(text)
    year, month, day = (*(int(part) for part in match.groups() if part), None, None)[:3]
    assert year is not None
    if month is None:
        return Period(date(year, 1, 1), date(year, 12, 31))
    if day is None:
        return Period(date(year, month, 1), date(year, month, calendar.monthrange(year, month)[1]))
    return Period(date(year, month, day), date(year, month, day))
