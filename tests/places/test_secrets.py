"""No way of spelling a URL, and no flag that takes one, lets its secret into a message or a file."""

from pathlib import Path

import pytest

from hnn_cli.errors import public_name, without_secrets

SPELLINGS = (
    "http://{host}/{name}?sig=SECRET",
    "http://{host}/my files/{name}?sig=SECRET",
    "http://{host}/{name}?title=my field&sig=SECRET",
    "http://{host}/{name}?sig=SECRET SECRET",
    "http://{host}/{name}#access_token=SECRET",
    "HTTP://me:SECRET SECRET@{host}/{name}",
    "http://me:SECRET/SECRET@{host}/{name}",
    "ftp://me:SECRET@{host}/{name}?sig=SECRET",
    "/vsicurl/http://{host}/{name}?sig=SECRET",
    "/vsicurl?url=http%3A%2F%2F{host}%2F{name}%3Fsig%3DSECRET",
)
COMMANDS = (
    "inpaint IN --mask MASK --reference IN --metrics m.json --filled-mask codes.nc -o out.tif --json",
    "inpaint IN ABSENT -o both",
    "inpaint IN ABSENT -o again --json",
    "inpaint www/in.tif --footprint MASK -o out.h5 --json",
    "inpaint www/in.tif --mask ABSENT --json",
    "inpaint www/in.tif --mask IN --reference MASK --json",
    "inpaint www/in.tif --aoi ABSENT",
    "inpaint www/in.tif --config ABSENT",
    "decloud www/in.tif --simulate MASK --save-mask hidden.tif -o out.nc --json",
    "decloud IN MASK -o series.nc --json",
    "simulate-noise IN --case 1 -o noisy.tif --json",
    "simulate-noise www/in.tif IN --case 1",
    "info IN ABSENT --json",
    "info IN --mask MASK",
    "evaluate IN IN MASK ABSENT --metrics scores.csv --json",
    "evaluate ABSENT IN",
    "reproduce inpainting --quick --cube ABSENT -o paper",
)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_secret_reaches_no_message_table_or_file(hnn, farm, server, spelling, monkeypatch):
    for folder in "www", "www/my files":
        farm.write(f"{folder}/in.tif", farm.seen[..., 0])
        farm.write(f"{folder}/mask.tif", farm.cloud[..., 0].astype("u1"))
    host = server.url.removeprefix("http://")
    urls = {word: spelling.format(host=host, name=f"{word.lower()}.tif") for word in ("IN", "MASK", "ABSENT")}
    replies = {line: hnn(*(urls.get(word, word) for word in line.split())) for line in COMMANDS}
    monkeypatch.setenv("HNN_DEBUG", "1")
    replies["a traceback"] = hnn("inpaint", urls["ABSENT"])
    printed = [
        (line, text) for line, reply in replies.items() for text in (reply.out + reply.err).splitlines()
    ]
    assert "\n".join(f"{line}: {text}" for line, text in printed if "SECRET" in text) == ""
    written = [path for path in Path().rglob("*") if path.is_file()]
    assert [path for path in written if b"SECRET" in path.read_bytes() + bytes(path)] == []
    if spelling in SPELLINGS[:5]:
        assert replies[COMMANDS[0]].code == 0 and Path("noisy.tif").exists()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("https://me:p@ss@host/a b.tif?x=1 2", "https://host/a b.tif"),
        ("https://host:8080/scene@2x.tif", "https://host:8080/scene@2x.tif"),
        ("https://[::1]:80/scene@2x.tif", "https://[::1]:80/scene@2x.tif"),
        ("https://me:1234@host/a.tif", "https://host/a.tif"),
        ("https://host?user=me@work&sig=x", "https://host"),
        ("scenes/what? #2.tif", "scenes/what? #2.tif"),
    ],
)
def test_a_name_loses_its_secrets_and_nothing_else(name, shown):
    assert public_name(name) == shown


def test_runs_on_urls_with_tokens_succeed_and_write_no_token(hnn, farm, server):
    farm.write("www/in.tif", farm.seen[..., 0])
    farm.write("www/mask.tif", farm.cloud[..., 0].astype("u1"))
    image, mask = (f"{server.url}/{name}.tif?token=SECRET" for name in ("in", "mask"))
    replies = [
        hnn("inpaint", image, "--mask", mask, "--reference", image, "--metrics", "m.json", "--json", ok=True),
        hnn("inpaint", image, f"{mask}2", "-o", "both", "--json", ok=True),
        hnn("info", image, "--json", ok=True),
        hnn("info", image, ok=True),
        hnn("evaluate", image, image, "--json", ok=True),
    ]
    assert [
        line for reply in replies for line in (reply.out + reply.err).splitlines() if "SECRET" in line
    ] == []
    written = [path for path in Path().rglob("*.*") if path.parts[0] != "www"]
    assert len(written) == 4 and all(b"SECRET" not in path.read_bytes() + bytes(path) for path in written)


def test_secrets_are_cut_from_within_a_sentence():
    text = "Cannot read https://me:pw@host/a.tif?sig=x.y&z=1: see s3://b/c?d, or is it gone?"
    assert without_secrets(text) == "Cannot read https://host/a.tif: see s3://b/c, or is it gone?"
    text = "Cannot read https://me:pw@host/a b.tif?sig=x.y z&n=1: see s3://b/c?d, or is it gone?"
    assert without_secrets(text) == "Cannot read https://host/a b.tif: see s3://b/c, or is it gone?"
