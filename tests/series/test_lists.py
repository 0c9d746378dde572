"""CSV lists, as people and spreadsheets save them."""

from datetime import datetime
from pathlib import Path

import pytest

from hnn_cli.formats.spreadsheet import MOST_BYTES

CLEAN = (
    "file,date,mask\nin/2.tif,2020-02-06,m/2.tif\nin/0.tif,2020-01-05,m/0.tif\nin/1.tif,2020-01-21,m/1.tif\n"
)
DAYS = ("2020-01-05", "2020-01-21", "2020-02-06")


def with_dates(*spellings):
    text = CLEAN
    for day, spelling in zip(DAYS, spellings, strict=True):
        text = text.replace(day, spelling)
    return text.encode()


SAVED = {
    "clean": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "title and blank rows": ("Scènes de Zürich\n\n" + CLEAN.replace("\n", "\n,,\n")).encode("cp1252"),
    "other headings": CLEAN.replace("file,date,mask", "File Name,Acquisition Date,QA").encode(),
    "no heading": CLEAN.partition("\n")[2].encode(),
    "spaces and backslashes": CLEAN.replace(",", " , ").replace("/", "\\").encode(),
    "day first": with_dates("05/01/2020", "21/01/2020", "06/02/2020"),
    "month first": with_dates("1/5/20", "1/21/20", "2/6/20"),
    "month names": with_dates("5 Jan 2020", '"January 21, 2020"', "06-Feb-2020"),
    "spreadsheet numbers": with_dates("43835", "43851", "43867"),
}


@pytest.fixture(autouse=True)
def files(archive):
    archive.images("list/in/{step}.tif")
    archive.masks("list/m/{step}.tif")


@pytest.mark.parametrize("way", SAVED)
def test_reads_as_the_clean_list(archive, opened, way):
    Path("list/files.csv").write_bytes(SAVED[way])
    scene, patch = opened("list/files.csv")
    assert scene.info.dates == tuple(map(datetime.fromisoformat, DAYS))
    assert (patch.observed[:, :, 0] == ~archive.clouds()[:, :, :3]).all()
    assert (patch.observed == (patch.values != 9000)).all()


def test_a_band_column_names_bands_and_quality_bands(archive, opened):
    archive.images("list/red{step}.tif", bands=1)
    archive.masks("list/classes{step}.tif", 4, 9)
    rows = [f"red{step}.tif,{day},B04\nclasses{step}.tif,{day},SCL\n" for step, day in enumerate(DAYS)]
    Path("list/files.csv").write_text("path,date,band\n" + "".join(rows))
    scene, patch = opened("list/files.csv")
    assert [band.name for band in scene.info.bands] == ["B04"]
    assert (patch.observed[:, :, 0] == ~archive.clouds()[:, :, :3]).all()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_dates("05/01/2020", "07/01/2020", "06/02/2020"), "Line 2 of list/files.csv has the date 06/02"),
        (with_dates("2020-01-05", "2020-02-30", "2020-02-06"), "Line 4 of list/files.csv has 2020-02-30"),
        (CLEAN.replace("in/0", "in/9").encode(), "Line 3 of list/files.csv names in/9.tif"),
        (CLEAN.replace("m/1.tif", "").encode(), "no mask for 2020-01-21"),
        (CLEAN.encode() + b"in/1.tif,2020-01-21,m/1.tif", "same acquisition twice"),
        (b"file,date\n", "lists no files"),
        (bytes(MOST_BYTES + 1), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_list_is_refused_by_line(refusal, content, words):
    Path("list/files.csv").write_bytes(content)
    assert words in refusal("list/files.csv")
