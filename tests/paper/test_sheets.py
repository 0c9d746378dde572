import math
import re

import pytest

from hnn_cli.experiments.datasets import PAPER_CUBES, published_figures
from hnn_cli.experiments.tables import Line, Metric, ResultTable

HIGHER, LOWER = Metric("PSNR", 2, best=1), Metric("SAM", 1, best=-1)
TABLE = ResultTable(
    "name",
    "Title",
    [
        Line("5%", HIGHER, {"degraded": 99, "a": 30.001, "b": 29, "c": 30.004, "d": 28}),
        Line("5%", LOWER, {"degraded": 0, "a": 3, "b": 1, "c": math.nan, "d": 2}),
    ],
)


def test_the_best_is_bold_and_the_second_underlined_but_never_the_degraded_input():
    assert "| 5% | PSNR | 99.00 | **30.00** | <u>29.00</u> | **30.00** | 28.00 |" in TABLE.to_markdown()
    assert r" & SAM & 0.0 & 3.0 & \textbf{1.0} & - & \underline{2.0} \\" in TABLE.to_latex()
    assert re.findall("<b>(.*?)</b>", TABLE.to_html()) == ["30.00", "30.00", "1.0"]


def test_a_difference_has_a_sign_and_no_mark():
    table = ResultTable("name", "Title", [Line("5%", HIGHER, {"a": 1, "b": -2}, "difference")])
    assert "| 5% | PSNR | difference | +1.00 | -2.00 |" in table.to_markdown()


@pytest.mark.parametrize("cube", ["jizzakh_mountain", "jizzakh_urban"])
def test_the_published_mean_psnr_is_the_mean_of_the_published_dates(cube):
    dates = [published_figures(cube, f"date {n}", "PSNR") for n in range(1, 10)]
    means = published_figures(cube, "9 dates", "PSNR")
    assert len(means) == 11
    for method, mean in means.items():
        assert sum(date[method] for date in dates) / 9 == pytest.approx(mean, abs=0.011)


def test_the_published_figures_stand_in_the_paper_in_the_same_order(shared):
    lines = (shared / "paper.tex").read_text("utf-8").splitlines()
    printed = {tuple(map(float, re.findall(r"\d+\.?\d*", line)[-11:])) for line in lines}
    rows = ["7%", "5%", "4%", "9 dates", *(f"{word} {n}" for word in ("case", "date") for n in range(1, 10))]
    kept = [
        tuple(figures.values())
        for cube in PAPER_CUBES
        for row in rows
        for metric in ("PSNR", "SSIM", "ERGAS", "SAM", "seconds")
        if (figures := published_figures(cube, row, metric))
    ]
    assert len(kept) == 4 * 2 * (6 + 3 + 10) + 6
    assert [figures for figures in kept if figures not in printed] == []
