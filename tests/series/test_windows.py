"""A series gives the same through any windows, and through the copy that a tiled run keeps."""

import errno
import math
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from hnn_cli.cli.main import main
from hnn_cli.commands.scene_copy import copying_runner
from hnn_cli.cube import Window
from hnn_cli.formats.reading import file_threads
from hnn_cli.formats.scratch import ScratchFile
from hnn_cli.formats.tiff_reader import TiffSource
from hnn_cli.inputs import open_input
from hnn_cli.options.specs import SceneOptions

TILED = "decloud in --qa s2-scl --screen --tile-size 32 --quiet -o"
FILL, VEGETATION, WATER, CLOUD = 0, 4, 6, 9


@pytest.fixture
def swaths(archive):
    """A series whose second date ends at col 14, while its quality band's cloud goes on to col 16."""
    for step, day in enumerate(archive.days):
        values, classes = archive.ground(seed=step), np.where(archive.cloud(step), CLOUD, VEGETATION)
        classes[40:, :5] = WATER
        if step == 1:
            values[:, :, 14:], classes[:, 14:16], classes[:, 16:] = 0, CLOUD, FILL
        archive.write(f"in/{day}.tif", values, nodata=0)
        archive.write(f"in/{day}_SCL.tif", classes.astype("uint8"))


@pytest.fixture
def pixels_read(monkeypatch):
    counts, read = Counter(), TiffSource._read

    def counted(source, window):
        counts[source.location.name] += window.rows * window.cols
        return read(source, window)

    monkeypatch.setattr(TiffSource, "_read", counted)
    return counts


def scene_of(**options):
    return open_input(["in"], SceneOptions(qa="s2-scl", **options), True).scene


def are_equal(patch, other):
    pairs = zip(vars(patch).values(), vars(other).values(), strict=True)
    return all(np.array_equal(*np.broadcast_arrays(*pair)) for pair in pairs)


@pytest.mark.parametrize("dilate", [0, 2])
def test_any_window_holds_what_the_whole_holds_also_from_the_copy(swaths, dilate):
    scene, rng = scene_of(dilate=dilate), np.random.default_rng(0)
    whole, blocks = scene.read(scene.info.whole), list(scene.info.whole.cut(20, 16))
    assert whole.outside[:, 14:, :, 1].all() and whole.water.any()
    corners = rng.integers(0, 48, (20, 2)).tolist()
    windows = [
        Window(*corner, *rng.integers(1, 30, 2).tolist()).grown(0, scene.info.whole) for corner in corners
    ]
    with file_threads(2), copying_runner(Path("work")) as runner:
        copied = runner.prepare(scene, blocks)
        assert copied.read_copy
        for window in blocks[0], *windows, *blocks:
            assert are_equal(scene.read(window), whole.crop(window.slices))
            assert are_equal(copied.read(window), whole.crop(window.slices))


def test_images_get_no_margin_away_from_the_edge_of_a_swath(swaths, archive, pixels_read):
    scene = scene_of()
    pixels_read.clear()
    scene.read(Window(20, 0, 8, 8))
    assert pixels_read[f"{archive.days[0]}.tif"] == 8 * 8


def test_the_copy_spares_the_files_and_changes_no_value(swaths, archive, pixels_read, monkeypatch):
    assert main(f"{TILED} copied".split()) == 0
    with_copy, usage = pixels_read.total(), shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=10**5))
    pixels_read.clear()
    assert main(f"{TILED} direct".split()) == 0
    assert with_copy < 0.7 * pixels_read.total()
    assert archive.contents("copied") == archive.contents("direct")
    assert sorted(path.name for path in Path().iterdir()) == ["copied", "direct", "in"]


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_copy_that_the_disk_refuses_is_given_up(swaths, archive, monkeypatch, share):
    writes, quota = [], math.inf

    class WithinQuota(ScratchFile):
        def _write(self, arrays, offset):
            writes.append(offset)
            if len(writes) > quota:
                raise OSError(errno.EDQUOT, "Disk quota exceeded")
            super()._write(arrays, offset)

    monkeypatch.setattr("hnn_cli.commands.scene_copy.ScratchFile", WithinQuota)
    assert main(f"{TILED} copied".split()) == 0 and len(writes) > 2
    quota = int(share * (len(writes) - 1))
    writes.clear()
    assert main(f"{TILED} direct".split()) == 0
    assert len(writes) == quota + 1 and archive.contents("copied") == archive.contents("direct")
