"""Python reads masks, nodata, dates and places as the commands do."""

import json
from datetime import date, datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from rasterio import CRS, Affine
from rasterio.warp import transform_geom

import hnn_cli
from hnn_cli import InputError

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::hnn_cli.HnnWarning")

DAYS = np.array([0, 5, 9, 10, 30, 35])
TIMES = np.datetime64("2023-04-21", "ns") + np.timedelta64(1, "D") * DAYS
PLAIN = {"method": "interpolate"}
UTM = "EPSG:32633"
FIELD = shapely.Polygon([(500_040, 4_999_960), (500_200, 4_999_940), (500_100, 4_999_800)])
IN_DEGREES = transform_geom(UTM, "EPSG:4326", FIELD.__geo_interface__)


@pytest.fixture
def dataset():
    """It brightens by 10 a day, and has a cloud on the fourth date."""
    rng = np.random.default_rng(0)
    values = (3000 + 10 * DAYS[:, None, None] + rng.integers(0, 100, (24, 24))).astype("u2")
    classes = np.full(values.shape, 4, "u1")
    classes[3, 8:14, 8:14] = 9
    values[3, 8:14, 8:14] = 9000
    dims, mapped = ("time", "y", "x"), {"grid_mapping": "crs"}
    coords = {"time": TIMES, "y": 4_999_995.0 - 10 * np.arange(24), "x": 500_005.0 + 10 * np.arange(24)}
    layers = {
        "red": (dims, values // 4, mapped),
        "nir": (dims, values, mapped),
        "SCL": (dims, classes, mapped),
    }
    return xr.Dataset(layers | {"crs": ((), 0, {"crs_wkt": CRS.from_string(UTM).to_wkt()})}, coords)


@pytest.fixture(params=["eager", "lazy"])
def form(request):
    return lambda given: given.chunk(y=10) if request.param == "lazy" else given


def test_zeros_under_a_quality_band_are_nodata_in_unsigned_types(dataset, form):
    dataset.nir[1, 2:5, 2:5] = 0
    assert hnn_cli.decloud(form(dataset), **PLAIN).nir.min() > 2900
    assert hnn_cli.decloud(form(dataset.nir), dataset.SCL, qa="s2-scl", **PLAIN).min() > 2900
    assert hnn_cli.decloud(form(dataset.nir.astype("i2")), dataset.SCL, qa="s2-scl", **PLAIN).min() == 0


@pytest.mark.parametrize(("clear", "cloud", "water"), [(1, 2, 5), (64, 66, 96), (0, 4, 1)])
def test_the_layout_of_fmask_is_told_by_its_values(dataset, form, clear, cloud, water):
    classes = xr.where(dataset.SCL == 9, cloud, xr.where(dataset.x < 500_040, water, clear)).astype("u1")
    classes.attrs = {"nodata": 255} if clear == 0 else {}
    found = hnn_cli.decloud(form(dataset.drop_vars("SCL").assign(fmask=classes)), details=True, **PLAIN)
    assert ((found.filled_mask.nir != 0) == (dataset.SCL == 9)).all()


def test_a_quality_band_is_no_plain_mask(dataset, form):
    for mask in dataset.SCL, dataset.SCL.to_numpy():
        with pytest.raises(InputError, match="like a quality band"):
            hnn_cli.decloud(form(dataset.nir), mask, **PLAIN).compute()
    by_name = hnn_cli.decloud(form(dataset), "SCL", **PLAIN).nir
    np.testing.assert_allclose(by_name, hnn_cli.decloud(form(dataset.nir), dataset.SCL == 9, **PLAIN), atol=1)


def test_a_variable_named_for_clouds_is_used_unasked(dataset):
    given = dataset.drop_vars("SCL").assign(cloud_mask=(dataset.SCL == 9).astype("u1"))
    assert (
        hnn_cli.decloud(given, **PLAIN).nir.max()
        < 4000
        < hnn_cli.decloud(given, qa="none", **PLAIN).nir.max()
    )


def test_side_layers_are_no_bands(dataset):
    found = hnn_cli.timeseries(dataset.assign(aot=dataset.red // 9), every=10, **PLAIN)
    assert set(found) == {"red", "nir", "crs"}


@pytest.mark.parametrize("tag", ["nodata", "_FillValue", None])
@pytest.mark.parametrize("task", ["decloud", "timeseries"])
def test_what_is_outside_is_still_missing_when_it_is_saved(hnn, dataset, tag, task):
    dataset.nir[:, :, :3] = dataset.red[:, :, :3] = dataset.SCL[:, :, :3] = 0
    dataset.nir.attrs |= {tag: 0} if tag else {}
    dataset.to_netcdf("a.nc")
    given = xr.load_dataset("a.nc", mask_and_scale=False)
    getattr(hnn_cli, task)(given, **PLAIN, **{"every": 10} if task == "timeseries" else {}).to_netcdf("b.nc")
    assert xr.load_dataset("b.nc").nir.isnull().mean(("time", "y")).values.tolist() == [1] * 3 + [0] * 21


@pytest.mark.parametrize(
    "write",
    [
        lambda day: f"{day:%Y%m%d}",
        lambda day: int(f"{day:%Y%m%d}"),
        lambda day: int(f"{day:%Y%j}"),
        lambda day: f"{day:%Y-%m-%d}T02:00+02:00",
        lambda day: f"{day:%d/%m/%Y}",
        lambda day: f"S2_{day:%Y%m%d}",
        lambda day: day.date(),
        lambda day: day.toordinal() + 1_721_424.5,
    ],
)
def test_dates_may_be_written_in_many_ways(dataset, write):
    expected = hnn_cli.timeseries(dataset, every=10, **PLAIN)
    written = [write(day) for day in TIMES.astype("M8[s]").astype(datetime)]
    xr.testing.assert_equal(
        hnn_cli.timeseries(dataset.assign_coords(time=written), every=10, **PLAIN), expected
    )
    found = hnn_cli.timeseries(dataset.drop_vars("time"), dates=written, every=10, **PLAIN)
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("calendar", ["standard", "julian"])
def test_cf_times_need_no_decoding(dataset, calendar):
    raw = dataset.assign_coords(
        time=("time", 24 * DAYS, {"units": "hours since 2023-04-21", "calendar": calendar})
    )
    for given in raw, xr.decode_cf(raw):
        found = hnn_cli.timeseries(given, at="2023-05-11", **PLAIN)
        assert float(found.nir.mean()) == pytest.approx(float(dataset.nir[0].mean()) + 200, abs=5)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        (None, "needs the date"),
        (list("abcdef"), "needs the date"),
        (1.68e9 + 86_400 * DAYS, "unit is not known"),
        ([f"0{day}/02/2023" for day in range(1, 7)], "could be swapped"),
        (["2023-04-21", *"abcde"], "cannot be read"),
        (("time", DAYS, {"units": "hours"}), "no known date"),
    ],
)
def test_dates_that_cannot_be_told_are_refused(dataset, time, words):
    given = dataset.drop_vars("time") if time is None else dataset.assign_coords(time=time)
    with pytest.raises(InputError, match=words):
        hnn_cli.timeseries(given, every=10)


def test_dates_after_2262_stay(dataset):
    far = dataset.assign_coords(time=np.datetime64("2290-05-01", "s") + np.timedelta64(1, "D") * DAYS)
    assert str(hnn_cli.timeseries(far, every=10, **PLAIN).time.values[1])[:10] == "2290-05-11"


@pytest.mark.parametrize("period", ["2023-04-25..2023-05-22", (date(2023, 4, 25), "2023-05-22")])
def test_a_period_keeps_its_dates_and_starts_the_new_ones(dataset, form, period):
    found = hnn_cli.decloud(form(dataset), period=period, **PLAIN)
    xr.testing.assert_identical(found, hnn_cli.decloud(dataset.isel(time=slice(1, 5)), **PLAIN))
    values, clouds = (each.to_numpy().T for each in (dataset.nir, dataset.SCL == 9))
    new = hnn_cli.timeseries(values, clouds, dates=TIMES, every=10, period=period, details=True, **PLAIN)
    assert [str(day)[5:10] for day in new.dates] == ["04-25", "05-05", "05-15"]
    with pytest.raises(InputError, match="holds no date"):
        hnn_cli.decloud(dataset, period="2020")


def test_beyond_a_footprint_is_outside(dataset, form):
    sea = ((dataset.x > 500_050) & (dataset.y > 0)).transpose("y", "x")
    for given, footprint in (dataset.assign(sea=sea), "sea"), (dataset, sea), (dataset, sea.to_numpy()):
        found = hnn_cli.decloud(form(given), footprint=footprint, **PLAIN).nir
        assert (found.notnull() == sea).all() and found.max() < 4000


@pytest.mark.parametrize("option", ["aoi", "bbox"])
def test_an_area_crops_as_in_the_command(hnn, dataset, form, option):
    dataset.to_netcdf("a.nc")
    Path("a.geojson").write_text(json.dumps(IN_DEGREES))
    box = shapely.geometry.shape(IN_DEGREES).bounds
    flag = "a.geojson" if option == "aoi" else ",".join(map(str, box))
    assert hnn(f"decloud a.nc -o b.nc --method interpolate --{option} {flag}").code == 0
    projected = SimpleNamespace(__geo_interface__=FIELD.__geo_interface__, crs=UTM)
    expected = xr.load_dataset("b.nc").nir
    for area in ["a.geojson", IN_DEGREES, projected] if option == "aoi" else [box]:
        found = hnn_cli.decloud(form(dataset), **{option: area}, **PLAIN)
        assert found.SCL.shape == expected.shape != dataset.SCL.shape
        xr.testing.assert_allclose(found.nir, expected, atol=0.5)


def test_a_stack_may_label_its_pixels_by_their_corners(dataset):
    expected = hnn_cli.timeseries(dataset, every=10, aoi=IN_DEGREES, **PLAIN).nir
    stack = dataset.drop_vars("crs").to_dataarray("band").assign_coords(x=dataset.x - 5, y=dataset.y + 5)
    stack.attrs = {"crs": UTM, "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}
    found = hnn_cli.timeseries(stack, every=10, aoi=IN_DEGREES, **PLAIN)
    np.testing.assert_array_equal(found.sel(band="nir"), expected)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda given: given.nir.to_numpy(), {"bbox": (15, 45, 16, 46)}, "needs xarray"),
        (lambda given: given.drop_vars("crs"), {"bbox": (15, 45, 16, 46)}, "needs a CRS"),
        (None, {"bbox": (1, 2, 3, 4)}, "misses the input"),
        (None, {"aoi": FIELD}, "not longitudes"),
        (None, {"aoi": shapely.LineString([(15, 45), (15, 46)])}, "only lines"),
        (None, {"aoi": {"type": "Polygon"}}, "not valid GeoJSON"),
        (None, {"aoi": "absent.shp"}, "no local file"),
        (lambda given: given.nir, {"footprint": "sea.tif"}, "cannot be a file"),
    ],
)
def test_an_area_that_cannot_be_used_is_refused(dataset, change, options, words):
    with pytest.raises(InputError, match=words):
        hnn_cli.decloud(change(dataset) if change else dataset, **options)
