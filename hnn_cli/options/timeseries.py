"""What a user may ask of `hnn timeseries`: its new dates and its spectral indices."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from hnn_cli.options import values

INDEX_NAMES = ("ndvi", "evi", "ndwi", "ndmi", "nbr")
INDEX_BAND_NAMES = ("blue", "green", "red", "nir", "swir16", "swir22")
"""`sensors.indices` defines the indices, and finds these bands."""
MONTH = "month"


@dataclass(frozen=True)
class SeriesOptions:
    """The options that say which dates to estimate, and which indices to compute."""

    every: str | None = None
    """The step between the dates, such as "10d", or `MONTH`."""
    at: tuple[str, ...] = ()
    """The dates, in ISO form."""
    index: tuple[str, ...] = ()
    index_bands: tuple[str, ...] = ()
    """Each is one of `INDEX_BAND_NAMES`, "=", and a band's name or number."""
    reflectance: tuple[float, ...] = ()
    """The scale and offset that turn stored values into reflectance."""


def step(value: Any) -> str:
    """Parses a step between dates into whole days, such as "10d", or `MONTH`."""
    written = values.text(value).lower()
    if re.fullmatch(r"(1 ?)?month(ly|s)?", written):
        return MONTH
    if not (match := re.fullmatch(r"0*([1-9]\d{0,4}) ?(d|days?)?", written)):
        raise ValueError("give whole days, such as 10d, or month")
    return f"{match[1]}d"


def iso_date(value: Any) -> str:
    """Parses an ISO date, with or without a time, into ISO text in UTC."""
    try:
        date = datetime.fromisoformat(values.text(value))
        date = date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    except (ValueError, OverflowError):
        raise ValueError("give a date as YYYY-MM-DD") from None
    return date.isoformat().removesuffix("T00:00:00")


def band_choices(value: Any) -> tuple[str, ...]:
    """Parses red=3,nir=4, or the same as a mapping, into ("red=3", "nir=4")."""
    if isinstance(value, Mapping):
        value = [f"{role}={values.text(band)}" for role, band in value.items()]
    return values.comma_separated(_band_choice)(value)


def _band_choice(value: Any) -> str:
    role, _, band = values.text(value).partition("=")
    if not band.strip():
        raise ValueError("give what a band is and its name or number, such as red=3")
    return f"{values.one_of(*INDEX_BAND_NAMES)(role)}={band.strip()}"


def scaling(value: Any) -> tuple[float, float]:
    """Parses SCALE or SCALE,OFFSET into both numbers."""
    scale, *offset = values.comma_separated(values.number)(value) or (0,)
    if len(offset) > 1 or not 0 < scale < 1e30 or not all(abs(each) < 1e30 for each in offset):
        raise ValueError("give SCALE or SCALE,OFFSET with a decimal point, such as 0.0001,-0.1")
    return scale, sum(offset, 0.0)
