"""The paper's one-level Haar transform of each band.

A 2×2 block with rows (a, b) and (c, d) is stored as four planes, so that the transform is one product
with the symmetric orthogonal matrix `BUTTERFLY`, which is its own inverse.
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend

BUTTERFLY = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2


def pad_to_even(cube: np.ndarray) -> np.ndarray:
    """Repeats the last row or column where their number is odd."""
    rows, cols = cube.shape[:2]
    if rows % 2 == 0 and cols % 2 == 0:
        return cube
    return np.pad(cube, [(0, rows % 2), (0, cols % 2), (0, 0)], "edge")


def to_planes(cube: np.ndarray) -> np.ndarray:
    """(rows, cols, channels) to a new array (4, rows/2, cols/2, channels) of the corners a, b, c, d."""
    rows, cols, channels = cube.shape
    blocks = cube.reshape(rows // 2, 2, cols // 2, 2, channels)
    return blocks.transpose(1, 3, 0, 2, 4).copy().reshape(4, rows // 2, cols // 2, channels)


def from_planes(planes: np.ndarray) -> np.ndarray:
    _, rows, cols, channels = planes.shape
    corners = planes.reshape(2, 2, rows, cols, channels)
    return corners.transpose(2, 0, 3, 1, 4).reshape(2 * rows, 2 * cols, channels)


def _mix(planes: np.ndarray) -> np.ndarray:
    butterfly = BUTTERFLY.astype(np.result_type(planes, np.float32))
    return (butterfly @ planes.reshape(4, -1)).reshape(planes.shape)


def analyse(cube: np.ndarray) -> np.ndarray:
    """The approximation and the horizontal, vertical and diagonal details of an even-sized cube."""
    return _mix(to_planes(cube))


def synthesise(subbands: np.ndarray) -> np.ndarray:
    return from_planes(_mix(np.asarray(subbands)))


@dataclass(frozen=True)
class Frame:
    """The subbands of the image mirrored at its borders: three details a level, then the approximation."""

    levels: int
    backend: Backend

    @property
    def margin(self) -> int:
        return 2**self.levels

    @property
    def shares(self) -> list[float]:
        """The share of white noise's variance that falls in each subband."""
        return [0.25 ** (index // 3 + 1) for index in range(3 * self.levels)] + [0.25**self.levels]

    def inside(self, subband: Array) -> Array:
        return subband[self.margin : -self.margin, self.margin : -self.margin]

    def analyse(self, cube: Array) -> list[Array]:
        roll = self.backend.xp.roll
        low, subbands = mirrored(cube, self.margin, self.backend), []
        for level in range(self.levels):
            low *= 0.25
            moved = roll(low, 2**level, 0)
            halves = low + moved, low - moved

            def split(half: Array, step: int = 2**level) -> tuple[Array, Array]:
                beside = roll(half, step, 1)
                return half + beside, half - beside

            (low, across), (down, diagonal) = self.backend.map(split, halves)
            subbands += [across, down, diagonal]
        return [*subbands, low]

    def synthesise(self, subbands: list[Array]) -> Array:
        def merge(total: Array, difference: Array, step: int, axis: int) -> Array:
            merged = self.backend.xp.roll(total - difference, -step, axis)
            merged += total
            merged += difference
            return merged

        low = subbands[-1]
        for level in reversed(range(self.levels)):
            across, down, diagonal = subbands[3 * level : 3 * level + 3]
            pairs = (low, across, 2**level, 1), (down, diagonal, 2**level, 1)
            upper, lower = self.backend.map(lambda pair: merge(*pair), pairs)
            low = merge(upper, lower, 2**level, 0)
            low *= 0.25
        return self.inside(low)


def mirrored(cube: Array, margin: int, backend: Backend) -> Array:
    """A copy that is larger by the margin on each side."""
    rows, cols = (backend.put(np.pad(np.arange(length), margin, "symmetric")) for length in cube.shape[:2])
    return cube[rows[:, None], cols]


def box_mean(cube: Array, radius: int) -> Array:
    """The mean over a square around each pixel. Beyond the border it counts zeros, so it needs a margin."""
    for axis in 0, 1:
        source = cube.swapaxes(0, axis)
        total = source + 0
        for step in range(1, radius + 1):
            total[step:] += source[:-step]
            total[:-step] += source[step:]
        cube = total.swapaxes(0, axis)
    return cube / (2 * radius + 1) ** 2


def block_sums(cube: Array, stride: int = 2) -> Array:
    """Half the sums of 2×2 blocks: white noise keeps its variance, so weak signals stand out more."""
    for axis in 0, 1:
        lines = cube.swapaxes(0, axis)
        cube = (lines[:-1:stride] + lines[1::stride] if len(lines) > 1 else lines * 2**0.5).swapaxes(0, axis)
    return cube / 2
