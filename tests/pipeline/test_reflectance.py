"""Indices hold their scaling against the values, and faults that would spoil a series are refused."""

import re
import warnings

import numpy as np
import pytest

import hnn_cli
from hnn_cli import HnnWarning, InputError

xr = pytest.importorskip("xarray")

TIMES = np.datetime64("2023-05-01", "ns") + np.timedelta64(5, "D") * np.arange(8)
CROP, DESERT = {"red": 0.04, "nir": 0.36}, {"red": 0.3, "nir": 0.38}
LINE = "timeseries a.nc --every 10d -o b.nc --overwrite --method interpolate"
NDVI = f"{LINE} --index ndvi"


def series(levels, scale=1e-4, offset=0.0, names=None, times=TIMES, **attributes):
    """Stores reflectance, with a texture that cancels in a ratio."""
    y, x = np.ogrid[:24, :24]
    texture = 1 + 0.15 * np.sin(y / 4) * np.cos(x / 5) * np.ones((len(times), 1, 1))
    texture += np.random.default_rng(0).normal(0, 0.002, texture.shape)
    bands = {}
    for name, level in zip(names or levels, levels.values(), strict=True):
        stored = (level * texture - offset) / scale
        stored = stored.round().astype("i4") if scale < 0.001 else stored.astype("f4")
        bands[name] = ("time", "y", "x"), stored, attributes
    return xr.Dataset(bands, {"time": times})


def assert_ndvi(found, levels):
    red, nir = levels["red"], levels["nir"]
    np.testing.assert_allclose(found.ndvi, (nir - red) / (nir + red), atol=0.005)


@pytest.mark.parametrize(
    ("levels", "scale", "offset", "names", "advice"),
    [
        (CROP, 1e-4, -0.1, None, ["0.0001,-0.1", "0.0001"]),
        (CROP, 1, -0.1, None, ["1,-0.1", "1"]),
        (CROP, 2.75e-5, -0.2, ["red", "nir08"], ["0.0000275,-0.2", "0.0001"]),
        (CROP, 2e-5, -0.1, ["red", "nir08"], ["0.00002,-0.1", "0.0001"]),
        (DESERT, 1e-4, 0, None, ["0.0001,-0.1", "0.0001"]),
    ],
)
def test_values_that_may_carry_an_offset_are_refused_with_the_likely_scaling(
    hnn, levels, scale, offset, names, advice
):
    given = series(levels, scale, offset, names)
    given.to_netcdf("a.nc")
    done = hnn(NDVI)
    assert done.is_refusal() and re.findall(r"--reflectance (\S+)", done.err) == advice
    assert ("Sentinel-2" in done.err) == (not names)
    assert hnn(f"{NDVI} --reflectance {advice[not offset]}").code == 0
    assert_ndvi(xr.load_dataset("b.nc"), levels)
    for each in given, given.chunk():
        with pytest.raises(InputError, match=f"reflectance='{advice[0]}'"):
            hnn_cli.timeseries(each, every=10, index="ndvi", method="interpolate").compute()


def test_a_landsat_mask_rules_out_the_offset_of_sentinel_2(hnn):
    given = series(DESERT, names=["red", "nir08"])
    given.assign(qa_pixel=xr.full_like(given.red, 21824)).to_netcdf("a.nc")
    assert hnn(NDVI).code == 0
    assert_ndvi(xr.load_dataset("b.nc"), DESERT)


@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 0), (1, 0)])
def test_any_dark_band_shows_that_there_is_no_offset_and_python_says_so(hnn, scale, offset):
    given = series(DESERT | {"blue": 0.07}, scale, offset)
    given.to_netcdf("a.nc")
    assert hnn(f"{NDVI} --json --preview p.png").json["warnings"] == []
    with pytest.warns(HnnWarning, match="Nothing states a scale"):
        assert_ndvi(hnn_cli.timeseries(given, every=10, index="ndvi", method="interpolate"), DESERT)


def test_untagged_zeros_are_no_dark_ground(hnn):
    given = series(CROP, offset=-0.1)
    given.where(given.x > 3, 0).to_netcdf("a.nc")
    assert hnn(NDVI).is_refusal("0.0001,-0.1")


@pytest.mark.parametrize(("scale", "offset"), [(2.75e-5, -0.2), (1e-4, 0), (1, 0)])
def test_bands_named_as_in_landsat_level_2_carry_its_offset_if_they_can(hnn, scale, offset):
    series(CROP, scale, offset, ["SR_B4", "SR_B5"]).to_netcdf("a.nc")
    assert hnn(f"{NDVI} --index-bands red=SR_B4,nir=SR_B5").code == 0
    assert_ndvi(xr.load_dataset("b.nc"), CROP)


@pytest.mark.parametrize(
    ("scale", "stated", "advice"), [(1e-4, 10000.0, "0.0001"), (5e-5, 0.5, "0.00005"), (1e-4, 0.01, "0.0001")]
)
def test_a_scale_that_gives_no_reflectance_serves_only_ratios(hnn, scale, stated, advice):
    """A divisor, packed digital numbers, and percent."""
    series(CROP | {"blue": 0.03}, scale, scale_factor=stated).to_netcdf("a.nc")
    assert hnn(NDVI).code == 0
    assert_ndvi(xr.load_dataset("b.nc"), CROP)
    assert hnn(f"{LINE} --index evi").is_refusal("gives no reflectance", f"--reflectance {advice},")
    with pytest.raises(InputError, match="evi needs reflectance"):
        hnn_cli.timeseries(xr.load_dataset("a.nc"), every=10, index="evi")


def test_packed_digital_numbers_may_carry_an_offset_too(hnn):
    series(CROP, 5e-5, -0.1, scale_factor=0.5).to_netcdf("a.nc")
    assert hnn(NDVI).is_refusal("--reflectance 0.00005,-0.1")


def test_an_offset_that_the_values_cannot_carry_is_not_applied_in_python():
    with pytest.warns(HnnWarning, match="counts as taken off"):
        found = hnn_cli.timeseries(series(CROP, scale_factor=1e-4, add_offset=-0.1), every=10, index="ndvi")
    assert_ndvi(found, CROP)


def test_landsat_level_1_gives_ratios_and_no_other_index(hnn):
    rasterio = pytest.importorskip("rasterio")
    given = series(CROP | {"blue": 0.06}, 2e-5, -0.1, ["B4", "B5", "B2"])
    for satellite in "LC08", "LE07":
        for step, day in enumerate(("20230501", "20230511")):
            for band in given:
                number = int(band[1]) - (satellite == "LE07")
                name = f"{satellite}_L1TP_190031_{day}_{day}_02_T1_B{number}.TIF"
                grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
                with rasterio.open(name, "w", "GTiff", 24, 24, 1, dtype="uint16", **grid) as file:
                    file.write(given[band][step].to_numpy().astype("u2"), 1)
    assert hnn(NDVI.replace("a.nc", "LC08*")).code == 0
    assert_ndvi(xr.load_dataset("b.nc"), CROP)
    assert hnn(f"{LINE} --index evi".replace("a.nc", "LC08*")).is_refusal("sun", "0.000025,-0.125")
    assert hnn(NDVI.replace("a.nc", "LE07*")).is_refusal("MTL", "--reflectance")


@pytest.mark.parametrize("index", ["", "--index ndvi"])
def test_a_step_is_refused_and_its_advice_gives_the_true_values(hnn, index):
    given = series(CROP)
    (given + 1000 * (given.time >= TIMES[4])).to_netcdf("a.nc")
    assert hnn(f"{LINE} {index}").is_refusal(advice := "--offset 2023-05-21..2023-06-05=1000", "1..=0")
    assert hnn(f"{LINE} {index} --offset 1..=0").code == 0
    assert hnn(f"{LINE} --index ndvi {advice}").code == 0
    assert_ndvi(xr.load_dataset("b.nc"), CROP)
    assert hnn(f"{NDVI} {advice} --reflectance 0.0001,-0.1").is_refusal("taken off already")


@pytest.mark.parametrize("index", ["", "--index ndvi"])
def test_one_evenly_raised_date_may_be_a_veil_and_is_not_refused(hnn, index):
    given = series(CROP)
    (given + 1000 * (given.time == TIMES[4])).to_netcdf("a.nc")
    assert hnn(f"{LINE} {index}").code == 0


def test_snow_does_not_hide_the_step_of_january_2022(hnn):
    times = np.datetime64("2021-10-01", "ns") + np.timedelta64(30, "D") * np.arange(8)
    given = series(CROP, times=times)
    snow = xr.DataArray([0, 0, 0, 3000, 5000, 2000, 0, 0], dims="time")
    (given + snow + 1000 * (given.time >= times[4])).to_netcdf("a.nc")
    assert hnn(NDVI).is_refusal("--offset 2022-01-29..2022-04-29=1000")
    (given + snow).to_netcdf("a.nc")
    assert hnn(NDVI).code == 0


@pytest.mark.parametrize("names", [["ndvi"], ["layer"], ["red", "nir"], ["SR_B4", "SR_B5"]])
def test_no_season_is_a_step_and_no_index_or_landsat_band_has_one(names):
    times = TIMES[0] + np.timedelta64(2, "D") * np.arange(60)
    given = series(dict.fromkeys(names, 0.2), 1, times=times)
    rise = 0.2 * np.sin(np.arange(60) / 29) if names[0] == "red" else 0.1 * (np.arange(60) > 30)
    with warnings.catch_warnings(action="error", category=HnnWarning):
        hnn_cli.timeseries(given + xr.DataArray(rise, dims="time"), every=10, method="interpolate")


def test_an_offset_that_is_taken_off_is_no_longer_stated(hnn):
    given = series(CROP, offset=-0.1, scale_factor=1e-4, add_offset=-0.1)
    given.to_netcdf("a.nc")
    assert hnn(f"{LINE} --offset 1..=1000").code == 0
    found = hnn_cli.timeseries(given, every=10, offsets="1..=1000", method="interpolate")
    for each in xr.load_dataset("b.nc"), xr.decode_cf(found):
        assert float(each.red.mean()) == pytest.approx(CROP["red"], abs=0.002)
    assert_ndvi(hnn_cli.timeseries(given, every=10, offsets="1..=1000", index="ndvi"), CROP)


@pytest.mark.parametrize("marker", [-9999, 0, 65535])
def test_untagged_nodata_is_not_spread_over_new_dates(hnn, marker):
    given = series(CROP)
    given.where(
        (given.time != TIMES[3]) | (abs(given.x - 12) > 3) | (abs(given.y - 12) > 3), marker
    ).to_netcdf("a.nc")
    assert hnn(LINE).is_refusal(f"--nodata {marker}")
    assert hnn(f"{NDVI} --nodata {marker}").code == 0
    assert_ndvi(xr.load_dataset("b.nc"), CROP)


def test_a_saturated_pixel_is_only_warned_of(hnn):
    given = series(CROP)
    given.nir[2, 5, 5] = 65535
    given.to_netcdf("a.nc")
    assert "65535" in hnn(f"{LINE} --json").json["warnings"][0]


def test_a_land_mask_is_not_taken_for_clouds(hnn):
    given = series(CROP)
    land = ((given.x > 0) & (given.y >= 0)).transpose("y", "x").astype("u1")
    given.assign(land=land).to_netcdf("a.nc")
    assert hnn("decloud a.nc --mask-var land").is_refusal("nearly all", "--footprint")
    with pytest.raises(InputError, match="give it to footprint"):
        hnn_cli.decloud(given, land)


def test_classes_take_ranges_and_are_recorded_as_such(hnn):
    given = series(CROP)
    percent = (xr.zeros_like(given.red) + 4 * given.x * (given.time == TIMES[2])).astype("u1")
    given.assign(percent=percent).to_netcdf("a.nc")
    done = hnn("decloud a.nc --mask-var percent --qa-classes 8,9,40..100 --json --method interpolate").json
    assert (done["settings"]["qa_classes"], done["filled"]) == ([8, 9, "40..100"], 2 * 24 * 15)
    found = hnn_cli.decloud(given, percent, qa_classes="40..100", screen=False, details=True)
    assert ((found.filled_mask.red > 0) == (percent >= 40)).all()
    for classes, words in ("9..3", "from 9"), ("0..99999999999999", "65,536"):
        assert hnn(f"decloud a.nc --qa-classes {classes}").is_refusal(words)


def test_a_table_is_no_folder_for_several_inputs(hnn, save, scene):
    for name in "ab":
        save(f"{name}.h5", scene())
    assert hnn("denoise a.h5 b.h5 --noise-covariance x.csv").is_refusal("is a folder")
