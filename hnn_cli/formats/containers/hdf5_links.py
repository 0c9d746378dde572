"""The names in an HDF5 file, and the files that it draws on by links, virtual datasets or raw storage."""

import glob
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from hnn_cli.errors import InputError
from hnn_cli.formats.guards import check_length


def walk(file: h5py.File, follow: bool = False) -> Iterator[tuple[str, Any, Any]]:
    """Each full name with its link and its object. That is None for a soft or external link not followed.

    An object's own names come before links to it, and each group is entered once.
    """
    waiting = deque([("", file, h5py.HardLink(), "/")])
    entered = set()
    while waiting:
        name, parent, link, key = waiting.popleft()
        item = None
        if isinstance(link, h5py.HardLink):
            item = parent[key]
        elif follow and (isinstance(link, h5py.SoftLink) or linked_file(parent, link)):
            with suppress(KeyError, RuntimeError):  # It dangles, or leads in a circle.
                item = parent[key]
        yield name, link, item
        if isinstance(item, h5py.Group) and item not in entered:
            entered.add(item)
            # MATLAB keeps the contents of cells under #refs#. Names that are not UTF-8 come as bytes.
            keys = [key for key in item if isinstance(key, str) and not key.startswith("#")]
            for key in sorted(keys, reverse=True):
                entry = (f"{name}/{key}".lstrip("/"), item, item.get(key, getlink=True), key)
                (waiting.appendleft if isinstance(entry[2], h5py.HardLink) else waiting.append)(entry)


def find_datasets(file: h5py.File, aliases: bool = False) -> dict[str, h5py.Dataset]:
    """By full name: the first of each, or with `aliases` all of them."""
    found = [(name, item) for name, _, item in walk(file, follow=True) if isinstance(item, h5py.Dataset)]
    firsts = {item: name for name, item in reversed(found)}
    return {
        name: item for name, item in found if item.shape is not None and (aliases or firsts[item] == name)
    }


def open_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """HDF5 looks for raw storage in the working folder. Where it is not there, it lies beside the file."""
    if all(Path(raw).exists() for raw, *_ in file[name].external or ()):
        return file[name]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(b"${ORIGIN}")
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def linked_file(owner: Any, link: Any) -> Path | None:
    """Where an external link leads, if there is such a file."""
    return next(iter(_places(owner, link.filename)), None) if isinstance(link, h5py.ExternalLink) else None


def files_behind(path: Path) -> list[Path]:
    """Every file that this one may draw on, directly or through others."""
    found, waiting = {path.resolve(): path}, [path]
    while waiting:
        current = waiting.pop()
        if current != path and not h5py.is_hdf5(current):
            continue
        with suppress(OSError), h5py.File(current, "r") as file:
            for _, link, item in walk(file):
                for place in (place for name in _file_names(link, item) for place in _places(file, name)):
                    if found.setdefault(place.resolve(), place) is place:
                        waiting.append(place)
    return list(found.values())[1:]


def check_sources(path: Path, dataset: h5py.Dataset) -> None:
    """HDF5 silently gives fill values for a virtual source that is gone, and zeros for short storage."""
    for name, inner in _virtual_sources(dataset):
        places = [Path(dataset.file.filename)] if name == "." else _places(dataset, name)
        if not places:
            raise InputError(f"{path} takes its values from {name}, which is not there. Put it beside it.")
        with h5py.File(places[0], "r") as source:
            if "%" not in inner and inner not in source:
                raise InputError(f"{path} takes its values from {inner} in {places[0]}, which has none such.")
    unread = dataset.nbytes
    for name, offset, size in dataset.external or ():
        if not (places := _places(dataset, name)):
            raise InputError(f"{path} keeps its values in {name}, which is not there. Put it beside it.")
        check_length(Path(name) if Path(name).exists() else places[0], offset + min(size, unread))
        unread -= min(size, unread)


def _virtual_sources(dataset: h5py.Dataset) -> list[tuple[str, str]]:
    plan = dataset.id.get_create_plist()
    steps = range(plan.get_virtual_count() if dataset.is_virtual else 0)
    return list(dict.fromkeys((plan.get_virtual_filename(at), plan.get_virtual_dsetname(at)) for at in steps))


def _file_names(link: Any, item: Any) -> list[str]:
    if not isinstance(item, h5py.Dataset):
        return [link.filename] if isinstance(link, h5py.ExternalLink) else []
    return [name for name, *_ in (*_virtual_sources(item), *(item.external or ()))]


def _places(owner: Any, name: str) -> list[Path]:
    """The files that a name may mean, in the order in which HDF5 tries them. %b counts virtual sources."""
    home = Path(owner.file.filename)
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("EXT", "VDS", "EXTFILE"))
    folders = [
        part.replace("${ORIGIN}", str(home.parent)) for text in prefixes for part in text.split(os.pathsep)
    ]
    short = Path(name).name if Path(name).is_absolute() else name
    tried = [name] * (short != name)
    folders = [*filter(None, folders), str(home.parent), "", str(home.resolve().parent)]
    tried += [str(Path(folder, short)) for folder in folders]
    patterns = (glob.escape(text).replace("%b", "[0-9]*").replace("%%", "%") for text in tried)
    found = (Path(match) for pattern in patterns for match in sorted(glob.glob(pattern)))  # noqa: PTH207
    return [place for place in dict.fromkeys(found) if place.is_file()]
