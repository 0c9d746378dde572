import json
import os
import socket
import subprocess
import sysconfig
import time
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds
from scipy.ndimage import gaussian_filter

from hnn_cli.cli.main import main
from hnn_cli.inputs import open_input
from hnn_cli.locations import transport
from hnn_cli.options.specs import SceneOptions

_spec = spec_from_file_location("servers", Path(__file__).with_name("servers.py"))
servers = module_from_spec(_spec)
_spec.loader.exec_module(servers)

CRS, LEFT, TOP, PIXEL, SIDE = "EPSG:32633", 500_000, 5_100_000, 10, 40
DATES = [datetime(2024, 3, 1) + timedelta(days) for days in (0, 10, 15, 30, 40)]
BANDS = {"B02": "blue", "B04": "red", "B08": "nir"}
COG = "image/tiff; application=geotiff; profile=cloud-optimized"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch, tmp_path):
    """No proxy, key or cloud metadata service of the machine takes part. Retries pause only briefly."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith(("AWS_", "GDAL_HTTP", "CPL_")):
            monkeypatch.delenv(name)
    settings = {
        "no_proxy": "*",
        "NO_PROXY": "*",
        "AWS_NO_SIGN_REQUEST": "YES",
        "AWS_EC2_METADATA_DISABLED": "true",
        "GDAL_HTTP_NETRC": "NO",
        "NETRC": str(tmp_path / "no-netrc"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("hnn_cli.locations.transport.sleep", lambda seconds: None)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves the folder `www`, whose subfolders are also S3 buckets."""
    (tmp_path / "www").mkdir()
    with servers.Server(tmp_path / "www") as started:
        monkeypatch.setenv("AWS_S3_ENDPOINT", started.url.removeprefix("http://"))
        monkeypatch.setenv("AWS_HTTPS", "NO")
        monkeypatch.setenv("AWS_VIRTUAL_HOSTING", "FALSE")
        yield started
    # GDAL remembers what it has read, and a later server may get the same port.
    for prefix in (f"/vsicurl/{started.url}", f"/vsicurl_streaming/{started.url}", "/vsis3/"):
        transport.forget(prefix)


@dataclass
class Reply:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refusal(self, code=2):
        assert self.code == code, self.err
        assert "Traceback" not in self.err and "unexpected" not in self.err, self.err
        return self.err.splitlines()[-1]


@pytest.fixture
def hnn(capfd):
    def run(*arguments, ok=False):
        capfd.readouterr()
        reply = Reply(main([str(argument) for argument in arguments]), *capfd.readouterr())
        assert not ok or reply.code == 0, reply.err
        return reply

    return run


@pytest.fixture(scope="session")
def seen():
    """What the engine gets of an input: its dates, and its values with -1 to fill and -2 outside."""

    def read(*inputs, **options):
        scene = open_input([str(text) for text in inputs], SceneOptions(**options), series=True).scene
        patch = scene.read(scene.info.whole)
        return scene.info.dates, np.where(
            patch.observed, patch.values, -1 - patch.outside.astype(int)
        ).tolist()

    return read


class Farm:
    """A small Sentinel-2 series with a moving cloud, as files and as STAC items."""

    dates, bands, crs = DATES, BANDS, CRS

    def __init__(self):
        field = gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE, 3)), (3, 3, 0))
        ground = np.array([600, 900, 3000]) * (1 + 0.1 * field / field.std())
        self.truth = np.stack([ground * (1 + 0.02 * step) for step in range(5)], -1).round().astype(np.uint16)
        rows, cols = np.mgrid[:SIDE, :SIDE]
        self.cloud = np.stack(
            [np.hypot(rows - 8 - 6 * t, cols - 10 - 18 * (t % 2)) < 6 for t in range(5)], -1
        )
        self.seen = np.where(self.cloud[:, :, None], 8000, self.truth).astype(np.uint16)

    @staticmethod
    def write(path, values, left=LEFT, top=TOP, pixel=PIXEL, crs=CRS, **profile):
        values = np.atleast_3d(values)
        rows, cols, count = values.shape
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        grid = {"crs": crs, "transform": rasterio.Affine(pixel, 0, left, 0, -pixel, top)}
        driver = profile.pop("driver", "GTiff")
        with rasterio.open(
            path, "w", driver, cols, rows, count, dtype=values.dtype, **grid, **profile
        ) as file:
            file.write(values.transpose(2, 0, 1))

    @staticmethod
    def read(path):
        with rasterio.open(path) as file:
            return file.read().transpose(1, 2, 0)

    def cube(self, path):
        """A GeoTIFF of all bands and dates, as (rows, cols, bands, dates)."""
        layers = self.read(path)
        return layers.reshape(*layers.shape[:2], -1, len(BANDS)).swapaxes(2, 3)

    @staticmethod
    def bbox(top=0, left=0, rows=SIDE, cols=SIDE, inset=0.3):
        """In degrees, a little within these pixels."""
        west, north = LEFT + PIXEL * (left + inset), TOP - PIXEL * (top + inset)
        east, south = LEFT + PIXEL * (left + cols - inset), TOP - PIXEL * (top + rows - inset)
        return list(transform_bounds(CRS, "EPSG:4326", west, south, east, north))

    def flag(self, *window):
        return "--bbox=" + ",".join(map(str, self.bbox(*window)))

    @staticmethod
    def scene_id(step, tile="33TWM", version=0):
        return f"S2A_{tile}_{DATES[step]:%Y%m%d}_{version}_L2A"

    def scene(self, folder, step, tile="33TWM", cols=slice(0, SIDE), cloud=None, added=0):
        cloud = self.cloud[..., step] if cloud is None else cloud
        values = np.where(cloud[..., None], 8000, self.truth[..., step] + added).astype(np.uint16)
        place, left = Path(folder, self.scene_id(step, tile)), LEFT + PIXEL * cols.start
        for band, name in enumerate(BANDS):
            self.write(place / f"{name}.tif", values[:, cols, band], left, nodata=0)
        self.write(place / "SCL.tif", np.where(cloud, 9, 4).astype(np.uint8)[:, cols], left, nodata=0)
        return place

    def folder(self, folder):
        for step in range(len(DATES)):
            self.scene(folder, step)
        return Path(folder)

    def item(self, base, step, tile="33TWM", bbox=None):
        """As Earth Search spells it."""
        name, (west, south, east, north) = self.scene_id(step, tile), bbox or self.bbox(inset=0)
        assets = {
            common: {
                "href": f"{base}/{name}/{band}.tif",
                "type": COG,
                "roles": ["data", "reflectance"],
                "eo:bands": [{"name": band, "common_name": common}],
                "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": 0}],
            }
            for band, common in BANDS.items()
        }
        assets["scl"] = {"href": f"{base}/{name}/SCL.tif", "type": COG, "roles": ["data"]}
        assets["visual"] = {"href": f"{base}/{name}/TCI.tif", "type": COG, "roles": ["visual"]}
        assets["red-jp2"] = {**assets["red"], "href": f"{base}/{name}/B04.jp2", "type": "image/jp2"}
        assets["thumbnail"] = {"href": f"{base}/{name}/preview.jpg", "type": "image/jpeg"}
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        return {
            "type": "Feature",
            "stac_version": "1.0.0",
            "id": name,
            "collection": "sentinel-2-l2a",
            "bbox": [west, south, east, north],
            "geometry": {"type": "Polygon", "coordinates": [ring]},
            "properties": {"datetime": f"{DATES[step].isoformat()}Z", "platform": "sentinel-2a"},
            "links": [],
            "assets": assets,
        }

    def items(self, base):
        return [self.item(base, step) for step in range(len(DATES))]

    @staticmethod
    def save(path, items):
        Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": items}))
        return path


@pytest.fixture(scope="session")
def farm():
    return Farm()


@pytest.fixture
def stac_api(tmp_path, farm):
    """Starts `rustac serve` on these items, and gives its URL."""
    pytest.importorskip("rustac")

    @contextmanager
    def serve(items):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        served = farm.save(tmp_path / "served.json", items)
        command = [
            Path(sysconfig.get_path("scripts"), "rustac"),
            "serve",
            "--create-collections",
            "--addr",
            address,
            served,
        ]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                while not _answers(f"http://{address}"):
                    assert process.poll() is None, "rustac did not start"
                    time.sleep(0.05)
                yield f"http://{address}"
            finally:
                process.kill()

    return serve


def _answers(url):
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20).close()
    except OSError:
        return False
    return True
