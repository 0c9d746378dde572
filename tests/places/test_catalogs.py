"""Items in the form of each public catalog, served on loopback, give the true NDVI by one command."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_geom

SIDE = 24
DAYS = [datetime(2023, 6, 1, 10) + timedelta(10 * step) for step in range(5)]
RED, NIR, NARROW = 0.06, 0.32, 0.36
SHADE = 1 + 0.1 * np.sin(np.arange(SIDE) / 4)[:, None] * np.cos(np.arange(SIDE) / 5)
CLOUD = np.zeros((SIDE, SIDE), bool)
CLOUD[6:14, 9:17] = True
COG = "image/tiff; application=geotiff; profile=cloud-optimized"


class Scene:
    """One acquisition, which writes its files under `www`. The third is partly cloudy."""

    def __init__(self, farm, url, step):
        self.farm, self.url, self.day, self.step = farm, url, DAYS[step], step
        self.cloud = CLOUD & (step == 2)

    def band(self, level, scale=0.0001, offset=0.0, dtype="uint16"):
        return np.rint((np.where(self.cloud, 0.5, level * SHADE) - offset) / scale).astype(dtype)

    def flags(self, clear, cloudy, dtype="uint8"):
        return np.where(self.cloud, cloudy, clear).astype(dtype)

    def asset(self, path, values, s3=False, **fields):
        lossless = {"driver": "JP2OpenJPEG", "REVERSIBLE": "YES", "QUALITY": 100} if "jp2" in path else {}
        self.farm.write(Path("www", path), values, **lossless)
        return {"href": f"s3://{path}" if s3 else f"{self.url}/{path}", **fields}

    def item(self, name, assets, **properties):
        return {
            "type": "Feature",
            "id": name,
            "assets": assets,
            "properties": {"datetime": f"{self.day.isoformat()}Z", **properties},
        }


def earth_search(scene):
    """All declare -0.1. The flag is wrong on the second and the fourth, and only the last carries 1000."""
    name, flag = f"S2B_33TWM_{scene.day:%Y%m%d}_0_L2A", scene.step in (0, 2)
    offset, stated = (
        -0.1 * (scene.step == 4),
        {"type": COG, "raster:bands": [{"scale": 0.0001, "offset": -0.1}]},
    )
    assets = {
        "red": scene.asset(f"{name}/B04.tif", scene.band(RED, offset=offset), **stated),
        "nir": scene.asset(f"{name}/B08.tif", scene.band(NIR, offset=offset), **stated),
        "red-jp2": {"href": "s3://elsewhere/B04.jp2", "type": "image/jp2"},
        "cloud": {"href": "s3://elsewhere/CLD_20m.jp2", "type": "image/jp2", "roles": ["data", "cloud"]},
        "scl": scene.asset(f"{name}/SCL.tif", scene.flags(4, 9), type=COG),
    }
    return scene.item(
        name, assets, **{"s2:processing_baseline": "05.09", "earthsearch:boa_offset_applied": flag}
    )


def earth_search_collection_1(scene):
    name, stated = (
        f"S2B_T33TWM_{scene.day:%Y%m%dT%H%M%S}_L2A",
        [{"scale": 0.0001, "offset": -0.1, "nodata": 0}],
    )
    assets = {
        key: scene.asset(f"{name}/{key}.tif", scene.band(level, offset=-0.1), **{"raster:bands": stated})
        for key, level in {"red": RED, "nir": NIR, "rededge1": 0.1}.items()
        if key != "rededge1" or scene.step != 1
    }
    return scene.item(name, assets | {"scl": scene.asset(f"{name}/SCL.tif", scene.flags(4, 8))})


def landsat(scene, s3=True, stated=({"scale": 0.0000275, "offset": -0.2},)):
    """The last scene has no temperature."""
    name = f"LC09_{'L2SR' if scene.step == 4 else 'L2SP'}_190028_{scene.day:%Y%m%d}_{scene.day:%Y%m%d}_02_T1"
    assets = {
        key: scene.asset(
            f"usgs/{name}_{layer}.TIF", scene.band(level, 0.0000275, -0.2), s3, **{"raster:bands": stated}
        )
        for key, layer, level in (
            ("red", "SR_B4", RED),
            ("nir08", "SR_B5", NARROW),
            ("lwir11", "ST_B10", 0.9),
        )
        if key != "lwir11" or scene.step != 4
    }
    assets["qa_pixel"] = scene.asset(f"usgs/{name}_QA_PIXEL.TIF", scene.flags(21824, 22280, "uint16"), s3)
    return scene.item(name, assets, platform="LANDSAT_9")


def usgs(scene):
    return landsat(scene, s3=False, stated=())


def planetary_computer(scene):
    """The baseline changes within the series, and nothing else tells of the offset."""
    name, baseline = (
        f"S2A_MSIL2A_{scene.day:%Y%m%dT%H%M%S}_R122_T33TWM_20231001T000000",
        "04.00" if scene.step > 1 else "03.01",
    )
    layers = {
        key: scene.band(level, offset=-0.1 * (scene.step > 1))
        for key, level in {"B04": RED, "B08": NIR}.items()
    }
    assets = {
        key: scene.asset(f"{name}/{key}.tif", values)
        for key, values in (layers | {"SCL": scene.flags(4, 9)}).items()
    }
    return scene.item(name, assets, platform="Sentinel-2A", **{"s2:processing_baseline": baseline})


def hls(scene):
    kind, levels = [
        ("S30", {"B04": RED, "B05": 0.1, "B08": NIR, "B8A": NARROW}),
        ("L30", {"B04": RED, "B05": NARROW}),
    ][scene.step % 2]
    name = f"HLS.{kind}.T33TWM.{scene.day:%Y%jT%H%M%S}.v2.0"
    layers = {key: scene.band(level, dtype="int16") for key, level in levels.items()} | {
        "Fmask": scene.flags(64, 66)
    }
    assets = {key: scene.asset(f"{name}.{key}.tif", values) for key, values in layers.items()}
    return scene.item(name, assets | {f"s3_{key}": {"href": f"s3://protected/{key}.tif"} for key in assets})


def modis(scene):
    name = f"MYD09A1.A{scene.day:%Y%j}.h19v04.061.2023200000000"
    layers = {
        "sur_refl_b01": scene.band(RED, dtype="int16"),
        "sur_refl_b02": scene.band(NARROW, dtype="int16"),
        "sur_refl_qc_500m": scene.flags(2**30, 2**30, "uint32"),
        "sur_refl_state_500m": scene.flags(72, 1033, "uint16"),
    }
    assets = {key: scene.asset(f"{name}_{key}.tif", values, type=COG) for key, values in layers.items()}
    return scene.item(
        name, assets, datetime=None, start_datetime=f"{scene.day.isoformat()}Z", platform="aqua"
    )


def copernicus(scene):
    name = f"S2B_MSIL2A_{scene.day:%Y%m%dT%H%M%S}_N0509_R122_T33TWM_20231001T000000"
    stated = {"type": "image/jp2", "raster:scale": 0.0001, "raster:offset": -0.1}
    assets = {
        key: scene.asset(f"eodata/{name}/{key}.jp2", scene.band(level, offset=-0.1), True, **stated)
        for key, level in {"B04_10m": RED, "B08_10m": NIR, "B04_20m": 0.2}.items()
    }
    return scene.item(
        name, assets | {"SCL_20m": scene.asset(f"eodata/{name}/SCL_20m.jp2", scene.flags(4, 9), True)}
    )


def australia(scene):
    path = f"dea/ga_s2am_{{}}_3-2-1_33TWM_{scene.day:%Y-%m-%d}_final_{{}}.tif"
    assets = {
        key: scene.asset(path.format("nbart", file), scene.band(level, dtype="int16"), True)
        for key, file, level in (("nbart_red", "band04", RED), ("nbart_nir_1", "band08", NIR))
    }
    assets["oa_fmask"] = scene.asset(path.format("oa", "fmask"), scene.flags(1, 2), True)
    return scene.item(f"7c1e{scene.step}000-0000-4000-8000-000000000000", assets, platform="sentinel-2a")


def africa(scene):
    """Copies of Earth Search's COGs, which had the offset taken off."""
    name = f"S2A_33TWM_{scene.day:%Y%m%d}_0_L2A"
    layers = {"B04": scene.band(RED), "B08": scene.band(NIR), "SCL": scene.flags(4, 9)}
    assets = {key: scene.asset(f"africa/{name}/{key}.tif", values, True) for key, values in layers.items()}
    return scene.item(
        f"5d2f{scene.step}000-0000-5000-8000-000000000000", assets, **{"s2:processing_baseline": "05.09"}
    )


def eopf(scene):
    zarr = pytest.importorskip("zarr")
    name = f"S2B_MSIL2A_{scene.day:%Y%m%dT%H%M%S}_N0509_R122_T33TWM_20231001T000000"
    root, assets = zarr.open_group(f"www/{name}.zarr", mode="w", zarr_format=2), {}
    with rasterio.open("www/grid.tif") as file:
        x, y = file.xy([0] * SIDE, range(SIDE))[0], file.xy(range(SIDE), [0] * SIDE)[1]
    for folder, layers in {
        "measurements/reflectance/r10m": {
            "b04": scene.band(RED, offset=-0.1),
            "b08": scene.band(NIR, offset=-0.1),
        },
        "conditions/mask/l2a_classification/r20m": {"scl": scene.flags(4, 9)},
    }.items():
        group = root.require_group(folder)
        for key, values in {"x": np.array(x), "y": np.array(y), **layers}.items():
            stated = {"scale_factor": 0.0001, "add_offset": -0.1} if key.startswith("b") else {}
            dims = {"_ARRAY_DIMENSIONS": [key] if values.ndim == 1 else ["y", "x"]}
            group.create_array(key, data=values, fill_value=None).attrs.update(stated | dims)
        for key in layers:
            assets[f"{key.upper()}_{folder[-3:]}"] = {"href": f"{scene.url}/{name}.zarr/{folder}/{key}"}
    zarr.consolidate_metadata(root.store)
    assets["SR_10m"] = {"href": f"{scene.url}/{name}.zarr/measurements/reflectance/r10m"}
    assets = {key: entry | {"type": "application/vnd+zarr"} for key, entry in assets.items()}
    return scene.item(name, assets, **{"proj:code": scene.farm.crs})


def described_mask(scene):
    bits = [
        {"name": "fill", "offset": 0, "length": 1},
        {
            "name": "cloud",
            "offset": 3,
            "length": 1,
            "classes": [{"value": 0, "name": "not_cloud"}, {"value": 1, "name": "cloud"}],
        },
    ]
    assets = {
        key: scene.asset(f"{scene.step}/{key}.tif", scene.band(level))
        for key, level in {"red": RED, "nir": NIR}.items()
    }
    assets["flags"] = scene.asset(
        f"{scene.step}/flags.tif", scene.flags(6, 14), **{"classification:bitfields": bits}
    )
    return scene.item(f"scene-{scene.step}", assets)


@pytest.mark.parametrize(
    ("catalog", "nir"),
    [
        *((each, NIR) for each in (earth_search, earth_search_collection_1, planetary_computer, copernicus)),
        *((each, NIR) for each in (australia, africa, eopf, described_mask)),
        *((each, NARROW) for each in (landsat, usgs, hls, modis)),
    ],
)
def test_a_catalog_gives_the_true_ndvi(hnn, farm, server, catalog, nir):
    farm.write("www/grid.tif", SHADE)
    items = [catalog(Scene(farm, server.url, step)) for step in range(len(DAYS))]
    pages = {
        "/api": {
            "type": "Catalog",
            "links": [{"rel": "search", "href": f"{server.url}/search", "method": "POST"}],
        },
        "/search": {"type": "FeatureCollection", "features": items},
    }
    server.answer = lambda request: pages.get(request.path)
    with rasterio.open("www/grid.tif") as file:
        ring = [file.xy(*corner) for corner in ((1, 1), (22, 1), (22, 22), (1, 22), (1, 1))]
    Path("farm.geojson").write_text(
        json.dumps(transform_geom(farm.crs, "EPSG:4326", {"type": "Polygon", "coordinates": [ring]}))
    )
    # Without the screen, only the catalog's own mask can hide the cloud.
    options = (
        "--collection any --aoi farm.geojson --period 2023-06..2023-07-11 --every 10d --index ndvi "
        "--no-screen"
    )
    hnn("timeseries", f"{server.url}/api", *options.split(), "-o", "farm.nc", ok=True)
    with netCDF4.Dataset("farm.nc") as file:
        ndvi = file["ndvi"][:]
    assert len(ndvi) == len(DAYS) and ndvi.count() > 0.8 * ndvi.size
    assert np.abs(ndvi - (nir - RED) / (nir + RED)).max() < 0.02
