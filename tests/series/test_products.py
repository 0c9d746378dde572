"""Nodata, scale and offset as products state them, against reflectance worked out by hand."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio

from hnn_cli.sensors.bands import reflectance_scaling

LANDSAT = "LC08_L2SP_190025_20200105_20200823_02_T1"
SAFE = "S2A_MSIL2A_{day}T100401_N{baseline}_R122_T33UUP_20230101T113000.SAFE"
GRANULE = "GRANULE/L2A/IMG_DATA/R10m/T33UUP_{day}T100401_B04_10m.tif"


@pytest.mark.parametrize(
    ("name", "dtype", "nodata", "scaling"),
    [
        (f"{LANDSAT}_SR_B4", "uint16", 0, (0.0000275, -0.2)),
        (f"{LANDSAT}_ST_B10", "uint16", 0, (0.00341802, 149)),
        ("LE07_CU_027018_20010724_20210426_02_SR_B4", "uint16", 0, (0.0000275, -0.2)),
        (f"{LANDSAT}_NDVI", "int16", None, None),
        ("LC08_L1TP_190025_20200105_20200113_01_T1_sr_band4", "int16", -9999, (0.0001, 0)),
        ("LC08_L1TP_190025_20200105_20200823_02_T1_B4", "uint16", 0, (0.00002, -0.1)),
        ("HLS.L30.T15SWD.2023153T170000.v2.0.B05", "int16", -9999, (0.0001, 0)),
        ("SENTINEL2A_20160418-104023-461_L2A_T31TCJ_D_V1-4_FRE_B4", "int16", -10000, (0.0001, 0)),
        ("S2A_38PLR_20170503_0_L2A_B04", "uint16", 0, (0.0001, 0)),
        ("S2A_38PLR_20170503_0_L2A_B04", "float32", None, (0.0001, 0)),
        ("S2A_MSIL2A_20220205T100401_N0400_R122_T33UUP_20220205T113000_B04", "uint16", 0, (0.0001, -0.1)),
        ("T33UUP_20220205T100401_B04_10m", "uint16", 0, None),
        ("20200105_B04", "uint16", None, None),
    ],
)
def test_the_id_of_a_product_gives_nodata_and_scale(archive, opened, name, dtype, nodata, scaling):
    values = (archive.ground(1) + 1000).astype(dtype)
    values[0, 5, 5] = nodata or 0
    archive.write(f"{name}.tif", values)
    scene, patch = opened(f"{name}.tif")
    assert (scene.info.nodata, patch.missing.sum()) == (nodata, nodata is not None)
    assert reflectance_scaling(scene.info) == [scaling and pytest.approx(scaling)]


def test_reflectance_that_keeps_its_products_name_is_not_scaled_again(archive, opened):
    archive.write(f"{LANDSAT}_SR_B4.tif", archive.ground(1, "float32") / 10_000)
    assert reflectance_scaling(opened(f"{LANDSAT}_SR_B4.tif")[0].info) == [None]


def test_a_preset_gives_nodata_unless_the_user_does(archive, opened):
    values = archive.ground(1, "int16")
    values[0, 5, 5:7] = -10000, 0
    archive.write("image.tif", values)
    archive.write("clouds.tif", archive.cloud(2))
    for nodata, missing in ((), [True, False]), ((0,), [False, True]):
        _, patch = opened("image.tif", masks=("clouds.tif",), qa="theia-clm", nodata=nodata)
        assert patch.missing[5, 5:7, 0, 0].tolist() == missing


def write_safe(archive, stated_by, added=1000):
    """The last two dates are of baseline 04.00. Gives the images' paths below `in`."""
    images = []
    for step, day in enumerate(archive.days):
        product = (
            SAFE.format(day=day, baseline="0400" if step > 1 else "0301") if stated_by == "name" else day
        )
        images.append(f"{product}/{GRANULE.format(day=day)}")
        values = archive.ground(1, seed=step) - 200 + added * (step > 1)
        values[0, 0, :2] = 65000, 0
        archive.write(f"in/{images[-1]}", values)
        archive.write(f"in/{images[-1]}".replace("B04", "SCL"), np.uint8(4 + 5 * archive.cloud(step)))
        if stated_by == "metadata":
            offset = '<BOA_ADD_OFFSET band_id="3">-1000</BOA_ADD_OFFSET>' * (step > 1)
            text = f"<PROCESSING_BASELINE>0{3 + (step > 1)}.00</PROCESSING_BASELINE>{offset}"
            Path(f"in/{product}/MTD_MSIL2A.xml").write_text(text)
    return images


@pytest.mark.parametrize(
    ("stated_by", "added", "flags"),
    [
        ("name", 1000, ""),
        ("metadata", 1000, "--tile-size 32"),
        ("name", 1000, "--offset 3..=1000"),
        ("name", 0, ""),
    ],
)
def test_the_offset_of_sentinel_2_is_taken_from_the_product(archive, decloud, stated_by, added, flags):
    images = write_safe(archive, stated_by, added)
    summary, _ = decloud(f"in -o out {flags}")
    assert ["taken off" in warning for warning in summary["warnings"]] == [True] * (not added)
    for step, image in enumerate(images):
        old, new, cloud = archive.read(f"in/{image}"), archive.read(f"out/{image}"), archive.cloud(step)
        assert (new == old)[(old > 0) & ~cloud].all()
        assert np.abs(new - old.astype(float))[:, cloud].mean() < 40


def test_one_cube_from_both_baselines_states_its_offset(archive, decloud):
    write_safe(archive, "name")
    decloud("in -o out.nc")
    with netCDF4.Dataset("out.nc") as file:
        (cube,) = file.get_variables_by_attributes(scale_factor=bool)
        assert cube.dtype == "uint16"
        assert np.abs(cube[:] - (archive.ground(1, float) - 200) / 10_000)[..., 1:, :].max() < 0.02


@pytest.mark.parametrize("output", ["out", "out.tif"])
def test_files_that_are_each_packed_their_own_way(series, decloud, output):
    packings = [(0.1, 0), (0.25, -400), (0.5, 1200), (0.05, 900)]
    for step, (day, (scale, offset)) in enumerate(zip(series.days, packings, strict=True)):
        stored = np.rint((series.ground(dtype=float, seed=step) - offset) / scale).astype("int16")
        stored[:, 30, 5] = -32768
        series.write(f"in/{day}.tif", stored, nodata=-32768)
        with rasterio.open(f"in/{day}.tif", "r+") as file:
            file.scales, file.offsets = [scale] * 3, [offset] * 3
    assert decloud(f"in -o {output}").summary["warnings"] == []
    for path in sorted(Path(output).iterdir()) if output == "out" else [output]:
        with rasterio.open(path) as file:
            physical = file.read().T * file.scales + file.offsets
        assert np.abs(physical.mean() - series.ground(dtype=float).mean()) < 5
        assert np.abs(physical.reshape(48, 48, -1).max(axis=2) - series.ground().T.max(axis=2)).max() < 200
    for step, day in enumerate(series.days if output == "out" else ()):
        old, new = series.read(f"in/{day}.tif"), series.read(f"out/{day}.tif")
        assert (new == old)[(old != -32768) & ~series.cloud(step)].all()


def test_one_cube_does_not_repeat_an_offset_that_was_taken_off(series, decloud):
    for day in series.days:
        with rasterio.open(f"in/{day}.tif", "r+") as file:
            file.scales, file.offsets = [0.0001] * 3, [-0.1] * 3
    assert "taken off" in decloud("in -o out.tif").summary["warnings"][0]
    with rasterio.open("out.tif") as file:
        assert (set(file.scales), set(file.offsets)) == ({0.0001}, {0})


def test_one_cube_cannot_hold_a_scale_and_none(series, refusal):
    with rasterio.open("in/20200206.tif", "r+") as file:
        file.scales = [0.0001] * 3
    assert "cannot be compared" in refusal("in -o out.nc")
