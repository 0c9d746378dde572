"""Reads the flags that name some dates of a series: `--offset` and `--hide-dates`."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from hnn_cli.cube.dates import split_date
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

_SPELLING = "with YYYY-MM-DD or a date's number from 1."
_FORMS = f"Write DATE=VALUE, FIRST..LAST=VALUE or FIRST..=VALUE, {_SPELLING}"


def parse_offsets(texts: Sequence[str], dates: Sequence[datetime | None]) -> np.ndarray | None:
    """One value for each date. A later text wins over an earlier one."""
    if not texts:
        return None
    offsets = np.zeros(len(dates), np.float32)
    for text in texts:
        span, _, value = text.rpartition("=")
        try:
            number, chosen = float(value), _within(span, dates)
        except ValueError:
            raise InputError(
                Message("{offsets} cannot be read for these dates. {}", _FORMS, offsets=text)
            ) from None
        if not (chosen.any() and abs(number) < np.finfo(np.float32).max):
            raise InputError(
                Message("{offsets} gives no date of the input a value. {}", _FORMS, offsets=text)
            )
        offsets[chosen] = number
    return offsets


def parse_hidden_dates(spans: Sequence[str], dates: Sequence[datetime | None]) -> np.ndarray:
    """Whether each date is named."""
    hidden = np.zeros(len(dates), bool)
    for span in spans:
        chosen = np.zeros_like(hidden)
        with suppress(ValueError):
            chosen = _within(span, dates)
        if not chosen.any():
            raise InputError(
                Message(
                    "{hide_dates} names no date of the input. Write DATE or FIRST..LAST, {}",
                    _SPELLING,
                    hide_dates=span,
                )
            )
        hidden |= chosen
    return hidden


def _within(span: str, dates: Sequence[datetime | None]) -> np.ndarray:
    first, dots, last = span.partition("..")
    return _reached(first, dates, 1) & _reached(last if dots else first, dates, -1) & bool(span.strip())


def _reached(end: str, dates: Sequence[datetime | None], direction: int) -> np.ndarray:
    """The dates from `end` on, or with a direction of -1 up to it. An empty end leaves the span open."""
    end = end.strip()
    if not end:
        return np.ones(len(dates), bool)
    day, rest = split_date(end)
    if day is None:
        return direction * (np.arange(1, len(dates) + 1) - int(end)) >= 0
    if rest.strip() or not all(dates):
        raise ValueError(end)
    return np.array([direction * (date.date() - day.date()).days >= 0 for date in dates if date])
