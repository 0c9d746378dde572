"""Turns what a user typed or saved into checked values, in the same way for flags, YAML and Python.

In order: decoding a file; applying parsers; parsers of single values; parsers of lists and sections; periods
and boxes. A `Parser` takes one value, and either returns it converted or raises a ValueError that says what
to give. `parse` adds the option's name to that message.
"""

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
_DAY = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?))?|(\d\d)(\d\d))?")
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
"""With "ascii" among them, charset-normalizer takes clean UTF-8 at once and tries no other."""


def decoded(data: bytes) -> str:
    """Returns the text of a file that a user saved, in Unicode or in Windows' Western code page.

    Bytes that fit none of these encodings give an empty text.
    """
    from charset_normalizer import from_bytes

    # At the usual threshold, a few accents or symbols make a short file look too messy to be text.
    best = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False).best()
    return "" if best is None else str(best)


def check_keys(given: Mapping[str, Any], parsers: Mapping[str, Parser], where: str = "") -> dict[str, Any]:
    """Returns the mapping with each value parsed, and without those that are None.

    An unknown or repeated key is refused. Keys may differ in letter case, dashes and underscores. Every
    message starts with `where`, such as the name of the file.
    """
    keys = {_normalised(key): key for key in parsers}
    checked, seen, prefix = {}, set(), f"{where}: " if where else ""
    for written, value in given.items():
        key = keys.get(_normalised(written))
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
    """Returns the parsed value, or raises an InputError that names the option and quotes the value."""
    try:
        return parser(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except ValueError as error:
        raise InputError(f"{name} cannot be {_quote(value)}: {error}") from None


def nearest(word: str, known: Iterable[str]) -> str:
    """Returns the known word that is most like a misspelt one."""
    typed = _normalised(word[:_LONGEST_QUOTE])
    return max(known, key=lambda name: difflib.SequenceMatcher(None, typed, _normalised(name)).ratio())


def _normalised(word: str) -> str:
    """Returns the word without case, dashes, underscores and spaces."""
    return re.sub(r"[-_\s]", "", unicodedata.normalize("NFKC", word)).casefold()


def _quote(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a section"
    shown = str(value)
    return repr(shown if len(shown) <= _LONGEST_QUOTE else shown[:_LONGEST_QUOTE] + "...")


def text(value: Any) -> str:
    """Parses one value that is not empty, and strips its spaces."""
    if isinstance(value, dict | list | tuple) or not str(value).strip() or "\0" in str(value):
        raise ValueError("give one value")
    return str(value).strip()


def number(value: Any) -> float:
    """Parses a number. A decimal comma is taken where it cannot be a thousands separator."""
    written = text(value).replace("−", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", written):
        raise ValueError("the comma is ambiguous; use a decimal point and no thousands separator")
    try:
        return float(written.replace(",", "."))
    except ValueError:
        raise ValueError("give a number") from None


def positive(value: Any) -> float:
    """Parses a finite number above 0."""
    if not 0 < (result := number(value)) < math.inf:
        raise ValueError("give a number above 0")
    return result


def non_negative(value: Any) -> float:
    """Parses a finite number that is 0 or more."""
    if not 0 <= (result := number(value)) < math.inf:
        raise ValueError("give a number that is 0 or more")
    return result


def up_to(most: float) -> Parser:
    """Returns a parser of numbers from 0 to `most`, which may be written in percent."""

    def parser(value: Any) -> float:
        written = text(value)
        result = number(written.removesuffix("%")) / (100 if written.endswith("%") else 1)
        if not 0 <= result <= most:
            raise ValueError(f"give a number from 0 to {most:g}")
        return result

    return parser


def integer(low: int, high: int | None = None) -> Parser:
    """Returns a parser of whole numbers from `low` to `high`, both included."""

    def parser(value: Any) -> int:
        written = text(value)
        result = int(written) if re.fullmatch(r"\d{1,40}", written) else number(written)
        if not (low <= result <= (math.inf if high is None else high) and float(result).is_integer()):
            raise ValueError(f"give a whole number from {low} " + ("up" if high is None else f"to {high}"))
        return int(result)

    return parser


def share(value: Any) -> float:
    """Parses a share from 0 to 1, written as 0.05 or as 5%."""
    written = text(value)
    percent = written.endswith("%")
    typed = number(written.removesuffix("%"))
    result = float(Decimal(repr(typed)) / 100) if percent else typed  # so that 0.7% is exactly 0.007
    if not 0 <= result <= 1:
        example = typed if not percent and 1 < typed < 100 else 5
        raise ValueError(f"give a share between 0 and 1, such as {example / 100:g} or {example:g}%")
    return result


def rate(value: Any) -> float:
    """Parses a sampling rate, which is a share above 0."""
    if (result := share(value)) == 0:
        raise ValueError("that keeps nothing; give a share above 0, such as 0.05 or 5%")
    return result


def switch(value: Any) -> bool:
    """Parses true or false, also spelt as yes, no, on, off, 1 or 0."""
    if (word := text(value).casefold()) not in _SWITCHES:
        raise ValueError("give true or false")
    return _SWITCHES[word]


def one_of(*choices: str) -> Parser:
    """Returns a parser of these choices, which ignores letter case, dashes and underscores."""
    by_spelling = {_normalised(choice): choice for choice in choices}

    def parser(value: Any) -> str:
        word = text(value)
        if _normalised(word) not in by_spelling:
            raise ValueError(
                f"the nearest valid value is {nearest(word, choices)!r} (of {', '.join(choices)})"
            )
        return by_spelling[_normalised(word)]

    return parser


def list_of(item: Parser) -> Parser:
    """Returns a parser that makes a tuple of a list, or of a single value."""
    return lambda value: tuple(
        parse(item, each, "an item") for each in (value if isinstance(value, list | tuple) else [value])
    )


def comma_separated(item: Parser) -> Parser:
    """Returns a parser that makes a tuple of a list, or of the text A,B,C."""
    return lambda value: list_of(item)(value.split(",") if isinstance(value, str) else value)


def interval(item: Parser) -> Parser:
    """Returns a parser of [low, high]. A single value stands for both ends."""

    def parser(value: Any) -> tuple[float, float]:
        ends = list_of(item)(value) if isinstance(value, list) else (item(value),)
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise ValueError("give one value, or [low, high]")
        return ends[0], ends[-1]

    return parser


def section(parsers: Mapping[str, Parser]) -> Parser:
    """Returns a parser that makes a dict of the keys that are nested under one key."""

    def parser(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"indent its keys below it ({', '.join(parsers)})")
        return check_keys(value, parsers)

    return parser


class Period(NamedTuple):
    """A span of whole days in UTC, both ends included. None leaves an end open."""

    first: date | None
    last: date | None

    def holds(self, moment: datetime) -> bool:
        """Returns whether a time lies within the period."""
        return (self.first or date.min) <= moment.date() <= (self.last or date.max)


class Box(NamedTuple):
    """A bounding box in degrees. If it crosses the antimeridian, its west is greater than its east."""

    west: float
    south: float
    east: float
    north: float

    def __str__(self) -> str:
        return ",".join(f"{round(value, 4):.10g}" for value in self)

    @property
    def unwrapped(self) -> "Box":
        """Returns the same box, with an east above 180 if it crosses the antimeridian."""
        return self._replace(east=self.east + 360 * (self.east < self.west))


def parse_period(text: str) -> Period:
    """Parses FIRST..LAST, or one date. A year or a month stands for all its days."""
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
    """Parses WEST,SOUTH,EAST,NORTH in degrees."""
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
    """Returns the days that a year, month or date covers."""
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
