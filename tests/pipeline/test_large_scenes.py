"""Tiles, memory, resuming and Dask."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hnn_cli.commands.checkpoints import Checkpoints
from hnn_cli.commands.memory import parse_size, total_memory
from hnn_cli.cube import Window
from hnn_cli.engine import pipeline, solving
from hnn_cli.engine.pipeline import Runner
from hnn_cli.engine.tiles import ESTIMATE, TileJob
from hnn_cli.errors import InputError
from hnn_cli.formats import open_cube

TILED = "inpaint a.h5 --tile-size 48 --method hnn"


@pytest.fixture
def unbroken(hnn, save, load, scene, gapped):
    save("a.h5", gapped(scene(100, 120)))
    assert hnn(f"{TILED} -o unbroken.h5 --json").json["tiles"] == 9
    return load("unbroken.h5")


@pytest.fixture
def interrupted(hnn, unbroken, monkeypatch):
    """A run that Ctrl-C stopped after two tiles."""
    save = Checkpoints.save

    def save_two(work, tile, result):
        if len(list(work.folder.glob("*.npz"))) == 2:
            raise KeyboardInterrupt
        save(work, tile, result)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_two)
        done = hnn(f"{TILED} -o b.h5")
    assert done.code == 130 and "--resume" in done.err and not Path("b.h5").exists()


@pytest.mark.parametrize(
    ("line", "name"),
    [("inpaint --sr 0.3", "reno"), ("denoise --case 2", "reno"), ("decloud", "s2_california")],
)
def test_tiled_is_close_to_untiled_on_real_scenes(hnn, save, cases, line, name):
    save("a.h5", cases.mirrored(cases.load(name), 256)[:224, :224, :24])
    save("clouds.h5", cases.load("cloud_masks"))
    line += " a.h5 --json --overwrite" + " --simulate clouds.h5" * (line == "decloud")
    whole, tiled = hnn(line).json, hnn(f"{line} --tile-size 128").json
    assert (whole["tiles"], tiled["tiles"], tiled["observed"]) == (1, 4, whole["observed"])
    assert tiled["scores"]["psnr"] > whole["scores"]["psnr"] - 0.5


def test_tiles_with_nothing_to_fill_are_copied(hnn, listing, save, load, scene, monkeypatch):
    cube, solve, solved = scene(100, 120), solving.fill, []
    cube[5:9, 5:9, 0] = np.nan
    save("a.h5", cube)
    monkeypatch.setattr(solving, "fill", lambda *arguments: solved.append(1) or solve(*arguments))
    assert hnn(f"{TILED} -o b.h5 --filled-mask m.h5").code == 0
    assert len(solved) == 1 and np.array_equal(load("m.h5"), np.isnan(cube))
    assert np.array_equal(np.where(np.isnan(cube), np.nan, load("b.h5")), cube, equal_nan=True)
    assert listing() == ["a.h5", "b.h5", "m.h5"]


@pytest.mark.parametrize("marks", ["--nodata 0", "--mask gaps.h5"])
@pytest.mark.parametrize("command", ["inpaint --method interpolate", "denoise --method pca --rank 3"])
def test_tiles_of_integers_wait_as_integers_and_equal_the_rounded_floats(
    hnn, save, load, scene, monkeypatch, command, marks
):
    cube, kept, keep = np.rint(1 + 200 * scene(100, 120).clip(0, 1)), [], Checkpoints.save
    gaps = np.zeros(cube.shape, bool)
    gaps[10:14, 44:50, 2] = gaps[70:75, 80:90, 1] = True
    save("gaps.h5", gaps.astype("uint8"))
    monkeypatch.setattr(Checkpoints, "save", lambda *given: kept.append(given[2].layers) or keep(*given))
    for dtype in "float32", "uint8":
        kept.clear()
        save(f"{dtype}.h5", np.where(gaps, 0, cube).astype(dtype))
        assert hnn(f"{command} {dtype}.h5 {marks} --tile-size 48 -o {dtype}.out.h5").code == 0
    types = {layers[ESTIMATE].dtype.name for layers in kept if layers}
    has_unmarked_gaps = "denoise" in command and "--mask" in marks
    assert types == ({"uint8", "float32"} if has_unmarked_gaps else {"uint8"})
    exact, stored = load("float32.out.h5"), load("uint8.out.h5")
    assert np.array_equal(stored[:40, :40], np.rint(exact[:40, :40]))
    assert np.nanmax(np.abs(stored - exact)) <= 1.001
    is_missing = open_cube(Path("uint8.out.h5")).read(Window(0, 0, 100, 120)).missing[..., 0]
    assert np.array_equal(is_missing, gaps & ("denoise" in command))


def test_a_killed_run_resumes_without_redoing_tiles(hnn, listing, load, unbroken, monkeypatch):
    script = (
        "import signal; from hnn_cli.cli.main import main; from hnn_cli.engine.tiles import TileJob\n"
        "run, left = TileJob.run, iter([False] * 4 + [True])\n"
        "TileJob.run = lambda *given: signal.raise_signal(signal.SIGKILL) if next(left) else run(*given)\n"
        f"main('{TILED} -o b.h5'.split())"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == -signal.SIGKILL
    run, ran = TileJob.run, []
    monkeypatch.setattr(TileJob, "run", lambda *arguments: ran.append(1) or run(*arguments))
    assert "4 of 9 tiles" in hnn(f"{TILED} -o b.h5 --resume --threads 1").err
    assert len(ran) == 5 and np.array_equal(load("b.h5"), unbroken)
    assert listing() == ["a.h5", "b.h5", "unbroken.h5"]


def test_resume_refuses_other_settings_or_inputs_and_keeps_the_tiles(hnn, save, load, unbroken, interrupted):
    assert hnn(f"{TILED} -o b.h5").is_refusal("--resume", "--overwrite")
    assert hnn(f"{TILED} -o b.h5 --resume --tolerance 0.1").is_refusal("tolerance")
    assert hnn("inpaint a.h5 --method hnn -o b.h5 --resume").is_refusal("tile_size was 48")
    cube = load("a.h5")
    save("a.h5", np.where(cube == np.nanmax(cube), 0.5, cube))
    assert hnn(f"{TILED} -o b.h5 --resume -q").is_refusal("inputs differ")
    save("a.h5", cube)
    assert "2 of 9 tiles" in hnn(f"{TILED} -o b.h5 --resume").err


@pytest.mark.parametrize("zeroed", [False, True])
def test_a_damaged_tile_is_done_again(hnn, load, unbroken, interrupted, zeroed):
    path = next(Path("b.h5.hnn-work").glob("*.npy"))
    size = path.stat().st_size
    os.truncate(path, 500)
    if zeroed:  # As after a power cut.
        os.truncate(path, size)
    assert "1 of 9 tiles" in hnn(f"{TILED} -o b.h5 --resume").err
    assert np.array_equal(load("b.h5"), unbroken)


def test_two_workers_give_the_unbroken_result_though_one_is_killed(hnn, load, unbroken, monkeypatch):
    pytest.importorskip("distributed")
    import psutil

    save, killed, addresses = Checkpoints.save, [], set()

    def save_and_kill(*arguments):
        if not killed:
            workers = [child for child in psutil.Process().children() if "spawn_main" in str(child.cmdline())]
            for process in psutil.Process(), *workers:
                addresses.update(connection.laddr.ip for connection in process.net_connections())
            killed.append(len(workers))
            workers[0].kill()
        save(*arguments)

    monkeypatch.setattr(Checkpoints, "save", save_and_kill)
    monkeypatch.setattr(Runner, "finish", lambda *arguments: pytest.fail("the workers did not blend"))
    assert hnn(f"{TILED} -o b.h5 --workers 2").code == 0
    assert killed == [2] and addresses == {"127.0.0.1"}
    assert np.array_equal(load("b.h5"), unbroken)


def test_tiles_are_blended_here_if_a_worker_does_not_see_them(hnn, load, unbroken, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(Checkpoints, "is_seen", lambda store: lambda: False)
    assert "this process blends" in hnn(f"{TILED} -o b.h5 --workers 1").err
    assert np.array_equal(load("b.h5"), unbroken)


@pytest.fixture
def tile_size(hnn, save, monkeypatch):
    """Returns the side of the tiles that a command would take for a cube."""

    def stop(scene, settings, tiling, *rest):
        raise InputError(str(tiling.size))

    def planned(line, cube):
        save("planned.h5", cube)
        return int(hnn(f"{line} planned.h5 --max-memory 250MB").err.split()[-1])

    monkeypatch.setattr(pipeline, "restore", stop)
    return planned


def test_clouds_get_larger_tiles_than_scattered_gaps(scene, gapped, tile_size):
    cube = scene(400, 400, 4, 9)
    scattered = tile_size("decloud --no-screen", gapped(cube))
    cube[50:250, 100:300, :, ::2] = np.nan
    assert 1.5 * scattered < tile_size("decloud --no-screen", cube) < 400


def test_few_observed_entries_get_larger_tiles_only_if_all_probes_show_them(tile_size):
    draws = np.random.default_rng(0).random((300, 300, 60), np.float32)
    shares = 0.05, 0.5, np.repeat([0.05, 0.5], [200, 100])[:, None, None]
    sparse, dense, mixed = (tile_size("inpaint", np.where(draws < share, draws, np.nan)) for share in shares)
    assert sparse > 1.15 * dense and mixed == dense


def test_workers_of_a_scheduler_find_the_files_from_another_folder(hnn, load, unbroken):
    distributed = pytest.importorskip("distributed")
    quiet = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, **quiet) as cluster, distributed.Client(cluster) as client:
        Path("elsewhere").mkdir()
        client.run(os.chdir, "elsewhere")
        assert hnn(f"{TILED} -o b.h5 --scheduler {cluster.scheduler_address}").code == 0
    assert np.array_equal(load("b.h5"), unbroken)


def test_dask_that_is_not_installed_gets_one_line(hnn, save, scene, monkeypatch):
    save("a.h5", scene())
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert hnn("denoise a.h5 --workers 2").is_refusal("pip install 'dask")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_cube_larger_than_the_limit_stays_within_it(hnn, save, load, scene):
    cube = np.tile(scene(128, 128, 32), (11, 11, 1))
    cube[:600:3, :600:3, 0] = np.nan
    save("a.h5", cube)
    script = (
        "from hnn_cli.cli.main import main\n"
        "assert main('inpaint a.h5 -o b.h5 --method hnn --tolerance 1 --max-memory 250MB'.split()) == 0\n"
        "print(open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert int(done.stdout) * 1024 < 250e6 < cube.nbytes
    assert np.isfinite(load("b.h5")).all()


def test_sizes_are_read_as_people_write_them():
    sizes = {"1GB": 10**9, "1.5 gb": 15 * 10**8, "2GiB": 2**31, "800M": 8 * 10**8, "4096": 4096}
    assert {text: parse_size(text) for text in sizes} == sizes
    with pytest.raises(InputError):
        parse_size("-1GB")


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/jobs/one", {"jobs/one/memory.max": "max", "jobs/memory.max": "5000", "memory.max": "9000"}),
        ("5:cpu:/\n4:memory:/hidden", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_lowest_limit_of_the_control_groups_counts(tmp_path, membership, limits):
    files = {"proc/self/cgroup": membership} | {
        f"sys/fs/cgroup/{name}": text for name, text in limits.items()
    }
    assert total_memory(tmp_path) > 10**8
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert total_memory(tmp_path) == 5000
