"""Every kind of input gives one table of assets, which says where its facts came from."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from pyogrio import raw
from rasterio.warp import transform_geom

from hnn_cli.inputs import open_input
from hnn_cli.inputs.assets import Basis, absolute
from hnn_cli.options.specs import SceneOptions
from hnn_cli.sensors.bands import scaling_of
from hnn_cli.sensors.names import Role


def assets_of(*inputs, **options):
    return open_input([str(text) for text in inputs], SceneOptions(**options), series=True).assets


def table(rows):
    return sorted(
        (absolute(row.path), row.index, row.time, row.role.value, row.qa, row.tile, row.nodata)
        + ((row.platform, row.sensor, *map(scaling_of, row.bands)) if row.role is Role.IMAGE else ())
        for row in rows
    )


def test_a_folder_a_list_and_a_catalog_give_one_table(farm):
    files = sorted(farm.folder("in").rglob("*.tif"))
    Path("list.csv").write_text("file\n" + "\n".join(map(str, files)))
    by_folder = table(assets_of("in"))
    assert len(by_folder) == len(files)
    assert (
        by_folder
        == table(assets_of("list.csv"))
        == table(assets_of(farm.save("items.json", farm.items("in"))))
    )


def test_what_a_list_or_a_catalog_states_is_not_taken_from_a_path(farm):
    """Each file is named for another date, band and role than its own."""
    items, lines = farm.items("in"), ["file,date,band"]
    farm.folder("in")
    for step, item in enumerate(items):
        for key, wrong in {"blue": "SCL", "red": "B08", "nir": "cloud_mask", "scl": "B04"}.items():
            entry = item["assets"][key]
            entry["href"] = str(Path(entry["href"]).rename(f"{1999 - step}0101_{wrong}.tif"))
            lines.append(f"{entry['href']},{farm.dates[step]:%Y-%m-%d},{key}")
    Path("list.csv").write_text("\n".join(lines))
    for source in "list.csv", farm.save("items.json", items):
        opened = open_input([source], SceneOptions(), series=True)
        patch = opened.scene.read(opened.info.whole)
        assert list(opened.info.dates) == farm.dates and np.array_equal(patch.values, farm.seen)
        assert np.array_equal(patch.observed[:, :, 0], ~farm.cloud)


def test_the_table_says_where_each_fact_came_from(farm):
    def bases(source, **options):
        rows = assets_of(source, **options)
        return rows[0].basis, rows[-1].basis["qa"]

    farm.folder("in")
    by_product = {"scale": Basis.PRODUCT, "offset": Basis.PRODUCT, "nodata": Basis.FILE}
    assert bases("in") == (by_product, Basis.NAME) and bases("in", qa="s2-scl")[1] is Basis.OPTION
    by_catalog = by_product | {"scale": Basis.CATALOG, "offset": Basis.CATALOG}
    assert bases(farm.save("items.json", farm.items("in"))) == (by_catalog, Basis.CATALOG)
    for path in Path("in").rglob("B*.tif"):
        with rasterio.open(path, "r+") as file:
            file.nodata, file.scales = None, [0.0001]
    assert bases("in")[0] == {"scale": Basis.FILE, "offset": Basis.FILE, "nodata": Basis.PRODUCT}


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".kml", ".geojson"])
def test_an_area_is_read_from_every_usual_vector_file(farm, seen, suffix):
    farm.folder("in")
    with rasterio.open(next(Path("in").rglob("B04.tif"))) as file:
        field = shapely.Polygon([file.xy(*pixel) for pixel in ((3.2, 4.3), (30.1, 8.4), (20.3, 33.2))])
    Path("plain.json").write_text(json.dumps(transform_geom(farm.crs, "EPSG:4326", field)))
    kind = {"driver": "KML" if suffix == ".kml" else None, "geometry_type": "Polygon"}
    raw.write(f"area{suffix}", shapely.to_wkb([field]), [], [], crs=farm.crs, **kind)
    assert seen("in", aoi=f"area{suffix}") == seen("in", aoi="plain.json") != seen("in")


@pytest.mark.parametrize(
    "text",
    [
        "<OGRVRTDataSource><OGRVRTLayer name='a'><SrcDataSource>/vsicurl/URL/a.geojson</SrcDataSource>"
        "</OGRVRTLayer></OGRVRTDataSource>",
        '{"type": "Polygon", "coordinates": [[[15, 46], [16, 46], [15, 47], [15, 46]]],'
        '"crs": {"type": "link", "properties": {"href": "URL/crs.wkt"}}}',
        "<kml><NetworkLink><Link><href>URL/a.kml</href></Link></NetworkLink></kml>",
    ],
)
@pytest.mark.parametrize("suffix", [".geojson", ".kml", ".shp", ".vrt"])
def test_an_area_that_names_a_server_is_refused_without_a_request(hnn, farm, server, text, suffix):
    farm.write("in.tif", farm.truth[..., 0])
    Path(f"area{suffix}").write_text(text.replace("URL", server.url))
    assert "--aoi" in hnn("info", "in.tif", "--aoi", f"area{suffix}").refusal() and not server.requests
