"""Large GeoTIFF scenes, made by mirroring a small real cube. They are written block by block."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import rasterio

from hnn_cli.cube import Window
from hnn_cli.cube.windows import blocks
from hnn_cli.formats.gdal import gdal_settings, gdal_window
from hnn_cli.options.specs import CASES
from hnn_cli.scoring.noise import Noise

KEPT_SHARE = 0.05
NOISE_CASE = 6
GRID = {"crs": "EPSG:32611", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
_NODATA = 0


def load(path):
    with h5py.File(path) as file:
        return file["cube"][()]


def _mirrored(cube, window):
    def positions(first, count, length):
        return np.pad(np.arange(length), (0, first + count), "symmetric")[first : first + count]

    rows = positions(window.top, window.rows, cube.shape[0])
    return cube[rows][:, positions(window.left, window.cols, cube.shape[1])]


@dataclass(frozen=True)
class Mosaic:
    task: str
    side: int
    cube: np.ndarray
    """(rows, cols, bands, dates) uint16, with no value equal to nodata."""
    clouds: np.ndarray

    @classmethod
    def of(cls, cubes, name, task, side):
        cube = load(cubes / f"{name}.h5").clip(_NODATA + 1).astype(np.uint16)
        return cls(task, side, cube.reshape(*cube.shape[:3], -1), load(cubes / "cloud_masks.h5"))

    @property
    def shape(self):
        return self.side, self.side, *self.cube.shape[2:]

    @property
    def label(self):
        return "×".join(map(str, self.shape if self.shape[3] > 1 else self.shape[:3]))

    def clean(self):
        return _mirrored(self.cube, Window(0, 0, self.side, self.side))

    def write_degraded(self, folder):
        """One tiled file for each date. Returns what to give to hnn: the file, or the folder of a series."""
        folder.mkdir()
        bands, dates = self.shape[2:]
        paths = [folder / f"2021-{month:02}-15.tif" for month in range(1, dates + 1)]
        profile = GRID | {"tiled": True}
        profile |= {"dtype": "float32"} if self.task == "denoise" else {"dtype": "uint16", "nodata": _NODATA}
        with gdal_settings(), ExitStack() as stack:
            files = [
                stack.enter_context(rasterio.open(path, "w", "GTiff", self.side, self.side, bands, **profile))
                for path in paths
            ]
            for window, values in self._degraded_blocks():
                for file, layers in zip(files, values.transpose(3, 2, 0, 1), strict=True):
                    file.write(layers, window=gdal_window(window))
        return folder if dates > 1 else paths[0]

    def _degraded_blocks(self):
        rng = np.random.default_rng(0)
        # The small cube has the ranges of the mosaic, which are all that the noise reads.
        noise = Noise(CASES[NOISE_CASE], lambda window: self.cube, (1, *self.shape[1:]), seed=0)
        for window in blocks(self.side, self.side, 256**2):
            values = _mirrored(self.cube, window)
            if self.task == "denoise":
                yield window, noise.add(window, values)
            elif self.task == "inpaint":
                yield window, values * (rng.random(values.shape, np.float32) < KEPT_SHARE)
            else:
                yield window, values * (_mirrored(self.clouds, window)[:, :, None] == 0)


def read(path: Path):
    """A file or a folder of files, as (rows, cols, bands, dates)."""
    dates = []
    for name in sorted(path.glob("*.tif")) if path.is_dir() else [path]:
        with rasterio.open(name) as file:
            dates.append(file.read())
    return np.array(dates).transpose(2, 3, 1, 0)
