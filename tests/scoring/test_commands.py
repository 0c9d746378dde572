import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io

from hnn_cli.cli.main import main
from hnn_cli.masking.scene import Scene
from hnn_cli.options.specs import CASES, GAP_KINDS
from hnn_cli.scoring.noise import add_noise

TRANSFORM = (30.0, 0.0, 364095.0, 0.0, -30.0, 5809965.0)


@pytest.fixture
def hnn(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, checks its exit code, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        found = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert found == code, printed.err
        return printed

    return run


def strict_json(printed):
    return json.loads(printed.out, parse_constant=pytest.fail)


def write_h5(name, **variables):
    with h5py.File(name, "w") as file:
        file.update(variables)


def read_h5(name):
    with h5py.File(name) as file:
        return file["cube"][()]


def write_tif(name, cube, nodata=None, transform=TRANSFORM, names=None):
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(*transform), "nodata": nodata}
    with rasterio.open(
        name, "w", "GTiff", *cube.shape[1::-1], cube.shape[2], dtype=cube.dtype, **grid
    ) as file:
        file.write(cube.transpose(2, 0, 1))
        if names:
            file.descriptions = names


def psnr(cube, error):
    return pytest.approx(np.mean(20 * np.log10(np.ptp(cube, (0, 1)) / error)), abs=1e-3)


def test_evaluate_scores_many_formats_in_one_table(hnn, cube):
    write_h5("clean.h5", cube=cube)
    write_tif("[a] é.tif", cube + 2)
    scipy.io.savemat("b.mat", {"x": cube - 5})
    files = "clean.h5", "[a] é.tif", "b.mat", "clean.h5"
    rows = strict_json(hnn("evaluate", *files, "--json"))["results"]
    assert [row["file"] for row in rows] == list(files[1:])
    assert [row["psnr"] for row in rows] == [psnr(cube, 2), psnr(cube, 5), None]
    text = hnn("evaluate", *files, "--data-range", "200").out
    assert text.splitlines()[2].startswith("[a] é.tif") and "40.00" in text
    assert "Data range: 200" in text and "degrees" in text and "exact band" in text and "\x1b" not in text


def test_one_bad_file_does_not_lose_the_others(hnn, cube, tmp_path):
    for name, values in {"clean": cube, "good": cube + 1, "small": cube[1:], "void": cube * np.nan}.items():
        write_h5(f"{name}.h5", cube=values)
    (tmp_path / "empty.h5").touch()
    bad = "absent.h5", "empty.h5", "small.h5", "void.h5"
    printed = hnn("evaluate", "clean.h5", *bad, "good.h5", "--metrics", "scores.csv", code=2)
    assert [name in line for name, line in zip(bad, printed.err.splitlines(), strict=True)] == [True] * 4
    with (tmp_path / "scores.csv").open() as file:
        assert [(row["file"], float(row["psnr"])) for row in csv.DictReader(file)] == [
            ("good.h5", psnr(cube, 1))
        ]


def test_evaluate_by_band_and_by_date(hnn, cube):
    write_tif("clean.tif", cube, names=list("abcdef"))
    write_tif("off.tif", cube + np.arange(6, dtype=np.float32))
    rows = strict_json(hnn("evaluate", "clean.tif", "off.tif", "--by", "band", "--json"))["results"]
    assert [(row["band"], row["name"], round(row["rmse"])) for row in rows][::5] == [(1, "a", 0), (6, "f", 5)]
    series = cube.reshape(70, 83, 2, 3)
    write_h5("clean.h5", cube=series)
    write_h5("off.h5", cube=series + np.arange(3))
    rows = strict_json(hnn("evaluate", "clean.h5", "off.h5", "--by", "date", "--json"))["results"]
    assert [(row["date"], row["rmse"]) for row in rows] == [(1, 0), (2, 1), (3, 2)]


def test_evaluate_leaves_out_nodata_and_warns_of_another_grid(hnn, cube):
    clean = cube.astype(np.uint16)
    write_tif("shifted.tif", clean + 3, transform=(30, 0, 364125, 0, -30, 5809965))
    clean[:9] = 0
    write_tif("clean.tif", clean, nodata=0)
    printed = hnn("evaluate", "clean.tif", "shifted.tif", "--json")
    assert strict_json(printed)["results"][0]["psnr"] == psnr(clean[9:], 3)
    assert "another grid" in printed.err


def test_var_and_axes_apply_only_where_they_can(hnn, cube):
    stored = cube.transpose(2, 0, 1)
    write_h5("clean.h5", truth=stored, decoy=stored * 2)
    write_h5("same.h5", cube=stored + 1)
    write_tif("other.tif", cube + 1)
    printed = hnn("evaluate", "clean.h5", "same.h5", "other.tif", "--var", "truth", "--axes", "byx", "--json")
    assert [row["psnr"] for row in strict_json(printed)["results"]] == [psnr(cube, 1)] * 2
    assert "truth" in hnn("evaluate", "clean.h5", "other.tif", "--var", "trut", code=2).err


def test_a_table_does_not_replace_a_file_unasked(hnn, cube, tmp_path):
    write_h5("a.h5", cube=cube)
    (tmp_path / "s.md").write_text("mine")
    assert "--overwrite" in hnn("evaluate", "a.h5", "a.h5", "--metrics", "s.md", code=2).err
    assert (tmp_path / "s.md").read_text() == "mine"
    hnn("evaluate", "a.h5", "a.h5", "--metrics", "s.md", "--overwrite")
    assert "| a.h5 | inf |" in (tmp_path / "s.md").read_text()
    assert ".csv" in hnn("evaluate", "a.h5", "a.h5", "--metrics", "s.txt", code=2).err


def test_simulate_noise_keeps_units_grid_and_gaps(hnn, cube, shrink_windows):
    clean = cube.astype(np.uint16)
    clean[20:24, 30:40] = 0
    write_tif("cube.tif", clean, nodata=0)
    expected = add_noise(np.where(clean == 0, np.nan, clean), CASES[6], seed=4)
    shrink_windows()
    hnn("simulate-noise", "cube.tif", "--config", "case6", "--seed", 4)
    with rasterio.open("cube.noisy.tif") as file:
        assert (file.dtypes[0], file.crs, file.transform[:6]) == ("float32", "EPSG:32633", TRANSFORM)
        np.testing.assert_array_equal(file.read().transpose(1, 2, 0), expected)


def test_simulate_noise_builds_the_cube_that_denoise_restores(hnn, cube):
    write_h5("cube.h5", cube=cube)
    hnn("simulate-noise", "cube.h5", "--case", 6, "--seed", 2, "-o", "noisy.h5")
    hnn("denoise", "cube.h5", "--case", 6, "--seed", 2, "--method", "hnn", "--save-degraded", "saved.h5")
    np.testing.assert_array_equal(read_h5("noisy.h5"), read_h5("saved.h5"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--case"),
        (["--case", 7], "1 to 6"),
        (["--config", "sr5"], "simulates gaps"),
        (["--case", 1, "--max-memory", "1MB"], "150MB"),
        (["--case", 1, "-o", "cube.h5", "--overwrite"], "input"),
    ],
)
def test_simulate_noise_refuses_in_one_line(hnn, cube, tmp_path, flags, cause):
    write_h5("cube.h5", cube=cube)
    (line,) = hnn("simulate-noise", "cube.h5", *flags, code=2).err.splitlines()
    assert cause in line
    assert [path.name for path in tmp_path.iterdir()] == ["cube.h5"]


@pytest.mark.parametrize("name", [*GAP_KINDS, "cloud-file"])
def test_each_shipped_mask_config_hides_and_scores(hnn, cube, name):
    write_h5("series.h5", cube=cube[..., None] + np.array([0, 7, 3]))
    hnn("decloud", "series.h5", "--config", name, "--method", "interpolate", "--metrics", "scores.json")
    assert 10 < json.loads(Path("scores.json").read_text())["results"][0]["psnr"] < 60


def test_info_states_the_reading_and_counts_entries(hnn, cube, shrink_windows):
    cube[:, :4], cube[30:33, 40:45, 1] = -9999, np.nan
    write_tif("cube.tif", cube, nodata=-9999, names=["[red]a", *"bcdef"])
    shrink_windows()
    expected = {"rows": 70, "cols": 83, "bands": 6, "dates": 1, "dtype": "float32", "crs": "EPSG:32633"}
    expected |= {"transform": list(TRANSFORM), "missing": 1695, "to_fill": 15, "outside": 1680}
    assert strict_json(hnn("info", "cube.tif", "--json")).items() >= expected.items()
    text = hnn("info", "cube.tif").out
    assert all(fact in text for fact in ("[red]a, b", "1,695 of 34,860 entries (4.9%)", "EPSG:32633"))


def test_info_goes_on_past_a_bad_file(hnn, cube):
    write_h5("a.h5", cube=cube)
    found = strict_json(hnn("info", "absent.tif", "a.h5", "--json", code=2))
    assert [[each["file"] for each in found[key]] for key in ("results", "errors")] == [
        ["a.h5"],
        ["absent.tif"],
    ]


def test_info_explains_a_series_by_date(hnn, cube, tmp_path):
    (tmp_path / "scenes").mkdir()
    write_tif("scenes/s_20230601.tif", cube)
    cube[10:17] = np.nan
    write_tif("scenes/s_20230501.tif", cube)
    for inputs in ["scenes"], ["--series", "scenes/s_20230601.tif", "scenes/s_20230501.tif"]:
        lines = [line.split() for line in hnn("info", *inputs).out.splitlines()]
        assert lines[-2:] == [
            ["2023-05-01", "90.0%", "10.0%", "0.0%"],
            ["2023-06-01", "100.0%", "0.0%", "0.0%"],
        ]


def test_info_counts_quality_bands_and_survives_unclear_ones(hnn, shared):
    folder = shared / "data" / "series"
    expected = json.loads((folder / "expected.json").read_text())["l8_newcastle_qapixel"]
    found = strict_json(hnn("info", folder / "l8_newcastle_qapixel", "--qa", "landsat-c2", "--json"))
    assert [date["to_fill"] / 5 for date in found["by_date"]] == expected["cloud_or_shadow"]
    unclear = strict_json(hnn("info", folder / "l8_newcastle_qapixel", "--json"))
    assert unclear["dates"] == 10 and "--qa" in unclear["warnings"][0]


def test_info_agrees_with_the_real_files(hnn, shared):
    folder = shared / "data" / "formats"
    for name, expected in json.loads((folder / "expected.json").read_text())["files"].items():
        choice = ["--var", expected["variable"]] if name == "netcdf3_south_up.nc" else []
        found = strict_json(hnn("info", folder / name, *choice, "--json"))
        assert [found[axis] for axis in expected["axes"]] == expected["shape"], name
        assert (found["dtype"], found["missing"]) == (expected["dtype"], expected["missing"]), name
        crs = expected.get("crs")
        assert found["crs"] == crs or (crs.startswith("PROJCS") and found["crs"].startswith("PROJCS")), name
        assert found["transform"] == pytest.approx(expected.get("transform")), name


@pytest.mark.parametrize("command", ["info a.h5", "evaluate a.h5 a.h5", "simulate-noise a.h5 --case 6"])
def test_the_commands_read_small_windows(hnn, cube, monkeypatch, command):
    write_h5("a.h5", cube=np.tile(cube, (5, 5, 1)))
    read, sizes = Scene.read, []

    def spy(scene, window):
        sizes.append(window.rows * window.cols)
        return read(scene, window)

    monkeypatch.setattr(Scene, "read", spy)
    hnn(*command.split(), "--max-memory", "135MB")
    assert max(sizes) < 350 * 415 / 4
