"""Metadata that several formats share: attribute values, hnn's JSON record, and the dates of layers.

The record carries what a format has no place of its own for. TIFF and ENVI have one axis of layers for both
bands and dates, which is split and joined here.
"""

import json
import re
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from hnn_cli.cube import Band, CubeInfo, Source
from hnn_cli.cube.axes import CUBE_AXES, stored_shape
from hnn_cli.cube.dates import STANDARD, calendar_of, cf_dates
from hnn_cli.errors import InputError
from hnn_cli.locations import Location
from hnn_cli.sensors.bands import is_packed_alike

RECORD_NAME = "hnn_metadata"
RECORD_VERSION = 1
GRID_KEYS = ("crs", "transform", "gcps", "gcp_crs", "rpcs")
TERRA_ENDING = ".aux.json"
"""After a raster's name, that of the file in which R's terra keeps the dates of its layers."""
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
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


def numbers(value: Any) -> list[Any]:
    """Returns the numbers in an attribute, or none if it is other text. A float32 0.1 becomes 0.1."""
    array = np.ravel(value)
    if array.dtype.kind in "iub":
        return array.tolist()
    try:
        return [float(str(item) if array.dtype.kind == "f" else item) for item in array]
    except (TypeError, ValueError):
        return []


def number(value: Any, default: Any = None) -> Any:
    """Returns the first number in an attribute, or `default`."""
    return next(iter(numbers(value)), default)


def unpacked(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Applies the attributes `scale_factor` and `add_offset` to stored values."""
    return stored * float(number(attributes.get("scale_factor"), 1)) + number(attributes.get("add_offset"), 0)


def text(value: Any) -> str | None:
    """Returns an attribute as text, or None if it is not one piece of text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.encode(errors="replace").decode() if isinstance(value, str) else None


def with_band_fields(info: CubeInfo, **columns: Sequence[Any] | None) -> CubeInfo:
    """Sets fields of the bands, from those columns that have one entry for each band."""
    fitting = {key: column for key, column in columns.items() if column and len(column) == len(info.bands)}
    bands = (
        replace(band, **{key: column[place] for key, column in fitting.items()})
        for place, band in enumerate(info.bands)
    )
    return replace(info, bands=tuple(bands))


def parse_date(text: str | None) -> datetime | None:
    """Returns an ISO 8601 date or time as naive UTC, or None if it is none between 1901 and 2199."""
    try:
        date = datetime.fromisoformat((text or "").strip())
    except ValueError:
        return None
    if not 1900 < date.year < 2200:
        return None
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def parse_month(text: str | None) -> datetime | None:
    """Returns the first day of a month such as 2020-03, X2020.03 (as R names it) or Mar 2020, or None."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"^x(?=\d)", "", (text or "").strip().lower()))
    # Without R's prefix, 2010.05 is a wavelength.
    if len(words) != 2 or re.fullmatch(r"\d+\.\d+", (text or "").strip()):
        return None
    year, month = words if words[0].isdigit() and len(words[0]) == 4 else words[::-1]
    named = (f"{at:02}" for at, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month))
    return parse_date(f"{year}-{next(named, month)}-01")


def parse_dates(texts: Sequence[str]) -> tuple[datetime | None, ...]:
    """Parses the texts of a time axis, which are ISO 8601 or months."""
    return tuple(parse_date(each) or parse_month(each) for each in texts)


def meant_calendar(calendar: str | None, units: str | None, tags: Mapping[str, str]) -> str | None:
    """Returns a time axis's calendar. AppEEARS calls the ordinary one julian, which would move it 13 days.

    Programs that drop its attributes keep its epoch, which no user of the real Julian calendar chooses.
    """
    is_appeears = (
        re.search(r"since 2000-0?1-0?1\b", units or "") or "appeears" in " ".join(tags.values()).lower()
    )
    return STANDARD if is_appeears and (calendar or "").strip().lower() == "julian" else calendar


def encode_record(info: CubeInfo, keys: Collection[str] | None = None) -> str:
    """Returns the record as JSON, with all that is known of the cube or only the given keys."""
    plain = {key: value for key, value in asdict(Band()).items() if key != "common_name"}
    known = {
        "axes": info.axes,
        "variable": info.variable,
        # As text, since JSON has no NaN.
        "nodata": None if info.nodata is None else str(info.nodata),
        "bands": [
            {key: value for key, value in vars(band).items() if key in plain and value != plain[key]}
            for band in info.bands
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


def decode_record(path: Location, text: str | None) -> Record:
    """Parses a record, with each value in the type that `CubeInfo` has for it. No text gives {}."""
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
    """Returns the record's order of axes, unless the array's bands and dates no longer fit it."""
    axes = record.get("axes", "")
    if len(axes) != len(shape) or not {"y", "x"} <= set(axes) <= set(CUBE_AXES):
        return None
    expected = stored_shape(record["shape"], axes)
    return axes if all(axis in "yx" or expected[at] == shape[at] for at, axis in enumerate(axes)) else None


def apply_record(info: CubeInfo, record: Record) -> CubeInfo:
    """Returns `info` with what the record says, except what no longer fits, as after a crop."""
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


def flatten_layers(info: CubeInfo) -> tuple[Band, ...]:
    """Returns one band for each layer, named so that a GIS shows its date."""
    if len(info.dates) == 1:
        return info.bands
    layers = []
    for step, date in enumerate(info.dates, 1):
        when = date.isoformat().removesuffix("T00:00:00") if date else f"date {step}"
        for number, band in enumerate(info.bands, 1):
            name = when if len(info.bands) == 1 else f"{band.name or f'band {number}'} {when}"
            layers.append(replace(band, name=name))
    return tuple(layers)


def terra_files(path: Path) -> tuple[Path, ...]:
    """Returns the side file in which R's terra keeps a raster's dates, if there is one."""
    side = path.with_name(path.name + TERRA_ENDING)
    return (side,) if side.is_file() else ()


def unflatten_layers(paths: Sequence[Path], flat: CubeInfo, record: Record, axes: str | None) -> CubeInfo:
    """Splits the layers of `flat`, which has them all as bands, into bands and dates."""
    path, layers = paths[0], len(flat.bands)
    bands, dates = record["shape"][2:] if record else (0, 0)
    named_dates = _layer_dates(paths, flat)
    one_scale = is_packed_alike(flat.bands)
    flat = replace(flat, calendar=calendar_of(flat.tags.get("time#calendar")))
    if bands * dates != layers:
        are_dates = layers > 1 and one_scale and None not in named_dates and len(set(named_dates)) == layers
        bands, dates = (1, layers) if are_dates else (layers, 1)
    if axes and not (len(axes) == 4 and min(bands, dates) > 1):
        _check_layer_axes(path, flat, axes, one_scale)
        bands, dates = (1, layers) if "t" in axes else (layers, 1)
    if dates == 1:
        shared = named_dates[0] if len(set(named_dates)) == 1 else None
        return apply_record(replace(flat, dates=(flat.dates[0] or shared,)), record)
    if bands == 1:
        first = replace(flat.bands[0], name=None, tags={})
        info = replace(flat, bands=(first,), dates=named_dates, axes=flat.axes.replace("b", "t"))
    else:
        axes = flat.axes.replace("b", "tb")
        info = replace(flat, bands=flat.bands[:bands], dates=(None,) * dates, axes=axes)
    return apply_record(info, record)


def _layer_dates(paths: Sequence[Path], flat: CubeInfo) -> tuple[datetime | None, ...]:
    """Returns the dates that terra states, or GDAL in a copy of NetCDF, or else the layers' names."""
    times = [time for band in flat.bands for time in numbers(band.tags.get("NETCDF_DIM_time"))]
    units = flat.tags.get("time#units")
    stated = (
        *(_terra_file_dates(path) for path in paths if path.name.endswith(TERRA_ENDING)),
        tuple(_terra_date(band.tags.get("DATE_TIME", "")) for band in flat.bands),
        cf_dates(times, units, meant_calendar(flat.tags.get("time#calendar"), units, flat.tags)),
        tuple(parse_month(band.name) for band in flat.bands) if len(flat.bands) > 1 else (),
    )
    named = tuple(parse_date(band.name) for band in flat.bands)
    return next((dates for dates in stated if len(dates) == len(named) and all(dates)), named)


def _terra_file_dates(path: Path) -> tuple[datetime | None, ...]:
    try:
        facts = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is not JSON ({error}). Write it again, or remove it.") from None
    # Other steps, such as "raw" and "months", count without a year.
    is_dated = isinstance(facts, dict) and facts.get("timestep") not in ("raw", "months")
    times = facts.get("time") if is_dated else None
    return tuple(_terra_date(str(time)) for time in np.ravel(times)) if times else ()


def _terra_date(text: str) -> datetime | None:
    """Parses a date such as 2021-4-1 9:5:0. A year or a month alone stands for its first day."""
    if not re.fullmatch(r"\d{4}([-T :]\d\d?){0,5}", text):
        return parse_date(text)
    parts = [part.zfill(2) for part in re.findall(r"\d+", text)]
    date = ["01" if part == "00" else part for part in [*parts, "00", "00"][:3]]
    return parse_date(f"{'-'.join(date)}T{':'.join(parts[3:]) or '00'}")


def _check_layer_axes(path: Path, flat: CubeInfo, axes: str, one_scale: bool) -> None:
    """Refuses an order that says more than what the layers are, since the file fixes rows and cols."""
    layers = len(flat.bands)
    if axes.index("x") < axes.index("y") or len(axes) == 4 or (len(axes) == 2 and layers > 1):
        raise InputError(
            f"--axes {axes} does not fit {path}, which has {flat.rows} rows, {flat.cols} cols and {layers} "
            f"layers. Use {flat.axes} if the layers are bands, or {flat.axes.replace('b', 't')} for dates."
        )
    if "t" in axes and not one_scale:
        raise InputError(f"The layers of {path} differ in scale, so they are not dates. Leave out --axes.")


def keep_terra_file(draft: Path, info: CubeInfo, like: Source) -> None:
    """Copies the input's terra side file if its dates still hold, since terra looks nowhere else."""
    if like.info.dates == info.dates and like.info.shape[2:] == info.shape[2:]:
        for side in (path for path in like.paths if path.name.endswith(TERRA_ENDING)):
            shutil.copyfile(side, f"{draft}{TERRA_ENDING}")
