"""Files of named arrays: NetCDF, Zarr, HDF5 and MAT.

Each format describes its arrays as `Variable`s. `cf_decoder` turns those into a cube, and `cf_encoder` turns
a cube into them. This module has that data model, and chooses the variables that hold the cube.
"""

import itertools
import math
import posixpath
import re
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from hnn_cli.cube.axes import Index, describe_shape, index_within, spans_of
from hnn_cli.errors import InputError
from hnn_cli.formats.metadata import Record, text
from hnn_cli.formats.reading import Selection
from hnn_cli.formats.scratch import Blocked, read_blocked
from hnn_cli.formats.writing import PIECE_BYTES
from hnn_cli.locations import Location
from hnn_cli.messages import listing
from hnn_cli.sensors.names import may_be_mask

_BAND_NAME = re.compile(
    r"(^|_)(b(and)?_?\d+a?|coastal|blue|green|red|red_?edge_?\d?|nir\d*|swir_?\d*)($|_)", re.IGNORECASE
)
# HDF5 holds several kilobytes for each chunk that one call touches, however small the chunk is.
MOST_CHUNKS = 1024


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file, whatever its format."""

    name: str
    """The full name, with its groups."""
    shape: tuple[int, ...]
    dtype: np.dtype
    """Logical arrays have the type bool, however they are stored."""
    read: Callable[[Any], np.ndarray]
    """Returns the stored values at a NumPy index, while the file is open."""
    dims: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: Sequence[int] | None = None
    is_compressed: bool = False
    is_categorical: bool = False
    default_fill: float | None = None
    """What the format's library leaves where nothing was written."""

    @classmethod
    def of(cls, name: str, values: Any, dims: tuple[str, ...] = (), **attrs: Any) -> "Variable":
        """Returns a variable whose values are in memory."""
        array = np.asarray(values)
        return cls(name, array.shape, array.dtype, array.__getitem__, dims, attrs)

    @property
    def base_name(self) -> str:
        """Returns the name within its group."""
        return posixpath.basename(self.name)

    @property
    def is_image(self) -> bool:
        """Tells whether it holds numbers in rows and cols."""
        has_pixels = len(self.shape) > 2 or (len(self.shape) == 2 and min(self.shape) > 1)
        return has_pixels and self.is_numeric

    @property
    def is_numeric(self) -> bool:
        """Tells whether it holds numbers, as opposed to text or records."""
        return self.dtype.kind in "biufc"

    def text(self, key: str) -> str:
        """Returns a text attribute, or "" if there is none."""
        return text(self.attrs.get(key)) or ""


@dataclass(frozen=True)
class Dataset:
    """The variables of a file by their full names, and its attributes."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any]
    group_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Those of the groups below the root, by path."""

    def find(self, reference: str, origin: Variable) -> Variable | None:
        """Returns the variable that `origin` refers to, by a path or by a name in a group above (CF 2.7)."""
        groups = PurePosixPath("/", origin.name).parents
        paths = (posixpath.normpath(group / reference) for group in groups[: 1 if "/" in reference else None])
        return next(filter(None, (self.variables.get(path.lstrip("/")) for path in paths)), None)

    def inherited_attrs(self, origin: Variable) -> list[Mapping[str, Any]]:
        """Returns the attributes of each group that holds a variable, the nearest first."""
        groups = PurePosixPath(origin.name).parents
        return [*(self.group_attrs.get(str(group), {}) for group in groups), self.attrs]


def leaf_name(name: str) -> str:
    """Returns a name without its groups or structs. Octave keeps each array as `value` in a group."""
    return re.split(r"[/.]", name.removesuffix("/value"))[-1]


def recall_variables(selection: Selection, record: Record, present: Container[str]) -> Selection:
    """Selects the variables that hnn's record names, unless the user has chosen others."""
    names = tuple(record.get("variable", "").split(","))
    if selection.variables or selection.is_mask or not all(name in present for name in names):
        return selection
    return replace(selection, variables=names)


def choose_variables(path: Location, variables: Iterable[Variable], selection: Selection) -> list[Variable]:
    """Returns the one array that is the cube, or several that are one band each."""
    flag = "--mask-var" if selection.is_mask else "--var"
    numeric = [variable for variable in variables if variable.is_numeric]
    images = [variable for variable in numeric if variable.is_image]
    if selection.variables:
        chosen = [_find(path, numeric, name, flag) for name in selection.variables]
    elif not images:
        raise InputError(
            f"{path} holds no numeric array with rows and cols. Check that it is the right file."
        )
    else:
        chosen = (list(filter(_is_mask, images)) or images) if selection.is_mask else _likely_cubes(images)
        if len(chosen) > 1 and (selection.is_mask or not _are_bands(chosen)):
            joined = f", or several as bands: {flag} {chosen[0].name},{chosen[1].name}"
            raise InputError(
                f"{path} holds several candidate variables: {_listing(chosen)}. Choose one with {flag} NAME"
                f"{joined if _are_alike(chosen) and not selection.is_mask else ''}."
            )
    _check_choice(path, chosen, flag)
    return chosen


def _is_mask(variable: Variable) -> bool:
    return variable.dtype.kind == "b" or variable.is_categorical or may_be_mask(leaf_name(variable.name))


def _find(path: Location, variables: Sequence[Variable], name: str, flag: str) -> Variable:
    def spelling(text: str) -> str:
        return text.strip("/").removesuffix("/value").replace(".", "/").lower()

    for matches in (
        [variable for variable in variables if variable.name == name],
        [variable for variable in variables if spelling(variable.name) == spelling(name)],
        [variable for variable in variables if leaf_name(variable.name).lower() == name.lower()],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{name} in {path} may be {_listing(matches)}. Give {flag} the full name.")
    images = [variable for variable in variables if variable.is_image]
    raise InputError(
        f"{path} has no numeric variable {name}. Give {flag} one of: {_listing(images) or 'none'}."
    )


def _likely_cubes(images: list[Variable]) -> list[Variable]:
    data = [variable for variable in images if not _is_mask(variable)]
    cubes = (
        [variable for variable in data if len(variable.shape) > 2]
        or [variable for variable in images if len(variable.shape) > 2 and variable.dtype.kind == "f"]
        or data
        or images
    )
    bands = [variable for variable in cubes if _BAND_NAME.search(leaf_name(variable.name))]
    return bands if len(bands) > 1 and _are_bands(bands) else cubes


def _are_bands(variables: list[Variable]) -> bool:
    return _are_alike(variables) and all(_BAND_NAME.search(leaf_name(each.name)) for each in variables)


def _are_alike(variables: list[Variable]) -> bool:
    return len({(each.shape, each.dtype) for each in variables}) == 1 and len(variables[0].shape) < 4


def _check_choice(path: Location, chosen: list[Variable], flag: str) -> None:
    first = chosen[0]
    if not 2 <= len(first.shape) <= 4 or not math.prod(first.shape):
        raise InputError(
            f"{_listing([first])} in {path} is not a cube, which has two to four axes and some entries. "
            f"Choose another variable with {flag}."
        )
    if len(chosen) > 1 and (not _are_alike(chosen) or len(set(chosen)) < len(chosen)):
        raise InputError(
            f"{_listing(chosen)} in {path} cannot be the bands of one cube. "
            f"Give {flag} different variables of one shape and type, with at most three axes."
        )


def _listing(variables: Sequence[Variable]) -> str:
    return listing([f"{variable.name} ({describe_shape(variable.shape)})" for variable in variables], 12)


def read_array(key: Hashable, array: Any, index: Index, chunks: Sequence[int] | None) -> np.ndarray:
    """Returns `array[index]` from a local file. `key` tells the array from all others."""
    if not chunks:
        return array[index]
    read = partial(_read_slabs, array, chunks)
    return read_blocked(Blocked(key, array.shape, np.dtype(array.dtype), chunks, read), index)


def _read_slabs(array: Any, chunks: Sequence[int], index: Index) -> np.ndarray:
    """Returns `array[index]`, read in several calls if it touches very many chunks."""
    spans = spans_of(index, array.shape)
    parts = list(slabs(spans, chunks, MOST_CHUNKS))
    if len(parts) < 2:
        return array[index]
    values = np.empty([len(span) for span in spans], array.dtype)
    for slab in parts:
        values[index_within(slab, spans)] = array[slab]
    return values


def small_slabs(shape: Sequence[int], chunks: Sequence[int] | None) -> Iterator[Index]:
    """Yields slabs of whole chunks that cover an array, each small enough for memory."""
    steps = chunks or [1] * len(shape)
    count = max(1, PIECE_BYTES // np.dtype(float).itemsize // math.prod(steps))
    return slabs(list(map(range, shape)), steps, min(count, MOST_CHUNKS) if chunks else count)


def slabs(spans: Sequence[range], chunks: Sequence[int], most: int) -> Iterator[Index]:
    """Yields slabs that cover the spans, each within at most `most` chunks."""
    parts: list[list[slice]] = []
    for span, chunk in zip(spans[::-1], chunks[::-1], strict=True):
        starts = range(span.start - span.start % chunk, span.stop, chunk)
        count = max(1, min(len(starts), most))
        most //= count
        cuts = [slice(max(at, span.start), min(at + count * chunk, span.stop)) for at in starts[::count]]
        parts.insert(0, cuts)
    return itertools.product(*parts)
