import csv
import io
import json

import numpy as np
import pytest

from hnn_cli.commands.report import Column, Table, renderer
from hnn_cli.errors import InputError


def table(name, value=1 / 3):
    columns = [Column("file", "File"), Column("psnr", "PSNR", ".2f"), Column("seed", None)]
    return Table(columns, [{"file": name, "psnr": value, "seed": np.int64(7)}], notes=["A note."])


def csv_rows(table):
    return list(csv.reader(io.StringIO(table.to_csv())))


def test_csv_and_json_keep_every_digit_and_column():
    name = 'a, "b" é.tif'
    assert csv_rows(table(name, -1 / 3)) == [["file", "psnr", "seed"], [name, repr(-1 / 3), "7"]]
    assert json.loads(table(name).to_json())["results"] == [{"file": name, "psnr": 1 / 3, "seed": 7}]


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "\t=a"])
def test_a_name_is_no_spreadsheet_formula(name):
    assert csv_rows(table(name))[1][0].startswith("'")


def test_a_name_is_no_markdown():
    row = table("<b>a|b</b> [x](y) _z_ s2_b04\n*").to_markdown().splitlines()[2]
    assert row == r"| &lt;b&gt;a\|b&lt;/b&gt; \[x\](y) \_z\_ s2_b04\\n\* | 0.33 |"


def test_the_terminal_shows_names_whole_and_as_typed():
    name = "[bold]scène :smile: [/x] " + "long" * 60
    assert name in table(name).to_text()
    assert r"a\x1b[2Jb" in table("a\x1b[2Jb").to_text()


@pytest.mark.parametrize(("value", "shown", "cell"), [(np.inf, "inf", "inf"), (np.nan, "-", "")])
def test_values_that_are_not_finite(value, shown, cell):
    assert table("a", value).to_text().splitlines()[2].split() == ["a", shown]
    assert csv_rows(table("a", value))[1][1] == cell
    assert json.loads(table("a", value).to_json())["results"][0]["psnr"] is None


def test_the_suffix_chooses_the_format():
    assert renderer("Scores.MD")(table("a")).startswith("| File | PSNR |")
    with pytest.raises(InputError, match=r"\.csv, \.json or \.md"):
        renderer("scores.xlsx")
