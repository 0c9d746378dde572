"""Tells what hnn wrote into a Zarr store from what its user keeps there. It needs no Zarr library."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path

from hnn_cli.formats.table import is_store

OWN_ARRAYS = "hnn_arrays"
"""The root attribute that lists the arrays which hnn wrote."""


def holds_a_store(path: Path) -> bool:
    """Says whether a folder has the metadata of a Zarr store as well as its suffix."""
    return is_store(path) and any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def foreign_entries(store: Path) -> list[str]:
    """Lists the arrays, groups and files of a store that it does not name as written by hnn."""
    try:
        own = set(json.loads((store / ".zattrs").read_bytes())[OWN_ARRAYS])
    except (OSError, ValueError, KeyError, TypeError):
        own = set()
    return sorted(_unlisted(store, "", own))


def _unlisted(group: Path, prefix: str, own: Collection[str]) -> Iterator[str]:
    for entry in group.iterdir():
        name = prefix + entry.name
        is_metadata = entry.is_file() and (entry.name.startswith(".") or entry.name == "zarr.json")
        if entry.is_dir() and any(str(array).startswith(f"{name}/") for array in own):
            yield from _unlisted(entry, f"{name}/", own)
        elif not is_metadata and name not in own:
            yield name
