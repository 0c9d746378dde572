"""Masks find their dates and their place."""

import glob
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rasterio.warp import reproject

from hnn_cli.cube import Window


def hidden(patch):
    return ~patch.observed[:, :, 0]


@pytest.mark.parametrize("masks", [["m"], ["m/*.tif"], ["m/*0121*", "m/*03*", "m/*0105*", "m/*0206*"]])
def test_masks_pair_by_date_in_any_order(archive, opened, masks):
    archive.images()
    archive.masks("m/{day}.tif")
    assert (hidden(opened("in", masks=tuple(masks))[1]) == archive.clouds()).all()


def test_a_glob_that_the_shell_expanded_after_mask(archive, decloud):
    archive.images()
    archive.masks("m/{day}.tif")
    summary, _ = decloud(f"in -o out --mask {' '.join(glob.glob('m/*.tif'))}")  # noqa: PTH207
    assert (summary["dates"], summary["filled"]) == (4, 3 * archive.clouds().sum())


def test_masks_beside_the_images_are_taken_with_qa_and_else_mentioned(archive, opened):
    archive.images()
    archive.masks("masks/{day}.tif", 4, 9)
    assert (hidden(opened("in", qa="s2-scl")[1]) == archive.clouds()).all()
    scene, patch = opened("in")
    assert patch.observed.all()
    assert "--mask uses it" in scene.notes[-1]


def test_qa_none_ignores_the_masks(series, opened):
    assert opened("in", qa="none")[1].observed.all()


@pytest.mark.parametrize("axes", ["yx", "yxt", "yxbt"])
@pytest.mark.parametrize("invert", [False, True])
def test_a_mask_is_flat_by_date_or_full(archive, opened, axes, invert):
    mask = np.random.default_rng(0).random((48, 48, 3 if "b" in axes else 1, 4 if "t" in axes else 1)) < 0.3
    archive.images()
    with h5py.File("mask.h5", "w") as file:
        file["mask"] = mask.squeeze() != invert
    assert (opened("in", masks=("mask.h5",), invert_mask=invert)[1].observed != mask).all()


def test_several_masks_add_up(series, opened):
    water = np.indices((48, 48))[0] > 44
    series.write("water.tif", water)
    _, patch = opened("in", masks=("in", "water.tif"))
    assert (hidden(patch) == series.clouds() | water[:, :, None]).all()


@pytest.mark.parametrize(("pixel", "side", "left"), [(20, 24, 0), (60, 8, 0), (30, 20, -50), (10, 60, -70)])
def test_another_grid_is_aligned_as_gdal_does(archive, opened, pixel, side, left):
    archive.write("image.tif", archive.ground())
    archive.write("mask.tif", np.random.default_rng(0).random((side, side)) < 0.4, pixel, 500_000 + left)
    warped = np.zeros((48, 48), "uint8")
    with rasterio.open("mask.tif") as mask, rasterio.open("image.tif") as image:
        reproject(rasterio.band(mask, 1), warped, dst_transform=image.transform, dst_crs=image.crs)
    assert (hidden(opened("image.tif", masks=("mask.tif",))[1])[:, :, 0] == warped).all()


def test_a_mask_stored_from_south_to_north_is_turned(archive, opened):
    archive.write("image.tif", archive.ground())
    archive.write("mask.tif", archive.cloud(0)[::-1], transform=rasterio.Affine(10, 0, 5e5, 0, 10, 4e6 - 480))
    assert (hidden(opened("image.tif", masks=("mask.tif",))[1])[:, :, 0] == archive.cloud(0)).all()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)
@given(st.builds(Window, *[st.integers(0, 23)] * 2, *[st.integers(1, 24)] * 2), st.integers(0, 5))
def test_a_window_reads_as_its_part_of_the_whole(archive, opened, window, dilate):
    if not Path("in").exists():
        archive.images()
        archive.masks("in/{day}_SCL.tif", 4, 9, pixel=20)
    scene, whole = opened("in", dilate=dilate)
    part = scene.read(window)
    assert (part.values == whole.values[window.slices]).all()
    assert (part.observed == whole.observed[window.slices]).all()
