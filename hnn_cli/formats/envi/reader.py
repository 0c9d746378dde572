"""Reads ENVI: raw numbers, and a text header that describes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from hnn_cli.cube import Band, CubeInfo, Grid, Window
from hnn_cli.cube.axes import from_layers, stored_shape
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import number, numbers, with_spectrum
from hnn_cli.formats.envi.files import data_of, header_of
from hnn_cli.formats.envi.header import GRID_FIELDS, items, parse_header, unbraced
from hnn_cli.formats.guards import check_file, check_length, check_size, real_dtype
from hnn_cli.formats.layers import parse_date, terra_files, unflatten_layers
from hnn_cli.formats.raw import RawArray
from hnn_cli.formats.record import RECORD_NAME, decode_record
from hnn_cli.formats.source import FileSource, Selection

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
OWN_FIELDS = (*LAYOUT_FIELDS, *BAND_FIELDS, *GRID_FIELDS, "data ignore value", RECORD_NAME)
"""All other fields are tags."""


@dataclass(frozen=True)
class EnviSource(FileSource):
    raw: RawArray
    fields: Mapping[str, str]

    def _read(self, window: Window) -> tuple[np.ndarray, None]:
        layers = self.raw.read(window).transpose([self.raw.axes.index(axis) for axis in "byx"])
        return from_layers(layers, self.info), None


def open_source(path: Path, selection: Selection) -> EnviSource:
    data, header = _find_pair(path)
    fields = _in_usual_spelling(parse_header(header))
    raw = _layout(data, header, fields)
    record = decode_record(header, unquote(unbraced(fields.get(RECORD_NAME, "")).replace("\n", "")))
    paths = (data, header, *terra_files(data))
    return EnviSource(
        unflatten_layers(paths, describe(fields, raw), record, selection.axes), paths, raw, fields
    )


def own_field(key: str) -> str | None:
    """The field that GDAL takes a key for: to it an underscore is a space, and a colon ends the key."""
    spelt = key.partition(":")[0].replace("_", " ")
    return next((field for field in OWN_FIELDS if field in (key, spelt)), None)


def describe(fields: Mapping[str, str], raw: RawArray) -> CubeInfo:
    """What the standard fields say, with every layer as a band."""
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
        tags={key: unbraced(value) for key, value in fields.items() if key not in OWN_FIELDS},
        format="ENVI",
        axes=raw.axes,
    )
    return with_spectrum(
        info,
        name=[name or None for name in items(fields.get("band names"))],
        wavelength=column("wavelength"),
        fwhm=column("fwhm"),
        bad=[flag == 0 for flag in column("bbl")],
        scale=[gain / divisor for gain in column("data gain values")],
        offset=[offset / divisor for offset in column("data offset values")],
    )


def _in_usual_spelling(fields: Mapping[str, str]) -> dict[str, str]:
    """Some programs write `byte_order`. Beside `byte order`, that is a mere tag."""
    usual = {key: key if ":" in key else own_field(key) or key for key in fields}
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
    """The bytes before and after a frame. A major one is a step of the slowest axis, a minor of the next."""
    offsets = items(fields.get(key))
    if set(offsets) <= {"0"}:
        return 0, 0
    if len(offsets) != 2 or not all(map(str.isdecimal, offsets)):
        raise InputError(
            f"{header} has {key} = {fields[key][:40]!r}. Set it to {{bytes before, bytes after}}."
        )
    return int(offsets[0]), int(offsets[1])


def _grid(fields: Mapping[str, str]) -> Grid:
    placed = {key: value for key, value in fields.items() if key in GRID_FIELDS}
    if not placed:
        return Grid()
    from hnn_cli.formats.gdal import envi_grid

    return envi_grid(placed)
