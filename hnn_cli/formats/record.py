"""The JSON record that carries what a format has no place of its own for.

docs/reference/formats.md lists its keys.
"""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from affine import Affine

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.axes import CUBE_AXES, stored_shape
from hnn_cli.cube.dates import STANDARD, calendar_of
from hnn_cli.errors import InputError

RECORD_NAME = "hnn_metadata"
RECORD_VERSION = 1
GRID_KEYS = ("crs", "transform", "gcps", "gcp_crs", "rpcs")

Record = dict[str, Any]

_PARSERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("axes", "variable", "wavelength_unit", "crs", "gcp_crs"), str),
    **dict.fromkeys(("tags", "rpcs"), dict),
    "nodata": float,
    "calendar": calendar_of,
    "bands": lambda bands: tuple(Band(**band) for band in bands),
    "dates": lambda dates: tuple(date and datetime.fromisoformat(date) for date in dates),
    "transform": lambda terms: Affine(*(float(terms[place]) for place in range(6))),
    "gcps": lambda points: tuple(tuple(map(float, point)) for point in points),
}


def encode_record(info: CubeInfo, keys: Collection[str] | None = None) -> str:
    """All that is known of the cube, or only the given keys."""
    plain = asdict(Band())
    known = {
        "axes": info.axes,
        "variable": info.variable,
        # As text, since JSON has no NaN.
        "nodata": None if info.nodata is None else str(info.nodata),
        "bands": [
            {key: value for key, value in vars(band).items() if value != plain[key]} for band in info.bands
        ],
        "dates": [date and date.isoformat() for date in info.dates],
        "calendar": None if info.calendar == STANDARD else info.calendar,
        "wavelength_unit": info.wavelength_unit,
        "tags": info.tags,
        **vars(info.grid),
        "transform": info.grid.transform and info.grid.transform[:6],
    }
    keys = [*keys, "calendar"] if keys and "dates" in keys else keys
    chosen = {key: value for key, value in known.items() if value and (keys is None or key in keys)}
    return json.dumps({"version": RECORD_VERSION, "shape": info.shape, **chosen}, default=dict)


def decode_record(path: Path, text: str | None) -> Record:
    """With each value in the type that `CubeInfo` has for it."""
    if not text:
        return {}
    try:
        record = json.loads(text)
        version = int(record["version"])
        if version <= RECORD_VERSION:
            rows, cols, bands, dates = map(int, record["shape"])
            found = {key: parse(record[key]) for key, parse in _PARSERS.items() if key in record}
            return {**found, "shape": (rows, cols, bands, dates)}
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} has an {RECORD_NAME} entry that is not as hnn wrote it. Remove that."
        ) from None
    raise InputError(f"{path} has {RECORD_NAME} of version {version}. Upgrade hnn to read it.")


def recorded_axes(record: Record, shape: Sequence[int]) -> str | None:
    """None if the array's bands and dates are no longer where the record has them."""
    axes = record.get("axes", "")
    if len(axes) != len(shape) or not {"y", "x"} <= set(axes) <= set(CUBE_AXES):
        return None
    expected = stored_shape(record["shape"], axes)
    return axes if all(axis in "yx" or expected[at] == shape[at] for at, axis in enumerate(axes)) else None


def apply_record(info: CubeInfo, record: Record) -> CubeInfo:
    """Leaves out what no longer fits, as after another program has cropped the cube."""
    if not record:
        return info
    keys = ["nodata"]
    if len(record.get("bands", ())) == len(info.bands):
        keys += ["bands", "wavelength_unit"]
    if len(record.get("dates", ())) == len(info.dates):
        keys += ["dates", "calendar"]
    grid = info.grid
    if record["shape"][:2] == (info.rows, info.cols):
        grid = replace(grid, **{key: record[key] for key in GRID_KEYS if key in record})
    tags = {**info.tags, **record.get("tags", {})}
    return replace(info, grid=grid, tags=tags, **{key: record[key] for key in keys if key in record})
