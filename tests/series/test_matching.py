"""Bands and dates are matched by what they are, and advice that is followed ends in a result."""

import re
import shlex
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from hnn_cli.sensors.bands import wavelengths_nm

BLUE, GREEN, RED, NIR, SWIR = 485, 560, 660, 850, 1600
TM = {"B1": BLUE, "B2": GREEN, "B3": RED, "B4": NIR, "B5": SWIR}
OLI = {"B2": BLUE, "B3": GREEN, "B4": RED, "B5": NIR, "B6": SWIR}
MSI = {"B02": BLUE, "B03": GREEN, "B04": RED, "B08": NIR, "B11": SWIR}
NARROW_MSI = {"B02": BLUE, "B03": GREEN, "B04": RED, "B8A": NIR, "B11": SWIR}
COLOURS = {"blue": BLUE, "green": GREEN, "red": RED, "nir08": NIR, "swir16": SWIR}
SCENES = {
    "scene IDs": {"LT50440342011123PAC01": TM, "LC80440342015131LGN00": OLI},
    "OLI alone": {"LE07_044034_20150503": TM, "LO08_044034_20150511": OLI},
    "short codes": {"L5_20110503": TM, "L9_20220511": OLI},
    "spelt out": {"Landsat_7/20150503": TM, "landsat-8/20150511": OLI},
    "ordered": {
        "LE070440342015050301T1-SC20190101120000": TM,
        "LC080440342015051101T1-SC20190101110000": OLI,
    },
    "HLS, renamed": {"20230602_L30_T15SWD": OLI, "20230604_S30_T15SWD": NARROW_MSI},
    "HLS, renumbered": {"20230602_L30_T15SWD": NARROW_MSI, "20230604_S30_T15SWD": NARROW_MSI},
    "two families": {"LC08_20230602": OLI, "S2B_20230604": MSI},
    "two catalogs": {"S2A_20230602": COLOURS, "S2B_20230604": NARROW_MSI},
}


def flat(levels):
    """Each band holds its own wavelength."""
    return np.broadcast_to(np.array(list(levels), "uint16")[:, None, None], (len(levels), 8, 8))


def advised(message):
    return tuple(shlex.split(re.search(r"--bands ('.*'|\S+)", message)[1].removesuffix(","))[0].split(","))


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("kind", SCENES)
def test_bands_are_matched_by_what_they_measure(archive, opened, kind, stacked):
    for scene, bands in SCENES[kind].items():
        if stacked:
            archive.write(f"in/{scene}.tif", flat(bands.values()), names=list(bands))
        for band, level in {} if stacked else bands.items():
            archive.write(f"in/{scene}_{band}.tif", flat([level]))
    scene, patch = opened("in")
    assert sorted(patch.values[0, 0].tolist()) == [[level] * 2 for level in TM.values()]
    np.testing.assert_allclose(wavelengths_nm(scene.info), patch.values[0, 0, :, 0], rtol=0.04)
    assert bool(scene.cautions) == (kind == "two families")
    assert opened("in", bands=("red", "nir"))[1].values[0, 0].tolist() == [[RED, RED], [NIR, NIR]]


def test_a_sensor_in_the_tags_counts(archive, opened):
    for day, bands, craft in ("20150503", TM, "LANDSAT_7"), ("20150511", OLI, "LANDSAT_8"):
        for band, level in bands.items():
            archive.write(f"in/{day}_{band}.tif", flat([level]), tags={"SPACECRAFT_ID": craft})
    assert opened("in", bands=("B4",))[1].values[0, 0].tolist() == [[RED, RED]]


@pytest.mark.parametrize(
    "scenes",
    [
        {"20200105": {"red": RED, "nir": NIR}, "20200121": {"green": GREEN, "Red": RED}},
        {"20200105": {"VV": RED, "VH": 1}, "20200121": {"HH": 2, "VV": RED}},
        {"20200105": {"red": RED, "nir": NIR}, "20200121": {"blue": BLUE, "green": GREEN, "red": RED}},
        {"LE07_20200105": {"SR_B3": RED, "SR_B4": NIR}, "LC08_20200121": {"SR_B3": GREEN, "SR_B4": RED}},
    ],
)
def test_stacks_with_other_bands_are_refused_and_the_advice_works(archive, opened, refusal, scenes):
    for scene, bands in scenes.items():
        archive.write(f"in/{scene}.tif", flat(bands.values()), names=list(bands))
    assert opened("in", bands=advised(refusal("in")))[1].values[0, 0].tolist() == [[RED, RED]]


def test_bands_chosen_by_number_are_joined_with_a_warning(archive, opened):
    for day, names in ("20200105", ["red", "nir"]), ("20200121", ["rouge", "nir"]):
        archive.write(f"in/{day}.tif", flat([RED, NIR]), names=names)
    assert "rouge" in opened("in", bands=("1-2",))[0].cautions[0]


@pytest.mark.parametrize(
    "names",
    [[None, None], ["Band 1", "Band 2"], ["B4", "B8"], ["x_20200121_1", "x_20200121_2"], ["RED", "nir08"]],
)
def test_names_that_do_not_contradict_are_joined(archive, opened, names):
    archive.write("in/20200105.tif", flat([RED, NIR]), names=["red", "nir"])
    archive.write("in/20200121.tif", flat([RED, NIR]), names=names)
    assert opened("in")[1].values[0, 0].tolist() == [[RED, RED], [NIR, NIR]]


def test_bands_in_another_order_are_matched_and_written_back_in_it(series, decloud):
    series.images(names=["B2", "B3", "B4"])
    turned = series.read("in/20200206.tif")[::-1]
    series.write("in/20200206.tif", turned, names=["B4", "B3", "B2"])
    decloud("in -o out")
    assert np.abs(series.read("out/20200206.tif") - series.ground(dtype=float)[::-1]).max() < 200


@pytest.mark.parametrize("layer", ["snow", "SNW_20m", "MSK_SNWPRB_20m", "snow_probability", "atran", "udm"])
def test_a_side_layer_is_no_band(archive, opened, layer):
    for name in "red", "nir", layer:
        archive.images(f"in/{{day}}/{name}.tif", bands=1)
    archive.write("stack.tif", archive.ground(), names=["red", layer, "nir"])
    for source in "in", "stack.tif":
        assert [band.name for band in opened(source)[0].info.bands] == ["red", "nir"]


def test_snow_among_other_data_is_a_band(archive, opened):
    for name in "rain", "snow":
        archive.images(f"in/{{day}}_{name}.tif", bands=1)
    assert len(opened("in")[0].info.bands) == 2


def test_the_sensing_date_of_a_folder_wins_over_a_files_own(archive, opened):
    for made, sensed in ("20161003", "20160605"), ("20160617", "20160615"):
        product = f"S2A_OPER_PRD_MSIL1C_PDMC_{made}T050846_R008_V{sensed}T104026_{sensed}T104026.SAFE"
        archive.write(
            f"in/{product}/S2A_OPER_MSI_L1C_TL_SGS__{made}T010000_A004982_T32UPU_B04.tif", flat([1])
        )
    assert [date.date() for date in opened("in")[0].info.dates] == [
        datetime(2016, 6, d).date() for d in (5, 15)
    ]


@pytest.mark.parametrize(
    ("bands", "levels"),
    [(("2-4",), [1, 2, 3]), (("1", "4..5"), [0, 3, 4]), (("B3-B5",), [1, 2, 3]), (("8-12",), [5])],
)
def test_bands_takes_ranges(archive, opened, bands, levels):
    archive.write("in.tif", flat(range(6)), names=["B2", "B3", "B4", "B5", "B6", "8-12"])
    assert opened("in.tif", bands=bands)[1].values[0, 0, :, 0].tolist() == levels


def test_names_that_may_be_those_of_dates_only_get_a_warning(archive, opened):
    for day, name in ("20200105", "january"), ("20200206", "february"):
        archive.write(f"in/{day}.tif", flat([RED]), names=[name])
    assert "joined by position" in opened("in")[0].cautions[0]


def test_variables_of_other_bands_are_not_joined(archive, refusal):
    for day, name in ("20200105", "red"), ("20200206", "nir"):
        xr.Dataset({name: (("y", "x"), flat([1])[0])}).to_netcdf(f"{day}.nc")
    assert "band names differ" in refusal("*.nc -o out")
