import subprocess
import sys
from pathlib import Path

import pytest

from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats import Outputs, check_writable, create_cube, open_cube

# Rewrites argv[1] as argv[2]. The rest says how to fail: a kill half-way, or limits on the size of files.
REWRITE = """
import os, resource, sys
from hnn_cli.errors import HnnError
from hnn_cli.formats import Outputs, create_cube, open_cube
source = open_cube(sys.argv[1])
for fault in sys.argv[3:]:
    try:
        with Outputs([], True) as outputs, create_cube(outputs, sys.argv[2], source.info, source) as sink:
            if fault == "kill":
                for window in source.info.whole.strips(100):
                    sink.write(window, source.read(window))
                    os.kill(os.getpid(), 9)
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(fault), -1))
            sink.write(source.info.whole, source.read(source.info.whole))
    except HnnError as error:
        print(error)
"""

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def rewrite(*arguments):
    return subprocess.run(
        [sys.executable, "-c", REWRITE, *map(str, arguments)], capture_output=True, text=True
    )


def test_files_appear_together_at_the_end(tmp_path):
    with Outputs([], overwrite=False) as outputs:
        outputs.stage(tmp_path / "a.txt").write_text("a")
        outputs.stage(tmp_path / "new [1]" / "é" / "b.txt").write_text("b")
        assert [path.name for path in tmp_path.iterdir() if not path.name.startswith(".")] == []
    assert contents(tmp_path) == {
        "a.txt": b"a",
        "new [1]": False,
        "new [1]/é": False,
        "new [1]/é/b.txt": b"b",
    }


def test_ctrl_c_leaves_everything_as_it_was(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), Outputs([], overwrite=True) as outputs:
        outputs.stage(tmp_path / "a.txt").write_text("new")
        outputs.stage(tmp_path / "new" / "b.txt").write_text("b")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.txt": b"old"}


def test_a_failed_move_undoes_the_earlier_ones(tmp_path):
    for name in ("a.tif", "a.tif.aux.xml"):
        (tmp_path / name).write_text("old")
    with pytest.raises(HnnError, match=r"c\.tif"), Outputs([], overwrite=True) as outputs:
        for name in ("a.tif", "b.tif", "c.tif"):
            outputs.stage(tmp_path / name).write_text("new")
        (tmp_path / "c.tif").mkdir()
    assert contents(tmp_path) == {"a.tif": b"old", "a.tif.aux.xml": b"old", "c.tif": False}


@posix_only
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("input.tif", "also an input"),
        ("soft.tif", "also an input"),
        ("hard.tif", "also an input"),
        ("earlier.tif", "--overwrite"),
        ("claimed.tif", "two outputs"),
        ("earlier.tif/inside.tif", "Cannot write"),
        ("x" * 300 + ".tif", "Cannot write"),
        (".", "is a folder"),
    ],
    ids=lambda value: value[:24],
)
def test_refuses_early_and_leaves_nothing(tmp_path, name, message):
    (tmp_path / "input.tif").write_text("input")
    (tmp_path / "earlier.tif").write_text("earlier")
    (tmp_path / "soft.tif").symlink_to("input.tif")
    (tmp_path / "hard.tif").hardlink_to(tmp_path / "input.tif")
    before = contents(tmp_path)
    outputs = Outputs([tmp_path / "input.tif"], overwrite=False)
    outputs.claim(tmp_path / "claimed.tif")
    with pytest.raises(InputError, match=message):
        outputs.claim(tmp_path / name)
    assert contents(tmp_path) == before


def test_an_unknown_suffix_is_refused(tmp_path, series):
    with pytest.raises(InputError, match=r"\.tif, \.h5"):
        check_writable(Outputs([], overwrite=False), tmp_path / "cube.jpg", series[0])


def test_side_files_of_a_replaced_tiff_go(tmp_path, save, series):
    for name in ("out.tif", "out.tif.aux.xml", "out.tif.msk", "out.tif.ovr", "out.tfw", "out.txt"):
        (tmp_path / name).write_text("old")
    save(tmp_path / "out.tif", *series)
    assert sorted(contents(tmp_path)) == ["out.tif", "out.txt"]


def test_a_cube_with_unwritten_pixels_never_appears(tmp_path, series):
    with pytest.raises(ValueError, match="exactly once"), Outputs([], False) as outputs:  # noqa: SIM117
        with create_cube(outputs, tmp_path / "out.h5", series[0]):
            pass
    assert contents(tmp_path) == {}


@posix_only
def test_a_kill_spares_the_earlier_file_and_the_next_run_tidies_up(tmp_path, save, series):
    path = save(tmp_path / "cube.h5", *series).paths[0]
    before = contents(tmp_path)
    assert rewrite(path, path, "kill").returncode == -9
    assert path.read_bytes() == before["cube.h5"]
    assert list(tmp_path.rglob("*.h5")) == [path]
    assert len(contents(tmp_path)) > 1
    save(path, *series)
    assert list(contents(tmp_path)) == ["cube.h5"]


def check_full_disk(source, target):
    before = contents(target.parent)
    size = target.stat().st_size
    done = rewrite(source, target, 100, size // 3, size * 9 // 10, size - 1)
    assert (done.returncode, done.stderr) == (0, "")
    assert (
        done.stdout.splitlines()
        == [f"Cannot write {target}: File too large. Make room, or write elsewhere."] * 4
    )
    assert contents(target.parent) == before


@posix_only
def test_a_full_disk_is_one_line_and_harms_nothing(tmp_path, save, convert, series, suffix):
    source = save(tmp_path / f"in{suffix}", *series)
    check_full_disk(source.paths[0], convert(source, tmp_path / f"out{suffix}").paths[0])


@posix_only
@pytest.mark.parametrize(
    "name",
    ["goes_jpeg_internal_mask.tif", "neon_nested_groups.h5", "v73_cube_nan.mat", "netcdf3_south_up.nc"],
)
def test_a_full_disk_with_real_layouts(tmp_path, real_files, convert, name):
    path, _, variable = real_files[name]
    source = convert(open_cube(path, variable), tmp_path / name)
    check_full_disk(source.paths[0], convert(source, tmp_path / f"out{Path(name).suffix}").paths[0])
