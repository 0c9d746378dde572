"""Writes HDF5. MAT 7.3 is HDF5 too, and uses the same steps."""

import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from hnn_cli.cube import CubeInfo, Source
from hnn_cli.cube.axes import CUBE_AXES, stored_shape, window_index
from hnn_cli.errors import InputError
from hnn_cli.formats.containers.arrays import (
    STALE_ATTRIBUTES,
    VALUE_ATTRIBUTES,
    Validity,
    as_arrays,
    band_groups,
    same_layout,
    same_meaning,
    split_arrays,
    value_attributes,
)
from hnn_cli.formats.containers.chunks import MOST_CHUNKS, chunk_shape, modest_slabs
from hnn_cli.formats.containers.hdf5 import Hdf5Source, chosen_fill, filters_of, read_attributes
from hnn_cli.formats.containers.hdf5_links import check_sources, linked_file, open_dataset, walk
from hnn_cli.formats.record import RECORD_NAME, encode_record
from hnn_cli.formats.spool import Content

_LOSSLESS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
# Below this, a piece of the output would touch so many chunks that their bookkeeping outweighs it.
_LEAST_CHUNK_BYTES = 4096


def write(path: Path, content: Content, like: Source | None) -> None:
    content = content.with_nodata()
    info = content.info
    if isinstance(like, Hdf5Source) and like.info.format == "HDF5" and same_layout(like.info, info):
        info = replace(info, axes=like.info.axes, variable=like.info.variable)
        with rewritten(path, content, like) as file:
            _describe(file, like.names, info, not same_meaning(like.info, info))
        return
    info = as_arrays(info, CUBE_AXES)
    names, shape = str(info.variable).split(","), stored_shape(info.shape, info.axes)
    with open_for_writing(path) as file:
        datasets = [file.create_dataset(name, shape, info.dtype) for name in names]
        fill(datasets, content, info.axes, [Validity()] * len(names))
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
    """The input file with new values in its cube, still open."""
    unchanged = same_meaning(like.info, content.info)
    left_out = STALE_ATTRIBUTES + (() if unchanged else VALUE_ATTRIBUTES)
    with h5py.File(like.paths[0], "r") as old:
        # Copying the bytes is the only way to keep references between objects, and MATLAB's header.
        bare = set(old) == set(like.names) and not old.userblock_size
        if not bare:
            shutil.copyfile(like.paths[0], path)
        with open_for_writing(path) as file:
            if bare:
                _copy_attributes(old, file)
            take_in_links(old, file, like.names)
            datasets = [_renew(file, name, old[name], content, like.order, unchanged) for name in like.names]
            for attributes in (dataset.attrs for dataset in datasets):
                for key in [key for key in attributes if key.lower() in left_out]:
                    del attributes[key]
            fill(datasets, content, like.order, like.validity if unchanged else [Validity()] * len(datasets))
            yield file


def take_in_links(old: h5py.File, file: h5py.File, cube: Sequence[str]) -> None:
    """Makes a copy of `old` safe to write to, and whole in whichever folder it is put."""
    cube_is_linked = any(old[name].file != old for name in cube)
    for name, link, is_dataset in [(*entry[:2], isinstance(entry[2], h5py.Dataset)) for entry in walk(file)]:
        if target := linked_file(old, link):
            del file[name]
            if cube_is_linked and name in old:  # Writing through the link would change an input.
                file.copy(old[name], name, expand_soft=True, expand_external=True)
            else:
                file[name] = h5py.ExternalLink(str(target.absolute()), link.path)
        elif is_dataset and _lies_elsewhere(file[name]) and name not in cube:
            with suppress(InputError):  # What was already lost stays as it is.
                source = open_dataset(old, name)
                check_sources(Path(old.filename), source)
                with _replacing(file, name, source) as own:
                    copy = file.create_dataset(own, source.shape, source.dtype)
                for slab in modest_slabs(source.shape, None):
                    copy[slab] = source[slab]


def create_dataset(
    file: h5py.File, name: str, content: Content, shape: Sequence[int], order: str, **options: Any
) -> h5py.Dataset:
    # Where rows run fastest, as in MATLAB, a strip of rows would be scattered bytes without chunks.
    chunked = "compression" in options or order.index("x") < order.index("y")
    chunks = chunk_shape(shape, order, content.block_side()) if chunked else None
    return file.create_dataset(name, shape, content.info.dtype, chunks=chunks, **options)


def fill(
    datasets: Sequence[h5py.Dataset], content: Content, order: str, validity: Sequence[Validity]
) -> None:
    chunks = datasets[0].chunks
    for window in content.pieces(*(chunks[order.index(axis)] for axis in "yx" if chunks)):
        parts = split_arrays(content.values(window), len(datasets), order)
        for dataset, part, rule in zip(datasets, parts, validity, strict=True):
            dataset[window_index(window, order)] = rule.admit(part, content.info.nodata)


def _renew(
    file: h5py.File, name: str, old: h5py.Dataset, content: Content, order: str, unchanged: bool
) -> h5py.Dataset:
    """The dataset to write to. The copy of the old one is best, as references to it stay good."""
    if unchanged and name in file and _can_be_overwritten(old, content, order):
        return file[name]
    options: dict[str, Any] = {"compression": "gzip", "shuffle": old.shuffle} if filters_of(old) else {}
    if unchanged and old.dtype == content.info.dtype:
        options["fillvalue"] = chosen_fill(old)
    with _replacing(file, name, old) as own:
        return create_dataset(file, own, content, old.shape, order, **options)


def _lies_elsewhere(dataset: h5py.Dataset) -> bool:
    return dataset.is_virtual or bool(dataset.external)


def _can_be_overwritten(old: h5py.Dataset, content: Content, order: str) -> bool:
    """Without loss, without touching another file, and in pieces that fit into memory."""
    if (
        _lies_elsewhere(old)
        or old.dtype.name != content.info.dtype.name
        or filters_of(old).keys() - _LOSSLESS
    ):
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
        names = [found for found, _, item in walk(file) if item is not None and item == former] or names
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
    for key, value in read_attributes(old).items():
        new.attrs.create(key, value, dtype=old.attrs.get_id(key).dtype.base)


def _describe(file: h5py.File, names: Sequence[str], info: CubeInfo, with_meaning: bool) -> None:
    file.attrs.update({key: value for key, value in info.tags.items() if key and key not in file.attrs})
    file.attrs.update({key: value for key, value in info.tags.items() if key.startswith("hnn_")})
    for name, bands in zip(names, band_groups(info, len(names)), strict=True):
        attributes = file[name].attrs
        attributes[RECORD_NAME] = encode_record(info)
        if with_meaning:
            attributes.update(value_attributes(info, bands))
