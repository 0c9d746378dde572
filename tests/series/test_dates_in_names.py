"""Which of the dates in a file's path is that of sensing."""

from datetime import datetime
from pathlib import Path

import pytest

from hnn_cli.inputs.names import read_names

DATES = [datetime(2023, 1, 5), datetime(2023, 4, 2), datetime(2023, 12, 1)]


@pytest.mark.parametrize(
    "form",
    [
        "plot_20240101_{:%Y-%m-%d}.tif",
        "{:%Y%m%d}/plot_20240101.tif",
        "{:%Y%m%d}_20240101.tif",
        "plot7_{:%b_%d_%Y}.tif",
        "{:%B %d %Y}.tif",
        "plot_{:%d_%B_%Y}.tif",
        "plot{:%d%b%Y}.tif",
    ],
)
def test_each_file_gets_its_own_date(form):
    assert [name.time for name in read_names([Path(form.format(date)) for date in DATES])] == DATES


def test_rows_of_one_day_are_not_dated_by_their_processing():
    paths = [Path(f"LC08_L2SP_19002{row}_20230105_2023011{row}_02_T1_SR_B4.TIF") for row in (7, 8)]
    assert [name.time for name in read_names(paths)] == [DATES[0]] * 2
