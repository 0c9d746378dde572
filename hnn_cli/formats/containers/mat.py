"""Reads MAT files: plain arrays, fields of structs, and the bands × pixels matrices of unmixing."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.axes import describe_shape, window_index
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import text
from hnn_cli.formats.containers.arrays import Validity, bare_axes, describe_arrays, join_arrays
from hnn_cli.formats.containers.companions import add_companions, likely_axes
from hnn_cli.formats.containers.hdf5 import Hdf5Source, check_storage, number_type
from hnn_cli.formats.containers.hdf5_links import files_behind, find_datasets
from hnn_cli.formats.containers.variables import Variable, choose_variables, recall_variables
from hnn_cli.formats.record import RECORD_NAME, apply_record, decode_record
from hnn_cli.formats.source import FileSource, Selection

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
# A matrix this much longer than wide is a list of spectra sooner than a picture.
_MOST_OBLONG = 8


@dataclass(frozen=True)
class LoadedSource(FileSource):
    """An array that has to be loaded whole."""

    names: tuple[str, ...]
    pixel_axis: int | None
    """In a matrix of spectra, the axis that counts pixels. They run down the image's columns."""

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        index = window_index(window, self.info.axes)
        with _contents(self.paths[0]) as (_, arrays):
            parts = [self._unfolded(arrays[name])[index] for name in self.names]
        values, _ = join_arrays(parts, self.info.axes, [Validity()] * len(parts), None)
        return values.copy(), None

    def _unfolded(self, array: Any) -> np.ndarray:
        if self.pixel_axis is None:
            return array
        matrix = array[()].T if isinstance(array, h5py.Dataset) else array
        return np.moveaxis(matrix, self.pixel_axis, 0).reshape(self.info.shape[:3], order="F")


def list_arrays(path: Path) -> list[Variable]:
    with _contents(path) as (_, arrays):
        return _numeric(arrays)


def open_source(path: Path, selection: Selection) -> FileSource:
    with _contents(path) as (version, arrays):
        record = decode_record(path, text(arrays.get(RECORD_NAME)))
        chosen, pixel_axis = _choose(path, arrays, recall_variables(selection, record, arrays))
        names = tuple(variable.name for variable in chosen)
        if not set(names) <= set(record.get("variable", "").split(",")):
            record = {}
        axes = bare_axes(path, chosen, selection.axes, record)
        axes = axes or likely_axes(chosen, arrays, chosen[0].shape[:2] if pixel_axis is not None else ())
        if pixel_axis is not None and not axes.startswith("yx"):
            raise InputError(f"{names[0]} in {path} is a matrix of spectra. Use --axes yxb or yxt, or none.")
        info = replace(describe_arrays(path, chosen, axes), format=version)
        info = apply_record(add_companions(info, arrays), record)
        paths = (path,) if version == V5 else (path, *files_behind(path))
        if version == V5 or pixel_axis is not None:
            return LoadedSource(info, paths, names, pixel_axis)
        check_storage(path, arrays[names[0]])
        datasets = tuple(name.replace(".", "/") for name in names)
        return Hdf5Source(info, paths, datasets, info.axes[::-1], (Validity(),) * len(names))


@contextmanager
def _contents(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The version, and the arrays by name. Numeric ones of version 7.3 are datasets, with reversed axes."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            found = find_datasets(file)
            yield V73, {name.replace("/", "."): _decoded(dataset) for name, dataset in found.items()}
    else:
        from hnn_cli.formats.containers.mat5 import load_arrays

        yield V5, load_arrays(path)


def _decoded(dataset: h5py.Dataset) -> Any:
    if "MATLAB_empty" in dataset.attrs:
        return np.empty((0, 0))
    if text(dataset.attrs.get("MATLAB_class")) == "char" and dataset.ndim == 2 and dataset.size < 1 << 26:
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in dataset[()].T])
    return dataset


def _numeric(arrays: Mapping[str, Any]) -> list[Variable]:
    found = []
    for name, array in arrays.items():
        dtype, shape = number_type(array), array.shape
        if isinstance(array, h5py.Dataset):
            shape = shape[::-1]
            dtype = np.dtype(bool) if text(array.attrs.get("MATLAB_class")) == "logical" else dtype
        if dtype is not None:
            found.append(Variable(name, shape, dtype))
    return found


def _choose(
    path: Path, arrays: Mapping[str, Any], selection: Selection
) -> tuple[Sequence[Variable], int | None]:
    """The cube's variables, in the shape of a cube, and the pixel axis if it is a matrix of spectra."""
    variables = _numeric(arrays)
    size = _image_size(arrays, variables)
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
    if spectra and not selection.variables and not selection.layer:
        # Abundance maps come with such files, and have fewer layers than the image.
        deepest = max(np.prod(variable.shape[2:]) for variable in unfolded)
        unfolded = [variable for variable in unfolded if np.prod(variable.shape[2:]) == deepest]
    chosen = choose_variables(path, unfolded, selection)
    shape = chosen[0].shape
    is_picture = selection.axes or selection.layer or RECORD_NAME in arrays
    if len(shape) == 2 and max(shape) > _MOST_OBLONG * min(shape) and not is_picture:
        raise InputError(
            f"{chosen[0].name} in {path} is {describe_shape(shape)}. If that is bands × pixels, save the "
            "image's size beside it as nRow and nCol. If it is one band, add --axes yx."
        )
    return chosen, spectra.get(chosen[0].name)


def _image_size(arrays: Mapping[str, Any], variables: Sequence[Variable]) -> tuple[int, ...]:
    scalars = {
        variable.leaf.lower(): arrays[variable.name] for variable in variables if variable.shape == (1, 1)
    }
    for pair in _SIZE_NAMES:
        size = [scalars[name][0, 0] for name in pair if name in scalars]
        if len(size) == 2 and all(1 < length < 2**31 for length in size):
            return tuple(map(int, size))
    return ()
