import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
import spyndex

import hnn_cli
from hnn_cli.options.formulas import BAND_RANGES, INDICES, Formula

SYMBOLS = dict(zip(BAND_RANGES, ("B", "G", "R", "RE1", "RE2", "RE3", "N", "S1", "S2"), strict=True))
LISTED_AS = {"ndre": "NDREI", "bsi": "BI", "nirv": "NIRv"}
DATES = ["2024-05-01", "2024-05-11"]


def steady(levels):
    return np.tile(np.array(levels, float)[:, None], (8, 8, 1, 2))


@pytest.mark.parametrize("name", INDICES)
def test_an_index_equals_that_of_the_awesome_spectral_indices(name):
    bands = dict(zip(SYMBOLS, np.random.default_rng(0).uniform(0.02, 0.6, (len(SYMBOLS), 50)), strict=True))
    constants = {"g": 2.5, "C1": 6, "C2": 7.5, "L": 0.5 if name == "savi" else 1}
    symbols = {SYMBOLS[band]: values for band, values in bands.items()}
    listed = spyndex.computeIndex(LISTED_AS.get(name, name.upper()), symbols | constants)
    np.testing.assert_allclose(Formula.of(name).value(bands, float), listed, rtol=1e-9)


def test_the_guide_gives_every_formula():
    guide = (Path(__file__).parents[2] / "docs/guide/timeseries.md").read_text("utf-8")
    assert [name for name, formula in INDICES.items() if f"`{name}` | `{formula}`" not in guide] == []


@pytest.mark.parametrize(
    ("written", "expected"),
    [("a-b-c", -5), ("a/b*c", 8 / 3), ("-a^2", -4), ("a**b^2", 512), ("a + b × c", 14), ("(a−b)*1e1", -10)],
)
def test_a_formula_follows_the_rules_of_arithmetic(written, expected):
    assert Formula.of(f"f={written}").value({"a": 2, "b": 3, "c": 4}, float) == pytest.approx(expected)


def test_a_formula_lets_go_of_its_bands_without_a_garbage_collection():
    formula, band = Formula.of("f=-a+1"), np.ones(3)
    held = weakref.ref(band)
    gc.disable()
    try:
        formula.value({"a": band}, float)
        del band
        assert held() is None
    finally:
        gc.enable()


def test_a_formula_takes_common_names_and_the_bands_own_in_any_case(hnn, land, cube):
    hnn("in --every 30d -o a.nc --index", "NDVI, Mine=(NIR-Red)/(nir+red), own=(B8-b04)/(B08+B4), level=nir")
    hnn("in --every 30d -o b.nc")
    (found, _), (bands, _) = cube("a.nc"), cube("b.nc")
    assert np.array_equal(found[:, 0], found[:, 1]) and np.array_equal(found[:, 0], found[:, 2])
    np.testing.assert_allclose(found[:, 3], bands[:, 3] * 1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        ("a=__import__('os').mkdir('made')", "use only bands"),
        ("a=abs(nir)", "use only bands"),
        ("a=nir.real", "use only bands"),
        ("a=nir if red else 1", "use only bands"),
        ("a=nir//red", "use only bands"),
        ("a=nir*1j", "use only bands"),
        ("a=(nir-red", "use only bands"),
        ("a=", "use only bands"),
        ("a=" + "(" * 140 + "nir" + ")" * 139, "use only bands"),
        ("a=" + "nir+" * 100 + "1", "at most 300"),
        ("a=9**9**9", "names no band"),
        ("(nir-red)/(nir+red)", "start with a name"),
        ("time=nir", "choose another"),
        ("a=nir,a=red", "used twice"),
        ("ndvi,ndvi_se=red", "used twice"),
        ("a=nri/red", "nri, which is no band"),
        ("ndre", "rededge1=N"),
    ],
)
def test_a_bad_formula_gets_one_line(hnn, land, index, words):
    assert words in hnn("in --every 30d -o a.nc --index", index, refused=True)
    assert [path.name for path in Path().iterdir()] == ["in"]


def test_a_huge_power_is_missing_and_does_not_hang():
    found = hnn_cli.timeseries(steady([0.1, 0.4]), dates=DATES, every=10, index="a=b1*9^9^9^9", reflectance=1)
    assert np.isnan(found).all()


def test_only_a_formula_in_which_the_scale_cancels_takes_stored_values():
    with pytest.warns(hnn_cli.HnnWarning, match="stored values"):
        found = hnn_cli.timeseries(steady([300, 2700]), dates=DATES, every=10, index="a=b2/b1")
    np.testing.assert_allclose(found, 9, 1e-5)
    with pytest.raises(hnn_cli.InputError, match="a needs reflectance"):
        hnn_cli.timeseries(steady([300, 2700]), dates=DATES, every=10, index="a=b2-b1")


def test_a_band_that_is_no_reflectance_keeps_its_units_and_its_sign():
    xr = pytest.importorskip("xarray")
    backscatter = {
        name: (("y", "x", "time"), steady([level])[:, :, 0]) for name, level in (("VV", -9), ("VH", -16))
    }
    scene = xr.Dataset(backscatter, {"time": np.array(DATES, "datetime64[ns]")})
    np.testing.assert_allclose(hnn_cli.timeseries(scene, every=10, index="ratio=vh-vv").ratio, -7, 1e-5)
