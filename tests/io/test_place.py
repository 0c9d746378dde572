"""Georeferencing is neither lost nor invented."""

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio

from hnn_cli.formats import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

UTM, WGS84 = (rasterio.CRS.from_epsg(code).to_wkt() for code in (32633, 4326))
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229"
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}
MERCATOR_IN_KM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500.0,
    "false_northing": 0.0,
}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def first_pixel(path):
    """Its longitude and latitude, as GDAL reads the file."""
    with rasterio.open(path) as dataset:
        return pyproj.Transformer.from_crs(dataset.crs.to_wkt(), "OGC:CRS84", always_xy=True).transform(
            *dataset.xy(0, 0)
        )


def gridded(slope, mapping, units, x=0.0, y=0.0, step=1.0, name="cube", link="crs", place="crs"):
    return {
        name: ("band y x", slope, {"grid_mapping": link}),
        "y": ("y", y - step * np.arange(20), {"units": units}),
        "x": ("x", x + step * np.arange(26), {"units": units}),
        place: ("", 0, mapping),
    }


@pytest.mark.parametrize(
    ("mapping", "units", "x", "y", "step", "expected"),
    [
        ({"crs_wkt": UTM}, "km", 500, 4982.95, 1, (15, 45)),
        ({"crs_wkt": UTM}, "100 km", 5, 49.8295, 0.01, (15, 45)),
        ({"proj4": "+proj=utm +zone=33 +datum=WGS84 +units=km"}, "m", 5e5, 4982950, 30, (15, 45)),
        (MERCATOR_IN_KM, "kilometres", 500, 4982.95, 1, (15, 45)),
        ({"crs_wkt": WGS84}, "radians", np.pi / 12, np.pi / 4, 0.001, (15, 45)),
        # The worked example of the GOES-R Product User Guide.
        (GEOSTATIONARY, "rad", -0.024052, 0.095340, 0.000056, (-84.690932, 33.846162)),
        (POLE, "degrees", 0, 0, 0.11, (18, 50.75)),
    ],
)
def test_coordinates_count_in_their_own_units(
    tmp_path, netcdf, convert, slope, mapping, units, x, y, step, expected
):
    path = netcdf(gridded(slope, mapping, units, x, y, step))
    result = convert(open_cube(path), tmp_path / "out.tif")
    assert first_pixel(tmp_path / "out.tif") == pytest.approx(expected, abs=1e-4)
    convert(result, tmp_path / "out.nc")
    assert first_pixel(tmp_path / "out.nc") == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("link", "place"),
    [("utm", "utm"), ("../utm", "a/utm"), ("/c/utm", "c/utm"), ("wgs: lat lon utm: x y", "utm")],
)
def test_a_grid_mapping_in_another_group(netcdf, slope, link, place):
    variables = gridded(slope, {"crs_wkt": UTM}, "m", 5, 5, 10, "a/b/cube", link, place)
    grid = open_cube(netcdf({**variables, "wgs": ("", 0, {"crs_wkt": WGS84})})).info.grid
    assert (rasterio.CRS.from_wkt(grid.crs).to_epsg(), grid.transform[:6]) == (32633, (10, 0, 0, 0, -10, 10))


def test_a_system_that_the_coordinates_cannot_be_in_is_dropped(netcdf, slope):
    assert open_cube(netcdf(gridded(slope, {"crs_wkt": WGS84}, "m"))).info.grid.crs is None


@pytest.mark.parametrize("counted", [False, True], ids=["no coordinates", "pixel numbers"])
@pytest.mark.parametrize("ending", [".tif", ".img"])
def test_a_swath_gets_control_points_and_no_system(tmp_path, netcdf, convert, slope, ending, counted):
    rows, cols = np.mgrid[:20, :26]
    variables = {
        "reflectance": ("downtrack crosstrack bands", slope.transpose(1, 2, 0), {}),
        "location/lat": ("downtrack crosstrack", 40 + rows / 100 + cols / 500, {}),
        "location/lon": ("downtrack crosstrack", (179.9 + cols / 100 + 180) % 360 - 180, {}),
    }
    if counted:
        variables |= {"downtrack": ("downtrack", range(20), {}), "crosstrack": ("crosstrack", range(26), {})}
    source = open_cube(netcdf(variables, spatial_ref=WGS84, geotransform=[179.9, 0.01, 0, 41, 0, -0.01]))
    assert (source.info.grid.crs, source.info.grid.transform) == (None, None)
    convert(source, tmp_path / f"out{ending}")
    with rasterio.open(tmp_path / f"out{ending}") as dataset:
        assert dataset.crs is None
        assert rasterio.transform.from_gcps(dataset.gcps[0]) @ (20.5, 10.5) == pytest.approx((180.1, 40.14))


@pytest.mark.parametrize("ending", [".tif", ".img", ".nc"])
def test_a_system_without_a_transform_places_nothing(tmp_path, convert, cube, ending):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.update(cube=cube, epsg=32633)
    source = open_cube(tmp_path / "in.h5")
    assert convert(source, tmp_path / f"out{ending}").info.grid == source.info.grid
    with rasterio.open(tmp_path / f"out{ending}") as dataset:
        assert dataset.crs is None


@pytest.mark.parametrize("driver", ["GTiff", "COG"])
def test_a_system_that_needs_a_side_file_gets_one(tmp_path, geotiff, convert, slope, driver):
    path = geotiff(slope, crs=ROTATED, transform=rasterio.Affine(0.1, 0, -5, 0, -0.1, 5), driver=driver)
    convert(open_cube(path), tmp_path / "out.tif")
    assert first_pixel(tmp_path / "out.tif") == pytest.approx(first_pixel(path))
    convert(open_cube(geotiff(slope, "utm.tif", driver=driver)), tmp_path / "out.tif")
    assert [path.name for path in tmp_path.glob("out.*")] == ["out.tif"]


@pytest.mark.parametrize(
    ("epsg", "x", "y"), [(32633, 5e5, 4e6), (2263, 1e6, 2e5), (3857, 1e6, 6e6), (4326, 9, 45)]
)
def test_the_cf_parameters_alone_give_the_same_place(tmp_path, geotiff, convert, slope, epsg, x, y):
    path = geotiff(slope, crs=f"EPSG:{epsg}", transform=rasterio.Affine(0.5, 0, x, 0, -0.5, y))
    convert(open_cube(path), tmp_path / "out.nc")
    assert first_pixel(tmp_path / "out.nc") == pytest.approx(first_pixel(path))
    with netCDF4.Dataset(tmp_path / "out.nc", "a") as file:
        for name in ("crs_wkt", "spatial_ref", "GeoTransform"):
            file["spatial_ref"].delncattr(name)
    convert(open_cube(tmp_path / "out.nc"), tmp_path / "back.tif")
    assert first_pixel(tmp_path / "back.tif") == pytest.approx(first_pixel(path), abs=1e-4)


@pytest.mark.parametrize(
    ("units", "names"), [("degrees_east", ("lat", "lon")), ("km", ("y", "x")), ("", ("y", "x"))]
)
def test_coordinates_without_a_system_keep_their_unit_in_a_new_file(
    tmp_path, netcdf, save, slope, units, names
):
    source = open_cube(netcdf(gridded(slope, {}, units, 10, 50) | {"y": ("y", 50.0 - np.arange(20), {})}))
    save(tmp_path / "out.nc", source.info, source.read(source.info.whole))
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["cube"].dimensions[1:], vars(file[names[1]]).get("units", "")) == (names, units)
    with rasterio.open(tmp_path / "out.nc") as dataset:
        assert dataset.transform[:6] == (1, 0, 9.5, 0, -1, 50.5)


def test_a_rotated_pole_without_every_term(tmp_path, geotiff, convert, slope):
    path = geotiff(slope, crs=ROTATED, transform=rasterio.Affine(0.1, 0, -5, 0, -0.1, 5))
    convert(open_cube(path), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert vars(file["spatial_ref"]).items() >= POLE.items() - {("grid_north_pole_longitude", -162)}
    assert first_pixel(tmp_path / "out.nc") == pytest.approx(first_pixel(path))
