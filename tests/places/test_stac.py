"""STAC items, and searches of a real STAC API and of one that misbehaves."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio

from hnn_cli.inputs import open_input
from hnn_cli.options.specs import SceneOptions
from hnn_cli.sensors.bands import reflectance_scaling

COLLECTION = ("--collection", "sentinel-2-l2a")


def opened(*inputs, **options):
    return open_input([str(text) for text in inputs], SceneOptions(**options), series=True)


def test_a_place_and_a_period_give_a_clean_ndvi_series(hnn, farm, server, stac_api):
    xarray = pytest.importorskip("xarray")
    farm.folder("www/farm")
    Path("farm.geojson").write_text(json.dumps(farm.item("", 0, bbox=farm.bbox(4, 2, 30, 36))["geometry"]))
    flags = [
        "--aoi",
        "farm.geojson",
        "--period",
        "2024-03-01..2024-04-10",
        "--every",
        "10d",
        "--index",
        "ndvi",
    ]
    with stac_api(farm.items(f"{server.url}/farm")) as api:
        reply = hnn("timeseries", api, *COLLECTION, *flags, "-o", "farm.nc", "--preview", "farm.png", ok=True)
    assert "Reading 5 scenes in 20 remote files" in reply.err
    red, nir = farm.truth[4:34, 2:38, 1:, 0].astype(float).transpose(2, 0, 1)
    with xarray.open_dataset("farm.nc") as series:
        days = np.arange("2024-03-01", "2024-04-11", 10, "M8[D]")
        assert np.array_equal(series["time"], days)
        assert np.abs(series["ndvi"].values - (nir - red) / (nir + red)).max() < 0.03
    with rasterio.open("NETCDF:farm.nc:ndvi") as layers:
        assert layers.crs == farm.crs and layers.bounds == (500_020, 5_099_660, 500_380, 5_099_960)
    assert Path("farm.png").read_bytes().startswith(b"\x89PNG")


def test_a_real_api_is_searched_page_by_page(hnn, seen, farm, server, stac_api, monkeypatch):
    farm.folder("www/farm")
    items = farm.items(f"{server.url}/farm")
    elsewhere = farm.item(f"{server.url}/absent", 1, "33TVM", [10, 40, 11, 41])
    crop = {"bbox": farm.flag(2, 2, 36, 36).partition("=")[2], "period": "2024-03-11..2024-04-10"}
    with stac_api([*items, elsewhere]) as api:
        monkeypatch.setattr("hnn_cli.inputs.stac.api.PAGE_ITEMS", 3)
        assert seen(api, collection="sentinel-2-l2a", **crop) == seen("www/farm", **crop)
        assert "sentinel-2-l2a" in hnn("info", api, "--collection", "sentinel2").refusal()
        assert "no items" in hnn("info", api, *COLLECTION, "--period", "2001").refusal()
        assert "no items" in hnn("info", api, *COLLECTION, "--bbox=179,1,-179,2").refusal()
        assert "--collection" in hnn("info", api).refusal()


class Api:
    """Three pages by GET, any of which can be replaced for its first tries."""

    def __init__(self, server, farm):
        farm.folder("www/farm")
        self.url, self.items, self.spoilt, self.counts = server.url, farm.items(f"{server.url}/farm"), [], {}
        server.answer = self.answer

    def page(self, number):
        following = [{"rel": "next", "href": f"{self.url}/search?page={number + 1}"}] * (number < 2)
        features = self.items[2 * number : 2 * number + 2]
        return {"type": "FeatureCollection", "features": features, "links": following, **self.counts}

    def answer(self, request):
        if request.path == "/":
            return {"type": "Catalog", "links": [{"rel": "search", "href": f"{self.url}/search"}]}
        if request.path == "/search":
            number = int(request.target.partition("page=")[2][:1] or 0)
            return self.spoilt.pop() if number == 1 and self.spoilt else self.page(number)
        return None


@pytest.fixture
def api(server, farm):
    return Api(server, farm)


@pytest.mark.parametrize("fault", [429, 503, "drop", b'{"features": [', b"<html>"])
def test_a_page_that_fails_twice_is_asked_for_again(api, fault):
    api.spoilt = [fault] * 2
    assert len(opened(api.url, collection="sentinel-2-l2a").info.dates) == 5


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        (403, 2, "signed"),
        (429, 1, "too many requests"),
        ("drop", 1, "connection failed"),
        (b"", 1, "not a JSON object"),
        ({"detail": "oops"}, 1, "not a page"),
        ({"features": [{"id": "x"}]}, 2, "not a valid STAC item"),
        ({"features": [], "links": [{"rel": "next"}]}, 2, "malformed"),
        ({"features": [], "links": [{"rel": "next", "href": "file:///page.json"}]}, 2, "only remote files"),
    ],
)
def test_a_page_that_keeps_failing_stops_the_run(hnn, api, fault, code, words):
    api.spoilt = [fault] * 20
    error = hnn("decloud", f"{api.url}/?token=SECRET", *COLLECTION).refusal(code)
    assert words in error and "SECRET" not in error


def test_a_search_that_times_out_says_so(hnn, api, monkeypatch):
    monkeypatch.setenv("HNN_TIMEOUT", "1")
    monkeypatch.setattr("hnn_cli.locations.transport.MOST_TRIES", 1)
    api.spoilt = ["stall"]
    assert "timed out" in hnn("decloud", api.url, *COLLECTION).refusal(1)


def test_an_empty_page_does_not_end_a_search_early(hnn, api):
    api.spoilt = [{**api.page(0), "features": []}]
    assert len(opened(api.url, collection="sentinel-2-l2a").info.dates) == 5
    api.spoilt, api.counts = [{"features": []}], {"numberMatched": 5}
    assert "matched 5 items but delivered 2" in hnn("decloud", api.url, *COLLECTION).refusal(1)


def test_pages_in_a_circle_and_a_vast_search_are_refused(hnn, api, server):
    api.spoilt = [api.page(0)] * 20
    assert "circle" in hnn("decloud", api.url, *COLLECTION).refusal(1)
    api.counts = {"numberMatched": 10**7}
    server.requests.clear()
    assert "limit of 2,000 items" in hnn("decloud", api.url, *COLLECTION).refusal()
    assert len(server.requests) == 2


def test_a_token_goes_to_the_api_with_every_page(api, server):
    opened(f"{api.url}/?token=abc", collection="sentinel-2-l2a")
    assert ["token=abc" in request.target for request in server.requests if request.path == "/search"] == [
        True
    ] * 3
    assert not any("token" in request.target for request in server.requests if ".tif" in request.path)


def test_the_url_of_a_search_is_paged_and_a_saved_first_page_is_refused(hnn, api):
    assert len(opened(f"{api.url}/search").info.dates) == 5
    Path("page.json").write_text(json.dumps(api.page(0)))
    assert "first page" in hnn("info", "page.json").refusal()


def test_a_static_catalog_is_followed_to_its_items(farm):
    farm.folder("farm")
    Path("items").mkdir()
    for item in farm.items("../farm"):
        Path(f"items/{item['id']}.json").write_text(json.dumps(item))
    links = [{"rel": "item", "href": f"./{path.as_posix()}"} for path in Path("items").iterdir()]
    Path("catalog.json").write_text(json.dumps({"type": "Catalog", "links": links}))
    assert list(opened("catalog.json").info.dates) == farm.dates


@pytest.mark.parametrize(
    "stated",
    [
        {"raster:bands": [{"scale": 0.002, "offset": 0.5, "nodata": 9}]},
        {"bands": [{"raster:scale": 0.002, "raster:offset": 0.5, "nodata": 9}]},
        {"raster:scale": 0.002, "raster:offset": 0.5, "nodata": 9},
    ],
)
def test_scale_offset_and_nodata_are_read_in_stac_1_0_and_1_1(farm, stated):
    items = farm.items(".")[:2]
    for item in items:
        farm.write(f"{item['id']}.tif", farm.truth[:, :, 0, 0])
        item["assets"] = {"B04": {"href": f"{item['id']}.tif", **stated}}
    info = opened(farm.save("items.json", items)).info
    assert (info.bands[0].name, info.bands[0].scale, info.bands[0].offset, info.nodata) == (
        "B04",
        0.002,
        0.5,
        9,
    )


def test_an_offset_that_was_taken_off_already_is_not_applied(farm):
    items = farm.items(farm.folder("farm"))
    for item in items:
        for band in farm.bands.values():
            item["assets"][band]["raster:bands"][0]["offset"] = -0.1
    scene = opened(farm.save("items.json", items)).scene
    assert reflectance_scaling(scene.info) == [(0.0001, 0)] * 3
    assert "offset" in " ".join(scene.cautions) and not any(band.offset for band in scene.info.bands)
    for item in items:
        item["properties"]["earthsearch:boa_offset_applied"] = True
    scene = opened(farm.save("items.json", items)).scene
    assert reflectance_scaling(scene.info) == [(0.0001, 0)] * 3 and not scene.cautions


def test_bands_are_chosen_by_number_or_by_common_name(farm, server):
    farm.folder("www/farm")
    items = farm.save("items.json", farm.items(f"{server.url}/farm"))
    for bands in (("B04", "B08"), ("red", "nir")):
        assert tuple(band.name for band in opened(items, bands=bands).info.bands) == bands
    assert not any("B02" in request.path for request in server.requests)


def test_the_coarse_bands_for_the_atmosphere_are_read_only_on_request(farm):
    items = farm.items(farm.folder("farm"))
    for item in items:
        for band, metres in zip(farm.bands.values(), (60, 10, 20), strict=True):
            item["assets"][band]["gsd"] = metres
    path = farm.save("items.json", items)
    assert [band.name for band in opened(path).info.bands] == ["red", "nir"]
    assert len(opened(path, bands=("blue", "red")).info.bands) == 2


def test_of_two_processing_versions_the_later_is_read(farm):
    items = farm.items(farm.folder("farm"))
    earlier = copy.deepcopy(items[2])
    items[2]["id"] = farm.scene_id(2, version=1)
    earlier["assets"]["red"]["href"] = "absent.tif"
    scene = opened(farm.save("items.json", [*items, earlier])).scene
    assert list(scene.info.dates) == farm.dates and earlier["id"] in " ".join(scene.notes)


def test_an_item_that_lacks_a_band_or_its_mask_stops_the_run(hnn, farm):
    for lacking, words in (("red", "no file for the band"), ("scl", "no mask for 2024-03-16")):
        items = farm.items(farm.folder("farm"))
        del items[2]["assets"][lacking], items[2]["assets"]["red-jp2"]
        assert words in hnn("decloud", farm.save("items.json", items)).refusal()


def test_a_search_goes_on_past_empty_pages_and_shrinks_pages_that_fail(hnn, farm, server, seen):
    farm.folder("www")
    items = farm.items(server.url)
    pages = [items[:2], [], [], [], [], items[2:]]

    def answer(request):
        if request.path == "/api":
            return {"links": [{"rel": "search", "href": f"{server.url}/search", "method": "POST"}]}
        if request.path == "/search":
            query = json.loads(request.body)
            page = query.get("page", 0)
            link = {
                "rel": "next",
                "href": "search",
                "method": "POST",
                "body": {"page": page + 1},
                "merge": True,
            }
            return 502 if query["limit"] > 30 else {"features": pages[page], "links": [link] * (page < 5)}

    server.answer = answer
    assert seen(f"{server.url}/api", collection="an-older-name") == seen("www")


def test_items_and_urls_that_look_alike_are_all_read(farm, server, seen):
    """The items share an ID, and their files differ only in the query."""
    farm.folder("www")
    items, files = farm.items("www"), {}
    for item in items:
        item["id"] = "field"
        for key in "blue", "red", "nir", "scl":
            files[str(len(files))] = Path(item["assets"][key]["href"])
            item["assets"][key]["href"] = f"{server.url}/get.tif?file={len(files) - 1}"
    server.answer = lambda request: files[request.target.partition("=")[2]].read_bytes()
    expected = seen("www")
    assert seen(farm.save("items.json", items)) == expected
    lines = [
        f"{server.url}/get.tif?file={4 * step + 1},{day:%F},{server.url}/get.tif?file={4 * step + 3}"
        for step, day in enumerate(farm.dates)
    ]
    Path("list.csv").write_text("\n".join(["file,date,mask", *lines]))
    assert seen("list.csv", qa="s2-scl") == seen("www", bands=("B04",))
