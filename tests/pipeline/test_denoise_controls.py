"""What `hnn denoise` lets its user choose, and what it says."""

import numpy as np
import pytest

import hnn_cli
from hnn_cli.errors import HnnWarning


@pytest.fixture
def cubes(scene):
    """A clean cube, white noise for it, and stripes in every third band."""
    clean, rng = scene(48, 48, 30).astype(np.float32), np.random.default_rng(0)
    stripes = np.zeros((48, 30), np.float32)
    stripes[3::7, ::3] = rng.choice([-0.3, 0.3], (7, 10))
    return clean, rng.normal(0, 0.02, clean.shape).astype(np.float32), stripes


def test_stripes_only_leaves_the_random_noise(hnn, save, load, cubes, rmse):
    clean, noise, stripes = cubes
    save("a.h5", clean + noise + stripes)
    done = hnn("denoise a.h5 -o b.h5 --stripes-only")
    assert rmse(load("b.h5"), clean + noise) < 0.004
    assert "Removed stripes along the columns in 10 bands: offsets" in done.err


def test_a_strength_below_one_keeps_that_share_of_the_noise_and_a_full_rank(cubes):
    noisy = cubes[0] + cubes[1]
    whole, partly = hnn_cli.denoise(noisy), hnn_cli.denoise(noisy, strength=0.75)
    np.testing.assert_allclose(noisy - partly, 0.75 * (noisy - whole), atol=0.01)
    weakest = np.linalg.eigvalsh(np.cov(partly.reshape(-1, 30).T))[0]
    assert np.sqrt(weakest) == pytest.approx(0.25 * 0.02, rel=0.2)


@pytest.mark.filterwarnings("ignore:what was removed shows the scene")
def test_a_strength_above_one_smooths_more(cubes):
    noisy = cubes[0] + cubes[1]
    removed = [np.std(noisy - hnn_cli.denoise(noisy, strength=strength)) for strength in (1, 4)]
    assert removed[1] > removed[0]


def test_float32_keeps_what_integers_would_round_away(hnn, save, load, cubes):
    counts = np.rint(50 * (cubes[0] + cubes[1])).astype(np.int16)
    counts[5, 5] = -999
    save("a.h5", counts)
    assert hnn("denoise a.h5 -o b.h5 --nodata -999").code == 0
    assert hnn("denoise a.h5 -o c.h5 --nodata -999 --float32").code == 0
    rounded, floats = load("b.h5"), load("c.h5")
    assert floats.dtype == np.float32 and np.isnan(floats[5, 5]).all()
    assert 0.4 < np.nanmax(np.abs(floats - rounded)) <= 0.5


@pytest.mark.parametrize("tiling", ["", "--tile-size 64"])
def test_the_findings_name_the_angle_and_the_dead_bands(hnn, save, scene, tmp_path, tiling):
    save("a.h5", scene(96, 96, 30))
    noise = "sigma: 3, stripes: 20%, band_share: 100%, stripe_angle: 160"
    (tmp_path / "slant.yaml").write_text(f"noise: {{{noise}}}\nclip: false")
    found = hnn(f"denoise a.h5 -o b.h5 --config slant.yaml --json {tiling}").json["findings"]
    assert [stripes["angle"] for stripes in found["stripes"]] == [pytest.approx(-20, abs=0.5)]
    dead = hnn(f"denoise a.h5 -o c.h5 --config dead-block --json {tiling}").json["findings"]["dead_bands"]
    assert dead == list(range(dead[0], dead[0] + 4))


def test_a_band_of_nothing_but_texture_is_called_noisy(cubes):
    """Two bands that share a pattern vouch for it, so it stays."""
    noisy = cubes[0] + cubes[1]
    noisy[..., 3:9] += np.random.default_rng(1).normal(0, 3, (48, 48, 1))
    with pytest.warns(HnnWarning, match="noise plainly remains in bands 4"):
        hnn_cli.denoise(noisy)


def test_too_much_smoothing_is_warned_of(cubes):
    y, x = np.indices((48, 48))
    image = ((y // 3 + x // 3) % 2 + np.random.default_rng(0).normal(0, 0.3, y.shape)).astype(np.float32)
    with pytest.warns(HnnWarning, match="shows the scene"):
        hnn_cli.denoise(image, strength=4)


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("denoise a.h5 --strength 5", "0 to 4"),
        ("denoise a.h5 --strength nan", "--strength"),
        ("denoise a.h5 --strength 1 --stripes-only", "not both"),
        ("denoise a.h5 --keep-stripes --stripes-only", "one of the two"),
        ("denoise a.h5 --noise-covariance n.tif", ".csv"),
        ("denoise a.h5 --noise-covariance n.csv --method pca", "only hnn-plus"),
        ("inpaint a.h5 --method pca", "only denoises"),
    ],
)
def test_refusals(hnn, save, cubes, line, word):
    save("a.h5", cubes[0])
    assert hnn(line).is_refusal(word)


def test_a_control_of_another_method_is_named(hnn, save, cubes):
    save("a.h5", cubes[0] + cubes[1])
    assert "--rank has no effect on hnn-plus; it applies to --method pca" in hnn("denoise a.h5 --rank 3").err


@pytest.fixture
def defects(cubes):
    """A cube with each kind of defect, and where each lies."""
    clean, noise, stripes = cubes
    values, outliers, dead = clean + noise + stripes, *np.zeros((2, *clean.shape), bool)
    outliers[[5, 20, 40], [7, 30, 12], [4, 16, 25]] = dead[:, 15, 8] = True
    values[outliers] += 2
    values[dead] = 0
    return values, {"stripes": np.broadcast_to(stripes != 0, clean.shape), "outliers": outliers, "dead": dead}


@pytest.mark.parametrize("kept", ["stripes", "outliers", "dead"])
def test_each_switch_keeps_its_own_defect_alone(kept, cubes, defects, rmse):
    values, places = defects
    result = hnn_cli.denoise(values, **{f"keep_{kept}": True})
    for kind, where in places.items():
        assert rmse(result[where], (values if kind == kept else cubes[0])[where]) < 0.025


@pytest.mark.parametrize("flags", ["", "--tile-size 40", "--bands 2-30"])
def test_the_mask_marks_what_was_replaced(flags, hnn, save, load, defects):
    values, places = defects
    save("a.h5", values)
    assert hnn(f"denoise a.h5 -o b.h5 --filled-mask m.h5 {flags}").code == 0
    expected = 5 * places["outliers"] + 6 * places["dead"]
    np.testing.assert_array_equal(load("m.h5")[..., -29:], expected[..., -29:])


def test_what_is_kept_is_not_marked(defects):
    assert not hnn_cli.denoise(defects[0], keep_dead=True, stripes_only=True, details=True).filled_mask.any()


@pytest.mark.parametrize("flags", ["", "--tile-size 64"])
def test_the_noise_covariance_is_that_of_the_noise(flags, hnn, save, scene, tmp_path):
    white = np.random.default_rng(0).normal(size=(96, 96, 41))
    noise = (white[..., 1:] + 0.5 * white[..., :-1]) * np.linspace(10, 30, 40)
    save("a.h5", (1000 * scene(96, 96, 40) + noise).astype(np.float32))
    assert hnn(f"denoise a.h5 -o b.h5 --noise-covariance n.csv {flags}").code == 0
    found, true = np.loadtxt(tmp_path / "n.csv", delimiter=","), np.cov(noise.reshape(-1, 40).T)
    assert np.linalg.norm(found - true) < 0.15 * np.linalg.norm(true)
