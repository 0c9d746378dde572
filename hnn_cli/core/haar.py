"""The paper's one-level Haar transform of each band.

A 2×2 block with rows (a, b) and (c, d) is stored as four planes, so that the transform is one product
with the symmetric orthogonal matrix `BUTTERFLY`, which is its own inverse.
"""

import numpy as np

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
