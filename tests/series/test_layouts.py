"""Archives as providers name them are read in order of date, and written back alike."""

import json
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

from hnn_cli.cube.dates import split_date
from hnn_cli.formats import open_cube

LANDSAT = "in/LC08_L2SP_190025_{day}_20210823_02_T1/LC08_L2SP_190025_{day}_20210823_02_T1_"
SAFE = "in/S2A_MSIL2A_{day}T101411_N0500_R022_T33UUU_20230427T005455.SAFE/IMG_DATA/"
THEIA = "in/SENTINEL2A_{day}-104023-461_L2A_T31TCJ/"
SCL, FMASK, QA_PIXEL = (4, 9, "uint8"), (64, 66, "uint8"), (21824, 22280, "uint16")

# The files to restore, those to leave alone, the mask, and its values.
LAYOUTS = {
    "sibling folders": (["in/images/{day}.tif"], [], "in/masks/{day}.tif", (0, 255)),
    "landsat": (
        [LANDSAT + "SR_B2.TIF", LANDSAT + "SR_B10.TIF"],
        [LANDSAT + "QA_RADSAT.TIF", LANDSAT + "SR_QA_AEROSOL.TIF", LANDSAT + "ST_QA.TIF"],
        LANDSAT + "QA_PIXEL.TIF",
        QA_PIXEL,
    ),
    "sentinel-2": (
        [SAFE + "R10m/T33UUU_{day}T101411_B02_10m.tif", SAFE + "R10m/T33UUU_{day}T101411_B08_10m.tif"],
        [SAFE + "R20m/T33UUU_{day}T101411_B02_20m.tif", SAFE + "R10m/T33UUU_{day}T101411_TCI_10m.tif"],
        SAFE + "R20m/T33UUU_{day}T101411_SCL_20m.tif",
        SCL,
    ),
    "colours": (["in/{day}/red.tif", "in/{day}/nir.tif"], ["in/{day}/visual.tif"], "in/{day}/scl.tif", SCL),
    "hls": (
        ["in/HLS.S30.T15SWD.{day}.v2.0.B04.tif", "in/HLS.S30.T15SWD.{day}.v2.0.B8A.tif"],
        ["in/HLS.S30.T15SWD.{day}.v2.0.SZA.tif"],
        "in/HLS.S30.T15SWD.{day}.v2.0.Fmask.tif",
        FMASK,
    ),
    "theia": (
        [THEIA + "T31TCJ_FRE_B2.tif", THEIA + "T31TCJ_FRE_B8.tif"],
        [THEIA + "T31TCJ_SRE_B2.tif", THEIA + "MASKS/T31TCJ_EDG_R1.tif"],
        THEIA + "MASKS/T31TCJ_CLM_R1.tif",
        (0, 11),
    ),
    "indices": (["in/evi_{day}.tif", "in/ndvi_{day}.tif"], [], "in/cloud_{day}.tif", (0, 1)),
    "numbered": (["in/t{step}.tif"], [], "in/t{step}_msk.tif", (0, 1)),
    "odd paths": (["in/[a] Zürich 雪/={day} (1).tif"], [], "in/[a] Zürich 雪/{day} mask.tif", (0, 1)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_output_mirrors_the_input(archive, decloud, layout):
    images, others, mask, values = LAYOUTS[layout]
    for pattern in images + others:
        archive.images(pattern, bands=1, nodata=0, tags={"SITE": "here"})
    archive.masks(mask, *values)
    before = archive.contents("in")
    summary, _ = decloud("in")
    assert (summary["bands"], summary["dates"], summary["warnings"]) == (len(images), 4, [])
    assert archive.contents("in") == before
    assert len(archive.contents("in.declouded")) == 4 * len(images)
    for step, day in enumerate(archive.days):
        for name in (pattern.format(day=day, step=step) for pattern in images):
            with rasterio.open(name) as old, rasterio.open(f"in.declouded{name[2:]}") as new:
                assert (new.meta, new.tags()["SITE"]) == (old.meta, "here")
                assert ((new.read(1) != old.read(1)) == archive.cloud(step)).all()
                assert np.abs(new.read() - archive.ground(1, float)).max() < 200


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("S2A_38PLR_20170503_0_L2A_B04", "2017-05-03"),
        ("2019-01-22-23-43-31_L8_NEWCASTLE_ms", "2019-01-22T23:43:31"),
        ("S2B_MSIL2A_20170503T071621_N0500_R006_T38PLR_20230427T005455", "2017-05-03T07:16:21"),
        ("SENTINEL2A_20160418-104023-461_L2A", "2016-04-18T10:40:23"),
        ("HLS.L30.T15SWD.2023153T170000.v2.0", "2023-06-02T17:00:00"),
        ("LC08_L2SP_190025_20200105_20200823_02_T1", "2020-01-05"),
        ("LC81900252020005LGN00", "2020-01-05"),
        ("MOD09A1.A2020009.h18v04.061.2020328145001", "2020-01-09"),
    ],
)
def test_the_first_date_of_a_name_is_the_acquisition(name, date):
    assert split_date(name)[0] == datetime.fromisoformat(date)


@pytest.mark.parametrize(
    ("pattern", "tag"),
    [
        ("in/{letter}_{date:%Y%j}.tif", None),
        ("in/{letter}_{date:%d-%m-%Y}.tif", None),
        ("in/{date:%Y/%m/%d}/image.tif", None),
        ("in/{letter}.tif", ("ACQUISITION_DATE", "%Y-%m-%d")),
    ],
)
def test_files_are_sorted_by_date(archive, opened, pattern, tag):
    dates = [datetime.fromisoformat(day) for day in archive.days]
    for step, (letter, date) in enumerate(zip("dbca", dates, strict=True)):
        tags = tag and {tag[0]: format(date, tag[1])}
        archive.write(pattern.format(letter=letter, date=date), np.full((8, 8), step, "uint8"), tags=tags)
    scene, patch = opened("in")
    assert (list(scene.info.dates), patch.values[0, 0, 0].tolist()) == (dates, [0, 1, 2, 3])


def test_a_time_of_writing_is_no_date(archive, opened):
    archive.images("in/t{step}.tif", tags={"TIFFTAG_DATETIME": "2024:05:01 10:00:00"})
    scene, _ = opened("in")
    assert scene.info.dates == (None,) * 4
    assert any("evenly spaced" in note for note in scene.notes)


@pytest.mark.parametrize("names", [("L30_20200105", "S30_20200105"), ("20200105T100000", "20200105T114000")])
def test_two_acquisitions_of_a_day_are_kept_with_their_own_masks(archive, opened, names):
    for step, name in enumerate(names):
        archive.write(f"in/{name}.tif", archive.ground(seed=step))
        archive.write(f"in/{name}_mask.tif", archive.cloud(step))
    _, patch = opened("in")
    assert (patch.observed[:, :, 0] == ~archive.clouds()[:, :, :2]).all()


def test_bands_are_matched_across_landsats_by_what_they_measure(archive, opened):
    for scene, red in ("LE07_20200105", 3), ("LC08_20200113", 4):
        for band in 2, 3, 4, 5:
            archive.write(f"in/{scene}_SR_B{band}.TIF", np.full((8, 8), 10 + band - red, "uint16"))
    assert opened("in", bands=("B4", "B5"))[1].values[0, 0].tolist() == [[10, 10], [11, 11]]


@pytest.mark.parametrize("flags", ["", "--tile-size 32"])
def test_a_quality_band_inside_is_used_and_never_restored(archive, decloud, flags):
    for step, day in enumerate(archive.days):
        stack = archive.ground(seed=step)
        stack[1] = np.where(archive.cloud(step), 9, 4)
        archive.write(f"in/{day}.tif", stack, names=["B4", "SCL", "B8"])
    summary, _ = decloud(f"in --qa s2-scl -o out --filled-mask filled {flags}")
    assert (summary["bands"], summary["filled"]) == (2, 2 * archive.clouds().sum())
    for step, day in enumerate(archive.days):
        changed = archive.read(f"out/{day}.tif") != archive.read(f"in/{day}.tif")
        assert changed.any(axis=(1, 2)).tolist() == [True, False, True]
        assert (archive.read(f"filled/{day}.tif") == [archive.cloud(step)] * 2).all()


def test_a_stack_whose_layers_are_named_by_date(archive, opened):
    names = [f"{day}_{band}" for day in archive.days[::-1] for band in ("B4", "B8")]
    archive.write("stack.tif", np.arange(8, dtype="uint8").repeat(64).reshape(8, 8, 8), names=names)
    assert opened("stack.tif")[1].values[0, 0].tolist() == [[6, 4, 2, 0], [7, 5, 3, 1]]


def test_a_netcdf_out_of_order_is_written_back_in_its_own(archive, opened, decloud):
    order = [2, 0, 3, 1]
    cloudy = archive.clouds().transpose(2, 0, 1)[order]
    red = np.where(cloudy, np.nan, archive.ground(1, "float32"))
    times = np.array([datetime.fromisoformat(archive.days[step]) for step in order], "datetime64[ns]")
    xr.Dataset({"red": (("time", "y", "x"), red)}, {"time": times}).to_netcdf("in.nc")
    assert (opened("in.nc")[1].missing[:, :, 0] == archive.clouds()).all()
    decloud("in.nc -o out.nc")
    new = xr.load_dataset("out.nc")
    assert (new.time == times).all()
    assert (new.red.values == red)[~cloudy].all()
    assert new.red.notnull().all()


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".mat", ".tif", ".img"])
def test_a_series_can_be_written_as_one_cube(series, opened, decloud, suffix):
    decloud(f"in -o out{suffix}")
    scene, info = opened("in")[0], open_cube(f"out{suffix}").info
    assert (info.shape, info.dates) == (scene.info.shape, scene.info.dates)
    assert info.grid.transform == scene.info.grid.transform
    assert (info.tags["hnn_method"], json.loads(info.tags["hnn_settings"])["seed"]) == ("interpolate", 0)


def test_aligned_files_keep_their_own_extent_and_pixel_size(archive, decloud):
    for step, day in enumerate(archive.days):
        for band, pixel in ("B04", 10), ("B11", 20):
            values = archive.ground(1, "float32", 480 // pixel, step)
            values[:, archive.cloud(step, 480 // pixel)] = np.nan
            archive.write(f"in/{day}_{band}.tif", values, pixel, left=500_000 + 20 * step)
    decloud("in --align -o out")
    for path in Path("in").iterdir():
        with rasterio.open(path) as old, rasterio.open(f"out/{path.name}") as new:
            assert new.meta == old.meta
            assert (new.read() == old.read())[np.isfinite(old.read())].all()
            assert np.isfinite(new.read()).all()


def test_an_earlier_result_inside_the_folder_is_no_input(series, decloud):
    decloud("in -o in/clear")
    summary, messages = decloud("in -o in/clear --overwrite")
    assert summary["dates"] == 4
    assert "written by hnn" in messages


def test_a_glob_in_a_folder_with_brackets_prints_as_typed(archive, decloud):
    archive.images("[red] é/{day}.tif", nodata=9000)
    summary, messages = decloud("'[red] é/2020*.tif' -o '[/red] ü'")
    assert summary["dates"] == 4
    assert "[red] é/2020*.tif" in messages
    assert "[/red] ü" in messages


@pytest.mark.parametrize(("shape", "flag"), [((5, 3, 48, 40), "--axes tbyx"), ((7, 48, 40), "--axes byx")])
def test_a_bare_array_that_seems_to_end_with_its_pixels_gets_a_hint(archive, opened, shape, flag):
    with h5py.File("bare.h5", "w") as file:
        file["odd"], file["usual"] = np.ones(shape), np.ones(shape[::-1])
    assert flag in opened("bare.h5", variable="odd")[0].notes[-1]
    assert flag not in " ".join(opened("bare.h5", variable="usual")[0].notes)
