"""Wherever a series lies, it gives the same result."""

import pickle
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from hnn_cli.inputs import open_input
from hnn_cli.locations import transport
from hnn_cli.options.specs import SceneOptions


@pytest.fixture
def expected(farm, server):
    farm.folder("www/farm")
    return tuple(farm.dates), np.where(farm.cloud[:, :, None], -1, farm.truth.astype(int)).tolist()


def test_a_folder_its_zip_and_its_items_over_http_give_the_same_result(hnn, farm, server, expected):
    items = farm.save("items.json", farm.items(f"{server.url}/farm"))
    results = []
    for place in ("www/farm", shutil.make_archive("farm", "zip", "www/farm"), items):
        hnn("decloud", place, "-o", "out.tif", "--overwrite", ok=True)
        results.append(farm.cube("out.tif"))
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])
    assert np.abs(results[0] - farm.truth.astype(float)).max() < 100


def test_archives(seen, server, expected):
    for kind in ("zip", "tar", "gztar"):
        shutil.make_archive("www/all", kind, "www/farm")
    Path("packed").mkdir()
    for scene in Path("www/farm").iterdir():
        shutil.make_archive(f"packed/{scene.name}", "tar", scene)
    shutil.make_archive("order", "zip", "packed")
    remote = [f"{server.url}/all.zip?token=abc", f"{server.url}/all.tar", f"{server.url}/all.tar.gz"]
    for place in (
        "www/all.zip",
        "www/all.tar",
        "www/all.tar.gz",
        "packed",
        "packed/*.tar",
        "order.zip",
        *remote,
    ):
        assert seen(place) == expected, place
    assert sorted(path.name for path in Path("www").iterdir()) == ["all.tar", "all.tar.gz", "all.zip", "farm"]


def test_in_a_half_unpacked_folder_each_product_counts_once(seen, farm, expected):
    for step, scene in enumerate(sorted(Path("www/farm").iterdir())):
        shutil.make_archive(str(scene), "zip", scene)
        if step % 2:
            shutil.rmtree(scene)
    shutil.make_archive("www/farm/backup", "zip", "www/farm", farm.scene_id(0))
    assert seen("www/farm") == expected


def test_an_archive_without_masks_is_a_series_with_gaps(hnn, farm):
    for step in range(2):
        farm.write(f"in/{farm.scene_id(step)}.tif", np.where(farm.cloud[..., step], np.nan, 1).astype("f4"))
    facts = hnn("info", shutil.make_archive("in", "zip", "in"), "--json").json
    assert facts["missing"] == farm.cloud[..., :2].sum()


def test_catalogs_and_urls(seen, farm, server, expected):
    files = [path.relative_to("www").as_posix() for path in Path("www/farm").rglob("*.tif")]
    listing = Path("list.csv")
    listing.write_text("\n".join(["file", *(f"{server.url}/{file}?token=abc" for file in files)]))
    for inputs in (
        [listing],
        [farm.save("s3.json", farm.items("s3://farm"))],
        [farm.save("www/relative.json", farm.items("./farm"))],
        [f"{server.url}/relative.json"],
        [f"{server.url}/{file}" for file in files],
    ):
        assert seen(*inputs) == expected, inputs
    assert not [request for request in server.requests if "TCI" in request.path or "jp" in request.path]


def test_a_worker_reads_remote_files_or_their_download(farm, server, expected):
    scene = open_input(
        [farm.save("items.json", farm.items(f"{server.url}/farm"))], SceneOptions(), True
    ).scene
    early = pickle.dumps(scene)
    values = scene.read(scene.info.whole).values
    assert np.array_equal(pickle.loads(early).read(scene.info.whole).values, values)
    server.answer = lambda request: 403
    transport.forget(f"/vsicurl/{server.url}")
    assert np.array_equal(pickle.loads(pickle.dumps(scene)).read(scene.info.whole).values, values)


def test_a_folder_from_archives_mirrors_them_beside_them(hnn, farm):
    scenes = farm.folder("scenes")
    Path("in").mkdir()
    shutil.make_archive("in/farm", "zip", scenes)
    hnn("decloud", "in/farm.zip", ok=True)
    images = {path.relative_to(scenes) for path in scenes.rglob("B*.tif")}
    assert {
        path.relative_to("in/farm.declouded") for path in Path("in/farm.declouded").rglob("*.tif")
    } == images


def test_zipped_safe_products_bring_their_offset_and_their_coarse_mask(hnn, farm):
    Path("in").mkdir()
    for step, date in enumerate(farm.dates):
        # The offset stands only in the metadata, as the name gives an older baseline.
        offset, stamp = 1000 * (step > 1), f"{date:%Y%m%d}T100031"
        product = f"S2A_MSIL2A_{stamp}_N0301_R122_T33TWM_20250101T000000.SAFE"
        images = Path(product, f"GRANULE/L2A_T33TWM_A000001_{stamp}/IMG_DATA")
        cloud = farm.cloud[::2, ::2, step]
        seen = np.where(cloud.repeat(2, 0).repeat(2, 1)[..., None], 8000, farm.truth[..., step] + offset)
        lossless = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": "YES"}
        for band, name in enumerate(farm.bands):
            farm.write(
                images / f"R10m/T33TWM_{stamp}_{name}_10m.jp2", seen[..., band].astype("u2"), **lossless
            )
        classes = np.where(cloud, 9, 4).astype("u1")
        farm.write(images / f"R20m/T33TWM_{stamp}_SCL_20m.jp2", classes, pixel=20, **lossless)
        offsets = "".join(f'<BOA_ADD_OFFSET band_id="{n}">{-offset}</BOA_ADD_OFFSET>' for n in range(13))
        Path(product, "MTD_MSIL2A.xml").write_text(
            f"<Product_Image_Characteristics>{offsets}</Product_Image_Characteristics>"
        )
        shutil.make_archive(f"in/{product}", "zip", ".", product)
    hnn("decloud", "in", "-o", "out.tif", ok=True)
    assert np.abs(farm.cube("out.tif") - 1000.0 - farm.truth).max() < 100


def test_containers_and_envi_are_read_from_a_url_or_an_archive(hnn, farm, server):
    farm.write("cube.tif", farm.truth[..., 0])
    for name in ("cube.nc", "cube.h5", "cube.mat", "cube.img"):
        hnn("inpaint", "cube.tif", "-o", f"www/{name}", ok=True)
        with zipfile.ZipFile("cube.zip", "w") as archive:
            for file in (name, "cube.hdr") if name == "cube.img" else (name,):
                archive.write(f"www/{file}", file)
        for place in (f"{server.url}/{name}", "cube.zip"):
            hnn("inpaint", place, "-o", "out.tif", "--overwrite", ok=True)
            assert np.array_equal(farm.read("out.tif"), farm.truth[..., 0]), place


def test_a_server_without_ranges_is_downloaded_from(hnn, farm, server):
    values = np.random.default_rng(0).integers(1, 9000, (300, 300, 2), "u2")
    farm.write("www/cube.tif", values)
    server.ranges = False
    hnn("inpaint", f"{server.url}/cube.tif", ok=True)
    assert np.array_equal(farm.read("cube.inpainted.tif"), values)


def test_a_vrt_is_read_beside_its_files_or_from_a_url(hnn, farm, server):
    farm.write("www/cube.tif", farm.truth[..., 0])
    rasterio.shutil.copy(Path("www/cube.tif").absolute(), Path("www/stack.vrt").absolute(), driver="VRT")
    text = Path("www/stack.vrt").read_text()
    Path("remote.vrt").write_text(text.replace('"1">cube.tif', f'"0">/vsicurl/{server.url}/cube.tif'))
    with tarfile.open("both.tar", "w") as archive:
        archive.add("www", "")
    for place in ("www/stack.vrt", f"{server.url}/stack.vrt", "remote.vrt", "both.tar"):
        hnn("inpaint", place, "-o", "out.tif", "--overwrite", ok=True)
        assert np.array_equal(farm.read("out.tif"), farm.truth[..., 0]), place
    assert "never" in hnn("inpaint", "www/stack.vrt", "-o", "www/cube.tif", "--overwrite").refusal()
    Path("www/cube.tif").unlink()
    transport.forget(f"/vsicurl/{server.url}")
    for place in ("www/stack.vrt", f"{server.url}/stack.vrt"):
        assert "cube.tif" in hnn("info", place).refusal()
