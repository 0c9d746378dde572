import json
from datetime import datetime

import netCDF4
import numpy as np
import pytest
import rasterio
from affine import Affine

from hnn_cli.cli.main import main
from hnn_cli.cube import Band, Block, CubeInfo, Grid
from hnn_cli.formats import Outputs, create_cube, open_cube


@pytest.fixture(params=[".tif", ".img", ".h5", ".mat", ".nc"])
def suffix(request):
    return request.param


@pytest.fixture(scope="session")
def real_files(shared):
    """For each real file: its path, what two independent readers found in it, and the --var that it needs."""
    folder = shared / "data" / "formats"
    files = json.loads((folder / "expected.json").read_text())["files"]
    return {
        name: (folder / name, facts, "tas" if "south_up" in name else None) for name, facts in files.items()
    }


@pytest.fixture
def save():
    """Writes a block, whole or in the given windows, and opens the result."""

    def save(path, info, block, like=None, windows=None):
        with Outputs([], overwrite=True) as outputs, create_cube(outputs, path, info, like) as sink:
            for window in windows or [info.whole]:
                sink.write(window, Block(block.values[window.slices], block.missing[window.slices]))
        return open_cube(path)

    return save


@pytest.fixture
def convert(save):
    def convert(source, path):
        return save(path, source.info, source.read(source.info.whole), source)

    return convert


@pytest.fixture
def series():
    """A small cube with every kind of metadata, and with text that is special in some format."""
    info = CubeInfo(
        rows=21,
        cols=34,
        bands=(
            Band("blue {1}, ü", 1e-4, -0.1, "1", 490.5, 65.0, tags={"sensor": "MSI"}),
            Band("=red; <a> & b", 1e-4, -0.1, "1", 665.0, 30.0, bad=True),
            Band("nir", 2e-4, 0.0, None, 842.0, 115.0),
        ),
        dates=(datetime(2020, 1, 5), datetime(2020, 2, 9, 10, 30, 15)),
        dtype=np.dtype("int16"),
        nodata=-9999,
        grid=Grid(rasterio.CRS.from_epsg(32633).to_wkt(), Affine(10.0, 0.0, 399960.0, 0.0, -20.0, 5800020.0)),
        wavelength_unit="Nanometers",
        tags={"hnn_settings": '{"rank": 3, "note": "5% }"}', "Two Words": "a\nb"},
        axes="yxbt",
    )
    generator = np.random.default_rng(0)
    values = generator.integers(0, 9000, info.shape).astype(info.dtype)
    return info, Block(values, generator.random(info.shape) < 0.1)


@pytest.fixture
def cube():
    return np.random.default_rng(1).random((13, 18, 5), np.float32)


@pytest.fixture
def values_of():
    """The whole of a source, without a date axis of length 1."""

    def values_of(source):
        values = source.read(source.info.whole).values
        return values[..., 0] if values.shape[3] == 1 else values

    return values_of


@pytest.fixture
def slope():
    """Four bands, stored first, whose gaps any method fills to within a few counts."""
    rows, cols = np.mgrid[:20, :26]
    return np.stack([1000 * band + 2 * rows + cols for band in range(1, 5)]).astype(np.int16)


@pytest.fixture
def geotiff(tmp_path):
    """Writes (layers, rows, cols) as GDAL does by default. `labels` are set as attributes of the dataset."""

    def geotiff(layers, name="in.tif", labels=None, tags=None, **options):
        place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
        size = dict(zip(("count", "height", "width"), layers.shape, strict=True))
        with rasterio.open(tmp_path / name, "w", dtype=layers.dtype, **size, **place | options) as dataset:
            dataset.write(layers)
            dataset.update_tags(**tags or {})
            for key, value in (labels or {}).items():
                setattr(dataset, key, value)
        return tmp_path / name

    return geotiff


@pytest.fixture
def netcdf(tmp_path):
    """Writes variables given as name=(dimensions, values, attributes). A name may start with groups."""

    def netcdf(variables, model="NETCDF4", **attributes):
        with netCDF4.Dataset(tmp_path / "in.nc", "w", format=model) as file:
            file.setncatts(attributes)
            for name, (dimensions, values, own) in variables.items():
                values = np.asarray(values)
                for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, length)
                array = file.createVariable(
                    name, values.dtype, dimensions.split(), fill_value=own.get("_FillValue")
                )
                array[...] = values
                array.setncatts({key: value for key, value in own.items() if key != "_FillValue"})
        return tmp_path / "in.nc"

    return netcdf


@pytest.fixture
def inpaint():
    """Runs the command with its plainest method, and returns the exit code."""

    def inpaint(source, target, *flags):
        return main(["inpaint", str(source), "-o", str(target), "--method", "interpolate", "--quiet", *flags])

    return inpaint
