import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from hnn_cli.cube import Window
from hnn_cli.cube.windows import array_reader
from hnn_cli.options.specs import CASES, GAP_KINDS, GapSpec
from hnn_cli.scoring.gaps import draw_gaps, plan_gaps
from hnn_cli.scoring.metrics import score
from hnn_cli.scoring.noise import Noise, add_noise

UNIT = np.random.default_rng(0).uniform(0.3, 0.7, (100, 120, 30)).astype(np.float32)
UNIT[0, 0], UNIT[0, 1] = 0, 1
SERIES = np.random.default_rng(1).random((37, 45, 3, 4))
SERIES[5:9, 20:] = np.nan

windows = st.builds(Window, st.integers(0, 20), st.integers(0, 20), st.integers(1, 17), st.integers(1, 25))


def unclipped(case):
    return add_noise(UNIT, replace(CASES[case], clip=False))


def hit_shares(changed):
    shares = changed.mean((0, 1))
    return shares[shares > 0]


def test_case_1_is_white_gaussian_noise_of_sigma_75():
    noise = (unclipped(1) - UNIT) * 255 / 75
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    for axis in range(3):
        assert abs(np.mean(noise * np.roll(noise, 1, axis))) < 0.01


def test_case_2_draws_a_sigma_for_each_band():
    sigma = (unclipped(2) - UNIT).std((0, 1)) * 255
    assert 29 < sigma.min() < 45 and 85 < sigma.max() < 102


def test_case_3_sets_pixels_of_a_third_of_the_bands_to_0_or_1():
    noisy = unclipped(3)
    changed = noisy != unclipped(2)
    shares = hit_shares(changed)
    assert len(shares) == 10 and shares.min() > 0.04 and shares.max() < 0.21
    assert set(noisy[changed]) == {0, 1}
    assert noisy[changed].mean() == pytest.approx(0.5, abs=0.02)


def test_case_4_offsets_whole_columns():
    offsets = unclipped(4) - unclipped(2)
    shares = hit_shares(offsets != 0)
    assert len(shares) == 10 and shares.min() >= 0.05 and shares.max() <= 0.2
    assert np.ptp(offsets, axis=0).max() < 1e-6
    assert -0.25 <= offsets.min() < -0.2 and 0.2 < offsets.max() <= 0.25


def test_case_5_zeroes_whole_columns():
    noisy = unclipped(5)
    changed = noisy != unclipped(2)
    shares = hit_shares(changed)
    assert len(shares) == 10 and shares.min() >= 0.05 and shares.max() <= 0.2
    assert (changed == changed[0]).all() and not noisy[changed].any()


def test_case_6_applies_each_kind_in_order_on_its_own_bands():
    gaussian = unclipped(2)
    impulses, stripes, dead = (unclipped(case) != gaussian for case in (3, 4, 5))
    assert len({tuple(hit.any((0, 1))) for hit in (impulses, stripes, dead)}) == 3
    expected = np.where(dead, 0, unclipped(3) + (unclipped(4) - gaussian)).clip(0, 1)
    np.testing.assert_allclose(add_noise(UNIT, CASES[6]), expected, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_cases_are_as_strong_as_the_yardsticks(cases, case):
    theirs = cases.noisy("", cases.load("jasper_ridge"), case)
    ours = score(theirs.clean, add_noise(theirs.clean, CASES[case])).overall.psnr
    assert ours == pytest.approx(cases.psnr(theirs.clean, theirs.degraded), abs=0.6)


def test_noise_is_in_the_units_of_each_band():
    gain, offset = np.arange(1, 31) * 100.0, np.arange(30) * 7.0
    noisy = add_noise(UNIT * gain + offset, CASES[6])
    assert noisy.dtype == np.float32
    np.testing.assert_allclose((noisy - offset) / gain, add_noise(UNIT, CASES[6]), atol=1e-5)


def test_noise_keeps_missing_entries_and_constant_bands():
    series = SERIES.copy()
    series[:, :, 0], series[:, :, 1, 0] = 3, np.nan
    noisy = add_noise(series, CASES[6])
    assert (np.isnan(noisy) == np.isnan(series)).all() and (noisy[:, :, 0] == 3).all()


def test_a_single_band_gets_every_kind_of_noise():
    noisy = [add_noise(UNIT[..., 0], CASES[case]) for case in (2, 3, 4, 5)]
    assert all((other != noisy[0]).any() for other in noisy[1:])


def test_the_seed_decides():
    assert (add_noise(UNIT, CASES[6], 3) == add_noise(UNIT, CASES[6], 3)).all()
    assert (add_noise(UNIT, CASES[6], 3) != add_noise(UNIT, CASES[6], 4)).mean() > 0.8
    for kind in GAP_KINDS:
        assert (draw_gaps(UNIT, GapSpec(0.5, kind), 3) != draw_gaps(UNIT, GapSpec(0.5, kind), 4)).any()


@given(windows)
def test_noise_does_not_depend_on_the_window(window):
    read, shape = array_reader(SERIES)
    noise = pickle.loads(pickle.dumps(Noise(CASES[6], read, shape, 5)))
    np.testing.assert_array_equal(
        noise.add(window, read(window)), add_noise(SERIES, CASES[6], 5)[window.slices]
    )


@given(windows, st.sampled_from(GAP_KINDS))
def test_gaps_do_not_depend_on_the_window(window, kind):
    spec = GapSpec(0.6, kind)
    gaps = pickle.loads(pickle.dumps(plan_gaps(spec, *array_reader(SERIES), 5)))
    assert (gaps.hidden(window) == draw_gaps(SERIES, spec, 5)[window.slices]).all()


@pytest.mark.parametrize("rate", [1e-9, 0.001, 0.05, 0.5, 0.999, 1])
def test_sampling_keeps_exactly_that_share_of_the_valid_entries(shrink_windows, rate):
    valid, hidden = ~np.isnan(SERIES), draw_gaps(SERIES, GapSpec(rate))
    assert (valid & ~hidden).sum() == round(rate * valid.sum())
    shrink_windows()
    assert (draw_gaps(SERIES, GapSpec(rate)) == hidden).all()


@pytest.mark.parametrize("kind", GAP_KINDS[1:])
def test_shaped_gaps_hide_every_band_and_differ_by_date(kind):
    hidden = draw_gaps(np.zeros((64, 80, 2, 3)), GapSpec(0.7, kind, 4))
    assert hidden.mean() == pytest.approx(0.3, abs=0.001)
    assert (hidden[:, :, 0] == hidden[:, :, 1]).all() and (hidden[..., 0] != hidden[..., 1]).any()


def test_gaps_have_their_shape():
    image = np.zeros((128, 128))
    stripes, blocks, clouds = (draw_gaps(image, GapSpec(0.7, kind, 16)) for kind in GAP_KINDS[2:])
    assert (stripes == stripes[0, ::16].repeat(16)).all()
    assert (blocks == blocks[::16, ::16].repeat(16, 0).repeat(16, 1)).all()
    assert ndimage.binary_erosion(clouds).sum() > 0.6 * clouds.sum()
