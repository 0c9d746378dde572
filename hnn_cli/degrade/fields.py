"""Random numbers that are a function of the seed and the position in the cube."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hnn_cli.cube import Window


class Stream(IntEnum):
    """Each use has its own numbers, so that turning one kind of noise on leaves the others as they were."""

    SIGMA = 0
    GAUSSIAN = 1
    IMPULSE_BANDS = 2
    IMPULSES = 3
    STRIPES = 4
    DEAD_LINES = 5
    GAPS = 6
    CLOUDS = 7


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng([stream, seed])


@dataclass(frozen=True)
class Field:
    """64 random bits for each entry of a (rows, cols, depth) array. PCG64 can jump to any of them."""

    key: tuple[int, ...]
    cols: int
    depth: int

    def rows(self, window: Window) -> Iterator[np.ndarray]:
        """The window row by row, each as (cols, depth) uint64."""
        bits = np.random.PCG64(self.key)
        bits.advance((window.top * self.cols + window.left) * self.depth)
        for _ in range(window.rows):
            yield bits.random_raw((window.cols, self.depth))
            bits.advance((self.cols - window.cols) * self.depth)


def uniform(bits: np.ndarray) -> np.ndarray:
    """float32 in [0, 1), from the highest 24 bits."""
    return (bits >> 40).astype(np.int32).astype(np.float32) * np.float32(2**-24)


def normal(bits: np.ndarray) -> np.ndarray:
    """Standard normal float32 by Box and Muller's transform, which takes a fixed number of bits."""
    radius = np.sqrt(-2 * np.log(1 - uniform(bits)))
    return radius * np.cos(np.float32(2 * np.pi) * uniform(bits << 24))
