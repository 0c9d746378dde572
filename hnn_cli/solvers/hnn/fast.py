"""Our solver for the paper's two problems, which runs to convergence."""

from dataclasses import dataclass

import numpy as np

from hnn_cli.solvers import haar
from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.hnn import default_sparse_weight
from hnn_cli.solvers.interpolate import local_average
from hnn_cli.solvers.numerics import singular_pairs, threshold_gains
from hnn_cli.solvers.problem import SolveRequest, SolveResult, Step

MAX_ITERATIONS = 1000
THIN_COST = 2.2
"""Two thin products take 2 · rank / channels of the work of a square one, and a tenth more for the pass."""
DECAY = 0.2
"""The residual's logarithm usually falls by this much in an iteration. Only the progress bar uses it."""


@dataclass(frozen=True)
class Tuning:
    """Numbers set for few iterations on the benchmark cubes. They do not move the optimum."""

    relaxation: float = 1.6
    """The over-relaxation is within the 1.5 to 1.8 that Boyd et al. suggest."""
    entries: tuple[float, ...] = (1e6, 5e6, 12e6)
    """The default tolerance is interpolated between cubes of these sizes."""
    tolerances: tuple[float, ...] = (4e-4, 2e-3, 7.5e-3)
    """Completion ends within a third of these of the optimum. Robust PCA takes twice them, for a tenth."""
    sampling_power: float = 0.75
    """The first threshold is the mean singular value, over the observed share to this power."""
    residual_ratios: tuple[float, float] = (0.7, 2.0)
    """The wanted ratio of primal to dual residual rises from the first to the second."""
    ratio_rises_from: int = 30
    """It starts to rise at this iteration."""
    ratio_slack: float = 1.5
    """The ratio may fall short by this factor before the threshold moves."""
    threshold_down: float = 0.85
    """The threshold is multiplied by this where the primal residual is too large."""
    threshold_up: float = 1.1
    """It is multiplied by this where the primal residual is too small."""
    last_balancing: int = 200
    """It stays fixed after this iteration, as ADMM's proof of convergence requires."""


TUNING = Tuning()


@dataclass(frozen=True)
class _Chunk:
    """Holds some rows of 2×2 blocks. Each array is (4, blocks, channels)."""

    rows: slice
    target: Array
    """This is the data, in robust PCA. Completion keeps the observed entries in its estimate."""
    observed: Array | None
    estimate: Array
    dual: Array


class _Iteration:
    """Holds the estimate and the scaled dual variable, in chunks that stay in cache.

    An iteration is a single pass over the chunks. It shrinks with the matrices that the pass before prepared,
    applies the data term, and sums the Gram matrices for the next.
    """

    def __init__(self, data: np.ndarray, robust: bool, backend: Backend) -> None:
        self.backend, self.shape = backend, data.shape
        data = haar.pad_to_even(data)
        start = local_average(data, backend)
        self.dtype, channels = data.dtype, data.shape[2]
        self.butterfly = backend.put(haar.BUTTERFLY, self.dtype)

        # The chunks are views of a few large arrays, to which the system gives huge pages.
        estimates, duals = (backend.put(np.zeros(data.shape, data.dtype)) for _ in range(2))
        targets = backend.put(np.empty(data.shape, data.dtype)) if robust else estimates

        def chunk(block_rows: slice) -> _Chunk:
            rows = slice(2 * block_rows.start, 2 * block_rows.stop)

            def planes(strip: np.ndarray) -> Array:
                return backend.put(haar.to_planes(strip).reshape(4, -1, channels))

            target, estimate, dual = (a[rows].reshape(4, -1, channels) for a in (targets, estimates, duals))
            estimate[:] = planes(start[rows])
            if robust:
                target[:] = estimate
            observed = np.isfinite(data[rows])
            flags = None if robust and observed.all() else planes(observed)
            return _Chunk(rows, target, flags, estimate, dual)

        self.chunks = backend.map(chunk, backend.spans(len(data) // 2, 2 * data[0].size))
        self.blocks = data[..., 0].size // 4

    def gram(self, chunk: _Chunk) -> Array:
        """Returns the chunk's part of the Gram matrices of the four subbands that are shrunk next."""
        subbands = haar.mix(chunk.estimate - chunk.dual, self.butterfly)
        return subbands.mT @ subbands

    def spectra(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the singular values and right singular vectors of the four subbands."""
        values, vectors = zip(*self.backend.map(singular_pairs, grams), strict=True)
        return np.array(values), np.array(vectors)

    def factors(self, vectors: np.ndarray, gains: np.ndarray) -> list[Array]:
        """Returns one subband's shrinkage as a square matrix, or as two thin ones where that is less work."""
        rank = max(1, int(np.count_nonzero(gains)))
        kept = vectors[:, :rank].astype(self.dtype)
        left, right = kept * gains[:rank].astype(self.dtype), kept.T
        return list(map(self.backend.put, [left, right] if THIN_COST * rank < len(gains) else [left @ right]))

    def advance(
        self, factors: list[list[Array]], bound: float | None, rescale: float
    ) -> tuple[np.ndarray, float, float]:
        """Runs one iteration. `bound` is λ times the threshold, or None in completion.

        Returns the next Gram matrices, and the norms of the primal residual and of the estimate's change.
        """
        xp = self.backend.xp
        squares = np.zeros((len(self.chunks), 2))

        def update(index: int) -> Array:
            chunk = self.chunks[index]
            subbands = haar.mix(chunk.estimate - chunk.dual, self.butterfly)
            shrunk = xp.empty_like(subbands)
            for subband, out, (*first, last) in zip(subbands, shrunk, factors, strict=True):
                xp.matmul(subband @ first[0] if first else subband, last, out=out)
            step = haar.mix(shrunk, self.butterfly)
            step -= chunk.estimate
            squares[index, 0] = float(step.ravel() @ step.ravel())
            step *= TUNING.relaxation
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
        """Returns the estimate as a new (rows, cols, channels) array."""
        rows, cols, channels = self.shape
        padded = np.empty((rows + rows % 2, cols + cols % 2, channels), self.dtype)

        def place(chunk: _Chunk) -> None:
            planes = self.backend.get(chunk.estimate).reshape(4, -1, padded.shape[1] // 2, channels)
            padded[chunk.rows] = haar.from_planes(planes)

        self.backend.map(place, self.chunks)
        return padded[:rows, :cols]


def _threshold_change(primal: float, dual: float, iteration: int) -> float:
    """Returns the factor for the threshold, by residual balancing (Boyd et al., section 3.4.1).

    The wanted ratio rises: in a long run the free entries have far to go, and a higher threshold moves them.
    """
    first, last = TUNING.residual_ratios
    wanted = min(last, first * max(1.0, iteration / TUNING.ratio_rises_from) ** 2) * dual
    if iteration > TUNING.last_balancing or wanted / TUNING.ratio_slack <= primal <= wanted:
        return 1.0
    return TUNING.threshold_down if primal > wanted else TUNING.threshold_up


def solve(problem: SolveRequest, backend: Backend) -> SolveResult:
    """Solves HNN-MC or HNN-RPCA (Xu et al. 2024) for the (rows, cols, channels) cube M of the request.

    It minimises ‖X‖ + f(X), where f is λ‖M − X‖₁ or the constraint X = M, on the observed entries. The paper
    splits this in three blocks. We use two-block ADMM (Boyd et al. 2011, section 3), which provably
    converges:

        Z ← prox of t‖·‖ at X − U
        X ← prox of t·f at αZ + (1 − α)X + U, and U ← that point less the new X

    The first prox is exact, since the Haar transform is orthogonal. α is the relaxation, and the threshold t
    is the inverse of the penalty parameter. We start from interpolation, and adapt t to balance the
    residuals.

    The estimate has the shape and type of M. Its residuals are the larger of the relative primal and dual
    one.
    """
    data, robust, settings = problem.data, problem.robust, problem.settings
    usual = float(np.interp(data.size, TUNING.entries, TUNING.tolerances)) * (2 if robust else 1)
    tolerance = settings.tolerance or usual
    limit = settings.max_iterations or MAX_ITERATIONS
    weight = settings.sparse_weight or default_sparse_weight(*data.shape[:2])
    state = _Iteration(data, robust, backend)
    values, vectors = state.spectra(backend.total(state.gram, state.chunks))
    if not values.any():
        return SolveResult(state.cube(), 0, True)
    # No dual point is longer than this, so it turns a distance into a bound on the objective's error.
    dual_length = np.sqrt(4 * min(state.blocks, data.shape[2]))
    threshold = float(values.mean() / np.isfinite(data).mean() ** TUNING.sampling_power)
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
        problem.on_step(Step(iteration, min(limit, iteration + int(left)), state.cube))
        if residuals[-1] < tolerance:
            break
        values, vectors = state.spectra(grams)
        # The pass above has already scaled the dual for this change, decided one iteration ago.
        threshold *= rescale
        rescale = _threshold_change(primal, dual, iteration)
    return SolveResult(state.cube(), len(residuals), residuals[-1] < tolerance, tuple(residuals))
