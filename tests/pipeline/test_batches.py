"""Several inputs, runs side by side, and resuming what is partly or wholly done."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio

from hnn_cli.commands.checkpoints import Checkpoints
from hnn_cli.engine import pipeline

PLAIN = "--method interpolate"
TILED = f"{PLAIN} --tile-size 48"

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def pair(save, scene, gapped):
    save("a.h5", gapped(scene(60, 60, 4)))
    save("b.h5", gapped(scene(60, 60, 4)) + 100)


@pytest.fixture
def save_series(scene, gapped):
    def write(folder, level):
        Path(folder).mkdir()
        for day, date in enumerate(np.moveaxis(gapped(scene(60, 60, 2, 3)) + level, 3, 0), 1):
            with rasterio.open(
                f"{folder}/{folder}_2020010{day}.tif", "w", "GTiff", 60, 60, 2, dtype="float32"
            ) as file:
                file.write(date.transpose(2, 0, 1))

    return write


@pytest.fixture
def after_two_tiles(monkeypatch):
    """Makes something happen once, when the next run has saved its second tile."""
    save = Checkpoints.save

    def arrange(event):
        def save_then(work, tile, result):
            save(work, tile, result)
            if len(list(work.folder.glob("*.npz"))) == 2:
                monkeypatch.setattr(Checkpoints, "save", save)
                event(work.folder)

        monkeypatch.setattr(Checkpoints, "save", save_then)

    return arrange


def interrupt(folder):
    raise KeyboardInterrupt


@pytest.mark.parametrize("other", [f"{TILED} --overwrite", f"{TILED} --resume", f"{PLAIN} --overwrite"])
def test_a_second_run_keeps_out_of_a_work_folder_in_use(hnn, pair, load, after_two_tiles, other):
    second = []
    after_two_tiles(lambda _: second.append(hnn(f"inpaint b.h5 -o out.h5 {other}")))
    assert hnn(f"inpaint a.h5 -o out.h5 {TILED} -q").code == 0
    assert (second[0].code, "another run is at work" in second[0].err) == (2, True)
    assert load("out.h5").max() < 2


def test_two_series_share_an_output_folder(hnn, listing, save_series, after_two_tiles):
    save_series("north", 0)
    save_series("south", 100)
    Path("clear").mkdir()
    after_two_tiles(lambda _: hnn(f"decloud south -o clear {TILED}"))
    assert hnn(f"decloud north -o clear {TILED}").code == 0
    assert listing("clear") == listing("north") + listing("south")
    for name, level in ("north", 0), ("south", 100):
        with rasterio.open(f"clear/{name}_20200102.tif") as file:
            assert np.abs(file.read() - level).max() < 2


def swap_tiles(folder):
    first, second = folder.glob("*.estimate.npy")
    first.replace(second)


@pytest.mark.parametrize(
    "mishap", [shutil.rmtree, lambda folder: next(folder.glob("*.npy")).unlink(), swap_tiles]
)
def test_a_lost_tile_fails_the_run(hnn, pair, after_two_tiles, mishap):
    after_two_tiles(mishap)
    done = hnn(f"inpaint a.h5 -o out.h5 {TILED}")
    assert (done.code, "removed or replaced during the run" in done.err) == (1, True)
    assert not Path("out.h5").exists()


def test_tiles_are_found_after_the_output_folder_was_made(hnn, listing, save_series, after_two_tiles):
    save_series("north", 0)
    after_two_tiles(interrupt)
    assert hnn(f"decloud north -o clear {TILED}").code == 130
    Path("clear").mkdir()
    assert "2 of 4 tiles" in hnn(f"decloud north -o clear {TILED} --resume").err
    assert (listing(), listing("clear")) == (["clear", "north"], listing("north"))
    assert "already finished" in hnn(f"decloud north -o clear {TILED} --resume").err


def test_a_batch_resumes_past_its_finished_files(hnn, listing, pair, after_two_tiles):
    assert hnn(f"inpaint a.h5 {TILED}").code == 0
    stamp = Path("a.inpainted.h5").stat().st_mtime_ns
    after_two_tiles(interrupt)
    assert hnn(f"inpaint a.h5 b.h5 {TILED} --resume").code == 130
    record = hnn(f"inpaint a.h5 a.inpainted.h5 b.h5 {TILED} --resume --json").json
    assert record["finished"] == [{"file": "a.h5", "output": "a.inpainted.h5"}]
    assert (len(record["runs"]), Path("a.inpainted.h5").stat().st_mtime_ns) == (1, stamp)
    assert listing() == ["a.h5", "a.inpainted.h5", "b.h5", "b.inpainted.h5"]


@pytest.mark.parametrize("suffix", ["h5", "tif", "nc", "mat", "hdr"])
def test_only_the_same_commands_result_counts_as_finished(hnn, pair, suffix):
    line = f"-o out.{suffix} --resume {PLAIN}"
    assert hnn(f"inpaint a.h5 {line}").code == 0
    assert "already finished" in hnn(f"inpaint a.h5 {line}").err
    for changed in f"b.h5 {line}", f"a.h5 {line} --nodata 5", f"a.h5 {line} --filled-mask m.h5":
        assert hnn(f"inpaint {changed}").is_refusal("exists", "--overwrite")
    os.utime("a.h5", (4e9, 4e9))
    assert hnn(f"inpaint a.h5 {line}").is_refusal("exists")


def test_a_resumed_batch_scores_every_file(hnn, pair):
    assert hnn(f"inpaint a.h5 --sr 0.5 {PLAIN}").code == 0
    assert hnn(f"inpaint a.h5 b.h5 --sr 0.5 {PLAIN} --resume --metrics m.json").code == 0
    assert len(json.loads(Path("m.json").read_text())["results"]) == 2


def test_an_unexpected_failure_names_its_file_and_spares_the_rest(hnn, listing, pair, monkeypatch):
    solve = pipeline.solve_tile
    monkeypatch.setattr(
        pipeline, "solve_tile", lambda scene, *rest: 1 / 0 if scene.name == "a.h5" else solve(scene, *rest)
    )
    done = hnn(f"inpaint a.h5 b.h5 -o out {PLAIN}")
    assert (done.code, listing("out")) == (1, ["b.inpainted.h5"])
    assert "Error: a.h5: unexpected ZeroDivisionError" in done.err


def test_each_file_of_a_batch_gets_its_extras(hnn, listing, pair, load):
    assert hnn(f"denoise a.h5 b.h5 {PLAIN} -o out --residual x --filled-mask x --preview x").code == 0
    assert listing("x") == [
        f"{n}.{end}" for n in "ab" for end in ("filled-mask.h5", "preview.png", "residual.h5")
    ]
    for name in "ab":
        total = load(f"out/{name}.denoised.h5") + load(f"x/{name}.residual.h5")
        np.testing.assert_allclose(total, load(f"{name}.h5"), rtol=1e-6)
    assert hnn("denoise a.h5 b.h5 --residual r.tif").is_refusal("--residual is a folder")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a POSIX shell and /dev/full")
@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full", ">&- 2>&- <&-"])
def test_a_run_needs_no_log(hnn, pair, load, redirection):
    command = f'"$0" -m hnn_cli inpaint a.h5 -o out.h5 {PLAIN} {redirection}'
    assert subprocess.run(["sh", "-c", command, sys.executable], stdout=subprocess.PIPE).returncode == 0
    assert np.isfinite(load("out.h5")).all()


@pytest.mark.parametrize("method", ["hnn-plus", "hnn", "interpolate"])
@pytest.mark.parametrize("size", [1e-40, 1e25, 3.4e38])
def test_values_near_the_limits_of_float32_get_finite_fills(
    hnn, save, load, scene, gapped, rmse, method, size
):
    clean = scene().astype(float)
    clean /= clean.max()
    save("a.h5", gapped(clean * size).astype(np.float32))
    assert hnn(f"inpaint a.h5 -o out.h5 --method {method}").code == 0
    assert rmse(load("out.h5").astype(float) / size, clean) < 0.15


@pytest.mark.parametrize(("dtype", "size"), [("f4", 3e38), ("f8", 1e300)])
def test_a_range_beyond_float32_is_refused(hnn, save, scene, gapped, dtype, size):
    save("a.h5", (gapped(np.sign(scene() - 0.45)).astype(float) * size).astype(dtype))
    assert hnn("inpaint a.h5").is_refusal("further than it can span", "--nodata")
