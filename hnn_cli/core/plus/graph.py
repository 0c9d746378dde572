"""Smoothness on the graph of neighbouring pixels, and the conjugate gradients that minimise it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hnn_cli.core.backend import Array, Backend

DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)


class Graph:
    """Edges from each pixel to its neighbours; pixels count in row-major order."""

    def __init__(self, rows: int, cols: int) -> None:
        self.shape = rows, cols
        index = np.arange(rows * cols, dtype=np.int32).reshape(rows, cols)
        starts = [index[: rows - dy, max(0, -dx) : cols - max(0, dx)].ravel() for dy, dx in DIRECTIONS]
        self.direction = np.repeat(np.arange(4, dtype=np.uint8), [len(start) for start in starts])
        self.start = np.concatenate(starts)
        self.end = self.start + np.int32([dy * cols + dx for dy, dx in DIRECTIONS])[self.direction]

    def laplacian(self, weights: np.ndarray) -> sparse.csr_array:
        """Diagonal edges count a quarter."""
        pixels = self.shape[0] * self.shape[1]
        weights = (weights * np.float32([1, 1, 0.25, 0.25])[self.direction]).astype(np.float32)
        links = sparse.csr_array((weights, (self.start, self.end)), (pixels, pixels))
        links = links + links.T
        return (sparse.diags_array(links.sum(1)) - links).tocsr()

    def lengths(self, vectors: Array, backend: Backend) -> np.ndarray:
        """The squared length of each edge's step in an array (pixels, channels)."""
        start, end = backend.put(self.start), backend.put(self.end)

        def measure(run: slice) -> np.ndarray:
            step = vectors[start[run]] - vectors[end[run]]
            return backend.get(backend.xp.einsum("ij,ij->i", step, step))

        return np.concatenate([np.zeros(0), *backend.map(measure, backend.spans(len(start), vectors.shape[1]))])


class Smoothness:
    """The operator L + stiffness · L D⁻¹ L on the free pixels: a membrane, plus a plate that resists bending."""

    def __init__(
        self, laplacian: sparse.csr_array, stiffness: float, free: np.ndarray, backend: Backend
    ) -> None:
        own = laplacian[free]
        near = np.flatnonzero(np.bincount(own.indices, minlength=own.shape[1]))
        bending = own[:, near] @ sparse.diags_array(stiffness / laplacian.diagonal()[near])
        where = np.searchsorted(near, free)
        chosen = sparse.csr_array((np.ones(len(free), np.float32), (np.arange(len(free)), where)), bending.shape)
        outer, inner = (chosen + bending).astype(np.float32), laplacian[near]
        self.reach = np.flatnonzero(np.bincount(inner.indices, minlength=own.shape[1]))
        """The pixels whose values act on the free ones, and those themselves."""
        self.diagonal = backend.put((outer * own[:, near]).sum(1)[:, None], np.float32)
        self._outer, self._whole, self._free = map(backend.sparse, (outer, inner, inner[:, free]))

    def of_all(self, values: Array) -> Array:
        """The force on the free pixels from the values of all."""
        return self._outer @ (self._whole @ values)

    def of_free(self, values: Array) -> Array:
        return self._outer @ (self._free @ values)


def conjugate_gradients(
    operator: Callable[[Array], Array], target: Array, precondition: Callable[[Array], Array], steps: int
) -> Array:
    """Solves operator(x) = target, to four digits or for so many steps. `target` is overwritten."""
    solution, direction = 0 * target, precondition(target)
    first = energy = float(target.ravel() @ direction.ravel())
    for _ in range(steps):
        if energy <= 1e-8 * first:
            break
        image = operator(direction)
        curvature = float(direction.ravel() @ image.ravel())
        if curvature <= 0:
            break
        image *= energy / curvature
        target -= image
        solution += direction * (energy / curvature)
        image = precondition(target)
        energy, before = float(target.ravel() @ image.ravel()), energy
        direction *= energy / before
        direction += image
    return solution
