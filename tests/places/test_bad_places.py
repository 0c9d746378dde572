"""Servers that fail, and files that lead where they must not."""

import io
import itertools
import json
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

from hnn_cli.formats import open_cube
from hnn_cli.locations import read_small, transport
from hnn_cli.locations.archives import members_of
from hnn_cli.locations.urls import Url

VRT = """<VRTDataset rasterXSize="40" rasterYSize="40"><VRTRasterBand dataType="UInt16" band="1"{}
</VRTRasterBand></VRTDataset>"""
SOURCE = '><SimpleSource><SourceFilename relativeToVRT="{}">{}</SourceFilename></SimpleSource>'


@pytest.fixture
def cube(farm, server):
    """Large enough for its header and its blocks to come in separate requests."""
    values = np.random.default_rng(0).integers(1, 9000, (256, 256, 1), "u2")
    farm.write("www/b/cube.tif", values, tiled=True, blockxsize=128, blockysize=128)
    return values


@pytest.fixture
def flaky():
    command = [sys.executable, Path(__file__).with_name("servers.py"), "www"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process.stdout.readline().strip()


def test_whichever_request_fails_once_the_values_and_the_mask_are_right(cube, flaky):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("www/b/cube.tif", "r+") as file:
        file.write_mask(cube[..., 0] > 100)
    Path("www/b/cube.vrt").write_text(VRT.replace("40", "256").format(SOURCE.format(1, "cube.tif")))
    shutil.make_archive("www/b/cube", "zip", "www/b", "cube.tif")
    for name, fault in itertools.product(("cube.tif", "cube.vrt", "cube.zip"), (429, "drop", "cut")):
        for failing in itertools.count():
            url = Url.of(f"{flaky}/b/{name}?{fault}={failing}&{name}")
            source = open_cube(members_of(url)[0] if name == "cube.zip" else url)
            block = source.read(source.info.whole)
            assert np.array_equal(block.values[..., 0], cube), url.address
            assert name == "cube.vrt" or np.array_equal(block.missing[..., 0], cube <= 100), url.address
            if read_small(Url.of(f"{flaky}/count?{fault}={failing}&{name}"), 100, json.loads)[0] <= failing:
                break
        assert failing > 2


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        (403, 2, "may have expired"),
        (404, 2, "has nothing"),
        (429, 1, "too many"),
        ("drop", 1, "tries"),
        ("cut", 1, "tries"),
    ],
)
def test_a_download_that_keeps_failing_leaves_no_output_and_no_secret(hnn, server, cube, fault, code, words):
    server.answer = lambda request: fault if request.method == "GET" else None
    address = f"{server.url}/b/cube.tif?sig=SECRET".replace("//", "//me:SECRET@")
    reply = hnn("inpaint", address, "-o", "out.tif")
    assert words in reply.refusal(code) and "SECRET" not in reply.err and not Path("out.tif").exists()


def test_a_download_that_stalls_times_out(hnn, server, cube, monkeypatch):
    monkeypatch.setenv("HNN_TIMEOUT", "1")
    monkeypatch.setattr("hnn_cli.locations.transport.MOST_TRIES", 1)
    server.answer = lambda request: "stall"
    assert "HNN_TIMEOUT" in hnn("info", f"{server.url}/b/cube.tif").refusal(1)


def test_s3_says_why_it_refuses(hnn, server, cube):
    assert hnn("info", "s3://b/cube.tif", "--json").json["rows"] == 256
    server.answer = lambda request: (
        403,
        b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>",
    )
    assert "AWS_REQUEST_PAYER" in hnn("info", "s3://b/other.tif").refusal()


def test_a_server_that_refuses_head_is_read(hnn, server, cube):
    server.answer = lambda request: 403 if request.method == "HEAD" else None
    assert hnn("info", f"{server.url}/b/cube.tif", "--json").json["rows"] == 256


@pytest.mark.parametrize(
    "spelling", ["file://{}", "{}", "/vsizip/{}", "GTIFF_DIR:1:{}", "../../../../../../../..{}"]
)
def test_a_remote_catalog_reads_no_local_file(hnn, farm, server, spelling):
    farm.write("private.tif", farm.truth[:, :, 0, 0])
    item = farm.item("", 0)
    item["assets"] = {"red": {"href": spelling.format(Path("private.tif").absolute()), "type": "image/tiff"}}
    farm.save("www/items.json", [item])
    error = hnn("info", f"{server.url}/items.json").refusal()
    assert "only remote files" in error or "server has nothing" in error


def test_an_id_leads_nowhere_outside_the_output(hnn, farm, server):
    farm.folder("www/farm")
    items = farm.items(f"{server.url}/farm")[:2]
    items[0]["id"] = "../../escaped"
    hnn("decloud", farm.save("items.json", items), "-o", "deep/er/out", ok=True)
    assert len(list(Path("deep").rglob("*.tif"))) == len(list(Path("deep/er/out").rglob("*.tif"))) == 6


@pytest.mark.parametrize(
    "body",
    [
        SOURCE.format(0, "{path}"),
        SOURCE.format(1, "{path}"),
        SOURCE.format(0, "private.tif"),
        SOURCE.format(0, "file://{path}"),
        SOURCE.format(0, "/vsicurl/file://{path}"),
        SOURCE.format(1, "disguised.tif"),
        '><SimpleSource SourceFilename="{path}"/>',
        ' subClass="VRTRawRasterBand"><SourceFilename>{path}</SourceFilename>',
    ],
)
def test_a_remote_or_packed_vrt_reads_no_local_file(hnn, farm, server, body):
    farm.write("private.tif", farm.truth[:, :, 0, 0])
    path = Path("private.tif").absolute()
    Path("www/disguised.tif").write_text(VRT.format(SOURCE.format(0, path)))
    Path("www/a.vrt").write_text(VRT.format(body.format(path=path)))
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("www/a.vrt", "a.vrt")
    for place in (f"{server.url}/a.vrt", "a.zip", f"{server.url}/disguised.tif"):
        assert hnn("info", place).refusal()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_remote_tiff_takes_no_overviews_from_a_local_file(hnn, farm, server):
    farm.write("private.tif", np.full((40, 40), 7, "u2"))
    farm.write("www/large.tif", np.full((160, 160), 3, "u2"))
    with rasterio.open("www/large.tif", "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(Path("private.tif").absolute()))
    shrunk = '<SrcRect xOff="0" yOff="0" xSize="160" ySize="160"/>'
    shrunk += '<DstRect xOff="0" yOff="0" xSize="40" ySize="40"/>'
    source = SOURCE.format(1, "large.tif").replace("</SimpleSource>", f"{shrunk}</SimpleSource>")
    Path("www/small.vrt").write_text(VRT.format(source))
    assert "overviews" in hnn("info", f"{server.url}/large.tif").refusal()
    hnn("inpaint", f"{server.url}/small.vrt", "-o", "out.tif", ok=True)
    assert (farm.read("out.tif") == 3).all()


def test_a_remote_hdf5_file_links_to_no_local_one(hnn, farm, server):
    with h5py.File("private.h5", "w") as private, h5py.File("www/link.h5", "w") as file:
        private["cube"] = farm.truth[..., 0]
        file["cube"] = h5py.ExternalLink(str(Path("private.h5").absolute()), "cube")
    assert "other files" in hnn("info", f"{server.url}/link.h5").refusal()


def tar_of(*members):
    with tarfile.open("bad.tar", "w") as archive:
        for member in members:
            archive.addfile(member, io.BytesIO(bytes(member.size)))
    return "bad.tar"


def entry(name, size=4, **fields):
    member = tarfile.TarInfo(name)
    member.size = size
    for key, value in fields.items():
        setattr(member, key, value)
    return member


@pytest.mark.parametrize("name", ["../up.tif", "/tmp/root.tif", "a/../../up.tif", "..\\up.tif"])
def test_an_archive_with_a_name_that_leads_out_is_refused(hnn, name):
    with zipfile.ZipFile("bad.zip", "w") as archive:
        archive.writestr(name, "data")
    for archive in ("bad.zip", tar_of(entry(name))):
        assert "leads out" in hnn("decloud", archive).refusal()


def test_links_and_cut_off_archives_are_refused(hnn):
    assert (
        "link" in hnn("info", tar_of(entry("a.tif", 0, type=tarfile.SYMTYPE, linkname="../b.tif"))).refusal()
    )
    whole = Path(tar_of(entry("a.tif"), entry("b.tif"))).read_bytes()
    for name, data in (("between.tar", whole[:1024]), ("within.tar", whole[:1100]), ("page.zip", b"<html>")):
        Path(name).write_bytes(data)
        assert "truncated" in hnn("info", name).refusal()


def test_an_archive_past_the_limits_is_refused_unread(hnn, monkeypatch):
    with zipfile.ZipFile("bomb.zip", "w") as archive:
        archive.writestr("a.tif", "data")
        archive.filelist[0].file_size = 5 << 30
    assert "past the limit" in hnn("info", "bomb.zip").refusal()
    monkeypatch.setattr("hnn_cli.locations.archives.MOST_MEMBERS", 2)
    assert "past the limit" in hnn("info", tar_of(*map(entry, "abc"))).refusal()


@pytest.mark.parametrize(
    "document",
    [b"{", b"[1]", b'{"a": 1}', json.dumps({"type": "FeatureCollection", "features": []}).encode()],
)
def test_json_that_holds_no_items_is_refused(hnn, document):
    Path("items.json").write_bytes(document)
    assert "items.json" in hnn("info", "items.json").refusal()


def test_other_schemes_and_web_pages_are_refused_as_what_they_are(hnn, server):
    assert "not a URL that hnn reads" in hnn("info", server.url.replace("http", "ftp") + "/a.tif").refusal()
    server.answer = lambda request: b"<!DOCTYPE html><title>Log in</title>"
    assert "web page" in hnn("info", f"{server.url}/a.tif").refusal()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_source_of_a_vrt_that_failed_to_open_is_not_read_as_zeros(cube, flaky):
    """GDAL remembers such a failure for as long as any VRT is open, as one is in another thread."""
    both = VRT.replace("40", "256").format(SOURCE.format(1, "other.tif") + SOURCE.format(1, "cube.tif")[1:])
    shutil.copy("www/b/cube.tif", "www/b/other.tif")
    Path("www/b/cube.vrt").write_text(both)
    with rasterio.open("www/b/cube.vrt") as held_open:
        held_open.read()
        for fault, failing in itertools.product((429, "drop", "cut"), range(12)):
            source = open_cube(Url.of(f"{flaky}/b/cube.vrt?{fault}={failing}"))
            transport.forget(f"/vsicurl/{flaky}")
            assert np.array_equal(source.read(source.info.whole).values[..., 0], cube), (fault, failing)
