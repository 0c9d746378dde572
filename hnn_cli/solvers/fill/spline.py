"""Thin-plate splines on a weighted graph of pixels, which fill a gap from its surroundings.

`Spline` is the solver. `fill_pixels` and `fill_entries` make it anisotropic, so that it follows the edges
in an image, and `spread_inward` runs it from coarse to fine across wide gaps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.interpolate import doubled, halved
from hnn_cli.solvers.numerics import diagonally_loaded, principal_axes, put_rows


@dataclass(frozen=True)
class Tuning:
    """The tuned numbers of the anisotropic spline.

    They were set on scan-line gaps, holes and scattered pixels in Reno and in Sentinel-2 farmland.
    """

    isotropic_stiffness: float = 200.0
    """The stiffness of the first pass of `fill_pixels`, in which all edges weigh the same."""
    anisotropic_stiffness: float = 8.0
    """The stiffness of its later passes."""
    joint_stiffness: float = 15.0
    """The stiffness in `fill_entries`."""
    anisotropic_share: float = 0.7
    """The anisotropic spline's share of the result. The rest is the isotropic one, which errs elsewhere."""
    sharp: float = 1.25
    """Images that were enlarged fall below this `sharpness`, and get less of the anisotropic spline."""
    diagonal_loading: float = 1e-3
    """This share of the mean variance is added to the channels' covariance before it is inverted."""
    tensor_width: float = 2.2
    """The Gaussian width of the structure tensor, in pixels."""
    tensor_floor: float = 0.025
    """The floor on the structure tensor, as a share of the mean squared gradient."""
    diagonal_weight: float = 0.25
    """The weight of a diagonal edge against a horizontal or vertical one."""
    reach: int = 24
    """Farther than so many pixels from all data, no spline beats the local average."""


TUNING = Tuning()
DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
"""The (down, across) offsets from a pixel to the neighbours that follow it."""

# Limits on cost
ROUNDS = 3
MOST_COMPONENTS = 16
ITERATIONS = 60
CASCADE_ITERATIONS = 6, 8, 14, 24
"""From the finest grid to the coarsest. Four times as many gain 0.1 dB on three series under real masks."""
CASCADE_REACH = 8
"""Each grid but the coarsest moves only so many pixels from the border.

All would gain 0.001 dB on ten series.
"""
TOLERANCE = 1e-8
"""Conjugate gradients stop at this share of the first squared residual, which is the limit of float32."""


def _endpoints(direction: tuple[int, int]) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """Returns the slices of an image that hold the starts and the ends of its edges in one direction."""
    cut = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}
    down, across = direction
    return (cut[down], cut[across]), (cut[-down], cut[-across])


@dataclass(frozen=True)
class Graph:
    """Joins each pixel to its four or eight neighbours by weighted edges. Pixels count in row-major order."""

    edges: np.ndarray
    """The (rows, cols, neighbours) weights: forward and back in each direction, and 0 across the border."""

    @classmethod
    def of(cls, shape: tuple[int, ...], weights: Sequence[np.ndarray | float]) -> "Graph":
        """Builds a graph from the edge weights in the first two `DIRECTIONS`, or in all four."""
        edges = np.zeros((*shape[:2], 2 * len(weights)), np.float32)
        for index, weight in enumerate(weights):
            start, end = _endpoints(DIRECTIONS[index])
            edges[(*start, 2 * index)] = edges[(*end, 2 * index + 1)] = weight
        return cls(edges)

    @property
    def shape(self) -> tuple[int, int]:
        """Returns the rows and columns of the image."""
        return self.edges.shape[0], self.edges.shape[1]

    def weights(self, pixels: np.ndarray) -> np.ndarray:
        """Returns the (pixels, neighbours) weights of the edges at these pixels."""
        return self.edges.reshape(-1, self.edges.shape[2]).take(pixels, 0)

    def neighbours(self, pixels: np.ndarray) -> np.ndarray:
        """Returns the (pixels, neighbours) indices. Any pixel stands in for one outside the image."""
        rows, cols = self.shape
        offsets = [sign * (down * cols + across) for down, across in DIRECTIONS for sign in (1, -1)]
        found = pixels[:, None] + np.array(offsets[: self.edges.shape[2]], pixels.dtype)
        return found.clip(0, rows * cols - 1, out=found)

    def grown(self, flags: np.ndarray) -> np.ndarray:
        """Flags the flagged pixels and their neighbours."""
        image = flags.reshape(self.shape)
        grown = image.copy()
        for start, end in map(_endpoints, DIRECTIONS[: self.edges.shape[2] // 2]):
            grown[start] |= image[end]
            grown[end] |= image[start]
        return grown.reshape(flags.shape)

    def halved(self) -> "Graph":
        """Returns the graph of 2 × 2 blocks. Edges between block centres add like resistors in series."""

        def in_series(weights: np.ndarray) -> np.ndarray:
            weights = np.pad(weights, [(0, len(weights) % 2), (0, 0)], "edge")
            resistance = 2 / (weights[::2] + weights[1::2])
            resistance = np.pad(resistance, [(0, 0), (0, 1 - resistance.shape[1] % 2)], "edge")
            return 4 / (resistance[:, :-1:2] + 2 * resistance[:, 1::2] + resistance[:, 2::2])

        across, down = in_series(self.edges[:, :-1, 0]), in_series(self.edges[:-1, :, 2].T).T
        return Graph.of((len(across), down.shape[1]), [across, down])


def sparse_rows(weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Returns the sparse matrix with these (rows, entries) weights in these (rows, entries) columns."""
    starts = np.arange(len(weights) + 1, dtype=columns.dtype) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), width))


class Spline:
    """Solves for a thin-plate spline in tension (Smith and Wessel 1990) by conjugate gradients.

    Over the free pixels of a (pixels, channels) image X, it minimises

        tr(Xᵀ S X Q) + ridge · ‖X‖²,    S = L + stiffness · L D⁻¹ L,

    where L is the Laplacian of the graph, D is its diagonal, and Q couples the channels. Unlike theirs,
    ours has weighted edges, so that it can bend freely across the contours of an image.

    Args:
        graph: The pixels and the weights between them.
        stiffness: The weight of curvature against slope. With 0 the spline is a membrane.
        free: (pixels,) flags of the pixels that may change.
        ridge: The weight that draws the free pixels toward 0.
    """

    def __init__(self, graph: Graph, stiffness: float, free: np.ndarray, ridge: float = 0.0) -> None:
        near = graph.grown(free) if stiffness else free
        parts = [np.flatnonzero(part) for part in (free, near & ~free, graph.grown(near) & ~near)]
        self.free, self._pixels, self._ridge = parts[0], np.concatenate(parts), np.float32(ridge)
        place = np.zeros(free.size, np.int32)
        place[self._pixels] = np.arange(len(self._pixels), dtype=np.int32)
        count, stencil = len(self.free), self._pixels[: len(parts[0]) + len(parts[1])]
        weights = graph.weights(stencil)
        degree = weights @ np.ones((weights.shape[1], 1), np.float32) + np.float32(1e-20)
        columns = place[np.hstack([stencil[:, None], graph.neighbours(stencil)])]
        self._factors = [(np.hstack([degree, -weights]), columns)]
        self._diagonal = degree[:count]
        if stiffness:
            columns = np.minimum(columns[:count], len(stencil) - 1)
            outer = self._factors[0][0][:count] * (stiffness / degree.ravel())[columns]
            outer[:, 0] += 1
            self._diagonal = np.einsum("ij,ij->i", outer, self._factors[0][0][:count])[:, None]
            self._factors.append((outer, columns))

    def relax(
        self,
        values: np.ndarray,
        iterations: int,
        backend: Backend,
        movable: np.ndarray | None = None,
        coupling: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns the (free pixels, channels) change that brings an image close to the minimum.

        Args:
            values: The (pixels, channels) image, with a first guess at the free pixels.
            iterations: The most iterations to run.
            backend: Where the arithmetic runs.
            movable: (free pixels, channels) flags, if only some entries may change.
            coupling: The (channels, channels) matrix Q, if it is not the identity.
        """
        xp, count, channels = backend.xp, len(self.free), values.shape[1]
        direction = backend.put(values.take(self._pixels, 0))
        stages, source = [], direction
        for weights, columns in self._factors:
            runs, target = backend.spans(len(weights), 2 * channels), backend.zeros(len(weights), channels)
            matrices = [backend.sparse(sparse_rows(weights[run], columns[run], len(source))) for run in runs]
            stages.append((list(zip(runs, matrices, strict=True)), source, target))
            source = target
        scratch, change, residual = source, backend.zeros(count, channels), backend.zeros(count, channels)
        by_channel = np.ones(channels) if coupling is None else coupling.diagonal()
        jacobi = backend.put(1 / (self._diagonal + self._ridge) * (1 / by_channel).astype(np.float32))
        mask, mixing = (a if a is None else backend.put(a, np.float32) for a in (movable, coupling))

        def dot(first: Array, second: Array) -> float:
            return float(xp.vdot(first.ravel(), second.ravel()))

        def finish(run: slice) -> float:
            gradient = scratch[run]
            if mixing is not None:
                gradient[:] = gradient @ mixing
            if self._ridge:
                gradient += float(self._ridge) * direction[run]
            if mask is not None:
                gradient *= mask[run]
            return dot(gradient, direction[run])

        def curvature() -> float:
            """Writes the Hessian times `direction` to `scratch`, and returns the product of the two."""
            for parts, source, target in stages:

                def apply(part: tuple[slice, Array], source: Array = source, target: Array = target) -> float:
                    target[part[0]] = part[1] @ source
                    return finish(part[0]) if target is scratch else 0.0

                total = sum(backend.map(apply, parts))
            return total

        def descend(length: float) -> float:
            """Moves along the direction, and writes the preconditioned residual to `scratch`."""

            def move(run: slice) -> float:
                change[run] += length * direction[run]
                residual[run] -= length * scratch[run]
                xp.multiply(residual[run], jacobi[run], out=scratch[run])
                return dot(scratch[run], residual[run])

            return sum(backend.map(move, runs))

        def turn(memory: float) -> None:
            backend.map(lambda run: xp.add(scratch[run], memory * direction[run], out=direction[run]), runs)

        curvature()
        direction[:] = 0
        first = slope = descend(1.0)
        turn(0.0)
        for _ in range(iterations):
            if slope <= TOLERANCE * first or (curve := curvature()) <= 0:
                break
            slope, before = descend(slope / curve), slope
            turn(slope / before)
        return backend.get(change)


def spread_inward(
    image: np.ndarray,
    border: np.ndarray,
    gap: np.ndarray,
    graphs: list[Graph],
    stiffness: float,
    ridge: float,
    backend: Backend,
) -> None:
    """Fills a gap in place with a spline through the values on its border.

    Each grid starts from the solution on the coarser one, which is cascadic multigrid (Bornemann and
    Deuflhard 1996). Ours refines it only near the border. `stiffness` and `ridge` are those of `Spline`.

    Args:
        image: (rows, cols, channels) float32, which is 0 except on the border.
        border: (rows, cols) flags of the known pixels around the gap.
        gap: (rows, cols) flags of the pixels to fill.
        graphs: The `cascade` of the image's graph.
    """
    if len(graphs) > 1:
        count = halved(border.view(np.uint8))
        coarse = halved(image) / np.maximum(count, 1)[..., None]
        if (inside := halved(gap) & (count == 0)).any():
            spread_inward(coarse, count > 0, inside, graphs[1:], 0, 4 * ridge, backend)
    values, free = image.reshape(gap.size, -1), gap
    if len(graphs) > 1:
        pixels = np.flatnonzero(gap)
        put_rows(values, pixels, doubled(coarse, gap.shape).reshape(values.shape).take(pixels, 0))
        near = count > 0
        for _ in range(CASCADE_REACH // 2):
            near = graphs[1].grown(near)
        free = gap & near.repeat(2, 0).repeat(2, 1)[: len(gap), : gap.shape[1]]
    spline = Spline(graphs[0], stiffness, free.ravel(), ridge)
    change = spline.relax(values, CASCADE_ITERATIONS[-len(graphs)], backend)
    put_rows(values, spline.free, values.take(spline.free, 0) + change)


def cascade(graph: Graph) -> list[Graph]:
    """Returns the graph and its successive halvings, for `spread_inward`."""
    graphs = [graph]
    while len(graphs) < len(CASCADE_ITERATIONS) and min(graphs[-1].shape) > 2:
        graphs.append(graphs[-1].halved())
    return graphs


def _within_reach(seen: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(seen, 2 * TUNING.reach + 1)


def _anisotropic_graph(image: np.ndarray, known: np.ndarray) -> Graph:
    """Returns a graph whose edges are weak across contours and in rough areas, by the structure tensor."""
    from scipy import ndimage

    down, across = (ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1))
    yy, yx, xx = (
        ndimage.gaussian_filter(np.einsum("ijk,ijk->ij", first, second), TUNING.tensor_width)
        for first, second in ((down, down), (down, across), (across, across))
    )
    floor = TUNING.tensor_floor * (yy + xx)[known].mean() + 1e-12
    overall = (yy + xx) / 2 + floor
    along = np.array([(y * y * yy + 2 * y * x * yx + x * x * xx) / (y * y + x * x) for y, x in DIRECTIONS])
    weights = (overall / (along.clip(0) + floor)) ** 2 * np.sqrt(floor / overall)
    weights[2:] *= TUNING.diagonal_weight
    pairs = zip(weights, map(_endpoints, DIRECTIONS), strict=True)
    return Graph.of(known.shape, [(weight[start] + weight[end]) / 2 for weight, (start, end) in pairs])


def sharpness(image: np.ndarray, seen: np.ndarray) -> float:
    """Returns the energy of second differences over that of first ones: 0 for a slope, 3 for white noise.

    `image` is (rows, cols, channels), and `seen` flags the (rows, cols) pixels that count.
    """
    y, x = np.nonzero(seen[:, :-2] & seen[:, 1:-1] & seen[:, 2:])
    left, middle, right = (image[y, x + step] for step in range(3))
    if not (first := np.square(middle - left).sum()):
        return TUNING.sharp
    return float(np.square(left - 2 * middle + right).sum() / first)


def fill_pixels(cube: np.ndarray, unseen: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the pixels that no channel observed, in place, and yields after each of `ROUNDS` passes.

    The first pass fits an isotropic `Spline` to the leading principal components. The others weight its
    edges by the structure tensor, as anisotropic diffusion does (Weickert 1998), and are blended with the
    first. The remaining components keep their first guess.

    Args:
        cube: (rows, cols, channels) float32, standardised by band, with a first guess in its gaps.
        unseen: (rows, cols) flags of the pixels to improve.
        backend: Where the arithmetic runs.
    """
    axes = principal_axes(Backend().moments(cube))[1][:, :MOST_COMPONENTS].astype(np.float32)
    image = cube @ axes
    values, free = image.reshape(unseen.size, -1), (unseen & _within_reach(~unseen)).ravel()
    # Anisotropy bends even plain slopes, so a smooth image gets less of it.
    anisotropic_share = TUNING.anisotropic_share * min(1, sharpness(image, ~unseen) / TUNING.sharp) ** 3

    def relax(spline: Spline, share: float) -> None:
        change = spline.relax(values, ITERATIONS, backend)
        values[spline.free] += change
        cube[np.divmod(spline.free, cube.shape[1])] += share * change @ axes.T

    relax(Spline(Graph.of(unseen.shape, [1, 1]), TUNING.isotropic_stiffness, free), 1)
    yield
    for _ in range(ROUNDS - 1):
        relax(
            Spline(_anisotropic_graph(image, ~unseen), TUNING.anisotropic_stiffness, free), anisotropic_share
        )
        yield


def fill_entries(cube: np.ndarray, missing: np.ndarray, backend: Backend) -> Iterator[None]:
    """Improves the missing entries of a cube in place, and yields after each of `ROUNDS` passes.

    Each pass fits an anisotropic `Spline` to all channels jointly. Its Q is the inverse covariance of the
    gradients, so an observed channel lends its detail to those that correlate with it.

    Args:
        cube: (rows, cols, channels) float32 with few channels, and with a first guess in its gaps.
        missing: (rows, cols, channels) flags of the entries to improve.
        backend: Where the arithmetic runs.
    """
    seen = ~np.asarray(missing.all(2))
    free = (missing.any(2) & _within_reach(seen)).ravel()
    values, movable = cube.reshape(seen.size, -1), missing.reshape(seen.size, -1)[free]
    for _ in range(ROUNDS):
        graph, pixels = _anisotropic_graph(cube, seen), np.arange(seen.size, dtype=np.int32)
        weights = graph.weights(pixels)
        laplacian = weights.sum(1, keepdims=True) * values
        laplacian -= sparse_rows(weights, graph.neighbours(pixels), seen.size) @ values
        covariance = (values.T @ laplacian).astype(np.float64)
        precision = np.linalg.inv(diagonally_loaded(covariance, TUNING.diagonal_loading))
        coupling = (precision + precision.T) / (2 * precision.diagonal().mean())
        spline = Spline(graph, TUNING.joint_stiffness, free)
        values[free] += spline.relax(values, ITERATIONS, backend, movable, coupling)
        yield
