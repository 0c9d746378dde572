import numpy as np
import pytest

from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers import haar
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.hnn import default_sparse_weight, fast, haar_nuclear_norm, haar_nuclear_prox
from hnn_cli.solvers.methods import solve
from hnn_cli.solvers.numerics import soft_threshold, threshold_gains

PAPER, FAST = (SolverSettings("hnn", solver) for solver in ("paper", "fast"))


def objective(task, estimate, data):
    misfit = default_sparse_weight(*data.shape[:2]) * np.abs(estimate - data).sum(dtype=float)
    return haar_nuclear_norm(estimate) + (misfit if task == "denoise" else 0)


def problem(task, clean, share=0.3):
    rng = np.random.default_rng(0)
    if task == "denoise":
        return clean + rng.normal(size=clean.shape) * np.where(rng.random(clean.shape) < 0.1, 1, 0.05)
    return np.where(rng.random(clean.shape) < share, clean, np.nan)


def by_reference(reference, task, data):
    return reference.solve(np.nan_to_num(data), None if task == "denoise" else np.isfinite(data))


@pytest.mark.parametrize("task", ["inpaint", "denoise"])
def test_the_papers_solver_equals_the_reference(task, reference, landscape):
    data = problem(task, landscape(20, 16, 9)[..., 0].astype(float))
    expected = by_reference(reference, task, data)
    assert np.linalg.norm(solve(task, data, PAPER).estimate - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(("task", "share"), [("inpaint", 0.05), ("inpaint", 0.9), ("denoise", 1)])
def test_the_fast_solver_ends_no_higher_than_the_reference(task, share, reference, cases):
    data = problem(task, cases.unit_bands(cases.load("reno")[:48, :48, ::3]).astype(float), share)
    expected = by_reference(reference, task, data)
    feasible = expected if task == "denoise" else np.where(np.isfinite(data), data, expected)
    found = solve(task, data.astype(np.float32), FAST)
    assert found.converged
    assert objective(task, found.estimate, data) < 1.001 * objective(task, feasible, data)


@pytest.mark.parametrize("task", ["inpaint", "denoise"])
def test_the_fast_solver_reaches_the_optimum_of_a_convex_solver(task):
    cvxpy = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    data = problem(task, rng.random((6, 6, 2)) @ rng.random((2, 4)), 0.6)
    corners = haar.to_planes(data).reshape(4, 9, 4)
    planes = [cvxpy.Variable((9, 4)) for _ in corners]
    signs = [1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]
    cost = sum(cvxpy.normNuc(sum(s * p for s, p in zip(row, planes, strict=True)) / 2) for row in signs)
    misfits = [
        cvxpy.multiply(np.isfinite(c), p - np.nan_to_num(c)) for c, p in zip(corners, planes, strict=True)
    ]
    if task == "denoise":
        optimum = cvxpy.Problem(cvxpy.Minimize(cost + sum(cvxpy.sum(cvxpy.abs(m)) for m in misfits) / 3))
    else:
        optimum = cvxpy.Problem(cvxpy.Minimize(cost), [misfit == 0 for misfit in misfits])
    expected = optimum.solve(solver=cvxpy.CLARABEL)
    assert objective(task, solve(task, data, FAST).estimate, data) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("threshold", [0.3, 4])
@pytest.mark.parametrize("task", ["inpaint", "denoise"])
def test_the_fast_solvers_steps_are_those_of_plain_admm_with_the_exact_prox(task, threshold, landscape):
    data = problem(task, landscape(12, 10, 9)[..., 0].astype(float))
    bound = 0.2 * threshold if task == "denoise" else None
    state = fast._Iteration(data, task == "denoise", Backend())
    grams, estimate, dual = Backend().total(state.gram, state.chunks), state.cube(), 0
    for _ in range(3):
        values, vectors = state.spectra(grams)
        factors = list(map(state.factors, vectors, threshold_gains(values, threshold)))
        grams, _, _ = state.advance(factors, bound, 1.0)

        point = 1.6 * haar_nuclear_prox(estimate - dual, threshold) - 0.6 * estimate + dual
        estimate = (
            data + soft_threshold(point - data, bound) if bound else np.where(np.isnan(data), point, data)
        )
        dual = point - estimate
        np.testing.assert_allclose(state.cube(), estimate, atol=1e-8)


@pytest.mark.parametrize("method", ["hnn", "hnn-plus"])
@pytest.mark.parametrize("task", ["inpaint", "denoise"])
def test_a_run_that_is_cut_short_says_so(task, method, landscape, restored):
    result = restored(task, problem(task, landscape()).astype(np.float32), method=method, max_iterations=2)
    assert (result.iterations, result.converged) == (2, False)
    assert np.isfinite(result.values).all()
