"""Turns the files, folders, globs and lists that a user names into the files that they stand for."""

# The tests in os.path answer False where those of pathlib raise, as for a locked folder or an overlong name.
# ruff: noqa: PTH110, PTH111, PTH112, PTH113

import glob
import os
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import TypeVar

from hnn_cli.cube.dates import split_date
from hnn_cli.errors import InputError
from hnn_cli.formats.table import ENVI, JPEG2000, PNG, VRT, is_cube_file, is_store, names_a_format
from hnn_cli.inputs.assets import Asset, absolute
from hnn_cli.inputs.lists import LIST_SUFFIXES, read_list
from hnn_cli.inputs.names import are_numbered, read_names
from hnn_cli.locations import Location, first_bytes, is_archive, name_of
from hnn_cli.locations.archives import Member, members_of
from hnn_cli.locations.urls import Url, is_url
from hnn_cli.messages import listing, note
from hnn_cli.sensors.names import Role, natural_order, preset_in, role_of_layer
from hnn_cli.sensors.providers import product_in

CATALOG_SUFFIXES = (".json", ".geojson", ".ndjson")
MOST_FILES = 100_000
# Orders come as a zip of archives.
_MOST_NESTED = 2
_READ = "GeoTIFF, JPEG 2000, ENVI, NetCDF, HDF5, MAT, Zarr, zip or tar file"

AnyLocation = TypeVar("AnyLocation", bound=Location)


def _expand(pattern: str) -> list[Location]:
    """Returns the cube files of a folder, glob or archive, or the one file named."""
    places: Sequence[Location] = [Url.of(pattern)] if is_url(pattern) else _local(pattern)
    return _limited((file for place in places for file in _unpacked(place)), pattern)


def _local(pattern: str) -> list[Path]:
    """Lists a folder or a glob.

    A path that exists is never a glob. Pictures and VRTs count where there is no cube.
    """
    path = Path(pattern)
    if is_folder(path):
        files = _limited(_cubes_in(path, _holds_cubes), pattern)
        if found := _without_side_files(files) or _limited(filter(_is_view, _entries(path)), pattern):
            return found
        raise InputError(
            f"The folder {pattern} holds no {_READ}. Check the path, and convert HDF4 with gdal_translate."
        )
    if os.path.lexists(path) or not glob.has_magic(pattern):
        return [path]
    # Brackets in the names of folders are more common than ranges in globs.
    for spelling in (pattern.replace("[", "[[]"), pattern):
        if found := _limited(_matches(os.path.expanduser(spelling)), pattern):
            return _without_side_files(found)
    raise InputError(f"{pattern} does not exist, and no cube file matches it. Check the path.")


def find_masks(patterns: Sequence[str]) -> list[Asset]:
    """Returns the files of --mask. Of a folder or an archive that holds images too, it takes the masks."""
    found: list[Location] = []
    for pattern in patterns:
        files = _expand(pattern)
        if is_folder(Path(pattern)) or isinstance(files[0], Member):
            files = [name.location for name in read_names(files) if name.role is Role.MASK] or files
        found += files
    # A mask that was named is never dropped, unless it is a side file of another.
    stems = tuple(
        f"{path.parent / path.stem}." for path in found if isinstance(path, Path) and is_cube_file(path)
    )
    kept = [
        path
        for path in found
        if not isinstance(path, Path) or is_cube_file(path) or not str(path).startswith(stems)
    ]
    return [replace(row, role=Role.MASK) for row in read_names(kept)]


def find_files(inputs: Sequence[str]) -> list[Asset]:
    """Returns the assets of files, folders, globs, archives and URLs, or of one CSV list."""
    if len(inputs) == 1 and Path(inputs[0]).suffix.lower() in LIST_SUFFIXES and os.path.isfile(inputs[0]):
        return read_list(Path(inputs[0]))
    # A shell's * also brings folders that hold only metadata.
    useful = [
        text for text in inputs if not is_folder(Path(text)) or any(_cubes_in(Path(text), _holds_cubes))
    ]
    local = _without_side_files(
        [path for text in useful or inputs if not is_url(text) for path in _local(text)]
    )
    places: list[Location] = [*local, *(Url.of(text) for text in inputs if is_url(text))]
    return read_names(_limited((file for place in places for file in _unpacked(place)), inputs[0]))


def is_catalog(place: Location, collection: str | None) -> bool:
    """Says whether an input is STAC. A URL whose name does not tell is asked for its first bytes."""
    is_json = name_of(place).suffix.lower() in CATALOG_SUFFIXES
    if isinstance(place, Path):
        return is_json and not os.path.isdir(place)
    if names_a_format(place.path) or is_archive(place.path):
        return False
    return is_json or bool(collection) or first_bytes(place, 64).lstrip().startswith(b"{")


def note_unread_archives(inputs: Sequence[str], read: Container[Path]) -> None:
    """Names the archives that lie beside cubes, which were likely unpacked from them."""
    paths = [Path(text) for text in inputs if not is_url(text)]
    entries = (entry for path in paths for entry in (_entries(path) if is_folder(path) else [path]))
    if left := [entry.name for entry in entries if is_archive(entry) and absolute(entry) not in read]:
        note(f"Left out {listing(left, 1)}: archives beside unpacked files. Give one kind or the other.")


def split_masks(inputs: Sequence[str], masks: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """Returns the inputs and the masks, after a shell has made `--mask m/*.tif` one mask and many inputs."""
    named = [Path(mask) for mask in masks if os.path.isfile(mask)]

    def is_alike(path: Path, mask: Path) -> bool:
        preset = preset_in(mask.name)
        return are_numbered([path, mask]) or (preset is not None and preset == preset_in(path.name))

    spilled = {text for text in inputs if any(is_alike(Path(text), mask) for mask in named)}
    images = [text for text in inputs if text not in spilled]
    if not images:
        return list(inputs), tuple(masks)
    return images, (*masks, *sorted(spilled - set(masks), key=natural_order))


def masks_beside(images: Sequence[Path]) -> list[Asset]:
    """Finds dated masks in the images' folders, or in a folder named for masks inside or beside them."""
    found: set[Path] = set()
    for folder in {absolute(image).parent for image in images}:
        found.update(path for path in _entries(folder) if os.path.isfile(path) and is_cube_file(path))
        for other in (*_entries(folder), *_entries(folder.parent)):
            if os.path.isdir(other) and role_of_layer(other.name)[0] is Role.MASK:
                found.update(_cubes_in(other))
    others = sorted(found - set(map(absolute, images)), key=natural_order)
    if not others:
        return []
    return [row for row in read_names(others, images) if row.role is Role.MASK and row.time]


def matches(row: Asset, pattern: str, root: Path) -> bool:
    """Says whether `pattern` is a file's date, its path, a glob, or a piece of its path below `root`."""
    path = absolute(row.path)
    relative = Path(os.path.relpath(path, root)).as_posix()
    return (
        pattern in relative
        or pattern == (row.time and f"{row.time:%Y-%m-%d}")
        or (
            absolute(Path(pattern)) in (path, *path.parents)
            and absolute(Path(pattern)) not in (root, *root.parents)
        )
        or any(fnmatchcase(text, pattern) for text in (relative, path.name, str(row.path)))
    )


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_order)
    except OSError:
        return []


def is_folder(path: Path) -> bool:
    """Says whether a path is a folder of files, which a Zarr store is not."""
    return os.path.isdir(path) and not is_store(path)


def _holds_cubes(path: Path) -> bool:
    return is_archive(path) or is_cube_file(path)


def _unpacked(place: Location, depth: int = 0) -> list[Location]:
    """Returns the cubes in an archive, or else the one file."""
    if not is_archive(name_of(place)) or (isinstance(place, Path) and os.path.isdir(place)):
        return [place]
    members = sorted(members_of(place), key=lambda member: natural_order(member.path))
    found: list[Location] = [member for member in members if _is_packed_cube(member)]
    if not found and depth + 1 < _MOST_NESTED:
        found = [
            file for member in members if is_archive(member.path) for file in _unpacked(member, depth + 1)
        ]
    if found := found or [member for member in members if _is_view(member.path)]:
        return found
    raise InputError(
        f"The archive {place} holds no GeoTIFF, JPEG 2000, ENVI, NetCDF, HDF5 or MAT file. Unpack it."
    )


def _is_packed_cube(member: Member) -> bool:
    path = member.path
    if path.suffix.lower() in ENVI.suffixes:
        return path.suffix.lower() != ".hdr" and any(
            member.has_beside(f"{name}.hdr") for name in (path.name, path.stem)
        )
    return names_a_format(path) and not _is_view(path)


def _cubes_in(
    folder: Path, is_wanted: Callable[[Path], bool] = is_cube_file, above: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Walks a folder. It follows links to folders, but not round in a circle."""
    real = folder.resolve()
    if real in above:
        return
    for path in _entries(folder):
        if is_folder(path):
            yield from _cubes_in(path, is_wanted, above | {real})
        elif is_wanted(path) and not _is_converted(path):
            yield path


def _is_converted(path: Path) -> bool:
    return path.suffix.lower() in JPEG2000.suffixes and os.path.isfile(path.with_suffix(".tif"))


def _matches(pattern: str) -> Iterator[Path]:
    for path in sorted(map(Path, glob.iglob(pattern, recursive=True)), key=natural_order):  # noqa: PTH207
        if is_folder(path):
            yield from _cubes_in(path)
        elif is_cube_file(path) or _is_view(path) or is_archive(path) or path.suffix.lower() == ".hdr":
            yield path


def _is_view(path: Path) -> bool:
    """Says whether a file is a picture or a VRT, which beside cubes shows them once more."""
    return path.suffix.lower() in (*PNG.suffixes, *VRT.suffixes)


def _limited(paths: Iterable[AnyLocation], pattern: str) -> list[AnyLocation]:
    found = list(islice(paths, MOST_FILES + 1))
    if len(found) > MOST_FILES:
        raise InputError(f"{pattern} stands for more than {MOST_FILES:,} files. Name the series' own folder.")
    return list(dict.fromkeys(found))


def _without_side_files(paths: list[Path]) -> list[Path]:
    """Drops the headers and text files that a shell's * brings.

    Paths that do not exist stay, to be reported.
    """
    cubes = [path for path in paths if not os.path.exists(path) or is_cube_file(path)]
    archives = [path for path in paths if not os.path.exists(path) or is_archive(path)]
    if not any(map(os.path.exists, cubes)):
        return archives if any(map(os.path.exists, archives)) else paths
    # Beside cubes, an archive counts only if it is a provider's product of a day that is not unpacked.
    products = {path: _day(path.name) for path in archives if product_in(path.name) and path not in cubes}
    unpacked = {_day(path.name) or _day(path.as_posix()) for path in cubes} if products else set()
    return [*cubes, *(path for path, day in products.items() if day not in unpacked)]


def _day(text: str) -> date | None:
    moment = split_date(text)[0]
    return moment and moment.date()
