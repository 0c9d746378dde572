"""Dates inside a file, beside it and in its name."""

import json
from dataclasses import replace
from datetime import datetime

import cftime
import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.cube.dates import calendar_of, cf_dates, epoch_seconds, split_date
from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube

UNITS = "days since 2019-01-01"
APRIL = tuple(datetime(2021, 4, day) for day in (1, 6, 11, 30))


@given(st.sampled_from(["360_day", "365_day", "all_leap", "standard"]), st.sampled_from([50, 410, 3000]))
def test_every_calendar_keeps_its_spacing_and_all_days_that_ours_has(calendar, start):
    days = start + np.arange(0, 40, 0.5)
    dates = cf_dates(days, UNITS, calendar)
    assert np.diff(epoch_seconds(dates, calendar_of(calendar))).tolist() == [43200] * 79
    assert list(dates) == sorted(set(dates))
    for ours, theirs in zip(dates, cftime.num2date(days, UNITS, calendar), strict=True):
        assert ours.isoformat() == theirs.isoformat() or (ours.month == theirs.month == 2 and ours.day >= 28)


@pytest.mark.parametrize(
    ("value", "units", "calendar", "expected"),
    [
        (13, "months since 2020-01-01", None, datetime(2021, 2, 1)),
        (2, "Years Since 2020-01-01", "Gregorian", datetime(2022, 1, 1)),
        (0, "days since 2020-01-01", "julian", datetime(2020, 1, 14)),
        (3, "hours since 2020-01-01 00:00:00 +02:00", None, datetime(2020, 1, 1, 1)),
        (86400 * 10**9, "nanoseconds since 2020-01-01", None, datetime(2020, 1, 2)),
    ],
)
def test_units_of_time(value, units, calendar, expected):
    assert cf_dates([value], units, calendar) == (expected,)


def test_a_calendar_survives_another_format(tmp_path, convert, slope, suffix):
    days = [417, 418, 419, 420]  # 28, 29 and 30 February, and 1 March.
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.update(cube=slope, time=days)
        file["time"].attrs.update(units=UNITS, calendar="360_day")
    convert(convert(open_cube(tmp_path / "in.h5"), tmp_path / f"between{suffix}"), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        found = cftime.num2date(file["time"][:], file["time"].units, file["time"].calendar)
    assert found.tolist() == cftime.num2date(days, UNITS, "360_day").tolist()


def test_new_dates_are_not_written_on_the_old_time_axis(tmp_path, netcdf, save, slope):
    source = open_cube(
        netcdf({"ndvi": ("time y x", slope, {}), "time": ("time", range(4), {"units": UNITS})})
    )
    save(tmp_path / "out.nc", replace(source.info, dates=APRIL), source.read(source.info.whole), source)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert [date.day for date in cftime.num2date(file["time"][:], file["time"].units)] == [1, 6, 11, 30]


@pytest.mark.parametrize("form", ["2021-04-{:02}", "2021-4-{}", "2021-4-{} 0:0:0"])
def test_the_side_file_of_terra_is_read_and_kept(tmp_path, geotiff, convert, slope, form):
    path, side = geotiff(slope), tmp_path / "in.tif.aux.json"
    side.write_text(json.dumps({"time": [form.format(date.day) for date in APRIL], "timestep": "days"}))
    source = open_cube(path)
    assert (source.info.dates, source.paths) == (APRIL, (path, side))
    convert(source, tmp_path / "out.tif")
    assert (tmp_path / "out.tif.aux.json").read_text() == side.read_text()
    side.write_text("{")
    with pytest.raises(InputError, match=r"aux\.json is not JSON"):
        open_cube(path)


@pytest.mark.parametrize(("key", "form"), [("DATE_TIME", "2021-04-{:02}"), ("NETCDF_DIM_time", "{}")])
def test_dates_in_the_tags_of_layers(geotiff, slope, key, form):
    path = geotiff(slope, tags={"time#units": "days since 2021-03-31"})
    with rasterio.open(path, "r+") as dataset:
        for layer, date in enumerate(APRIL, 1):
            dataset.update_tags(layer, **{key: form.format(date.day)})
    assert open_cube(path).info.dates == APRIL


@pytest.mark.parametrize(
    "name",
    [
        "S2A_OPER_PRD_MSIL1C_PDMC_20161003T050846_R008_V20160605T104026_20160605T104026",
        "S2A_MSIL2A_20160605T104026_N0500_R008_T31UFQ_20230919T010101",
        "OR_ABI-L2-CMIPF-M3C02_G16_s20161571040260_e20161571051030_c20161601051100",
        "MOD09GA.A2016157.h18v04.061_2021-03-15",
        "HLS.S30.T31UFQ.2016157T104026.v2.0_20220101",
        "LC080440342016060501T1-SC20190101120000",
        "processed_2021-03-15_scene_2016-06-05",
    ],
)
def test_a_name_gives_the_date_of_sensing(name):
    assert split_date(name)[0].date().isoformat() == "2016-06-05"
