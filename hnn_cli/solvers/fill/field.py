"""A first fill of all dates at once: near the MAP estimate of a Gaussian Markov random field.

Steps between neighbouring pixels are Gaussian across bands and dates (Rue and Held 2005). So an edge seen
on a clear date is carried under the clouds of another, in the proportions that the scene shows. Ours has
links that are weak across edges, and is solved from coarse to fine on the Haar pyramid by block Gauss–Seidel.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill.graph import Graph, rows_of
from hnn_cli.solvers.interpolate import doubled, halved
from hnn_cli.solvers.linalg import principal_axes, steadied
from hnn_cli.solvers.problem import put_rows, sample_links

# All tuned on three clear series under real cloud masks: Sentinel-2 farmland and forest, and a Landsat coast.
SMOOTHING_STEPS = 1, 4, 12, 16
"""On each level of the pyramid, from the finest."""
SWEEPS = 2
TOP_SWEEPS = 20
RELAXATION = 1.5
"""Successive over-relaxation of the sweeps through the dates."""
LEVEL_SHARE = 0.1
"""Broad changes vary across channels more as pixels do than as single steps do. It doubles each level."""
PULL = 0.002
"""Toward the mean, far from all data."""
DIAGONAL_LOADING = 3e-4
SAMPLES = 4000
EM_SWEEPS = 10
EDGE_COMPONENTS = 16
EDGE_WHITENING = 0.35


def _covariance(samples: np.ndarray, gaps: np.ndarray, blocks: list[slice]) -> np.ndarray:
    """Stochastic EM: missing entries are drawn, block by block, from what the rest of their sample implies.

    Their means alone would be too smooth, and too faithful to the dates that they came from.
    """
    rng, history = np.random.default_rng(0), []
    lacking = [(np.flatnonzero(gap), block) for gap, block in zip(gaps.T, blocks, strict=True) if gap.any()]
    for rows, block in lacking:
        samples[rows, block] = 0
    for _ in range(EM_SWEEPS):
        history.append((samples.T @ samples).astype(np.float64) / max(1, len(samples)))
        precision = np.linalg.inv(steadied(history[-1], DIAGONAL_LOADING))
        for rows, block in lacking:
            root = np.linalg.cholesky(np.linalg.inv(precision[block, block]))
            own = samples.take(rows, 0)
            force = own @ (precision[:, block] @ root).astype(np.float32)
            draw = (rng.standard_normal(force.shape, np.float32) - force) @ root.T.astype(np.float32)
            put_rows(samples[:, block], rows, own[:, block] + draw)
    return np.mean(history[-3:], 0)


@dataclass(frozen=True)
class _Conditionals:
    """For each block of channels, its regression on all others under one Gaussian."""

    blocks: list[slice]
    gains: list[np.ndarray]

    @classmethod
    def of(cls, covariance: np.ndarray, blocks: list[slice]) -> "_Conditionals":
        precision = np.linalg.inv(steadied(covariance, DIAGONAL_LOADING))
        identity = np.eye(len(precision))
        gains = (
            identity[:, block] - RELAXATION * precision[:, block] @ np.linalg.inv(precision[block, block])
            for block in blocks
        )
        return cls(blocks, [gain.astype(np.float32) for gain in gains])

    def impute(
        self, values: np.ndarray, mean: np.ndarray, gaps: np.ndarray, sweeps: int, restart: bool = False
    ) -> None:
        """Moves the missing blocks of each pixel, in place, toward what its others imply about `mean`.

        With `restart`, they start from that mean.
        """
        found = zip(map(np.flatnonzero, gaps.T.copy()), self.blocks, self.gains, strict=True)
        lacking = sorted((each for each in found if len(each[0])), key=lambda each: len(each[0]))
        departure = values - mean
        for rows, block, gain in lacking * restart:
            put_rows(departure[:, block], rows, np.zeros((len(rows), gain.shape[1]), np.float32))
        for rows, block, gain in lacking * sweeps:
            put_rows(departure[:, block], rows, departure.take(rows, 0) @ gain)
        np.add(mean, departure, out=values)


class Field:
    """Of a centred (rows, cols, channels) cube, with a (rows, cols) gap for each block of its channels."""

    def __init__(self, cube: np.ndarray, gaps: np.ndarray, blocks: list[slice], backend: Backend) -> None:
        self._blocks, self._backend = blocks, Backend(pool=backend.pool)
        self._widths = np.array([block.stop - block.start for block in blocks])
        values, missing = cube.reshape(-1, cube.shape[2]), gaps.reshape(-1, len(blocks))
        start, end = sample_links(~np.asarray(gaps.all(2)), SAMPLES)
        samples = (
            (values[start] - values[end], missing[start] | missing[end]),
            (values[start], missing[start]),
        )
        self._steps, self._levels = backend.map(lambda pair: _covariance(*pair, blocks), samples)
        variances, axes = principal_axes(steadied(self._steps, DIAGONAL_LOADING))
        self.whitening = (axes / variances**EDGE_WHITENING)[:, :EDGE_COMPONENTS].astype(np.float32)

    def solve(self, cube: np.ndarray, gaps: np.ndarray, level: int = 0) -> None:
        """Fills the gaps, which hold 0, in place."""
        backend, (rows, cols, channels) = self._backend, cube.shape
        values, missing = cube.reshape(-1, channels), gaps.reshape(rows * cols, -1)
        if level == len(SMOOTHING_STEPS) or min(rows, cols) < 4:
            _Conditionals.of(self._levels, self._blocks).impute(values, 0 * values, missing, TOP_SWEEPS)
            return
        count = halved((~gaps).view(np.uint8))
        coarse = halved(cube)
        coarse /= np.maximum(count, 1).repeat(self._widths, 2)
        self.solve(coarse, count == 0, level + 1)
        share = LEVEL_SHARE * 2**level * self._steps.trace() / (self._levels.trace() + 1e-20)
        conditionals = _Conditionals.of(self._steps + share * self._levels, self._blocks)

        def start(run: slice, mean: np.ndarray) -> None:
            conditionals.impute(values[run], mean[run], missing[run], SWEEPS + level, restart=True)

        backend.map(
            partial(start, mean=doubled(coarse, (rows, cols)).reshape(values.shape)), self._runs(cube)
        )
        del coarse
        self._smooth(cube, gaps, level, conditionals)

    def _runs(self, cube: np.ndarray) -> list[slice]:
        """Of whole rows of pixels."""
        strips, cols = self._backend.spans(len(cube), cube[0].size // 4), cube.shape[1]
        return [slice(strip.start * cols, strip.stop * cols) for strip in strips]

    def _smooth(self, cube: np.ndarray, gaps: np.ndarray, level: int, conditionals: _Conditionals) -> None:
        backend = self._backend
        values, missing = (array.reshape(-1, array.shape[2]) for array in (cube, gaps))
        graph = Graph.along_edges(cube, self.whitening, 1.0, backend)

        def with_average(run: slice) -> tuple[slice, Any]:
            pixels = np.arange(run.start, run.stop, dtype=np.int32)
            weights = graph.weights(pixels)
            weights /= weights @ np.ones((4, 1), np.float32) + np.float32(PULL * 4**level)
            # With half of the weight on the pixel itself, no checkerboard can grow.
            weights = np.hstack([np.ones_like(weights[:, :1]), weights]) / 2
            return run, rows_of(weights, np.hstack([pixels[:, None], graph.neighbours(pixels)]), len(values))

        def smooth(job: tuple[slice, Any]) -> None:
            run, average = job
            conditionals.impute(values[run], average @ values, missing[run], 1)

        jobs = backend.map(with_average, self._runs(cube))
        for _ in range(SMOOTHING_STEPS[level]):
            # Neighbouring strips never move at once, so threads cannot change the result.
            backend.map(smooth, jobs[::2])
            backend.map(smooth, jobs[1::2])
