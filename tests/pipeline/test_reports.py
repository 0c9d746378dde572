"""What a run says of its own error and of the noise, whole and in tiles."""

import csv
from pathlib import Path

import numpy as np
import pytest

TILINGS = pytest.mark.parametrize("tiling", ["", "--tile-size 48"])


@pytest.fixture
def grainy(scene):
    return scene(72, 64, 10) + np.random.default_rng(3).normal(0, 0.01, (72, 64, 10)).astype(np.float32)


@TILINGS
def test_the_check_and_the_uncertainty_match_the_true_error(hnn, save, load, grainy, gapped, rmse, tiling):
    save("a.h5", gapped(grainy))
    gaps = np.isnan(load("a.h5"))
    check = hnn(f"inpaint a.h5 -o b.h5 --uncertainty u.h5 --json {tiling}").json["check"]
    errors, deviations = (load("b.h5") - grainy)[gaps], load("u.h5")
    assert 1 / 1.5 < check["rmse"] / rmse(errors, 0) < 1.5
    assert check["plain_rmse"] > check["rmse"] * 0.9
    assert [row["band"] for row in check["by_band"]] == list(range(1, 11))
    assert np.array_equal(np.isfinite(deviations), gaps)
    assert 0.9 < np.mean(abs(errors) < 2 * deviations[gaps]) < 0.99


def test_a_check_leaves_the_result_alone_and_goes_to_the_metrics_file(hnn, save, load, grainy, gapped):
    save("a.h5", gapped(grainy))
    hnn("inpaint a.h5 -o plain.h5")
    assert "Expected RMSE" in hnn("inpaint a.h5 -o b.h5 --check --by band --metrics c.csv").out
    assert np.array_equal(load("b.h5"), load("plain.h5"))
    rows = list(csv.DictReader(Path("c.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == 10 and all(float(row["rmse"]) > 0 for row in rows)


def test_a_check_that_can_hide_nothing_says_so(hnn, save):
    save("a.h5", np.array([[[1.0], [np.nan]]]))
    assert "its error is unknown" in hnn("inpaint a.h5 --check --fill-outside").err


@TILINGS
def test_the_noise_is_reported_and_the_residual_is_what_was_removed(hnn, save, load, scene, tiling):
    clean, sigma = 1000 * scene(72, 64, 24), np.linspace(10, 40, 24)
    save("a.h5", (clean + np.random.default_rng(4).normal(0, sigma, clean.shape)).astype(np.float32))
    noise = hnn(f"denoise a.h5 -o b.h5 --residual r.h5 --json {tiling}").json["noise"]
    assert [row["sigma"] for row in noise] == pytest.approx(sigma, rel=0.2)
    assert np.array_equal(load("r.h5"), load("a.h5") - load("b.h5"))


def test_a_quiet_run_prints_no_table_of_dates(hnn, save, scene, gapped):
    save("a.h5", gapped(scene(24, 24, 12).reshape(24, 24, 3, 4)))
    line = "decloud a.h5 --axes yxbt --method interpolate --overwrite"
    assert "Cloudy" in hnn(line).out
    quiet = hnn(f"{line} --quiet")
    assert (quiet.code, quiet.out) == (0, "")
    assert len(hnn(f"{line} --quiet --json").json["by_date"]) == 4
