import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hnn_cli.cube import Band, CubeInfo, Window
from hnn_cli.cube.views import ArraySource
from hnn_cli.cube.windows import ALIGNMENT, Tiling, blocks, largest_tiling
from hnn_cli.engine.assembly import blend
from hnn_cli.engine.memory import screen_windows
from hnn_cli.engine.tiles import ESTIMATE
from hnn_cli.masking.scene import Scene
from hnn_cli.options.settings import SolverSettings
from hnn_cli.options.specs import SceneOptions
from hnn_cli.solvers.screen import GRID

sides = st.integers(1, 300)
tilings = st.builds(Tiling, sides, sides, st.sampled_from([32, 40, 64, 128]))


def coverage(windows, rows, cols):
    counts = np.zeros((rows, cols), int)
    for window in windows:
        assert counts[window.slices].shape == (window.rows, window.cols)
        counts[window.slices] += 1
    return counts


@given(tilings)
def test_tiles_cover_the_scene_from_aligned_corners_without_slivers(tiling):
    counts = coverage(tiling.tiles, tiling.rows, tiling.cols)
    assert counts.min() >= 1 and counts.max() <= 4
    for tile in tiling.tiles:
        assert tile.top % ALIGNMENT == tile.left % ALIGNMENT == 0
        assert min(tiling.size // 2, tiling.rows) <= tile.rows <= tiling.size
        assert min(tiling.size // 2, tiling.cols) <= tile.cols <= tiling.size


@given(tilings, st.integers(200, 5000))
def test_tiles_that_agree_give_the_scene_back_through_any_windows(tiling, most_pixels):
    scene = np.random.default_rng(0).random((tiling.rows, tiling.cols, 2, 1), np.float32)

    def read(tile, part):
        return scene[tile.slices][part.slices]

    for window in blocks(tiling.rows, tiling.cols, most_pixels):
        np.testing.assert_allclose(tiling.blend(window, read), scene[window.slices], rtol=1e-6)
        np.testing.assert_array_equal(tiling.pick(window, read), scene[window.slices])


@given(tilings, st.integers(200, 5000))
def test_blending_only_the_seams_equals_blending_everything(tiling, most_pixels):
    rng = np.random.default_rng(0)
    kept = [tiling.tiles[0], *tiling.tiles[2:]]
    layers = {tile: rng.random((tile.rows, tile.cols, 2, 1), np.float32) for tile in kept}
    whole = Window(0, 0, tiling.rows, tiling.cols)
    expected = tiling.blend(whole, lambda tile, part: layers[tile][part.slices] if tile in layers else None)
    for window in blocks(tiling.rows, tiling.cols, most_pixels):
        found = blend(
            tiling, window, lambda name, tile: layers.get(tile) if name == ESTIMATE else None, None, 2
        )
        np.testing.assert_allclose(found.get(ESTIMATE, np.nan), expected[window.slices], rtol=1e-6)


def test_tiles_that_disagree_leave_no_step():
    tiling = Tiling(8, 900, 256)

    def read(tile, part):
        return np.full((part.rows, part.cols, 1, 1), tiling.tiles.index(tile) % 2, np.float32)

    line = tiling.blend(Window(0, 0, 8, 900), read)[0, :, 0, 0]
    assert (line.min(), line.max()) == (0, 1)
    assert np.abs(np.diff(line)).max() < 1.6 / tiling.overlap


def test_a_tile_without_a_value_leaves_the_entry_to_its_neighbour():
    tiling = Tiling(4, 56, 32)
    levels = dict(zip(tiling.tiles, [np.nan, 7], strict=True))

    def read(tile, part):
        return np.full((part.rows, part.cols, 1, 1), levels[tile], np.float32)

    line = tiling.blend(Window(0, 0, 4, 56), read)[0, :, 0, 0]
    assert np.isnan(line[:24]).all()
    np.testing.assert_allclose(line[24:], 7, rtol=1e-6)
    assert tiling.blend(Window(0, 0, 4, 56), lambda tile, part: None) is None


def test_the_largest_tiles_that_fit_are_chosen():
    assert len(largest_tiling(101, 99, lambda rows, cols: rows * cols <= 9999).tiles) == 1
    assert largest_tiling(1000, 1000, lambda rows, cols: rows * cols <= 10_000).size == 96
    assert largest_tiling(5000, 20, lambda rows, cols: rows * cols <= 10_000).size == 496
    assert largest_tiling(1000, 1000, lambda rows, cols: rows * cols <= 100).size == 32


@given(sides, st.integers(1, 2000), st.integers(50, 200_000))
def test_blocks_hold_each_pixel_once_within_the_limit(rows, cols, most_pixels):
    windows = blocks(rows, cols, most_pixels)
    assert (coverage(windows, rows, cols) == 1).all()
    assert max(window.rows * window.cols for window in windows) <= most_pixels


@given(st.integers(33, 3000), st.sampled_from([32, 128, 400, 1000]))
def test_neighbouring_tiles_share_only_the_overlap(length, size):
    tiling = Tiling(1, length, size)
    assert sum(tile.cols for tile in tiling.tiles) == length + (len(tiling.tiles) - 1) * tiling.overlap
    assert all(min(size // 2, 160, length) <= tile.cols <= size for tile in tiling.tiles)


@given(st.integers(1, 1500), st.integers(1, 1500), st.sampled_from([32, 128, 400]), st.integers(2, 60))
def test_the_screens_windows_hold_each_pixel_once_on_any_threads(rows, cols, size, dates):
    info = CubeInfo(rows, cols, (Band(),) * 4, (None,) * dates, np.dtype(np.int16))
    scene = Scene(ArraySource(info, np.empty(0)), SceneOptions())
    (windows, _), (again, _) = (
        screen_windows(scene, SolverSettings(threads=n), Tiling(rows, cols, size)) for n in (1, 8)
    )
    assert (coverage(windows, rows, cols) == 1).all() and windows == again
    assert all(window.top % GRID == window.left % GRID == 0 for window in windows)
