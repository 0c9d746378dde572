"""Numbers and text from attributes and header fields, however they were stored."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hnn_cli.cube import CubeInfo


def numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, each with the digits that its writer meant; none if it is other text."""
    array = np.ravel(value)
    if array.dtype.kind in "iub":
        return array.tolist()
    try:
        return [float(str(item) if array.dtype.kind == "f" else item) for item in array]
    except (TypeError, ValueError):
        return []


def number(value: Any, default: Any = None) -> Any:
    """The first of them."""
    return next(iter(numbers(value)), default)


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """By the scale and offset of CF."""
    return stored * float(number(attributes.get("scale_factor"), 1)) + number(attributes.get("add_offset"), 0)


def text(value: Any) -> str | None:
    """An attribute that is one piece of text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.encode(errors="replace").decode() if isinstance(value, str) else None


def with_spectrum(info: CubeInfo, **columns: Sequence[Any] | None) -> CubeInfo:
    """Sets fields of the bands from those columns that have one entry for each band."""
    fitting = {key: column for key, column in columns.items() if column and len(column) == len(info.bands)}
    bands = (
        replace(band, **{key: column[place] for key, column in fitting.items()})
        for place, band in enumerate(info.bands)
    )
    return replace(info, bands=tuple(bands))
