"""Single variables: the kriging against dense linear algebra, and the fill against known random fields."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import hnn_cli
from hnn_cli.solvers.fill import completion
from hnn_cli.solvers.fill.kriging import fit_covariance, krige


def temperature(rows, cols, dates, seed=0):
    """(rows, cols, dates): a pattern that stays, and eddies that last about three dates."""
    rng = np.random.default_rng(seed)
    lasting = ndimage.gaussian_filter(rng.normal(0, 6, (rows, cols, 1)), (2, 2, 0))
    eddies = ndimage.gaussian_filter(rng.normal(0, 40, (rows, cols, dates)), (5, 5, 1))
    return np.float32(290 + lasting + eddies + rng.normal(0, 0.1, eddies.shape))


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


def test_the_iteration_reaches_the_conditional_mean_of_its_covariance(gaps):
    days, missing = np.arange(3.0), gaps("clouds", (20, 24, 1, 3))[:, :, 0]
    cube = np.where(missing, np.float32("nan"), temperature(20, 24, 3))
    centred = cube - np.nanmean(cube, (0, 1))
    fitted = fit_covariance(centred, days)
    down, across = (fft.idct(np.eye(length), axis=0, norm="ortho") for length in cube.shape[:2])
    basis = np.kron(np.kron(down, across), fitted.contrast[:, None] * fitted.modes)
    covariance, gap = basis * fitted.spectrum.ravel() @ basis.T, missing.ravel()
    expected = covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], centred[~missing])
    found = krige(cube, days, 1) - np.nanmean(cube, (0, 1))
    assert rmse(found[missing], expected) < 0.01 * expected.std()


@pytest.mark.parametrize("dates", [1, 8, 40])
def test_a_smooth_field_is_filled_as_well_as_by_kriging(dates, gaps, monkeypatch):
    truth = temperature(64, 64, dates)[:, :, None]
    missing = gaps("clouds", truth.shape)
    cube = np.where(missing, np.float32("nan"), truth)
    fill = hnn_cli.decloud if dates > 1 else hnn_cli.inpaint
    found, kriged = fill(cube, fill_outside=True), krige(cube[:, :, 0], np.arange(dates), 1)[:, :, None]
    monkeypatch.setattr(completion, "TUNING", completion.Tuning(least_kriging_share=np.inf))
    blend, alone, general = (
        rmse(e[missing], truth[missing]) for e in (found, kriged, fill(cube, fill_outside=True))
    )
    assert blend < 0.8 * general and blend < 1.05 * alone
    np.testing.assert_array_equal(found[~missing], truth[~missing])


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hnn_cli.HnnWarning")
@given(st.integers(12, 30), st.integers(12, 30), st.integers(1, 4), st.floats(0.02, 0.97), st.booleans())
def test_any_small_field_is_filled_near_its_own_range(rows, cols, dates, share, is_flat):
    truth = temperature(rows, cols, dates)[:, :, None]
    truth[: is_flat * (rows - 1)] = 290
    cube = np.where(np.random.default_rng(rows).random(truth.shape) < share, np.float32("nan"), truth)
    found = hnn_cli.inpaint(cube, fill_outside=True)
    assert np.abs(found - truth).max() <= 1.5 * np.ptp(truth)
