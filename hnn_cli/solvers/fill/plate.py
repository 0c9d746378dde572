"""A thin-plate spline in tension on a graph (Smith and Wessel 1990), by conjugate gradients.

Ours has weighted links, so that it can be slack across the edges of an image.
"""

import numpy as np

from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.fill.graph import Graph, rows_of
from hnn_cli.solvers.interpolate import doubled, halved
from hnn_cli.solvers.problem import put_rows

TOLERANCE = 1e-8
"""Of the squared residual, against the first: the limit of float32."""
CASCADE_STEPS = 6, 8, 14, 24
"""From the finest grid to the coarsest. Four times as many gain 0.1 dB on three series under real masks."""


class Plate:
    """The energy is tr(XᵀSXQ) + pull·‖X‖², with S = L + stiffness · L D⁻¹ L and D the diagonal of L.

    X is (pixels, channels), and Q couples the channels.
    """

    def __init__(self, graph: Graph, stiffness: float, free: np.ndarray, pull: float = 0.0) -> None:
        """`free` flags the pixels that may move."""
        near = graph.grown(free) if stiffness else free
        parts = [np.flatnonzero(part) for part in (free, near & ~free, graph.grown(near) & ~near)]
        self.free, self._pixels, self._pull = parts[0], np.concatenate(parts), np.float32(pull)
        place = np.zeros(free.size, np.int32)
        place[self._pixels] = np.arange(len(self._pixels), dtype=np.int32)
        count, bent = len(self.free), self._pixels[: len(parts[0]) + len(parts[1])]
        weights = graph.weights(bent)
        degree = weights @ np.ones((weights.shape[1], 1), np.float32) + np.float32(1e-20)
        columns = np.hstack([np.arange(len(bent), dtype=np.int32)[:, None], place[graph.neighbours(bent)]])
        self._factors = [(np.hstack([degree, -weights]), columns)]
        self._diagonal = degree[:count]
        if stiffness:
            columns = np.minimum(columns[:count], len(bent) - 1)
            outer = self._factors[0][0][:count] * (stiffness / degree.ravel())[columns]
            outer[:, 0] += 1
            self._diagonal = np.einsum("ij,ij->i", outer, self._factors[0][0][:count])[:, None]
            self._factors.append((outer, columns))

    def relax(
        self,
        values: np.ndarray,
        steps: int,
        backend: Backend,
        movable: np.ndarray | None = None,
        coupling: np.ndarray | None = None,
    ) -> np.ndarray:
        """The change of the free pixels that lowers the energy most. `movable` may free only some entries."""
        xp, count, channels = backend.xp, len(self.free), values.shape[1]
        direction = backend.put(values.take(self._pixels, 0))
        stages, source = [], direction
        for weights, columns in self._factors:
            runs, target = backend.spans(len(weights), 2 * channels), backend.zeros(len(weights), channels)
            matrices = [backend.sparse(rows_of(weights[run], columns[run], len(source))) for run in runs]
            stages.append((list(zip(runs, matrices, strict=True)), source, target))
            source = target
        scratch, change, residual = source, backend.zeros(count, channels), backend.zeros(count, channels)
        by_channel = np.ones(channels) if coupling is None else coupling.diagonal()
        jacobi = backend.put(1 / (self._diagonal + self._pull) * (1 / by_channel).astype(np.float32))
        mask, mixing = (a if a is None else backend.put(a, np.float32) for a in (movable, coupling))

        def dot(first: Array, second: Array) -> float:
            return float(xp.vdot(first.ravel(), second.ravel()))

        def finish(run: slice) -> float:
            gradient = scratch[run]
            if mixing is not None:
                gradient[:] = gradient @ mixing
            if self._pull:
                gradient += float(self._pull) * direction[run]
            if mask is not None:
                gradient *= mask[run]
            return dot(gradient, direction[run])

        def curvature() -> float:
            """Puts the energy's gradient at `direction` in `scratch`, and returns their product."""
            for parts, source, target in stages:

                def apply(part: tuple[slice, Array], source: Array = source, target: Array = target) -> float:
                    target[part[0]] = part[1] @ source
                    return finish(part[0]) if target is scratch else 0.0

                total = sum(backend.map(apply, parts))
            return total

        def descend(length: float) -> float:
            """Moves along the direction, and puts the preconditioned residual in `scratch`."""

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
        for _ in range(steps):
            if slope <= TOLERANCE * first or (bend := curvature()) <= 0:
                break
            slope, before = descend(slope / bend), slope
            turn(slope / before)
        return backend.get(change)


def spread_inward(
    image: np.ndarray,
    rim: np.ndarray,
    gap: np.ndarray,
    graphs: list[Graph],
    stiffness: float,
    pull: float,
    backend: Backend,
) -> None:
    """Fills the `gap` of a (rows, cols, channels) image, in place, from its `rim`. The rest is 0.

    `graphs` halve from one to the next, and each grid starts from the coarser one's answer: cascadic
    multigrid (Bornemann and Deuflhard 1996).
    """
    if len(graphs) > 1:
        count = halved(rim.view(np.uint8))
        coarse = halved(image) / np.maximum(count, 1)[..., None]
        if (inside := halved(gap) & (count == 0)).any():
            spread_inward(coarse, count > 0, inside, graphs[1:], 0, 4 * pull, backend)
    plate, values = Plate(graphs[0], stiffness, gap.ravel(), pull), image.reshape(gap.size, -1)
    if len(graphs) > 1:
        put_rows(values, plate.free, doubled(coarse, gap.shape).reshape(values.shape).take(plate.free, 0))
    change = plate.relax(values, CASCADE_STEPS[-len(graphs)], backend)
    put_rows(values, plate.free, values.take(plate.free, 0) + change)


def cascade(graph: Graph) -> list[Graph]:
    """The graphs for `spread_inward`."""
    graphs = [graph]
    while len(graphs) < len(CASCADE_STEPS) and min(graphs[-1].shape) > 2:
        graphs.append(graphs[-1].halved())
    return graphs
