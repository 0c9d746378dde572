"""Adjusts single dates of a series: reads `--offset` and `--hide-dates`, and shifts an image."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from hnn_cli.cube.dates import split_date
from hnn_cli.errors import InputError
from hnn_cli.messages import Message

_SPELLING = "with YYYY-MM-DD or a date's number from 1."
_FORMS = f"Write DATE=VALUE, FIRST..LAST=VALUE or FIRST..=VALUE, {_SPELLING}"

MOST_SHIFT = 5
"""The largest shift that co-registration looks for, in pixels along either axis."""
SHIFT_MARGIN = MOST_SHIFT + 2
"""How far around a window its shifted values come from."""
_LEAST_SHIFT = 0.1
"""A date with a smaller shift keeps its values, since resampling blurs a little."""


def parse_offsets(texts: Sequence[str], dates: Sequence[datetime | None]) -> np.ndarray:
    """Returns the (dates,) values of texts such as FIRST..LAST=VALUE. A later text wins."""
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
    """Returns (dates,) flags of the dates that the spans name."""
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
    """Flags the dates in a span, which is DATE or FIRST..LAST."""
    first, dots, last = span.partition("..")
    return _reached(first, dates, 1) & _reached(last if dots else first, dates, -1) & bool(span.strip())


def _reached(end: str, dates: Sequence[datetime | None], direction: int) -> np.ndarray:
    """Flags the dates from `end` on, or up to it if `direction` is -1. An empty end flags all."""
    end = end.strip()
    if not end:
        return np.ones(len(dates), bool)
    day, rest = split_date(end)
    if day is None:
        return direction * (np.arange(1, len(dates) + 1) - int(end)) >= 0
    if rest.strip() or not all(dates):
        raise ValueError(end)
    return np.array([direction * (date.date() - day.date()).days >= 0 for date in dates if date])


def moved_dates(shifts: np.ndarray) -> np.ndarray:
    """Flags the dates that are resampled, given their (dates, 2) shifts. An unsure shift is NaN."""
    return np.asarray(np.abs(shifts).max(1) >= _LEAST_SHIFT)


def shift_whole_pixels(image: np.ndarray, step: int, axis: int, padding: float) -> np.ndarray:
    """Returns image[i + step] along an axis, and `padding` past its ends."""
    result, length = np.full_like(image, padding), max(image.shape[axis] - abs(step), 0)
    target, source = (slice(first, first + length) for first in (max(-step, 0), max(step, 0)))
    result.swapaxes(0, axis)[target] = image.swapaxes(0, axis)[source]
    return result


def shift_cubic(image: np.ndarray, shift: float, axis: int) -> np.ndarray:
    """Returns image[i + shift] by cubic convolution (Keys 1981), and NaN where the nearest pixel is NaN.

    That pixel stands in for any other tap that is NaN. The result stays within the range of its taps.
    """
    nearest = shift_whole_pixels(image, round(shift), axis, np.nan)
    result, low, high = nearest.copy(), nearest.copy(), nearest.copy()
    for step in range(int(np.floor(shift)) - 1, int(np.floor(shift)) + 3):
        x = abs(step - shift)
        weight = (1.5 * x - 2.5) * x * x + 1 if x <= 1 else ((2.5 - 0.5 * x) * x - 4) * x + 2
        tap = shift_whole_pixels(image, step, axis, np.nan)
        np.copyto(tap, nearest, where=np.isnan(tap))
        np.minimum(low, tap, out=low)
        np.maximum(high, tap, out=high)
        result += weight * (tap - nearest)
    return result.clip(low, high)
