"""Bands and dates in TIFF and ENVI, which have one axis of layers for both."""

import json
import re
import shutil
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Source
from hnn_cli.cube.dates import calendar_of, cf_dates
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import numbers
from hnn_cli.formats.record import Record, apply_record
from hnn_cli.sensors.bands import is_packed_alike

TERRA_ENDING = ".aux.json"
"""After a raster's name, that of the file in which R's terra keeps the dates of its layers."""


def parse_date(text: str | None) -> datetime | None:
    """An ISO 8601 date, with or without dashes and a time."""
    try:
        date = datetime.fromisoformat((text or "").strip())
    except ValueError:
        return None
    if not 1900 < date.year < 2200:
        return None
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def flatten_layers(info: CubeInfo) -> tuple[Band, ...]:
    """One band for each layer, named so that a GIS shows its date."""
    if len(info.dates) == 1:
        return info.bands
    layers = []
    for step, date in enumerate(info.dates, 1):
        when = date.isoformat().removesuffix("T00:00:00") if date else f"date {step}"
        for number, band in enumerate(info.bands, 1):
            name = when if len(info.bands) == 1 else f"{band.name or f'band {number}'} {when}"
            layers.append(replace(band, name=name))
    return tuple(layers)


def layer_record_keys(info: CubeInfo) -> list[str]:
    """What `flatten_layers` loses."""
    if len(info.dates) > 1:
        return ["bands", "dates"]
    return ["dates"] if info.dates[0] else []


def terra_files(path: Path) -> tuple[Path, ...]:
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
        info = replace(
            flat, bands=flat.bands[:bands], dates=(None,) * dates, axes=flat.axes.replace("b", "tb")
        )
    return apply_record(info, record)


def _layer_dates(paths: Sequence[Path], flat: CubeInfo) -> tuple[datetime | None, ...]:
    """As terra states them, or GDAL in a copy of a NetCDF variable, or else the layers' names."""
    times = [time for band in flat.bands for time in numbers(band.tags.get("NETCDF_DIM_time"))]
    stated = (
        *(_terra_file_dates(path) for path in paths if path.name.endswith(TERRA_ENDING)),
        tuple(_terra_date(band.tags.get("DATE_TIME", "")) for band in flat.bands),
        cf_dates(times, flat.tags.get("time#units"), flat.tags.get("time#calendar")),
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
    """Such as 2021-4-1 9:5:0. A year or a month alone stands for its first day."""
    if not re.fullmatch(r"\d{4}([-T :]\d\d?){0,5}", text):
        return parse_date(text)
    parts = [part.zfill(2) for part in re.findall(r"\d+", text)]
    date = ["01" if part == "00" else part for part in [*parts, "00", "00"][:3]]
    return parse_date(f"{'-'.join(date)}T{':'.join(parts[3:]) or '00'}")


def _check_layer_axes(path: Path, flat: CubeInfo, axes: str, one_scale: bool) -> None:
    """The file says which axes are rows and cols, so --axes can only say what the layers are."""
    layers = len(flat.bands)
    if axes.index("x") < axes.index("y") or len(axes) == 4 or (len(axes) == 2 and layers > 1):
        raise InputError(
            f"--axes {axes} does not fit {path}, which has {flat.rows} rows, {flat.cols} cols and {layers} "
            f"layers. Use {flat.axes} if the layers are bands, or {flat.axes.replace('b', 't')} for dates."
        )
    if "t" in axes and not one_scale:
        raise InputError(f"The layers of {path} differ in scale, so they are not dates. Leave out --axes.")


def keep_terra_file(draft: Path, info: CubeInfo, like: Source) -> None:
    """terra looks for the dates nowhere else."""
    if like.info.dates == info.dates and like.info.shape[2:] == info.shape[2:]:
        for side in (path for path in like.paths if path.name.endswith(TERRA_ENDING)):
            shutil.copyfile(side, f"{draft}{TERRA_ENDING}")
