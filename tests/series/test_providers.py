"""Archives that are laid out and named as providers and other programs do it."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio

from hnn_cli.formats import open_cube

LOSSLESS_JP2 = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def test_sentinel_2_products_come_back_as_geotiff(archive, decloud):
    granule = "S2A_MSIL2A_{day}T100401_N0213_R122_T33UUP_20210101T113000.SAFE/GRANULE/L2A_T33UUP"
    name = granule + "/IMG_DATA/R{pixel}m/T33UUP_{day}T100401_{band}_{pixel}m"

    def path(band, pixel, day="{day}"):
        return name.format(day=day, band=band, pixel=pixel)

    for band in "B04", "B08", "AOT":
        archive.images(f"in/{path(band, 10)}.jp2", bands=1, **LOSSLESS_JP2)
    archive.masks(f"in/{path('SCL', 20)}.jp2", clear=4, cloudy=9, pixel=20, **LOSSLESS_JP2)
    archive.masks(f"in/{granule}/QI_DATA/MSK_CLDPRB_20m.jp2", cloudy=80, pixel=20, **LOSSLESS_JP2)
    summary, _ = decloud("in --qa s2-scl")
    assert (summary["output"], summary["filled"]) == ("in.declouded", 2 * archive.clouds().sum())
    assert len(archive.contents("in.declouded")) == 8
    first = path("B04", 10, archive.days[0])
    with rasterio.open(f"in/{first}.jp2") as old, rasterio.open(f"in.declouded/{first}.tif") as new:
        assert (new.driver, new.crs, new.transform) == ("GTiff", old.crs, old.transform)
        assert ((new.read(1) != old.read(1)) == archive.cloud(0)).all()


def test_a_file_that_was_converted_beside_its_original_counts_once(series, opened):
    series.images("in/{day}.jp2", **LOSSLESS_JP2)
    scene, _ = opened("in")
    assert (scene.info.format, len(scene.info.dates)) == ("GeoTIFF", 4)


def test_erdas_files_are_not_taken_for_envi(archive, decloud):
    archive.images("in/{day}.img", driver="HFA", nodata=9000)
    assert decloud("in -o out").summary["filled"] == 3 * archive.clouds().sum()
    assert sorted(archive.contents("out")) == [f"{day}.tif" for day in archive.days]


@pytest.mark.parametrize("masks", ["m", "m/*.png"])
def test_a_png_is_a_mask_when_named_and_otherwise_a_quicklook(archive, opened, masks):
    archive.images()
    for pattern in "in/{day}.png", "m/{day}.png":
        archive.masks(pattern, cloudy=255, driver="PNG", crs=None, transform=None)
    scene, patch = opened("in", masks=(masks,))
    assert scene.info.shape[2:] == (3, 4)
    assert (patch.observed[:, :, 0] != archive.clouds()).all()


def test_a_named_mask_is_never_dropped(series, refusal):
    Path("more.npy").write_text("no cube")
    assert "more.npy" in refusal("in/20200105.tif --mask more.npy --mask in/20200105_mask.tif")


def test_a_probability_is_no_mask(archive, refusal):
    archive.images()
    for day in archive.days:
        archive.write(f"p/{day}.tif", archive.ground(1, "float32") / 3000)
    assert "threshold" in refusal("in --mask p")


def test_a_folder_called_cloud_free_holds_images(archive, opened):
    archive.images("in/cloud_free/{day}.tif")
    archive.masks("in/clouds/{day}.tif")
    assert (opened("in")[1].observed[:, :, 0] != archive.clouds()).all()


def test_a_netcdf_with_its_spectrum_in_a_group_and_an_oddly_named_mask(archive, opened):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, length in {"bands": 3, "downtrack": 48, "crosstrack": 48}.items():
            file.createDimension(name, length)
        file.createVariable("reflectance", "u2", tuple(file.dimensions))[:] = archive.ground()
        file.createVariable("oa_fmask", "u1", ("downtrack", "crosstrack"))[:] = 1 + archive.cloud(0)
        group = file.createGroup("sensor_band_parameters")
        group.createVariable("wavelengths", "f4", ("bands",))[:] = [400, 500, 1400]
        group.createVariable("good_wavelengths", "u1", ("bands",))[:] = [1, 1, 0]
    bands = open_cube("a.nc").info.bands
    assert [(band.wavelength, band.bad) for band in bands] == [(400, False), (500, False), (1400, True)]
    assert np.array_equal(opened("a.nc", qa_classes=(2,))[1].observed[:, :, 0, 0], ~archive.cloud(0))
