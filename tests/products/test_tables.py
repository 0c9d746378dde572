import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyogrio import raw
from rasterio.features import geometry_mask
from rasterio.warp import transform_geom

import hnn_cli
from hnn_cli.cube import Window
from hnn_cli.cube.zones import Zones
from hnn_cli.masking.atlas import Atlas

RUN = "in --every 30d --aoi fields.geojson"
QUICK = "in --at 2024-03-16 --method interpolate --overwrite"
POLYGONS = [
    shapely.box(5.2, 4.3, 60.1, 55.8).difference(shapely.Point(30, 30).buffer(9.3)),
    shapely.Point(55, 45).buffer(17.2),
    shapely.MultiPolygon([shapely.box(70.1, 2.2, 95, 9.9), shapely.box(1.2, 60.3, 8.8, 66.1)]),
]
SMALL = {(20, 80): shapely.Point(80.4, 20.9), (65, 40): shapely.box(40.1, 65.1, 40.3, 65.3)}
LONG_ID = 2**53 + 1


def masks_of(shapes, shape):
    return [geometry_mask([each], shape, rasterio.Affine.identity(), invert=True) for each in shapes]


def numbers(rows, names, features):
    """Returns some columns as (features, dates, columns)."""
    return np.array([[float(row[name] or "nan") for name in names] for row in rows]).reshape(
        features, -1, len(names)
    )


@given(st.integers(0, 10**6))
def test_zones_are_the_pixels_that_gdal_burns(seed):
    rng, grid = np.random.default_rng(seed), Window(0, 0, 30, 40)
    drawn = [shapely.Polygon(rng.uniform(-10, 50, (rng.integers(3, 12), 2))) for _ in range(5)]
    zones, values = Zones.of(np.array(drawn), np.array([0, 1, 2, 2, 2]), 3, grid), rng.random((30, 40, 2))
    first, second, *parts = masks_of(drawn, (30, 40))
    totals = np.zeros((3, 2))
    for window in grid.cut(7, 16):
        zones.within(window).add_up(values[window.slices], totals)
    for feature, mask in enumerate([first, second, np.any(parts, 0)]):
        assert not mask.any() or totals[feature] == pytest.approx(values[mask].sum(0))
        assert not mask.any() or np.array_equal(
            ~zones.only(np.array([feature])).outside(grid)[..., 0, 0], mask
        )


@pytest.mark.parametrize("options", ["", "--tile-size 48", "--index ndvi --max-gap 6d", "--composite max"])
def test_the_table_is_the_zonal_mean_of_the_raster(hnn, land, cube, rows_of, options):
    land.save_features([*POLYGONS, *SMALL.values()])
    hnn(f"{RUN} -o a.csv --uncertainty {options}")
    hnn(f"in --every 30d -o a.nc --distance d.nc --uncertainty u.nc {options}")
    masks = masks_of([*POLYGONS, *(shapely.box(x, y, x + 1, y + 1) for y, x in SMALL)], (70, 90))
    (raster, dates), rows = cube("a.nc"), rows_of("a.csv")
    names, scale = (["ndvi"], 1) if "ndvi" in options else (land.bands, 1e-4)

    def zonal(values):
        return np.array([np.ma.masked_invalid(values[:, :, mask]).mean(2).filled(np.nan) for mask in masks])

    errors = [f"{name}_se" for name in names]
    assert list(rows[0]) == ["n", "date", *names, *errors, "pixels", "days_to_observation"]
    assert [(row["n"], row["date"]) for row in rows] == [(str(n), date) for n in range(5) for date in dates]
    np.testing.assert_allclose(numbers(rows, names, 5), zonal(raster) * scale, 1e-6)
    np.testing.assert_allclose(numbers(rows, errors, 5), zonal(cube("u.nc")[0]) * scale, 1e-6)
    days = zonal(np.where(np.isnan(raster[:, :1]), np.nan, cube("d.nc")[0]))
    days = np.where(np.isnan(days), zonal(cube("d.nc")[0]), days)
    np.testing.assert_allclose(numbers(rows, ["days_to_observation"], 5), days, 1e-6)
    assert numbers(rows, ["pixels"], 5).tolist() == [
        np.isfinite(raster[:, :1, mask]).sum(2).tolist() for mask in masks
    ]


def test_without_features_the_scene_is_one_and_bands_come_as_named(hnn, land, cube, rows_of):
    for name in "a.CSV", "a.nc":
        hnn(f"{QUICK} --bands nir,red -o {name}")
    [row] = rows_of("a.CSV")
    assert list(row)[:3] == ["date", "B08", "B04"] and row["pixels"] == "6300"
    assert float(row["B08"]) == pytest.approx(cube("a.nc")[0][0, 1].mean() * 1e-4)


def test_a_table_says_its_units_and_takes_a_scale(hnn, land, rows_of):
    assert "A value in the table is stored × 0.0001 + 0" in hnn(f"{QUICK} -o a.csv")
    hnn(f"{QUICK} -o b.csv --reflectance 0.01")
    assert float(rows_of("b.csv")[0]["B02"]) == pytest.approx(100 * float(rows_of("a.csv")[0]["B02"]))


def test_a_single_variable_goes_by_its_name(hnn, rows_of):
    with netCDF4.Dataset("sea.nc", "w") as file:
        for name, size in ("time", 2), ("y", 8), ("x", 8):
            file.createDimension(name, size)
        file.createVariable("time", "i4", "time").units = "days since 2024-01-01"
        file["time"][:], file.createVariable("sst", "f4", ("time", "y", "x"))[:] = [0, 5], -1.5
    hnn("sea.nc --every 9d -o a.csv")
    hnn("sea.nc --every 9d -o b.csv --index f=SST*1.8+32")
    assert [float(rows_of("a.csv")[0]["sst"]), float(rows_of("b.csv")[0]["f"])] == pytest.approx([-1.5, 29.3])


def test_a_table_on_another_grid_is_the_zonal_mean_there(hnn, make_land, cube, rows_of):
    land = make_land(400, 400, dates=3)
    land.stored[land.stored == 0] = 900
    land.save()
    land.save_features([shapely.box(309, 321, 360, 351)])
    hnn("in --composite max --no-screen --resolution 30 -o a.csv --aoi fields.geojson --preview a.png")
    hnn("in --composite max --no-screen --resolution 30 -o a.nc")
    assert float(rows_of("a.csv")[0]["B02"]) == pytest.approx(
        cube("a.nc")[0][0, 0, 107:117, 103:120].mean() * 1e-4
    )


def test_a_raster_keeps_the_pixels_of_points_and_of_tiny_polygons(hnn, land):
    land.save_features(list(SMALL.values()))
    hnn(f"{QUICK} -o a.tif --aoi fields.geojson")
    with rasterio.open("a.tif") as file:
        assert (np.argwhere(file.read(1)) + np.array([20, 40])).tolist() == sorted(map(list, SMALL))


def write_layer(path, land, shapes, crs="EPSG:3857", **options):
    moved = [shapely.geometry.shape(transform_geom(land.crs, crs, land.on_map(shape))) for shape in shapes]
    columns = [np.array(["007", "Säge", None], object)[: len(shapes)], np.arange(len(shapes)) + LONG_ID]
    options = {
        "crs": crs,
        "geometry_type": "Unknown",
        "driver": "LIBKML" if ".kml" in path else None,
    } | options
    raw.write(
        path,
        shapely.to_wkb(moved),
        columns,
        ["code", "n"],
        field_mask=[None, columns[1] == LONG_ID + 1],
        **options,
    )


@pytest.mark.parametrize("name", ["f.gpkg", "f.shp", "f.zip", "f.kml", "f.kmz"])
def test_every_vector_format_gives_the_same_table(hnn, land, rows_of, name):
    land.save_features(
        POLYGONS,
        [{"code": "007", "n": LONG_ID}, {"code": "Säge", "n": None}, {"code": None, "n": LONG_ID + 2}],
    )
    packed = {"f.zip": "f.shp", "f.kmz": "f.kml"}.get(name)
    write_layer(packed or name, land, POLYGONS, "EPSG:4326" if "km" in name else "EPSG:3857")
    if packed:
        files = [*Path().glob("f.*")]
        with zipfile.ZipFile(name, "w") as archive:
            for file in files:
                archive.write(file, f"fields/{file}")
    hnn(f"{QUICK} -o a.csv --aoi fields.geojson")
    hnn(f"{QUICK} -o b.csv --aoi {name}")
    expected = rows_of("a.csv")
    assert [{key: row[key] for key in expected[0]} for row in rows_of("b.csv")] == expected


def test_all_folders_of_a_kml_file_are_read(hnn, land, rows_of):
    places = [
        transform_geom(land.crs, "EPSG:4326", land.on_map(shapely.Point(n, n)))["coordinates"]
        for n in (5.5, 9.5)
    ]
    marks = [
        f"<Placemark><name>Mühle {n}</name><Point><coordinates>{x},{y}</coordinates></Point></Placemark>"
        for n, (x, y) in enumerate(places)
    ]
    box = "<LatLonBox><north>47</north><south>45</south><east>16</east><west>14</west></LatLonBox>"
    marks[0] += f"<GroundOverlay><name>Map</name>{box}</GroundOverlay>"
    folders = "".join(f"<Folder><name>F{n}</name>{mark}</Folder>" for n, mark in enumerate(marks))
    kml = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>'
    Path("f.kml").write_text(f'<?xml version="1.0" encoding="ISO-8859-1"?>{kml}', "latin-1")
    hnn(f"{QUICK} -o a.csv --aoi f.kml")
    assert [list(row.items())[:2] for row in rows_of("a.csv")] == [
        [("Name", f"Mühle {n}"), ("date", "2024-03-16")] for n in (0, 1)
    ]


def test_attributes_stay_text_and_never_replace_a_column(hnn, land, rows_of):
    own = {
        "=name": '=HYPERLINK("a","b")',
        "id": "007",
        "date": "May",
        "B02": -1.5,
        "tags": ["a"],
        "$\\x$": "@x\n",
    }
    land.save_features(POLYGONS[:2], [own, own])
    hnn(f"{QUICK} -o a.csv --aoi fields.geojson --preview a.png")
    assert list(rows_of("a.csv")[1].items())[:8] == [
        *[("feature", "2"), ("'=name", '\'=HYPERLINK("a","b")'), ("id", "007"), ("feature_date", "May")],
        *[("feature_B02", "-1.5"), ("tags", '["a"]'), ("$\\x$", "'@x\\n"), ("date", "2024-03-16")],
    ]
    assert ',"007",' in Path("a.csv").read_text()


def test_a_few_features_without_pixels_get_empty_rows(hnn, land, rows_of):
    line, abutting = shapely.LineString([(1, 1), (9, 9)]), shapely.box(90, 0, 120, 30)
    land.save_features([shapely.Point(-500, 3), POLYGONS[1], None, line, abutting])
    assert "2 features off the scene and 2 features with no polygon" in hnn(
        f"{QUICK} -o a.csv --aoi fields.geojson"
    )
    assert [(row["pixels"] != "0", row["B02"] != "") for row in rows_of("a.csv")] == [
        (n == 1,) * 2 for n in range(5)
    ]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("shapes", "options", "words"),
    [
        ([], {}, "holds no polygon or point"),
        (POLYGONS, {"crs": None}, "has no CRS"),
        ([shapely.LineString([(1, 1), (9, 9)])], {}, "only lines"),
        ([shapely.Point(-900, 5).buffer(20)], {}, "misses the input"),
        ([shapely.Point(-3, 5)], {}, "misses the input"),
    ],
)
def test_a_layer_that_cannot_be_used_gets_one_line(hnn, land, shapes, options, words):
    options = {"crs": land.crs, "geometry_type": "Unknown"} | options
    raw.write("f.shp", shapely.to_wkb(np.array(list(map(land.on_map, shapes)), object)), [], [], **options)
    assert words in hnn(f"{QUICK} -o a.csv --aoi f.shp", refused=True) and not Path("a.csv").exists()


def test_a_geopackage_of_mixed_shapes_with_heights_is_told_the_way(hnn, land):
    shapes = shapely.force_3d([land.on_map(shape) for shape in SMALL.values()], 5)
    raw.write("f.gpkg", shapely.to_wkb(shapes), [], [], crs=land.crs, geometry_type="Unknown")
    with closing(sqlite3.connect("f.gpkg")) as package, package:
        package.execute("UPDATE gpkg_geometry_columns SET z = 1")
    assert "-dim XY" in hnn(f"{QUICK} -o a.csv --aoi f.gpkg", refused=True)


def test_a_geopackage_of_several_layers_is_not_guessed_at(hnn, land):
    write_layer(
        "f.gpkg", land, [shapely.LineString([(1, 1), (9, 9)])], layer="roads", geometry_type="LineString"
    )
    write_layer("f.gpkg", land, POLYGONS, layer="fields")
    hnn(f"{QUICK} -o a.csv --aoi f.gpkg")
    write_layer("f.gpkg", land, POLYGONS, layer="lakes")
    assert "fields, lakes" in hnn(f"{QUICK} -o a.csv --aoi f.gpkg", refused=True)


def test_the_errors_may_get_a_file_of_their_own(hnn, land, rows_of, cube):
    land.save_features(POLYGONS)
    hnn(f"{RUN} --index ndvi -o a.csv --uncertainty e.csv --distance d.nc")
    assert [row["ndvi"] for row in rows_of("e.csv")] == [row["ndvi_se"] for row in rows_of("a.csv")]
    assert cube("d.nc")[0].shape == (4, 1, 70, 90)
    assert "exists" in hnn(f"{RUN} -o a.csv", refused=True)


FAR_APART = [
    shapely.box(3, 3, 20, 25),
    shapely.Point(640.5, 300.5),
    shapely.MultiPoint([(30.5, 590.5), (690.5, 10.5)]),
]


@pytest.mark.parametrize("options", ["", "--tile-size 64"])
def test_far_apart_features_cost_only_their_surroundings(hnn, make_land, rows_of, options):
    land = make_land(600, 700, dates=4)
    land.stored[:, :, 570:, :] = 0  # One point lies off the footprint.
    land.save()
    land.save_features(FAR_APART)
    messages = hnn(f"in --composite mean --no-screen --aoi fields.geojson -o a.csv {options}")
    rows, cols = map(int, messages.removeprefix("in: ").split()[0:4:3])
    assert rows * cols < 600 * 700 / 8 and "4 patches" in messages
    found = rows_of("a.csv")
    assert [row["pixels"] for row in found] == ["374", "1", "1"]
    for row, place in zip(found, (np.s_[3:25, 3:20], np.s_[300, 640], np.s_[10, 690]), strict=True):
        assert float(row["B08"]) == pytest.approx(
            np.nanmean(land.clear[:, 3][:, *place], 0).round().mean() * 1e-4
        )


@given(st.integers(0, 10**6))
def test_an_atlas_shows_each_feature_its_own_pixels(seed):
    rng, grid = np.random.default_rng(seed), Window(0, 0, 5000, 4000)
    count = rng.integers(1, 60)
    shapes = shapely.buffer(shapely.points(rng.uniform(0, 4000, (count, 2))), rng.uniform(0.2, 60, count))
    zones = Zones.of(shapes, np.arange(count), count, grid)
    atlas = Atlas.around(zones, grid, may_pack=True)

    def read(part):
        rows, cols = np.mgrid[part.slices]
        return [((rows + atlas.crop.top) * 4000 + cols + atlas.crop.left)[:, :, None, None]]

    bounds, totals = atlas.zones.bounds, np.zeros((count, 1, 1), int)
    [places] = atlas.gather(bounds, read, [np.zeros((1, 1), int)]) if atlas.patches else read(bounds)
    atlas.zones.within(bounds).add_up(places, totals)
    sums = (zones.stop - zones.start) * (zones.row * 4000.0 + (zones.start + zones.stop - 1) / 2)
    assert np.array_equal(totals.ravel(), np.bincount(zones.feature, sums, count))


@pytest.mark.filterwarnings("ignore:.*along the border")
@pytest.mark.parametrize("chunks", [None, {"y": 100}])
def test_python_gives_the_commands_table(hnn, make_land, rows_of, chunks):
    xr = pytest.importorskip("xarray")
    (land := make_land(600, 700, dates=4)).save()
    land.save_features(FAR_APART)
    hnn("in --every 10d --index ndvi --aoi fields.geojson -o a.csv --uncertainty")
    x, y = land.transform @ (np.arange(700) + 0.5, np.arange(700) + 0.5)
    places = {"time": land.days.astype("datetime64[ns]"), "band": list(land.bands), "y": y[:600], "x": x}
    scene = xr.DataArray(land.stored, places, attrs={"crs": land.crs, "nodata": 0, "scale_factor": 1e-4})
    scene, aoi = scene.chunk(chunks) if chunks else scene, json.loads(Path("fields.geojson").read_text())
    table, rows = (
        hnn_cli.timeseries(scene, every="10d", index="ndvi", aoi=aoi, table=True, check=True),
        rows_of("a.csv"),
    )
    assert list(table) == list(rows[0])
    assert table["date"].astype("datetime64[D]").astype(str).tolist() == [row["date"] for row in rows]
    for name in table.keys() - {"date"}:
        np.testing.assert_allclose(table[name].astype(float), [float(row[name]) for row in rows], 1e-5)
