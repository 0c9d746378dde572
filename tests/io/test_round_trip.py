"""Any format to any other."""

import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hnn_cli.cube import Band, Block, CubeInfo, Grid, Window
from hnn_cli.formats import Outputs, create_cube, open_cube, writing

KEPT = ("shape", "bands", "dates", "dtype", "nodata", "grid", "wavelength_unit")


def tiles(info, rows, cols):
    return [
        Window(top, left, min(rows, info.rows - top), min(cols, info.cols - left))
        for top in range(0, info.rows, rows)
        for left in range(0, info.cols, cols)
    ]


def assert_holds(source, block):
    found = source.read(source.info.whole)
    assert np.array_equal(found.missing, block.missing)
    assert np.array_equal(found.values[~block.missing], block.values[~block.missing])


def plain_info(values, **more):
    rows, cols, bands, dates = values.shape
    return CubeInfo(rows, cols, (Band(),) * bands, (None,) * dates, values.dtype, **more)


@pytest.mark.parametrize("second", [".tif", ".img", ".h5", ".mat", ".nc"])
def test_everything_survives_two_formats(tmp_path, save, convert, series, suffix, second):
    info, block = series
    first = save(tmp_path / "a b [1] é" / f"один (1)!{suffix}", info, block)
    result = convert(first, tmp_path / f"two{second}")
    assert [getattr(result.info, key) for key in KEPT] == [getattr(info, key) for key in KEPT]
    assert info.tags.items() <= result.info.tags.items()
    assert_holds(result, block)


@pytest.mark.parametrize("ending", [".tif", ".img", ".nc"])
@pytest.mark.parametrize(
    ("epsg", "transform"),
    [
        (32633, (10, 0, 399960, 0, -20, 5800020)),
        (4326, (0.25, 0, -10, 0, -0.25, 50)),
        (3035, (5, 0, 5e6, 0, -5, 2e6)),
    ],
)
def test_gdal_reads_the_same_place_and_values(tmp_path, save, series, ending, epsg, transform):
    info, block = series
    info = replace(
        info, grid=Grid(rasterio.CRS.from_epsg(epsg).to_wkt(), Affine(*transform)), bands=info.bands[:1] * 3
    )
    save(tmp_path / f"cube{ending}", info, block)
    with rasterio.open(tmp_path / f"cube{ending}") as dataset:
        assert (dataset.crs.to_epsg(), dataset.transform[:6], dataset.nodata) == (epsg, transform, -9999)
        expected = np.where(block.missing, -9999, block.values)
        assert np.array_equal(dataset.read(5), expected[:, :, 1, 1])


@pytest.mark.parametrize(
    "transform",
    [(8.0, 3.0, 100.0, 1.0, -7.0, 900.0), (0.125, 0.0, -85.0, 0.0, 0.125, 33.0)],
    ids=["sheared", "south-up"],
)
def test_unusual_transforms_survive(tmp_path, save, series, suffix, transform):
    info = replace(series[0], grid=Grid(None, Affine(*transform)))
    assert save(tmp_path / f"cube{suffix}", info, series[1]).info.grid == info.grid


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40), st.integers(1, 4), st.integers(1, 3)),
    dtype=st.sampled_from(["uint8", "int8", "uint16", "int32", "int64", "float16", "float32", "float64"]),
    tile=st.tuples(st.integers(3, 40), st.integers(3, 40)),
    share=st.sampled_from([0, 0.2]),
)
def test_any_shape_type_and_windows(tmp_path, monkeypatch, save, suffix, shape, dtype, tile, share):
    monkeypatch.setattr(writing, "PIECE_BYTES", 2048)
    generator = np.random.default_rng(0)
    block = Block((generator.random(shape) * 100).astype(dtype), generator.random(shape) < share)
    info = plain_info(block.values)
    windows = tiles(info, *tile)
    source = pickle.loads(pickle.dumps(save(tmp_path / f"cube{suffix}", info, block, windows=windows[::-1])))
    assert_holds(source, block)
    whole, last = source.read(info.whole), windows[-1]
    assert np.array_equal(source.read(last).values, whole.values[last.slices], equal_nan=True)


def test_gaps_in_bytes_that_use_every_value_widen_the_type(tmp_path, save, suffix):
    values = np.arange(16 * 16 * 4).astype(np.uint8).reshape(16, 16, 4, 1)
    missing = np.zeros(values.shape, bool)
    missing[0, 0, 0] = True
    source = save(tmp_path / f"cube{suffix}", plain_info(values), Block(values, missing))
    assert source.info.dtype == np.int16
    assert_holds(source, Block(values, missing))


def test_a_layer_takes_the_grid_but_not_the_meaning_of_its_model(tmp_path, save, series, suffix):
    info, block = series
    model = save(tmp_path / f"cube{suffix}", replace(info, bands=info.bands[:1] * 3), block)
    layer = Block(block.missing.astype(np.uint8), np.zeros(info.shape, bool))
    described = replace(model.info, dtype=np.dtype("uint8"), nodata=None, bands=(Band(),) * 3)
    result = save(tmp_path / f"layer{suffix}", described, layer, model)
    assert (result.info.nodata, result.info.bands[0].scale, result.info.grid) == (None, 1, info.grid)
    assert_holds(result, layer)


@pytest.mark.parametrize("ending", [".tif", ".img", ".h5", ".nc", ".mat"])
def test_windows_never_need_the_whole_cube_in_memory(tmp_path, monkeypatch, save, series, ending):
    monkeypatch.setattr(writing, "PIECE_BYTES", 1 << 17)
    monkeypatch.setattr("hnn_cli.formats.multidim.mat.MAX_NEW_V5_BYTES", 0)
    save(tmp_path / f"loads the libraries{ending}", *series)
    info = CubeInfo(640, 640, (Band(),) * 4, (None,), np.dtype("float32"))
    tile = Block(np.ones((128, 128, 4, 1), np.float32), np.zeros((128, 128, 4, 1), bool))
    tracemalloc.start()
    with Outputs([], False) as outputs, create_cube(outputs, tmp_path / f"cube{ending}", info) as sink:
        for window in tiles(info, 128, 128):
            sink.write(window, tile)
    total = open_cube(tmp_path / f"cube{ending}").read(Window(300, 300, 100, 100)).values.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 100 * 100 * 4
    assert peak < 640 * 640 * 4 * 4 / 3


def test_hdf5_loads_no_other_format_library(tmp_path, save, series):
    path = save(tmp_path / "cube.h5", *series).paths[0]
    script = """
import sys
from hnn_cli.formats import Outputs, create_cube, open_cube
source = open_cube(sys.argv[1])
with Outputs([], True) as outputs, create_cube(outputs, sys.argv[1], source.info, source) as sink:
    sink.write(source.info.whole, source.read(source.info.whole))
print(*{"h5py", "netCDF4", "psutil", "rasterio", "scipy", "tifffile"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).split() == ["h5py"]
