"""The table of formats, and which of them a file is in."""

import os
from dataclasses import dataclass
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.formats.envi import files as envi
from hnn_cli.locations import VirtualFile, first_bytes


@dataclass(frozen=True)
class Format:
    name: str
    reader: str
    """The module of `io` that has `open_source`."""
    writer: str | None
    """The one that has `write`. Without one, what is read is written as GeoTIFF."""
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    """How its files may start."""
    has_variables: bool = False
    driver: str | None = None
    """GDAL's name for it, if GDAL reads it."""


FORMATS = (
    TIFF := Format(
        "TIFF",
        "tiff.reader",
        "tiff.writer",
        (".tif", ".tiff", ".gtiff", ".btf"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        driver="GTiff",
    ),
    ENVI := Format("ENVI", "envi.reader", "envi.writer", (*envi.DATA_SUFFIXES, ".hdr")),
    HDF5 := Format(
        "HDF5",
        "containers.hdf5",
        "containers.hdf5_writer",
        (".h5", ".hdf5", ".he5"),
        (b"\x89HDF\r\n",),
        has_variables=True,
    ),
    Format("MAT", "containers.mat", "containers.mat_writer", (".mat",), (b"MATLAB",), has_variables=True),
    NETCDF := Format(
        "NetCDF",
        "containers.netcdf",
        "containers.netcdf_writer",
        (".nc", ".nc4", ".cdf"),
        (b"CDF\1", b"CDF\2", b"CDF\5"),
        has_variables=True,
    ),
    JPEG2000 := Format(
        "JPEG 2000", "tiff.reader", None, (".jp2",), (b"\0\0\0\x0cjP  ",), driver="JP2OpenJPEG"
    ),
    PNG := Format("PNG", "tiff.reader", None, (".png",), (b"\x89PNG\r\n",), driver="PNG"),
    ERDAS := Format("ERDAS Imagine", "tiff.reader", None, (".img",), (b"EHFA_HEADER_TAG",), driver="HFA"),
    VRT := Format("VRT", "tiff.virtual", None, (".vrt",), driver="VRT"),
    ZARR := Format("Zarr", "zarr.reader", "zarr.writer", (".zarr",), has_variables=True),
)
"""Of two formats with one suffix, the first has it unless a file's first bytes say otherwise."""

_BY_SUFFIX = {suffix: kind for kind in reversed(FORMATS) for suffix in kind.suffixes}
_USUAL = ".tif, .h5, .mat, .nc, .zarr or, for ENVI, .img"
_FOREIGN = {
    b"\x0e\x03\x13\x01": "HDF4",
    b"GRIB": "GRIB",
    b"\xff\xd8\xff": "JPEG",
    b"# Created by Oct": "Octave text",
}
"""Formats that often come under one of the suffixes above."""


def names_a_format(path: Path) -> bool:
    return _by_suffix(path) is not None


def is_cube_file(path: Path | str) -> bool:
    """Judged by name where that tells. A PNG is not one, as beside cubes it is a quicklook.
    Nor is a VRT, which beside cubes shows them once more.

    An ENVI cube counts once: as its data file, if that has a header.
    """
    path = Path(path)
    if (named := _by_suffix(path) or ENVI) is not ENVI:
        return named not in (PNG, VRT)
    suffix = path.suffix.lower()
    return envi.is_data(path) or (suffix in ERDAS.suffixes and path.is_file() and by_signature(path) is ERDAS)


def writable_name(path: Path) -> Path:
    """An input's path, with a suffix that hnn writes. An ENVI file often has none."""
    named = _by_suffix(path)
    # A file in an archive or behind a URL is only called by its path.
    kind = format_to_read(path) if os.path.exists(path) else named or TIFF  # noqa: PTH110
    if kind.writer is None:
        return path.with_name(f"{path.stem if named else path.name}.tif")
    return path if named and named.writer else path.with_name(path.name + kind.suffixes[0])


def format_to_read(path: Path) -> Format:
    """The first bytes decide where they can, since files are often misnamed."""
    if is_store(path):
        return ZARR
    named, signed = _by_suffix(path), by_signature(path)
    # Raw numbers may start like a TIFF by chance. ENVI also puts headers beside ERDAS files.
    if named is ENVI and signed is not ERDAS and envi.header_of(path):
        return ENVI
    if signed:
        return NETCDF if signed is HDF5 and named is NETCDF else signed
    if named is None and envi.is_data(path):
        return ENVI
    if foreign := next((name for start, name in _FOREIGN.items() if _start(path).startswith(start)), None):
        raise InputError(f"{path} is {foreign}, which hnn does not read. Convert it to {_USUAL}.")
    if named is None:
        raise InputError(f"{path} is not in a format that hnn reads. Give a {_USUAL} with its .hdr.")
    return named


def format_of_virtual(file: VirtualFile) -> Format:
    """Also of the formats that must be copied to be read."""
    named = _by_suffix(file.path)
    if named in (ENVI, VRT, ZARR) and file.path.suffix.lower() not in ERDAS.suffixes:
        return named or ENVI
    start = first_bytes(file, 16)
    kind = next((kind for kind in FORMATS if start.startswith(kind.signatures)), named)
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise InputError(
            f"{file} is a web page, perhaps one that asks to log in. Give the URL of the file itself."
        )
    if kind is None:
        raise InputError(
            f"{file} is not in a format that hnn reads. Give a {_USUAL}, or a STAC API with --collection."
        )
    return kind


def is_store(path: Path) -> bool:
    """Whether a folder is one cube in Zarr."""
    return _by_suffix(path) is ZARR and os.path.isdir(path)  # noqa: PTH112


def format_to_write(path: Path) -> Format:
    kind = _by_suffix(path)
    if kind is None or kind.writer is None:
        raise InputError(f"The suffix of {path} names no format that hnn writes. End it in {_USUAL}.")
    return kind


def by_signature(path: Path) -> Format | None:
    start = _start(path)
    return next((kind for kind in FORMATS if start.startswith(kind.signatures)), None)


def _by_suffix(path: Path) -> Format | None:
    return _BY_SUFFIX.get(path.suffix.lower())


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)
