"""The smoother of `timeseries`, against formulas and against series whose truth is known."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hnn_cli
from hnn_cli import HnnWarning
from hnn_cli.solvers.backend import Backend, open_backend
from hnn_cli.solvers.interpolate import local_share
from hnn_cli.solvers.temporal.estimators import RandomWalk, Series
from hnn_cli.solvers.temporal.smoother import Smoothing, entry_weights, resample

pytestmark = pytest.mark.filterwarnings("ignore:There is a step in level")

DAYS = np.cumsum(np.random.default_rng(0).choice([5.0, 5, 10, 15], 24))
YEARS = np.arange(0, 4 * 365, 10.0)


def season(days):
    """(20, 20, 2, dates), with an amplitude for each pixel."""
    return np.random.default_rng(1).uniform(0.1, 0.3, (20, 20, 2, 1)) * np.sin(days / 70) + 0.3


def summers(days):
    """Green from May to October of each year, and bare otherwise."""
    is_green = np.tanh((80 - np.abs(days % 365.25 - 205)) / 12) / 2 + 0.5
    return np.random.default_rng(1).uniform(0.3, 0.5, (20, 20, 1, 1)) * is_green + 0.3


def acquired(truth, jitter=0.015, seed=2):
    rng = np.random.default_rng(seed)
    return truth + rng.normal(0, jitter, truth.shape[2:]) + rng.normal(0, jitter / 2, truth.shape)


def estimated(series, asked, days=DAYS):
    found = hnn_cli.timeseries(series.astype(np.float32), dates=days, at=asked, check=True, details=True)
    return found.values, found.uncertainty


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


def kriged(days, values, weights, rate, asked):
    """Ordinary kriging of one pixel with a linear variogram, which is a random walk with an unknown start."""
    system = np.pad(
        -rate / 2 * np.abs(days[:, None] - days) + np.diag(1 / weights), (0, 1), constant_values=1
    )
    system[-1, -1] = 0
    right = np.append(-rate / 2 * np.abs(days - asked), 1)
    solution = np.linalg.solve(system, right)
    return values @ solution[:-1], -solution @ right


@given(st.integers(0, 1000), st.floats(0.01, 10))
def test_the_two_filters_equal_dense_kriging(seed, rate):
    rng = np.random.default_rng(seed)
    days, values, weights = np.sort(rng.uniform(0, 90, 7)), rng.normal(size=7), rng.uniform(0.05, 1, 7)
    walk = RandomWalk(Series(days, np.float32(values)[:, None, None], np.float32(weights)[:, None]), rate)
    asked = np.array([-9, days[2], 41.5, 120])
    found, left_out = (np.column_stack([m.ravel(), v.ravel()]) for m, v in (walk.at(asked), walk.left_out()))
    expected = [kriged(days, values, weights, rate, day) for day in asked]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    for date, others in enumerate(~np.eye(7, dtype=bool)):
        expected = kriged(days[others], values[others], weights[others], rate, days[date])
        np.testing.assert_allclose(left_out[date], expected, rtol=1e-3, atol=1e-4)


def test_weights_fall_from_clear_land_to_land_between_clouds_to_fills_to_the_outside():
    clear, inside = np.ones((96, 96, 3), bool), np.ones((96, 96, 3), bool)
    clear[::2, :, 1] = clear[:, :48, 2] = inside[:, :48, 2] = False
    weights = entry_weights(clear, inside, None, np.array([1, 0.5, 1]), is_optical=True, backend=Backend())
    assert weights[0, 0, 0] == 1 > weights[1, 0, 1] > weights[0, 0, 1] > weights[0, 0, 2] == 0
    np.testing.assert_allclose(weights[:, 48:, 2], 1)


@pytest.mark.parametrize(("jitter", "most"), [(0.015, 0.85), (0.04, 0.7), (0.3, 0.5)])
def test_the_more_jitter_the_more_of_it_is_smoothed_away(jitter, most):
    asked, series = DAYS[2:-2] + 2, acquired(season(DAYS), jitter)
    linear = np.apply_along_axis(lambda values: np.interp(asked, DAYS, values), 3, series)
    assert rmse(estimated(series, asked)[0], season(asked)) < most * rmse(linear, season(asked))


def test_a_series_without_jitter_is_followed_closely():
    assert rmse(estimated(season(DAYS), DAYS[1:-1] + 2)[0], season(DAYS[1:-1] + 2)) < 5e-4


def test_a_clear_day_comes_back_as_it_was_seen():
    series = acquired(season(DAYS))[:, :, :1]
    assert rmse(estimated(series, DAYS)[0], series) < 0.05 * rmse(series, season(DAYS)[:, :, :1])


def test_a_clear_day_of_reflectance_loses_some_of_its_light_but_keeps_its_ndvi():
    truth = season(DAYS) * np.array([[0.2], [1]])
    series = truth * np.random.default_rng(2).normal(1, 0.05, len(DAYS))
    found = estimated(series, DAYS)[0]
    assert rmse(found, truth) < 0.95 * rmse(series, truth)
    np.testing.assert_allclose(
        *(np.diff(each, axis=2)[:, :, 0] / each.sum(2) for each in (found, series)), atol=0.01
    )


def test_a_harvest_stays_sharp():
    series = acquired(season(DAYS), 0.008)
    series[:4, :4, :, 12:] -= 0.3
    before, after = np.moveaxis(estimated(series, DAYS[11:13] + np.array([-2, 2]))[0][:4, :4], 3, 0)
    assert (before - after).mean() == pytest.approx(
        (series[:4, :4, :, 11] - series[:4, :4, :, 12]).mean(), rel=0.1
    )


def test_standard_errors_foresee_the_miss_of_a_new_acquisition():
    asked = (DAYS[1:] + DAYS[:-1]) / 2
    values, errors = estimated(acquired(season(DAYS)), asked)
    assert rmse(errors, 0) == pytest.approx(rmse(values, acquired(season(asked), seed=3)), rel=0.3)


def test_beyond_the_span_the_value_is_held_and_its_error_grows():
    with pytest.warns(HnnWarning, match="extrapolated"):
        values, errors = estimated(acquired(season(DAYS)), DAYS[-1] + np.array([5, 30, 90]))
    np.testing.assert_allclose(values[..., 2], values[..., 0], atol=1e-6)
    assert (np.diff(errors) > 0).all()


@pytest.mark.filterwarnings("error:.*too long to bridge")
@pytest.mark.parametrize("change", [0, -0.1])
def test_a_missing_autumn_ends_as_in_the_other_years_and_at_its_own_level(change):
    def truth(days):
        return summers(days) + change * (days > 3 * 365 - 330) * (days < 3 * 365 + 150)

    gap = np.abs(YEARS - 2 * 365 - 335) < 95
    values, _ = estimated(acquired(truth(YEARS[~gap]), 0.01), YEARS[gap], YEARS[~gap])
    assert rmse(values, truth(YEARS[gap])) < 0.05


def test_a_gap_that_no_other_year_bridges_is_warned_of_and_has_a_larger_error():
    days = np.delete(YEARS[:36], np.s_[15:26])
    with pytest.warns(HnnWarning, match="too long to bridge.* up to 60 days"):
        _, errors = estimated(acquired(summers(days), 0.01), [55, 200], days)
    assert errors[..., 1].mean() > 2 * errors[..., 0].mean()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::hnn_cli.HnnWarning")
@given(st.lists(st.integers(0, 60), min_size=2, max_size=12), st.floats(-1e4, 1e4, width=32))
def test_a_constant_stays_constant_on_any_dates(days, level):
    values, _ = estimated(np.full((3, 3, 1, len(days)), level), [-5, 7.5, 30], np.array(days, float))
    np.testing.assert_allclose(values, level, rtol=1e-4, atol=1e-4)


@given(st.integers(1, 90), st.integers(1, 40), st.integers(1, 20))
def test_a_local_share_is_the_same_in_any_strips(rows, cols, height):
    part = np.random.default_rng(0).random((rows, cols, 2)) < np.linspace(0, 1, rows)[:, None, None]
    share = local_share(part, np.ones_like(part), np.sqrt)
    strips = [share(slice(top, min(top + height, rows))) for top in range(0, rows, height)]
    assert (
        np.array_equal(np.concatenate(strips), share(slice(0, rows))) and len(share(slice(0, rows))) == rows
    )


def test_the_memory_for_a_small_tile_does_not_grow_with_the_threads():
    values, days = np.ones((200, 200, 4, 30), np.float32), np.arange(30.0)
    smoothing, peaks = Smoothing(np.ones(30), False, 1.0, np.ones(4), np.ones(4)), []
    for threads in 1, 16:
        with open_backend("cpu", threads) as backend:
            tracemalloc.start()
            resample(values, values[:, :, 0], days, days, smoothing, backend)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
