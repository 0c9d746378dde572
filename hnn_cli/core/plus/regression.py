"""Refills one date from the others: a regression learned on its clear ground, then the misfit spread inward."""

import numpy as np
from scipy import sparse

from hnn_cli.core.backend import Array, Backend
from hnn_cli.core.plus.graph import Graph, Smoothness, conjugate_gradients
from hnn_cli.core.plus.spectrum import principal_axes, steadied

EDGES = 30_000
LINEAR = 96
SPATIAL = 16
CURVED = 10
UNITS = 256
GAM, WH = 0.8, 0.15
RID, RR, RN, RS = 0.005, 0.004, 1.0, 0.05
AL = 0.05
ROB, LK = 0.5, 1.0
KST, AL2, KSTEPS = 3.0, 0.01, 40
XY = 0.0
KP = 1.0
IRLS = 0
IC = 0.003


class _Features:
    """Of each pixel on the other dates: its components, their steps to its neighbours, and random sigmoids."""

    def __init__(self, predictors: Array, shape: tuple[int, int], backend: Backend) -> None:
        self.backend, self.shape = backend, shape
        predictors = predictors - predictors.mean(0)
        variances, axes = (part[..., :LINEAR] for part in principal_axes(backend.moments(predictors)))
        scale = np.sqrt(variances.mean()) + 1e-10
        self.components = backend.product(predictors, axes / scale)
        self.spatial = self.components[:, :SPATIAL] + 0
        variances = variances[:CURVED] / scale**2 + 1e-10
        rng = np.random.default_rng(0)
        directions = rng.standard_normal((len(variances), UNITS)) * variances[:, None] ** -WH
        directions *= GAM * 1.5 / np.sqrt((variances ** (1 - 2 * WH)).sum())
        self.directions = backend.put(directions, np.float32)
        self.offsets = backend.put(rng.standard_normal(UNITS) * GAM, np.float32)
        self.xy = backend.put(rng.standard_normal((2, UNITS)) * XY, np.float32)
        linear = self.components.shape[1] + 5 * self.spatial.shape[1]
        self.ridge = np.r_[np.full(linear, RID), np.full(UNITS, RR)]

    def at(self, pixels: np.ndarray) -> Array:
        xp, (rows, cols) = self.backend.xp, self.shape
        y, x = np.divmod(pixels, cols)

        def beside(dy: int, dx: int) -> Array:
            return self.spatial[self.backend.put((y + dy).clip(0, rows - 1) * cols + (x + dx).clip(0, cols - 1))]

        own = self.components[self.backend.put(pixels)]
        centre = own[:, :SPATIAL]
        steps = [beside(*step) - centre for step in ((0, 1), (0, -1), (1, 0), (-1, 0))]
        corners = (beside(1, 1) + beside(1, -1) + beside(-1, 1) + beside(-1, -1)) / 4 - centre
        inner = own[:, :CURVED] @ self.directions + self.offsets
        if XY: inner += np.float32(np.stack([y / rows - .5, x / cols - .5], 1)) @ self.xy
        return xp.concatenate([own, *steps, corners, xp.tanh(inner)], 1)


def _fit(
    features: _Features, target: np.ndarray, clear: np.ndarray, trust: np.ndarray, graph: Graph, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression, mostly on steps between neighbours: haze and shadow change levels, but hardly steps."""
    backend, rng = features.backend, np.random.default_rng(0)
    usable = np.flatnonzero(clear[graph.start] & clear[graph.end] & (graph.direction < 2))
    edges = np.sort(rng.permutation(usable)[:EDGES])
    start, end = graph.start[edges], graph.end[edges]
    pixels = np.sort(rng.permutation(np.flatnonzero(clear))[: EDGES // 3])
    by_edge = np.minimum(trust[start], trust[end]) * weights[edges] ** ROB
    by_edge /= by_edge.sum() + 1e-20
    by_pixel = trust[pixels] / trust[pixels].sum()

    def rows(pixels: np.ndarray) -> Array:
        return backend.xp.concatenate([features.at(pixels), backend.put(target[pixels])], 1)

    def moments(samples: Array, weights: np.ndarray) -> Array:
        samples *= backend.put(np.sqrt(weights)[:, None], np.float32)
        return samples.T @ samples

    size = len(features.ridge)
    levels = rows(pixels)
    mean = backend.put(by_pixel, np.float32) @ levels
    gram = AL * backend.get(moments(levels - mean, by_pixel)).astype(np.float64)
    gram = gram + backend.total(
        lambda run: moments(rows(start[run]) - rows(end[run]), by_edge[run]), backend.spans(len(edges), size // 2)
    )
    share = clear.mean()
    doubt = 1 + RN * size / (len(edges) + 1) * 30 + RS / share
    linear = features.components.shape[1]
    ridge = features.ridge * doubt * (gram.diagonal()[:linear].mean() + 1e-3)
    coefficients = np.linalg.solve(gram[:size, :size] + np.diag(ridge), gram[:size, size:])
    mean = backend.get(mean)
    return coefficients, (mean[size:] - mean[:size] @ coefficients) * share / (share + IC)


def refill(
    target: np.ndarray, gap: np.ndarray, predictors: np.ndarray, trust: np.ndarray, graph: Graph, weights: np.ndarray, laplacian: sparse.csr_array, backend: Backend
) -> np.ndarray:
    """The (pixels, bands) target in its gap."""
    features = _Features(backend.put(predictors), graph.shape, backend)
    coefficients, intercept = _fit(features, target, ~gap, trust, graph, weights)
    free = np.flatnonzero(gap)
    plate = Smoothness(laplacian, KST, free, backend)
    needed = plate.reach
    matrix = backend.put(coefficients, np.float32)
    predicted = np.zeros_like(target)
    for run in backend.spans(len(needed), len(coefficients) // 2):
        predicted[needed[run]] = backend.get(features.at(needed[run]) @ matrix) + intercept
    misfit = target - predicted
    misfit[free] = 0
    scale = 1 / (plate.diagonal + AL2)
    spread = conjugate_gradients(
        lambda v: plate.of_free(v) + AL2 * v, -plate.of_all(backend.put(misfit)), lambda f: f * scale, KSTEPS
    )
    return predicted[free] + backend.get(spread)
