"""Real things that look like defects, and the defects that must still go."""

import numpy as np
import pytest
from scipy import ndimage

from hnn_cli.solvers.denoise import review
from hnn_cli.solvers.denoise.lines import Lines
from hnn_cli.solvers.denoise.outliers import spectral_neighbours
from hnn_cli.solvers.denoise.stripes.offsets import Ground, LineMeans, _left_out
from hnn_cli.solvers.problem import Channels

SIGMA = 0.01


def gaussian(shape, blur=0.0, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur, mode="wrap")
    return (noise / noise.std()).astype(np.float32)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def ground(landscape):
    return lambda bands=48, side=64: landscape(side, side, bands) + np.float32(0.2)


@pytest.fixture(scope="module")
def share_kept(restored):
    def measure(clean, change):
        values, change = clean + SIGMA * gaussian(clean.shape), change.astype(np.float32)
        kept = restored("denoise", values + change).values - restored("denoise", values).values
        return np.vdot(kept, change) / np.vdot(change, change)

    return measure


@pytest.mark.parametrize("width", [2, 3, 8, 20])
@pytest.mark.parametrize("height", [-0.2, 1.0])
def test_a_run_of_bands_in_one_pixel_is_a_material(width, height, ground, share_kept):
    change = np.zeros((64, 64, 48, 1))
    change[30, 20, 14 : 14 + width] = height
    assert share_kept(ground(), change) > 0.8


def test_the_same_jump_in_one_band_is_an_impulse(ground, restored):
    values = ground() + SIGMA * gaussian((64, 64, 48, 1))
    values[30, 20, 14] += 1
    result = restored("denoise", values)
    assert abs(result.values - ground())[30, 20, 14] < 2 * SIGMA
    assert np.argwhere(result.replaced.outliers).tolist() == [[30, 20, 14, 0]]


@pytest.mark.parametrize("bands", [1, 2, 4])
def test_a_small_target_survives_in_few_bands(bands, ground, share_kept):
    change = np.zeros((64, 64, bands, 1))
    change[30, 20] = 4
    assert share_kept(ground(bands), ndimage.gaussian_filter(change, (0.6, 0.6, 0, 0))) > 0.9


def test_a_ship_on_one_date_of_a_series_survives(landscape, share_kept):
    change = np.zeros((64, 64, 4, 6))
    change[30, 20, :, 2] = 2
    assert share_kept(landscape(64, 64, 24).reshape(change.shape), change) > 0.9


@pytest.mark.parametrize("bands", [48, 6])
@pytest.mark.parametrize("shape", ["lake", "sea", "narrow sea"])
def test_water_that_is_exactly_0_stays_so(shape, bands, ground, restored):
    y, x = np.indices((64, 64))
    water = {
        "lake": np.hypot(y - 30, x - 25) < 12,
        "sea": x < 18 + 3 * np.sin(y / 9),
        "narrow sea": x < 8 + 3 * np.sin(y / 9),
    }[shape]
    values = ground(bands) + SIGMA * gaussian((64, 64, bands, 1))
    values[water] *= 0.3
    values[water, bands // 2 :] = 0
    result = restored("denoise", values)
    assert abs(result.values[water, bands // 2 :]).max() < 1e-6
    assert not result.replaced.dead.any()


@pytest.mark.parametrize("bands", [48, 4, 1])
@pytest.mark.parametrize("axis", [0, 1])
def test_several_thin_roads_keep_their_contrast(bands, axis, ground, share_kept):
    clean, roads = ground(bands), [6, 17, 18, 33, 41, 57]
    change = np.zeros(clean.shape)
    change[:, roads] = np.linspace(1.5, 1.2, bands)[:, None] - clean[:, roads]
    assert share_kept(clean.swapaxes(0, axis), change.swapaxes(0, axis)) > 0.9


@pytest.mark.parametrize("bands", [1, 4, 48])
@pytest.mark.parametrize("period", [2, 2.6, 4, 10])
def test_periodic_stripes_that_all_bands_share_go(period, bands, ground, restored):
    clean = ground(bands, 96)
    stripes = (0.1 * clean.mean((0, 1)) * np.cos(2 * np.pi * np.arange(96) / period)[:, None, None]).astype(
        "f4"
    )
    result = restored("denoise", clean + stripes + SIGMA * gaussian(clean.shape))
    assert rms((result.values - clean).mean(0)) < 0.2 * rms(stripes)
    assert [found.angle for found in result.findings.stripes] == [0]


@pytest.mark.parametrize(
    ("blur", "bands"), [((0.7, 0.7, 0, 0), 8), ((0.7, 0.7, 0, 0), 16), ((0, 0, 0.8, 0), 16)]
)
def test_shared_noise_goes_from_few_bands_too(blur, bands, ground, restored):
    clean = ndimage.gaussian_filter(ground(bands, 96), (1, 1, 0, 0))
    assert rms(restored("denoise", clean + 0.03 * gaussian(clean.shape, blur)).values - clean) < 0.7 * 0.03


@pytest.mark.parametrize("name", ["s2_romania", "s2_california", "l8_sawtell"])
@pytest.mark.parametrize("date", [0, 6])
def test_the_texture_of_a_clean_scene_is_neither_noise_nor_stripes(name, date, cases, restored):
    clean = cases.unit_bands(cases.load(name)[:128, :128, :, date : date + 1])
    assert cases.psnr(clean, restored("denoise", clean.copy()).values) > 55


def test_grain_that_stays_in_one_band_is_reported(ground, restored):
    clean = ndimage.gaussian_filter(ground(1, 96), (3, 3, 0, 0))
    grainy, white = (clean + 0.05 * gaussian(clean.shape, blur) for blur in ((0.7, 0.7, 0, 0), 0))
    assert restored("denoise", grainy).findings.grainy_channels == [1]
    assert restored("denoise", white).findings.grainy_channels == []


def test_the_review_sees_lost_contrast_and_bent_spectra(ground):
    result, removed = ground()[..., 0], SIGMA * gaussian((64, 64, 48))
    removed[5, 6, 10:20] += 8 * SIGMA
    removed[9, 9, 30] += 100 * SIGMA
    assert np.argwhere(review.bent(removed, np.full(48, SIGMA))).tolist() == [[5, 6]]
    removed[..., 3] += 0.3 * result[..., 3]
    assert np.flatnonzero(review.faded(removed, result, np.ones(result.shape, bool))).tolist() == [3]


def test_the_neighbours_of_a_band_are_on_its_own_date():
    table = spectral_neighbours(Channels.of(6, np.arange(2)))
    assert table[[0, 5, 11]].tolist() == [[2, 4, 6, 8], [1, 3, 7, 9], [3, 5, 7, 9]]


@pytest.mark.parametrize("angle", [0.0, 90.0, 23.0])
def test_the_halves_of_the_lines_share_out_the_seen_pixels(angle):
    seen = np.random.default_rng(0).random((30, 41)) < 0.8
    lines = Lines(seen, angle)
    np.testing.assert_array_equal(lines.halves(np.ones((30, 41, 1), np.float32)), lines.lengths)
    assert lines.lengths.sum() == seen.sum()
    assert abs(lines.lengths[1].sum() / seen.sum() - 0.5) < 0.1


def test_each_channel_is_predicted_from_the_others_as_by_the_gaussian_formula():
    rng = np.random.default_rng(0)
    spectra, values, variance = rng.normal(size=(2, 7)), rng.normal(size=(1, 7)), rng.uniform(0.1, 1, (1, 7))
    left = _left_out(LineMeans(values, values, variance), 1 / variance, Ground(spectra, np.zeros((2, 1, 2))))
    precision = np.linalg.inv(spectra.T @ spectra + np.diag(variance[0]))
    np.testing.assert_allclose(left.whole, values @ precision / precision.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(left.variance[0], 1 / precision.diagonal(), rtol=1e-5)
