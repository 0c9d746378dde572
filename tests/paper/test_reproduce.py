import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.io import loadmat, savemat
from skimage.metrics import peak_signal_noise_ratio

from hnn_cli.cli.main import main
from hnn_cli.errors import InputError
from hnn_cli.experiments.spec import load_experiment, paper_configs
from hnn_cli.experiments.tables import Expected, read_record
from hnn_cli.experiments.trials import Trial

SMALL = "experiment: comparison\ncubes: cube.h5\nrates: [60%]\nmethods: [interpolate, hnn-fast]\n"


@pytest.fixture
def small(save_cube):
    """The clean cube of the config small.yaml."""
    Path("small.yaml").write_text(SMALL)
    return save_cube("cube.h5")


def mean_psnr(clean, other):
    pairs = zip(np.moveaxis(clean, 2, 0), np.moveaxis(other, 2, 0), strict=True)
    return np.mean([peak_signal_noise_ratio(a, b, data_range=np.ptp(a)) for a, b in pairs])


@pytest.mark.parametrize("config", paper_configs(), ids=lambda path: path.stem)
def test_a_shipped_config_pins_the_papers_settings_and_has_recorded_figures(config, capsys):
    full, quick = (load_experiment(config.stem, quick, {}) for quick in (False, True))
    assert (full.solver, full.convention) == ("paper", "paper")
    assert full.kind == "subbands" or {"hnn", "hnn-fast", "hnn-plus"} <= set(full.methods)
    recorded = {place[-1] for place in read_record(quick.record_path)}
    assert full.kind == "subbands" or set(quick.methods) <= recorded
    main(["reproduce", "--help"])
    assert config.stem in re.sub(r"-\s+", "-", capsys.readouterr().out)


def test_every_experiment_writes_tables_figures_and_a_self_contained_report(reproduce):
    code, out, err = reproduce("--quick", "--crop", "13x12x8", "--method", "hnn-fast", "--seed", 7, "--json")
    assert code == 0
    assert "stand-in" in err
    assert set(json.loads(out)["experiments"]) == {config.stem for config in paper_configs()}
    for config in paper_configs():
        folder = Path("results/quick", config.stem)
        assert {path.suffix for path in folder.iterdir()} >= {".csv", ".md", ".tex", ".png", ".html"}
        page = (folder / "report.html").read_text("utf-8")
        assert re.findall(r'src="(.{15})', page) == ["data:image/png;"] * len(list(folder.glob("*.png")))
        assert re.search(r">seed</th><td[^>]*>7<", page)
        assert np.__version__ in page
        assert ("a stand-in" in page) != config.stem.startswith("phase")
    assert Path("results/quick/report.html").read_text("utf-8").count("<h2 id=") == len(paper_configs())


@pytest.mark.parametrize(
    ("config", "row", "command"),
    [("inpainting", "7%", ["inpaint", "--sr", "0.07"]), ("denoising", "case 6", ["denoise", "--case", "6"])],
)
def test_a_figure_equals_that_of_the_restoring_command(
    reproduce, save_cube, read_table, config, row, command
):
    save_cube("cube.h5", (14, 12, 40))
    assert reproduce(config, "--cube", "cube.h5", "--method", "hnn", "--seed", 3)[0] == 0
    flags = ["--solver", "paper", "--convention", "paper", "--seed", "3", "--metrics", "scores.json"]
    assert main([*command, "cube.h5", *flags]) == 0
    alone = json.loads(Path("scores.json").read_text())["results"][-1]
    table = read_table(f"results/{config}/cube.csv")
    for metric in "PSNR", "SSIM", "ERGAS", "SAM":
        assert float(table[row, metric, "measured"]["hnn"]) == pytest.approx(alone[metric.lower()], rel=1e-3)


def test_another_programs_result_joins_the_table_from_the_exported_input(reproduce, small, read_table):
    reproduce("small.yaml")
    degraded = loadmat("results/small/degraded/cube_sr60.mat")["cube"]
    hidden = np.isnan(degraded)
    assert hidden.mean() == pytest.approx(0.4, abs=0.001)
    np.testing.assert_array_equal(degraded[~hidden], small[~hidden])

    theirs = np.where(hidden, np.nanmean(degraded, (0, 1)), degraded)
    Path("others/KBR").mkdir(parents=True)
    savemat("others/KBR/cube_sr60.mat", {"X": theirs})
    assert reproduce("small.yaml", "--external", "others", "--overwrite")[0] == 0
    row = read_table("results/small/cube.csv")["60%", "PSNR", "measured"]
    assert float(row["KBR"]) == pytest.approx(mean_psnr(small, theirs), abs=1e-3)
    zeroed = np.where(hidden, small.min((0, 1)), small)
    assert float(row["degraded"]) == pytest.approx(mean_psnr(small, zeroed), abs=1e-3)

    savemat("others/KBR/cube_sr60.mat", {"X": theirs[1:]})
    code, _, err = reproduce("small.yaml", "--external", "others", "--overwrite")
    assert code == 2
    assert "is 13×13×12, but its input is 14×13×12" in err


def test_a_cube_of_the_paper_is_shown_beside_its_published_figures(reproduce, save_cube, read_table):
    save_cube("data/pavia_centre.h5")
    code, out, _ = reproduce("inpainting", "--method", "hnn")
    table = read_table("results/inpainting/pavia_centre.csv")
    measured, published, difference = (
        table["7%", "PSNR", s] for s in ("measured", "published", "difference")
    )
    assert code == 0
    assert (published["hnn"], published["KBR"], published["degraded"]) == ("38.37", "36.95", "14.68")
    assert float(difference["hnn"]) == pytest.approx(float(measured["hnn"]) - 38.37)
    assert "the paper's is 200×200×80" in out
    assert "Whether their tables do is not known" in out
    assert "stand-in" not in out


def test_dropped_in_masks_are_laid_over_the_first_dates(reproduce, save_cube, read_table):
    save_cube("data/jizzakh_mountain.h5", (16, 16, 3, 9))
    masks = np.random.default_rng(0).random((32, 32, 9)) < 0.3
    masks = masks[::2, ::2].repeat(2, 0).repeat(2, 1)
    savemat("data/cloud_masks.mat", {"mask": masks})
    assert reproduce("dates", "cloud-removal", "--method", "interpolate")[0] == 0
    hidden = np.isnan(loadmat("results/dates/degraded/jizzakh_mountain_dates4.mat")["cube"])
    np.testing.assert_array_equal(hidden[:, :, 1], masks[::2, ::2, :4])
    assert read_table("results/dates/jizzakh_mountain.csv")["6 dates", "PSNR", "published"]["hnn"] == "31.8"
    by_date = read_table("results/cloud-removal/jizzakh_mountain.csv")
    assert by_date["date 7", "PSNR", "published"]["tctv"] == "33.82"
    dates = [float(by_date[f"date {n}", "PSNR", "measured"]["interpolate"]) for n in range(1, 10)]
    assert float(by_date["9 dates", "PSNR", "measured"]["interpolate"]) == pytest.approx(np.mean(dates))


def test_verify_fails_once_a_figure_leaves_its_tolerance(reproduce, small):
    assert reproduce("small.yaml", "--verify")[0] == 2
    assert reproduce("small.yaml", "--record")[0] == 0
    assert reproduce("small.yaml", "--verify")[0] == 0
    assert not Path("results").exists()

    record = Path("recorded/small.csv")
    record.write_text("\ufeff" + record.read_text().replace(",", ";").replace("\n", "\r\n"), "utf-8")
    assert reproduce("small.yaml", "--verify")[0] == 0

    assert reproduce("small.yaml", "--verify", "--method", "interpolate")[0] == 0
    code, _, err = reproduce("small.yaml", "--verify", "--method", "interpolate,nn")
    assert code == 1
    assert "60%, PSNR, nn: not recorded" in err

    Path("small.yaml").write_text(SMALL + "max_iterations: 1\n")
    code, _, err = reproduce("small.yaml", "--verify")
    assert code == 1
    assert "60%, PSNR, hnn-fast" in err
    assert "interpolate" not in err

    assert reproduce("small.yaml", "--record", "--overwrite", "--method", "hnn-fast")[0] == 0
    assert reproduce("small.yaml", "--verify")[0] == 0


@pytest.mark.parametrize(("delimiter", "encoding"), [("\t", "utf-16"), (" ; ", "utf-8-sig")])
def test_a_record_is_read_as_spreadsheets_save_it(delimiter, encoding):
    rows = ["Figures", "", "Table|Row|Metric|Column|Value|Tolerance", "a|5%|PSNR|hnn|30,5|0,2", "|||||"]
    path = Path("record.csv")
    path.write_text("\r\n".join(rows).replace("|", delimiter), encoding, newline="")
    assert read_record(path) == {("a", "5%", "PSNR", "hnn"): Expected(30.5, 0.2)}
    path.write_text("\n".join(rows).replace("|", delimiter).replace("0,2", "wide"), encoding)
    with pytest.raises(InputError, match=r"tolerance on line 4 of record\.csv cannot be 'wide'"):
        read_record(path)


def test_an_interrupted_run_resumes_without_repeating_a_trial(reproduce, small, monkeypatch):
    unbroken = reproduce("small.yaml", "-o", "unbroken")[1]
    started, run = [], Trial.run

    def second_is_interrupted(trial, threads):
        started.append(trial.settings.method)
        if len(started) == 2:
            raise KeyboardInterrupt
        return run(trial, threads)

    monkeypatch.setattr(Trial, "run", second_is_interrupted)
    assert reproduce("small.yaml")[0] == 130
    assert [path.name for path in Path("results").iterdir()] == [".trials"]
    assert reproduce("small.yaml")[:2] == (0, unbroken)
    assert started == ["interpolate", "hnn", "hnn"]


def test_kept_trials_serve_only_while_they_are_whole_and_the_cube_is_the_same(reproduce, small, save_cube):
    first = reproduce("small.yaml")[1]
    for path in Path("results/.trials").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert reproduce("small.yaml", "--overwrite")[1] == first
    save_cube("cube.h5", (14, 13, 11))
    assert "Resuming" not in reproduce("small.yaml", "--overwrite")[2]


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_workers_end_with_their_parent(program, stop):
    Path("long.yaml").write_text("experiment: phase-transition\nrates: 50%\nmethods: [interpolate, tctv]\n")
    arguments = [*program, "long.yaml", "--threads", "2"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while process.poll() is None and not list(Path("results").glob(".trials/*.npz")):
            time.sleep(0.05)
        workers = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT) if stop == "ctrl-c" else process.kill()
        # The workers share this pipe, so it ends only when they have.
        err = process.communicate(timeout=60)[1]
    assert len(workers) >= 2
    assert "Traceback" not in err
    assert process.returncode == (130 if stop == "ctrl-c" else -signal.SIGKILL)
    assert not Path("results/long").exists()


def test_two_workers_give_the_figures_of_one(reproduce, small):
    assert reproduce("small.yaml", "--threads", 2, "-o", "two")[1] == reproduce("small.yaml")[1]


@pytest.mark.parametrize(("method", "usual"), [("hnn-fast", 2 / 14), ("tnn-haar", 1 / 84**0.5)])
def test_a_lambda_factor_multiplies_the_methods_own_lambda(reproduce, small, read_table, method, usual):
    def psnr(setting):
        config = f"experiment: comparison\ncubes: cube.h5\ncases: 1\nmethods: {method}\n{setting}"
        Path("noise.yaml").write_text(config)
        assert reproduce("noise.yaml", "--overwrite")[0] == 0
        return float(read_table("results/noise/cube.csv")["case 1", "PSNR", "measured"][method])

    halved = psnr(f"lambda_factors: {{{method}: 0.5}}")
    assert halved == pytest.approx(psnr(f"lambdas: {{{method}: {usual / 2}}}"), abs=1e-3)
    assert abs(halved - psnr("")) > 0.5


def test_the_phase_map_succeeds_at_low_rank_and_fails_at_full_rank(reproduce):
    config = (
        "experiment: phase-transition\nsize: 20\nranks: [2, 20]\nrates: [2%, 80%]\nrepeats: 2\nscale: no\n"
    )
    Path("phase.yaml").write_text(config)
    assert reproduce("phase.yaml")[0] == 0
    grid = Path("results/phase/completion_grid.csv").read_text().split()
    assert grid == ["rank,share,hnn", "2,0.02,0.0", "2,0.8,100.0", "20,0.02,0.0", "20,0.8,0.0"]


def test_the_subbands_of_a_rank_two_cube_have_two_singular_values(reproduce, save_cube):
    cube = save_cube("cube.h5", (14, 12, 9))
    assert reproduce("subbands", "--cube", "cube.h5")[0] == 0
    values = np.loadtxt("results/subbands/cube_singular_values.csv", delimiter=",", skiprows=1)[:, 1:]
    unit = (cube - cube.min((0, 1))) / np.ptp(cube, (0, 1))
    np.testing.assert_allclose(values[:, 0], np.linalg.svdvals(unit.reshape(-1, 9)), atol=1e-4)
    assert np.sum(values[:, 1:] ** 2) == pytest.approx(np.sum(unit**2), rel=1e-5)
    assert (values[2:] < 1e-4).all()


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        (["inpaintng"], None, "such as inpainting"),
        (["case3"], None, "is not an experiment"),
        (["bad.yaml"], SMALL.replace("rates", "rats"), "nearest valid key is 'rates'"),
        (["bad.yaml"], SMALL.replace("60%", "60"), "such as 0.6 or 60%"),
        (["bad.yaml"], SMALL.replace("hnn-fast", "tcvt"), "nearest valid value is 'tctv'"),
        (["bad.yaml"], SMALL.replace("60%", "0.001%"), "nothing of cube is left"),
        (["bad.yaml"], "cases: 1", "no key 'experiment'"),
        (["bad.yaml"], "experiment: by-date", "needs the key 'dates'"),
        (["bad.yaml"], "experiment: subbands\ncases: 1", "takes no 'cases'"),
        (["bad.yaml"], "experiment: phase-transition\nrates: 5%\nranks: 31", "above the size"),
        (["bad.yaml"], SMALL + "ranks: 3", "takes no 'ranks'"),
        (["bad.yaml"], SMALL + "quick: {size: 3}", "takes no 'size'"),
        (["bad.yaml"], SMALL + "clouds: cube.h5", "takes no 'clouds' without 'dates'"),
        (["bad.yaml"], SMALL + "lambdas: {ctv: 1}", "takes no 'lambdas' without 'cases' or 'noise'"),
        (["bad.yaml"], SMALL + "cases: 1\nlambdas: {hnn-plus: 1}", "unknown key 'hnn-plus'"),
        (["bad.yaml"], SMALL + "noise: sr5", "simulates no noise"),
        (["bad.yaml"], SMALL + "noise: case1\ncases: 1", "two kinds of noise are called"),
        (["bad.yaml"], "experiment: subbands\nmethods: ctv", "takes no 'methods'"),
        (["bad.yaml"], "experiment: phase-transition\nrates: 5%\ncubes: cube.h5", "takes no 'cubes'"),
        (["bad.yaml"], "experiment: by-date\ndates: 3\ncubes: cube.h5", "clouds need a series"),
        (["small.yaml", "--external-var", "X"], None, "add --external"),
        (["dates", "--cube", "cube.h5"], None, "clouds need a series"),
        (["small.yaml", "--cube", "absent.tif"], None, "absent.tif"),
        (["small.yaml", "--method", "pca"], None, "pca only denoises"),
        (["small.yaml", "--crop", "64"], None, "ROWSxCOLS"),
        (["small.yaml", "--threads", "0"], None, "--threads"),
        (["small.yaml", "--external", "."], None, "cube_sr60.mat"),
        (["small.yaml", "--verify", "--record"], None, "give one of them"),
        (["small.yaml", "-o", "cube.h5", "-q"], None, "Cannot write"),
        (["inpainting", "--data", "absent"], None, "not a folder"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(reproduce, small, arguments, config, message):
    if config:
        Path("bad.yaml").write_text(config)
    code, out, err = reproduce(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not Path("results").exists()


def test_earlier_results_are_kept_without_overwrite(reproduce, small):
    reproduce("small.yaml")
    before = Path("results/small/cube.csv").read_bytes()
    code, _, err = reproduce("small.yaml", "--seed", 1)
    assert code == 2
    assert "--overwrite" in err
    assert Path("results/small/cube.csv").read_bytes() == before


def test_a_cubes_name_stays_text(reproduce, save_cube):
    save_cube("<b>a_$x^{$ [é].h5")
    assert reproduce("ablation", "--cube", "<b>a_$x^{$ [é].h5", "--method", "interpolate")[0] == 0
    assert "<b>a_" not in Path("results/ablation/report.html").read_text("utf-8")
    latex = next(Path("results/ablation").glob("*.tex")).read_text("utf-8")
    assert r"\textless{}b\textgreater{}a\_\$x\textasciicircum{}\{\$ [é]" in latex
