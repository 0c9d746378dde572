import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.solvers import haar
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.haar import Frame
from hnn_cli.solvers.hnn import haar_nuclear_norm, haar_nuclear_prox
from hnn_cli.solvers.numerics import singular_value_threshold, soft_threshold

seeds, sides = st.integers(0, 2**16), st.integers(1, 9)


@given(seeds, sides, sides, sides)
def test_haar_is_orthogonal_and_invertible(seed, rows, cols, bands):
    first, second = np.random.default_rng(seed).normal(size=(2, 2 * rows, 2 * cols, bands))
    assert np.vdot(haar.analyse(first), haar.analyse(second)) == pytest.approx(np.vdot(first, second))
    np.testing.assert_allclose(haar.synthesise(haar.analyse(first)), first, atol=1e-12)


def test_the_subbands_of_one_block():
    block = np.array([[1.0, 2.0], [4.0, 8.0]])[..., None]
    assert haar.analyse(block).ravel().tolist() == [7.5, -2.5, -4.5, 1.5]


@given(seeds, sides, sides, st.floats(0.01, 4))
def test_thresholding_through_the_gram_matrix_equals_the_svd(seed, rows, cols, threshold):
    matrix = np.random.default_rng(seed).normal(size=(rows, cols))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    expected = left * soft_threshold(values, threshold) @ right
    np.testing.assert_allclose(singular_value_threshold(matrix, threshold), expected, atol=1e-8)


@given(seeds, st.floats(0.1, 3))
def test_no_nearby_point_beats_the_prox(seed, threshold):
    rng = np.random.default_rng(seed)
    cube = rng.normal(size=(6, 4, 3))

    def cost(point):
        return threshold * haar_nuclear_norm(point) + np.sum((point - cube) ** 2) / 2

    best = haar_nuclear_prox(cube, threshold)
    assert all(cost(best) <= cost(best + step) for step in 0.01 * rng.normal(size=(20, *cube.shape)))


@given(seeds, sides, sides, st.integers(1, 3))
def test_the_shift_invariant_frame_is_invertible(seed, rows, cols, levels):
    cube = np.random.default_rng(seed).normal(size=(rows, cols, 2))
    frame = Frame(levels, Backend())
    np.testing.assert_allclose(frame.synthesise(frame.analyse(cube)), cube, atol=1e-12)


def test_white_noise_divides_among_subbands_as_the_frame_says():
    frame = Frame(2, Backend())
    subbands = frame.analyse(np.random.default_rng(0).normal(size=(200, 200, 4)))
    assert [frame.inside(subband).var() for subband in subbands] == pytest.approx(frame.shares, rel=0.06)
