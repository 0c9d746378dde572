import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import inpaint_biharmonic

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.fill.spline import Graph, Spline, cascade, spread_inward
from hnn_cli.solvers.numerics import is_scattered

KINDS = [
    ("sparse", 60, 1),
    ("sparse", 24, 1),
    ("sparse", 3, 1),
    ("dense", 60, 1),
    ("pixels", 6, 1),
    ("columns", 24, 1),
    ("columns", 4, 1),
    ("clouds", 3, 2),
    ("clouds", 4, 6),
]


@pytest.fixture(params=KINDS, ids=str)
def case(request, landscape, gaps):
    kind, bands, dates = request.param
    clean = landscape(bands=bands, dates=dates, change=0.1)
    values = np.where(gaps(kind, clean.shape), np.float32("nan"), clean)
    return ("decloud" if dates > 1 else "inpaint"), clean, values


def test_hnn_plus_beats_the_papers_model_and_interpolation(case, restored, psnr):
    task, clean, values = case
    own, *rivals = (
        psnr(clean, restored(task, values, method=m).values) for m in ("hnn-plus", "hnn", "interpolate")
    )
    assert own > max(rivals)


@pytest.mark.xfail(strict=True, reason="the paper's model is exact for a series of exactly low rank")
def test_hnn_plus_beats_the_papers_model_on_a_series_of_exactly_low_rank(landscape, gaps, restored, psnr):
    clean = landscape(bands=4, dates=6)
    values = np.where(gaps("clouds", clean.shape), np.nan, clean)
    own, paper = (psnr(clean, restored("decloud", values, method=m).values) for m in ("hnn-plus", "hnn"))
    assert own > paper


@pytest.mark.xfail(strict=True, reason="no real series is of exactly low rank, so no solver is kept for it")
def test_a_series_of_exactly_low_rank_comes_near_its_noise(landscape, gaps, restored, psnr):
    clean = landscape(bands=4, dates=6)
    values = np.where(gaps("clouds", clean.shape), np.nan, clean)
    assert psnr(clean, restored("decloud", values).values) > 48


@pytest.mark.parametrize("share", [0.02, 0.05])
def test_a_rarely_seen_channel_of_pure_noise_does_not_run_away(share, landscape, restored, psnr):
    clean, rng = landscape(32, 32, 200), np.random.default_rng(1)
    clean[:, :, 128] = rng.random((32, 32, 1))
    values = np.where(rng.random(clean.shape) < share, clean, np.nan)
    own, plain = (restored("inpaint", values, method=m).values for m in ("hnn-plus", "interpolate"))
    assert psnr(clean, own) > psnr(clean, plain)


def test_units_do_not_matter(case, restored):
    task, clean, values = case
    rng = np.random.default_rng(0)
    scale = (10 ** rng.uniform(-3, 4, (clean.shape[2], 1))).astype(np.float32)
    offset = scale * rng.uniform(-5, 5, scale.shape).astype(np.float32)
    converted = (restored(task, values * scale + offset).values - offset) / scale
    np.testing.assert_allclose(converted, restored(task, values).values, atol=2e-3)


@pytest.mark.parametrize("method", ["hnn-plus", "hnn"])
def test_pytorch_matches_numpy(case, method, restored, psnr, torch_device):
    task, clean, values = case
    found = [
        psnr(clean, restored(task, values, method=method, device=d).values) for d in ("cpu", torch_device)
    ]
    assert found[1] == pytest.approx(found[0], abs=0.05)


def test_pytorch_repeats_its_result_bit_for_bit(case, restored, torch_device):
    task, _, values = case
    assert np.array_equal(*(restored(task, values, device=torch_device).values for _ in range(2)))


def test_threads_do_not_change_a_bit(case, restored):
    task, _, values = case
    assert np.array_equal(restored(task, values, threads=1).values, restored(task, values, threads=3).values)


def test_whole_pixels_are_filled_better_than_by_biharmonic_filling(landscape, gaps, restored, psnr):
    clean = landscape(96, 88, 6)[::2, ::2]
    missing = gaps("pixels", clean.shape)
    rival = inpaint_biharmonic(clean[..., 0], missing[..., 0, 0].copy(), channel_axis=2)[..., None]
    assert psnr(clean, restored("inpaint", np.where(missing, np.nan, clean)).values) > psnr(clean, rival)


@pytest.mark.parametrize(
    "allowance",
    [
        0.3,
        pytest.param(0, marks=pytest.mark.xfail(strict=True, reason="a smooth image has no edges to follow")),
    ],
)
def test_whole_pixels_of_a_smooth_image_against_biharmonic_filling(
    allowance, landscape, gaps, restored, psnr
):
    clean = landscape(bands=6)
    missing = gaps("pixels", clean.shape)
    rival = inpaint_biharmonic(clean[..., 0], missing[..., 0, 0].copy(), channel_axis=2)[..., None]
    own = restored("inpaint", np.where(missing, np.nan, clean)).values
    assert psnr(clean, own) > psnr(clean, rival) - allowance


def test_a_wide_hole_in_some_bands_amid_dead_columns(landscape, gaps, restored, psnr):
    clean = landscape(bands=48)
    values = np.where(gaps("columns", clean.shape), np.nan, clean)
    values[10:30, 5:30, :12] = np.nan
    own, paper = (psnr(clean, restored("inpaint", values, method=m).values) for m in ("hnn-plus", "hnn"))
    assert own > paper


def test_a_wholly_cloudy_date_is_interpolated_by_the_real_days(landscape, restored):
    clean = landscape(bands=2, dates=3)
    values = clean.copy()
    values[..., 1] = np.nan
    filled = restored("decloud", values, np.array([0, 10, 40])).values[..., 1]
    np.testing.assert_allclose(filled, 0.75 * clean[..., 0] + 0.25 * clean[..., 2], atol=1e-5)


def test_a_few_hazy_pixels_do_not_spoil_their_date(landscape, restored):
    values = landscape(64, 64, 3, 5)
    between = (values[..., 1] + values[..., 3]) / 2
    values[..., 2] = np.nan
    values[:4, :4, :, 2] = between[:4, :4] + np.linspace(0.2, 1, 4)[:, None]
    far_off = np.abs(restored("decloud", values).values[..., 2] - between)[24:, 24:]
    assert far_off.max() < 0.2


def test_white_noise_is_not_spread_under_the_clouds(gaps, restored):
    noise = np.random.default_rng(0).standard_normal((128, 128, 2, 3), np.float32)
    missing = gaps("clouds", noise.shape)
    # The best fill is the mean, 0.
    assert restored("decloud", np.where(missing, np.nan, noise)).values[missing].std() < 0.3


def test_a_long_series(landscape, gaps, restored, psnr):
    clean = landscape(24, 24, 2, 150)
    values = np.where(gaps("clouds", clean.shape), np.nan, clean)
    own, plain = (
        psnr(clean, restored("decloud", values, method=m).values) for m in ("hnn-plus", "interpolate")
    )
    assert own > plain + 6


shapes = st.tuples(
    *2 * [st.sampled_from([1, 2, 3, 4, 5, 9, 17])], st.sampled_from([1, 2, 3, 13, 45]), st.integers(1, 3)
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("task", ["inpaint", "denoise"])
@pytest.mark.parametrize("method", ["hnn-plus", "hnn"])
@given(
    shapes,
    st.sampled_from(["sparse", "dense", "pixels", "columns", "clouds"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_size_gives_sane_values(restored, gaps, task, method, shape, kind, is_binary, seed):
    clean = np.random.default_rng(seed).random(shape, np.float32)
    values = np.where(gaps(kind, shape, seed), np.nan, clean.round() if is_binary else clean)
    filled = restored(task, values, method=method).values
    assert (np.abs(filled[:, :, np.isfinite(values).any((0, 1, 3))]) < 5).all()


def dense_energy(shape, weights, stiffness):
    """Builds the matrix S of the spline, edge by edge."""
    index, laplacian = np.arange(np.prod(shape)).reshape(shape), np.zeros((np.prod(shape),) * 2)
    for (down, across), weight in zip([(0, 1), (1, 0), (1, 1), (1, -1)], weights, strict=False):
        for (y, x), value in np.ndenumerate(weight):
            x += across < 0
            ends = [index[y, x], index[y + down, x + across]]
            laplacian[np.ix_(ends, ends)] += value * np.array([[1, -1], [-1, 1]])
    return laplacian + stiffness * laplacian / laplacian.diagonal() @ laplacian


@pytest.mark.parametrize("stiffness", [0, 3])
@pytest.mark.parametrize("directions", [2, 4])
def test_the_spline_finds_the_minimum_of_its_energy(stiffness, directions):
    rng = np.random.default_rng(0)
    weights = [rng.uniform(0.5, 2, shape) for shape in [(6, 4), (5, 5), (5, 4), (5, 4)][:directions]]
    values, missing = rng.normal(size=(30, 2)).astype(np.float32), rng.random((30, 2)) < 0.3
    coupling = np.array([[2, -1], [-1, 1.5]])
    hessian = np.kron(dense_energy((6, 5), weights, stiffness), coupling) + 0.1 * np.eye(60)
    free, pixels = missing.ravel(), missing.any(1)
    expected = np.linalg.solve(hessian[free][:, free], -hessian[free] @ values.ravel())
    spline = Spline(Graph.of((6, 5), weights), stiffness, pixels, 0.1)
    change = spline.relax(values, 100, Backend(), missing[pixels], coupling)
    np.testing.assert_allclose(change[missing[pixels]], expected, atol=2e-3)
    assert not change[~missing[pixels]].any()


@pytest.mark.parametrize("shape", [(90, 96), (95, 91)])
def test_the_cascade_carries_a_slope_across_a_wide_gap(shape):
    y, x = np.indices(shape)
    slope, gap = ((y + 2 * x) / 100).astype(np.float32)[..., None], np.hypot(y - 45, x - 45) < 38
    image = slope * ~gap[..., None]
    spread_inward(image, ~gap, gap, cascade(Graph.of(shape, [1, 1])), 4, 0, Backend())
    np.testing.assert_allclose(image, slope, atol=0.02)


@pytest.mark.parametrize(
    ("kind", "expected"), [("sparse", True), ("dense", True), ("columns", False), ("clouds", False)]
)
def test_gaps_keep_their_kind_beside_an_empty_border(kind, expected, gaps):
    missing = gaps(kind, (60, 60, 1, 8))[:, :, 0].copy()
    missing[:, :30] = True
    assert is_scattered(missing, np.indices((60, 60))[1] >= 30) == expected
