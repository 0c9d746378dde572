"""The simulated noise of real sensors has the statistics that its keys promise."""

from dataclasses import replace

import numpy as np
import pytest

from hnn_cli.cube import Window
from hnn_cli.cube.windows import array_reader
from hnn_cli.options.config import load_settings
from hnn_cli.options.resources import CONFIGS
from hnn_cli.scoring.noise import Noise, add_noise

CUBE = np.random.default_rng(0).uniform(1, 2, (80, 70, 20)).astype(np.float32)


def added(name, **changes):
    return add_noise(CUBE, replace(load_settings(name, {}, "denoise").noise, **changes)) - CUBE


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "noise").glob("*.yaml")))
def test_a_window_gets_the_noise_of_the_whole(name):
    read, shape = array_reader(CUBE)
    noise, part = Noise(load_settings(name, {}, "denoise").noise, read, shape, 3), Window(11, 23, 30, 19)
    whole = Window(0, 0, 80, 70)
    np.testing.assert_array_equal(noise.add(part, read(part)), noise.add(whole, read(whole))[part.slices])


@pytest.mark.parametrize(
    ("name", "axis", "blur"), [("shared-by-bands", 2, 0.85), ("shared-by-pixels", 0, 0.7)]
)
def test_blurred_noise_keeps_its_deviation_and_has_the_kernels_correlation(name, axis, blur):
    noise = added(name).swapaxes(0, axis)
    assert noise.std() == pytest.approx(0.03, rel=0.03)
    assert np.mean(noise[1:] * noise[:-1]) / noise.var() == pytest.approx(
        np.exp(-1 / (4 * blur**2)), abs=0.03
    )


def test_shot_noise_has_the_variance_of_its_counts():
    assert np.var(added("photons") / np.sqrt(CUBE)) == pytest.approx(2 / 300, rel=0.03)


def test_gains_scale_whole_columns():
    own, shared = (added(name, sigma=None) / CUBE for name in ("gain-stripes", "slit-stripes"))
    assert own.std(0).max() < 1e-6 and own.std() == pytest.approx(0.05, rel=0.1)
    assert shared.std((0, 2)).max() < 1e-6 and np.count_nonzero(shared[0, :, 0]) == 14


def test_partial_stripes_cover_their_share_of_a_column():
    covered = (added("partial-stripes", sigma=None) != 0).mean(0)
    assert covered[covered > 0].min() > 0.18 and covered.max() < 0.62


def test_stripes_at_45_degrees_follow_the_diagonal():
    stripes = added("slanted-stripes", sigma=None, stripe_angle=45)
    assert stripes.any()
    np.testing.assert_allclose(stripes[1:, 1:], stripes[:-1, :-1], atol=1e-6)


def test_the_dead_block_is_one_box():
    dead = np.abs(added("dead-block", sigma=None)).mean(0) > 0
    assert dead.sum() == 12 * 3 and [np.ptp(index) for index in np.nonzero(dead)] == [11, 2]
