"""Writes MAT files: version 5, which every program reads, or 7.3 for large cubes and for inputs in 7.3."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from hnn_cli.cube import CubeInfo, Source
from hnn_cli.cube.axes import CUBE_AXES, stored_shape, usual_axes
from hnn_cli.formats.containers import mat5
from hnn_cli.formats.containers.arrays import Validity, same_layout, split_arrays
from hnn_cli.formats.containers.hdf5 import Hdf5Source
from hnn_cli.formats.containers.hdf5_writer import (
    create_dataset,
    fill,
    open_for_writing,
    rewritten,
    take_in_links,
)
from hnn_cli.formats.containers.mat import V5, V73, LoadedSource
from hnn_cli.formats.containers.variables import output_name
from hnn_cli.formats.record import RECORD_NAME, encode_record
from hnn_cli.formats.spool import Content

# Version 5 is written in one piece, so beyond this size it would strain a memory limit.
MAX_NEW_V5_BYTES = 128 << 20
_V73_HEADER = b"MATLAB 7.3 MAT-file, Created by: hnn, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"


def write(path: Path, content: Content, like: Source | None) -> None:
    content = content.with_nodata().widened({"float16": "float32"})
    info = content.info
    size = math.prod(info.shape) * info.dtype.itemsize
    version = like.info.format if like else None
    if like and version in (V5, V73) and same_layout(like.info, info):
        inherited = replace(info, axes=like.info.axes, variable=like.info.variable)
        if isinstance(like, Hdf5Source):
            with rewritten(path, content, like) as file:
                _describe(file, [file[name] for name in like.names], inherited)
            return
        if isinstance(like, LoadedSource) and (version == V73 or size <= mat5.MAX_VARIABLE_BYTES):
            _rewrite_loaded(path, replace(content, info=inherited), like)
            return
    info = replace(info, axes=usual_axes(info, CUBE_AXES), variable=output_name(info.variable))
    if version == V73 or size > MAX_NEW_V5_BYTES:
        _write_v73(path, replace(content, info=info))
    else:
        (array,) = split_arrays(content.values(info.whole), 1, info.axes)
        mat5.save(path, {str(info.variable): array, RECORD_NAME: encode_record(info)}, None)


def _rewrite_loaded(path: Path, content: Content, like: LoadedSource) -> None:
    info = content.info
    parts = split_arrays(content.values(info.whole), len(like.names), info.axes)
    if like.pixel_axis is not None:
        spectra = next(parts).reshape(info.rows * info.cols, -1, order="F")
        parts = iter([np.moveaxis(spectra, 0, like.pixel_axis)])
    arrays = dict(zip(like.names, parts, strict=True))
    if like.info.format == V5:
        mat5.save(path, {**arrays, RECORD_NAME: encode_record(info)}, like.paths[0])
        return
    shutil.copyfile(like.paths[0], path)
    with h5py.File(like.paths[0], "r") as old, open_for_writing(path) as file:
        take_in_links(old, file, [name.replace(".", "/") for name in arrays])
        _describe(file, [_put(file, name.replace(".", "/"), array) for name, array in arrays.items()], info)


def _write_v73(path: Path, content: Content) -> None:
    info = content.info
    order = info.axes[::-1]
    with open_for_writing(path, header_bytes=512) as file:
        dataset = create_dataset(file, str(info.variable), content, stored_shape(info.shape, order), order)
        fill([dataset], content, order, [Validity()])
        _describe(file, [dataset], info)
    with path.open("r+b") as header:
        header.write(_V73_HEADER)


def _put(file: h5py.File, name: str, array: np.ndarray) -> h5py.Dataset:
    file.pop(name, None)
    return file.create_dataset(name, data=array.T)


def _describe(file: h5py.File, datasets: list[h5py.Dataset], info: CubeInfo) -> None:
    matlab_class = {"float32": "single", "float64": "double"}.get(info.dtype.name, info.dtype.name)
    for dataset in datasets:
        dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        dataset.attrs.pop("MATLAB_int_decode", None)
    record = _put(file, RECORD_NAME, np.frombuffer(encode_record(info).encode("utf-16-le"), "<u2")[None])
    record.attrs["MATLAB_class"] = np.bytes_("char")
    record.attrs["MATLAB_int_decode"] = np.int32(2)
