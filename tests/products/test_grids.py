import json
import warnings

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp, Resampling
from rasterio.vrt import WarpedVRT
from rio_cogeo.cogeo import cog_validate

from hnn_cli.cli.main import main

RUN = "in --every 40d --method interpolate"


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


@pytest.mark.parametrize("tiles", ["", "--tile-size 48"], ids=["whole", "in tiles"])
def test_coarser_pixels_are_means_and_masks_keep_their_codes(hnn, land, tiles):
    for name, option in ("a", ""), ("b", "--resolution 50m"):
        hnn(
            f"{RUN} --composite mean --max-gap 1d -o {name}.tif --filled-mask {name}m.tif --count "
            f"{name}n.tif {option} {tiles}"
        )

    def blocks(path):
        return read(path).reshape(-1, 14, 5, 18, 5).transpose(0, 1, 3, 2, 4).reshape(-1, 14, 18, 25)

    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(read("b.tif"), np.nanmean(blocks("a.tif"), 3), atol=0.501)
    assert np.isnan(read("b.tif")).any()
    assert all((blocks(f"a{name}.tif") == read(f"b{name}.tif")[..., None]).any(3).all() for name in "mn")
    assert np.array_equal(read("bm.tif") == 254, np.isnan(read("b.tif")))
    with rasterio.open("b.tif") as file:
        assert file.transform == land.transform @ rasterio.Affine.scale(5)


@pytest.mark.parametrize(
    ("options", "resampling", "side"),
    [
        ("--crs EPSG:32634", Resampling.nearest, 10),
        ("--crs epsg:4326 --resolution 0.0004", Resampling.average, 0.0004),
        ("--crs 3035 --resolution 25", Resampling.average, 25),
        ("--resolution 4", Resampling.nearest, 4),
    ],
)
def test_another_grid_is_gdals_warp_of_the_whole_result(hnn, land, options, resampling, side):
    hnn(f"{RUN} --index ndvi -o a.tif --tile-size 48")
    hnn(f"{RUN} --index ndvi -o b.tif --tile-size 48 {options}")
    with rasterio.open("a.tif") as inner:  # GDAL drops the pixels that reach past an edge.
        wider = {
            "transform": inner.transform @ rasterio.Affine.translation(-9, -9),
            "width": 108,
            "height": 88,
        }
        rasterio.shutil.copy(WarpedVRT(inner, **wider), "wider.tif")
    with rasterio.open("wider.tif") as source, rasterio.open("b.tif") as file:
        grid = {key: file.profile[key] for key in ("crs", "transform", "width", "height")}
        with WarpedVRT(source, resampling=resampling, tolerance=1e-9, **grid) as warped:
            expected = warped.read()
        assert file.res == pytest.approx((side, side))
    np.testing.assert_allclose(read("b.tif"), expected, atol=1e-6)


@pytest.mark.parametrize("resolution", ["", "--resolution 40m"])
@pytest.mark.parametrize(
    ("crs", "transform", "new"),
    [
        ("EPSG:4326", (1e-4, 0, 260, 0, -1e-4, 10), "EPSG:32614"),
        ("EPSG:4326", (1e-4, 0, 179.996, 0, -1e-4, 10), "EPSG:32660"),
        ("EPSG:32660", (10, 0, 828_500, 0, -10, 1_106_900), "EPSG:4326"),
    ],
)
def test_no_land_is_lost_past_180_degrees(hnn, land, crs, transform, new, resolution):
    land.save(crs=crs, transform=rasterio.Affine(*transform))
    hnn(f"{RUN} -o a.tif")
    hnn(f"{RUN} -o b.tif --crs {new} {resolution}")
    assert np.isfinite(read("b.tif")).mean() > 0.8
    np.testing.assert_allclose(np.nanmean(read("b.tif"), (1, 2)), read("a.tif").mean((1, 2)), 0.01)


def test_a_system_that_tears_the_scene_apart_is_refused(hnn, land):
    land.save(crs="EPSG:32660", transform=rasterio.Affine(10, 0, 828_500, 0, -10, 1_106_900))
    assert "in one piece" in hnn(f"{RUN} -o a.tif --crs EPSG:3857", refused=True)


def test_files_in_several_systems_are_laid_on_the_commonest(hnn, land):
    hnn(f"{RUN} -o a.tif")
    with rasterio.open("in/2024-03-13.tif") as source, WarpedVRT(source, crs="EPSG:32634") as warped:
        rasterio.shutil.copy(warped, "other.tif")
    rasterio.shutil.copy("other.tif", "in/2024-03-13.tif")
    assert "another CRS" in hnn(f"{RUN} -o b.tif")
    with rasterio.open("a.tif") as first, rasterio.open("b.tif") as file:
        assert file.crs == land.crs
        assert np.abs(file.read(window=file.window(*first.bounds)) / first.read() - 1).mean() < 0.005


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--crs utm", "EPSG:4326"),
        ("--crs EPSG:5703", "no CRS of a map"),
        ("--crs http://127.0.0.1:9/crs.wkt", "no CRS of a map"),
        ("--crs EPSG:4326 --resolution 30", "degrees"),
        ("--resolution 0.0003", "metres"),
        ("--resolution -5", "above 0"),
    ],
)
def test_a_grid_that_cannot_be_meant_gets_one_line(hnn, land, options, words):
    assert words in hnn(f"{RUN} -o a.tif {options}", refused=True)


def test_new_geotiffs_are_cogs_with_overviews_names_and_colours(hnn, make_land):
    (land := make_land(600, 560, dates=3)).save()
    hnn(
        "in --composite median --method interpolate --bands red,green,blue -o a.tif --filled-mask "
        "m.tif --max-memory 200MB"
    )
    hnn(f"{RUN} --bands B08,B04 -o dates/")
    for path in "a.tif", "m.tif", "dates/2024-03-04.tif":
        assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open("a.tif") as file, rasterio.open("a.tif", overview_level=0) as overview:
        assert file.descriptions == ("B04", "B03", "B02") and file.overviews(1) == [2, 4]
        assert file.colorinterp == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
        seen = land.stored[:, 2].all(0)
        assert np.array_equal(file.read(1)[seen], np.median(land.stored[:, 2], 0)[seen])
        np.testing.assert_allclose(
            overview.read(1), file.read(1).reshape(300, 2, 280, 2).mean((1, 3)), atol=0.5
        )
    with rasterio.open("m.tif", overview_level=0) as overview:
        assert set(np.unique(overview.read())) == set(np.unique(read("m.tif")))
    with rasterio.open("dates/2024-03-04.tif") as file:
        assert file.descriptions == ("B08", "B04") and ColorInterp.red not in file.colorinterp


def test_a_cube_of_very_many_layers_is_a_plain_geotiff(hnn, land):
    hnn("in --every 1d --method interpolate -o a.tif")
    with rasterio.open("a.tif") as file:
        assert file.count == 392 and "LAYOUT" not in file.tags(ns="IMAGE_STRUCTURE")


def test_bands_named_by_number_keep_that_order_and_a_mirror_keeps_its_own(hnn, land):
    command = ["decloud", "in", "--bands", "4,2", "--method", "interpolate", "-o"]
    assert main([*command, "one.tif"]) == 0
    assert main([*command, "each/"]) == 0
    with rasterio.open("one.tif") as new, rasterio.open("each/2024-03-04.tif") as mirror:
        assert new.descriptions[:2] == ("B08 2024-03-04", "B03 2024-03-04")
        assert mirror.descriptions == land.bands and "LAYOUT" not in mirror.tags(ns="IMAGE_STRUCTURE")


def test_scores_match_reordered_bands_by_their_names(hnn, land, capfd):
    for name in "a.tif", "a.nc":
        hnn(f"{RUN} --bands B08,B02,B04 -o {name}")
    assert main(["evaluate", "a.nc", "a.tif", "--bands", "B08,B02,B04", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["results"][0]["ergas"] == 0
