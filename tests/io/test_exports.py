"""Dates and coordinates as AppEEARS, stackstac, R and Earth Engine export them."""

from datetime import datetime

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine

from hnn_cli.formats import open_cube

TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
SPEC = (
    "RasterSpec(epsg=32633, bounds=(np.float64(500000.0), 4999940, 500080, 5000000), resolutions_xy=(10, 10))"
)


def write(path, inset=0.5, rows=range(6), cols=range(8), time=None, root=(), **attrs):
    """`inset` is where in a pixel its coordinates lie, from its top left corner."""
    axes = {
        "time": [0, 16],
        "y": 5e6 - 10 * (np.array(rows) + inset),
        "x": 5e5 + 10 * (np.array(cols) + inset),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].setncatts(time or {})
        file.setncatts(dict(root))
        file.createVariable("cube", "i2", tuple(axes)).setncatts(attrs)
        file["cube"][:] = 1
    return path


STATEMENTS = [
    {"spec": SPEC},
    {"transform": str(TRANSFORM)},
    {"transform": list(TRANSFORM)},
    {"root": {"transform": repr(TRANSFORM)}},
    {"GeoTransform": "500000 10 0 5000000 0 -10"},
    {"bounds": [500_000, 4_999_940, 500_080, 5_000_000]},
]


@pytest.mark.parametrize("stated", STATEMENTS)
@pytest.mark.parametrize("inset", [0, 0.5])
def test_corners_and_centres_give_one_transform_that_lasts(tmp_path, convert, save, stated, inset):
    source = open_cube(write(tmp_path / "in.nc", inset, **stated))
    assert source.info.grid.transform == TRANSFORM
    assert convert(source, tmp_path / "copy.nc").info.grid.transform == TRANSFORM
    assert (
        save(tmp_path / "new.nc", source.info, source.read(source.info.whole)).info.grid == source.info.grid
    )


def test_corners_are_still_told_after_a_crop_and_a_flip(tmp_path):
    grid = open_cube(write(tmp_path / "in.nc", 0, range(4, 1, -1), range(3, 8), spec=SPEC)).info.grid
    assert grid.transform == Affine(10, 0, 500_030, 0, 10, 4_999_950)
    assert rasterio.CRS.from_wkt(grid.crs).to_epsg() == 32633


@pytest.mark.parametrize(
    "stated",
    [{}, {"transform": [5, 0, 5e5, 0, -5, 5e6]}, {"bounds": [500_000, 4_999_950, 500_070, 5_000_000]}],
)
def test_coordinates_are_centres_unless_edges_of_their_own_grid_say_otherwise(tmp_path, stated):
    transform = open_cube(write(tmp_path / "in.nc", 0, **stated)).info.grid.transform
    assert transform == Affine(10, 0, 499_995, 0, -10, 5_000_005)


@pytest.mark.parametrize("inset", [0, 0.5, 1])
def test_the_bounds_of_cells_say_where_their_coordinates_lie(tmp_path, inset):
    with netCDF4.Dataset(write(tmp_path / "in.nc", inset), "a") as file:
        file.createDimension("ends", 2)
        for name, step in ("y", -10), ("x", 10):
            edges = file[name][:][:, None] + step * (np.arange(2) - inset)
            file.createVariable(f"{name}_bounds", "f8", (name, "ends"))[:] = edges
            file[name].bounds = f"{name}_bounds"
    assert open_cube(tmp_path / "in.nc").info.grid.transform == TRANSFORM


@pytest.mark.parametrize(
    ("epoch", "root", "first"),
    [
        ("2000-01-01 00:00:00", {}, datetime(2000, 1, 1)),
        ("2021-01-01", {"source": "AppEEARS v3.44"}, datetime(2021, 1, 1)),
        ("2021-01-01", {}, datetime(2021, 1, 14)),
    ],
)
def test_the_julian_calendar_of_appeears_is_the_ordinary_one(tmp_path, convert, epoch, root, first):
    path = write(tmp_path / "in.nc", time={"units": f"days since {epoch}", "calendar": "julian"}, root=root)
    rasterio.shutil.copy(path, tmp_path / "gdal.tif", driver="GTiff")
    for source in (
        open_cube(path),
        convert(open_cube(path), tmp_path / "out.nc"),
        open_cube(tmp_path / "gdal.tif"),
    ):
        assert source.info.dates[0] == first


@pytest.mark.parametrize(("driver", "name"), [("GTiff", "in.tif"), ("ENVI", "in.img")])
@pytest.mark.parametrize(
    ("layers", "are_months"),
    [
        (("2020-11", "2020-12"), True),
        (("X2020.11", "X2020.12"), True),
        (("Nov 2020", "2020_December"), True),
        (("2020.11", "2020.12"), False),
        (("2020 nm", "2030 nm"), False),
    ],
)
def test_layers_named_by_month_are_dates(tmp_path, driver, name, layers, are_months):
    with rasterio.open(tmp_path / name, "w", driver, 4, 4, 2, transform=TRANSFORM, dtype="uint16") as file:
        file.write(np.ones((2, 4, 4), "u2"))
        file.descriptions = layers
    expected = (datetime(2020, 11, 1), datetime(2020, 12, 1)) if are_months else (None,)
    assert open_cube(tmp_path / name).info.dates == expected
