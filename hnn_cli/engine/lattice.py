"""A regular sample of a scene's pixels, which is gathered window by window."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hnn_cli.cube import CubeInfo, Window

_MOST_PIXELS, _FEWEST_PIXELS = 20_000, 2_000
_MOST_ENTRIES = 2**22

Part = tuple[tuple[slice, ...], np.ndarray]
"""A place in the lattice, and the values there."""


@dataclass(frozen=True)
class Lattice:
    """Every n-th pixel of the scene, so that a sample does not depend on the windows it is read in."""

    info: CubeInfo

    @property
    def step(self) -> int:
        rows, cols, bands, dates = self.info.shape
        pixels = min(max(_MOST_ENTRIES // (bands * dates), _FEWEST_PIXELS), _MOST_PIXELS)
        return math.ceil(math.sqrt(rows * cols / pixels))

    def part(self, window: Window, values: np.ndarray) -> Part:
        return window.on_lattice(self.step), values[window.lattice(self.step)].copy()

    def grid(self, parts: Iterable[Part]) -> np.ndarray:
        """Returns the (rows, cols, bands, dates) values on the whole lattice."""
        rows, cols = self.info.whole.on_lattice(self.step)
        whole = np.empty((rows.stop, cols.stop, *self.info.shape[2:]), np.float32)
        for place, values in parts:
            whole[place] = values
        return whole

    def sample(self, parts: Iterable[Part]) -> np.ndarray:
        """Returns (pixels, bands, dates), less the pixels that were never observed."""
        whole = self.grid(parts)
        return whole[np.isfinite(whole).any((2, 3))]
