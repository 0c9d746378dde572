"""What is outside the footprint, and what is a gap to fill."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.cube import Window
from hnn_cli.masking import footprint
from hnn_cli.masking.scene import empty_pixels

Y, X = np.indices((120, 150))
OUTSIDE = {
    "frame": (Y == 0) | (X == 0) | (Y == 119) | (X == 149),
    "strip down a side": X >= 147,
    "slanted swath edge": X < 5 + Y // 3,
    "cut corner": X + Y < 45,
    "bay": (Y < 30) & (abs(X - 70) < 25),
    "space round a disc": np.hypot(Y - 60, X - 75) > 55,
}
GAPS = {
    "slanted scan lines": (Y + X // 8) % 16 < 4,
    "level scan lines from the first row": Y % 16 < 3,
    "dead columns": X % 20 == 7,
    "large hole": np.hypot(Y - 60, X - 75) < 40,
    "small hole at the border": (Y < 12) & (abs(X - 70) < 6),
    "narrow inlet": (Y < 70) & (abs(X - 70) < 5),
}
seeds = st.integers(0, 2**32 - 1)


def find_outside(missing):
    whole = Window(0, 0, *missing.shape[:2])
    return footprint.outside_of(footprint.BitMask.of(whole, empty_pixels(missing))).read(whole)[
        :, :, None, None
    ]


def outside_of(void):
    return find_outside(void[:, :, None, None])[:, :, 0, 0]


@pytest.mark.parametrize("name", OUTSIDE)
def test_outside(name):
    assert (outside_of(OUTSIDE[name]) == OUTSIDE[name]).all()


@pytest.mark.parametrize("name", GAPS)
def test_gaps(name):
    assert not outside_of(GAPS[name]).any()


@pytest.mark.parametrize("area", ["strip down a side", "slanted swath edge", "cut corner"])
def test_scan_lines_that_run_into_the_outside_are_still_filled(area):
    outside, gaps = OUTSIDE[area], GAPS["slanted scan lines"]
    found = outside_of(outside | gaps)
    assert found[outside].all()
    assert found[gaps & ~outside].mean() < 0.05


def test_a_border_that_one_date_has_seen_is_filled():
    missing = np.broadcast_to(OUTSIDE["frame"][:, :, None, None], (120, 150, 2, 3)).copy()
    missing[:, :, 1, 2] = False
    assert not find_outside(missing).any()


@given(seeds, st.floats(0.05, 0.9))
def test_scattered_pixels_are_never_outside(seed, share):
    assert not outside_of(np.random.default_rng(seed).random(Y.shape) < share).any()


@given(seeds, st.integers(1, 90), st.integers(1, 90))
def test_only_void_pixels_are_outside(seed, rows, cols):
    cells = np.random.default_rng(seed).random((7, 7)) < 0.6
    void = np.kron(cells, np.ones((13, 13), bool))[:rows, :cols]
    assert not (outside_of(void) & ~void).any()


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_large_scene_in_strips_and_cells(monkeypatch, name):
    monkeypatch.setattr(footprint, "_STRIP_PIXELS", 17 * 150)
    monkeypatch.setattr(footprint, "_MOST_CELLS", 2000)
    assert (outside_of(OUTSIDE[name]) == OUTSIDE[name]).all()


def test_a_window_knows_the_footprint_of_the_whole_scene(archive, opened):
    outside = OUTSIDE["cut corner"]
    archive.write("image.tif", np.where(outside | GAPS["large hole"], np.nan, 1.0))
    scene, _ = opened("image.tif")
    for window in Window(10, 10, 20, 30), Window(60, 75, 60, 75):
        assert (scene.read(window).outside[:, :, 0, 0] == outside[window.slices]).all()
