"""Fills from the surroundings: a thin plate that is stiff along the image's edges and slack across them.

The links come from the structure tensor, as in anisotropic diffusion (Weickert 1998).
"""

from collections.abc import Iterator

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill.graph import DIRECTIONS, Graph, ends, rows_of
from hnn_cli.solvers.fill.plate import Plate
from hnn_cli.solvers.linalg import principal_axes, steadied

# All tuned on scan-line gaps, holes and scattered pixels in Reno and in Sentinel-2 farmland.
ROUNDS = 3
STEPS = 60
PLAIN_STIFFNESS, STEERED_STIFFNESS, COUPLED_STIFFNESS = 200.0, 8.0, 15.0
STEERED_SHARE = 0.7
"""The rest of the result is the plain plate, which errs in other places."""
SHARP = 1.25
"""Images fall below this `sharpness` when they have been enlarged."""
MOST_COMPONENTS = 16
DIAGONAL_LOADING = 1e-3
TENSOR_WIDTH, TENSOR_FLOOR = 2.2, 0.025
"""In pixels, and as a share of the mean squared gradient."""
DIAGONAL_WEIGHT = 0.25
REACH = 24
"""Farther from all data than so many pixels, nothing beats the local average."""


def within_reach(seen: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(seen, 2 * REACH + 1)


def _steered_graph(image: np.ndarray, known: np.ndarray) -> Graph:
    """From the structure tensor: an edge is weak where the image changes along it, and where all is rough."""
    from scipy import ndimage

    down, across = (ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1))
    yy, yx, xx = (
        ndimage.gaussian_filter(np.einsum("ijk,ijk->ij", first, second), TENSOR_WIDTH)
        for first, second in ((down, down), (down, across), (across, across))
    )
    floor = TENSOR_FLOOR * (yy + xx)[known].mean() + 1e-12
    overall = (yy + xx) / 2 + floor
    along = np.array([(y * y * yy + 2 * y * x * yx + x * x * xx) / (y * y + x * x) for y, x in DIRECTIONS])
    weights = (overall / (along.clip(0) + floor)) ** 2 * np.sqrt(floor / overall)
    weights[2:] *= DIAGONAL_WEIGHT
    pairs = zip(weights, map(ends, DIRECTIONS), strict=True)
    return Graph.of(known.shape, [(weight[start] + weight[end]) / 2 for weight, (start, end) in pairs])


def sharpness(image: np.ndarray, seen: np.ndarray) -> float:
    """The energy of second differences over that of first ones: 0 for a slope, 3 for white noise."""
    y, x = np.nonzero(seen[:, :-2] & seen[:, 1:-1] & seen[:, 2:])
    left, middle, right = (image[y, x + step] for step in range(3))
    if not (first := np.square(middle - left).sum()):
        return SHARP
    return float(np.square(left - 2 * middle + right).sum() / first)


def fill_pixels(cube: np.ndarray, unseen: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the pixels that no channel saw, in place. The weakest spectral components keep their start."""
    axes = principal_axes(Backend().moments(cube))[1][:, :MOST_COMPONENTS].astype(np.float32)
    image = cube @ axes
    values, free = image.reshape(unseen.size, -1), (unseen & within_reach(~unseen)).ravel()
    # Steering bends even slopes, so a smooth image gets less of it.
    steered_share = STEERED_SHARE * min(1, sharpness(image, ~unseen) / SHARP) ** 3

    def relax(plate: Plate, share: float) -> None:
        change = plate.relax(values, STEPS, backend)
        values[plate.free] += change
        cube[np.divmod(plate.free, cube.shape[1])] += share * change @ axes.T

    relax(Plate(Graph.of(unseen.shape, [1, 1]), PLAIN_STIFFNESS, free), 1)
    yield
    for _ in range(ROUNDS - 1):
        relax(Plate(_steered_graph(image, ~unseen), STEERED_STIFFNESS, free), steered_share)
        yield


def fill_entries(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves every missing entry of a cube with few channels, in place, as its channels bend together."""
    seen = ~np.asarray(missing.all(2))
    free = (missing.any(2) & within_reach(seen)).ravel()
    values, movable = cube.reshape(seen.size, -1), missing.reshape(seen.size, -1)[free]
    for _ in range(ROUNDS):
        graph, pixels = _steered_graph(cube, seen), np.arange(seen.size, dtype=np.int32)
        weights = graph.weights(pixels)
        bends = weights.sum(1, keepdims=True) * values
        bends -= rows_of(weights, graph.neighbours(pixels), seen.size) @ values
        precision = np.linalg.inv(steadied((values.T @ bends).astype(np.float64), DIAGONAL_LOADING))
        coupling = (precision + precision.T) / (2 * precision.diagonal().mean())
        values[free] += Plate(graph, COUPLED_STIFFNESS, free).relax(values, STEPS, backend, movable, coupling)
        yield
