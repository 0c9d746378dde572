"""The weighted graph of neighbouring pixels, which count in row-major order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hnn_cli.solvers.backend import Backend

DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
EDGE_CONTRAST = 0.2
"""A step of this share of the mean squared step halves a link. Tuned on clear series under real masks."""
EDGE_POWER = 0.7
"""Softens the links where they guide a fit or a misfit, and not the image itself."""


def ends(direction: tuple[int, int]) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """The slices of an image that hold the starts and the ends of its links in a direction."""
    cut = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    down, across = direction
    return (cut[down], cut[across]), (cut[-down], cut[-across])


@dataclass(frozen=True)
class Graph:
    links: np.ndarray
    """(rows, cols, neighbours) weights: forward and back in each direction, and 0 across the border."""

    @classmethod
    def of(cls, shape: tuple[int, ...], weights: Sequence[np.ndarray | float]) -> "Graph":
        """From the weights of the first two DIRECTIONS, or of all four."""
        links = np.zeros((*shape[:2], 2 * len(weights)), np.float32)
        for index, weight in enumerate(weights):
            start, end = ends(DIRECTIONS[index])
            links[(*start, 2 * index)] = links[(*end, 2 * index + 1)] = weight
        return cls(links)

    @classmethod
    def along_edges(cls, image: np.ndarray, whitening: np.ndarray, power: float, backend: Backend) -> "Graph":
        """Weak links across the edges of a (rows, cols, channels) image (Perona and Malik 1990)."""
        steps = np.zeros((2, *image.shape[:2]), np.float32)

        def measure(rows: slice) -> None:
            strip = image[rows.start : rows.stop + 1] @ whitening
            across, down = np.diff(strip[: rows.stop - rows.start], axis=1), np.diff(strip, axis=0)
            steps[0, rows, :-1] = np.einsum("ijk,ijk->ij", across, across)
            steps[1, rows][: len(down)] = np.einsum("ijk,ijk->ij", down, down)

        backend.map(measure, backend.spans(len(image), image[0].size // 4))
        weights = (EDGE_CONTRAST + steps / (steps.mean() + np.float32(1e-20))) ** -power
        weights /= weights.mean()
        return cls.of(image.shape, [weights[0, :, :-1], weights[1, :-1]])

    @property
    def shape(self) -> tuple[int, int]:
        return self.links.shape[0], self.links.shape[1]

    def weights(self, pixels: np.ndarray) -> np.ndarray:
        return self.links.reshape(-1, self.links.shape[2]).take(pixels, 0)

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        """(pixels, neighbours). Across the border, where the weight is 0, any pixel stands in."""
        rows, cols = self.shape
        steps = [sign * (down * cols + across) for down, across in DIRECTIONS for sign in (1, -1)]
        found = pixels[:, None] + np.array(steps[: self.links.shape[2]], pixels.dtype)
        return found.clip(0, rows * cols - 1, out=found)

    def grown(self, flags: np.ndarray) -> np.ndarray:
        """The flagged pixels and their neighbours."""
        image = flags.reshape(self.shape)
        grown = image.copy()
        for start, end in map(ends, DIRECTIONS[: self.links.shape[2] // 2]):
            grown[start] |= image[end]
            grown[end] |= image[start]
        return grown.reshape(flags.shape)

    def halved(self) -> "Graph":
        """The graph of 2×2 blocks. The links from one centre to the next lie in series."""

        def joined(links: np.ndarray) -> np.ndarray:
            links = np.pad(links, [(0, len(links) % 2), (0, 0)], "edge")
            resistance = 2 / (links[::2] + links[1::2])
            resistance = np.pad(resistance, [(0, 0), (0, 1 - resistance.shape[1] % 2)], "edge")
            return 4 / (resistance[:, :-1:2] + 2 * resistance[:, 1::2] + resistance[:, 2::2])

        across, down = joined(self.links[:, :-1, 0]), joined(self.links[:-1, :, 2].T).T
        return Graph.of((len(across), down.shape[1]), [across, down])


def rows_of(weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The sparse matrix that has these weights in these columns, equally many in each row."""
    starts = np.arange(len(weights) + 1, dtype=columns.dtype) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), width))
