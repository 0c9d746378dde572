"""What MAT, HDF5 and NetCDF share: a cube is one named array, or one array for each band."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from hnn_cli.cube import Band, CubeInfo
from hnn_cli.cube.axes import check_axes, cube_shape, stored_copy, to_cube_order, usual_axes
from hnn_cli.cube.values import step_off
from hnn_cli.errors import InputError
from hnn_cli.formats.attributes import numbers, text, with_spectrum
from hnn_cli.formats.containers.variables import Variable, output_name
from hnn_cli.formats.guards import check_size, real_dtype
from hnn_cli.formats.record import Record, recorded_axes
from hnn_cli.sensors.bands import is_packed_alike

_CF_NODATA = ("_fillvalue", "missing_value")
_OTHER_NODATA = (
    "data_ignore_value",
    "data ignore value",
    "nodata",
    "no_data",
    "nodata_value",
    "no_data_value",
    "fill_value",
    "fillvalue",
    "missingvalue",
)
_PACKING = ("scale_factor", "add_offset", "scales", "offsets")
_RANGE = ("valid_range", "valid_min", "valid_max")
VALUE_ATTRIBUTES = (*_CF_NODATA, *_OTHER_NODATA, *_RANGE, *_PACKING, "units", "_unsigned")
"""In lower case, the attributes that say what the stored numbers mean."""
STALE_ATTRIBUTES = ("actual_range", "hnn_metadata")


@dataclass(frozen=True)
class Validity:
    """Which stored numbers an array's attributes declare missing."""

    markers: tuple[float, ...] = ()
    low: float | None = None
    high: float | None = None
    unwritten: float | None = None
    """What the library leaves where nothing was written. It is missing too, but no attribute says so."""

    @classmethod
    def of(cls, attributes: Mapping[str, Any], dtype: np.dtype) -> "Validity":
        found = {key.lower(): numbers(value) for key, value in attributes.items()}
        # `nodata` and its like are conventions of single programs, and yield to those of CF.
        markers = [value for key in _CF_NODATA for value in found.get(key, ())]
        markers = markers or [value for key in _OTHER_NODATA for value in found.get(key, ())]
        ends = found.get("valid_range", [])
        if len(ends) != 2:
            ends = [next(iter(found.get(key, ())), None) for key in _RANGE[1:]]
        # A range in floats on packed integers is in physical units, against the convention.
        if dtype.kind != "f" and any(
            key.lower() in _RANGE and np.asarray(value).dtype.kind == "f" for key, value in attributes.items()
        ):
            ends = [None, None] if "scale_factor" in found else ends
        return cls(tuple(dict.fromkeys(markers)), *ends)

    def hidden(self, values: np.ndarray, nodata: float | None) -> np.ndarray | None:
        """What is missing besides NaN and `nodata`."""
        tests = [values == marker for marker in self._others(nodata)]
        tests += [] if self.low is None else [values < self.low]
        tests += [] if self.high is None else [values > self.high]
        return reduce(np.logical_or, tests) if tests else None

    def admit(self, values: np.ndarray, nodata: float | None) -> np.ndarray:
        """Moves restored values that would read as missing to the nearest that do not."""
        hidden = self.hidden(values, nodata)
        if hidden is None or not hidden.any():
            return values
        bounds = self.low, self.high
        moved = values if bounds == (None, None) else np.clip(values, *bounds).astype(values.dtype)
        moved = step_off(moved, [nodata, *self._others(nodata)], bounds=bounds)
        return moved if nodata is None else np.where(values == nodata, values, moved)

    def _others(self, nodata: float | None) -> list[float]:
        markers = (*self.markers, self.unwritten)
        return [
            marker for marker in markers if marker is not None and marker != nodata and not np.isnan(marker)
        ]


def text_attributes(attributes: Mapping[str, Any]) -> dict[str, str]:
    found = {key: text(value) for key, value in attributes.items() if not key.startswith("_")}
    return {key: value for key, value in found.items() if value and key.lower() not in STALE_ATTRIBUTES}


def with_meaning(
    info: CubeInfo, attributes: Sequence[Mapping[str, Any]], validity: Sequence[Validity]
) -> CubeInfo:
    """Adds what the attributes of each array say of its numbers. Nodata is what all arrays agree on."""
    firsts = [rule.markers[0] if rule.markers else None for rule in validity]
    nodata = firsts[0] if len(set(map(str, firsts))) == 1 else None
    markers = dict.fromkeys(marker for rule in validity for marker in rule.markers)
    reserved = tuple(marker for marker in markers if marker != nodata and not np.isnan(marker))
    depth = len(info.bands) // len(attributes)
    scales, offsets, units = zip(
        *(band for found in attributes for band in _packing(found, depth)), strict=True
    )
    return replace(
        with_spectrum(info, scale=scales, offset=offsets, unit=units), nodata=nodata, reserved=reserved
    )


def _packing(attributes: Mapping[str, Any], depth: int) -> Iterator[tuple[float, float, str | None]]:
    """The scale, offset and unit of each band of an array. rioxarray lists `scales` where they differ."""

    def column(*keys: str) -> list[float]:
        found = (numbers(attributes.get(key, "")) for key in keys)
        return next(
            (values * (depth // len(values)) for values in found if len(values) in (1, depth)), [0.0] * depth
        )

    # NEON's Scale_Factor divides, where the scale_factor of CF multiplies.
    columns = column("scale_factor", "scales"), column("Scale_Factor"), column("add_offset", "offsets")
    for scale, divisor, offset in zip(*columns, strict=True):
        yield scale or 1 / (divisor or 1), offset, text(attributes.get("units"))


def value_attributes(info: CubeInfo, bands: Sequence[Band]) -> dict[str, Any]:
    """The CF attributes for an array of these bands, as far as they agree on them."""
    first = bands[0]
    found: dict[str, Any] = {} if info.nodata is None else {"_FillValue": info.dtype.type(info.nodata)}
    if is_packed_alike(bands) and (first.scale, first.offset) != (1, 0):
        factor = np.float32 if info.dtype == np.float32 else np.float64  # CF 8.1: floats keep their type.
        found |= {"scale_factor": factor(first.scale), "add_offset": factor(first.offset)}
    return {**found, "units": first.unit} if first.unit and len({band.unit for band in bands}) == 1 else found


def same_layout(old: CubeInfo, new: CubeInfo) -> bool:
    """Whether the input's coordinates and the names of its bands hold for the output too."""
    pairs: list[tuple[object, object]] = [*zip(old.dates, new.dates, strict=False)]
    pairs += [(one.name, other.name) for one, other in zip(old.bands, new.bands, strict=False)]
    same_labels = all(one == other for one, other in pairs if one and other)
    return old.shape == new.shape and old.grid.transform == new.grid.transform and same_labels


def same_meaning(old: CubeInfo, new: CubeInfo) -> bool:
    """Whether the attributes that describe the input's numbers hold for the output too."""
    old_facts, new_facts = (
        (
            info.dtype,
            str(info.nodata and float(info.nodata)),
            [(band.scale, band.offset) for band in info.bands],
        )
        for info in (old, new)
    )
    return old_facts == new_facts


def bare_axes(path: Path, chosen: Sequence[Variable], given: str | None, record: Record) -> str | None:
    """The order of arrays whose file does not label their axes, if the user or hnn has stated it."""
    shape = chosen[0].shape
    return check_axes(path, given, shape) if given else recorded_axes(record, shape)


def describe_arrays(
    path: Path, chosen: Sequence[Variable], axes: str, parts: Sequence[Path] = ()
) -> CubeInfo:
    """`parts` are other files that hold the values."""
    bands = [Band()]
    rows, cols, depth, dates = cube_shape(chosen[0].shape, axes)
    if len(chosen) > 1:
        if "b" in axes:
            raise InputError(f"The variables chosen in {path} have bands of their own. Give --var only one.")
        bands = [Band(variable.leaf) for variable in chosen]
    dtype = real_dtype(path, chosen[0].dtype)
    check_size(path, (rows, cols, depth * len(chosen), dates), dtype, parts)
    names = ",".join(variable.name for variable in chosen)
    return CubeInfo(rows, cols, tuple(bands) * depth, (None,) * dates, dtype, axes=axes, variable=names)


def join_arrays(
    parts: Sequence[np.ndarray], axes: str, validity: Sequence[Validity], nodata: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The same window of each array, as one cube and its hidden entries."""
    masks = [rule.hidden(part, nodata) for part, rule in zip(parts, validity, strict=True)]
    values = _joined(parts, axes)
    if not any(mask is not None and mask.any() for mask in masks):
        return values, None
    return values, _joined([np.zeros(parts[0].shape, bool) if mask is None else mask for mask in masks], axes)


def _joined(parts: Sequence[np.ndarray], axes: str) -> np.ndarray:
    return to_cube_order(parts[0], axes) if len(parts) == 1 else to_cube_order(np.stack(parts), "b" + axes)


def split_arrays(values: np.ndarray, count: int, axes: str) -> Iterator[np.ndarray]:
    """The reverse of `join_arrays`."""
    return iter([stored_copy(values, axes)] if count == 1 else stored_copy(values, "b" + axes))


def band_groups(info: CubeInfo, count: int) -> list[tuple[Band, ...]]:
    """The bands of each of `count` arrays."""
    return [info.bands] if count == 1 else [(band,) for band in info.bands]


def as_arrays(info: CubeInfo, order: str, taken: Sequence[str] = (), by_band: bool = False) -> CubeInfo:
    """With the `variable` and `axes` of a new file. Bands that came in arrays of their own stay so."""
    axes, listed = usual_axes(info, order), (info.variable or "").split(",")
    if len(listed) == 1 and not by_band:
        name = output_name(info.variable)
        return replace(info, axes=axes, variable="cube" if name in taken else name)
    wanted = listed if len(listed) == len(info.bands) else [band.name for band in info.bands]
    names = [output_name(name, f"band_{place}") for place, name in enumerate(wanted, 1)]
    if len({name.lower() for name in (*names, *taken)}) < len(names) + len(taken):
        names = [f"band_{place}" for place in range(1, len(names) + 1)]
    return replace(info, axes=axes.replace("b", ""), variable=",".join(names))
