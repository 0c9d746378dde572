"""Reads and writes HDF5: bare arrays, Octave's files, and products such as NEON's.

MAT 7.3 builds on it.
"""

import glob
import math
import os
import re
import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hnn_cli.cube import CubeInfo, Source
from hnn_cli.cube.axes import CUBE_AXES, Index, axis_of, stored_shape
from hnn_cli.errors import InputError
from hnn_cli.formats.metadata import RECORD_NAME, apply_record, decode_record, encode_record, number, text
from hnn_cli.formats.multidim import (
    MOST_CHUNKS,
    Variable,
    choose_variables,
    read_array,
    recall_variables,
    small_slabs,
)
from hnn_cli.formats.multidim.cf_decoder import (
    STALE_ATTRIBUTES,
    VALUE_ATTRIBUTES,
    ArraySource,
    Validity,
    describe_cube,
    stated_axes,
    text_attributes,
)
from hnn_cli.formats.multidim.cf_encoder import (
    as_arrays,
    band_groups,
    chunk_shape,
    same_encoding,
    same_layout,
    value_attributes,
    write_values,
)
from hnn_cli.formats.multidim.cf_grid import find_geolocation, swath_grid
from hnn_cli.formats.multidim.companions import Companions
from hnn_cli.formats.reading import Selection, check_block, check_length, read_errors
from hnn_cli.formats.writing import Content
from hnn_cli.locations import Location

_LOSSLESS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
# Below this, a piece of the output would touch so many chunks that their bookkeeping outweighs it.
_LEAST_CHUNK_BYTES = 4096


class Hdf5Source(ArraySource):
    """A cube in an HDF5 file, or in a MAT file of version 7.3."""

    @property
    def order(self) -> str:
        """Returns the axes as HDF5 has them. MATLAB shows them the other way round."""
        return self.info.axes if self.info.format == "HDF5" else self.info.axes[::-1]

    def _read_arrays(self, index: Index) -> list[np.ndarray]:
        with h5py.File(self.paths[0], "r") as file:
            arrays = [(name, _open_dataset(file, name)) for name in self.names]
            return [read_array((self.location, name), own, index, own.chunks) for name, own in arrays]


def list_arrays(path: Path) -> list[Variable]:
    """Returns the variables of a file."""
    with h5py.File(path, "r") as file:
        return [as_variable(name, dataset) for name, dataset in find_datasets(file).items()]


def open_source(path: Path, selection: Selection) -> Hdf5Source:
    """Reads the metadata, and returns the cube that `selection` names."""
    others = linked_files(path)
    with h5py.File(path, "r") as file:
        datasets = find_datasets(file, aliases=True)
        variables = {name: as_variable(name, dataset) for name, dataset in datasets.items()}
        if len(records := {variable.text(RECORD_NAME) for variable in variables.values()} - {""}) == 1:
            selection = recall_variables(selection, decode_record(path, records.pop()), variables)
        offered = datasets if selection.variables else find_datasets(file)
        chosen = choose_variables(path, (variables[name] for name in offered), selection)
        first, names = chosen[0], tuple(variable.name for variable in chosen)
        for name in names:
            check_storage(path, datasets[name])
        record, root = decode_record(path, first.text(RECORD_NAME)), _attributes(file)
        of_root, of_cube = (starmap(Variable.of, attrs.items()) for attrs in (root, first.attrs))
        companions = Companions([*of_root, *variables.values(), *of_cube])
        geolocation = find_geolocation(variables.values())
        axes = stated_axes(path, first, selection.axes or _labelled_axes(datasets[first.name]), record)
        if not axes and "OCTAVE_NEW_FORMAT" in datasets[first.name].parent.attrs:
            axes = companions.likely_axes([replace(each, shape=each.shape[::-1]) for each in chosen])[::-1]
        axes = axes or companions.likely_axes(chosen, geolocation[0][0].shape if geolocation else ())
        validity = tuple(_validity(variable, datasets[variable.name]) for variable in chosen)
        info = describe_cube(path, chosen, axes, validity, others)
        info = companions.added_to(replace(info, tags=text_attributes(root), format="HDF5"))
        if not info.grid.transform:
            info = replace(info, grid=swath_grid(info, geolocation) or info.grid)
    return Hdf5Source(apply_record(info, record), (path, *others), names, validity)


def as_variable(name: str, dataset: h5py.Dataset) -> Variable:
    """Describes a dataset. MATLAB and Octave store complex numbers as pairs of fields."""
    dtype = np.dtype(complex) if dataset.dtype.names == ("real", "imag") else dataset.dtype
    return Variable(name, dataset.shape, dtype, dataset.__getitem__, attrs=_attributes(dataset))


def check_storage(path: Path, dataset: h5py.Dataset) -> None:
    """Refuses a dataset with absurd chunks, a missing source file, or a filter that is not installed."""
    if dataset.chunks:
        check_block(path, math.prod(dataset.chunks) * dataset.dtype.itemsize)
    _check_sources(path, dataset)
    for code, name in _filters(dataset).items():
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed by the HDF5 filter {name[:20] or code!r}, which is not installed. "
                "Set HDF5_PLUGIN_PATH to its folder, or save the cube with gzip."
            )


def _attributes(item: Any) -> dict[str, Any]:
    """Returns the attributes with numbers or text. Others hold references, or may crash HDF5."""
    plain = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING, h5py.h5t.ENUM)
    keys = [key for key in item.attrs if isinstance(key, str)]
    return {key: item.attrs[key] for key in keys if item.attrs.get_id(key).get_type().get_class() in plain}


def _filters(dataset: h5py.Dataset) -> dict[int, str]:
    """Returns the numbers and names of a dataset's compression filters."""
    plan = dataset.id.get_create_plist()
    filters = map(plan.get_filter, range(plan.get_nfilters()))
    return {code: name.decode(errors="replace") for code, _, _, name in filters}


def _chosen_fill(dataset: h5py.Dataset) -> Any:
    """Returns the fill value that the file's author set, or None if it is HDF5's own 0."""
    is_set = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return (number(dataset.fillvalue) or None) if is_set and dataset.dtype.kind in "iuf" else None


def _validity(variable: Variable, dataset: h5py.Dataset) -> Validity:
    validity = Validity.of(variable)
    fill = None if validity.markers else _chosen_fill(dataset)
    return validity if fill is None else replace(validity, markers=(fill,))


def _labelled_axes(dataset: h5py.Dataset) -> str | None:
    """Returns the order that dimension labels, scales, or NEON's `Dimension_Labels` give, or None."""
    labels: Sequence[str] = [
        text(axis.label) or ((text(axis[0].name) or "").rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]
    if not any(labels):
        attributes = _attributes(dataset)
        listed = text(attributes.get("Dimension_Labels", attributes.get("axes"))) or ""
        labels = re.findall(r"\w+", listed)
        labels = labels[0] if len(labels) == 1 else labels
    axes = "".join(axis_of(label) or "" for label in labels)
    return axes if len(set(axes)) == len(axes) == dataset.ndim and {"y", "x"} <= set(axes) else None


# The names in a file, and the other files that it uses by links, virtual datasets or raw storage.


def find_datasets(file: h5py.File, aliases: bool = False) -> dict[str, h5py.Dataset]:
    """Returns the datasets by full name: under the first name of each, or with `aliases` under all."""
    found = [(name, item) for name, _, item in _walk(file, follow=True) if isinstance(item, h5py.Dataset)]
    firsts = {item: name for name, item in reversed(found)}
    named = {name: item for name, item in found if item.shape is not None}
    return {name: item for name, item in named.items() if aliases or firsts[item] == name}


def linked_files(path: Path) -> list[Path]:
    """Returns every other file that this one may take values from, directly or through others."""
    found, waiting = {path.resolve(): path}, [path]
    while waiting:
        current = waiting.pop()
        if current != path and not h5py.is_hdf5(current):
            continue
        with suppress(OSError), h5py.File(current, "r") as file:
            for _, link, item in _walk(file):
                for place in (place for name in _file_names(link, item) for place in _places(file, name)):
                    if found.setdefault(place.resolve(), place) is place:
                        waiting.append(place)
    return list(found.values())[1:]


def check_self_contained(path: Path, origin: Location) -> None:
    """Refuses the copy of a remote or archived file that names other files, as HDF5 lets it name any."""
    if not h5py.is_hdf5(path):
        return

    def leads_out(name: str, link: object) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_elsewhere = isinstance(item, h5py.Dataset) and _lies_elsewhere(item)
        return is_elsewhere or isinstance(link, h5py.ExternalLink) or None

    with read_errors(path, "HDF5"), h5py.File(path) as file:
        if file.visititems_links(leads_out):
            raise InputError(
                f"{origin} takes values from other files, which only a local file may. "
                "If you trust it, save it locally."
            )


def _walk(file: h5py.File, follow: bool = False) -> Iterator[tuple[str, Any, Any]]:
    """Yields each full name, its link and its object, which is None for a link that is not followed.

    An object's own names come before links to it, and each group is entered once.
    """
    waiting = deque([("", file, h5py.HardLink(), "/")])
    entered = set()
    while waiting:
        name, parent, link, key = waiting.popleft()
        item = None
        if isinstance(link, h5py.HardLink):
            item = parent[key]
        elif follow and (isinstance(link, h5py.SoftLink) or _link_target(parent, link)):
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


def _open_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """Opens a dataset, whose raw storage may lie beside the file instead of in the working folder."""
    if all(Path(raw).exists() for raw, *_ in file[name].external or ()):
        return file[name]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(b"${ORIGIN}")
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def _link_target(owner: Any, link: Any) -> Path | None:
    """Returns the file to which an external link leads, if it exists."""
    return next(iter(_places(owner, link.filename)), None) if isinstance(link, h5py.ExternalLink) else None


def _check_sources(path: Path, dataset: h5py.Dataset) -> None:
    """Refuses missing virtual sources and short raw storage, which HDF5 would silently read as fill."""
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
    """Returns the files that a name may mean, in the order in which HDF5 tries them."""
    home = Path(owner.file.filename)
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("EXT", "VDS", "EXTFILE"))
    parts = os.pathsep.join(prefixes).split(os.pathsep)
    folders = [part.replace("${ORIGIN}", str(home.parent)) for part in parts]
    short = Path(name).name if Path(name).is_absolute() else name
    tried = [name] * (short != name)
    folders = [*filter(None, folders), str(home.parent), "", str(home.resolve().parent)]
    tried += [str(Path(folder, short)) for folder in folders]
    patterns = (glob.escape(each).replace("%b", "[0-9]*").replace("%%", "%") for each in tried)
    found = (Path(match) for pattern in patterns for match in sorted(glob.glob(pattern)))  # noqa: PTH207
    return [place for place in dict.fromkeys(found) if place.is_file()]


# Writing.


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes a copy of the HDF5 file `like` with new values, or else a new file."""
    content = content.with_nodata()
    info = content.info
    if isinstance(like, Hdf5Source) and like.info.format == "HDF5" and same_layout(like.info, info):
        info = replace(info, axes=like.info.axes, variable=like.info.variable)
        with rewritten(path, content, like) as file:
            _describe(file, like.names, info, not same_encoding(like.info, info))
        return
    info = as_arrays(info, CUBE_AXES)
    names, shape = str(info.variable).split(","), stored_shape(info.shape, info.axes)
    with open_for_writing(path) as file:
        datasets = [file.create_dataset(name, shape, info.dtype) for name in names]
        write_values(datasets, content, info.axes, None)
        _describe(file, names, info, True)


def open_for_writing(path: Path, header_bytes: int = 0) -> h5py.File:
    """Opens or creates a file without write caches: HDF5 crashes if it cannot empty one on a full disk."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_cache(0, 0, 0, 1.0)
    access.set_sieve_buf_size(0)
    access.set_fclose_degree(h5py.h5f.CLOSE_STRONG)
    # The oldest layout that will do, so that MATLAB reads it.
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    if path.exists():
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, fapl=access))
    creation = h5py.h5p.create(h5py.h5p.FILE_CREATE)
    creation.set_userblock(header_bytes)
    creation.set_obj_track_times(False)
    return h5py.File(h5py.h5f.create(os.fsencode(path), fcpl=creation, fapl=access))


@contextmanager
def rewritten(path: Path, content: Content, like: Hdf5Source) -> Iterator[h5py.File]:
    """Copies the input file with new values in its cube, and gives the copy while it is still open."""
    unchanged = same_encoding(like.info, content.info)
    left_out = STALE_ATTRIBUTES + (() if unchanged else VALUE_ATTRIBUTES)
    with h5py.File(like.paths[0], "r") as old:
        # Copying the bytes is the only way to keep references between objects, and MATLAB's header.
        is_only_the_cube = set(old) == set(like.names) and not old.userblock_size
        if not is_only_the_cube:
            shutil.copyfile(like.paths[0], path)
        with open_for_writing(path) as file:
            if is_only_the_cube:
                _copy_attributes(old, file)
            resolve_links(old, file, like.names)
            datasets = [_renew(file, name, old[name], content, like.order, unchanged) for name in like.names]
            for attributes in (dataset.attrs for dataset in datasets):
                for key in [key for key in attributes if key.lower() in left_out]:
                    del attributes[key]
            validity = like.validity if unchanged else ()
            write_values(datasets, content, like.order, datasets[0].chunks, validity)
            yield file


def resolve_links(old: h5py.File, file: h5py.File, cube: Sequence[str]) -> None:
    """Changes the links in a copy of `old`, so that it is safe to write to and works in any folder."""
    cube_is_linked = any(old[name].file != old for name in cube)
    for name, link, is_dataset in [(*entry[:2], isinstance(entry[2], h5py.Dataset)) for entry in _walk(file)]:
        if target := _link_target(old, link):
            del file[name]
            if cube_is_linked and name in old:  # Writing through the link would change an input.
                file.copy(old[name], name, expand_soft=True, expand_external=True)
            else:
                file[name] = h5py.ExternalLink(str(target.absolute()), link.path)
        elif is_dataset and _lies_elsewhere(file[name]) and name not in cube:
            with suppress(InputError):  # What was already lost stays as it is.
                source = _open_dataset(old, name)
                _check_sources(Path(old.filename), source)
                with _replacing(file, name, source) as own:
                    copy = file.create_dataset(own, source.shape, source.dtype)
                for slab in small_slabs(source.shape, None):
                    copy[slab] = source[slab]


def create_dataset(file: h5py.File, name: str, content: Content, order: str, **options: Any) -> h5py.Dataset:
    """Creates a dataset for the cube, in chunks if it is compressed or its rows run fastest."""
    # Where rows run fastest, as in MATLAB, a strip of rows would be scattered bytes without chunks.
    chunked = "compression" in options or order.index("x") < order.index("y")
    shape = stored_shape(content.info.shape, order)
    chunks = chunk_shape(shape, order, content.block_side()) if chunked else None
    return file.create_dataset(name, shape, content.info.dtype, chunks=chunks, **options)


def _renew(
    file: h5py.File, name: str, old: h5py.Dataset, content: Content, order: str, unchanged: bool
) -> h5py.Dataset:
    """Returns the dataset to write to: the old one's copy if possible, as references to it stay valid."""
    if unchanged and name in file and _can_be_overwritten(old, content, order):
        return file[name]
    options: dict[str, Any] = {"compression": "gzip", "shuffle": old.shuffle} if _filters(old) else {}
    if unchanged and old.dtype == content.info.dtype:
        options["fillvalue"] = _chosen_fill(old)
    with _replacing(file, name, old) as own:
        return create_dataset(file, own, content, order, **options)


def _lies_elsewhere(dataset: h5py.Dataset) -> bool:
    return dataset.is_virtual or bool(dataset.external)


def _can_be_overwritten(old: h5py.Dataset, content: Content, order: str) -> bool:
    """Tells whether it can be written without loss, without touching another file, and in pieces."""
    is_lossy = _filters(old).keys() - _LOSSLESS
    if is_lossy or _lies_elsewhere(old) or old.dtype.name != content.info.dtype.name:
        return False
    if not old.chunks:
        return order.index("y") < order.index("x")
    pixels = math.prod(old.chunks[order.index(axis)] for axis in "yx")
    size = math.prod(old.chunks) * old.dtype.itemsize
    return pixels <= content.block_side() ** 2 and size >= min(_LEAST_CHUNK_BYTES, old.nbytes // MOST_CHUNKS)


@contextmanager
def _replacing(file: h5py.File, name: str, old: h5py.Dataset) -> Iterator[str]:
    """Gives the name for a new dataset, which then gets the old one's attributes, scales and other names."""
    names, scales = [name], []
    if name in file:
        former = file[name]
        names = [found for found, _, item in _walk(file) if item is not None and item == former] or names
        scales = [(axis, scale) for axis, dim in enumerate(former.dims) for scale in dim.values()]
        for axis, scale in scales:
            former.dims[axis].detach_scale(scale)
        del former  # An open dataset keeps its space.
        for found in names:
            del file[found]
    yield names[0]
    dataset = file[names[0]]
    file.update(dict.fromkeys(names[1:], dataset))
    for axis, scale in scales:
        dataset.dims[axis].attach_scale(scale)
    _copy_attributes(old, dataset)


def _copy_attributes(old: Any, new: Any) -> None:
    for key, value in _attributes(old).items():
        new.attrs.create(key, value, dtype=old.attrs.get_id(key).dtype.base)


def _describe(file: h5py.File, names: Sequence[str], info: CubeInfo, with_encoding: bool) -> None:
    file.attrs.update({key: value for key, value in info.tags.items() if key and key not in file.attrs})
    file.attrs.update({key: value for key, value in info.tags.items() if key.startswith("hnn_")})
    for name, bands in zip(names, band_groups(info, len(names)), strict=True):
        attributes = file[name].attrs
        attributes[RECORD_NAME] = encode_record(info)
        if with_encoding:
            attributes.update(value_attributes(info, bands))
