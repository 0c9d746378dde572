"""The noise and stripes of real sensors, and the real things that must outlast their removal."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from hnn_cli.engine import solving
from hnn_cli.engine.survey import Statistics
from hnn_cli.options.settings import SolverSettings
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise import noise as subspaces
from hnn_cli.solvers.denoise.denoiser import bent_spectra, lost_contrast
from hnn_cli.solvers.denoise.lines import Lines
from hnn_cli.solvers.denoise.sensor import spectral_neighbours
from hnn_cli.solvers.denoise.stripes import LineMeans, SignalPrior, _leave_one_channel_out, piecewise_constant
from hnn_cli.solvers.haar import Frame
from hnn_cli.solvers.problem import Channels, NoiseModel

SIGMA = 0.01


@pytest.fixture(scope="module")
def clean(landscape):
    return landscape(64, 64, 48) + np.float32(0.2)


def gaussian(shape, blur=0.0, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur, mode="wrap")
    return (noise / noise.std()).astype(np.float32)


@pytest.fixture(scope="module")
def noisy(clean):
    return clean + SIGMA * gaussian(clean.shape)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def offsets(shape, rng):
    return (rng.uniform(-0.1, 0.1, shape) * (rng.random(shape) < 0.2)).astype(np.float32)


def test_noise_that_bands_share_is_measured_and_removed(clean, restored):
    noise = 0.03 * gaussian(clean.shape, (0, 0, 0.8, 0))
    result = restored("denoise", clean + noise)
    correlation = np.corrcoef(noise[:, :, 1:].ravel(), noise[:, :, :-1].ravel())[0, 1]
    assert result.findings.channel_correlation == pytest.approx(correlation, abs=0.05)
    assert np.median(result.noise) == pytest.approx(0.03, rel=0.1)
    assert rms(result.values - clean) < 0.4 * 0.03


def test_noise_that_pixels_share_is_measured_and_removed(clean, restored):
    noise = 0.03 * gaussian(clean.shape, (0.7, 0, 0, 0))
    result = restored("denoise", clean + noise)
    correlation = np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1]
    assert result.findings.pixel_correlation == pytest.approx([correlation, 0], abs=0.05)
    assert rms(result.values - clean) < 0.35 * 0.03


def test_shot_noise_is_told_from_white_noise(clean, noisy, restored):
    counts = np.random.default_rng(0).poisson(clean * 500).astype(np.float32)
    assert restored("denoise", counts).findings.grows_with_brightness
    white = restored("denoise", noisy).findings
    assert not (white.grows_with_brightness or white.channel_correlation or any(white.pixel_correlation))
    assert not (white.shows_ground or white.noisy_channels or white.dead_channels)


def test_the_ground_of_a_few_clean_bands_is_not_taken_for_shared_noise(cases, restored):
    clean = cases.unit_bands(cases.load("reno")[:80, :80, ::4, None])
    values = clean + 0.002 * gaussian(clean.shape)
    assert rms(restored("denoise", values).values - clean) < 0.006


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kind", ["gain", "shared", "partial"])
def test_stripes_of_each_kind_are_named_and_removed(kind, axis, clean, restored):
    rng, per_line = np.random.default_rng(1), (64, 48, 1)
    if kind == "gain":
        striped = clean * rng.normal(1, 0.05, per_line).astype(np.float32)
    elif kind == "shared":
        striped = clean * (1 + 1.5 * offsets((64, 1, 1), rng))
    else:
        rows, start = np.arange(64)[:, None, None, None], rng.integers(0, 40, per_line)
        striped = clean + offsets(per_line, rng) * ((rows >= start) & (rows < start + 24))
    values = (striped + SIGMA * gaussian(clean.shape)).swapaxes(0, axis)
    result = restored("denoise", values)
    assert any(found.angle == 90 * axis and kind in found.kinds for found in result.findings.stripes)
    assert rms(result.values.swapaxes(0, axis) - clean) < 0.3 * rms(values.swapaxes(0, axis) - clean)


@pytest.mark.parametrize(("angle", "order"), [(23, 0), (-62, 1)])
def test_the_stripes_of_a_turned_flight_line(angle, order, clean, noisy, restored):
    striped = noisy + offsets((64, 48, 1), np.random.default_rng(1))
    truth, values = (ndimage.rotate(cube, angle, order=order, cval=np.nan) for cube in (clean, striped))
    result, inside = restored("denoise", values), np.isfinite(values)
    assert [found.angle for found in result.findings.stripes] == [pytest.approx(angle, abs=0.3)]
    assert rms((result.values - truth)[inside]) < 0.3 * rms((values - truth)[inside])


@pytest.mark.parametrize("block", [np.s_[:, 20:44, 10:22], np.s_[10:40, 20:44, 10:16], np.s_[:12, :, 30:36]])
def test_a_wide_dead_block_is_repaired_from_the_other_bands(block, clean, noisy, restored):
    values = noisy.copy()
    values[block] = 0
    result = restored("denoise", values)
    assert result.findings.dead_share == pytest.approx(values[block].size / values.size)
    assert result.findings.dead_channels == list(range(block[2].start + 1, block[2].stop + 1))
    assert rms((result.values - clean)[block]) < SIGMA


def test_a_border_of_zeros_stays_and_spoils_nothing(clean, noisy, restored):
    border = np.add(*np.indices((64, 64))) < 30
    result = restored("denoise", np.where(border[..., None, None], np.float32(0), noisy)).values
    assert np.abs(result[border]).max() < 1e-6
    assert rms((result - clean)[ndimage.binary_dilation(border, iterations=2) & ~border]) < SIGMA / 2


@pytest.mark.parametrize("columns", [np.s_[30:31], np.s_[30:32], np.s_[20:28]])
def test_a_road_or_panel_down_the_whole_image_is_no_stripe(columns, clean, restored):
    truth = clean.copy()
    truth[:, columns] = np.linspace(1.2, 0.9, 48)[:, None]
    result = restored("denoise", truth + SIGMA * gaussian(clean.shape)).values
    assert rms((result - truth)[:, columns]) < SIGMA


@pytest.mark.parametrize("sigma", [0.0005, 0.004])
def test_a_narrow_absorption_in_a_few_pixels_keeps_its_depth(sigma, clean, restored):
    y, x, band = np.ogrid[:64, :64, :48]
    line = np.exp(-0.5 * ((band - 20) / 1.5) ** 2) * ((y - 40) ** 2 + (x - 20) ** 2 <= 10)
    change, values = (
        (-0.03 * line[..., None] * clean).astype(np.float32),
        clean + sigma * gaussian(clean.shape),
    )
    kept = restored("denoise", values + change).values - restored("denoise", values).values
    assert np.vdot(kept, change) > 0.8 * np.vdot(change, change)


def test_a_panel_among_gain_stripes_spoils_nothing(clean, restored):
    truth = clean.copy()
    truth[:, 20:28] = 3
    gains = np.random.default_rng(1).normal(1, 0.05, (64, 48, 1)).astype(np.float32)
    gains[20:28] = 1
    result = restored("denoise", truth * gains + SIGMA * gaussian(clean.shape)).values
    assert rms(result - truth) < 0.6 * rms(truth * gains - truth)


def test_ground_that_changes_only_across_the_columns_is_signal(clean, restored):
    shore = np.broadcast_to(ndimage.gaussian_filter1d(clean[:1], 4, axis=1), clean.shape)
    result = restored("denoise", shore + 0.1 * gaussian(clean.shape))
    assert rms(result.values - shore) < 0.015


def test_a_tile_takes_the_noise_of_its_scene(clean):
    values = clean + 0.03 * gaussian(clean.shape, (0, 0, 0.8, 0))
    alone = solving.SceneModel(Statistics.of(values))
    shared = solving.SceneModel(alone.statistics, noise=solving.estimate_noise([values.copy()], alone))
    tiles = (
        solving.fill("denoise", values[:12, :12].copy(), None, SolverSettings(), m) for m in (alone, shared)
    )
    without, knowing = (rms(tile.values - clean[:12, :12]) for tile in tiles)
    assert knowing < 0.7 * without


def test_many_channels_in_runs_do_as_well_as_all_at_once(clean, noisy, restored, monkeypatch):
    whole = restored("denoise", noisy)
    monkeypatch.setattr(subspaces, "LONGEST_RUN", 24)
    in_runs = restored("denoise", noisy)
    assert in_runs.rank == whole.rank
    assert rms(in_runs.values - clean) < 1.1 * rms(whole.values - clean)


@pytest.mark.parametrize("kind", ["shared noise", "slanted", "gains"])
def test_pytorch_matches_numpy(kind, clean, noisy, restored, torch_device):
    rng = np.random.default_rng(0)
    values = {
        "shared noise": clean + 0.03 * np.sqrt(clean) * gaussian(clean.shape, (0.6, 0.6, 0.7, 0)),
        "slanted": ndimage.rotate(noisy + offsets((64, 48, 1), rng), 20, order=0, reshape=False, cval=np.nan),
        "gains": noisy * rng.normal(1, 0.05, (64, 48, 1)).astype(np.float32),
    }[kind]
    first, second = (
        restored("denoise", values, device=device, threads=1).values for device in ("cpu", torch_device)
    )
    assert rms((first - second)[np.isfinite(values)]) < 0.1 * SIGMA


def test_the_spectrum_predicts_the_variance_of_each_subband():
    noise = gaussian((256, 256, 4), (0.7, 0.4, 0))
    lags = range(-3, 4)
    correlation = np.array([[np.mean(noise * np.roll(noise, (y, x), (0, 1))) for x in lags] for y in lags])
    frame = Frame(2, Backend())
    measured = [frame.inside(subband).var() for subband in frame.analyse(noise)]
    assert NoiseModel(np.ones(4), pixels=correlation).subband_shares(2) == pytest.approx(measured, rel=0.05)


def test_segmentation_finds_both_ends_of_a_partial_stripe():
    truth = np.zeros((2, 100))
    truth[0, 30:55] = 5
    found = piecewise_constant(truth + gaussian(truth.shape), np.ones(truth.shape))
    np.testing.assert_allclose(found, truth, atol=0.5)


def test_a_noise_model_survives_leaving_channels_out():
    model = NoiseModel(np.arange(1.0, 4), np.array([[1, 0.5, 0.2], [0.5, 1, 0.5], [0.2, 0.5, 1]]))
    chosen = np.array([True, False, True])
    placed = model.select(chosen).placed(chosen)
    np.testing.assert_array_equal(placed.sigma, [1, np.nan, 3])
    np.testing.assert_array_equal(placed.channels, [[1, 0, 0.2], [0, 1, 0], [0.2, 0, 1]])


def test_pca_is_the_truncated_singular_value_decomposition(noisy, restored):
    pixels = noisy.reshape(-1, 48).astype(float)
    left, values, right = np.linalg.svd(pixels - pixels.mean(0), full_matrices=False)
    expected = left[:, :3] * values[:3] @ right[:3] + pixels.mean(0)
    found = restored("denoise", noisy, method="pca", rank=3, scale=False).values
    np.testing.assert_allclose(found.reshape(-1, 48), expected, atol=1e-4)
    assert restored("denoise", noisy, method="pca", scale=False).rank == 5


def test_mnf_beats_pca_where_some_bands_are_far_noisier(clean, restored):
    values = clean + gaussian(clean.shape) * np.resize(np.float32([0.003] * 5 + [0.1]), (48, 1))
    pca, mnf = (
        rms(restored("denoise", values, method=name, rank=5).values - clean) for name in ("pca", "mnf")
    )
    assert mnf < pca / 3


# Real things that look like defects, and the defects that must still go.


@pytest.fixture(scope="module")
def scene_of(landscape):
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
def test_a_run_of_bands_in_one_pixel_is_a_material(width, height, scene_of, share_kept):
    change = np.zeros((64, 64, 48, 1))
    change[30, 20, 14 : 14 + width] = height
    assert share_kept(scene_of(), change) > 0.8


def test_the_same_jump_in_one_band_is_an_impulse(scene_of, restored):
    values = scene_of() + SIGMA * gaussian((64, 64, 48, 1))
    values[30, 20, 14] += 1
    result = restored("denoise", values)
    assert abs(result.values - scene_of())[30, 20, 14] < 2 * SIGMA
    assert np.argwhere(result.replaced.outliers).tolist() == [[30, 20, 14, 0]]


@pytest.mark.parametrize("bands", [1, 2, 4])
def test_a_small_target_survives_in_few_bands(bands, scene_of, share_kept):
    change = np.zeros((64, 64, bands, 1))
    change[30, 20] = 4
    assert share_kept(scene_of(bands), ndimage.gaussian_filter(change, (0.6, 0.6, 0, 0))) > 0.9


def test_a_ship_on_one_date_of_a_series_survives(landscape, share_kept):
    change = np.zeros((64, 64, 4, 6))
    change[30, 20, :, 2] = 2
    assert share_kept(landscape(64, 64, 24).reshape(change.shape), change) > 0.9


@pytest.mark.parametrize("bands", [48, 6])
@pytest.mark.parametrize("shape", ["lake", "sea", "narrow sea"])
def test_water_that_is_exactly_0_stays_so(shape, bands, scene_of, restored):
    y, x = np.indices((64, 64))
    water = {
        "lake": np.hypot(y - 30, x - 25) < 12,
        "sea": x < 18 + 3 * np.sin(y / 9),
        "narrow sea": x < 8 + 3 * np.sin(y / 9),
    }[shape]
    values = scene_of(bands) + SIGMA * gaussian((64, 64, bands, 1))
    values[water] *= 0.3
    values[water, bands // 2 :] = 0
    result = restored("denoise", values)
    assert abs(result.values[water, bands // 2 :]).max() < 1e-6
    assert not result.replaced.dead.any()


@pytest.mark.parametrize("bands", [48, 4, 1])
@pytest.mark.parametrize("axis", [0, 1])
def test_several_thin_roads_keep_their_contrast(bands, axis, scene_of, share_kept):
    clean, roads = scene_of(bands), [6, 17, 18, 33, 41, 57]
    change = np.zeros(clean.shape)
    change[:, roads] = np.linspace(1.5, 1.2, bands)[:, None] - clean[:, roads]
    assert share_kept(clean.swapaxes(0, axis), change.swapaxes(0, axis)) > 0.9


@pytest.mark.parametrize("bands", [1, 4, 48])
@pytest.mark.parametrize("period", [2, 2.6, 4, 10])
def test_periodic_stripes_that_all_bands_share_go(period, bands, scene_of, restored):
    clean = scene_of(bands, 96)
    stripes = (0.1 * clean.mean((0, 1)) * np.cos(2 * np.pi * np.arange(96) / period)[:, None, None]).astype(
        "f4"
    )
    result = restored("denoise", clean + stripes + SIGMA * gaussian(clean.shape))
    assert rms((result.values - clean).mean(0)) < 0.2 * rms(stripes)
    assert [found.angle for found in result.findings.stripes] == [0]


@pytest.mark.parametrize(
    ("blur", "bands"), [((0.7, 0.7, 0, 0), 8), ((0.7, 0.7, 0, 0), 16), ((0, 0, 0.8, 0), 16)]
)
def test_shared_noise_goes_from_few_bands_too(blur, bands, scene_of, restored):
    clean = ndimage.gaussian_filter(scene_of(bands, 96), (1, 1, 0, 0))
    assert rms(restored("denoise", clean + 0.03 * gaussian(clean.shape, blur)).values - clean) < 0.7 * 0.03


@pytest.mark.parametrize("name", ["s2_romania", "s2_california", "l8_sawtell"])
@pytest.mark.parametrize("date", [0, 6])
def test_the_texture_of_a_clean_scene_is_neither_noise_nor_stripes(name, date, cases, restored):
    clean = cases.unit_bands(cases.load(name)[:128, :128, :, date : date + 1])
    assert cases.psnr(clean, restored("denoise", clean.copy()).values) > 55


def test_grain_that_stays_in_one_band_is_reported(scene_of, restored):
    clean = ndimage.gaussian_filter(scene_of(1, 96), (3, 3, 0, 0))
    grainy, white = (clean + 0.05 * gaussian(clean.shape, blur) for blur in ((0.7, 0.7, 0, 0), 0))
    assert restored("denoise", grainy).findings.grainy_channels == [1]
    assert restored("denoise", white).findings.grainy_channels == []


def test_the_review_sees_lost_contrast_and_bent_spectra(scene_of):
    result, removed = scene_of()[..., 0], SIGMA * gaussian((64, 64, 48))
    removed[5, 6, 10:20] += 8 * SIGMA
    removed[9, 9, 30] += 100 * SIGMA
    assert np.argwhere(bent_spectra(removed, np.full(48, SIGMA))).tolist() == [[5, 6]]
    removed[..., 3] += 0.3 * result[..., 3]
    assert np.flatnonzero(lost_contrast(removed, result, np.ones(result.shape, bool))).tolist() == [3]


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
    prior = SignalPrior(spectra, np.zeros((2, 1, 2)))
    left = _leave_one_channel_out(LineMeans(values, values, variance), 1 / variance, prior)
    precision = np.linalg.inv(spectra.T @ spectra + np.diag(variance[0]))
    np.testing.assert_allclose(left.whole, values @ precision / precision.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(left.variance[0], 1 / precision.diagonal(), rtol=1e-5)


def test_stripes_under_a_signal_of_high_rank_take_little_memory():
    rng = np.random.default_rng(0)
    spectra, values = rng.normal(size=(150, 400)), rng.normal(size=(8, 400))
    prior, ones = SignalPrior(spectra, np.zeros((2, 8, 150))), np.ones_like(values)
    tracemalloc.start()
    _leave_one_channel_out(LineMeans(values, values, ones), ones, prior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * spectra.nbytes
