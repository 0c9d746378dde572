import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hnn_cli.solvers import screen
from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.screen import classify, network, opaque
from hnn_cli.solvers.screen.calibration import Cells

FOREST, SOIL = np.array([0.02, 0.05, 0.03, 0.4]), np.array([0.08, 0.12, 0.16, 0.28])
WAVELENGTHS = np.array([490.0, 560, 665, 840])
DATES = 10


def countryside(side=96, seed=0):
    """Forest with clearings that greens slowly, seen with a little jitter."""
    rng = np.random.default_rng(seed)
    bare = np.clip(12 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 4), 0, 1)[..., None]
    ground = (FOREST * (1 - bare) + SOIL * bare) * rng.normal(1, 0.04, (side, side, 1))
    season = 1 + np.outer([0, 0, 0, 0.02], np.arange(DATES))
    series = ground[..., None] * season * rng.normal(1, 0.015, DATES)
    return (series + rng.normal(0, 0.002, series.shape)).astype(np.float32)


def disc(row, col, radius, side=96):
    y, x = np.indices((side, side))
    return np.hypot(y - row, x - col) < radius


def cloud_over(series, date, area, blur=3):
    """In place. Returns the opacity."""
    opacity = ndimage.gaussian_filter(area.astype(np.float32), blur)[..., None]
    series[..., date] += opacity * (0.6 - series[..., date])
    return opacity[..., 0]


def suspects(series, mask=None, wavelengths=None, days=None, window=np.s_[:, :]):
    bands, dates = series.shape[2:]
    mask = np.zeros((*series.shape[:2], dates), bool) if mask is None else mask
    values = np.where(mask[:, :, None], np.float32("nan"), series).astype(np.float32)
    days = np.arange(dates) * 5.0 if days is None else days
    wavelengths = np.full(bands, np.nan) if wavelengths is None else wavelengths
    falls = None if bands == 1 else False
    calibration = screen.calibrate(values.reshape(-1, bands, dates), days, wavelengths, falls)
    return calibration and screen.find_clouds(values[window], mask[window], (), calibration, Backend())


@pytest.fixture
def cloudy():
    """A series with a cloud and its shadow on date 4, and where they spoil it."""
    series, shade = countryside(), disc(70, 66, 10)
    opacity = cloud_over(series, 4, disc(26, 28, 11))
    series[shade, :, 4] *= 0.45
    return series, (opacity > 0.05) | shade, opacity


@pytest.mark.parametrize("masked", [True, False])
@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, None])
def test_rims_and_shadows_are_found_and_other_dates_are_left_alone(cloudy, masked, wavelengths):
    series, spoiled, opacity = cloudy
    mask = np.zeros((96, 96, DATES), bool)
    mask[..., 4] = (opacity > 0.5) & masked
    found = suspects(series, mask, wavelengths)
    assert (found | mask)[spoiled, 4].all()
    assert not (found & mask).any()
    assert found[..., 4].mean() < 2 * spoiled.mean()
    assert not np.delete(found, 4, 2).any()


@given(st.floats(-4, 5), st.floats(-1, 1), st.permutations(range(4)))
def test_the_unit_the_offset_and_the_order_of_bands_do_not_matter(exponent, offset, order):
    series = countryside(48)
    cloud_over(series, 4, disc(20, 20, 7, 48))
    converted = (series[:, :, order] + offset) * 10**exponent
    assert (suspects(converted) != suspects(series)).mean() < 1e-3


def test_dates_may_come_in_any_order(cloudy):
    order = np.random.default_rng(0).permutation(DATES)
    assert np.array_equal(suspects(cloudy[0][..., order], days=order * 5.0), suspects(cloudy[0])[..., order])


@pytest.mark.parametrize("wavelength", [np.nan, 10900])
def test_a_thermal_band_in_kelvin_does_not_blind_the_screen(cloudy, wavelength):
    series, spoiled, opacity = cloudy
    thermal = np.full_like(series[:, :, :1], 295)
    thermal[:, :, 0, 4] -= 20 * opacity
    found = suspects(np.concatenate([series, thermal], 2), wavelengths=np.append(WAVELENGTHS, wavelength))
    assert found[spoiled, 4].all()


@pytest.mark.parametrize("first", [2, 5, 8])
@pytest.mark.parametrize("after", [SOIL, FOREST * [0.9, 0.7, 1, 0.35]], ids=["clear-cut", "burn"])
def test_a_lasting_change_is_no_cloud(first, after):
    series = countryside()
    series[20:60, 30:70, :, first:] = after[:, None]
    assert suspects(series).mean() < 0.002


@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, None])
@pytest.mark.parametrize("dates", [[5], [0], [9], [4, 5]])
def test_a_flood_is_no_shadow(dates, wavelengths):
    series = countryside()
    height = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(96, 96)), 7)
    flooded = height < np.quantile(height, 0.25)
    for date in dates:
        series[flooded, :, date] = [0.045, 0.06, 0.045, 0.025]
    assert suspects(series, wavelengths=wavelengths)[flooded][:, dates].mean() < 0.05


def test_a_burn_on_the_last_date_is_no_shadow():
    series, burnt = countryside(), disc(44, 50, 24)
    series[burnt, :, -1] *= np.float32([1, 0.85, 1, 0.35])
    assert suspects(series, wavelengths=WAVELENGTHS)[burnt, -1].mean() < 0.05


@pytest.mark.parametrize("dates", [[5], [3, 4, 5, 6], [8, 9]])
def test_snow_in_the_clearings_is_no_cloud(dates):
    series = countryside()
    bare = np.clip((series[:, :, 2:3, 0] - FOREST[2]) / (SOIL[2] - FOREST[2]), 0, 1)
    for date in dates:
        series[..., date] += (0.08 + 0.9 * bare) * (np.float32([0.85, 0.84, 0.82, 0.74]) - series[..., date])
    assert suspects(series, wavelengths=WAVELENGTHS)[..., dates].mean() < 0.05


@pytest.mark.parametrize("first", [3, 7])
def test_a_step_in_level_is_no_haze(first):
    series = countryside()
    series[..., first:] += 0.1
    assert suspects(series, wavelengths=WAVELENGTHS).mean() < 0.002


def test_wild_values_and_a_false_mask_do_not_move_the_verdict(cloudy):
    series, rng = cloudy[0], np.random.default_rng(4)
    usual, wild = suspects(series, wavelengths=WAVELENGTHS), series.copy()
    wild[rng.random(wild.shape) < 2e-5] = 6.5
    mask = np.zeros(usual.shape, bool)
    mask[40:50, 80:90] = rng.random(DATES) < 0.5
    assert (suspects(wild, wavelengths=WAVELENGTHS) != usual).mean((0, 1)).max() < 0.02
    assert (suspects(series, mask, WAVELENGTHS) != usual).mean((0, 1)).max() < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_on_a_date_hardly_depends_on_which_others_there_are(cloudy, seed):
    kept = np.sort([4, *np.random.default_rng(seed).choice([0, 1, 2, 3, 5, 6, 7, 8, 9], 5, replace=False)])
    among_few = suspects(cloudy[0][..., kept], wavelengths=WAVELENGTHS, days=5.0 * kept)
    assert (among_few != suspects(cloudy[0], wavelengths=WAVELENGTHS)[..., kept]).mean((0, 1)).max() < 0.05


@pytest.mark.parametrize("layer", network.LAYERS)
def test_each_layer_is_a_correlation_with_the_border_repeated(layer):
    rng, (inputs, outputs, side) = np.random.default_rng(0), network.LAYERS[layer]
    weights = {name: rng.normal(size=(o, i * s * s + 1)) for name, (i, o, s) in network.LAYERS.items()}
    images = rng.normal(size=(inputs, 70, 45)).astype(np.float32)
    kernels, biases = weights[layer][:, :-1].reshape(outputs, inputs, side, side), weights[layer][:, -1]
    expected = [
        bias + sum(ndimage.correlate(*pair, mode="nearest") for pair in zip(images, own, strict=True))
        for own, bias in zip(kernels, biases, strict=True)
    ]
    np.testing.assert_allclose(network.Network(weights).convolve(layer, images), expected, atol=1e-3)


def test_a_hazy_date_is_dropped_whole():
    series = countryside()
    series[..., 6] += np.array([0.06, 0.05, 0.04, 0.02], np.float32)
    assert np.array_equal(suspects(series).mean((0, 1)), np.arange(DATES) == 6)


def test_a_veil_is_thin_and_blue_unlike_even_snow_or_an_offset():
    added = np.broadcast_to(np.float32([0.7, 0.5, 0.35, 0.35])[:, None, None], (4, 32, 32))
    seen = np.ones((32, 32), np.float32)
    assert not classify.veil_odds(added, seen).any() and classify.veil_odds(added / 10, seen).all()
    offset_on_ripening_crops = added * 0 + np.float32([0.09, 0.1, 0.04, 0.04])[:, None, None]
    assert not classify.veil_odds(offset_on_ripening_crops, seen).any()


def test_an_exact_mask_is_not_grown():
    mask = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(96, 96, DATES)), (4, 4, 0)) > 0.04
    assert not suspects(countryside(), mask).any()


def test_cloud_is_found_in_ndvi_alone(cloudy):
    series, _, opacity = cloudy
    red, infrared = series[:, :, 2:3], series[:, :, 3:]
    found = suspects((infrared - red) / (infrared + red))
    assert found[opacity > 0.2, 4].mean() > 0.95
    assert np.delete(found, 4, 2).mean() < 0.002


def test_cloud_is_found_in_sea_temperature():
    rng, cold = np.random.default_rng(0), disc(40, 50, 14)
    eddies = 20 * ndimage.gaussian_filter(rng.normal(size=(96, 96, 1, DATES)), (8, 8, 0, 4))
    sea = 290 + np.linspace(0, 3, 96)[:, None, None, None] + 0.15 * np.arange(DATES) + eddies
    sea += rng.normal(0, 0.1, sea.shape)
    sea[cold, :, 3] -= 2.5
    found = suspects(sea)
    assert found[cold, 3].all()
    assert found.mean() < 0.02


def test_noise_is_no_cloud():
    assert suspects(np.random.default_rng(0).gamma(4, size=(96, 96, 2, DATES))).mean() < 0.002


def test_three_dates_are_too_few_to_judge(cloudy):
    assert suspects(cloudy[0][..., 3:6]) is None


def test_a_window_with_its_margin_sees_nearly_the_mask_of_the_whole():
    series, rng = countryside(256), np.random.default_rng(2)
    for date in 2, 3, 7:
        cloud_over(series, date, ndimage.gaussian_filter(rng.normal(size=(256, 256)), 10) > 0.025)
    part = suspects(series, window=np.s_[:, : 96 + screen.MARGIN])[:, :96]
    assert (part != suspects(series)[:, :96]).mean() < 0.02


@pytest.mark.filterwarnings("error")
@given(*2 * [st.sampled_from([1, 2, 3, 9, 20])], st.integers(1, 3), st.integers(1, 7), st.floats(0, 1))
def test_any_size_leaves_each_seen_pixel_a_date(rows, cols, bands, dates, hidden):
    rng = np.random.default_rng(0)
    series, mask = rng.random((rows, cols, bands, dates)) ** 8, rng.random(dates) < hidden
    found = suspects(series, np.broadcast_to(mask, (rows, cols, dates)))
    assert found is None or (~found & ~mask).any(2).all()


def test_the_infrared_of_a_dense_forest_is_not_taken_for_another_unit():
    forest = np.array([0.024, 0.036, 0.022, 0.4])[:, None] * np.random.default_rng(0).normal(
        1, 0.1, (500, 4, 9)
    )
    assert screen.calibrate(forest, np.arange(9) * 5.0, np.full(4, np.nan)).bands[2] == 3


# Blue, green, red, near infrared and shortwave infrared.
FIVE_WAVELENGTHS = np.append(WAVELENGTHS, 1610)
WHITE, FRESH_SNOW = np.array([1, 1, 1, 1, 0.8]), np.array([0.85, 0.84, 0.83, 0.76, 0.07])
band_sets = pytest.mark.parametrize(
    "bands", [[0, 1, 2, 3], [0, 1, 2, 3, 4], [2, 3]], ids=["four bands", "with swir", "red and nir"]
)


def smooth_noise(seed, blur, side=96):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), blur)
    return noise / noise.std()


def covered_crop(covers, spectrum, side=96):
    """A crop that closes over its soil. `covers` maps dates to the share of each pixel under `spectrum`."""
    leaves = np.clip(0.5 + 0.1 * smooth_noise(0, 3, side)[..., None, None] + 0.03 * np.arange(DATES), 0, 1)
    soil, leaf = np.array([[0.09, 0.12, 0.16, 0.24, 0.3], [0.03, 0.06, 0.03, 0.48, 0.18]])[..., None]
    series = soil + leaves * (leaf - soil)
    for date, cover in covers.items():
        series[..., date] += cover[..., None] * (spectrum - series[..., date])
    return (series + np.random.default_rng(1).normal(0, 0.001, series.shape)).astype(np.float32)


def opaque_cells(series, bands, window=np.s_[:, :]):
    """The (dates, rows, cols) cells that the rule for opaque clouds flags, without the networks' help."""
    values = series[:, :, bands]
    sample = values.reshape(-1, len(bands), DATES)
    calibration = screen.calibrate(sample, np.arange(DATES) * 5.0, FIVE_WAVELENGTHS[bands])
    cells = Cells.of(
        values[window], np.zeros(values[window][:, :, 0].shape, bool), (), calibration, Backend()
    )
    return opaque.opaque_clouds(cells, np.zeros_like(cells.seen))


HARD_CLOUDS = {
    "small": {4: disc(48, 48, 3)},
    "large": {4: disc(48, 48, 30)},
    "ragged": {4: smooth_noise(2, 6) > 1},
    "first and last": {0: disc(30, 30, 12), DATES - 1: disc(60, 90, 12)},
    "overlapping": {3: disc(44, 34, 14), 4: disc(44, 46, 14), 5: disc(52, 56, 14)},
}


@band_sets
@pytest.mark.parametrize("brightness", [0.35, 0.6, 0.9])
@pytest.mark.parametrize("kind", HARD_CLOUDS)
def test_a_hard_white_cloud_without_a_shadow_is_found_over_a_crop(kind, brightness, bands):
    series = covered_crop(HARD_CLOUDS[kind], brightness * WHITE)
    found = suspects(series[:, :, bands], wavelengths=FIVE_WAVELENGTHS[bands])
    by_rule = opaque_cells(series, bands)
    for date, area in HARD_CLOUDS[kind].items():
        assert found[area, date].mean() > 0.99
        assert not by_rule[date, ~ndimage.maximum_filter(area, 3)[::2, ::2]].any()


HEIGHT = 3 * smooth_noise(3, 3) - np.hypot(*np.indices((96, 96)) - 48)
WHITE_LAND = {
    "snow on a peak": ({4: HEIGHT > -18}, FRESH_SNOW),
    "snow among shrubs": ({4: (HEIGHT > -18) * (0.7 + 0.1 * smooth_noise(4, 1.5))}, FRESH_SNOW),
    "a gradual snow line": ({4: 0.8 * np.clip(HEIGHT / 16 + 2, 0, 1)}, FRESH_SNOW),
    "patchy snow": ({4: np.clip(smooth_noise(5, 3), 0, 1)}, FRESH_SNOW),
    "thin snow everywhere": ({4: np.clip(0.4 + 0.2 * smooth_noise(6, 8), 0.15, 0.7)}, FRESH_SNOW),
    "melting snow": ({4: HEIGHT > -24, 5: HEIGHT > -16, 6: HEIGHT > -8}, FRESH_SNOW),
    "a roof": (dict.fromkeys(range(DATES), disc(48, 48, 5)), 0.6 * WHITE),
    "a new greenhouse": (dict.fromkeys(range(7, DATES), disc(48, 48, 9)), 0.6 * WHITE),
    "mulch, misregistered": ({4: disc(48, 48, 14), 5: disc(48, 49, 14)}, 0.4 * WHITE),
    "a salt pan": ({3: HEIGHT > -14, 4: HEIGHT > -20, 5: HEIGHT > -22, 6: HEIGHT > -16}, 0.6 * WHITE),
}


@band_sets
@pytest.mark.parametrize("kind", WHITE_LAND)
def test_the_rule_for_opaque_clouds_spares_white_land(kind, bands):
    assert not opaque_cells(covered_crop(*WHITE_LAND[kind]), bands).any()


def test_a_roof_beside_an_opaque_cloud_stays_and_does_not_protect_it():
    series, roof = covered_crop({4: disc(48, 40, 12)}, 0.6 * WHITE), disc(48, 58, 7)
    series[roof] = 0.6
    flagged = opaque_cells(series, [0, 1, 2, 3])
    assert flagged[4, (disc(48, 40, 12) & ~disc(48, 58, 9))[::2, ::2]].all()
    assert not flagged[:, disc(48, 58, 5)[::2, ::2]].any()


def test_the_rule_for_opaque_clouds_looks_no_further_than_the_margin():
    clouds = {date: smooth_noise(date, 9, 256) > 0.8 for date in range(2, 7)}
    series, bands = covered_crop(clouds, 0.5 * WHITE, 256), [0, 1, 2, 3]
    whole = opaque_cells(series, bands)[..., 48:80]
    part = opaque_cells(series, bands, np.s_[:, 96 - screen.MARGIN : 160 + screen.MARGIN])
    assert whole.any() and np.array_equal(part[..., screen.MARGIN // 2 : -screen.MARGIN // 2], whole)


@given(st.sampled_from(list(network.LAYERS)), st.integers(1, 70), st.integers(1, 130))
def test_a_layer_is_scipys_correlation(layer, rows, cols):
    rng, (inputs, outputs, side) = np.random.default_rng(0), network.LAYERS[layer]
    weights = {name: rng.normal(size=(o, i * s * s + 1)) for name, (i, o, s) in network.LAYERS.items()}
    images, last = rng.standard_normal((inputs, rows, cols), np.float32), weights[layer][-1]
    pairs = zip(images, last[:-1].reshape(inputs, side, side), strict=True)
    expected = sum(ndimage.correlate(image, kernel, mode="nearest") for image, kernel in pairs) + last[-1]
    found = network.Network(weights).convolve(layer, images)
    assert len(found) == outputs
    np.testing.assert_allclose(found[-1], expected, atol=1e-3)


@given(st.integers(1, 9), st.integers(1, 9))
def test_smoothing_is_scipys_correlation(rows, cols):
    images = np.random.default_rng(0).random((2, cols, rows), np.float32).swapaxes(1, 2)
    expected = ndimage.correlate(images, np.outer([1, 2, 1], [1, 2, 1])[None], mode="constant")
    np.testing.assert_allclose(network._smoothed(images), expected, rtol=1e-5)
