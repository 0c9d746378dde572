"""--period, --bbox and --aoi, against GDAL's own windows and masks."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.features import geometry_mask
from rasterio.warp import transform_bounds, transform_geom
from rasterio.windows import from_bounds

from hnn_cli.cube.region import Features, Region
from hnn_cli.options.values import parse_period


def square(left, top, side):
    """A ring in the farm's CRS, from its pixels."""
    corners = [(left, top), (left + side, top), (left + side, top + side), (left, top + side), (left, top)]
    return [[500_000 + 10 * col, 5_100_000 - 10 * row] for col, row in corners]


FIELDS = {
    "type": "MultiPolygon",
    "coordinates": [[square(4.2, 6.2, 18), square(9.2, 10.2, 5)], [square(25.2, 20.2, 8)]],
}


def window_of(bbox, file):
    window = from_bounds(*transform_bounds("EPSG:4326", file.crs, *bbox), file.transform)
    (top, bottom), (left, right) = window.toranges()
    return slice(int(top), int(np.ceil(bottom))), slice(int(left), int(np.ceil(right)))


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("2024-03-01..2024-10-31", date(2024, 3, 1), date(2024, 10, 31)),
        ("2024-02", date(2024, 2, 1), date(2024, 2, 29)),
        ("2023..2024", date(2023, 1, 1), date(2024, 12, 31)),
        ("..20240301", None, date(2024, 3, 1)),
    ],
)
def test_a_period_includes_both_ends(text, first, last):
    assert parse_period(text) == (first, last)


def test_a_crop_of_a_series_keeps_its_grid_and_its_clear_pixels(hnn, farm):
    farm.folder("in")
    hnn("decloud", "in", farm.flag(5, 3, 25, 30), "--period", "2024-03-11..2024-03-31", "-o", "out", ok=True)
    assert sorted(path.name for path in Path("out").iterdir()) == [farm.scene_id(step) for step in (1, 2, 3)]
    for step in (1, 2, 3):
        with rasterio.open(f"out/{farm.scene_id(step)}/B08.tif") as file:
            assert file.transform == rasterio.Affine(10, 0, 500_030, 0, -10, 5_099_950)
            values = file.read(1)
        truth, clear = farm.truth[5:30, 3:33, 2, step], ~farm.cloud[5:30, 3:33, step]
        assert np.array_equal(values[clear], truth[clear]) and not clear.all()
        assert np.abs(values - truth.astype(float)).max() < 100


def test_a_crop_of_one_file_keeps_its_variables_and_a_mask_without_a_grid(hnn, farm):
    xarray = pytest.importorskip("xarray")
    h5py = pytest.importorskip("h5py")
    centres = 10 * (np.arange(40) + 0.5)
    system = ((), 0, {"crs_wkt": rasterio.CRS.from_user_input(farm.crs).to_wkt()})
    coordinates = {
        "time": farm.dates,
        "y": 5_100_000 - centres,
        "x": 500_000 + centres,
        "spatial_ref": system,
    }
    variables = {name: (("y", "x", "time"), farm.seen[:, :, band]) for band, name in enumerate(farm.bands)}
    xarray.Dataset(variables, coordinates).to_netcdf("in.nc")
    with h5py.File("mask.h5", "w") as file:
        file["mask"] = farm.cloud.astype("u1")
    hnn("decloud", "in.nc", "--mask", "mask.h5", farm.flag(5, 3, 25, 30), "--period", "2024-03-10..", ok=True)
    with xarray.open_dataset("in.declouded.nc") as result:
        assert np.array_equal(result["x"], 500_000 + centres[3:33])
        assert list(result["time"].values) == list(np.array(farm.dates[1:], "M8[ns]"))
        values = result["B08"].transpose("y", "x", "time").values
    assert np.abs(values - farm.truth[5:30, 3:33, 2, 1:].astype(float)).max() < 100


@pytest.mark.parametrize("kind", ["geometry", "feature", "collection", "with a crs"])
def test_beyond_the_polygons_and_in_their_holes_is_outside(hnn, farm, kind):
    values = farm.truth[..., 0].copy()
    values[8, 8] = 0
    farm.write("in.tif", values, nodata=0)
    feature = {"type": "Feature", "properties": {}, "geometry": transform_geom(farm.crs, "EPSG:4326", FIELDS)}
    area = {
        "geometry": feature["geometry"],
        "feature": feature,
        "collection": {"type": "FeatureCollection", "features": [feature, {**feature, "geometry": None}]},
        "with a crs": {
            **FIELDS,
            "crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}},
        },
    }[kind]
    Path("area.geojson").write_text(json.dumps(area))
    hnn("inpaint", "in.tif", "--aoi", "area.geojson", "--fill-outside", "-o", "out.tif", ok=True)
    with rasterio.open("out.tif") as file:
        assert file.bounds == (500_040, 5_099_710, 500_340, 5_099_940)
        assert np.array_equal(file.read(1) == 0, geometry_mask([FIELDS], file.shape, file.transform))


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize("command", ["inpaint", "denoise"])
def test_what_is_left_out_is_marked_though_the_input_has_no_nodata(hnn, farm, command, dtype):
    farm.write("in.tif", farm.truth[..., 0].astype(dtype))
    with rasterio.open("in.tif") as file:
        farm.write(
            "land.tif",
            geometry_mask([FIELDS], file.shape, file.transform, invert=True).astype("u1")[..., None],
        )
    Path("area.geojson").write_text(json.dumps(transform_geom(farm.crs, "EPSG:4326", FIELDS)))
    for flag in ("--aoi=area.geojson", "--footprint=land.tif"):
        run = hnn(command, "in.tif", flag, "--method=hnn", "-o", "out.tif", "--overwrite", "--json", ok=True)
        assert not any("border" in warning for warning in run.json["warnings"])
        with rasterio.open("out.tif") as file:
            empty = np.isnan(file.read(1, masked=True).astype(float).filled(np.nan))
            assert np.array_equal(empty, geometry_mask([FIELDS], file.shape, file.transform))


def test_a_table_of_scores_never_replaces_the_area(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0])
    Path("area.json").write_text(area := json.dumps(transform_geom(farm.crs, "EPSG:4326", FIELDS)))
    run = hnn("inpaint", "in.tif", "--aoi=area.json", "--sr=0.5", "--metrics=area.json", "--overwrite")
    assert "also an input" in run.refusal() and Path("area.json").read_text() == area


def test_scores_leave_out_what_lies_beyond_the_polygons(hnn, farm):
    farm.write("truth.tif", farm.truth[..., 0])
    with rasterio.open("truth.tif") as file:
        beyond = geometry_mask([FIELDS], file.shape, file.transform)
    farm.write("other.tif", farm.truth[..., 0] + np.where(beyond, 900, 10).astype("u2")[..., None])
    Path("area.geojson").write_text(json.dumps(transform_geom(farm.crs, "EPSG:4326", FIELDS)))
    run = hnn(
        "evaluate", "truth.tif", "other.tif", "--aoi=area.geojson", "--data-range=1000", "--json", ok=True
    )
    assert run.json["results"][0]["psnr"] == pytest.approx(40)


def test_the_area_and_the_footprint_of_a_config_lie_beside_it(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0], nodata=0)
    farm.write("job/land.tif", np.tri(40, dtype="u1"))
    Path("job/area.geojson").write_text(json.dumps(transform_geom(farm.crs, "EPSG:4326", FIELDS)))
    Path("job/run.yaml").write_text("aoi: area.geojson\nfootprint: land.tif\n")
    by_flags = hnn("info", "in.tif", "--aoi=job/area.geojson", "--footprint=job/land.tif", "--json").json
    by_config = hnn("info", "in.tif", "--config=job/run.yaml", "--json").json
    assert 0 < by_config["observed"] == by_flags["observed"] < farm.truth[..., 0].size


def test_a_flag_that_takes_a_list_adds_up_when_repeated(hnn, farm):
    farm.folder("in")
    dates, bands = ["--at=2024-03-15", "--at=2024-03-05,2024-03-25"], ["--bands=B04", "--bands=B08"]
    made = hnn("timeseries", "in", *dates, *bands, "--no-screen", "--json").json
    assert made["output_dates"] == ["2024-03-05", "2024-03-15", "2024-03-25"]
    assert made["output_bands"] == ["B04", "B08"]


def test_bands_of_two_resolutions_are_cropped_to_the_finer_window(hnn, farm):
    for step in range(3):
        scene = farm.scene("in", step)
        farm.write(scene / "B11.tif", farm.truth[::2, ::2, 0, step], pixel=20, nodata=0)
    hnn("decloud", "in", farm.flag(5, 3, 20, 30), "-o", "out", ok=True)
    assert farm.read(f"out/{farm.scene_id(0)}/B04.tif").shape == (20, 30, 1)
    coarse, clear = farm.read(f"out/{farm.scene_id(2)}/B11.tif")[..., 0], np.s_[:4]
    assert coarse.shape == (11, 16) and np.array_equal(coarse[clear], farm.truth[4:26:2, 2:34:2, 0, 2][clear])


@pytest.mark.parametrize(
    ("crs", "left", "top", "pixel"),
    [("EPSG:32760", 815_000, 8_120_000, 200), ("EPSG:4326", 179.95, -17.0, 0.002)],
)
def test_a_box_may_cross_the_antimeridian(hnn, farm, crs, left, top, pixel):
    values = np.arange(1, 2501, dtype="u2").reshape(50, 50)
    farm.write("in.tif", values, left, top, pixel, crs)
    hnn("inpaint", "in.tif", "--bbox=179.981,-17.051,-179.979,-17.021", "-o", "out.tif", ok=True)
    with rasterio.open("in.tif") as file:
        east = -179.979 + 360 * file.crs.is_geographic
        window = window_of((179.981, -17.051, east, -17.021), file)
    assert np.array_equal(farm.read("out.tif")[..., 0], values[window])


def test_a_box_far_larger_than_the_scene_keeps_it_whole(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0])
    facts = hnn("info", "in.tif", "--bbox=-180,-90,180,90", "--json").json
    assert (facts["rows"], facts["cols"]) == (40, 40)


def test_every_command_takes_a_box(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0])
    box = farm.flag(4, 4, 16, 20)
    hnn("simulate-noise", "in.tif", "--case", 1, box, "-o", "noisy.tif", ok=True)
    hnn("denoise", "in.tif", box, "-o", "clean.tif", "--reference", "in.tif", ok=True)
    assert farm.read("noisy.tif").shape == farm.read("clean.tif").shape == (16, 20, 3)
    hnn("evaluate", "in.tif", "noisy.tif", box, ok=True)


def test_only_the_blocks_under_the_box_are_downloaded(hnn, farm, server):
    values = np.random.default_rng(0).integers(1, 9000, (2048, 2048), "u2")
    farm.write("www/large.tif", values, tiled=True, blockxsize=256, blockysize=256)
    reply = hnn("inpaint", f"{server.url}/large.tif", farm.flag(300, 700, 30, 30), "-o", "out.tif", ok=True)
    with rasterio.open("www/large.tif") as file:
        assert np.array_equal(
            farm.read("out.tif")[..., 0], values[window_of(farm.bbox(300, 700, 30, 30), file)]
        )
    assert "Reading 1 scene in 1 remote file: about 131.1 kB." in reply.err
    assert server.bytes_sent < 2 * 131_072


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--bbox=46.05,15.0,46.06,15.01", "longitude first"),
        ("--bbox=500000,5099600,500400,5100000", "out of range"),
        ("--bbox=15.01,46,15,46.1", "swapped"),
        ("--bbox=1,2,3", "four numbers"),
        ("--period=2023", "runs from 2024-03-01 to 2024-04-10"),
        ("--period=2024-05..2024-03", "ends before"),
        ("--period=2024-02-30..", "not a span"),
        ("--aoi=absent.geojson", "does not exist"),
    ],
)
def test_a_place_or_period_that_cannot_be_meant_is_refused(hnn, farm, flag, words):
    for step in (0, 4):
        farm.write(f"in/{farm.scene_id(step)}.tif", farm.truth[..., step])
    assert words in hnn("decloud", "in", flag).refusal()


@pytest.mark.parametrize(
    ("area", "words"),
    [
        ("PK\3\4", "not valid GeoJSON"),
        ({"type": "LineString", "coordinates": [[15, 46], [15, 47]]}, "only lines"),
        (FIELDS, "not longitudes and latitudes"),
        ({"type": "Polygon", "coordinates": [[[15, "x"], [1, 2], [3, 4]]]}, "not valid GeoJSON"),
        (
            transform_geom(
                "EPSG:32633", "EPSG:4326", {"type": "Polygon", "coordinates": [square(-4.8, 3, 5)]}
            ),
            "centre",
        ),
    ],
)
def test_an_area_that_cannot_be_used_is_refused(hnn, farm, area, words):
    farm.write("in.tif", farm.truth[..., 0])
    Path("area.geojson").write_text(area if isinstance(area, str) else json.dumps(area))
    assert words in hnn("info", "in.tif", "--aoi", "area.geojson").refusal()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_crop_needs_a_grid_and_dates(hnn, farm):
    farm.write("in.tif", farm.truth[..., 0], crs=None)
    assert "needs a CRS" in hnn("info", "in.tif", farm.flag()).refusal()
    assert "needs dates" in hnn("info", "in.tif", "--period", "2024").refusal()


def test_a_projected_ring_that_crosses_itself_keeps_both_lobes():
    a, b, c, d, _ = square(0, 0, 400)
    whole, lobes = (
        Region.of(None, Features(np.array([shapely.Polygon(ring)]), "EPSG:32633", {})).parts.shapes
        for ring in ([a, b, c, d], [a, c, b, d])
    )
    assert shapely.area(lobes) / shapely.area(whole) == pytest.approx([0.25, 0.25], abs=0.001)


def test_a_table_of_far_apart_fields_downloads_only_their_blocks(hnn, farm, server):
    values = np.random.default_rng(0).integers(1, 9000, (2, 2048, 2048), np.uint16)
    for step, layer in enumerate(values):
        farm.write(f"www/{farm.scene_id(step)}.tif", layer, tiled=True)
    fields = {"type": "MultiPolygon", "coordinates": [[square(at, at, 10)] for at in (100, 1900)]}
    Path("area.geojson").write_text(json.dumps(transform_geom("EPSG:32633", "EPSG:4326", fields)))
    urls = [f"{server.url}/{farm.scene_id(step)}.tif" for step in range(2)]
    hnn("timeseries", *urls, "--aoi", "area.geojson", "--composite", "max", "-o", "a.csv", ok=True)
    expected = np.mean([values[:, at : at + 10, at : at + 10].max(0) for at in (100, 1900)])
    assert float(Path("a.csv").read_text().split()[1].split(",")[1]) == pytest.approx(expected)
    assert server.bytes_sent < values.nbytes / 8
