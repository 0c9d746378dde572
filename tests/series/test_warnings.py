"""Faults in an input get a warning that names the flag, and observed values stay as they are."""

import numpy as np
import pytest
import rasterio


@pytest.fixture
def altered(series, decloud):
    """Changes the images in place, and gives the warnings of a run."""

    def run(change, flags=""):
        images = [series.read(f"in/{day}.tif").astype("float32") for day in series.days]
        for step, (day, values) in enumerate(zip(series.days, images, strict=True)):
            change(step, values)
            series.write(f"in/{day}.tif", values)
        warnings = decloud(f"in -o out --overwrite {flags}").summary["warnings"]
        for day, values in zip(series.days, images, strict=True):
            clear = (series.read(f"in/{day}_mask.tif") == 0) & np.isfinite(values)
            assert "--nodata" in flags or (series.read(f"out/{day}.tif") == values)[clear].all()
        return warnings

    return run


def unchanged(step, values):
    pass


def test_a_sound_series_gets_none(altered):
    assert altered(unchanged) == []


def test_seasons_are_no_step(altered):
    def green_up(step, values):
        values[2] += 1000 * (step >= 2)

    assert altered(green_up) == []


@pytest.mark.parametrize(
    ("raised", "unit", "flag"),
    [
        ((2, 3), 1, "--offset 2020-02-06..2020-03-01=1000"),
        ((1,), 1, "--offset 2020-01-21=1000"),
        ((2, 3), 1e-4, "--offset 2020-02-06..2020-03-01=0.1"),
    ],
)
def test_a_step_in_level(series, altered, raised, unit, flag):
    def add_offset(step, values):
        values[:] = (values + 1000 * (step in raised)) * unit

    (warning,) = altered(add_offset)
    assert warning.endswith(flag)
    assert altered(unchanged, flag) == []
    for step, day in enumerate(series.days):
        level = series.read(f"out/{day}.tif") / unit - series.ground(dtype=float)
        assert level[:, series.cloud(step)].mean() == pytest.approx(1000 * (step in raised), abs=20)


def test_an_overcast_date_that_is_marked_clear(series, altered):
    def overcast(step, values):
        if step == 1:
            values[:] = 6000 + values / 10

    series.write("in/20200121_mask.tif", np.zeros((48, 48), bool))
    (warning,) = altered(overcast)
    assert "far brighter than the other dates: 2020-01-21" in warning
    assert "--hide-dates 2020-01-21" in warning
    assert "--exclude" in warning


@pytest.mark.parametrize("spans", ["2020-01-21,2020-02-06", "2..3", "20200110..20200210"])
def test_hidden_dates_are_filled_whatever_their_masks_say(series, decloud, spans):
    series.write("in/20200121.tif", series.ground() + 5000)
    summary, _ = decloud(f"in -o out --hide-dates {spans}")
    assert [date["observed"] == 0 for date in summary["by_date"]] == [False, True, True, False]
    assert np.abs(series.read("out/20200121.tif") - series.ground(dtype=float)).mean() < 50


def test_a_mask_tagged_nodata_0_is_read_raw(series, decloud):
    series.masks(nodata=0)
    summary, _ = decloud("in")
    assert summary["filled"] == 3 * series.clouds().sum()
    assert "tagged nodata 0" in summary["warnings"][0]
    assert "--invert-mask" in summary["warnings"][0]


@pytest.mark.parametrize("marker", [0, -9999, 65535, -3.4028235e38])
def test_nodata_that_is_not_tagged(altered, refusal, marker):
    def blank(step, values):
        if step == 0:
            values[:, 30:40, 2:10] = marker

    # Whoever names a nodata value has thought about it, and is only warned of another.
    (warning,) = altered(blank, "--nodata -1" * bool(marker))
    assert not marker or f"--nodata {marker}" in refusal("in -o other")
    assert f"--nodata {marker}" in warning
    assert altered(unchanged, f"--nodata {marker}") == []


@pytest.mark.parametrize(("day", "words"), [("20200105", "first date"), ("20200301", "last date")])
def test_a_wholly_cloudy_end(series, altered, day, words):
    series.write(f"in/{day}_mask.tif", np.ones((48, 48), bool))
    assert f"{words} is wholly cloudy" in (warning := altered(unchanged)[0])
    assert "--filled-mask" in warning
    assert np.abs(series.read(f"out/{day}.tif") - series.ground(dtype=float)).mean() < 50


def test_a_nearly_cloudy_date_gets_a_note(series, decloud):
    assert "very few" not in decloud("in -o a").messages
    series.write("in/20200121_mask.tif", np.indices((48, 48)).max(0) > 4)
    assert "haze or shadow: 2020-01-21. " in decloud("in -o b").messages


def test_a_band_of_zeros(series, altered):
    def zero(step, values):
        values[1] = 0

    assert altered(zero) == [
        "Band 2 is all zero, and left out of the fit. If 0 means no data, add --nodata 0."
    ]
    assert not series.read("out/20200121.tif")[1].any()


def test_a_nan_border(series, altered):
    def border(step, values):
        values[:, :, :2] = np.nan

    (warning,) = altered(border)
    assert "96 pixels along the border" in warning
    assert np.isnan(series.read("out/20200121.tif")[:, :, :2]).all()
    assert "--fill-outside" in warning
    altered(unchanged, "--fill-outside")
    assert np.isfinite(series.read("out/20200121.tif")).all()


def test_files_of_which_only_one_states_an_offset_are_refused(series, decloud, refusal):
    with rasterio.open("in/20200206.tif", "r+") as file:
        file.offsets = [-0.1] * 3
    assert "20200206.tif is tagged with another scale or offset" in refusal("in -o out")
    decloud("in -o out --offset 2020-02-06=0.1")
    with rasterio.open("out/20200206.tif") as odd, rasterio.open("out/20200301.tif") as usual:
        assert (odd.offsets, usual.offsets) == ((-0.1,) * 3, (0,) * 3)


def test_a_plain_mask_given_as_a_quality_band(series, decloud):
    assert "like a plain mask" in decloud("in --qa s2-qa60").summary["warnings"][0]
