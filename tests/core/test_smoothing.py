import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.core.plus import timeseries

DAYS = np.cumsum(np.random.default_rng(0).choice([5.0, 5, 10, 15], 24))


def season(days):
    """(20, 20, 2, dates), with an amplitude for each pixel."""
    return np.random.default_rng(1).uniform(0.1, 0.3, (20, 20, 2, 1)) * np.sin(days / 70) + 0.3


def acquired(truth, jitter=0.015, seed=2):
    rng = np.random.default_rng(seed)
    return truth + rng.normal(0, jitter, truth.shape[2:]) + rng.normal(0, jitter / 2, truth.shape)


def estimated(series, asked, days=DAYS):
    series, observed = series.astype(np.float32), np.ones((*series.shape[:2], len(days)), bool)
    strength = timeseries.choose_strength(series.reshape(-1, *series.shape[2:]), days)
    arguments = observed, days, np.asarray(asked, float), strength
    return timeseries.resample(series, *arguments), timeseries.standard_errors(*arguments)


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


def test_jitter_is_smoothed_away():
    asked, series = DAYS[2:-2] + 2, acquired(season(DAYS))
    linear = np.apply_along_axis(lambda values: np.interp(asked, DAYS, values), 3, series)
    assert rmse(estimated(series, asked)[0], season(asked)) < 0.75 * rmse(linear, season(asked))


def test_a_series_without_jitter_is_followed_closely():
    assert rmse(estimated(season(DAYS), DAYS[1:-1] + 2)[0], season(DAYS[1:-1] + 2)) < 5e-4


def test_a_harvest_stays_sharp():
    series = acquired(season(DAYS), 0.008)
    series[:4, :4, :, 12:] -= 0.3
    before, after = np.moveaxis(estimated(series, DAYS[11:13])[0][:4, :4], 3, 0)
    assert (before - after).mean() == pytest.approx(
        (series[:4, :4, :, 11] - series[:4, :4, :, 12]).mean(), rel=0.1
    )


def test_standard_errors_foresee_the_miss_of_a_new_acquisition():
    asked = (DAYS[1:] + DAYS[:-1]) / 2
    values, errors = estimated(acquired(season(DAYS)), asked)
    assert rmse(errors, 0) == pytest.approx(rmse(values, acquired(season(asked), seed=3)), rel=0.3)


def test_beyond_the_span_the_value_is_held_and_its_error_grows():
    values, errors = estimated(acquired(season(DAYS)), DAYS[-1] + np.array([0, 30, 90]))
    np.testing.assert_allclose(values[..., 2], values[..., 0], atol=1e-6)
    assert (np.diff(errors) > 0).all()


@pytest.mark.filterwarnings("error")
@given(st.lists(st.integers(0, 60), min_size=1, max_size=12), st.floats(-1e4, 1e4, width=32))
def test_a_constant_stays_constant_on_any_dates(days, level):
    values, _ = estimated(np.full((3, 3, 1, len(days)), level), [-5, 7.5, 30], np.array(days, float))
    np.testing.assert_allclose(values, level, rtol=1e-4, atol=1e-4)
