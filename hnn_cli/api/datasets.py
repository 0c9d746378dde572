"""Takes an xarray Dataset as one cube: its variables are the bands, and a quality band is its mask."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import xarray as xr

from hnn_cli.api.arrays import (
    Arguments,
    Unwrapped,
    as_floats,
    band_of,
    has_bands_of,
    relabelled,
    type_unless_tagged,
    unwrap_array,
)
from hnn_cli.cube import CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.messages import listing
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import NO_QA, SceneOptions
from hnn_cli.sensors.bands import band_names
from hnn_cli.sensors.names import Role, image_layers, may_be_mask, role_of_layer

_BAND = "band"
_OF_GRID = ("grid_mapping", "crs", "crs_wkt", "transform")


def unwrap_dataset(dataset: Any, given: Arguments, settings: Settings) -> Unwrapped:
    """Stacks the images of a Dataset as bands. The mask and the footprint may be names of variables."""
    options = settings.scene
    mask = _quality_band(dataset, options, settings.traits.series) if given.mask is None else given.mask
    if mask is None and settings.traits.series and options.qa is None and not options.invert_mask:
        mask = _cloud_mask(dataset)
    by_name = options.wants_quality or (isinstance(mask, str) and not options.invert_mask)
    mask, footprint = (
        _variable(dataset, each) if isinstance(each, str) else each for each in (mask, given.footprint)
    )
    given = replace(given, mask=mask, footprint=footprint)
    names = _images(dataset, options.bands, [getattr(each, "name", None) for each in (mask, footprint)])
    first, apart = dataset[names[0]], len(names) > 1 or dataset[names[0]].ndim == 2
    if len(names) > 1 and (_BAND in first.dims or first.ndim > 3):
        raise InputError(f"the variables {listing(names)} each have bands: choose one with bands")
    axes = "b" + options.axes if options.axes and apart else options.axes
    settings = replace(settings, scene=replace(options, bands=(), axes=axes))
    if not apart:
        cube = unwrap_array(first, given, settings, dataset)
    else:
        floats = {name: dataset[name].copy(data=as_floats(dataset[name])) for name in names}
        stack = xr.Dataset(floats).to_dataarray(_BAND).transpose(_BAND, *first.dims)
        stack.attrs = {key: value for key, value in (first.encoding | first.attrs).items() if key in _OF_GRID}
        cube = unwrap_array(stack, given, settings, dataset)
        cube = replace(cube, info=replace(cube.info, bands=tuple(band_of(dataset[n], str(n)) for n in names)))
    clues = replace(cube.clues, by_name=by_name and options.qa != NO_QA, untagged=type_unless_tagged(first))
    dataset = dataset.isel(cube.crop, missing_dims="ignore")

    def wrap(result: Any, info: CubeInfo, plain: bool) -> Any:
        array, same_bands = cube.wrap(result, info, plain), has_bands_of(info, cube.info)
        parts = {names[0] if same_bands else band_names(info)[0]: array}
        if "b" in cube.info.axes and (apart or not same_bands):
            along = array.dims[cube.info.axes.index("b")]
            labels = names if same_bands else band_names(info)
            parts = {name: array.isel({along: band}, drop=True) for band, name in enumerate(labels)}
        for (name, part), band in zip(parts.items(), info.bands, strict=False):
            like = dataset[name if same_bands else names[0]]
            order = [dim for dim in like.dims if dim in part.dims]
            parts[name] = relabelled(part.transpose(*order), like, band if same_bands and not plain else None)
        if info == cube.info and not plain:
            return dataset.assign(parts)
        # Of the other variables only those without axes, such as the CRS, still apply.
        scalars = {name: array for name, array in dataset.items() if not array.ndim}
        return xr.Dataset(parts | scalars, attrs={} if plain else dataset.attrs)

    return replace(cube, clues=clues, wrap=wrap)


def unwrap_stack(array: Any, given: Arguments, settings: Settings) -> Unwrapped | None:
    """Unwraps a DataArray that has a quality band among its bands. Returns None if it has none."""
    options = settings.scene
    names = array[_BAND].to_numpy().tolist() if _BAND in array.dims else []
    if (
        options.axes
        or len(set(names)) < max(len(names), 2)
        or _quality_band(names, options, settings.traits.series) is None
    ):
        return None
    apart = {name: array.sel({_BAND: name}, drop=True) for name in names}
    cube = unwrap_dataset(xr.Dataset(apart), given, settings)

    def wrap(result: Any, info: CubeInfo, plain: bool) -> Any:
        stack = cube.wrap(result, info, plain).to_dataarray(_BAND, array.name).transpose(*array.dims)
        if same_bands := has_bands_of(info, cube.info):
            stack = stack.assign_coords(array[_BAND].sel({_BAND: stack[_BAND].to_numpy()}).coords)
        return relabelled(stack, array, info.bands[0] if same_bands and not plain else None)

    return replace(cube, wrap=wrap)


def _variable(dataset: Any, name: str) -> Any:
    if name not in dataset:
        raise InputError(f"the Dataset has no variable {name!r}: give one of {listing(list(dataset), 15)}")
    return dataset[name]


def _quality_band(dataset: Any, options: SceneOptions, unasked: bool) -> str | None:
    """Finds the quality band by its name, as the commands do. A series uses it even `unasked`."""
    found = {name: preset for name in dataset if (preset := role_of_layer(str(name))[1])}
    fitting = [name for name, preset in found.items() if options.qa in (None, preset)]
    # The layouts of Fmask go by one name.
    fitting = fitting or [
        name for name, preset in found.items() if "fmask" in preset and "fmask" in str(options.qa)
    ]
    if options.qa == NO_QA or not fitting or not (unasked or options.wants_quality) or options.invert_mask:
        return None
    if len(fitting) > 1:
        raise InputError(f"the Dataset has the quality bands {listing(fitting)}: choose one with qa")
    return fitting[0]


def _cloud_mask(dataset: Any) -> Any:
    """Returns what the variables hide whose names leave no doubt that they mark cloud or shadow, or None."""
    masks = [
        each for name, each in dataset.items() if re.fullmatch(r"(?i)(cloud|shadow)[-_ ]?mask", str(name))
    ]
    return reduce(or_, (mask != 0 for mask in masks)) if len(masks) > 1 else next(iter(masks), None)


def _may_be_mask(name: str) -> bool:
    """Says whether a variable's name keeps it from being taken for an image unasked."""
    return role_of_layer(name)[0] is Role.MASK or may_be_mask(name) or "cloud" in name.lower()


def _images(dataset: Any, chosen: Sequence[str], masks: Sequence[Any]) -> list[str]:
    """Returns the chosen variables, or else the largest ones that are not masks."""
    sizes = {name: frozenset(_variable(dataset, name).dims) for name in chosen} or {
        name: frozenset(array.dims)
        for name, array in dataset.items()
        if array.ndim >= 2 and array.dtype.kind in "iuf" and name not in masks
        if not _may_be_mask(str(name))
    }
    if not chosen:  # Angles, aerosols and the like are no bands, unless they are all there is.
        names = list(sizes)
        sizes = {names[index]: sizes[names[index]] for index in image_layers(list(map(str, names)))} or sizes
    if not sizes:
        raise InputError("the Dataset has no variable that looks like an image: name them with bands")
    counts = Counter(sizes.values())
    if chosen and len(counts) > 1:
        raise InputError(f"the variables {listing(chosen)} differ in their dimensions: choose others")
    usual = max(counts, key=lambda dims: (len(dims), counts[dims]))
    return [name for name, dims in sizes.items() if dims == usual]
