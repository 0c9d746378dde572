"""Finds the cube among the arrays of a MAT, HDF5 or NetCDF file."""

import math
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli.cube.axes import describe_shape
from hnn_cli.errors import InputError
from hnn_cli.formats.record import Record
from hnn_cli.formats.source import Selection
from hnn_cli.messages import listing
from hnn_cli.sensors.names import may_be_mask

_BAND_NAME = re.compile(
    r"(^|_)(b(and)?_?\d+a?|coastal|blue|green|red|red_?edge_?\d?|nir\d*|swir_?\d*)($|_)", re.IGNORECASE
)


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    """Logical arrays have the type bool, however they are stored."""
    is_categorical: bool = False

    @property
    def leaf(self) -> str:
        return leaf_name(self.name)

    @property
    def is_image(self) -> bool:
        return len(self.shape) > 2 or (len(self.shape) == 2 and min(self.shape) > 1)

    @property
    def is_layer(self) -> bool:
        return self.dtype.kind == "b" or self.is_categorical or may_be_mask(leaf_name(self.name))


def leaf_name(name: str) -> str:
    """The name without its groups or structs. Octave keeps each array as `value` in a group of its name."""
    return re.split(r"[/.]", name.removesuffix("/value"))[-1]


def output_name(variable: str | None, default: str = "cube") -> str:
    """What to call a cube that comes from another format: a name that is valid in all of them."""
    name = re.sub(r"\W", "_", leaf_name(variable or ""), flags=re.ASCII)[:63]
    return name if name[:1].isalpha() and "," not in (variable or "") else default


def recall_variables(selection: Selection, record: Record, present: Container[str]) -> Selection:
    """In a file that hnn wrote, the cube is the variable that it wrote."""
    names = tuple(record.get("variable", "").split(","))
    if selection.variables or selection.layer or not all(name in present for name in names):
        return selection
    return replace(selection, variables=names)


def choose_variables(path: Path, variables: Sequence[Variable], selection: Selection) -> tuple[Variable, ...]:
    """The one array that is the cube, or several that are one band each."""
    flag = "--mask-var" if selection.layer else "--var"
    images = [variable for variable in variables if variable.is_image]
    if selection.variables:
        chosen = [_find(path, variables, name, flag) for name in selection.variables]
    elif not images:
        raise InputError(
            f"{path} holds no numeric array with rows and cols. Check that it is the right file."
        )
    else:
        chosen = _likely_layers(images) if selection.layer else _likely_cubes(images)
        if len(chosen) > 1 and (selection.layer or not _are_bands(chosen)):
            joined = f", or several as bands: {flag} {chosen[0].name},{chosen[1].name}"
            raise InputError(
                f"{path} holds several candidate variables: {_listing(chosen)}. "
                f"Choose one with {flag} NAME{joined if _are_alike(chosen) and not selection.layer else ''}."
            )
    _check_choice(path, chosen, flag)
    return tuple(chosen)


def _find(path: Path, variables: Sequence[Variable], name: str, flag: str) -> Variable:
    def spelling(text: str) -> str:
        return text.strip("/").removesuffix("/value").replace(".", "/").lower()

    for matches in (
        [variable for variable in variables if variable.name == name],
        [variable for variable in variables if spelling(variable.name) == spelling(name)],
        [variable for variable in variables if variable.leaf.lower() == name.lower()],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{name} in {path} may be {_listing(matches)}. Give {flag} the full name.")
    images = [variable for variable in variables if variable.is_image]
    raise InputError(
        f"{path} has no numeric variable {name}. Give {flag} one of: {_listing(images) or 'none'}."
    )


def _likely_layers(images: list[Variable]) -> list[Variable]:
    return [variable for variable in images if variable.is_layer] or images


def _likely_cubes(images: list[Variable]) -> list[Variable]:
    data = [variable for variable in images if not variable.is_layer]
    cubes = (
        [variable for variable in data if len(variable.shape) > 2]
        or [variable for variable in images if len(variable.shape) > 2 and variable.dtype.kind == "f"]
        or data
        or images
    )
    bands = [variable for variable in cubes if _BAND_NAME.search(variable.leaf)]
    return bands if len(bands) > 1 and _are_bands(bands) else cubes


def _are_bands(variables: list[Variable]) -> bool:
    return _are_alike(variables) and all(_BAND_NAME.search(variable.leaf) for variable in variables)


def _are_alike(variables: list[Variable]) -> bool:
    return (
        len({(variable.shape, variable.dtype) for variable in variables}) == 1 and len(variables[0].shape) < 4
    )


def _check_choice(path: Path, chosen: list[Variable], flag: str) -> None:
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
