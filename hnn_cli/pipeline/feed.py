"""The scene as the methods get it: read window by window, with any simulated gaps or noise laid over it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hnn_cli.config import Config
from hnn_cli.cube import Block, Window
from hnn_cli.degrade.gaps import plan_gaps
from hnn_cli.degrade.noise import Noise
from hnn_cli.io import to_float
from hnn_cli.io.masks import Clouds
from hnn_cli.scene import Patch, Scene
from hnn_cli.simulation import observed_reader


@dataclass(frozen=True)
class Feed:
    """It can be pickled, so that workers read their own windows."""

    scene: Scene
    hidden: Callable[[Window], np.ndarray] | None = None
    noise: Noise | None = None

    @classmethod
    def of(cls, scene: Scene, config: Config, clouds: Clouds | None) -> "Feed":
        """Planning a simulation may read the whole scene once."""
        read, shape = observed_reader(scene), scene.info.shape
        if clouds is not None:
            return cls(scene, partial(_under, clouds))
        if config.gaps:
            return cls(scene, plan_gaps(config.gaps, read, shape, config.seed).hidden)
        if config.noise:
            return cls(scene, noise=Noise(config.noise, read, shape, config.seed))
        return cls(scene)

    def read(self, window: Window) -> Patch:
        patch = self.scene.read(window)
        if self.hidden:
            return replace(patch, observed=patch.observed & ~self.hidden(window))
        if self.noise:
            return replace(patch, values=self.noise.add(window, observed_floats(patch)))
        return patch

    def levelled(self, patch: Patch) -> np.ndarray:
        """What a method sees: the observed entries, less each date's offset."""
        values = observed_floats(patch)
        if self.scene.offsets is not None:
            values -= self.scene.offsets
        return values


def observed_floats(patch: Patch) -> np.ndarray:
    """A new float32 array, NaN wherever the patch is not observed."""
    return to_float(Block(patch.values, ~patch.observed))


def _under(clouds: Clouds, window: Window) -> np.ndarray:
    return clouds.read(window).cloud
