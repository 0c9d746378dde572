"""Chooses the land to restore for a table of features. Far-apart patches are packed into one small scene."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hnn_cli.cube import Block, CubeInfo, Grid, Window
from hnn_cli.cube.views import View
from hnn_cli.cube.windows import WindowSet
from hnn_cli.cube.zones import Zones
from hnn_cli.masking.footprint import WIDE
from hnn_cli.masking.scene import Masks, Scene
from hnn_cli.messages import note
from hnn_cli.sensors.providers import QaRule
from hnn_cli.sensors.quality import Marks

MARGIN = 32
"""So many pixels of the land around a feature inform its screening and its fill."""
SMALLEST_SIDE = 256
"""A smaller crop would save hardly any time, and give the scene's statistics fewer pixels."""
_GUTTER = WIDE + 3
"""The empty pixels between patches. Being wide, they link what lies off the footprint to the border."""
_PATCH_COST = 64**2
"""What it costs to read one more patch from each file, counted in restored pixels."""
_MOST_PACKED_SHARE = 0.5
"""Patches are packed only if they then take less than this share of their bounding box."""


@dataclass(frozen=True)
class Atlas:
    """Holds a crop of the input around some features, and where its patches go if they are packed."""

    crop: Window
    zones: Zones
    """The features' pixels in the scene that `applied_to` returns."""
    patches: tuple[Window, ...] = ()
    """The parts of the crop that are packed. Without any, the crop stays as it is."""
    places: tuple[Window, ...] = ()
    """Where each patch lies in the packed scene."""

    @classmethod
    def around(cls, zones: Zones, grid: Window, may_pack: bool) -> "Atlas":
        """Chooses the land around the features of a grid."""
        bounds = zones.bounds
        crop = bounds.grown(max(MARGIN, SMALLEST_SIDE - min(bounds.rows, bounds.cols)), grid)
        zones, whole = zones.within(crop), crop.within(crop)
        groups = _groups(zones)[1] if may_pack else [zones]
        patches = [group.bounds.grown(MARGIN, whole) for group in groups]
        places = _shelved(patches)
        if len(groups) == 1 or math.prod(_size_of(places)) > _MOST_PACKED_SHARE * crop.rows * crop.cols:
            return cls(crop, zones)
        moved = []
        for group, patch, place in zip(groups, patches, places, strict=True):
            part = group.within(patch)
            moved.append(
                [part.feature, part.row + place.top, part.start + place.left, part.stop + place.left]
            )
        return cls(crop, Zones.sorted(zones.count, *np.concatenate(moved, 1)), tuple(patches), tuple(places))

    def applied_to(self, scene: Scene) -> Scene:
        """Returns a scene of the crop with its patches side by side, or as it is if there are none."""
        if not self.patches:
            return scene
        note(f"The features lie far apart, so only {len(self.patches)} patches around them are restored.")
        rows, cols = _size_of(self.places)
        source = _PackedSource(
            scene.source, self, replace(scene.source.info, rows=rows, cols=cols, grid=Grid())
        )
        clouds, footprint = (masks and _PackedMasks(masks, self) for masks in (scene.clouds, scene.footprint))
        uncovered = partial(_uncovered, self, scene.uncovered)
        return replace(scene, source=source, clouds=clouds, footprint=footprint, uncovered=uncovered)

    @cached_property
    def _places(self) -> WindowSet:
        return WindowSet(self.places)

    def gather(
        self, window: Window, read: Callable[[Window], Sequence[np.ndarray]], gutters: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Returns a window of the packed scene, from the (rows, cols, bands, dates) arrays that `read` gives.

        `gutters` holds for each array the (bands, dates) values between the patches. Either may broadcast.
        """
        arrays = [np.tile(gutter, (window.rows, window.cols, 1, 1)) for gutter in gutters]
        for index in self._places.meeting(window):
            place, patch = self.places[index], self.patches[index]
            shared = place.grown(0, window)
            for layer, part in enumerate(read(shared.within(place).placed_in(patch))):
                shape = np.broadcast_shapes(arrays[layer].shape, part.shape[2:])
                if shape != arrays[layer].shape:
                    arrays[layer] = np.broadcast_to(arrays[layer], shape).copy()
                arrays[layer][shared.within(window).slices] = part
        return arrays


def _groups(zones: Zones) -> tuple[int, list[Zones]]:
    """Halves the runs again and again, and returns the least cost in pixels with the groups that have it."""
    bounds, rim = zones.bounds, 2 * MARGIN + _GUTTER
    cost = (bounds.rows + rim) * (bounds.cols + rim) + _PATCH_COST
    place = zones.row if bounds.rows > bounds.cols else (zones.start + zones.stop) // 2
    is_first = place <= (place.min() + place.max()) // 2
    if cost <= 2 * (rim**2 + _PATCH_COST) or is_first.all():
        return cost, [zones]
    (one, first), (other, second) = _groups(zones.taken(is_first)), _groups(zones.taken(~is_first))
    return (one + other, first + second) if one + other < cost else (cost, [zones])


def _shelved(patches: Sequence[Window]) -> list[Window]:
    """Places windows on shelves, from the tallest to the lowest, so that they form about a square."""
    area = sum((patch.rows + _GUTTER) * (patch.cols + _GUTTER) for patch in patches)
    width = max(math.isqrt(area), *(patch.cols for patch in patches))
    places, top, left, bottom = list(patches), 0, 0, 0
    for index, patch in sorted(enumerate(patches), key=lambda each: -each[1].rows):
        if left + patch.cols > width:
            top, left = bottom, 0
        places[index] = Window(top, left, patch.rows, patch.cols)
        left, bottom = left + patch.cols + _GUTTER, max(bottom, top + patch.rows + _GUTTER)
    return places


def _size_of(places: Sequence[Window]) -> tuple[int, int]:
    return max(place.top + place.rows for place in places), max(place.left + place.cols for place in places)


_NO, _YES = np.zeros((1, 1), bool), np.ones((1, 1), bool)


def _uncovered(atlas: Atlas, own: Callable[[Window], np.ndarray | None] | None, window: Window) -> np.ndarray:
    def read(part: Window) -> list[np.ndarray]:
        flags = own(part) if own else None
        return [_NO[None, None] if flags is None else flags]

    return atlas.gather(window, read, [_YES])[0]


@dataclass(frozen=True)
class _PackedSource(View):
    atlas: Atlas
    info: CubeInfo

    def read(self, window: Window) -> Block:
        def read(part: Window) -> list[np.ndarray]:
            block = self.source.read(part)
            return [block.values, block.missing]

        layers = self.info.shape[2:]
        return Block(
            *self.atlas.gather(window, read, [np.zeros(layers, self.info.dtype), np.ones(layers, bool)])
        )


@dataclass(frozen=True)
class _PackedMasks:
    masks: Masks
    atlas: Atlas

    @property
    def rule(self) -> QaRule | None:
        return self.masks.rule

    def read(self, window: Window) -> Marks:
        return Marks(*self.atlas.gather(window, self.masks.read, [_NO] * len(Marks._fields)))
