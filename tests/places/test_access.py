"""Logins and buckets, on loopback or by what GDAL is handed; files that change, are damaged or absurd."""

import base64
import gzip
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from hnn_cli.errors import InputError
from hnn_cli.locations import services
from hnn_cli.locations.urls import Url

PLANETARY = "https://sentinel2l2a01.blob.core.windows.net/sentinel2-l2/33/a%20b/B04.tif"
KEYS = {"AWS_ACCESS_KEY_ID": "invented", "AWS_SECRET_ACCESS_KEY": "invented"}


@pytest.fixture
def values(farm, server):
    values = np.random.default_rng(0).integers(1, 9000, (200, 200, 1), "u2")
    farm.write("www/b/cube.tif", values)
    return values


@pytest.fixture
def no_keys(monkeypatch, tmp_path):
    """The user's settings, as on a machine without AWS's files."""
    absent = dict.fromkeys(("CPL_AWS_CREDENTIALS_FILE", "AWS_CONFIG_FILE"), str(tmp_path / "absent"))
    return absent | {"AWS_EC2_METADATA_DISABLED": "true"}


def run(*arguments, **settings):
    """In a process of its own, since GDAL keeps a bucket's options."""
    program = "import sys; from hnn_cli.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


def test_a_login_in_netrc_keeps_its_cookie_and_writes_it_nowhere(hnn, farm, server, values, monkeypatch):
    def answer(request):
        if request.path == "/login":
            if request.headers.get("Authorization") != "Basic " + base64.b64encode(b"ann:word").decode():
                return 401, b"", {"WWW-Authenticate": "Basic"}
            return 302, b"", {"Location": "/b/cube.tif", "Set-Cookie": "session=COOKIE"}
        return None if "COOKIE" in request.headers.get("Cookie", "") else (302, b"", {"Location": "/login"})

    server.answer = answer
    Path("netrc").write_text("machine 127.0.0.1 login ann password word\n")
    Path("tmp").mkdir()
    login = {"GDAL_HTTP_NETRC": "YES", "GDAL_HTTP_NETRC_FILE": "netrc", "TMPDIR": str(Path("tmp").absolute())}
    done = run("inpaint", f"{server.url}/b/cube.tif", "-o", "out.tif", **login)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(farm.read("out.tif"), values)
    assert not [path for path in Path().rglob("*") if path.is_file() and b"COOKIE" in path.read_bytes()]


def test_only_unsigned_urls_of_planetary_computer_are_signed(monkeypatch):
    assert Url.of(PLANETARY).gdal_name == (
        "/vsicurl?pc_url_signing=yes&pc_collection=sentinel2l2a01/sentinel2-l2&url="
        + PLANETARY.replace("%", "%25")
    )
    for address in (
        f"{PLANETARY}?sig=abc",
        PLANETARY.replace("sentinel2l2a01", "myfarmeuwest"),
        PLANETARY.replace(".net", ".net.example"),
        PLANETARY.replace(".net", ".net@example"),
        PLANETARY.replace(".blob.core.windows.net", ""),
    ):
        assert Url.of(address).gdal_name == f"/vsicurl/{address}"
    monkeypatch.setenv("VSICURL_PC_URL_SIGNING", "NO")
    assert Url.of(PLANETARY).gdal_name == f"/vsicurl/{PLANETARY}"


def test_gdal_signs_with_one_token_for_a_container(hnn, farm, server, values, monkeypatch):
    """The loopback address stands in for a storage account."""
    monkeypatch.setattr(services, "_AZURE", ".1")
    monkeypatch.setattr(services, "_PLANETARY_ACCOUNTS", re.compile(r"127\.0\.0"))
    monkeypatch.setenv("VSICURL_PC_SAS_TOKEN_URL", f"{server.url}/token/")
    token = {"msft:expiry": "2999-01-01T00:00:00Z", "token": "sig=SECRET"}
    server.answer = lambda request: (
        token if "/token/" in request.path else None if "SECRET" in request.target else 409
    )
    shutil.copy("www/b/cube.tif", "www/b/a b.tif")
    shutil.make_archive("www/b/cube", "zip", "www/b", "cube.tif")
    hnn("inpaint", "www/b/cube.tif", "-o", "www/b/cube.nc", ok=True)
    for name in "cube.tif", "a b.tif", "cube.zip", "cube.nc":
        reply = hnn("inpaint", f"{server.url}/b/{name}", "-o", "out.tif", "--overwrite", ok=True)
        assert np.array_equal(farm.read("out.tif"), values) and "SECRET" not in reply.err
    assert [request.path for request in server.requests if "token" in request.path] == ["/token/127.0.0/b"]


UNSIGNED = {"AWS_NO_SIGN_REQUEST": "YES"}
COPERNICUS = {"AWS_S3_ENDPOINT": "eodata.dataspace.copernicus.eu", "AWS_VIRTUAL_HOSTING": "FALSE"}


@pytest.mark.parametrize(
    ("bucket", "own", "expected"),
    [
        ("dea-public-data", {}, UNSIGNED | {"AWS_S3_ENDPOINT": "s3.ap-southeast-2.amazonaws.com"}),
        ("deafrica-sentinel-2", KEYS, UNSIGNED | {"AWS_S3_ENDPOINT": "s3.af-south-1.amazonaws.com"}),
        (
            "deafrica-landsat",
            {"AWS_NO_SIGN_REQUEST": "NO"},
            {"AWS_S3_ENDPOINT": "s3.af-south-1.amazonaws.com"},
        ),
        ("dea-public-data", KEYS | {"AWS_S3_ENDPOINT": "mirror"}, {}),
        ("eodata", KEYS, COPERNICUS),
        ("eodata", KEYS | {"AWS_S3_ENDPOINT": "mirror", "AWS_VIRTUAL_HOSTING": "TRUE"}, {}),
        ("usgs-landsat", KEYS, {}),
        ("mine", {"AWS_PROFILE": "work"}, {}),
        ("mine", {}, UNSIGNED),
    ],
)
def test_a_bucket_gets_its_options_unless_the_user_has_set_them(no_keys, bucket, own, expected):
    assert services.bucket_options(bucket, (no_keys | own).get) == expected


def test_keys_in_a_file_count_and_copernicus_needs_some(no_keys):
    with pytest.raises(InputError, match=r"Copernicus .* AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"):
        services.bucket_options("eodata", no_keys.get)
    Path(no_keys["CPL_AWS_CREDENTIALS_FILE"]).write_text("[default]\naws_secret_access_key = invented\n")
    assert services.bucket_options("eodata", no_keys.get) == COPERNICUS


@pytest.mark.parametrize("keys", [{}, KEYS])
def test_requests_are_signed_only_with_keys_and_no_metadata_service_is_asked(
    server, values, no_keys, monkeypatch, keys
):
    monkeypatch.delenv("AWS_NO_SIGN_REQUEST")
    done = run(
        "info", "s3://b/cube.tif", CPL_AWS_EC2_API_ROOT_URL=f"{server.url}/metadata", **no_keys, **keys
    )
    assert done.returncode == 0, done.stderr
    assert {(each.path, "Authorization" in each.headers) for each in server.requests} == {
        ("/b/cube.tif", bool(keys))
    }


@pytest.mark.parametrize(
    ("address", "fitting"),
    [
        (PLANETARY, {"Planetary"}),
        ("https://data.lpdaac.earthdatacloud.nasa.gov/a.tif", {"Earthdata"}),
        ("s3://usgs-landsat/a.tif", {"AWS_", "PAYER"}),
        ("s3://eodata/a.jp2", {"AWS_", "Copernicus"}),
        ("https://example.org/a.tif", set()),
    ],
)
def test_advice_fits_the_host(address, fitting):
    words = "Planetary", "Earthdata", "AWS_", "PAYER", "Copernicus"
    assert {word for word in words if word in services.advice(address)} == fitting


@pytest.mark.parametrize("name", ["cube.tif", "cube.vrt", "cube.tar"])
@pytest.mark.parametrize(("etags", "has_room"), [(True, True), (True, False), (False, True)])
def test_a_file_that_is_replaced_while_it_is_read_is_refused(
    hnn, farm, server, values, monkeypatch, name, etags, has_room
):
    farm.write("www/new/cube.tif", values + 1)
    Path("www/b/cube.vrt").write_text(vrt(200, "cube.tif"))
    for folder in "www/b", "www/new":
        shutil.make_archive(f"{folder}/cube", "tar", folder, "cube.tif")

    def answer(request):
        is_late = any(each.headers.get("Range", "").startswith("bytes=16384") for each in server.requests)
        return (
            Path(f"www/new/{request.path[3:]}").read_bytes()
            if is_late and "vrt" not in request.path
            else None
        )

    server.etags, server.answer = etags, answer
    monkeypatch.setattr("hnn_cli.locations.copies.free_bytes", lambda: 10**9 * has_room)
    assert "was replaced" in hnn("inpaint", f"{server.url}/b/{name}", "-o", "out.tif").refusal(1)
    assert not Path("out.tif").exists()


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_resume_knows_a_url_by_its_place_and_version_but_not_its_token(hnn, farm, server, values, suffix):
    def save(place, values):
        farm.write("in.tif", values)
        hnn("inpaint", "in.tif", "-o", f"www/{place}{suffix}", "--overwrite", ok=True)

    def resume(place, query=""):
        return hnn("inpaint", f"{server.url}/{place}{suffix}{query}", "-o", "out.tif", "--resume")

    server.etags = True
    save("may/B04", values)
    save("june/B04", values + 1)
    assert resume("may/B04", "?sig=1").code == 0
    assert "already finished" in resume("may/B04", "?sig=2").err
    assert "--overwrite" in resume("june/B04").refusal()
    values[-1, -1] += 1
    save("may/B04", values)
    assert "--overwrite" in resume("may/B04").refusal()


def test_resume_redoes_what_a_server_cannot_vouch_for(hnn, farm, server, values):
    for _ in range(2):
        values[-1, -1] += 1
        farm.write("www/b/cube.tif", values)
        hnn("inpaint", f"{server.url}/b/cube.tif", "-o", "out.tif", "--resume", ok=True)
        assert np.array_equal(farm.read("out.tif"), values)


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


@pytest.fixture
def scenes(farm):
    for step, date in enumerate(farm.dates):
        farm.write(f"in/s_{date:%Y%m%d}.tif", farm.truth[..., step])


def test_overwrite_removes_the_earlier_dates_and_nothing_else(hnn, farm, scenes):
    hnn("timeseries", "in", "--at", "2024-03-02,2024-03-03", "-o", "out", ok=True)
    hnn("timeseries", "in", "--at", "2024-03-04", "-o", "out", ok=True)
    farm.write("out/2024-03-05.tif", farm.truth[..., 0])
    shutil.copy("out/2024-03-02.tif", "out/2024-03-02 kept.tif")
    Path("out/2024-03-02.tif.aux.xml").write_text("<PAMDataset/>")
    one_band = "timeseries", "in", "--bands", "1", "-o", "out", "--at"
    assert "other bands" in hnn(*one_band, "2024-03-09").refusal()
    assert "Removed" in hnn(*one_band, "2024-03-03", "--overwrite", ok=True).err
    assert names("out") == ["2024-03-02 kept.tif", "2024-03-03.tif", "2024-03-05.tif"]


def test_a_run_that_fails_removes_no_date(hnn, scenes, monkeypatch):
    hnn("timeseries", "in", "--at", "2024-03-02", "-o", "out", ok=True)
    monkeypatch.setattr("hnn_cli.commands.products.Products.write", None)
    assert hnn("timeseries", "in", "--at", "2024-03-03", "-o", "out", "--overwrite").code
    assert names("out") == ["2024-03-02.tif"]


def test_declouding_some_dates_again_keeps_the_others(hnn, scenes):
    for period in "..2024-03-20", "2024-03-21..":
        hnn("decloud", "in", "--period", period, "-o", "out", "--overwrite", ok=True)
    assert names("out") == names("in")
    hnn("decloud", "in", "--period", "..2024-03-12", "-o", "out", "--overwrite", ok=True)
    assert names("out") == names("in")


@pytest.mark.parametrize("inner", ["cube.tif", "cube.img", "cube.vrt", "cube.tar"])
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_failed_checksum_in_a_zip_is_refused(hnn, server, values, inner, is_remote):
    hnn("inpaint", "www/b/cube.tif", "-o", "www/b/cube.img", ok=True)
    shutil.make_archive("www/b/cube", "tar", "www/b", "cube.tif")
    with zipfile.ZipFile("www/a.zip", "w") as archive:
        archive.write(f"www/b/{inner.replace('vrt', 'tif')}", inner.replace("vrt", "bin"))
        archive.write("www/b/cube.hdr", "cube.hdr") if inner == "cube.img" else None
        archive.writestr(inner, vrt(200, "cube.bin")) if inner == "cube.vrt" else None
    place = f"{server.url}/a.zip" if is_remote else "www/a.zip"
    hnn("inpaint", place, "-o", "sound.tif", ok=True)
    data = bytearray(Path("www/a.zip").read_bytes())
    data[40_000] ^= 1
    Path("www/z.zip").write_bytes(data)
    assert "checksum" in hnn("inpaint", place.replace("a.zip", "z.zip"), "-o", "out.tif").refusal()


def test_a_failed_checksum_of_gzip_is_refused(hnn, values):
    with tarfile.open("a.tar", "w") as archive:
        archive.add("www/b/cube.tif", "cube.tif")
    data = bytearray(gzip.compress(Path("a.tar").read_bytes(), 0))
    Path("sound.tgz").write_bytes(data)
    hnn("info", "sound.tgz", ok=True)
    data[40_000] ^= 1
    Path("a.tgz").write_bytes(data)
    assert "CRC" in hnn("info", "a.tgz").refusal()


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_empty_file_in_an_archive_is_refused_as_in_a_folder(hnn, scenes, kind):
    Path("in/notes.txt").touch()
    Path("in/s_20240311.tif").write_bytes(b"")
    archive = shutil.make_archive("order", kind, "in")
    assert "s_20240311.tif is empty" in hnn("info", archive).refusal()


def vrt(side, *sources):
    named = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource>'
        for name in sources
    )
    return (
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:32633</SRS>'
        "<GeoTransform>500000, 10, 0, 5100000, 0, -10</GeoTransform>"
        f'<VRTRasterBand dataType="UInt16" band="1">{named}</VRTRasterBand></VRTDataset>'
    )


@pytest.mark.parametrize("side", [500_000, 4_000_000])
def test_a_huge_vrt_of_little_data_is_refused_whole_and_read_in_part(hnn, farm, server, values, side):
    Path("www/b/world.vrt").write_text(vrt(side, "cube.tif"))
    for place in "www/b/world.vrt", f"{server.url}/b/world.vrt":
        assert "--bbox" in hnn("info", place).refusal()
        hnn("inpaint", place, farm.flag(), "-o", "out.tif", "--overwrite", ok=True)
        assert np.array_equal(farm.read("out.tif"), values[:40, :40])


def test_a_mosaic_is_backed_by_the_files_of_the_vrts_inside_it(hnn, values, monkeypatch):
    monkeypatch.setattr("hnn_cli.formats.reading.MAX_UNBACKED_BYTES", 0)
    Path("www/b/inner.vrt").write_text(vrt(200, "cube.tif"))
    Path("www/b/outer.vrt").write_text(vrt(1000, "inner.vrt"))
    hnn("info", "www/b/outer.vrt", ok=True)


@pytest.mark.parametrize(
    ("levels", "times", "last"), [(2000, 1, "cube.tif"), (9, 9, "cube.tif"), (2, 1, "0.vrt")]
)
def test_vrts_that_name_vrts_without_end_are_refused(hnn, values, levels, times, last):
    for level in range(levels):
        below = f"{level + 1}.vrt" if level + 1 < levels else last
        Path(f"www/b/{level}.vrt").write_text(vrt(200, *[below] * times))
    assert "names VRTs" in hnn("info", "www/b/0.vrt").refusal()


def test_a_vrt_of_deep_xml_is_refused(hnn):
    Path("a.vrt").write_text(vrt(9).replace("<SRS>", "<MaskBand>" * 3000 + "</MaskBand>" * 3000 + "<SRS>"))
    assert "nested" in hnn("info", "a.vrt").refusal()


def test_the_downloads_of_a_killed_run_are_cleared_and_those_of_a_live_one_kept(tmp_path):
    program = "from hnn_cli.locations.copies import *; print(scratch_folder(), flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes
        )

    with start() as live, start() as killed:
        kept, left = (Path(process.stdout.readline().strip()) for process in (live, killed))
        killed.kill()
        killed.wait()
        assert left.is_dir()
        with start() as following:
            following.communicate("\n")
        assert kept.is_dir() and not left.parent.exists()
        live.communicate("\n")
    assert not list(tmp_path.iterdir())
