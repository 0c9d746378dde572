"""Masks and quality bands as one layer of clouds that is read window by window."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli import io
from hnn_cli.cube import Band, Block, CubeInfo, Window
from hnn_cli.cube.align import GridError, Placement, describe_grid
from hnn_cli.cube.labels import band_names, find_band, listing
from hnn_cli.cube.samples import middle_sample, spread
from hnn_cli.cube.views import Picked, View
from hnn_cli.errors import InputError, public_name
from hnn_cli.io.catalog.names import Name, Role, read_names, role_of_layer
from hnn_cli.io.catalog.pairing import Mask, Pairs, Slot, pair_masks
from hnn_cli.io.catalog.series_find import find_masks
from hnn_cli.io.catalog.view import CubeFile, open_file, open_named
from hnn_cli.io.containers.variables import leaf_name
from hnn_cli.io.locations import name_of
from hnn_cli.io.locations.urls import Url, is_url, locate
from hnn_cli.io.source import for_each_file
from hnn_cli.options.providers import QA_RULES, QaRule
from hnn_cli.options.scene import SceneOptions
from hnn_cli.scene.qa import decode
from hnn_cli.scene.scene import Marks


@dataclass(frozen=True)
class Layer:
    source: Picked
    placement: Placement
    steps: list[int] | None
    """The scene's date for each of the source's, or None if it holds on every date."""
    name: Name
    rule: QaRule | None = None
    """None for a plain mask."""


@dataclass(frozen=True)
class _Classes(View):
    """A mask with one layer a class, as one quality band."""

    bits: tuple[int, ...]
    """For each layer."""

    @property
    def info(self) -> CubeInfo:
        return replace(self.source.info, bands=(Band(),), dtype=np.dtype(np.uint8), nodata=None)

    def read(self, window: Window) -> Block:
        layers = self.source.read(window).values
        values = np.zeros_like(layers[:, :, :1], np.uint8)
        for index, bit in enumerate(self.bits):
            values[:, :, 0] |= (layers[:, :, index] % 2 == 1).astype(np.uint8) << bit
        return Block(values, np.zeros(values.shape, bool))


@dataclass(frozen=True)
class Clouds:
    layers: tuple[Layer, ...]
    dates: int
    invert: bool = False
    is_footprint: bool = False
    """The layers are nonzero where the scene is."""
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def rule(self) -> QaRule | None:
        """None if all masks are plain."""
        return next((layer.rule for layer in self.layers if layer.rule), None)

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for layer in self.layers for path in layer.source.paths)

    def read(self, window: Window) -> Marks:
        bands = max(len(layer.source.info.bands) for layer in self.layers)
        dates = self.dates if any(layer.steps for layer in self.layers) else 1
        # With the dates slowest in memory, each layer is added in one run.
        shape = len(Marks._fields), dates, window.rows, window.cols, bands
        joined = np.moveaxis(np.zeros(shape, bool), 1, -1)

        def decoded(layer: Layer) -> tuple[np.ndarray, ...]:
            return self._decode(layer.placement.read(layer.source, window), layer.rule)

        files = (layer.source.paths[0] for layer in self.layers)
        for layer, marks in zip(self.layers, for_each_file(decoded, self.layers, files), strict=True):
            for target, marked in zip(joined, marks, strict=False):
                if layer.steps is None or layer.steps == list(range(dates)):
                    target |= marked
                else:
                    for own, step in enumerate(layer.steps):
                        target[..., step] |= marked[..., own]
        return Marks(*map(np.ascontiguousarray, joined[:2]), *joined[2:])

    def _decode(self, block: Block, rule: QaRule | None) -> tuple[np.ndarray, ...]:
        # Masks are read raw, since they are often tagged with a nodata value that means clear.
        values = block.values
        if self.is_footprint:
            return np.zeros(values.shape, bool), block.missing | (values == 0)
        if rule:
            marks = decode(values, rule)
            # Warping leaves a nodata value that is none of the provider's classes.
            return marks._replace(outside=marks.outside | (block.missing & (values != 0) & ~marks.cloud))
        # NaN says nothing for the pixel, so it hides it either way round.
        return ((values == 0) | np.isnan(values) if self.invert else values != 0,)


def samples_of(layers: Sequence[Layer]) -> list[tuple[Layer, np.ndarray]]:
    """Values from the middle of a few masks, to judge what kind they are."""
    return [(layer, middle_sample(layer.source, keep_zeros=True)) for layer in spread(layers)]


def open_masks(patterns: Sequence[str], info: CubeInfo, resample: bool = False) -> Clouds:
    """Plain masks on a cube's grid. With `resample` they may be another scene's, of any size and number."""
    masks = [open_mask(name, SceneOptions(), info) for name in read_names(find_masks(patterns))]
    slots = [Slot(Name(Path(), date=date), {Path(): info}, step) for step, date in enumerate(info.dates)]
    try:
        return lay_masks(masks, slots, info)
    except InputError:
        if not resample:
            raise
    return _stretched(masks, info)


def open_mask(name: Name, options: SceneOptions, info: CubeInfo) -> Mask:
    """Finds the layer in a mask's file. A bare array is stored like the input, if --axes fits it that way."""
    variable = name.band if name.partner == name.path else options.mask_variable
    if not io.has_variables(name.location):
        return Mask(name, _band_of(open_file(open_named(name, layer=True)).everything, variable, options.qa))
    variable = variable or next(
        (v for v in io.list_variables(name.location) if _is_preset(v, options.qa)), None
    )
    for dropped in ("", "b", "bt") if options.axes else ():
        axes = "".join(axis for axis in (options.axes or "").lower() if axis not in dropped)
        with suppress(InputError):
            source = open_named(name, variable, axes, layer=True)
            if source.info.shape[:2] == info.shape[:2]:
                return Mask(name, open_file(source).everything)
    return Mask(name, open_file(open_named(name, variable, layer=True)).everything)


def open_inner_layer(name: Name, file: CubeFile, options: SceneOptions, info: CubeInfo) -> Mask:
    """A band or variable of an image's own file."""
    band = find_band(file.everything.info, name.band)
    if band is not None:
        return Mask(name, file.everything.with_bands([band]))
    location = file.location
    if isinstance(location, Path) and location != name.path:  # It is a copy of a remote file.
        return replace(open_mask(replace(name, path=location, partner=location), options, info), name=name)
    return open_mask(name if isinstance(location, Path) else replace(name, virtual=location), options, info)


def open_footprint(
    options: SceneOptions, files: Mapping[Path, CubeFile], slots: Sequence[Slot], info: CubeInfo
) -> Clouds:
    """From a file, or from a variable or band of each input that has it."""
    wanted, plain = options.footprint or "", SceneOptions(axes=options.axes)
    held = {path: [*band_names(file.everything.info), *file.variables()] for path, file in files.items()}
    inner = [
        open_inner_layer(Name(path, Role.MASK, band=wanted, partner=path), files[path], plain, info)
        for path, layers in held.items()
        if wanted in (*layers, *map(leaf_name, layers))
    ]
    if not (inner or is_url(wanted) or os.path.isfile(wanted)):  # noqa: PTH113 (an overlong name is no file)
        raise InputError(
            f"--footprint {public_name(wanted)} is neither a file nor a layer of the input, which has "
            f"{listing(list(dict.fromkeys(next(iter(held.values())))), 15)}. Check the name."
        )
    place = locate(wanted)
    masks = inner or [
        open_mask(
            Name(name_of(place), Role.MASK, virtual=place if isinstance(place, Url) else None), plain, info
        )
    ]
    if len(masks) == 1:
        masks = [replace(masks[0], name=replace(masks[0].name, partner=None))]
    try:
        laid = lay_masks(masks, slots, info)
    except InputError as error:
        raise InputError(
            str(error).replace("The mask", "The footprint").replace("--mask", "--footprint")
        ) from None
    note = f"Footprint: where {public_name(wanted)} is neither 0 nor nodata."
    return replace(laid, is_footprint=True, notes=(note,))


def layered_preset(mask: Mask) -> str | None:
    """The preset of a mask with one layer a class, going by the names of its layers or of its file."""
    names = [band.name or "" for band in mask.source.info.bands]
    for preset, rule in QA_RULES.items():
        is_complete = len(names) == len(rule.layers)
        if rule.layers and is_complete and (preset == mask.name.preset or _named_bits(names, rule)):
            return preset
    return None


def as_quality_band(mask: Mask, preset: str) -> Mask:
    """Of a mask with one layer a class. Layers are known by their names, or else by their order."""
    rule, bands = QA_RULES[preset], mask.source.info.bands
    own_name = f"{mask.name.band} {mask.name.path.stem}" if len(bands) == 1 else ""
    bits = _named_bits([band.name or own_name for band in bands], rule)
    if not bits and len(bands) != len(rule.layers):
        raise InputError(
            f"{preset} has {len(rule.layers)} layers, but the mask {mask.name.path} has {len(bands)}. "
            "Give --mask the provider's file, or read a single layer as a plain mask, without --qa."
        )
    return replace(mask, source=Picked.of(_Classes(mask.source, bits or tuple(range(len(bands))))))


def _named_bits(names: Sequence[str], rule: QaRule) -> tuple[int, ...]:
    """Empty unless each name is that of another layer of the rule."""
    bits = [
        next((bit for bit, layer in enumerate(rule.layers) if re.search(layer, name, re.IGNORECASE)), -1)
        for name in names
    ]
    return tuple(bits) if len(set(bits) - {-1}) == len(names) else ()


def lay_masks(masks: Sequence[Mask], slots: Sequence[Slot], info: CubeInfo) -> Clouds:
    """As plain masks; the caller may give the result a rule."""
    for mask in masks:
        _placement(mask, info)
    pairs, how = pair_masks(masks, slots, info)
    _check_cover(pairs, slots)
    layers = tuple(Layer(mask.source, _placement(mask, info), steps, mask.name) for mask, steps in pairs)
    aligned = "" if all(layer.placement.is_same for layer in layers) else ", aligned by georeferencing"
    used = describe_masks([mask.name for mask, _ in pairs])
    return Clouds(layers, len(slots), notes=(f"Masks: {used}{how}{aligned}.",))


def describe_masks(names: Sequence[Name]) -> str:
    if names[0].partner == names[0].path:
        return f"{names[0].band} in the input"
    return listing([name.path.name for name in names], 1)


def _is_preset(layer: str, preset: str | None) -> bool:
    return preset is not None and role_of_layer(leaf_name(layer))[1] == preset


def _band_of(stack: Picked, wanted: str | None, preset: str | None) -> Picked:
    names = band_names(stack.info)
    if wanted is None:
        named = [index for index, name in enumerate(names) if _is_preset(name, preset)]
        return (
            stack.with_bands(named if QA_RULES[preset].layers else named[:1]) if preset and named else stack
        )
    band = find_band(stack.info, wanted)
    if band is None:
        raise InputError(
            f"{stack.paths[0]} has no band {wanted}. Give --mask-var one of: {listing(names, 15)}."
        )
    return stack.with_bands([band])


def _placement(mask: Mask, info: CubeInfo) -> Placement:
    try:
        return Placement.between(mask.source.info, info)
    except GridError as error:
        other_way = ", or the input's order with --axes" if info.variable and not info.grid.transform else ""
        raise InputError(
            f"The mask {mask.name.path} {error}. Give --mask one on the input's grid{other_way}."
        ) from None


def _check_cover(pairs: Pairs, slots: Sequence[Slot]) -> None:
    for mask, steps in pairs:
        images = {
            path: info for step in steps or range(len(slots)) for path, info in slots[step].files.items()
        }
        for path, info in images.items():
            if not _placement(mask, info).is_covered:
                raise InputError(
                    f"The mask {mask.name.path} does not cover {path}: by shape and transform, "
                    f"its grid is {describe_grid(mask.source.info)}, not {describe_grid(info)}. "
                    "Give --mask one that does."
                )


def _stretched(masks: Sequence[Mask], info: CubeInfo) -> Clouds:
    """Deals the masks' layers out over the dates in turn, each stretched from corner to corner."""
    stacks = [mask.source.transposed() if mask.steps == 1 else mask.source.with_bands([0]) for mask in masks]
    sheets = [(index, own) for index, stack in enumerate(stacks) for own in range(len(stack.info.dates))]
    dealt = [(*sheets[step % len(sheets)], step) for step in range(len(info.dates))]
    layers = []
    for index, stack in enumerate(stacks):
        if links := [(own, step) for source, own, step in dealt if source == index]:
            owns, steps = zip(*links, strict=True)
            placement = Placement.stretching(stack.info, info)
            layers.append(Layer(stack.with_dates(owns), placement, list(steps), masks[index].name))
    first = stacks[0].info
    note = (
        f"Masks: {describe_masks([mask.name for mask in masks])}, resampled by nearest neighbour from "
        f"{first.rows} × {first.cols} × {len(sheets)} to {info.rows} × {info.cols} × {len(info.dates)} dates."
    )
    return Clouds(tuple(layers), len(info.dates), notes=(note,))
