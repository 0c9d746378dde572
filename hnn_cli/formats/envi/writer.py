"""Writes ENVI: the data to the given path, and the header beside it."""

import re
import string
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from hnn_cli.cube import CubeInfo, Grid, Source
from hnn_cli.cube.axes import stored_shape, to_layers
from hnn_cli.formats.envi.header import GRID_FIELDS, as_list, as_text, format_header
from hnn_cli.formats.envi.reader import BAND_FIELDS, DATA_TYPES, INTERLEAVES, EnviSource, describe, own_field
from hnn_cli.formats.layers import flatten_layers, keep_terra_file
from hnn_cli.formats.raw import RawArray
from hnn_cli.formats.record import GRID_KEYS, RECORD_NAME, encode_record
from hnn_cli.formats.spool import Content

_SAFE_IN_RECORD = "".join(set(string.punctuation) - set("{}%;="))


def write(path: Path, content: Content, like: Source | None) -> None:
    content = content.with_nodata().widened({"int8": "int16", "float16": "float32"})
    info = content.info
    model = like if isinstance(like, EnviSource) else None
    axes = model.raw.axes if model else "byx"
    shape = stored_shape((info.rows, info.cols, len(info.bands) * len(info.dates)), axes)
    raw = RawArray(path, shape, axes, info.dtype.newbyteorder("<"))
    raw.allocate()
    for window in content.pieces():
        raw.write(window, to_layers(content.values(window)).transpose(["byx".index(axis) for axis in axes]))
    fields = _layout_fields(info, axes) | _grid_fields(info, model) | _band_fields(info, model)
    fields |= _tag_fields(info, model)
    fields |= _record_field(info, describe(fields, raw))
    path.with_suffix(".hdr").write_text(format_header(fields), encoding="utf-8")
    if model:
        keep_terra_file(path, info, model)


def _layout_fields(info: CubeInfo, axes: str) -> dict[str, str]:
    fields = {
        "samples": str(info.cols),
        "lines": str(info.rows),
        "bands": str(len(info.bands) * len(info.dates)),
        "header offset": "0",
        "file type": "ENVI Standard",
        "data type": _key_of(DATA_TYPES, info.dtype.name),
        "interleave": _key_of(INTERLEAVES, axes),
        "byte order": "0",
    }
    return fields if info.nodata is None else {**fields, "data ignore value": format(info.nodata, ".17g")}


def _key_of(table: Mapping[str, str], value: str) -> str:
    return next(key for key in table if table[key] == value)


def _grid_fields(info: CubeInfo, model: EnviSource | None) -> dict[str, str]:
    if info.grid == Grid():
        return {}
    if model and model.info.grid == info.grid:
        return {key: value for key, value in model.fields.items() if key in GRID_FIELDS}
    from hnn_cli.formats.envi.grid import grid_to_header

    return grid_to_header(info.grid)


def _band_fields(info: CubeInfo, model: EnviSource | None) -> dict[str, str]:
    layers = flatten_layers(info)
    if model and flatten_layers(model.info) == layers:
        return {key: value for key, value in model.fields.items() if key in BAND_FIELDS}
    columns: dict[str, list[object]] = {}
    if any(band.name for band in layers):
        columns["band names"] = [band.name or f"Band {number}" for number, band in enumerate(layers, 1)]
    for key in ("wavelength", "fwhm"):
        if all(getattr(band, key) is not None for band in layers):
            columns[key] = [getattr(band, key) for band in layers]
    if any(band.bad for band in layers):
        columns["bbl"] = [int(not band.bad) for band in layers]
    if any((band.scale, band.offset) != (1, 0) for band in layers):
        columns["data gain values"] = [band.scale for band in layers]
        columns["data offset values"] = [band.offset for band in layers]
    units = {"wavelength units": as_text(info.wavelength_unit)} if info.wavelength_unit else {}
    return units | {key: as_list(values) for key, values in columns.items()}


def _tag_fields(info: CubeInfo, model: EnviSource | None) -> dict[str, str]:
    fields = {}
    for name, value in info.tags.items():
        key = re.sub(r"[\s=;]+", " ", as_text(name)).strip().lower()
        if not key or own_field(key):  # The record carries such a tag.
            continue
        if model and key in model.fields and model.info.tags.get(name) == value:
            fields[key] = model.fields[key]
        else:
            fields[key] = "{" + as_text(value)[:2000] + "}" if key == "description" else as_text(value)[:2000]
    if len(info.dates) == 1 and info.dates[0]:
        fields.setdefault("acquisition time", info.dates[0].isoformat() + "Z")
    return fields


def _record_field(info: CubeInfo, told: CubeInfo) -> dict[str, str]:
    """Holds only what the standard fields lose, so that a later edit of those still counts."""
    keys = [key for key in ("bands", "dates") if getattr(info, key) != getattr(told, key)]
    keys += [key for key in GRID_KEYS if getattr(info.grid, key) != getattr(told.grid, key)]
    altered = {key: value for key, value in info.tags.items() if told.tags.get(key) != value}
    if not keys and not altered:
        return {}
    record = quote(encode_record(replace(info, tags=altered), [*keys, "tags"]), safe=_SAFE_IN_RECORD)
    return {RECORD_NAME: "{\n" + "\n".join(re.findall(".{1,100}", record)) + "}"}
