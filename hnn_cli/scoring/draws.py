"""Random numbers that are a function of the seed and the position in the cube."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce

import numpy as np

from hnn_cli.cube import Window


class Stream(IntEnum):
    """A separate stream of random numbers for each use, so that one kind of noise never changes another."""

    SIGMA = 0
    GAUSSIAN = 1
    IMPULSE_BANDS = 2
    IMPULSES = 3
    STRIPES = 4
    DEAD_LINES = 5
    GAPS = 6
    CLOUDS = 7
    PHOTONS = 8
    GAINS = 9
    SLIT = 10
    STRIPE_PARTS = 11
    DEAD_BLOCK = 12


def generator(seed: int, stream: Stream) -> np.random.Generator:
    """Returns the random generator of one stream and seed."""
    return np.random.default_rng([stream, seed])


@dataclass(frozen=True)
class RandomField:
    """Random bits for each entry of a (rows, cols, depth) array. Any window can be drawn alone."""

    key: tuple[int, ...]
    cols: int
    depth: int

    def rows(self, window: Window) -> Iterator[np.ndarray]:
        """Yields the window row by row, each as (cols, depth) uint64."""
        bits = np.random.PCG64(self.key)
        bits.advance((window.top * self.cols + window.left) * self.depth)
        for _ in range(window.rows):
            yield bits.random_raw((window.cols, self.depth))
            bits.advance((self.cols - window.cols) * self.depth)


def uniform(bits: np.ndarray) -> np.ndarray:
    """Turns random uint64 into float32 in [0, 1), by their highest 24 bits."""
    return (bits >> 40).astype(np.int32).astype(np.float32) * np.float32(2**-24)


def normal(bits: np.ndarray) -> np.ndarray:
    """Turns each random uint64 into a standard normal float32, by the Box–Muller transform."""
    radius = np.sqrt(-2 * np.log(1 - uniform(bits)))
    return radius * np.cos(np.float32(2 * np.pi) * uniform(bits << 24))


def _taps(deviation: float) -> np.ndarray:
    """Returns a Gaussian kernel that keeps the variance of white noise."""
    if not deviation:
        return np.ones(1, np.float32)
    reach = math.ceil(3 * deviation)
    taps = np.exp(-0.5 * np.minimum(np.abs(np.arange(-reach, reach + 1)) / deviation, 30) ** 2)
    return (taps / np.linalg.norm(taps)).astype(np.float32)


def blurred_normal(
    key: tuple[int, ...], shape: tuple[int, ...], window: Window, pixels: float, bands: float
) -> Iterator[np.ndarray]:
    """Yields a window of correlated standard normal noise, in rows of (cols, bands · dates).

    `pixels` and `bands` are the σ of the Gaussian kernels that smooth it. The noise is drawn with a margin as
    wide as the kernels, so that the borders are like the rest.
    """
    in_plane, in_depth = _taps(pixels), _taps(bands)
    margin, depth = len(in_plane) - 1, shape[2] + len(in_depth) - 1
    grown = Window(window.top, window.left, window.rows + margin, window.cols + margin)
    recent: deque[np.ndarray] = deque(maxlen=len(in_plane))
    for bits in RandomField(key, shape[1] + margin, depth * shape[3]).rows(grown):
        row = normal(bits).reshape(grown.cols, depth, shape[3])
        for axis, taps in enumerate((in_plane, in_depth)):
            if len(taps) > 1:
                lines, length = row.swapaxes(0, axis), row.shape[axis] - len(taps) + 1
                row = _weighted(taps, (lines[at : at + length] for at in range(len(taps)))).swapaxes(0, axis)
        recent.append(row.reshape(window.cols, -1))
        if len(recent) > margin:
            yield _weighted(in_plane, recent) if margin else recent[0]


def _weighted(taps: np.ndarray, arrays: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(np.add, map(np.multiply, taps, arrays))
