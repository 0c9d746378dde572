import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.options.settings import BASELINES, SolverSettings
from hnn_cli.solvers.baselines import build_penalty
from hnn_cli.solvers.haar import analyse
from hnn_cli.solvers.methods import solve

TINY = (4, 6, 4)
SIGNS = [(1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1)]


# The models are written out again for cvxpy. A tensor is an array of weights on the entries of x.
def matrix(x, tensor):
    return cp.reshape(tensor.reshape(-1, x.size) @ x, tensor.shape[:2], order="C")


def nuclear(x, tensor, axis=2):
    return cp.normNuc(matrix(x, np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1, x.size)))


def summed(x, tensor):
    return sum(nuclear(x, tensor, axis) for axis in range(3)) / 3


def tubal(x, tensor):
    """A complex matrix has half the nuclear norm of its real form."""
    total = 0
    for piece in np.moveaxis(np.fft.fft(tensor, axis=2), 2, 0):
        real, imaginary = matrix(x, piece.real), matrix(x, piece.imag)
        total += cp.normNuc(cp.bmat([[real, -imaginary], [imaginary, real]])) / 2
    return total / tensor.shape[2]


def model(name, x):
    """The penalty and its λ."""
    h, w, s = TINY
    cube = np.eye(x.size).reshape(*TINY, x.size)
    gradients = [np.roll(cube, -1, axis) - cube for axis in range(3)]
    corners = np.array([cube[::2, ::2], cube[::2, 1::2], cube[1::2, ::2], cube[1::2, 1::2]])
    subbands = np.tensordot(SIGNS, corners, 1) / 2

    def snn_weight(*sizes):
        return np.mean([max(n, np.prod(sizes) / n) ** -0.5 for n in sizes])

    return {
        "nn": (nuclear(x, cube), (h * w) ** -0.5),
        "snn": (summed(x, cube), snn_weight(h, w, s)),
        "tnn": (tubal(x, cube), (w * s) ** -0.5),
        "ctv": (sum(nuclear(x, g) for g in gradients), 3 * (h * w) ** -0.5),
        "tctv": (sum(tubal(x, g) for g in gradients) / 3, (w * s) ** -0.5),
        "snn-haar": (sum(summed(x, b) for b in subbands), snn_weight(h / 2, w / 2, s)),
        "tnn-haar": (sum(tubal(x, b) for b in subbands), (w / 2 * s) ** -0.5),
    }[name]


@pytest.mark.parametrize("robust", [False, True], ids=["completion", "robust-pca"])
@pytest.mark.parametrize("name", BASELINES)
def test_objective_matches_a_convex_solver(name, robust):
    rng = np.random.default_rng(0)
    data = rng.random((*TINY[:2], 2)) @ rng.random((2, TINY[2])) + rng.normal(0, 0.1, TINY)
    data[rng.random(TINY) < (0.1 if robust else 0.4)] = np.nan
    seen = np.flatnonzero(~np.isnan(data))
    x = cp.Variable(data.size)
    penalty, weight = model(name, x)
    misfit = x[seen] - data.ravel()[seen]
    objective = penalty + weight * cp.norm1(misfit) if robust else penalty
    problem = cp.Problem(cp.Minimize(objective), [] if robust else [misfit == 0])
    optimum = problem.solve(solver=cp.SCS, eps=1e-6)

    result = solve("denoise" if robust else "inpaint", data, SolverSettings(name))
    x.value = result.estimate.ravel()
    assert result.converged
    assert objective.value == pytest.approx(optimum, rel=1e-3)
    assert robust or not misfit.value.any()


def own_tensor(name, size=24):
    """Low rank in the model's own sense; for the gradient models also piecewise constant."""
    rng = np.random.default_rng(1)

    def factor(*shape):
        if name in ("ctv", "tctv"):
            return np.repeat(rng.normal(size=(size // 4, *shape)), 4, 0)
        return rng.normal(size=(size, *shape))

    if name.startswith("snn"):
        tensor = np.einsum("i,j,k->ijk", *(rng.choice([-1, 1], size) * (1 + rng.random(size)) for _ in "ijk"))
    elif name in ("nn", "ctv"):
        image = np.einsum("ir,jr->ij", factor(6), factor(6))
        tensor = image[..., None] * (1 + rng.random(size))
    else:
        tensor = np.fft.ifft(np.fft.fft(factor(size))[:, None] * np.fft.fft(factor(size))).real
    return tensor / np.abs(tensor).max()


def relative_error(truth, estimate):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", BASELINES)
def test_completion_recovers_a_tensor_of_its_own_model(name):
    truth = own_tensor(name)
    data = np.where(np.random.default_rng(2).random(truth.shape) < 0.7, truth, np.nan)
    assert relative_error(truth, solve("inpaint", data, SolverSettings(name)).estimate) < 0.01


@pytest.mark.parametrize("name", BASELINES)
def test_robust_pca_recovers_a_tensor_of_its_own_model(name):
    truth, rng = own_tensor(name), np.random.default_rng(2)
    data = truth + rng.choice([-1, 0, 1], truth.shape, p=[0.01, 0.98, 0.01])
    assert relative_error(truth, solve("denoise", data, SolverSettings(name)).estimate) < 0.01


def test_tctv_reaches_the_figure_of_its_authors_program(cases):
    case = cases.sampled("", cases.load("reno")[:64, :64, :40], 0.1)
    result = solve("inpaint", case.degraded, SolverSettings("tctv"))
    assert cases.psnr(case.clean, result.estimate) > 34.6 - 0.5


@given(st.sampled_from(BASELINES), st.tuples(*[st.integers(1, 5)] * 3), st.integers(0, 99))
def test_any_size_keeps_its_shape_type_and_observed_entries(name, shape, seed):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random(shape) < 0.7, rng.random(shape), np.nan).astype(np.float32)
    before, seen = data.copy(), ~np.isnan(data)
    filled = solve("inpaint", data, SolverSettings(name)).estimate
    cleaned = solve("denoise", data, SolverSettings(name)).estimate
    for estimate in filled, cleaned:
        assert (estimate.shape, estimate.dtype) == (shape, np.float32)
        assert np.isfinite(estimate).all()
    np.testing.assert_array_equal(filled[seen], data[seen])
    np.testing.assert_array_equal(data, before)


@given(st.sampled_from(BASELINES), st.integers(1, 5), st.integers(0, 99))
def test_adjoints_and_the_linear_solve_agree_with_the_maps(name, channels, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, 6, channels))
    penalty = build_penalty(name, x.shape)
    for term in penalty.terms:
        y = rng.normal(size=term.forward(x).shape)
        assert np.vdot(term.forward(x), y) == pytest.approx(np.vdot(x, term.adjoint(y)))
    normal = x + sum(term.adjoint(term.forward(x)) for term in penalty.terms)
    np.testing.assert_allclose(penalty.solve_normal(normal), x, atol=1e-12)


def test_the_iteration_limit_is_reported_with_every_step():
    steps = []
    result = solve("denoise", own_tensor("tnn"), SolverSettings("tnn", max_iterations=3), None, steps.append)
    assert (result.iterations, result.converged) == (3, False)
    assert [(step.iteration, step.expected) for step in steps] == [(1, 3), (2, 3), (3, 3)]


def test_a_large_lambda_keeps_the_data():
    data = np.random.default_rng(0).random((8, 8, 5))
    assert relative_error(data, solve("denoise", data, SolverSettings("nn")).estimate) > 0.1
    kept = solve("denoise", data, SolverSettings("nn", sparse_weight=10)).estimate
    assert relative_error(data, kept) < 1e-4


def ranks(tensor):
    unfoldings = (np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1) for axis in range(3))
    return np.array([np.linalg.matrix_rank(unfolding, tol=1e-8) for unfolding in unfoldings])


@given(st.tuples(*[st.integers(1, 4)] * 3), st.tuples(*[st.integers(3, 8)] * 3), st.integers(0, 999))
def test_theorem_no_subband_has_a_higher_rank_than_its_cube(core, halves, seed):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(2 * half, rank)) for half, rank in zip(halves, core, strict=True)]
    cube = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=core), *factors, optimize=True)
    assert (ranks(cube) <= core).all()
    for subband in analyse(cube):
        assert (ranks(subband) <= ranks(cube)).all()
