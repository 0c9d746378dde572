import csv
import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import shapely
from scipy.ndimage import gaussian_filter

from hnn_cli.cli.main import main

DAYS = np.datetime64("2024-03-04") + np.array([0, 9, 15, 24, 33, 41, 52, 86, 97])


class Land:
    """A Sentinel-2 series of 10 m pixels, with clouds as nodata.

    Its values are (dates, bands, rows, cols).
    """

    crs, bands, days = "EPSG:32633", ("B02", "B03", "B04", "B08"), DAYS
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 5_100_000)

    def __init__(self, rows=70, cols=90, dates=None):
        rng, self.days = np.random.default_rng(0), DAYS[:dates]
        texture = gaussian_filter(rng.normal(size=(2, 1, rows, cols)), (0, 0, 3, 3))
        texture /= texture.std()
        growth = np.linspace(-1, 1, len(self.days))[:, None, None, None]
        levels, trends = np.array([[500, 800, 700, 3000], [-0.1, 0, -0.25, 0.2]])[:, :, None, None]
        values = levels * (1 + 0.1 * texture[0]) * (1 + trends * growth * (1 + 0.3 * texture[1]))
        sky = gaussian_filter(rng.normal(size=(len(self.days), 1, rows, cols)), (0, 0, 6, 6))
        self.stored = ((values + rng.normal(0, 8, values.shape)) * (sky < 0.6 * sky.std())).astype(np.uint16)
        self.clear = np.where(self.stored, self.stored, np.nan)

    def save(self, folder="in", dates=slice(None), **changes):
        Path(folder).mkdir(parents=True, exist_ok=True)
        profile = {"crs": self.crs, "transform": self.transform, "nodata": 0, "dtype": "uint16"} | changes
        for day, layers in zip(self.days[dates], self.stored[dates], strict=True):
            with rasterio.open(f"{folder}/{day}.tif", "w", "GTiff", *layers.shape[::-1], **profile) as file:
                file.write(layers)
                file.descriptions, file.scales = self.bands, [1e-4] * 4

    def on_map(self, shape):
        """Moves a geometry in cols and rows onto the map."""
        return shapely.transform(shape, lambda xy: np.column_stack(self.transform @ tuple(xy.T)))

    def geojson(self, shapes, properties=None):
        features = [
            {"type": "Feature", "geometry": shape and self.on_map(shape).__geo_interface__, "properties": own}
            for shape, own in zip(shapes, properties or [{"n": n} for n in range(len(shapes))], strict=True)
        ]
        crs = {"type": "name", "properties": {"name": self.crs}}
        return {"type": "FeatureCollection", "crs": crs, "features": features}

    def save_features(self, shapes, properties=None, path="fields.geojson"):
        Path(path).write_text(json.dumps(self.geojson(shapes, properties)))


@pytest.fixture(scope="session")
def make_land():
    return Land


@pytest.fixture
def land(hnn):
    (made := Land()).save()
    return made


@pytest.fixture
def hnn(capfd, tmp_path, monkeypatch):
    """Runs `hnn timeseries` in an empty folder, and returns its messages. A refusal must be one line."""
    monkeypatch.chdir(tmp_path)

    def run(line, *arguments, refused=False):
        capfd.readouterr()
        code, (_, messages) = main(["timeseries", *line.split(), *arguments]), capfd.readouterr()
        assert (code, len(messages.splitlines())) == (2, 1) if refused else code == 0, messages
        return messages

    return run


@pytest.fixture(scope="session")
def cube():
    """Reads a NetCDF output as (dates, bands, rows, cols) stored values with NaN, and its dates."""

    def read(path):
        with netCDF4.Dataset(path) as file:
            file.set_auto_scale(False)
            arrays = [
                np.ma.filled(each[:].astype(float), np.nan)
                for each in file.variables.values()
                if each.ndim > 2
            ]
            dates = netCDF4.num2date(file["time"][:], file["time"].units)
        values = arrays[0] if arrays[0].ndim == 4 else np.stack(arrays, 1)
        return values, [date.strftime("%Y-%m-%d") for date in dates]

    return read


@pytest.fixture(scope="session")
def rows_of():
    def read(path):
        with Path(path).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read
