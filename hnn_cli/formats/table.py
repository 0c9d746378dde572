"""The table of formats, and which of them a file is in."""

import os
from dataclasses import dataclass
from pathlib import Path

from hnn_cli.errors import InputError
from hnn_cli.formats.envi_header import DATA_SUFFIXES, header_of, is_data
from hnn_cli.locations import VirtualFile, first_bytes, services


@dataclass(frozen=True)
class Format:
    """One row of the table of formats."""

    name: str
    reader: str
    """The module of `formats` that has `open_source`."""
    writer: str | None
    """The one that has `write`. Without one, what is read is written as GeoTIFF."""
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    """How its files may start."""
    driver: str | None = None
    """GDAL's name for it, if GDAL reads it."""

    @property
    def has_variables(self) -> bool:
        """Tells whether its files hold named arrays, which its reader lists with `list_arrays`."""
        return self.reader.startswith("multidim.")


_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF_STARTS = (b"CDF\1", b"CDF\2", b"CDF\5")
_GDAL = "tiff_reader"
FORMATS = (
    TIFF := Format("TIFF", _GDAL, "tiff_writer", (".tif", ".tiff", ".gtiff", ".btf"), _TIFF_STARTS, "GTiff"),
    ENVI := Format("ENVI", "envi", "envi", (*DATA_SUFFIXES, ".hdr")),
    HDF5 := Format("HDF5", "multidim.hdf5", "multidim.hdf5", (".h5", ".hdf5", ".he5"), (b"\x89HDF\r\n",)),
    Format("MAT", "multidim.mat", "multidim.mat", (".mat",), (b"MATLAB",)),
    NETCDF := Format("NetCDF", "multidim.netcdf", "multidim.netcdf", (".nc", ".nc4", ".cdf"), _NETCDF_STARTS),
    JPEG2000 := Format("JPEG 2000", _GDAL, None, (".jp2",), (b"\0\0\0\x0cjP  ",), "JP2OpenJPEG"),
    PNG := Format("PNG", _GDAL, None, (".png",), (b"\x89PNG\r\n",), "PNG"),
    ERDAS := Format("ERDAS Imagine", _GDAL, None, (".img",), (b"EHFA_HEADER_TAG",), "HFA"),
    VRT := Format("VRT", _GDAL, None, (".vrt",), driver="VRT"),
    ZARR := Format("Zarr", "multidim.zarr", "multidim.zarr", (".zarr",)),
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
    """Tells whether the suffix is that of a format in the table."""
    return _by_suffix(path) is not None


def is_cube_file(path: Path | str) -> bool:
    """Tells whether a file in a folder counts as a cube, by its name where that is enough.

    A PNG does not, as beside cubes it is a quicklook. Nor does a VRT, which shows them once more. An ENVI
    cube counts once: as its data file, if that has a header.
    """
    path = Path(path)
    if (named := _by_suffix(path) or ENVI) is not ENVI:
        return named not in (PNG, VRT)
    suffix = path.suffix.lower()
    return is_data(path) or (suffix in ERDAS.suffixes and path.is_file() and by_signature(path) is ERDAS)


def writable_name(path: Path) -> Path:
    """Returns an input's path with a suffix that hnn writes. An ENVI file often has none."""
    named = _by_suffix(path)
    # A file in an archive or behind a URL is only called by its path.
    kind = format_to_read(path) if os.path.exists(path) else named or TIFF  # noqa: PTH110
    if kind.writer is None:
        return path.with_name(f"{path.stem if named else path.name}.tif")
    return path if named and named.writer else path.with_name(path.name + kind.suffixes[0])


def format_to_read(path: Path) -> Format:
    """Returns a local file's format. The first bytes decide where they can, as files are often misnamed."""
    if is_store(path):
        return ZARR
    named, signed = _by_suffix(path), by_signature(path)
    # Raw numbers may start like a TIFF by chance. ENVI also puts headers beside ERDAS files.
    if named is ENVI and signed is not ERDAS and header_of(path):
        return ENVI
    if signed:
        return NETCDF if signed is HDF5 and named is NETCDF else signed
    if named is None and is_data(path):
        return ENVI
    if foreign := next((name for start, name in _FOREIGN.items() if _start(path).startswith(start)), None):
        raise InputError(f"{path} is {foreign}, which hnn does not read. Convert it to {_USUAL}.")
    if named is None:
        raise InputError(f"{path} is not in a format that hnn reads. Give a {_USUAL} with its .hdr.")
    return named


def format_of_virtual(file: VirtualFile) -> Format:
    """Returns the format of a file behind a URL or in an archive."""
    named = _by_suffix(file.path)
    if named is not ZARR:
        file.pin()
    if named and named in (ENVI, VRT, ZARR) and file.path.suffix.lower() not in ERDAS.suffixes:
        return named
    start = first_bytes(file, 16)
    kind = next((kind for kind in FORMATS if start.startswith(kind.signatures)), named)
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise InputError(
            f"{file} is a web page, perhaps one that asks to log in. Give the URL of the file itself. "
            f"{services.advice(str(file))}"
        )
    if kind is None:
        raise InputError(
            f"{file} is not in a format that hnn reads. Give a {_USUAL}, or a STAC API with --collection."
        )
    return kind


def is_store(path: Path) -> bool:
    """Tells whether a path is a folder with the suffix of a Zarr store."""
    return _by_suffix(path) is ZARR and os.path.isdir(path)  # noqa: PTH112


def format_to_write(path: Path) -> Format:
    """Returns the format that an output's suffix names."""
    kind = _by_suffix(path)
    if kind is None or kind.writer is None:
        raise InputError(f"The suffix of {path} names no format that hnn writes. End it in {_USUAL}.")
    return kind


def by_signature(path: Path) -> Format | None:
    """Returns the format that a file's first bytes show, or None."""
    start = _start(path)
    return next((kind for kind in FORMATS if start.startswith(kind.signatures)), None)


def _by_suffix(path: Path) -> Format | None:
    return _BY_SUFFIX.get(path.suffix.lower())


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)
