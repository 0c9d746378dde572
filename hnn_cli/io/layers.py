"""Bands and dates in TIFF and ENVI, which have one axis of layers for both."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.io.record import Record, apply_record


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


def unflatten_layers(path: Path, flat: CubeInfo, record: Record, axes: str | None) -> CubeInfo:
    """Splits the layers of `flat`, which has them all as bands, into bands and dates."""
    layers = len(flat.bands)
    bands, dates = record["shape"][2:] if record else (0, 0)
    named_dates = tuple(parse_date(band.name) for band in flat.bands)
    one_scale = len({(band.scale, band.offset) for band in flat.bands}) == 1
    if bands * dates != layers:
        are_dates = layers > 1 and one_scale and None not in named_dates and len(set(named_dates)) == layers
        bands, dates = (1, layers) if are_dates else (layers, 1)
    if axes and not (len(axes) == 4 and min(bands, dates) > 1):
        _check_layer_axes(path, flat, axes, one_scale)
        bands, dates = (1, layers) if "t" in axes else (layers, 1)
    if dates == 1:
        return apply_record(flat, record)
    if bands == 1:
        first = replace(flat.bands[0], name=None, tags={})
        info = replace(flat, bands=(first,), dates=named_dates, axes=flat.axes.replace("b", "t"))
    else:
        info = replace(
            flat, bands=flat.bands[:bands], dates=(None,) * dates, axes=flat.axes.replace("b", "tb")
        )
    return apply_record(info, record)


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
