"""Each way in which a file marks missing entries, and fills that must not look like them."""

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.cube import Block
from hnn_cli.cube.values import to_stored
from hnn_cli.formats import open_cube, open_layer

GAP = np.s_[:, 5:9, 6:10]


def missing_in(path):
    source = open_cube(path)
    return source.read(source.info.whole).missing[..., 0].transpose(2, 0, 1)


def gap_of(layers):
    gap = np.zeros(layers.shape, bool)
    gap[GAP] = True
    return gap


def test_nodata_of_each_band_counts_in_that_band_alone(tmp_path, geotiff, inpaint, slope):
    markers = [-9999, 1000, None, -1]
    stored = slope.copy()
    stored[GAP] = np.reshape([-9999, 1000, -9999, -1], (4, 1, 1))
    path = geotiff(stored)
    bands = (
        f'<PAMRasterBand band="{band}"><NoDataValue>{marker}</NoDataValue></PAMRasterBand>'
        for band, marker in enumerate(markers, 1)
        if marker
    )
    (tmp_path / "in.tif.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    with rasterio.open(path) as dataset:
        assert np.array_equal(missing_in(path), dataset.read_masks() == 0)
    assert missing_in(path).sum() == 3 * 16
    assert inpaint(path, tmp_path / "out.tif") == 0
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert dataset.read_masks().all()


def test_nodata_values_hides_a_pixel_only_where_all_bands_match(tmp_path, geotiff, inpaint, slope):
    slope[GAP], slope[0, 0, 0] = 0, 0
    path = geotiff(slope, tags={"NODATA_VALUES": "0 0 0 0"})
    assert np.array_equal(missing_in(path), gap_of(slope))
    assert inpaint(path, tmp_path / "out.tif", "--filled-mask", str(tmp_path / "filled.tif")) == 0
    with rasterio.open(tmp_path / "filled.tif") as dataset:
        assert dataset.read_masks().all()


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"])
def test_the_default_fill_is_missing_except_in_bytes(netcdf, slope, dtype):
    stored = (slope % 100).astype(dtype)
    stored[GAP] = netCDF4.default_fillvals[dtype]
    path = netcdf({"cube": ("band y x", stored, {})})
    assert np.array_equal(missing_in(path), gap_of(slope) & (stored.itemsize > 1))


def test_a_value_that_equals_the_default_fill_stays_a_value(tmp_path, geotiff, convert, slope):
    saturated = np.where(gap_of(slope), 65535, slope.astype(np.uint16))
    assert not missing_in(convert(open_cube(geotiff(saturated)), tmp_path / "out.nc").paths[0]).any()
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["cube"][:].tolist() == saturated.tolist()


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"_FillValue": np.int16(-1), "missing_value": np.int16([4, 5])}, [3, 6, 3, -2, -32767, 9]),
        ({"_FillValue": np.int16(0), "valid_range": np.int16([0, 5])}, [4, 5, 3, 1, 1, 5]),
        ({"missing_value": np.int16(9), "valid_max": np.int16(9)}, [4, 5, 3, -2, -32766, 9]),
    ],
)
def test_a_fill_reads_back_as_a_value(tmp_path, netcdf, save, attributes, expected):
    source = open_cube(netcdf({"cube": ("y x", np.ones((2, 3), np.int16), attributes)}))
    fills = np.int16([4, 5, 3, -2, -32767, 9]).reshape(source.info.shape)
    save(tmp_path / "out.nc", source.info, Block(fills, fills == source.info.nodata), source)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["cube"][:].filled(9).ravel().tolist() == expected
        assert np.ma.count_masked(file["cube"][:]) == (source.info.nodata == 9)


@given(st.floats(-5, 260), st.sets(st.sampled_from([0, 1, 2, 100, 101, 250, 253, 254, 255]), min_size=1))
def test_a_fill_takes_the_nearest_value_that_is_free(value, markers):
    nodata, *reserved = markers
    (stored,) = to_stored(np.array([value]), np.dtype("uint8"), nodata, reserved).tolist()
    assert stored not in markers
    assert abs(stored - value) == pytest.approx(min(abs(free - value) for free in set(range(256)) - markers))


def test_the_fill_value_of_an_hdf5_dataset_marks_what_was_not_written(tmp_path, slope):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("cube", (20, 26, 4), "i2", fillvalue=-9999)[3:] = slope.transpose(1, 2, 0)[3:]
    assert missing_in(tmp_path / "in.h5").sum() == 3 * 26 * 4


@pytest.mark.parametrize("last", [0, 255])
def test_a_fourth_date_is_not_alpha(geotiff, slope, last):
    series = (slope % 200).astype(np.uint8)
    series[3] = last
    dates = {"descriptions": [f"2021-03-0{day}" for day in range(1, 5)]}
    assert open_cube(geotiff(series, labels=dates)).info.shape[2:] == (1, 4)
    assert open_cube(geotiff(series), axes="tyx").info.shape[2:] == (1, 4)
    assert len(open_cube(geotiff(series)).info.bands) == (3 if last else 4)


def test_a_mask_has_alpha_only_if_it_is_an_opaque_grey_picture(geotiff, slope):
    mask = np.zeros(slope.shape, np.uint8)
    for cloud in (np.s_[3, :4], np.s_[3], np.s_[0, :4]):
        mask[cloud] = 255
        assert len(open_layer(geotiff(mask)).info.bands) == 4
    mask[1:3] = mask[0]
    assert len(open_layer(geotiff(mask)).info.bands) == 3


def test_no_fill_takes_any_of_several_given_nodata_values(tmp_path, geotiff, inpaint, slope):
    codes = [1020, 1021, 1040]
    assert inpaint(geotiff(slope), tmp_path / "out.tif", *(f"--nodata={code}" for code in codes)) == 0
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert not np.isin(dataset.read(), codes).any()
        assert np.allclose(dataset.read(), slope, atol=3)
