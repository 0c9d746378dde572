"""HDF5, MAT and NetCDF: finding the cube, and keeping what lies around it."""

import json
from datetime import datetime

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io

from hnn_cli.cube import Block
from hnn_cli.errors import InputError
from hnn_cli.formats import list_variables, open_cube, open_layer
from hnn_cli.options.resources import SAMPLES


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(array).T for name, array in arrays.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(
    params=[(".h5", write_hdf5), (".mat", scipy.io.savemat), (".mat", write_v73)], ids=["h5", "v5", "v7.3"]
)
def container(request, tmp_path):
    def container(**arrays):
        suffix, write = request.param
        write(tmp_path / f"in{suffix}", arrays)
        return tmp_path / f"in{suffix}"

    return container


def write_netcdf(path, values, dimensions, model="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=model) as file:
        for name, length in zip(dimensions, values.shape, strict=True):
            file.createDimension(name, length)
        array = file.createVariable(
            "data", values.dtype, dimensions, fill_value=attributes.pop("_FillValue", None)
        )
        array[:] = values
        array.setncatts(attributes)
    return path


def test_several_cubes_need_var_and_the_others_are_kept(tmp_path, container, convert, values_of, cube):
    path = container(clean=cube, noisy=cube + 1)
    with pytest.raises(InputError, match=r"clean \(13 × 18 × 5\), noisy .*--var"):
        open_cube(path)
    with pytest.raises(InputError, match="--var one of: clean"):
        open_cube(path, "other")
    result = convert(open_cube(path, "noisy"), tmp_path / f"out{path.suffix}")
    assert (result.info.variable, result.info.format) == ("noisy", open_cube(path, "noisy").info.format)
    assert np.array_equal(values_of(result), cube + 1)
    assert np.array_equal(values_of(open_cube(result.paths[0], "clean")), cube)


def test_masks_and_vectors_are_not_taken_for_the_cube(container, cube):
    path = container(image=cube, mask=(cube > 0.5).astype("uint8"), wavelengths=np.arange(400.0, 405))
    assert (open_cube(path).info.variable, open_layer(path).info.variable) == ("image", "mask")
    assert open_cube(path).info.bands[4].wavelength == 404
    assert sorted(list_variables(path)) == ["image", "mask"]


def test_given_axes_are_kept_in_the_output(tmp_path, container, convert, values_of, cube):
    path = container(cube=cube.transpose(2, 0, 1))
    result = convert(open_cube(path, axes="B,Y,X"), tmp_path / f"out{path.suffix}")
    assert np.array_equal(values_of(result), cube)
    assert open_cube(result.paths[0], axes="yxb").info.shape == (5, 13, 18, 1)


@pytest.mark.parametrize("axes", ["yx", "yxbt", "yyb", "xbt", "abc"])
def test_wrong_axes_are_named(container, cube, axes):
    with pytest.raises(InputError, match=f"axes=.{axes}"):
        open_cube(container(cube=cube), axes=axes)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((4, 4, 3), complex), "complex"),
        (np.ones(9), "no numeric array"),
        (np.ones((2,) * 5), "not a cube"),
    ],
)
def test_arrays_that_are_no_cube(tmp_path, array, message):
    write_hdf5(tmp_path / "in.h5", {"cube": array})
    scipy.io.savemat(tmp_path / "in.mat", {"cube": array})
    for name in ("in.h5", "in.mat"):
        with pytest.raises(InputError, match=message):
            open_cube(tmp_path / name)


@pytest.mark.parametrize("dates", [[737791.0, 737792.5], [20200101, 20200102]], ids=["datenum", "digits"])
def test_dates_beside_the_cube(container, cube, dates):
    info = open_cube(container(cube=cube[:, :, :2], dates=np.array(dates))).info
    assert (info.shape[2:], info.dates[0], info.dates[1].day) == ((1, 2), datetime(2020, 1, 1), 2)


def test_one_variable_for_each_band(tmp_path, container, convert, values_of, cube):
    path = container(first=cube, second=cube + 1)
    result = convert(open_cube(path, "second,first"), tmp_path / f"out{path.suffix}")
    assert np.array_equal(values_of(result), np.stack([cube + 1, cube], axis=2))
    assert [band.name for band in result.info.bands] == ["second", "first"]


@pytest.mark.parametrize("write", [scipy.io.savemat, write_v73])
def test_bands_by_pixels(tmp_path, convert, values_of, cube, write):
    matrix = np.array([cube[row, col] for col in range(18) for row in range(13)]).T
    write(tmp_path / "in.mat", {"Y": matrix, "A": matrix[:2], "nRow": np.uint8(13), "nCol": np.uint8(18)})
    result = convert(open_cube(tmp_path / "in.mat"), tmp_path / "out.mat")
    assert np.array_equal(values_of(result), cube)
    assert result.pixel_axis == 1
    write(tmp_path / "sizeless.mat", {"Y": matrix})
    with pytest.raises(InputError, match="nRow and nCol"):
        open_cube(tmp_path / "sizeless.mat")


def test_a_struct_keeps_its_other_fields(tmp_path, save, cube):
    scipy.io.savemat(tmp_path / "in.mat", {"scene": {"data": cube, "about": {"site": "Reno"}}, "n": 3})
    source = open_cube(tmp_path / "in.mat")
    block = source.read(source.info.whole)
    block.values[:] += 1
    save(tmp_path / "out.mat", source.info, block, source)
    written = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert np.array_equal(written["scene"]["data"], cube + 1)
    assert (written["scene"]["about"], written["n"]) == ({"site": "Reno"}, 3)


def test_a_large_mat_is_version_73(tmp_path, monkeypatch, save, series):
    monkeypatch.setattr("hnn_cli.formats.multidim.mat.MAX_NEW_V5_BYTES", 100)
    info, block = series
    assert save(tmp_path / "out.mat", info, block).info.bands == info.bands
    assert scipy.io.matlab.matfile_version(tmp_path / "out.mat") == (2, 0)
    with h5py.File(tmp_path / "out.mat") as file:
        assert file["cube"].attrs["MATLAB_class"] == b"int16"
        assert np.array_equal(file["cube"][()].T, np.where(block.missing, -9999, block.values))


def test_hdf5_labels_scales_and_attributes_stay(tmp_path, convert, values_of, cube):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset("a/b", data=cube.transpose(2, 0, 1), compression="lzf")
        dataset.attrs["note"] = "kept"
        file["wavelength"] = np.arange(5.0)
        file["wavelength"].make_scale()
        dataset.dims[0].attach_scale(file["wavelength"])
        dataset.dims[1].label, dataset.dims[2].label = "y", "x"
    assert np.array_equal(values_of(convert(open_cube(tmp_path / "in.h5"), tmp_path / "out.h5")), cube)
    with h5py.File(tmp_path / "out.h5") as file:
        dataset = file["a/b"]
        assert (dataset.attrs["note"], dataset.dims[0][0].name, dataset.dims[2].label) == (
            "kept",
            "/wavelength",
            "x",
        )
        assert dataset.compression == "gzip"


def test_a_newer_record_is_refused(tmp_path, save, series):
    save(tmp_path / "cube.h5", *series)
    with h5py.File(tmp_path / "cube.h5", "r+") as file:
        record = json.loads(file["cube"].attrs["hnn_metadata"])
        assert record["version"] == 1
        file["cube"].attrs["hnn_metadata"] = json.dumps({**record, "version": 2})
    with pytest.raises(InputError, match="Upgrade hnn"):
        open_cube(tmp_path / "cube.h5")


def test_netcdf_keeps_its_other_variables(tmp_path, convert):
    source = open_cube(SAMPLES / "sentinel2_cloudy.nc")
    assert (source.info.variable, open_layer(source.paths[0]).info.variable) == ("B2,B3,B4,B8", "SCL")
    convert(source, tmp_path / "out.nc")
    with netCDF4.Dataset(source.paths[0]) as old, netCDF4.Dataset(tmp_path / "out.nc") as new:
        assert list(new.variables) == list(old.variables)
        for name, variable in old.variables.items():
            assert np.array_equal(new[name][...], variable[...])
            assert vars(new[name]) == vars(variable)


def test_netcdf_dimensions_give_the_order_or_ask_for_it(tmp_path, values_of, cube):
    named = write_netcdf(tmp_path / "named.nc", cube.transpose(1, 2, 0), ("lon", "level", "lat"))
    assert np.array_equal(values_of(open_cube(named)), cube)
    unnamed = write_netcdf(tmp_path / "unnamed.nc", cube, ("dim_0", "dim_1", "dim_2"))
    with pytest.raises(InputError, match="axes"):
        open_cube(unnamed)
    assert np.array_equal(values_of(open_cube(unnamed, axes="yxb")), cube)


def test_netcdf_missing_values_and_valid_range(tmp_path, save):
    values = np.array([[-1, 7, 8], [101, 50, 100]], np.int16)
    rules = {"_FillValue": -1, "missing_value": np.int16([7, 8]), "valid_range": np.int16([0, 100])}
    source = open_cube(write_netcdf(tmp_path / "in.nc", values, ("y", "x"), **rules))
    assert source.read(source.info.whole).missing.ravel().tolist() == [True] * 4 + [False] * 2
    restored = np.int16([0, 120, -5, 3, 50, 100]).reshape(source.info.shape)
    save(tmp_path / "out.nc", source.info, Block(restored, restored == 0), source)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["data"][:].tolist() == [[None, 100, 0], [3, 50, 100]]


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_classic_netcdf_unsigned_and_truncated(tmp_path, convert, values_of, model):
    values = np.uint8([[1, 200], [255, 3]])
    path = write_netcdf(
        tmp_path / "in.nc", values.view("i1"), ("y", "x"), model, _Unsigned="true", _FillValue=-1
    )
    result = convert(open_cube(path), tmp_path / "out.nc")
    assert (result.info.nodata, values_of(result)[..., 0].tolist()) == (255, values.tolist())
    assert (tmp_path / "out.nc").read_bytes()[:4] == path.read_bytes()[:4]
    path.write_bytes(path.read_bytes().rstrip(b"\0")[:-1])
    with pytest.raises(InputError, match="truncated"):
        open_cube(path)


def test_netcdf_system_from_cf_parameters_alone(tmp_path, cube):
    path = write_netcdf(tmp_path / "in.nc", cube[:, :, 0], ("y", "x"), grid_mapping="projection")
    with netCDF4.Dataset(path, "a") as file:
        mapping = file.createVariable("projection", "i4")
        mapping.grid_mapping_name = "lambert_azimuthal_equal_area"
        mapping.setncatts({"longitude_of_projection_origin": 10.0, "latitude_of_projection_origin": 52.0})
    system = rasterio.CRS.from_wkt(open_cube(path).info.grid.crs).to_dict()
    assert (system["proj"], system["lon_0"], system["lat_0"]) == ("laea", 10, 52)


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", [["B2"], ["B2", "B3"]])
def test_the_header_of_classic_netcdf_gives_its_exact_length(tmp_path, model, names):
    path = tmp_path / "in.nc"
    with netCDF4.Dataset(path, "w", format=model) as file:
        dimensions = [file.createDimension(*pair) for pair in (("time", None), ("y", 3), ("x", 3))]
        for name in names:
            file.createVariable(name, "i1", dimensions)[:5] = np.full((5, 3, 3), 77)
    intact = path.read_bytes()[: path.read_bytes().rindex(77) + 1]
    path.write_bytes(intact)
    assert open_cube(path).info.shape == (3, 3, len(names), 5)
    dimensions_end = intact.index(b"time") - (8 if model.endswith("DATA") else 4)
    for data in (intact[:-1], intact[: dimensions_end - 4] + b"\x7f" + intact[dimensions_end - 3 :]):
        path.write_bytes(data)
        with pytest.raises(InputError, match="truncated"):
            open_cube(path)
