import warnings

import numpy as np
import pytest

import hnn_cli

TILES = pytest.mark.parametrize("tiles", ["", "--tile-size 48"], ids=["whole", "in tiles"])
MONTHS = "in --period 2024-03..2024-06 --every month --no-coregister"


def by_month(land, values, reduce):
    months = land.days.astype("datetime64[M]")
    with warnings.catch_warnings(action="ignore"):
        return np.array([reduce(values[months == month], 0) for month in np.unique(months)])


@TILES
@pytest.mark.parametrize("reduction", ["median", "mean", "min", "max"])
def test_a_composite_is_numpys_reduction_of_the_clear_observations(hnn, land, cube, reduction, tiles):
    hnn(f"{MONTHS} --no-screen --composite {reduction} -o a.nc --count n.nc --filled-mask m.nc {tiles}")
    (found, dates), expected = cube("a.nc"), by_month(land, land.clear, getattr(np, f"nan{reduction}"))
    seen = np.isfinite(expected)
    assert dates == ["2024-03-01", "2024-04-01", "2024-05-01", "2024-06-01"]
    assert np.array_equal(found[seen], expected[seen].round())
    assert np.isfinite(found).all() and not seen.all()
    assert np.array_equal(cube("n.nc")[0], by_month(land, np.isfinite(land.clear[:, :1]), np.sum))
    assert np.array_equal(cube("m.nc")[0] == 0, seen)


def test_the_maximum_of_an_index_is_taken_over_each_observations_index(hnn, land, cube):
    hnn("in --no-screen --composite max --index ndvi -o a.nc")
    red, nir = land.clear[:, 2], land.clear[:, 3]
    found, dates = cube("a.nc")
    np.testing.assert_allclose(found[0, 0], np.nanmax((nir - red) / (nir + red), 0), atol=1e-6)
    assert dates == ["2024-03-04"]


def test_what_the_screen_replaces_is_not_composited(make_land):
    land = make_land()
    values = land.clear.transpose(2, 3, 1, 0).copy()
    values[20:45, 30:60, :, 4] = 7000
    given = {"dates": list(land.days), "details": True, "screen": True}
    kept = np.where(hnn_cli.decloud(values, **given).filled_mask == 0, values, np.nan)
    found = hnn_cli.timeseries(values, composite="max", **given)
    assert np.array_equal(found.values[..., 0], np.nanmax(kept, 3))
    assert (found.values[20:45, 30:60] < 7000).mean() > 0.9
    assert np.array_equal(found.count[:, :, 0, 0], np.isfinite(kept[:, :, 0]).sum(2))


def test_offsets_are_taken_off_before_the_reduction(make_land):
    land = make_land()
    values = land.clear.transpose(2, 3, 1, 0)
    raised = values + 1000 * (land.days >= np.datetime64("2024-04-01"))
    found = hnn_cli.timeseries(
        raised, dates=list(land.days), composite="mean", offsets="2024-04-01..=1000", screen=False
    )
    np.testing.assert_allclose(found[..., 0], np.nanmean(values, 3))


def test_a_hole_takes_the_level_of_the_composite_around_it(make_land):
    """The step's one date is brighter than the season, which the smoother in time would miss."""
    land = make_land()
    values = np.nan_to_num(land.clear.transpose(2, 3, 1, 0), nan=0)
    truth = hnn_cli.decloud(np.where(values, values, np.nan), screen=False)
    truth[..., 7] *= 1.15
    holed = truth.copy()
    holed[25:45, 30:55, :, 7] = np.nan
    found = hnn_cli.timeseries(
        holed, dates=list(land.days), period="2024-03..", every="month", composite="median", screen=False
    )
    assert np.abs(found[25:45, 30:55, :, 2] / truth[25:45, 30:55, :, 7] - 1).mean() < 0.02


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--every week --period ..2024-03-19", "03-04 03-11 03-18"),
        ("--every Dekad --period ..2024-04-11", "03-11 03-21 04-01 04-11"),
        ("--every dekad --period ..2024-03-31 --composite mean", "03-01 03-11 03-21"),
        ("--every quarterly --period 2024", "01-01 04-01 07-01 10-01"),
        ("--every year", "03-04"),
    ],
)
def test_calendar_steps(hnn, land, cube, options, expected):
    hnn(f"in {options} --method interpolate -o a.nc")
    assert cube("a.nc")[1] == [f"2024-{day}" for day in expected.split()]


def test_a_step_without_observations_is_estimated_and_named(hnn, land, cube):
    assert "only estimates: 2024-05-03" in hnn("in --every 20d --composite median -o a.nc --count n.nc")
    assert np.isfinite(cube("a.nc")[0]).all() and not cube("n.nc")[0][3].any()


@TILES
def test_max_gap_empties_what_lies_far_from_a_clear_observation(hnn, land, cube, tiles):
    hnn(f"in --every 10d --no-screen -o all.nc {tiles}")
    hnn(f"in --every 10d --no-screen --max-gap 8d -o a.nc --uncertainty u.nc --filled-mask m.nc {tiles}")
    (found, dates), seen = cube("a.nc"), np.isfinite(land.clear)
    apart = np.abs(np.array(dates, "datetime64[D]")[:, None] - land.days).astype(int)
    near = np.array([seen[days <= 8].any(0) for days in apart])
    assert np.array_equal(found, np.where(near, cube("all.nc")[0], np.nan), equal_nan=True)
    assert np.array_equal(np.isfinite(cube("u.nc")[0]), near) and np.array_equal(
        cube("m.nc")[0] == 254, ~near
    )


def test_the_distance_of_a_composite_counts_from_the_ends_of_its_step(hnn, land, cube):
    hnn(f"{MONTHS} --no-screen --composite min -o a.nc --distance d.nc")
    first, last = np.datetime64("2024-05-01"), np.datetime64("2024-05-31")
    apart = np.maximum(first - land.days, land.days - last).astype(int).clip(0)[:, None, None]
    assert np.array_equal(cube("d.nc")[0][2, 0], np.where(land.stored[:, 0], apart, 999).min(0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--composite median --at 2024-04-01", "not --at"),
        ("--composite medain", "'median'"),
        ("--every 10d --count n.nc", "add --composite"),
        ("--composite max --count n.csv", "would hold a cube"),
        ("--every fortnight", "week, dekad"),
        ("--every 10d --max-gap month", "whole days"),
        ("--every 10d --uncertainty", "name of a file"),
    ],
)
def test_options_that_cannot_be_meant_get_one_line(hnn, land, options, words):
    assert words in hnn(f"in -o a.nc {options}", refused=True)
