"""An xarray Dataset as one cube: its variables are the bands, and a quality band among them is the mask."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from hnn_cli.api.arrays import Unwrapped, as_floats, band_of, relabelled, unwrap
from hnn_cli.cube import CubeInfo
from hnn_cli.engine.goal import Goal
from hnn_cli.errors import InputError
from hnn_cli.messages import listing
from hnn_cli.options.scene import NO_QA, SceneOptions
from hnn_cli.sensors.bands import band_names
from hnn_cli.sensors.providers import QA_RULES

_BAND = "band"
_PRESETS = {name: preset for preset, rule in QA_RULES.items() for name in rule.names}
_MASK_WORDS = re.compile(r"(?i)mask|cloud|quality|flag|(^|_)q[ac](_|\d|$)")


def unwrap_dataset(dataset: Any, mask: Any, dates: Sequence[Any] | None, goal: Goal) -> Unwrapped:
    options = goal.config.scene
    if mask is None:
        mask, options = _quality_band(dataset, options, goal.traits.series)
    names = _images(dataset, options.bands, mask if isinstance(mask, str) else getattr(mask, "name", None))
    if isinstance(mask, str):
        mask = _variable(dataset, mask)
    first, apart = dataset[names[0]], len(names) > 1 or dataset[names[0]].ndim == 2
    if len(names) > 1 and (_BAND in first.dims or first.ndim > 3):
        raise InputError(f"the variables {listing(names)} each have bands: choose one with bands")
    axes = "b" + options.axes if options.axes and apart else options.axes
    goal = replace(goal, config=replace(goal.config, scene=replace(options, bands=(), axes=axes)))
    if not apart:
        cube = unwrap(first, mask, dates, goal)
    else:
        floats = {name: dataset[name].copy(data=as_floats(dataset[name])) for name in names}
        cube = unwrap(xr.Dataset(floats).to_dataarray(_BAND).transpose(_BAND, *first.dims), mask, dates, goal)
        cube = replace(cube, info=replace(cube.info, bands=tuple(band_of(dataset[n], str(n)) for n in names)))

    def wrap(result: Any, info: CubeInfo, plain: bool) -> Any:
        array, same_bands = cube.wrap(result, info, plain), info.bands == cube.info.bands
        parts = {names[0] if same_bands else band_names(info)[0]: array}
        if "b" in cube.info.axes and (apart or not same_bands):
            along = array.dims[cube.info.axes.index("b")]
            labels = names if same_bands else band_names(info)
            parts = {name: array.isel({along: band}, drop=True) for band, name in enumerate(labels)}
        for name, part in parts.items():
            like = dataset[name] if same_bands else first
            order = [dim for dim in like.dims if dim in part.dims]
            parts[name] = relabelled(part.transpose(*order), like, plain or not same_bands)
        if info == cube.info and not plain:
            return dataset.assign(parts)
        # Of the other variables only those without axes, such as the CRS, still apply.
        scalars = {name: array for name, array in dataset.items() if not array.ndim}
        return xr.Dataset(parts | scalars, attrs={} if plain else dataset.attrs)

    return replace(cube, wrap=wrap)


def unwrap_stack(array: Any, dates: Sequence[Any] | None, goal: Goal) -> Unwrapped | None:
    """A DataArray with a quality band among its bands, as the Dataset of those. None if it has none."""
    options = goal.config.scene
    names = array[_BAND].to_numpy().tolist() if _BAND in array.dims else []
    if (
        options.axes
        or len(set(names)) < max(len(names), 2)
        or _quality_band(names, options, goal.traits.series)[0] is None
    ):
        return None
    apart = {name: array.sel({_BAND: name}, drop=True) for name in names}
    cube = unwrap_dataset(xr.Dataset(apart), None, dates, goal)

    def wrap(result: Any, info: CubeInfo, plain: bool) -> Any:
        stack = cube.wrap(result, info, plain).to_dataarray(_BAND, array.name).transpose(*array.dims)
        if info.bands == cube.info.bands:
            stack = stack.assign_coords(array[_BAND].sel({_BAND: stack[_BAND].to_numpy()}).coords)
        return relabelled(stack, array, plain or info.bands != cube.info.bands)

    return replace(cube, wrap=wrap)


def _variable(dataset: Any, name: str) -> Any:
    if name not in dataset:
        raise InputError(f"the Dataset has no variable {name!r}: give one of {listing(list(dataset), 15)}")
    return dataset[name]


def _quality_band(dataset: Any, options: SceneOptions, unasked: bool) -> tuple[str | None, SceneOptions]:
    """As the commands find it: by its name, and for a series even if no argument calls for it."""
    found = {name: preset for name in dataset if (preset := _PRESETS.get(str(name).lower()))}
    fitting = [name for name, preset in found.items() if options.qa in (None, preset)]
    if options.qa == NO_QA or not fitting or not (unasked or options.wants_quality) or options.invert_mask:
        return None, options
    if len(fitting) > 1:
        raise InputError(f"the Dataset has the quality bands {listing(fitting)}: choose one with qa")
    return fitting[0], replace(options, qa=found[fitting[0]])


def _images(dataset: Any, chosen: Sequence[str], mask: Any) -> list[str]:
    """Those chosen, or else the largest variables that are not masks."""
    sizes = {name: frozenset(_variable(dataset, name).dims) for name in chosen} or {
        name: frozenset(array.dims)
        for name, array in dataset.items()
        if array.ndim >= 2 and array.dtype.kind in "iuf" and name != mask
        if str(name).lower() not in _PRESETS and not _MASK_WORDS.search(str(name))
    }
    if not sizes:
        raise InputError("the Dataset has no variable that looks like an image: name them with bands")
    counts = Counter(sizes.values())
    if chosen and len(counts) > 1:
        raise InputError(f"the variables {listing(chosen)} differ in their dimensions: choose others")
    usual = max(counts, key=lambda dims: (len(dims), counts[dims]))
    return [name for name, dims in sizes.items() if dims == usual]
