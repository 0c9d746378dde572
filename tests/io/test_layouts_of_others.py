"""Small files laid out as other programs and providers do it. They need no data from outside."""

from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

WAVELENGTHS = [450.0, 550.0, 650.0, 850.0]


def through_gdal(path, layers, **options):
    with rasterio.open(path, "w", "GTiff", 26, 20, 4, dtype=layers.dtype, nodata=-9999, **options) as dataset:
        dataset.write(layers)


def big_tiled_tiff(path, layers):
    through_gdal(path, layers, bigtiff="YES", endianness="BIG", tiled=True, compress="lzw", predictor=2)
    return lambda info: info.format == "GeoTIFF"


def control_points_tiff(path, layers):
    points = [GroundControlPoint(row, col, 9 + col / 64, 45 - row / 64) for row in (0, 20) for col in (0, 26)]
    through_gdal(path, layers, gcps=points, crs="EPSG:4326", compress="zstd")
    return lambda info: info.grid.gcps[3] == (20, 26, 9.40625, 44.6875, 0)


def rational_polynomials_tiff(path, layers):
    terms = {
        f"{name}_{part}": 2.0
        for name in ("line", "samp", "lat", "long", "height")
        for part in ("off", "scale")
    }
    terms |= {f"{name}_{part}_coeff": [0.5] * 20 for name in ("line", "samp") for part in ("num", "den")}
    through_gdal(path, layers, rpcs=RPC(**terms))
    return lambda info: terms.items() <= info.grid.rpcs.items()


def imagej_tiff(path, layers):
    floats = np.where(layers < 0, np.nan, layers).astype(np.float32)
    tifffile.imwrite(path, floats, imagej=True, metadata={"axes": "CYX"})
    return lambda info: info.format == "TIFF"


def neon_h5(path, layers):
    with h5py.File(path, "w") as file:
        site = file.create_group("SITE/Reflectance")
        site["Reflectance_Data"] = layers.transpose(1, 2, 0)
        site["Reflectance_Data"].attrs.update(
            Data_Ignore_Value=-9999.0, Scale_Factor=1e4, Dimension_Labels="Line, Sample, Wavelength"
        )
        site["Metadata/Spectral_Data/Wavelength"] = WAVELENGTHS
        site["Metadata/Coordinate_System/EPSG Code"] = "32611"
        site["Metadata/Coordinate_System/Map_Info"] = "UTM, 1, 1, 257000, 4112000, 1, 1, 11, North, WGS-84"
    place = (1, 0, 257000, 0, -1, 4112000)
    return lambda info: (
        (info.bands[3].scale, info.bands[3].wavelength, info.grid.transform[:6]) == (1e-4, 850, place)
    )


def prisma_he5(path, layers):
    with h5py.File(path, "w") as file:
        swath = file.create_group("HDFEOS/SWATHS/PRS_L2D_HCO")
        swath["Data Fields/VNIR_Cube"] = layers.transpose(1, 0, 2)
        swath["Data Fields/VNIR_Cube"].attrs["_FillValue"] = -9999
        swath["Geolocation Fields/Latitude"], swath["Geolocation Fields/Longitude"] = np.mgrid[:20, :26] / 64
        file.attrs.update(List_Cw_Vnir=WAVELENGTHS, List_Cw_Swir=[1e3] * 26, Epsg_Code=32632)
        file.attrs["List_Cw_Vnir_Flags"] = [1, 1, 1, 1]
    return lambda info: (info.bands[3].wavelength, info.wavelength_unit, info.grid.crs) == (850, "nm", None)


def octave_h5(path, layers):
    with h5py.File(path, "w") as file:
        file["cube/value"] = np.where(layers < 0, np.nan, layers).transpose(0, 2, 1)
        file["cube"].attrs["OCTAVE_NEW_FORMAT"] = 1
    return lambda info: info.axes == "bxy"


def bands_first_mat(path, layers):
    arrays = {"cube": np.where(layers < 0, np.nan, layers), "wavelength": WAVELENGTHS}
    scipy.io.savemat(path, arrays, do_compression=True)
    return lambda info: info.axes == "byx"


def matlab_73_mat(path, layers):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset(
            "scene/cube", data=np.where(layers < 0, np.nan, layers).transpose(0, 2, 1), compression=3
        )
        file["scene/cube"].attrs["MATLAB_class"] = np.bytes_("double")
        file["band_names"] = np.array([[*b"bgrn"]], np.uint16)
        file["band_names"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return lambda info: (info.variable, info.bands[3].name) == ("scene.cube", "n")


def south_up_nc(path, layers):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, length in zip(("band", "lat", "lon"), layers.shape, strict=True):
            file.createVariable(name, "f4", (file.createDimension(name, length),))[:] = (
                np.arange(length) + 7.5
            )
        file.createVariable("tas", "i2", ("band", "lat", "lon"), fill_value=-9999)[:] = layers
        file["tas"].setncatts({"scale_factor": 0.01, "add_offset": 273.0})
    return lambda info: (info.grid.transform[:6], info.bands[0].offset) == ((1, 0, 7, 0, 1, 7), 273)


@pytest.fixture(
    params=[
        *(big_tiled_tiff, control_points_tiff, rational_polynomials_tiff, imagej_tiff),
        *(neon_h5, prisma_he5, octave_h5, bands_first_mat, matlab_73_mat, south_up_nc),
    ]
)
def written(request, tmp_path, slope):
    """A file with a gap, and a test of what only its layout has."""
    path = tmp_path / ".".join(request.param.__name__.rsplit("_", 1))
    layers = slope.copy()
    layers[:, 5:8, 6:9] = -9999
    return path, request.param(path, layers)


def test_it_is_read_and_restored_in_its_own_layout(tmp_path, inpaint, values_of, written, slope):
    path, is_understood = written
    assert inpaint(path, tmp_path / f"out{path.suffix}") == 0
    old, new = open_cube(path), open_cube(tmp_path / f"out{path.suffix}")
    assert is_understood(old.info)
    assert old.read(old.info.whole).missing.sum() == 4 * 9
    assert np.allclose(values_of(new), slope.transpose(1, 2, 0), atol=5)
    for key in ("dtype", "axes", "variable", "format", "bands", "grid"):
        assert getattr(new.info, key) == getattr(old.info, key)


def test_it_survives_another_format(tmp_path, convert, written, suffix):
    old = open_cube(written[0])
    new = convert(old, tmp_path / f"out{suffix}")
    grid = old.info.grid
    if grid.unit == "degrees" and suffix in (".tif", ".img"):
        assert rasterio.CRS.from_user_input(new.info.grid.crs).to_epsg() == 4326
        grid = replace(grid, crs=new.info.grid.crs)
    assert (new.info.bands, new.info.grid) == (old.info.bands, grid)
    before, after = old.read(old.info.whole), new.read(old.info.whole)
    assert np.array_equal(after.missing, before.missing)
    assert np.array_equal(after.values[~after.missing], before.values[~before.missing])


def test_a_damaged_copy_is_read_or_refused(tmp_path, capfd, written):
    intact, refused = written[0].read_bytes(), 0
    generator = np.random.default_rng(0)
    for turn in range(12):
        data = np.frombuffer(intact, np.uint8).copy()
        data[generator.integers(0, min(len(data), 3000), 8)] = generator.integers(0, 256, 8)
        path = tmp_path / f"{turn}{written[0].suffix}"
        path.write_bytes(data.tobytes() if turn else intact[: len(intact) // 2])
        try:
            source = open_cube(path)
            source.read(source.info.whole)
        except InputError:
            refused += 1
        assert refused, "half a file was read"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "units", "is_degrees"),
    [
        *(("x", units, True) for units in ("degrees_east", "degree_E", "degreesE", "Degrees East", "deg_e")),
        *(("lon", units, True) for units in ("degrees", "deg", "")),
        ("x", "degrees", False),
        ("lon", "km", False),
    ],
)
def test_longitude_is_known_by_its_name_or_its_unit(tmp_path, name, units, is_degrees):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for axis in "y", name:
            file.createVariable(axis, "f4", (file.createDimension(axis, 6),))[:] = np.arange(6)
        file[name].units = units
        file.createVariable("tas", "f4", ("y", name))[:] = 1
    assert (open_cube(tmp_path / "a.nc").info.grid.unit == "degrees") == is_degrees
