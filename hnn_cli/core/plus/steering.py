"""Fills from the surroundings: a thin plate that is stiff along the image's edges and slack across them."""

import numpy as np
from scipy import ndimage

from hnn_cli.core.backend import Backend
from hnn_cli.core.plus.graph import DIRECTIONS, Graph, Smoothness, conjugate_gradients
from hnn_cli.core.plus.spectrum import principal_axes, steadied

STIFFNESS = 15.0
ROUNDS = 3
STEPS = 60
MOST_COMPONENTS = 16
RIDGE = 1e-3


def _steered_weights(graph: Graph, image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """From the structure tensor: an edge is weak where the image changes along it, and where all is rough."""
    down, across = (ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1))
    yy, yx, xx = (
        ndimage.gaussian_filter(np.einsum("ijk,ijk->ij", first, second), 2.2).ravel()
        for first, second in ((down, down), (down, across), (across, across))
    )
    floor = 0.025 * (yy + xx)[known].mean() + 1e-12
    overall = (yy + xx) / 2 + floor
    along = np.array([(y * y * yy + 2 * y * x * yx + x * x * xx) / (y * y + x * x) for y, x in DIRECTIONS])
    weights = (overall / (along.clip(0) + floor)) ** 2 * np.sqrt(floor / overall)
    return (weights[graph.direction, graph.start] + weights[graph.direction, graph.end]) / 2


def _bend(image: np.ndarray, free: np.ndarray, coupled: bool, backend: Backend) -> None:
    """Moves the free entries of `image`, in place. `free` is (pixels, channels), or (pixels, 1) for all."""
    graph, values = Graph(*image.shape[:2]), image.reshape(-1, image.shape[2])
    pixels = np.flatnonzero(free.any(1))
    movable = backend.put(free[pixels], np.float32)
    known = ~free.all(1)
    weights = np.ones(len(graph.start), np.float32)
    for round_ in range(ROUNDS):
        if round_ or coupled:
            weights = _steered_weights(graph, image, known)
        laplacian = graph.laplacian(weights)
        precision = np.eye(values.shape[1])
        if coupled:
            precision = np.linalg.inv(steadied(values.T @ (laplacian @ values).astype(np.float64), RIDGE))
            precision /= precision.diagonal().mean()
        plate, metric = Smoothness(laplacian, STIFFNESS, pixels, backend), backend.put(precision, np.float32)
        scale = 1 / (plate.diagonal * metric.diagonal())
        change = conjugate_gradients(
            lambda step: plate.of_free(step) @ metric * movable,  # noqa: B023
            -plate.of_all(backend.put(values)) @ metric * movable,
            lambda force: force * scale,  # noqa: B023
            STEPS,
        )
        values[pixels] += backend.get(change)


def fill_pixels(cube: np.ndarray, unseen: np.ndarray, backend: Backend) -> None:
    """Improves the pixels that no channel saw, in place. The weakest spectral components keep their start."""
    axes = principal_axes(Backend().moments(cube))[1][:, :MOST_COMPONENTS].astype(np.float32)
    image = cube @ axes
    before = image[unseen]
    _bend(image, unseen.reshape(-1, 1), False, backend)
    cube[unseen] += (image[unseen] - before) @ axes.T


def fill_entries(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> None:
    """Improves every missing entry of a cube with few channels, in place, as its channels bend together."""
    _bend(cube, missing.reshape(-1, cube.shape[2]), True, backend)
