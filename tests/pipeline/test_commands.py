"""inpaint, decloud and denoise on cubes that fit in memory."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

from hnn_cli import __version__
from hnn_cli.cube import Origin

TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)


def save_tiff(name, cube, nodata=None):
    rows, cols, bands = cube.shape
    with rasterio.open(
        name, "w", "GTiff", cols, rows, bands, "EPSG:32633", TRANSFORM, cube.dtype, nodata
    ) as file:
        file.write(cube.transpose(2, 0, 1))


def load_tiff(name):
    with rasterio.open(name) as file:
        return file.read().transpose(1, 2, 0)


def test_inpaint_fills_gaps_and_says_what_it_did(hnn, save, load, scene, gapped, rmse):
    clean = scene(41, 37)
    save("a.h5", cube := gapped(clean))
    done = hnn("inpaint a.h5")
    gaps = np.isnan(cube).sum()
    assert (done.code, done.out) == (0, "")
    assert f"{cube.size - gaps} observed, {gaps} to fill, 0 outside" in done.err
    assert "41 rows × 37 cols × 10 bands" in done.err and "hnn-plus" in done.err
    assert rmse(load("a.inpainted.h5"), clean) < 0.01


@pytest.mark.parametrize("tiles", ["", "--tile-size 32"])
@pytest.mark.parametrize(
    ("dtype", "unit"), [("f8", np.pi), ("i4", 1e9), ("u8", 1e18), ("u1", 200), ("f2", 1)]
)
def test_observed_entries_return_bit_for_bit(hnn, save, load, scene, rmse, dtype, unit, tiles):
    cube = (scene().astype(float) * unit).astype(dtype) + np.ones(1, dtype)
    hidden = np.random.default_rng(0).random(cube.shape) < 0.2
    save("a.h5", np.where(hidden, 0, cube))
    save("mask.h5", hidden.astype("u1"))
    assert hnn(f"inpaint a.h5 --mask mask.h5 -o b.h5 {tiles}").code == 0
    restored = load("b.h5")
    assert restored.dtype == cube.dtype and restored[~hidden].tobytes() == cube[~hidden].tobytes()
    assert rmse(restored[hidden], cube[hidden]) < 0.05 * unit


def test_outside_stays_nodata_and_the_output_records_its_making(hnn, scene):
    cube = (scene(48, 64, 4) * 1000).astype("i2")
    cube[:, :25], cube[20:23, 40:43, 1] = -9999, -9999
    save_tiff("a.tif", cube, -9999)
    record = hnn("inpaint a.tif -o b.tif --json --filled-mask how.tif --tolerance 1e-3").json
    assert (record["to_fill"], record["filled"], record["outside"]) == (9, 9, 48 * 25 * 4)
    assert np.array_equal(load_tiff("b.tif") == -9999, np.indices(cube.shape)[1] < 25)
    expected = np.where(cube == -9999, Origin.FILLED, Origin.OBSERVED)
    expected[:, :25] = Origin.OUTSIDE
    assert np.array_equal(load_tiff("how.tif"), expected)
    with rasterio.open("b.tif") as file:
        tags = file.tags()
        assert (file.transform, file.nodata) == (TRANSFORM, -9999)
    assert (tags["hnn_version"], tags["hnn_method"]) == (__version__, "hnn-plus")
    assert json.loads(tags["hnn_settings"]).items() >= {"tolerance": 1e-3, "tile_size": 64}.items()
    assert hnn("inpaint a.tif -o c.tif --fill-outside --json").json["outside"] == 0
    assert (load_tiff("c.tif") != -9999).all()


def test_nothing_to_fill_gives_a_copy_in_which_an_empty_band_stays_empty(hnn, save, load, scene):
    cube = scene()
    cube[..., 2] = np.nan
    save("a.h5", cube)
    done = hnn("inpaint a.h5 -o b.h5")
    assert done.code == 0 and "unchanged copy" in done.err and "stay empty: 3" in done.err
    assert load("b.h5").tobytes() == cube.tobytes()


def test_sampling_is_saved_and_scored(hnn, save, load, scene):
    save("a.h5", clean := scene())
    record = hnn(
        "inpaint a.h5 --sr 40% -o b.h5 --save-degraded d.h5 --save-mask m.h5 --metrics s.csv --json"
    ).json
    hidden = load("m.h5") == 1
    assert (~hidden).sum() == record["observed"] == round(0.4 * clean.size)
    assert np.array_equal(load("d.h5"), np.where(hidden, np.nan, clean), equal_nan=True)
    errors = ((load("b.h5") - clean.astype(float)) ** 2).mean((0, 1))
    psnr = np.mean(10 * np.log10(np.ptp(clean, (0, 1)) ** 2 / errors))
    [row] = csv.DictReader(Path("s.csv").read_text().splitlines())
    assert float(row["psnr"]) == record["scores"]["psnr"] == pytest.approx(psnr, abs=1e-3)
    again = hnn("inpaint d.h5 -o c.h5 --reference a.h5 --by band --json").json
    assert np.array_equal(load("c.h5"), load("b.h5")) and len(again["results"]) == 10


def test_decloud_reports_each_date_and_flags_one_with_no_clear_pixel(hnn, save, load, scene, rmse):
    clean, clouds = scene(40, 36, 3, 5), np.zeros((40, 36, 5), "u1")
    clouds[10:20, :18, 0] = clouds[..., 3] = 1
    save("a.h5", clean)
    save("clouds.h5", clouds)
    done = hnn("decloud a.h5 --simulate clouds.h5 -o b.h5 --json")
    dates = done.json["by_date"]
    assert [date["cloudy"] for date in dates] == [date["filled"] for date in dates] == [0.125, 0, 0, 1, 0]
    assert [bool(date["flag"]) for date in dates] == [False, False, False, True, False]
    assert len(done.json["results"]) == 5 and "no clear pixel" in done.err
    assert rmse(load("b.h5")[10:20, :18, :, 0], clean[10:20, :18, :, 0]) < 0.03
    text = hnn("decloud a.h5 --mask clouds.h5 -o c.h5 --preview c.png").out
    assert "12.5%" in text and "interpolated in time" in text
    assert np.array_equal(load("c.h5"), load("b.h5")) and Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_denoise_restores_the_cube_that_simulate_noise_writes(hnn, save, load, scene, rmse):
    save("a.h5", clean := (scene(40, 36, 24) * 5000).astype("u2"))
    assert hnn("denoise a.h5 --case 3 --seed 4 -o b.h5 --save-degraded d.h5 --residual r.h5").code == 0
    assert hnn("simulate-noise a.h5 --case 3 --seed 4 -o n.h5").code == 0
    restored, noisy = load("b.h5"), load("n.h5")
    assert np.array_equal(load("d.h5"), noisy) and restored.dtype == np.uint16
    assert np.array_equal(load("r.h5"), noisy - restored)
    assert rmse(restored, clean) < rmse(noisy, clean) / 2


def test_denoise_leaves_gaps_and_constant_bands_alone_unless_asked(hnn, save, load, scene, gapped):
    cube = gapped(scene().astype(float), 0.05)
    cube[..., 0] = 0.1
    save("a.h5", cube)
    assert hnn("denoise a.h5 -o b.h5").code == hnn("denoise a.h5 -o c.h5 --fill").code == 0
    assert np.array_equal(np.isnan(load("b.h5")), np.isnan(cube)) and (load("b.h5")[..., 0] == 0.1).all()
    assert np.isfinite(load("c.h5")).all()


def test_a_run_that_stops_early_warns_even_when_quiet(hnn, save, scene, gapped):
    save("a.h5", gapped(scene()))
    done = hnn("inpaint a.h5 --method hnn --max-iterations 2 -q --json")
    assert not done.json["converged"] and "--max-iterations" in done.err


def test_flags_win_over_the_config(hnn, save, scene):
    save("a.h5", scene())
    Path("c.yaml").write_text("method: hnn\nsr: 50%\nscale: no\nseed: 3\n")
    settings = hnn("inpaint a.h5 --config c.yaml --seed 5 --json").json["settings"]
    assert settings.items() >= {"method": "hnn", "scale": False, "seed": 5}.items()


def test_one_bad_file_does_not_lose_the_others(hnn, listing, save, scene):
    save("a.h5", scene())
    save("c.h5", scene(20, 20, 4))
    Path("b.h5").write_text("no cube")
    done = hnn("inpaint a.h5 b.h5 c.h5 --sr 0.5 -o out --metrics s.json -q")
    assert done.code == 2 and done.err.count("\n") == 1 and "b.h5" in done.err
    assert listing("out") == ["a.inpainted.h5", "c.inpainted.h5"]
    assert [row["file"] for row in json.loads(Path("s.json").read_text())["results"]] == ["a.h5", "c.h5"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("inpaint absent.h5", ["absent.h5"]),
        ("inpaint void.h5", ["no valid entry", "all are missing"]),
        ("inpaint a.h5 --sr 5", ["--sr", "0.05"]),
        ("inpaint a.h5 --method hn", ["'hnn'"]),
        ("inpaint a.h5 --mask small.h5", ["small.h5"]),
        ("inpaint a.h5 --reference small.h5", ["small.h5"]),
        ("inpaint a.h5 -o a.h5 --overwrite", ["input"]),
        ("inpaint a.h5 -o void.h5", ["--overwrite"]),
        ("inpaint a.h5 -o a.h5/b.h5", ["a.h5/b.h5"]),
        ("inpaint a.h5 -o b.xyz", ["b.xyz"]),
        ("inpaint a.h5 -o b.h5 --filled-mask b.h5", ["two outputs"]),
        ("inpaint a.h5 --sr 0.5 --metrics s.txt", [".csv"]),
        ("inpaint a.h5 --metrics s.csv", ["--reference"]),
        ("inpaint a.h5 --save-mask m.h5", ["--sr"]),
        ("inpaint a.h5 --preview p.doc", [".png"]),
        ("inpaint a.h5 --preview p.png --preview-bands 1,2,99", ["99"]),
        ("inpaint a.h5 small.h5 -o b.h5", ["folder"]),
        ("inpaint a.h5 small.h5 --preview p.png", ["--preview"]),
        ("denoise a.h5 --case 7", ["--case"]),
        ("denoise a.h5 --device abacus", ["abacus"]),
        ("denoise a.h5 --max-memory lots", ["--max-memory"]),
        ("denoise a.h5 --max-memory 10MB", ["10MB", "need"]),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(hnn, save, scene, line, words):
    save("a.h5", scene())
    save("small.h5", np.ones((9, 9, 10), "u1"))
    save("void.h5", np.full((9, 9, 3), np.nan))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert hnn(line).is_refusal(*words)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_stored_axes_and_variable_survive(hnn, scene, gapped, rmse):
    clean = scene().transpose(2, 0, 1)
    with h5py.File("a.h5", "w") as file:
        file["radiance"] = gapped(clean)
    assert hnn("inpaint a.h5 --axes byx -o b.h5").code == 0
    with h5py.File("b.h5") as file:
        assert rmse(file["radiance"][()], clean) < 0.01
