"""Series as other tools export them: what their scale, bands, masks and dates really are."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from hnn_cli.errors import InputError
from hnn_cli.sensors.bands import channels, reflectance_scaling

DAYS = ["20220301", "20220311", "20220321", "20220331", "20220410"]
RAMP = np.linspace(0.95, 1.05, 256).reshape(16, 16)


def image(*levels, dtype="uint16"):
    return np.stack([np.rint(level * RAMP) for level in levels]).astype(dtype)


def physical(scene, patch):
    scale, offset = np.array(reflectance_scaling(scene.info)).T[..., None]
    return patch.values.mean((0, 1)) * scale + offset


@pytest.mark.parametrize("levels", [(300, 500, 3000), (1100, 1700, 2900)], ids=["crop", "bright soil"])
@pytest.mark.parametrize("seed", range(4))
def test_each_sentinel_2_scene_gets_the_offset_that_it_carries(archive, opened, levels, seed):
    """All but the first are named for baseline 04.00, and some of those had the 1000 taken off."""
    carried = [0, *1000 * np.random.default_rng(seed).integers(0, 2, 4)]
    for step, (day, added) in enumerate(zip(DAYS, carried, strict=True)):
        name = f"in/S2A_MSIL2A_{day}T100000_N0{4 if step else 3}00_R122_T33TWM_{day}T150000.tif"
        archive.write(name, image(*levels) + np.uint16(added), names=["B02", "B04", "B08"])
    np.testing.assert_allclose(physical(*opened("in")), np.outer(levels, [1e-4] * 5), atol=0.002)


def test_landsat_level_1_takes_each_scenes_gains_from_its_mtl_file(archive, opened):
    for day, gain in zip(DAYS, (0.002, 0.001, 0.002, 0.001, 0.002), strict=True):
        scene = f"in/LE07_L1TP_190028_{day}_{day}_02_T1"
        archive.write(f"{scene}_B3.TIF", image(0.11 / gain, dtype="uint8"))
        Path(f"{scene}_MTL.txt").write_text(
            f"REFLECTANCE_MULT_BAND_3 = {gain:.4E}\nREFLECTANCE_ADD_BAND_3 = -0.010000"
        )
    scene, patch = opened("in")
    np.testing.assert_allclose(physical(scene, patch), 0.1, atol=0.002)
    assert scene.info.bands[0].lacks_sun


@pytest.mark.parametrize(
    ("names", "meanings"),
    [
        (["nbart_nir_1", "nbart_swir_2"], ["nir", "swir16"]),
        (["swir_2", "swir_3"], ["swir16", "swir22"]),
        (["nbart_nir", "nbart_swir_1", "nbart_swir_2"], ["nir", "swir16", "swir22"]),
    ],
)
def test_swir_2_depends_on_its_company(archive, opened, names, meanings):
    archive.write("in.tif", image(*[500] * len(names)), names=names)
    assert [channel.common_name for channel in channels(opened("in.tif")[0].info)] == meanings


@pytest.mark.parametrize(
    "form",
    [
        "{step}_{band}",
        "{band}{suffix}",
        "2022_{month:02}_{band}",
        "{step}_LC08_190028_2022{month:02}01_{band}",
    ],
)
def test_the_layers_of_a_stack_are_sorted_into_bands_and_dates(archive, opened, form):
    layers = {
        form.format(step=step, band=band, suffix=f"_{step}" * bool(step), month=step + 1): level + step
        for step in range(3)
        for band, level in {"SR_B4": 500, "SR_B5": 3000}.items()
    }
    archive.write("in.tif", image(*layers.values()), names=list(layers))
    np.testing.assert_allclose(
        opened("in.tif")[1].values.mean((0, 1)), np.add.outer([500, 3000], range(3)), atol=0.2
    )


def test_satellites_in_one_stack_share_what_they_measure(archive, opened):
    layers = {"LE07_20220301_B3": 500, "LE07_20220301_B4": 3000, "LC08_20220309_B3": 900}
    layers |= {"LC08_20220309_B4": 500, "LC08_20220309_B5": 3000}
    archive.write("in.tif", image(*layers.values()), names=list(layers))
    scene, patch = opened("in.tif")
    assert [band.name for band in scene.info.bands] == ["B4", "B5"]
    np.testing.assert_allclose(patch.values.mean((0, 1)), [[500] * 2, [3000] * 2], atol=1)


@pytest.mark.parametrize("form", ["ndvi_{:%b%Y}", "{:%Y_%B}", "ndvi_{:%m-%Y}", "{:%B}", "ndvi_{:%b}"])
def test_files_named_by_month_stand_in_the_order_of_the_months(archive, opened, form):
    months = [datetime(2022, month, 1) for month in (1, 2, 4, 8, 12)]
    for month in months:
        archive.write(f"in/{form.format(month)}.tif", np.full((8, 8), month.month, "uint8"))
    scene, patch = opened("in")
    assert patch.values[0, 0, 0].tolist() == [1, 2, 4, 8, 12]
    assert list(scene.info.dates) == (months if "%Y" in form else [None] * 5)


def test_times_of_writing_date_nothing(archive, opened):
    for letter, day in zip("abc", (3, 9, 20), strict=True):
        archive.write(f"in/{letter}.tif", image(500), tags={"TIFFTAG_DATETIME": f"2025:01:{day:02} 10:00:00"})
    assert opened("in")[0].info.dates == (None,) * 3
    Path("in/a.tif").rename("in/d.tif")
    with pytest.raises(InputError, match="time of writing"):
        opened("in")


@pytest.mark.parametrize(
    ("name", "clear", "water", "cloud", "nodata"),
    [
        ("Fmask", 64, 96, 66, None),
        ("fmask", 1, 5, 2, None),
        ("fmask", 0, 1, 4, 255),
        ("oa_fmask", 1, 5, 3, 0),
        ("pixel_reliability", 0, 1, 3, None),
        ("state_1km", 8, 56, 1025, None),
    ],
)
def test_a_quality_band_hides_its_cloud_and_not_its_water(archive, opened, name, clear, water, cloud, nodata):
    flags = np.full((16, 16), clear, "uint16")
    flags[:3], flags[8:11, 8:11] = water, cloud
    for day in DAYS:
        archive.write(f"in/{day}_red.tif", image(500))
        archive.write(f"in/{day}_{name}.tif", flags, nodata=nodata)
    assert (opened("in")[1].observed[:, :, 0] == (flags != cloud)[..., None]).all()


def test_classes_of_fmask_that_fit_two_numberings_are_refused(archive, opened):
    for day in DAYS:
        archive.write(f"in/{day}_red.tif", image(500))
        archive.write(f"in/{day}_fmask.tif", (np.arange(256) % 5).reshape(16, 16).astype("uint8"))
    with pytest.raises(InputError, match=r"fmask-classes.*dea-fmask"):
        opened("in")


@pytest.mark.parametrize("name", ["land_mask", "{day}_watermask", "{day}_True_color"])
def test_a_land_mask_or_a_picture_beside_the_bands_is_neither_cloud_nor_band(archive, opened, name):
    for day in DAYS:
        archive.write(f"in/{day}_B04.tif", image(500))
        archive.write(
            f"in/{name.format(day=day)}.tif", image(*[1] * (3 if "color" in name else 1), dtype="uint8")
        )
    scene, patch = opened("in")
    assert scene.info.shape[2:] == (1, 5) and patch.observed.all()


def test_a_probability_needs_a_threshold(archive, decloud, refusal):
    chance = np.zeros(256, "uint8")
    chance[:100] = np.arange(1, 101)
    for step, day in enumerate(DAYS):
        archive.write(f"in/{day}.tif", image(500))
        archive.write(f"masks/{day}.tif", np.roll(chance, 50 * step).reshape(16, 16))
    assert "--qa-classes 40..100" in refusal("in --mask masks")
    assert decloud("in --mask masks --qa-classes 40..100").summary["to_fill"] == 5 * 61


def test_an_earlier_series_among_the_scenes_is_no_acquisition(archive, opened, decloud):
    from hnn_cli.cli.main import main

    for day in DAYS:
        archive.write(f"in/{day}.tif", image(500))
    assert main(["timeseries", "in", "--every", "3d", "-o", "in/regular", "--quiet"]) == 0
    assert len(opened("in")[0].info.dates) == 5 and len(opened("in/regular")[0].info.dates) == 14


def test_bands_called_cloud_mask_and_shadow_mask_are_used_unasked(archive, opened):
    layers = image(500, 0, 0)
    layers[1, :4], layers[2, 4:6] = 1, 1
    for day in DAYS:
        archive.write(f"in/{day}.tif", layers, names=["red", "cloud_mask", "shadow_mask"])
    observed = opened("in")[1].observed
    assert observed[6:].all() and not observed[:6].any()
