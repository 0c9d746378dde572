"""The solvers for scattered gaps, against plain linear algebra."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hnn_cli
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill import admm, propagation


@given(st.integers(0, 2**16), st.integers(1, 12), st.floats(0.1, 0.9))
def test_pixels_are_conditioned_as_a_dense_inverse_would(seed, channels, share):
    rng = np.random.default_rng(seed)
    cube = rng.normal(size=(5, 4, channels)).astype(np.float32)
    missing = rng.random(cube.shape) < share
    missing[0, 0] = False
    state = propagation._Propagation(cube, missing, Backend())
    information = state.condition_pixels()

    covariance = state.shared_covariance() + np.diag(state.noise)
    expected, innovation = np.zeros_like(covariance), np.zeros((20, channels))
    for pixel, (values, seen) in enumerate(zip(cube.reshape(20, -1), ~missing.reshape(20, -1), strict=True)):
        inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
        expected[np.ix_(seen, seen)] += inverse
        innovation[pixel, seen] = inverse @ values[seen]
    np.testing.assert_allclose(information, expected / (~missing.all(2)).sum(), atol=1e-3)
    np.testing.assert_allclose(state.innovation, innovation, atol=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_following_the_leading_components_is_as_good_as_taking_all(monkeypatch, share):
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(32, 32, 6)) @ rng.normal(size=(6, 60)) / 6**0.5
    clean = (clean + 0.02 * rng.normal(size=clean.shape)).astype(np.float32)
    missing = rng.random(clean.shape) < share

    def error():
        cube = np.where(missing, np.float32(0), clean)
        list(admm.fill(cube, missing, Backend()))
        return np.std((cube - clean)[missing])

    exact = error()
    monkeypatch.setattr(admm, "MOST_EXACT_CHANNELS", 0)
    monkeypatch.setattr(admm, "TRACKED_COMPONENTS", 16)
    assert error() < 1.1 * exact < 0.15


def test_damping_keeps_what_earlier_rounds_found(shared, cases):
    """With the old means projected onto each new subspace, this cube reaches 39.2 dB."""
    with h5py.File(shared / "data/noisy/abu_beach_2.h5") as file:
        case = cases.sampled("beach", file["cube"][()], 0.05)
    assert cases.psnr(case.clean, hnn_cli.inpaint(case.degraded)) > 41.8
