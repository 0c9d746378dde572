"""When the screen runs, and what becomes of its finds. How well it sees is tested with its numerics."""

from pathlib import Path

import numpy as np
import pytest

import hnn_cli
from hnn_cli import HnnWarning
from hnn_cli.solvers.screen import classify

MISSED, MASKED = np.s_[8:22, 10:26, :, 3], np.s_[30:44, 20:40, :, 3]


@pytest.fixture
def clean(scene):
    season = 1 + 0.02 * np.arange(8)
    noise = np.random.default_rng(0).normal(0, 0.002, (56, 48, 3, 8))
    return (0.3 * scene(56, 48, 3)[..., None] * season + noise).astype(np.float32)


@pytest.fixture
def series(clean, save):
    """One cloud is a gap, and another on that date passes for ground."""
    series = clean.copy()
    series[MISSED], series[MASKED] = 0.9, np.nan
    save("a.h5", series)
    return series


def test_no_screen_returns_all_outside_the_mask_bit_for_bit(hnn, load, series):
    done = hnn("decloud a.h5 -o b.h5 --no-screen --filled-mask m.h5 --uncertainty u.h5 --json").json
    gaps = np.isnan(series)
    assert np.array_equal(load("b.h5")[~gaps], series[~gaps]) and np.array_equal(load("m.h5"), gaps)
    assert np.array_equal(np.isfinite(load("u.h5")), gaps)
    assert done["screened"] == done["replaced"] == 0


@pytest.mark.parametrize("flag", ["", "--screen"])
def test_missed_cloud_is_replaced_and_the_run_says_so_everywhere(hnn, load, clean, series, flag):
    done = hnn(
        f"decloud a.h5 -o b.h5 {flag} --filled-mask m.h5 --uncertainty u.h5 --preview p.png --json"
    ).json
    restored, codes = load("b.h5"), load("m.h5")
    assert (codes[MISSED] == 4).all() and (codes[MASKED] == 1).all() and (codes == 4).mean() < 0.1
    assert np.abs(restored - clean).max() < 0.03 and np.array_equal(restored[codes == 0], series[codes == 0])
    assert np.array_equal(np.isfinite(load("u.h5")), codes > 0)
    assert done["screened"] == done["replaced"] == (codes == 4).sum() and done["check"]["rmse"] < 0.02
    by_date = [row["screened"] for row in done["by_date"]]
    np.testing.assert_allclose(by_date, (codes == 4).mean((0, 1, 2)))
    assert hnn("info a.h5 --screen --json").json["screened"] == done["screened"]
    assert "Screened" in hnn("info a.h5 --screen").out and "Screened" not in hnn("info a.h5").out


@pytest.mark.parametrize(
    ("line", "screens"),
    [
        ("--no-screen", False),
        ("--method hnn", False),
        ("--method hnn --screen", True),
        ("--config c.yaml", True),
    ],
)
def test_other_methods_are_screened_only_on_request(hnn, load, series, line, screens):
    Path("c.yaml").write_text("method: interpolate\nscreen: yes")
    done = hnn(f"decloud a.h5 -o b.h5 --json {line}").json
    assert bool(done["screened"]) == screens == (load("b.h5")[MISSED].max() < 0.9)


def test_it_needs_no_mask_and_tiles_see_the_same_pixels(hnn, save, load, clean):
    clean[MISSED] = 0.9
    save("a.h5", clean)
    assert "unchanged copy" in hnn("decloud a.h5 -o b.h5 --no-screen").err
    assert np.array_equal(load("b.h5"), clean)
    whole = hnn_cli.decloud(clean, details=True)
    assert whole.values.max() < 0.5
    assert hnn("decloud a.h5 -o c.h5 --tile-size 32 --filled-mask m.h5").code == 0
    assert np.array_equal(load("m.h5") == 4, whole.filled_mask == 4)


def test_simulated_clouds_are_screened_alike(hnn, save, load, clean, series):
    save("clouds.h5", np.isnan(series[:, :, 0]).astype(np.uint8))
    save("clear.h5", np.where(np.isnan(series), clean, series))
    assert hnn("decloud a.h5 -o b.h5 --screen").code == 0
    assert hnn("decloud clear.h5 -o c.h5 --screen --simulate clouds.h5").code == 0
    assert np.array_equal(load("b.h5"), load("c.h5"))
    assert hnn("decloud clear.h5 -o d.h5 --simulate clouds.h5 --json").json["screened"] == 0


@pytest.mark.parametrize(
    ("names", "attributes", "screens"),
    [
        (["B2", "B4", "B8"], {}, True),
        (["first", "second", "third"], {}, True),
        (["red"], {}, True),
        (["surface_reflectance"], {}, True),
        (["NDVI"], {}, True),
        (["_250m_16_days_EVI"], {}, True),
        (["values"], {}, False),
        (["LST_Day_1km"], {}, False),
        (["analysed_sst"], {"units": "kelvin"}, False),
        (["day", "night"], {"units": "K"}, False),
        (["VV", "VH"], {}, False),
        (["NDWI"], {}, False),
    ],
)
def test_by_default_only_reflectance_and_vegetation_indices_are_screened(
    hnn, clean, names, attributes, screens
):
    xarray = pytest.importorskip("xarray")
    is_index = names[0].endswith("VI")
    values = clean + 0.5 * is_index
    values[MISSED], values[MASKED] = 0.02 if is_index else 0.9, np.nan
    bands = {name: (("y", "x", "time"), values[:, :, band], attributes) for band, name in enumerate(names)}
    dataset = xarray.Dataset(bands, {"time": np.arange("2024-05-01", "2024-06-10", 5, "datetime64[D]")})
    dataset.to_netcdf("a.nc")
    done = hnn(f"decloud a.nc --var {','.join(names)} -o b.nc --json").json
    for restored in xarray.load_dataset("b.nc"), hnn_cli.decloud(dataset):
        error = np.abs(restored[names[0]].to_numpy() - values[:, :, 0])[8:22, 10:26, 3]
        assert error.min() > 0.3 if screens else not error.any()
    assert bool(done["screened"]) == screens


def test_with_too_few_dates_the_mask_is_trusted(series):
    with pytest.warns(HnnWarning, match="too few dates to judge"):
        restored = hnn_cli.decloud(series[..., 2:4], screen=True)
    assert (restored[..., 1][MISSED[:3]] == np.float32(0.9)).all()


@pytest.mark.parametrize("offset", [0, 1000])
def test_no_fill_is_negative_in_a_band_that_never_is(scene, offset):
    ground = np.maximum(3000 * (scene(48, 48, 3) - 0.4), 0)[..., None] * np.float32([1, 0.5, 2, 1])
    ground[:, :, 2] -= 500
    ground[..., 2:] += offset
    gaps = np.random.default_rng(0).random(ground.shape) < 0.7
    restored = hnn_cli.decloud(ground, gaps, screen=False, offsets=f"3..={offset}" if offset else None)
    assert restored[:, :, :2].min() >= 0 and restored[:, :, 2][gaps[:, :, 2]].min() < -400


def test_a_verdict_on_cells_reaches_the_command_and_the_api(hnn, save, load, clean, monkeypatch):
    def corner(cells, backend):
        odds = np.full(cells.seen.shape, -9, np.float32)
        odds[5, :4, :4] = 9  # a date's cells of 2 × 2 pixels
        return odds

    save("a.h5", clean)
    assert hnn("decloud a.h5 -o b.h5 --screen --json").json["screened"] == 0
    monkeypatch.setattr(classify, "cell_odds", corner)
    expected = np.zeros(clean.shape, np.uint8)
    expected[:8, :8, :, 5] = 4
    assert hnn("decloud a.h5 -o c.h5 --screen --filled-mask m.h5").code == 0
    details = hnn_cli.decloud(clean, screen=True, details=True)
    assert np.array_equal(load("m.h5"), expected) and np.array_equal(details.filled_mask, expected)
    assert np.array_equal(details.values, load("c.h5")) and np.array_equal(
        details.values != clean, expected > 0
    )


def test_a_hazy_remnant_among_found_clouds_does_not_tint_the_fill(clean, monkeypatch):
    def all_but_a_corner(cells, backend):
        odds = np.full(cells.seen.shape, -9, np.float32)
        odds[3], odds[3, :8, :8] = 9, -9
        return odds

    monkeypatch.setattr(classify, "cell_odds", all_but_a_corner)
    hazy, far = clean.copy(), np.s_[32:, 32:, 0, 3]
    hazy[:, :, 0, 3] += 0.05
    found = hnn_cli.decloud(hazy, details=True)
    believed = hnn_cli.decloud(hazy, found.filled_mask > 0, screen=False)
    assert abs((found.values - clean)[far].mean()) < 0.01
    assert (believed - clean)[far].mean() > 0.025


@pytest.mark.filterwarnings("ignore:dates with no clear pixel")
def test_unknown_dates_are_screened_as_if_ten_days_apart(clean):
    clean[..., 3] *= np.linspace(0.5, 1, 48, dtype=np.float32)[:, None]
    unknown, ten = (hnn_cli.decloud(clean, dates=days, details=True) for days in (None, range(0, 80, 10)))
    assert ten.filled_mask.any() and np.array_equal(unknown.filled_mask, ten.filled_mask)
