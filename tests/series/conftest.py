import json
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import rasterio

from hnn_cli.cli.main import main
from hnn_cli.inputs import open_input
from hnn_cli.options.specs import SceneOptions

SIDE = 48


class Archive:
    """Makes small GeoTIFF series in the working folder."""

    days = ("20200105", "20200121", "20200206", "20200301")

    def ground(self, bands=3, dtype="uint16", side=SIDE, seed=0):
        """(bands, rows, cols) of reflectance × 10⁴."""
        band, y, x = np.indices((bands, side, side))
        grain = np.random.default_rng(seed).normal(0, 20, y.shape)
        return (900 + 400 * band + 500 * np.sin(y / 7 + band) * np.cos(x / 5) + grain).astype(dtype)

    def cloud(self, step, side=SIDE):
        """A square that moves with the date, on whole pixels of a grid six times as coarse."""
        cloud, eighth = np.zeros((side, side), bool), side // 8
        cloud[(1 + step) * eighth : (3 + step) * eighth, (1 + step) * eighth : (3 + step) * eighth] = True
        return cloud

    def clouds(self):
        return np.stack([self.cloud(step) for step in range(len(self.days))], -1)

    def write(self, name, values, pixel=10, left=500_000, tags=None, names=None, driver="GTiff", **profile):
        layers = values.reshape(-1, *values.shape[-2:]).astype(
            "uint8" if values.dtype == bool else values.dtype
        )
        count, height, width = layers.shape
        profile = {
            "crs": "EPSG:32633",
            "transform": rasterio.Affine(pixel, 0, left, 0, -pixel, 4e6),
        } | profile
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(name, "w", driver, width, height, count, dtype=layers.dtype, **profile) as file:
            file.write(layers)
            file.update_tags(**tags or {})
            file.descriptions = names or [None] * count

    def read(self, name):
        with rasterio.open(name) as file:
            return file.read()

    def images(self, pattern="in/{day}.tif", bands=3, dtype="uint16", **more):
        """One file a date, white under its cloud."""
        for step, day in enumerate(self.days):
            values = self.ground(bands, dtype, seed=step)
            values[:, self.cloud(step)] = 9000
            self.write(pattern.format(day=day, step=step), values, **more)

    def masks(self, pattern="in/{day}_mask.tif", clear=0, cloudy=1, dtype="uint8", pixel=10, **more):
        for step, day in enumerate(self.days):
            values = np.where(self.cloud(step, SIDE * 10 // pixel), cloudy, clear).astype(dtype)
            self.write(pattern.format(day=day, step=step), values, pixel, **more)

    def contents(self, folder="."):
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Archive()


@pytest.fixture
def series(archive):
    """The archive, with in/DAY.tif and in/DAY_mask.tif for each date."""
    archive.images()
    archive.masks()
    return archive


@pytest.fixture
def opened():
    """Gives the scene, and all of it as one patch."""

    def read(*inputs, **options):
        scene = open_input(inputs, SceneOptions(**options), series=True).scene
        return scene, scene.read(scene.info.whole)

    return read


class Run(NamedTuple):
    summary: dict
    messages: str


@pytest.fixture
def decloud(capsys):
    def run(line, method="interpolate"):
        code = main(["decloud", *shlex.split(line), "--json", "--threads", "1", "--method", method])
        out, err = capsys.readouterr()
        assert code == 0, err
        return Run(json.loads(out), err)

    return run


@pytest.fixture
def refusal(capsys, archive):
    """The one line with which decloud stops, having changed no file."""

    def run(line):
        before = archive.contents()
        code = main(["decloud", *shlex.split(line), "--quiet"])
        out, err = capsys.readouterr()
        assert (code, out, len(err.splitlines())) == (2, "", 1), err
        assert archive.contents() == before
        return err

    return run
