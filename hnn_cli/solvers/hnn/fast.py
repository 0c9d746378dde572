"""The paper's two problems solved to convergence by a two-block ADMM (Boyd et al. 2011, section 3).

One block is the exact prox of the Haar nuclear norm, the other the prox of the data term. An iteration is
a single pass over chunks that stay in cache: it shrinks with the matrices that the pass before prepared,
applies the data term, and sums the Gram matrices for the next. The dual is in scaled form, and the
threshold is the inverse of the penalty parameter.

The numbers marked as tuned were set for few iterations on the cubes of docs/methods/measurements.md. They
change how fast the optimum is reached, not where it lies.
"""

from dataclasses import dataclass

import numpy as np

from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers import haar
from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.hnn import default_sparse_weight
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.linalg import singular_pairs, threshold_gains
from hnn_cli.solvers.problem import OnStep, SolveResult, Step

MAX_ITERATIONS = 1000
RELAXATION = 1.6
"""Within the 1.5 to 1.8 that Boyd et al. suggest."""
TOLERANCES = {1e6: 4e-4, 5e6: 2e-3, 12e6: 7.5e-3}
"""Tuned, by the number of entries: small problems can afford to go further."""
SAMPLING_POWER = 0.75
"""Tuned: the first threshold is the mean singular value, over the observed share to this power."""
FIRST_RATIO, LAST_RATIO, RATIO_RISES_FROM = 0.7, 2.0, 30
"""Tuned: the wanted ratio of primal to dual residual, and the iteration from which it rises."""
RATIO_SLACK = 1.5
"""Tuned: by this factor the ratio may fall short before the threshold moves."""
THRESHOLD_DOWN, THRESHOLD_UP = 0.85, 1.1
"""Tuned steps of residual balancing."""
LAST_BALANCING = 200
"""The threshold must come to rest, as ADMM's proof of convergence requires."""
THIN_COST = 2.2
"""Two thin products take 2 · rank / channels of the work of a square one, and a tenth more for the pass."""
DECAY = 0.2
"""The usual fall of the residual's logarithm in an iteration. Only the progress bar uses it."""


@dataclass(frozen=True)
class _Chunk:
    """A run of 2×2 blocks. Each array is (4, blocks, channels)."""

    rows: slice
    target: Array
    """The data, in robust PCA. Completion keeps the observed entries in its estimate."""
    observed: Array | None
    estimate: Array
    dual: Array


class _Iteration:
    def __init__(self, data: np.ndarray, robust: bool, backend: Backend) -> None:
        self.backend, self.shape = backend, data.shape
        data = haar.pad_to_even(data)
        start = local_average(data, backend)
        self.dtype = data.dtype
        self.butterfly = backend.put(haar.BUTTERFLY, self.dtype)

        # The chunks are views of a few large arrays, to which the system gives huge pages.
        estimates, duals = (backend.put(np.zeros(data.shape, data.dtype)) for _ in range(2))
        targets = backend.put(np.empty(data.shape, data.dtype)) if robust else estimates

        def chunk(block_rows: slice) -> _Chunk:
            rows = slice(2 * block_rows.start, 2 * block_rows.stop)

            def planes(strip: np.ndarray) -> Array:
                return backend.put(haar.to_planes(strip).reshape(4, -1, strip.shape[2]))

            target, estimate, dual = (
                a[rows].reshape(4, -1, data.shape[2]) for a in (targets, estimates, duals)
            )
            estimate[:] = planes(start[rows])
            if robust:
                target[:] = estimate
            observed = np.isfinite(data[rows])
            return _Chunk(
                rows, target, None if robust and observed.all() else planes(observed), estimate, dual
            )

        self.chunks = backend.map(chunk, backend.spans(len(data) // 2, 2 * data[0].size))
        self.blocks = data[..., 0].size // 4

    def transform(self, planes: Array) -> Array:
        return (self.butterfly @ planes.reshape(4, -1)).reshape(planes.shape)

    def gram(self, chunk: _Chunk) -> Array:
        subbands = self.transform(chunk.estimate - chunk.dual)
        return subbands.mT @ subbands

    def spectra(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = zip(*self.backend.map(singular_pairs, grams), strict=True)
        return np.array(values), np.array(vectors)

    def factors(self, vectors: np.ndarray, gains: np.ndarray) -> list[Array]:
        """One subband's shrinkage as a square matrix, or as two thin ones where that is less work."""
        rank = max(1, int(np.count_nonzero(gains)))
        kept = vectors[:, :rank].astype(self.dtype)
        left, right = kept * gains[:rank].astype(self.dtype), kept.T
        return list(map(self.backend.put, [left, right] if THIN_COST * rank < len(gains) else [left @ right]))

    def advance(
        self, factors: list[list[Array]], bound: float | None, rescale: float
    ) -> tuple[np.ndarray, float, float]:
        """One iteration. `bound` is λ times the threshold, or None in completion.

        Returns the next Gram matrices, and the norms of the primal residual and of the estimate's change.
        """
        xp = self.backend.xp
        squares = np.zeros((len(self.chunks), 2))

        def update(index: int) -> Array:
            chunk = self.chunks[index]
            subbands = self.transform(chunk.estimate - chunk.dual)
            shrunk = xp.empty_like(subbands)
            for subband, out, (*first, last) in zip(subbands, shrunk, factors, strict=True):
                xp.matmul(subband @ first[0] if first else subband, last, out=out)
            step = self.transform(shrunk)
            step -= chunk.estimate
            squares[index, 0] = float(step.ravel() @ step.ravel())
            step *= RELAXATION
            step += chunk.dual
            dual = chunk.dual
            if bound is None:
                xp.multiply(step, chunk.observed, out=dual)
            else:
                xp.subtract(chunk.estimate, chunk.target, out=dual)
                dual += step
                xp.clip(dual, -bound, bound, out=dual)
                if chunk.observed is not None:
                    dual *= chunk.observed
            step -= dual
            squares[index, 1] = float(step.ravel() @ step.ravel())
            xp.add(chunk.estimate, step, out=chunk.estimate)
            dual *= rescale
            return self.gram(chunk)

        grams = self.backend.total(update, list(range(len(self.chunks))))
        distance, movement = np.sqrt(squares.sum(0))
        return grams, float(distance), float(movement)

    def cube(self) -> np.ndarray:
        rows, cols, channels = self.shape
        padded = np.empty((rows + rows % 2, cols + cols % 2, channels), self.dtype)

        def place(chunk: _Chunk) -> None:
            planes = self.backend.get(chunk.estimate).reshape(4, -1, padded.shape[1] // 2, channels)
            padded[chunk.rows] = haar.from_planes(planes)

        self.backend.map(place, self.chunks)
        return padded[:rows, :cols]


def default_tolerance(entries: int, robust: bool) -> float:
    """The objective ends within a third of the tolerance, or a tenth in robust PCA."""
    return float(np.interp(entries, list(TOLERANCES), list(TOLERANCES.values()))) * (2 if robust else 1)


def _threshold_change(primal: float, dual: float, iteration: int) -> float:
    """Residual balancing (Boyd et al., section 3.4.1), toward a ratio that rises.

    A run that lasts is one whose free entries have far to go, and a higher threshold moves them faster.
    """
    wanted = min(LAST_RATIO, FIRST_RATIO * max(1.0, iteration / RATIO_RISES_FROM) ** 2) * dual
    if iteration > LAST_BALANCING or wanted / RATIO_SLACK <= primal <= wanted:
        return 1.0
    return THRESHOLD_DOWN if primal > wanted else THRESHOLD_UP


def solve(
    data: np.ndarray, robust: bool, settings: SolverSettings, backend: Backend, on_step: OnStep
) -> SolveResult:
    """Robust PCA or completion of a (rows, cols, channels) cube in which NaN is missing."""
    tolerance = settings.tolerance or default_tolerance(data.size, robust)
    limit = settings.max_iterations or MAX_ITERATIONS
    weight = settings.sparse_weight or default_sparse_weight(*data.shape[:2])
    state = _Iteration(data, robust, backend)
    values, vectors = state.spectra(backend.total(state.gram, state.chunks))
    if not values.any():
        return SolveResult(state.cube(), 0, True)
    # No dual point is longer than this, so it turns a distance into a bound on the objective's error.
    dual_length = np.sqrt(4 * min(state.blocks, data.shape[2]))
    threshold = float(values.mean() / np.isfinite(data).mean() ** SAMPLING_POWER)
    residuals: list[float] = []
    rescale = 1.0
    for iteration in range(1, limit + 1):
        gains = threshold_gains(values, threshold)
        norm = max(float((values * gains).sum()), threshold)
        bound = threshold * weight if robust else None
        grams, distance, movement = state.advance(list(map(state.factors, vectors, gains)), bound, rescale)
        primal, dual = distance * dual_length / norm, movement / (threshold * dual_length)
        residuals.append(float(max(primal, dual)))
        left = np.ceil(np.log(max(residuals[-1] / tolerance, 1)) / DECAY)
        on_step(Step(iteration, min(limit, iteration + int(left)), state.cube))
        if residuals[-1] < tolerance:
            break
        values, vectors = state.spectra(grams)
        # The pass above has already scaled the dual for this change, decided one iteration ago.
        threshold *= rescale
        rescale = _threshold_change(primal, dual, iteration)
    return SolveResult(state.cube(), len(residuals), residuals[-1] < tolerance, tuple(residuals))
