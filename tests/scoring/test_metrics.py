from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from hnn_cli.errors import InputError
from hnn_cli.scoring.metrics import score


def disturbed(cube, sigma=20):
    return cube + np.random.default_rng(1).normal(0, sigma, cube.shape)


def by_scikit_image(reference, restored, data_range=None):
    pairs = [(reference[..., b].astype(float), restored[..., b]) for b in range(reference.shape[2])]
    psnr = [peak_signal_noise_ratio(x, y, data_range=data_range or np.ptp(x)) for x, y in pairs]
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    ssim = [structural_similarity(x, y, data_range=data_range or np.ptp(x), **window) for x, y in pairs]
    return psnr, ssim


def mean_angle(x, y):
    return np.arccos((x * y).sum(2) / np.linalg.norm(x, axis=2) / np.linalg.norm(y, axis=2)).mean()


@pytest.mark.parametrize("data_range", [None, 4000])
def test_psnr_and_ssim_agree_with_scikit_image(cube, data_range):
    restored = disturbed(cube)
    psnr, ssim = by_scikit_image(cube, restored, data_range)
    scores = score(cube, restored, data_range)
    assert [band.psnr for band in scores.by_band] == pytest.approx(psnr, abs=1e-9)
    assert [band.ssim for band in scores.by_band] == pytest.approx(ssim, abs=1e-9)
    assert (scores.overall.psnr, scores.overall.ssim) == pytest.approx((np.mean(psnr), np.mean(ssim)))


@given(st.integers(11, 140), st.integers(11, 140), st.integers(1, 5))
def test_ssim_agrees_with_scikit_image_at_any_size(rows, cols, bands):
    reference = np.random.default_rng(rows).random((rows, cols, bands))
    restored = disturbed(reference, 0.2)
    expected = np.mean(by_scikit_image(reference, restored)[1])
    assert score(reference, restored).overall.ssim == pytest.approx(expected, abs=1e-9)


def test_standard_ergas_sam_and_rmse_follow_their_formulas(cube):
    x, y = cube.astype(float), disturbed(cube)
    mse = ((x - y) ** 2).mean((0, 1))
    overall = score(cube, y).overall
    assert overall.ergas == pytest.approx(100 * np.sqrt(np.mean(mse / x.mean((0, 1)) ** 2)))
    assert overall.sam == pytest.approx(np.degrees(mean_angle(x, y)))
    assert overall.rmse == pytest.approx(np.sqrt(mse.mean()))


def test_paper_convention_scales_bands_first(cube):
    restored, low, span = disturbed(cube), cube.min((0, 1)), np.ptp(cube.astype(float), (0, 1))
    x, y = (cube.astype(float) - low) / span, (restored - low) / span
    mse = ((255 * x - 255 * y) ** 2).mean((0, 1))
    overall = score(cube, restored, convention="paper").overall
    assert overall.ergas == pytest.approx(100 * np.sqrt(np.mean(mse / (255 * x).mean((0, 1)))))
    assert overall.sam == pytest.approx(mean_angle(x, y))
    assert (overall.psnr, overall.ssim) == pytest.approx(np.mean(by_scikit_image(x, y, 1), axis=1))


def test_unsigned_integers_do_not_wrap():
    reference = np.array([[0, 200], [100, 50]], np.uint8)
    assert score(reference, reference[::-1]).overall.rmse == pytest.approx(np.sqrt((100**2 + 150**2) / 2))


def test_exact_bands_stay_out_of_the_mean_psnr(cube):
    restored = disturbed(cube)
    expected = np.mean(by_scikit_image(cube, restored)[0][2:])
    restored[..., :2] = cube[..., :2]
    scores = score(cube, restored)
    assert (scores.overall.psnr, scores.overall.exact_bands) == (pytest.approx(expected), 2)
    assert scores.by_band[0].psnr == np.inf
    assert astuple(score(cube, cube).overall) == (np.inf, 1, 0, 0, 0, 6, 0)


def test_missing_reference_entries_are_left_out(cube):
    restored = disturbed(cube)
    missing = np.random.default_rng(2).random(cube.shape) < 0.3
    reference = np.where(missing, np.nan, cube.astype(float))
    span = np.nanmax(reference, (0, 1)) - np.nanmin(reference, (0, 1))
    psnr = 10 * np.log10(span**2 / np.nanmean((reference - restored) ** 2, (0, 1)))
    overall = score(reference, restored).overall
    assert overall.psnr == pytest.approx(psnr.mean())
    assert overall == score(np.where(missing, np.inf, reference), np.where(missing, 1e9, restored)).overall


def test_ssim_weighs_only_the_valid_pixels_of_a_window(cube):
    x, y = cube[..., 0].astype(float), disturbed(cube)[..., 0]
    valid = np.random.default_rng(2).random(x.shape) < 0.7

    def local(image):
        return gaussian_filter(image * valid, 1.5, radius=5) / gaussian_filter(valid * 1.0, 1.5, radius=5)

    c1, c2 = (np.array([0.01, 0.03]) * np.ptp(x[valid])) ** 2
    product, squares = local(x) * local(y), local(x) ** 2 + local(y) ** 2
    ssim = (2 * product + c1) * (2 * (local(x * y) - product) + c2)
    ssim /= (squares + c1) * (local(x * x + y * y) - squares + c2)
    expected = ssim[5:-5, 5:-5][valid[5:-5, 5:-5]].mean()
    assert score(np.where(valid, x, np.nan), y).overall.ssim == pytest.approx(expected)


def test_entries_that_the_restored_cube_lacks_are_counted(cube):
    restored = disturbed(cube)
    restored[:3, :, 1] = np.nan
    cube[0] = np.nan
    assert score(cube, restored).overall.unscored == 2 * 83


def test_constant_and_empty_bands_do_not_spoil_the_means(cube):
    restored = disturbed(cube)
    expected = score(cube[..., 2:], restored[..., 2:]).overall
    cube[..., 0], cube[..., 1] = 0, np.nan
    scores = score(cube, restored)
    assert astuple(scores.overall)[:3] == pytest.approx(astuple(expected)[:3])
    assert scores.constant_bands == 1


@pytest.mark.parametrize("shape", [(1, 2, 3), (4, 5), (3, 200, 2), (10, 10, 1)])
def test_images_smaller_than_the_window_have_an_ssim(shape):
    reference = np.random.default_rng(0).random(shape)
    slight, heavy = (score(reference, disturbed(reference, sigma)).overall.ssim for sigma in (0.01, 0.5))
    assert heavy < slight < score(reference, reference).overall.ssim == 1


def test_a_date_scores_as_it_would_alone(cube):
    series = cube.reshape(70, 83, 3, 2)
    restored = disturbed(series)
    for date, found in enumerate(score(series, restored).by_date):
        assert astuple(found) == pytest.approx(astuple(score(series[..., date], restored[..., date]).overall))


@pytest.mark.parametrize("convention", ["standard", "paper"])
def test_scores_do_not_depend_on_the_windows(cube, shrink_windows, convention):
    restored = disturbed(cube)
    cube[30:40, 10:60, 2] = np.nan
    whole = score(cube, restored, convention=convention).overall
    shrink_windows()
    assert astuple(score(cube, restored, convention=convention).overall) == pytest.approx(astuple(whole))


def test_what_cannot_be_scored_is_refused(cube):
    nothing = np.full_like(cube, np.nan)
    for arguments, cause in [
        ((cube, cube[1:]), "shape"),
        ((nothing, cube), "reference has no valid entry"),
        ((cube, nothing), "no entry is valid in both"),
        ((cube, cube, 0), "data range"),
        ((cube, cube, 1, "papers"), "convention"),
    ]:
        with pytest.raises(InputError, match=cause):
            score(*arguments)
