"""Reads HDF5: bare arrays, Octave's files, and products such as NEON's that keep metadata in groups."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hnn_cli.cube import Window
from hnn_cli.cube.axes import axis_of, window_index
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import number, text
from hnn_cli.formats.containers.arrays import (
    Validity,
    bare_axes,
    describe_arrays,
    join_arrays,
    text_attributes,
    with_meaning,
)
from hnn_cli.formats.containers.chunks import read_slabs
from hnn_cli.formats.containers.companions import add_companions, find_geolocation, likely_axes, swath_grid
from hnn_cli.formats.containers.hdf5_links import check_sources, files_behind, find_datasets, open_dataset
from hnn_cli.formats.containers.variables import Variable, choose_variables, recall_variables
from hnn_cli.formats.guards import check_block
from hnn_cli.formats.record import RECORD_NAME, apply_record, decode_record
from hnn_cli.formats.source import FileSource, Selection


@dataclass(frozen=True)
class Hdf5Source(FileSource):
    names: tuple[str, ...]
    """The datasets: one, or one for each band."""
    order: str
    """The axes as HDF5 has them. MATLAB shows them the other way round."""
    validity: tuple[Validity, ...]

    def _read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        index = window_index(window, self.order)
        with h5py.File(self.paths[0], "r") as file:
            datasets = [open_dataset(file, name) for name in self.names]
            parts = [read_slabs(dataset, index, dataset.chunks) for dataset in datasets]
        return join_arrays(parts, self.order, self.validity, self.info.nodata)


def list_arrays(path: Path) -> list[Variable]:
    with h5py.File(path, "r") as file:
        return _numeric(find_datasets(file))


def open_source(path: Path, selection: Selection) -> Hdf5Source:
    behind = files_behind(path)
    with h5py.File(path, "r") as file:
        datasets = find_datasets(file, aliases=True)
        records = {name: text(read_attributes(found).get(RECORD_NAME)) for name, found in datasets.items()}
        if len(written := set(records.values()) - {None}) == 1:
            selection = recall_variables(selection, decode_record(path, written.pop()), datasets)
        chosen = choose_variables(
            path, _numeric(datasets if selection.variables else find_datasets(file)), selection
        )
        arrays = [datasets[variable.name] for variable in chosen]
        for array in arrays:
            check_storage(path, array)
        record = decode_record(path, records[chosen[0].name])
        attributes, root = list(map(read_attributes, arrays)), read_attributes(file)
        beside, geolocation = {**root, **datasets, **attributes[0]}, find_geolocation(datasets)
        axes = bare_axes(path, chosen, selection.axes or _labelled_axes(arrays[0]), record)
        if not axes and "OCTAVE_NEW_FORMAT" in arrays[0].parent.attrs:
            reversed_ = [replace(variable, shape=variable.shape[::-1]) for variable in chosen]
            axes = likely_axes(reversed_, beside)[::-1]
        axes = axes or likely_axes(chosen, beside, geolocation[0][0].shape if geolocation else ())
        validity = tuple(map(_validity, arrays, attributes))
        info = with_meaning(describe_arrays(path, chosen, axes, behind), attributes, validity)
        info = add_companions(replace(info, tags=text_attributes(root), format="HDF5"), beside)
        if not info.grid.transform:
            info = replace(info, grid=swath_grid(info, geolocation) or info.grid)
    names = tuple(variable.name for variable in chosen)
    return Hdf5Source(apply_record(info, record), (path, *behind), names, info.axes, validity)


def read_attributes(item: Any) -> dict[str, Any]:
    """Those with numbers or text. Others hold references, or are damaged text on which HDF5 crashes."""
    plain = (h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING, h5py.h5t.ENUM)
    keys = [key for key in item.attrs if isinstance(key, str)]
    return {key: item.attrs[key] for key in keys if item.attrs.get_id(key).get_type().get_class() in plain}


def filters_of(dataset: h5py.Dataset) -> dict[int, str]:
    """The numbers and names of its compression filters."""
    plan = dataset.id.get_create_plist()
    filters = map(plan.get_filter, range(plan.get_nfilters()))
    return {code: name.decode(errors="replace") for code, _, _, name in filters}


def check_storage(path: Path, dataset: h5py.Dataset) -> None:
    if dataset.chunks:
        check_block(path, math.prod(dataset.chunks) * dataset.dtype.itemsize)
    check_sources(path, dataset)
    for code, name in filters_of(dataset).items():
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed by the HDF5 filter {name[:20] or code!r}, which is not installed. "
                "Set HDF5_PLUGIN_PATH to its folder, or save the cube with gzip."
            )


def chosen_fill(dataset: h5py.Dataset) -> Any:
    """The value that was chosen to mark what is not written, unless it is HDF5's own 0."""
    is_set = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return (number(dataset.fillvalue) or None) if is_set and dataset.dtype.kind in "iuf" else None


def _validity(dataset: h5py.Dataset, attributes: Mapping[str, Any]) -> Validity:
    validity = Validity.of(attributes, dataset.dtype)
    fill = None if validity.markers else chosen_fill(dataset)
    return validity if fill is None else replace(validity, markers=(fill,))


def number_type(dataset: h5py.Dataset) -> np.dtype | None:
    """None for text and tables."""
    if dataset.dtype.names == ("real", "imag"):  # As MATLAB and Octave store complex numbers.
        return np.dtype(complex)
    return dataset.dtype if dataset.dtype.kind in "biufc" else None


def _numeric(datasets: Mapping[str, h5py.Dataset]) -> list[Variable]:
    types = {name: number_type(dataset) for name, dataset in datasets.items()}
    return [Variable(name, datasets[name].shape, dtype) for name, dtype in types.items() if dtype is not None]


def _labelled_axes(dataset: h5py.Dataset) -> str | None:
    """From HDF5's dimension labels or scales, or from an attribute such as NEON's `Dimension_Labels`."""
    labels: Sequence[str] = [
        text(axis.label) or ((text(axis[0].name) or "").rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    ]
    if not any(labels):
        attributes = read_attributes(dataset)
        listed = text(attributes.get("Dimension_Labels", attributes.get("axes"))) or ""
        labels = re.findall(r"\w+", listed)
        labels = labels[0] if len(labels) == 1 else labels
    axes = "".join(axis_of(label) or "" for label in labels)
    return axes if len(set(axes)) == len(axes) == dataset.ndim and {"y", "x"} <= set(axes) else None
