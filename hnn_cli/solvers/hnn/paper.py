"""The paper's own solver, with its authors' settings, in float64."""

import numpy as np

from hnn_cli.solvers import haar
from hnn_cli.solvers.backend import Array, Backend
from hnn_cli.solvers.hnn import default_sparse_weight
from hnn_cli.solvers.numerics import singular_pairs, threshold_gains
from hnn_cli.solvers.problem import SolveRequest, SolveResult, Step

GROWTH, TOLERANCE, MAX_ITERATIONS = 1.05, 1e-6, 200
"""The growth of μ in each iteration, and the two limits, are the authors'. We tuned nothing here."""


def solve(problem: SolveRequest, backend: Backend) -> SolveResult:
    """Solves HNN-MC or HNN-RPCA for the (rows, cols, channels) cube M of the request, as Xu et al. (2024) do.

    With the Haar transform W, the problem is to minimise Σ‖Bᵢ‖_* + λ‖E‖₁ subject to M = X + E and Bᵢ = (WX)ᵢ.
    In completion, E is free in the gaps and 0 elsewhere. ADMM updates the three blocks E, B and X in turn,
    while the penalty parameter μ grows. Where the paper and its authors' program differ, we follow the
    program. We never store E, and we threshold singular values by way of Gram matrices.

    The estimate is float64, with the shape of M. Its residuals are ‖M − X − E‖₂ over ‖M‖₂.
    """
    data, robust, settings = problem.data, problem.robust, problem.settings
    xp = backend.xp
    rows, cols, channels = data.shape
    planes = haar.to_planes(haar.pad_to_even(data))
    weight = settings.sparse_weight or default_sparse_weight(rows, cols)
    tolerance, limit = settings.tolerance or TOLERANCE, settings.max_iterations or MAX_ITERATIONS

    layout, flat = planes.shape, planes.reshape(4, -1, channels)
    observed, target = backend.put(np.isfinite(flat)), backend.put(np.nan_to_num(flat), np.float64)
    del planes, flat
    butterfly = backend.put(haar.BUTTERFLY)
    spans = backend.spans(target.shape[1], 8 * channels)
    estimate = target + 0
    dual, subband_dual = xp.zeros_like(target), xp.zeros_like(target)

    def as_cube() -> np.ndarray:
        return haar.from_planes(backend.get(estimate).reshape(layout))[:rows, :cols].copy()

    gram = backend.total(lambda span: (target[:, span].mT @ target[:, span]).sum(0), spans)
    size = np.sqrt(np.trace(gram))
    if size == 0:
        return SolveResult(as_cube(), 0, True)
    # This is μ_b of the paper; μ_a is always twice as large.
    penalty = float(2 / max(singular_pairs(gram)[0][0], float(abs(target).max()) / weight))

    def subband_gram(span: slice) -> Array:
        shifted = haar.mix(estimate[:, span], butterfly) - subband_dual[:, span] / penalty
        return shifted.mT @ shifted

    def update(span: slice) -> Array:
        # The sparse part E is eliminated: M − E + Γ₅/μ_a is X plus the part of Q that E does not absorb.
        kept = (target[:, span] - estimate[:, span] + dual[:, span] / (2 * penalty)) * observed[:, span]
        if robust:
            kept = xp.clip(kept, -weight / (2 * penalty), weight / (2 * penalty))
        subbands = haar.mix(estimate[:, span], butterfly)
        low_rank = (subbands - subband_dual[:, span] / penalty) @ shrinker
        # The authors' program takes this residual at the old X, where the paper prints the new one.
        subband_dual[:, span] += penalty * (low_rank - subbands)
        change = (2 * kept + haar.mix(subband_dual[:, span], butterfly) / penalty) / 3
        estimate[:, span] += change
        residual = kept - change - dual[:, span] / (2 * penalty)
        dual[:, span] += 2 * penalty * residual
        return (residual * residual).sum()

    residuals: list[float] = []
    for iteration in range(1, limit + 1):
        values, vectors = singular_pairs(backend.total(subband_gram, spans))
        shrinker = backend.put(vectors * threshold_gains(values, 1 / penalty)[:, None] @ vectors.mT)
        residuals.append(float(np.sqrt(backend.total(update, spans)) / size))
        problem.on_step(Step(iteration, limit, as_cube))
        if residuals[-1] < tolerance:
            break
        penalty *= GROWTH
    return SolveResult(as_cube(), len(residuals), residuals[-1] < tolerance, tuple(residuals))
