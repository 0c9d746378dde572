"""Takes an xarray Dataset as one cube: its variables are the bands, and a quality band is its mask."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from hnn_cli.api.arrays import Unwrapped, as_floats, band_of, relabelled, unwrap_array
from hnn_cli.cube import CubeInfo
from hnn_cli.errors import InputError
from hnn_cli.messages import listing
from hnn_cli.options.config import Settings
from hnn_cli.options.specs import NO_QA, SceneOptions
from hnn_cli.sensors.bands import band_names
from hnn_cli.sensors.names import Role, may_be_mask, role_of_layer

_BAND = "band"


def unwrap_dataset(dataset: Any, mask: Any, dates: Sequence[Any] | None, settings: Settings) -> Unwrapped:
    """Stacks the images of a Dataset as bands. `mask` is an array, a variable's name or None."""
    options = settings.scene
    if mask is None:
        mask, options = _quality_band(dataset, options, settings.traits.series)
    names = _images(dataset, options.bands, mask if isinstance(mask, str) else getattr(mask, "name", None))
    if isinstance(mask, str):
        mask = _variable(dataset, mask)
    first, apart = dataset[names[0]], len(names) > 1 or dataset[names[0]].ndim == 2
    if len(names) > 1 and (_BAND in first.dims or first.ndim > 3):
        raise InputError(f"the variables {listing(names)} each have bands: choose one with bands")
    axes = "b" + options.axes if options.axes and apart else options.axes
    settings = replace(settings, scene=replace(options, bands=(), axes=axes))
    if not apart:
        cube = unwrap_array(first, mask, dates, settings)
    else:
        floats = {name: dataset[name].copy(data=as_floats(dataset[name])) for name in names}
        cube = unwrap_array(
            xr.Dataset(floats).to_dataarray(_BAND).transpose(_BAND, *first.dims), mask, dates, settings
        )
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


def unwrap_stack(array: Any, dates: Sequence[Any] | None, settings: Settings) -> Unwrapped | None:
    """Unwraps a DataArray that has a quality band among its bands. Returns None if it has none."""
    options = settings.scene
    names = array[_BAND].to_numpy().tolist() if _BAND in array.dims else []
    if (
        options.axes
        or len(set(names)) < max(len(names), 2)
        or _quality_band(names, options, settings.traits.series)[0] is None
    ):
        return None
    apart = {name: array.sel({_BAND: name}, drop=True) for name in names}
    cube = unwrap_dataset(xr.Dataset(apart), None, dates, settings)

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
    """Finds the quality band by its name, as the commands do. A series uses it even `unasked`."""
    found = {name: preset for name in dataset if (preset := role_of_layer(str(name))[1])}
    fitting = [name for name, preset in found.items() if options.qa in (None, preset)]
    if options.qa == NO_QA or not fitting or not (unasked or options.wants_quality) or options.invert_mask:
        return None, options
    if len(fitting) > 1:
        raise InputError(f"the Dataset has the quality bands {listing(fitting)}: choose one with qa")
    return fitting[0], replace(options, qa=found[fitting[0]])


def _may_be_mask(name: str) -> bool:
    """Says whether a variable's name keeps it from being taken for an image unasked."""
    return role_of_layer(name)[0] is Role.MASK or may_be_mask(name) or "cloud" in name.lower()


def _images(dataset: Any, chosen: Sequence[str], mask: Any) -> list[str]:
    """Returns the chosen variables, or else the largest ones that are not masks."""
    sizes = {name: frozenset(_variable(dataset, name).dims) for name in chosen} or {
        name: frozenset(array.dims)
        for name, array in dataset.items()
        if array.ndim >= 2 and array.dtype.kind in "iuf" and name != mask
        if not _may_be_mask(str(name))
    }
    if not sizes:
        raise InputError("the Dataset has no variable that looks like an image: name them with bands")
    counts = Counter(sizes.values())
    if chosen and len(counts) > 1:
        raise InputError(f"the variables {listing(chosen)} differ in their dimensions: choose others")
    usual = max(counts, key=lambda dims: (len(dims), counts[dims]))
    return [name for name, dims in sizes.items() if dims == usual]
