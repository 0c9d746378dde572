"""--coregister, on land whose true shifts are known, since it is a sum of waves."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import hnn_cli

SHIFTS = np.array([[0, 0], [1.6, -0.7], [0.03, 0], [-2, 1.25], [0, 0], [0.4, 2], [-0.5, -1.5]])
PLAIN = {"method": "interpolate", "coregister": True, "details": True}
pytestmark = pytest.mark.filterwarnings("ignore::hnn_cli.HnnWarning")


def land(shifts, rows=80, cols=72):
    """(rows, cols, 2, dates), with each date's land moved down and right by its shift."""
    rng = np.random.default_rng(0)
    waves, phases = rng.normal(0, 0.5, (2, 150)), rng.uniform(0, 2 * np.pi, (2, 150))
    places = np.moveaxis(np.indices((rows, cols)), 0, 2)
    dates = [np.cos(((places - shift) @ waves)[:, :, None] + phases).sum(3) for shift in shifts]
    return np.float32(0.3 + np.stack(dates, 3) / 200)


def acquired(shifts=SHIFTS):
    """With noise, and a fifth of each date under cloud."""
    rng, series = np.random.default_rng(1), land(shifts)
    cloud = ndimage.gaussian_filter(rng.normal(size=series[:, :, :1].shape), (6, 6, 0, 0))
    series += rng.normal(0, 0.003, series.shape)
    return np.where(cloud > np.quantile(cloud, 0.8, (0, 1)), np.float32("nan"), series)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_any_shifts_of_up_to_two_pixels_are_found_against_their_median(seed):
    shifts = np.random.default_rng(seed).uniform(-2, 2, (5, 2))
    found = hnn_cli.decloud(acquired(shifts), **PLAIN).shifts
    np.testing.assert_allclose(found, shifts - np.median(shifts, 0), atol=0.15)


def test_the_dates_return_on_one_frame_and_the_new_edge_is_marked_as_filled():
    series, truth = acquired(), land(0 * SHIFTS)
    found = hnn_cli.decloud(series, coregister=True, screen=False, details=True)
    assert np.sqrt(np.mean((found.values - truth) ** 2)) < 0.15 * truth.std()
    assert found.filled_mask[:2, :, :, 3].all() and found.filled_mask[:, -1, :, 3].all()
    assert not found.filled_mask[2, :, :, 3].all() and not found.filled_mask[:, -2, :, 3].all()
    near = np.isfinite(series[..., 2])
    np.testing.assert_array_equal(found.values[..., 2][near], series[..., 2][near])


def test_neither_a_missed_cloud_nor_inverted_contrast_moves_the_estimate():
    series = acquired()
    series[20:55, 10:45, :, 1] = 0.9
    series[:, :, 1, 5] = 0.6 - series[:, :, 1, 5]
    np.testing.assert_allclose(hnn_cli.decloud(series, **PLAIN).shifts, SHIFTS, atol=0.15)


def test_a_date_that_shares_no_pattern_is_left_alone(hnn, save, load):
    series = acquired()
    series[..., 4] = np.random.default_rng(2).normal(0.3, 0.05, series.shape[:3])
    save("a.h5", series)
    done = hnn("decloud a.h5 -o b.h5 --coregister --no-screen --json")
    rows = json.loads(done.out, parse_constant=pytest.fail)["by_date"]
    assert rows[4]["shift_rows"] is None
    assert (rows[3]["shift_rows"], rows[3]["shift_cols"]) == pytest.approx(SHIFTS[3], abs=0.1)
    np.testing.assert_array_equal(load("b.h5")[..., 4], series[..., 4])
    assert "unsure" in hnn("decloud a.h5 -o c.h5 --coregister --no-screen").err


def test_tiles_files_and_dask_move_the_same_values(hnn, save, load):
    dask, series = pytest.importorskip("dask.array"), acquired()
    whole = hnn_cli.decloud(series, **PLAIN)
    lazy = hnn_cli.decloud(dask.from_array(series, (25, 30, -1, -1)), tile_size=32, **PLAIN)
    save("a.h5", series)
    assert hnn("decloud a.h5 -o b.h5 --coregister --method interpolate --tile-size 32").code == 0
    np.testing.assert_array_equal(lazy.shifts.compute(), whole.shifts)
    np.testing.assert_array_equal(lazy.filled_mask, whole.filled_mask)
    seen = whole.filled_mask == 0
    for tiled in lazy.values.compute(), load("b.h5"):
        np.testing.assert_array_equal(tiled[seen], whole.values[seen])


def test_a_registered_series_is_estimated_on_its_common_frame():
    given, truth = {"dates": 10 * np.arange(7), "at": [12, 33]}, land([(0, 0)])
    off, on = (hnn_cli.timeseries(acquired(), coregister=c, screen=False, **given) for c in (None, True))
    assert np.abs(on - truth).mean() < 0.2 * np.abs(off - truth).mean()


def test_a_simulation_is_refused(hnn, save):
    save("a.h5", acquired())
    assert hnn("decloud a.h5 --coregister --simulate 0.2").is_refusal("--coregister", "leave it out")
