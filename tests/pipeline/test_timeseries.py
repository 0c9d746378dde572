"""hnn timeseries: its dates, indices, layers and outputs. Its accuracy is tested with its numerics."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hnn_cli
from hnn_cli import HnnWarning, InputError

xarray = pytest.importorskip("xarray")

DAYS = np.array([0, 5, 12, 20, 25, 35, 44, 50, 62, 70])
NAMES = ["blue", "green", "red", "nir", "swir16", "swir22"]
START = datetime(2024, 1, 31, 10, 30)
PLAIN = "--method interpolate"


@pytest.fixture
def truth(scene):
    """Reflectance on any days: it grows by a thousandth a day."""
    ground = scene(40, 36, 6) * np.float32([0.1, 0.15, 0.1, 0.6, 0.4, 0.2])
    return lambda days: ground[..., None] * (1 + np.float32(days) / 1000)


@pytest.fixture
def dataset(truth, hnn):
    """Packed as Sentinel-2 is. It has one cloud that is marked and one that is not."""
    values = truth(DAYS) + np.random.default_rng(0).normal(0, 1e-4, (40, 36, 6, 10))
    values[4:18, 4:18, :, 4], values[24:36, 20:32, :, 6] = np.nan, 0.8
    coords = {
        "time": [START + timedelta(int(day)) for day in DAYS],
        "y": 5000.0 - 10 * np.arange(40),
        "x": 300.0 + 10 * np.arange(36),
    }
    bands = {name: (("y", "x", "time"), values[:, :, band]) for band, name in enumerate(NAMES)}
    packing = {"dtype": "u2", "scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": 0}
    made = xarray.Dataset(bands, coords).transpose("time", "y", "x")
    made.to_netcdf("a.nc", encoding=dict.fromkeys(NAMES, packing))
    return xarray.load_dataset("a.nc")


def cube(dataset):
    return dataset.to_dataarray("band").transpose("y", "x", "band", "time").to_numpy()


def days(dataset):
    return [str(date)[:10] for date in dataset.time.to_numpy()]


def test_it_writes_the_bands_on_regular_dates_without_either_cloud(hnn, dataset, truth):
    done = hnn("timeseries a.nc --every 10d --json --preview p.png").json
    found = xarray.load_dataset("a.timeseries.nc")
    assert days(found) == done["output_dates"] == [f"{START + timedelta(d):%F}" for d in range(0, 71, 10)]
    assert list(found) == NAMES and found.red.encoding["dtype"] == "u2" and found.x.equals(dataset.x)
    np.testing.assert_allclose(cube(found), truth(np.arange(0, 71, 10)), atol=0.01)
    assert done["replaced"] and not done["warnings"] and Path("p.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(cube(hnn_cli.timeseries(dataset, every=10)), cube(found), atol=2e-4)


def test_a_reference_has_the_new_dates(hnn, dataset, save, truth):
    save("truth.h5", (truth([3, 40]) + 0.1) * 1e4)
    assert (
        hnn("timeseries a.nc --at 2024-02-03,2024-03-11 --reference truth.h5 --json").json["scores"]["rmse"]
        < 50
    )


def test_arrays_may_count_their_dates_in_days_or_in_a_model_calendar(dataset, truth):
    found = hnn_cli.timeseries(truth(DAYS), dates=DAYS, at=[3, 40.5], screen=False)
    np.testing.assert_allclose(found, truth([3, 40.5]), atol=2e-3)
    model = dataset.red.convert_calendar("360_day", align_on="year")
    assert len(hnn_cli.timeseries(model, every=timedelta(30), method="interpolate").time) == 3


def test_months_keep_their_day_and_dates_beyond_the_span_are_warned_of(hnn, dataset):
    done = hnn(f"timeseries a.nc --every month --json {PLAIN}").json
    assert done["output_dates"] == ["2024-01-31", "2024-02-29", "2024-03-31"]
    with pytest.warns(HnnWarning, match="to 2024-04-10, so .* extrapolated: 2024-01-30, 2024-04-11$"):
        found = hnn_cli.timeseries(dataset.red, at=["2024-04-11", "2024-04-10", datetime(2024, 1, 30)])
    assert days(found) == ["2024-01-30", "2024-04-10", "2024-04-11"] and np.isfinite(found).all()


def test_indices_follow_their_formulas_on_reflectance(hnn, dataset):
    assert hnn(f"timeseries a.nc --at 2024-02-10,2024-03-20 -o b.nc {PLAIN}").code == 0
    assert (
        hnn(f"timeseries a.nc --at 2024-02-10,2024-03-20 -o i.nc {PLAIN} --index NDVI,evi,ndwi,ndmi,nbr").code
        == 0
    )
    b, found = xarray.load_dataset("b.nc"), xarray.load_dataset("i.nc")
    expected = {
        "ndvi": (b.nir - b.red) / (b.nir + b.red),
        "evi": 2.5 * (b.nir - b.red) / (b.nir + 6 * b.red - 7.5 * b.blue + 1),
        "ndwi": (b.green - b.nir) / (b.green + b.nir),
        "ndmi": (b.nir - b.swir16) / (b.nir + b.swir16),
        "nbr": (b.nir - b.swir22) / (b.nir + b.swir22),
    }
    xarray.testing.assert_allclose(found, xarray.Dataset(expected), atol=3e-3)
    packed = xarray.load_dataset("a.nc", mask_and_scale=False)
    for given in dataset, packed, packed.chunk(time=3), dataset.to_dataarray("band").rename("sr"):
        scale = {"reflectance": 1} if isinstance(given, xarray.DataArray) else {}
        evi = hnn_cli.timeseries(given, at=days(b), index="evi", method="interpolate", **scale)
        np.testing.assert_allclose(evi.sel(band="evi") if scale else evi.evi, found.evi, atol=1e-3)
    assert found.evi.dtype == np.float32


def test_no_band_and_no_scale_is_guessed(truth):
    given = {"dates": DAYS, "every": 35, "method": "interpolate"}
    stored, which = 1e4 * truth(DAYS), {"blue": 1, "red": 3, "nir": 4}
    with pytest.raises(InputError, match=r"needs the bands nir, red.*index_bands"):
        hnn_cli.timeseries(stored, index="ndvi", **given)
    with pytest.raises(InputError, match="evi needs reflectance"):
        hnn_cli.timeseries(stored, index="evi", index_bands=which, **given)
    ndvi = hnn_cli.timeseries(stored, index="ndvi", index_bands=which, **given)
    shifted = hnn_cli.timeseries(
        stored + 1000, index="ndvi", index_bands=which, reflectance=(1e-4, -0.1), **given
    )
    red, nir = stored[:, :, 2, :3], stored[:, :, 3, :3]
    np.testing.assert_allclose([ndvi[:, :, 0], shifted[:, :, 0]], [(nir - red) / (nir + red)] * 2, atol=1e-3)


def test_the_layers_tell_how_far_each_value_is_from_an_observation(hnn, dataset):
    line = "timeseries a.nc --at 2024-02-25,2024-02-27,2024-03-15 --distance d.nc --filled-mask m.nc"
    done = hnn(f"{line} --index ndvi --uncertainty u.nc --json {PLAIN} --screen").json
    distance, codes = xarray.load_dataset("d.nc").days_to_observation, xarray.load_dataset("m.nc").ndvi
    marked, missed, clear = (np.s_[:, row, col] for row, col in ((10, 10), (30, 26), (0, 35)))
    assert [distance[place].values.tolist() for place in (marked, missed, clear)] == [
        [5, 7, 0],
        [0, 2, 6],
        [0, 2, 0],
    ]
    assert np.array_equal(codes, 2 * (distance > 0))
    errors = xarray.load_dataset("u.nc").ndvi
    assert done["check"]["rmse"] == pytest.approx(float(np.sqrt((errors**2).mean())), 1e-3)
    assert 0 < done["check"]["rmse"] < 0.05 and done["check"]["by_band"][0]["name"] == "ndvi"


def test_tiles_and_dask_agree_and_the_outside_stays_so(hnn, dataset):
    dataset = dataset.where(dataset.x > 330).transpose("time", ...)
    dataset["red"][3, :, 20:] = np.nan
    dataset.to_netcdf("c.nc")
    assert hnn(f"timeseries c.nc --every 20d -o b.nc --tile-size 32 {PLAIN}").code == 0
    found = hnn_cli.timeseries(
        dataset.chunk(y=15), every="20d", tile_size=32, method="interpolate", details=True
    )
    with pytest.warns(HnnWarning, match="outside the footprint"):
        np.testing.assert_allclose(cube(found.values), cube(xarray.load_dataset("b.nc")), rtol=1e-6)
        assert np.array_equal(cube(found.filled_mask) == 255, np.isnan(cube(found.values)))
    assert np.isnan(cube(xarray.load_dataset("b.nc"))).mean((0, 2, 3)).tolist() == [1] * 4 + [0] * 32


@pytest.mark.parametrize("suffix", [".tif", ".img", ".h5", ".mat", ".nc"])
@pytest.mark.parametrize("index", ["", "ndvi", "ndvi,nbr"])
def test_every_writer_takes_other_bands_and_dates(hnn, dataset, suffix, index):
    line = f"timeseries a.nc --at 2024-02-01,2024-02-03,2024-03-01 -o b{suffix} --no-screen {PLAIN}"
    assert hnn(line + f" --index {index}" * bool(index)).code == 0
    found = hnn(f"info b{suffix} --json").json
    assert [band["name"] for band in found["by_band"]] == (index.split(",") if index else NAMES)
    assert [row["date"] for row in found["by_date"]] == ["2024-02-01", "2024-02-03", "2024-03-01"]
    assert found["transform"] == [10, 0, 295, 0, -10, 5005] and found["missing"] == 0


def test_a_series_of_files_gives_a_file_for_each_date(hnn, truth):
    Path("in").mkdir()
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    for day in DAYS[:4]:
        name = f"in/{START + timedelta(int(day)):%Y%m%d}.tif"
        with rasterio.open(name, "w", "GTiff", 36, 40, 6, dtype="float32", **grid) as file:
            file.write(truth([day])[..., 0].transpose(2, 0, 1))
    assert hnn(f"timeseries in --every 7d {PLAIN}").code == 0
    assert sorted(path.stem for path in Path("in.timeseries").iterdir()) == [
        "2024-01-31",
        "2024-02-07",
        "2024-02-14",
    ]
    with rasterio.open("in.timeseries/2024-02-07.tif") as file:
        assert (file.crs, file.transform) == (grid["crs"], grid["transform"])
        np.testing.assert_allclose(file.read(), truth([7])[..., 0].transpose(2, 0, 1), atol=2e-3)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.nc", "--every 10d or --at"),
        ("a.nc --every 5d --at 2024-02-01", "either"),
        ("a.nc --every 0d", "whole days"),
        ("a.nc --at 1.2.2024", "YYYY-MM-DD"),
        ("a.nc --every 1d --period 1900..2100", "10,000 dates"),
        ("a.nc --every 5d --index ndbv", "nearest valid value"),
        ("a.nc --every 5d --reflectance 0.0001", "add --index"),
        ("a.nc --every 5d --index ndvi --index-bands red=9", "no band 9"),
        ("a.nc --every 5d --index ndvi --index-bands red=nir", "two meanings"),
        ("undated.h5 --every 5d", "each with its date"),
    ],
)
def test_what_cannot_be_done_is_refused_in_one_line(hnn, dataset, save, truth, line, words):
    save("undated.h5", truth(DAYS))
    assert hnn(f"timeseries {line}").is_refusal(words)


@pytest.mark.filterwarnings("ignore::hnn_cli.HnnWarning")
def test_nothing_beyond_a_swath_informs_the_sea_that_only_one_path_covers():
    """The other path sees only land, which would be spread over the sea if its fill counted."""
    rng = np.random.default_rng(0)
    series = np.float32(
        np.where(np.arange(60) < 30, 0.6, -0.13)[:, None, None] + rng.normal(0, 0.01, (40, 60, 1, 12))
    )
    series[:, 28:, :, ::2] = np.nan
    found = hnn_cli.timeseries(series, dates=8 * np.arange(12), every=4)
    np.testing.assert_allclose(found[:, 30:], -0.13, atol=0.05)


@pytest.mark.parametrize("task", ["decloud", "timeseries"])
def test_a_tile_that_never_sees_a_date_follows_the_level_that_its_neighbours_see(scene, task):
    truth = scene(48, 200, 3)[..., None] * np.where(DAYS == 25, 1.3, 1).astype(np.float32)
    series = truth + np.random.default_rng(0).normal(0, 0.002, truth.shape).astype(np.float32)
    series[:, :130, :, 4] = np.nan
    options = {"dates": DAYS, "screen": False, "fill_outside": True} | (
        {"at": DAYS} if task == "timeseries" else {}
    )
    whole, tiled = (
        getattr(hnn_cli, task)(series, tile_size=size, **options)[..., 4].mean((0, 2)) for size in (None, 64)
    )
    np.testing.assert_allclose(tiled, whole, rtol=0.01 if task == "decloud" else 0.03)
    np.testing.assert_allclose(tiled, truth[..., 4].mean((0, 2)), rtol=0.01 if task == "decloud" else 0.08)
