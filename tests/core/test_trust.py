import numpy as np
import pytest

import hnn_cli
from hnn_cli.engine import solving, uncertainty
from hnn_cli.engine.survey import Statistics
from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.fill import holdout


def checked(task, values, **settings):
    return uncertainty.estimate_errors(
        task, values, None, SolverSettings(**settings), solving.SceneModel(Statistics.of(values))
    )


def assert_honest(task, clean, values, restored):
    before, missing = values.copy(), np.isnan(values)
    check, errors = checked(task, values)
    np.testing.assert_array_equal(values, before)
    np.testing.assert_array_equal(np.isfinite(errors), missing)
    own, plain = (
        (restored(task, values, method=m).values - clean)[missing] for m in ("hnn-plus", "interpolate")
    )
    for expected, found in zip(check.pooled()[1:], (own, plain), strict=True):
        assert 1 / 1.5 < expected / np.sqrt(np.mean(found**2)) < 1.5
    assert 0.9 < np.mean(np.abs(own) < 2 * errors[missing]) < 0.99


@pytest.mark.parametrize("kind", ["sparse", "dense", "pixels"])
def test_the_check_foresees_the_error(kind, landscape, gaps, restored):
    clean = 1000 * landscape(80, 80, 8)
    assert_honest("inpaint", clean, np.where(gaps(kind, clean.shape), np.nan, clean), restored)


def test_the_check_foresees_the_error_under_real_clouds(cases, restored):
    case = cases.clouded("", cases.load("l8_sawtell"), dates=3)
    assert_honest("decloud", case.clean, case.degraded, restored)


def test_a_wholly_cloudy_date_gets_the_error_of_interpolating_in_time():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((40, 40, 1, 21), np.float32)
    values[..., 10] = np.nan
    # The mean of two independent neighbours misses by √(1 + ½).
    np.testing.assert_allclose(
        checked("decloud", values, method="interpolate")[1][..., 10], np.sqrt(1.5), rtol=0.05
    )


def test_a_smoothed_date_gets_the_error_that_it_has():
    truth = np.random.default_rng(0).standard_normal((40, 40, 1, 21), np.float32)
    found = hnn_cli.decloud(np.where(np.arange(21) == 10, np.nan, truth), check=True, details=True)
    error, expected = (found.values - truth)[..., 10].std(), found.uncertainty[..., 10]
    # No estimate from other dates errs by less than 1, and the mean of two neighbours errs by √(1 + ½).
    assert 1 < error < 1.1
    assert np.sqrt(np.mean(expected**2)) == pytest.approx(error, rel=0.05)


def test_hidden_entries_are_observed_ones_and_bands_share_them(gaps):
    missing = gaps("clouds", (50, 50, 3, 2)).reshape(50, 50, 6)
    draws = list(holdout.draws(~missing, missing, 0))
    assert len(draws) > 1
    for hidden in draws:
        assert hidden.any()
        assert not (hidden & missing).any()
        assert (hidden[..., :2] == hidden[..., 2:4]).all()
