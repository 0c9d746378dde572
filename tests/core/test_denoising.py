import numpy as np
import pytest
from scipy import stats

from hnn_cli.solvers.backend import Backend
from hnn_cli.solvers.denoise.sensor import _censored_terms

SIGMA = 0.05


@pytest.fixture(scope="module")
def clean(landscape):
    return landscape(64, 60, 30)


@pytest.fixture(scope="module")
def noisy(clean):
    return clean + SIGMA * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def spoiled(cube, fault):
    rng, cube = np.random.default_rng(1), cube.copy()
    hit = cube[:, :, ::3]
    if fault == "salt and pepper":
        hit[:] = np.where(rng.random(hit.shape) < 0.15, rng.integers(0, 2, hit.shape), hit)
    elif fault == "random impulses":
        hit[:] = np.where(rng.random(hit.shape) < 0.1, rng.uniform(-1, 2, hit.shape), hit)
    elif fault in ("column stripes", "row stripes"):
        lines = hit if fault == "column stripes" else hit.swapaxes(0, 1)
        lines += rng.uniform(-0.3, 0.3, lines.shape[1:]) * (rng.random(lines.shape[1:]) < 0.2)
    elif fault == "dead lines":
        hit[:, 5::9], hit[7::13] = 0, 0
    elif fault == "missing":
        cube[rng.random(cube.shape) < 0.1] = np.nan
    return cube


FAULTS = ["salt and pepper", "random impulses", "column stripes", "row stripes", "dead lines", "missing"]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_little_beyond_the_gaussian_noise(fault, clean, noisy, restored, psnr):
    alone = psnr(clean, restored("denoise", noisy).values)
    assert alone > psnr(clean, noisy) + 12
    assert psnr(clean, restored("denoise", spoiled(noisy, fault)).values) > alone - 1.5


def test_clipping_does_not_bias_the_dark_parts(clean, restored):
    dark = clean - clean.min((0, 1))
    whole = dark + 0.2 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    clipped, darkest = whole.clip(0), dark < 0.1
    assert np.mean((clipped - whole)[darkest]) > 0.04
    assert (
        abs(np.mean((restored("denoise", clipped).values - restored("denoise", whole).values)[darkest]))
        < 0.015
    )


@pytest.mark.xfail(
    strict=True, reason="smoothing lifts the darkest entries by 0.022, with or without clipping"
)
def test_clipped_dark_parts_return_to_the_truth(clean, restored):
    dark = clean - clean.min((0, 1))
    values = (dark + 0.2 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)).clip(0)
    darkest = dark < 0.1
    assert np.mean(values[darkest] - dark[darkest]) > 0.04
    assert abs(np.mean(restored("denoise", values).values[darkest] - dark[darkest])) < 0.02


def test_stripes_that_all_bands_share(clean, noisy, restored):
    striped = noisy.copy()
    striped[:, 4::10] += 0.3
    assert abs(np.mean((restored("denoise", striped).values - clean)[:, 4::10])) < 0.03


@pytest.mark.parametrize(("bands", "tolerance"), [(30, 0.1), (4, 0.2), (1, 0.2)])
def test_it_finds_the_noise_of_each_band(bands, tolerance, landscape, restored):
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.03, 0.1, (bands, 1)).astype(np.float32)
    values = landscape(96, 96, bands) + sigma * rng.standard_normal((96, 96, bands, 1), np.float32)
    np.testing.assert_allclose(restored("denoise", values).noise, sigma, rtol=tolerance)


def test_it_finds_the_rank(clean, restored):
    values = clean + 0.005 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    assert restored("denoise", values).rank == 5


def test_a_rare_material_survives(clean, noisy, restored):
    values, spectrum = noisy.copy(), 0.3 * np.resize(np.float32([1, 1, -1, -1]), (30, 1))
    values[20, 20] += spectrum
    kept = restored("denoise", values).values[20, 20] - clean[20, 20]
    assert np.vdot(kept, spectrum) > 0.6 * np.vdot(spectrum, spectrum)


@pytest.mark.parametrize(("name", "part"), [("reno", np.s_[..., None]), ("l8_sawtell", np.s_[..., :1])])
def test_no_harm_on_nearly_clean_data(name, part, cases, restored):
    clean = cases.unit_bands(cases.load(name)[part])
    values = clean + np.random.default_rng(0).standard_normal(clean.shape, np.float32) / 255
    assert cases.psnr(clean, restored("denoise", values).values) > cases.psnr(clean, values)


def test_units_do_not_matter(noisy, restored, psnr):
    values = spoiled(spoiled(noisy, "salt and pepper"), "dead lines")
    scale = np.geomspace(1e-3, 1e4, 30, dtype=np.float32)[:, None]
    converted = restored("denoise", (values + 2) * scale).values / scale - 2
    assert psnr(restored("denoise", values).values, converted) > 60


@pytest.mark.parametrize("method", ["hnn-plus", "hnn"])
@pytest.mark.parametrize("bands", [30, 3])
def test_pytorch_matches_numpy(method, bands, clean, noisy, restored, psnr, torch_device):
    values = spoiled(spoiled(noisy, "salt and pepper"), "dead lines").clip(0, 1)[:, :, :bands]
    found = [
        restored("denoise", values, method=method, device=device).values for device in ("cpu", torch_device)
    ]
    assert psnr(clean[:, :, :bands], found[1]) == pytest.approx(psnr(clean[:, :, :bands], found[0]), abs=0.05)


def test_pytorch_repeats_its_result_bit_for_bit(noisy, restored, torch_device):
    values = spoiled(noisy, "salt and pepper").clip(0, 1)
    assert np.array_equal(*(restored("denoise", values, device=torch_device).values for _ in range(2)))


def test_the_score_of_a_clipped_entry_is_the_slope_of_its_likelihood():
    misfit = np.linspace(-3, 3, 25)
    score, *_ = _censored_terms(misfit, np.ones(25, np.int8), 0.03, Backend())
    np.testing.assert_allclose(score, stats.norm.pdf(misfit) / (stats.norm.sf(misfit) + 0.03), rtol=0.01)


def test_a_clean_series_whose_dates_do_not_predict_each_other_is_left_alone(landscape, restored, psnr):
    clean = np.concatenate([landscape(bands=2, seed=seed) for seed in range(10)], 3)
    assert psnr(clean, restored("denoise", clean).values) > 48
