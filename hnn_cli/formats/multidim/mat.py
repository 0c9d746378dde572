"""Reads and writes MAT files: plain arrays, fields of structs, and the bands × pixels matrices of unmixing.

It writes version 5, which every program reads, or 7.3 for large cubes and for inputs in 7.3.
"""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import starmap
from pathlib import Path

import h5py
import numpy as np

from hnn_cli.cube import CubeInfo, Source, Window
from hnn_cli.cube.axes import CUBE_AXES, Index, describe_shape, usual_axes
from hnn_cli.errors import InputError
from hnn_cli.formats.metadata import RECORD_NAME, apply_record, decode_record, encode_record, text
from hnn_cli.formats.multidim import (
    Variable,
    choose_variables,
    hdf5,
    leaf_name,
    mat5,
    recall_variables,
)
from hnn_cli.formats.multidim.cf_decoder import ArraySource, Validity, describe_cube, stated_axes
from hnn_cli.formats.multidim.cf_encoder import output_name, same_layout, split_arrays, write_values
from hnn_cli.formats.multidim.companions import Companions
from hnn_cli.formats.reading import Selection
from hnn_cli.formats.writing import Content

V5, V73 = "MAT v5", "MAT v7.3"
_SIZE_NAMES = (
    ("nrow", "ncol"),
    ("nrows", "ncols"),
    ("lines", "cols"),
    ("lines", "columns"),
    ("lines", "samples"),
    ("rows", "cols"),
    ("h", "w"),
)
# A matrix this much longer than wide is a list of spectra rather than an image.
_MOST_OBLONG = 8
# Version 5 is written in one piece, so beyond this size it would strain a memory limit.
MAX_NEW_V5_BYTES = 128 << 20
_V73_HEADER = b"MATLAB 7.3 MAT-file, Created by: hnn, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"


@dataclass(frozen=True)
class LoadedSource(ArraySource):
    """A cube in a MAT file whose arrays have to be loaded whole."""

    pixel_axis: int | None
    """In a matrix of spectra, the axis that counts pixels. They run down the image's columns."""

    def _read_arrays(self, index: Index) -> list[np.ndarray]:
        with _contents(self.paths[0]) as (_, variables):
            arrays = [variables[name].read(...) for name in self.names]
        if (axis := self.pixel_axis) is not None:
            arrays = [np.moveaxis(each, axis, 0).reshape(self.info.shape[:3], order="F") for each in arrays]
        return [array[index] for array in arrays]

    def _read(self, window: Window) -> tuple[np.ndarray, None]:
        return super()._read(window)[0].copy(), None  # The loaded arrays are cached, and must not change.


def list_arrays(path: Path) -> list[Variable]:
    """Returns the variables of a file, with the fields of structs under names such as `scene.cube`."""
    with _contents(path) as (_, variables):
        return list(variables.values())


def open_source(path: Path, selection: Selection) -> ArraySource:
    """Returns the cube that `selection` names."""
    with _contents(path) as (version, variables):
        stored = variables.get(RECORD_NAME)
        record = decode_record(path, text(stored.read(...)) if stored else None)
        chosen, pixel_axis = _choose(path, variables, recall_variables(selection, record, variables))
        names, validity = tuple(variable.name for variable in chosen), (Validity(),) * len(chosen)
        if not set(names) <= set(record.get("variable", "").split(",")):
            record = {}
        companions = Companions(variables.values())
        axes = stated_axes(path, chosen[0], selection.axes, record)
        axes = axes or companions.likely_axes(chosen, chosen[0].shape[:2] if pixel_axis is not None else ())
        if pixel_axis is not None and not axes.startswith("yx"):
            raise InputError(f"{names[0]} in {path} is a matrix of spectra. Use --axes yxb or yxt, or none.")
        info = replace(describe_cube(path, chosen, axes, validity), format=version)
        info = apply_record(companions.added_to(info), record)
    paths = (path,) if version == V5 else (path, *hdf5.linked_files(path))
    if version == V5 or pixel_axis is not None:
        return LoadedSource(info, paths, names, validity, pixel_axis)
    names = tuple(name.replace(".", "/") for name in names)
    with h5py.File(path, "r") as file:
        hdf5.check_storage(path, file[names[0]])
    return hdf5.Hdf5Source(info, paths, names, validity)


@contextmanager
def _contents(path: Path) -> Iterator[tuple[str, dict[str, Variable]]]:
    """Gives the version of a file, and its variables by name."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            variables = starmap(_from_hdf5, hdf5.find_datasets(file).items())
            yield V73, {variable.name: variable for variable in variables}
    else:
        yield V5, {name: Variable.of(name, array) for name, array in mat5.load_arrays(path).items()}


def _from_hdf5(name: str, dataset: h5py.Dataset) -> Variable:
    """Describes a dataset as MATLAB shows it: with reversed axes, and in its own class."""
    stored = hdf5.as_variable(name.replace("/", "."), dataset)
    if "MATLAB_empty" in dataset.attrs:
        return Variable.of(stored.name, np.empty((0, 0)))
    if stored.text("MATLAB_class") == "char" and dataset.ndim == 2 and dataset.size < 1 << 26:
        rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in dataset[()].T]
        return Variable.of(stored.name, rows)
    dtype = np.dtype(bool) if stored.text("MATLAB_class") == "logical" else stored.dtype
    return Variable(stored.name, stored.shape[::-1], dtype, lambda index: dataset[...].T[index])


def _choose(
    path: Path, arrays: Mapping[str, Variable], selection: Selection
) -> tuple[Sequence[Variable], int | None]:
    """Returns the cube's variables in the shape of a cube, and the pixel axis of a matrix of spectra."""
    variables = [variable for variable in arrays.values() if variable.is_numeric]
    size = _image_size(variables)
    spectra = {
        variable.name: variable.shape.index(size[0] * size[1])
        for variable in variables
        if size and len(variable.shape) == 2 and variable.is_image and size[0] * size[1] in variable.shape
    }
    unfolded = [
        replace(variable, shape=(*size, variable.shape[1 - spectra[variable.name]]))
        if variable.name in spectra
        else variable
        for variable in variables
    ]
    if spectra and not selection.variables and not selection.is_mask:
        # Abundance maps come with such files, and have fewer layers than the image.
        deepest = max(np.prod(variable.shape[2:]) for variable in unfolded)
        unfolded = [variable for variable in unfolded if np.prod(variable.shape[2:]) == deepest]
    chosen = choose_variables(path, unfolded, selection)
    shape = chosen[0].shape
    is_image = selection.axes or selection.is_mask or RECORD_NAME in arrays
    if len(shape) == 2 and max(shape) > _MOST_OBLONG * min(shape) and not is_image:
        raise InputError(
            f"{chosen[0].name} in {path} is {describe_shape(shape)}. If that is bands × pixels, save the "
            "image's size beside it as nRow and nCol. If it is one band, add --axes yx."
        )
    return chosen, spectra.get(chosen[0].name)


def _image_size(variables: Sequence[Variable]) -> tuple[int, ...]:
    """Returns the rows and cols that two scalars such as nRow and nCol state, or ()."""
    scalars = {leaf_name(each.name).lower(): each for each in variables if each.shape == (1, 1)}
    for pair in _SIZE_NAMES:
        size = [scalars[name].read((0, 0)) for name in pair if name in scalars]
        if len(size) == 2 and all(1 < length < 2**31 for length in size):
            return tuple(map(int, size))
    return ()


def write(path: Path, content: Content, like: Source | None) -> None:
    """Writes a copy of the MAT file `like` with new values, or else a new file."""
    content = content.with_nodata().widened({"float16": "float32"})
    info = content.info
    size = math.prod(info.shape) * info.dtype.itemsize
    version = like.info.format if like else None
    if like and version in (V5, V73) and same_layout(like.info, info):
        inherited = replace(info, axes=like.info.axes, variable=like.info.variable)
        if isinstance(like, hdf5.Hdf5Source):
            with hdf5.rewritten(path, content, like) as file:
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
        spectra = parts[0].reshape(info.rows * info.cols, -1, order="F")
        parts = [np.moveaxis(spectra, 0, like.pixel_axis)]
    arrays = dict(zip(like.names, parts, strict=True))
    if like.info.format == V5:
        mat5.save(path, {**arrays, RECORD_NAME: encode_record(info)}, like.paths[0])
        return
    shutil.copyfile(like.paths[0], path)
    with h5py.File(like.paths[0], "r") as old, hdf5.open_for_writing(path) as file:
        hdf5.resolve_links(old, file, [name.replace(".", "/") for name in arrays])
        _describe(file, [_put(file, name.replace(".", "/"), array) for name, array in arrays.items()], info)


def _write_v73(path: Path, content: Content) -> None:
    info = content.info
    order = info.axes[::-1]
    with hdf5.open_for_writing(path, header_bytes=512) as file:
        dataset = hdf5.create_dataset(file, str(info.variable), content, order)
        write_values([dataset], content, order, dataset.chunks)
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
