"""Zarr in and out, against xarray and GDAL."""

import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from hnn_cli.formats import open_cube

zarr = pytest.importorskip("zarr")
xarray = pytest.importorskip("xarray")

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 spec)")


@pytest.fixture
def dataset(farm):
    """One variable a band, as odc-stac loads Sentinel-2."""
    attributes = {"grid_mapping": "spatial_ref", "nodata": 0}
    variables = {
        name: (("time", "y", "x"), farm.seen[:, :, band].transpose(2, 0, 1), attributes)
        for band, name in enumerate(farm.bands)
    }
    variables["SCL"] = (("time", "y", "x"), np.where(farm.cloud, 9, 4).astype("u1").transpose(2, 0, 1))
    centres = 10 * (np.arange(40) + 0.5)
    system = ((), 0, {"crs_wkt": rasterio.CRS.from_user_input(farm.crs).to_wkt()})
    coordinates = {
        "time": farm.dates,
        "y": 5_100_000 - centres,
        "x": 500_000 + centres,
        "spatial_ref": system,
    }
    return xarray.Dataset(variables, coordinates, {"title": "farm"})


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_comes_back_as_the_same_file_in_netcdf_does(hnn, farm, dataset, version):
    dataset.to_zarr("in.zarr", zarr_format=version)
    dataset.to_netcdf("in.nc")
    hnn("decloud", "in.zarr", ok=True)
    hnn("decloud", "in.nc", ok=True)
    with xarray.open_zarr("in.declouded.zarr") as store, xarray.open_dataset("in.declouded.nc") as file:
        xarray.testing.assert_equal(store, file)
        assert store.attrs["title"] == "farm" and "hnn_version" in store.attrs
        assert np.array_equal(store["SCL"], dataset["SCL"])
        assert np.abs(store["B08"].values.transpose(1, 2, 0) - farm.truth[:, :, 2].astype(float)).max() < 100


def test_a_new_store_has_its_dates_and_crs_in_xarray_and_gdal(hnn, farm):
    farm.folder("in")
    for output in ("out.zarr", "out.tif"):
        hnn("decloud", "in", "--bands", "B04", "-o", output, ok=True)
    with xarray.open_zarr("out.zarr") as store:
        assert list(store["time"].values) == list(np.array(farm.dates, "M8[ns]"))
        (name,) = (name for name in store.data_vars if store[name].ndim > 2)
    with rasterio.open(f'ZARR:"out.zarr":/{name}:2:0') as layer, rasterio.open("out.tif") as file:
        assert (layer.crs, layer.transform) == (file.crs, file.transform)
        assert np.array_equal(layer.read(1), file.read(3))


def test_a_netcdf_file_comes_back_the_same_as_a_store(hnn, dataset):
    dataset.to_netcdf("in.nc")
    for output in ("out.zarr", "out.nc"):
        hnn("decloud", "in.nc", "-o", output, ok=True)
    with xarray.open_zarr("out.zarr") as store, xarray.open_dataset("out.nc") as file:
        xarray.testing.assert_equal(store, file)


def test_a_swath_in_a_store_has_the_control_points_of_one_in_netcdf(tmp_path):
    lat, lon = np.meshgrid(np.linspace(45, 46, 12), np.linspace(8, 9, 14), indexing="ij")
    coordinates = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    swath = xarray.Dataset({"radiance": (("y", "x"), lat + lon)}, coordinates)
    swath.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    swath.to_netcdf(tmp_path / "in.nc")
    grid = open_cube(tmp_path / "in.zarr").info.grid
    assert grid.gcps and grid == open_cube(tmp_path / "in.nc").info.grid


def test_a_store_is_read_and_written_without_the_netcdf_library(dataset):
    dataset.to_zarr("in.zarr", zarr_format=2)
    program = "import sys; sys.modules['netCDF4'] = None; from hnn_cli.cli.main import main; sys.exit(main())"
    arguments = ["decloud", "in.zarr"]
    run = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_fill_value_of_floats_is_missing(hnn, dataset):
    gappy = dataset[["B04"]].astype("f4").where(dataset["SCL"] == 4)
    for version in (2, 3):
        gappy.to_zarr(f"{version}.zarr", zarr_format=version, encoding={"B04": {"_FillValue": -9999.0}})
        assert hnn("info", f"{version}.zarr", "--json").json["missing"] == int((dataset["SCL"] == 9).sum())


def test_a_bare_array_is_rows_cols_bands_and_its_zeros_are_data(hnn):
    zarr.create_array("bare.zarr", shape=(12, 14, 3), dtype="u2", zarr_format=2)[:6] = 5
    facts = hnn("info", "bare.zarr", "--json").json
    assert [facts[key] for key in ("rows", "cols", "bands", "missing")] == [12, 14, 3, 0]


def test_overwriting_replaces_a_whole_store_and_no_other_folder(hnn, farm, tmp_path):
    farm.write("in.tif", farm.truth[..., 0])
    hnn("inpaint", "in.tif", "-o", "out.zarr", ok=True)
    (tmp_path / "out.zarr/cube/9.9.9").write_text("")
    assert "--overwrite" in hnn("inpaint", "in.tif", "-o", "out.zarr").refusal()
    hnn("inpaint", "in.tif", "-o", "out.zarr", "--overwrite", ok=True)
    assert not (tmp_path / "out.zarr/cube/9.9.9").exists()
    assert "never" in hnn("inpaint", "out.zarr", "-o", "out.zarr", "--overwrite").refusal()
    assert "never" in hnn("inpaint", "out.zarr", "-o", "out.zarr/inner.tif").refusal()
    farm.write("photos.zarr/mine.tif", farm.truth[..., 0])
    assert "folder" in hnn("inpaint", "in.tif", "-o", "photos.zarr", "--overwrite").refusal()


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("is_result", [False, True])
@pytest.mark.parametrize("addition", ["array", "group", "file"])
def test_overwriting_refuses_a_store_that_holds_the_users_work(hnn, farm, tmp_path, is_result, addition):
    farm.write("in.tif", farm.truth[..., 0])
    if is_result:
        hnn("inpaint", "in.tif", "-o", "project.zarr", ok=True)
    root = zarr.open_group("project.zarr", mode="a", use_consolidated=False)
    if addition == "file":
        (tmp_path / "project.zarr/survey").write_text("notes")
    else:
        root.create_array("survey" if addition == "array" else "survey/plots", data=np.arange(5))
    zarr.consolidate_metadata("project.zarr")
    before = files_in(tmp_path / "project.zarr")
    assert "holds survey," in hnn("inpaint", "in.tif", "-o", "project.zarr", "--overwrite").refusal()
    assert files_in(tmp_path / "project.zarr") == before


def test_overwriting_refuses_a_store_that_holds_an_input_behind_a_link(hnn, farm, tmp_path):
    farm.write("in.tif", farm.truth[..., 0])
    hnn("inpaint", "in.tif", "-o", "out.zarr", ok=True)
    farm.write("out.zarr/cube/raw.tif", farm.truth[..., 0])
    (tmp_path / "link.tif").symlink_to("out.zarr/cube/raw.tif")
    assert "holds an input" in hnn("inpaint", "link.tif", "-o", "out.zarr", "--overwrite").refusal()
    assert (tmp_path / "link.tif").exists()


def test_the_list_of_a_stores_arrays_does_not_travel_to_other_files(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0])
    hnn("inpaint", "in.tif", "-o", "out.zarr", ok=True)
    hnn("inpaint", "out.zarr", "-o", "out.tif", ok=True)
    with rasterio.open("out.tif") as file:
        assert "hnn_version" in file.tags() and "hnn_arrays" not in file.tags()


def test_of_a_remote_store_only_the_asked_chunks_are_read(hnn, farm, dataset, server):
    encoding = {name: {"chunks": (1, 20, 20)} for name in dataset.data_vars}
    dataset.to_zarr("www/in.zarr", zarr_format=2, encoding=encoding)
    flags = (farm.flag(2, 3, 14, 12), "--period", "2024-03-05..2024-03-31")
    hnn("decloud", f"{server.url}/in.zarr?token=abc", *flags, "-o", "remote.tif", ok=True)
    hnn("decloud", "www/in.zarr", *flags, "-o", "local.tif", ok=True)
    assert np.array_equal(farm.read("remote.tif"), farm.read("local.tif"))
    chunks = {request.path.rpartition("/")[2] for request in server.requests if "/B04/" in request.path}
    assert chunks == {"1.0.0", "2.0.0", "3.0.0"}
    assert all(request.target.endswith("token=abc") for request in server.requests)


def test_a_chunk_that_is_refused_is_not_taken_for_an_empty_one(hnn, dataset, server):
    dataset.to_zarr("www/in.zarr", zarr_format=2)
    server.answer = lambda request: 403 if "/B04/0" in request.path else None
    assert "refused" in hnn("info", f"{server.url}/in.zarr").refusal()


def test_a_pickled_array_is_not_read(hnn, tmp_path):
    zarr.create_array("in.zarr", shape=(8, 8), dtype="u2", zarr_format=2)
    header = tmp_path / "in.zarr/.zarray"
    header.write_text(json.dumps({**json.loads(header.read_text()), "compressor": {"id": "pickle"}}))
    assert "pickle" in hnn("info", "in.zarr").refusal()


def test_a_run_that_lacks_zarr_names_the_package(farm):
    farm.write("in.tif", farm.truth[..., 0])
    program = "import sys; sys.modules['zarr'] = None; from hnn_cli.cli.main import main; sys.exit(main())"
    arguments = ["inpaint", "in.tif", "-o", "out.zarr"]
    run = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)
    assert run.returncode == 2 and "pip install 'zarr" in run.stderr
