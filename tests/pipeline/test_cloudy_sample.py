"""The shipped series with real clouds, judged as a forest in summer should look."""

import netCDF4
import numpy as np
import pytest

from hnn_cli.cli.main import main
from hnn_cli.options.resources import SAMPLES

CLEAR_DATES = [0, 1, 2, 8]


def bands(path):
    with netCDF4.Dataset(path) as file:
        return [np.asarray(file[name][:], float) / 1e4 for name in ("B2", "B4", "B8")]


@pytest.mark.parametrize("qa", ["s2-scl", "none"])
def test_every_date_comes_out_green_and_clear_dates_stay(qa, tmp_path):
    source, target = SAMPLES / "sentinel2_cloudy.nc", tmp_path / "clear.nc"
    assert main(["decloud", str(source), "--qa", qa, "-o", str(target), "--quiet"]) == 0
    blue, red, infrared = bands(target)
    assert (blue > 0.1).mean((1, 2)).max() < 0.01
    assert ((infrared - red) / (infrared + red)).mean((1, 2)).min() > 0.78
    assert np.array_equal(blue[CLEAR_DATES], bands(source)[0][CLEAR_DATES])
