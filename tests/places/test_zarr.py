"""Zarr in and out, against xarray and GDAL."""

import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio

from hnn_cli.formats import open_cube
from hnn_cli.locations import transport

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


def test_where_absent_keys_are_refused_an_unwritten_chunk_is_empty(hnn, dataset, server, tmp_path):
    dataset["B04"][0] = 0
    dataset.to_zarr("www/in.zarr", zarr_format=2, encoding={"B04": {"chunks": (1, 40, 40)}})
    (tmp_path / "www/in.zarr/B04/0.0.0").unlink(missing_ok=True)
    server.answer = lambda request: None if (tmp_path / f"www{request.path}").is_file() else 403
    assert hnn("info", f"{server.url}/in.zarr", "--json").json["missing"] == 40 * 40
    assert "refused" in hnn("info", f"{server.url}/other.zarr").refusal()


def test_a_token_that_expires_midway_empties_no_chunk(hnn, dataset, server):
    dataset.to_zarr("www/in.zarr", zarr_format=2)
    server.answer = lambda request: 403 if any("/B04/0" in each.path for each in server.requests) else None
    assert "refused" in hnn("info", f"{server.url}/in.zarr").refusal()


def located_store(path, side, **layout):
    root = zarr.open_group(path, mode="w", attributes={"proj:code": "EPSG:32633"})
    centres = 10 * (np.arange(side) + 0.5)
    for name, values in ("y", 5_100_000 - centres), ("x", 500_000 + centres):
        root.create_array(name, data=values, dimension_names=[name])
    cube = root.create_array("cube", shape=(side, side), dtype="u2", dimension_names=["y", "x"], **layout)
    zarr.consolidate_metadata(path)
    return cube


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_a_window_of_a_shard_takes_a_small_part_of_it(hnn, farm, server, index_location):
    values = np.random.default_rng(0).integers(1, 60_000, (768, 768), "u2")
    shards = {"shape": (768, 768), "index_location": index_location}
    located_store("www/in.zarr", 768, chunks=(64, 64), shards=shards)[:] = values
    hnn("inpaint", f"{server.url}/in.zarr", farm.flag(300, 300, 40, 40), "-o", "out.tif", ok=True)
    assert np.array_equal(farm.read("out.tif")[..., 0], values[300:340, 300:340])
    assert server.bytes_sent < values.nbytes / 5


def test_a_huge_sparse_store_is_refused_whole_and_read_in_part(hnn, farm, server):
    located_store("www/in.zarr", 600_000, chunks=(500, 500))[:40, :40] = farm.truth[:, :, 0, 0]
    for place in "www/in.zarr", f"{server.url}/in.zarr":
        assert "--bbox" in hnn("info", place).refusal()
        hnn("inpaint", place, farm.flag(), "-o", "out.tif", "--overwrite", ok=True)
        assert np.array_equal(farm.read("out.tif")[..., 0], farm.truth[:, :, 0, 0])


def test_resume_sees_a_change_in_one_chunk(hnn, farm, server):
    cube = located_store("www/in.zarr", 40, chunks=(20, 20))
    cube[:] = farm.truth[:, :, 0, 0]
    local = "inpaint", "www/in.zarr", "-o", "local.tif", "--resume"
    remote = "inpaint", f"{server.url}/in.zarr", "-o", "remote.tif", "--resume"
    hnn(*local, ok=True)
    hnn(*remote, ok=True)
    assert "already finished" in hnn(*local).err
    cube[30, 5] = 7
    assert "--overwrite" in hnn(*local).refusal()
    transport.forget(f"/vsicurl/{server.url}")  # As in a new process.
    hnn(*remote, ok=True)
    assert farm.read("remote.tif")[30, 5] == 7


def test_a_store_that_is_rewritten_while_it_is_read_is_refused(hnn, farm, server, tmp_path):
    for name, added in ("in", 0), ("new", 1):
        located_store(f"www/{name}.zarr", 40, chunks=(20, 20))[:] = farm.truth[:, :, 0, 0] + added

    def answer(request):
        is_late = len({each.path for each in server.requests if "/cube/c/" in each.path}) > 2
        return (tmp_path / f"www{request.path.replace('in.', 'new.')}").read_bytes() if is_late else None

    server.answer = answer
    assert "was replaced" in hnn("inpaint", f"{server.url}/in.zarr", "-o", "out.tif").refusal(1)


@pytest.mark.parametrize(
    ("fill", "axes", "attributes", "nodata"),
    [
        (0, "YX", {}, 0),
        (-1, "yx", {"_CRS": {}}, -1),
        (-9999, "yx", {}, -9999),
        (32767, "yx", {}, 32767),
        (0, "yx", {}, None),
        (1, "yx", {}, None),
        (0, "YX", {"nodata": -5}, -5),
    ],
)
def test_a_fill_value_of_version_3_is_nodata_where_it_is_meant_so(tmp_path, fill, axes, attributes, nodata):
    layout = {"shape": (8, 8), "dtype": "i2", "dimension_names": list(axes), "attributes": attributes}
    zarr.open_group("in.zarr", mode="w").create_array("cube", fill_value=fill, **layout)
    assert open_cube(tmp_path / "in.zarr").info.nodata == nodata


def test_attributes_keep_their_types(hnn, dataset):
    attributes = {"list": ["a"], "one": [5], "mixed": [1, 2.5], "map": {"a": None}, "no": False, "_own": "1"}
    dataset.to_zarr("in.zarr", group="r10m", zarr_format=3)
    for name in "", "r10m", "r10m/B04", "r10m/SCL":
        zarr.open("in.zarr", path=name, mode="r+").attrs.update(attributes)
    zarr.consolidate_metadata("in.zarr")
    for output in "out.zarr", "out.nc":
        hnn("decloud", "in.zarr", "-o", output, ok=True)
    for name in "", "r10m", "r10m/B04", "r10m/SCL":
        stored = zarr.open("out.zarr", path=name, mode="r").attrs
        assert json.dumps({key: stored.get(key) for key in attributes}) == json.dumps(attributes), name


def test_rioxarrays_names_of_bands_are_read(hnn, farm, tmp_path):
    attributes = {"long_name": ["blue", "red", "nir"]}
    xarray.Dataset({"cube": (("y", "x", "band"), farm.truth[..., 0], attributes)}).to_zarr("in.zarr")
    for output in "out.zarr", "out.nc", "out.tif":
        hnn("inpaint", "in.zarr", "-o", output, ok=True)
        assert [band.name for band in open_cube(tmp_path / output).info.bands] == attributes["long_name"]
