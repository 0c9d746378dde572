"""Chooses a scene's masks, settles what their values mean, and reads them as one layer."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hnn_cli import formats
from hnn_cli.cube import Band, Block, CubeInfo, Window
from hnn_cli.cube.axes import cube_copy
from hnn_cli.cube.grids import Placement
from hnn_cli.cube.views import ArraySource, Picked, View, middle_sample, spread
from hnn_cli.errors import InputError, public_name
from hnn_cli.formats.multidim import leaf_name
from hnn_cli.formats.reading import for_each_file
from hnn_cli.inputs.assets import Asset, Basis, open_each
from hnn_cli.inputs.files import find_masks, masks_beside
from hnn_cli.inputs.names import finest
from hnn_cli.inputs.pairing import Pairing
from hnn_cli.inputs.stack import Frame, Part
from hnn_cli.locations.urls import is_url, locate
from hnn_cli.messages import listing, note, warn
from hnn_cli.options.specs import NO_QA, SceneOptions, as_ranges
from hnn_cli.sensors import quality
from hnn_cli.sensors.bands import band_names, find_band
from hnn_cli.sensors.names import Role, may_be_mask, role_of_layer
from hnn_cli.sensors.providers import QA_RULES, QaRule
from hnn_cli.sensors.quality import Marks

_PLAIN = SceneOptions()


@dataclass(frozen=True)
class MaskStack:
    """All masks of an input, on the output grid."""

    parts: Sequence[Part]
    dates: int
    options: SceneOptions = _PLAIN
    is_footprint: bool = False
    """Whether the layers are nonzero where the scene is."""

    @property
    def rule(self) -> QaRule | None:
        """The rule of the first quality band, or None if all masks are plain."""
        return next(filter(None, (self._rule_of(part.asset) for part in self.parts)), None)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that it reads."""
        return tuple(path for part in self.parts for path in part.asset.image.paths)

    def read(self, window: Window) -> Marks:
        """Returns what all masks together say of a window."""
        files = (part.asset.path for part in self.parts)
        decoded = for_each_file(lambda part: self._decode(part.read(window), part.asset), self.parts, files)
        return Marks(*(self._joined(window, decoded, kind) for kind in range(len(Marks._fields))))

    def _joined(self, window: Window, decoded: Sequence[Sequence[np.ndarray]], kind: int) -> np.ndarray:
        """Joins one kind of mark. Each part has `decoded` all kinds of `Marks`, or only the first ones."""
        bands = max(len(part.asset.bands) for part in self.parts)
        dates = self.dates if any(part.indices for part in self.parts) else 1
        pairs = zip(self.parts, decoded, strict=True)
        given = [(part.indices, own[kind]) for part, own in pairs if kind < len(own)]
        if not given:
            return np.zeros((window.rows, window.cols, 1, 1), bool)
        if len(self.parts) == 1 and given[0][0] in ([], list(range(dates))):
            return given[0][1]
        # With the dates slowest in memory, each layer is added in one run.
        joined = np.moveaxis(np.zeros((dates, window.rows, window.cols, bands), bool), 0, -1)
        for indices, marked in given:
            if indices in ([], list(range(dates))):
                joined |= marked
            else:
                for step, index in enumerate(indices):
                    joined[..., index] |= marked[..., step]
        return cube_copy(joined)

    def _rule_of(self, mask: Asset) -> QaRule | None:
        return quality.rule_for(mask.qa, self.options, mask.rule)

    def _decode(self, block: Block, mask: Asset) -> tuple[np.ndarray, ...]:
        # Masks are read raw, since they are often tagged with a nodata value that means clear.
        values = block.values
        if self.is_footprint:
            return np.zeros(values.shape, bool), block.missing | (values == 0)
        if rule := self._rule_of(mask):
            marks = quality.decode(values, rule)
            # Warping leaves a nodata value that is none of the provider's classes.
            return marks._replace(outside=marks.outside | (block.missing & (values != 0) & ~marks.cloud))
        return (quality.hidden_by(values, self.options.invert_mask),)


def choose(
    images: Mapping[Path, Asset],
    beside: Sequence[Asset],
    given: list[Asset],
    options: SceneOptions,
    unasked: bool,
) -> list[Asset]:
    """Returns the masks to use: those `given` by --mask, or some that lie `beside` the images or inside them.

    With `unasked`, masks that come with the input are used even if no option calls for them.
    """
    chosen = (
        given if options.masks else [] if options.qa == NO_QA else _offered(images, beside, options, unasked)
    )
    if not chosen and (options.masks or options.invert_mask):
        raise InputError("There is no mask to use or invert. Name one with --mask or --mask-var.")
    return chosen


def presets_of(masks: Sequence[Asset], options: SceneOptions) -> list[str]:
    """Returns the QA preset that the user states, or those that masks found with the images are named for."""
    if options.qa in QA_RULES or options.masks:
        return [options.qa] if options.qa and options.qa != NO_QA else []
    return sorted({mask.qa for mask in masks if mask.qa})


def open_clouds(masks: Sequence[Asset], frame: Frame, options: SceneOptions) -> MaskStack:
    """Opens masks and quality bands, pairs them with the acquisitions, and settles each one's preset."""
    opened = open_each(lambda mask: _as_one_band(_opened(mask, options, frame), options), finest(masks))
    rows, how = Pairing(frame).rows(opened)
    files, by_name = _distinct(rows), defaultdict(list)
    for mask in files:
        by_name[mask.qa].append(mask)
    presets = {name: _settle(alike, options) for name, alike in by_name.items()}
    meanings = dict.fromkeys(_meaning(presets[mask.qa], mask, options) for mask in files)
    note(f"Masks: {_describe(files)}{how}; {'; '.join(meanings)}.")
    basis = Basis.OPTION if options.qa in QA_RULES else Basis.VALUES
    rows = [
        row.based_on(basis, "qa", qa=presets[row.qa]) if options.qa or presets[row.qa] != row.qa else row
        for row in rows
    ]
    return MaskStack(frame.parts(rows), len(frame.indices), options)


def open_footprint(frame: Frame, options: SceneOptions) -> MaskStack:
    """Opens --footprint: a file, or a variable or band of each image file that has it."""
    wanted, images = options.footprint or "", {row.path: row for rows in frame.groups for row in rows}
    held = {path: [*band_names(row.file.info), *row.variables()] for path, row in images.items()}
    masks = [
        _inner(images[path], wanted) for path, own in held.items() if wanted in (*own, *map(leaf_name, own))
    ]
    if not (masks or is_url(wanted) or os.path.isfile(wanted)):  # noqa: PTH113 (an overlong name is no file)
        raise InputError(
            f"--footprint {public_name(wanted)} is neither a file nor a layer of the input, which has "
            f"{listing(list(dict.fromkeys(next(iter(held.values())))), 15)}. Check the name."
        )
    plain = SceneOptions(axes=options.axes)
    masks = [_opened(mask, plain, frame) for mask in masks or [Asset(locate(wanted), Role.MASK)]]
    rows, _ = Pairing(frame, "footprint").rows(masks if len(masks) > 1 else [replace(masks[0], partner=None)])
    note(f"Footprint: where {public_name(wanted)} is neither 0 nor nodata.")
    return MaskStack(
        frame.parts(replace(row, qa=None) for row in rows), len(frame.indices), is_footprint=True
    )


def open_masks(patterns: Sequence[str], info: CubeInfo) -> MaskStack:
    """Opens the plain masks of a simulation. They may be another scene's, of any size and number."""
    cube = Asset(Path()).showing(Picked.of(ArraySource(info, np.empty(0))))
    frame = Frame([[row] for row in cube.by_time(info.dates)], info, info.whole, range(len(info.dates)))
    masks = [_opened(replace(mask, qa=None), _PLAIN, frame) for mask in find_masks(patterns)]
    with suppress(InputError):
        rows, how = Pairing(frame).rows(masks)
        note(f"Masks: {_describe(_distinct(rows))}{how}.")
        return MaskStack(frame.parts(rows), len(info.dates))
    # The layers are dealt out over the dates in turn, each stretched from corner to corner.
    stacks = [
        mask.image.transposed() if len(mask.info.dates) == 1 else mask.image.with_bands([0]) for mask in masks
    ]
    layers = [(number, step) for number, stack in enumerate(stacks) for step in range(len(stack.info.dates))]
    dealt, parts = [(*layers[index % len(layers)], index) for index in range(len(info.dates))], []
    for number, (mask, stack) in enumerate(zip(masks, stacks, strict=True)):
        if links := [(step, index) for own, step, index in dealt if own == number]:
            mask = mask.showing(stack.with_dates([step for step, _ in links]))
            rows = [replace(mask, step=step, index=index) for step, (_, index) in enumerate(links)]
            parts.append(Part(rows, Placement.stretching(stack.info, info), slice(1)))
    note(
        f"Masks: {_describe(masks)}, resampled by nearest neighbour from {stacks[0].info.rows} × "
        f"{stacks[0].info.cols} × {len(layers)} to {info.rows} × {info.cols} × {len(info.dates)} dates."
    )
    return MaskStack(parts, len(info.dates))


def _offered(
    images: Mapping[Path, Asset], beside: Sequence[Asset], options: SceneOptions, unasked: bool
) -> list[Asset]:
    if listed := [mask for mask in beside if mask.partner]:
        return listed
    if options.mask_variable:
        return [_inner(image, options.mask_variable) for image in images.values()]
    inside = [mask for image in images.values() for mask in _masks_inside(image)]
    offered = [
        *beside,
        *(mask for mask in inside if options.footprint not in (mask.layer, leaf_name(mask.layer))),
    ]
    local = [path for path, image in images.items() if image.reader.location == path]
    if options.wants_quality:
        return _of_one_kind(offered or masks_beside(local), options)
    # A variable called mask is true on the good pixels as often as on the bad ones.
    if unasked and (sure := [mask for mask in offered if mask.qa or not mask.partner or _is_of_clouds(mask)]):
        return _of_one_kind(sure, options)
    if unasked and len(images) > 1 and not offered:
        with suppress(InputError):  # Files that were not named must not stop the run.
            offered = masks_beside(local)
    if offered:
        _note_unused(offered[0])
    return []


def _inner(image: Asset, layer: str) -> Asset:
    """Returns the asset of a band or variable in an image's own file."""
    qa = role_of_layer(leaf_name(layer))[1]
    mask = Asset(
        image.location, Role.MASK, layer, qa=qa, partner=image.path, reader=image.reader, file=image.file
    )
    return mask.based_on(Basis.FILE, *["qa"] * bool(qa))


def _masks_inside(image: Asset) -> list[Asset]:
    variables = [name for name in image.variables() if name not in (image.info.variable or "").split(",")]
    layers = dict.fromkeys((*image.kept_bands, *variables))
    exact = [layer for layer in layers if role_of_layer(leaf_name(layer))[0] is Role.MASK]
    return [_inner(image, name) for name in exact or [v for v in variables if may_be_mask(leaf_name(v))]]


def _of_one_kind(masks: Sequence[Asset], options: SceneOptions) -> list[Asset]:
    """Picks one kind among the masks on offer, or refuses if only the user can."""

    def is_last_resort(preset: str | None) -> bool:
        return preset in QA_RULES and QA_RULES[preset].is_last_resort

    if any(mask.qa and not is_last_resort(mask.qa) for mask in masks) and not is_last_resort(options.qa):
        masks = [mask for mask in masks if not is_last_resort(mask.qa)]
    named, unnamed = [mask for mask in masks if mask.qa], [mask for mask in masks if not mask.qa]
    presets = sorted({mask.qa for mask in named if mask.qa})
    unnamed = [mask for mask in unnamed if mask.rule] or unnamed
    # The layouts of Landsat, and those of Fmask, are told apart by their values and named after each other.
    alike = [preset for preset in (*presets, options.qa) if preset]
    is_one_family = all(QA_RULES[name].always_bits for name in alike) or all(
        "fmask" in name for name in alike
    )
    # Each sensor or collection of a series brings its own kind.
    kinds = {(mask.time, mask.platform, mask.partner, mask.qa) for mask in named}
    one_a_date = len(kinds) == len({kind[:3] for kind in kinds})
    if named and one_a_date and (not options.qa or (is_one_family and len(presets) == 1 and not unnamed)):
        return named
    if one_a_date and len(presets) > 1:
        raise InputError(
            f"The dates differ in their quality bands, as sensors do: {' and '.join(presets)}. "
            "Leave out --qa, and each is read by its name."
        )
    if options.qa in presets:
        return [mask for mask in named if mask.qa == options.qa]
    if presets and not (options.qa and unnamed):
        raise InputError(
            f"The input comes with quality bands for {' and '.join(presets)}. "
            f"Choose with --qa {' or --qa '.join(presets)}, or name other files with --mask."
        )
    if not unnamed:
        raise InputError(
            "No quality band was found in the input or beside it for --qa. "
            "Name its files with --mask, or its band or variable with --mask-var."
        )
    layers = sorted({mask.layer for mask in unnamed if mask.partner})
    if len(layers) > 1 and not all(map(_is_of_clouds, unnamed)):
        raise InputError(f"The input holds several masks: {listing(layers)}. Choose one with --mask-var.")
    return unnamed


def _is_of_clouds(mask: Asset) -> bool:
    """Says whether a layer's name leaves no doubt that it is nonzero under cloud or shadow."""
    return bool(re.fullmatch(r"(?i)(cloud|shadow)[-_ ]?mask", leaf_name(mask.layer)))


def _note_unused(mask: Asset) -> None:
    way = f"--qa {mask.qa} uses it" if mask.qa else "--mask uses it"
    if mask.partner and not mask.qa:
        layer = shlex.quote(mask.layer)
        way = (
            f"--mask-var {layer} uses it to hide where it is nonzero, and --footprint {layer} if it is "
            "nonzero where the scene is, as a sea mask"
        )
    name = f"{mask.layer} in {mask.path.name}" if mask.partner else mask.path.name
    note(f"{name} looks like a mask, and is neither used nor restored. {way}.")


def _opened(mask: Asset, options: SceneOptions, frame: Frame) -> Asset:
    """Finds the mask's layer in its file. A bare array is stored like the input, if --axes fits it so."""
    if mask.is_inner and mask.file and (band := find_band(mask.file.info, mask.layer)) is not None:
        return mask.showing(mask.file.with_bands([band]))

    def layers(variable: str | None = None, axes: str | None = None) -> Asset:
        opened = mask.opened(variable, axes).in_crs_of(frame.crs_model).arranged()
        return opened.showing(opened.file)

    def is_asked_for(layer: str) -> bool:
        return options.qa is not None and role_of_layer(leaf_name(layer))[1] == options.qa

    wanted = mask.layer if mask.is_inner else options.mask_variable
    location = mask.reader.location if mask.reader else mask.location
    if formats.has_variables(location):
        wanted = wanted or next(
            filter(is_asked_for, formats.list_variables(location) if options.qa else ()), None
        )
        for dropped in ("", "b", "bt") if options.axes else ():
            with suppress(InputError):
                found = layers(wanted, "".join(a for a in (options.axes or "").lower() if a not in dropped))
                if found.info.whole == frame.whole.whole:
                    return found
        return layers(wanted)
    found = layers()
    names = band_names(found.info)
    bands = [index for index, name in enumerate(names) if is_asked_for(name)]
    if wanted is not None:
        if (band := find_band(found.info, wanted)) is None:
            raise InputError(
                f"{mask.path} has no band {wanted}. Give --mask-var one of: {listing(names, 15)}."
            )
        bands = [band]
    return (
        found.showing(found.file.with_bands(bands if _is_layered(options.qa) else bands[:1]))
        if bands
        else found
    )


def _is_layered(preset: str | None) -> bool:
    return preset in QA_RULES and bool(QA_RULES[preset].layers)


def _as_one_band(mask: Asset, options: SceneOptions) -> Asset:
    """Packs a mask with one layer a class into one quality band.

    Read as plain layers, it loses its preset.
    """
    names = [band.name or "" for band in mask.bands]
    complete = (name for name, rule in QA_RULES.items() if len(rule.layers) == len(names))
    by_layers = next((name for name in complete if name == mask.qa or _bits(names, QA_RULES[name])), None)
    is_plain = options.invert_mask or options.mask_variable or options.masks
    preset = options.qa if options.qa in QA_RULES else by_layers or (None if is_plain else mask.qa)
    if not (preset and _is_layered(preset)):
        return replace(mask, qa=None) if _is_layered(mask.qa) else mask
    if options.invert_mask:
        raise InputError(
            f"{mask.path} has one layer a class. Leave out --invert-mask, or choose one with --mask-var."
        )
    rule, own_name = QA_RULES[preset], f"{mask.layer} {mask.path.stem}" if len(names) == 1 else ""
    bits = _bits([name or own_name for name in names], rule)
    if not bits and len(names) != len(rule.layers):
        raise InputError(
            f"{preset} has {len(rule.layers)} layers, but the mask {mask.path} has {len(names)}. "
            "Give --mask the provider's file, or read a single layer as a plain mask, without --qa."
        )
    return replace(mask, qa=preset).showing(Picked.of(_Packed(mask.image, bits or range(len(names)))))


def _bits(names: Sequence[str], rule: QaRule) -> list[int]:
    """Returns the bit of each named layer, or none unless each name is that of another layer of the rule."""
    bits = [
        next((bit for bit, layer in enumerate(rule.layers) if re.search(layer, name, re.IGNORECASE)), -1)
        for name in names
    ]
    return bits if len(set(bits) - {-1}) == len(names) else []


@dataclass(frozen=True)
class _Packed(View):
    """A mask with one layer a class, as one band with a bit for each layer."""

    bits: Sequence[int]

    @property
    def info(self) -> CubeInfo:
        """Describes the one band."""
        return replace(self.source.info, bands=(Band(),), dtype=np.dtype(np.uint8), nodata=None)

    def read(self, window: Window) -> Block:
        """Reads a window. No entry is missing."""
        layers = self.source.read(window).values
        values = np.zeros_like(layers[:, :, :1], np.uint8)
        for index, bit in enumerate(self.bits):
            values[:, :, 0] |= (layers[:, :, index] % 2 == 1).astype(np.uint8) << bit
        return Block(values, np.zeros(values.shape, bool))


def _settle(masks: Sequence[Asset], options: SceneOptions) -> str | None:
    """Returns the preset for masks that are named alike, and warns of what looks wrong in their values."""
    samples = {
        f"The mask {_describe([mask])}": middle_sample(mask.image, keep_zeros=True) for mask in spread(masks)
    }
    sample, label = np.concatenate(list(samples.values())), next(iter(samples))
    named_after = masks[0].qa or role_of_layer(options.mask_variable or "")[1]
    preset = options.qa if options.qa in QA_RULES else None
    # Bits and classes need a name's preset for the outside; --mask alone promises a plain mask.
    by_name = options.wants_quality or not (options.masks or options.invert_mask)
    is_plain = quality.is_binary(sample) and not (named_after and QA_RULES[named_after].may_be_binary)
    is_of_hls = masks[0].basis.get("qa") is Basis.PRODUCT
    if (
        by_name
        and not preset
        and named_after == "hls-fmask"
        and not is_of_hls
        and (sample.all() or not is_plain)
    ):
        named_after, is_plain = quality.fmask_preset(sample, masks[0].info.nodata, label), False
    if not preset and ((by_name and not is_plain) or _is_layered(masks[0].qa)):
        preset = named_after
    if rule := quality.rule_for(preset, options, masks[0].rule):
        quality.check_quality(sample, label, rule, preset)
    else:
        quality.check_plain(sample, label, named_after)
    if preset and not (options.qa_bits or options.qa_classes):
        quality.check_layout(samples, preset)
    if (
        preset
        and named_after not in (None, preset)
        and "fmask" not in preset
        and quality.layout_of(sample) != preset
    ):
        warn(f"{label} is named like a band for --qa {named_after}, but is read as {preset}.")
    if quality.zero_is_clear(rule) and any(mask.info.nodata == 0 for mask in masks):
        meaning, other = ("cloud", "leave out") if options.invert_mask else ("clear", "add")
        flip = "" if rule else f" If it means the opposite, {other} --invert-mask."
        warn(f"{label} is tagged nodata 0. The tag is ignored, and 0 counts as {meaning}.{flip}")
    return preset


def _distinct(rows: Sequence[Asset]) -> list[Asset]:
    """Returns one row for each mask."""
    return list({(row.path, row.layer, row.partner): row for row in rows}.values())


def _describe(masks: Sequence[Asset]) -> str:
    return f"{masks[0].layer} in the input" if masks[0].is_inner else listing([m.path.name for m in masks], 1)


def _meaning(preset: str | None, mask: Asset, options: SceneOptions) -> str:
    given = {"bits": options.qa_bits, "classes": as_ranges(options.qa_classes)}
    if own := [f"{kind} {', '.join(map(str, values))}" for kind, values in given.items() if values]:
        return f"hiding {' and '.join(own)}"
    if preset:
        return f"read as --qa {preset}" + ("" if options.qa else " by its name (--qa none ignores it)")
    if mask.rule:
        return "read as the catalog describes its values"
    return "0 is hidden" if options.invert_mask else "every value but 0 is hidden"
