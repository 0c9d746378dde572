"""Reads and writes ENVI: raw numbers, and a text header that describes them."""

import re
import string
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Grid, Source, Window
from hnn_cli.cube.axes import from_layers, stored_shape, to_layers
from hnn_cli.errors import InputError
from hnn_cli.formats.envi_header import (
    GRID_FIELDS,
    as_list,
    as_text,
    data_of,
    header_of,
    items,
    parse_header,
    unbraced,
)
from hnn_cli.formats.metadata import (
    GRID_KEYS,
    RECORD_NAME,
    decode_record,
    encode_record,
    flatten_layers,
    keep_terra_file,
    number,
    numbers,
    parse_date,
    terra_files,
    unflatten_layers,
    with_band_fields,
)
from hnn_cli.formats.reading import (
    FileSource,
    RawArray,
    Selection,
    check_file,
    check_length,
    check_size,
    real_dtype,
)
from hnn_cli.formats.writing import Content

DATA_TYPES = {
    "1": "uint8",
    "2": "int16",
    "3": "int32",
    "4": "float32",
    "5": "float64",
    "6": "complex64",
    "9": "complex128",
    "12": "uint16",
    "13": "uint32",
    "14": "int64",
    "15": "uint64",
}
INTERLEAVES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
LAYOUT_FIELDS = (
    "samples",
    "lines",
    "bands",
    "header offset",
    "file type",
    "data type",
    "interleave",
    "byte order",
    "major frame offsets",
    "minor frame offsets",
    "file compression",
)
BAND_FIELDS = (
    "band names",
    "wavelength",
    "wavelength units",
    "fwhm",
    "bbl",
    "data gain values",
    "data offset values",
    "reflectance scale factor",
    "default bands",
)
STANDARD_FIELDS = (*LAYOUT_FIELDS, *BAND_FIELDS, *GRID_FIELDS, "data ignore value", RECORD_NAME)
"""All other fields are tags."""
_SAFE_IN_RECORD = "".join(set(string.punctuation) - set("{}%;="))
_RPC_ORDER = [
    *(f"{name}_{part}" for part in ("off", "scale") for name in ("line", "samp", "lat", "long", "height")),
    *(f"{name}_{part}_coeff" for name in ("line", "samp") for part in ("num", "den")),
]


@dataclass(frozen=True)
class EnviSource(FileSource):
    """A cube in an ENVI file, with the fields of its header."""

    raw: RawArray
    fields: Mapping[str, str]

    def _read(self, window: Window) -> tuple[np.ndarray, None]:
        layers = self.raw.read(window).transpose([self.raw.axes.index(axis) for axis in "byx"])
        return from_layers(layers, self.info), None


def open_source(path: Path, selection: Selection) -> EnviSource:
    """Returns the cube of a data file or of its header."""
    data, header = _find_pair(path)
    fields = _in_usual_spelling(parse_header(header))
    raw = _layout(data, header, fields)
    record = decode_record(header, unquote(unbraced(fields.get(RECORD_NAME, "")).replace("\n", "")))
    paths = (data, header, *terra_files(data))
    info = unflatten_layers(paths, _describe(fields, raw), record, selection.axes)
    return EnviSource(info, paths, raw, fields)


def _standard_field(key: str) -> str | None:
    """Returns the field that GDAL takes a key for: an underscore is a space, and a colon ends the key."""
    spelt = key.partition(":")[0].replace("_", " ")
    return next((field for field in STANDARD_FIELDS if field in (key, spelt)), None)


def _describe(fields: Mapping[str, str], raw: RawArray) -> CubeInfo:
    """Returns what the standard fields say, with every layer as a band."""
    rows, cols, layers = (raw.shape[raw.axes.index(axis)] for axis in "yxb")

    def column(key: str) -> list[float]:
        return numbers(items(fields.get(key)))

    divisor = number(column("reflectance scale factor")) or 1
    info = CubeInfo(
        rows=rows,
        cols=cols,
        bands=(Band(scale=1 / divisor),) * layers,
        dates=(parse_date(unbraced(fields.get("acquisition time", ""))),),
        dtype=np.dtype(raw.dtype.name),
        nodata=number(column("data ignore value")),
        grid=_grid(fields),
        wavelength_unit=unbraced(fields.get("wavelength units", "")) or None,
        tags={key: unbraced(value) for key, value in fields.items() if key not in STANDARD_FIELDS},
        format="ENVI",
        axes=raw.axes,
    )
    return with_band_fields(
        info,
        name=[name or None for name in items(fields.get("band names"))],
        wavelength=column("wavelength"),
        fwhm=column("fwhm"),
        bad=[flag == 0 for flag in column("bbl")],
        scale=[gain / divisor for gain in column("data gain values")],
        offset=[offset / divisor for offset in column("data offset values")],
    )


def _in_usual_spelling(fields: Mapping[str, str]) -> dict[str, str]:
    """Renames keys such as `byte_order`, unless the header also has `byte order`."""
    usual = {key: key if ":" in key else _standard_field(key) or key for key in fields}
    return {key if usual[key] in fields else usual[key]: value for key, value in fields.items()}


def _find_pair(path: Path) -> tuple[Path, Path]:
    if path.suffix.lower() != ".hdr":
        if header := header_of(path):
            return path, header
        raise InputError(f"{path} has no ENVI header. Put {path.stem}.hdr beside it.")
    found = data_of(path)
    if len(found) > 1:
        raise InputError(
            f"{path} may describe {' or '.join(data.name for data in found)}. Give the data file."
        )
    if not found:
        raise InputError(f"{path} is a header without its data. Put {path.stem}.img beside it.")
    check_file(found[0])
    return found[0], path


def _layout(data: Path, header: Path, fields: Mapping[str, str]) -> RawArray:
    def field(key: str, allowed: Mapping[str, str] | None = None, default: str = "") -> str:
        value = unbraced(fields.get(key, default)).lower()
        if value in allowed if allowed else value.isdecimal():
            return allowed[value] if allowed else value
        wanted = f"one of {', '.join(allowed)}" if allowed else "a whole number"
        found = f"has {key} = {value[:40]!r}" if key in fields else f"lacks the field {key!r}"
        raise InputError(f"{header} {found}. Set it to {wanted}.")

    shape = [int(field(key)) for key in ("lines", "samples", "bands")]
    dtype = real_dtype(data, np.dtype(field("data type", DATA_TYPES)))
    check_size(data, shape, dtype)
    if fields.get("file compression", "0") != "0":
        raise InputError(
            f"{data} is compressed. Unpack it with gunzip, and remove 'file compression' from {header}."
        )
    axes = field("interleave", INTERLEAVES, "bsq" if shape[2] == 1 else "")
    order = field("byte order", {"0": "<", "1": ">"}, "0")
    major, minor = (_frame_offsets(header, fields, f"{frame} frame offsets") for frame in ("major", "minor"))
    offset = int(field("header offset", default="0")) + major[0] + minor[0]
    stored = np.dtype(order + dtype.str[1:])
    raw = RawArray(data, stored_shape(shape, axes), axes, stored, offset, (sum(major), sum(minor)))
    check_length(data, raw.end)
    return raw


def _frame_offsets(header: Path, fields: Mapping[str, str], key: str) -> tuple[int, int]:
    """Returns the bytes before and after each step of the slowest (major) or the next (minor) axis."""
    offsets = items(fields.get(key))
    if set(offsets) <= {"0"}:
        return 0, 0
    if len(offsets) != 2 or not all(map(str.isdecimal, offsets)):
        raise InputError(
            f"{header} has {key} = {fields[key][:40]!r}. Set it to {{bytes before, bytes after}}."
        )
    return int(offsets[0]), int(offsets[1])


def _grid(fields: Mapping[str, str]) -> Grid:
    stated = {key: value for key, value in fields.items() if key in GRID_FIELDS}
    if not stated:
        return Grid()
    from hnn_cli.formats.gdal import envi_grid

    return envi_grid(stated)


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes the data to `path` and the header beside it, with the interleave and the fields of `like`."""
    content = content.with_nodata().widened({"int8": "int16", "float16": "float32"})
    info = content.info
    model = like if isinstance(like, EnviSource) else None
    axes = model.raw.axes if model else "byx"
    shape = stored_shape((info.rows, info.cols, len(info.bands) * len(info.dates)), axes)
    raw = RawArray(path, shape, axes, info.dtype.newbyteorder("<"))
    raw.allocate()
    for window in content.pieces():
        raw.write(window, to_layers(content.values(window)).transpose(["byx".index(axis) for axis in axes]))
    fields = _layout_fields(info, axes) | _grid_fields(info.grid, model) | _band_fields(info, model)
    fields |= _tag_fields(info, model)
    fields |= _record_field(info, _describe(fields, raw))
    header = "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())
    path.with_suffix(".hdr").write_text(header, encoding="utf-8")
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


def _grid_fields(grid: Grid, model: EnviSource | None) -> dict[str, str]:
    if model and model.info.grid == grid != Grid():
        return {key: value for key, value in model.fields.items() if key in GRID_FIELDS}
    fields = {}
    if grid.transform:
        from hnn_cli.formats.gdal import envi_fields

        fields = envi_fields(grid)
    elif grid.gcps:
        points = [(col + 1, row + 1, y, x) for row, col, x, y, _ in grid.gcps]
        fields["geo points"] = as_list(value for point in points for value in point)
    if grid.rpcs:
        values = [value for key in _RPC_ORDER for value in np.ravel(grid.rpcs[key]).tolist()]
        fields["rpc info"] = as_list([*values, 0, 0, 1])
    return fields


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
        if not key or _standard_field(key):  # The record carries such a tag.
            continue
        if model and key in model.fields and model.info.tags.get(name) == value:
            fields[key] = model.fields[key]
        else:
            fields[key] = "{" + as_text(value)[:2000] + "}" if key == "description" else as_text(value)[:2000]
    if len(info.dates) == 1 and info.dates[0]:
        fields.setdefault("acquisition time", info.dates[0].isoformat() + "Z")
    return fields


def _record_field(info: CubeInfo, stated: CubeInfo) -> dict[str, str]:
    """Records only what the standard fields lose, so that a later edit of those still counts."""
    keys = [key for key in ("bands", "dates") if getattr(info, key) != getattr(stated, key)]
    keys += [key for key in GRID_KEYS if getattr(info.grid, key) != getattr(stated.grid, key)]
    altered = {key: value for key, value in info.tags.items() if stated.tags.get(key) != value}
    if not keys and not altered:
        return {}
    record = quote(encode_record(replace(info, tags=altered), [*keys, "tags"]), safe=_SAFE_IN_RECORD)
    return {RECORD_NAME: "{\n" + "\n".join(re.findall(".{1,100}", record)) + "}"}
