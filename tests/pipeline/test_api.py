import subprocess
import sys
import warnings
from datetime import date

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hnn_cli
from hnn_cli import ConvergenceWarning, HnnWarning, InputError
from hnn_cli.experiments import trials
from hnn_cli.options.resources import SAMPLES
from hnn_cli.options.settings import METHODS, Memory, Method, SolverSettings
from hnn_cli.solvers import methods
from hnn_cli.solvers.problem import SolveResult

pytestmark = pytest.mark.filterwarnings("ignore::hnn_cli.HnnWarning")


@pytest.mark.parametrize("layers", [(1,), (10,), (3, 4)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inpaint_keeps_shape_type_observed_entries_and_its_input(scene, gapped, rmse, layers, dtype):
    clean = scene(31, 33, *layers).squeeze().astype(dtype) / 3
    cube = gapped(clean)
    cube.flags.writeable = False
    restored, seen = hnn_cli.inpaint(cube), ~np.isnan(cube)
    assert (restored.shape, restored.dtype) == (cube.shape, dtype)
    assert np.array_equal(restored[seen], cube[seen]) and rmse(restored, clean) < 0.01


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught if issubclass(each.category, HnnWarning)]


@pytest.mark.parametrize(
    ("task", "method"), [("inpaint", "hnn"), ("decloud", "hnn-plus"), ("denoise", "hnn-plus")]
)
def test_a_file_an_array_and_an_experiment_give_the_same(hnn, save, load, scene, gapped, task, method):
    cube = gapped(scene(40, 60, 3, 4), 0.1).astype(float) + 1e6 * (task == "inpaint")
    cube[:, :25] = cube[20:23, 40:43] = np.nan
    save("a.h5", cube)
    fill = {"fill": True} if task == "denoise" else {}
    said = hnn(f"{task} a.h5 -o b.h5 --json --method {method}" + " --fill" * bool(fill)).json["warnings"]
    restored, warned = heard(lambda: getattr(hnn_cli, task)(cube, method=method, **fill))
    assert np.array_equal(restored, load("b.h5"), equal_nan=True) and len(warned) == len(said)
    assert all(one[:20] == other[:20] for one, other in zip(warned, said, strict=True)) and "--" not in str(
        warned
    )
    assert ("too low" in str(warned)) == (method == "hnn") and "fill_outside=True" in str(warned)

    trial = trials.solve(task, cube, SolverSettings(method))
    assert np.array_equal(trial.values, restored, equal_nan=True)


@pytest.mark.parametrize(("task", "line"), [("decloud", "--screen --dilate 2"), ("denoise", "")])
def test_with_the_same_tiles_dask_agrees_with_the_command(hnn, save, load, scene, task, line):
    array = pytest.importorskip("dask.array")
    cube = scene(72, 64, 3)[..., None] + np.random.default_rng(0).normal(0, 0.01, (72, 64, 3, 5)).astype("f4")
    cube[:44] = cube[50:60, 20:30, :, 1] = np.nan  # Most tiles, and so most samples of the noise, are empty.
    cube[56:68, 44:58, :, 2] = 3
    save("a.h5", cube)
    assert hnn(f"{task} a.h5 -o b.h5 --filled-mask m.h5 --tile-size 32 {line}").code == 0
    options = {"screen": True, "dilate": 2} if line else {}
    lazy = getattr(hnn_cli, task)(
        array.from_array(cube, (30, 50, 1, 2)), tile_size=32, details=True, **options
    )
    blas = threadpool_info()
    values, codes = array.compute(lazy.values, lazy.filled_mask)
    assert np.array_equal(values, load("b.h5"), equal_nan=True) and np.array_equal(codes, load("m.h5"))
    assert threadpool_info() == blas


def test_a_dataset_is_masked_by_its_quality_band_and_gives_details(hnn):
    xarray = pytest.importorskip("xarray")
    path = SAMPLES / "sentinel2_cloudy.nc"
    line = "decloud -o b.nc --method interpolate --dilate 2 --filled-mask m.nc --uncertainty u.nc --json"
    check, dataset = hnn(line, path).json["check"], xarray.load_dataset(path)
    found = hnn_cli.decloud(dataset, method="interpolate", dilate=2, check=True, details=True)
    bands = ["B2", "B3", "B4", "B8"]
    xarray.testing.assert_allclose(found.values, xarray.load_dataset("b.nc"), atol=0.5)
    for layer, name in (found.filled_mask, "m.nc"), (found.uncertainty, "u.nc"):
        xarray.testing.assert_equal(layer[bands], xarray.load_dataset(name)[bands])
    assert found.check["rmse"] == check["rmse"] and found.values.attrs == dataset.attrs
    by_hand = hnn_cli.decloud(dataset.B4, dataset.SCL, qa="s2-scl", method="interpolate", dilate=2)
    np.testing.assert_allclose(by_hand, found.values.B4, rtol=0.05, atol=20)


def test_a_new_row_gives_a_flag_a_config_key_and_an_argument(tmp_path):
    script = """
import inspect
from hnn_cli.options import table, values
table.OPTIONS += (table.Option("vigour", ("inpaint",), values.positive, "V", "How hard.", in_python=True),)
table.KEYS["vigour"] = values.positive  # as the table does when it loads
import hnn_cli
from hnn_cli.cli.main import main
assert "vigour" in inspect.signature(hnn_cli.inpaint).parameters and "How hard." in hnn_cli.inpaint.__doc__
open("c.yaml", "w").write("vigour: -1")
assert main("inpaint a.h5 --vigour -1".split()) == main("inpaint a.h5 --config c.yaml".split()) == 2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0 and done.stderr.count("vigour cannot be '-1'") == 2, done.stderr


def test_a_new_method_is_one_function_and_one_row(scene, gapped, monkeypatch):
    def solve_flat(problem):
        return SolveResult(np.nan_to_num(problem.data), 1, True)

    monkeypatch.setattr(methods, "solve_flat", solve_flat, raising=False)
    monkeypatch.setitem(METHODS, "flat", Method("methods:solve_flat", (), {"": Memory(1)}, "deviation"))
    cube = gapped(scene(20, 20, 2, 1))
    restored = trials.solve("inpaint", cube, SolverSettings("flat")).values
    np.testing.assert_allclose(restored, np.where(np.isnan(cube), np.nanmean(cube, (0, 1)), cube), rtol=1e-5)


def test_a_misspelt_argument_gets_the_nearest_one():
    with pytest.raises(TypeError, match="is it 'dilate'"):
        hnn_cli.decloud(np.ones((4, 4, 2)), dilation=1)


def test_nan_a_mask_and_a_masked_array_mean_the_same(scene):
    clean, cloudy = scene(30, 30, 2, 4), np.zeros((30, 30, 4), bool)
    cloudy[5:15, 8:20, 1] = True
    full = np.broadcast_to(cloudy[:, :, None], clean.shape)
    expected = hnn_cli.decloud(np.where(full, np.nan, clean))
    assert np.array_equal(hnn_cli.decloud(clean, cloudy), expected)
    masked = hnn_cli.decloud(np.ma.masked_array(clean, full))
    assert np.ma.isMaskedArray(masked) and not masked.mask.any() and np.array_equal(masked, expected)


def test_a_cloudy_date_is_interpolated_by_the_real_dates(scene):
    ground = scene(20, 20, 1)
    series = np.concatenate([ground, ground * np.nan, ground + 1], 2)
    restored = hnn_cli.decloud(series, dates=[date(2020, 1, 1), "2020-01-02", date(2020, 1, 11)])
    np.testing.assert_allclose(restored[..., 1], ground[..., 0] + 0.1, atol=0.05)


def test_a_complete_cube_comes_back_as_a_copy(scene):
    cube = scene()
    restored = hnn_cli.inpaint(cube)
    assert np.array_equal(restored, cube) and not np.shares_memory(restored, cube)


def test_stopping_early_warns_at_the_callers_line(scene, gapped):
    with pytest.warns(ConvergenceWarning, match="max_iterations") as caught:
        hnn_cli.inpaint(gapped(scene()), method="hnn", max_iterations=2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("cube", "options", "words"),
    [
        (np.ones(5), {}, "no cube"),
        (np.ones((4, 4), complex), {}, "real numbers"),
        (np.full((4, 4, 2), np.nan), {}, "no valid entry"),
        (np.ones((4, 4, 2)), {"mask": np.ones((3, 3))}, "does not fit"),
        (np.ones((4, 4, 2)), {"axes": "yx"}, "one letter for each"),
        (np.ones((4, 4, 2)), {"method": "hnn+"}, "nearest valid value"),
        (np.ones((4, 4, 2)), {"tolerance": -1}, "above 0"),
        (np.ones((4, 4, 2)), {"dates": [1, 2, 3]}, "3 dates"),
    ],
)
def test_bad_arguments_are_named(cube, options, words):
    with pytest.raises(InputError, match=words):
        hnn_cli.decloud(cube, **options)


def test_a_data_array_keeps_its_labels(scene, gapped):
    xarray = pytest.importorskip("xarray")
    cube, times = gapped(scene(30, 32, 3, 4)), np.array([0, 5, 30, 31], "datetime64[D]").astype("M8[ns]")
    labelled = xarray.DataArray(
        cube, {"time": times}, ("lat", "lon", "variable", "time"), "sr", {"units": "1"}
    )
    labelled = labelled.transpose("time", "variable", "lat", "lon")
    expected = hnn_cli.decloud(cube, dates=[0, 5, 30, 31]).transpose(3, 2, 0, 1)
    xarray.testing.assert_identical(hnn_cli.decloud(labelled), labelled.copy(data=expected))


@pytest.mark.parametrize("task", ["inpaint", "denoise"])
def test_a_chunked_array_is_restored_lazily_in_tiles(scene, gapped, rmse, monkeypatch, task):
    xarray, dask = pytest.importorskip("xarray"), pytest.importorskip("dask")
    from hnn_cli.api import lazy

    def refuse(*arguments, **options):
        raise AssertionError("computed too early")

    clean = scene(90, 70)
    cube = gapped(clean + np.random.default_rng(0).normal(0, 0.01, clean.shape).astype("f4"), 0.1)
    cube[:30] = np.nan
    labelled = xarray.DataArray(cube, dims=("y", "x", "band")).chunk(y=25, band=4)
    function = getattr(hnn_cli, task)
    expected = function(cube)
    assert np.array_equal(function(labelled), expected, equal_nan=True)

    monkeypatch.setattr(lazy, "TILE_BYTES", 48 * 48)
    monkeypatch.setattr(lazy.memory, "tile_bytes", lambda scene, settings, target, rows, cols: rows * cols)
    with dask.config.set(scheduler=refuse):
        result = function(labelled)
    assert result.chunks == labelled.chunks and result.dtype == np.float32
    tiled, known = result.to_numpy(), ~np.isnan(expected)
    assert np.array_equal(np.isnan(tiled), ~known) and not np.array_equal(tiled[known], expected[known])
    assert rmse(tiled[known], clean[known]) < 1.3 * rmse(expected[known], clean[known])
