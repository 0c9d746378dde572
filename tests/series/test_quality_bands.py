"""Masks are read as their providers mean them, and tell the swath from its gaps."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hnn_cli.cube import Window
from hnn_cli.masking import scene as scene_module

Y, X = np.indices((48, 48))
# Clear and cloudy, from the tables of the USGS.
LANDSAT = {
    "landsat-c2": [(21824, 22280), (5440, 5896)],
    "landsat-c1-bqa": [(2720, 2800), (672, 752)],
    "landsat-c1-pixel-qa": [(322, 480), (66, 224)],
}
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
UDM2 = ["clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1"]


@pytest.mark.parametrize("satellite", [0, 1])
@pytest.mark.parametrize("preset", LANDSAT)
def test_the_wrong_landsat_collection_is_refused(archive, opened, refusal, preset, satellite):
    archive.images()
    archive.masks("in/{day}_pixel_qa.tif", *LANDSAT[preset][satellite], "uint16")
    for other in sorted(LANDSAT.keys() - {preset}):
        assert refusal(f"in --qa {other}").endswith(f"Use --qa {preset}.\n")
    scene, patch = opened("in", qa=preset)
    assert ((patch.observed[:, :, 0] != archive.clouds()).all(), scene.cautions) == (True, ())


def test_each_date_is_read_by_its_own_kind_of_band(archive, opened, refusal):
    archive.images()
    for step, day in enumerate(archive.days):
        band, (clear, cloudy) = ("SCL", (4, 9)) if step % 2 else ("QA_PIXEL", LANDSAT["landsat-c2"][0])
        archive.write(f"in/{day}_{band}.tif", np.where(archive.cloud(step), cloudy, clear).astype("uint16"))
    assert "Leave out --qa" in refusal("in --qa s2-scl")
    assert (opened("in")[1].observed[:, :, 0] != archive.clouds()).all()


@pytest.mark.parametrize(
    ("name", "names", "options"),
    [
        ("in/20200105_3B_udm2.tif", None, {}),
        ("m.tif", UDM2, {"masks": ("m.tif",)}),
        ("m.tif", None, {"masks": ("m.tif",), "qa": "planet-udm2"}),
    ],
)
def test_udm2_hides_every_band_under_shadow_haze_and_cloud(archive, opened, name, names, options):
    classes = X // 8
    layers = np.uint8([*(classes == number for number in range(6)), 37 + Y, np.where(Y < 3, 1, 2 * (X > 39))])
    archive.write("in/20200105_3B_AnalyticMS_8b.tif", archive.ground(8))
    archive.write(name, layers, names=names)
    _, patch = opened("in", **options)
    assert (patch.observed[..., 0].T == ((classes < 2) & (Y >= 3)).T).all()
    assert (patch.outside[:, :, 0, 0] == (Y < 3)).all()


@pytest.mark.parametrize(("bits", "hidden"), [((), [0, 1]), ((0, 2), [0, 2])])
@pytest.mark.parametrize("inside", [False, True])
def test_msk_classi_hides_opaque_cloud_and_cirrus(archive, opened, bits, hidden, inside):
    layers = np.uint16([archive.cloud(step) for step in range(3)])
    if inside:
        names = ["B2", "B3", "B4", *(f"MSK_CLASSI_{name}" for name in ("SNOW_ICE", "CIRRUS", "OPAQUE"))]
        archive.write("in/image.tif", np.concatenate([archive.ground(), layers[::-1]]), names=names)
    else:
        archive.write("in/image.tif", archive.ground())
        archive.write("in/QI_DATA/MSK_CLASSI_B00.tif", layers[:, ::6, ::6], pixel=60)
    assert (opened("in", qa_bits=bits)[1].observed[..., 0].T != layers[hidden].any(axis=0).T).all()


def test_scl_is_preferred_to_msk_classi(archive, opened):
    archive.images()
    archive.masks("in/{day}_SCL.tif", 4, 9)
    for day in archive.days:
        archive.write(f"in/{day}_MSK_CLASSI_B00.tif", np.zeros((3, 48, 48), "uint8"))
    assert (opened("in")[1].observed[:, :, 0] != archive.clouds()).all()
    assert opened("in", qa="s2-msk-classi")[1].observed.all()


@pytest.mark.parametrize(
    ("swath", "gaps"),
    [
        (X < 0, (Y + X // 8) % 16 < 3),
        (X < 0, Y % 16 < 3),
        (X < 0, np.hypot(Y - 24, X - 24) < 15),
        (X < 0, np.random.default_rng(0).random(X.shape) < 0.1),
        (X > 43, (Y + X // 8) % 16 == 5),
        (X + Y < 6, X < 0),
        (X + 9 * Y < 40, X < 0),
        (X >= 0, X < 0),
    ],
)
def test_fill_is_outside_only_beyond_the_swath(archive, opened, monkeypatch, swath, gaps):
    archive.images()
    archive.masks("in/{day}_QA_PIXEL.tif", 5440, 5896, "uint16")
    archive.write("in/20200121.tif", archive.ground() * ~(swath | gaps))
    archive.write("in/20200121_QA_PIXEL.tif", np.where(swath | gaps, 1, 5440).astype("uint16"))
    scene, patch = opened("in")
    assert (patch.outside[:, :, 0] == swath[..., None] & (np.arange(4) == 1)).all()
    assert (patch.observed[:, :, 0, 1] != swath | gaps).all()
    monkeypatch.setattr(scene_module, "_BLOCK_ENTRIES", 12 * 19**2)
    window = Window(1, 3, 30, 45)
    assert (scene.read(window).outside[:, :, 0] == patch.outside[window.slices][:, :, 0]).all()


def test_a_border_that_no_date_has_seen_is_outside_though_called_cloud(archive, opened):
    for step, day in enumerate(archive.days):
        archive.write(f"in/{day}.tif", archive.ground(seed=step) * (X > 7), nodata=0)
        archive.write(f"in/{day}_SCL.tif", np.where(12 * step > Y, 9, 4).astype("uint8"))
    assert (opened("in")[1].outside[:, :, 0].T == (X <= 7).T).all()


@pytest.fixture
def sea(archive):
    """As in sst.nc and in/sea.tif. Land is NaN but for one pixel, and so is a strip under lasting cloud."""
    sea = np.hypot(Y - 24, X - 24) > 5
    cloudy = archive.clouds().transpose(2, 0, 1) | (Y < 2)
    sst = np.where(sea & ~cloudy, archive.ground(1, "float32"), np.nan)
    sst[0, 24, 24] = 1e6
    times = np.array([f"{day[:4]}-{day[4:6]}-{day[6:]}" for day in archive.days], "datetime64[ns]")
    layers = {"sst": (("time", "y", "x"), sst), "water": (("y", "x"), np.where(sea, 1.0, np.nan))}
    xr.Dataset({**layers, "mask": (("y", "x"), np.uint8(sea))}, {"time": times}).to_netcdf("sst.nc")
    for day, values in zip(archive.days, sst, strict=True):
        archive.write(f"in/{day}.tif", values)
    archive.write("in/sea.tif", np.where(sea, 1, 255).astype("uint8"), nodata=255)
    return sea


@pytest.mark.parametrize(
    "line", ["sst.nc --footprint mask", "sst.nc --footprint water", "in --footprint in/sea.tif"]
)
def test_a_footprint_is_filled_and_the_rest_is_not(archive, decloud, sea, line):
    summary, _ = decloud(f"{line} -o out.tif")
    assert (summary["outside"], summary["warnings"]) == (4 * np.count_nonzero(~sea), [])
    result = archive.read("out.tif")
    assert np.abs(result - archive.ground(1, float))[:, sea].max() < 300
    assert np.isnan(result[1:, ~sea]).all()


def test_a_sea_mask_taken_for_clouds_gets_the_advice(decloud, refusal, sea):
    assert "--footprint" in refusal("sst.nc --mask-var mask -o out.nc")
    assert "--footprint mask" in decloud("sst.nc -o plain.nc").messages


def test_a_footprint_that_does_not_fit(archive, refusal, sea):
    assert "neither a file nor a layer" in refusal("sst.nc --footprint ocean")
    assert "also an input" in refusal("sst.nc --footprint in/sea.tif -o in/sea.tif --overwrite")
    Path("in/sea.tif").unlink()
    archive.write("small.tif", sea[:20])
    assert "Give --footprint one that does" in refusal("in --footprint small.tif")


def test_a_quality_bands_own_nodata_is_not_clear(archive, opened):
    archive.write("in/image.tif", archive.ground())
    archive.write("in/SCL.tif", np.where(X < 4, 255, 4).astype("uint8"), nodata=255)
    assert (opened("in")[1].outside[:, :, 0, 0] == (X < 4)).all()
