"""Tiles and rows of one pass, and tiles in two CRSs."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import Resampling, reproject, transform

from hnn_cli import formats
from hnn_cli.cube import Window
from hnn_cli.cube.grids import Warped
from hnn_cli.inputs import open_input
from hnn_cli.options.specs import SceneOptions

WEST, EAST = slice(0, 26), slice(14, 40)
BRIGHTER = 7


@pytest.fixture
def tiles(farm):
    """The tiles overlap. Only the western one calls the cloud in the overlap cloud, on the middle date."""
    patch = np.zeros((40, 40), bool)
    patch[30:36, 16:22] = True
    for step in range(5):
        farm.scene("in", step, "33TWM", WEST, farm.cloud[..., step] | (patch & (step == 2)))
        farm.scene("in", step, "33TXM", EAST, added=BRIGHTER)
    return patch


def test_tiles_become_one_date_in_which_clear_pixels_win(hnn, farm, tiles):
    reply = hnn("decloud", "in", "-o", "out.tif", ok=True)
    cube = farm.cube("out.tif")
    assert cube.shape == farm.truth.shape and "share a day" not in reply.err
    assert np.array_equal(cube[tiles][..., 2], farm.truth[tiles][..., 2] + BRIGHTER)
    assert np.abs(cube - farm.truth.astype(float)).max() < 100


def test_a_folder_mirrors_each_tile_with_its_own_clear_pixels(hnn, farm, tiles):
    hnn("decloud", "in", "-o", "out", "--filled-mask", "codes", ok=True)
    for tile, cols, added in (("33TWM", WEST, 0), ("33TXM", EAST, BRIGHTER)):
        for step in range(5):
            name = farm.scene_id(step, tile)
            values, before = (farm.read(f"{folder}/{name}/B04.tif")[..., 0] for folder in ("out", "in"))
            clear = farm.read(f"in/{name}/SCL.tif")[..., 0] == 4
            assert np.array_equal(values[clear], before[clear])
            assert np.abs(values - added - farm.truth[:, cols, 1, step].astype(float)).max() < 100
    codes = farm.read(f"codes/{farm.scene_id(0, '33TXM')}/B04.tif")[..., 0]
    assert np.array_equal(codes != 0, farm.cloud[:, EAST, 0])


def test_a_window_of_a_pass_is_that_part_of_the_whole(tiles):
    scene = pickle.loads(pickle.dumps(open_input(["in"], SceneOptions(), series=True).scene))
    whole, window = scene.read(scene.info.whole), Window(25, 12, 12, 20)
    assert np.array_equal(scene.read(window).values, whole.values[window.slices])
    assert np.array_equal(scene.read(window).observed, whole.observed[window.slices])


def test_a_box_in_one_tile_leaves_the_other_and_its_masks_out(hnn, farm, tiles):
    hnn("decloud", "in", farm.flag(2, 28, 30, 10), "-o", "out", ok=True)
    assert {path.name for path in Path("out").iterdir()} == {
        farm.scene_id(step, "33TXM") for step in range(5)
    }


def test_stac_items_of_one_pass_are_joined_too(seen, farm, tiles):
    items = [
        farm.item("in", step, tile, farm.bbox(0, cols.start, 40, 26))
        for step in range(5)
        for tile, cols in (("33TWM", WEST), ("33TXM", EAST))
    ]
    for item in items[1::2]:
        item["properties"]["datetime"] = item["properties"]["datetime"].replace("00Z", "04Z")
    assert seen(farm.save("items.json", items)) == seen("in")


@pytest.mark.parametrize(("places", "dates"), [(("190027", "190028"), 2), (("190027", "192027"), 4)])
def test_landsat_rows_are_one_pass_and_paths_are_not(hnn, farm, places, dates):
    for day in ("20220105", "20220121"):
        for place, top in zip(places, (0, 20), strict=True):
            name = f"in/LC08_L2SP_{place}_{day}_20220401_02_T1"
            farm.write(
                f"{name}_SR_B4.TIF", farm.truth[top : top + 20, :, 0, 0], top=5_100_000 - 9 * top, nodata=0
            )
    facts = hnn("info", "in", "--align", "--json")
    assert facts.json["dates"] == dates and facts.json["rows"] == 38


def test_tiles_far_apart_are_refused(hnn, farm):
    for day in ("20240301", "20240311"):
        for name, left in (("a", 500_000), ("b", 600_000)):
            farm.write(f"in/{name}_{day}.tif", farm.truth[:, :, 0, 0], left)
    assert "far apart" in hnn("decloud", "in").refusal()


def in_the_next_zone(farm, path, values):
    """Holds the farm's ground with a margin, by GDAL's nearest neighbour."""
    (x,), (y,) = transform(farm.crs, "EPSG:32634", [500_200], [5_099_800])
    left, top = round(x, -1) - 300, round(y, -1) + 300
    warped = np.zeros((60, 60), values.dtype)
    grids = {
        "src_transform": rasterio.Affine(10, 0, 500_000, 0, -10, 5_100_000),
        "dst_transform": rasterio.Affine(10, 0, left, 0, -10, top),
    }
    reproject(values, warped, src_crs=farm.crs, dst_crs="EPSG:32634", **grids)
    farm.write(path, warped, left, top, crs="EPSG:32634", nodata=0)


def test_two_crss_are_joined_for_a_place_and_else_the_message_says_how(hnn, farm):
    for path in farm.folder("in").glob(f"{farm.scene_id(2)}/*.tif"):
        in_the_next_zone(farm, path, farm.read(path)[..., 0])
    assert "--bbox" in hnn("decloud", "in").refusal()
    reply = hnn("decloud", "in", farm.flag(2, 2, 36, 36), "-o", "out.tif", ok=True)
    errors = np.abs(farm.cube("out.tif") - farm.truth[2:38, 2:38].astype(float))
    assert "another CRS" in reply.err and errors.max() < 250 and np.median(errors[..., 2]) == 0


def test_a_warp_takes_the_pixels_that_gdal_takes_in_any_window(farm):
    numbers = np.arange(1, 1601, dtype="u2").reshape(40, 40)
    farm.write("model.tif", numbers)
    farm.write("other.tif", numbers, 35_000, 5_117_000, crs="EPSG:32634")
    warped = Warped.onto(formats.open_cube("other.tif"), formats.open_cube("model.tif").info)
    info, block = warped.info, warped.read(warped.info.whole)
    expected = np.zeros((info.rows, info.cols), "u2")
    with rasterio.open("other.tif") as file:
        target = {"dst_crs": farm.crs, "dst_transform": rasterio.Affine(*info.grid.transform)}
        reproject(rasterio.band(file, 1), expected, resampling=Resampling.nearest, **target)
    assert np.mean(np.where(block.missing, 0, block.values)[..., 0, 0] == expected) > 0.995
    part = Window(7, 31, 30, 9)
    assert np.array_equal(warped.read(part).values, block.values[part.slices])
