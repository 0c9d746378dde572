"""A DataArray that holds its quality band among its bands, as stacks of STAC items do."""

import numpy as np
import pytest

import hnn_cli

xr = pytest.importorskip("xarray")


@pytest.fixture
def truth():
    step, band, y, x = np.ogrid[:4, :2, :16, :18]
    return 0.2 + 0.3 * band + 0.01 * step + 0.05 * np.sin(y / 3) * np.cos(x / 4)


@pytest.fixture
def stack(truth):
    values = np.concatenate([truth, np.full_like(truth[:, :1], 4)], 1)
    values[1, :, 4:9, 5:11] = 9
    coordinates = {
        "time": np.datetime64("2023-04-01", "ns") + np.timedelta64(5, "D") * np.arange(4),
        "band": ["B04", "B08", "SCL"],
        "gsd": ("band", [10, 10, 20]),
    }
    return xr.DataArray(values, coordinates, ("time", "band", "y", "x"), "stack", {"crs": "EPSG:32633"})


@pytest.mark.parametrize("chunked", [False, True])
def test_the_quality_band_masks_the_others_and_returns_unchanged(stack, truth, chunked):
    found = hnn_cli.decloud(stack.chunk() if chunked else stack, screen=False, details=True)
    clear = found.values.compute()
    assert np.abs(clear[:, :2] - truth).max() < 0.01
    xr.testing.assert_identical(clear[:, 2], stack[:, 2])
    assert (found.filled_mask.sel(band="B08") == (stack[:, 2] == 9)).all()


def test_an_index_takes_its_bands_from_a_mapping(stack, truth):
    ndvi = hnn_cli.timeseries(
        stack,
        at="2023-04-06",
        index="ndvi",
        index_bands={"red": 2, "nir": "B04"},
        reflectance=1,
        screen=False,
    )
    red, nir = truth[1, ::-1]
    assert ndvi.dims == stack.dims
    assert np.abs(ndvi[0, 0] - (nir - red) / (nir + red)).max() < 0.01


@pytest.mark.parametrize("name", ["cloud_cover", "SCL_20m", "water_mask", "qc"])
def test_a_variable_named_like_a_mask_is_no_image(name):
    values = np.arange(144.0).reshape(12, 12)
    values[5, 5] = np.nan
    dataset = xr.Dataset({"red": (("y", "x"), values), name: (("y", "x"), values)})
    restored = hnn_cli.inpaint(dataset, method="interpolate")
    assert np.isfinite(restored["red"]).all() and np.isnan(restored[name][5, 5])
