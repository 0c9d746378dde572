"""Haar wavelet transforms of each channel's image, and the box filters that go with them.

`analyse` and `synthesise` are the paper's orthogonal transform, with one level. `Frame` is the undecimated
transform that hnn-plus uses. Cubes are (rows, cols, channels).
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers.backend import Array, Backend

BUTTERFLY = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2
"""Transforms the four corners of a 2×2 block. It is symmetric and orthogonal, so it is its own inverse."""


def pad_to_even(cube: np.ndarray) -> np.ndarray:
    """Repeats the last row or column of a cube where their number is odd."""
    rows, cols = cube.shape[:2]
    if rows % 2 == 0 and cols % 2 == 0:
        return cube
    return np.pad(cube, [(0, rows % 2), (0, cols % 2), (0, 0)], "edge")


def to_planes(cube: np.ndarray) -> np.ndarray:
    """Returns the corners of each 2×2 block, row by row, as a new (4, rows/2, cols/2, channels) array."""
    rows, cols, channels = cube.shape
    blocks = cube.reshape(rows // 2, 2, cols // 2, 2, channels)
    return blocks.transpose(1, 3, 0, 2, 4).copy().reshape(4, rows // 2, cols // 2, channels)


def from_planes(planes: np.ndarray) -> np.ndarray:
    """Returns the cube whose blocks have these (4, rows/2, cols/2, channels) corners."""
    _, rows, cols, channels = planes.shape
    corners = planes.reshape(2, 2, rows, cols, channels)
    return corners.transpose(2, 0, 3, 1, 4).reshape(2 * rows, 2 * cols, channels)


def mix(planes: Array, butterfly: Array | None = None) -> Array:
    """Turns (4, ...) corners into subbands, or back. A device passes its own copy of `BUTTERFLY`."""
    if butterfly is None:
        butterfly = BUTTERFLY.astype(np.result_type(planes, np.float32))
    return (butterfly @ planes.reshape(4, -1)).reshape(planes.shape)


def analyse(cube: np.ndarray) -> np.ndarray:
    """Returns the (4, rows/2, cols/2, channels) subbands of a cube with even sides.

    They are the approximation, and then the horizontal, vertical and diagonal details.
    """
    return mix(to_planes(cube))


def synthesise(subbands: np.ndarray) -> np.ndarray:
    """Returns the cube that has these subbands. It is both the inverse and the adjoint of `analyse`."""
    return from_planes(mix(np.asarray(subbands)))


@dataclass(frozen=True)
class Frame:
    """Computes the undecimated Haar transform (Nason and Silverman 1995) of a cube mirrored at its borders.

    Its subbands are three details for each level, from the finest on, and then the approximation.
    """

    levels: int
    backend: Backend

    @property
    def margin(self) -> int:
        """Returns by how many pixels each subband is larger than the cube, on each side."""
        return 2**self.levels

    @property
    def shares(self) -> list[float]:
        """Returns the share of white noise's variance that falls in each subband."""
        return [0.25 ** (index // 3 + 1) for index in range(3 * self.levels)] + [0.25**self.levels]

    def inside(self, subband: Array) -> Array:
        """Returns a subband without its margin."""
        return subband[self.margin : -self.margin, self.margin : -self.margin]

    def analyse(self, cube: Array) -> list[Array]:
        """Returns the subbands, each of them (rows + 2 · margin, cols + 2 · margin, channels)."""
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
        """Returns the (rows, cols, channels) cube that has these subbands."""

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
    """Returns a copy of a (rows, cols, ...) array, extended by mirroring by `margin` pixels on each side."""
    rows, cols = (backend.put(np.pad(np.arange(length), margin, "symmetric")) for length in cube.shape[:2])
    return cube[rows[:, None], cols]


def box_mean(cube: Array, radius: int) -> Array:
    """Returns the mean of a (rows, cols, ...) array over a square around each pixel. Outside is 0."""
    for axis in 0, 1:
        source = cube.swapaxes(0, axis)
        total = source + 0
        for step in range(1, radius + 1):
            total[step:] += source[:-step]
            total[:-step] += source[step:]
        cube = total.swapaxes(0, axis)
    return cube / (2 * radius + 1) ** 2


def block_sums(cube: Array, stride: int = 2) -> Array:
    """Returns half the sum of each 2×2 block of a (rows, cols, ...) array, for blocks `stride` pixels apart.

    White noise keeps its variance, so a weak but smooth signal stands out more.
    """
    for axis in 0, 1:
        lines = cube.swapaxes(0, axis)
        cube = (lines[:-1:stride] + lines[1::stride] if len(lines) > 1 else lines * 2**0.5).swapaxes(0, axis)
    return cube / 2
