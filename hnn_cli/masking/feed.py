"""The scene as the methods get it: read window by window, with any simulated gaps or noise laid over it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hnn_cli.cube import Block, Window
from hnn_cli.cube.values import to_float
from hnn_cli.cube.windows import Reader
from hnn_cli.masking import shifting
from hnn_cli.masking.flags import Flags
from hnn_cli.masking.scene import Masks, Patch, Scene
from hnn_cli.options.config import Config
from hnn_cli.scoring.gaps import plan_gaps
from hnn_cli.scoring.noise import Noise


@dataclass(frozen=True)
class Feed:
    """It can be pickled, so that workers read their own windows."""

    scene: Scene
    hidden: Callable[[Window], np.ndarray] | None = None
    noise: Noise | None = None
    offsets: np.ndarray | None = None
    """What is taken off each band and date before a method sees it."""
    suspects: Flags | None = None
    """The pixels of each date that the screen has found."""
    shifts: np.ndarray | None = None
    """The (dates, 2) rows and columns by which each date lies off the common frame; NaN where unsure."""
    held: Patch | None = None
    """All of it, where it fits in memory."""

    @classmethod
    def simulating(cls, scene: Scene, config: Config, clouds: Masks | None) -> "Feed":
        """Planning a simulation may read the whole scene once."""
        read, shape = observed_reader(scene), scene.info.shape
        if clouds is not None:
            return cls(scene, partial(_under, clouds))
        if config.gaps:
            return cls(scene, plan_gaps(config.gaps, read, shape, config.seed).hidden)
        return cls(scene, noise=Noise(config.noise, read, shape, config.seed) if config.noise else None)

    def read(self, window: Window) -> Patch:
        if self.held:
            return cropped(self.held, window.slices)
        if self.shifts is not None:
            around = window.grown(shifting.MARGIN, self.scene.info.whole)
            moved = shifting.shifted(self.scene.read(around), self.shifts, self.scene.info)
            return cropped(moved, window.within(around).slices)
        patch = self.scene.read(window)
        if self.hidden:
            return replace(patch, observed=patch.observed & ~self.hidden(window))
        if self.noise:
            return replace(patch, values=self.noise.add(window, to_float(patch.seen)))
        return patch

    def suspect(self, window: Window) -> np.ndarray | None:
        """(rows, cols, 1, dates), or None if the window has none."""
        flags = self.suspects.read(window) if self.suspects else None
        return flags[:, :, None] if flags is not None and flags.any() else None

    def levelled(self, patch: Patch) -> np.ndarray:
        """What a method sees: the observed entries as float32, less the offsets, and NaN elsewhere."""
        if self.offsets is None:
            return to_float(patch.seen)
        return to_float(Block(patch.values - self.offsets, ~patch.observed))

    def with_shifts(self, shifts: np.ndarray) -> "Feed":
        """Returns the feed that moves each date onto the common frame."""
        held = self.held and shifting.shifted(self.held, shifts, self.scene.info)
        return replace(self, shifts=shifts, held=held)

    def with_scene(self, **changes: Any) -> "Feed":
        scene = copy(self.scene)
        vars(scene).update(changes)
        return replace(self, scene=scene)


def cropped(patch: Patch, part: slice | tuple[slice, slice]) -> Patch:
    return Patch(*(array[part] for array in vars(patch).values()))


def observed_reader(scene: Scene) -> Reader:
    """Gives float32."""
    return lambda window: to_float(scene.read(window).seen)


def _under(clouds: Masks, window: Window) -> np.ndarray:
    return clouds.read(window).cloud
