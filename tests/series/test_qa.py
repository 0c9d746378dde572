"""The presets against values from the providers' tables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

from hnn_cli.masking.scene import dilated
from hnn_cli.sensors.providers import QA_RULES
from hnn_cli.sensors.quality import decode

# Clear, cloudy and outside.
VALUES = {
    # Land, water, snow; dilated cloud, cloud, shadow that has the "clear" bit too, cirrus; fill.
    "landsat-c2": ([21824, 21952, 30048], [21762, 22280, 23888, 54596], [1]),
    # Clear, medium cloud confidence, snow; cloud, shadow, cirrus; fill.
    "landsat-c1-bqa": ([2720, 2752, 3744], [2800, 2976, 6816], [1]),
    # Land, water, snow; shadow, cloud twice, cirrus; fill.
    "landsat-c1-pixel-qa": ([322, 324, 336], [328, 352, 480, 834], [1]),
    "s2-scl": ([2, 4, 5, 6, 7, 11], [1, 3, 8, 9, 10], [0]),
    "s2-qa60": ([0], [1024, 2048, 3072], []),
    # The unused bit, snow, water, aerosol levels; cloud, its margin, shadow; fill.
    "hls-fmask": ([0, 1, 16, 32, 64, 128, 192], [2, 4, 8, 66, 194], [255]),
    # Land, snow, water; cloud, shadow; nodata.
    "dea-fmask": ([1, 4, 5], [2, 3], [0]),
    "fmask-classes": ([0, 3, 1], [4, 2], [255]),
    # Land, undefined state, small cirrus, snow; cloudy, mixed, shadow, high cirrus, internal flag, beside
    # cloud.
    "modis-state": ([8, 11, 264, 4104], [9, 10, 12, 776, 1032, 8200], []),
    "modis-reliability": ([0, 1, 2], [3], []),
    "theia-clm": ([0], [1, 2, 4, 8, 16, 32, 64, 128, 255], []),
    # One bit for each layer. Snow; opaque cloud, cirrus.
    "s2-msk-classi": ([0, 4], [1, 2], []),
    # Clear, with an odd confidence too, snow; shadow, light and heavy haze, cloud; blackfill.
    "planet-udm2": ([1, 65, 2], [4, 8, 16, 32], [128]),
}


@pytest.mark.parametrize("dtype", ["uint16", "int16", "int32", "float32"])
@pytest.mark.parametrize("preset", QA_RULES)
def test_presets_follow_the_tables(preset, dtype):
    for values, meaning in zip(VALUES[preset], [(False, False), (True, False), (False, True)], strict=True):
        cloud, outside, *_ = decode(np.array(values, "uint16").astype(dtype), QA_RULES[preset])
        assert list(zip(cloud, outside, strict=True)) == [meaning] * len(values)


@pytest.mark.parametrize(
    ("preset", "land", "snow", "water"),
    [
        ("landsat-c2", 21824, 30048, 21952),
        ("landsat-c1-bqa", 2720, 3744, None),
        ("landsat-c1-pixel-qa", 322, 336, 324),
        ("s2-scl", 4, 11, 6),
        ("hls-fmask", 64, 80, 96),
        ("s2-msk-classi", 0, 4, None),
        ("planet-udm2", 1, 2, None),
    ],
)
def test_snow_and_water_follow_the_tables(preset, land, snow, water):
    marks = decode(np.array([land, snow, water or land], "uint16"), QA_RULES[preset])
    assert marks.snow.tolist() == [False, True, False]
    assert marks.water.tolist() == [False, False, water is not None]


def test_nan_in_a_quality_band_is_outside():
    cloud, outside, *_ = decode(np.array([np.nan, 9, 4]), QA_RULES["s2-scl"])
    assert (cloud.tolist(), outside.tolist()) == ([False, True, False], [True, False, False])


@pytest.mark.parametrize(
    ("options", "hidden"),
    [
        ({"qa": "s2-scl"}, [9]),
        ({"qa": "s2-scl", "qa_classes": (9, 11)}, [9, 11]),
        ({"qa": "s2-scl", "qa_bits": (2,)}, [4, 5]),
    ],
)
def test_own_bits_and_classes_replace_the_clouds_but_not_the_outside(archive, opened, options, hidden):
    classes = np.resize(np.uint8([2, 4, 5, 9, 11]), (48, 48))
    classes[:, :4] = 0
    archive.write("image.tif", archive.ground())
    archive.write("classes.tif", classes)
    _, patch = opened("image.tif", masks=("classes.tif",), **options)
    assert (patch.outside[:, :, 0, 0] == (classes == 0)).all()
    assert (patch.observed[:, :, 0, 0] == ~np.isin(classes, [0, *hidden])).all()


def test_nodata_is_outside_unless_the_band_calls_it_cloud(archive, opened):
    image, classes = archive.ground(), np.full((48, 48), 4, "uint8")
    image[:, :5], classes[5:10] = 0, 9
    archive.write("in/20200105.tif", image, nodata=0)
    image[:, :10], classes[:5] = 0, 9
    archive.write("in/20200121.tif", image, nodata=0)
    archive.write("in/20200206.tif", archive.ground(), nodata=0)
    archive.masks("in/{day}_SCL.tif", 4, 4)
    archive.write("in/20200121_SCL.tif", classes)
    _, patch = opened("in")
    assert patch.outside[:, :, 0].sum(axis=(0, 1)).tolist() == [5 * 48, 0, 0]


def test_dilation_grows_clouds_but_not_the_outside(archive, opened):
    classes = np.full((48, 48), 4, "uint8")
    classes[:, :5], classes[20, 6] = 0, 9
    archive.write("image.tif", archive.ground())
    archive.write("classes.tif", classes)
    _, patch = opened("image.tif", masks=("classes.tif",), qa="s2-scl", dilate=3)
    y, x = np.indices(classes.shape)
    assert (patch.outside[:, :, 0, 0] == (x < 5)).all()
    assert (patch.observed[:, :, 0, 0] == ((x >= 5) & (np.hypot(y - 20, x - 6) > 3))).all()


@given(arrays(bool, st.tuples(st.integers(1, 14), st.integers(1, 14))), st.integers(0, 16))
def test_dilation_is_by_a_disc(flags, radius):
    near = ndimage.distance_transform_edt(~flags) <= radius if flags.any() else flags
    assert (dilated(flags, radius) == near).all()
