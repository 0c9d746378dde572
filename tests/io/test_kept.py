"""What an output keeps of its input, and what it must not, as other readers see it."""

import struct
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import scipy.sparse
import tifffile

from hnn_cli.cube import Block
from hnn_cli.formats import open_cube, open_layer


def test_bands_that_are_packed_differently_get_a_variable_each(tmp_path, geotiff, convert, slope):
    labels = {
        "scales": (1e-4, 0.01, 1, 1),
        "offsets": (0, 150, 0, -1),
        "descriptions": ("red", "LST 1", "x", ""),
    }
    source = open_cube(geotiff(slope, labels=labels))
    assert convert(source, tmp_path / "out.nc").info.bands == source.info.bands
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        physical = [array[:] for array in file.get_variables_by_attributes(grid_mapping="spatial_ref")]
    assert np.allclose(physical, [slope[0] / 1e4, slope[1] / 100 + 150, slope[2], slope[3] - 1])


@pytest.mark.parametrize("keys", [("scale_factor", "add_offset"), ("scales", "offsets")])
def test_a_scale_for_each_band_of_one_variable(netcdf, slope, keys):
    attributes = {keys[0]: [1.0, 2, 3, 4], keys[1]: 5.0, "long_name": list("bgrn")}
    bands = open_cube(netcdf({"cube": ("band y x", slope, attributes)})).info.bands
    assert [(band.name, band.scale, band.offset) for band in bands[2:]] == [("r", 3, 5), ("n", 4, 5)]


@pytest.mark.parametrize("ending", [".nc", ".h5"])
def test_bands_that_came_as_variables_stay_so_in_a_new_file(tmp_path, save, series, ending):
    info = replace(series[0], variable="B2,B3,B4", bands=series[0].bands[:1] * 3)
    result = save(tmp_path / f"out{ending}", info, series[1])
    assert (result.names, result.info.shape) == (("B2", "B3", "B4"), info.shape)


@pytest.mark.parametrize(("dtype", "version"), [("int16", "CF-1.8"), ("uint16", "CF-1.11")])
def test_a_new_netcdf_says_in_cf_what_it_holds(tmp_path, geotiff, convert, slope, dtype, version):
    tags = {"scale_factor": "2", "a#b": "c", "site": "Reno"}
    source = open_cube(geotiff(slope.astype(dtype), labels={"descriptions": list("bgrn")}, tags=tags))
    assert tags.items() <= convert(source, tmp_path / "out.nc").info.tags.items()
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file.Conventions, file.site, {"scale_factor", "a#b"} & set(vars(file))) == (
            version,
            "Reno",
            set(),
        )
        assert file[file["cube"].coordinates][:].tolist() == list("bgrn")
        assert (file["x"].units, file["spatial_ref"].grid_mapping_name) == ("m", "transverse_mercator")


def test_netcdf_variables_of_every_type_stay(tmp_path, netcdf, convert, slope):
    path = netcdf({"cube": ("band y x", slope, {})})
    with netCDF4.Dataset(path, "a") as file:
        sky = file.createEnumType("u1", "sky_t", {"clear": 0, "cloud": 1})
        file.createGroup("more").createVariable("sky", sky, ("band", "y", "x"))[:2] = np.ones(
            (2, 20, 26), "u1"
        )
        pair = file.createCompoundType(np.dtype([("gain", "f4"), ("count", "i4")]), "pair_t")
        file.createVariable("pair", pair, ("band",))[:] = np.array([(1.5, 2)] * 4, pair.dtype)
        file.createVariable("ragged", file.createVLType("i4", "ragged_t"), ("band",))[1] = np.int32([7, 8])
        file.createVariable("note", str)[...] = "kept"
    convert(open_cube(path), tmp_path / "out.nc")
    assert open_layer(tmp_path / "out.nc").info.variable == "more/sky"
    with netCDF4.Dataset(path) as old, netCDF4.Dataset(tmp_path / "out.nc") as new:
        assert new["more/sky"].datatype.enum_dict == {"clear": 0, "cloud": 1}
        assert new["more/sky"][:].tolist() == old["more/sky"][:].tolist()
        assert (new["pair"][3].tolist(), new["ragged"][1].tolist(), new["note"][...]) == (
            (1.5, 2),
            [7, 8],
            "kept",
        )


@pytest.mark.parametrize("compress", [False, True])
def test_mat_variables_of_every_class_stay(tmp_path, save, cube, compress):
    others = {
        "options": {},
        "flags": np.array([[True, False]]),
        "graph": scipy.sparse.eye(3, format="csc"),
        "cells": np.array([{}, "é", 1j], object),
    }
    names = np.array(list("abcdµ"), object)
    variables = {**others, "scene": {**others, "cube": cube, "band_names": names}}
    scipy.io.savemat(tmp_path / "in.mat", variables, do_compression=compress)
    text = "Zürich ☁".encode("utf-16-le")
    site = struct.pack("<8I2H4s2I", 6, 8, 4, 0, 5, 8, 1, 8, 1, 4, b"site", 4, len(text)) + text
    with (tmp_path / "in.mat").open("ab") as file:
        file.write(struct.pack("<2I", 14, len(site)) + site)
    source = open_cube(tmp_path / "in.mat")
    assert source.info.bands[4].name == "µ"
    save(tmp_path / "out.mat", source.info, Block(cube[..., None] + 1, cube[..., None] < 0), source)
    assert scipy.io.whosmat(tmp_path / "out.mat")[:-1] == scipy.io.whosmat(tmp_path / "in.mat")
    written = scipy.io.loadmat(tmp_path / "out.mat", uint16_codec="utf-16-le", simplify_cells=True)
    assert (written["site"], written["scene"]["cells"][1]) == ("Zürich ☁", "é")
    assert np.array_equal(written["scene"]["cube"], cube + 1)


def test_a_big_endian_mat_with_doubles_stored_as_bytes(tmp_path, convert, values_of):
    matrix = struct.pack(">6I3i4x2H4s2I", 6, 8, 6, 0, 5, 12, 2, 3, 4, 4, 1, b"cube", 2, 24) + bytes(range(24))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    (tmp_path / "in.mat").write_bytes(header + struct.pack(">2I", 14, len(matrix)) + matrix)
    expected = scipy.io.loadmat(tmp_path / "in.mat", mat_dtype=True)["cube"]
    result = convert(open_cube(tmp_path / "in.mat"), tmp_path / "out.mat")
    assert result.info.dtype == float
    assert np.array_equal(values_of(result), expected)
    assert np.array_equal(scipy.io.loadmat(tmp_path / "out.mat")["cube"], expected)


@pytest.mark.parametrize(
    ("name", "count", "dtype", "options"),
    [("in.tif", 3, "uint16", {"photometric": "RGB"}), ("in.tif", 4, "uint8", {}), ("in.png", 3, "uint8", {})],
)
def test_a_colour_picture_stays_one(tmp_path, geotiff, convert, slope, name, count, dtype, options):
    convert(open_cube(geotiff((slope[:count] % 200).astype(dtype), name, **options)), tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.pages.first.photometric == tifffile.PHOTOMETRIC.RGB
        assert file.pages.first.extrasamples == (tifffile.EXTRASAMPLE.UNSPECIFIED,) * (count - 3)


def test_wavelengths_in_the_imagery_domain_are_read_and_written(
    tmp_path, geotiff, convert, save, series, slope
):
    with rasterio.open(path := geotiff(slope[:1]), "r+") as dataset:
        dataset.update_tags(1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.665", FWHM_UM="0.03")
    convert(open_cube(path), tmp_path / "out.img")
    with rasterio.open(tmp_path / "out.img") as dataset:
        assert dataset.tags(1) == {"wavelength": "0.665", "wavelength_units": "Micrometers"}
    save(tmp_path / "out.tif", *series)
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert dataset.tags(1, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.4905", "FWHM_UM": "0.065"}


def test_old_overviews_in_an_aux_file_go_and_those_of_a_namesake_stay(tmp_path, geotiff, convert, slope):
    source = open_cube(geotiff(slope))
    for name in ("out.tif", "other.tiff"):
        with rasterio.Env(USE_RRD=True), rasterio.open(geotiff(slope * 0, name), "r+") as dataset:
            dataset.build_overviews([2])
    (tmp_path / "paper.aux").write_text("\\relax")
    assert (tmp_path / "out.aux").exists()
    for name in ("out.tif", "other.tif", "paper.tif"):
        convert(source, tmp_path / name)
    assert sorted(path.name for path in tmp_path.glob("*.aux")) == ["other.aux", "paper.aux"]


@pytest.mark.parametrize(
    "key",
    [
        "byte_order",
        "Header_Offset",
        "data_ignore_value",
        "major frame offsets",
        "map_info",
        "file_compression",
    ],
)
def test_no_tag_changes_how_an_envi_output_is_read(tmp_path, geotiff, convert, slope, key):
    source = open_cube(path := geotiff(slope))
    source = replace(source, info=replace(source.info, tags={key: "1", f"{key}:1": "{8, 4}"}))
    assert source.info.tags.items() <= convert(source, tmp_path / "out.img").info.tags.items()
    with rasterio.open(path) as old, rasterio.open(tmp_path / "out.img") as new:
        assert (new.nodata, new.transform, new.crs) == (None, old.transform, old.crs)
        assert np.array_equal(new.read(), slope)


def test_a_standard_name_stays_with_the_values_and_not_with_their_codes(
    tmp_path, netcdf, save, inpaint, slope
):
    titles = {"standard_name": "sea_surface_temperature", "long_name": "SST", "units": "K"}
    source = open_cube(path := netcdf({"sst": ("time y x", slope, titles)}))
    save(tmp_path / "new.nc", source.info, source.read(source.info.whole))
    assert inpaint(path, tmp_path / "out.nc", "--filled-mask", str(tmp_path / "codes.nc")) == 0
    with netCDF4.Dataset(tmp_path / "new.nc") as new, netCDF4.Dataset(tmp_path / "codes.nc") as codes:
        assert (vars(new["sst"]), vars(codes["sst"])) == (titles, {"long_name": "SST"})


@pytest.mark.parametrize("name", ["cube", "group/cube", "station"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f8"])
@pytest.mark.parametrize("dimensions", [("time", "y", "x"), ("y", "x", "time")])
def test_a_compressed_netcdf_reads_back_through_its_own_library(tmp_path, convert, name, dtype, dimensions):
    sizes = {"time": 3, "y": 300, "x": 270}
    values = np.random.default_rng(0).integers(0, 200, [sizes[each] for each in dimensions]).astype(dtype)
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dimension, size in (sizes | {"time": None, "station": 2}).items():
            file.createDimension(dimension, size)
        file.createVariable(name, dtype, dimensions, compression="zlib")[:] = values
    convert(open_cube(tmp_path / "in.nc"), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file[name].filters()["zlib"] and file.dimensions["time"].isunlimited()
        np.testing.assert_array_equal(file[name][:].filled(), values, strict=True)
