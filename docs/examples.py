"""Makes the folder in which the examples of the guide and the reference run.

    python docs/examples.py results/examples

The folder gets the shipped samples, and the cloudy sample in the other forms in which imagery arrives.
"""

import json
import shutil
import sys
from pathlib import Path

import netCDF4
import rasterio
from rasterio.warp import transform_bounds
from shapely.geometry import Point, box, mapping

SAMPLES = Path(__file__).resolve().parents[1] / "data" / "samples"
SERIES = SAMPLES / "sentinel2_cloudy.nc"
ASSET_KEYS = {"B2": "blue", "B3": "green", "B4": "red", "B8": "nir", "SCL": "scl"}
FARM = Point(22.152, 45.205).buffer(0.003, quad_segs=2)


def write_scene(folder: Path, layer: int, day: str) -> dict:
    """Writes one date of the series as a GeoTIFF for each band, and returns its STAC item."""
    assets = {}
    for band, key in ASSET_KEYS.items():
        path = f"scenes/{day}_{band}.tif"
        with rasterio.open(f'NETCDF:"{SERIES}":{band}') as source:
            profile = source.profile | {"driver": "GTiff", "count": 1}
            with rasterio.open(folder / path, "w", **profile) as scene:
                scene.write(source.read(layer), 1)
            bounds = transform_bounds(source.crs, "EPSG:4326", *source.bounds)
        assets[key] = {"href": path, "type": "image/tiff; application=geotiff", "roles": ["data"]}
        if band != "SCL":
            assets[key]["raster:bands"] = [{"nodata": 0, "scale": 0.0001, "offset": 0}]
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": f"romania-{day}",
        "bbox": bounds,
        "geometry": mapping(box(*bounds)),
        "properties": {"datetime": f"{day}T00:00:00Z", "constellation": "sentinel-2"},
        "links": [],
        "assets": assets,
    }


def make_examples(folder: Path) -> None:
    """Fills a folder with the samples, `scenes/`, `items.json` and `farm.geojson`."""
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    (folder / "scenes").mkdir(exist_ok=True)
    with netCDF4.Dataset(SERIES) as series:
        times = netCDF4.num2date(series["time"][:], series["time"].units)
    items = [write_scene(folder, layer, time.strftime("%Y-%m-%d")) for layer, time in enumerate(times, 1)]
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}, indent=1))
    (folder / "farm.geojson").write_text(json.dumps(mapping(FARM)))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    make_examples(Path(sys.argv[1]))
